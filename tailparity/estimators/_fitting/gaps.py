"""Maximum likelihood on the cells that were observed, for the normal and the GH laws.

Given G and a row's observed cells, its missing ones are normal with a mean that is linear in G, so
EM needs only the usual moments of G. The shape is fitted to the observed likelihood itself.
"""

import math
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.linalg import cho_factor, cho_solve
from scipy.optimize import minimize

from tailparity._core import checks, labels, progress
from tailparity._core.errors import InputError
from tailparity._core.types import Array
from tailparity.distributions import INVERSE, LOG_TWO_PI, PLAIN, gig_integrals
from tailparity.estimators._fitting.families import Family, follow_tangent
from tailparity.estimators._fitting.panel import Panel
from tailparity.estimators._fitting.shrinkage import Shrinkage, is_shrunk

_TYPICAL_SHOCK = 0.3


class Estimate(NamedTuple):
    """The shape is a vector of the family, and empty for the normal law."""

    mu: Array
    gamma: Array
    dispersion: Array
    shape: Array


class _Pattern(NamedTuple):
    """The rows that lack the same cells. A missing cell has the mean filled + tilt * G."""

    weights: Array
    n_seen: int  # of observed cells in each row
    distance: Array
    skew: float
    base: Array  # the part of the log density that does not involve G
    filled: Array
    tilt: Array
    spread: Array  # the missing cells' covariance, over G


class _Given(NamedTuple):
    """The E-step."""

    loglik: float  # the mean log density
    means: list[Array]  # of log G, 1/G and G, by pattern and row
    by_floor: float  # the slope of `loglik` in the log of the guard's floor


class IncompleteEM:
    """For standardized returns with NaN, in which every row has some cell."""

    def __init__(
        self, values: Array, probabilities: Array, family: Family | None, skew: bool
    ) -> None:
        self.family, self.skew = family, skew
        masks, kinds = np.unique(np.isnan(values), axis=0, return_inverse=True)
        self.groups = [
            (~mask, values[kinds.ravel() == k], probabilities[kinds.ravel() == k])
            for k, mask in enumerate(masks)
        ]
        self.resolution = float(probabilities.max())

    def _patterns(self, at: Estimate) -> list[_Pattern]:
        found = []
        for seen, rows, weights in self.groups:
            factor = cho_factor(at.dispersion[np.ix_(seen, seen)], check_finite=False)
            x, gamma, across = rows[:, seen] - at.mu[seen], at.gamma[seen], at.dispersion[seen]
            solved, slopes = cho_solve(factor, x.T).T, cho_solve(factor, across)
            base = solved @ gamma - np.log(factor[0].diagonal()).sum() - seen.sum() * LOG_TWO_PI / 2
            forms = np.einsum("ij,ij->i", x, solved), float(gamma @ cho_solve(factor, gamma)), base
            rest = at.mu + x @ slopes, at.gamma - gamma @ slopes, at.dispersion - across.T @ slopes
            found.append(_Pattern(weights, int(seen.sum()), *forms, *rest))
        return found

    def _given(self, patterns: list[_Pattern], shape: Array, guarded: bool = True) -> _Given:
        if self.family is None:
            logliks = (float(x.weights @ (x.base - x.distance / 2)) for x in patterns)
            return _Given(sum(logliks), [np.ones((len(x.weights), 3)) for x in patterns], 0)
        lam, chi, psi = self.family.parameters(shape)
        total, means, by_floor = -float(gig_integrals(lam, chi, psi).log_norm), [], 0.0
        for x in patterns:
            # As in the fit of complete rows, the density follows its tangent next to a pole. The
            # floor scales with G, or the search could lower it by trading G against the dispersion.
            floor = min(x.n_seen * self.resolution, self.resolution ** (2 / x.n_seen))
            floor *= _TYPICAL_SHOCK * math.exp(shape[-1]) if guarded else 1e-200
            lack = np.maximum(floor - chi - x.distance, 0)
            posterior = gig_integrals(lam - x.n_seen / 2, chi + x.distance + lack, psi + x.skew)
            held = np.flatnonzero(lack)
            by_floor -= floor / 4 * (x.weights * lack)[held] @ posterior.cov[held, INVERSE, INVERSE]
            follow_tangent(posterior, lack / 2)
            total += float(x.weights @ (x.base + posterior.log_norm))
            means.append(posterior.mean)
        return _Given(total, means, by_floor)

    def loglik(self, at: Estimate, guarded: bool = True) -> float:
        """The mean log density of the observed cells."""
        return self._given(self._patterns(at), at.shape, guarded).loglik

    def _best_shape(self, patterns: list[_Pattern], shape: Array) -> Array:
        family = self.family
        if family is None:
            return shape

        def objective(at: Array) -> tuple[float, Array]:
            loglik, means, by_floor = self._given(patterns, at)
            jacobian = family.jacobian(at)
            used = jacobian.any(axis=0)
            posterior = sum(
                x.weights @ mean[:, used] for x, mean in zip(patterns, means, strict=True)
            )
            slope = jacobian[:, used] @ (
                posterior - gig_integrals(*family.parameters(at)).mean[used]
            )
            slope[-1] += by_floor
            return -loglik, -slope

        bounds = [
            *zip(
                np.maximum(family.lower, shape - 1),
                np.minimum(family.upper, shape + 1),
                strict=True,
            )
        ]
        options = {"maxiter": 5, "ftol": 0, "gtol": 1e-9}
        return np.asarray(
            minimize(
                objective, shape, jac=True, method="L-BFGS-B", bounds=bounds, options=options
            ).x
        )

    def step(self, at: Estimate) -> Estimate:
        """One iteration, which cannot lower the likelihood."""
        patterns, n = self._patterns(at), len(at.mu)
        shape = self._best_shape(patterns, at.shape)
        moments, crossed, squares = np.zeros((2, 2)), np.zeros((2, n)), np.zeros((n, n))
        for x, means in zip(patterns, self._given(patterns, shape).means, strict=True):
            inverse, mass, total = (
                x.weights * means[:, INVERSE],
                x.weights.sum(),
                x.weights @ x.filled,
            )
            plain = float(x.weights @ means[:, PLAIN]) if self.skew else 0.0
            moments += [[inverse.sum(), mass], [mass, plain]]
            crossed += [inverse @ x.filled + mass * x.tilt, total + plain * x.tilt]
            mixed = np.outer(total + plain / 2 * x.tilt, x.tilt)
            squares += (x.filled.T * inverse) @ x.filled + mixed + mixed.T + mass * x.spread
        fitted, size = np.zeros((2, n)), 1 + self.skew  # a regression on 1 and G, weighted by 1/G
        fitted[:size] = np.linalg.solve(moments[:size, :size], crossed[:size])
        dispersion = squares - fitted.T @ crossed
        return Estimate(fitted[0], fitted[1], (dispersion + dispersion.T) / 2, shape)

    def run(
        self, at: Estimate, tolerance: float, max_iter: int
    ) -> tuple[Estimate, list[float], bool]:
        """With Varadhan and Roland's extrapolation, since long gaps make EM slow."""
        history = [self.loglik(at)]
        for n_iter in range(max_iter):
            progress.tell(f"step {n_iter + 1} of the fit with gaps")
            first = self.step(at)
            at = self._leap(at, first, self.step(first))
            history.append(self.loglik(at))
            if history[-1] - history[-2] < tolerance / 100:
                return at, history, True
        return at, history, False

    def _leap(self, start: Estimate, first: Estimate, second: Estimate) -> Estimate:
        moves = [b - a for a, b in zip(start, first, strict=True)]
        bends = [c - b - move for b, c, move in zip(first, second, moves, strict=True)]
        moved, bent = (sum(float(np.square(x).sum()) for x in parts) for parts in (moves, bends))
        length = min(math.sqrt(moved / bent) if bent else 0, 100)
        if length <= 1:
            return second
        far = Estimate(
            *(
                a + 2 * length * b + length**2 * c
                for a, b, c in zip(start, moves, bends, strict=True)
            )
        )
        if self.family:
            far = far._replace(
                shape=far.shape.clip(self.family.lower, self.family.upper).clip(-30, 30)
            )
        try:
            far = self.step(far)
        except np.linalg.LinAlgError:
            return second
        return far if self.loglik(far) > self.loglik(second) else second


