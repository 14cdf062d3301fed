"""The model's parameters, and the layers of volatility that they take off the returns.

    r - mu = s (b sigma_f f + sigma_e e)

s and b follow each asset's own GJR volatility, f is the market mode and e the rest.
``docs/models/filtered.md`` has the whole of it.
"""

from typing import NamedTuple

import numpy as np

from tailparity._core.types import Array
from tailparity.estimators.filtered._gjr import GJR, variances
from tailparity.estimators.filtered._modes import completed

# When an asset's volatility leaves its usual place among the others, so much of that lasts: for its
# own moves, and for its part in the market's. The rest is noise, which an optimizer would buy.
OWN_TRUST, MARKET_TRUST = 0.6, 0.3
LEAST_REST = 1e-12  # a variance, for one asset or for twins, which leave no rest at all
_CENTERINGS = 5


class Parameters(NamedTuple):
    """All that a fit finds."""

    mu: Array
    robust_levels: Array  # for screening
    own: GJR
    usual: Array  # each asset's usual log volatility
    loadings: Array
    noise: float  # of the factor model that completes a row
    market: GJR
    rest: GJR
    sector_weights: Array
    sector_loadings: Array


class Exposures(NamedTuple):
    """Each asset's own volatility, s and b: before each row, and after the last."""

    volatility: Array
    scales: Array
    loadings: Array


def usual_logs(volatility: Array, seen: np.ndarray) -> Array:
    """Each asset's mean log volatility, had it been seen in the same times as the others."""
    logs, counts = np.log(volatility), seen.sum(axis=0)
    usual = (seen * logs).sum(axis=0) / counts
    for _ in range(0 if seen.all() else _CENTERINGS):
        common = (seen * (logs - usual)).sum(axis=1) / np.maximum(seen.sum(axis=1), 1)
        usual = (seen * (logs - common[:, None])).sum(axis=0) / counts
    return np.asarray(usual)


def exposures(volatility: Array, usual: Array, loadings: Array) -> Exposures:
    """With the relative volatility rho shrunk."""
    rho = np.log(volatility) - usual
    rho -= rho.mean(axis=1, keepdims=True)
    scales = volatility * np.exp((OWN_TRUST - 1) * rho)
    return Exposures(volatility, scales, loadings * np.exp((MARKET_TRUST - OWN_TRUST) * rho))


def split(z: Array, loadings: Array, noise: float) -> tuple[Array, Array]:
    """Each row's market mode, as a column, and its rest. A row of gaps has neither."""
    whole = completed(z, loadings, noise)
    market = np.einsum("ti,ti->t", loadings, whole) / np.einsum("ti,ti->t", loadings, loadings)
    market[np.isnan(z).all(axis=1)] = np.nan
    return market[:, None], z - loadings * market[:, None]


def rest_sizes(market: Array, rest: Array) -> Array:
    """Each row's root mean square, as a column. It has the market's sign, for the leverage term.

    The market mode takes one of a row's degrees of freedom, so a lone return shows no rest.
    """
    n, counts = rest.shape[1], np.isfinite(rest).sum(axis=1)
    degrees = (counts - 1) * n / (n - 1) if counts.max() > 1 else counts
    squares = np.nansum(rest**2, axis=1) / np.where(degrees > 0, degrees, np.nan)
    return np.asarray(np.copysign(np.sqrt(squares + LEAST_REST)[:, None], market))


class Layers(NamedTuple):
    """Returns taken apart. Volatilities have one more row, for the next period."""

    exposures: Exposures
    market_volatility: Array
    rest_volatility: Array
    z: Array  # the surprises over s
    market: Array  # f and e, over their volatilities
    rest: Array

    @classmethod
    def of(cls, model: Parameters, returns: Array) -> "Layers":
        """Of returns that have been screened."""
        surprises = returns - model.mu
        found = exposures(np.sqrt(variances(model.own, surprises)), model.usual, model.loadings)
        z = surprises / found.scales[:-1]
        market, rest = split(z, found.loadings[:-1], model.noise)
        return cls.over(found, z, market, rest, model.market, model.rest)

    @classmethod
    def over(
        cls, found: Exposures, z: Array, market: Array, rest: Array, of_market: GJR, of_rest: GJR
    ) -> "Layers":
        """From the first layer and the split."""
        sigma_f = np.sqrt(variances(of_market, market))
        sigma_e = np.sqrt(variances(of_rest, rest_sizes(market, rest)))
        return cls(found, sigma_f, sigma_e, z, market / sigma_f[:-1], rest / sigma_e[:-1])
