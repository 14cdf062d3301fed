"""Risk parity between the halves of a tree of correlations."""

import numpy as np
import pandas as pd

from tailparity._core import checks
from tailparity._core.errors import InputError
from tailparity._core.registry import register
from tailparity._core.types import Array
from tailparity.allocation._cash import warn_of_cash
from tailparity.allocation._problem import RiskProblem
from tailparity.allocation._results import Allocation
from tailparity.allocation._solvers.riskless import riskless_mix
from tailparity.allocation.constraints._constraints import Constraints
from tailparity.allocation.measures._base import Measure
from tailparity.distributions import JointLaw, covariance_of

_LINKAGES = "ward", "single", "complete", "average", "weighted", "centroid", "median"


@register("rule", "hierarchical")
def hierarchical_risk_parity(
    law: JointLaw,
    measure: Measure,
    *,
    linkage: str = "ward",
    constraints: Constraints | None = None,
) -> Allocation:
    """Line up the assets by a tree of their correlations, and halve that line again and again.

    Two halves share their weight in inverse proportion to their risks. A half's risk is that of its
    assets in inverse proportion to their own.

    Parameters
    ----------
    law : joint law
    measure : risk measure
    linkage : str, default "ward"
        A method of `scipy.cluster.hierarchy.linkage`. The paper has "single".
    constraints : Constraints, optional
        The result is the nearest portfolio within them.

    Returns
    -------
    Allocation

    See Also
    --------
    risk_budgeting : Makes the shares of risk exactly equal.

    References
    ----------
    López de Prado, "Building Diversified Portfolios that Outperform Out of Sample".

    Examples
    --------
    >>> law = Gaussian(0, [[0.01, 0], [0, 0.09]])
    >>> hierarchical_risk_parity(law, Volatility()).weights.round(2).tolist()
    [0.75, 0.25]
    """
    problem = RiskProblem(law, measure, constraints)
    checks.choice(linkage, _LINKAGES, "linkage")
    if problem._allowed().total <= 0:
        raise InputError("This rule holds long positions, so it needs a positive budget.")
    alone, weights = problem._own_risks(), np.ones(len(law.assets))
    lines = [_line(law, linkage)]
    for line in lines:
        if len(line) > 1:
            halves = np.split(line, [len(line) // 2])
            risks = [_risk_of(problem, half, alone) for half in halves]
            for half, other in zip(halves, risks[::-1], strict=True):
                weights[half] *= other / sum(risks)
            lines += halves
    found = problem.nearest(weights)
    warn_of_cash(found.weights.to_numpy(), np.ones(len(weights)), law.assets)
    return found


def _line(law: JointLaw, method: str) -> np.ndarray:
    """The leaves in order. The tree is grown in the order of the names, and not of the columns."""
    from scipy.cluster.hierarchy import leaves_list, linkage

    covariance = covariance_of(law)
    if covariance is None:
        raise InputError(f"{law} has no correlations to cluster. Use a family such as nig.")
    order = np.argsort(law.assets if law.assets.dtype.kind in "iuf" else [*map(str, law.assets)])
    if len(order) == 1:
        return order
    scales = np.sqrt(covariance.diagonal())
    scales = np.where(scales > 0, scales, 1)
    correlations = (np.asarray(covariance) / np.outer(scales, scales))[np.ix_(order, order)]
    distances = np.sqrt((1 - correlations[np.triu_indices(len(order), 1)]).clip(0) / 2)
    return np.asarray(order[leaves_list(linkage(distances, method, optimal_ordering=True))])


def _risk_of(problem: RiskProblem, members: np.ndarray, alone: Array) -> float:
    if len(members) == 1:
        return float(alone[members[0]])
    weights = np.zeros(len(alone))
    weights[members] = 1 / alone[members] / (1 / alone[members]).sum()
    risk = problem.function(weights).value
    if risk <= 0:
        raise riskless_mix(pd.Series(weights, problem.assets), problem.measure)
    return risk
