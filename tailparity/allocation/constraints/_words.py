"""A mandate in words, for a report."""

import math
from collections.abc import Mapping
from typing import Any

import pandas as pd

from tailparity._core import labels
from tailparity.allocation.constraints._constraints import Constraints

_TERMS = {
    "yearly_volatility": "sized to a volatility of {:.2%} a year",
    "max_gross": "gross exposure at most {:.0%}",
    "max_turnover": "turnover at most {:.1%}",
    "turnover_penalty": "a penalty on turnover of {:g}",
    "max_tracking": "tracking error at most {:.3%} a period",
    "max_assets": "at most {} assets",
    "min_holding": "no holding below {:.1%}",
}


def limits_in_words(constraints: Constraints, n_assets: int) -> list[str]:
    """Those that limit anything."""
    lines = ["any short sale"] if constraints.lower is None else []
    lines += _bounds(constraints.lower, "weight", "at least", 0, n_assets)
    lines += _bounds(constraints.upper, "weight", "at most", math.inf, n_assets)
    lines += _bounds(constraints.group_lower, "group", "at least", -math.inf, 0)
    lines += _bounds(constraints.group_upper, "group", "at most", math.inf, 0)
    lines += [f"a limit on {name}" for name in constraints.linear or {}]
    lines += [] if constraints.budget == 1 else [f"a net weight of {constraints.budget:.0%}"]
    given = ((text, getattr(constraints, name)) for name, text in _TERMS.items())
    return lines + [text.format(value) for text, value in given if value]


def _bounds(given: Any, kind: str, relation: str, usual: float, n_all: int) -> list[str]:
    values = pd.Series(given, dtype=float)
    if values.empty or (values == usual).all():
        return []
    is_named = isinstance(given, Mapping | pd.Series) and len(values) != n_all
    is_common = values.nunique() == 1 and not is_named
    return [
        f"{f'each {kind}' if is_common else labels.listing(own.index)} "
        + (f"{relation} {own.iloc[0]:.1%}" if math.isfinite(own.iloc[0]) else "unbounded")
        for _, own in values[values != usual].groupby(values)
    ]
