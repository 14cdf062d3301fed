"""What every joint law offers, in terms of the few things that each must supply."""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Iterable, Mapping
from contextlib import suppress
from copy import copy
from functools import cached_property
from typing import Any, Self, TypeVar

import numpy as np
import pandas as pd

from tailparity._core import checks, labels, limits
from tailparity._core.errors import InputError, MomentWarning, warn
from tailparity._core.types import Array, ByAsset, Seed, Table
from tailparity.distributions.joint._dispersion import checked_moments
from tailparity.distributions.risk._base import RiskFunction
from tailparity.distributions.risk._cumulants import Cumulants
from tailparity.distributions.risk._deviation import AbsoluteDeviation
from tailparity.distributions.risk._elliptical import EllipticalRisk
from tailparity.distributions.risk._low_rank import Matrix
from tailparity.distributions.univariate._base import UnivariateLaw
from tailparity.distributions.univariate._implied import Implied


class JointLaw(ABC):
    """The joint law of one period's returns, and the base class of your own.

    A subclass defines `moments` and `draw`. Each further method that it defines opens more
    measures: `shortfall_function`, `quantile_function`, `cumulant_function`, `entropic_function`,
    `semideviation_function`, `portfolio_law`, `log_density` and `saved_form`. They take and give
    arrays in the order of `assets`. A law must not change once it is made.

    Parameters
    ----------
    assets : sequence
        The assets' names.

    See Also
    --------
    tailparity.testing.check_law : Compares a law's formulas with each other and with its draws.
    """

    # The mean of the returns that the law was fitted to, shape (n_assets,), which warnings compare
    # with the law's own mean. It is None if the law was not fitted, or if its mean was chosen.
    # Only `with_sample_mean` sets it, on a new law. It is not saved, and `==` ignores it.
    _sample_mean: Array | None = None

    def __init__(self, assets: Iterable[Hashable]) -> None:
        self._assets = labels.names(assets)

    @abstractmethod
    def moments(self) -> tuple[Array, Matrix]:
        """The mean, and the covariance as an array or a `LowRank`. Callers must not change them.

        What diverges is infinite, and what has not even a sign is NaN.
        """

    @abstractmethod
    def draw(self, n: int, rng: np.random.Generator) -> Array:
        """Independent periods from this generator, in an array of `n` rows."""

    def shortfall_function(self, p: float) -> RiskFunction:
        """ES at a tail probability `p` of at most 0.5, as a function of the weights."""
        raise self._lacks("expected shortfall", "shortfall_function(p)")

    def quantile_function(self, p: float) -> RiskFunction:
        """VaR, or minus the quantile, at a `p` of at most 0.5, as a function of the weights."""
        raise self._lacks("VaR", "quantile_function(p)")

    def cumulant_function(self) -> Cumulants:
        """A function from the weights to a `Risk` for each of the cumulants of order 2, 3 and 4."""
        raise self._lacks("skewness and kurtosis", "cumulant_function()")

    def deviation_function(self) -> RiskFunction:
        """The mean absolute deviation as a function of the weights; by default from the tails."""
        mean, lower_half = mean_of(self), self.shortfall_function(0.5)
        if isinstance(lower_half, EllipticalRisk):
            return lower_half.centered(mean)
        tails = self.quantile_function, self.shortfall_function
        return AbsoluteDeviation(np.zeros(len(mean)), mean, self.portfolio_law, *tails)

    def semideviation_function(self) -> RiskFunction:
        """The semideviation as a function of the weights; by default only for an elliptical ES."""
        if not isinstance(self.shortfall_function(0.25), EllipticalRisk):
            raise self._lacks("semideviation", "semideviation_function()")
        return EllipticalRisk(np.zeros(len(self.assets)), self._moments[1], np.sqrt(0.5))

    def entropic_function(self, p: float) -> RiskFunction:
        """Entropic VaR at a tail probability `p` of at most 0.5, as a function of the weights."""
        raise self._lacks("entropic VaR", "entropic_function(p)")

    def worst_loss_function(self) -> RiskFunction:
        """The greatest possible loss, as a function of the weights."""
        raise InputError(
            f"Losses under {self} have no limit, so there is no worst one. "
            "Use ExpectedShortfall at a high level, or an Empirical law."
        )

    def portfolio_law(self, weights: Array) -> UnivariateLaw:
        """The law of a portfolio's return, such as a `GHyp`; by default from the risk functions."""
        return Implied(self, weights)

    def log_density(self, x: Array) -> Array:
        """The log of the joint density at each row."""
        raise InputError(f"{self} has no density. Use a law whose class defines log_density(x).")

    def saved_form(self) -> dict[str, Any]:
        """The keywords of `from_saved`: numbers, text, arrays, pandas objects and other laws."""
        raise InputError(f"{self} cannot be saved. Give its class a method saved_form().")

    @classmethod
    def from_saved(cls, **form: Any) -> Self:
        """The law that has this `saved_form`. By default the constructor gets the keywords."""
        return cls(**form)

    def _lacks(self, what: str, method: str) -> InputError:
        return InputError(
            f"{self} has no formula for its {what}. Give its class a method {method}, or work "
            "with draws from it: Empirical(law.sample(100_000, 0))."
        )

    @cached_property
    def _moments(self) -> tuple[Array, Matrix]:
        """Checked, and matched by name if they have names."""
        return checked_moments(self.moments(), self.assets, type(self).__name__)

    def _mean(self) -> Array:
        """A law whose covariance is costly finds its mean apart."""
        return self._moments[0]

    def _shifted(self, shift: Array) -> "JointLaw":
        """The law of the returns plus a constant. The built-in ones keep their class."""
        from tailparity.distributions.joint._shifted import Shifted

        return Shifted(self, shift)

    def _copy_for_shift(self) -> Self:
        """Return a shallow copy without cached moments or a sample mean, for `_shifted` to move."""
        law = copy(self)
        law._sample_mean = None
        with suppress(AttributeError):
            del law._moments
        return law

    @cached_property
    def _equality_token(self) -> object:
        """What a user's law shares only with its copies from `with_sample_mean`."""
        return object()

    def _arguments(self) -> tuple[Array | float, ...]:
        """The numbers that, with the assets, say which law this is. A user's is only itself."""
        return (id(self._equality_token),)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, type(self)):
            return NotImplemented
        pairs = zip(self._arguments(), other._arguments(), strict=True)
        return self._assets.equals(other._assets) and all(np.array_equal(*pair) for pair in pairs)

    def __hash__(self) -> int:
        return hash(tuple(self._assets))

    @property
    def assets(self) -> pd.Index:
        """The assets' names; 0, 1, 2 and so on if none were given."""
        if not hasattr(self, "_assets"):
            raise InputError(f"{type(self).__name__} must call super().__init__(assets).")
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
        return self._frame(self._defined(np.asarray(self._moments[1]), "covariance"))

    def with_mean(self, values: ByAsset) -> "JointLaw":
        """The same law, moved so that it has these mean returns.

        Parameters
        ----------
        values : float, sequence, dict or pandas.Series
            For one period of the law. A dict or Series is matched by name.

        Returns
        -------
        joint law

        Examples
        --------
        >>> Empirical([[-0.01], [0.05]]).with_mean(0).returns[0].round(6).tolist()
        [-0.03, 0.03]
        """
        shift = labels.vector(values, self.assets, "mean") - self._mean()
        if not np.isfinite(shift).all():
            raise InputError(f"{self} has no mean to move. Use a family with lighter tails.")
        return self._shifted(shift)

    def given(self, returns: Mapping[Any, float] | pd.Series) -> "JointLaw":
        """The law of the other assets' returns, given these.

        It is exact for `Gaussian`, `MGHyp` and `Smoothed`, and of the same class.

        Parameters
        ----------
        returns : dict or pandas.Series
            By asset.

        Returns
        -------
        joint law

        Examples
        --------
        >>> law = Gaussian(0, [[4, 1], [1, 1]], assets=["stock", "bond"])
        >>> law.given({"stock": -2}).mean().to_dict()
        {'bond': -0.5}
        """
        from tailparity.distributions.views._given import given

        return given(self, returns)

    def portfolio(self, weights: ByAsset) -> UnivariateLaw:
        """The law of a portfolio's return.

        Parameters
        ----------
        weights : float, sequence, dict or pandas.Series
            Fractions or amounts of money, of any sign. A dict or Series is matched by name, and a
            dict may leave out what is not held.

        Returns
        -------
        univariate law
        """
        return self.portfolio_law(
            labels.vector(labels.completed(weights, self._assets), self._assets, "weights")
        )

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
        return self.portfolio_law(np.eye(1, len(names), names[asset])[0])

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
        draws = self.draw(n_samples, checks.generator(random_state))
        if np.shape(draws) != (n_samples, len(self._assets)):
            raise InputError(
                f"{type(self).__name__}.draw must give {n_samples} rows of {len(self._assets)} "
                f"returns, not the shape {np.shape(draws)}."
            )
        if isinstance(draws, pd.DataFrame):
            draws = draws.to_numpy()[:, labels.positions(draws.columns, self._assets, "the draws")]
        return pd.DataFrame(draws, columns=self.assets, copy=False)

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
        if isinstance(x, Mapping) or labels.dimensions(x) < min(len(self._assets), 2):
            return float(self.log_density(labels.vector(x, self._assets, "x")[None])[0])
        return row_log_densities(self, x)

    def _describe(self) -> str:
        """What `repr` shows before the assets."""
        return ""

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self._describe()}assets=[{labels.listing(self._assets)}])"


