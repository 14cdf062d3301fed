"""Models of three assets, and samples from them, each with the true law of the period after it."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

import tailparity as tp

ASSETS = ["a", "b", "c"]
MEAN = np.array([4e-4, 2e-4, 3e-4])
VOLATILITY = np.array([0.015, 0.008, 0.011])
CORRELATION = np.array([[1, 0.5, 0.6], [0.5, 1, 0.4], [0.6, 0.4, 1]])
DISPERSION = CORRELATION * np.outer(VOLATILITY, VOLATILITY)
NIG = tp.MGHyp(-0.5, 1.2, 1.2, MEAN, DISPERSION, assets=ASSETS)
COMFORT = tp.Comfort(
    MEAN, 0.03 * VOLATILITY**2, 0.08, 0.89, CORRELATION, mixing=tp.GIG(-0.5, 2, 2), assets=ASSETS
)
# alpha_pos, alpha_neg and persistence of the filtered model's three kinds of variance.
ASSET_GJR = 0.03, 0.11, 0.97
MARKET_GJR = 0.02, 0.06, 0.9
IDIOSYNCRATIC_GJR = 0.08, 0.08, 0.8
_BURN_IN = 500


class Sample(NamedTuple):
    """Returns, and the law of the next period's."""

    returns: pd.DataFrame
    law: tp.MGHyp


def nig(n_rows: int, n_samples: int, rng: np.random.Generator) -> Iterator[Sample]:
    """Yield independent rows."""
    for _ in range(n_samples):
        yield Sample(NIG.sample(n_rows, rng), NIG)


def comfort(n_rows: int, n_samples: int, rng: np.random.Generator) -> Iterator[Sample]:
    """Yield stretches of a COMFORT model."""
    for _ in range(n_samples):
        returns = COMFORT.simulate(_BURN_IN + n_rows, rng)
        yield Sample(returns[_BURN_IN:], COMFORT.filter(returns).distribution)


def _step(gjr: tuple[float, ...], level: float, residual: np.ndarray, variance: np.ndarray):
    alpha_pos, alpha_neg, persistence = gjr
    news = np.where(residual < 0, alpha_neg, alpha_pos) * np.minimum(residual**2, 9 * variance)
    return (1 - persistence) * level + news + (persistence - (alpha_pos + alpha_neg) / 2) * variance


def filtered(n_rows: int, n_samples: int, rng: np.random.Generator) -> Iterator[Sample]:
    """Yield stretches of the filtered model's equations, with equal loadings and NIG shocks."""
    n = len(ASSETS)
    shock = tp.GIG(-0.5, 2, 2)
    market_level = 1 + (n - 1) * 0.5  # the leading eigenvalue, at correlations of 0.5
    idiosyncratic_level = (n - market_level) / n
    variances = np.ones((n_samples, n))  # over each asset's long-run variance
    market_variance = np.full((n_samples, 1), market_level)
    idiosyncratic_variance = np.full((n_samples, 1), idiosyncratic_level)
    returns = np.empty((_BURN_IN + n_rows, n_samples, n))
    for t in range(len(returns) + 1):
        rho = np.log(variances) / 2
        rho -= rho.mean(axis=1, keepdims=True)
        scales = np.sqrt(variances) * np.exp(-0.4 * rho)
        loadings = np.exp(-0.3 * n / (n + 20) * rho) / np.sqrt(n)
        outer = loadings[:, :, None] * loadings[:, None, :]
        off_market = np.eye(n) - outer / (loadings**2).sum(axis=1)[:, None, None]
        if t == len(returns):
            break
        normals = rng.standard_normal((n_samples, n + 1))
        normals *= np.sqrt(shock.sample(n_samples, rng))[:, None]
        market = np.sqrt(market_variance) * normals[:, :1]
        idiosyncratic = np.einsum("sij,sj->si", off_market, normals[:, 1:])
        idiosyncratic *= np.sqrt(idiosyncratic_variance * n / (n - 1))
        innovations = scales * (loadings * market + idiosyncratic)
        returns[t] = MEAN + VOLATILITY * innovations
        size = np.sqrt((idiosyncratic**2).mean(axis=1, keepdims=True))
        variances = _step(ASSET_GJR, 1, innovations, variances)
        market_variance = _step(MARKET_GJR, market_level, market, market_variance)
        idiosyncratic_variance = _step(
            IDIOSYNCRATIC_GJR, idiosyncratic_level, size, idiosyncratic_variance
        )
    for k in range(n_samples):
        matrix = market_variance[k] * outer[k]
        matrix += idiosyncratic_variance[k] * n / (n - 1) * off_market[k]
        matrix *= np.outer(VOLATILITY * scales[k], VOLATILITY * scales[k])
        law = tp.MGHyp(shock.lam, shock.chi, shock.psi, MEAN, matrix, assets=ASSETS)
        yield Sample(pd.DataFrame(returns[_BURN_IN:, k], columns=ASSETS), law)
