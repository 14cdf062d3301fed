"""From a panel to fitted parameters: the starting values, and the order in which models are fitted.

The likelihood has several peaks, so a model is reached in stages from the simpler models that it
nests, and on difficult samples from more than one start.
"""

import math
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from tailparity._core.errors import InputError
from tailparity._core.types import Array
from tailparity.distributions import LOG_TWO_PI
from tailparity.estimators._fitting.families import Collapse
from tailparity.estimators._fitting.fit_warnings import BoundStatus
from tailparity.estimators._fitting.held import NOTHING_HELD
from tailparity.estimators._fitting.panel import Panel
from tailparity.estimators._fitting.shrinkage import Shrinkage, intensity, shrink
from tailparity.estimators.comfort._dynamics import DISTANCE, MIN_CHI, Dynamics, cov_to_corr
from tailparity.estimators.comfort._likelihood import forward_pass
from tailparity.estimators.comfort._search.ascent import Ascent
from tailparity.estimators.comfort._search.objective import (
    Objective,
    Point,
    Specification,
    quadrant_point,
)

# Starting values. The pairs are alpha and beta.
_TYPICAL_GARCH = (0.06, 0.9)
_DRIFTING_GARCH = (0.005, 0.985)
_NO_GARCH = (0.0, 0.0)
_INITIAL_MIXING = (-4.0, 6.0, 0.0)  # Student's t with 8 degrees of freedom
_MANY_ASSETS = 100  # from here on, G takes up the common swings, and leaves the scales to drift

# Samples that need more than one start.
_FEW_ROWS = 500
_HIGH_INFLATION = 30  # an asset's variance over the part that the others do not explain
_HARMLESS_COLLINEAR_SHARE = 0.04  # of the assets; so few do not mislead the search

_SAME_PEAK = 1e-4  # in log-likelihood; two searches that end on one peak differ by less
_WARM_START_SLACK = 0.02  # in twice the log-likelihood, per row and asset
_MAX_DCC_CELLS = 10**8  # the gradient keeps a matrix for each row
_CONSTANT_TOLERANCE = 1e-11
_LOGLIK = attrgetter("loglik")


class ComfortFit(NamedTuple):
    """Fitted parameters in the units of the returns, and how the search went."""

    model: Dynamics
    presample: Array
    n_parameters: int
    n_iter: int
    converged: bool
    shrinkage: float
    bound_status: BoundStatus


