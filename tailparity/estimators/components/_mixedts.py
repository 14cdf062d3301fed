"""Maximum likelihood for the mixed tempered stable (MixedTS) law of one series.

The density has a cusp or a pole at mu0 when `a` is small, which would trap a search on a row. So
the search maximizes the likelihood of the law plus a little normal noise, on standardized returns,
by SLSQP with analytic scores. The reported likelihood is that of the law itself. The smoothing and
the search's coordinates are this project's own.

References
----------
Mercuri and Rroji (2014), "Parametric risk parity", for the law.
"""

import math
from collections.abc import Mapping
from dataclasses import asdict, fields, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.optimize import minimize

from tailparity._core import checks, labels
from tailparity._core.errors import BoundWarning, HolidayWarning, InputError, TailparityError, warn
from tailparity._core.types import Array, Table
from tailparity.distributions import MixedTS, NoisyMixedTS, has_pole
from tailparity.estimators._base import (
    LawEstimator,
    likelihood_statistics,
    store_likelihood,
)
from tailparity.estimators._fitting.fit_warnings import MAX_POLE_GAIN, warn_of_fit
from tailparity.estimators._fitting.held import warn_of_unit
from tailparity.estimators._fitting.nesting import Nesting
from tailparity.estimators._fitting.panel import Panel
from tailparity.estimators._intervals import note_clusters
from tailparity.estimators._summary import Uncertainty

NAMES = [field.name for field in fields(MixedTS)]
# Positions in NAMES, in the search's coordinates, and in the scores of the smoothed law.
_MU0, _MU, _SIGMA, _A, _ALPHA, _LAMBDA_PLUS, _LAMBDA_MINUS = range(len(NAMES))

_MIN_ROWS = 20
_MAX_NOISE = 0.05  # the smoothing noise's standard deviation, on standardized returns
_MIN_A = 0.2
_MAX_A = 200
_MAX_ALPHA = 2 - 1e-6  # at 2 the lambdas have no effect, and the search could not turn back
_BOUND_TOLERANCE = 1e-8  # how near the search comes to a bound that holds it
_PENALTY_PER_ROW = 1e3  # a loss of log-likelihood that no valid trial reaches
_FLAT_ERROR = 0.5  # a standard error, of alpha or of a parameter's log, that leaves it undetermined
_RIDGE = 1e-8  # gives a parameter that has no effect a huge error, in place of a singular matrix
_DIFFERENCE_STEP = 0.01  # in standard errors, with the other parameters held
_RANGES = {
    **dict.fromkeys(["sigma", "a", "lambda_plus", "lambda_minus"], (0, np.inf)),
    "alpha": (0, 2),
}

# The search's coordinates, with their bounds. The first three keep the mean and the variance
# nearly still while `a` moves.
_LOWER, _UPPER = np.transpose(
    [
        (-np.inf, np.inf),  # the mean, mu0 + a mu
        (-5, 5),  # mu sqrt(a)
        (math.log(0.02), math.log(20)),  # log(sigma sqrt(a))
        (_MAX_A**-0.5, _MIN_A**-0.5),  # 1 / sqrt(a)
        (0, _MAX_ALPHA),  # alpha
        (math.log(0.02), math.log(100)),  # log(lambda_plus)
        (math.log(0.02), math.log(100)),  # log(lambda_minus)
    ]
)
_STARTS = (
    np.array([0, 0, 0, 0.5, 1.6, -1.2, -1.2]),  # near the normal mixtures
    np.array([0, 0, 0, 0.3, 0.3, 0, 0]),  # near the tempered stable laws
)


