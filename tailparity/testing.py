"""Checks to run on your own law, measure or rule. Each passes silently, or says what is wrong.

Formulas are compared with Monte Carlo draws, and derivatives with central differences.
"""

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
    as_structured,
    defines_hook,
    euler_error,
    get_covariance,
    get_mean,
    smooth_risk,
)
from tailparity.io import load, save

__all__ = ["check_law", "check_measure", "check_rule"]

_DIFFERENCE_STEP = 1e-6  # in weights with a gross exposure of 1
_GRADIENT_TOLERANCE = 1e-4  # relative to the gradient's largest entry
_HESSIAN_TOLERANCE = 1e-3  # wider, because a Hessian may itself come from differences
_FORMULA_TOLERANCE = 1e-6  # relative, between two formulas for one figure
_WEIGHT_TOLERANCE = 1e-4
_MAX_STANDARD_ERRORS = 6  # a correct law fails about one comparison in a hundred million
_DOMINANT_SHARE = 0.05  # with this share of a variance in one draw, a standard error means little
_TAIL_PROBABILITY = 0.05
_CONDITIONING_BAND = (0.09, 0.11)  # the quantiles between which draws stand for a given return
_MAX_MARGINALS = 10  # the assets that are checked one by one
_MAX_DENSITY_ASSETS = 10  # with more, draws are too sparse to check a density


class _CheckError(TailparityError, AssertionError):
    """A failed check. It is an `AssertionError` too, which is what test runners expect."""


def check_measure(measure: Measure, law: JointLaw | None = None) -> None:
    """Compare a measure's derivatives with its values, and test Euler's sum and any convexity.

    Parameters
    ----------
    measure : Measure
    law : JointLaw, optional
        The law under which the measure is checked. By default 500 scenarios of five assets.

    Raises
    ------
    AssertionError
        If a check fails. It is also a `TailparityError`, and names the fault.

    Examples
    --------
    >>> check_measure(ExpectedShortfall(0.95))
    """
    if law is None:
        law = Empirical(_example_returns())
    function = RiskProblem(law, measure).function
    _check_risk_function(function, law.assets, str(measure), homogeneous=measure.homogeneous)


def check_law(law: JointLaw, *, n_samples: int = 100_000) -> None:
    """Compare each of a law's formulas with its draws, and their derivatives with their values.

    Parameters
    ----------
    law : JointLaw
    n_samples : int, default 100000
        The number of draws. With the default, errors of a few percent are found.

    Raises
    ------
    AssertionError
        If a check fails. It is also a `TailparityError`, and names the fault.

    Examples
    --------
    >>> check_law(Gaussian(0, [[1, 0.5], [0.5, 2]]))
    """
    if not isinstance(law, JointLaw):
        raise InputError(f"check_law takes a joint law, not {law!r:.80}.")
    n_assets = len(law.assets)
    draws = law.sample(n_samples, 0).to_numpy()
    _require(law.sample(5, 1).equals(law.sample(5, 1)), "draw must use the generator that it gets")
    _require(np.isfinite(draws).all(), "Some draws are not finite")

    for weights in [*np.eye(n_assets)[:_MAX_MARGINALS], *_example_portfolios(n_assets)]:
        _check_portfolio(law, weights, draws @ weights)
    for hook in ("shortfall_function", "quantile_function"):
        if defines_hook(law, hook):
            function = as_structured(getattr(law, hook)(_TAIL_PROBABILITY), hook)
            _check_risk_function(function, law.assets, hook, homogeneous=True)
    if defines_hook(law, "log_density") and n_assets <= _MAX_DENSITY_ASSETS:
        _check_density(law, draws)
    if defines_hook(law, "cumulant_function"):
        _check_cumulants(law, draws)
    if defines_hook(law, "conditional_law") and n_assets > 1:
        _check_conditioning(law, draws)
    if defines_hook(law, "saved_form"):
        _check_round_trip(law)


def check_rule(rule: Callable[..., Any], measure: Measure | None = None) -> None:
    """Run a rule on scenarios of five assets, freely and under each kind of constraint.

    Its weights must be finite, keep the constraints, and not depend on the order of the assets.

    Parameters
    ----------
    rule : callable
        ``rule(law, measure, *, constraints=None)``, which returns an allocation or weights.
    measure : Measure, optional
        By default the 95% expected shortfall.

    Raises
    ------
    AssertionError
        If a check fails. It is also a `TailparityError`, and names the fault.

    Examples
    --------
    >>> check_rule(minimum_risk)
    """
    measure = measure or ExpectedShortfall(0.95)

    def run_rule(law: JointLaw, **options: Constraints) -> pd.Series:
        result = rule(law, measure, **options)
        if isinstance(result, Frontier):
            result = result[-1]
        weights = result.weights if hasattr(result, "risk") else result
        return pd.Series(labels.vector(weights, law.assets, "the rule's weights"), law.assets)

    returns = _example_returns()
    law = Empirical(returns)
    unconstrained = run_rule(law)
    reordered = run_rule(Empirical(returns.iloc[:, ::-1]))
    _require(
        (unconstrained - reordered).abs().max() < _WEIGHT_TOLERANCE,
        "The weights depend on the order of assets",
    )

    # Each of these constraints rules out the unconstrained weights.
    largest: Any = unconstrained.idxmax()
    cap = 0.8 * unconstrained[largest]
    equal_weight = 1 / len(law.assets)
    turnover = (unconstrained - equal_weight).abs().sum()
    for constraints in (
        Constraints(upper={asset: cap if asset == largest else 1 for asset in law.assets}),
        Constraints(groups={"largest": [largest]}, group_upper=cap),
        Constraints(holdings=equal_weight, max_turnover=0.9 * turnover),
    ):
        weights = run_rule(law, constraints=constraints)
        try:
            RiskProblem(law, measure, constraints).allocation(weights)
        except NoSolutionError as error:
            raise _CheckError(f"The rule does not keep its constraints. {error}") from None


