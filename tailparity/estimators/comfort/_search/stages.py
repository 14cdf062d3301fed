"""From a panel to fitted parameters: starting values, the order of the stages, and guards."""

from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from tailparity._core.errors import InputError
from tailparity.distributions import INVERSE, LOG_TWO_PI
from tailparity.estimators._fitting.cautions import Ending
from tailparity.estimators._fitting.panel import Panel
from tailparity.estimators._fitting.shrinkage import Shrinkage, intensity, shrink
from tailparity.estimators.comfort._recursions.dynamics import DISTANCE, Dynamics, unit_diagonal
from tailparity.estimators.comfort._recursions.forward import NO_FLOOR, run_filter
from tailparity.estimators.comfort._search.ascent import Ascent
from tailparity.estimators.comfort._search.coordinates import Structure, quadrant_point
from tailparity.estimators.comfort._search.objective import Objective, Point
from tailparity.estimators.gh._likelihood import Collapse

_MOST_DCC_CELLS = 10**8  # the gradient keeps a matrix for each row
_PILOT_MIXING = (-4.0, 6.0, 0.0)  # Student's t with 8 degrees of freedom
_MOST_INFLATION = 30  # an asset's variance over the part that the others do not explain
_FEW_ROWS = 500
_ROUGH = 1e-5  # the tolerance of a stage that only starts the next
_SAME_PEAK = 1e-4  # in log-likelihood; two searches that end on one peak differ by less


class ComfortFit(NamedTuple):
    """Fitted parameters in the units of the returns, and how the search went."""

    model: Dynamics
    presample: np.ndarray
    n_parameters: int
    n_iter: int
    converged: bool
    shrinkage: float
    ending: Ending


