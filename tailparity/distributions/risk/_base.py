"""Risk as a function of the weights: the seam between laws, measures and solvers.

A law supplies these functions, a measure picks or combines them, and a solver sees nothing else.

- `RiskFunction` is the public base class, which gives a value and its derivatives.
- `StructuredRisk` adds what solvers can exploit. Every built-in function is one.
- `_Supplied` wraps a user's function as a `StructuredRisk`, and checks what it returns.
- `SumRisk` is what arithmetic on any of these gives.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple, Protocol, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from tailparity._core import checks, labels
from tailparity._core.errors import InputError
from tailparity._core.types import Array
from tailparity.distributions.risk._low_rank import LowRank, Matrix, signed_submatrix, zero_matrix

_DIFFERENCE_STEP = 1e-7  # relative to the portfolio: about the root of the rounding error

# The checks of a user's function
_SCALING_TOLERANCE = 1e-7  # R(2 w) may miss 2 R(w) by this share, for the error of an integral
_EULER_TOLERANCE = 1e-4  # a larger error in Euler's sum, if the value scales, is a wrong gradient
_PROBE_STEP = 1e-3  # relative to each weight: the step over which the gradient is tested
_PROBE_TOLERANCE = 1e-3  # the share by which the gradient may miss the change in value


class Risk(NamedTuple):
    """A portfolio's risk and its derivatives in the weights.

    Attributes
    ----------
    value : float
    gradient : ndarray, shape (n_assets,)
        NaN where there is none, as at an exact hedge.
    hessian : callable or None
        It takes no argument, and gives a square array or a `LowRank`.
    """

    value: float
    gradient: Array
    hessian: Callable[[], Matrix] | None = None


class RiskFunction(ABC):
    """Risk as a function of the weights, which come as an array in the order of a law's assets.

    Functions can be added, subtracted, and multiplied or divided by numbers. Most need no class
    of their own: see `smooth_risk` and `EllipticalRisk`. A subclass defines ``__call__``.

    Parameters
    ----------
    n_assets : int

    Attributes
    ----------
    convex : bool, default False
        Only for a convex function does a rule conclude that no solution exists.
    smooth : bool, default True
        Whether the gradient is continuous.

    Examples
    --------
    >>> law = Gaussian(0, [[0.04, 0], [0, 0.09]])
    >>> both = Volatility().function(law) + 0.5 * law.shortfall_function(0.05)
    >>> round(both([1, 0]).value, 4)
    0.4063
    """

    convex: bool = False
    smooth: bool = True
    __array_ufunc__ = None  # so that a NumPy number times a function is a function

    def __init__(self, n_assets: int) -> None:
        self.n_assets = n_assets

    @abstractmethod
    def __call__(self, weights: Array) -> Risk:
        """Return the risk at these weights. A Hessian that is left out is found by differences."""

    def __add__(self, other: "RiskFunction") -> "RiskFunction":
        if not isinstance(other, RiskFunction):
            return NotImplemented
        return SumRisk.of([(1.0, self), (1.0, other)])

    def __radd__(self, other: int) -> "RiskFunction":
        return self if isinstance(other, int) and other == 0 else NotImplemented  # for `sum`

    def __sub__(self, other: "RiskFunction") -> "RiskFunction":
        return self + -other

    def __neg__(self) -> "RiskFunction":
        return self * -1

    def __mul__(self, multiple: float) -> "RiskFunction":
        return SumRisk.of([(checks.number(multiple, "The multiple of a risk function"), self)])

    __rmul__ = __mul__

    def __truediv__(self, divisor: float) -> "RiskFunction":
        if checks.number(divisor, "The divisor of a risk function") == 0:
            raise InputError("A risk function cannot be divided by zero.")
        return self * (1 / divisor)


class Envelope(NamedTuple):
    """A risk envelope: the risk as the greatest ``-q @ returns @ w`` over scenario weights q.

    A scenario may have several rows of returns, and then loses the most that any of them does. If
    `returns` are indexed [path, period, asset], a path's rows are its sums over all its spells.
    """

    returns: Array  # shape (n_scenarios, n_assets)
    caps: Array  # each q lies between 0 and its cap
    normalized: bool  # whether q must sum to 1
    prior: Array | None = None  # with it, sum(q log(q / prior)) is at most `entropy`
    entropy: float = 0.0
    sizes: np.ndarray | None = None  # each scenario's number of consecutive rows, unless all have 1


@dataclass(frozen=True)
class StructuredRisk(RiskFunction):
    """A risk R(w) = -w'location + N(w) that tells solvers about its nonlinear part N.

    `as_structured` turns a user's function into one.
    """

    convex = True
    homogeneous = True  # of degree 1, so that Euler's contributions sum to the risk

    location: Array

    @cached_property
    def n_assets(self) -> int:  # type: ignore[override]
        """The number of weights."""
        return len(self.location)

    @abstractmethod
    def scales(self) -> Array:
        """Return a quick, rough size of each asset's risk, for starting points and tolerances."""

    def restricted(self, kept: np.ndarray) -> "StructuredRisk":
        """Return this risk as a function of the assets in the mask `kept` alone."""
        return self.signed(kept.astype(float))

    def signed(self, signs: Array) -> "StructuredRisk":
        """Return this risk as a function of the sizes of positions with these signs.

        A sign of 0 drops an asset.
        """
        return _Signed((signs * self.location)[signs != 0], self, signs)

    def guide(self) -> "StructuredRisk | None":
        """Return an elliptical risk whose budgeted portfolio is a good start, or None."""
        return None

    def parts(self) -> "tuple[StructuredRisk | None, StructuredRisk | None]":
        """Return a smooth and a piecewise linear function that sum to this. Either may be None."""
        return (self, None) if self.smooth else (None, self)

    def envelopes(self) -> list[Envelope]:
        """Return envelopes whose risks sum to N(w), if N is convex with kinks. Else none."""
        return []

    def with_kernel(self, bandwidth: float | None) -> "StructuredRisk":
        """Return this risk with marginal risks averaged over nearby scenarios, if it is a VaR."""
        return self

    def standalone(self) -> Array:
        """Return the risk of each asset held alone."""
        assets = np.arange(self.n_assets)
        return np.array([self.restricted(assets == i)(np.ones(1)).value for i in assets])

    def centered(self, mean: Array) -> Self:
        """Return the risk of the returns less `mean`."""
        return replace(self, location=self.location - mean)

    def _is_linear(self) -> bool:
        """Return whether N is known to be zero."""
        return False

    def _riskless(self, weights: Array) -> Risk:
        """Return the risk of a portfolio that does not vary. It has a kink, and no gradient."""
        return Risk(-float(weights @ self.location), np.full(len(weights), np.nan))