class ComfortSearch:
    """Fits COMFORT to one panel. It works on returns that are standardized by asset."""

    def __init__(self, panel: Panel, shrinkage: Shrinkage, tol: float, max_iter: int) -> None:
        self._panel = panel
        self._tol = tol
        self._max_iter = max_iter
        self._shrinkage = intensity(shrinkage, self._pilot_residuals) if shrinkage else 0.0
        self._ascents: list[Ascent] = []  # all that were run, to count their steps

    def run(self, spec: Specification, warm_start: Dynamics | None) -> ComfortFit:
        """Fit a model. `warm_start` holds earlier parameters of the same assets, in order."""
        panel = self._panel
        n_rows, n = panel.values.shape
        if spec.dcc and n_rows * n * n > _MAX_DCC_CELLS:
            raise InputError(
                f"DCC on {n_rows} rows allows {int((_MAX_DCC_CELLS / n_rows) ** 0.5)} assets, not "
                f"{n}. Use fewer assets or rows, or set correlation to 'ccc'."
            )
        panel.require_movement()
        if warm_start is not None:
            warm_start = warm_start.standardize(panel.mean, panel.scales)
        n_parameters = Objective.from_panel(panel, spec).coordinates.count_free()
        unrestricted = spec._replace(held=NOTHING_HELD)
        try:
            if spec.family == "gh":
                best = self._fit_free_lambda(unrestricted, warm_start)
            else:
                best = self._fit_family(unrestricted, warm_start)
            if spec.held:
                best = self._ascend(self._evaluate(spec, best.point.model))
            converged = best.converge(self._tol)
        except (Collapse, np.linalg.LinAlgError):
            raise panel.no_maximum_error() from None
        model = best.point.model.rescale(panel.mean, panel.scales)
        return ComfortFit(
            model=model._replace(mu=spec.held.impose("mu", model.mu)),  # without any rounding
            presample=best.point.presample * panel.scales**2,
            n_parameters=n_parameters,
            n_iter=sum(ascent.n_iter for ascent in self._ascents),
            converged=converged,
            shrinkage=self._shrinkage,
            bound_status=_bound_status(best.point),
        )

    def _fit_free_lambda(self, spec: Specification, warm_start: Dynamics | None) -> Ascent:
        """Fit the whole GH family, from the fits of the families that it nests.

        Its likelihood can peak anywhere in the quadrant of families, and often does on an edge. So
        the search always starts from the two edges, t and variance gamma. It starts from another
        family only if that family's fit is the highest so far.
        """
        edges = ["t", "vg"]
        families = edges if warm_start else [*edges, "nig", "hyperbolic", "laplace"]
        candidates: list[Ascent] = []
        for family in families:
            nested = self._fit_family(spec._replace(family=family), warm_start)
            nested.converge(self._tol)
            if family in edges or all(nested.loglik > other.loglik for other in candidates):
                free = self._ascend(self._evaluate(spec, nested.point.model))
                free.converge(self._tol)
                candidates.append(free if free.loglik > nested.loglik + _SAME_PEAK else nested)
        return max(candidates, key=_LOGLIK)

    def _fit_family(self, spec: Specification, warm_start: Dynamics | None) -> Ascent:
        """Fit any family but "gh": from the warm start if it is usable, or else from scratch."""
        ascent = None if warm_start is None else self._fit_warm(spec, warm_start)
        return ascent or self._fit_cold(spec)

    def _fit_warm(self, spec: Specification, warm_start: Dynamics) -> Ascent | None:
        """Fit from earlier parameters, if they rival an i.i.d. normal law and then converge."""
        n_rows, n = self._panel.values.shape
        _, log_det = np.linalg.slogdet(self._sample_correlation)
        min_loglik = -n_rows * (log_det + n * (LOG_TWO_PI + 1 + _WARM_START_SLACK)) / 2
        with suppress(Collapse):
            point = self._evaluate(spec, warm_start)
            if point.loglik > min_loglik:
                ascent = self._ascend(point)
                if ascent.converge(self._tol):
                    return ascent
        return None

    def _fit_cold(self, spec: Specification, target: float = -math.inf) -> Ascent:
        """Fit in stages, and again from each nested model whose fit turns out to be higher.

        The search may stop early once the log-likelihood `target` is out of reach.
        """
        best = self._fit_in_stages(spec, target)
        for nested_spec in self._nested_specifications(spec):
            with suppress(Collapse):
                nested = self._fit_cold(nested_spec, max(target, best.loglik))
                if nested.loglik > best.loglik + _SAME_PEAK:
                    restart = self._ascend(self._evaluate(spec, nested.point.model))
                    best = max(best, restart, key=_LOGLIK)
        return best

    def _nested_specifications(self, spec: Specification) -> list[Specification]:
        """Return the special cases of a model that its stages do not pass through."""
        nested = [Specification(spec.family, skew=False, volatility="constant", dcc=False)]
        if spec.family != "laplace" and self._has_many_peaks:
            nested.append(spec._replace(family="gaussian", skew=False))
        if spec.family == "vg":
            nested.append(spec._replace(family="laplace"))
        return [other for other in nested if other != spec]

    def _fit_in_stages(self, spec: Specification, target: float) -> Ascent:
        """Add leverage, skew and DCC in turn, so that none ends below the model that it extends."""
        without_dcc = spec._replace(dcc=False)
        symmetric = without_dcc._replace(skew=False)
        plain = symmetric._replace(volatility="garch") if spec.volatility == "gjr" else symmetric
        extensions = list(dict.fromkeys([plain, symmetric, without_dcc, spec]))[1:]
        if extensions:  # they may reach a target that the plain model cannot
            target = -math.inf

        first, *others = self._starting_models(spec)
        best = self._ascend(self._evaluate(plain, first), target, leap_first=True)
        for start in others:
            with suppress(Collapse):
                ascent = self._ascend(self._evaluate(plain, start), max(target, best.loglik))
                best = max(best, ascent, key=_LOGLIK)
        for extension in extensions:
            best = self._ascend(self._evaluate(extension, best.point.model))
        return best

    def _starting_models(self, spec: Specification) -> list[Dynamics]:
        """Return the one or two starts for the first stage, with the more promising first."""
        if spec.volatility == "constant":
            starts = [_NO_GARCH]
        elif len(self._panel.assets) >= _MANY_ASSETS and spec.family != "gaussian":
            starts = [_DRIFTING_GARCH, _TYPICAL_GARCH]
        else:
            starts = [_TYPICAL_GARCH, _DRIFTING_GARCH]
        if len(starts) > 1 and not self._has_many_peaks:
            starts = starts[:1]
        scatter = self._pilot_residuals.T @ self._pilot_residuals
        correlation = shrink(cov_to_corr(scatter), self._shrinkage)
        return [_initial_model(correlation, alpha, beta) for alpha, beta in starts]

    def _evaluate(self, spec: Specification, model: Dynamics) -> Point:
        return Objective.from_panel(self._panel, spec, self._shrinkage).evaluate_model(model)

    def _ascend(self, point: Point, target: float = -math.inf, leap_first: bool = False) -> Ascent:
        """Search from a point until near a peak, or until `target` is out of reach."""
        ascent = Ascent(_initialize_dcc(point), self._max_iter, leap_first=leap_first)
        ascent.explore(target)
        self._ascents.append(ascent)
        return ascent

    @cached_property
    def _pilot_residuals(self) -> Array:
        """Standardized residuals under typical parameters, with outliers weighted down as in EM."""
        n = len(self._panel.assets)
        model = _initial_model(np.eye(n), *_TYPICAL_GARCH)
        forward = forward_pass(model, model.initial_state(np.ones(n)), self._panel.standardized)
        weights = self._panel.probabilities * forward.inverse_shocks()
        return np.asarray(forward.trace.std_residuals * np.sqrt(weights)[:, None])

    @cached_property
    def _sample_correlation(self) -> Array:
        return shrink(cov_to_corr(self._panel.covariance), self._shrinkage)

    @cached_property
    def _has_many_peaks(self) -> bool:
        """Whether the sample is short, or has collinear assets whose scales only move together."""
        if len(self._panel.rows) < _FEW_ROWS:
            return True
        inflation = np.linalg.inv(self._sample_correlation).diagonal()
        return bool(np.mean(inflation > _HIGH_INFLATION) > _HARMLESS_COLLINEAR_SHARE)


