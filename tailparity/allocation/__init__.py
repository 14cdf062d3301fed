"""Risk contributions and portfolio weights, from a joint law and a risk measure.

A measure turns the law into a risk function, and `Constraints` become a `Region`. A rule poses a
`Problem` on these, the solvers answer it, and the checked answer becomes an `Allocation`.
"""

from tailparity.allocation import _compat  # noqa: F401
from tailparity.allocation._concentration import concentration
from tailparity.allocation._constraints import Constraints
from tailparity.allocation._mean_risk_rules import (
    efficient_frontier,
    maximum_diversification,
    maximum_ratio,
    maximum_return,
    maximum_utility,
    minimum_risk,
)
from tailparity.allocation._parity_rules import (
    equal_weights,
    hierarchical_risk_parity,
    naive_risk_parity,
    risk_budgeting,
    risk_contributions,
    subset_risk_parity,
)
from tailparity.allocation._problem import RiskProblem
from tailparity.allocation._results import Allocation, Frontier, LookThrough
from tailparity.allocation.factors._result import FactorAllocation
from tailparity.allocation.factors._rules import (
    factor_risk_budgeting,
    factor_risk_contributions,
    look_through,
    minimum_concentration,
)
from tailparity.allocation.measures._base import Measure
from tailparity.allocation.measures._dispersion import (
    MeanAbsoluteDeviation,
    SemiDeviation,
    StandardDeviationRisk,
    Volatility,
)
from tailparity.allocation.measures._drawdown import ExpectedDrawdown
from tailparity.allocation.measures._modified import ModifiedES, ModifiedVaR
from tailparity.allocation.measures._tail import (
    EntropicVaR,
    ExpectedShortfall,
    SpectralRisk,
    TrimmedES,
    ValueAtRisk,
    WorstLoss,
)

# isort: split
# For the other layers. These are not public, and may change.
from tailparity.allocation._constraints import constraints_at_rebalance as constraints_at_rebalance
from tailparity.allocation._constraints import describe_constraints as describe_constraints
from tailparity.allocation._constraints import find_budget_groups as find_budget_groups
from tailparity.allocation._constraints import limits_turnover as limits_turnover
from tailparity.allocation._inputs import MAX_LEVERAGE as MAX_LEVERAGE
from tailparity.allocation._inputs import are_amounts as are_amounts
from tailparity.allocation._inputs import group_by_asset as group_by_asset
from tailparity.allocation._inputs import list_members as list_members
from tailparity.allocation._inputs import parse_partial_vector as parse_partial_vector
from tailparity.allocation._results import OTHER as OTHER
from tailparity.allocation._results import choose_formats as choose_formats
from tailparity.allocation._results import describe_allocation as describe_allocation
from tailparity.allocation.factors._result import describe_factors as describe_factors
from tailparity.allocation.factors._result import split_by_factor as split_by_factor

__all__ = [
    "Allocation",
    "Constraints",
    "EntropicVaR",
    "ExpectedDrawdown",
    "ExpectedShortfall",
    "FactorAllocation",
    "Frontier",
    "LookThrough",
    "MeanAbsoluteDeviation",
    "Measure",
    "ModifiedES",
    "ModifiedVaR",
    "RiskProblem",
    "SemiDeviation",
    "SpectralRisk",
    "StandardDeviationRisk",
    "TrimmedES",
    "ValueAtRisk",
    "Volatility",
    "WorstLoss",
    "concentration",
    "efficient_frontier",
    "equal_weights",
    "factor_risk_budgeting",
    "factor_risk_contributions",
    "hierarchical_risk_parity",
    "look_through",
    "maximum_diversification",
    "maximum_ratio",
    "maximum_return",
    "maximum_utility",
    "minimum_concentration",
    "minimum_risk",
    "naive_risk_parity",
    "risk_budgeting",
    "risk_contributions",
    "subset_risk_parity",
]