@dataclass(frozen=True)
class _Signed(StructuredRisk):
    """The result of `StructuredRisk.signed`. It is for smooth solvers, and cannot be centered."""

    whole: StructuredRisk
    signs: Array

    def __call__(self, weights: Array) -> Risk:
        kept = self.signs != 0
        all_weights = self.signs.copy()
        all_weights[kept] *= weights
        value, gradient, hessian = self.whole(all_weights)
        gradient = (self.signs * gradient)[kept]
        if hessian is None:
            return Risk(value, gradient)
        return Risk(value, gradient, lambda: signed_submatrix(hessian(), self.signs))

    def scales(self) -> Array:
        return self.whole.scales().compress(self.signs != 0)


@dataclass(frozen=True)
class SumRisk(StructuredRisk):
    """A sum of multiples of risk functions.

    Its location includes those of its `terms`, any linear terms, and any centering.
    """

    terms: tuple[tuple[float, StructuredRisk], ...]  # (multiple, function)

    @classmethod
    def of(cls, terms: Iterable[tuple[float, RiskFunction]]) -> "SumRisk":
        """Return the sum of these (multiple, function) pairs, with linear terms in the location."""
        pairs = [(multiple, as_structured(function)) for multiple, function in terms]
        sizes = {function.n_assets for _, function in pairs}
        if len(sizes) > 1:
            raise InputError(
                f"Risk functions of {min(sizes)} and of {max(sizes)} assets cannot be added. "
                "Take both from the same law."
            )
        location = np.sum([multiple * function.location for multiple, function in pairs], axis=0)
        nonlinear = [(multiple, f) for multiple, f in pairs if multiple and not f._is_linear()]
        return cls(location, tuple(nonlinear))

    def __post_init__(self) -> None:
        smooth = all(function.smooth for _, function in self.terms)
        convex = all(multiple > 0 and function.convex for multiple, function in self.terms)
        object.__setattr__(self, "smooth", smooth)
        object.__setattr__(self, "convex", convex)

    @cached_property
    def homogeneous(self) -> bool:  # type: ignore[override]
        """Whether every term is homogeneous."""
        return all(function.homogeneous for _, function in self.terms)

    @cached_property
    def _shift(self) -> Array:
        """The part of the location that no term holds."""
        return self.location - sum(multiple * f.location for multiple, f in self.terms)

    def __call__(self, weights: Array) -> Risk:
        """Return the sum and its derivatives at these weights."""
        risks = [(multiple, function(weights)) for multiple, function in self.terms]
        value = sum(multiple * risk.value for multiple, risk in risks) - weights @ self._shift
        gradient = sum((multiple * risk.gradient for multiple, risk in risks), -self._shift)
        hessians = [(multiple, risk.hessian) for multiple, risk in risks if risk.hessian]

        def hessian() -> Matrix:
            total = zero_matrix(self.n_assets)
            for multiple, term_hessian in hessians:
                total = total + multiple * term_hessian()
            return total

        return Risk(float(value), gradient, hessian if hessians or self.smooth else None)

    def scales(self) -> Array:
        """Return the sum of the terms' scales, as if no term cancelled another."""
        return sum((abs(multiple) * f.scales() for multiple, f in self.terms), 0 * self.location)

    def guide(self) -> StructuredRisk | None:
        """Return the guide of the first positive term that has one."""
        guides = (function.guide() for multiple, function in self.terms if multiple > 0)
        return next(filter(None, guides), None)

    def parts(self) -> tuple[StructuredRisk | None, StructuredRisk | None]:
        """Return the smooth terms and the piecewise linear ones, which take any centering."""
        if self.smooth:
            return self, None
        split = [(multiple, *function.parts()) for multiple, function in self.terms]
        smooth = [(multiple, part) for multiple, part, _ in split if part]
        kinked = [(multiple, part) for multiple, _, part in split if part]
        smooth_sum = SumRisk.of(smooth) if smooth else None
        return smooth_sum, SumRisk.of(kinked).centered(-self._shift)

    def envelopes(self) -> list[Envelope]:
        """Return the envelopes of all terms, each scaled by its multiple."""
        return [
            envelope._replace(returns=multiple * envelope.returns)
            for multiple, function in self.terms
            for envelope in function.envelopes()
        ]

    def _is_linear(self) -> bool:
        return not self.terms


