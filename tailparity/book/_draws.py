"""Weighted scenarios of the factors' moves, on which a book is revalued in full.

Plain draws would need millions of revaluations for an ES that is good to 1%. So the draws are
chosen with care, in a way that depends on the law:

- Scenarios serve as they are.
- Smoothed scenarios are a mixture of normal laws. The components in which the book loses most are
  drawn more often, and weighted down (importance sampling). Sobol points choose the component and
  the noise in the directions that matter most to the book.
- A GH law is a normal law with a random variance. Large variances are drawn more often, and Sobol
  points choose the variance and the noise likewise.
- Any other law gives plain draws. These are reweighted so that the book's first-order P&L has its
  exact distribution (post-stratification), and those outside the tail are thinned.
- Paths of several periods are simulated in plenty, and thinned likewise.

Drawn scenarios come in batches, each a sample of its own. Their spread shows the error.

References
----------
Glasserman (2004), "Monte Carlo Methods in Financial Engineering", chapters 4, 5 and 9.
"""

from collections.abc import Callable, Iterable, Iterator
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtri

from tailparity._core.errors import InputError
from tailparity._core.types import Array
from tailparity.distributions import (
    GIG,
    KERNEL_SCALES,
    MIXTURE_WEIGHTS,
    Empirical,
    Gaussian,
    JointLaw,
    MGHyp,
    Smoothed,
)

N_BATCHES = 16

_SOBOL_DIRECTIONS = 8
_RANK_TILTS = {0.15: 4, 0.03: 16}  # how much oftener the centers below each rank are drawn
_SCALE_TILTS = np.array([1, 5])  # and the kernel's two scales
_DEGENERATE = 1e-8  # of a direction's variance, if the earlier directions leave no more

_VARIANCE_TILT = 3  # a uniform number to this power is the chance of a larger variance
_RAREST_VARIANCE = 1e-7  # the chance of one beyond either end of the table, where it is capped
_N_QUANTILES = 4096

_PLAIN_MULTIPLE = 16  # plain draws for each scenario that is kept
_STRATA = np.array([0.0005, 0.002, 0.005, 0.01, 0.025, 0.05, 0.5, 0.95, 0.99])
_TAIL_SHARE = 0.03  # of plain draws, which are all kept


class Scenarios(NamedTuple):
    """Moves of the factors, and their probabilities."""

    moves: Array  # (n_factors, n_scenarios), in the order of the law's assets; paths add rows
    probabilities: Array
    batches: np.ndarray | None = None  # each one's, from 0; None if they were not drawn
    strata: np.ndarray | None = None  # each one's, if the strata's probabilities are exact

    def split(self) -> Iterator[tuple[np.ndarray, Array]]:
        """Yield the scenarios of each batch, and their probabilities if there were no others."""
        strata = np.zeros(len(self.probabilities), int) if self.strata is None else self.strata
        masses = np.bincount(strata, self.probabilities)
        for batch in range(0 if self.batches is None else N_BATCHES):
            places = np.flatnonzero(self.batches == batch)
            own = strata[places]
            weights = self.probabilities[places]
            weights = weights * masses[own] / np.bincount(own, weights)[own]
            yield places, weights / weights.sum()


class Guide(NamedTuple):
    """What tells the draws where a book's risk is."""

    directions: Array  # (n_directions, n_factors), most important first; the first is the delta
    revalue: Callable[[Array], Array]  # from moves to the P&L of each portfolio, the book's first


def draw_scenarios(law: JointLaw, guide: Guide, n_scenarios: int, seed: int) -> Scenarios:
    """Return about `n_scenarios` weighted scenarios of the law. That must be a power of 2."""
    if isinstance(law, Empirical):
        return Scenarios(law.returns.to_numpy().T.copy(), law.probabilities.to_numpy())
    if isinstance(law, Smoothed):
        return _draw_mixture(law, guide, n_scenarios, seed)
    if isinstance(law, MGHyp | Gaussian):
        return _draw_variance_mixture(law, guide, n_scenarios, seed)
    return _draw_plainly(law, guide, n_scenarios, seed)


def draw_paths(
    simulate: Callable[[int], Array], guide: Guide, n_paths: int, multiple: int
) -> Scenarios:
    """Return the ends of `multiple` times `n_paths` paths, thinned outside of the tail.

    `simulate` gives so many new paths, as columns.
    """
    if multiple == 1:
        return Scenarios(simulate(n_paths), np.full(n_paths, 1 / n_paths), _number_batches(n_paths))
    size = n_paths * multiple // N_BATCHES
    return _thin((simulate(size) for _ in range(N_BATCHES)), guide, multiple)