def observed_fit(
    em: IncompleteEM, start: Estimate, units: Panel, tolerance: float, max_iter: int
) -> tuple[Estimate, list[float], bool, float]:
    """The estimate in the units of the returns, the history, convergence and the true likelihood.

    `em` has the rows standardized as those of `units` are.
    """
    mean, scales = units.mean, units.scales
    outer = np.outer(scales, scales)
    first = Estimate(
        (start.mu - mean) / scales, start.gamma / scales, start.dispersion / outer, start.shape
    )
    try:
        found, history, converged = em.run(first, tolerance, max_iter)
    except np.linalg.LinAlgError:
        raise units.no_maximum_error() from None
    shift = sum(float(weights.sum() * np.log(scales[seen]).sum()) for seen, _, weights in em.groups)
    estimate = Estimate(
        mean + scales * found.mu, scales * found.gamma, outer * found.dispersion, found.shape
    )
    return estimate, [x - shift for x in history], converged, em.loglik(found, False) - shift


def allows_nan(missing: str) -> bool:
    """Check the `missing` option, and return whether it lets gaps through."""
    return checks.choice(missing, ("raise", "drop", "em"), "missing") != "raise"


def select_rows(panel: Panel, missing: str, shrinkage: Shrinkage) -> Panel:
    """Return the rows to fit under the `missing` option. Only "em" leaves gaps in them."""
    gaps = np.isnan(panel.values)
    complete = ~gaps.any(axis=1)
    if complete.all():
        return panel
    n_assets = len(panel.assets)
    if complete.sum() <= (n_assets + 1 if missing == "em" else 2):
        most_gaps = pd.Series(gaps.sum(axis=0), panel.assets).nlargest(3)
        raise InputError(
            f"Only {complete.sum()} rows have all {n_assets} assets, which is too few. Drop those "
            f"with the most gaps: {labels.listing(most_gaps.index[most_gaps > 0])}."
        )
    if missing == "drop":
        return panel.select(complete)
    if is_shrunk(shrinkage):
        raise InputError("missing='em' takes no shrinkage. Drop one of the two.")
    return panel.select(~gaps.all(axis=1))
