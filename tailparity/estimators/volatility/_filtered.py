"""The result of running returns through a volatility model whose parameters are fixed.

`Filtered` holds what is the same for every model: reading new rows, checking that they follow the
old ones, and giving forecasts the mean that the user chose. A subclass supplies the recursions.
"""

import math
from abc import abstractmethod
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from tailparity._core import checks, labels
from tailparity._core.calendar import as_dates, require_oldest_first, without_zone
from tailparity._core.errors import InputError, SuspectDataWarning, warn
from tailparity._core.parallel import threads_for
from tailparity._core.types import Array, ByAsset, Table
from tailparity.distributions import JointLaw, get_mean
from tailparity.estimators._forecast import Forecaster, MeanChoice, read_changes
from tailparity.estimators._resampling import Resampling

OUTLIER_SCALES = 20  # a return beyond this many conditional scales is suspect
_RECENT_ROWS = 250  # whose dates a new date is compared with
_MIN_ROWS_FOR_SPACING = 20  # fewer dates do not show their usual spacing


@dataclass(frozen=True, eq=False, repr=False)
class Filtered(Forecaster):
    """Returns that have been filtered by a volatility model, and the forecasts that follow.

    It is immutable: `update` gives a new object. Only a fit or a model's `filter` makes one.
    """

    _assets: pd.Index
    _rows: pd.Index  # the labels of the periods filtered so far
    _mean_choice: MeanChoice = field(default_factory=MeanChoice, kw_only=True)
    _changes: tuple[Hashable, ...] = field(default=(), kw_only=True)

    _allows_nan: ClassVar[bool] = False

    # What a model defines

    @property
    @abstractmethod
    def returns(self) -> pd.DataFrame:
        """The returns that were filtered."""

    @property
    @abstractmethod
    def conditional_volatility(self) -> pd.DataFrame:
        """The standard deviation of each return, as forecast from the rows before it."""

    @property
    @abstractmethod
    def standardized_residuals(self) -> pd.DataFrame:
        """Each residual divided by its conditional scale."""

    @abstractmethod
    def _next_law(self) -> JointLaw:
        """Return the law of the next period's returns, with the model's own mean."""

    @abstractmethod
    def _append_rows(self, returns: Array, rows: pd.Index) -> Self:
        """Return this filter moved on through `returns`, with the same choice of mean.

        `rows` labels the old periods and the new ones together.
        """

    @abstractmethod
    def _log_densities(self, returns: Array, continued: bool) -> Array:
        """Return the log density of each row of `returns`, given the rows before it.

        If `continued`, they follow the filtered rows. Otherwise the recursions start afresh.
        """

    @abstractmethod
    def _draw_paths(self, n_paths: int, horizon: int, rng: np.random.Generator) -> Array:
        """Simulate returns with the model's own mean, indexed [path, period, asset]."""

    @abstractmethod
    def _warn_of_suspect_rows(self, latest: Array) -> None:
        """Warn of outliers and the like in `latest`, the last returns that were filtered."""

    def _catch_up(self, horizon: int) -> Array | None:
        """Return what lagging prices add to the mean over a horizon. Paths include it already."""
        return None

    def _plan_resampling(self) -> Resampling:
        """Return how `resample` is to be called, if the filter can be fitted again by itself."""
        raise InputError(
            "An interval needs the options of the fit, which a saved or a given COMFORT model does "
            "not keep. Fit a ComfortEstimator or a Forecast to the returns again, and pass that. "
            "In the command, give the prices in place of the saved law."
        )

    # Forecasts

    @property
    def assets(self) -> pd.Index:
        """The assets' names."""
        return self._assets.view()

    @cached_property
    def _fitted_law(self) -> JointLaw:
        """The law of the next period's returns, before the choice of mean and any catch-up."""
        with threads_for(len(self._assets)):
            return self._next_law()

    @cached_property
    def distribution(self) -> JointLaw:
        """The joint law of the next period's returns."""
        return self._complete(self._fitted_law)

    def _complete(self, fitted_law: JointLaw) -> JointLaw:
        """Return the law from `_next_law` with the chosen mean, and any catch-up on top of that."""
        law = self._mean_choice.apply(fitted_law)
        catch_up = self._catch_up(1)
        if catch_up is not None:
            law = law.with_mean(get_mean(law) + catch_up)
        return self._record_estimation(law, 1)

    @property
    def distribution_(self) -> JointLaw:
        """The joint law of the next period's returns, under the name that estimators use."""
        return self.distribution

    def _next_period(self) -> JointLaw:
        return self.distribution

    def paths(self, n_paths: int, horizon: int, rng: np.random.Generator) -> Array:
        """Simulate future returns, indexed [path, period, asset]."""
        paths = self._draw_paths(n_paths, horizon, checks.generator(rng))
        if self._mean_choice.chosen is not None:
            paths += self._mean_choice.chosen - get_mean(self._fitted_law)
        return paths

    # New rows

    def update(self, new_rows: Table | Mapping[Any, float]) -> Self:
        """Filter further rows, keeping the parameters.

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
        returns, rows = self._read_rows(new_rows)
        if rows is None:
            rows = self._next_row_numbers(len(returns))
        elif not self._is_continued_by(rows):
            raise InputError(
                f"The new rows start at {labels.show(rows[0])}, and must come after those already "
                f"filtered, which end at {labels.show(self._rows[-1])}. Pass only later rows."
            )
        _warn_of_skipped_dates(self._rows[-_RECENT_ROWS:], rows)
        with threads_for(len(self._assets)):
            updated = self._append_rows(returns, self._rows.append(rows))
        updated._warn_of_suspect_rows(returns)
        return updated

    def _score_rows(self, X: Table) -> Array | pd.Series:
        """Return each row's log density. Only rows labelled as later continue the filter."""
        returns, rows = self._read_rows(X)
        continued = rows is not None and self._is_continued_by(rows)
        with threads_for(len(self._assets)):
            scores = self._log_densities(returns, continued)
        return pd.Series(scores, rows) if isinstance(X, pd.DataFrame | pd.Series) else scores

    def _read_rows(self, new_rows: Any) -> tuple[Array, pd.Index | None]:
        """Return a table in the order of the assets, and its row labels if it has any."""
        # With a single asset a vector runs through time. With several it is one period.
        single_asset = len(self._assets) == 1
        if (
            single_asset
            and isinstance(new_rows, pd.Series)
            and not new_rows.index.equals(self._assets)
        ):
            new_rows = new_rows.to_frame().set_axis(self._assets, axis=1)
        table_dimensions = 1 if single_asset else 2
        if (
            isinstance(new_rows, Mapping | pd.Series)
            or labels.dimensions(new_rows) < table_dimensions
        ):
            return self._read_one_row(new_rows)

        values, rows, columns = labels.table(new_rows, gaps=self._allows_nan)
        require_oldest_first(rows, "A GARCH model")
        order = labels.column_order(new_rows, columns, self._assets, "the new rows")
        unlabelled = isinstance(rows, pd.RangeIndex) and rows[0] == 0
        return np.ascontiguousarray(values[:, order]), None if unlabelled else rows

    def _read_one_row(self, row: ByAsset) -> tuple[Array, pd.Index | None]:
        """Return one period as a table of one row. The name of a Series is its label."""
        allowed = math.nan if self._allows_nan else 0.0
        values = labels.vector(row, self._assets, "the new row", allowed)
        label = getattr(row, "name", None)
        return values[None], None if label is None else pd.Index([label])

    def _next_row_numbers(self, n_rows: int) -> pd.RangeIndex:
        """Return labels for new rows that came without any."""
        is_numbered = self._rows.dtype.kind in "iu"
        first = int(self._rows.max()) + 1 if is_numbered else len(self._rows)
        return pd.RangeIndex(first, first + n_rows)

    def _is_continued_by(self, rows: pd.Index) -> bool:
        """Return whether `rows` come after the filtered rows or, having no order, are all new."""
        old, new = _parse_dates_together(self._rows[-_RECENT_ROWS:], rows)
        if new.dtype.kind in "iufM":
            try:
                return bool(new[0] > old[-1])
            except TypeError:  # numbers after dates, say
                pass
        return not rows.isin(self._rows).any()

    # What the user chose

    def _with_mean(self, choice: MeanChoice) -> Self:
        """Return a filter of the same rows whose forecasts have this mean."""
        return replace(self, _mean_choice=choice)

    def _saved_choices(self) -> dict[str, Any]:
        """Return a saved form's entries for the mean and the changes, if the user chose any."""
        form: dict[str, Any] = {}
        if self._mean_choice.chosen is not None:
            form["mean"] = self._mean_choice.chosen
        if self._changes:
            form["changes"] = self._assets[self._is_change]
        return form

    def _with_saved_choices(self, form: Mapping[str, Any]) -> Self:
        """Return this filter with the mean and the changes of a saved form."""
        filtered = replace(self, _changes=read_changes(form.get("changes", ()), self._assets))
        if "mean" not in form:
            return filtered
        return filtered._with_mean(MeanChoice(labels.vector(form["mean"], self._assets, "mean")))

    # Display

    def _to_frame(self, values: Array) -> pd.DataFrame:
        """Return a labelled copy of an array indexed [period, asset]."""
        return pd.DataFrame(values, self._rows.view(), self._assets.view(), copy=True)

    def __repr__(self) -> str:
        span = f"{len(self._rows)} rows to {labels.show(self._rows[-1])}"
        return f"Filtered({span}, assets=[{labels.listing(self._assets)}])"


