"""From a panel to fitted parameters: starting values, the order of the stages, and guards."""

import math
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from tailparity._core.errors import InputError
from tailparity.distributions import INVERSE, LOG_TWO_PI
from tailparity.estimators._fitting.families import Collapse
from tailparity.estimators._fitting.fit_warnings import BoundStatus
from tailparity.estimators._fitting.panel import Panel
from tailparity.estimators._fitting.shrinkage import Shrinkage, intensity, shrink
from tailparity.estimators.comfort._dynamics import DISTANCE, Dynamics, unit_diagonal
from tailparity.estimators.comfort._likelihood import NO_FLOOR, run_filter
from tailparity.estimators.comfort._search.ascent import Ascent
from tailparity.estimators.comfort._search.objective import (
    Objective,
    Point,
    Structure,
    quadrant_point,
)

_MOST_DCC_CELLS = 10**8  # the gradient keeps a matrix for each row
_PILOT_MIXING = (-4.0, 6.0, 0.0)  # Student's t with 8 degrees of freedom
_MOST_INFLATION = 30  # an asset's variance over the part that the others do not explain
_FEW_ASSETS = 0.04  # a share of collinear assets that is too small to mislead the search
_FEW_ROWS = 500
_USUAL, _DRIFT = (0.06, 0.9), (0.005, 0.985)  # alpha and beta, to start from
_MANY_ASSETS = 100  # from here on, G takes up the common swings, and leaves the scales to drift
_SAME_PEAK = 1e-4  # in log-likelihood; two searches that end on one peak differ by less
_LOGLIK = attrgetter("loglik")


class ComfortFit(NamedTuple):
    """Fitted parameters in the units of the returns, and how the search went."""

    model: Dynamics
    presample: np.ndarray
    n_parameters: int
    n_iter: int
    converged: bool
    shrinkage: float
    ending: BoundStatus


