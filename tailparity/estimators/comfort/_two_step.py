"""The baseline: a Gaussian volatility model per asset from `arch`, then a law of its residuals."""

import warnings
from copy import deepcopy
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from tailparity._core import progress
from tailparity._core.errors import InputError
from tailparity._core.types import Array
from tailparity.estimators._fitting.panel import Panel
from tailparity.estimators._summary import Uncertainty
from tailparity.estimators.comfort._history import History, NextLaw, ShockFiltered
from tailparity.estimators.comfort._model import ComfortFiltered


def volatility_process(volatility: object) -> Any:
    """The process of `arch` that an option stands for, or None if it stands for none."""
    from arch.univariate import GARCH, ConstantVariance, FixedVariance
    from arch.univariate.volatility import VolatilityProcess

    if isinstance(volatility, str):
        return {"constant": ConstantVariance(), "garch": GARCH(), "gjr": GARCH(o=1)}.get(volatility)
    usable = isinstance(volatility, VolatilityProcess) and not isinstance(volatility, FixedVariance)
    return volatility if usable else None


class Margin:
    """One asset's fit. It is made on returns of variance 1, the scale that `arch` works best at."""

    def __init__(self, returns: Array, process: Any) -> None:
        from arch.univariate import ConstantMean

        self.unit = float(returns.std())
        self.model = ConstantMean(returns / self.unit, volatility=deepcopy(process), rescale=False)
        with warnings.catch_warnings(), np.errstate(all="ignore"):  # arch changes the filters
            result = self.model.fit(
                disp="off", show_warning=False, tol=1e-9, options={"maxiter": 500}
            )
        self.estimates, self.converged = result.params, result.convergence_flag == 0
        self.mean, self._garch = self.unit * self.estimates.iloc[0], self.estimates.to_numpy()[1:]
        self._backcast = self.model.volatility.backcast((returns - returns.mean()) / self.unit)

    def _history(self, returns: Array) -> tuple[Array, Any, Array]:
        residuals = (returns - self.mean) / self.unit
        return residuals, self._backcast, np.tile([1e-12, 1e12], (len(returns), 1))

    def scales(self, returns: Array) -> Array:
        """The volatility of each row, and of the next."""
        residuals, backcast, bounds = self._history(np.append(returns, self.mean))
        variances = np.zeros(len(residuals))
        self.model.volatility.compute_variance(self._garch, residuals, variances, backcast, bounds)
        return self.unit * np.sqrt(variances)

    def continued(self, returns: Array, innovations: Array) -> Array:
        """The returns that follow, from innovations indexed [path, period]."""
        forecast = self.model.volatility.forecast(
            self._garch,
            *self._history(returns),
            start=len(returns) - 1,
            horizon=innovations.shape[1],
            method="simulation",
            simulations=len(innovations),
            rng=lambda _: innovations,
        )
        return np.asarray(self.mean + self.unit * np.asarray(forecast.shocks)[-1])

    def _units(self) -> Array:
        """What takes each estimate to the units of the returns, where a power of them does."""
        from arch.univariate import GARCH

        process = self.model.volatility
        powers = {"mu": 1, "sigma2": 2, "omega": process.power if isinstance(process, GARCH) else 0}
        return np.array([self.unit ** powers.get(name, 0) for name in self.estimates.index])

    def parameters(self) -> pd.Series:
        """The estimates, under the names that `arch` gives them."""
        return pd.Series(self.estimates * self._units())

    def covariance(self, robust: bool) -> Array:
        """Return the covariance of `parameters` by `arch`, with NaN where it finds no variance."""
        size = len(self.estimates)
        with np.errstate(all="ignore"):
            try:
                covariance = self.model.compute_param_cov(self.estimates.to_numpy(), robust=robust)
            except np.linalg.LinAlgError:
                return np.full((size, size), np.nan)
        units = np.where(covariance.diagonal() >= 0, self._units(), np.nan)
        return np.asarray(covariance * np.outer(units, units))


def fit_margins(panel: Panel, process: Any) -> tuple[list[Margin], Panel]:
    """The first step, and the panel of its standardized residuals."""
    if np.ptp(panel.probabilities) > 1e-9 * panel.probabilities.max():
        raise InputError(
            "The two-step method weights all rows equally, as arch does. "
            "Drop half_life and sample_weight, or use method='joint'."
        )
    margins: list[Margin] = []
    for column in panel.values.T:
        progress.tell(f"{len(margins)} of {len(panel.assets)} volatilities fitted")
        margins.append(Margin(column, process))
    residuals = _standardize(margins, panel.values)[1]
    return margins, Panel(residuals, panel.probabilities, panel.rows, panel.assets)


