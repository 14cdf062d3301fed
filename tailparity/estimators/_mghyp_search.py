"""From a panel to a fitted GH law: units, starting values, guards, and the way back."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from tailparity._errors import InputError
from tailparity._labels import listing
from tailparity._types import Array
from tailparity.distributions._gig import GIG
from tailparity.distributions._mghyp import MGHyp
from tailparity.estimators._em import EM, PATIENCE, Run
from tailparity.estimators._families import FEWEST_DEGREES, LOWEST_ORDER, Family
from tailparity.estimators._likelihood import Collapse, Geometry, Likelihood, Point
from tailparity.estimators._panel import Panel
from tailparity.estimators._ridge import MOST_SKEW, skew_share
from tailparity.estimators._shrinkage import Shrinkage, intensity, shrink

Mixing = tuple[float, float, float]  # a point (chi, psi) of the quadrant, and the log of G's mode

_PILOT_DEGREES = 5.0
_PILOT_TOLERANCE = 1e-2
_PILOT_ITERATIONS = 30


class Found(NamedTuple):
    """A fitted law, how EM got there, and the bounds that it met."""

    law: MGHyp
    history: Array  # the mean log-likelihood by iteration
    loglik: float  # the mean log density of the rows under the law
    converged: bool
    shrinkage: float
    infinite_variance: bool
    at_lowest_order: bool
    at_most_skew: bool
    at_pole: float  # the probability of the rows that the guard held


class Search:
    """Fits one family to one panel, on returns standardized by asset."""

    def __init__(self, panel: Panel, family: Family, skew: bool, shrinkage: Shrinkage) -> None:
        self.panel, self.family, self.skew, self.shrinkage = panel, family, skew, shrinkage
        self.returns = np.ascontiguousarray(((panel.values - panel.mean) / panel.scales).T)
        self.units = np.outer(panel.scales, panel.scales)

    def run(self, start: MGHyp | None, tolerance: float, max_iter: int) -> Found:
        """Fit from a law of the same assets in the same order, or from nothing."""
        try:
            self._require_movement()
            geometry, (chi, psi, log_mode) = self._pilot() if start is None else self._resume(start)
            heavy = start is None and _lacks_variance(chi, psi)
            floor = self._floor(geometry)
            likelihood = Likelihood(self.returns, self.panel.probabilities, self.family, floor)
            em = EM(likelihood, self.skew, self.shrinkage, tolerance)
            run = _run_from(em, geometry, (chi, psi, log_mode), max_iter)
            if start is None and self.family.n_free == 2 and len(run.history) > PATIENCE:
                other = _run_from_variance_gamma(em, geometry, (chi, psi, log_mode), max_iter)
                run = other if other.point.loglik > run.point.loglik + tolerance else run
        except Collapse:
            raise InputError(
                "The likelihood has no maximum: most rows fix some asset, or some mix of "
                f"{listing(self.panel.assets)}, at one value.{self.panel.staleness()} Drop pegged "
                "or stale assets, use more rows or a longer half-life, or use the Gaussian model."
            ) from None
        return self._report(em, run, heavy)

    def _require_movement(self) -> None:
        """A t law gains without end by shrinking onto a plane that holds this share of the rows."""
        n_assets = len(self.panel.assets)
        if self.panel.stalest()[1] >= 1 - 1 / (FEWEST_DEGREES + n_assets):
            raise Collapse

    def _pilot(self) -> tuple[Geometry, Mixing]:
        """A rough Student t fit. It needs no quadrature, and outliers do not mislead it."""
        panel, origin = self.panel, np.zeros(len(self.panel.assets))
        student = Family.named("t", len(origin))
        likelihood = Likelihood(self.returns, panel.probabilities, student)
        scatter = shrink(panel.covariance / self.units, intensity(self.shrinkage, panel.deviations))
        geometry = likelihood.geometry(origin, origin, scatter)
        log_mode = math.log(geometry.volume * (_PILOT_DEGREES - 2) / _PILOT_DEGREES)
        shape = student.shape_near(_PILOT_DEGREES, 0, log_mode)
        em = EM(likelihood, False, self.shrinkage, _PILOT_TOLERANCE)
        point = em.run(likelihood.at(geometry, shape), _PILOT_ITERATIONS).point
        return point.geometry, (*student.point(point.shape), point.shape[-1])

    def _resume(self, law: MGHyp) -> tuple[Geometry, Mixing]:
        """An earlier law in this search's units."""
        panel = self.panel
        likelihood = Likelihood(self.returns, panel.probabilities, self.family)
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

    def _report(self, em: EM, run: Run, heavy: bool) -> Found:
        """Go back to the units of the returns, with E[G] = 1."""
        panel, geometry = self.panel, run.point.geometry
        mixing = GIG(*self.family.parameters(run.point.shape))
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
        chi, psi = self.family.point(run.point.shape)
        held = mixing.chi + geometry.distance < em.likelihood.floor
        history = np.array(run.history) - np.log(panel.scales).sum()
        loglik = run.point.loglik - np.log(panel.scales).sum()
        if self.shrinkage or held.any():  # EM climbed something else
            loglik = panel.probabilities @ law._logpdf(panel.values)
        return Found(
            law,
            history,
            float(loglik),
            run.converged,
            em.intensity(run.point),
            heavy or _lacks_variance(chi, psi),
            chi == 0 and psi < 2 * LOWEST_ORDER * (1 + 1e-9),
            # Near the Gaussian, G hardly varies and all of its skew is still very little.
            chi + psi < 20 and skew_share(em.likelihood, run.point) > MOST_SKEW - 1e-4,
            float(panel.probabilities @ held),
        )


def _run_from(em: EM, geometry: Geometry, mixing: Mixing, max_iter: int) -> Run:
    likelihood = em.likelihood
    run = em.run(likelihood.at(geometry, likelihood.family.shape_near(*mixing)), max_iter)
    return run._replace(point=_onto_axis(likelihood, run.point, em.tolerance))


def _run_from_variance_gamma(em: EM, geometry: Geometry, mixing: Mixing, max_iter: int) -> Run:
    """A flat free-lam likelihood can have a second peak, on the far side from the t law."""
    family = Family.named("vg", len(geometry.mu))
    narrow = replace(em, likelihood=replace(em.likelihood, family=family))
    point = _run_from(narrow, geometry, mixing, max_iter).point
    return _run_from(em, point.geometry, (*family.point(point.shape), point.shape[-1]), max_iter)


def _onto_axis(likelihood: Likelihood, point: Point, tolerance: float) -> Point:
    """The same point with chi or psi exactly zero, if it is near that and loses nothing."""
    for j in np.flatnonzero(point.shape[:-1] < 1e-4):
        shape = np.where(np.arange(len(point.shape)) == j, 0, point.shape)
        chi, psi = likelihood.family.point(shape)
        if chi >= FEWEST_DEGREES if psi == 0 else psi >= 2 * LOWEST_ORDER:
            on_axis = likelihood.at(point.geometry, shape)
            if on_axis.loglik > point.loglik - tolerance:
                return on_axis
    return point


def _lacks_variance(chi: float, psi: float) -> bool:
    """Whether a point of the quadrant is, or is next to, a t law with no variance."""
    return chi < FEWEST_DEGREES * (1 + 1e-9) and psi < 1e-3