class _HasAssets(Protocol):
    """All that `smooth_risk` needs of a joint law."""

    @property
    def assets(self) -> pd.Index: ...


def smooth_risk(
    value_and_gradient: Callable[[Array], tuple[float, ArrayLike]],
    law: _HasAssets,
    *,
    convex: bool = False,
    hessian: Callable[[Array], Matrix] | None = None,
) -> RiskFunction:
    """A risk function from a formula for its value and gradient.

    Parameters
    ----------
    value_and_gradient : callable
        Of an array of weights, in the order of the law's assets. The gradient must be continuous.
    law : JointLaw
    convex : bool, default False
        Only for a convex function does a rule conclude that no solution exists.
    hessian : callable, optional
        Of the weights, giving a square array or a `LowRank`. Without it, each step of a solver
        takes one gradient for each asset.

    Returns
    -------
    RiskFunction

    See Also
    --------
    tailparity.testing.check_measure : Compares the gradient with the values.

    Examples
    --------
    >>> variance = smooth_risk(lambda w: (w @ w, 2 * w), Gaussian(0, [[1, 0], [0, 1]]))
    >>> variance([1, 2]).hessian().round(5).tolist()
    [[2.0, 0.0], [0.0, 2.0]]
    """
    if hessian is not None and not callable(hessian):
        raise InputError("The hessian of smooth_risk must be a function of the weights.")
    if not callable(value_and_gradient) or not hasattr(law, "assets"):
        raise InputError("smooth_risk takes a function of the weights, and then the law.")

    def evaluate(weights: Array) -> Any:
        result = value_and_gradient(weights)
        if hessian and isinstance(result, tuple | list):
            return *result[:2], partial(hessian, weights.copy())
        return result

    location = np.zeros(len(law.assets))
    return _Supplied(location, evaluate, convex=checks.flag(convex, "convex"), smooth=True)