def _standardize(margins: list[Margin], returns: Array) -> tuple[Array, Array]:
    pairs = zip(margins, returns.T, strict=True)
    scales = np.column_stack([margin.scales(column) for margin, column in pairs])
    return scales, np.ascontiguousarray((returns - [m.mean for m in margins]) / scales[:-1])


def by_asset(margins: list[Margin]) -> dict[str, Array]:
    """The first step's estimates, with the persistence of a process that is linear in e^2."""
    from arch.univariate import GARCH

    table, process = pd.DataFrame([m.parameters() for m in margins]), margins[0].model.volatility
    if isinstance(process, GARCH) and process.power == 2:
        weights = np.repeat([0, 1, 0.5, 1], [2, process.p, process.o, process.q])
        table["persistence"] = table.to_numpy() @ weights
    return {name: table[name].to_numpy() for name in table.columns}


def uncertainty(second_step: Uncertainty, margins: list[Margin]) -> Uncertainty:
    """Return the first step's uncertainty by asset, and the second step's of shared parameters."""
    estimates = pd.DataFrame([margin.parameters() for margin in margins])
    n_shared = len(second_step.get("shared", {}))

    def combine(shared_covariance: object, robust: bool) -> Array:
        """Covariances between assets, and between the steps, are unknown and so NaN."""
        matrix = np.full((estimates.size + n_shared,) * 2, np.nan)
        for i, margin in enumerate(margins):
            block = slice(i, estimates.size, len(margins))
            matrix[block, block] = margin.covariance(robust)
        if n_shared:
            matrix[-n_shared:, -n_shared:] = np.asarray(shared_covariance)[-n_shared:, -n_shared:]
        return matrix

    note = "The standard errors of each step ignore the other step."
    result: Uncertainty = {
        "by_asset": {name: estimates[name].to_numpy() for name in estimates.columns},
        "covariance": combine(second_step.get("covariance"), robust=False),
        "robust_covariance": combine(second_step.get("robust_covariance"), robust=True),
        "note": f"{note} {second_step['note']}".strip(),
    }
    if "shared" in second_step:
        result["shared"] = second_step["shared"]
    return result


@dataclass(frozen=True, eq=False, repr=False)
class TwoStepFiltered(ShockFiltered):
    """Each asset's volatility, around a COMFORT model of constant scale for the residuals."""

    _margins: list[Margin]
    _returns: Array
    _scales: Array  # with a row for the next period
    _inner: ComfortFiltered

    @classmethod
    def of(cls, margins: list[Margin], returns: Array, inner: ComfortFiltered) -> Self:
        """From the filtered residuals of these returns."""
        return cls(
            inner.assets, inner._rows, margins, returns, _standardize(margins, returns)[0], inner
        )

    @cached_property
    def _history(self) -> History:  # type: ignore[override]
        inner, scales = self._inner._history, self._scales[:-1]
        return inner._replace(
            scales=inner.scales * scales,
            volatility=inner.volatility * scales,
            logliks=inner.logliks - np.log(scales).sum(axis=1),
        )

    @property
    def returns(self) -> pd.DataFrame:
        """The rows that were filtered."""
        return self._to_frame(self._returns)

    def saved_form(self) -> dict[str, Any]:
        """There is none, since `arch` holds the state."""
        raise InputError("A two-step fit cannot be saved. Save its distribution_, or fit jointly.")

    def _next_law(self) -> NextLaw:
        means = np.array([margin.mean for margin in self._margins])
        return self._inner._next_law_in(means, self._scales[-1])

    def _append_rows(self, returns: Array, rows: pd.Index) -> Self:
        whole = np.vstack([self._returns, returns])
        scales, residuals = _standardize(self._margins, whole)
        inner = self._inner._append_rows(residuals[-len(returns) :], rows)
        return replace(self, _rows=rows, _returns=whole, _scales=scales, _inner=inner)

    def _restarted(self, returns: Array, rows: pd.Index) -> Self:
        residuals = _standardize(self._margins, returns)[1]
        return self.of(self._margins, returns, self._inner._restarted(residuals, rows))

    def _draw_paths(self, n_paths: int, horizon: int, rng: np.random.Generator) -> Array:
        paths = self._inner.paths(n_paths, horizon, rng)
        for i, margin in enumerate(self._margins):
            paths[..., i] = margin.continued(self._returns[:, i], paths[..., i].copy())
        return paths

    def _correlations(self) -> Array:
        return self._inner._correlations()
