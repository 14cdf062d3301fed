"""The estimator of COMFORT models: its options, its checks of the returns, and its warnings."""

from copy import copy
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np
import pandas as pd

from tailparity._core import checks, labels, limits
from tailparity._core.calendar import require_oldest_first
from tailparity._core.errors import BoundWarning, ConvergenceWarning, InputError, warn
from tailparity._core.registry import register
from tailparity._core.types import Array
from tailparity.estimators._base import likelihood_statistics, store_likelihood
from tailparity.estimators._fitting.families import MODELS
from tailparity.estimators._fitting.fit_warnings import warn_of_fit
from tailparity.estimators._fitting.held import DCC, SHAPE, Fixed, Held
from tailparity.estimators._fitting.nesting import Nesting
from tailparity.estimators._fitting.panel import Panel
from tailparity.estimators._fitting.shrinkage import Shrinkage, is_shrunk
from tailparity.estimators._forecast import Mean
from tailparity.estimators._intervals import Estimates
from tailparity.estimators._summary import Uncertainty
from tailparity.estimators.comfort._dynamics import Dynamics
from tailparity.estimators.comfort._history import NextLaw, ShockFiltered, warn_of_suspect_history
from tailparity.estimators.comfort._model import INNOVATIONS, Comfort, filter_returns
from tailparity.estimators.comfort._search.objective import (
    MAX_PERSISTENCE,
    VOLATILITIES,
    Specification,
)
from tailparity.estimators.comfort._search.stages import ComfortFit, ComfortSearch
from tailparity.estimators.comfort._standard_errors import (
    asset_parameters,
    comfort_estimates,
    shared_parameters,
)
from tailparity.estimators.comfort._two_step import (
    Margin,
    TwoStepFiltered,
    arch_process,
    fit_margins,
    margin_parameters,
    two_step_uncertainty,
)
from tailparity.estimators.volatility._estimator import VolatilityEstimator

if TYPE_CHECKING:
    from arch.univariate.volatility import VolatilityProcess

_MIN_ROWS = 20
_AT_BOUND = 1e-9  # a persistence this near to its bound has reached it
_NEGLIGIBLE_ARCH = 0.01  # alpha + leverage / 2
_POOL_PER_ROW = 10  # residuals are drawn from a pool that repeats each row by its weight
_SUMMARY_OPTIONS = ("family", "skew", "volatility", "correlation", "innovations", "method")


class _Estimation(NamedTuple):
    """What a fit keeps for its summary, and for a later warm start."""

    options: dict[str, object]  # as they were at the fit
    spec: Specification
    margins: list[Margin]  # the first step of a two-step fit, or empty
    panel: Panel  # what the search fitted: the returns, or the first step's residuals
    fit: ComfortFit