Law = TypeVar("Law", bound=JointLaw)


def with_sample_mean(law: Law, mean: Array | None) -> Law:
    """Return an equal law that records the mean of the returns that it was fitted to.

    The copy is shallow, so it shares the law's arrays and whatever the law has cached.
    """
    fitted = copy(law)
    # A user's law may be a frozen dataclass, which refuses plain assignment.
    object.__setattr__(fitted, "_sample_mean", mean)
    object.__setattr__(fitted, "_equality_token", law._equality_token)
    return fitted


def get_sample_mean(law: JointLaw) -> Array | None:
    """Return the mean that `with_sample_mean` recorded, shape (n_assets,), or None."""
    return law._sample_mean


def mean_of(law: JointLaw) -> Array:
    """The mean as an array, without the warning of `mean`."""
    return law._mean()


def covariance_of(law: JointLaw) -> Matrix | None:
    """The covariance, if it exists."""
    covariance = law._moments[1]
    return covariance if np.isfinite(covariance.diagonal()).all() else None


def volatilities_of(law: JointLaw) -> Array:
    """Each asset's standard deviation, which may be infinite."""
    return np.sqrt(law._moments[1].diagonal())


def row_log_densities(law: JointLaw, x: Table) -> Any:
    """Of a table, in which a vector is a column. A Series by date, if the table has labels."""
    values, rows, columns = labels.table(x, "x")
    result = law.log_density(values[:, labels.column_order(x, columns, law.assets, "x")])
    return pd.Series(result, rows) if isinstance(x, pd.DataFrame | pd.Series) else result
