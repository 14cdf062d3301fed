"""The COMFORT model with given parameters, and the result of filtering returns with it.

`Comfort.filter` makes a `ComfortFiltered`, whose saved form holds a `Comfort`. The equations and
the notation are in `_dynamics`.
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
from tailparity._core.parallel import threads_for
from tailparity._core.registry import register
from tailparity._core.types import Array, ByAsset, Seed, Table
from tailparity.distributions import (
    GIG,
    MOMENT_G,
    Dispersion,
    Empirical,
    Gaussian,
    MGHyp,
    asset_names,
)
from tailparity.estimators._fitting.families import Collapse
from tailparity.estimators.comfort._dynamics import GAUSSIAN, Dynamics, State, cov_to_corr
from tailparity.estimators.comfort._history import History, NextLaw, ShockFiltered
from tailparity.estimators.comfort._likelihood import ForwardPass, forward_pass
from tailparity.estimators.comfort._simulation import EmpiricalInnovations, simulate_paths

INNOVATIONS = ("model", "empirical")
_UNIT_DIAGONAL_TOLERANCE = 1e-9
_UNIT_MEAN_TOLERANCE = 1e-6
_CELLS_PER_BATCH = 2**22  # bounds the memory of a forward pass, which under DCC has a matrix a row


@register("law", "Comfort")
class Comfort:
    """The COMFORT model of returns, ``y = mu + gamma * G + sqrt(G) * s * Z``.

    Each asset has a GARCH scale s. Z is normal with the given correlation. The common shock G is
    shared by all assets, and drawn anew in each period. With the residual
    ``e = y - mu - gamma * E[G | y]``, the next period has
    ``s^2 = omega + (alpha + leverage * [e < 0]) * e^2 + beta * s^2``. The model is immutable.

    Parameters
    ----------
    mu, omega, alpha, beta : float, sequence, dict or pandas.Series, shape (n_assets,)
        The location and the GARCH parameters. `omega` is positive, and `alpha` and `beta` are not
        negative.
    correlation : array_like or pandas.DataFrame, shape (n_assets, n_assets)
        The dependency matrix, which must be positive definite. Under DCC, the correlations revert
        to it.
    mixing : GIG, optional
        The law of G, with mean 1. Without it the model is Gaussian.
    gamma, leverage : float, sequence, dict or pandas.Series, shape (n_assets,), default 0
        The skew, and the GJR term: what a negative residual adds to `alpha`.
    dcc_a, dcc_b : float, default 0
        Engle's ``Q = (1 - a - b) * correlation + a * u u' + b * Q``, for the last ``u = e / s``.
    presample : float, sequence, dict or pandas.Series, shape (n_assets,), optional
        ``s^2`` and ``e^2`` before the first row. By default `filter` takes the rows' mean squared
        deviation from ``mu + gamma``, and `simulate` takes ``omega / (1 - persistence)``.
    assets : sequence, optional
        The assets' names. By default those of the first labelled parameter.

    See Also
    --------
    ComfortEstimator : Fits the model to returns.

    References
    ----------
    Paolella and Polak (2015), "COMFORT: A Common Market Factor Non-Gaussian Returns Model".

    Paolella, Polak and Walker (2023), "Risk Parity Portfolio Optimization under Heavy-Tailed
    Returns and Time-Varying Volatility", section 2.3.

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
        names = asset_names(assets, correlation, mu, gamma, omega, alpha, leverage, beta)
        dynamics = Dynamics(
            mu=labels.vector(mu, names, "mu"),
            gamma=labels.vector(gamma, names, "gamma"),
            omega=labels.vector(omega, names, "omega"),
            alpha=labels.vector(alpha, names, "alpha"),
            leverage=labels.vector(leverage, names, "leverage"),
            beta=labels.vector(beta, names, "beta"),
            correlation=_read_correlation(correlation, names),
            dcc_a=checks.number(dcc_a, "dcc_a"),
            dcc_b=checks.number(dcc_b, "dcc_b"),
            mixing=_read_mixing(mixing),
        )
        variances = None if presample is None else labels.vector(presample, names, "presample")
        _check_constraints(dynamics, variances, names)
        self._set_parameters(dynamics, variances, names)

    @classmethod
    def _from_dynamics(cls, dynamics: Dynamics, presample: Array | None, assets: pd.Index) -> Self:
        """Wrap parameters that are known to be valid, without the constructor's checks."""
        model = cls.__new__(cls)
        model._set_parameters(dynamics, presample, assets)
        return model

    def _set_parameters(
        self, dynamics: Dynamics, presample: Array | None, assets: pd.Index
    ) -> None:
        self._dynamics = dynamics
        self._presample = presample
        self._assets = assets

    def _to_series(self, values: Array) -> pd.Series:
        return pd.Series(values, self.assets, copy=True)

    @property
    def assets(self) -> pd.Index:
        """The assets' names; 0, 1, 2 and so on if none were given."""
        return self._assets.view()

    @property
    def mu(self) -> pd.Series:
        """The location, by asset. The mean return is ``mu + gamma``."""
        return self._to_series(self._dynamics.mu)

    @property
    def gamma(self) -> pd.Series:
        """The skew, by asset."""
        return self._to_series(self._dynamics.gamma)

    @property
    def omega(self) -> pd.Series:
        """The constant of the GARCH recursion, by asset."""
        return self._to_series(self._dynamics.omega)

    @property
    def alpha(self) -> pd.Series:
        """The ARCH coefficient, by asset: the weight of the last squared residual."""
        return self._to_series(self._dynamics.alpha)

    @property
    def leverage(self) -> pd.Series:
        """The GJR coefficient, by asset: what a negative residual adds to `alpha`."""
        return self._to_series(self._dynamics.leverage)

    @property
    def beta(self) -> pd.Series:
        """The GARCH coefficient, by asset: the weight of the last squared scale."""
        return self._to_series(self._dynamics.beta)

    @property
    def persistence(self) -> pd.Series:
        """The sum ``alpha + leverage / 2 + beta``, by asset. Below 1, the variance reverts."""
        return self._to_series(self._dynamics.persistence)

    @property
    def presample(self) -> pd.Series | None:
        """The variances before the first row, if they were given or fitted."""
        return None if self._presample is None else self._to_series(self._presample)

    @property
    def correlation(self) -> pd.DataFrame:
        """The dependency matrix. Under DCC, the correlations revert to it."""
        return pd.DataFrame(self._dynamics.correlation, self.assets, self.assets, copy=True)

    @property
    def dcc_a(self) -> float:
        """DCC's weight on the last standardized residuals; 0 for constant correlations."""
        return self._dynamics.dcc_a

    @property
    def dcc_b(self) -> float:
        """DCC's weight on the last period's Q."""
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
        values = np.ascontiguousarray(values[:, order])
        model = self._dynamics
        presample = self._presample
        if presample is None:
            presample = np.square(values - model.mu - model.gamma).mean(axis=0)
        with threads_for(len(self._assets)):
            return filter_returns(model, presample, values, rows, self._assets, empirical)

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
        model = self._dynamics
        presample = self._presample
        if presample is None:
            nonstationary = model.persistence >= 1
            if nonstationary.any():
                raise InputError(
                    f"The persistence of {labels.listing(self._assets[nonstationary])} is 1 or "
                    "more, so there is no average variance to start from. Give the model a "
                    "presample."
                )
            presample = model.omega / (1 - model.persistence)
        n_periods = checks.count(n_periods, "n_periods")
        limits.require_draws(n_periods, len(self._assets), "n_periods")
        rng = checks.generator(random_state)
        paths = simulate_paths(model, model.initial_state(presample), 1, n_periods, rng)
        return pd.DataFrame(paths[0], columns=self.assets)

    def saved_form(self) -> dict[str, Any]:
        """Return the constructor's arguments, which a saved file keeps."""
        return {
            **self._dynamics._asdict(),
            "mixing": self.mixing,
            "presample": self._presample,
            "assets": self.assets,
        }

    @classmethod
    def from_saved(cls, **form: Any) -> Self:
        """Rebuild a model from its `saved_form`."""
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


