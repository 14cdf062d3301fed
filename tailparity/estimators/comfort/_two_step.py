"""The two-step fit, which is the baseline for the joint one.

First `arch` fits a volatility process to each asset alone, by Gaussian quasi-maximum likelihood.
Then a COMFORT model with constant scales is fitted to the standardized residuals.
"""

import warnings
from copy import deepcopy
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from tailparity._core import progress
from tailparity._core.errors import InputError
from tailparity._core.types import Array
from tailparity.estimators._fitting.panel import Panel
from tailparity.estimators._summary import Uncertainty
from tailparity.estimators.comfort._history import History, NextLaw, ShockFiltered
from tailparity.estimators.comfort._model import ComfortFiltered

if TYPE_CHECKING:
    from arch.univariate.volatility import VolatilityProcess

_ARCH_TOLERANCE = 1e-9
_ARCH_MAX_ITER = 500
_VARIANCE_BOUNDS = (1e-12, 1e12)  # arch's recursions need bounds; these are too wide to bind
_EQUAL_WEIGHTS = 1e-9  # the relative spread within which row weights count as equal


def arch_process(volatility: object) -> "VolatilityProcess | None":
    """Return the process of `arch` that a `volatility` option stands for, or None if it is none."""
    from arch.univariate import GARCH, ConstantVariance, FixedVariance
    from arch.univariate.volatility import VolatilityProcess

    if isinstance(volatility, str):
        return {"constant": ConstantVariance(), "garch": GARCH(), "gjr": GARCH(o=1)}.get(volatility)
    if isinstance(volatility, VolatilityProcess) and not isinstance(volatility, FixedVariance):
        return volatility
    return None


class Margin:
    """One asset's constant mean and volatility process, as fitted by `arch`.

    `arch` sees the returns scaled to variance 1, at which its optimizer works best. All that goes
    in and out of this class is in the units of the returns.
    """

    def __init__(self, returns: Array, process: "VolatilityProcess") -> None:
        from arch.univariate import ConstantMean

        self._scale = float(returns.std())
        scaled = returns / self._scale
        self._model = ConstantMean(scaled, volatility=deepcopy(process), rescale=False)
        with warnings.catch_warnings(), np.errstate(all="ignore"):  # arch changes the filters
            result = self._model.fit(
                disp="off",
                show_warning=False,
                tol=_ARCH_TOLERANCE,
                options={"maxiter": _ARCH_MAX_ITER},
            )
        self._estimates = result.params  # the mean, then the parameters of the process
        self._process_parameters = self._estimates.to_numpy()[1:]
        self.process = self._model.volatility
        self._backcast = self.process.backcast((returns - returns.mean()) / self._scale)
        self.mean = self._scale * self._estimates.iloc[0]
        self.n_parameters = len(self._estimates)
        self.converged = result.convergence_flag == 0

    def volatilities(self, returns: Array) -> Array:
        """Return the conditional volatility of each row, and then that of the next period."""
        residuals = self._scale_residuals(np.append(returns, self.mean))  # one row to spare
        variances = np.zeros(len(residuals))
        bounds = np.tile(_VARIANCE_BOUNDS, (len(residuals), 1))
        self.process.compute_variance(
            self._process_parameters, residuals, variances, self._backcast, bounds
        )
        return self._scale * np.sqrt(variances)

    def simulate(self, returns: Array, innovations: Array) -> Array:
        """Return paths that follow `returns`, driven by innovations indexed [path, period]."""
        n_paths, horizon = innovations.shape
        forecast = self.process.forecast(
            self._process_parameters,
            self._scale_residuals(returns),
            self._backcast,
            np.tile(_VARIANCE_BOUNDS, (len(returns), 1)),
            start=len(returns) - 1,
            horizon=horizon,
            method="simulation",
            simulations=n_paths,
            rng=lambda _: innovations,
        )
        return np.asarray(self.mean + self._scale * np.asarray(forecast.shocks)[-1])

    def parameters(self) -> pd.Series:
        """Return the estimates, under the names that `arch` gives them."""
        return pd.Series(self._estimates * self._unit_factors())

    def covariance(self, robust: bool) -> Array:
        """Return the covariance of `parameters` by `arch`, with NaN where it finds no variance."""
        estimates = self._estimates.to_numpy()
        with np.errstate(all="ignore"):
            try:
                covariance = self._model.compute_param_cov(estimates, robust=robust)
            except np.linalg.LinAlgError:
                return np.full((self.n_parameters, self.n_parameters), np.nan)
        factors = np.where(covariance.diagonal() >= 0, self._unit_factors(), np.nan)
        return np.asarray(covariance * np.outer(factors, factors))

    def _scale_residuals(self, returns: Array) -> Array:
        """Return the residuals in the units in which `arch` fitted them."""
        return np.asarray((returns - self.mean) / self._scale)

    def _unit_factors(self) -> Array:
        """Return the factor that takes each estimate to the units of the returns.

        It is 1 for an estimate that no power of the scale converts, such as EGARCH's omega.
        """
        from arch.univariate import GARCH

        powers: dict[str, float] = {"mu": 1, "sigma2": 2}
        if isinstance(self.process, GARCH):
            powers["omega"] = self.process.power
        return np.array([self._scale ** powers.get(name, 0) for name in self._estimates.index])


