"""A book's limits, checked against its names before the fit, and measured after it."""

import math
from collections.abc import Hashable, Iterable

import pandas as pd

from tailparity._core import labels
from tailparity.book import _limits
from tailparity.book._limits import ANY_GROUP, ANY_POSITION, ANY_SCENARIO, GROUP_PREFIX, Limit
from tailparity.book._replays import CRISES
from tailparity.book._risk import ReportOptions
from tailparity.book._valuation import CURRENCY_KINDS, Valuation

COLUMNS = ["limit", "subject", "figure", "bound", "utilization", "status"]


def check_limits(
    limits: Iterable[Limit], valuation: Valuation, options: ReportOptions, recorded: list[str]
) -> None:
    """Refuse any limit that names what does not exist, or that the book cannot be measured by.

    A position that is not held exists if it has prices, or if a history has `recorded` it.
    """
    holdings = valuation.holdings
    currencies = [factor.subject for factor in valuation.factors if factor.kind == "currency"]
    names = [*valuation.names, *holdings.groups, *currencies, *recorded]
    scenarios = [*(options.shocks or ()), *(options.replays or ()), *CRISES]
    gross = float(abs(valuation.held * valuation.exposures).sum())
    for limit in limits:
        _limits.require_measurable(limit, valuation.value, gross, valuation.benchmark is not None)
        subject = limit.subject
        if limit.measure == "stress" and subject != ANY_SCENARIO:
            _limits.require_known(limit, scenarios, "shock, replay or crisis")
        elif subject == ANY_GROUP and holdings.groups.empty and not limit.may_be_absent:
            raise limit.refuse("needs groups. Give --group, or a column of sectors.")
        elif limit.is_on_holding and subject not in (ANY_POSITION, ANY_GROUP):
            _require_holding(limit, valuation, names)


def _require_holding(limit: Limit, valuation: Valuation, names: list[Hashable]) -> None:
    holdings = valuation.holdings
    subject = limit.subject
    if _limits.find_name(subject, holdings.left_out.index) is not None:
        raise limit.refuse("is on a position that is left out, and so cannot be checked.")
    if _limits.find_name(subject, names) is not None:
        return
    if any(text.casefold().startswith(f"{subject.casefold()} (") for text in holdings.mappings):
        raise limit.refuse("is on a position that is mapped. Name its column in the limit.")
    if valuation.snapshot.find_column(subject) is None:
        prefixed = [f"{GROUP_PREFIX}{name}" for name in names]
        is_group = subject.lower().startswith(GROUP_PREFIX)
        _limits.require_known(limit, prefixed if is_group else names, "position or group")


def measure_holding(
    limit: Limit, positions: pd.DataFrame, groups: pd.DataFrame
) -> tuple[Hashable, float]:
    """Return the position or the group that a limit is judged by, and its exposure or risk share.

    Under an upper limit an exposure counts without its sign, so a short is held to it too.
    """
    column = "share" if limit.measure == "risk_share" else "exposure"
    subject = limit.subject
    position = _limits.find_name(subject, positions.index)
    if subject == ANY_POSITION:
        is_counted = ~positions["kind"].isin(CURRENCY_KINDS) | (column == "share")
        figures = positions.loc[is_counted, column]
    elif subject == ANY_GROUP:
        figures = groups[column]
    elif position is not None:
        figures = positions[column][positions.index.isin([position])]
    else:
        name = subject[len(GROUP_PREFIX) :] if subject.lower().startswith(GROUP_PREFIX) else subject
        named = [_limits.find_name(text, groups.index) for text in (subject, name)]
        figures = groups[column][groups.index.isin([x for x in named if x is not None][:1])]
    if column == "exposure" and limit.is_upper and limit.bound >= 0:
        figures = figures.abs()
    if figures.empty:
        return "not held", 0.0
    return choose_extreme(limit, figures.fillna(0))


def measure_currency(limit: Limit, row: pd.Series, shortfall: float) -> tuple[Hashable, float]:
    """Return the net exposure to a foreign currency, or its rate's share of ES."""
    if limit.measure == "risk_share":
        return "its rate", float(row["fx_contribution"] / (shortfall or math.inf))
    exposure = float(row["fx_exposure"])
    return "net", abs(exposure) if limit.is_upper and limit.bound >= 0 else exposure


def choose_extreme(limit: Limit, figures: pd.Series) -> tuple[Hashable, float]:
    """Return the entry that is nearest to breaking a limit. One that is not known comes first."""
    if figures.empty:
        return "", math.nan
    place = int((figures.to_numpy() * (1 if limit.is_upper else -1)).argmax())
    return figures.index[place], float(figures.iloc[place])


def tabulate_limits(rows: Iterable[tuple[Limit, Hashable, float]]) -> pd.DataFrame:
    """Return the table of limits, from each one's subject and its figure in the bound's unit."""
    records = [
        (limit.text, labels.show(subject), figure, limit.bound, *limit.judge(figure))
        for limit, subject, figure in rows
    ]
    return pd.DataFrame(records, columns=COLUMNS)