def _read_correlation(values: Table, assets: pd.Index) -> Array:
    """Check a user's correlation matrix, and return it in the order of the assets."""
    dispersion = Dispersion(values, assets, "correlation")
    wrong = np.abs(dispersion.matrix.diagonal() - 1) > _UNIT_DIAGONAL_TOLERANCE
    if wrong.any():
        raise InputError(
            f"correlation must have ones on its diagonal; see {labels.listing(assets[wrong])}. "
            "The variances come from omega, alpha and beta."
        )
    dispersion.half_log_det()  # refuses a singular matrix
    return cov_to_corr(dispersion.matrix)


def _read_mixing(law: GIG | None) -> tuple[float, float, float]:
    """Check a user's law of G, and return its lam, chi and psi."""
    if law is None:
        return GAUSSIAN
    if not isinstance(law, GIG) or not np.isfinite(law.mean()):
        raise InputError(f"mixing must be a GIG law that has a mean, or None, not {law!r}.")
    mean = law.mean()
    if abs(mean - 1) > _UNIT_MEAN_TOLERANCE:
        raise InputError(
            f"mixing must have mean 1, not {mean:.7g}, so that s is the scale. The same shape with "
            f"mean 1 is GIG({law.lam:.9g}, {law.chi / mean:.9g}, {law.psi * mean:.9g})."
        )
    return law.lam, law.chi, law.psi


