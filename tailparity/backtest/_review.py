"""What a reader of a backtest's figures must know."""

from collections.abc import Hashable, Iterator
from typing import TYPE_CHECKING

import numpy as np

from tailparity._core import labels
from tailparity._core.calendar import frequency
from tailparity.allocation import Volatility
from tailparity.backtest._strategy import Strategy

if TYPE_CHECKING:
    from tailparity.backtest._result import Backtest

_ROUNDING = 1e-6  # of the sum of the weights


def doubts_of(run: "Backtest") -> list[str]:
    """The warnings that the whole run gave."""
    return run._of_whole_run


def cautions_of(run: "Backtest") -> list[str]:
    """What no warning has said."""
    earned = "count as returns of zero" if run._cash_rate is None else "earn the rate of cash"
    lines = [
        f"{name} held nothing in its first {count} rows, which {earned}."
        for name, count in run._idle.items()
        if count > run._lag
    ]
    lines += [
        f"{name} lost everything at {labels.show(own.last_valid_index())}, and ended there."
        for name, own in run.returns.items()
        if own.hasnans
    ]
    lines += [
        f"{name} missed its {aim} at {count} of {len(run.forecast_risk)} rebalances."
        for (name, aim), count in run._missed.items()
    ]
    return [*lines, *_free_loans(run), *_closed(run)]


def _free_loans(run: "Backtest") -> Iterator[str]:
    for name, weights in run.weights.items():
        if run._cash_rate is None and weights.sum(axis=1).max() > 1 + _ROUNDING:
            debt = (run.holdings[name].sum(axis=1) - 1).clip(lower=0)
            but = ", but for its spread and fees" if run.financing[name].any() else ""
            yield (
                f"{name} borrowed for free{but}: {debt.mean():.0%} of its wealth on average, and "
                f"up to {debt.max():.0%}. That flatters it. Give a cash rate."
            )


def _closed(run: "Backtest") -> Iterator[str]:
    gone = np.isnan(run._schedule.carried[run._schedule.window + 1 :])
    for name, held in run.holdings.items() if gone.any() else ():
        places = np.argwhere(gone & (held.to_numpy()[:-1] != 0))
        sales = [
            f"{held.to_numpy()[row, k]:.1%} {held.columns[k]} at {labels.show(held.index[row + 1])}"
            for row, k in places.tolist()
        ]
        if sales:
            yield f"{name} closed positions for lack of data: {labels.listing(sales, 6)}."


def target_volatility(run: "Backtest", name: Hashable) -> float | None:
    """A year's, if that strategy has one."""
    plan, periods = run._plans[name], frequency(run.returns.index)
    if not isinstance(plan, Strategy):
        return None
    if plan.target_risk and isinstance(plan.measure, Volatility):
        return float(plan.target_risk * (periods / plan.horizon) ** 0.5)
    return getattr(plan._rule_options().get("constraints"), "yearly_volatility", None)
