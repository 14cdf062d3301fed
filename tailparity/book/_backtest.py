"""The backtest of a book's VaR: today's positions, under each past day's forecast and moves.

The instruments keep today's terms, levels and time to expiry. So the test is of the model on the
risks that the book has now, and not of the book as it was.
"""

from collections.abc import Hashable, Iterator, Sequence
from typing import Any, NamedTuple

import pandas as pd
from sklearn.base import clone

from tailparity._core import labels
from tailparity._core.errors import DoubtfulResultWarning, collect_warnings
from tailparity.backtest import RiskBacktest, backtest_risk, forecast_law
from tailparity.book._pnl import RevaluedPnL
from tailparity.book._valuation import Valuation
from tailparity.distributions import JointLaw
from tailparity.forecast import fit_model, restrict_mean
from tailparity.market import Quotes

_SHORTEST_WINDOW = 100
_FEWEST_TESTED = 50
_ENOUGH_TESTED = 250  # rows, for which a test is shortened rather than its window
_ROWS_BETWEEN_FITS = 125
_N_SCENARIOS = 2**11  # on each day; their error averages out over the days
_ABSURD_RATIO = 10  # of a VaR to the largest gain or loss of all the tested rows


class BacktestPlan(NamedTuple):
    """How many of the last rows are tested, and on how many rows each fit rests."""

    n_tested: int
    window: int | None  # None for all earlier rows
    caveat: str = ""  # a sentence, if that is not the window of the reported model


def plan_backtest(n_rows: int, n_wanted: int, window: int | None) -> BacktestPlan | None:
    """Return the test that is nearest to the reported model; None if the rows are too few."""
    if window is not None and n_rows - window >= min(n_wanted, _ENOUGH_TESTED):
        plan = BacktestPlan(min(n_wanted, n_rows - window), window)
        return plan if plan.n_tested >= _FEWEST_TESTED else None
    n_tested = min(n_wanted, n_rows // 2)
    n_before = n_rows - n_tested
    if n_tested < _FEWEST_TESTED or n_before < min(window or n_rows, _SHORTEST_WINDOW):
        return None
    if window is None or window >= n_rows:  # then the reported model has all rows too
        return BacktestPlan(n_tested, None)
    if window <= n_before:
        return BacktestPlan(n_tested, window)
    caveat = (
        f"The history is too short to test the window of {window} rows, so the backtest's fits "
        f"have {n_before}."
    )
    return BacktestPlan(n_tested, n_before, caveat)


def backtest_book(
    valuation: Valuation,
    moves: pd.DataFrame,
    model: Any,
    *,
    plan: BacktestPlan,
    level: float,
    changes: Sequence[Hashable],
    end: pd.Timestamp | None,
    progress: bool | None,
) -> RiskBacktest:
    """Test the last rows of the factors' moves. `end` is one period from today."""
    n_tested = plan.n_tested
    window = plan.window or len(moves) - n_tested
    is_expanding = plan.window is None
    caveats = [plan.caveat] if plan.caveat else []
    moves = moves[-window - n_tested :]
    model = clone(restrict_mean(model, forecast_law(model, 1).assets, moves.columns))
    if "holidays" in model.get_params(deep=False):  # the history is without them already
        model.set_params(holidays="keep")
    if valuation.is_linear:
        amounts = pd.Series(
            valuation.held @ valuation.tabulate_sensitivities(moves.columns), moves.columns
        )
        test = backtest_risk(
            moves,
            model,
            amounts,
            window=window,
            step=_ROWS_BETWEEN_FITS,
            level=level,
            expanding=is_expanding,
            progress=progress,
        )
        test.settings += caveats
        return test

    by_name = {name: column.to_numpy()[window:] for name, column in moves.items()}
    outcomes = valuation.held @ valuation.revalue(
        Quotes(valuation.snapshot, by_name, end), n_tested
    )
    records: list[tuple[float, ...]] = []
    warnings = []
    laws = _roll_laws(model, moves, window, is_expanding, changes)
    last_law = None
    for date, outcome in zip(moves.index[window:], outcomes, strict=True):
        with collect_warnings() as caught:
            law = next(laws)
            if law is not last_law:
                pnl = RevaluedPnL(
                    valuation, law, end, n_scenarios=_N_SCENARIOS, seed=len(records) % 4
                )
                forecast = pnl.portfolio(valuation.held)
                last_law = law
            assert forecast is not None
            var = forecast.value_at_risk(level)
            records.append(
                (outcome, forecast.cdf(outcome), var, forecast.expected_shortfall(level))
            )
        warnings += [(date, "The book", category.__name__, text) for category, text in caught]
    return RiskBacktest(
        pd.DataFrame(records, moves.index[window:], ["returns", "pit", "var", "es"]),
        level,
        failures=pd.DataFrame(columns=["date", "name", "cause"]),
        warnings=pd.DataFrame(warnings, columns=["date", "name", "category", "message"]),
        settings=[
            f"Fitted to {plan.window or 'all earlier'} rows, every {_ROWS_BETWEEN_FITS} rows.",
            "The book: today's instruments, revalued in full.",
            *caveats,
        ],
        in_money=True,
    )


def describe_absurd_forecasts(test: RiskBacktest) -> str | None:
    """Return the words for VaRs that dwarf every outcome, which no count of breaches reveals."""
    var = test.value_at_risk
    absurd = var[~(var.abs() <= _ABSURD_RATIO * test.returns.abs().max())]
    if absurd.empty:
        return None
    return (
        f"In the backtest, {len(absurd)} of {len(var)} forecasts of VaR, the first on "
        f"{labels.show(absurd.index[0])}, are over {_ABSURD_RATIO} times the largest gain or loss. "
        "So its count of breaches says nothing for the model."
    )


def describe_incidents(test: RiskBacktest) -> Iterator[str]:
    """Yield the words for a backtest's failed windows, and for its warnings of doubtful results."""
    doubts = test.warnings[test.warnings["category"] == DoubtfulResultWarning.__name__]
    for table, column, what in (
        (test.failures, "cause", "Forecasts failed, and are not tested,"),
        (doubts, "message", "The model doubted its result"),
    ):
        if len(table):
            first = table.iloc[0]
            yield (
                f"{what} on {table['date'].nunique()} of the dates. The first is "
                f"{labels.show(first['date'])}: {first[column]}"
            )


def _roll_laws(
    model: Any, moves: pd.DataFrame, window: int, is_expanding: bool, changes: Sequence[Hashable]
) -> Iterator[JointLaw]:
    """Yield the law of each row after the window. A model without `update` keeps its fitted one."""
    for row in range(window, len(moves)):
        if (row - window) % _ROWS_BETWEEN_FITS == 0:
            start = 0 if is_expanding else row - window
            law = forecast_law(fit_model(model, moves.iloc[start:row], changes), 1)
        elif hasattr(model, "update"):
            law = forecast_law(model.update(moves.iloc[row - 1 : row]), 1)
        yield law