def _check_constraints(model: Dynamics, presample: Array | None, assets: pd.Index) -> None:
    """Refuse parameters that do not define a model, and name the assets at fault."""
    violations = {
        "omega must be positive": model.omega <= 0,
        "alpha cannot be negative": model.alpha < 0,
        "alpha + leverage cannot be negative": model.alpha + model.leverage < 0,
        "beta cannot be negative": model.beta < 0,
    }
    if model.mixing == GAUSSIAN:
        violations["gamma needs a mixing law"] = model.gamma != 0
    if presample is not None:
        violations["presample cannot be negative"] = presample < 0
    for rule, violated in violations.items():
        if violated.any():
            raise InputError(f"{rule}; see {labels.listing(assets[violated])}.")
    if min(model.dcc_a, model.dcc_b) < 0 or model.dcc_a + model.dcc_b >= 1:
        raise InputError(
            "dcc_a and dcc_b cannot be negative, and must sum to less than 1; "
            f"got {model.dcc_a:g} and {model.dcc_b:g}."
        )


@register("law", "Filtered")
@dataclass(frozen=True, eq=False, repr=False)
class ComfortFiltered(ShockFiltered):
    """Returns that have been filtered by a COMFORT model, and the state that they lead to."""

    _model: Dynamics
    _empirical: bool  # whether forecasts resample the standardized residuals
    _initial_state: State
    _state: State
    _whitened: Array  # u with each row's correlation removed; only for empirical DCC forecasts

    @classmethod
    def blank(cls, model: Dynamics, first: State, assets: pd.Index, empirical: bool) -> Self:
        """Return a filter that has seen no rows, and is in the state `first`."""
        no_table, no_series = np.empty((0, len(assets))), np.empty(0)
        return cls(
            _assets=assets,
            _rows=pd.RangeIndex(0),
            _history=History(no_table, no_table, no_table, no_series, no_series),
            _model=model,
            _empirical=empirical,
            _initial_state=first,
            _state=first,
            _whitened=no_table,
        )

    @property
    def returns(self) -> pd.DataFrame:
        """The returns that were filtered, rebuilt from their residuals."""
        model = self._model
        history = self._history
        residuals = history.scales * history.residuals
        return self._to_frame(model.mu + np.outer(history.shocks, model.gamma) + residuals)

    def saved_form(self) -> dict[str, Any]:
        """Return the model, its state and its history, which a saved file keeps."""
        return {
            "model": Comfort._from_dynamics(self._model, None, self._assets),
            "empirical": self._empirical,
            "first": self._initial_state._asdict(),
            "state": self._state._asdict(),
            "rows": self._rows,
            "paths": self._history._asdict(),
            "whitened": self._whitened,
            **self._saved_choices(),
        }

    @classmethod
    def from_saved(cls, **form: Any) -> Self:
        """Rebuild a filter from its `saved_form`."""

        def arrays(key: str) -> dict[str, Array]:
            return {name: np.array(values, float) for name, values in form[key].items()}

        model: Comfort = form["model"]
        initial_state, state = State(**arrays("first")), State(**arrays("state"))
        history = History(**arrays("paths"))
        n = len(model.assets)
        n_rows = len(form["rows"])
        state_shapes = [(n,), (n, n)]
        history_shapes = [(n_rows, n), (n_rows, n), (n_rows, n), (n_rows,), (n_rows,)]
        shapes = [array.shape for array in (*initial_state, *state, *history)]
        if shapes != state_shapes + state_shapes + history_shapes:
            raise ValueError("its arrays do not fit together")
        filtered = cls(
            _assets=model.assets,
            _rows=form["rows"],
            _history=history,
            _model=model._dynamics,
            _empirical=bool(form["empirical"]),
            _initial_state=initial_state,
            _state=state,
            _whitened=np.reshape(form["whitened"], (-1, n)),
        )
        return filtered._with_saved_choices(form)

    def _filter_afresh(self, returns: Array) -> Self:
        blank = self.blank(self._model, self._initial_state, self._assets, empirical=False)
        return blank._append_rows(returns, pd.RangeIndex(len(returns)))

    def _resample_returns(self, pool: np.ndarray, rng: np.random.Generator) -> Array:
        first = self._initial_state
        std_residuals = self._history.residuals
        if self._model.dcc_a:  # give every row the first one's correlation
            whitened = np.linalg.solve(
                _symmetric_sqrt(self._correlations()), std_residuals[..., None]
            )
            std_residuals = whitened[..., 0] @ _symmetric_sqrt(cov_to_corr(first.q))
        innovations = EmpiricalInnovations(self._history.shocks[pool], std_residuals[pool])
        paths = simulate_paths(self._model, first, 1, len(self._rows), rng, innovations)
        return np.ascontiguousarray(paths[0])

    def _with_state_after(self, returns: Array) -> Self:
        return replace(self, _state=self._filter_afresh(returns)._state)

    def _append_rows(self, returns: Array, rows: pd.Index) -> Self:
        model = self._model
        n = len(self._assets)
        cells_per_row = n * n if model.dcc_a else n
        batch_size = max(_CELLS_PER_BATCH // cells_per_row, 1)
        state = self._state
        histories = [self._history]
        whitened = [self._whitened]
        for batch in np.split(returns, range(batch_size, len(returns), batch_size)):
            forward = _run_forward(model, state, batch)
            state = forward.state
            histories.append(_extract_history(model, forward))
            if self._empirical and model.dcc_a:
                roots = _symmetric_sqrt(forward.trace.precisions)
                whitened.append(np.einsum("tij,tj->ti", roots, forward.trace.std_residuals))
        history = History(*(np.concatenate(parts) for parts in zip(*histories, strict=True)))
        return replace(
            self, _rows=rows, _history=history, _state=state, _whitened=np.vstack(whitened)
        )

    @cached_property
    def _empirical_innovations(self) -> EmpiricalInnovations | None:
        """The rows that forecasts resample, or None if they draw from the model's law."""
        if not self._empirical:
            return None
        std_residuals = self._history.residuals
        if self._model.dcc_a:
            std_residuals = self._whitened @ _symmetric_sqrt(cov_to_corr(self._state.q))
        return EmpiricalInnovations(self._history.shocks, std_residuals)

    def _next_law(self) -> NextLaw:
        n = len(self._assets)
        return self._rescaled_next_law(np.zeros(n), np.ones(n))

    def _rescaled_next_law(self, location: Array, scale: Array) -> NextLaw:
        """Return the law of ``location + scale * y``, for the next period's returns y."""
        model = self._model.rescale(location, scale)
        scales = scale * np.sqrt(self._state.variances)
        if self._empirical_innovations is not None:
            shocks, std_residuals = self._empirical_innovations
            scenarios = model.mu + np.outer(shocks, model.gamma) + scales * std_residuals
            return Empirical(pd.DataFrame(scenarios, self._rows, self._assets))
        dispersion = cov_to_corr(self._state.q) * np.outer(scales, scales)
        if model.mixing == GAUSSIAN:
            return Gaussian(model.mu, dispersion, assets=self._assets)
        return MGHyp(*model.mixing, model.mu, dispersion, model.gamma, assets=self._assets)

    def _draw_paths(self, n_paths: int, horizon: int, rng: np.random.Generator) -> Array:
        return simulate_paths(
            self._model, self._state, n_paths, horizon, rng, self._empirical_innovations
        )

    def _correlations(self) -> Array:
        """Run DCC's recursion again, since the history does not keep a matrix for each row."""
        a, b = self._model.dcc_a, self._model.dcc_b
        target = self._model.correlation
        q = self._initial_state.q
        matrices = []
        for u in self._history.residuals:
            matrices.append(cov_to_corr(q))
            q = target + a * (np.outer(u, u) - target) + b * (q - target)
        return np.array(matrices)


def filter_returns(
    model: Dynamics,
    presample: Array,
    returns: Array,
    rows: pd.Index,
    assets: pd.Index,
    empirical: bool,
) -> ComfortFiltered:
    """Filter returns that have been checked, and are in the order of the model's assets."""
    blank = ComfortFiltered.blank(model, model.initial_state(presample), assets, empirical)
    return blank._append_rows(returns, rows)


def _run_forward(model: Dynamics, state: State, returns: Array) -> ForwardPass:
    """Run `forward_pass`, and explain its failure to the user."""
    try:
        with np.errstate(all="ignore"):
            return forward_pass(model, state, returns)
    except Collapse:
        raise InputError(
            "The filter's variances or correlations left the range of floating point. Check "
            "that the parameters are in the units of the returns, and look for bad ticks."
        ) from None


def _extract_history(model: Dynamics, forward: ForwardPass) -> History:
    """Return what a filter keeps of a pass. A return's variance is s^2 + Var[G] gamma^2."""
    trace = forward.trace
    volatility = trace.scales
    if forward.prior is not None and model.gamma.any():
        # Var[G] may be infinite, which times a gamma of 0 would be NaN.
        shock_variance = np.where(model.gamma, forward.prior.cov[MOMENT_G, MOMENT_G], 0)
        volatility = np.sqrt(trace.variances[:-1] + shock_variance * model.gamma**2)
    return History(trace.scales, volatility, trace.std_residuals, forward.shocks, forward.logliks)


def _symmetric_sqrt(matrices: Array) -> Array:
    """Return each matrix's symmetric square root, which is the same in any order of the assets."""
    values, vectors = np.linalg.eigh(matrices)
    return np.asarray(vectors * np.sqrt(values)[..., None, :] @ vectors.swapaxes(-1, -2))
