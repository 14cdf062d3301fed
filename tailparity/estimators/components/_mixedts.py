"""The estimator of a mixed tempered stable law."""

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
from tailparity.distributions import Blurred, MixedTS, has_pole
from tailparity.estimators._base import (
    LawEstimator,
    likelihood_statistics,
    store_likelihood,
)
from tailparity.estimators._fitting.fit_warnings import MOST_SPIKE, warn_of_fit
from tailparity.estimators._fitting.panel import Panel
from tailparity.estimators._summary import Uncertainty

NAMES = [item.name for item in fields(MixedTS)]
# The search moves: the mean, mu sqrt(a), log(sigma sqrt(a)), 1 / sqrt(a), alpha, log lambdas.
LEAST_A = 0.2
_MOST_ALPHA = 2 - 1e-6  # at 2 the lambdas have no effect, and the search could not turn back
_AT_BOUND = 1e-8  # how near the search comes to a bound that holds it
_HOPELESS = 1e3  # a loss of log-likelihood for each row that no real trial reaches
_LOWER = np.array([-np.inf, -5, math.log(0.02), 200**-0.5, 0, *np.log([0.02] * 2)])
_UPPER = np.array([np.inf, 5, math.log(20), LEAST_A**-0.5, _MOST_ALPHA, *np.log([100] * 2)])
_STARTS = np.array(  # one near the normal mixtures, and one near the tempered stable laws
    [[0, 0, 0, 0.5, 1.6, -1.2, -1.2], [0, 0, 0, 0.3, 0.3, 0, 0]]
)


class MixedTSPeak(NamedTuple):
    """A fit, with its smoothed log-likelihood."""

    law: MixedTS
    loglik: float
    n_iter: int
    converged: bool


class MixedTSSearch:
    """For values of mean 0 and variance 1, whose weights average 1."""

    def __init__(self, x: Array, weights: Array, fixed: Mapping[str, float], noise: float) -> None:
        self.x, self.weights, self.fixed, self.noise = x, weights, dict(fixed), noise
        idle = NAMES[5:] if fixed.get("alpha") == 2 else []
        self.free = np.array([name not in fixed and name not in idle for name in NAMES])

    def law(self, point: Array) -> tuple[MixedTS, Array]:
        """The law at a point, and the Jacobian of the coordinates of `Blurred`."""
        given, jacobian = self.fixed.get, np.eye(7)
        a = given("a", point[3] ** -2)
        mu = given("mu", point[1] / math.sqrt(a))
        sigma = given("sigma", math.exp(point[2]) / math.sqrt(a))
        jacobian[1, [1, 3]] = np.array([1 / math.sqrt(a), -mu / 2]) * self.free[1]
        jacobian[2, 3] = -0.5 * self.free[2]
        jacobian[0] = (jacobian[0] - a * jacobian[1] - a * mu * jacobian[3]) * self.free[0]
        jacobian[:, 3] *= -2 * math.sqrt(a)
        tempering = zip(NAMES[4:], (point[4], *np.exp(point[5:])), strict=True)
        law = MixedTS(
            given("mu0", point[0] - a * mu), mu, sigma, a, *(given(*x) for x in tempering)
        )
        return law, jacobian[:, self.free]

    def best(self, tolerance: float, max_iter: int) -> MixedTSPeak:
        """The higher of two searches, since the likelihood often has two peaks."""
        both = [self.run(start, tolerance, max_iter) for start in _STARTS]
        found = max(both, key=lambda fit: fit.loglik)
        at_two = self.free[4] and found.law.alpha > _MOST_ALPHA - _AT_BOUND
        return found._replace(
            law=replace(found.law, alpha=2) if at_two else found.law,
            n_iter=sum(fit.n_iter for fit in both),
        )

    def run(self, start: Array, tolerance: float, max_iter: int) -> MixedTSPeak:
        """SLSQP, in coordinates where the outer product of the scores at the start is round."""
        free = self.free

        def at(point: Array) -> tuple[MixedTS, float, Array]:
            law, jacobian = self.law(point)
            logs, scores = Blurred(law, self.noise).scores(self.x)
            return law, float(self.weights @ logs), scores @ jacobian

        scores = at(start)[2]
        curvature = (scores.T * self.weights) @ scores + np.eye(free.sum())
        basis = np.zeros((7, free.sum()))
        basis[free] = np.linalg.inv(np.linalg.cholesky(curvature)).T

        def place(y: Array) -> Array:
            return np.asarray(np.clip(start + basis @ y, _LOWER, _UPPER))

        def objective(y: Array) -> tuple[float, Array]:
            try:
                _, loglik, scores = at(place(y))
            except TailparityError:  # a trial far from any fit
                return _HOPELESS * len(self.x), np.zeros(len(y))
            return -loglik, -self.weights @ scores @ basis[free]

        rows = np.vstack([basis[1:], -basis[1:]])
        room = np.concatenate([(start - _LOWER)[1:], (_UPPER - start)[1:]])
        if not free.any():
            return MixedTSPeak(*at(start)[:2], 0, True)
        result = minimize(
            objective,
            np.zeros(free.sum()),
            jac=True,
            method="SLSQP",
            constraints={"type": "ineq", "fun": lambda y: room + rows @ y, "jac": lambda _: rows},
            options={"ftol": tolerance, "maxiter": max_iter},
        )
        return MixedTSPeak(
            self.law(place(result.x))[0], -result.fun, result.nit, bool(result.success)
        )


