"""A saved law beside today's returns: whether the two agree, and the filter's update."""

from typing import Any

import numpy as np
import pandas as pd

import tailparity as tp
from tailparity._core import labels
from tailparity._core.calendar import spacing
from tailparity._core.errors import warn
from tailparity.distributions import JointLaw
from tailparity.estimators import Filtered

_REVISED = 0.25  # conditional standard deviations; rounding in adjusted prices is far less
_LEAST_ROWS = 5  # of which a long weekend cannot make irregular ones


def origin(returns: pd.DataFrame, log: bool) -> dict[str, Any]:
    """What a saved law keeps of its returns."""
    last = labels.show(returns.index[-1])
    return {"frequency": spacing(returns.index).strip(), "log": log, "last": last}


def updated(
    source: Any, saved: dict[str, Any], returns: pd.DataFrame | None, log: bool
) -> tuple[Any, dict[str, Any]]:
    """The law and its origin. A filter gets the rows that are later than its own."""
    if saved.get("log", log) != log:
        kind, remedy = ("simple", "Drop") if log else ("log", "Add")
        raise tp.InputError(f"The saved law is of {kind} returns. {remedy} --log, or fit again.")
    if isinstance(source, tp.Comfort) and returns is not None:
        return source.filter(returns), origin(returns, log)
    if not isinstance(source, Filtered | JointLaw):
        raise tp.InputError(
            f"--law needs a joint law, or a filtered or COMFORT fit, not {source!r}."
        )
    if isinstance(source, Filtered):
        saved = origin(source.returns, log)
    if returns is None:
        return source, saved
    _require_alike(source.assets, saved.get("frequency"), returns)
    if isinstance(source, JointLaw):
        return source, saved
    rows, last = returns.index, source.returns.index[-1]
    if not all(isinstance(x, pd.DatetimeIndex) for x in (rows, source.returns.index)):
        raise tp.InputError("An update needs dates, in this file and the fitted one. Fit again.")
    if last not in rows:
        raise tp.InputError(
            f"The saved filter ends at {labels.show(last)}, and the returns must reach back to "
            "that date and include it, so that no row is skipped. Give such a file, or fit again."
        )
    _warn_of_revisions(source, returns)
    source = source.update(returns[rows > last]) if rows[-1] > last else source
    return source, saved | {"last": labels.show(source.returns.index[-1])}


def _require_alike(assets: pd.Index, frequency: str | None, returns: pd.DataFrame) -> None:
    if {*assets} != {*returns.columns}:
        raise tp.InputError(
            f"The saved law is of {labels.listing(assets)}, and the returns are of "
            f"{labels.listing(returns.columns)}. Choose the law's with --assets, or fit again."
        )
    found = spacing(returns.index).strip()
    unclear = not found or (found == "irregular" and len(returns) < _LEAST_ROWS)
    if frequency and found != frequency and not unclear:
        raise tp.InputError(
            f"The saved law is of {frequency} returns, and these are {found}. Use the same "
            "--resample as for its fit, or fit again."
        )


def _warn_of_revisions(filtered: Filtered, returns: pd.DataFrame) -> None:
    seen = filtered.returns
    values, given = seen.to_numpy(), returns.reindex_like(seen).to_numpy()
    revised = np.abs(given - values) > _REVISED * filtered.conditional_volatility.to_numpy()
    for i, j in np.argwhere(revised)[-1:]:
        warn(
            f"{seen.columns[j]} has a return of {given[i, j]:.2%} at "
            f"{labels.show(seen.index[i])}, where the saved filter had {values[i, j]:.2%}. The "
            "filter keeps its own. If the prices were corrected, fit again.",
            tp.SuspectDataWarning,
        )
