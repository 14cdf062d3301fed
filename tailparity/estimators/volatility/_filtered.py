"""Returns that have passed through a model: their paths, and the forecasts that follow."""

from abc import abstractmethod
from collections.abc import Mapping
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from tailparity._core import labels
from tailparity._core.calendar import require_oldest_first
from tailparity._core.errors import InputError, SuspectDataWarning, warn
from tailparity._core.machine import threads_for
from tailparity._core.types import Array, Table
from tailparity.distributions import Empirical, Gaussian, MGHyp
from tailparity.estimators._forecast import Forecaster

NextLaw = Gaussian | MGHyp | Empirical
_RECENT, _FEW = 250, 20  # rows
_FARTHEST = 20  # in conditional scales


class History(NamedTuple):
    """By row: s, the conditional standard deviation, u, E[G | y] and the log density."""

    scales: Array
    volatility: Array
    residuals: Array
    shocks: Array
    logliks: Array


class Filtered(Forecaster):
    """Returns under a model with fixed parameters. It is immutable; only filters make it."""

    _rows: pd.Index
    _history: History

    @abstractmethod
    def _next_law(self) -> NextLaw:
        """The law of the next period's returns."""

    @abstractmethod
    def _extended(self, returns: Array, rows: pd.Index) -> Self:
        """With these rows added. `rows` labels the old and the new."""

    @abstractmethod
    def _restarted(self, returns: Array, rows: pd.Index) -> Self:
        """Other rows under the same parameters."""

    @abstractmethod
    def paths(self, n_paths: int, horizon: int, rng: np.random.Generator) -> Array:
        """Future returns, indexed [path, period, asset]."""

    @abstractmethod
    def _correlations(self) -> Array:
        """The correlation matrix of each row."""

    @cached_property
    def distribution(self) -> NextLaw:
        """The joint law of the next period's returns."""
        with threads_for(len(self._assets)):
            return self._next_law()

    @property
    def distribution_(self) -> NextLaw:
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
    def conditional_volatility(self) -> pd.DataFrame:
        """The standard deviation of each return, as forecast from the rows before it."""
        return self._frame(self._history.volatility)

    @property
    def standardized_residuals(self) -> pd.DataFrame:
        """``(y - mu - gamma E[G | y]) / s``. They keep their correlation and their heavy tails."""
        return self._frame(self._history.residuals)

    @property
    def common_shock(self) -> pd.Series:
        """The mean of each row's G, given that row and those before it. It averages about 1."""
        return pd.Series(self._history.shocks, self._rows.view(), name="common_shock", copy=True)

    @property
    def log_densities(self) -> pd.Series:
        """The model's log density of each row, given the rows before it."""
        return pd.Series(self._history.logliks, self._rows.view(), name="log_density", copy=True)

    @property
    def loglik(self) -> float:
        """The sum of `log_densities`."""
        return float(self._history.logliks.sum())

    @property
    def conditional_correlation(self) -> pd.DataFrame:
        """The dependency matrix of each row, indexed by row and asset."""
        index = pd.MultiIndex.from_product([self._rows, self._assets.to_flat_index()])
        matrices = self._correlations().reshape(len(index), -1)
        return pd.DataFrame(matrices, index, self._assets.view(), copy=True)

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
            longer = self._extended(returns, self._rows.append(rows))
        longer._warn_of_far_rows(returns)
        return longer

    def _warn_of_far_rows(self, latest: Array) -> None:
        """Of a return far outside its forecast, among these last rows."""
        sizes = np.abs(self._history.residuals[-len(latest) :])
        if sizes.max() > _FARTHEST:
            row, column = divmod(int(sizes.argmax()), sizes.shape[1])
            asset, date = map(labels.show, (self._assets[column], self._rows[row - len(latest)]))
            warn(
                f"{asset} returned {latest[row, column]:.4g} at {date}, "
                f"{sizes.max():.0f} times its forecast scale. One such row can decide an asset's "
                "GARCH parameters and its forecast. Check that it is no bad tick or split.",
                SuspectDataWarning,
            )

    def _next_period(self) -> NextLaw:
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
            return labels.vector(new_rows, self._assets, "the new row")[None], rows
        values, rows, columns = labels.table(new_rows)
        require_oldest_first(rows, "A GARCH model")
        values = values[:, labels.column_order(new_rows, columns, self._assets, "the new rows")]
        unlabelled = isinstance(rows, pd.RangeIndex) and rows[0] == 0
        return np.ascontiguousarray(values), None if unlabelled else rows

    def _continued_by(self, rows: pd.Index) -> bool:
        """Whether these labels come after the filtered ones, or else are at least new."""
        if rows.dtype.kind in "iufM" or isinstance(rows, pd.PeriodIndex):
            try:
                return bool(rows[0] > self._rows[-1])
            except TypeError:
                pass
        return not rows.isin(self._rows).any()

    def _scores(self, X: Table) -> Any:
        """Log densities of rows that continue the filtered ones, or else start afresh."""
        returns, rows = self._read(X)
        if rows is not None and self._continued_by(rows):
            scores = self._extended(returns, self._rows.append(rows))._history.logliks[-len(rows) :]
        else:
            scores = self._restarted(returns, pd.RangeIndex(len(returns)))._history.logliks
        return pd.Series(scores, rows) if isinstance(X, pd.DataFrame | pd.Series) else scores

    def __repr__(self) -> str:
        span = f"{len(self._rows)} rows to {labels.show(self._rows[-1])}"
        return f"Filtered({span}, assets=[{labels.listing(self._assets)}])"


def _warn_of_skips(old: pd.Index, new: pd.Index) -> None:
    dated = isinstance(old, pd.DatetimeIndex) and isinstance(new, pd.DatetimeIndex)
    if dated and len(old) >= _FEW:
        steps = np.diff(np.concatenate([old.values, new.values[:1]]))
        if steps[-1] > 2 * steps[:-1].max():
            warn(
                f"The filter ends at {labels.show(old[-1])}, and the new rows start at "
                f"{labels.show(new[0])}. The forecast misses any between them; pass those too.",
                SuspectDataWarning,
            )
