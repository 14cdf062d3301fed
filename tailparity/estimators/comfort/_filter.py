"""COMFORT's own filter."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from tailparity._core.errors import InputError
from tailparity._core.registry import register
from tailparity._core.types import Array
from tailparity.distributions import PLAIN, Empirical, Gaussian, MGHyp
from tailparity.estimators._fitting.families import Collapse
from tailparity.estimators.comfort._history import History, NextLaw, ShockFiltered
from tailparity.estimators.comfort._recursions.dynamics import (
    GAUSSIAN,
    Dynamics,
    State,
    unit_diagonal,
)
from tailparity.estimators.comfort._recursions.forward import Pass, run_filter
from tailparity.estimators.comfort._recursions.simulation import draw_paths

INNOVATIONS = ("model", "empirical")
_CELLS_AT_ONCE = 2**22


@register("law", "Filtered")
@dataclass(frozen=True, eq=False, repr=False)
class ComfortFiltered(ShockFiltered):
    """The paths so far, and the state that they lead to."""

    _model: Dynamics
    _empirical: bool
    _first: State
    _state: State
    _history: History
    _whitened: Array  # for empirical innovations under DCC: the residuals without correlation

    @classmethod
    def blank(cls, model: Dynamics, first: State, assets: pd.Index, empirical: bool) -> Self:
        """Before the first row."""
        table, series = np.empty((0, len(assets))), np.empty(0)
        history = History(table, table, table, series, series)
        return cls(assets, pd.RangeIndex(0), model, empirical, first, first, history, table)

    @property
    def returns(self) -> pd.DataFrame:
        """The rows that were filtered, as the residuals give them back."""
        model, history = self._model, self._history
        surprises = history.scales * history.residuals
        return self._to_frame(model.mu + np.outer(history.shocks, model.gamma) + surprises)

    def saved_form(self) -> dict[str, Any]:
        """What a file keeps."""
        from tailparity.estimators.comfort._model import Comfort

        return {
            "model": Comfort._fitted(self._model, None, self._assets),
            "empirical": self._empirical,
            "first": self._first._asdict(),
            "state": self._state._asdict(),
            "rows": self._rows,
            "paths": self._history._asdict(),
            "whitened": self._whitened,
            **self._saved_mean(),
        }

    @classmethod
    def from_saved(cls, **form: Any) -> Self:
        """The filter that a file kept."""
        first, state, history = (
            {key: np.array(x, float) for key, x in form[name].items()}
            for name in ("first", "state", "paths")
        )
        model, rows, n = form["model"], form["rows"], len(form["model"].assets)
        shapes = [x.shape for x in (*State(**first), *State(**state), *History(**history))]
        if shapes != [(n,), (n, n)] * 2 + [(len(rows), n)] * 3 + [(len(rows),)] * 2:
            raise ValueError("its arrays do not fit together")
        parts = State(**first), State(**state), History(**history)
        whitened = np.reshape(form["whitened"], (-1, n))
        filtered = cls(
            model.assets, rows, model._dynamics, bool(form["empirical"]), *parts, whitened
        )
        return filtered._with_saved_mean(form)

    def _restarted(self, returns: Array, rows: pd.Index) -> Self:
        return self.blank(self._model, self._first, self._assets, False)._append_rows(returns, rows)

    def _append_rows(self, returns: Array, rows: pd.Index) -> Self:
        model, state, parts, whitened = self._model, self._state, [self._history], [self._whitened]
        batch = max(_CELLS_AT_ONCE // len(self._assets) ** (2 if model.dcc_a else 1), 1)
        for block in np.split(returns, range(batch, len(returns), batch)):
            run = self._run(state, block)
            state, trace = run.state, run.trace
            volatility = _volatility(model, run)
            parts.append(
                History(trace.scales, volatility, trace.residuals, run.shocks, run.logliks)
            )
            if self._empirical and model.dcc_a:
                whitened.append(np.einsum("tij,tj->ti", _root(trace.precisions), trace.residuals))
        history = History(*map(np.concatenate, zip(*parts, strict=True)))
        return replace(
            self, _state=state, _rows=rows, _history=history, _whitened=np.vstack(whitened)
        )

    def _run(self, state: State, returns: Array) -> Pass:
        try:
            with np.errstate(all="ignore"):
                return run_filter(self._model, state, returns)
        except Collapse:
            raise InputError(
                "The filter's variances or correlations left the range of floating point. Check "
                "that the parameters are in the units of the returns, and look for bad ticks."
            ) from None

    @cached_property
    def _pool(self) -> tuple[Array, Array] | None:
        """Each row's shock, and its residuals under the next period's correlation."""
        if not self._empirical:
            return None
        if not self._model.dcc_a:
            return self._history.shocks, self._history.residuals
        return self._history.shocks, self._whitened @ _root(unit_diagonal(self._state.q))

    def _next_law(self) -> NextLaw:
        return self._next_law_in(np.zeros(len(self._assets)), np.ones(len(self._assets)))

    def _next_law_in(self, origin: Array, units: Array) -> NextLaw:
        """The law of origin + units * the next returns."""
        model, assets = self._model.in_units(origin, units), self._assets
        scales = units * np.sqrt(self._state.variances)
        if self._pool:
            shocks, residuals = self._pool
            scenarios = model.mu + np.outer(shocks, model.gamma) + scales * residuals
            return Empirical(pd.DataFrame(scenarios, self._rows, assets))
        dispersion = unit_diagonal(self._state.q) * np.outer(scales, scales)
        if model.mixing == GAUSSIAN:
            return Gaussian(model.mu, dispersion, assets=assets)
        return MGHyp(*model.mixing, model.mu, dispersion, model.gamma, assets=assets)

    def _draw_paths(self, n_paths: int, horizon: int, rng: np.random.Generator) -> Array:
        return draw_paths(self._model, self._state, (n_paths, horizon), rng, self._pool)

    def _correlations(self) -> Array:
        model, q, matrices = self._model, self._first.q, []
        for u in self._history.residuals:
            matrices.append(unit_diagonal(q))
            news = np.outer(u, u) - model.correlation
            q = model.correlation + model.dcc_a * news + model.dcc_b * (q - model.correlation)
        return np.array(matrices)


def _volatility(model: Dynamics, run: Pass) -> Array:
    """The variance is s^2 + Var[G] gamma^2."""
    if run.prior is None or not model.gamma.any():
        return run.trace.scales
    of_shock = np.where(model.gamma, run.prior.cov[PLAIN, PLAIN], 0) * model.gamma**2
    return np.asarray(np.sqrt(run.trace.variances[:-1] + of_shock))


def _root(matrices: Array) -> Array:
    """The symmetric square root, the one that does not depend on the order of the assets."""
    values, vectors = np.linalg.eigh(matrices)
    return np.asarray(vectors * np.sqrt(values)[..., None, :] @ vectors.swapaxes(-1, -2))
