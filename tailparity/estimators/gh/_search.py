"""From a panel to a fitted GH law: units, starting values, guards, and the way back."""

import math
from typing import NamedTuple

import numpy as np

from tailparity._core.types import Array
from tailparity.distributions import GIG, MGHyp, log_mode
from tailparity.estimators._fitting.families import FEWEST_DEGREES, LOWEST_ORDER, Collapse, Family
from tailparity.estimators._fitting.fit_warnings import BoundStatus, lacks_variance
from tailparity.estimators._fitting.panel import Panel
from tailparity.estimators._fitting.shrinkage import Shrinkage, intensity, shrink
from tailparity.estimators.gh._em import EM, MOST_SKEW, PATIENCE, Run, skew_share
from tailparity.estimators.gh._likelihood import Geometry, GHPoint, Likelihood

_NEAR_MOST_SKEW = 1e-4  # the bound is a flat maximum in the search's coordinates, never quite met
_CROSS_SECTION = 200  # assets, from which the pilot needs a better start than the covariance
_PILOT_DEGREES = 5.0
_PILOT_TOLERANCE = 1e-2  # for each ten assets; the pilot only starts the search
_PILOT_ITERATIONS = 30
_TAIL_INDEX = 2.5  # the variance is infinite below 2; the rest allows for sampling error
_TINY = 1e-300  # keeps the logarithm finite for a row that lies at mu
_NEAR_AXIS = 1e-4  # a chi or psi below this is tried at 0, which a search only approaches


