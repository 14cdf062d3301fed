"""The covariance of COMFORT's estimates, and of a GH law's, which is COMFORT with constant scales.

With H minus the Hessian of the log-likelihood, and S the rows' scores, the classical covariance is
H^-1 and the robust one is the sandwich H^-1 S'S H^-1. H comes from forward differences of the
analytic gradient, and S from those of each row's log density. Both are taken in the search's
coordinates, and the delta method carries them to the parameters that the summary reports.

References
----------
White (1982), "Maximum Likelihood Estimation of Misspecified Models".
"""

from collections.abc import Callable

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from tailparity._core.parallel import threads_for
from tailparity._core.types import Array
from tailparity.estimators._fitting.families import Collapse
from tailparity.estimators._fitting.panel import Panel
from tailparity.estimators._intervals import MAX_ASSETS, SHRUNK, TOO_MANY_ASSETS, Estimates
from tailparity.estimators._summary import Uncertainty
from tailparity.estimators.comfort._dynamics import Dynamics, cov_to_corr
from tailparity.estimators.comfort._search.information import Information
from tailparity.estimators.comfort._search.objective import (
    ARCH_ROWS,
    BETA_SHARE,
    MIN_OMEGA,
    Objective,
    Point,
    Specification,
)

_DIFFERENCE_STEP = 1e-5  # in standard errors
_NEAR_UPPER_BOUND = 1e-4  # a coordinate this near is differenced downwards
_ON_AXIS = 1e-6  # a shape value this small counts as at its bound
_MAX_NEWTON_INCREASE = 0.05  # if Newton's step would add more, the fit is not at a maximum
_AMPLE_ROWS = 1000
_SHORT_NOTE = (
    "On under 1000 rows, the intervals of the volatility's dynamics are a little too narrow: at "
    "500, those of 90% covered about 85% of the time."
)
_NAN_NOTE = "NaN marks a parameter that is fixed, that is at a bound, or that has no effect."
_NO_PEAK: Uncertainty = {
    "note": "No standard errors: the likelihood has no smooth, single peak at this fit. Use more "
    "rows or a simpler model."
}
_RANGES = {
    **dict.fromkeys(["scale", "chi", "psi"], (0, np.inf)),
    **dict.fromkeys(["alpha", "beta", "persistence", "dcc_a", "dcc_b"], (0, 1)),
    "leverage": (-1, 1),
}
_LAM_RANGES = {"t": (-np.inf, -1), "vg": (0, np.inf)}


def asset_parameters(model: Dynamics, spec: Specification) -> dict[str, Array]:
    """Return the parameters that the specification has for each asset, by name."""
    parameters = {"mu": model.mu}
    if spec.skew:
        parameters["gamma"] = model.gamma
    if spec.volatility == "constant":
        parameters["scale"] = np.sqrt(model.omega)
        return parameters
    parameters.update(omega=model.omega, alpha=model.alpha)
    if spec.volatility == "gjr":
        parameters["leverage"] = model.leverage
    parameters.update(beta=model.beta, persistence=model.persistence)
    return parameters


def shared_parameters(model: Dynamics, spec: Specification) -> dict[str, float]:
    """Return the parameters that all assets share, other than the correlations, by name."""
    parameters: dict[str, float] = {}
    if spec.family != "gaussian":
        lam, chi, psi = model.mixing
        parameters.update(lam=lam, chi=chi, psi=psi)
    if spec.dcc:
        parameters.update(dcc_a=model.dcc_a, dcc_b=model.dcc_b)
    return parameters


def constant_model(
    mu: Array, gamma: Array, dispersion: Array, mixing: tuple[float, float, float]
) -> Dynamics:
    """Return a GH or a normal law as a COMFORT model."""
    zeros = np.zeros(len(dispersion))
    return Dynamics(
        mu=mu,
        gamma=gamma,
        omega=dispersion.diagonal(),
        alpha=zeros,
        leverage=zeros,
        beta=zeros,
        correlation=cov_to_corr(dispersion),
        dcc_a=0.0,
        dcc_b=0.0,
        mixing=mixing,
    )