class MixedTSEstimator(LawEstimator[MixedTS]):
    """Fit a `MixedTS` law to one series, by maximum likelihood.

    Parameters
    ----------
    fixed : dict, optional
        Parameters to hold, by their names in `MixedTS` and in the units of the returns.
        ``{"alpha": 2}`` fits the variance gamma law.
    half_life : float, optional
        The number of rows over which a row's weight halves.
    holidays : {"drop", "keep"}, default "drop"
        If the fit collapses onto returns of exactly zero, "drop" fits the other rows instead.
    tol : float, default 1e-5
        Stop when an iteration gains less log-likelihood.
    max_iter : int, default 300
        For each of two starts.

    Attributes
    ----------
    distribution_ : MixedTS
    loglik_, aic_, bic_ : float
        From the law's exact density, with the rows' weights scaled to average 1.
    n_parameters_, n_rows_, n_iter_ : int
    converged_ : bool

    Warns
    -----
    BoundWarning
        If the law has a pole or is drawn to one, as repeated values make it.
    HolidayWarning
        If rows were left out.
    ConvergenceWarning
        If the search ended before its stopping rule.

    See Also
    --------
    ICAEstimator : Fits such a law to each source of several assets.

    Notes
    -----
    The likelihood is often flat in `a`, `alpha` and the lambdas. `summary` says where it is.

    Examples
    --------
    >>> law = MixedTSEstimator().fit(returns["JPM"]).distribution_
    >>> round(law.value_at_risk(0.99), 2)
    0.05
    """

    mean = None  # the law of one series has no `mean` option
    loglik_: float
    _fit_details: "_SeriesFit"

    def __init__(
        self,
        *,
        fixed: Mapping[str, float] | None = None,
        half_life: float | None = None,
        holidays: str = "drop",
        tol: float = 1e-5,
        max_iter: int = 300,
    ) -> None:
        self.fixed = fixed
        self.half_life = half_life
        self.holidays = holidays
        self.tol = tol
        self.max_iter = max_iter

    def estimate(self, returns: pd.DataFrame, weights: Array) -> MixedTS:
        """Fit the rows that `fit` has checked and weighted, and return the law."""
        tolerance = checks.positive(self.tol, "tol")
        max_iter = checks.count(self.max_iter, "max_iter")
        panel = Panel.from_frame(returns, weights)
        _require_one_series(panel.assets)
        if len(panel.rows) < _MIN_ROWS:
            raise InputError(f"A MixedTS fit needs {_MIN_ROWS} rows, not {len(panel.rows)}.")
        drop_zeros = checks.choice(self.holidays, ("drop", "keep"), "holidays") == "drop"
        fixed = _check_fixed(self.fixed)
        if "mu0" in fixed:
            warn_of_unit("mu0", checks.number(fixed["mu0"], "mu0"), panel)

        fit = _fit_series(panel, fixed, tolerance, max_iter)
        nonzero = panel.values[:, 0] != 0
        n_zeros = int((~nonzero).sum())
        if drop_zeros and fit.at_pole and n_zeros > 1 and nonzero.sum() >= _MIN_ROWS:
            warn(
                f"Left out {n_zeros} rows in which {labels.listing(panel.assets)} returns "
                "exactly zero, as days without trading, since the fit collapsed onto them. The "
                "law and its likelihood are of the other rows. To fit all, set holidays to 'keep'.",
                HolidayWarning,
            )
            panel = panel.select(nonzero)
            fit = _fit_series(panel, fixed, tolerance, max_iter)

        self._store_fit(fit.law, panel, converged=fit.peak.converged, n_iter=fit.peak.n_iter)
        store_likelihood(self, fit.mean_loglik, int(fit.search.free.sum()))
        self._fit_details = fit
        warn_of_fit("MixedTS", self, panel, self.max_iter)
        if fit.at_pole or has_pole(fit.law):
            warn(
                f"The MixedTS fit of {labels.listing(panel.assets)} is drawn to a pole at "
                f"{fit.law.mu0:.3g}, so do not compare its likelihood with others. "
                f"{panel.diagnosis()} Or hold a at 3 or more.",
                BoundWarning,
            )
        return self.distribution_

    def statistics(self) -> dict[str, object]:
        """Return the model's own lines in the summary."""
        return {"family": "mixedts", **likelihood_statistics(self)}

    def parameter_uncertainty(self) -> Uncertainty | None:
        """Return the estimates and their covariance, as `LawEstimator` describes.

        ``covariance`` comes from the outer product of the scores, which needs no second derivatives
        at a cusp. ``robust_covariance`` is the sandwich, with differences of the scores.
        """
        self._require_fitted()
        if not hasattr(self, "_fit_details"):  # a subclass has replaced `estimate`
            return None
        return note_clusters(_outer_product_uncertainty(self._fit_details), self._fit_record.panel)

    def _nesting(self) -> Nesting | None:
        if not hasattr(self, "_fit_details"):
            return None
        return Nesting.of_mixedts(_check_fixed(self._fit_record.options["fixed"]))

    def _log_densities(self, X: Table) -> Any:
        values, rows, columns = labels.table(X)
        _require_one_series(columns)
        log_densities = self.distribution_.logpdf(values[:, 0])
        if isinstance(X, pd.DataFrame | pd.Series):
            return pd.Series(log_densities, rows)
        return log_densities

    def _parameters(self) -> dict[str, Array]:
        law = self.distribution_
        values = {**asdict(law), "mean": law.mean(), "volatility": law.std()}
        return {name: np.array([value]) for name, value in values.items()}


