"""What COMFORT's two filters, the joint one and the two-step one, keep and show of each row."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from tailparity._core import labels
from tailparity._core.errors import BoundWarning, SuspectDataWarning, warn
from tailparity._core.types import Array
from tailparity.distributions import Empirical, Gaussian, MGHyp, get_mean
from tailparity.estimators._fitting.panel import Panel
from tailparity.estimators.volatility._filtered import OUTLIER_SCALES, Filtered

NextLaw = Gaussian | MGHyp | Empirical

_STALE_SCALE = 0.05  # a scale below this share of the asset's usual move suggests a stale price


class History(NamedTuple):
    """The filter's results by row. The fields' names are keys in saved files."""

    scales: Array  # s, shape (n_rows, n_assets)
    volatility: Array  # the conditional standard deviation, which skew raises above s
    residuals: Array  # the standardized residuals u, shape (n_rows, n_assets)
    shocks: Array  # E[G | y], shape (n_rows,)
    logliks: Array  # the log densities, shape (n_rows,)


@dataclass(frozen=True, eq=False, repr=False)
class ShockFiltered(Filtered):
    """Returns that have been filtered by a model with a common shock and a likelihood."""

    _history: History

    @abstractmethod
    def _filter_afresh(self, returns: Array) -> Self:
        """Filter other rows with the same parameters, starting from the pre-sample values."""

    @abstractmethod
    def _resample_returns(self, pool: np.ndarray, rng: np.random.Generator) -> Array:
        """Simulate the filtered periods anew, from residuals drawn among the rows in `pool`."""

    @abstractmethod
    def _with_state_after(self, returns: Array) -> Self:
        """Return a filter that has these residuals, and the state to which other returns lead."""

    @abstractmethod
    def _correlations(self) -> Array:
        """Return the correlation matrix of each row, indexed [row, asset, asset]."""

    @property
    def conditional_volatility(self) -> pd.DataFrame:
        """The standard deviation of each return, as forecast from the rows before it."""
        return self._to_frame(self._history.volatility)

    @property
    def conditional_correlation(self) -> pd.DataFrame:
        """The dependency matrix of each row, indexed by row and asset."""
        index = pd.MultiIndex.from_product([self._rows, self._assets.to_flat_index()])
        matrices = self._correlations().reshape(len(index), -1)
        return pd.DataFrame(matrices, index, self._assets.view(), copy=True)

    @property
    def standardized_residuals(self) -> pd.DataFrame:
        """The residuals ``(y - mu - gamma E[G | y]) / s``, still correlated and heavy-tailed."""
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
        """The log-likelihood of the filtered rows, which is the sum of `log_densities`."""
        return float(self._history.logliks.sum())

    def _log_densities(self, returns: Array, continued: bool) -> Array:
        if self._mean_choice.chosen is not None:  # move the model as its forecasts are moved
            returns = returns - (self._mean_choice.chosen - get_mean(self._fitted_law))
        if continued:
            filtered = self._append_rows(returns, pd.RangeIndex(len(self._rows) + len(returns)))
        else:
            filtered = self._filter_afresh(returns)
        return filtered._history.logliks[-len(returns) :]

    def _warn_of_suspect_rows(self, latest: Array) -> None:
        """Warn if one of `latest`, the last returns filtered, lies far outside its forecast."""
        sizes = np.abs(self._history.residuals[-len(latest) :])
        if sizes.max() > OUTLIER_SCALES:
            row, column = divmod(int(sizes.argmax()), sizes.shape[1])
            asset = labels.show(self._assets[column])
            date = labels.show(self._rows[row - len(latest)])
            warn(
                f"{asset} returned {latest[row, column]:.4g} at {date}, "
                f"{sizes.max():.0f} times its forecast scale. One such row can decide an asset's "
                "GARCH parameters and its forecast. Check that it is no bad tick or split.",
                SuspectDataWarning,
            )


def warn_of_suspect_history(filtered: ShockFiltered, panel: Panel) -> None:
    """Warn of outliers in the fitted rows, and of each scale that a stale price has run down."""
    filtered._warn_of_suspect_rows(panel.values)
    scales = filtered._history.scales
    # The standard deviation screens the assets cheaply, and the median move then decides.
    for column in np.flatnonzero(scales.min(axis=0) < _STALE_SCALE * panel.scales).tolist():
        returns = panel.values[:, column]
        row = int(scales[:, column].argmin())
        median_move = np.median(np.abs(returns[returns != 0]))
        if scales[row, column] < _STALE_SCALE * median_move:
            warn(
                f"The volatility of {labels.show(panel.assets[column])} falls to almost nothing at "
                f"{labels.show(panel.rows[row])}, as it does where a price is stale or pegged. Its "
                "forecast is unreliable: drop the asset, or those rows.",
                BoundWarning,
            )
