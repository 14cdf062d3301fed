"""Warnings of forecasts that the filtered model is known to get wrong."""

import numpy as np
import pandas as pd

from tailparity._core.errors import DoubtfulResultWarning, warn
from tailparity._core.labels import listing, show
from tailparity.distributions import Smoothed, bound_lower_tails
from tailparity.estimators.filtered._model import Layers, Parameters
from tailparity.estimators.filtered._screening import MAX_NAMED, Screening
from tailparity.estimators.volatility._filtered import OUTLIER_SCALES

_PANIC_RATIO = 6  # times the market's usual volatility, which markets reach about one day a year
_RUIN_PROBABILITY = 0.001
_MIN_RUINOUS_VOLATILITY = 1 / OUTLIER_SCALES  # below it, no scenario reaches -1
# A table is in percent if a column usually moves by more than this, and is below -1 more often.
_MAX_FRACTION = 0.2
_MAX_SHARE_OF_RUINS = 0.005
_RECENT_ROWS = 20
_INDEX_LIKE = 0.1  # an asset's idiosyncratic variance over its systematic one


def warn_of_panic(parameters: Parameters, layers: Layers, assets: pd.Index) -> None:
    """Warn if a block's volatility, through both layers together, is far above its usual."""
    blocks = parameters.blocks
    state = layers.variances.at(-1)
    log_excess = np.log(state.assets) / 2 - parameters.mean_log_volatility
    first_layer = np.exp(blocks.sum(log_excess) / blocks.sizes)
    ratios = first_layer * np.sqrt(state.market / parameters.market_gjr.long_run_variance)
    ratios[blocks.labels[parameters.spanning.columns]] = 0
    in_panic = ratios[blocks.labels] > _PANIC_RATIO
    if in_panic.any():
        where = "" if in_panic.all() else f", for {listing(assets[in_panic], MAX_NAMED)}"
        warn(
            f"The market's forecast volatility is {ratios.max():.0f} times its usual level{where}. "
            "Few past days were like this one, and on the wildest the model overstated the risk.",
            DoubtfulResultWarning,
        )


def find_ruinous(parameters: Parameters, screening: Screening, is_change: np.ndarray) -> np.ndarray:
    """Return the columns that seem to be returns in fractions, and are wild enough to reach -1."""
    is_wild = ~is_change & (screening.variances[-1] > _MIN_RUINOUS_VOLATILITY**2)
    large = screening.returns[:, ~is_change & (parameters.robust_variances > _MAX_FRACTION**2)]
    if ((large < -1).sum(axis=0) > _MAX_SHARE_OF_RUINS * np.isfinite(large).sum(axis=0)).any():
        is_wild[:] = False
    return np.flatnonzero(is_wild)


def warn_of_ruin(law: Smoothed, candidates: np.ndarray) -> None:
    """Warn if the law lets one of these columns lose more than everything."""
    named = []
    for column in candidates[bound_lower_tails(law, candidates, -1) > _RUIN_PROBABILITY]:
        marginal = law.portfolio_law(np.eye(1, len(law.assets), column)[0])
        probability = float(marginal.cdf(-1))
        if probability > _RUIN_PROBABILITY:
            named.append(f"{show(law.assets[column])} ({probability:.1%})")
    if named:
        warn(
            f"The forecast gives a chance of losing over 100% to {listing(named, MAX_NAMED)}, so a "
            "long position's VaR or ES may exceed its value. Read such a figure as a total loss. "
            "A price that can be negative needs its changes, and not its returns.",
            DoubtfulResultWarning,
        )


def warn_of_broken_spans(
    parameters: Parameters, layers: Layers, n_new_rows: int, assets: pd.Index
) -> None:
    """Warn of spanned assets that have just moved far from the assets that span them."""
    columns = parameters.spanning.columns
    recent = layers.market_shocks[-min(n_new_rows, _RECENT_ROWS) :]
    is_broken = (np.abs(recent[:, parameters.blocks.labels[columns]]) > OUTLIER_SCALES).any(axis=0)
    if is_broken.any():
        warn(
            f"{listing(assets[columns[is_broken]], MAX_NAMED)} used to follow other assets "
            f"closely, and has just left them by over {OUTLIER_SCALES} times its usual distance. "
            "The risk of a hedge between them is understated. Check the prices, and fit again.",
            DoubtfulResultWarning,
        )


def warn_of_unspanned_indexes(parameters: Parameters, layers: Layers, assets: pd.Index) -> None:
    """Warn of assets that look like an index of a block that has too many assets for the rows."""
    blocks = parameters.blocks
    shocks = layers.idiosyncratic_shocks
    is_wide = blocks.sizes[blocks.labels] > len(shocks) / 2
    if not is_wide.any():
        return
    ratios = (
        parameters.idiosyncratic_gjr.long_run_variance / parameters.market_gjr.long_run_variance
    )
    idiosyncratic = np.nanmean(shocks**2, axis=0) * ratios[blocks.labels]
    is_index = is_wide & (idiosyncratic < _INDEX_LIKE * parameters.loadings**2)
    if is_index.any():
        warn(
            f"{listing(assets[is_index], MAX_NAMED)} moves like an index of the other assets, but "
            f"{len(shocks)} rows are too few to find its members among so many. The tracking error "
            "against it may be far too high. Give the index as weights, or use more rows.",
            DoubtfulResultWarning,
        )