def _number_batches(n_scenarios: int) -> np.ndarray:
    """Return each scenario's batch. A run of Sobol points is evenly spread, as all of them are."""
    return np.arange(n_scenarios) * N_BATCHES // n_scenarios


@lru_cache(maxsize=4)
def _make_sobol_points(n_points: int, seed: int) -> tuple[Array, Array]:
    """Return a uniform coordinate, and normal ones of shape (`_SOBOL_DIRECTIONS`, n_points)."""
    from scipy.stats import qmc

    points = qmc.Sobol(1 + _SOBOL_DIRECTIONS, rng=seed).random(n_points).T + 2.0**-31
    return points[0], ndtri(points[1:])


def _draw_mixture(law: Smoothed, guide: Guide, n_scenarios: int, seed: int) -> Scenarios:
    form = law.saved_form()
    centers = np.ascontiguousarray((form["mu"] + form["centers"]).T)
    masses = form.get("chances", MIXTURE_WEIGHTS[:, None]) * form["probabilities"]

    # In order of the book's P&L, neighboring components are alike, which Sobol points exploit.
    pnl = guide.revalue(centers)
    order = np.argsort(pnl[0], kind="stable")
    ranks = (pnl.argsort(axis=1).argsort(axis=1) / pnl.shape[1]).min(axis=0)
    tilts = np.ones(len(ranks))
    for rank, tilt in _RANK_TILTS.items():
        tilts[ranks < rank] = tilt
    tilts = np.outer(_SCALE_TILTS, tilts[order]).ravel()
    cumulative = np.cumsum(masses[:, order].ravel() * tilts)
    uniforms, normals = _make_sobol_points(n_scenarios, seed)
    components = cumulative.searchsorted(uniforms * cumulative[-1])
    scales, places = np.divmod(components, len(order))

    moves = _draw_noise(form["kernel"], law.assets, guide.directions, normals, seed)
    widths = KERNEL_SCALES[scales]
    drawn = order[places]
    for row, center in zip(moves, centers, strict=True):  # one at a time stays in the cache
        row *= widths
        row += center[drawn]
    weights = 1 / tilts[components]
    return Scenarios(moves, weights / weights.sum(), _number_batches(n_scenarios))


def _draw_variance_mixture(
    law: MGHyp | Gaussian, guide: Guide, n_scenarios: int, seed: int
) -> Scenarios:
    form = law.saved_form()
    uniforms, normals = _make_sobol_points(n_scenarios, seed)
    kernel = {
        "matrix": np.asarray(form["covariance" if isinstance(law, Gaussian) else "dispersion"])
    }
    moves = _draw_noise(kernel, law.assets, guide.directions, normals, seed)
    weights = np.ones(n_scenarios)
    if isinstance(law, MGHyp):
        log_chances, log_variances = _tabulate_variances(law.lam, law.chi, law.psi)
        variances = np.exp(np.interp(_VARIANCE_TILT * np.log(uniforms), log_chances, log_variances))
        moves *= np.sqrt(variances)
        moves += np.outer(form["gamma"], variances)
        weights = uniforms ** (_VARIANCE_TILT - 1)
    moves += form["mu"][:, None]
    return Scenarios(moves, weights / weights.sum(), _number_batches(n_scenarios))


@lru_cache(maxsize=4)
def _tabulate_variances(lam: float, chi: float, psi: float) -> tuple[Array, Array]:
    """Return the log chances that a GIG variable is above some values, rising, and their logs."""
    law = GIG(lam, chi, psi)
    lowest, highest = np.log(law.ppf([_RAREST_VARIANCE, 1 - _RAREST_VARIANCE]))
    logs = np.linspace(highest, lowest, _N_QUANTILES)
    middles = (logs[1:] + logs[:-1]) / 2
    masses = np.exp(law.logpdf(np.exp(middles)) + middles) * (logs[0] - logs[1])
    chances = np.cumsum(np.append(_RAREST_VARIANCE, masses))
    return np.log(chances / chances[-1]), logs


