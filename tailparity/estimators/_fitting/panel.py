"""The panel of returns that a fit sees: its weights, its moments, and the checks on it."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd
from scipy.linalg.lapack import dpotrf

from tailparity._core import checks, labels, limits
from tailparity._core.calendar import require_oldest_first
from tailparity._core.errors import (
    DoubtfulResultWarning,
    HolidayWarning,
    InputError,
    SuspectDataWarning,
    warn,
)
from tailparity._core.types import Array, Table
from tailparity.estimators._fitting.families import MIN_T_DEGREES

_MIN_RESIDUAL_VARIANCE = 1e-11  # the share of an asset's variance that others must not explain
_MIN_RELATIVE_SCALE = 1e-8  # a standard deviation below this times the mean is only rounding
_MIN_LOADING = 1e-4  # an asset with a smaller part in a collinear mix is not named
_MIN_ROWS = 3
_MIN_PRICE_ROWS = 20  # fewer returns may all be positive by chance
_MANY_ASSETS = 10  # from here on, a covariance from few rows is warned of
_STALE_PROBABILITY = 0.2  # an asset with more zero returns is blamed for a degenerate fit


@dataclass(frozen=True)
class Panel:
    """Returns by period and asset, with a positive probability for each row.

    Its moments and checks need finite values. Only a panel read with `allow_nan` has others.

    Attributes
    ----------
    values : ndarray, shape (n_rows, n_assets)
    probabilities : ndarray, shape (n_rows,)
        They sum to 1.
    rows, assets : pandas.Index
    """

    values: Array
    probabilities: Array
    rows: pd.Index
    assets: pd.Index

    @classmethod
    def read(
        cls,
        returns: Table,
        sample_weight: Table | None = None,
        half_life: float | None = None,
        allow_nan: bool = False,
    ) -> Self:
        """Check a user's returns and weight their rows. Rows that have no weight are left out."""
        values, rows, assets = labels.table(returns, gaps=allow_nan)
        limits.require(len(assets), limits.ASSETS, "assets", "Rows are periods; or drop assets")
        if len(rows) >= _MIN_PRICE_ROWS and values.min() > 0 and (np.ptp(values, axis=0) > 0).all():
            warn(
                f"Every value of {labels.listing(assets)} is positive, so these look like prices. "
                "A fit needs returns: use read_returns, or prices.pct_change().dropna().",
                SuspectDataWarning,
            )
        weights = labels.row_probabilities(sample_weight, rows, "sample_weight")
        if half_life is not None:
            weights = weights * _decay_weights(rows, checks.positive(half_life, "half_life"))
        return cls(values, weights, rows, assets).select(weights > 0)

    @classmethod
    def from_frame(cls, returns: pd.DataFrame, weights: Array) -> Self:
        """Wrap the arguments of an estimator's `estimate`, which `fit` has already checked."""
        values = np.ascontiguousarray(returns.to_numpy(), float)
        return cls(values, weights, returns.index, returns.columns)

    def frame(self) -> pd.DataFrame:
        """Return the values with their labels, without copying them."""
        return pd.DataFrame(self.values, self.rows, self.assets, copy=False)

    def select(self, mask: np.ndarray) -> Self:
        """Return the rows that a Boolean mask marks, with probabilities that again sum to 1."""
        probabilities = self.probabilities[mask] / self.probabilities[mask].sum()
        if mask.all():
            return replace(self, probabilities=probabilities)
        return type(self)(self.values[mask], probabilities, self.rows[mask], self.assets)

    def has_gaps(self) -> bool:
        """Return whether any return is missing."""
        return bool(np.isnan(self.values).any())

    def complete_rows(self) -> Self:
        """Return the rows that have no gap."""
        return self.select(np.asarray(~np.isnan(self.values).any(axis=1)))

    def on_trading_days(self, holidays: str) -> Self:
        """Return the panel without market holidays, if the `holidays` option is "drop"."""
        mask = trading_days(self.values, self.rows, holidays)
        return self if mask.all() else self.select(mask)

    # Moments.

    @cached_property
    def mean(self) -> Array:
        """The weighted mean of each asset."""
        return self.probabilities @ self.values

    @cached_property
    def deviations(self) -> Array:
        """The rows less the mean, scaled so that their cross product is the covariance."""
        return (self.values - self.mean) * np.sqrt(self.probabilities)[:, None]

    @cached_property
    def covariance(self) -> Array:
        """The weighted covariance, without a correction for degrees of freedom."""
        return self.deviations.T @ self.deviations

    @cached_property
    def scales(self) -> Array:
        """The weighted standard deviation of each asset."""
        return np.sqrt(self.covariance.diagonal())

    @cached_property
    def standardized(self) -> Array:
        """The returns with mean 0 and variance 1."""
        return (self.values - self.mean) / self.scales

    @cached_property
    def inverse_max_weight(self) -> float:
        """One over the heaviest row's probability. With equal weights, the number of rows."""
        return 1 / float(self.probabilities.max())

    def largest_tie(self) -> float:
        """Return the probability of the likeliest row, counting equal rows as one."""
        # Rows are hashed by a projection that unequal rows are most unlikely to share.
        direction = np.cos(np.arange(len(self.assets))) / self.scales
        keys = np.einsum("ij,j->i", self.values, direction)
        return float(np.bincount(pd.factorize(keys)[0], self.probabilities).max())

    def resolution(self) -> float:
        """Return the squared distance from the centre that the rows cannot resolve.

        It is relative to a typical row's squared distance. Within it about one row is expected, or
        as many as the largest group of equal rows.
        """
        n_assets = len(self.assets)
        tie = self.largest_tie()
        return float(min(tie, tie ** (2 / n_assets) / n_assets))

    def stalest_asset(self) -> tuple[object, float]:
        """Return the asset that most often returns exactly zero, and the probability of that."""
        rows, columns = np.nonzero(self.values == 0)
        zero_probabilities = np.bincount(columns, self.probabilities[rows], len(self.assets))
        return self.assets[int(zero_probabilities.argmax())], float(zero_probabilities.max())

    # Checks.

    def require_variation(self) -> None:
        """Refuse constant columns, also those that differ only by the rounding of prices."""
        if len(self.rows) < _MIN_ROWS:
            raise InputError(
                f"A fit needs at least {_MIN_ROWS} rows of returns, not {len(self.rows)}."
            )
        constant = self.scales <= _MIN_RELATIVE_SCALE * np.abs(self.mean)
        if constant.any():
            raise InputError(
                f"The returns of {labels.listing(self.assets[constant])} are constant, so they "
                "have no risk to model. Drop them, and hold cash outside the model."
            )

    def require_full_rank(self, can_shrink: bool = True) -> None:
        """Refuse fewer rows than a covariance needs, and a column that is a mix of others."""
        n_rows, n_assets = self.values.shape
        hint = " Or set shrinkage to 'ledoit-wolf'." if can_shrink else ""
        if n_rows <= n_assets:
            raise InputError(
                f"{n_rows} rows are too few for {n_assets} assets ({labels.listing(self.assets)})."
                f" Give at least {n_assets + 1} rows, or drop assets.{hint}"
            )
        correlation = self.covariance / np.outer(self.scales, self.scales)
        column = _first_collinear_column(correlation)
        if column is not None:
            loadings = np.linalg.solve(correlation[:column, :column], correlation[:column, column])
            others = self.assets[:column][np.abs(loadings) > _MIN_LOADING]
            raise InputError(
                f"The returns of {labels.show(self.assets[column])} repeat, or are a fixed mix "
                f"of, those of {labels.listing(others)}. Drop one of these assets, or use more "
                f"rows or a longer half-life.{hint}"
            )

    def warn_of_few_rows(self) -> None:
        """Warn if the smallest eigenvalues of an unshrunk covariance would be mostly noise."""
        n_effective = 1 / float(self.probabilities @ self.probabilities)
        n_assets = len(self.assets)
        if n_assets >= _MANY_ASSETS and n_effective < 2 * n_assets:
            warn(
                f"{n_effective:.0f} rows are too few for {n_assets} assets: the tails come out too "
                "light, and a hedged or minimized risk several times too low. Use the filtered "
                "model, shrinkage='ledoit-wolf', or more rows.",
                DoubtfulResultWarning,
            )

    def require_spread_weights(self, remedies: str) -> None:
        """Refuse a row that weighs more than 1 / (n_assets + 1): a GH law would shrink onto it."""
        n_assets = len(self.assets)
        if self.inverse_max_weight < n_assets + 1 - 1e-9:
            min_half_life = math.ceil(math.log(2) * (n_assets + 1))
            raise InputError(
                f"The heaviest row has 1/{self.inverse_max_weight:.3g} of the weight, and a "
                f"heavy-tailed fit of {n_assets} assets needs 1/{n_assets + 1} or less. Use more "
                f"rows and a half-life well above {min_half_life}, {remedies}."
            )

    def require_movement(self) -> None:
        """Refuse an asset whose price stands still so often that the likelihood is unbounded.

        A t law with nu degrees of freedom gains without end by shrinking onto a hyperplane that
        holds more than 1 - 1 / (nu + n_assets) of the rows: see Kent and Tyler (1991),
        "Redescending M-estimates of multivariate location and scatter".
        """
        _, zero_probability = self.stalest_asset()
        if zero_probability >= 1 - 1 / (MIN_T_DEGREES + len(self.assets)):
            raise self.no_maximum_error()

    def no_maximum_error(self) -> InputError:
        """Return the error to raise when a heavy-tailed fit collapses."""
        return InputError(
            "The likelihood has no maximum: the fit shrinks onto rows that fix some mix of "
            f"{labels.listing(self.assets)} at one value. {self.diagnosis()} "
            "A Gaussian model without GARCH does not have this fault."
        )

    def diagnosis(self) -> str:
        """Return a sentence with the likeliest cause of a degenerate fit, and its remedy."""
        asset, zero_probability = self.stalest_asset()
        if zero_probability > _STALE_PROBABILITY:
            return (
                f"The price of {asset} stands still in {zero_probability:.0%} of the rows: "
                "drop it, or them."
            )
        enough_rows = 3 * len(self.assets) + 10
        if self.inverse_max_weight < enough_rows:
            return (
                f"The heaviest row has 1/{self.inverse_max_weight:.3g} of the weight, which is "
                f"much for {len(self.assets)} assets: use more rows, a longer half-life or fewer "
                "assets."
            )
        return "Look for bad ticks, repeated rows and pegged prices."


