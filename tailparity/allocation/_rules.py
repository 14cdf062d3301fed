"""Risk contributions, and the portfolios that are defined by them."""

import numpy as np
import pandas as pd

from tailparity import _labels
from tailparity._errors import InputError, NoSolutionError
from tailparity._machine import threads_for
from tailparity._types import Array, ByAsset
from tailparity.allocation._allocation import Allocation
from tailparity.allocation._descent import descend
from tailparity.allocation._measures import Measure
from tailparity.allocation._newton import is_riskless, newton
from tailparity.distributions._joint import JointLaw
from tailparity.distributions._risk_function import EllipticalRisk, Risk, RiskFunction

_AIM = 1e-10  # the solvers' goal for each share, relative to its budget
_PROMISE = 1e-9  # no portfolio is returned whose shares are further than this from the budgets


def risk_contributions(law: JointLaw, weights: ByAsset, measure: Measure) -> Allocation:
    """Split a portfolio's risk among its assets, by Euler's theorem.

    Asset i contributes ``w[i] * dR/dw[i]``. The derivative is analytic.

    Parameters
    ----------
    law : joint law
    weights : float, sequence, dict or pandas.Series
        Fractions or amounts of money, of any sign; they are not rescaled. A dict or Series is
        matched by name.
    measure : risk measure

    Returns
    -------
    Allocation

    Examples
    --------
    >>> law = Gaussian(0, [[0.09, 0], [0, 0.16]])
    >>> risk_contributions(law, [1, 1], Volatility()).shares.round(2).tolist()
    [0.36, 0.64]
    """
    function = _risk_function(law, measure)
    held = _labels.vector(weights, law.assets, "weights")
    return _allocation(law, held, function(held), measure)


def risk_budgeting(
    law: JointLaw, measure: Measure, *, budgets: ByAsset | None = None
) -> Allocation:
    """The long-only, fully invested portfolio whose risk shares equal the budgets.

    Parameters
    ----------
    law : joint law
    measure : risk measure
    budgets : float, sequence, dict or pandas.Series, optional
        Each asset's part of the risk, scaled to sum to 1. Equal by default, which is risk parity.
        A budget of zero gives a weight of zero. A dict or Series is matched by name.

    Returns
    -------
    Allocation
        Its shares were checked to lie within 1e-9 of the budgets.

    Raises
    ------
    NoSolutionError
        If some long-only mix has no risk. The error names it.

    References
    ----------
    Roncalli and Weisang, "Beyond Risk Parity: Using Non-Gaussian Risk Measures and Risk Factors".

    Examples
    --------
    >>> law = Gaussian(0, [[0.01, 0], [0, 0.09]])
    >>> risk_budgeting(law, ExpectedShortfall(0.95)).weights.round(2).tolist()
    [0.75, 0.25]
    """
    function = _risk_function(law, measure)
    if not function.smooth:
        raise InputError(
            f"Budgeting on the {measure} of scenarios is not supported. "
            "Use Volatility(), or fit a law with MGHypEstimator or GaussianEstimator."
        )
    assets = law.assets
    shares = _budgets(budgets, assets)
    held = shares > 0
    if held.all():
        return _allocation(law, *_solve(function, shares, assets, measure), measure)
    weights = np.zeros(len(assets))
    weights[held], _ = _solve(function.restricted(held), shares[held], assets[held], measure)
    return _allocation(law, weights, function(weights), measure)


def naive_risk_parity(law: JointLaw, measure: Measure) -> Allocation:
    """Weights in inverse proportion to each asset's own risk, ignoring dependence.

    Parameters
    ----------
    law : joint law
    measure : risk measure

    Returns
    -------
    Allocation
        Its shares take dependence into account, so they are in general not equal.

    Raises
    ------
    NoSolutionError
        If an asset has no risk of its own.
    """
    function = _risk_function(law, measure)
    alone = function.standalone()
    _refuse_riskless_asset(alone, law.assets, measure)
    weights = 1 / alone / (1 / alone).sum()
    return _allocation(law, weights, function(weights), measure)


def _risk_function(law: JointLaw, measure: Measure) -> RiskFunction:
    if not isinstance(law, JointLaw):
        raise InputError(
            f"law must be a joint law, not {type(law).__name__}. "
            "For example: MGHypEstimator().fit(returns).distribution_."
        )
    if not isinstance(measure, Measure):
        choices = (
            "Volatility(), StandardDeviationRisk(c), ValueAtRisk(level), ExpectedShortfall(level)"
        )
        raise InputError(f"measure must be a risk measure, not {measure!r}. Choose from {choices}.")
    return measure._function(law)


def _allocation(law: JointLaw, weights: Array, risk: Risk, measure: Measure) -> Allocation:
    if risk.value == 0 or not np.isfinite(risk.gradient).all():
        raise InputError(
            f"This portfolio's {measure} cannot be split into shares: its weights are zero, hedge "
            "each other exactly, or leave it with no risk. Change the weights."
        )
    return Allocation(law.assets, weights, risk, measure)


def _budgets(budgets: ByAsset | None, assets: pd.Index) -> Array:
    values = _labels.vector(1 if budgets is None else budgets, assets, "budgets")
    if (values < 0).any():
        negative = _labels.listing(assets[values < 0])
        raise InputError(f"The budget of {negative} is negative. Use 0 to leave an asset out.")
    if not values.any():
        raise InputError("All budgets are zero. Give at least one asset a positive budget.")
    values /= values.max()
    return values / float(values.sum())


def _solve(
    function: RiskFunction, budgets: Array, assets: pd.Index, measure: Measure
) -> tuple[Array, Risk]:
    """The checked solution for positive budgets."""
    scales = function.scales()
    start = np.sqrt(budgets) / np.where(scales > 0, scales, scales.max() or 1)
    with threads_for(len(assets)):
        if isinstance(function, EllipticalRisk):
            start = descend(function, budgets, start, _AIM / 2)
        weights, risk = newton(function, budgets, start, _AIM)
    miss = np.abs(weights * risk.gradient / (risk.value or np.nan) - budgets).max()
    if miss <= _PROMISE and not is_riskless(weights, risk, scales):
        return weights, risk

    _refuse_riskless_asset(function.standalone(), assets, measure)
    if is_riskless(weights, risk, scales, ratio=1e-3):
        raise _riskless_mix(pd.Series(weights, assets), measure)
    raise NoSolutionError(
        f"No portfolio was found whose shares of {measure} meet the budgets. The search ended at "
        f"{_describe(pd.Series(weights, assets))}. If these assets hedge each other exactly, leave "
        "one out; otherwise try a higher level or a centered measure."
    )


def _refuse_riskless_asset(alone: Array, assets: pd.Index, measure: Measure) -> None:
    if alone.min() <= 0:
        weights = (np.arange(len(alone)) == alone.argmin()).astype(float)
        raise _riskless_mix(pd.Series(weights, assets), measure)


def _describe(weights: pd.Series) -> str:
    largest = weights[weights >= 1e-3 * weights.max()].sort_values(ascending=False, kind="stable")
    return _labels.listing(f"{weight:.1%} {name}" for name, weight in largest.items())


def _riskless_mix(weights: pd.Series, measure: Measure) -> NoSolutionError:
    return NoSolutionError(
        f"Risk cannot be shared out, because a long-only portfolio has no {measure}, or next to "
        f"none: {_describe(weights)}. Leave one of its assets out. If its mean return is the "
        "cause, a higher level or a centered measure also helps.",
        portfolio=weights,
    )
