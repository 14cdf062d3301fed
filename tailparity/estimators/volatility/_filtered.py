"""Returns that have passed through a model: their paths, and the forecasts that follow."""

import math
from abc import abstractmethod
from collections.abc import Mapping
from copy import copy
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from tailparity._core import checks, labels
from tailparity._core.calendar import as_dates, local, require_oldest_first
from tailparity._core.errors import InputError, SuspectDataWarning, warn
from tailparity._core.machine import threads_for
from tailparity._core.types import Array, ByAsset, Table
from tailparity.distributions import JointLaw, mean_of
from tailparity.estimators._forecast import Forecaster
from tailparity.estimators._means import MeanChoice

_RECENT, _FEW = 250, 20  # rows
FARTHEST = 20  # conditional scales, beyond which a return is suspect


class Filtered(Forecaster):
    """Returns under a model with fixed parameters. It is immutable; only filters make it."""

    _rows: pd.Index
    _mean_choice = MeanChoice()
    _bears_gaps = False

    @abstractmethod
    def _next_law(self) -> JointLaw:
        """The law of the next period's returns."""

    @abstractmethod
    def _extended(self, returns: Array, rows: pd.Index) -> Self:
        """With these rows added. `rows` labels the old and the new."""

    @abstractmethod
    def _log_densities(self, returns: Array, continued: bool) -> Array:
        """Of each row given those before it, after the filtered rows or else from the start."""

    @abstractmethod
    def _paths(self, n_paths: int, horizon: int, rng: np.random.Generator) -> Array:
        """Future returns with the fitted mean."""

    @abstractmethod
    def _warn_of_far_rows(self, latest: Array) -> None:
        """Of what is suspect among these last rows."""

    @cached_property
    def _fitted_law(self) -> JointLaw:
        with threads_for(len(self._assets)):
            return self._next_law()

    @cached_property
    def distribution(self) -> JointLaw:
        """The joint law of the next period's returns."""
        return self._mean_choice.applied(copy(self._fitted_law))

    def paths(self, n_paths: int, horizon: int, rng: np.random.Generator) -> Array:
        """Future returns, indexed [path, period, asset]."""
        paths = self._paths(n_paths, horizon, checks.generator(rng))
        if self._mean_choice.chosen is not None:
            paths += self._mean_choice.chosen - mean_of(self._fitted_law)
        return paths

    @property
    def distribution_(self) -> JointLaw:
        """The same, under the name that an estimator gives it."""
        return self.distribution

    @property
    def assets(self) -> pd.Index:
        """The assets' names."""
        return self._assets.view()

    @property
    @abstractmethod
    def returns(self) -> pd.DataFrame:
        """The rows that were filtered."""

    def _frame(self, values: Array) -> pd.DataFrame:
        return pd.DataFrame(values, self._rows.view(), self._assets.view(), copy=True)

    @property
    @abstractmethod
    def conditional_volatility(self) -> pd.DataFrame:
        """The standard deviation of each return, as forecast from the rows before it."""

    @property
    @abstractmethod
    def standardized_residuals(self) -> pd.DataFrame:
        """Each surprise over its scale."""

    def update(self, new_rows: Table | Mapping[Any, float]) -> Self:
        """Filter further rows.

        Parameters
        ----------
        new_rows : array_like, dict, pandas.Series or pandas.DataFrame
            The periods that follow, oldest first. A vector, dict or Series by asset is one period.

        Returns
        -------
        filtered returns
            A new object, equal to the filter's result for the old and the new rows together.

        Warns
        -----
        SuspectDataWarning
            If the first new date is more than twice the longest recent step away, or a return
            is more than 20 times its forecast scale.
        """
        returns, rows = self._read(new_rows)
        if rows is None:
            counted = self._rows.dtype.kind in "iu"
            first = int(self._rows.max()) + 1 if counted else len(self._rows)
            rows = pd.RangeIndex(first, first + len(returns))
        elif not self._continued_by(rows):
            raise InputError(
                f"The new rows start at {labels.show(rows[0])}, and must come after those already "
                f"filtered, which end at {labels.show(self._rows[-1])}. Pass only later rows."
            )
        _warn_of_skips(self._rows[-_RECENT:], rows)
        with threads_for(len(self._assets)):
            longer = self._extended(returns, self._rows.append(rows))._with_mean(self._mean_choice)
        longer._warn_of_far_rows(returns)
        return longer

    def _with_mean(self, choice: MeanChoice) -> Self:
        """The same filter, with forecasts that have this mean."""
        other = copy(self)
        vars(other).pop("distribution", None)
        vars(other)["_mean_choice"] = choice
        return other

    def _saved_mean(self) -> dict[str, Array]:
        """For a saved form, which says nothing of a mean that nobody chose."""
        return {} if self._mean_choice.chosen is None else {"mean": self._mean_choice.chosen}

    def _with_saved_mean(self, form: Mapping[str, Any]) -> Self:
        if "mean" not in form:
            return self
        return self._with_mean(MeanChoice(labels.vector(form["mean"], self._assets, "mean")))

    def _next_period(self) -> JointLaw:
        return self.distribution

    def _read(self, new_rows: Any) -> tuple[Array, pd.Index | None]:
        """Rows in the order of the assets, with their labels if they have any of their own."""
        one_asset = len(self._assets) == 1
        if (
            isinstance(new_rows, pd.Series)
            and one_asset
            and not new_rows.index.equals(self._assets)
        ):
            new_rows = new_rows.to_frame().set_axis(self._assets, axis=1)
        if isinstance(new_rows, Mapping | pd.Series) or labels.dimensions(new_rows) < 2 - one_asset:
            label = getattr(new_rows, "name", None)
            rows = None if label is None else pd.Index([label])
            allowed = math.nan if self._bears_gaps else 0.0
            return labels.vector(new_rows, self._assets, "the new row", allowed)[None], rows
        values, rows, columns = labels.table(new_rows, gaps=self._bears_gaps)
        require_oldest_first(rows, "A GARCH model")
        values = values[:, labels.column_order(new_rows, columns, self._assets, "the new rows")]
        unlabelled = isinstance(rows, pd.RangeIndex) and rows[0] == 0
        return np.ascontiguousarray(values), None if unlabelled else rows

    def _continued_by(self, rows: pd.Index) -> bool:
        """Whether these labels come after the filtered ones, or else are at least new."""
        last, new = _together(self._rows[-_RECENT:], rows)
        if new.dtype.kind in "iufM":
            try:
                return bool(new[0] > last[-1])
            except TypeError:
                pass
        return not rows.isin(self._rows).any()

    def _scored(self, X: Table) -> Any:
        """Log densities of rows that continue the filtered ones, or else start afresh."""
        returns, rows = self._read(X)
        with threads_for(len(self._assets)):
            scores = self._log_densities(returns, rows is not None and self._continued_by(rows))
        return pd.Series(scores, rows) if isinstance(X, pd.DataFrame | pd.Series) else scores

    def __repr__(self) -> str:
        span = f"{len(self._rows)} rows to {labels.show(self._rows[-1])}"
        return f"Filtered({span}, assets=[{labels.listing(self._assets)}])"


def _together(old: pd.Index, new: pd.Index) -> tuple[pd.Index, pd.Index]:
    """As dates if they are. One new label may not show whether its day or its month comes first."""
    both = as_dates(old.append(new))
    if isinstance(both, pd.DatetimeIndex):
        return both[: len(old)], both[len(old) :]
    return local(as_dates(old)), local(as_dates(new))


def _warn_of_skips(old: pd.Index, new: pd.Index) -> None:
    old, new = _together(old, new)
    dated = isinstance(old, pd.DatetimeIndex) and isinstance(new, pd.DatetimeIndex)
    if dated and len(old) >= _FEW:
        steps = np.diff(local(old.append(new[:1])).to_numpy())
        if steps[-1] > 2 * steps[:-1].max():
            warn(
                f"The filter ends at {labels.show(old[-1])}, and the new rows start at "
                f"{labels.show(new[0])}. The forecast misses any between them; pass those too.",
                SuspectDataWarning,
            )


def with_mean(source: Filtered | JointLaw, values: ByAsset) -> Filtered | JointLaw:
    """A filter or a law whose forecasts have these means."""
    if isinstance(source, JointLaw):
        return source.with_mean(values)
    return source._with_mean(MeanChoice(labels.vector(values, source.assets, "mean")))
