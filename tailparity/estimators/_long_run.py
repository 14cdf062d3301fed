"""What a fit says of the years ahead: its mean, the error of that mean, and months of returns.

Over a day the mean hardly matters, and over twenty years it is most of the answer. So paths take
only their risk from the model, and are moved to a mean that is stated. An estimated mean is
uncertain: each path draws an error, and keeps it throughout, as in Barberis (2000). After T years,
on a sample of n years, that multiplies the variance of log wealth by 1 + T / n.

References
----------
Barberis (2000), "Investing for the Long Run when Returns Are Predictable".
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Literal, Self

import numpy as np
import pandas as pd

from tailparity._core import labels, limits
from tailparity._core.errors import InputError
from tailparity._core.types import Array
from tailparity.distributions import JointLaw, without_catch_up
from tailparity.estimators._base import LawEstimator, saved_part
from tailparity.estimators._fitting.panel import Panel
from tailparity.estimators._forecast import (
    Forecaster,
    IIDForecaster,
    estimate_mean,
    simulate_in_batches,
)
from tailparity.estimators.filtered._filter import MarketFiltered
from tailparity.estimators.volatility._filtered import Filtered

_POOL_YEARS = 5000  # of independent periods, from whose steps all paths are drawn
_MAX_TOTAL_LOSSES = 0.001  # the share of steps in which an asset may lose everything


@dataclass(frozen=True)
class LongRun:
    """A fitted model, with the mean that its paths are to have and the rows behind it."""

    forecaster: Forecaster
    assets: pd.Index
    mean: Array  # of one period
    mean_name: Literal["fitted", "sample", "zero", "given"]
    sample: Panel | None  # the rows that were fitted, if they are known
    rows: pd.Index | None  # all that the model has seen
    fixed_location: Array | float = np.nan  # what the fit's `fixed` holds, and NaN where it is free
    read_as_log: bool = False  # whether `read_returns` gave the fit log returns

    @property
    def has_fixed_mean(self) -> np.ndarray:
        """A mask of the assets whose mean is the one that was held. Skew moves it off a held mu."""
        return np.asarray(np.isclose(self.mean, self.fixed_location, rtol=1e-9, atol=1e-15))

    @classmethod
    def of(cls, fit: Any) -> Self:
        """Read an estimator, a filter or a law. A mean that nobody chose is the sample's."""
        if isinstance(fit, JointLaw):
            mean = without_catch_up(fit).mean().to_numpy()
            return cls(IIDForecaster(fit), fit.assets, mean, "given", None, None)
        law = fit._next_period() if isinstance(fit, LawEstimator | Filtered) else None
        if not isinstance(law, JointLaw):
            raise InputError(
                "fit must be a fitted model of a joint law, as MGHypEstimator().fit(returns) is, "
                f"not {fit!r:.60}."
            )
        state = saved_part(fit)
        if isinstance(fit, LawEstimator):
            sample = fit._fit_record.panel
            option = fit._fit_record.options.get("mean")
            choice = fit._fit_record.mean_choice
            fixed = fit._fit_record.options.get("fixed")
        else:
            sample = Panel.read(fit.returns, allow_nan=True)
            option = None
            choice = fit._mean_choice
            fixed = None
        rows = state.returns.index if isinstance(state, Filtered) else sample.rows
        mean = without_catch_up(law).mean().to_numpy()
        read_as_log = getattr(fit, "_read_as_log", False)
        location = _read_location(fixed, law.assets)
        model = cls(fit, law.assets, mean, "sample", sample, rows, location, read_as_log)

        if choice.chosen is not None:
            is_sample = isinstance(option, str) and option == "sample"
            return model if is_sample else replace(model, mean_name="given")
        if isinstance(state, MarketFiltered):  # whose own is the sample's, without bad ticks
            return model
        if isinstance(fit, LawEstimator) and choice.sample is None:
            return replace(model, mean_name="fitted")
        return replace(model, mean=np.where(model.has_fixed_mean, mean, estimate_mean(sample)))

    def with_history(self, returns: pd.DataFrame) -> Self:
        """Return the model as of the last of these rows, which stand in for an unknown sample."""
        sample = self.sample or Panel.read(returns[self.assets], allow_nan=True)
        return replace(self, sample=sample, rows=returns.index)

    def count_mean_rows(self, held: np.ndarray) -> Array:
        """Return the effective number of rows behind each estimated mean of a held asset.

        That many rows of equal weight would give as good a mean (Kish, "Survey Sampling").
        """
        if self.sample is None:
            return np.empty(0)
        is_observed = ~np.isnan(self.sample.values[:, held & ~self.has_fixed_mean])
        weights = self.sample.probabilities[:, None] * is_observed
        return np.asarray(weights.sum(axis=0) ** 2 / (weights**2).sum(axis=0))

    def draw_mean_errors(self, held: np.ndarray, n_paths: int, rng: np.random.Generator) -> Array:
        """Draw errors of the held assets' estimated means, shape (n_paths, n_held).

        They are normal, with the covariance of the sample's weighted means, gaps allowed for.
        """
        variances, axes = np.linalg.eigh(self._mean_covariance(held))
        root = axes * np.sqrt(np.maximum(variances, 0))
        half = rng.standard_normal((-(-n_paths // 2), len(root))) @ root.T
        return np.vstack([half, -half])[:n_paths]  # in opposite pairs, so that they average zero

    def _mean_covariance(self, held: np.ndarray) -> Array:
        """Return the covariance of the held assets' estimated means; zero for any others."""
        if self.sample is None or self.mean_name in ("zero", "given"):
            return np.zeros((held.sum(), held.sum()))
        deviations = (self.sample.values - estimate_mean(self.sample))[:, held]
        weights = self.sample.probabilities[:, None] * ~np.isnan(deviations)
        terms = np.nan_to_num(deviations) * weights / weights.sum(axis=0)
        terms[:, self.has_fixed_mean[held]] = 0
        return np.asarray(terms.T @ terms)

    def simulate(
        self,
        held: np.ndarray,
        edges: np.ndarray,
        steps_per_year: int,
        n_paths: int,
        log_returns: bool,
        rng: np.random.Generator,
    ) -> "Steps":
        """Simulate the held assets' growth over the steps between these numbers of periods."""
        changes = self.assets[held & self.forecaster._is_change]
        if len(changes):
            raise InputError(f"{labels.listing(changes)} is a change of a level, and not an asset.")
        n_steps = len(edges) - 1
        if type(self.forecaster).paths not in (Forecaster.paths, IIDForecaster.paths):
            growth = self._compound(held, edges, n_paths, log_returns, rng)
            return Steps(growth, np.arange(len(growth)).reshape(n_paths, n_steps))
        growth = self._compound(held, edges[: steps_per_year + 1], _POOL_YEARS, log_returns, rng)
        return Steps(growth, rng.integers(len(growth), size=(n_paths, n_steps)))

    def _compound(
        self,
        held: np.ndarray,
        edges: np.ndarray,
        n_paths: int,
        log_returns: bool,
        rng: np.random.Generator,
    ) -> Array:
        """Return each step's growth, path after path, moved so that periods have the mean."""
        n_held = int(held.sum())
        n_steps = len(edges) - 1
        limits.require_draws(n_paths * n_steps, n_held, "n_paths")
        growth = np.empty((n_paths, n_steps, n_held))
        total = np.zeros(n_held)
        shape = n_paths, int(edges[-1]), len(self.assets)
        for span, paths in simulate_in_batches(self.forecaster, shape, rng):
            returns = paths if held.all() else paths[:, :, held]
            total += returns.sum(axis=(0, 1))
            growth[span] = _accumulate_steps(returns, edges, log_returns)
        is_lost = (growth == 0).mean(axis=(0, 1)) > _MAX_TOTAL_LOSSES
        if is_lost.any():
            raise InputError(
                f"{labels.listing(self.assets[held][is_lost])} would often lose everything within "
                "a month. Divide any percentages by 100. If there are none, the "
                "model's tails are too wild to compound for years: use EmpiricalEstimator."
            )
        drawn = total / (n_paths * edges[-1])
        mean = self.mean[held]
        drift = mean - drawn if log_returns else np.log1p(mean) - np.log1p(drawn)
        growth *= np.exp(np.diff(edges)[:, None] * drift)
        return growth.reshape(-1, n_held)


@dataclass(frozen=True)
class Steps:
    """Paths of growth factors, as a pool of steps and the place in it of each path's steps."""

    growth: Array  # (n_pool, n_held)
    index: np.ndarray  # [path, step]


def _read_location(fixed: object, assets: pd.Index) -> Array | float:
    """Return the means or locations that an estimator's `fixed` holds, with NaN for free ones."""
    for name in ("mean", "mu"):
        if isinstance(fixed, Mapping) and name in fixed:
            given = fixed[name].to_dict() if isinstance(fixed[name], pd.Series) else fixed[name]
            return labels.vector(labels.fill_defaults(given, assets, np.nan), assets, name, np.nan)
    return np.nan


def _accumulate_steps(returns: Array, edges: np.ndarray, log_returns: bool) -> Array:
    """Return the growth factors between the edges, indexed [path, step, asset]."""
    if log_returns:
        return np.asarray(np.exp(np.add.reduceat(returns, edges[:-1], axis=1)))
    return np.multiply.reduceat(np.maximum(1 + returns, 0), edges[:-1], axis=1)
