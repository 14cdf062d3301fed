"""Intervals of one period's VaR, ES and contributions, from refits of the book's model."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import pandas as pd

from tailparity._core import labels
from tailparity._core.document import Block, Heading, Paragraph, format_level
from tailparity.book._formats import Formats
from tailparity.book._pnl import LinearPnL, PositionPnL, RevaluedPnL
from tailparity.book._valuation import Valuation
from tailparity.distributions import JointLaw
from tailparity.forecast import Forecast, bootstrap

_N_SCENARIOS = 2**13  # of each refit, with one seed for all
_N_SHOWN = 10  # contributions


class Intervals(NamedTuple):
    """The ends of the intervals, and what they rest on."""

    level: float
    risk: pd.DataFrame  # by level: var_low, var_high, es_low and es_high
    contributions: pd.DataFrame  # by position: low and high
    n_resamples: int
    n_failed: int
    note: str

    def serialize(self) -> dict[str, Any]:
        """Return the key "intervals" of JSON."""
        return self._asdict() | {
            "risk": self.risk.reset_index().to_dict("records"),
            "contributions": self.contributions.rename(labels.show).to_dict("index"),
        }


def find_intervals(
    valuation: Valuation,
    forecast: Forecast,
    end: pd.Timestamp | None,
    levels: Sequence[float],
    confidence: float,
    **options: Any,
) -> Intervals:
    """Return the intervals of a book that holds all its valuation's positions."""
    result = bootstrap(forecast, partial(_measure, valuation, end, levels), **options)
    low, high = (x.to_numpy() for x in result.confidence_interval(confidence))
    n_levels = len(levels)
    risk = {
        "var_low": low[:n_levels],
        "var_high": high[:n_levels],
        "es_low": low[n_levels : 2 * n_levels],
        "es_high": high[n_levels : 2 * n_levels],
    }
    contributions = {"low": low[2 * n_levels :], "high": high[2 * n_levels :]}
    return Intervals(
        confidence,
        pd.DataFrame(risk, pd.Index(levels, name="level")),
        pd.DataFrame(contributions, valuation.names),
        len(result.draws) + result.n_failed,
        result.n_failed,
        result.note,
    )


def _measure(
    valuation: Valuation, end: pd.Timestamp | None, levels: Sequence[float], law: JointLaw
) -> list[float]:
    """Return VaR at each level, then ES at each, and then the contributions to the first ES."""
    pnl: PositionPnL
    if valuation.is_linear:
        pnl = LinearPnL(valuation, law, end)
    else:
        pnl = RevaluedPnL(valuation, law, end, n_scenarios=_N_SCENARIOS)
    var, es = zip(*(pnl.measure_tail(valuation.held, level) for level in levels), strict=True)
    return [*var, *es, *pnl.split_shortfall(valuation.held, levels[0])]


def write_intervals(
    intervals: Intervals, tails: pd.DataFrame, contributions: pd.Series, formats: Formats
) -> Iterator[Block]:
    """Yield the intervals beside the figures. `tails` has one period's VaR and ES by level."""
    rows = {}
    for key, name in ("var", "VaR"), ("es", "ES"):
        figures = tails[[key]].join(intervals.risk[[f"{key}_low", f"{key}_high"]])
        for level, *row in figures.itertuples():
            rows[f"{name}, {format_level(level)}"] = row
    for asset in contributions.abs().nlargest(_N_SHOWN).index:
        ends = intervals.contributions.loc[[asset]].iloc[0]
        rows[f"ES contribution of {labels.show(asset)}"] = [contributions[asset], *ends]
    table = pd.DataFrame.from_dict(rows, orient="index", columns=["estimate", "from", "to"])
    text = f"These {format_level(intervals.level)} intervals are of one {formats.period}, "
    text += f"from {intervals.n_resamples - intervals.n_failed} refits"
    if intervals.n_failed:
        text += f"; {intervals.n_failed} others failed"
    yield Heading("How sure the figures are")
    yield formats.tabulate(table, "Figure", [*table.columns])
    yield Paragraph(f"{text}. {intervals.note}")