@register("model", "comfort")
class ComfortEstimator(VolatilityEstimator[NextLaw, ShockFiltered]):
    """Fit a `Comfort` model by joint maximum likelihood, and forecast from it.

    Parameters
    ----------
    family : {"gaussian", "t", "nig", "laplace", "vg", "hyperbolic", "gh"}, default "nig"
        The family of the returns' conditional law, which is set by the law of the common shock.
    skew : bool, default False
        Whether to estimate `gamma`. The Gaussian has none.
    volatility : {"garch", "gjr", "constant"} or arch volatility process, default "garch"
        "gjr" lets losses and gains move the variance differently. A process of `arch`, such as
        ``EGARCH(1, 1, 1)``, needs ``method="two-step"``.
    correlation : {"ccc", "dcc"}, default "ccc"
        Constant conditional correlation, or Engle's dynamic conditional correlation.
    innovations : {"model", "empirical"}, default "model"
        "empirical" forecasts with the standardized residuals, under the next period's scales and
        correlation, in place of the family's law. The fit is the same.
    method : {"joint", "two-step"}, default "joint"
        "two-step" is the baseline: a Gaussian fit of each asset by `arch`, then a fit of the
        family and the correlations to the residuals.
    shrinkage : float, "ledoit-wolf" or None, default None
        The share to take off every correlation. With it there may be fewer rows than assets.
    half_life : float, optional
        The number of rows over which a row's weight in the likelihood halves.
    holidays : {"drop", "keep"}, default "drop"
        As in `MGHypEstimator`. Rows that are dropped, or have no weight, also skip the filter.
    warm_start : bool, default False
        Start from the last fit, if it had the same assets and suits the new rows.
    tol : float, default 1e-9
        Stop when the next step is predicted to add less log-likelihood than this per parameter.
    max_iter : int, default 500
        The most steps in each stage of the search: the plain model, then leverage, skew and DCC.
    mean : {"fitted", "sample", "zero"}, float, sequence, dict or pandas.Series, optional
        As in `MGHypEstimator`.
    fixed : dict, optional
        Parameters to hold, as in `MGHypEstimator`. They may also be ``omega``, ``alpha``, ``beta``
        or ``persistence``, ``dcc_a`` and ``dcc_b``. A two-step fit holds only shared ones.

    Attributes
    ----------
    distribution_ : Gaussian, MGHyp or Empirical
        The law of the next period's returns.
    model_ : Comfort or None
        The parameters; None after a two-step fit.
    conditional_volatility_, conditional_correlation_, standardized_residuals_ : pandas.DataFrame
    common_shock_ : pandas.Series
    loglik_, aic_, bic_ : float
        The log-likelihood and the information criteria of the rows that were fitted, with their
        weights scaled to average 1. With a `mean`, they are of the model with that mean.
    n_parameters_, n_rows_, n_iter_ : int
    shrinkage_ : float
        The share that was taken off the correlations.
    converged_ : bool

    Warns
    -----
    BoundWarning
        If an asset's volatility is integrated or falls to nothing, or as in `MGHypEstimator`.
    ConvergenceWarning
        If the search, or `arch`, ended before its stopping rule.
    SuspectDataWarning
        If a return is more than 20 times its forecast scale.

    See Also
    --------
    FilteredEstimator : Forecasts risk better, and takes thousands of assets.
    Comfort : The COMFORT model with given parameters.

    Notes
    -----
    `score` and `score_samples` give the density of each row given those before it. Rows labelled
    as later than the fitted ones continue them; any others start from the pre-sample variances.

    The paper fits the model by EM. This estimator maximizes the likelihood directly, by a
    quasi-Newton method with the exact gradient.

    References
    ----------
    Paolella, Polak and Walker (2023), "Risk Parity Portfolio Optimization under Heavy-Tailed
    Returns and Time-Varying Volatility", section 2.3.

    Examples
    --------
    >>> model = Comfort(0, 2e-6, 0.08, 0.9, [[1, 0.5], [0.5, 1]], mixing=GIG(-0.5, 2, 2))
    >>> fit = ComfortEstimator("nig").fit(model.simulate(20_000, random_state=0))
    >>> fit.model_.persistence.round(2).tolist()
    [0.98, 0.98]
    """

    fixed: Fixed = None
    model_: Comfort | None
    loglik_: float
    shrinkage_: float
    _estimation: _Estimation

    def __init__(
        self,
        family: str = "nig",
        skew: bool = False,
        volatility: Any = "garch",
        correlation: str = "ccc",
        innovations: str = "model",
        *,
        method: str = "joint",
        shrinkage: Shrinkage = None,
        half_life: float | None = None,
        holidays: str = "drop",
        warm_start: bool = False,
        tol: float = 1e-9,
        max_iter: int = 500,
        mean: Mean = None,
        fixed: Fixed = None,
    ) -> None:
        self.family = family
        self.skew = skew
        self.volatility = volatility
        self.correlation = correlation
        self.innovations = innovations
        self.method = method
        self.shrinkage = shrinkage
        self.half_life = half_life
        self.holidays = holidays
        self.warm_start = warm_start
        self.tol = tol
        self.max_iter = max_iter
        self.mean = mean
        self.fixed = fixed

    @property
    def conditional_correlation_(self) -> pd.DataFrame:
        """The dependency matrix of each row, indexed by row and asset."""
        return self._current_filter().conditional_correlation

    @property
    def common_shock_(self) -> pd.Series:
        """The mean of each row's G, given that row and those before it."""
        return self._current_filter().common_shock

    def estimate(self, returns: pd.DataFrame, weights: Array) -> NextLaw:
        """Fit the rows that `fit` has checked and weighted, and return the next period's law."""
        spec, process = self._read_specification()
        empirical = checks.choice(self.innovations, INNOVATIONS, "innovations") == "empirical"
        tol = checks.positive(self.tol, "tol")
        max_iter = checks.count(self.max_iter, "max_iter")
        panel = self._prepare_panel(Panel.from_frame(returns, weights))

        spec = spec._replace(held=_read_held(self.fixed, spec, process is None, panel))

        margins: list[Margin] = []
        search_panel = panel
        if process is not None:
            margins, search_panel = fit_margins(panel, process)
        search = ComfortSearch(search_panel, self.shrinkage, tol, max_iter)
        fit = search.run(spec, self._warm_start_parameters(panel.assets))
        comfort_filter = filter_returns(
            fit.model, fit.presample, search_panel.values, panel.rows, panel.assets, empirical
        )
        filtered: ShockFiltered = comfort_filter
        if margins:
            filtered = TwoStepFiltered.from_steps(margins, panel.values, comfort_filter)

        converged = fit.converged and all(margin.converged for margin in margins)
        self._record_filter(filtered, panel, converged=converged, n_iter=fit.n_iter)
        # The second step's location and scale only adjust the first step's, so they count once.
        n_parameters = fit.n_parameters + sum(margin.n_parameters - 2 for margin in margins)
        mean_loglik = float(panel.probabilities @ filtered.log_densities.to_numpy())
        store_likelihood(self, mean_loglik, n_parameters, spec.held.count("mu"))
        self.model_ = None
        if not margins:
            self.model_ = Comfort._from_dynamics(fit.model, fit.presample, panel.assets)
        self.shrinkage_ = fit.shrinkage
        options = {name: getattr(self, name) for name in _SUMMARY_OPTIONS}
        options["volatility"] = str(self.volatility)
        self._estimation = _Estimation(options, spec, margins, search_panel, fit)

        _warn_of_failed_margins(margins, panel.assets)
        name = f"skewed {spec.family} COMFORT" if spec.skew else f"{spec.family} COMFORT"
        warn_of_fit(name, self, panel, max_iter, fit.bound_status, searched=fit.converged)
        _warn_if_integrated(fit.model, panel.assets)
        warn_of_suspect_history(filtered, panel)
        return self.distribution_

    def statistics(self) -> dict[str, object]:
        """Return the summary's lines on the options, the likelihood and the shared parameters."""
        estimation = self._estimation
        return {
            **estimation.options,
            **likelihood_statistics(self),
            **shared_parameters(estimation.fit.model, estimation.spec),
            "shrinkage": self.shrinkage_,
        }

    def parameter_uncertainty(self) -> Uncertainty:
        """Return the estimates and their covariances, as `LawEstimator` describes."""
        return self._estimates(with_correlations=False).uncertainty or {}

    def _estimates(self, with_correlations: bool = True) -> Estimates:
        self._require_fitted()
        _, spec, margins, panel, fit = self._estimation
        with_correlations = with_correlations and not margins
        estimates = comfort_estimates(panel, fit.model, spec, fit.shrinkage, with_correlations)
        if margins:
            return Estimates(two_step_uncertainty(margins, estimates.uncertainty or {}))
        return estimates

    def _nesting(self) -> Nesting | None:
        _, spec, margins, _, _ = self._estimation
        return None if margins else Nesting.of_comfort(len(self._assets), *spec)

    def _fitted_log_densities(self) -> Array:
        return self._filtered._log_densities(self._fit_record.panel.values, continued=False)

    def resample(self, rng: np.random.Generator, block_size: int) -> Self:
        """Return a copy that is fitted to resampled residuals, and forecasts from today's state.

        The residuals drive the fitted recursions, and the returns that result are fitted. The new
        parameters then filter the actual returns, as in Christoffersen and Gonçalves (2005),
        "Estimation risk in financial risk management".
        """
        actual = np.ascontiguousarray(self._current_filter().returns)
        if block_size > 1:
            raise InputError("COMFORT's residuals are drawn one by one. Drop block_size.")
        panel = self._fit_record.panel
        size = _POOL_PER_ROW * len(panel.rows)
        pool = np.searchsorted(panel.probabilities.cumsum(), (np.arange(size) + 0.5) / size)
        returns = self._filtered_at_fit._resample_returns(pool, rng)
        refit = copy(self)._refit(replace(panel, values=returns))
        return refit._with_filter(refit._filtered._with_state_after(actual))

    def _parameters(self) -> dict[str, Array]:
        _, spec, margins, _, fit = self._estimation
        columns = margin_parameters(margins) if margins else asset_parameters(fit.model, spec)
        return columns | super()._parameters()

    def _read_specification(self) -> tuple[Specification, "VolatilityProcess | None"]:
        """Check the options. Return what the search fits, and the process of any first step."""
        family = checks.choice(self.family, MODELS, "family")
        skew = checks.flag(self.skew, "skew")
        if skew and family == "gaussian":
            raise InputError(
                "The gaussian family has no skew. Drop it, or use a family such as nig."
            )
        dcc = checks.choice(self.correlation, ("ccc", "dcc"), "correlation") == "dcc"
        joint = checks.choice(self.method, ("joint", "two-step"), "method") == "joint"
        # A name is checked without importing arch, which is slow.
        if isinstance(self.volatility, str) or arch_process(self.volatility) is None:
            checks.choice(self.volatility, VOLATILITIES, "volatility")
        elif joint:
            raise InputError(f"A process of arch, here {self.volatility}, needs method='two-step'.")
        if joint:
            return Specification(family, skew, self.volatility, dcc), None
        return Specification(family, skew, "constant", dcc), arch_process(self.volatility)

    def _prepare_panel(self, panel: Panel) -> Panel:
        """Refuse returns that COMFORT cannot fit, and return them without any dropped holidays."""
        remedy = "Drop assets, or use MGHypEstimator"
        limits.require(len(panel.assets), limits.COMFORT_ASSETS, "assets in COMFORT", remedy)
        require_oldest_first(panel.rows, "A GARCH model")
        panel = panel.on_trading_days(self.holidays)
        if len(panel.rows) < _MIN_ROWS:
            raise InputError(
                f"{len(panel.rows)} rows are too few for a GARCH model. Give at least "
                f"{_MIN_ROWS}, better several hundred, or use MGHypEstimator."
            )
        panel.require_variation()
        if not is_shrunk(self.shrinkage):
            panel.require_full_rank()
            panel.warn_of_few_rows()
            panel.require_spread_weights("drop assets, or set shrinkage to 'ledoit-wolf'")
        return panel

    def _warm_start_parameters(self, assets: pd.Index) -> Dynamics | None:
        """Return the last fit's parameters in the order of `assets`, or None for a cold start."""
        if not (checks.flag(self.warm_start, "warm_start") and hasattr(self, "distribution_")):
            return None
        last_assets = self._estimation.panel.assets
        order = last_assets.get_indexer(assets)
        if len(order) != len(last_assets) or order.min() < 0:
            return None
        return self._estimation.fit.model.reorder(order)