class Start(NamedTuple):
    """Parameters that any family can start from: (chi, psi) is a point of the quadrant."""

    geometry: Geometry
    chi: float
    psi: float
    log_mode: float

    @classmethod
    def at(cls, point: GHPoint, family: Family) -> "Start":
        """Where a search within one family ended."""
        return cls(point.geometry, *family.point(point.shape), point.shape[-1])

    def within(self, likelihood: Likelihood) -> GHPoint:
        """A point near this one in the likelihood's own family."""
        shape = likelihood.family.shape_near(self.chi, self.psi, self.log_mode)
        return likelihood.at(self.geometry, shape)

    def has_power_tail(self) -> bool:
        """Whether Hill's estimate of the tail index, from the farthest 5% of rows, is near 2."""
        distance = np.sort(self.geometry.distance)
        threshold, *tail = distance[-max(len(distance) // 20, 2) - 1 :]
        return bool(np.log(np.divide(tail, threshold)).mean() / 2 > 1 / _TAIL_INDEX)


class GHFit(NamedTuple):
    """A fitted law, how EM got there, and the bounds that it met."""

    law: MGHyp
    n_free: int  # the family's shape parameters
    history: Array  # the mean log-likelihood by iteration
    loglik: float  # the mean log density of the rows under the law
    converged: bool
    shrinkage: float
    ending: BoundStatus


class GHSearch:
    """Fits GH laws to one panel, on returns standardized by asset."""

    def __init__(
        self, panel: Panel, skew: bool, shrinkage: Shrinkage, tolerance: float, max_iter: int
    ) -> None:
        self.panel, self.skew, self.shrinkage = panel, skew, shrinkage
        self.tolerance, self.max_iter = tolerance, max_iter
        self.returns = np.ascontiguousarray(panel.standardized.T)
        self.units = np.outer(panel.scales, panel.scales)
        self.student = Likelihood(self.returns, panel.probabilities, self._family("t"))

    def _family(self, name: str) -> Family:
        return Family.from_name(name, len(self.returns))

    def run(self, name: str, earlier: MGHyp | None) -> GHFit:
        """Fit a family. An earlier law of the same assets, in the same order, may save steps."""
        self.panel.require_movement()
        try:
            warm = self._resume(earlier)
            found = self._without_pilot(name, warm[0]) if warm else None
            if found:
                return found
            pilot = self._pilot()
            starts, floor = [pilot, *warm], self._floor(pilot.geometry)
            em = self._em(name, floor)
            if name == "gh":  # its likelihood can peak on either side of the quadrant
                run, other = (
                    self._widen(self._em(axis, floor), em, starts) for axis in ("t", "vg")
                )
                run = other if other.point.loglik > run.point.loglik + self.tolerance else run
            else:
                run = self._climb(em, starts)
        except (Collapse, np.linalg.LinAlgError):
            raise self.panel.no_maximum_error() from None
        # A sharp peak also takes a t law to its bound, so the farthest rows must agree.
        return self._report(
            em, run, lacks_variance(pilot.chi, pilot.psi) and pilot.has_power_tail()
        )

    def _without_pilot(self, name: str, start: Start) -> GHFit | None:
        """From an earlier law alone, where the likelihood has one peak and no guard is near."""
        if self.skew or self.shrinkage or name not in ("t", "nig"):
            return None
        em = self._em(name, self._floor(start.geometry))
        run = em.run(start.within(em.likelihood), min(self.max_iter, PATIENCE))
        end = Start.at(run.point, em.likelihood.family)
        plain = run.converged and 1.2 < end.chi + end.psi < 50 and not end.has_power_tail()
        return self._report(em, run, False) if plain else None

    def _em(self, name: str, floor: float) -> EM:
        likelihood = Likelihood(self.returns, self.panel.probabilities, self._family(name), floor)
        return EM(likelihood, self.skew, self.shrinkage, self.tolerance)

    def _pilot(self) -> Start:
        """A rough Student t fit. It needs no quadrature, and outliers do not mislead it."""
        n_assets = len(self.returns)
        by_spreads = n_assets >= _CROSS_SECTION and not self.shrinkage
        geometry = self._spread_geometry() if by_spreads else self._sample_geometry()
        share = 1 if by_spreads else (_PILOT_DEGREES - 2) / _PILOT_DEGREES  # of the scatter
        first = Start(geometry, _PILOT_DEGREES, 0, math.log(geometry.volume * share))
        tolerance = _PILOT_TOLERANCE * max(n_assets / 10, 1)
        em = EM(self.student, False, self.shrinkage, tolerance)
        run = em.run(first.within(self.student), _PILOT_ITERATIONS)
        return Start.at(run.point, self.student.family)

    def _sample_geometry(self) -> Geometry:
        panel, origin = self.panel, np.zeros(len(self.returns))
        scatter = shrink(panel.covariance / self.units, intensity(self.shrinkage, panel.deviations))
        return self.student.geometry(origin, origin, scatter, np.ones(len(panel.rows)))

    def _spread_geometry(self) -> Geometry:
        """With many assets, a row's variance across them tells its G before any matrix is known."""
        n_assets, probabilities = len(self.returns), self.panel.probabilities
        spreads = self.returns.var(axis=0)
        pulls = 1 / (_PILOT_DEGREES + n_assets * spreads / (probabilities @ spreads))
        pulls /= probabilities @ pulls
        mu = self.returns @ (probabilities * pulls)
        deviations = self.student.weighted_deviations(pulls, mu)
        return self.student.geometry(mu, np.zeros(n_assets), deviations.T @ deviations, pulls)

    def _resume(self, law: MGHyp | None) -> list[Start]:
        """An earlier law in this search's units, unless it is far from them."""
        if law is None:
            return []
        panel, scatter = self.panel, law.dispersion.to_numpy() / self.units
        if np.abs(np.log(scatter.diagonal())).max() > 10:
            return []
        volume = math.exp(np.linalg.slogdet(scatter)[1] / len(scatter))
        gamma = law.gamma.to_numpy() * self.skew / panel.scales / volume
        mu = (law.mu.to_numpy() - panel.mean) / panel.scales
        geometry = self.student.geometry(mu, gamma, scatter)
        mode = math.exp(log_mode(law.lam, law.chi, law.psi))
        return [Start(geometry, law.chi / mode, law.psi * mode, math.log(mode * volume))]

    def _floor(self, geometry: Geometry) -> float:
        """The squared distance from mu that the data cannot resolve."""
        typical = math.exp(self.panel.probabilities @ np.log(geometry.distance + _TINY))
        return typical * self.panel.resolution()

    def _climb(self, em: EM, starts: list[Start]) -> Run:
        """From the pilot, or from the earlier law if that is higher and converges quickly.

        A slow climb means a flat likelihood, on which an earlier law can keep to a lower peak.
        """
        cold, *warm = (start.within(em.likelihood) for start in starts)
        run = None
        if warm and warm[0].loglik > cold.loglik:
            run = em.run(warm[0], min(self.max_iter, PATIENCE))
        if run is None or not run.converged:
            run = em.run(cold, self.max_iter)
        return run._replace(point=_onto_axis(em, run.point))

    def _widen(self, narrow: EM, wide: EM, starts: list[Start]) -> Run:
        """Fit one axis of the quadrant, then leave it if that climbs higher."""
        first = self._climb(narrow, starts)
        end = Start.at(first.point, narrow.likelihood.family)
        second = wide.run(end.within(wide.likelihood), self.max_iter + 1 - len(first.history))
        if second.point.loglik < first.point.loglik + self.tolerance:
            shape = np.array([math.log1p(end.chi), math.log1p(end.psi), end.log_mode])
            return Run(first.point._replace(shape=shape), first.history, second.converged)
        higher = [loglik for loglik in second.history if loglik > first.history[-1]]
        return Run(_onto_axis(wide, second.point), first.history + higher, second.converged)

    def _report(self, em: EM, run: Run, power_tail: bool) -> GHFit:
        """Go back to the units of the returns, with E[G] = 1."""
        panel, geometry, family = self.panel, run.point.geometry, em.likelihood.family
        mixing, end = GIG(*family.parameters(run.point.shape)), Start.at(run.point, family)
        mean, log_units = mixing.mean(), np.log(panel.scales).sum()
        # Shrinkage raises the determinant; scaling that away would understate every variance.
        dispersion = geometry.scatter / (1 if self.shrinkage else geometry.volume)
        law = MGHyp(
            mixing.lam,
            mixing.chi / mean,
            mixing.psi * mean,
            panel.mean + geometry.mu * panel.scales,
            dispersion * self.units * mean,
            geometry.gamma * panel.scales * mean + 0.0,
            assets=panel.assets,
        )
        held = mixing.chi + geometry.distance < em.likelihood.floor
        loglik = bounded = run.point.loglik - log_units
        if self.shrinkage or held.any():  # EM climbed something else
            loglik = panel.probabilities @ law.log_density(panel.values)
        return GHFit(
            law,
            n_free=family.n_free,
            history=np.array(run.history) - log_units,
            loglik=float(loglik),
            converged=run.converged,
            shrinkage=em.intensity(run.point),
            ending=BoundStatus(
                end.chi,
                end.psi,
                at_skew_bound=skew_share(em.likelihood, run.point) > MOST_SKEW - _NEAR_MOST_SKEW,
                power_tail=power_tail,
                pole_probability=float(panel.probabilities @ held),
                pole_gain=0 if self.shrinkage else len(held) * (loglik - bounded),
            ),
        )


def _onto_axis(em: EM, point: GHPoint) -> GHPoint:
    """The same point with chi or psi exactly zero, if it is near that and loses nothing."""
    for j in np.flatnonzero(point.shape[:-1] < _NEAR_AXIS):
        shape = np.where(np.arange(len(point.shape)) == j, 0, point.shape)
        chi, psi = em.likelihood.family.point(shape)
        if chi >= FEWEST_DEGREES if psi == 0 else psi >= 2 * LOWEST_ORDER:
            on_axis = em.likelihood.at(point.geometry, shape)
            if on_axis.loglik > point.loglik - em.tolerance:
                return on_axis
    return point