def fit_margins(panel: Panel, process: "VolatilityProcess") -> tuple[list[Margin], Panel]:
    """Fit the first step. Return each asset's fit, and the panel of standardized residuals."""
    if np.ptp(panel.probabilities) > _EQUAL_WEIGHTS * panel.probabilities.max():
        raise InputError(
            "The two-step method weights all rows equally, as arch does. "
            "Drop half_life and sample_weight, or use method='joint'."
        )
    margins: list[Margin] = []
    for column in panel.values.T:
        progress.report(f"{len(margins)} of {len(panel.assets)} volatilities fitted")
        margins.append(Margin(column, process))
    _, std_residuals = _standardize(margins, panel.values)
    return margins, Panel(std_residuals, panel.probabilities, panel.rows, panel.assets)


def _standardize(margins: list[Margin], returns: Array) -> tuple[Array, Array]:
    """Return the volatilities, with a last row for the next period, and the residuals over them."""
    volatilities = np.column_stack(
        [margin.volatilities(column) for margin, column in zip(margins, returns.T, strict=True)]
    )
    residuals = returns - [margin.mean for margin in margins]
    return volatilities, np.ascontiguousarray(residuals / volatilities[:-1])


def margin_parameters(margins: list[Margin]) -> dict[str, Array]:
    """Return the first step's estimates by asset, and the persistence of a GARCH or GJR process."""
    from arch.univariate import GARCH

    table = pd.DataFrame([margin.parameters() for margin in margins])
    process = margins[0].process
    if isinstance(process, GARCH) and process.power == 2:
        # mu and omega add nothing, each alpha and beta counts whole, and each GJR term half.
        weights = np.repeat([0, 1, 0.5, 1], [2, process.p, process.o, process.q])
        table["persistence"] = table.to_numpy() @ weights
    return {name: table[name].to_numpy() for name in table.columns}


def two_step_uncertainty(margins: list[Margin], second_step: Uncertainty) -> Uncertainty:
    """Return the first step's uncertainty by asset, and the second step's of shared parameters."""
    estimates = pd.DataFrame([margin.parameters() for margin in margins])
    n_shared = len(second_step.get("shared", {}))
    size = estimates.size + n_shared

    def join_covariances(second_covariance: object, robust: bool) -> Array:
        """Return the whole matrix. Covariances between assets or steps are unknown, so NaN."""
        matrix = np.full((size, size), np.nan)
        for i, margin in enumerate(margins):
            block = slice(i, estimates.size, len(margins))
            matrix[block, block] = margin.covariance(robust)
        if n_shared:
            matrix[-n_shared:, -n_shared:] = np.asarray(second_covariance)[-n_shared:, -n_shared:]
        return matrix

    note = "The standard errors of each step ignore the other step."
    uncertainty: Uncertainty = {
        "by_asset": {name: estimates[name].to_numpy() for name in estimates.columns},
        "covariance": join_covariances(second_step.get("covariance"), robust=False),
        "robust_covariance": join_covariances(second_step.get("robust_covariance"), robust=True),
        "ranges": {
            **second_step.get("ranges", {}),
            **_ranges(margins[0].process, estimates.columns),
        },
        "note": f"{note} {second_step['note']}".strip(),
    }
    if "shared" in second_step:
        uncertainty["shared"] = second_step["shared"]
    return uncertainty


