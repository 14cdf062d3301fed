"""Checks to run on your own law, measure or rule. Each is silent, or says what is wrong."""

import math
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from tailparity._core import labels
from tailparity._core.errors import InputError, NoSolutionError, TailparityError
from tailparity._core.types import Array
from tailparity.allocation import Constraints, ExpectedShortfall, Frontier, Measure, RiskProblem
from tailparity.distributions import (
    Cumulants,
    Empirical,
    Gaussian,
    JointLaw,
    RiskFunction,
    covariance_of,
    euler_miss,
    mean_of,
    smooth_risk,
    structured,
    unshifted,
)
from tailparity.io import load, save

__all__ = ["check_law", "check_measure", "check_rule"]

_STEP = 1e-6  # of a central difference in weights whose sizes sum to 1
_SLOPE = 1e-4  # a derivative may miss its difference by this share of the largest one
_CURVATURE = 1e-3  # the same for a Hessian, which may itself come from differences
_EXACT = 1e-6  # the share by which two formulas for one figure may differ
_CHANCE = 6  # standard errors; a right law fails about once in a hundred million comparisons
_DOMINANT = 0.05  # with this share of a variance in one draw, a standard error means little
_TAIL = 0.05
_FEW = 10  # assets, up to which draws can vouch for a density


class _CheckError(TailparityError, AssertionError):
    """Both this package's error and the one that test runners expect."""


def check_measure(measure: Measure, law: JointLaw | None = None) -> None:
    """Compare a measure's derivatives with its values, and test Euler's sum and any convexity.

    Parameters
    ----------
    measure : Measure
    law : JointLaw, optional
        By default 500 scenarios of five assets.

    Raises
    ------
    AssertionError
        It is also a `TailparityError`, and names the fault.

    Examples
    --------
    >>> check_measure(ExpectedShortfall(0.95))
    """
    law = Empirical(_example().sample(500, 0)) if law is None else law
    function = RiskProblem(law, measure).function
    _check_function(function, law.assets, str(measure), measure.homogeneous)


def check_law(law: JointLaw, *, n_samples: int = 100_000) -> None:
    """Compare each formula that a law has with its draws, and their derivatives with their values.

    Parameters
    ----------
    law : JointLaw
    n_samples : int, default 100000
        With the default, errors of a few percent are found.

    Raises
    ------
    AssertionError
        It is also a `TailparityError`, and names the fault.

    Examples
    --------
    >>> check_law(Gaussian(0, [[1, 0.5], [0.5, 2]]))
    """
    if not isinstance(law, JointLaw):
        raise InputError(f"check_law takes a joint law, not {law!r:.80}.")
    draws = law.sample(n_samples, 0).to_numpy()
    _require(law.sample(5, 1).equals(law.sample(5, 1)), "draw must use the generator that it gets")
    _require(np.isfinite(draws).all(), "Some draws are not finite")
    for weights in [*np.eye(len(law.assets))[:_FEW], *_portfolios(len(law.assets))]:
        _check_portfolio(law, weights, draws @ weights)
    for name in ("shortfall_function", "quantile_function"):
        if _defines(law, name):
            _check_function(structured(getattr(law, name)(_TAIL), name), law.assets, name, True)
    if _defines(law, "log_density") and len(law.assets) <= _FEW:
        _check_density(law, draws)
    if _defines(law, "cumulant_function"):
        _check_cumulants(law, draws)
    if _defines(law, "saved_form"):
        with tempfile.TemporaryDirectory() as folder:
            save(law, Path(folder, "law.json"))
            loaded = load(Path(folder, "law.json"))
        same = loaded.assets.equals(law.assets) and np.allclose(
            loaded.sample(5, 1), law.sample(5, 1), atol=0
        )
        _require(same, "The law differs after saving and loading")