def as_structured(function: object, source: str = "A risk function") -> StructuredRisk:
    """Return a built-in function as it is, and a user's wrapped. `source` names it in errors."""
    if isinstance(function, StructuredRisk):
        return function
    if not isinstance(function, RiskFunction):
        raise InputError(
            f"{source} must be a RiskFunction, not a {type(function).__name__}. "
            "Make one with smooth_risk(value_and_gradient, law)."
        )
    if not hasattr(function, "n_assets"):
        raise InputError(f"{type(function).__name__} must call super().__init__(n_assets).")
    # A convex function with kinks is solved through its envelopes, which a user's does not have.
    convex = function.convex and function.smooth
    return _Supplied(np.zeros(function.n_assets), function, convex, function.smooth)


@dataclass(frozen=True)
class _Supplied(StructuredRisk):
    """A user's risk function, checked and completed with what solvers need.

    `evaluate` gives a value, a gradient and perhaps a function for the Hessian.
    """

    evaluate: Callable[[Array], Any]
    convex: bool
    smooth: bool

    def __call__(self, weights: Array) -> Risk:
        weights = np.asarray(weights, float)
        with np.errstate(invalid="ignore", divide="ignore"):  # a hedge may have no gradient
            result = self.evaluate(weights.copy())
        try:
            value, gradient, hessian = Risk(*result)
            value = float(value)
            gradient = np.asarray(gradient, float).reshape(self.n_assets)
        except (TypeError, ValueError):
            raise InputError(
                f"A risk function must give a number and a gradient of {self.n_assets} numbers, "
                f"one for each asset, not {result!r:.80}."
            ) from None
        if math.isnan(value):
            raise InputError(
                f"The risk is NaN at the weights {labels.listing(weights.round(4))}. Make it a "
                "number for all weights, short ones too."
            )
        gradient = gradient - self.location
        if hessian is not None:
            hessian = partial(_check_hessian, hessian, self.n_assets)
        elif self.smooth:
            hessian = partial(finite_difference_hessian, self, weights.copy(), gradient)
        return Risk(value - float(weights @ self.location), gradient, hessian)

    @cached_property
    def _probe(self) -> tuple[Array, Risk]:
        """A test portfolio and its risk, once the gradient there is seen to fit the values.

        With a wrong gradient, a solver would settle on a wrong minimum and not know it.
        """
        weights = np.sqrt(np.linspace(2, 3, self.n_assets))  # in ratios that no hedge has
        weights /= weights.sum()
        direction = np.cos(np.arange(self.n_assets) ** 2 * 2.0)  # irregular, but not random
        step = _PROBE_STEP * weights * direction
        before = self(weights)
        after = self(weights + step)
        change = after.value - before.value
        predicted = np.array([before.gradient, after.gradient]) @ step
        slack = _PROBE_TOLERANCE * float(np.abs(step) @ np.abs(before.gradient))
        slack += _SCALING_TOLERANCE * abs(before.value)
        if self.smooth and not predicted.min() - slack <= change <= predicted.max() + slack:
            raise _gradient_error(
                f"it predicts a change of {predicted[0]:.6g} where the risk changes by {change:.6g}"
            )
        return weights, before

    @cached_property
    def homogeneous(self) -> bool:  # type: ignore[override]
        """Whether the test portfolio's risk doubles with it. Rules check their answers again."""
        weights, risk = self._probe
        doubled = self(2 * weights).value
        if abs(doubled - 2 * risk.value) > _SCALING_TOLERANCE * float(weights @ self.scales()):
            return False
        if euler_error(weights, risk) > _EULER_TOLERANCE:
            raise _gradient_error(
                f"weights times gradient sum to {weights @ risk.gradient:.6g}, where the risk is "
                f"{risk.value:.6g}"
            )
        return True

    @cached_property
    def _standalone(self) -> Array:
        return np.array([self(np.eye(1, self.n_assets, i)[0]).value for i in range(self.n_assets)])

    def standalone(self) -> Array:
        return self._standalone

    def scales(self) -> Array:
        """Return the standalone risks. Where a barrier makes one infinite, its slope stands in."""
        _, risk = self._probe
        return np.abs(np.where(np.isfinite(self._standalone), self._standalone, risk.gradient))


