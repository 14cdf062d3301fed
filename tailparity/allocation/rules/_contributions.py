"""Risk contributions, and the steps that every rule begins and ends with."""

import numpy as np
import pandas as pd

from tailparity._core import labels
from tailparity._core.errors import InputError, NoSolutionError
from tailparity._core.types import Array, ByAsset
from tailparity.allocation._allocation import Allocation
from tailparity.allocation._solvers.minimize import Optimum
from tailparity.allocation._solvers.riskless import describe
from tailparity.allocation.constraints._region import Region
from tailparity.allocation.measures._standard import Measure
from tailparity.distributions.joint._base import JointLaw
from tailparity.distributions.risk._base import Risk, RiskFunction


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
    function = risk_function(law, measure)
    held = labels.vector(weights, law.assets, "weights")
    return allocation(law, held, function(held), measure)


def risk_function(law: JointLaw, measure: Measure) -> RiskFunction:
    """The risk as a function of the weights, once the two arguments are checked."""
    if not isinstance(law, JointLaw):
        raise InputError(
            f"law must be a joint law, not {type(law).__name__}. "
            "For example: MGHypEstimator().fit(returns).distribution_."
        )
    if not isinstance(measure, Measure):
        choices = "Volatility(), ValueAtRisk(level), ExpectedShortfall(level) or another measure"
        raise InputError(f"measure must be a risk measure, not {measure!r}. Choose from {choices}.")
    return measure._function(law)


def allocation(
    law: JointLaw,
    weights: Array,
    risk: Risk,
    measure: Measure,
    budgets: Array | None = None,
    region: Region | None = None,
) -> Allocation:
    """The result, provided that its risk can be split."""
    if risk.value == 0 or not np.isfinite(risk.gradient).all():
        raise InputError(
            f"This portfolio's {measure} cannot be split into shares: its weights are zero, hedge "
            "each other exactly, or leave it with no risk. Change the weights."
        )
    measure._review(law, weights)
    binding = region.binding(weights) if region else []
    return Allocation(law.assets, law._mean(), weights, risk, measure, budgets, binding)


def verified(
    function: RiskFunction, found: Optimum, region: Region, signs: Array, measure: Measure
) -> tuple[Array, Risk]:
    """A solver's answer without its rounding, once it is seen to keep within the region."""
    weights = region.tidied(found.weights, signs)
    if not (found.converged and region.holds(weights) and abs(signs @ weights - 1) < 1e-9):
        raise NoSolutionError(
            f"The search under {measure} did not settle; it ended at "
            f"{describe(pd.Series(found.weights, region.assets))}. Look for assets that hedge each "
            "other exactly, constraints that leave almost no room, or short sales without a bound."
        )
    risk = function(weights)
    if function.smooth and risk.value - found.risk.value > 1e-6 * abs(found.risk.value):
        # Beside an asset of almost no risk, even the smallest weights are real hedges.
        finer = region.tidied(found.weights, signs, noise=1e-16)
        weights, risk = (finer, function(finer)) if region.holds(finer) else (weights, risk)
    if function.envelope():
        split = float(weights @ found.risk.gradient)  # the risk, but for the solver's last gap
        risk = risk._replace(gradient=found.risk.gradient * (risk.value / split if split else 1))
    return weights, risk
