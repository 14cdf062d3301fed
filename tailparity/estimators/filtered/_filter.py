"""The filter of `FilteredEstimator`: its parameters, and the rows that it has seen."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from tailparity._core import labels
from tailparity._core.errors import InputError
from tailparity._core.registry import register
from tailparity._core.types import Array
from tailparity.distributions import Smoothed
from tailparity.estimators.filtered._cautions import (
    warn_of_panic,
    warn_of_screening,
    warn_of_silence,
)
from tailparity.estimators.filtered._gjr import GJR
from tailparity.estimators.filtered._model import Layers, Parameters
from tailparity.estimators.filtered._paths import draw_paths
from tailparity.estimators.filtered._scenarios import Pool, next_law
from tailparity.estimators.filtered._screening import Screened, screened
from tailparity.estimators.volatility._filtered import Filtered

_FILTERS = ("own", "market", "rest")


@register("law", "MarketFiltered")
@dataclass(frozen=True, eq=False, repr=False)
class MarketFiltered(Filtered):
    """All else follows from these fields, since a new row can show an old one to be a bad tick."""

    _model: Parameters
    _returns: Array
    _fitted: tuple[Screened, Layers] | None = None

    _allows_nan = True

    @cached_property
    def _screened(self) -> Screened:
        if self._fitted:
            return self._fitted[0]
        return screened(self._returns, self._model.robust_levels)

    @cached_property
    def _layers(self) -> Layers:
        if self._fitted:
            return self._fitted[1]
        return Layers.of(self._model, self._screened.returns)

    @cached_property
    def _pool(self) -> Pool:
        return Pool.of(self._model, self._layers)

    @property
    def returns(self) -> pd.DataFrame:
        """The rows that were filtered, as they were given."""
        return self._to_frame(self._returns)

    @property
    def conditional_volatility(self) -> pd.DataFrame:
        """Each asset's own GJR volatility, as forecast from the rows before."""
        return self._to_frame(self._layers.exposures.volatility[:-1])

    @property
    def standardized_residuals(self) -> pd.DataFrame:
        """Each surprise over that volatility; NaN in a gap."""
        surprises = self._screened.returns - self._model.mu
        return self._to_frame(surprises / self._layers.exposures.volatility[:-1])

    def _next_law(self) -> Smoothed:
        return next_law(self._pool, self._layers, self._rows, self._assets)

    def _append_rows(self, returns: Array, rows: pd.Index) -> Self:
        return replace(self, _rows=rows, _returns=np.vstack([self._returns, returns]), _fitted=None)

    def _draw_paths(self, n_paths: int, horizon: int, rng: np.random.Generator) -> Array:
        return draw_paths(self._model, self._layers, self._pool, (n_paths, horizon), rng)

    def _is_in_fractions(self) -> bool:
        return bool(np.nanmin(self._screened.returns) > -1)

    def _log_densities(self, returns: Array, continued: bool) -> Array:
        """Rows that do not continue the filter move its volatilities, but not its pool."""
        gaps = np.asarray(np.isnan(returns).any(axis=0))
        if gaps.any():
            raise InputError(
                f"A density needs whole rows, and {labels.listing(self._assets[gaps])} has gaps. "
                "Score the rows that have none."
            )
        if continued:
            steps = (
                self._append_rows(returns[:t], pd.RangeIndex(len(self._rows) + t))
                for t in range(len(returns))
            )
            laws = (step._next_law() for step in steps)
        else:
            layers = Layers.of(self._model, screened(returns, self._model.robust_levels).returns)
            laws = (
                next_law(self._pool, layers, self._rows, self._assets, t)
                for t in range(len(returns))
            )
        pairs = zip(map(self._mean_choice.apply, laws), returns, strict=True)
        return np.concatenate([law.log_density(row[None]) for law, row in pairs])

    def _warn_of_suspect_rows(self, latest: Array) -> None:
        warn_of_screening(self._screened, self._returns, self._rows, self._assets, len(latest))
        warn_of_silence(self._screened, self._rows, self._assets)
        warn_of_panic(self._model, self._layers)

    def saved_form(self) -> dict[str, Any]:
        """What a file keeps."""
        model = {k: x._asdict() if k in _FILTERS else x for k, x in self._model._asdict().items()}
        returns = self.returns.astype(object).where(self.returns.notna(), None)  # JSON has no NaN
        return {"model": model, "returns": returns, **self._saved_mean()}

    @classmethod
    def from_saved(cls, **form: Any) -> Self:
        """The filter that a file kept."""
        values, rows, assets = labels.table(form["returns"].astype(float), gaps=True)
        n, parts = len(assets), dict(form["model"])
        for name, size in zip(_FILTERS, (n, 1, 1), strict=True):
            parts[name] = GJR(
                **{k: np.array(x, float).reshape(size) for k, x in parts[name].items()}
            )
        for name in ("mu", "robust_levels", "usual", "loadings"):
            parts[name] = np.array(parts[name], float).reshape(n)
        for name in ("sector_weights", "sector_loadings"):
            parts[name] = np.array(parts[name], float).reshape(n, len(parts[name][0]))
        return cls(assets, rows, Parameters(**parts), values)._with_saved_mean(form)