def euler_error(weights: Array, risk: Risk) -> float:
    """Return how far the contributions are from summing to the risk, relative to their sizes."""
    contributions = weights * risk.gradient
    size = float(np.abs(contributions).sum()) + abs(risk.value)
    return abs(float(contributions.sum()) - risk.value) / size if size else 0.0


def finite_difference_hessian(function: StructuredRisk, weights: Array, gradient: Array) -> Array:
    """Return the Hessian by forward differences of the gradient.

    For a convex function, any negative eigenvalue is a numerical error, and is set to zero.
    """
    scales = function.scales()
    scales = np.where(scales > 0, scales, scales.max() or 1.0)
    steps = _DIFFERENCE_STEP * (float(np.abs(weights) @ scales) or scales.mean()) / scales
    gradients = np.array([function(weights + shift).gradient for shift in np.diag(steps)])
    scaled = (gradients - gradient) * steps  # in units in which all assets weigh alike
    if not np.isfinite(scaled).all():
        raise InputError(
            "The risk has no gradient next to a portfolio that the search reached. Make it finite "
            "for all weights, short ones too, or give its Hessian."
        )
    scaled = (scaled + scaled.T) / 2
    if function.convex:
        eigenvalues, eigenvectors = np.linalg.eigh(scaled)
        scaled = eigenvectors * np.maximum(eigenvalues, 0) @ eigenvectors.T
    return np.asarray(scaled / np.outer(steps, steps))


def _gradient_error(evidence: str) -> InputError:
    return InputError(
        f"The gradient of this risk does not fit its values: {evidence}. "
        "tailparity.testing.check_measure shows which entry is wrong."
    )


def _check_hessian(hessian: Callable[[], Any], n: int) -> Matrix:
    """Evaluate a user's Hessian, and refuse one that is not finite or not n by n."""
    result = hessian() if callable(hessian) else hessian
    matrix = result if isinstance(result, LowRank) else labels.floats(result, "A Hessian")
    if matrix.shape != (n, n):
        raise InputError(f"The Hessian of {n} assets must be {n} by {n}, not {matrix.shape}.")
    if not np.isfinite(matrix @ np.ones(n)).all():
        raise InputError(
            "The Hessian is not finite at a portfolio that the search reached. Correct it, or "
            "leave it out, so that it is result by differences."
        )
    return matrix
