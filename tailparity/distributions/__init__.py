"""Immutable laws: moments, quantiles, expected shortfall and their derivatives.

Each folder imports only those before it: `_numerics`, `univariate`, `risk`, `joint`, `views`.
"""

from tailparity.distributions import _compat  # noqa: F401
from tailparity.distributions.joint._base import JointLaw
from tailparity.distributions.joint._components import IndependentComponents
from tailparity.distributions.joint._empirical import Empirical
from tailparity.distributions.joint._gaussian import Gaussian
from tailparity.distributions.joint._mghyp import MGHyp
from tailparity.distributions.joint._paths import Paths
from tailparity.distributions.joint._smoothed import Smoothed
from tailparity.distributions.risk._base import Risk, RiskFunction, smooth_risk
from tailparity.distributions.risk._elliptical import EllipticalRisk
from tailparity.distributions.risk._low_rank import LowRank
from tailparity.distributions.univariate._ghyp import GHyp
from tailparity.distributions.univariate._gig import GIG
from tailparity.distributions.univariate._mixedts import MixedTS
from tailparity.distributions.views._black_litterman import black_litterman, implied_returns
from tailparity.distributions.views._entropy_pooling import entropy_pooling

# isort: split
# For the other layers. These are not public, and may change.
from tailparity.distributions._numerics.gig_integrals import MOMENT_G as MOMENT_G
from tailparity.distributions._numerics.gig_integrals import MOMENT_INV_G as MOMENT_INV_G
from tailparity.distributions._numerics.gig_integrals import PACKED_LENGTH as PACKED_LENGTH
from tailparity.distributions._numerics.gig_integrals import Integrals as Integrals
from tailparity.distributions._numerics.gig_integrals import fill_integrals as fill_integrals
from tailparity.distributions._numerics.gig_integrals import gig_integrals as gig_integrals
from tailparity.distributions._numerics.gig_integrals import log_mode as log_mode
from tailparity.distributions.joint._base import defines_hook as defines_hook
from tailparity.distributions.joint._base import get_covariance as get_covariance
from tailparity.distributions.joint._base import get_mean as get_mean
from tailparity.distributions.joint._base import get_sample_mean as get_sample_mean
from tailparity.distributions.joint._base import get_volatilities as get_volatilities
from tailparity.distributions.joint._base import row_log_densities as row_log_densities
from tailparity.distributions.joint._base import shortfalls_after_trades as shortfalls_after_trades
from tailparity.distributions.joint._base import with_sample_mean as with_sample_mean
from tailparity.distributions.joint._conditioning import can_condition as can_condition
from tailparity.distributions.joint._conditioning import conditional_mean as conditional_mean
from tailparity.distributions.joint._conditioning import (
    regress_on_portfolios as regress_on_portfolios,
)
from tailparity.distributions.joint._dispersion import Dispersion as Dispersion
from tailparity.distributions.joint._dispersion import asset_names as asset_names
from tailparity.distributions.joint._empirical import adopt_scenarios as adopt_scenarios
from tailparity.distributions.joint._estimation import get_estimation as get_estimation
from tailparity.distributions.joint._estimation import with_estimation as with_estimation
from tailparity.distributions.joint._estimation import without_catch_up as without_catch_up
from tailparity.distributions.joint._paths import accumulate as accumulate
from tailparity.distributions.joint._sample_mean import warn_of_drift as warn_of_drift
from tailparity.distributions.joint._sample_mean import (
    warn_of_mean_mismatch as warn_of_mean_mismatch,
)
from tailparity.distributions.joint._sample_mean import warn_of_short_sample as warn_of_short_sample
from tailparity.distributions.joint._smoothed import bound_lower_tails as bound_lower_tails
from tailparity.distributions.joint._smoothed import smooth_centered as smooth_centered
from tailparity.distributions.risk._base import Envelope as Envelope
from tailparity.distributions.risk._base import StructuredRisk as StructuredRisk
from tailparity.distributions.risk._base import SumRisk as SumRisk
from tailparity.distributions.risk._base import as_structured as as_structured
from tailparity.distributions.risk._base import euler_error as euler_error
from tailparity.distributions.risk._base import (
    finite_difference_hessian as finite_difference_hessian,
)
from tailparity.distributions.risk._cumulants import Cumulants as Cumulants
from tailparity.distributions.risk._cumulants import chain_rule as chain_rule
from tailparity.distributions.risk._drawdown import ScenarioDrawdown as ScenarioDrawdown
from tailparity.distributions.risk._drawdown import find_worst_spells as find_worst_spells
from tailparity.distributions.risk._drawdown import sum_over_spells as sum_over_spells
from tailparity.distributions.risk._elliptical import Quadratic as Quadratic
from tailparity.distributions.risk._low_rank import FEW_ASSETS as FEW_ASSETS
from tailparity.distributions.risk._low_rank import Matrix as Matrix
from tailparity.distributions.risk._low_rank import signed_submatrix as signed_submatrix
from tailparity.distributions.risk._low_rank import split_low_rank as split_low_rank
from tailparity.distributions.univariate._base import ContinuousLaw as ContinuousLaw
from tailparity.distributions.univariate._base import UnivariateLaw as UnivariateLaw
from tailparity.distributions.univariate._discrete import Discrete as Discrete
from tailparity.distributions.univariate._discrete import warn_of_thin_tail as warn_of_thin_tail
from tailparity.distributions.univariate._mixedts import has_pole as has_pole
from tailparity.distributions.univariate._mixedts_score import NoisyMixedTS as NoisyMixedTS
from tailparity.distributions.univariate._normal import KERNEL_SCALES as KERNEL_SCALES
from tailparity.distributions.univariate._normal import LOG_TWO_PI as LOG_TWO_PI
from tailparity.distributions.univariate._normal import MIXTURE_WEIGHTS as MIXTURE_WEIGHTS
from tailparity.distributions.univariate._normal import Normal as Normal
from tailparity.distributions.views._black_litterman import check_risk_free as check_risk_free

__all__ = [
    "GIG",
    "EllipticalRisk",
    "Empirical",
    "GHyp",
    "Gaussian",
    "IndependentComponents",
    "JointLaw",
    "LowRank",
    "MGHyp",
    "MixedTS",
    "Paths",
    "Risk",
    "RiskFunction",
    "Smoothed",
    "black_litterman",
    "entropy_pooling",
    "implied_returns",
    "smooth_risk",
]
