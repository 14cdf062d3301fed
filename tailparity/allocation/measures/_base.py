"""`Measure`, the public hook for risk measures, and the bases of the built-in ones."""

from abc import ABC, abstractmethod
from dataclasses import KW_ONLY, dataclass, fields

import numpy as np

from tailparity._core import checks
from tailparity._core.errors import InputError
from tailparity._core.identity import are_the_same
from tailparity._core.types import Array
from tailparity.distributions import (
    Empirical,
    JointLaw,
    Matrix,
    RiskFunction,
    as_structured,
    get_covariance,
    get_mean,
    warn_of_thin_tail,
)


class Measure(ABC):
    """A risk measure, and the base class of your own. A subclass defines `name` and `function`.

    Attributes
    ----------
    name : str
        What tables and messages call it.
    homogeneous : bool, default True
        Whether twice the weights have twice the risk. Without that there are no Euler
        contributions, so the measure can only be minimized. Rules also test it for themselves.

    See Also
    --------
    smooth_risk : Makes the function from a value and a gradient.
    tailparity.testing.check_measure : Compares a measure's derivatives with its values.

    Examples
    --------
    >>> class WorseHalf(Measure):
    ...     name = "mean loss of the worse half"
    ...
    ...     def function(self, law):
    ...         return law.shortfall_function(0.5)
    >>> risk_budgeting(Gaussian(0, [[1, 0], [0, 9]]), WorseHalf()).weights.round(2).tolist()
    [0.75, 0.25]
    """

    homogeneous: bool = True

    @property
    @abstractmethod
    def name(self) -> str:
        """What tables and messages call the measure."""

    @abstractmethod
    def function(self, law: JointLaw) -> RiskFunction:
        """Return the risk under a law, as a function of the weights."""

    def review(self, law: JointLaw, weights: Array) -> None:  # noqa: B027
        """Warn if the measure cannot be trusted at the weights that a rule is about to return."""

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and are_the_same(self, other)

    def __hash__(self) -> int:
        return hash(type(self))

    def __str__(self) -> str:
        return self.name

    def __repr__(self) -> str:
        public = {key: value for key, value in vars(self).items() if not key.startswith("_")}
        settings = [f"{key}={value!r}" for key, value in public.items()]
        return f"{type(self).__name__}({', '.join(settings)})"


@dataclass(frozen=True, eq=False)
class StandardMeasure(Measure):
    """A measure whose settings are dataclass fields, and that can measure losses from the mean."""

    _: KW_ONLY
    centered: bool = False

    def __post_init__(self) -> None:
        checks.flag(self.centered, "centered")

    def _centered(self, function: RiskFunction, law: JointLaw) -> RiskFunction:
        """Return the function with losses measured from the mean, if `centered` asks for that."""
        if not self.centered:
            return function
        return as_structured(function).centered(self._finite_mean(law))

    def _finite_mean(self, law: JointLaw) -> Array:
        """Return the law's mean, and refuse a law that has none."""
        mean = get_mean(law)
        if not np.isfinite(mean).all():
            raise InputError(f"{law} has no mean, so no {self}. Use VaR, with centered=False.")
        return mean

    def _finite_covariance(self, law: JointLaw) -> Matrix:
        """Return the law's covariance, and refuse a law that has none."""
        covariance = get_covariance(law)
        if covariance is None:
            raise InputError(
                f"The variance of {law} is infinite, so it has no {self}. "
                "Use expected shortfall or VaR, or a family with lighter tails such as nig."
            )
        return covariance

    def __str__(self) -> str:
        return f"centered {self.name}" if self.centered else self.name

    def __repr__(self) -> str:
        arguments = [repr(getattr(self, field.name)) for field in fields(self) if not field.kw_only]
        for field in fields(self):
            value = getattr(self, field.name)
            if field.kw_only and value != field.default:
                arguments.append(f"{field.name}={value!r}")
        return f"{type(self).__name__}({', '.join(arguments)})"


@dataclass(frozen=True, eq=False, repr=False)
class TailMeasure(StandardMeasure):
    """A measure of the worst ``1 - level`` of outcomes."""

    level: float

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "level", checks.confidence(self.level))

    def review(self, law: JointLaw, weights: Array) -> None:
        """Warn if the tail holds less than one scenario."""
        if isinstance(law, Empirical) and (1 - self.level) * len(law.probabilities) < 1:
            warn_of_thin_tail(law.portfolio_law(weights), self.level)


def not_homogeneous_error(measure: Measure) -> InputError:
    """Return the error for a measure that Euler's theorem does not split into contributions."""
    return InputError(
        f"The measure {str(measure)!r} is not homogeneous: twice the weights do not have twice the "
        "risk, so contributions would not sum to it. It can only be minimized. For shares, use a "
        "form that scales with the weights, as the root of a variance does, and its exact gradient."
    )