def _require_one_series(names: pd.Index) -> None:
    if len(names) != 1:
        raise InputError(
            f"A MixedTS law is of one series, not of {labels.listing(names)}. "
            "Pass one column, or use ICAEstimator."
        )


def _check_fixed(fixed: Mapping[str, float] | None) -> dict[str, float]:
    """Return the `fixed` option as a dict whose keys are parameters of the law."""
    if fixed is None:
        return {}
    if not isinstance(fixed, Mapping):
        raise InputError(f"fixed must be a dict like {{'alpha': 2}}, not {fixed!r}.")
    return {checks.choice(name, NAMES, "parameter"): value for name, value in fixed.items()}


class _Peak(NamedTuple):
    """Where a search ended: a law of the standardized returns, and its smoothed log-likelihood."""

    law: MixedTS
    loglik: float
    n_iter: int
    converged: bool


class MixedTSSearch:
    """The search for the maximum of the smoothed likelihood.

    Parameters
    ----------
    values : ndarray, shape (n_rows,)
        Returns of mean 0 and variance 1.
    weights : ndarray, shape (n_rows,)
        They average 1.
    fixed : dict
        Parameters to hold, in the units of `values`.
    noise : float
        The standard deviation of the normal noise that smooths the law.
    """

    def __init__(
        self, values: Array, weights: Array, fixed: Mapping[str, float], noise: float
    ) -> None:
        self.values = values
        self.weights = weights
        self.fixed = dict(fixed)
        self.noise = noise
        self.free = np.array([name not in fixed for name in NAMES])
        if fixed.get("alpha") == 2:  # variance gamma, in which the lambdas have no effect
            self.free[[_LAMBDA_PLUS, _LAMBDA_MINUS]] = False

    def decode(self, point: Array) -> tuple[MixedTS, Array]:
        """Return the law at a point of the search's coordinates, and a Jacobian, shape (7, n_free).

        The smoothed law's scores are in (mu0, mu, log sigma, log a, alpha, log lambdas). The
        Jacobian holds the derivatives of those in the free coordinates.
        """
        fixed = self.fixed
        a = fixed.get("a", point[_A] ** -2)
        mu = fixed.get("mu", point[_MU] / math.sqrt(a))
        lambda_plus, lambda_minus = np.exp(point[_LAMBDA_PLUS:])
        law = MixedTS(
            mu0=fixed.get("mu0", point[_MU0] - a * mu),
            mu=mu,
            sigma=fixed.get("sigma", math.exp(point[_SIGMA]) / math.sqrt(a)),
            a=a,
            alpha=fixed.get("alpha", point[_ALPHA]),
            lambda_plus=fixed.get("lambda_plus", lambda_plus),
            lambda_minus=fixed.get("lambda_minus", lambda_minus),
        )

        # Column _A is first taken in log a, and converted to 1 / sqrt(a) at the end.
        jacobian = np.eye(len(NAMES))
        jacobian[_MU, _MU] = 1 / math.sqrt(a)
        jacobian[_MU, _A] = -mu / 2
        jacobian[_SIGMA, _A] = -0.5
        jacobian[~self.free] = 0
        if self.free[_MU0]:
            jacobian[_MU0] = jacobian[_MU0] - a * jacobian[_MU] - a * mu * jacobian[_A]
        jacobian[:, _A] *= -2 * math.sqrt(a)
        return law, jacobian[:, self.free]

    def run(self, tolerance: float, max_iter: int) -> _Peak:
        """Return the higher of two searches, since the likelihood often has two peaks."""
        peaks = [self._climb(start, tolerance, max_iter) for start in _STARTS]
        best = max(peaks, key=lambda peak: peak.loglik)
        law = best.law
        if self.free[_ALPHA] and law.alpha > _MAX_ALPHA - _BOUND_TOLERANCE:
            law = replace(law, alpha=2)
        return _Peak(law, best.loglik, sum(peak.n_iter for peak in peaks), best.converged)

    def _evaluate(self, point: Array) -> tuple[float, Array]:
        """Return the smoothed log-likelihood, and the rows' scores in the free coordinates."""
        law, jacobian = self.decode(point)
        log_densities, scores = NoisyMixedTS(law, self.noise).scores(self.values)
        return float(self.weights @ log_densities), scores @ jacobian

    def _climb(self, start: Array, tolerance: float, max_iter: int) -> _Peak:
        """Run SLSQP, in a basis in which the information at the start is the identity."""
        n_free = int(self.free.sum())
        start_loglik, scores = self._evaluate(start)
        if n_free == 0:
            return _Peak(self.decode(start)[0], start_loglik, n_iter=0, converged=True)
        information = (scores.T * self.weights) @ scores + np.eye(n_free)
        basis = np.zeros((len(NAMES), n_free))
        basis[self.free] = np.linalg.inv(np.linalg.cholesky(information)).T

        def to_point(step: Array) -> Array:
            return np.asarray(np.clip(start + basis @ step, _LOWER, _UPPER))

        def objective(step: Array) -> tuple[float, Array]:
            try:
                loglik, scores = self._evaluate(to_point(step))
            except TailparityError:  # a trial far from any fit
                return _PENALTY_PER_ROW * len(self.values), np.zeros(n_free)
            return -loglik, -self.weights @ scores @ basis[self.free]

        # In this basis the bounds are linear constraints. The mean, which is first, has none.
        normals = np.vstack([basis[1:], -basis[1:]])
        slack = np.concatenate([(start - _LOWER)[1:], (_UPPER - start)[1:]])
        result = minimize(
            objective,
            np.zeros(n_free),
            jac=True,
            method="SLSQP",
            constraints={
                "type": "ineq",
                "fun": lambda step: slack + normals @ step,
                "jac": lambda _: normals,
            },
            options={"ftol": tolerance, "maxiter": max_iter},
        )
        law, _ = self.decode(to_point(result.x))
        return _Peak(law, -result.fun, result.nit, bool(result.success))


