"""Warnings about the volatility of a fit, which name the asset."""

import numpy as np
import pandas as pd

from tailparity._core.errors import BoundWarning, warn
from tailparity._core.labels import listing, show
from tailparity.estimators._fitting.panel import Panel
from tailparity.estimators.comfort._dynamics import Dynamics
from tailparity.estimators.comfort._history import ShockFiltered
from tailparity.estimators.comfort._search.objective import MOST_PERSISTENCE

_LEAST_SCALE = 0.05  # of the asset's median move


def warn_if_integrated(model: Dynamics, assets: pd.Index) -> None:
    """Without news, full persistence is only a slow trend in the scale, and does no harm."""
    news = model.persistence - model.beta
    integrated = (model.persistence > MOST_PERSISTENCE - 1e-9) & (news > 0.01)
    if integrated.any():
        warn(
            f"The volatility of {listing(assets[integrated])} is integrated: its persistence "
            f"reached the bound of {MOST_PERSISTENCE}. Short forecasts are usable, but long ones "
            "never return to an average. Look for a break in the data, or use another window.",
            BoundWarning,
        )


def warn_of_odd_paths(filtered: ShockFiltered, panel: Panel) -> None:
    """A return far outside its forecast, and a scale that stale prices have run down."""
    filtered._warn_of_suspect_rows(panel.values)
    scales = filtered._history.scales
    for column in np.flatnonzero(scales.min(axis=0) < _LEAST_SCALE * panel.scales).tolist():
        returns, row = panel.values[:, column], int(scales[:, column].argmin())
        if scales[row, column] < _LEAST_SCALE * np.median(np.abs(returns[returns != 0])):
            warn(
                f"The volatility of {show(panel.assets[column])} falls to almost nothing at "
                f"{show(panel.rows[row])}, as it does where a price is stale or pegged. Its "
                "forecast is unreliable: drop the asset, or those rows.",
                BoundWarning,
            )