def check_rule(rule: Callable[..., Any], measure: Measure | None = None) -> None:
    """Run a rule on scenarios of five assets, freely and under each kind of constraint.

    Its weights must be finite, keep the constraints, and not depend on the order of the assets.

    Parameters
    ----------
    rule : callable
        ``rule(law, measure, *, constraints=None)``, giving an allocation or weights.
    measure : Measure, optional
        By default the 95% expected shortfall.

    Raises
    ------
    AssertionError
        It is also a `TailparityError`, and names the fault.

    Examples
    --------
    >>> check_rule(minimum_risk)
    """
    returns, measure = _example().sample(500, 0), measure or ExpectedShortfall(0.95)
    law = Empirical(returns)

    def weights(law: JointLaw, **options: Constraints) -> pd.Series:
        found = rule(law, measure, **options)
        found = found[-1] if isinstance(found, Frontier) else found
        given: Any = found.weights if hasattr(found, "risk") else found
        return pd.Series(labels.vector(given, law.assets, "the rule's weights"), law.assets)

    free, reordered = weights(law), weights(Empirical(returns.iloc[:, ::-1]))
    _require((free - reordered).abs().max() < _SLOPE, "The weights depend on the order of assets")
    largest: Any = free.idxmax()
    for constraints in (
        Constraints(upper={x: 0.8 * free[x] if x == largest else 1 for x in law.assets}),
        Constraints(groups={"largest": [largest]}, group_upper=0.8 * free[largest]),
        Constraints(holdings=0.2, max_turnover=0.9 * (free - 0.2).abs().sum()),
    ):
        found = weights(law, constraints=constraints)
        try:
            RiskProblem(law, measure, constraints).allocation(found)
        except NoSolutionError as error:
            raise _CheckError(f"The rule does not keep its constraints. {error}") from None


def _example() -> Gaussian:
    scales = np.array([0.008, 0.01, 0.012, 0.016, 0.02])
    return Gaussian(
        0.05 * scales, np.outer(scales, scales) * (0.3 + 0.7 * np.eye(5)), assets=[*"ABCDE"]
    )


def _portfolios(n: int) -> Array:
    """Two long ones, and one with shorts. Their sizes sum to 1."""
    weights = np.random.default_rng(0).uniform(0.2, 1, (3, n))
    weights[2, ::2] *= -1
    return np.asarray(weights / np.abs(weights).sum(axis=1, keepdims=True))


def _defines(law: JointLaw, method: str) -> bool:
    return getattr(type(unshifted(law)), method) is not getattr(JointLaw, method)


def _require(condition: object, fault: str) -> None:
    if not condition:
        raise _CheckError(f"{fault}.")


def _require_mean(values: Array, expected: float, what: str) -> None:
    mean, error = float(values.mean()), float(values.std()) / math.sqrt(len(values))
    close = abs(mean - expected) <= _CHANCE * error + _EXACT * abs(expected)
    _require(close, f"{what} is {expected:.6g}, but the draws give {mean:.6g} ± {error:.2g}")


def _require_moment(deviations: Array, order: int, expected: float, what: str) -> None:
    """Where tails are heavy, draws miss much of a moment, and show only that one is too small."""
    powers = deviations**order
    heavy = np.square(powers).max() > _DOMINANT * np.square(powers).sum()
    if not heavy or (order % 2 == 0 and expected < powers.mean()):
        _require_mean(powers, expected, what)


