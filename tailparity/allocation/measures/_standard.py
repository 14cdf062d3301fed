"""The measures that come straight from a law's moments or its tails."""

from dataclasses import dataclass, field

import numpy as np

from tailparity._core import checks
from tailparity._core.errors import DoubtfulResultWarning, warn
from tailparity._core.registry import register
from tailparity._core.types import Array
from tailparity.allocation.measures._base import StandardMeasure, TailMeasure
from tailparity.distributions import (
    EllipticalRisk,
    Empirical,
    JointLaw,
    RiskFunction,
    mean_of,
    structured,
)


@register("measure", "volatility")
@dataclass(frozen=True, eq=False, repr=False)
class Volatility(StandardMeasure):
    """The standard deviation of the portfolio's return.

    Parameters
    ----------
    centered : bool, default False
        Has no effect, since volatility does not depend on the mean.

    See Also
    --------
    SemiDeviation : Counts only the downside.

    Examples
    --------
    >>> risk = risk_contributions(Empirical(returns), 0.2, Volatility()).risk
    >>> round(risk, 3)
    0.014
    """

    name = "volatility"

    def function(self, law: JointLaw) -> RiskFunction:
        """The risk under a law, as a function of the weights."""
        return EllipticalRisk(np.zeros(len(law.assets)), self._finite_covariance(law), 1.0)


@dataclass(frozen=True, eq=False, repr=False)
class StandardDeviationRisk(StandardMeasure):
    """The mean loss plus `c` standard deviations.

    Parameters
    ----------
    c : float
        Positive.
    centered : bool, default False
        Drop the mean, which leaves `c` times the volatility.

    See Also
    --------
    Volatility : Leaves out the mean.

    References
    ----------
    Roncalli and Weisang, "Beyond Risk Parity: Using Non-Gaussian Risk Measures and Risk Factors".

    Examples
    --------
    >>> risk = risk_contributions(Empirical(returns), 0.2, StandardDeviationRisk(2)).risk
    >>> round(risk, 3)
    0.026
    """

    c: float

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "c", checks.positive(self.c, "c"))

    @property
    def name(self) -> str:
        """What tables and messages call the measure."""
        return f"{self.c:g}-standard-deviation risk"

    def function(self, law: JointLaw) -> RiskFunction:
        """The risk under a law, as a function of the weights."""
        return self._centered(
            EllipticalRisk(mean_of(law), self._finite_covariance(law), self.c), law
        )


@register("measure", "mad")
class MeanAbsoluteDeviation(StandardMeasure):
    """The mean distance of the portfolio's return from its mean.

    Parameters
    ----------
    centered : bool, default False
        Has no effect.

    Examples
    --------
    >>> risk = risk_contributions(Empirical(returns), 0.2, MeanAbsoluteDeviation()).risk
    >>> round(risk, 3)
    0.009
    """

    name = "mean absolute deviation"

    def function(self, law: JointLaw) -> RiskFunction:
        """The risk under a law, as a function of the weights."""
        self._finite_mean(law)
        return law.deviation_function()


@register("measure", "worst")
class WorstLoss(StandardMeasure):
    """The greatest loss in any scenario of an `Empirical` law that has some probability.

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
        """The risk under a law, as a function of the weights."""
        return self._centered(law.worst_loss_function(), law)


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
        For scenarios: split the VaR as the losses are split in the scenarios near it, and not in
        the one at it. The number is a normal kernel's width, in standard deviations of the
        portfolio. The VaR itself does not change, and other laws need no smoothing.

    See Also
    --------
    ExpectedShortfall : Sees the whole tail, and is convex, so it suits the rules better.

    Examples
    --------
    >>> law = FilteredEstimator().fit(returns).distribution_
    >>> risk = risk_contributions(law, 0.2, ValueAtRisk(0.99)).risk
    >>> round(risk, 3)
    0.03
    """

    bandwidth: float | str | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        if isinstance(self.bandwidth, str):
            checks.choice(self.bandwidth, ["silverman"], "bandwidth rule")
        elif self.bandwidth is not None:
            checks.positive(self.bandwidth, "bandwidth")

    @property
    def name(self) -> str:
        """What tables and messages call the measure."""
        return f"{100 * self.level:.10g}% VaR"

    def function(self, law: JointLaw) -> RiskFunction:
        """The risk under a law, as a function of the weights."""
        function = law.quantile_function(1 - self.level)
        if self.bandwidth is not None:
            width = None if isinstance(self.bandwidth, str) else self.bandwidth
            function = structured(function).with_kernel(width)
        return self._centered(function, law)

    def review(self, law: JointLaw, weights: Array) -> None:
        """Warn also if one scenario alone splits the risk."""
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

    Examples
    --------
    >>> risk = risk_contributions(Empirical(returns), 0.2, ExpectedShortfall(0.975)).risk
    >>> round(risk, 3)
    0.042
    """

    @property
    def name(self) -> str:
        """What tables and messages call the measure."""
        return f"{100 * self.level:.10g}% expected shortfall"

    def function(self, law: JointLaw) -> RiskFunction:
        """The risk under a law, as a function of the weights."""
        return self._centered(law.shortfall_function(1 - self.level), law)
