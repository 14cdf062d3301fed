"""From a law to risk contributions and weights."""

from tailparity.allocation import _earlier  # noqa: F401
from tailparity.allocation._concentration import concentration
from tailparity.allocation._problem import RiskProblem
from tailparity.allocation._results import Allocation, Frontier, LookThrough
from tailparity.allocation.constraints._constraints import Constraints
from tailparity.allocation.factors._result import FactorAllocation
from tailparity.allocation.factors._rules import (
    factor_risk_budgeting,
    factor_risk_contributions,
    look_through,
    minimum_concentration,
)
from tailparity.allocation.measures._base import Measure
from tailparity.allocation.measures._entropic import EntropicVaR
from tailparity.allocation.measures._modified import ModifiedES, ModifiedVaR
from tailparity.allocation.measures._semideviation import SemiDeviation
from tailparity.allocation.measures._spectral import SpectralRisk
from tailparity.allocation.measures._standard import (
    ExpectedShortfall,
    MeanAbsoluteDeviation,
    StandardDeviationRisk,
    ValueAtRisk,
    Volatility,
    WorstLoss,
)
from tailparity.allocation.measures._trimmed import TrimmedES
from tailparity.allocation.rules._budgeting import (
    equal_weights,
    naive_risk_parity,
    risk_budgeting,
    subset_risk_parity,
)
from tailparity.allocation.rules._contributions import risk_contributions
from tailparity.allocation.rules._hierarchical import hierarchical_risk_parity
from tailparity.allocation.rules._minimum import efficient_frontier, maximum_return, minimum_risk
from tailparity.allocation.rules._ratio import maximum_diversification, maximum_ratio

# isort: split
# For the other layers. These are not public, and may change.
from tailparity.allocation._inputs import MAX_LEVERAGE as MAX_LEVERAGE
from tailparity.allocation._inputs import are_amounts as are_amounts
from tailparity.allocation._inputs import group_by_asset as group_by_asset
from tailparity.allocation._results import OTHER as OTHER
from tailparity.allocation._results import choose_formats as choose_formats
from tailparity.allocation._results import describe_allocation as describe_allocation
from tailparity.allocation.constraints._constraints import limits_trades as limits_trades
from tailparity.allocation.constraints._rebalance import at_rebalance as at_rebalance
from tailparity.allocation.constraints._words import limits_in_words as limits_in_words
from tailparity.allocation.factors._result import describe_factors as describe_factors
from tailparity.allocation.factors._result import split_by_factor as split_by_factor

__all__ = [
    "Allocation",
    "Constraints",
    "EntropicVaR",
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
    "minimum_concentration",
    "minimum_risk",
    "naive_risk_parity",
    "risk_budgeting",
    "risk_contributions",
    "subset_risk_parity",
]

# RENAMED
MOST_LEVERAGE = MAX_LEVERAGE
group_of_each = group_by_asset