_FEWEST_ROWS = 20
_FLAT = 0.5  # a standard error, of alpha or of a parameter's log, that leaves it undetermined
_RIDGE = 1e-8  # gives a parameter that has no effect a huge error, in place of a singular matrix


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

    mean = None  # it has no such option
    loglik_: float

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
        panel = Panel.from_frame(returns, weights)
        stopping = checks.positive(self.tol, "tol"), checks.count(self.max_iter, "max_iter")
        _require_one_series(panel.assets)
        if len(panel.rows) < _FEWEST_ROWS:
            raise InputError(f"A MixedTS fit needs {_FEWEST_ROWS} rows, not {len(panel.rows)}.")
        drop = checks.choice(self.holidays, ("drop", "keep"), "holidays") == "drop"
        fit, moved = _Fit.of(panel, self._fixed(), *stopping), panel.values[:, 0] != 0
        if drop and fit.at_pole and _FEWEST_ROWS <= moved.sum() < len(moved) - 1:
            warn(
                f"Left out {(~moved).sum()} rows in which {labels.listing(panel.assets)} returns "
                "exactly zero, as days without trading, since the fit collapsed onto them. The "
                "law and its likelihood are of the other rows. To fit all, set holidays to 'keep'.",
                HolidayWarning,
            )
            panel = panel.select(moved)
            fit = _Fit.of(panel, self._fixed(), *stopping)

        self._store_fit(fit.law, panel, converged=fit.found.converged, n_iter=fit.found.n_iter)
        store_likelihood(self, fit.mean_loglik, int(fit.search.free.sum()))
        self._search_result = fit
        warn_of_fit("MixedTS", self, panel, self.max_iter)
        if fit.at_pole or has_pole(fit.law):
            warn(
                f"The MixedTS fit of {labels.listing(panel.assets)} is drawn to a pole at "
                f"{fit.law.mu0:.3g}, so do not compare its likelihood with others. "
                f"{panel.diagnosis()} Or hold a at 3 or more.",
                BoundWarning,
            )
        return self.distribution_

    def parameter_uncertainty(self) -> Uncertainty:
        """Return the estimates and their covariance, as `LawEstimator` describes."""
        self._require_fitted()
        fit = self._search_result
        return _uncertainty(fit.search, fit.found.law, fit.law)

    def _fixed(self) -> dict[str, float]:
        if self.fixed is not None and not isinstance(self.fixed, Mapping):
            raise InputError(f"fixed must be a dict like {{'alpha': 2}}, not {self.fixed!r}.")
        return {checks.choice(x, NAMES, "parameter"): v for x, v in (self.fixed or {}).items()}

    def _log_densities(self, X: Table) -> Any:
        values, rows, columns = labels.table(X)
        _require_one_series(columns)
        logs = self.distribution_.logpdf(values[:, 0])
        return pd.Series(logs, rows) if isinstance(X, pd.DataFrame | pd.Series) else logs

    def statistics(self) -> dict[str, object]:
        """The model's own lines in the summary."""
        return {"family": "mixedts", **likelihood_statistics(self)}

    def _parameters(self) -> dict[str, Array]:
        law = self.distribution_
        values = {**asdict(law), "mean": law.mean(), "volatility": law.std()}
        return {name: np.array([value]) for name, value in values.items()}