def _ranges(process: "VolatilityProcess", names: pd.Index) -> dict[str, tuple[float, float]]:
    """Return the ranges of a process's parameters, as far as they are known."""
    from arch.univariate import GARCH

    if not isinstance(process, GARCH):
        return {"omega": (-np.inf, np.inf), "sigma2": (0, np.inf)}
    return {name: (0, 1) for name in names if name.startswith(("alpha", "beta"))} | {
        "omega": (0, np.inf)
    }


@dataclass(frozen=True, eq=False, repr=False)
class TwoStepFiltered(ShockFiltered):
    """Returns filtered by each asset's own volatility, and their residuals filtered by COMFORT."""

    _margins: list[Margin]
    _returns: Array
    _next_volatilities: Array  # of the first step, shape (n_assets,)
    _second_step: ComfortFiltered

    @classmethod
    def from_steps(
        cls, margins: list[Margin], returns: Array, second_step: ComfortFiltered
    ) -> Self:
        """Join the first step to the second, which has filtered the residuals of `returns`."""
        volatilities, _ = _standardize(margins, returns)
        return cls(
            _assets=second_step.assets,
            _rows=second_step._rows,
            _history=_rescale_history(second_step._history, volatilities[:-1]),
            _margins=margins,
            _returns=returns,
            _next_volatilities=volatilities[-1],
            _second_step=second_step,
        )

    @property
    def returns(self) -> pd.DataFrame:
        """The returns that were filtered."""
        return self._to_frame(self._returns)

    def saved_form(self) -> dict[str, Any]:
        """Raise `InputError`: objects of `arch` hold the state, and a file cannot keep them."""
        raise InputError("A two-step fit cannot be saved. Save its distribution_, or fit jointly.")

    def _next_law(self) -> NextLaw:
        means = np.array([margin.mean for margin in self._margins])
        return self._second_step._rescaled_next_law(means, self._next_volatilities)

    def _append_rows(self, returns: Array, rows: pd.Index) -> Self:
        all_returns = np.vstack([self._returns, returns])
        volatilities, std_residuals = _standardize(self._margins, all_returns)
        second_step = self._second_step._append_rows(std_residuals[-len(returns) :], rows)
        return replace(
            self,
            _rows=rows,
            _history=_rescale_history(second_step._history, volatilities[:-1]),
            _returns=all_returns,
            _next_volatilities=volatilities[-1],
            _second_step=second_step,
        )

    def _filter_afresh(self, returns: Array) -> Self:
        _, std_residuals = _standardize(self._margins, returns)
        second_step = self._second_step._filter_afresh(std_residuals)
        return self.from_steps(self._margins, returns, second_step)

    def _resample_returns(self, pool: np.ndarray, rng: np.random.Generator) -> Array:
        returns = self._second_step._resample_returns(pool, rng)
        for i, margin in enumerate(self._margins):
            returns[:, i] = margin.simulate(self._returns[:, i], returns[None, :, i].copy())[0]
        return returns

    def _with_state_after(self, returns: Array) -> Self:
        volatilities, std_residuals = _standardize(self._margins, returns)
        return replace(
            self,
            _returns=returns,
            _next_volatilities=volatilities[-1],
            _second_step=self._second_step._with_state_after(std_residuals),
        )

    def _draw_paths(self, n_paths: int, horizon: int, rng: np.random.Generator) -> Array:
        paths = self._second_step.paths(n_paths, horizon, rng)
        for i, margin in enumerate(self._margins):
            paths[..., i] = margin.simulate(self._returns[:, i], paths[..., i].copy())
        return paths

    def _correlations(self) -> Array:
        return self._second_step._correlations()


def _rescale_history(history: History, volatilities: Array) -> History:
    """Return the history of the returns, given that of their first step's residuals."""
    return history._replace(
        scales=history.scales * volatilities,
        volatility=history.volatility * volatilities,
        logliks=history.logliks - np.log(volatilities).sum(axis=1),
    )
