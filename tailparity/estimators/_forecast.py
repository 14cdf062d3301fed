"""What every forecast shares: the choice of its mean, and its extension to several periods."""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any, Self, TypeAlias, TypeVar, cast

import numpy as np
import pandas as pd

from tailparity._core import checks, labels, limits, progress
from tailparity._core.calendar import count_periods_per_year
from tailparity._core.errors import DoubtfulResultWarning, InputError, MeanWarning, warn
from tailparity._core.figures import parse_means
from tailparity._core.parallel import threads_for
from tailparity._core.types import Array, ByAsset, Seed
from tailparity.distributions import (
    Empirical,
    JointLaw,
    Paths,
    accumulate,
    adopt_scenarios,
    get_estimation,
    warn_of_drift,
    with_estimation,
    with_sample_mean,
)
from tailparity.estimators._fitting.panel import Panel

Mean: TypeAlias = str | ByAsset | None
Joint = TypeVar("Joint", bound=JointLaw)

_CELLS_PER_BATCH = 2**21  # of simulated returns, which bounds the memory of a forecast
_MAX_RUIN_PROBABILITY = 0.01  # the share of paths on which an asset may lose everything
_MAX_WEIGHT_DRIFT = 0.15  # of wealth, moved between assets. A year moves 0.1 among single stocks
_PATHS_FOR_DRIFT = 1000
_MAX_MEAN_OVER_RMS = 1.5  # no asset, not even a deposit, earns much more than its root mean square


@dataclass(frozen=True)
class MeanChoice:
    """The mean returns that a forecast is to have. With neither field, the fitted mean stands.

    Attributes
    ----------
    chosen : ndarray, shape (n_assets,), optional
        The mean that the law is moved to.
    sample : ndarray, shape (n_assets,), optional
        The sample mean, if the user chose nothing. The law keeps its fitted mean, and warns where
        the difference matters.
    """

    chosen: Array | None = None
    sample: Array | None = None

    @classmethod
    def from_option(cls, mean: Mean, panel: Panel) -> Self:
        """Resolve an estimator's `mean` option. The panel may have gaps."""
        if mean is None:
            return cls(sample=estimate_mean(panel))
        if not (isinstance(mean, str) and mean.isalpha()):
            mean = parse_means(mean, count_periods_per_year(panel.rows))
        if not isinstance(mean, str):
            chosen = labels.vector(mean, panel.assets, "mean")
            _warn_of_yearly_means(chosen, panel)
            return cls(chosen)
        checks.choice(mean, ("fitted", "sample", "zero"), "mean")
        if mean == "sample":
            return cls(estimate_mean(panel))
        if mean == "zero":
            return cls(np.zeros(len(panel.assets)))
        return cls()

    def apply(self, law: Joint) -> Joint:
        """Return the law with the chosen mean, or with the sample mean recorded beside its own."""
        if self.chosen is not None:
            return cast(Joint, law.with_mean(self.chosen))
        if self.sample is not None:
            return with_sample_mean(law, self.sample)
        return law


def estimate_mean(panel: Panel) -> Array:
    """Return each asset's weighted mean over the rows in which it was observed."""
    weights = panel.probabilities
    mean = weights @ panel.values
    if np.isnan(mean).any():
        mean = weights @ np.nan_to_num(panel.values) / (weights @ ~np.isnan(panel.values))
    return np.asarray(mean)


def _warn_of_yearly_means(chosen: Array, panel: Panel) -> None:
    """Warn of means so large that they are probably annual returns."""
    root_mean_square = np.sqrt(np.nanmean(panel.values**2, axis=0))
    too_large = np.abs(chosen) > _MAX_MEAN_OVER_RMS * root_mean_square
    if too_large.any():
        names = labels.listing(panel.assets[too_large], 4)
        warn(
            f"mean is the return of one period, and for {names} it is larger than a period's "
            "usual move. Divide a year's return by the periods in a year, or write '7% a year'.",
            MeanWarning,
        )


