"""Immutable laws: moments, quantiles, expected shortfall and their derivatives."""

from tailparity.distributions import _earlier  # noqa: F401
from tailparity.distributions.joint import _shifted  # noqa: F401  (a file may name its law)
from tailparity.distributions.joint._base import JointLaw
from tailparity.distributions.joint._components import IndependentComponents
from tailparity.distributions.joint._empirical import Empirical
from tailparity.distributions.joint._gaussian import Gaussian
from tailparity.distributions.joint._mghyp import MGHyp
from tailparity.distributions.joint._smoothed import Smoothed
from tailparity.distributions.risk._base import Risk, RiskFunction
from tailparity.distributions.risk._elliptical import EllipticalRisk
from tailparity.distributions.risk._low_rank import LowRank
from tailparity.distributions.risk._supplied import smooth_risk
from tailparity.distributions.univariate._ghyp import GHyp
from tailparity.distributions.univariate._gig import GIG
from tailparity.distributions.univariate._mixedts import MixedTS
from tailparity.distributions.views._black_litterman import black_litterman, implied_returns
from tailparity.distributions.views._entropy_pooling import entropy_pooling

# isort: split
# For the other layers. These are not public, and may change.
from tailparity.distributions._numerics.gig_integrals import INVERSE as INVERSE
from tailparity.distributions._numerics.gig_integrals import PLAIN as PLAIN
from tailparity.distributions._numerics.gig_integrals import WIDTH as WIDTH
from tailparity.distributions._numerics.gig_integrals import Integrals as Integrals
from tailparity.distributions._numerics.gig_integrals import fill_integrals as fill_integrals
from tailparity.distributions._numerics.gig_integrals import gig_integrals as gig_integrals
from tailparity.distributions._numerics.gig_integrals import log_mode as log_mode
from tailparity.distributions._numerics.standard_ghyp import LOG_TWO_PI as LOG_TWO_PI
from tailparity.distributions.joint._base import covariance_of as covariance_of
from tailparity.distributions.joint._base import get_sample_mean as get_sample_mean
from tailparity.distributions.joint._base import mean_of as mean_of
from tailparity.distributions.joint._base import row_log_densities as row_log_densities
from tailparity.distributions.joint._base import volatilities_of as volatilities_of
from tailparity.distributions.joint._base import with_sample_mean as with_sample_mean
from tailparity.distributions.joint._dispersion import Dispersion as Dispersion
from tailparity.distributions.joint._dispersion import asset_names as asset_names
from tailparity.distributions.joint._sample_mean import warn_of_drift as warn_of_drift
from tailparity.distributions.joint._sample_mean import warn_of_promise as warn_of_promise
from tailparity.distributions.joint._sample_mean import warn_of_short_sample as warn_of_short_sample
from tailparity.distributions.joint._shifted import unshifted as unshifted
from tailparity.distributions.risk._cumulants import Cumulants as Cumulants
from tailparity.distributions.risk._cumulants import chain as chain
from tailparity.distributions.risk._low_rank import FEW_ASSETS as FEW_ASSETS
from tailparity.distributions.risk._low_rank import Matrix as Matrix
from tailparity.distributions.risk._low_rank import signed_part as signed_part
from tailparity.distributions.risk._structured import Envelope as Envelope
from tailparity.distributions.risk._structured import StructuredRisk as StructuredRisk
from tailparity.distributions.risk._supplied import differenced_hessian as differenced_hessian
from tailparity.distributions.risk._supplied import euler_miss as euler_miss
from tailparity.distributions.risk._supplied import structured as structured
from tailparity.distributions.univariate._base import ContinuousLaw as ContinuousLaw
from tailparity.distributions.univariate._base import UnivariateLaw as UnivariateLaw
from tailparity.distributions.univariate._blurred import Blurred as Blurred
from tailparity.distributions.univariate._discrete import Discrete as Discrete
from tailparity.distributions.univariate._discrete import warn_of_thin_tail as warn_of_thin_tail
from tailparity.distributions.univariate._mixedts import has_pole as has_pole
from tailparity.distributions.univariate._mixture import CHANCES as CHANCES
from tailparity.distributions.univariate._mixture import STRETCHES as STRETCHES
from tailparity.distributions.univariate._normal import Normal as Normal
from tailparity.distributions.views._black_litterman import period_rate as period_rate
from tailparity.distributions.views._given import expected_given as expected_given
from tailparity.distributions.views._given import regressed as regressed
from tailparity.distributions.views._trades import shortfalls_after as shortfalls_after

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
    "Risk",
    "RiskFunction",
    "Smoothed",
    "black_litterman",
    "entropy_pooling",
    "implied_returns",
    "smooth_risk",
]

# RENAMED
noted_sample_mean = get_sample_mean


def note_sample_mean(law: JointLaw, mean: object) -> None:
    """Set the sample mean in place. Callers are to use `with_sample_mean`."""
    object.__setattr__(law, "_sample_mean", mean)