def _example_returns() -> pd.DataFrame:
    """Return 500 normal draws of five assets, with unequal volatilities and correlation 0.3."""
    volatilities = np.array([0.008, 0.01, 0.012, 0.016, 0.02])
    covariance = np.outer(volatilities, volatilities) * (0.3 + 0.7 * np.eye(5))
    return Gaussian(0.05 * volatilities, covariance, assets=list("ABCDE")).sample(500, 0)


def _example_portfolios(n_assets: int) -> Array:
    """Return two long portfolios and one with shorts, as rows with a gross exposure of 1."""
    weights = np.random.default_rng(0).uniform(0.2, 1, (3, n_assets))
    weights[2, ::2] *= -1
    return np.asarray(weights / np.abs(weights).sum(axis=1, keepdims=True))


def _require(condition: object, fault: str) -> None:
    if not condition:
        raise _CheckError(f"{fault}.")


def _require_mean(values: Array, expected: float, subject: str) -> None:
    """Require that a Monte Carlo mean is within its sampling error of a formula's value."""
    mean = float(values.mean())
    standard_error = float(values.std()) / math.sqrt(len(values))
    tolerance = _MAX_STANDARD_ERRORS * standard_error + _FORMULA_TOLERANCE * abs(expected)
    _require(
        abs(mean - expected) <= tolerance,
        f"{subject} is {expected:.6g}, but the draws give {mean:.6g} ± {standard_error:.2g}",
    )


def _require_moment(deviations: Array, order: int, expected: float, subject: str) -> None:
    """Require that a central moment agrees with the draws, as far as they can tell.

    Under heavy tails the draws miss much of a moment. They can then show only that a formula for an
    even moment is too small.
    """
    powers = deviations**order
    squares = np.square(powers)
    is_heavy_tailed = squares.max() > _DOMINANT_SHARE * squares.sum()
    if not is_heavy_tailed or (order % 2 == 0 and expected < powers.mean()):
        _require_mean(powers, expected, subject)


def _check_conditioning(law: JointLaw, draws: Array) -> None:
    """Compare the first asset's law, given a portfolio's loss, with the draws near that loss."""
    weights = _example_portfolios(len(law.assets))[0]
    returns = draws @ weights
    low, high = np.quantile(returns, _CONDITIONING_BAND)
    if low == high:
        return
    is_near = (low <= returns) & (returns <= high)
    given = returns[is_near]
    first = draws[is_near, 0]
    is_first = np.arange(len(weights)) == 0
    conditional = law.conditional_law(weights[None], given.mean(keepdims=True), is_first)
    mean, covariance = conditional.moments()
    subject = f"of {labels.show(law.assets[0])}, given a portfolio's return,"
    _require_mean(first, float(np.ravel(mean)[0]), f"The mean {subject}")
    # The band has some width, and what that explains is no part of the conditional variance.
    residuals = first - np.polyval(np.polyfit(given, first, 1), given)
    if residuals.var() > _FORMULA_TOLERANCE * draws[:, 0].var():
        variance = float(np.ravel(covariance)[0])
        _require_moment(residuals, 2, variance, f"The variance {subject}")


def _check_portfolio(law: JointLaw, weights: Array, returns: Array) -> None:
    """Compare one portfolio's mean, variance, ES and VaR with its simulated returns."""
    p = _TAIL_PROBABILITY
    portfolio_law = law.portfolio(weights)
    of_weights = f"of the weights {labels.listing(weights.round(3))}"

    covariance = get_covariance(law)
    if covariance is not None:
        mean = float(weights @ get_mean(law))
        variance = float(weights @ (covariance @ weights))
        _require_mean(returns, mean, f"The mean {of_weights}")
        _require_moment(returns - mean, 2, variance, f"The variance {of_weights}")
        _require(
            math.isclose(portfolio_law.var(), variance, rel_tol=_FORMULA_TOLERANCE),
            f"portfolio_law has another variance {of_weights}",
        )

    sample_var = -float(np.quantile(returns, p))
    if defines_hook(law, "shortfall_function"):
        es = as_structured(law.shortfall_function(p))(weights).value
        # ES = VaR + E[max(loss - VaR, 0)] / p, as Rockafellar and Uryasev write it.
        _require_mean(
            sample_var + np.maximum(-returns - sample_var, 0) / p, es, f"The ES {of_weights}"
        )
        _require(
            math.isclose(portfolio_law.expected_shortfall(1 - p), es, rel_tol=_FORMULA_TOLERANCE),
            f"portfolio_law has another ES {of_weights}",
        )

    if defines_hook(law, "quantile_function"):
        var = as_structured(law.quantile_function(p))(weights).value
        # A confidence interval from order statistics, whose ranks are binomial.
        margin = _MAX_STANDARD_ERRORS * math.sqrt(p / len(returns))
        low, high = np.quantile(-returns, np.clip([1 - p - margin, 1 - p + margin], 0, 1))
        slack = _FORMULA_TOLERANCE * abs(var)
        _require(
            low - slack <= var <= high + slack,
            f"The VaR {of_weights} is {var:.6g}, but the draws give {sample_var:.6g}",
        )