def read_changes(changes: Iterable[Hashable], assets: pd.Index) -> tuple[Hashable, ...]:
    """Return the columns that the option `changes` names, in the order of the assets."""
    if isinstance(changes, str) or not isinstance(changes, Iterable):
        raise InputError(f"changes must be a list of column names, not {changes!r}.")
    named = dict.fromkeys(changes)
    unknown = [name for name in named if isinstance(name, bool | np.bool_) or name not in assets]
    if unknown:
        raise InputError(
            f"changes names {labels.listing(unknown)}, which the returns do not have. Choose from "
            f"{labels.listing(assets)}."
        )
    return tuple(name for name in assets if name in named)


class Forecaster(ABC):
    """The base of estimators and filters: it knows the next period's law, and simulates paths."""

    _assets: pd.Index
    _changes: tuple[Hashable, ...] = ()  # the columns that add up over time, and never compound

    @property
    def _is_change(self) -> np.ndarray:
        """The mask of `_changes` among the assets."""
        if not self._changes:
            return np.zeros(len(self._assets), bool)
        return np.asarray(self._assets.isin(self._changes))

    @abstractmethod
    def _next_period(self) -> Any:
        """Return the law of the next period's returns."""

    def _is_in_fractions(self) -> bool:
        """Return whether the returns are known to be decimal fractions, so that ruin is real."""
        return False

    def _warn_of_mean(self, law: JointLaw, horizon: int) -> None:  # noqa: B027
        """Warn if a mean that nobody chose rests on too few rows for this horizon."""

    def _record_estimation(self, law: JointLaw, horizon: int) -> JointLaw:
        """Return the law over a horizon with what an optimizer should know of it, if anything."""
        return law

    def paths(self, n_paths: int, horizon: int, rng: np.random.Generator) -> Array:
        """Return simulated returns for `forecast`, indexed [path, period, asset].

        Periods are independent, unless the model's volatility moves along each path.
        """
        draws = self._next_period().sample(n_paths * horizon, rng)
        return np.asarray(draws).reshape(n_paths, horizon, -1)

    def forecast(
        self,
        horizon: int = 1,
        *,
        n_paths: int = 50_000,
        compound: bool = True,
        paths: bool = False,
        random_state: Seed = 0,
    ) -> Any:
        """Return the joint law of each asset's cumulative return over the next periods.

        A portfolio's return under it is that of positions which are bought and held, and never
        rebalanced. For years ahead, use `project_wealth`.

        Parameters
        ----------
        horizon : int, default 1
            The number of periods. One period needs no simulation.
        n_paths : int, default 50000
        compound : bool, default True
            Compound simple returns, given as decimal fractions; an asset that loses everything
            stays at -1. False adds the returns, which is right for log returns. The columns that
            `fit` was told are `changes` are added in any case.
        paths : bool, default False
            Keep every period of every path, as `ExpectedDrawdown` needs.
        random_state : int, numpy.random.Generator or None, default 0

        Returns
        -------
        law
            For several periods, an `Empirical` law with a scenario for each path. With `paths`, the
            same law as `Paths`.

        Warns
        -----
        MeanWarning
            If no `mean` was chosen, and the fitted one is far enough from the sample's to move the
            risk, or rests on too few rows for the horizon.
        DoubtfulResultWarning
            If the horizon is so long that buy and hold ends far from the weights that it bought.
        """
        law = self._next_period()
        keeps_paths = checks.flag(paths, "paths")
        if checks.count(horizon, "horizon") == 1 and not keeps_paths:
            return law
        n_assets = len(self._assets)
        n_paths = checks.count(n_paths, "n_paths")
        compound = checks.flag(compound, "compound")
        limits.require(horizon, limits.HORIZON, "periods", "Shorten the horizon, or resample")
        limits.require_draws(n_paths, n_assets * (horizon if keeps_paths else 1), "n_paths")
        is_added = self._is_change | (not compound)
        if isinstance(law, JointLaw):
            warn_of_drift(law, horizon, is_added)
            self._warn_of_mean(law, horizon)

        shape = n_paths, horizon, n_assets
        batches = simulate_in_batches(self, shape, checks.generator(random_state))
        result: Empirical
        if keeps_paths:
            values = np.empty(shape)
            for span, batch in batches:
                values[span] = batch
            result = Paths(values, assets=self._assets, compound=~is_added)
            cumulative = result.returns.to_numpy()
        else:
            cumulative = np.empty((n_paths, n_assets))
            for span, batch in batches:
                cumulative[span] = accumulate(batch, is_added)
            result = adopt_scenarios(cumulative, self._assets)
        if compound and not self._is_in_fractions():
            _refuse_ruin(cumulative, self._assets, is_added)
        _warn_of_buy_and_hold(1 + cumulative[:_PATHS_FOR_DRIFT, ~is_added], horizon)
        return self._record_estimation(result, horizon)


