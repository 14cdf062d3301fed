"""The measures of the loss tail: VaR, expected shortfall, and their relatives."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from tailparity._core import checks
from tailparity._core.document import format_level
from tailparity._core.errors import DoubtfulResultWarning, InputError, warn
from tailparity._core.registry import register
from tailparity._core.types import Array
from tailparity.allocation.measures._base import StandardMeasure, TailMeasure
from tailparity.distributions import (
    Empirical,
    IndependentComponents,
    JointLaw,
    MGHyp,
    RiskFunction,
    as_structured,
    get_mean,
)

_DOUBTFUL_EVAR = 4  # times ES. A normal law has 1.2, and stocks' own returns about 1.6


@register("measure", "var")
@dataclass(frozen=True, eq=False, repr=False)
class ValueAtRisk(TailMeasure):
    """The loss that is exceeded with probability ``1 - level``.

    An asset's contribution is its expected loss given that the portfolio loses exactly this much.

    Parameters
    ----------
    level : float
        The confidence, above 0.5 and below 1.
    centered : bool, default False
        Measure the loss from the mean return, not from zero.
    bandwidth : float, "silverman" or None, default None
        For scenarios: estimate the contributions by a normal kernel over the scenarios near the
        VaR, and not from the one scenario at it. A number is the kernel's width, in standard
        deviations of the portfolio. The VaR itself does not change. Other laws need no smoothing.

    See Also
    --------
    ExpectedShortfall : Sees the whole tail, and is convex, so it suits the rules better.

    References
    ----------
    Gourieroux, Laurent and Scaillet (2000), "Sensitivity Analysis of Values at Risk".

    Epperlein and Smillie (2006), "Cracking VaR with Kernels".

    Examples
    --------
    >>> law = FilteredEstimator().fit(returns).distribution_
    >>> risk = risk_contributions(law, 0.2, ValueAtRisk(0.99)).risk
    >>> round(risk, 3)
    0.03
    """

    bandwidth: float | Literal["silverman"] | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        if isinstance(self.bandwidth, str):
            checks.choice(self.bandwidth, ["silverman"], "bandwidth rule")
        elif self.bandwidth is not None:
            checks.positive(self.bandwidth, "bandwidth")

    @property
    def name(self) -> str:
        """What tables and messages call the measure."""
        return f"{format_level(self.level)} VaR"

    def function(self, law: JointLaw) -> RiskFunction:
        """Return the risk under a law, as a function of the weights."""
        function = law.quantile_function(1 - self.level)
        if self.bandwidth is not None:
            width = None if isinstance(self.bandwidth, str) else self.bandwidth
            function = as_structured(function).with_kernel(width)
        return self._centered(function, law)

    def review(self, law: JointLaw, weights: Array) -> None:
        """Warn if the tail is too thin, or if the contributions come from one scenario."""
        super().review(law, weights)
        if isinstance(law, Empirical) and self.bandwidth is None and np.count_nonzero(weights) > 1:
            warn(
                "On scenarios, contributions to VaR come from the one row at the quantile, and are "
                "noise. Set bandwidth to 'silverman', or use ES or a Smoothed law.",
                DoubtfulResultWarning,
            )


@register("measure", "es")
class ExpectedShortfall(TailMeasure):
    """The mean loss in the worst ``1 - level`` of outcomes, also called CVaR.

    An asset's contribution is its mean loss in those same outcomes.

    Parameters
    ----------
    level : float
        The confidence, above 0.5 and below 1.
    centered : bool, default False
        Measure the loss from the mean return, not from zero.

    See Also
    --------
    ValueAtRisk : The loss at which the tail begins.
    SpectralRisk : A blend of several levels.

    References
    ----------
    Acerbi and Tasche (2002), "On the Coherence of Expected Shortfall".

    Examples
    --------
    >>> risk = risk_contributions(Empirical(returns), 0.2, ExpectedShortfall(0.975)).risk
    >>> round(risk, 3)
    0.042
    """

    @property
    def name(self) -> str:
        """What tables and messages call the measure."""
        return f"{format_level(self.level)} expected shortfall"

    def function(self, law: JointLaw) -> RiskFunction:
        """Return the risk under a law, as a function of the weights."""
        return self._centered(law.shortfall_function(1 - self.level), law)


@register("measure", "spectral")
@dataclass(frozen=True, eq=False, repr=False)
class SpectralRisk(StandardMeasure):
    """A weighted mean of ES at several levels, which gives a worse loss more weight.

    Parameters
    ----------
    spectrum : dict
        A positive weight for each confidence level. The weights are scaled to sum to 1.
    centered : bool, default False
        Measure the loss from the mean return, not from zero.

    References
    ----------
    Acerbi (2002), "Spectral Measures of Risk: A Coherent Representation of Subjective Risk
    Aversion".

    Examples
    --------
    >>> measure = SpectralRisk({0.95: 0.5, 0.99: 0.5})
    >>> round(risk_contributions(Gaussian(0, [[1]]), 1, measure).risk, 3)
    2.364
    """

    spectrum: Mapping[float, float]

    def __post_init__(self) -> None:
        super().__post_init__()
        if not (hasattr(self.spectrum, "items") and len(self.spectrum)):
            raise InputError("SpectralRisk takes a weight by level, as in {0.95: 0.7, 0.99: 0.3}.")
        weights = {
            checks.confidence(level): checks.positive(weight, f"The weight of the level {level}")
            for level, weight in self.spectrum.items()
        }
        total = sum(weights.values())
        spectrum = {level: weights[level] / total for level in sorted(weights)}
        object.__setattr__(self, "spectrum", spectrum)

    @property
    def name(self) -> str:
        """What tables and messages call the measure."""
        return f"spectral risk at {', '.join(map(format_level, self.spectrum))}"

    def function(self, law: JointLaw) -> RiskFunction:
        """Return the risk under a law, as a function of the weights."""
        terms = [
            weight * law.shortfall_function(1 - level) for level, weight in self.spectrum.items()
        ]
        return self._centered(sum(terms[1:], start=terms[0]), law)

    def review(self, law: JointLaw, weights: Array) -> None:
        """Warn if the farthest tail holds less than one scenario."""
        ExpectedShortfall(max(self.spectrum)).review(law, weights)


@register("measure", "trimmed-es")
@dataclass(frozen=True, eq=False, repr=False)
class TrimmedES(TailMeasure):
    """The mean of VaR between two levels, which no single outlier can move far.

    Parameters
    ----------
    level : float
        The confidence, above 0.5 and below 1.
    outer_level : float
        A higher confidence. Losses beyond its VaR are left out.
    centered : bool, default False
        Measure the loss from the mean return, not from zero.

    See Also
    --------
    ExpectedShortfall : Averages over the whole tail.

    References
    ----------
    Mercuri and Rroji (2014), "Parametric Risk Parity", eq. 29.

    Examples
    --------
    >>> risk = risk_contributions(Empirical(returns), 0.2, TrimmedES(0.95, 0.99)).risk
    >>> round(risk, 3)
    0.026
    """

    outer_level: float

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "outer_level", checks.confidence(self.outer_level))
        if self.outer_level <= self.level:
            raise InputError(f"outer_level must be above level, which is {self.level:g}.")

    @property
    def name(self) -> str:
        """What tables and messages call the measure."""
        return f"{format_level(self.level)} to {format_level(self.outer_level)} trimmed ES"

    def function(self, law: JointLaw) -> RiskFunction:
        """Return the risk under a law, as a function of the weights."""
        p = 1 - self.level
        outer_p = 1 - self.outer_level
        # The integral of VaR over a tail is that tail's probability times its ES.
        integral = p * law.shortfall_function(p) - outer_p * law.shortfall_function(outer_p)
        return self._centered(integral / (p - outer_p), law)


@register("measure", "evar")
class EntropicVaR(TailMeasure):
    """The tightest bound on VaR that the moment generating function gives.

    It is the least ``(log E[exp(z loss)] - log(1 - level)) / z`` over all positive z. It lies
    between ES and the worst loss, and gives the far tail more weight than ES does. A t law has no
    moment generating function, and is refused.

    Parameters
    ----------
    level : float
        The confidence, above 0.5 and below 1.
    centered : bool, default False
        Measure the loss from the mean return, not from zero.

    See Also
    --------
    ExpectedShortfall : Is never greater.

    References
    ----------
    Ahmadi-Javid (2012), "Entropic Value-at-Risk: A New Coherent Risk Measure".

    Examples
    --------
    >>> round(risk_contributions(Gaussian(0, [[1]]), 1, EntropicVaR(0.95)).risk, 4)
    2.4477
    """

    @property
    def name(self) -> str:
        """What tables and messages call the measure."""
        return f"{format_level(self.level)} entropic VaR"

    def function(self, law: JointLaw) -> RiskFunction:
        """Return the risk under a law, as a function of the weights."""
        return self._centered(law.entropic_function(1 - self.level), law)

    def review(self, law: JointLaw, weights: Array) -> None:
        """Warn if the tail is too thin, or so heavy that the measure says little about the data."""
        super().review(law, weights)
        if not isinstance(law, MGHyp | IndependentComponents):
            return
        mean = float(weights @ get_mean(law))  # both figures are measured from it
        entropic = law.entropic_function(1 - self.level)(weights).value + mean
        shortfall = law.shortfall_function(1 - self.level)(weights).value + mean
        if entropic > _DOUBTFUL_EVAR * shortfall > 0:
            warn(
                f"Entropic VaR is {entropic / shortfall:.1f} times ES here. It rests on how "
                "the fitted tail ends, far beyond any data. Use ES, or a family such as nig.",
                DoubtfulResultWarning,
            )


@register("measure", "worst")
class WorstLoss(StandardMeasure):
    """The greatest loss over an `Empirical` law's scenarios of positive probability.

    Parameters
    ----------
    centered : bool, default False
        Measure the loss from the mean return, not from zero.

    See Also
    --------
    EntropicVaR : Lies between ES and the worst loss.

    Examples
    --------
    >>> risk = risk_contributions(Empirical(returns), 0.2, WorstLoss()).risk
    >>> round(risk, 3)
    0.099
    """

    name = "worst loss"

    def function(self, law: JointLaw) -> RiskFunction:
        """Return the risk under a law, as a function of the weights."""
        return self._centered(law.worst_loss_function(), law)