def _check_density(law: JointLaw, draws: Array) -> None:
    """Check the density f by importance sampling: E[g(X) / f(X)] = 1 for any other density g.

    g is a normal density that is narrower than the draws, so that the ratio stays bounded.
    """
    if np.linalg.matrix_rank(draws - draws[0]) < len(law.assets):
        return  # a singular law has no density
    winsorized = draws.clip(*np.quantile(draws, [_TAIL_PROBABILITY, 1 - _TAIL_PROBABILITY], axis=0))
    narrow = Gaussian(np.median(draws, axis=0), np.cov(winsorized.T) / 2)
    ratios = np.exp(narrow.log_density(draws) - law.log_density(draws))
    _require_mean(ratios, 1, "The total probability under log_density")


def _check_cumulants(law: JointLaw, draws: Array) -> None:
    """Compare the cumulants of order 2 to 4 with the draws, and check their derivatives."""
    try:
        cumulants = law.cumulant_function()
    except InputError:
        return  # the law says that it lacks four moments
    for weights in _example_portfolios(len(law.assets)):
        k2, k3, k4 = (cumulant.value for cumulant in cumulants(weights))
        deviations = (draws - get_mean(law)) @ weights
        for order, moment in {2: k2, 3: k3, 4: k4 + 3 * k2**2}.items():
            subject = f"By cumulant_function, central moment {order}"
            _require_moment(deviations, order, moment, subject)
    for order in (2, 3, 4):
        function = smooth_risk(partial(_select_cumulant, cumulants, order), law)
        _check_risk_function(function, law.assets, f"cumulant {order}", homogeneous=False)


def _select_cumulant(cumulants: Cumulants, order: int, weights: Array) -> Any:
    """Return the cumulant of one order with its derivatives, as `smooth_risk` takes them."""
    return cumulants(weights)[order - 2]


def _check_round_trip(law: JointLaw) -> None:
    """Check that a law has the same assets and draws after it is saved and loaded."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "law.json")
        save(law, path)
        loaded = load(path)
    _require(
        loaded.assets.equals(law.assets)
        and np.allclose(loaded.sample(5, 1), law.sample(5, 1), atol=0),
        "The law differs after saving and loading",
    )


def _check_risk_function(
    function: RiskFunction, assets: pd.Index, name: str, *, homogeneous: bool
) -> None:
    """Check a risk function's gradient and Hessian, Euler's sum, and any claim of convexity."""
    portfolios = _example_portfolios(len(assets))
    steps = _DIFFERENCE_STEP * np.eye(len(assets))
    for weights in portfolios:
        risk = function(weights)
        neighbours = [(function(weights + step), function(weights - step)) for step in steps]
        slopes = np.array([up.value - down.value for up, down in neighbours]) / (
            2 * _DIFFERENCE_STEP
        )
        largest_slope = np.abs(slopes).max()
        worst = int(np.abs(slopes - risk.gradient).argmax())
        _require(
            abs(slopes[worst] - risk.gradient[worst]) <= _GRADIENT_TOLERANCE * largest_slope,
            f"The gradient of {name} in {assets[worst]} is {risk.gradient[worst]:.6g}, "
            f"but its values change at the rate {slopes[worst]:.6g}",
        )

        if function.smooth and risk.hessian:
            changes = np.array([up.gradient - down.gradient for up, down in neighbours])
            curvatures = changes / (2 * _DIFFERENCE_STEP)
            error = np.abs(curvatures - np.asarray(risk.hessian())).max()
            _require(
                error <= _HESSIAN_TOLERANCE * max(np.abs(curvatures).max(), largest_slope),
                f"The Hessian of {name} does not fit its gradient, or it is not convex",
            )

        if homogeneous:
            _require(
                euler_error(weights, risk) < _FORMULA_TOLERANCE,
                f"Contributions to {name} sum to {weights @ risk.gradient:.6g}, not to the risk of "
                f"{risk.value:.6g}. If it is not homogeneous, set homogeneous = False",
            )

        if function.convex:  # it must then lie above each of its tangent planes
            for other in portfolios:
                tangent = risk.value + risk.gradient @ (other - weights)
                _require(
                    function(other).value >= tangent - _FORMULA_TOLERANCE * largest_slope,
                    f"{name} is not convex, as it claims",
                )
