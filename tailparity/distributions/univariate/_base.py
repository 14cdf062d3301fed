"""The base classes of univariate laws. A subclass supplies formulas, and they check the input."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import asdict, is_dataclass
from functools import partial
from typing import Any, Self, overload

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.optimize import brentq

from tailparity._core import checks, limits
from tailparity._core.errors import InputError, MomentWarning, warn
from tailparity._core.labels import dimensions, floats
from tailparity._core.types import Array, Seed

_FAR_TAIL = 1e-6  # below this, 1 - p has lost over six digits of p


class UnivariateLaw(ABC):
    """The law of one return. A function of points returns their shape and their labels."""

    @abstractmethod
    def _cdf(self, x: Array) -> Array:
        """Return P(X <= x) at finite points."""

    @abstractmethod
    def _sf(self, x: Array) -> Array:
        """Return P(X > x) at finite points."""

    @abstractmethod
    def _ppf(self, p: Array) -> Array:
        """Return the quantiles at probabilities from 0 to 1."""

    @abstractmethod
    def _cf(self, u: Array) -> np.ndarray:
        """Return the characteristic function at finite points."""

    @abstractmethod
    def _cumulant(self, order: int) -> float:
        """Return a cumulant of order 1 to 4: infinite if it diverges, NaN if it is undefined."""

    @abstractmethod
    def _shortfall(self, p: float) -> float:
        """Return the mean loss in the lower tail of probability p."""

    @abstractmethod
    def _draw(self, n_samples: int, generator: np.random.Generator) -> Array:
        """Return independent draws."""

    def _isf(self, p: Array) -> Array:
        """Return the points that are exceeded with probabilities from 0 to 1."""
        return self._ppf(1 - p)

    def cdf(self, x: ArrayLike) -> Any:
        """The distribution function, P(X <= x).

        Parameters
        ----------
        x : float or array_like

        Returns
        -------
        float or array_like
        """
        return _apply_to_points(self._cdf, x, "x", ends=(0, 1))

    def sf(self, x: ArrayLike) -> Any:
        """The survival function, P(X > x), accurate where ``1 - cdf(x)`` would round to zero.

        Parameters
        ----------
        x : float or array_like

        Returns
        -------
        float or array_like
        """
        return _apply_to_points(self._sf, x, "x", ends=(1, 0))

    def ppf(self, q: ArrayLike) -> Any:
        """The quantile function: the lowest x with ``cdf(x) >= q``.

        Parameters
        ----------
        q : float or array_like
            Probabilities, from 0 to 1.

        Returns
        -------
        float or array_like
        """
        _require_probabilities(q, "q")
        return _apply_to_points(self._ppf, q, "q")

    def isf(self, q: ArrayLike) -> Any:
        """The inverse of `sf`: the lowest x with ``sf(x) <= q``.

        Parameters
        ----------
        q : float or array_like
            Probabilities, from 0 to 1.

        Returns
        -------
        float or array_like
        """
        _require_probabilities(q, "q")
        return _apply_to_points(self._isf, q, "q")

    def median(self) -> float:
        """The median, ``ppf(0.5)``."""
        return float(self.ppf(0.5))

    def cf(self, u: ArrayLike) -> Any:
        """The characteristic function, E[exp(iuX)].

        Parameters
        ----------
        u : float or array_like

        Returns
        -------
        complex or array_like
        """
        return _apply_to_points(self._cf, u, "u")

    def mean(self) -> float:
        """The mean: infinite if one tail is too heavy, NaN with a warning if both are."""
        return _warn_if_undefined(self._cumulant(1), "mean")

    def var(self) -> float:
        """The variance, infinite if the tails are too heavy."""
        return self._cumulant(2)

    def std(self) -> float:
        """The standard deviation, infinite if the tails are too heavy."""
        return math.sqrt(self.var())

    def skewness(self) -> float:
        """The skewness: infinite if it diverges, NaN with a warning if it is undefined."""
        return _warn_if_undefined(self._standardized_cumulant(3), "skewness")

    def excess_kurtosis(self) -> float:
        """The kurtosis less 3: infinite if it diverges, NaN with a warning if it is undefined."""
        return _warn_if_undefined(self._standardized_cumulant(4), "kurtosis")

    def stats(self, moments: str = "mv") -> Any:
        """Some of the mean, variance, skewness and excess kurtosis, in this order, as in SciPy.

        Parameters
        ----------
        moments : str, default "mv"
            Any of the letters "m", "v", "s" and "k".

        Returns
        -------
        tuple of float
            A float, for one letter.
        """
        methods = {"m": self.mean, "v": self.var, "s": self.skewness, "k": self.excess_kurtosis}
        if not (isinstance(moments, str) and moments and set(moments) <= set(methods)):
            raise InputError(f"moments must be some of the letters 'mvsk', not {moments!r}.")
        values = tuple(method() for letter, method in methods.items() if letter in moments)
        return values if len(values) > 1 else values[0]

    def _standardized_cumulant(self, order: int) -> float:
        std = self.std()
        return self._cumulant(order) / std**order if 0 < std < math.inf else math.nan

    def interval(self, confidence: ArrayLike) -> tuple[Any, Any]:
        """The range that holds this probability, with equal tails on its two sides, as in SciPy.

        Parameters
        ----------
        confidence : float or array_like
            From 0 to 1.

        Returns
        -------
        low, high : float or array_like
        """
        _require_probabilities(confidence, "confidence")
        low = _apply_to_points(lambda c: self._ppf((1 - c) / 2), confidence, "confidence")
        high = _apply_to_points(lambda c: self._ppf((1 + c) / 2), confidence, "confidence")
        return low, high

    @overload
    def value_at_risk(self, level: float) -> float: ...
    @overload
    def value_at_risk(self, level: ArrayLike) -> Any: ...
    def value_at_risk(self, level: ArrayLike) -> Any:
        """The loss that is exceeded with probability ``1 - level``.

        Parameters
        ----------
        level : float or array_like
            The confidence, such as 0.99.

        Returns
        -------
        float or array_like
            ``-ppf(1 - level)``; a loss is positive.
        """
        return self._apply_to_levels(lambda p: -float(self._ppf(np.array([p]))[0]), level)

    @overload
    def expected_shortfall(self, level: float) -> float: ...
    @overload
    def expected_shortfall(self, level: ArrayLike) -> Any: ...
    def expected_shortfall(self, level: ArrayLike) -> Any:
        """The mean loss in the worst ``1 - level`` of outcomes.

        Parameters
        ----------
        level : float or array_like
            The confidence, such as 0.975.

        Returns
        -------
        float or array_like
            A loss is positive. Infinite if the lower tail has no mean.
        """
        return self._apply_to_levels(self._shortfall, level)

    def _apply_to_levels(self, risk: Callable[[float], float], level: ArrayLike) -> Any:
        """Apply a function of the tail probability to levels of any shape, and keep any labels."""

        def at_level(value: object) -> float:
            confidence = checks.confidence(value)
            self._warn_of_level(confidence)
            return risk(1 - confidence)

        if not dimensions(level) and not isinstance(level, np.ndarray):
            return at_level(level)
        return _apply_to_points(partial(map_floats, at_level), level, "level")

    def _warn_of_level(self, level: float) -> None:  # noqa: B027
        """Warn if the law cannot see so far into its tail."""

    def rvs(self, size: int | Sequence[int] | None = None, random_state: Seed = None) -> Any:
        """Draw independent values in any shape, as in SciPy. They are those of `sample`.

        Parameters
        ----------
        size : int or tuple of int, optional
            By default one value is drawn.
        random_state : int, numpy.random.Generator or None

        Returns
        -------
        float or ndarray
        """
        lengths = [] if size is None else np.atleast_1d(size).tolist()
        shape = [0 if length == 0 else checks.count(length, "size") for length in lengths]
        limits.require_draws(math.prod(shape), 1, "size")
        draws = self._draw(math.prod(shape), checks.generator(random_state)).reshape(shape)
        return draws if shape else draws.item()

    def sample(self, n_samples: int, random_state: Seed = None) -> Array:
        """Draw independent values.

        Parameters
        ----------
        n_samples : int
        random_state : int, numpy.random.Generator or None

        Returns
        -------
        ndarray, shape (n_samples,)
        """
        limits.require_draws(checks.count(n_samples, "n_samples"), 1, "n_samples")
        return self._draw(n_samples, checks.generator(random_state))

    def saved_form(self) -> dict[str, Any]:
        """Return the keywords of `from_saved`, which `save` writes."""
        if not is_dataclass(self):
            raise InputError(f"The law of {self} cannot be saved. Save the joint law.")
        return asdict(self)

    @classmethod
    def from_saved(cls, **form: Any) -> Self:
        """Return the law that has this `saved_form`."""
        return cls(**form)


class ContinuousLaw(UnivariateLaw):
    """A univariate law that has a density."""

    @abstractmethod
    def _logpdf(self, x: Array) -> Array:
        """Return the log density at finite points."""

    def _isf(self, p: Array) -> Array:
        is_far = (p > 0) & (p < _FAR_TAIL)
        points = self._ppf(1 - np.where(is_far, _FAR_TAIL, p))
        points[is_far] = map_floats(self._invert_far_tail, p[is_far])
        return points

    def _invert_far_tail(self, p: float) -> float:
        """Solve ``sf(x) = p``, which keeps the digits that ``ppf(1 - p)`` would lose."""

        def excess(x: float) -> float:
            return math.log(max(self.sf(x) / p, _FAR_TAIL))

        low, high = self._ppf(1 - _FAR_TAIL * np.array([10.0, 1.0])).tolist()
        step = max(high - low, math.ulp(high))
        tolerance = 1e-12 * step
        while excess(high) > 0:
            low = high
            high += step
            step *= 2
        return math.inf if math.isinf(high) else float(brentq(excess, low, high, xtol=tolerance))

    def logpdf(self, x: ArrayLike) -> Any:
        """The log of the density, finite far beyond where the density underflows.

        Parameters
        ----------
        x : float or array_like

        Returns
        -------
        float or array_like
        """
        return _apply_to_points(self._logpdf, x, "x", ends=(-math.inf, -math.inf))

    def pdf(self, x: ArrayLike) -> Any:
        """The density.

        Parameters
        ----------
        x : float or array_like

        Returns
        -------
        float or array_like
        """
        return _apply_to_points(lambda points: np.exp(self._logpdf(points)), x, "x", ends=(0, 0))


def get_cumulant(law: UnivariateLaw, order: int) -> float:
    """Return a law's cumulant of order 1 to 4, without a warning if it is undefined."""
    return law._cumulant(order)


