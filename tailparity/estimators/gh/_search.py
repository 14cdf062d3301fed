"""From a panel to a fitted GH law: the starting values, the runs of EM, and the result.

The search standardizes each asset, makes a rough Student t fit (the *pilot*), and runs EM in the
chosen family from there, or from an earlier law. It then goes back to the units of the returns.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple, Self

import numpy as np

from tailparity._core.types import Array
from tailparity.distributions import GIG, MGHyp, log_mode
from tailparity.estimators._fitting.families import MIN_T_DEGREES, MIN_VG_LAM, Collapse, Family
from tailparity.estimators._fitting.fit_warnings import BoundStatus, lacks_variance
from tailparity.estimators._fitting.panel import Panel
from tailparity.estimators._fitting.shrinkage import Shrinkage, intensity, shrink
from tailparity.estimators.gh._em import EM, MAX_SKEW_SHARE, PATIENCE, Run, skew_share
from tailparity.estimators.gh._likelihood import GHPoint, Likelihood, NormalPart

_PILOT_DEGREES = 5.0  # of freedom, at the pilot's start
_PILOT_TOLERANCE = 1e-2  # for each ten assets; the pilot only starts the search
_PILOT_ITERATIONS = 30
_MANY_ASSETS = 200  # from here on, the pilot needs a better start than the covariance
_ORDINARY_TAILS = (1.2, 50)  # the range of chi + psi that is far from any bound
_MAX_LOG_VARIANCE_RATIO = 10  # an earlier law that is further from the returns is no start
_MIN_TAIL_INDEX = 2.5  # the variance is infinite below 2; the rest allows for sampling error
_NEAR_AXIS = 1e-4  # a chi or psi below this is tried at 0, which a search only approaches
_NEAR_SKEW_BOUND = 1e-4  # the bound is a flat maximum in the search's coordinates, never quite met
_TINY = 1e-300  # keeps the logarithm finite for a row that lies at mu


class GHFit(NamedTuple):
    """A fitted law, how EM got there, and the bounds that it met."""

    law: MGHyp
    n_free: int  # the number of the family's shape parameters
    history: Array  # the mean log-likelihood that EM climbed, at the start and after each iteration
    loglik: float  # the mean log density of the rows under the law
    converged: bool
    shrinkage: float  # the intensity that was used
    bounds: BoundStatus


class _Start(NamedTuple):
    """Parameters that any family can start from. (chi, psi) is a point of the quadrant."""

    normal: NormalPart
    chi: float
    psi: float
    log_mode: float

    @classmethod
    def from_point(cls, point: GHPoint, family: Family) -> Self:
        """Return the place where a search within one family ended."""
        chi, psi = family.point(point.shape)
        return cls(point.normal, chi, psi, point.shape[-1])

    def project(self, likelihood: Likelihood) -> GHPoint:
        """Return a point near this one in the likelihood's own family."""
        shape = likelihood.family.shape_near(self.chi, self.psi, self.log_mode)
        return likelihood.evaluate(self.normal, shape)

    def has_power_tail(self) -> bool:
        """Return whether the tail index of the farthest 5% of the rows is near 2, or below it.

        The estimator is that of Hill (1975), "A simple general approach to inference about the
        tail of a distribution".
        """
        squared_distances = np.sort(self.normal.distances)
        n_tail = max(len(squared_distances) // 20, 2)
        threshold, *tail = squared_distances[-n_tail - 1 :]
        inverse_index = np.log(np.divide(tail, threshold)).mean() / 2
        return bool(inverse_index > 1 / _MIN_TAIL_INDEX)


class GHSearch:
    """The search for the GH law of one panel."""

    def __init__(
        self, panel: Panel, skew: bool, shrinkage: Shrinkage, tolerance: float, max_iter: int
    ) -> None:
        self.panel = panel
        self.skew = skew
        self.shrinkage = shrinkage
        self.tolerance = tolerance
        self.max_iter = max_iter
        self.n_assets = len(panel.assets)
        self.returns = np.ascontiguousarray(panel.standardized.T)
        self.outer_scales = np.outer(panel.scales, panel.scales)
        student = Family.from_name("t", self.n_assets)
        self.pilot_likelihood = Likelihood(self.returns, panel.probabilities, student)

    def run(self, family: str, earlier: MGHyp | None, held: Mapping[str, float]) -> GHFit:
        """Fit a family, with any of lam, chi and psi held.

        An earlier law of the same assets, in the same order, may save steps.
        """
        self.panel.require_movement()
        try:
            warm = self._warm_start(earlier)
            if warm is not None and not held:
                fit = self._fit_without_pilot(family, warm)
                if fit is not None:
                    return fit
            pilot = self._pilot()
            floor = self._pole_floor(pilot.normal)
            em = self._make_em(family, floor, held)
            if em.likelihood.family.n_free == 2:  # it can peak on either side of the quadrant
                run = self._climb_from_axis(self._make_em("t", floor), em, pilot, warm)
                from_vg = self._climb_from_axis(self._make_em("vg", floor), em, pilot, warm)
                if from_vg.point.loglik > run.point.loglik + self.tolerance:
                    run = from_vg
            else:
                run = self._climb(em, pilot, warm)
        except (Collapse, np.linalg.LinAlgError):
            raise self.panel.no_maximum_error() from None
        # A sharp peak also takes a t law to its bound, so the farthest rows must agree.
        power_tail = lacks_variance(pilot.chi, pilot.psi) and pilot.has_power_tail()
        return self._build_fit(em, run, power_tail)

    def _make_em(self, name: str, floor: float, held: Mapping[str, float] | None = None) -> EM:
        family = Family.from_name(name, self.n_assets).holding(held or {})
        likelihood = Likelihood(self.returns, self.panel.probabilities, family, floor)
        return EM(likelihood, self.skew, self.shrinkage, self.tolerance)

    def _pole_floor(self, normal: NormalPart) -> float:
        """Return the squared distance from mu that the data cannot resolve."""
        typical = math.exp(self.panel.probabilities @ np.log(normal.distances + _TINY))
        return typical * self.panel.resolution()

    # Starting values.

    def _pilot(self) -> _Start:
        """Make a rough Student t fit. It needs no quadrature, and outliers do not mislead it."""
        if self.n_assets >= _MANY_ASSETS and not self.shrinkage:
            normal = self._start_from_cross_sections()
            mode = normal.scale
        else:
            normal = self._start_from_covariance()
            mode = normal.scale * ((_PILOT_DEGREES - 2) / _PILOT_DEGREES)  # keeps the covariance
        start = _Start(normal, _PILOT_DEGREES, 0, math.log(mode))
        tolerance = _PILOT_TOLERANCE * max(self.n_assets / 10, 1)
        em = EM(self.pilot_likelihood, skew=False, shrinkage=self.shrinkage, tolerance=tolerance)
        run = em.run(start.project(em.likelihood), _PILOT_ITERATIONS)
        return _Start.from_point(run.point, em.likelihood.family)

    def _start_from_covariance(self) -> NormalPart:
        """Start from the sample correlation, in which every row has the same precision."""
        panel = self.panel
        correlation = panel.covariance / self.outer_scales
        scatter = shrink(correlation, intensity(self.shrinkage, panel.deviations))
        zeros = np.zeros(self.n_assets)
        return self.pilot_likelihood.normal_part(zeros, zeros, scatter, np.ones(len(panel.rows)))

    def _start_from_cross_sections(self) -> NormalPart:
        """Start from each row's variance across many assets, which tells its G without a matrix."""
        likelihood = self.pilot_likelihood
        probabilities = self.panel.probabilities
        variances = self.returns.var(axis=0)
        precisions = 1 / (_PILOT_DEGREES + self.n_assets * variances / (probabilities @ variances))
        precisions /= probabilities @ precisions
        mu = self.returns @ (probabilities * precisions)
        deviations = likelihood.weighted_deviations(precisions, mu)
        scatter = deviations.T @ deviations
        return likelihood.normal_part(mu, np.zeros(self.n_assets), scatter, precisions)

    def _warm_start(self, law: MGHyp | None) -> _Start | None:
        """Return an earlier law in standardized units, unless it is far from these returns."""
        if law is None:
            return None
        panel = self.panel
        scatter = law.dispersion.to_numpy() / self.outer_scales
        if np.abs(np.log(scatter.diagonal())).max() > _MAX_LOG_VARIANCE_RATIO:
            return None
        scale = math.exp(np.linalg.slogdet(scatter).logabsdet / self.n_assets)
        mu = (law.mu.to_numpy() - panel.mean) / panel.scales
        gamma = np.zeros(self.n_assets)
        if self.skew:
            gamma = law.gamma.to_numpy() / panel.scales / scale
        normal = self.pilot_likelihood.normal_part(mu, gamma, scatter)
        mode = math.exp(log_mode(law.lam, law.chi, law.psi))
        return _Start(normal, law.chi / mode, law.psi * mode, math.log(mode * scale))

    # Runs of EM.

    def _fit_without_pilot(self, family: str, warm: _Start) -> GHFit | None:
        """Fit from an earlier law alone, or return None where that is not safe.

        It is safe where the likelihood has one peak, and the fit ends far from any bound.
        """
        if self.skew or self.shrinkage or family not in ("t", "nig"):
            return None
        em = self._make_em(family, self._pole_floor(warm.normal))
        run = em.run(warm.project(em.likelihood), min(self.max_iter, PATIENCE))
        end = _Start.from_point(run.point, em.likelihood.family)
        low, high = _ORDINARY_TAILS
        if run.converged and low < end.chi + end.psi < high and not end.has_power_tail():
            return self._build_fit(em, run, power_tail=False)
        return None

    def _climb(self, em: EM, pilot: _Start, warm: _Start | None) -> Run:
        """Run EM from the earlier law if that is higher and converges quickly, else from the pilot.

        A slow climb means a flat likelihood, on which an earlier law can keep to a lower peak.
        """
        cold_point = pilot.project(em.likelihood)
        run = None
        if warm is not None:
            warm_point = warm.project(em.likelihood)
            if warm_point.loglik > cold_point.loglik:
                run = em.run(warm_point, min(self.max_iter, PATIENCE))
        if run is None or not run.converged:
            run = em.run(cold_point, self.max_iter)
        return run._replace(point=_snap_to_axis(em, run.point))

    def _climb_from_axis(self, axis_em: EM, free_em: EM, pilot: _Start, warm: _Start | None) -> Run:
        """Fit the family on one axis of the quadrant, then free lam if that climbs higher."""
        on_axis = self._climb(axis_em, pilot, warm)
        end = _Start.from_point(on_axis.point, axis_em.likelihood.family)
        iterations_left = self.max_iter + 1 - len(on_axis.history)
        free = free_em.run(end.project(free_em.likelihood), iterations_left)
        if free.point.loglik < on_axis.point.loglik + self.tolerance:
            # Stay on the axis, and express that point as a shape vector of the free family.
            shape = np.array([math.log1p(end.chi), math.log1p(end.psi), end.log_mode])
            return Run(on_axis.point._replace(shape=shape), on_axis.history, free.converged)
        higher = [loglik for loglik in free.history if loglik > on_axis.history[-1]]
        return Run(_snap_to_axis(free_em, free.point), on_axis.history + higher, free.converged)

    def _build_fit(self, em: EM, run: Run, power_tail: bool) -> GHFit:
        """Return the result in the units of the returns, scaled to E[G] = 1."""
        panel = self.panel
        normal = run.point.normal
        family = em.likelihood.family
        mixing = GIG(*family.parameters(run.point.shape))
        mean_g = mixing.mean()
        # Shrinkage raises the determinant; scaling that away would understate every variance.
        dispersion = normal.scatter if self.shrinkage else normal.scatter / normal.scale
        law = MGHyp(
            mixing.lam,
            mixing.chi / mean_g,
            mixing.psi * mean_g,
            panel.mean + normal.mu * panel.scales,
            dispersion * self.outer_scales * mean_g,
            normal.gamma * panel.scales * mean_g + 0.0,  # the sum turns -0.0 into 0.0
            assets=panel.assets,
        )

        log_jacobian = np.log(panel.scales).sum()
        bounded_loglik = run.point.loglik - log_jacobian
        at_pole = mixing.chi + normal.distances < em.likelihood.floor
        loglik = bounded_loglik
        if self.shrinkage or at_pole.any():  # EM climbed something other than the likelihood
            loglik = panel.probabilities @ law.log_density(panel.values)

        chi, psi = family.point(run.point.shape)
        bounds = BoundStatus(
            chi,
            psi,
            at_skew_bound=skew_share(family, run.point) > MAX_SKEW_SHARE - _NEAR_SKEW_BOUND,
            pole_probability=float(panel.probabilities @ at_pole),
            pole_gain=0 if self.shrinkage else len(panel.rows) * (loglik - bounded_loglik),
            power_tail=power_tail,
        )
        return GHFit(
            law,
            n_free=family.n_free,
            history=np.array(run.history) - log_jacobian,
            loglik=float(loglik),
            converged=run.converged,
            shrinkage=em.shrinkage_intensity(run.point),
            bounds=bounds,
        )


def _snap_to_axis(em: EM, point: GHPoint) -> GHPoint:
    """Return the point with chi or psi exactly zero, if it is near that and loses nothing."""
    for index in np.flatnonzero(point.shape[:-1] < _NEAR_AXIS):
        shape = point.shape.copy()
        shape[index] = 0
        chi, psi = em.likelihood.family.point(shape)
        within_bounds = chi >= MIN_T_DEGREES if psi == 0 else psi >= 2 * MIN_VG_LAM
        if within_bounds:
            on_axis = em.likelihood.evaluate(point.normal, shape)
            if on_axis.loglik > point.loglik - em.tolerance:
                return on_axis
    return point