def fit_constant_scales(panel: Panel, spec: Specification, max_iter: int = 500) -> ComfortFit:
    """Fit a constant law in which some asset's parameter is held, which EM cannot do."""
    return ComfortSearch(panel, None, _CONSTANT_TOLERANCE, max_iter).run(spec, None)


def _initial_model(correlation: Array, alpha: float, beta: float) -> Dynamics:
    """Return a symmetric CCC model in which every asset has mean 0 and long-run variance 1."""
    n = len(correlation)
    return Dynamics(
        mu=np.zeros(n),
        gamma=np.zeros(n),
        omega=np.full(n, 1 - alpha - beta),
        alpha=np.full(n, alpha),
        leverage=np.zeros(n),
        beta=np.full(n, beta),
        correlation=correlation,
        dcc_a=0.0,
        dcc_b=0.0,
        mixing=_INITIAL_MIXING,
    )


def _initialize_dcc(point: Point) -> Point:
    """Start DCC from the best of a few pairs (a, b), since at a = 0 the gradient in b is zero."""
    if not point.coordinates.has_dcc or point.model.dcc_a > 0:
        return point
    typical_a = min(0.2 / point.coordinates.n_assets, 0.04)  # estimates fall as assets are added
    pairs = [
        (0, 0.95),
        (typical_a, 0.5),
        (typical_a, 0.9),
        (typical_a / 2, 0.98),
        (typical_a / 10, 0.95),
    ]
    models = (point.model._replace(dcc_a=a, dcc_b=b) for a, b in pairs)
    return max(map(point.objective.evaluate_model, models), key=_LOGLIK)


def _bound_status(point: Point) -> BoundStatus:
    """Say which guards were active at the fitted point, for the warnings."""
    objective = point.objective
    _, chi, _ = point.model.mixing
    at_floor = chi + point.forward.trace.forms[:, DISTANCE] < objective.chi_floor
    unguarded = replace(objective, chi_floor=MIN_CHI).evaluate(point.x) if at_floor.any() else point
    return BoundStatus(
        *quadrant_point(point.model),
        at_skew_bound=bool(point.excess_skew.any()),
        pole_probability=float(objective.weights @ at_floor) / len(at_floor),
        pole_gain=unguarded.loglik - point.loglik,
    )
