"""From a panel to a fitted GH law: units, starting values, guards, and the way back."""

import math
from typing import NamedTuple

import numpy as np

from tailparity._types import Array
from tailparity.distributions._gig import GIG
from tailparity.distributions._mghyp import MGHyp
from tailparity.estimators._em import EM, Run
from tailparity.estimators._families import FEWEST_DEGREES, NEAR_AXIS, Family
from tailparity.estimators._likelihood import Collapse, Geometry, Likelihood, Point
from tailparity.estimators._panel import Panel
from tailparity.estimators._shrinkage import Shrinkage, intensity, shrink

_PILOT_DEGREES = 5.0
_PILOT_TOLERANCE = 1e-2
_PILOT_ITERATIONS = 30


class Found(NamedTuple):
    """A fitted law, how EM got there, and the bounds that it met."""

    law: MGHyp
    history: Array  # the mean log-likelihood by iteration
    converged: bool
    shrinkage: float
    infinite_variance: bool
    at_pole: float  # the probability of the rows that the guard held


class Search:
    """Fits one family to one panel, on returns standardized by asset."""

    def __init__(self, panel: Panel, family: Family, skew: bool, shrinkage: Shrinkage) -> None:
        self.panel, self.family, self.skew, self.shrinkage = panel, family, skew, shrinkage
        self.rows = (panel.values - panel.mean) / panel.scales
        self.units = np.outer(panel.scales, panel.scales)

    def run(self, start: MGHyp | None, tolerance: float, max_iter: int) -> Found:
        """Fit from a law of the same assets in the same order, or from nothing."""
        try:
            geometry, (chi, psi, log_mode) = self._pilot() if start is None else self._resume(start)
            heavy = start is None and _lacks_variance(chi, psi)
            floor = self._floor(geometry)
            likelihood = Likelihood(self.rows, self.panel.probabilities, self.family, floor)
            em = EM(likelihood, self.skew, self.shrinkage, tolerance)
            run = em.run(geometry, self.family.shape_near(chi, psi, log_mode), max_iter)
        except Collapse:
            raise self.panel.collapse() from None
        return self._report(em, run, heavy)

    def _pilot(self) -> tuple[Geometry, tuple[float, float, float]]:
        """A rough Student t fit. It needs no quadrature, and outliers do not mislead it."""
        panel, origin = self.panel, np.zeros(len(self.panel.assets))
        student = Family.named("t", len(origin))
        likelihood = Likelihood(self.rows, panel.probabilities, student)
        scatter = shrink(panel.covariance / self.units, intensity(self.shrinkage, panel.deviations))
        geometry = likelihood.geometry(origin, origin, scatter)
        log_mode = math.log(geometry.volume * (_PILOT_DEGREES - 2) / _PILOT_DEGREES)
        shape = student.shape_near(_PILOT_DEGREES, 0, log_mode)
        em = EM(likelihood, False, self.shrinkage, _PILOT_TOLERANCE)
        point = em.run(geometry, shape, _PILOT_ITERATIONS).point
        return point.geometry, (*student.point(point.shape), point.shape[-1])

    def _resume(self, law: MGHyp) -> tuple[Geometry, tuple[float, float, float]]:
        """An earlier law in this search's units."""
        panel = self.panel
        likelihood = Likelihood(self.rows, panel.probabilities, self.family)
        scatter = law._dispersion.matrix / self.units
        volume = math.exp(np.linalg.slogdet(scatter)[1] / len(scatter))
        gamma = law._gamma * self.skew / panel.scales / volume
        geometry = likelihood.geometry((law._mu - panel.mean) / panel.scales, gamma, scatter)
        mode = math.exp(law._mixing._log_mode)
        return geometry, (law.chi / mode, law.psi * mode, math.log(mode * volume))

    def _floor(self, geometry: Geometry) -> float:
        """The squared distance from mu that the data cannot resolve.

        It is about where one row is expected, or as many as the largest group of equal rows.
        """
        n_assets, tie = len(geometry.mu), self.panel.largest_tie()
        typical = math.exp(self.panel.probabilities @ np.log(geometry.distance + 1e-300))
        return typical * min(tie, tie ** (2 / n_assets) / n_assets)

    def _mixing(self, point: Point) -> GIG:
        """The law of G, put on an axis of the quadrant if the search ended against it."""
        lam, chi, psi = self.family.parameters(point.shape)
        unit_chi, unit_psi = self.family.point(point.shape)
        if unit_psi < 2 * NEAR_AXIS and unit_chi > FEWEST_DEGREES:
            return GIG(lam, chi, 0)
        return GIG(lam, 0 if unit_chi < 2 * NEAR_AXIS and lam > 0 else chi, psi)

    def _report(self, em: EM, run: Run, heavy: bool) -> Found:
        """Go back to the units of the returns, with E[G] = 1."""
        panel, geometry, mixing = self.panel, run.point.geometry, self._mixing(run.point)
        mean = mixing.mean()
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
        return Found(
            law,
            np.array(run.history) - np.log(panel.scales).sum(),
            run.converged,
            intensity(self.shrinkage, em.weighted_deviations(run.point, geometry.mu)),
            heavy or _lacks_variance(*self.family.point(run.point.shape)),
            float(panel.probabilities @ held),
        )


def _lacks_variance(chi: float, psi: float) -> bool:
    """Whether a point of the quadrant is, or is next to, a t law with no variance."""
    return chi < FEWEST_DEGREES * (1 + 1e-9) and psi < 1e-3