class ComfortSearch:
    """Fits COMFORT to one panel, on returns standardized by asset."""

    def __init__(self, panel: Panel, shrinkage: Shrinkage, tolerance: float, max_iter: int) -> None:
        self.panel, self.tolerance, self.max_iter = panel, tolerance, max_iter
        self.share = intensity(shrinkage, self._pilot_residuals) if shrinkage else 0.0
        self.n_iter = 0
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
        except (Collapse, np.linalg.LinAlgError):
            raise panel.no_maximum() from None
        point = ascent.point
        return ComfortFit(
            point.model.in_units(panel.mean, panel.scales),
            point.presample * panel.scales**2,
            Objective.of(panel, structure).coordinates.size,
            self.n_iter,
            ascent.converged,
            self.share,
            _ending(point),
        )

    def _start(self, correlation: np.ndarray, news: float, memory: float) -> Dynamics:
        ones = np.ones(len(correlation))
        garch = (1 - news - memory) * ones, news * ones, 0 * ones, memory * ones
        return Dynamics(0 * ones, 0 * ones, *garch, correlation, 0.0, 0.0, _PILOT_MIXING)

    @cached_property
    def _pilot_residuals(self) -> np.ndarray:
        """Residuals under typical parameters, weighted so that outliers do not mislead."""
        n = len(self.panel.assets)
        model = self._start(np.eye(n), 0.06, 0.9)
        run = run_filter(model, model.first_state(np.ones(n)), self.panel.standardized)
        assert run.posterior
        weights = self.panel.probabilities * run.posterior.mean[:, INVERSE]
        return np.asarray(run.trace.residuals * np.sqrt(weights)[:, None])

    def _staged(self, structure: Structure) -> Ascent:
        """Add leverage, skew and DCC in turn, so that none ends below the model that it extends."""
        scatter, constant = self._pilot_residuals, structure.volatility == "constant"
        correlation = shrink(unit_diagonal(scatter.T @ scatter), self.share)
        model = self._start(correlation, *((0, 0) if constant else (0.06, 0.9)))
        symmetric = structure._replace(skew=False, dynamic=False)
        plain = symmetric if constant else symmetric._replace(volatility="garch")
        stages = [*dict.fromkeys([plain, symmetric, structure._replace(dynamic=False), structure])]
        for stage in stages:
            tolerance = self.tolerance if stage == structure else max(self.tolerance, _ROUGH)
            ascent = self._ascend(self._point(stage, model), tolerance, cold=stage == plain)
            model = ascent.point.model
        return ascent

    def _resumed(self, structure: Structure, earlier: Dynamics | None) -> Ascent | None:
        """From earlier parameters, if they do about as well as a static normal law and converge."""
        if earlier is None:
            return None
        panel, (n_rows, n) = self.panel, self.panel.values.shape
        log_det = np.linalg.slogdet(shrink(unit_diagonal(panel.covariance), self.share))[1]
        try:
            point = self._point(structure, earlier)
            if point.loglik < -n_rows * (log_det + n * (LOG_TWO_PI + 1.02)) / 2:
                return None
            ascent = self._ascend(point, self.tolerance)
        except Collapse:
            return None
        return ascent if ascent.converged else None

    def _best(self, structure: Structure, earlier: Dynamics | None) -> Ascent:
        if structure.family == "gh":
            return self._free_order(structure, earlier)
        if structure not in self._found:
            self._found[structure] = self._resumed(structure, earlier) or self._cold(structure)
        return self._found[structure]

    def _cold(self, structure: Structure) -> Ascent:
        """Also from each model that this one contains, if that turns out to be higher.

        Short samples have many peaks. So do nearly collinear assets, whose bond is broken by
        scales that move apart.
        """
        ascent, family = self._staged(structure), structure.family
        contained = [Structure(family, False, "constant", False)]
        if family != "laplace" and (len(self.panel.rows) < _FEW_ROWS or self._nearly_collinear):
            contained.append(structure._replace(family="gaussian", skew=False))
        if family == "vg":
            contained.append(structure._replace(family="laplace"))
        for narrow in contained:
            if narrow != structure:
                with suppress(Collapse):
                    ascent = self._above(ascent, structure, self._best(narrow, None))
        return ascent

    @cached_property
    def _nearly_collinear(self) -> bool:
        correlation = shrink(unit_diagonal(self.panel.covariance), self.share)
        return bool(np.linalg.inv(correlation).diagonal().max() > _MOST_INFLATION)

    def _above(self, ascent: Ascent, structure: Structure, narrow: Ascent) -> Ascent:
        """The ascent, unless one from the narrower model's fit must end higher."""
        if narrow.point.loglik < ascent.point.loglik + _SAME_PEAK:
            return ascent
        other = self._ascend(self._point(structure, narrow.point.model), self.tolerance)
        return other if other.point.loglik > ascent.point.loglik else ascent

    def _free_order(self, structure: Structure, earlier: Dynamics | None) -> Ascent:
        """The likelihood can peak anywhere in the quadrant, and often on its edge."""
        families = ("t", "vg") if earlier else ("t", "vg", "nig", "hyperbolic", "laplace")
        ascents: list[Ascent] = []
        for family in families:
            narrow = self._best(structure._replace(family=family), earlier)
            if len(ascents) < 2 or all(narrow.point.loglik > x.point.loglik for x in ascents):
                wide = self._ascend(self._point(structure, narrow.point.model), self.tolerance)
                higher = wide.point.loglik > narrow.point.loglik + _SAME_PEAK
                ascents.append(wide if higher else narrow)
        return max(ascents, key=lambda ascent: ascent.point.loglik)

    def _point(self, structure: Structure, model: Dynamics) -> Point:
        objective = Objective.of(self.panel, structure, self.share)
        return objective.at(objective.coordinates.encode(model))

    def _ascend(self, point: Point, tolerance: float, cold: bool = False) -> Ascent:
        """At a = 0 the likelihood says nothing of b, so DCC starts from the best of a few pairs."""
        objective, at = point.objective, point.objective.coordinates
        if at.dynamic and point.model.dcc_a == 0:
            size = min(0.2 / at.n, 0.04)
            for a, b in ((size, 0.5), (size, 0.9), (size / 2, 0.98), (size / 10, 0.95)):
                trial = objective.at(at.encode(point.model._replace(dcc_a=a, dcc_b=b)))
                point = trial if trial.loglik > point.loglik else point
            if point.model.dcc_a == 0:
                point = objective.at(at.encode(point.model._replace(dcc_b=0.95)))
        ascent = Ascent(point, tolerance, self.max_iter, cold=cold)
        self.n_iter += ascent.n_iter
        return ascent


def _ending(point: Point) -> Ending:
    objective, model = point.objective, point.model
    held = model.mixing[1] + point.run.trace.forms[:, DISTANCE] < objective.floor
    true = replace(objective, floor=NO_FLOOR).at(point.x) if held.any() else point
    return Ending(
        *quadrant_point(model),
        at_most_skew=bool(point.excess.any()),
        at_pole=float(objective.weights @ held) / len(held),
        spike=true.loglik - point.loglik,
    )
