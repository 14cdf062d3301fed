"""The base class of joint laws, and the functions through which other modules read them.

A law defines hooks, which take and give arrays. `JointLaw` builds the labelled interface on them.
Two of its defaults need classes of their own: `Shifted` for `with_mean`, and `Implied` for
`portfolio_law`.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Hashable, Iterable, Mapping
from contextlib import suppress
from copy import copy
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple, Self, TypeVar

import numpy as np
import pandas as pd
from scipy.optimize import brentq
from scipy.special import expit

from tailparity._core import checks, labels, limits
from tailparity._core.errors import InputError, MomentWarning, warn
from tailparity._core.registry import register
from tailparity._core.types import Array, ByAsset, Seed, Table
from tailparity.distributions.joint._dispersion import check_moments
from tailparity.distributions.risk._base import RiskFunction, as_structured
from tailparity.distributions.risk._cumulants import Cumulants
from tailparity.distributions.risk._deviation import AbsoluteDeviation
from tailparity.distributions.risk._elliptical import EllipticalRisk
from tailparity.distributions.risk._low_rank import Matrix
from tailparity.distributions.univariate._base import ContinuousLaw, UnivariateLaw, map_floats

_MAX_LOG_ODDS = 34.0  # a probability of 2e-15, which is about lost beside 1


class Estimation(NamedTuple):
    """How a forecast was estimated. `_estimation` says why that matters."""

    n_rows: int
    catch_up: Array | None  # the part of the mean that only lagging prices give


class JointLaw(ABC):
    """The joint law of one period's returns, and the base class of your own.

    A subclass defines `moments` and `draw`. Each further hook that it defines enables more
    features: `shortfall_function`, `quantile_function`, `cumulant_function`, `entropic_function`,
    `semideviation_function`, `portfolio_law`, `conditional_law`, `log_density` and `saved_form`.
    They take and give arrays in the order of `assets`. A law must not change once it is made.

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
    # Only `with_estimation` sets it, on a new law of scenarios. It is saved, and `==` ignores it.
    _estimation: Estimation | None = None

    def __init__(self, assets: Iterable[Hashable]) -> None:
        self._assets = labels.names(assets)

    if not TYPE_CHECKING:  # a type checker would then accept any name

        def __getattr__(self, name: str) -> Any:
            """Point from the methods of a univariate law to `marginal`."""
            is_univariate = not name.startswith("_") and hasattr(ContinuousLaw, name)
            if is_univariate and not hasattr(type(self), name):
                raise AttributeError(
                    f"{type(self).__name__} is a joint law, and {name} belongs to a law of one "
                    "series. Take fit.marginal(), law.marginal(asset) or law.portfolio(weights)."
                )
            return object.__getattribute__(self, name)

    @abstractmethod
    def moments(self) -> tuple[Array, Matrix]:
        """Return the mean, and the covariance as an array or a `LowRank`.

        A moment that diverges is infinite, and one that is undefined is NaN. Callers must not
        change the arrays.
        """

    @abstractmethod
    def draw(self, n: int, rng: np.random.Generator) -> Array:
        """Return `n` independent periods from this generator, shape (n, n_assets)."""

    def shortfall_function(self, p: float) -> RiskFunction:
        """Return ES at a tail probability `p` of at most 0.5, as a function of the weights."""
        raise _missing_hook(self, "expected shortfall", "shortfall_function(p)")

    def quantile_function(self, p: float) -> RiskFunction:
        """Return VaR at a tail probability `p` of at most 0.5, as a function of the weights."""
        raise _missing_hook(self, "VaR", "quantile_function(p)")

    def cumulant_function(self) -> Cumulants:
        """Return a function from the weights to a `Risk` for each cumulant of order 2, 3 and 4."""
        raise _missing_hook(self, "skewness and kurtosis", "cumulant_function()")

    def deviation_function(self) -> RiskFunction:
        """Return the mean absolute deviation as a function of the weights.

        By default it is derived from the law's VaR and ES.
        """
        mean = self._mean()
        lower_half = self.shortfall_function(0.5)
        if isinstance(lower_half, EllipticalRisk):
            return lower_half.centered(mean)
        return AbsoluteDeviation(
            np.zeros(len(mean)),
            mean,
            self.portfolio_law,
            self.quantile_function,
            self.shortfall_function,
        )

    def semideviation_function(self) -> RiskFunction:
        """Return the semideviation as a function of the weights.

        The default serves a law whose ES is an `EllipticalRisk`, since that law is symmetric.
        """
        if not isinstance(self.shortfall_function(0.25), EllipticalRisk):
            raise _missing_hook(self, "semideviation", "semideviation_function()")
        return EllipticalRisk(np.zeros(len(self.assets)), self._moments[1], np.sqrt(0.5))

    def entropic_function(self, p: float) -> RiskFunction:
        """Return EVaR at a tail probability `p` of at most 0.5, as a function of the weights."""
        raise _missing_hook(self, "entropic VaR", "entropic_function(p)")

    def worst_loss_function(self) -> RiskFunction:
        """Return the greatest possible loss, as a function of the weights."""
        raise InputError(
            f"Losses under {self} have no limit, so there is no worst one. "
            "Use ExpectedShortfall at a high level, or an Empirical law."
        )

    def portfolio_law(self, weights: Array) -> UnivariateLaw:
        """Return the law of a portfolio's return, such as a `GHyp`.

        By default it is derived from the law's risk functions.
        """
        return Implied(self, weights)

    def log_density(self, x: Array) -> Array:
        """Return the log of the joint density at each row of `x`."""
        raise InputError(f"{self} has no density. Use a law whose class defines log_density(x).")

    def conditional_law(self, portfolios: Array, values: Array, kept: np.ndarray) -> "JointLaw":
        """Return the law of some assets, given that ``portfolios @ returns`` equals `values`.

        `portfolios` has a row of weights for each value. `kept` is a boolean mask of the assets,
        and the result is a joint law of ``assets[kept]``.
        """
        raise InputError(
            f"{self} has no formula for its law given some returns. Use "
            "Smoothed(law.sample(5000, 0)), or for scenarios Smoothed(law.returns, "
            "law.probabilities), or give its class a method "
            "conditional_law(portfolios, values, kept)."
        )

    def saved_form(self) -> dict[str, Any]:
        """Return the keywords of `from_saved`: numbers, text, arrays, pandas objects and laws."""
        raise InputError(f"{self} cannot be saved. Give its class a method saved_form().")

    @classmethod
    def from_saved(cls, **form: Any) -> Self:
        """Return the law that has this `saved_form`. By default the constructor gets it."""
        return cls(**form)

    @cached_property
    def _moments(self) -> tuple[Array, Matrix]:
        """The result of `moments`, checked and in the order of the assets."""
        return check_moments(self.moments(), self.assets, type(self).__name__)

    def _mean(self) -> Array:
        """Return the mean. A law whose covariance is costly overrides this."""
        return self._moments[0]

    def _shifted(self, shift: Array) -> "JointLaw":
        """Return the law of the returns plus a constant. Built-in laws keep their class."""
        return Shifted(self, shift)

    def _copy_for_shift(self) -> Self:
        """Return a shallow copy that has forgotten all about its mean, for `_shifted` to move."""
        law = copy(self)
        law._sample_mean = None
        if self._estimation is not None:
            law._estimation = self._estimation._replace(catch_up=None)
        with suppress(AttributeError):
            del law._moments
        return law

    @cached_property
    def _equality_token(self) -> object:
        """An object that a user's law shares only with its copies from `with_sample_mean`."""
        return object()

    def _shortfalls_after_trades(self, weights: Array, trades: Array, p: float) -> Array:
        """Return the ES after each single trade. A subclass may have a quicker way."""
        shortfall = self.shortfall_function(p)
        shortfalls = np.zeros(len(weights))
        for i, trade in enumerate(trades):
            traded = weights + trade * np.eye(1, len(weights), i)[0]
            if traded.any():
                shortfalls[i] = shortfall(traded).value
        return shortfalls

    def _arguments(self) -> tuple[Array | float, ...]:
        """Return the parameters that `==` compares. By default a law equals only itself."""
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

    def mean(self) -> pd.Series:
        """The mean return of each asset.

        Returns
        -------
        pandas.Series
            Infinite where one tail is too heavy; NaN, with a warning, where both are.
        """
        return self._series(_warn_if_undefined(self._mean(), "mean"))

    def cov(self) -> pd.DataFrame:
        """The covariance matrix of the returns.

        Returns
        -------
        pandas.DataFrame
            Infinite where it diverges; NaN, with a warning, where it is undefined.
        """
        return self._frame(_warn_if_undefined(np.asarray(self._moments[1]), "covariance"))

    def with_mean(self, values: ByAsset) -> "JointLaw":
        """Return this law, moved so that it has these mean returns.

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

        It is exact for `Gaussian`, `MGHyp` and `Smoothed`, and of the same class. Any other law
        needs the hook `conditional_law`.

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
        if not isinstance(returns, Mapping | pd.Series) or not len(returns):
            raise InputError(
                "given takes the returns of some assets by name, such as {'SPY': -0.05}."
            )
        assets = self.assets
        names = labels.names([*returns.keys()])
        unknown = names[~names.isin(assets)]
        kept = ~assets.isin(names)
        if len(unknown) or not kept.any():
            fault = "No asset is left"
            if len(unknown):
                fault = f"Unknown asset {labels.listing(unknown)}"
            raise InputError(f"{fault}. Give some, but not all, of {labels.listing(assets)}.")
        values = labels.vector(returns, names, "The given return")
        portfolios = np.zeros((len(names), len(assets)))
        portfolios[np.arange(len(names)), assets.get_indexer(names)] = 1
        return condition(self, portfolios, values, kept)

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
        weights = labels.fill_defaults(weights, self._assets)
        return self.portfolio_law(labels.vector(weights, self._assets, "weights"))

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
        positions = {name: i for i, name in enumerate(self._assets)}
        if not isinstance(asset, Hashable) or asset not in positions:
            raise InputError(f"Unknown asset {asset!r}. Choose from {labels.listing(self.assets)}.")
        return self.portfolio_law(np.eye(1, len(positions), positions[asset])[0])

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
            draws = draws.to_numpy()[
                :, labels.match_names(draws.columns, self._assets, "the draws")
            ]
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
        """Return the text that `repr` shows before the assets."""
        return ""

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self._describe()}assets=[{labels.listing(self._assets)}])"


@register("law", "Shifted")
class Shifted(JointLaw):
    """The law of another law's returns plus a constant. It has every hook that the other has."""

    def __init__(self, law: JointLaw, shift: Array) -> None:
        super().__init__(law.assets)
        self._law = law
        self._shift = shift

    def _shift_risk(self, function: RiskFunction) -> RiskFunction:
        return as_structured(function).centered(-self._shift)

    def moments(self) -> tuple[Array, Matrix]:
        """Return the mean and the covariance."""
        mean, covariance = self._law._moments
        return mean + self._shift, covariance

    def draw(self, n: int, rng: np.random.Generator) -> Array:
        """Return `n` independent periods, shape (n, n_assets)."""
        return np.asarray(self._law.sample(n, rng).to_numpy() + self._shift)

    def shortfall_function(self, p: float) -> RiskFunction:
        """Return ES at the tail probability `p`, as a function of the weights."""
        return self._shift_risk(self._law.shortfall_function(p))

    def quantile_function(self, p: float) -> RiskFunction:
        """Return VaR at the tail probability `p`, as a function of the weights."""
        return self._shift_risk(self._law.quantile_function(p))

    def worst_loss_function(self) -> RiskFunction:
        """Return the greatest loss as a function of the weights."""
        return self._shift_risk(self._law.worst_loss_function())

    def deviation_function(self) -> RiskFunction:
        """Return the mean absolute deviation as a function of the weights."""
        return self._law.deviation_function()

    def cumulant_function(self) -> Cumulants:
        """Return the cumulants of order 2 to 4 as a function of the weights."""
        return self._law.cumulant_function()

    def entropic_function(self, p: float) -> RiskFunction:
        """Return entropic VaR at the tail probability `p`, as a function of the weights."""
        return self._shift_risk(self._law.entropic_function(p))

    def semideviation_function(self) -> RiskFunction:
        """Return the semideviation as a function of the weights."""
        return self._law.semideviation_function()

    def log_density(self, x: Array) -> Array:
        """Return the log density of each row of `x`."""
        return self._law.log_density(x - self._shift)

    def conditional_law(self, portfolios: Array, values: Array, kept: np.ndarray) -> JointLaw:
        """Return the law of the assets in `kept`, given the portfolios' returns."""
        law = condition(self._law, portfolios, values - portfolios @ self._shift, kept)
        return law._shifted(self._shift[kept])

    def saved_form(self) -> dict[str, Any]:
        """Return the keywords of `from_saved`, which `save` writes."""
        return {"law": self._law, "shift": self._shift}

    def __repr__(self) -> str:
        return f"{self._law} with another mean"


