"""The COMFORT model with given parameters.

COMFORT's own filter.
"""

from collections.abc import Hashable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from tailparity._core import checks, labels, limits
from tailparity._core.calendar import require_oldest_first
from tailparity._core.errors import InputError
from tailparity._core.machine import threads_for
from tailparity._core.registry import register
from tailparity._core.types import Array, ByAsset, Seed, Table
from tailparity.distributions import GIG, PLAIN, Dispersion, Empirical, Gaussian, MGHyp, asset_names
from tailparity.estimators._fitting.families import Collapse
from tailparity.estimators.comfort._dynamics import (
    GAUSSIAN,
    Dynamics,
    State,
    unit_diagonal,
)
from tailparity.estimators.comfort._history import History, NextLaw, ShockFiltered
from tailparity.estimators.comfort._likelihood import Pass, run_filter
from tailparity.estimators.comfort._simulation import draw_paths


@register("law", "Comfort")
class Comfort:
    """Returns ``y = mu + gamma * G + sqrt(G) * s * Z``, with a GARCH scale s for each asset.

    Z is normal with the given correlation, and the shock G is shared by all assets and drawn anew
    in each period. With ``e = y - mu - gamma * E[G | y]``, the next period has
    ``s^2 = omega + (alpha + leverage * [e < 0]) * e^2 + beta * s^2``. The model is immutable.

    Parameters
    ----------
    mu, omega, alpha, beta : float, sequence, dict or pandas.Series, shape (n_assets,)
        `omega` is positive; `alpha` and `beta` are not negative.
    correlation : array_like or pandas.DataFrame, shape (n_assets, n_assets)
        Positive definite. Under DCC, the matrix that the correlations revert to.
    mixing : GIG, optional
        The law of G, with mean 1. Without it the model is Gaussian.
    gamma, leverage : float, sequence, dict or pandas.Series, shape (n_assets,), default 0
        The skew, and what losses add to `alpha`.
    dcc_a, dcc_b : float, default 0
        Engle's ``Q = (1 - a - b) * correlation + a * u u' + b * Q``, for the last ``u = e / s``.
    presample : float, sequence, dict or pandas.Series, shape (n_assets,), optional
        ``s^2`` and ``e^2`` before the first row. By default `filter` takes the rows' mean squared
        deviation from ``mu + gamma``, and `simulate` takes ``omega / (1 - persistence)``.
    assets : sequence, optional
        The assets' names. By default those of the first labelled parameter.

    See Also
    --------
    ComfortEstimator : Fits it.

    References
    ----------
    Paolella, Polak and Walker, "Risk Parity Portfolio Optimization under Heavy-Tailed Returns and
    Time-Varying Volatility", section 2.3.

    Examples
    --------
    >>> model = Comfort(0, 2e-6, 0.08, 0.9, [[1, 0.5], [0.5, 1]], mixing=GIG(-0.5, 2, 2))
    >>> returns = model.simulate(500, random_state=0)
    >>> model.filter(returns).distribution
    MGHyp(lam=-0.5, chi=2, psi=2, symmetric, assets=[0, 1])
    """

    def __init__(
        self,
        mu: ByAsset,
        omega: ByAsset,
        alpha: ByAsset,
        beta: ByAsset,
        correlation: Table,
        *,
        mixing: GIG | None = None,
        gamma: ByAsset = 0,
        leverage: ByAsset = 0,
        dcc_a: float = 0,
        dcc_b: float = 0,
        presample: ByAsset | None = None,
        assets: Iterable[Hashable] | None = None,
    ) -> None:
        given = dict(zip(Dynamics._fields, (mu, gamma, omega, alpha, leverage, beta), strict=False))
        self._assets = names = asset_names(assets, correlation, *given.values())
        self._dynamics = Dynamics._make(
            [
                *(labels.vector(values, names, name) for name, values in given.items()),
                _correlation(correlation, names),
                checks.number(dcc_a, "dcc_a"),
                checks.number(dcc_b, "dcc_b"),
                _mixing(mixing),
            ]
        )
        self._presample = (
            presample if presample is None else labels.vector(presample, names, "presample")
        )
        self._check()

    @classmethod
    def _fitted(cls, dynamics: Dynamics, presample: Array | None, assets: pd.Index) -> Self:
        model = cls.__new__(cls)
        vars(model).update(_assets=assets, _dynamics=dynamics, _presample=presample)
        return model

    def _check(self) -> None:
        model = self._dynamics
        rules = {
            "omega must be positive": model.omega <= 0,
            "alpha cannot be negative": model.alpha < 0,
            "alpha + leverage cannot be negative": model.alpha + model.leverage < 0,
            "beta cannot be negative": model.beta < 0,
            "gamma needs a mixing law": (model.gamma != 0) & (model.mixing == GAUSSIAN),
        }
        if self._presample is not None:
            rules["presample cannot be negative"] = self._presample < 0
        for rule, broken in rules.items():
            if broken.any():
                raise InputError(f"{rule}; see {labels.listing(self._assets[broken])}.")
        if min(model.dcc_a, model.dcc_b) < 0 or model.dcc_a + model.dcc_b >= 1:
            raise InputError(
                "dcc_a and dcc_b cannot be negative, and must sum to less than 1; "
                f"got {model.dcc_a:g} and {model.dcc_b:g}."
            )

    def _series(self, values: Array) -> pd.Series:
        return pd.Series(values, self.assets, copy=True)

    @property
    def assets(self) -> pd.Index:
        """The assets' names; 0, 1, 2 and so on if none were given."""
        return self._assets.view()

    @property
    def mu(self) -> pd.Series:
        """The location, by asset. The mean return is ``mu + gamma``."""
        return self._series(self._dynamics.mu)

    @property
    def gamma(self) -> pd.Series:
        """The skew, by asset."""
        return self._series(self._dynamics.gamma)

    @property
    def omega(self) -> pd.Series:
        """The constant in each asset's variance."""
        return self._series(self._dynamics.omega)

    @property
    def alpha(self) -> pd.Series:
        """The weight of the last squared surprise, by asset."""
        return self._series(self._dynamics.alpha)

    @property
    def leverage(self) -> pd.Series:
        """What a negative surprise adds to `alpha`, by asset."""
        return self._series(self._dynamics.leverage)

    @property
    def beta(self) -> pd.Series:
        """The weight of the last variance, by asset."""
        return self._series(self._dynamics.beta)

    @property
    def persistence(self) -> pd.Series:
        """``alpha + leverage / 2 + beta``. Below 1, variances revert to an average."""
        return self._series(self._dynamics.persistence)

    @property
    def presample(self) -> pd.Series | None:
        """The variances before the first row, if they were given or fitted."""
        return None if self._presample is None else self._series(self._presample)

    @property
    def correlation(self) -> pd.DataFrame:
        """The dependency matrix, by asset."""
        return pd.DataFrame(self._dynamics.correlation, self.assets, self.assets, copy=True)

    @property
    def dcc_a(self) -> float:
        """The weight of the last residuals in the correlations."""
        return self._dynamics.dcc_a

    @property
    def dcc_b(self) -> float:
        """The weight of the last correlations."""
        return self._dynamics.dcc_b

    @property
    def mixing(self) -> GIG | None:
        """The law of the common shock, or None for the Gaussian model."""
        return None if self._dynamics.mixing == GAUSSIAN else GIG(*self._dynamics.mixing)

    def filter(self, returns: Table, *, innovations: str = "model") -> ShockFiltered:
        """Run the model through returns, without fitting anything.

        Parameters
        ----------
        returns : array_like or pandas.DataFrame, shape (n_periods, n_assets)
            Oldest first, in the units of the parameters. A DataFrame is matched by name.
        innovations : {"model", "empirical"}, default "model"
            Whether forecasts draw on the model's law or on the standardized residuals.

        Returns
        -------
        filtered returns
            With `distribution`, `forecast`, `update`, `loglik`, `log_densities`,
            `conditional_volatility`, `conditional_correlation`, `common_shock` and
            `standardized_residuals`.
        """
        empirical = checks.choice(innovations, INNOVATIONS, "innovations") == "empirical"
        values, rows, columns = labels.table(returns)
        require_oldest_first(rows, "A GARCH model")
        order = labels.column_order(returns, columns, self._assets, "returns")
        with threads_for(len(self._assets)):
            return self._filter(np.ascontiguousarray(values[:, order]), rows, empirical)

    def _filter(self, returns: Array, rows: pd.Index, empirical: bool) -> "ComfortFiltered":
        model, presample = self._dynamics, self._presample
        if presample is None:
            presample = np.square(returns - model.mu - model.gamma).mean(axis=0)
        blank = ComfortFiltered.blank(model, model.first_state(presample), self._assets, empirical)
        return blank._append_rows(returns, rows)

    def simulate(self, n_periods: int, random_state: Seed = None) -> pd.DataFrame:
        """Draw one path of returns.

        Parameters
        ----------
        n_periods : int
        random_state : int, numpy.random.Generator or None

        Returns
        -------
        pandas.DataFrame, shape (n_periods, n_assets)
        """
        model, presample = self._dynamics, self._presample
        if presample is None:
            if (lasting := model.persistence >= 1).any():
                raise InputError(
                    f"The persistence of {labels.listing(self._assets[lasting])} is 1 or more, so "
                    "there is no average variance to start from. Give the model a presample."
                )
            presample = model.omega / (1 - model.persistence)
        shape = 1, checks.count(n_periods, "n_periods")
        limits.require_draws(n_periods, len(self._assets), "n_periods")
        path = draw_paths(
            model, model.first_state(presample), shape, checks.generator(random_state)
        )
        return pd.DataFrame(path[0], columns=self.assets)

    def saved_form(self) -> dict[str, Any]:
        """What a file keeps."""
        rest = {"mixing": self.mixing, "presample": self._presample, "assets": self.assets}
        return self._dynamics._asdict() | rest

    @classmethod
    def from_saved(cls, **form: Any) -> Self:
        """The model that a file kept."""
        return cls(**form)

    def __repr__(self) -> str:
        model = self._dynamics
        parts = [
            repr(self.mixing) if self.mixing else "gaussian",
            "skewed" if model.gamma.any() else "symmetric",
            "gjr" if model.leverage.any() else "garch",
            "dcc" if model.dcc_a else "ccc",
        ]
        return f"Comfort({', '.join(parts)}, assets=[{labels.listing(self._assets)}])"


def _correlation(values: Table, assets: pd.Index) -> Array:
    checked = Dispersion(values, assets, "correlation")
    if (wrong := np.abs(checked.matrix.diagonal() - 1) > 1e-9).any():
        raise InputError(
            f"correlation must have ones on its diagonal; see {labels.listing(assets[wrong])}. "
            "The variances come from omega, alpha and beta."
        )
    checked.half_log_det()  # refuses a singular matrix
    return unit_diagonal(checked.matrix)


def _mixing(law: GIG | None) -> tuple[float, float, float]:
    if law is None:
        return GAUSSIAN
    if not isinstance(law, GIG) or not np.isfinite(mean := law.mean()):
        raise InputError(f"mixing must be a GIG law that has a mean, or None, not {law!r}.")
    if abs(mean - 1) > 1e-6:
        raise InputError(
            f"mixing must have mean 1, not {mean:.7g}, so that s is the scale. The same shape with "
            f"mean 1 is GIG({law.lam:.9g}, {law.chi / mean:.9g}, {law.psi * mean:.9g})."
        )
    return law.lam, law.chi, law.psi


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