class _SeriesFit(NamedTuple):
    """A search and its peak, with the result in the units of the returns."""

    search: MixedTSSearch
    peak: _Peak
    law: MixedTS
    mean_loglik: float  # under the exact density
    at_pole: bool


def _fit_series(
    panel: Panel, fixed: dict[str, float], tolerance: float, max_iter: int
) -> _SeriesFit:
    """Standardize a panel of one series, search, and go back to its units."""
    panel.require_variation()
    n_rows = len(panel.rows)
    mean = float(panel.mean[0])
    scale = float(panel.scales[0])
    # Putting the fixed values into any valid law checks them, and lets `_rescale` convert them.
    carrier = replace(MixedTS(0, 0, 1, 1, 1, 1, 1), **fixed)
    standardized = asdict(_rescale(carrier, -mean / scale, 1 / scale))
    search = MixedTSSearch(
        panel.standardized[:, 0],
        weights=n_rows * panel.probabilities,
        fixed={name: standardized[name] for name in fixed},
        noise=min(panel.largest_tie() / 8, _MAX_NOISE),  # a fraction of the gap between rows
    )
    peak = search.run(tolerance, max_iter)

    law = replace(_rescale(peak.law, mean, scale), **fixed)
    mean_loglik = float(panel.probabilities @ law.logpdf(panel.values[:, 0]))
    pole_gain = n_rows * (mean_loglik + np.log(scale)) - peak.loglik
    at_min_a = "a" not in fixed and law.a < 1.001 * _MIN_A
    return _SeriesFit(search, peak, law, mean_loglik, bool(pole_gain > MAX_POLE_GAIN or at_min_a))


