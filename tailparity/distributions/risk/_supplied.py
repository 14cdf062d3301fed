"""Risk functions that users supply: checked, and completed with what solvers need."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from tailparity._core import checks, labels
from tailparity._core.errors import InputError
from tailparity._core.types import Array
from tailparity.distributions.risk._base import Risk, RiskFunction
from tailparity.distributions.risk._low_rank import LowRank, Matrix
from tailparity.distributions.risk._structured import StructuredRisk

if TYPE_CHECKING:
    from tailparity.distributions.joint._base import JointLaw

_STEP = 1e-7  # of a forward difference, relative to the portfolio: about the root of rounding
_SCALING = 1e-7  # R(2 w) may miss 2 R(w) by this share, which allows for the error of an integral
_EULER = 1e-4  # a larger miss of Euler's sum, where the value does scale, is a wrong gradient
_SECANT = 1e-3  # the step, relative to each weight, over which the gradient is tried on the values
_SLOPE = 1e-3  # the share by which it may miss their change


def smooth_risk(
    value_and_gradient: Callable[[Array], tuple[float, ArrayLike]],
    law: "JointLaw",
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
        Only if it is true do rules say that a portfolio which they did not find does not exist.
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
        found = value_and_gradient(weights)
        if hessian and isinstance(found, tuple | list):
            return *found[:2], partial(hessian, weights.copy())
        return found

    return _Supplied(np.zeros(len(law.assets)), evaluate, checks.flag(convex, "convex"), True)


def structured(function: object, source: str = "A risk function") -> StructuredRisk:
    """One of this package's functions as it is, and a user's wrapped."""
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


def euler_miss(weights: Array, risk: Risk) -> float:
    """How far the contributions are from summing to the risk, as a share of their sizes."""
    contributions = weights * risk.gradient
    size = float(np.abs(contributions).sum()) + abs(risk.value)
    return abs(float(contributions.sum()) - risk.value) / size if size else 0.0


def differenced_hessian(function: StructuredRisk, weights: Array, gradient: Array) -> Array:
    """By forward differences. Their errors are kept from making a convex function concave."""
    scales = function.scales()
    scales = np.where(scales > 0, scales, scales.max() or 1.0)
    steps = _STEP * (float(np.abs(weights) @ scales) or scales.mean()) / scales
    moved = np.array([function(weights + shift).gradient for shift in np.diag(steps)])
    scaled = (moved - gradient) * steps  # in units in which all assets weigh alike
    if not np.isfinite(scaled).all():
        raise InputError(
            "The risk has no gradient next to a portfolio that the search reached. Make it finite "
            "for all weights, short ones too, or give its Hessian."
        )
    scaled = (scaled + scaled.T) / 2
    if function.convex:
        values, vectors = np.linalg.eigh(scaled)
        scaled = vectors * np.maximum(values, 0) @ vectors.T
    return np.asarray(scaled / np.outer(steps, steps))


@dataclass(frozen=True)
class _Supplied(StructuredRisk):
    """`evaluate` gives a value, a gradient and perhaps a function for the Hessian."""

    evaluate: Callable[[Array], Any]
    convex: bool
    smooth: bool

    def __call__(self, weights: Array) -> Risk:
        weights, n = np.asarray(weights, float), self.n_assets
        with np.errstate(invalid="ignore", divide="ignore"):  # a hedge may have no gradient
            found = self.evaluate(weights.copy())
        try:
            value, slopes, hessian = Risk(*found)
            value, slopes = float(value), np.asarray(slopes, float).reshape(n)
        except (TypeError, ValueError):
            raise InputError(
                f"A risk function must give a number and a gradient of {n} numbers, one for each "
                f"asset, not {found!r:.80}."
            ) from None
        if math.isnan(value):
            raise InputError(
                f"The risk is NaN at the weights {labels.listing(weights.round(4))}. Make it a "
                "number for all weights, short ones too."
            )
        gradient = slopes - self.location
        curvature: Callable[[], Matrix] | None = None
        if hessian is not None:
            curvature = partial(_square, hessian, n)
        elif self.smooth:
            curvature = partial(differenced_hessian, self, weights.copy(), gradient)
        return Risk(value - float(weights @ self.location), gradient, curvature)

    @cached_property
    def _trial(self) -> tuple[Array, Risk]:
        """A portfolio and its risk, once the gradient there is seen to fit the values.

        With a wrong gradient, a solver would settle on a wrong minimum and not know it.
        """
        weights = np.sqrt(np.linspace(2, 3, self.n_assets))  # in ratios that no hedge has
        weights /= weights.sum()
        step = _SECANT * weights * np.cos(np.arange(self.n_assets) ** 2 * 2.0)
        risk, moved = self(weights), self(weights + step)
        change, slopes = moved.value - risk.value, np.array([risk.gradient, moved.gradient]) @ step
        slack = _SLOPE * float(np.abs(step) @ np.abs(risk.gradient)) + _SCALING * abs(risk.value)
        if self.smooth and not slopes.min() - slack <= change <= slopes.max() + slack:
            raise _wrong_gradient(
                f"it predicts a change of {slopes[0]:.6g} where the risk changes by {change:.6g}"
            )
        return weights, risk

    @cached_property
    def homogeneous(self) -> bool:  # type: ignore[override]
        """As far as one portfolio shows. Rules check again at the one that they return."""
        weights, risk = self._trial
        doubled = self(2 * weights).value
        if abs(doubled - 2 * risk.value) > _SCALING * float(weights @ self.scales()):
            return False
        if euler_miss(weights, risk) > _EULER:
            raise _wrong_gradient(
                f"weights times gradient sum to {weights @ risk.gradient:.6g}, where the risk is "
                f"{risk.value:.6g}"
            )
        return True

    @cached_property
    def _alone(self) -> Array:
        return np.array([self(np.eye(1, self.n_assets, i)[0]).value for i in range(self.n_assets)])

    def standalone(self) -> Array:
        return self._alone

    def scales(self) -> Array:
        """A risk with a barrier is infinite for an asset alone, so its slope stands in."""
        _, risk = self._trial
        return np.abs(np.where(np.isfinite(self._alone), self._alone, risk.gradient))


def _wrong_gradient(evidence: str) -> InputError:
    return InputError(
        f"The gradient of this risk does not fit its values: {evidence}. "
        "tailparity.testing.check_measure shows which entry is wrong."
    )


def _square(hessian: Callable[[], Any], n: int) -> Matrix:
    found = hessian() if callable(hessian) else hessian
    matrix = found if isinstance(found, LowRank) else labels.floats(found, "A Hessian")
    if matrix.shape != (n, n):
        raise InputError(f"The Hessian of {n} assets must be {n} by {n}, not {matrix.shape}.")
    if not np.isfinite(matrix @ np.ones(n)).all():
        raise InputError(
            "The Hessian is not finite at a portfolio that the search reached. Correct it, or "
            "leave it out, so that it is found by differences."
        )
    return matrix