class Implied(UnivariateLaw):
    """The law of a portfolio's return, derived from a joint law's risk functions.

    A method whose hook the joint law lacks raises that law's error.
    """

    def __init__(self, law: JointLaw, weights: Array) -> None:
        self._law = law
        self._weights = weights

    def _quantile(self, p: float, side: int) -> float:
        """Return the point with probability p below it (for a side of 1) or above it (for -1)."""
        value_at_risk = as_structured(self._law.quantile_function(p))
        return -side * value_at_risk(side * self._weights).value

    def _log_odds(self, x: float) -> float:
        """Return the log odds of P(X <= x), by inverting the quantile function."""

        def excess(log_odds: float) -> float:
            return self._quantile(float(expit(-abs(log_odds))), 1 if log_odds <= 0 else -1) - x

        if excess(-_MAX_LOG_ODDS) > 0:
            return -math.inf
        if excess(_MAX_LOG_ODDS) < 0:
            return math.inf
        return float(brentq(excess, -_MAX_LOG_ODDS, _MAX_LOG_ODDS))

    def _cdf(self, x: Array) -> Array:
        return np.asarray(expit(map_floats(self._log_odds, x)))

    def _sf(self, x: Array) -> Array:
        return np.asarray(expit(-map_floats(self._log_odds, x)))

    def _ppf(self, p: Array) -> Array:
        if np.isin(p, (0, 1)).any():
            raise InputError(f"The ends of {self} are unknown. Use q above 0 and below 1.")
        return map_floats(lambda q: self._quantile(min(q, 1 - q), 1 if q <= 0.5 else -1), p)

    def _shortfall(self, p: float) -> float:
        return as_structured(self._law.shortfall_function(p))(self._weights).value

    def _cumulant(self, order: int) -> float:
        mean, covariance = self._law._moments
        if order == 1:
            return float(self._weights @ mean)
        if order == 2:
            return float(self._weights @ (covariance @ self._weights))
        value, *_ = self._law.cumulant_function()(self._weights)[order - 2]
        return float(value)

    def _cf(self, u: Array) -> np.ndarray:
        raise _missing_hook(self._law, "characteristic function", "portfolio_law(weights)")

    def _draw(self, n_samples: int, generator: np.random.Generator) -> Array:
        return np.asarray(self._law.sample(n_samples, generator).to_numpy() @ self._weights)

    def __repr__(self) -> str:
        return f"a portfolio of {self._law}"