def _rescale(law: MixedTS, shift: float, scale: float) -> MixedTS:
    """Return the law of ``shift + scale * Y``."""
    return MixedTS(
        mu0=shift + scale * law.mu0,
        mu=scale * law.mu,
        sigma=scale * law.sigma,
        a=law.a,
        alpha=law.alpha,
        lambda_plus=law.lambda_plus / scale,
        lambda_minus=law.lambda_minus / scale,
    )


def _outer_product_uncertainty(fit: _SeriesFit) -> Uncertainty:
    """Invert the outer product of the scores, and name the parameters that are undetermined."""
    search = fit.search
    law = fit.law
    free = search.free.copy()
    if law.alpha == 2:
        free[_ALPHA:] = False
    _, scores = NoisyMixedTS(fit.peak.law, search.noise).scores(search.values)
    information = (scores[:, free].T * search.weights) @ scores[:, free]
    ridge = _RIDGE * np.eye(free.sum())
    design_effect = np.mean(search.weights**2)  # unequal weights leave fewer effective rows
    covariance = np.full((len(NAMES), len(NAMES)), np.nan)
    robust = covariance.copy()
    covariance[np.ix_(free, free)] = design_effect * np.linalg.inv(information + ridge)
    curvature = _curvature(fit, free, information.diagonal())
    influences = np.linalg.solve(curvature + ridge, scores[:, free].T * search.weights)
    robust[np.ix_(free, free)] = influences @ influences.T

    notes = ["The standard errors come from the outer product of the scores."]
    errors = np.sqrt(covariance.diagonal())
    flat = [NAMES[k] for k in range(_A, len(NAMES)) if errors[k] > _FLAT_ERROR]
    if flat:
        notes.append(
            f"The likelihood is flat in {labels.listing(flat)}: quite other values fit about as "
            "well. Do not interpret them, and distrust tails far beyond the data."
        )
    if law.alpha == 2:
        notes.append("At alpha = 2 the law is variance gamma, and the lambdas have no effect.")

    # The delta method, from the coordinates of the scores to the law's own parameters.
    scale = law.sigma / fit.peak.law.sigma
    derivatives = [scale, scale, law.sigma, law.a, 1, law.lambda_plus, law.lambda_minus]
    return {
        "by_asset": asdict(law),
        "covariance": covariance * np.outer(derivatives, derivatives),
        "robust_covariance": robust * np.outer(derivatives, derivatives),
        "ranges": _RANGES,
        "note": " ".join(notes),
    }


def _curvature(fit: _SeriesFit, free: np.ndarray, information: Array) -> Array:
    """Return minus the Hessian of the smoothed likelihood, in its scores' free coordinates."""
    search = fit.search
    law = fit.peak.law

    def gradient(k: int, step: float) -> Array:
        value = getattr(law, NAMES[k])
        moved = value + step if k in (_MU0, _MU, _ALPHA) else value * math.exp(step)
        noisy = NoisyMixedTS(replace(law, **{NAMES[k]: moved}), search.noise)
        return np.asarray(search.weights @ noisy.scores(search.values)[1][:, free])

    rows = []
    for k, unit in zip(np.flatnonzero(free).tolist(), (information + 1) ** -0.5, strict=True):
        down = up = _DIFFERENCE_STEP * unit
        if k == _ALPHA:
            down = min(down, law.alpha)
            up = min(up, _MAX_ALPHA - law.alpha)
        rows.append((gradient(k, -down) - gradient(k, up)) / (down + up))
    curvature = np.reshape(rows, (len(rows), len(rows)))
    return np.asarray((curvature + curvature.T) / 2)
