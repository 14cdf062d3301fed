"""What a fit refuses, and what it says of the cells that it could not take as they were."""

import numpy as np
import pandas as pd

from tailparity._core.errors import DoubtfulResultWarning, InputError, SuspectDataWarning, warn
from tailparity._core.labels import listing, show
from tailparity._core.types import Array
from tailparity.estimators.filtered._model import Layers, Parameters
from tailparity.estimators.filtered._screening import STALE_ROWS, Screened
from tailparity.estimators.volatility._filtered import OUTLIER_SCALES

FEWEST_ROWS = 50
FEWEST_OWN_ROWS = 20  # of one asset, which the others carry
_CONSTANT = 1e-8  # a volatility, over the mean, that is only the rounding of prices
_MOST_NAMED = 4
_AMPLE_ROWS = 500
_PANIC = 6  # times the market's usual volatility, which markets have about one day in a year


def require_rows(n_rows: int) -> None:
    """Of the whole table."""
    if n_rows < FEWEST_ROWS:
        raise InputError(
            f"{n_rows} rows are too few for the filtered model. Give at least {FEWEST_ROWS}, "
            "better 500 or more. Or use GaussianEstimator(shrinkage='ledoit-wolf'), which in the "
            "command is --model gaussian --shrinkage ledoit-wolf."
        )


def require_own_rows(returns: Array, assets: pd.Index) -> None:
    """Each asset must move, and often enough for a volatility. Stale cells are gaps here."""
    counts = np.isfinite(returns).sum(axis=0)
    few = counts < FEWEST_OWN_ROWS
    if few.any():
        found = (f"{show(x)} ({k})" for x, k in zip(assets[few], counts[few], strict=True))
        raise InputError(
            f"Too few returns are known for {listing(found, _MOST_NAMED)}; a constant price gives "
            f"none. Each asset needs {FEWEST_OWN_ROWS}. Drop it, or give a like asset's returns in "
            "its place, and hold cash outside the model."
        )
    constant = np.nanstd(returns, axis=0) <= _CONSTANT * np.abs(np.nanmean(returns, axis=0))
    if constant.any():
        raise InputError(
            f"The returns of {listing(assets[constant])} are constant, so they have no risk to "
            "model. Drop them, and hold cash outside the model."
        )


def warn_of_short_histories(screened: Screened, assets: pd.Index) -> None:
    """Of assets that lack most rows."""
    counts = np.isfinite(screened.returns).sum(axis=0)
    short = counts < min(len(screened.returns) / 2, _AMPLE_ROWS)
    if short.any():
        found = (f"{show(x)} ({k})" for x, k in zip(assets[short], counts[short], strict=True))
        warn(
            f"Of the {len(screened.returns)} rows, few have a return for "
            f"{listing(found, _MOST_NAMED)}. In gaps and at stale prices, pooled parameters and "
            "the market mode carry such an asset. Its own tail, and its ties to other assets, are "
            "little known.",
            SuspectDataWarning,
        )


def warn_of_thin_trading(screened: Screened, assets: pd.Index) -> None:
    """Of assets that mostly stand still, though never for long enough to count as stale."""
    shares = (screened.returns == 0).sum(axis=0) / np.isfinite(screened.returns).sum(axis=0)
    thin = shares > 0.5
    if thin.any():
        found = (f"{show(x)} ({k:.0%})" for x, k in zip(assets[thin], shares[thin], strict=True))
        warn(
            f"The price stands still in most rows for {listing(found, _MOST_NAMED)}. Such an asset "
            "seems less tied to the others than it is. Resample to the period at which it trades.",
            SuspectDataWarning,
        )


def warn_of_panic(model: Parameters, layers: Layers) -> None:
    """Of a forecast so far from the usual that the past says little of it."""
    own = np.exp(np.mean(np.log(layers.exposures.volatility[-1]) - model.usual))
    ratio = own * layers.market_volatility[-1].item() / np.sqrt(model.market.level.item())
    if ratio > _PANIC:
        warn(
            f"The market's forecast volatility is {ratio:.0f} times its usual level. Few past days "
            "were like this one, and on the wildest the model overstated the risk.",
            DoubtfulResultWarning,
        )


def warn_of_silence(screened: Screened, rows: pd.Index, assets: pd.Index) -> None:
    """Of assets whose latest rows are all gaps."""
    silent = np.flatnonzero(np.isnan(screened.returns[-STALE_ROWS:]).all(axis=0)).tolist()
    if silent:
        lasts = [int(np.flatnonzero(np.isfinite(screened.returns[:, i]))[-1]) for i in silent]
        found = (
            f"{show(assets[i])} since {show(rows[t])}" for i, t in zip(silent, lasts, strict=True)
        )
        warn(
            f"The price is stale or missing for {listing(found, _MOST_NAMED)}. The forecast takes "
            "it to have moved as the others did, and lacks the jump that may come when it trades.",
            SuspectDataWarning,
        )


def warn_of_screening(
    screened: Screened, given: Array, rows: pd.Index, assets: pd.Index, n_latest: int
) -> None:
    """Of the bad ticks and the capped returns among the latest rows."""
    messages = {
        "ticks": "{}. Each is a huge move that is undone at once, and was left out as a bad tick. "
        "Check the prices.",
        "capped": f"{{}}. Each was capped at {OUTLIER_SCALES} times the asset's recent moves. "
        "Check that it is no bad tick or split; a real jump of this size is understated.",
    }
    first = len(rows) - n_latest
    for name, message in messages.items():
        cells = np.argwhere(getattr(screened, name)[first:]) + np.array([first, 0])
        if len(cells):
            found = (
                f"{show(assets[i])} returned {given[t, i]:.4g} at {show(rows[t])}" for t, i in cells
            )
            warn(message.format(listing(found, _MOST_NAMED)), SuspectDataWarning)