def _check_portfolio(law: JointLaw, weights: Array, outcomes: Array) -> None:
    held, of = law.portfolio(weights), f"of the weights {labels.listing(weights.round(3))}"
    mean, covariance = float(weights @ mean_of(law)), covariance_of(law)
    if covariance is not None:
        variance = float(weights @ (covariance @ weights))
        _require_mean(outcomes, mean, f"The mean {of}")
        _require_moment(outcomes - mean, 2, variance, f"The variance {of}")
        _require(
            math.isclose(held.var(), variance, rel_tol=_EXACT),
            f"portfolio_law has another variance {of}",
        )
    quantile = float(np.quantile(outcomes, _TAIL))
    if _defines(law, "shortfall_function"):
        es = structured(law.shortfall_function(_TAIL))(weights).value
        _require_mean(np.maximum(quantile - outcomes, 0) / _TAIL - quantile, es, f"The ES {of}")
        _require(
            math.isclose(held.expected_shortfall(1 - _TAIL), es, rel_tol=_EXACT),
            f"portfolio_law has another ES {of}",
        )
    if _defines(law, "quantile_function"):
        var = structured(law.quantile_function(_TAIL))(weights).value
        margin = _CHANCE * math.sqrt(_TAIL / len(outcomes))
        low, high = np.quantile(-outcomes, np.clip([1 - _TAIL - margin, 1 - _TAIL + margin], 0, 1))
        slack = _EXACT * abs(var)
        _require(
            low - slack <= var <= high + slack,
            f"The VaR {of} is {var:.6g}, but the draws give {-quantile:.6g}",
        )


def _check_density(law: JointLaw, draws: Array) -> None:
    """The ratio of any narrower density to the true one has a mean of 1 over the draws."""
    if np.linalg.matrix_rank(draws - draws[0]) < len(law.assets):
        return  # a singular law has no density
    trimmed = draws.clip(*np.quantile(draws, [_TAIL, 1 - _TAIL], axis=0))
    narrow = Gaussian(np.median(draws, axis=0), np.cov(trimmed.T) / 2)
    ratios = np.exp(narrow.log_density(draws) - law.log_density(draws))
    _require_mean(ratios, 1, "The total probability under log_density")


def _check_cumulants(law: JointLaw, draws: Array) -> None:
    try:
        cumulants = law.cumulant_function()
    except InputError:
        return  # the law says that it lacks four moments
    for weights in _portfolios(len(law.assets)):
        k2, k3, k4 = (part.value for part in cumulants(weights))
        deviations = (draws - mean_of(law)) @ weights
        for order, moment in enumerate([k2, k3, k4 + 3 * k2**2], 2):
            what = f"By cumulant_function, central moment {order}"
            _require_moment(deviations, order, moment, what)
    for k in range(3):
        cumulant = smooth_risk(partial(_cumulant, cumulants, k), law)
        _check_function(cumulant, law.assets, f"cumulant {k + 2}", False)


def _cumulant(cumulants: Cumulants, k: int, weights: Array) -> Any:
    return cumulants(weights)[k]


def _check_function(function: RiskFunction, assets: pd.Index, name: str, homogeneous: bool) -> None:
    portfolios = _portfolios(len(assets))
    for weights in portfolios:
        risk = function(weights)
        pairs = [
            (function(weights + x), function(weights - x)) for x in _STEP * np.eye(len(assets))
        ]
        slopes = np.array([up.value - down.value for up, down in pairs]) / (2 * _STEP)
        worst = int(np.abs(slopes - risk.gradient).argmax())
        _require(
            abs(slopes[worst] - risk.gradient[worst]) <= _SLOPE * np.abs(slopes).max(),
            f"The gradient of {name} in {assets[worst]} is {risk.gradient[worst]:.6g}, "
            f"but its values change at the rate {slopes[worst]:.6g}",
        )
        if function.smooth and risk.hessian:
            bends = np.array([up.gradient - down.gradient for up, down in pairs]) / (2 * _STEP)
            miss, size = (
                np.abs(bends - np.asarray(risk.hessian())).max(),
                np.abs([*bends, slopes]).max(),
            )
            _require(
                miss <= _CURVATURE * size,
                f"The Hessian of {name} does not fit its gradient, or it is not convex",
            )
        _require(
            not homogeneous or euler_miss(weights, risk) < _EXACT,
            f"Contributions to {name} sum to {weights @ risk.gradient:.6g}, not to the risk of "
            f"{risk.value:.6g}. If it is not homogeneous, set homogeneous = False",
        )
        for other in portfolios if function.convex else ():
            tangent = risk.value + risk.gradient @ (other - weights)
            _require(
                function(other).value >= tangent - _EXACT * np.abs(slopes).max(),
                f"{name} is not convex, as it claims",
            )
