"""A fitted filtered model with the rows that it has seen: what is updated, scored and saved."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self, TypeVar, cast

import numpy as np
import pandas as pd

from tailparity._core import labels
from tailparity._core.errors import InputError, TailparityError
from tailparity._core.registry import register
from tailparity._core.types import Array
from tailparity.distributions import JointLaw, Smoothed, with_estimation
from tailparity.estimators._resampling import OF_RESIDUALS, TAILS_OF_ROWS, Resampling, draw_rows
from tailparity.estimators.filtered import _doubts
from tailparity.estimators.filtered._fit import Fit, refit_model
from tailparity.estimators.filtered._gjr import gjr_variances
from tailparity.estimators.filtered._growing import join_rows
from tailparity.estimators.filtered._model import (
    Layers,
    Parameters,
    Variances,
    filter_layers,
    to_deviations,
)
from tailparity.estimators.filtered._paths import simulate_paths
from tailparity.estimators.filtered._saved import load_parameters, save_parameters
from tailparity.estimators.filtered._scenarios import (
    ShockPool,
    build_pool,
    conditional_law,
)
from tailparity.estimators.filtered._screening import (
    REVISABLE_ROWS,
    Screening,
    screen,
    warn_of_missing_last_rows,
    warn_of_outliers,
)
from tailparity.estimators.volatility._filtered import Filtered

Tables = TypeVar("Tables", Screening, Variances)


class FilterOutput(NamedTuple):
    """What the model makes of a table of returns."""

    screening: Screening
    layers: Layers


def run_filter(parameters: Parameters, returns: Array, is_change: np.ndarray) -> FilterOutput:
    """Screen returns as they were given, and run them through the model."""
    screening = screen(returns, parameters.robust_variances, is_change)
    innovations = parameters.lags.remove(to_deviations(parameters, screening.returns))
    return FilterOutput(screening, filter_layers(parameters, innovations, None))


def resume_filter(
    parameters: Parameters, output: FilterOutput, returns: Array, is_change: np.ndarray
) -> FilterOutput:
    """Return what `run_filter` gives for `returns`, from its output for their first rows.

    A new row can show that the last few were stale or a bad tick, so those are filtered again. The
    row before them is settled, and only gives them their context.
    """
    screening, layers = output
    first = len(screening.returns) - REVISABLE_ROWS
    before = first - 1
    tail = screen(
        returns, parameters.robust_variances, is_change, before, screening.variances[before]
    )
    screening = _join(screening, Screening(*(table[1:] for table in tail)), first)

    deviations = to_deviations(parameters, screening.returns[before:])
    innovations = parameters.lags.remove(deviations)[1:]
    new = filter_layers(parameters, innovations, layers.variances.at(first))
    shocks = (join_rows(old, rows, first) for old, rows in zip(layers[1:], new[1:], strict=True))
    return FilterOutput(screening, Layers(_join(layers.variances, new.variances, first), *shocks))


def _join(old: Tables, new: Tables, first: int) -> Tables:
    """Return the old tables up to the row `first`, followed by the new ones."""
    return type(old)(*(join_rows(a, b, first) for a, b in zip(old, new, strict=True)))


@register("law", "MarketFiltered")
@dataclass(frozen=True, eq=False, repr=False)
class MarketFiltered(Filtered):
    """Returns under the filtered model with fixed parameters.

    A file keeps the parameters and the returns as they were given, and the rest follows from them.
    """

    _parameters: Parameters
    _returns: Array
    _known_output: FilterOutput | None = None  # a fit or an update has already filtered the rows
    _drawn_rows: np.ndarray | None = None  # of a resample, in order: only their shocks are pooled

    _allows_nan = True

    @cached_property
    def _output(self) -> FilterOutput:
        if self._known_output is not None:
            return self._known_output
        return run_filter(self._parameters, self._returns, self._is_change)

    @cached_property
    def _pool(self) -> ShockPool:
        """The pool, kept for paths and scores. The next period's law reads it only once."""
        return self._build_pool()

    def _build_pool(self) -> ShockPool:
        layers = self._output.layers
        rows = self._drawn_rows
        if rows is not None:
            variances = Variances(*(table[np.append(rows, -1)] for table in layers.variances))
            layers = Layers(variances, *(table[rows] for table in layers[1:]))
        return build_pool(self._parameters, layers)

    @cached_property
    def _highest_variances(self) -> Variances:
        return Variances(*(table.max(axis=0) for table in self._output.layers.variances))

    @cached_property
    def _expected(self) -> Array:
        """The deviation of the series from their means that the last row predicts for the next."""
        deviations = to_deviations(self._parameters, self._output.screening.returns[-1:])
        return np.asarray(self._parameters.lags.predict(deviations)[0])

    @property
    def returns(self) -> pd.DataFrame:
        """The returns that were filtered, as they were given."""
        return self._to_frame(self._returns)

    @property
    def conditional_volatility(self) -> pd.DataFrame:
        """Each asset's own GJR volatility, as forecast from the rows before."""
        return self._to_frame(self._own_models()[1])

    @property
    def standardized_residuals(self) -> pd.DataFrame:
        """Each return less its expected value, over its own GJR volatility. A gap is NaN."""
        residuals, volatility = self._own_models()
        return self._to_frame(residuals / volatility)

    def _own_models(self) -> tuple[Array, Array]:
        """Return each asset's residuals and volatilities, those of a spanned one by its returns."""
        parameters = self._parameters
        returns = self._output.screening.returns
        residuals = parameters.lags.remove(to_deviations(parameters, returns))
        variances = self._output.layers.variances.assets.copy()
        columns = parameters.spanning.columns
        residuals[:, columns] = returns[:, columns] - parameters.spanning.exposures @ parameters.mu
        variances[:, columns] = gjr_variances(parameters.spanned_gjr, residuals[:, columns])
        return residuals, np.sqrt(variances[:-1])

    def _next_law(self) -> Smoothed:
        return self._law_at(self._output.layers.variances.at(-1), self._build_pool())

    def _law_at(self, state: Variances, pool: ShockPool) -> Smoothed:
        return conditional_law(self._parameters, pool, state, self._rows, self._assets)

    def _record_estimation(self, law: JointLaw, horizon: int) -> JointLaw:
        return with_estimation(law, len(self._rows), self._catch_up(horizon))

    def _catch_up(self, horizon: int) -> Array | None:
        lags = self._parameters.lags
        if not lags.exist():
            return None
        expected = self._expected[None]
        total = np.zeros(len(self._assets))
        for _ in range(horizon):
            total += expected[0]
            expected = lags.predict(expected)
        return self._parameters.spanning.to_returns(total)

    def _append_rows(self, returns: Array, rows: pd.Index) -> Self:
        all_returns = join_rows(self._returns, returns, len(self._returns))
        output = resume_filter(self._parameters, self._output, all_returns, self._is_change)
        return replace(self, _rows=rows, _returns=all_returns, _known_output=output)

    def _draw_paths(self, n_paths: int, horizon: int, rng: np.random.Generator) -> Array:
        state = self._output.layers.variances.at(-1)
        shape = n_paths, horizon
        return simulate_paths(
            self._parameters, state, self._highest_variances, self._pool, self._expected, shape, rng
        )

    def _plan_resampling(self) -> Resampling:
        return Resampling(len(self._rows), 1, OF_RESIDUALS, (TAILS_OF_ROWS,))

    def resample(self, rng: np.random.Generator, block_size: int) -> Self:
        """Return the model as fitted to a resample of its residuals. `bootstrap` calls it."""
        n_rows = len(self._rows)
        return self._refit(draw_rows(n_rows, block_size, rng), n_rows)[0]

    def _refit(self, rows: np.ndarray, n_fitted: int) -> tuple[Self, Fit]:
        """Return the model whose estimates and scenarios rest on these rows, and its fit.

        The design is fixed, as in Beutner, Heinemann and Smeekes (2024), "A residual bootstrap for
        conditional value-at-risk": volatilities follow the actual returns, under the new
        parameters. But here a residual keeps its date, and counts as often as it was drawn. So
        gaps stay in place, and the kernel's rows stay recent ones. Only the first `n_fitted` rows
        bear on the parameters.
        """
        screening = self._output.screening
        with np.errstate(divide="raise", invalid="raise"):  # if none of an asset's rows was drawn
            fit = refit_model(screening, self._parameters, rows[rows < n_fitted])
        if not fit.converged:
            raise TailparityError("The refit did not converge.")
        output = FilterOutput(screening, fit.layers)
        refit = replace(
            self, _parameters=fit.parameters, _known_output=output, _drawn_rows=np.sort(rows)
        )
        return refit, fit

    def _is_in_fractions(self) -> bool:
        return not (self._output.screening.returns[:, ~self._is_change] <= -1).any()

    def _log_densities(self, returns: Array, continued: bool) -> Array:
        has_gaps = np.asarray(np.isnan(returns).any(axis=0))
        if has_gaps.any():
            raise InputError(
                f"A density needs whole rows, and {labels.listing(self._assets[has_gaps])} has "
                "gaps. Score the rows that have none."
            )
        scores = self._continued_scores(returns) if continued else self._restarted_scores(returns)
        return np.concatenate([*scores])

    def _continued_scores(self, returns: Array) -> Iterator[Array]:
        """Yield each row's log density, after an update with the rows before it."""
        filtered = self
        for row in returns[:, None]:
            yield filtered.distribution.log_density(row)
            filtered = filtered._append_rows(row, pd.RangeIndex(len(filtered._rows) + 1))

    def _restarted_scores(self, returns: Array) -> Iterator[Array]:
        """Yield each row's log density, with a state that starts afresh and this filter's pool."""
        parameters = self._parameters
        screening, layers = run_filter(parameters, returns, self._is_change)
        expected = parameters.lags.predict(to_deviations(parameters, screening.returns))
        surprises = returns.copy()
        surprises[1:] -= parameters.spanning.to_returns(expected[:-1])
        for t, row in enumerate(surprises[:, None]):
            law = self._law_at(layers.variances.at(t), self._pool)
            yield self._mean_choice.apply(law).log_density(row)

    def _warn_of_suspect_rows(self, latest: Array) -> None:
        screening, layers = self._output
        warn_of_outliers(screening, latest, self._rows, self._assets)
        warn_of_missing_last_rows(screening, self._rows, self._assets)
        _doubts.warn_of_panic(self._parameters, layers, self._assets)
        _doubts.warn_of_broken_spans(self._parameters, layers, len(latest), self._assets)
        ruinous = _doubts.find_ruinous(self._parameters, screening, self._is_change)
        if len(ruinous):
            _doubts.warn_of_ruin(cast(Smoothed, self.distribution), ruinous)

    def saved_form(self) -> dict[str, Any]:
        """Return what a file keeps: the parameters, the returns, and what the user chose."""
        returns = self.returns
        return {
            "model": save_parameters(self._parameters),
            "returns": returns.astype(object).where(returns.notna(), None),  # JSON has no NaN
            **self._saved_choices(),
        }

    @classmethod
    def from_saved(cls, **form: Any) -> Self:
        """Rebuild a filter from its `saved_form`."""
        returns, rows, assets = labels.table(form["returns"].astype(float), gaps=True)
        parameters = load_parameters(form["model"], len(assets))
        return cls(assets, rows, parameters, np.ascontiguousarray(returns))._with_saved_choices(
            form
        )
