"""The joint law of whole paths of returns, for risks that depend on the way as well as the end."""

from collections.abc import Hashable, Iterable, Sequence
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from tailparity._core import labels
from tailparity._core.errors import InputError
from tailparity._core.registry import register
from tailparity._core.types import Array, Table
from tailparity.distributions.joint._empirical import Empirical


@register("law", "Paths")
class Paths(Empirical):
    """The `Empirical` law of a horizon's returns, which also keeps each scenario's periods.

    ``fit.forecast(horizon, paths=True)`` gives one. A portfolio's return under it is that of
    positions which are bought and held.

    Parameters
    ----------
    values : array_like, shape (n_paths, n_periods, n_assets)
        Each period's returns. An array of floats is kept without a copy, so do not change it.
    probabilities : array_like, shape (n_paths,), optional
        They must sum to 1; equal by default.
    assets : sequence, optional
        The assets' names.
    compound : bool or sequence of bool, default True
        Whether returns compound over the horizon or add up, for all assets or for each.

    See Also
    --------
    ExpectedDrawdown : The measure that needs paths.

    Examples
    --------
    >>> law = Paths([[[0.1], [-0.5]], [[0.1], [0.1]]], assets=["stock"])
    >>> law.returns["stock"].round(2).tolist()
    [-0.45, 0.21]
    """

    def __init__(
        self,
        values: ArrayLike,
        probabilities: Table | None = None,
        *,
        assets: Iterable[Hashable] | None = None,
        compound: bool | Sequence[bool] | np.ndarray = True,
    ) -> None:
        is_floats = isinstance(values, np.ndarray) and values.dtype == float
        paths = np.asarray(values) if is_floats else labels.floats(values, "Paths")
        if paths.ndim != 3 or not paths.size:
            raise InputError(
                f"Paths are indexed [path, period, asset], and these have the shape {paths.shape}."
            )
        flags = np.asarray(compound)
        if flags.dtype != bool or flags.shape not in ((), paths.shape[2:]):
            raise InputError(
                f"compound must be True or False, for all assets or for each, not {compound!r:.60}."
            )
        self._values = paths
        self._is_added = ~np.broadcast_to(flags, paths.shape[2])
        super().__init__(accumulate(paths, self._is_added), probabilities, assets=assets)

    @property
    def values(self) -> Array:
        """Each period's returns, indexed [path, period, asset]. The array is read-only."""
        view = self._values.view()
        view.flags.writeable = False
        return view

    def _describe(self) -> str:
        n_paths, n_periods, _ = self._values.shape
        return f"{n_paths} paths of {n_periods} periods, "

    def _arguments(self) -> tuple[Array, ...]:
        return *super()._arguments(), self._values

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Paths) and super().__eq__(other)

    __hash__ = Empirical.__hash__

    def _shifted(self, shift: Array) -> Self:
        """Shift the horizon's returns, and each period's by the drift that accumulates to that."""
        n_periods = self._values.shape[1]
        growth = 1 + self._mean()
        root = 1 / n_periods
        compounded = np.maximum(growth + shift, 0) ** root - np.maximum(growth, 0) ** root
        law = super()._shifted(shift)
        law._values = self._values + np.where(self._is_added, shift / n_periods, compounded)
        return law

    def saved_form(self) -> dict[str, Any]:
        """Return the keywords of `from_saved`, which `save` writes."""
        periods = self._values.reshape(len(self._values), -1)
        return super().saved_form() | {"values": periods, "is_added": self._is_added.tolist()}

    @classmethod
    def from_saved(cls, **form: Any) -> Self:
        """Return the law that has this `saved_form`."""
        assets = form["assets"]
        values = np.reshape(form["values"], (len(form["rows"]), -1, len(assets)))
        law = cls(
            values, form["probabilities"], assets=assets, compound=~np.array(form["is_added"])
        )
        # Both may differ a little from what the constructor makes: after a shift, and by rounding.
        law._returns = labels.table(pd.DataFrame(form["returns"], columns=assets))[0]
        law._probabilities = np.array(form["probabilities"])
        law._load_estimation(form)
        return law


def accumulate(paths: Array, is_added: np.ndarray) -> Array:
    """Return each path's sums in the columns of the mask, and compounded returns in the others."""
    if is_added.all():
        return np.asarray(paths.sum(axis=1))
    cumulative = _compound(paths)
    cumulative[:, is_added] = paths[:, :, is_added].sum(axis=1)
    return cumulative


def _compound(paths: Array) -> Array:
    """Return each path's compounded returns, shape (n_paths, n_assets), floored at -1."""
    growth = np.ones(paths[:, 0].shape)
    for period in paths.swapaxes(0, 1):  # one period at a time stays in the processor's cache
        factors = period + 1.0
        growth *= np.maximum(factors, 0, out=factors)
    return growth - 1
