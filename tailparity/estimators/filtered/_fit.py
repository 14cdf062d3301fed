"""The fit, one layer after another."""

from typing import NamedTuple

import numpy as np

from tailparity._core.types import Array
from tailparity.estimators.filtered._gjr import variances
from tailparity.estimators.filtered._model import (
    Layers,
    Parameters,
    exposures,
    rest_sizes,
    split,
    usual_logs,
)
from tailparity.estimators.filtered._modes import market_mode, sector_modes
from tailparity.estimators.filtered._scoring import Prior, fit_each, fit_pooled

# The wide priors matter only in a short window.
_POOLED = Prior((0.03, 0.1, 0.98), 0.05)
_MARKET = Prior((0.05, 0.1, 0.95), 0.1)
_REST = Prior((0.15, 0.15, 0.85), 0.1, degrees=1000.0)  # a mean over assets has thin tails
_AROUND_POOLED = 0.01  # one asset's rows say little, so it stays this near the others


class Fit(NamedTuple):
    """The parameters, with what they make of the fitted rows."""

    model: Parameters
    pooled: Array
    layers: Layers
    converged: bool
    n_steps: int


def fitted(returns: Array, robust_levels: Array, start: tuple[Parameters, Array] | None) -> Fit:
    """To screened returns. `start` is an earlier model of these assets, and its pooled row.

    The market and the rest always start afresh: they cost little, and can have two peaks.
    """
    # A start without any response to news would stay there, since its persistence has no effect.
    earlier, earlier_pooled = start if start and start[1][:2].any() else (None, None)
    seen, mu = ~np.isnan(returns), np.nanmean(returns, axis=0)
    surprises = returns - mu
    pooled = fit_pooled(surprises, _POOLED, earlier_pooled)
    around = Prior(tuple(pooled.parameters[0]), _AROUND_POOLED)
    own, own_peaks = fit_each(surprises, around, earlier.own if earlier else None)

    volatility = np.sqrt(variances(own, surprises))
    usual = usual_logs(volatility[:-1], seen)
    plain = exposures(volatility, usual, np.ones(len(mu)))
    z = surprises / plain.scales[:-1]
    loadings, noise = market_mode(z)
    found = plain._replace(loadings=plain.loadings * loadings)

    market, rest = split(z, found.loadings[:-1], noise)
    of_market, market_peak = fit_each(market, _MARKET)
    of_rest, rest_peak = fit_each(rest_sizes(market, rest), _REST)
    layers = Layers.over(found, z, market, rest, of_market, of_rest)
    sectors = sector_modes(np.nan_to_num(layers.rest))

    model = Parameters(mu, robust_levels, own, usual, loadings, noise, of_market, of_rest, *sectors)
    peaks = pooled, own_peaks, market_peak, rest_peak
    converged, n_steps = all(x.converged for x in peaks), sum(x.n_steps for x in peaks)
    return Fit(model, pooled.parameters[0], layers, converged, n_steps)
