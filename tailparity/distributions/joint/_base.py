"""What every joint law offers, in terms of the few things that each must supply."""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from tailparity._core import checks, labels, limits
from tailparity._core.errors import InputError, MomentWarning, warn
from tailparity._core.types import Array, ByAsset, Seed, Table
from tailparity.distributions.risk._base import EllipticalRisk, RiskFunction
from tailparity.distributions.risk._cumulants import Cumulants
from tailparity.distributions.risk._deviation import AbsoluteDeviation
from tailparity.distributions.univariate._base import UnivariateLaw


class JointLaw(ABC):
    """The joint law of one period's returns. It is immutable: attributes give copies."""

    _assets: pd.Index

    @abstractmethod
    def _mean(self) -> Array:
        """The mean: infinite where it diverges, NaN where it has not even a sign."""

    @abstractmethod
    def _cov(self) -> Array:
        """The covariance, not finite where it does not exist. Callers must not change it."""

    @abstractmethod
    def _portfolio(self, weights: Array) -> UnivariateLaw:
        """The law of a portfolio's return."""

    @abstractmethod
    def _value_at_risk(self, p: float) -> RiskFunction:
        """VaR at tail probability p, as a function of the weights."""

    @abstractmethod
    def _expected_shortfall(self, p: float) -> RiskFunction:
        """ES at tail probability p, as a function of the weights."""

    @abstractmethod
    def _cumulants(self) -> Cumulants:
        """Those of order 2 to 4, as a function of the weights. It refuses if they do not exist."""

    @abstractmethod
    def _draw(self, n_samples: int, generator: np.random.Generator) -> Array:
        """Independent draws, one per row."""

    @abstractmethod
    def _arguments(self) -> tuple[Array | float, ...]:
        """The numbers that, with the assets, say which law this is."""

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, type(self)):
            return NotImplemented
        pairs = zip(self._arguments(), other._arguments(), strict=True)
        return self._assets.equals(other._assets) and all(np.array_equal(*pair) for pair in pairs)

    def __hash__(self) -> int:
        return hash(tuple(self._assets))

    def _finite_cov(self) -> Array | None:
        """The covariance if it exists."""
        return self._cov()

    def _absolute_deviation(self) -> RiskFunction:
        """The mean absolute deviation from the mean, as a function of the weights."""
        mean, lower_half = self._mean(), self._expected_shortfall(0.5)
        if isinstance(lower_half, EllipticalRisk):
            return lower_half.centered(mean)
        tails = self._value_at_risk, self._expected_shortfall
        return AbsoluteDeviation(np.zeros(len(mean)), mean, self._portfolio, *tails)

    def _worst_loss(self) -> RiskFunction:
        """The greatest possible loss, as a function of the weights."""
        raise InputError(
            f"Losses under {self} have no limit, so there is no worst one. "
            "Use ExpectedShortfall at a high level, or an Empirical law."
        )

    @property
    def assets(self) -> pd.Index:
        """The assets' names; 0, 1, 2 and so on if none were given."""
        return self._assets.view()

    def _series(self, values: Array) -> pd.Series:
        return pd.Series(values, self.assets, copy=True)

    def _frame(self, matrix: Array) -> pd.DataFrame:
        return pd.DataFrame(matrix, self.assets, self.assets, copy=True)

    def _defined(self, values: Array, moment: str) -> Array:
        if np.isnan(values).any():
            warn(f"This law's {moment} does not exist, so the result holds NaN.", MomentWarning)
        return values

    def mean(self) -> pd.Series:
        """The mean return of each asset.

        Returns
        -------
        pandas.Series
            Infinite where one tail is too heavy; NaN, with a warning, where both are.
        """
        return self._series(self._defined(self._mean(), "mean"))

    def cov(self) -> pd.DataFrame:
        """The covariance matrix of the returns.

        Returns
        -------
        pandas.DataFrame
            Infinite where it diverges; NaN, with a warning, where it is undefined.
        """
        return self._frame(self._defined(self._cov(), "covariance"))

    def portfolio(self, weights: ByAsset) -> UnivariateLaw:
        """The law of a portfolio's return.

        Parameters
        ----------
        weights : float, sequence, dict or pandas.Series
            Fractions or amounts of money, of any sign. A dict or Series is matched by name.

        Returns
        -------
        univariate law
        """
        return self._portfolio(labels.vector(weights, self._assets, "weights"))

    def marginal(self, asset: Hashable) -> UnivariateLaw:
        """The law of one asset's return.

        Parameters
        ----------
        asset : hashable
            One of `assets`.

        Returns
        -------
        univariate law
        """
        names = {name: i for i, name in enumerate(self._assets)}
        if not isinstance(asset, Hashable) or asset not in names:
            raise InputError(f"Unknown asset {asset!r}. Choose from {labels.listing(self.assets)}.")
        return self._portfolio(np.eye(1, len(names), names[asset])[0])

    def sample(self, n_samples: int, random_state: Seed = None) -> pd.DataFrame:
        """Draw independent periods.

        Parameters
        ----------
        n_samples : int
        random_state : int, numpy.random.Generator or None

        Returns
        -------
        pandas.DataFrame, shape (n_samples, n_assets)
        """
        limits.require_draws(checks.count(n_samples, "n_samples"), len(self._assets), "n_samples")
        draws = self._draw(n_samples, checks.generator(random_state))
        return pd.DataFrame(draws, columns=self.assets, copy=False)

    def _describe(self) -> str:
        """What `repr` shows before the assets."""
        return ""

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self._describe()}assets=[{labels.listing(self._assets)}])"


def dimensions(x: Table) -> int:
    """1 for a vector, and 2 for a table."""
    try:
        return int(np.ndim(x))
    except ValueError:  # rows of unequal length, which the check of tables will name
        return 2


class JointDensity(JointLaw):
    """A joint law that has a density."""

    @abstractmethod
    def _logpdf(self, x: Array) -> Array:
        """The log density of each row."""

    def logpdf(self, x: Table | Mapping[Any, float]) -> Any:
        """The log of the joint density.

        Parameters
        ----------
        x : array_like, shape (n_assets,) or (n_periods, n_assets)
            One period's returns, or a row per period. Labelled input is matched by name.

        Returns
        -------
        float, ndarray or pandas.Series
            A float for one period, and a Series by date for a DataFrame.
        """
        # A vector is one period of several assets, or several periods of one.
        if isinstance(x, Mapping) or dimensions(x) < min(len(self._assets), 2):
            return float(self._logpdf(labels.vector(x, self._assets, "x")[None])[0])
        return self._row_logpdf(x)

    def _row_logpdf(self, x: Table) -> Any:
        values, rows, columns = labels.table(x, "x")
        result = self._logpdf(values[:, labels.column_order(x, columns, self._assets, "x")])
        return pd.Series(result, rows) if isinstance(x, pd.DataFrame | pd.Series) else result