class IIDForecaster(Forecaster):
    """A forecaster whose periods are independent draws from one law."""

    def __init__(self, law: JointLaw, changes: Iterable[Hashable] = ()) -> None:
        self._law = law
        self._assets = law.assets
        self._changes = read_changes(changes, law.assets)

    def _next_period(self) -> JointLaw:
        return self._law

    def paths(self, n_paths: int, horizon: int, rng: np.random.Generator) -> Array:
        """Return independent periods, of which only the first has any catch-up in its mean."""
        paths = super().paths(n_paths, horizon, rng)
        estimation = get_estimation(self._law)
        if estimation is None or estimation.catch_up is None:
            return paths
        return np.concatenate([paths[:, :1], paths[:, 1:] - estimation.catch_up], axis=1)

    def _record_estimation(self, law: JointLaw, horizon: int) -> JointLaw:
        estimation = get_estimation(self._law)
        return law if estimation is None else with_estimation(law, *estimation)


def simulate_in_batches(
    forecaster: Forecaster, shape: tuple[int, int, int], rng: np.random.Generator
) -> Iterator[tuple[slice, Array]]:
    """Yield batches of paths, indexed [path, period, asset], each with its place among all."""
    n_paths, horizon, n_assets = shape
    batch_size = max(_CELLS_PER_BATCH // (horizon * n_assets), 1)
    for start in range(0, n_paths, batch_size):
        progress.report(f"{start} of {n_paths} paths drawn")
        size = min(batch_size, n_paths - start)
        with threads_for(n_assets):
            paths = forecaster.paths(size, horizon, rng)
        if np.shape(paths) != (size, horizon, n_assets):
            raise InputError(
                f"{type(forecaster).__name__}.paths must give the shape "
                f"{(size, horizon, n_assets)}, not {np.shape(paths)}."
            )
        yield slice(start, start + size), paths


def _refuse_ruin(cumulative: Array, assets: pd.Index, is_added: np.ndarray) -> None:
    """Refuse frequent total losses, which show that the returns were in percent."""
    ruined = ~is_added & ((cumulative == -1).mean(axis=0) > _MAX_RUIN_PROBABILITY)
    if ruined.any():
        raise InputError(
            f"{labels.listing(assets[ruined])} would lose everything on more than "
            f"{_MAX_RUIN_PROBABILITY:.0%} of the paths. Compounding needs simple returns as "
            "decimal fractions: divide percentages by 100, or use compound=False to add the "
            "returns. Name any changes of yields or spreads in fit(returns, changes=[...])."
        )


def _warn_of_buy_and_hold(growth: Array, horizon: int) -> None:
    """Warn if equal weights usually end far from equal. `growth` is by path and asset."""
    growth = growth[growth.any(axis=1)]
    if not growth.size:
        return
    weights = growth / growth.sum(axis=1, keepdims=True)
    drift = float(np.median(np.abs(weights - 1 / growth.shape[1]).sum(axis=1))) / 2
    if drift > _MAX_WEIGHT_DRIFT:
        warn(
            f"A portfolio under this forecast is buy and hold. Over {horizon} periods, equal "
            f"weights typically drift by {drift:.0%} of wealth. For one that is rebalanced, use "
            "project_wealth.",
            DoubtfulResultWarning,
        )