def _missing_hook(law: JointLaw, what: str, method: str) -> InputError:
    return InputError(
        f"{law} has no formula for its {what}. Give its class a method {method}, or work "
        "with draws from it: Empirical(law.sample(100_000, 0))."
    )


def _warn_if_undefined(values: Array, moment: str) -> Array:
    if np.isnan(values).any():
        warn(f"This law's {moment} does not exist, so the result holds NaN.", MomentWarning)
    return values


def unshifted(law: JointLaw) -> JointLaw:
    """Return the law inside any `Shifted` wrappers, whose class holds the hooks."""
    return unshifted(law._law) if isinstance(law, Shifted) else law


def defines_hook(law: JointLaw, name: str) -> bool:
    """Return whether the law's class overrides this optional method of `JointLaw`."""
    return getattr(type(unshifted(law)), name) is not getattr(JointLaw, name)


def condition(law: JointLaw, portfolios: Array, values: Array, kept: np.ndarray) -> JointLaw:
    """Call the hook `conditional_law`, and check that it gives a law of the right assets."""
    conditional = law.conditional_law(portfolios, values, kept)
    assets = law.assets[kept]
    if not isinstance(conditional, JointLaw) or not conditional.assets.equals(assets):
        raise InputError(
            f"{type(law).__name__}.conditional_law must give a joint law of assets[kept], here "
            f"{labels.listing(assets)}, not {conditional!r:.80}."
        )
    return conditional


def shortfalls_after_trades(law: JointLaw, weights: Array, trades: Array, p: float) -> Array:
    """Return, for each asset i, the ES of the weights with only ``trades[i]`` added to asset i."""
    return law._shortfalls_after_trades(weights, trades, p)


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


def get_mean(law: JointLaw) -> Array:
    """Return the mean as an array, without the warning that `mean` gives for NaN."""
    return law._mean()


def get_covariance(law: JointLaw) -> Matrix | None:
    """Return the covariance as an array or a `LowRank`, or None if a variance is not finite."""
    covariance = law._moments[1]
    return covariance if np.isfinite(covariance.diagonal()).all() else None


def get_volatilities(law: JointLaw) -> Array:
    """Return each asset's standard deviation, which may be infinite."""
    return np.sqrt(law._moments[1].diagonal())


def row_log_densities(law: JointLaw, x: Table) -> Any:
    """Return the log density of each row, as a Series for pandas input. A vector is one column."""
    values, rows, columns = labels.table(x, "x")
    result = law.log_density(values[:, labels.column_order(x, columns, law.assets, "x")])
    return pd.Series(result, rows) if isinstance(x, pd.DataFrame | pd.Series) else result