def trading_days(
    values: Array, rows: pd.Index, holidays: str, *, is_update: bool = False
) -> np.ndarray:
    """Return the mask of the rows to fit, and warn if it leaves out market holidays.

    A holiday is a row in which two or more assets were observed, and all returned exactly zero.
    One such row may be chance, so a whole sample keeps it; the few rows of an update do not.
    All are kept if `holidays` is "keep".
    """
    traded = np.asarray((np.abs(values) > 0).any(axis=1))
    # One price alone may well stand still on a real day.
    traded[~traded] = np.isfinite(values[~traded]).sum(axis=1) < 2
    n_holidays = len(traded) - int(traded.sum())
    keep = checks.choice(holidays, ("drop", "keep"), "holidays") == "keep"
    if keep or n_holidays == 0 or (not is_update and n_holidays in (1, len(traded))):
        return np.ones_like(traded)
    count = "1 row" if n_holidays == 1 else f"{n_holidays} rows"
    warn(
        f"Left out {count} in which every return is zero, as market holidays "
        f"({labels.listing(rows[~traded], most=3)}). They would make the returns look calmer than "
        "they are. To fit them all the same, set holidays to 'keep'.",
        HolidayWarning,
    )
    return traded


def _first_collinear_column(correlation: Array) -> int | None:
    """Return the first column that those before it explain, or None if there is none.

    The diagonal of the Cholesky factor holds each column's residual standard deviation.
    """
    root, failed_at = dpotrf(correlation, lower=True)  # LAPACK counts from 1, and 0 is success
    n_factored = failed_at - 1 if failed_at else len(correlation)
    explained = np.flatnonzero(root.diagonal()[:n_factored] < math.sqrt(_MIN_RESIDUAL_VARIANCE))
    if explained.size:
        return int(explained[0])
    return n_factored if failed_at else None


def _decay_weights(rows: pd.Index, half_life: float) -> Array:
    """Return weights that halve every `half_life` rows back from the last."""
    if half_life < 1:  # it was probably meant as RiskMetrics' decay factor
        equivalent = math.log(0.5) / math.log(half_life)
        raise InputError(
            f"half_life counts rows, and must be at least 1. For a decay factor of {half_life:g} "
            f"per row, use {equivalent:.3g}."
        )
    require_oldest_first(rows, "half_life")
    return np.exp2(np.arange(1.0 - len(rows), 1.0) / half_life)
