"""Standard errors, from differences of the analytic gradient and of each row's log density."""

from collections.abc import Callable

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from tailparity._core.machine import threads_for
from tailparity._core.types import Array
from tailparity.distributions import MGHyp
from tailparity.estimators._fitting.families import Collapse
from tailparity.estimators._fitting.panel import Panel
from tailparity.estimators._summary import Uncertainty
from tailparity.estimators.comfort._dynamics import Dynamics, unit_diagonal
from tailparity.estimators.comfort._search.information import Information
from tailparity.estimators.comfort._search.objective import Objective, Point, Structure

MOST_ASSETS = 100  # the Hessian has a row for each pair of assets
_STEP = 1e-5  # in standard errors
_NEAR_MAXIMUM = 0.05  # in log-likelihood
HELD = "NaN marks a parameter that the family fixes, that is at a bound, or that has no effect."


def by_asset(model: Dynamics, structure: Structure) -> dict[str, Array]:
    """The parameters that the structure has for each asset."""
    columns = {"mu": model.mu, **({"gamma": model.gamma} if structure.skew else {})}
    if structure.volatility == "constant":
        return {**columns, "scale": np.sqrt(model.omega)}
    names = ["omega", "alpha", *["leverage"] * (structure.volatility == "gjr"), "beta"]
    return columns | {name: getattr(model, name) for name in [*names, "persistence"]}


def shared(model: Dynamics, structure: Structure) -> dict[str, float]:
    """The parameters that the structure has for all assets together, but for the correlations."""
    shape = dict(zip(("lam", "chi", "psi"), model.mixing, strict=True))
    dcc = {"dcc_a": model.dcc_a, "dcc_b": model.dcc_b}
    return (shape if structure.family != "gaussian" else {}) | (dcc if structure.dynamic else {})


def static_uncertainty(
    panel: Panel, law: MGHyp, family: str, skew: bool, shrinkage: float
) -> Uncertainty:
    """Of a GH law, which is COMFORT with constant scales."""
    mu, gamma, matrix = (x.to_numpy() for x in (law.mu, law.gamma, law.dispersion))
    zeros = np.zeros(len(mu))
    garch = matrix.diagonal(), zeros, zeros, zeros
    mixing = law.lam, law.chi, law.psi
    model = Dynamics(mu, gamma, *garch, unit_diagonal(matrix), 0.0, 0.0, mixing)
    return uncertainty(panel, model, Structure(family, skew, "constant", False), shrinkage)


def uncertainty(
    panel: Panel, model: Dynamics, structure: Structure, shrinkage: float
) -> Uncertainty:
    """Of a fitted model, in the units of the returns."""
    if shrinkage:
        return {"note": "No standard errors: a shrunk fit is not a maximum of likelihood."}
    if len(panel.assets) > MOST_ASSETS:
        return {"note": f"No standard errors for more than {MOST_ASSETS} assets."}
    if structure.family == "gh" and 0 in model.mixing[1:]:
        structure = structure._replace(family="vg" if model.mixing[2] else "t")

    def reported(standardized: Dynamics) -> Array:
        at = standardized.in_units(panel.mean, panel.scales)
        return np.concatenate(
            [*by_asset(at, structure).values(), [*shared(at, structure).values()]]
        )

    objective = Objective.of(panel, structure)
    x = objective.coordinates.encode(model.standardized(panel.mean, panel.scales))
    try:
        with threads_for(len(panel.assets)):
            covariance, robust = _two_kinds(objective.at(x), reported)
    except (Collapse, np.linalg.LinAlgError):
        return {
            "note": "No standard errors: the likelihood has no smooth, single peak at this fit. "
            "Use more rows or a simpler model."
        }
    for matrix in (covariance, robust):
        held = matrix.diagonal() == 0
        matrix[held] = np.nan
        matrix[:, held] = np.nan
    return {
        "by_asset": by_asset(model, structure),
        "shared": shared(model, structure),
        "covariance": covariance,
        "robust_covariance": robust,
        "note": HELD if np.isnan([covariance.diagonal(), robust.diagonal()]).any() else "",
    }


def _two_kinds(point: Point, reported: Callable[[Dynamics], Array]) -> tuple[Array, Array]:
    """The Hessian and the sandwich covariance of what is reported, by the delta method."""
    objective, free = point.objective, np.flatnonzero(_identified(point))
    units = 1 / np.sqrt(Information(point).diagonal()[free])
    towards = np.where(point.x + 1e-4 > objective.coordinates.bounds[1], -1, 1)[free]
    values = reported(point.model)
    curvature, scores, slopes = (
        np.empty((len(free), size)) for size in (len(free), len(objective.weights), len(values))
    )
    for k, (index, unit, step) in enumerate(zip(free, units, _STEP * towards, strict=True)):
        x = point.x.copy()
        x[index] += step * unit
        moved = objective.at(x)
        curvature[k] = (point.gradient - moved.gradient)[free] * units / step
        scores[k] = (moved.run.logliks - point.run.logliks) * objective.weights / step
        slopes[k] = (reported(moved.model) - values) / step
    factor = cho_factor((curvature + curvature.T) / 2, overwrite_a=True, check_finite=False)
    gradient = point.gradient[free] * units
    if not gradient @ cho_solve(factor, gradient, check_finite=False) / 2 < _NEAR_MAXIMUM:
        raise Collapse
    responses = cho_solve(factor, slopes, check_finite=False)
    influences = scores.T @ responses
    return slopes.T @ responses, influences.T @ influences


def _identified(point: Point) -> np.ndarray:
    """The coordinates that are off their bounds, less each memory that has no news to remember."""
    at, (lower, upper) = point.objective.coordinates, point.objective.coordinates.bounds
    free = (lower < point.x) & (point.x < upper)
    free[at.shape] &= point.x[at.shape] > 1e-6
    if at.n_news:
        at.rows(free)[-1] &= at.rows(point.x)[1:-1].any(axis=0)
    free[at.dcc] &= point.model.dcc_a > 0
    return free