class ComfortSearch:
    """Fits COMFORT to one panel, on returns standardized by asset."""

    def __init__(self, panel: Panel, shrinkage: Shrinkage, tolerance: float, max_iter: int) -> None:
        self.panel, self.tolerance, self.max_iter = panel, tolerance, max_iter
        self.share = intensity(shrinkage, self._pilot_residuals) if shrinkage else 0.0
        self._ascents: list[Ascent] = []
        self._found: dict[Structure, Ascent] = {}

    def run(self, structure: Structure, earlier: Dynamics | None) -> ComfortFit:
        """Fit a model. Earlier parameters of the same assets, in order, may save steps."""
        panel, (n_rows, n) = self.panel, self.panel.values.shape
        if structure.dynamic and n_rows * n * n > _MOST_DCC_CELLS:
            raise InputError(
                f"DCC on {n_rows} rows allows {int((_MOST_DCC_CELLS / n_rows) ** 0.5)} assets, not "
                f"{n}. Use fewer assets or rows, or set correlation to 'ccc'."
            )
        panel.require_movement()
        earlier = earlier and earlier.standardized(panel.mean, panel.scales)
        try:
            ascent = self._best(structure, earlier)
            converged = ascent.finish(self.tolerance)
        except (Collapse, np.linalg.LinAlgError):
            raise panel.no_maximum_error() from None
        point = ascent.point
        return ComfortFit(
            point.model.in_units(panel.mean, panel.scales),
            point.presample * panel.scales**2,
            Objective.of(panel, structure).coordinates.size,
            sum(each.n_iter for each in self._ascents),
            converged,
            self.share,
            _ending(point),
        )

    @cached_property
    def _pilot_residuals(self) -> np.ndarray:
        """Residuals under typical parameters, weighted so that outliers do not mislead."""
        n = len(self.panel.assets)
        model = _start(np.eye(n), *_USUAL)
        run = run_filter(model, model.first_state(np.ones(n)), self.panel.standardized)
        assert run.posterior
        weights = self.panel.probabilities * run.posterior.mean[:, INVERSE]
        return np.asarray(run.trace.residuals * np.sqrt(weights)[:, None])

    def _best(self, structure: Structure, earlier: Dynamics | None) -> Ascent:
        if structure.family == "gh":
            return self._free_order(structure, earlier)
        if structure not in self._found:
            self._found[structure] = self._resumed(structure, earlier) or self._cold(structure)
        return self._found[structure]

    def _resumed(self, structure: Structure, earlier: Dynamics | None) -> Ascent | None:
        """From earlier parameters, if they do about as well as a static normal law and converge."""
        if earlier is None:
            return None
        n_rows, n = self.panel.values.shape
        static = -n_rows * (np.linalg.slogdet(self._correlation)[1] + n * (LOG_TWO_PI + 1.02)) / 2
        with suppress(Collapse):
            point = self._point(structure, earlier)
            if point.loglik > static:
                ascent = self._ascend(point)
                return ascent if ascent.finish(self.tolerance) else None
        return None

    def _cold(self, structure: Structure, goal: float = -math.inf) -> Ascent:
        """Also from each model that this one contains, if that turns out to be higher."""
        ascent, family = self._staged(structure, goal), structure.family
        contained = [Structure(family, False, "constant", False)]
        if family != "laplace" and self._has_many_peaks:
            contained.append(structure._replace(family="gaussian", skew=False))
        if family == "vg":
            contained.append(structure._replace(family="laplace"))
        for narrow in (each for each in contained if each != structure):
            with suppress(Collapse):
                rival = self._found.get(narrow) or self._cold(narrow, max(goal, ascent.loglik))
                if rival.loglik > ascent.loglik + _SAME_PEAK:
                    widened = self._ascend(self._point(structure, rival.point.model))
                    ascent = max(ascent, widened, key=_LOGLIK)
        return ascent

    def _staged(self, structure: Structure, goal: float) -> Ascent:
        """Add leverage, skew and DCC in turn, so that none ends below the model that it extends."""
        symmetric, constant = (
            structure._replace(skew=False, dynamic=False),
            structure.volatility == "constant",
        )
        plain = symmetric if constant else symmetric._replace(volatility="garch")
        _, *later = dict.fromkeys([plain, symmetric, structure._replace(dynamic=False), structure])
        goal = -math.inf if later else goal
        scatter = self._pilot_residuals.T @ self._pilot_residuals
        correlation = shrink(unit_diagonal(scatter), self.share)
        drifts = len(correlation) >= _MANY_ASSETS and structure.family != "gaussian"
        starts = [_DRIFT, _USUAL] if drifts else [_USUAL, _DRIFT]
        first, *others = [(0.0, 0.0)] if constant else starts[: 1 + self._has_many_peaks]
        ascent = self._ascend(self._point(plain, _start(correlation, *first)), goal, leap=True)
        for other in others:
            with suppress(Collapse):
                point = self._point(plain, _start(correlation, *other))
                ascent = max(ascent, self._ascend(point, max(goal, ascent.loglik)), key=_LOGLIK)
        for stage in later:
            ascent = self._ascend(self._point(stage, ascent.point.model))
        return ascent

    def _free_order(self, structure: Structure, earlier: Dynamics | None) -> Ascent:
        """The likelihood can peak anywhere in the quadrant, and often on its edge."""
        families = ("t", "vg") if earlier else ("t", "vg", "nig", "hyperbolic", "laplace")
        ascents: list[Ascent] = []
        for family in families:
            narrow = self._best(structure._replace(family=family), earlier)
            narrow.finish(self.tolerance)
            if len(ascents) < 2 or all(narrow.loglik > other.loglik for other in ascents):
                wide = self._ascend(self._point(structure, narrow.point.model))
                wide.finish(self.tolerance)
                ascents.append(wide if wide.loglik > narrow.loglik + _SAME_PEAK else narrow)
        return max(ascents, key=_LOGLIK)

    def _point(self, structure: Structure, model: Dynamics) -> Point:
        objective = Objective.of(self.panel, structure, self.share)
        return objective.at(objective.coordinates.encode(model))

    def _ascend(self, point: Point, goal: float = -math.inf, leap: bool = False) -> Ascent:
        self._ascents.append(Ascent(_with_dcc(point), self.max_iter, leap_first=leap, goal=goal))
        return self._ascents[-1]

    @cached_property
    def _correlation(self) -> np.ndarray:
        return shrink(unit_diagonal(self.panel.covariance), self.share)

    @cached_property
    def _has_many_peaks(self) -> bool:
        """Short samples do. So do nearly collinear assets, whose scales can only move together."""
        if len(self.panel.rows) < _FEW_ROWS:
            return True
        inflations = np.linalg.inv(self._correlation).diagonal()
        return bool(np.mean(inflations > _MOST_INFLATION) > _FEW_ASSETS)


def _start(correlation: np.ndarray, alpha: float, beta: float) -> Dynamics:
    ones = np.ones(len(correlation))
    garch = (1 - alpha - beta) * ones, alpha * ones, 0 * ones, beta * ones
    return Dynamics(0 * ones, 0 * ones, *garch, correlation, 0.0, 0.0, _PILOT_MIXING)


def _with_dcc(point: Point) -> Point:
    """At a = 0 the likelihood says nothing of b, so DCC starts from the best of a few pairs."""
    objective, at, model = point.objective, point.objective.coordinates, point.model
    if not at.dynamic or model.dcc_a > 0:
        return point
    size = min(0.2 / at.n, 0.04)
    pairs = (0, 0.95), (size, 0.5), (size, 0.9), (size / 2, 0.98), (size / 10, 0.95)
    trials = (objective.at(at.encode(model._replace(dcc_a=a, dcc_b=b))) for a, b in pairs)
    return max(trials, key=_LOGLIK)


def _ending(point: Point) -> BoundStatus:
    objective, model = point.objective, point.model
    held = model.mixing[1] + point.run.trace.forms[:, DISTANCE] < objective.floor
    true = replace(objective, floor=NO_FLOOR).at(point.x) if held.any() else point
    return BoundStatus(
        *quadrant_point(model),
        at_skew_bound=bool(point.excess.any()),
        pole_probability=float(objective.weights @ held) / len(held),
        pole_gain=true.loglik - point.loglik,
    )
