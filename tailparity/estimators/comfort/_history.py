"""What COMFORT's filters, joint and in two steps, keep of each row."""

from abc import abstractmethod
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from tailparity._core import labels
from tailparity._core.errors import SuspectDataWarning, warn
from tailparity._core.types import Array
from tailparity.distributions import Empirical, Gaussian, MGHyp
from tailparity.estimators.volatility._filtered import OUTLIER_SCALES, Filtered

NextLaw = Gaussian | MGHyp | Empirical


class History(NamedTuple):
    """By row: s, the conditional standard deviation, u, E[G | y] and the log density."""

    scales: Array
    volatility: Array
    residuals: Array
    shocks: Array
    logliks: Array


class ShockFiltered(Filtered):
    """Returns under a model that has a common shock and a likelihood."""

    _history: History

    @abstractmethod
    def _restarted(self, returns: Array, rows: pd.Index) -> Self:
        """Other rows under the same parameters."""

    @abstractmethod
    def _correlations(self) -> Array:
        """The correlation matrix of each row."""

    @property
    def conditional_volatility(self) -> pd.DataFrame:
        """The standard deviation of each return, as forecast from the rows before it."""
        return self._to_frame(self._history.volatility)

    @property
    def standardized_residuals(self) -> pd.DataFrame:
        """``(y - mu - gamma E[G | y]) / s``. They keep their correlation and their heavy tails."""
        return self._to_frame(self._history.residuals)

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

    def _warn_of_suspect_rows(self, latest: Array) -> None:
        """Of a return far outside its forecast, among these last rows."""
        sizes = np.abs(self._history.residuals[-len(latest) :])
        if sizes.max() > OUTLIER_SCALES:
            row, column = divmod(int(sizes.argmax()), sizes.shape[1])
            asset, date = map(labels.show, (self._assets[column], self._rows[row - len(latest)]))
            warn(
                f"{asset} returned {latest[row, column]:.4g} at {date}, "
                f"{sizes.max():.0f} times its forecast scale. One such row can decide an asset's "
                "GARCH parameters and its forecast. Check that it is no bad tick or split.",
                SuspectDataWarning,
            )

    def _log_densities(self, returns: Array, continued: bool) -> Array:
        if not continued:
            return self._restarted(returns, pd.RangeIndex(len(returns)))._history.logliks
        longer = self._append_rows(returns, pd.RangeIndex(len(self._rows) + len(returns)))
        return longer._history.logliks[-len(returns) :]