def with_mean(source: Filtered | JointLaw, values: ByAsset) -> Filtered | JointLaw:
    """Return a copy of a filter or a law whose forecasts have these means."""
    if isinstance(source, JointLaw):
        return source.with_mean(values)
    return source._with_mean(MeanChoice(labels.vector(values, source.assets, "mean")))


def with_own_mean(source: Filtered) -> Filtered:
    """Return a copy of a filter whose forecasts have the model's own mean."""
    return source._with_mean(MeanChoice())


def _parse_dates_together(old: pd.Index, new: pd.Index) -> tuple[pd.Index, pd.Index]:
    """Return old and new row labels as dates, where they are dates.

    They are parsed as one column, since a lone "03/04/2024" does not show which part is the day.
    """
    if isinstance(old, pd.DatetimeIndex) and old.dtype == new.dtype:
        return old, new
    both = as_dates(old.append(new))
    if isinstance(both, pd.DatetimeIndex):
        return both[: len(old)], both[len(old) :]
    return without_zone(as_dates(old)), without_zone(as_dates(new))


def _warn_of_skipped_dates(old: pd.Index, new: pd.Index) -> None:
    """Warn if the step from the old rows to the new is over twice the longest old step."""
    old, new = _parse_dates_together(old, new)
    are_dates = isinstance(old, pd.DatetimeIndex) and isinstance(new, pd.DatetimeIndex)
    if not are_dates or len(old) < _MIN_ROWS_FOR_SPACING:
        return
    steps = np.diff(without_zone(old.append(new[:1])).to_numpy())
    if steps[-1] > 2 * steps[:-1].max():
        warn(
            f"The filter ends at {labels.show(old[-1])}, and the new rows start at "
            f"{labels.show(new[0])}. The forecast misses any between them; pass those too.",
            SuspectDataWarning,
        )
