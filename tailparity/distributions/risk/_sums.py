"""Sums of multiples of risk functions."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import TypeAlias

import numpy as np

from tailparity._core.errors import InputError
from tailparity._core.types import Array
from tailparity.distributions.risk._base import Risk, RiskFunction
from tailparity.distributions.risk._elliptical import EllipticalRisk
from tailparity.distributions.risk._low_rank import LowRank, Matrix
from tailparity.distributions.risk._structured import Envelope, StructuredRisk
from tailparity.distributions.risk._supplied import structured

_Term: TypeAlias = tuple[float, StructuredRisk]


@dataclass(frozen=True)
class SumRisk(StructuredRisk):
    """Its location is that of its terms, with those that are linear, less any centering."""

    terms: tuple[_Term, ...]

    @classmethod
    def of(cls, terms: Iterable[tuple[float, RiskFunction]]) -> "SumRisk":
        """Of any functions. A term that is zero or linear is kept in the location alone."""
        known = [(multiple, structured(function)) for multiple, function in terms]
        sizes = {function.n_assets for _, function in known}
        if len(sizes) > 1:
            raise InputError(
                f"Risk functions of {min(sizes)} and of {max(sizes)} assets cannot be added. "
                "Take both from the same law."
            )
        location = np.sum([multiple * function.location for multiple, function in known], axis=0)
        return cls(location, tuple((k, f) for k, f in known if k and not _is_linear(f)))

    def __post_init__(self) -> None:
        vars(self).update(
            smooth=all(function.smooth for _, function in self.terms),
            convex=all(multiple > 0 and function.convex for multiple, function in self.terms),
        )

    @cached_property
    def homogeneous(self) -> bool:  # type: ignore[override]
        """Whether every term is."""
        return all(function.homogeneous for _, function in self.terms)

    @cached_property
    def _shift(self) -> Array:
        """The part of the location that no term holds."""
        return self.location - sum(multiple * f.location for multiple, f in self.terms)

    def __call__(self, weights: Array) -> Risk:
        """The risk at these weights."""
        risks = [(multiple, function(weights)) for multiple, function in self.terms]
        value = sum(multiple * risk.value for multiple, risk in risks) - weights @ self._shift
        gradient = sum((multiple * risk.gradient for multiple, risk in risks), -self._shift)
        curved = [(multiple, risk.hessian) for multiple, risk in risks if risk.hessian]

        def hessian() -> Matrix:
            zero: Matrix = LowRank(0, np.empty((0, self.n_assets)))
            return sum((multiple * of_term() for multiple, of_term in curved), zero)

        return Risk(float(value), gradient, hessian if curved or self.smooth else None)

    def scales(self) -> Array:
        """As if no term cancelled another."""
        return sum((abs(multiple) * f.scales() for multiple, f in self.terms), 0 * self.location)

    def guide(self) -> StructuredRisk | None:
        """That of the first term that has one."""
        guides = (function.guide() for multiple, function in self.terms if multiple > 0)
        return next(filter(None, guides), None)

    def parts(self) -> tuple[StructuredRisk | None, StructuredRisk | None]:
        """The piecewise linear part takes the centering."""
        if self.smooth:
            return self, None
        pairs = [(multiple, *function.parts()) for multiple, function in self.terms]
        smooth = [(multiple, part) for multiple, part, _ in pairs if part]
        kinked = SumRisk.of((multiple, part) for multiple, _, part in pairs if part)
        return SumRisk.of(smooth) if smooth else None, kinked.centered(-self._shift)

    def envelopes(self) -> list[Envelope]:
        """Those of all terms."""
        return [
            envelope._replace(returns=multiple * envelope.returns)
            for multiple, function in self.terms
            for envelope in function.envelopes()
        ]


def _is_linear(function: StructuredRisk) -> bool:
    if isinstance(function, SumRisk):
        return not function.terms
    return isinstance(function, EllipticalRisk) and function.multiple == 0