def _read_held(fixed: Fixed, spec: Specification, is_joint: bool, panel: Panel) -> Held:
    """Check the option `fixed` against the parameters that the model has."""
    names = ["mu", "gamma"] if spec.skew else ["mu"]
    if spec.volatility == "constant":
        names.append("scale")
    else:
        names += ["omega", "alpha", "beta", "persistence"]
    if not is_joint:
        names = []
    if spec.family != "gaussian":
        names += SHAPE
    if spec.dcc:
        names += DCC
    held = Held.read(fixed, names, panel)

    assets = panel.assets
    alpha, beta, persistence = (held.get(x, len(assets)) for x in ("alpha", "beta", "persistence"))
    violations = {
        "beta and persistence cannot both be held": np.isfinite(beta + persistence),
        "alpha and beta cannot sum to more than 1": alpha + beta > 1 + _AT_BOUND,
        "alpha cannot exceed the persistence": alpha > np.fmin(persistence, MAX_PERSISTENCE),
    }
    for rule, violated in violations.items():
        if violated.any():
            raise InputError(f"In fixed, {rule}; see {labels.listing(assets[violated])}.")
    if sum(held.shared.get(name, 0) for name in DCC) >= MAX_PERSISTENCE:
        raise InputError(f"In fixed, dcc_a and dcc_b must sum to less than {MAX_PERSISTENCE}.")
    return held


def _warn_of_failed_margins(margins: list[Margin], assets: pd.Index) -> None:
    """Warn of the assets whose first step did not converge."""
    failed = [i for i, margin in enumerate(margins) if not margin.converged]
    if failed:
        warn(
            f"The fit of {labels.listing(assets[failed])} by arch did not converge. "
            "Use a simpler volatility process, or method='joint'.",
            ConvergenceWarning,
        )


def _warn_if_integrated(model: Dynamics, assets: pd.Index) -> None:
    """Warn of the assets whose persistence has reached its bound.

    Without an ARCH effect, full persistence is only a slow trend in the scale, and does no harm.
    """
    has_arch = model.persistence - model.beta > _NEGLIGIBLE_ARCH
    integrated = has_arch & (model.persistence > MAX_PERSISTENCE - _AT_BOUND)
    if integrated.any():
        warn(
            f"The volatility of {labels.listing(assets[integrated])} is integrated: its "
            f"persistence reached the bound of {MAX_PERSISTENCE}. Short forecasts are usable, but "
            "long ones never return to an average. Look for a break in the data, or use another "
            "window.",
            BoundWarning,
        )


for _family in MODELS:
    register("model", f"comfort-{_family}")(partial(ComfortEstimator, _family))
