"""Returns with gaps: the `missing` option, and maximum likelihood on the observed cells.

The fit is by EM, for the normal and the GH laws. Given G and a row's observed cells, its missing
cells are normal with a mean that is linear in G, so the E-step needs only the usual moments of G.
The shape of G is fitted to the observed likelihood itself (ECME). Long gaps make EM slow, so each
iteration is extrapolated (SQUAREM).

Some GH densities have a pole at mu, so the likelihood has no bound as mu nears a row. The guard
against that is a floor on a row's squared distance, below which the log density is linear.

References
----------
Dempster, Laird and Rubin (1977), "Maximum likelihood from incomplete data via the EM algorithm".
Liu and Rubin (1994), "The ECME algorithm: a simple extension of EM and ECM with faster monotone
convergence".
Varadhan and Roland (2008), "Simple and globally convergent methods for accelerating the convergence
of any EM algorithm".
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.linalg import cho_factor, cho_solve
from scipy.optimize import Bounds, minimize

from tailparity._core import checks, labels, progress
from tailparity._core.errors import InputError
from tailparity._core.types import Array
from tailparity.distributions import LOG_TWO_PI, MOMENT_G, MOMENT_INV_G, JointLaw, gig_integrals
from tailparity.estimators._fitting.families import Family, follow_tangent
from tailparity.estimators._fitting.panel import Panel
from tailparity.estimators._fitting.shrinkage import Shrinkage, is_shrunk

_FLOOR_SHARE = 0.3  # of the mode of G, as the unit of the guard's floor
_NO_FLOOR = 1e-200
_MAX_EXTRAPOLATION = 100  # SQUAREM's step length
_MAX_SHAPE = 30  # an extrapolated shape vector stays within this, so that exp() cannot overflow


def allows_nan(missing: str) -> bool:
    """Check the `missing` option, and return whether it lets gaps through."""
    return checks.choice(missing, ("raise", "drop", "em"), "missing") != "raise"


def needs_em(panel: Panel, missing: str) -> bool:
    """Return whether the panel is to be fitted by `fit_observed_cells`."""
    return missing != "drop" and panel.has_gaps()


def select_rows(panel: Panel, missing: str, shrinkage: Shrinkage) -> Panel:
    """Return the rows to fit under the `missing` option. Only "em" leaves gaps in them."""
    gaps = np.isnan(panel.values)
    complete = np.asarray(~gaps.any(axis=1))
    if complete.all():
        return panel
    n_assets = len(panel.assets)
    min_complete = n_assets + 2 if missing == "em" else 3
    if complete.sum() < min_complete:
        most_gaps = pd.Series(gaps.sum(axis=0), panel.assets).nlargest(3)
        raise InputError(
            f"Only {complete.sum()} rows have all {n_assets} assets, which is too few. Drop those "
            f"with the most gaps: {labels.listing(most_gaps.index[most_gaps > 0])}."
        )
    if missing == "drop":
        return panel.select(complete)
    if is_shrunk(shrinkage):
        raise InputError("missing='em' takes no shrinkage. Drop one of the two.")
    return panel.select(np.asarray(~gaps.all(axis=1)))


def observed_log_densities(values: Array, law_of: Callable[[np.ndarray], JointLaw]) -> Array:
    """Return the log density of each row's observed cells, under the law of a mask of assets."""
    masks, pattern_of_row = np.unique(~np.isnan(values), axis=0, return_inverse=True)
    log_densities = np.empty(len(values))
    for k, mask in enumerate(masks):
        rows = pattern_of_row.ravel() == k
        log_densities[rows] = law_of(mask).log_density(values[np.ix_(rows, mask)])
    return log_densities


class Estimate(NamedTuple):
    """The parameters of a GH law. `shape` is a `Family`'s shape vector, or empty for the normal."""

    mu: Array
    gamma: Array
    dispersion: Array
    shape: Array


class ObservedFit(NamedTuple):
    """A fit to the observed cells, in the units of the returns."""

    estimate: Estimate
    history: Array  # the mean log-likelihood that EM climbed, at the start and after each iteration
    loglik: float  # the true mean log density, without the guard against poles
    converged: bool


def fit_observed_cells(
    panel: Panel,
    complete: Panel,
    start: Estimate,
    family: Family | None,
    *,
    skew: bool,
    tolerance: float,
    max_iter: int,
) -> ObservedFit:
    """Maximize the likelihood of a panel with gaps. A `family` of None is the normal law.

    The search runs on returns that are standardized by the moments of the `complete` rows.
    """
    mean = complete.mean
    scales = complete.scales
    outer_scales = np.outer(scales, scales)
    em = _IncompleteEM((panel.values - mean) / scales, panel.probabilities, family, skew)
    standardized_start = Estimate(
        (start.mu - mean) / scales,
        start.gamma / scales,
        start.dispersion / outer_scales,
        start.shape,
    )
    try:
        end, history, converged = em.run(standardized_start, tolerance, max_iter)
    except np.linalg.LinAlgError:
        raise complete.no_maximum_error() from None

    log_jacobian = sum(
        float(pattern.weights.sum() * np.log(scales[pattern.observed]).sum())
        for pattern in em.patterns
    )
    return ObservedFit(
        Estimate(
            mean + scales * end.mu, scales * end.gamma, outer_scales * end.dispersion, end.shape
        ),
        history=np.array(history) - log_jacobian,
        loglik=em.loglik(end, guarded=False) - log_jacobian,
        converged=converged,
    )


