"""A fitted filtered model with the rows that it has seen: what is updated, scored and saved."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from tailparity._core import labels
from tailparity._core.errors import DoubtfulResultWarning, InputError, warn
from tailparity._core.registry import register
from tailparity._core.types import Array
from tailparity.distributions import Smoothed
from tailparity.estimators.filtered._gjr import GJR
from tailparity.estimators.filtered._model import Layers, Parameters, filter_layers
from tailparity.estimators.filtered._scenarios import (
    ShockPool,
    build_pool,
    conditional_law,
    simulate_paths,
)
from tailparity.estimators.filtered._screening import (
    Screening,
    screen,
    warn_of_missing_last_rows,
    warn_of_outliers,
)
from tailparity.estimators.volatility._filtered import Filtered

_PANIC_RATIO = 6  # times the market's usual volatility, which markets reach about one day a year

# What saved files and the summary call the fields of a `GJR`.
GJR_KEYS = ("gains", "losses", "persistence", "level")


class FilterOutput(NamedTuple):
    """What the model makes of a table of returns."""

    screening: Screening
    layers: Layers


def run_filter(parameters: Parameters, returns: Array, is_change: np.ndarray) -> FilterOutput:
    """Screen returns as they were given, and run them through both layers."""
    screening = screen(returns, parameters.robust_variances, is_change)
    return FilterOutput(screening, filter_layers(parameters, screening.returns))


@register("law", "MarketFiltered")
@dataclass(frozen=True, eq=False, repr=False)
class MarketFiltered(Filtered):
    """Returns under the filtered model with fixed parameters.

    It keeps the returns as they were given, and no running state. An update filters them all again,
    because a new row can show that the one before it was a bad tick.
    """

    _parameters: Parameters
    _returns: Array
    _output_of_fit: FilterOutput | None = None  # a fit has already filtered its own rows

    _allows_nan = True

    @cached_property
    def _output(self) -> FilterOutput:
        if self._output_of_fit is not None:
            return self._output_of_fit
        return run_filter(self._parameters, self._returns, self._is_change)

    @cached_property
    def _pool(self) -> ShockPool:
        return build_pool(self._parameters, self._output.layers)

    @property
    def returns(self) -> pd.DataFrame:
        """The returns that were filtered, as they were given."""
        return self._to_frame(self._returns)

    @property
    def conditional_volatility(self) -> pd.DataFrame:
        """Each asset's own GJR volatility, as forecast from the rows before."""
        return self._to_frame(self._output.layers.assets.volatility[:-1])

    @property
    def standardized_residuals(self) -> pd.DataFrame:
        """Each return less its mean, over the asset's own GJR volatility. A gap is NaN."""
        residuals = self._output.screening.returns - self._parameters.mu
        return self._to_frame(residuals / self._output.layers.assets.volatility[:-1])

    def _next_law(self) -> Smoothed:
        return conditional_law(self._pool, self._output.layers, self._rows, self._assets)

    def _append_rows(self, returns: Array, rows: pd.Index) -> Self:
        all_returns = np.vstack([self._returns, returns])
        return replace(self, _rows=rows, _returns=all_returns, _output_of_fit=None)

    def _draw_paths(self, n_paths: int, horizon: int, rng: np.random.Generator) -> Array:
        shape = n_paths, horizon
        return simulate_paths(self._parameters, self._output.layers, self._pool, shape, rng)

    def _is_in_fractions(self) -> bool:
        return not (self._output.screening.returns[:, ~self._is_change] <= -1).any()

    def _log_densities(self, returns: Array, continued: bool) -> Array:
        has_gaps = np.asarray(np.isnan(returns).any(axis=0))
        if has_gaps.any():
            raise InputError(
                f"A density needs whole rows, and {labels.listing(self._assets[has_gaps])} has "
                "gaps. Score the rows that have none."
            )
        laws = self._continued_laws(returns) if continued else self._restarted_laws(returns)
        densities = [
            self._mean_choice.apply(law).log_density(row[None])
            for law, row in zip(laws, returns, strict=True)
        ]
        return np.concatenate(densities)

    def _continued_laws(self, returns: Array) -> Iterator[Smoothed]:
        """Yield each row's law, after an update with the rows before it."""
        for t in range(len(returns)):
            yield self._append_rows(returns[:t], pd.RangeIndex(len(self._rows) + t))._next_law()

    def _restarted_laws(self, returns: Array) -> Iterator[Smoothed]:
        """Yield each row's law, with volatilities that start afresh and this filter's own pool."""
        layers = run_filter(self._parameters, returns, self._is_change).layers
        for t in range(len(returns)):
            yield conditional_law(self._pool, layers, self._rows, self._assets, row=t)

    def _warn_of_suspect_rows(self, latest: Array) -> None:
        warn_of_outliers(self._output.screening, latest, self._rows, self._assets)
        warn_of_missing_last_rows(self._output.screening, self._rows, self._assets)
        _warn_of_panic(self._parameters, self._output.layers)

    def saved_form(self) -> dict[str, Any]:
        """Return what a file keeps: the parameters, the returns, and the mean if one was chosen."""
        returns = self.returns
        return {
            "model": _save_parameters(self._parameters),
            "returns": returns.astype(object).where(returns.notna(), None),  # JSON has no NaN
            **self._saved_choices(),
        }

    @classmethod
    def from_saved(cls, **form: Any) -> Self:
        """Rebuild a filter from its `saved_form`."""
        returns, rows, assets = labels.table(form["returns"].astype(float), gaps=True)
        parameters = _load_parameters(form["model"], len(assets))
        return cls(assets, rows, parameters, returns)._with_saved_choices(form)