def comfort_estimates(
    panel: Panel, model: Dynamics, spec: Specification, shrinkage: float, with_correlations: bool
) -> Estimates:
    """Return a fit's estimates and covariances in the returns' units, or a note on why not."""
    if shrinkage:
        return Estimates(SHRUNK)
    if len(panel.assets) > MAX_ASSETS:
        return Estimates(TOO_MANY_ASSETS)
    pairs = np.triu_indices(len(panel.assets) if with_correlations else 0, 1)
    _, chi, psi = model.mixing
    if spec.family == "gh" and psi == 0:  # on an edge, the fit is one of that edge's family
        spec = spec._replace(family="t")
    elif spec.family == "gh" and chi == 0:
        spec = spec._replace(family="vg")

    def reported_values(standardized: Dynamics) -> Array:
        in_units = standardized.rescale(panel.mean, panel.scales)
        parameters = asset_parameters(in_units, spec) | shared_parameters(in_units, spec)
        values = (spec.held.impose(name, value) for name, value in parameters.items())
        return np.hstack([*values, in_units.correlation[pairs]])

    objective = Objective.from_panel(panel, spec)
    try:
        with threads_for(len(panel.assets)):
            point = objective.evaluate_model(model.standardize(panel.mean, panel.scales))
            covariance, robust = _delta_method_covariances(point, reported_values)
    except (Collapse, np.linalg.LinAlgError):
        return Estimates(_NO_PEAK)
    for matrix in (covariance, robust):
        fixed = matrix.diagonal() == 0
        matrix[fixed] = np.nan
        matrix[:, fixed] = np.nan
    # Omega can lie at the search's floor, and no variance is fitted above the largest square.
    omega_range = MIN_OMEGA * panel.scales.min() ** 2, np.square(panel.values - model.mu).max()
    lam_range = _LAM_RANGES.get(spec.family, (-np.inf, np.inf))
    notes = []
    if np.isnan([covariance.diagonal(), robust.diagonal()]).any():
        notes.append(_NAN_NOTE)
    if len(panel.rows) < _AMPLE_ROWS:
        notes.append(_SHORT_NOTE)
    uncertainty: Uncertainty = {
        "by_asset": asset_parameters(model, spec),
        "shared": shared_parameters(model, spec),
        "covariance": covariance,
        "robust_covariance": robust,
        "ranges": _RANGES | {"omega": omega_range, "lam": lam_range},
        "note": " ".join(notes),
    }
    return Estimates(uncertainty, model.correlation[pairs])


def _delta_method_covariances(
    point: Point, reported_values: Callable[[Dynamics], Array]
) -> tuple[Array, Array]:
    """Return the classical and the sandwich covariance of the reported values.

    Raise `Collapse` or `LinAlgError` if the point is not a strict maximum.
    """
    objective = point.objective
    free = np.flatnonzero(_identified_coordinates(point))
    units = 1 / np.sqrt(Information(point).diagonal()[free])  # rough standard errors
    _, upper = point.coordinates.bounds
    steps = np.where(point.x + _NEAR_UPPER_BOUND > upper, -_DIFFERENCE_STEP, _DIFFERENCE_STEP)[free]
    values = reported_values(point.model)

    # Each has a row for each free coordinate, measured in its unit.
    curvature = np.empty((len(free), len(free)))
    scores = np.empty((len(free), len(objective.weights)))
    jacobian = np.empty((len(free), len(values)))
    for k, (index, unit, step) in enumerate(zip(free, units, steps, strict=True)):
        x = point.x.copy()
        x[index] += step * unit
        moved = objective.evaluate(x)
        curvature[k] = (point.gradient - moved.gradient)[free] * units / step
        scores[k] = (moved.forward.logliks - point.forward.logliks) * objective.weights / step
        jacobian[k] = (reported_values(moved.model) - values) / step

    cholesky = cho_factor((curvature + curvature.T) / 2, overwrite_a=True, check_finite=False)
    gradient = point.gradient[free] * units
    newton_increase = gradient @ cho_solve(cholesky, gradient, check_finite=False) / 2
    if not newton_increase < _MAX_NEWTON_INCREASE:
        raise Collapse
    sensitivities = cho_solve(cholesky, jacobian, check_finite=False)
    influences = scores.T @ sensitivities  # of each row on each reported value
    design_effect = np.mean(objective.weights**2)  # unequal weights leave fewer effective rows
    return design_effect * jacobian.T @ sensitivities, influences.T @ influences


def _identified_coordinates(point: Point) -> np.ndarray:
    """Return a mask of the coordinates that are off their bounds, and that the rows determine.

    Beta is not identified without an ARCH effect, nor is DCC's b at a = 0.
    """
    coordinates = point.coordinates
    lower, upper = coordinates.bounds
    identified = (lower < point.x) & (point.x < upper)
    identified[coordinates.shape] &= point.x[coordinates.shape] > _ON_AXIS
    if coordinates.n_arch:
        has_arch = coordinates.garch_rows(point.x)[ARCH_ROWS].any(axis=0)
        coordinates.garch_rows(identified)[BETA_SHARE] &= has_arch
    identified[coordinates.dcc] &= point.model.dcc_a > 0
    return identified