class _Fit(NamedTuple):
    """One search, with its result in the units of the returns."""

    search: MixedTSSearch
    found: MixedTSPeak
    law: MixedTS
    mean_loglik: float
    at_pole: bool

    @classmethod
    def of(cls, panel: Panel, fixed: dict[str, float], tol: float, max_iter: int) -> "_Fit":
        panel.require_variation()
        origin, unit = float(panel.mean[0]), float(panel.scales[0])
        given = replace(MixedTS(0, 0, 1, 1, 1, 1, 1), **fixed)
        held = asdict(_in_units(given, -origin / unit, 1 / unit))
        weights, noise = len(panel.rows) * panel.probabilities, min(panel.largest_tie() / 8, 0.05)
        search = MixedTSSearch(
            panel.standardized[:, 0], weights, {x: held[x] for x in fixed}, noise
        )
        found = search.best(tol, max_iter)
        law = replace(_in_units(found.law, origin, unit), **fixed)
        mean_loglik = float(panel.probabilities @ law.logpdf(panel.values[:, 0]))
        spike = len(weights) * (mean_loglik + np.log(unit)) - found.loglik
        at_pole = spike > MOST_SPIKE or ("a" not in fixed and law.a < 1.001 * LEAST_A)
        return cls(search, found, law, mean_loglik, bool(at_pole))


def _in_units(law: MixedTS, origin: float, unit: float) -> MixedTS:
    """The law of origin + unit * Y."""
    moved = origin + unit * law.mu0, unit * law.mu, unit * law.sigma
    return MixedTS(*moved, law.a, law.alpha, law.lambda_plus / unit, law.lambda_minus / unit)


def _require_one_series(names: pd.Index) -> None:
    if len(names) != 1:
        raise InputError(
            f"A MixedTS law is of one series, not of {labels.listing(names)}. "
            "Pass one column, or use ICAEstimator."
        )


def _uncertainty(search: MixedTSSearch, standard: MixedTS, law: MixedTS) -> Uncertainty:
    """From the outer product of the scores, which needs no second derivatives at a cusp."""
    free = search.free & ((np.arange(7) < 4) | (law.alpha < 2))
    scores = Blurred(standard, search.noise).scores(search.x)[1][:, free]
    information = (scores.T * search.weights) @ scores
    covariance = np.full((7, 7), np.nan)
    covariance[np.ix_(free, free)] = np.linalg.inv(information + _RIDGE * np.eye(free.sum()))
    errors = np.sqrt(covariance.diagonal())
    notes = ["The standard errors come from the outer product of the scores."]
    flat = [name for name, error in zip(NAMES[3:], errors[3:], strict=True) if error > _FLAT]
    if flat:
        notes.append(
            f"The likelihood is flat in {labels.listing(flat)}: quite other values fit about as "
            "well. Do not interpret them, and distrust tails far beyond the data."
        )
    if law.alpha == 2:
        notes.append("At alpha = 2 the law is variance gamma, and the lambdas have no effect.")
    unit = law.sigma / standard.sigma
    slopes = [unit, unit, law.sigma, law.a, 1, law.lambda_plus, law.lambda_minus]
    return {
        "by_asset": asdict(law),
        "covariance": covariance * np.outer(slopes, slopes),
        "note": " ".join(notes),
    }
