"""A strategy's forecast risk beside the risk that it then had."""

import numpy as np
import pandas as pd

from tailparity._core.errors import InputError
from tailparity.allocation import risk_contributions
from tailparity.backtest._strategy import Strategy
from tailparity.distributions import Empirical

_FEWEST = 20  # periods


def realized_risk(
    strategy: Strategy, gains: pd.DataFrame, risks: pd.Series, shares: pd.DataFrame
) -> pd.DataFrame:
    """`gains` are each asset's by row. The forecasts are dated by their rebalances."""
    places = gains.index.get_indexer(risks.index[risks > 0])
    latest = np.searchsorted(places, np.arange(len(gains)), side="right") - 1
    starts = np.flatnonzero(latest >= 0)
    starts = starts[: len(starts) // strategy.horizon * strategy.horizon : strategy.horizon]
    if len(starts) < _FEWEST:
        raise InputError(
            f"There are {len(starts)} periods with a forecast of positive risk, and {_FEWEST} are "
            "needed. Use a longer run, or a measure that has shares."
        )
    values = gains.to_numpy()
    sums = sum(values[starts + k] for k in range(strategy.horizon))
    in_force = latest[starts]
    scaled = Empirical(sums / risks[risks > 0].to_numpy()[in_force, None], assets=gains.columns)
    found = risk_contributions(scaled, 1, strategy.measure)
    forecast = shares[risks > 0].iloc[in_force].mean()
    columns = {"forecast_share": forecast, "realized_share": found.shares}
    return pd.DataFrame(columns | {"realized": found.contributions})
