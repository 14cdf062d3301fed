"""The risk of given weights, split by asset."""

from tailparity._core.types import ByAsset
from tailparity.allocation._problem import RiskProblem
from tailparity.allocation._results import Allocation
from tailparity.allocation.measures._base import Measure
from tailparity.distributions import JointLaw


def risk_contributions(
    law: JointLaw, weights: ByAsset, measure: Measure, *, in_money: bool | None = None
) -> Allocation:
    """Split a portfolio's risk among its assets, by Euler's theorem.

    Asset i contributes ``w[i] * dR/dw[i]``. The derivative is analytic.

    Parameters
    ----------
    law : joint law
    weights : float, sequence, dict or pandas.Series
        Fractions or amounts of money, of any sign; they are not rescaled. A dict or Series is
        matched by name, and a dict may leave out what is not held.
    measure : risk measure
    in_money : bool, optional
        Whether the weights are amounts of money. It decides how the result is shown, and changes
        no figure. By default they are taken for money if their absolute values sum to over 20.

    Returns
    -------
    Allocation

    See Also
    --------
    risk_budgeting : Finds the weights that give chosen shares.
    factor_risk_contributions : Splits the same risk by factor.

    Examples
    --------
    >>> law = Gaussian(0, [[0.09, 0], [0, 0.16]])
    >>> risk_contributions(law, [1, 1], Volatility()).shares.round(2).tolist()
    [0.36, 0.64]
    """
    problem = RiskProblem(law, measure)
    problem._require_shares()
    found = problem.allocation(weights, in_money=in_money)
    found._require_shares()  # these weights may show what the problem's own trial did not
    return found
