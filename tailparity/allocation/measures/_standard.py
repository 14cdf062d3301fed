"""Risk measures. Each turns a joint law into risk as a function of the weights."""

from abc import ABC, abstractmethod
from dataclasses import KW_ONLY, dataclass, field, fields

import numpy as np

from tailparity._core import checks
from tailparity._core.errors import InputError
from tailparity._core.types import Array
from tailparity.distributions.joint._base import JointLaw
from tailparity.distributions.risk._base import EllipticalRisk, RiskFunction


@dataclass(frozen=True)
class Measure(ABC):
    """A risk measure that is homogeneous of degree 1, so that Euler contributions sum to it."""

    _: KW_ONLY
    centered: bool = False

    def __post_init__(self) -> None:
        checks.flag(self.centered, "centered")

    @abstractmethod
    def _name(self) -> str:
        """What tables and messages call the measure."""

    @abstractmethod
    def _of(self, law: JointLaw) -> RiskFunction:
        """The risk under a law, mean included."""

    def _function(self, law: JointLaw) -> RiskFunction:
        function = self._of(law)
        return function.centered(self._mean(law)) if self.centered else function

    def _review(self, law: JointLaw, weights: Array) -> None:  # noqa: B027
        """Warn if the measure cannot be trusted for a portfolio that a rule returns."""

    def _mean(self, law: JointLaw) -> Array:
        mean = law._mean()
        if not np.isfinite(mean).all():
            raise InputError(f"{law} has no mean, so no {self}. Use VaR, with centered=False.")
        return mean

    def _covariance(self, law: JointLaw) -> Array:
        covariance = law._finite_cov()
        if covariance is None:
            raise InputError(
                f"The variance of {law} is infinite, so it has no {self}. "
                "Use expected shortfall or VaR, or a family with lighter tails such as nig."
            )
        return covariance

    def __str__(self) -> str:
        return f"centered {self._name()}" if self.centered else self._name()

    def __repr__(self) -> str:
        given = [(item, getattr(self, item.name)) for item in fields(self)]
        arguments = [repr(value) for item, value in given if not item.kw_only]
        arguments += [
            f"{item.name}={value!r}"
            for item, value in given
            if item.kw_only and value != item.default
        ]
        return f"{type(self).__name__}({', '.join(arguments)})"


@dataclass(frozen=True, repr=False)
class Volatility(Measure):
    """The standard deviation of the portfolio's return.

    Parameters
    ----------
    centered : bool, default False
        Has no effect, since volatility does not depend on the mean.
    """

    def _name(self) -> str:
        return "volatility"

    def _of(self, law: JointLaw) -> RiskFunction:
        covariance = self._covariance(law)
        return EllipticalRisk(np.zeros(len(covariance)), covariance, 1.0)

    def _function(self, law: JointLaw) -> RiskFunction:
        return self._of(law)


@dataclass(frozen=True, repr=False)
class StandardDeviationRisk(Measure):
    """The mean loss plus `c` standard deviations.

    Parameters
    ----------
    c : float
        Positive.
    centered : bool, default False
        Drop the mean, which leaves `c` times the volatility.

    References
    ----------
    Roncalli and Weisang, "Beyond Risk Parity: Using Non-Gaussian Risk Measures and Risk Factors".
    """

    c: float

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "c", checks.positive(self.c, "c"))

    def _name(self) -> str:
        return f"{self.c:g}-standard-deviation risk"

    def _of(self, law: JointLaw) -> RiskFunction:
        return EllipticalRisk(law._mean(), self._covariance(law), self.c)


class MeanAbsoluteDeviation(Measure):
    """The mean distance of the portfolio's return from its mean.

    Parameters
    ----------
    centered : bool, default False
        Has no effect.
    """

    def _name(self) -> str:
        return "mean absolute deviation"

    def _of(self, law: JointLaw) -> RiskFunction:
        self._mean(law)
        return law._absolute_deviation()

    def _function(self, law: JointLaw) -> RiskFunction:
        return self._of(law)


class WorstLoss(Measure):
    """The greatest loss in any scenario of an `Empirical` law that has some probability.

    Parameters
    ----------
    centered : bool, default False
        Measure the loss from the mean return, not from zero.
    """

    def _name(self) -> str:
        return "worst loss"

    def _of(self, law: JointLaw) -> RiskFunction:
        return law._worst_loss()


@dataclass(frozen=True, repr=False)
class TailMeasure(Measure):
    """A measure of the worst ``1 - level`` of outcomes."""

    level: float

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "level", checks.confidence(self.level))


@dataclass(frozen=True, repr=False)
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
    """

    bandwidth: float | str | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        if isinstance(self.bandwidth, str):
            checks.choice(self.bandwidth, ["silverman"], "bandwidth rule")
        elif self.bandwidth is not None:
            checks.positive(self.bandwidth, "bandwidth")

    def _name(self) -> str:
        return f"{100 * self.level:.10g}% VaR"

    def _of(self, law: JointLaw) -> RiskFunction:
        function = law._value_at_risk(1 - self.level)
        if self.bandwidth is None:
            return function
        return function.smoothed(None if isinstance(self.bandwidth, str) else self.bandwidth)


class ExpectedShortfall(TailMeasure):
    """The mean loss in the worst ``1 - level`` of outcomes, also called CVaR.

    An asset's contribution is its mean loss in those same outcomes.

    Parameters
    ----------
    level : float
        The confidence, above 0.5 and below 1.
    centered : bool, default False
        Measure the loss from the mean return, not from zero.
    """

    def _name(self) -> str:
        return f"{100 * self.level:.10g}% expected shortfall"

    def _of(self, law: JointLaw) -> RiskFunction:
        return law._expected_shortfall(1 - self.level)