def tail_shortfall(law: UnivariateLaw, p: float) -> float:
    """Return a law's ES at the tail probability p, without checks or warnings."""
    return law._shortfall(p)


def draw_values(law: UnivariateLaw, n_samples: int, generator: np.random.Generator) -> Array:
    """Return independent draws from a law, without the checks of `sample`."""
    return law._draw(n_samples, generator)


def _require_probabilities(values: ArrayLike, name: str) -> None:
    probabilities = floats(values, name)
    outside = probabilities[(probabilities < 0) | (probabilities > 1)]
    if outside.size:
        raise InputError(f"{name} is a probability, from 0 to 1, not {outside[0]:g}.")


def _apply_to_points(
    function: Callable[[Array], np.ndarray],
    points: ArrayLike,
    name: str,
    ends: tuple[float, float] | None = None,
) -> Any:
    """Apply a function of a finite vector to points of any shape, and keep their labels.

    `ends` are its limits at -inf and inf. Without them, infinite points are refused.
    """
    values = floats(points, name)
    finite = np.isfinite(values)
    if np.isnan(values).any() or (ends is None and not finite.all()):
        raise InputError(f"{name} holds {values[~finite][0]}, where a number is needed.")
    finite_results = function(values[finite])
    left, right = ends or (0, 0)
    result = np.where(values < 0, left, right).astype(finite_results.dtype)
    result[finite] = finite_results
    if isinstance(points, pd.Series):
        return pd.Series(result, points.index, name=points.name)
    if isinstance(points, pd.DataFrame):
        return pd.DataFrame(result, points.index, points.columns)
    return result if result.ndim else result.item()


def map_floats(function: Callable[[float], float], values: Array) -> Array:
    """Apply a function of one float to each entry of a vector."""
    return np.array([function(value) for value in values.tolist()], dtype=float)


def _warn_if_undefined(value: float, moment: str) -> float:
    if math.isnan(value):
        warn(f"This law has no {moment}, so the result is NaN.", MomentWarning)
    return value