class _Pattern(NamedTuple):
    """The rows that lack the same cells."""

    observed: np.ndarray  # a mask of the assets
    values: Array  # shape (n_rows, n_assets), with NaN
    weights: Array


class _Conditional(NamedTuple):
    """A pattern's rows under given mu, gamma and dispersion.

    Given G and its observed cells, a whole row is normal with the mean ``location + gamma * G`` and
    the covariance ``dispersion * G``. Observed cells have no gamma and no dispersion.
    """

    weights: Array
    n_observed: int
    distances: Array  # each row's squared Mahalanobis distance from mu, in its observed cells
    gamma_norm: float  # gamma's squared Mahalanobis norm, in the observed cells
    log_kernel: Array  # the part of each row's log density that does not involve G
    location: Array  # shape (n_rows, n_assets)
    gamma: Array
    dispersion: Array


class _EStep(NamedTuple):
    """The observed likelihood, and the posterior moments of G."""

    loglik: float  # the mean log density
    moments: list[Array]  # for each pattern, E[log G, 1/G, G | row], shape (n_rows, 3)
    d_log_floor: float  # the derivative of `loglik` in the log of the guard's floor


class _IncompleteEM:
    """EM for standardized returns with NaN, in which every row has some observed cell."""

    def __init__(
        self, values: Array, probabilities: Array, family: Family | None, skew: bool
    ) -> None:
        self.family = family
        self.skew = skew
        self.max_weight = float(probabilities.max())
        masks, pattern_of_row = np.unique(np.isnan(values), axis=0, return_inverse=True)
        self.patterns = []
        for k, mask in enumerate(masks):
            rows = pattern_of_row.ravel() == k
            self.patterns.append(_Pattern(~mask, values[rows], probabilities[rows]))

    def run(
        self, estimate: Estimate, tolerance: float, max_iter: int
    ) -> tuple[Estimate, list[float], bool]:
        """Return the last estimate, the mean log-likelihoods on the way, and if EM converged."""
        history = [self.loglik(estimate)]
        for n_iter in range(max_iter):
            progress.report(f"step {n_iter + 1} of the fit with gaps")
            first = self.step(estimate)
            second = self.step(first)
            estimate = self._extrapolate(estimate, first, second)
            history.append(self.loglik(estimate))
            # EM is slow here, so one step's gain is a small part of what is left to gain.
            if history[-1] - history[-2] < tolerance / 100:
                return estimate, history, True
        return estimate, history, False

    def loglik(self, estimate: Estimate, guarded: bool = True) -> float:
        """Return the mean log density of the observed cells, bounded at poles if `guarded`."""
        return self._e_step(self._condition(estimate), estimate.shape, guarded).loglik

    def step(self, estimate: Estimate) -> Estimate:
        """Return the estimate after one iteration, which cannot lower the likelihood.

        The M-step for mu, gamma and the dispersion is a regression of the completed rows y on
        (1, G), with the weights 1/G.
        """
        conditionals = self._condition(estimate)
        shape = self._improve_shape(conditionals, estimate.shape)
        e_step = self._e_step(conditionals, shape)

        n_assets = len(estimate.mu)
        gram = np.zeros((2, 2))  # E[(1, G)' (1, G) / G]
        cross = np.zeros((2, n_assets))  # E[(1, G)' y / G]
        squares = np.zeros((n_assets, n_assets))  # E[y' y / G]
        for rows, moments in zip(conditionals, e_step.moments, strict=True):
            precisions = rows.weights * moments[:, MOMENT_INV_G]
            mass = rows.weights.sum()
            g_sum = float(rows.weights @ moments[:, MOMENT_G]) if self.skew else 0.0
            location_sum = rows.weights @ rows.location
            gram += [[precisions.sum(), mass], [mass, g_sum]]
            cross[0] += precisions @ rows.location + mass * rows.gamma
            cross[1] += location_sum + g_sum * rows.gamma
            scatter = (rows.location.T * precisions) @ rows.location
            mixed = np.outer(location_sum + g_sum / 2 * rows.gamma, rows.gamma)
            squares += scatter + mixed + mixed.T + mass * rows.dispersion

        size = 2 if self.skew else 1
        coefficients = np.zeros((2, n_assets))
        coefficients[:size] = np.linalg.solve(gram[:size, :size], cross[:size])
        mu, gamma = coefficients
        dispersion = squares - coefficients.T @ cross
        return Estimate(mu, gamma, (dispersion + dispersion.T) / 2, shape)

    def _condition(self, estimate: Estimate) -> list[_Conditional]:
        """Regress all cells on the observed ones, for each pattern."""
        conditionals = []
        for observed, values, weights in self.patterns:
            n_observed = int(observed.sum())
            factor = cho_factor(estimate.dispersion[np.ix_(observed, observed)], check_finite=False)
            residuals = values[:, observed] - estimate.mu[observed]
            gamma = estimate.gamma[observed]
            cross_dispersion = estimate.dispersion[observed]
            solved = cho_solve(factor, residuals.T).T
            slopes = cho_solve(factor, cross_dispersion)
            half_log_determinant = np.log(factor[0].diagonal()).sum()
            conditional = _Conditional(
                weights,
                n_observed,
                distances=np.einsum("ij,ij->i", residuals, solved),
                gamma_norm=float(gamma @ cho_solve(factor, gamma)),
                log_kernel=solved @ gamma - half_log_determinant - n_observed * LOG_TWO_PI / 2,
                location=estimate.mu + residuals @ slopes,
                gamma=estimate.gamma - gamma @ slopes,
                dispersion=estimate.dispersion - cross_dispersion.T @ slopes,
            )
            conditionals.append(conditional)
        return conditionals

    def _e_step(
        self, conditionals: list[_Conditional], shape: Array, guarded: bool = True
    ) -> _EStep:
        """Given a row, G is GIG(lam - n_observed / 2, chi + distance, psi + gamma_norm)."""
        if self.family is None:  # G is 1
            loglik = sum(
                float(rows.weights @ (rows.log_kernel - rows.distances / 2))
                for rows in conditionals
            )
            return _EStep(loglik, [np.ones((len(rows.weights), 3)) for rows in conditionals], 0)

        lam, chi, psi = self.family.parameters(shape)
        loglik = -float(gig_integrals(lam, chi, psi).log_norm)
        moments = []
        d_log_floor = 0.0
        for rows in conditionals:
            # As in the fit of complete rows, the density follows its tangent next to a pole. The
            # floor scales with G, or the search could lower it by trading G against the dispersion.
            floor = min(rows.n_observed * self.max_weight, self.max_weight ** (2 / rows.n_observed))
            floor *= _FLOOR_SHARE * math.exp(shape[-1]) if guarded else _NO_FLOOR
            below_floor = np.maximum(floor - chi - rows.distances, 0)
            posterior = gig_integrals(
                lam - rows.n_observed / 2, chi + rows.distances + below_floor, psi + rows.gamma_norm
            )
            near = np.flatnonzero(below_floor)
            curvatures = posterior.cov[near, MOMENT_INV_G, MOMENT_INV_G]
            d_log_floor -= floor / 4 * (rows.weights * below_floor)[near] @ curvatures
            follow_tangent(posterior, below_floor / 2)
            loglik += float(rows.weights @ (rows.log_kernel + posterior.log_norm))
            moments.append(posterior.mean)
        return _EStep(loglik, moments, d_log_floor)

    def _improve_shape(self, conditionals: list[_Conditional], shape: Array) -> Array:
        """Return the shape vector after a few quasi-Newton steps on the observed likelihood."""
        family = self.family
        if family is None:
            return shape

        def objective(trial: Array) -> tuple[float, Array]:
            # In natural parameters, the gradient is the posterior less the prior moments of G.
            e_step = self._e_step(conditionals, trial)
            jacobian = family.jacobian(trial)
            used = jacobian.any(axis=0)  # a moment that the family has no use for may be infinite
            posterior = sum(
                rows.weights @ moments[:, used]
                for rows, moments in zip(conditionals, e_step.moments, strict=True)
            )
            prior = gig_integrals(*family.parameters(trial)).mean[used]
            gradient = jacobian[:, used] @ (posterior - prior)
            gradient[-1] += e_step.d_log_floor
            return -e_step.loglik, -gradient

        result = minimize(
            objective,
            shape,
            jac=True,
            method="L-BFGS-B",
            bounds=Bounds(np.maximum(family.lower, shape - 1), np.minimum(family.upper, shape + 1)),
            options={"maxiter": 5, "ftol": 0, "gtol": 1e-9},
        )
        return np.asarray(result.x)

    def _extrapolate(self, start: Estimate, first: Estimate, second: Estimate) -> Estimate:
        """Return SQUAREM's step from three successive estimates, or `second` if that is higher.

        With the first difference r and the second difference v, the step goes to
        start + 2 a r + a^2 v, where a = |r| / |v|. One iteration of EM then steadies it.
        """
        r = [one - zero for zero, one in zip(start, first, strict=True)]
        v = [two - one - change for one, two, change in zip(first, second, r, strict=True)]
        r_squared = sum(float(np.square(part).sum()) for part in r)
        v_squared = sum(float(np.square(part).sum()) for part in v)
        if not v_squared:
            return second
        a = min(math.sqrt(r_squared / v_squared), _MAX_EXTRAPOLATION)
        if a <= 1:
            return second

        trial = Estimate(*(start[k] + 2 * a * r[k] + a**2 * v[k] for k in range(len(start))))
        if self.family is not None:
            shape = trial.shape.clip(self.family.lower, self.family.upper)
            trial = trial._replace(shape=shape.clip(-_MAX_SHAPE, _MAX_SHAPE))
        try:
            trial = self.step(trial)
        except np.linalg.LinAlgError:
            return second
        return trial if self.loglik(trial) > self.loglik(second) else second