def _warn_of_panic(parameters: Parameters, layers: Layers) -> None:
    """Warn if the market's volatility, through both layers together, is far above its usual."""
    log_excess = np.log(layers.assets.volatility[-1]) - parameters.mean_log_volatility
    first_layer = np.exp(np.mean(log_excess))
    long_run_sigma_f = np.sqrt(parameters.market_gjr.long_run_variance.item())
    ratio = first_layer * layers.market_volatility[-1].item() / long_run_sigma_f
    if ratio > _PANIC_RATIO:
        warn(
            f"The market's forecast volatility is {ratio:.0f} times its usual level. Few past days "
            "were like this one, and on the wildest the model overstated the risk.",
            DoubtfulResultWarning,
        )


def _save_parameters(parameters: Parameters) -> dict[str, Any]:
    """Return the parameters under the keys of saved files. The keys and their order are fixed."""

    def save_gjr(gjr: GJR) -> dict[str, Array]:
        return dict(zip(GJR_KEYS, gjr, strict=True))

    return {
        "mu": parameters.mu,
        "robust_levels": parameters.robust_variances,
        "own": save_gjr(parameters.asset_gjr),
        "usual": parameters.mean_log_volatility,
        "loadings": parameters.loadings,
        "noise": parameters.noise_ratio,
        "market": save_gjr(parameters.market_gjr),
        "rest": save_gjr(parameters.idiosyncratic_gjr),
        "sector_weights": parameters.sector_weights,
        "sector_loadings": parameters.sector_loadings,
    }


def _load_parameters(saved: dict[str, Any], n_assets: int) -> Parameters:
    """Undo `_save_parameters`. An array of the wrong size raises a ValueError."""

    def load_vector(key: str) -> Array:
        return np.array(saved[key], float).reshape(n_assets)

    def load_modes(key: str) -> Array:
        n_modes = len(saved[key][0])
        return np.array(saved[key], float).reshape(n_assets, n_modes)

    def load_gjr(key: str, n_series: int) -> GJR:
        return GJR(*(np.array(saved[key][name], float).reshape(n_series) for name in GJR_KEYS))

    return Parameters(
        mu=load_vector("mu"),
        robust_variances=load_vector("robust_levels"),
        asset_gjr=load_gjr("own", n_assets),
        mean_log_volatility=load_vector("usual"),
        loadings=load_vector("loadings"),
        noise_ratio=saved["noise"],
        market_gjr=load_gjr("market", 1),
        idiosyncratic_gjr=load_gjr("rest", 1),
        sector_weights=load_modes("sector_weights"),
        sector_loadings=load_modes("sector_loadings"),
    )