def _draw_noise(
    kernel: dict[str, Array], names: pd.Index, directions: Array, normals: Array, seed: int
) -> Array:
    """Return normal noise with the kernel's covariance, whose leading directions are `normals`.

    The rest is pseudo-random, in antithetic pairs. Factors take their numbers in the order of
    their names, so that the order of a book's positions changes nothing.
    """
    by_name = np.argsort([str(name) for name in names], kind="stable")
    n_factors = len(by_name)
    n_pairs = normals.shape[1] // 2
    rng = np.random.default_rng(seed)
    places = np.argsort(by_name)
    half: np.ndarray
    if "rows" in kernel and len(kernel["rows"]) < n_factors:
        rows = kernel["rows"]
        half = rng.standard_normal((n_factors, n_pairs), np.float32)[places]
        half *= np.sqrt(kernel["diagonal"])[:, None]
        half += rows.T.astype(np.float32) @ rng.standard_normal((len(rows), n_pairs), np.float32)
        products = directions @ rows.T @ rows + directions * kernel["diagonal"]
    else:
        matrix = kernel.get("matrix")
        if matrix is None:
            matrix = kernel["rows"].T @ kernel["rows"] + np.diag(kernel["diagonal"])
        root = _take_root(matrix[np.ix_(by_name, by_name)])[places]
        half = root @ rng.standard_normal((n_factors, n_pairs))
        products = directions @ matrix

    directions, products = _whiten(directions, products)
    # One product sets the leading directions, in place of what the pseudo-random noise has there.
    overlaps = np.matmul(directions, half, dtype=half.dtype)
    noise = products.T @ (normals[: len(directions)] - np.hstack([overlaps, -overlaps]))
    noise[:, :n_pairs] += half
    noise[:, n_pairs:] -= half
    return np.asarray(noise)


def _take_root(matrix: Array) -> Array:
    """Return R with R R' = matrix. It may be singular, and its columns in any units."""
    scales = np.sqrt(matrix.diagonal())
    scales[scales == 0] = 1
    values, vectors = np.linalg.eigh(matrix / np.outer(scales, scales))
    return np.asarray(scales[:, None] * ((vectors * np.sqrt(values.clip(0))) @ vectors.T))


def _whiten(directions: Array, products: Array) -> tuple[Array, Array]:
    """Make directions orthonormal under the kernel K, by Gram-Schmidt. `products` are d K."""
    kept: list[tuple[Array, Array]] = []
    for direction, product in zip(directions, products, strict=True):
        whole = direction @ product
        for earlier, earlier_product in kept:
            overlap = direction @ earlier_product
            direction = direction - overlap * earlier
            product = product - overlap * earlier_product
        variance = direction @ product
        if variance > _DEGENERATE * whole > 0 and len(kept) < _SOBOL_DIRECTIONS:
            kept.append((direction / np.sqrt(variance), product / np.sqrt(variance)))
    pairs = np.reshape(kept, (len(kept), 2, directions.shape[1]))
    return pairs[:, 0], pairs[:, 1]


def _draw_plainly(law: JointLaw, guide: Guide, n_scenarios: int, seed: int) -> Scenarios:
    rng = np.random.default_rng(seed)
    size = n_scenarios * _PLAIN_MULTIPLE // N_BATCHES
    draws = (np.ascontiguousarray(law.sample(size, rng).to_numpy().T) for _ in range(N_BATCHES))
    scenarios = _thin(draws, guide, _PLAIN_MULTIPLE)
    delta = guide.directions[0]
    try:
        edges = np.asarray(law.portfolio_law(delta).ppf(_STRATA))
    except InputError:  # a law without quantiles, or a book without a delta
        return scenarios
    strata = edges.searchsorted(delta @ scenarios.moves)
    drawn = np.bincount(strata, scenarios.probabilities, len(edges) + 1)
    weights = (
        scenarios.probabilities * np.diff(_STRATA, prepend=0, append=1)[strata] / drawn[strata]
    )
    return scenarios._replace(probabilities=weights / weights.sum(), strata=strata)


def _thin(draws: Iterable[Array], guide: Guide, step: int) -> Scenarios:
    """Keep each batch's tail, and one in `step` of the rest, in the order of the book's P&L."""
    kept = []
    weights = []
    for batch, moves in enumerate(draws):
        pnl = guide.revalue(moves)
        cutoffs = np.quantile(pnl, _TAIL_SHARE, axis=1, keepdims=True)
        in_tail = np.asarray((pnl <= cutoffs).any(axis=0))
        order = np.argsort(pnl[0])
        others = order[~in_tail[order]][batch * step // N_BATCHES :: step]
        kept.append(np.hstack([moves[:, in_tail], moves[:, others]]))
        weights += [np.ones(in_tail.sum()), np.full(len(others), float(step))]
    probabilities = np.concatenate(weights)
    batches = np.repeat(np.arange(len(kept)), [moves.shape[1] for moves in kept])
    return Scenarios(np.hstack(kept), probabilities / probabilities.sum(), batches)
