"""Returns made ready for a fit: checked, weighted, and able to say why they cannot be fitted."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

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
from tailparity.estimators._fitting.families import FEWEST_DEGREES

COLLINEAR = 1e-11  # the share of its variance that an asset must have to itself
_MANY_ASSETS = 10


@dataclass(frozen=True)
class Panel:
    """Returns by period and asset, with a positive probability for each row.

    Its statistics need finite values. Only a panel read with `gaps` can have others.
    """

    values: Array
    probabilities: Array
    rows: pd.Index
    assets: pd.Index

    @classmethod
    def read(
        cls,
        returns: Table,
        sample_weight: Table | None,
        half_life: float | None,
        allow_nan: bool = False,
    ) -> "Panel":
        """Check the returns and weight their rows. Rows that have no weight are left out."""
        values, rows, assets = labels.table(returns, gaps=allow_nan)
        limits.require(len(assets), limits.ASSETS, "assets", "Rows are periods; or drop assets")
        if len(rows) >= 20 and values.min() > 0 and (np.ptp(values, axis=0) > 0).all():
            warn(
                f"Every value of {labels.listing(assets)} is positive, so these look like prices. "
                "A fit needs returns: use read_returns, or prices.pct_change().dropna().",
                SuspectDataWarning,
            )
        weights = labels.row_probabilities(sample_weight, rows, "sample_weight")
        if half_life is not None:
            weights = weights * _decay(rows, checks.positive(half_life, "half_life"))
        return cls(values, weights, rows, assets).select(weights > 0)

    @classmethod
    def from_frame(cls, returns: pd.DataFrame, weights: Array) -> "Panel":
        """From what `frame` gave."""
        values = np.ascontiguousarray(returns.to_numpy(), float)
        return cls(values, weights, returns.index, returns.columns)

    def frame(self) -> pd.DataFrame:
        """The returns with their labels."""
        return pd.DataFrame(self.values, self.rows, self.assets, copy=False)

    def select(self, kept: Any) -> "Panel":
        """The rows in a mask."""
        probabilities = self.probabilities[kept] / self.probabilities[kept].sum()
        if kept.all():
            return replace(self, probabilities=probabilities)
        return Panel(self.values[kept], probabilities, self.rows[kept], self.assets)

    def has_gaps(self) -> bool:
        """Return whether any return is missing."""
        return bool(np.isnan(self.values).any())

    def complete_rows(self) -> "Panel":
        """Return the rows that have no gap."""
        return self.select(~np.isnan(self.values).any(axis=1))

    def on_trading_days(self, holidays: str) -> "Panel":
        """Without the holidays, if they are to be dropped."""
        kept = trading_days(self.values, self.rows, holidays)
        return self if kept.all() else self.select(kept)

    @cached_property
    def mean(self) -> Array:
        """The weighted mean of each asset."""
        return self.probabilities @ self.values

    @cached_property
    def deviations(self) -> Array:
        """Rows less the mean, scaled so that their cross product is the covariance."""
        return (self.values - self.mean) * np.sqrt(self.probabilities)[:, None]

    @cached_property
    def covariance(self) -> Array:
        """The weighted covariance, as maximum likelihood has it."""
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
    def worth(self) -> float:
        """The number of equal rows in which each would weigh as much as the heaviest here."""
        return 1 / float(self.probabilities.max())

    def require_variation(self) -> None:
        """Refuse constant columns, also those that differ only by the rounding of prices."""
        if len(self.rows) < 3:
            raise InputError(f"A fit needs at least 3 rows of returns, not {len(self.rows)}.")
        constant = self.scales <= 1e-8 * np.abs(self.mean)
        if constant.any():
            raise InputError(
                f"The returns of {labels.listing(self.assets[constant])} are constant, so they "
                "have no risk to model. Drop them, and hold cash outside the model."
            )

    def require_full_rank(self, can_shrink: bool = True) -> None:
        """Refuse fewer rows than a covariance needs, and columns that repeat others."""
        n_rows, n_assets = self.values.shape
        shrink = " Or set shrinkage to 'ledoit-wolf'." if can_shrink else ""
        if n_rows <= n_assets:
            raise InputError(
                f"{n_rows} rows are too few for {n_assets} assets ({labels.listing(self.assets)})."
                f" Give at least {n_assets + 1} rows, or drop assets.{shrink}"
            )
        correlation = self.covariance / np.outer(self.scales, self.scales)
        root, failed_at = dpotrf(correlation, lower=True)
        good = failed_at - 1 if failed_at else n_assets
        repeat = min([good, *np.flatnonzero(root.diagonal()[:good] < math.sqrt(COLLINEAR))])
        if repeat < n_assets:
            loadings = np.linalg.solve(correlation[:repeat, :repeat], correlation[:repeat, repeat])
            others = self.assets[:repeat][np.abs(loadings) > 1e-4]
            raise InputError(
                f"The returns of {labels.show(self.assets[repeat])} repeat, or are a fixed mix "
                f"of, those of {labels.listing(others)}. Drop one of these assets, or use more "
                f"rows or a longer half-life.{shrink}"
            )

    def warn_of_few_rows(self) -> None:
        """For a full covariance without shrinkage, whose smallest directions are then noise."""
        n_rows, n_assets = 1 / float(self.probabilities @ self.probabilities), len(self.assets)
        if n_assets >= _MANY_ASSETS and n_rows < 2 * n_assets:
            warn(
                f"{n_rows:.0f} rows are too few for {n_assets} assets: the tails come out too "
                "light, and a hedged or minimized risk several times too low. Use the filtered "
                "model, shrinkage='ledoit-wolf', or more rows.",
                DoubtfulResultWarning,
            )

    def require_spread_weights(self, remedies: str) -> None:
        """Refuse a row that weighs more than 1 / (n_assets + 1): a GH law shrinks onto it."""
        n_assets = len(self.assets)
        if self.worth < n_assets + 1 - 1e-9:
            raise InputError(
                f"The heaviest row has 1/{self.worth:.3g} of the weight, and a heavy-tailed fit of "
                f"{n_assets} assets needs 1/{n_assets + 1} or less. Use more rows and a half-life "
                f"well above {math.ceil(math.log(2) * (n_assets + 1))}, {remedies}."
            )

    def require_movement(self) -> None:
        """A t law gains without end by shrinking onto a plane that holds this share of the rows."""
        if self.stalest()[1] >= 1 - 1 / (FEWEST_DEGREES + len(self.assets)):
            raise self.no_maximum_error()

    def no_maximum_error(self) -> InputError:
        """The error for a heavy-tailed fit that collapses."""
        return InputError(
            "The likelihood has no maximum: the fit shrinks onto rows that fix some mix of "
            f"{labels.listing(self.assets)} at one value. {self.diagnosis()} "
            "A Gaussian model without GARCH does not have this fault."
        )

    def largest_tie(self) -> float:
        """The probability of the likeliest row, counting equal rows as one."""
        keys = np.einsum("ij,j->i", self.values, np.cos(np.arange(len(self.assets))) / self.scales)
        return float(np.bincount(pd.factorize(keys)[0], self.probabilities).max())

    def resolution(self) -> float:
        """The squared distance from the centre that the rows cannot resolve, over a typical one.

        It is about where one row is expected, or as many as the largest group of equal rows.
        """
        n_assets, tie = len(self.assets), self.largest_tie()
        return float(min(tie, tie ** (2 / n_assets) / n_assets))

    def stalest(self) -> tuple[object, float]:
        """The asset that most often returns exactly zero, and the probability that it does."""
        rows, columns = np.nonzero(self.values == 0)
        idle = np.bincount(columns, self.probabilities[rows], len(self.assets))
        return self.assets[int(idle.argmax())], float(idle.max())

    def diagnosis(self) -> str:
        """The likeliest reason, and its remedy, for a heavy-tailed fit that degenerates."""
        asset, idle = self.stalest()
        if idle > 0.2:
            return f"The price of {asset} stands still in {idle:.0%} of the rows: drop it, or them."
        if self.worth < 3 * len(self.assets) + 10:
            return (
                f"The heaviest row has 1/{self.worth:.3g} of the weight, which is much for "
                f"{len(self.assets)} assets: use more rows, a longer half-life or fewer assets."
            )
        return "Look for bad ticks, repeated rows and pegged prices."


def trading_days(values: Array, rows: pd.Index, holidays: str) -> np.ndarray:
    """The rows to fit: all, or with a warning all but repeated ones in which no asset moved."""
    moved = np.asarray((np.abs(values) > 0).any(axis=1))
    # One price may well stand still on a real day.
    moved[~moved] = np.isfinite(values[~moved]).sum(axis=1) < 2
    idle = len(moved) - int(moved.sum())
    keep = checks.choice(holidays, ("drop", "keep"), "holidays") == "keep"
    if keep or idle in (0, 1, len(moved)):
        return np.ones_like(moved)
    warn(
        f"Left out {idle} rows in which every return is zero, as market holidays "
        f"({labels.listing(rows[~moved], most=3)}). They would make the returns look calmer than "
        "they are. To fit them all the same, set holidays to 'keep'.",
        HolidayWarning,
    )
    return moved


def _decay(rows: pd.Index, half_life: float) -> Array:
    """Weights that halve every `half_life` rows back from the last."""
    if half_life < 1:
        meant = math.log(0.5) / math.log(half_life)
        raise InputError(
            f"half_life counts rows, and must be at least 1. For a decay factor of {half_life:g} "
            f"per row, use {meant:.3g}."
        )
    require_oldest_first(rows, "half_life")
    return np.exp2(np.arange(1.0 - len(rows), 1.0) / half_life)
