"""The estimator of COMFORT models."""

from functools import partial
from typing import Any

import pandas as pd

from tailparity._core import checks, labels, limits
from tailparity._core.calendar import require_oldest_first
from tailparity._core.errors import ConvergenceWarning, InputError, warn
from tailparity._core.registry import register
from tailparity._core.types import Array
from tailparity.estimators._base import (
    likelihood_statistics,
    store_likelihood,
)
from tailparity.estimators._fitting.families import MODELS
from tailparity.estimators._fitting.fit_warnings import warn_of_fit
from tailparity.estimators._fitting.panel import Panel
from tailparity.estimators._fitting.shrinkage import Shrinkage, is_shrunk
from tailparity.estimators._forecast import Mean
from tailparity.estimators._summary import Uncertainty
from tailparity.estimators.comfort import _diagnostics, _standard_errors, _two_step
from tailparity.estimators.comfort._dynamics import Dynamics
from tailparity.estimators.comfort._history import NextLaw, ShockFiltered
from tailparity.estimators.comfort._model import INNOVATIONS, Comfort
from tailparity.estimators.comfort._search.objective import VOLATILITIES, Structure
from tailparity.estimators.comfort._search.stages import ComfortFit, ComfortSearch
from tailparity.estimators.volatility._estimator import VolatilityEstimator

_FEWEST_ROWS = 20


@register("model", "comfort")
class ComfortEstimator(VolatilityEstimator[NextLaw, ShockFiltered]):
    """Fit a `Comfort` model by joint maximum likelihood, and forecast from it.

    Parameters
    ----------
    family : {"gaussian", "t", "nig", "laplace", "vg", "hyperbolic", "gh"}, default "nig"
    skew : bool, default False
        Whether to estimate `gamma`. The Gaussian has none.
    volatility : {"garch", "gjr", "constant"} or arch volatility process, default "garch"
        "gjr" lets losses and gains move the variance differently. A process of `arch`, such as
        ``EGARCH(1, 1, 1)``, needs ``method="two-step"``.
    correlation : {"ccc", "dcc"}, default "ccc"
        A constant dependency matrix, or Engle's dynamic one.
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
        Stop when the next step promises less log-likelihood per parameter.
    max_iter : int, default 500
        For each stage of the search: the plain model, then leverage, skew and DCC.
    mean : {"fitted", "sample", "zero"}, float, sequence, dict or pandas.Series, optional
        As in `MGHypEstimator`.

    Attributes
    ----------
    distribution_ : Gaussian, MGHyp or Empirical
        The law of the next period's returns.
    model_ : Comfort or None
        The parameters; None after a two-step fit.
    conditional_volatility_, conditional_correlation_, standardized_residuals_ : pandas.DataFrame
    common_shock_ : pandas.Series
    loglik_, aic_, bic_ : float
        Of the rows that were fitted, with their weights scaled to average 1.
    n_parameters_, n_rows_, n_iter_ : int
    shrinkage_ : float
        The share that was used.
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
    Comfort : The same model from given parameters.

    Notes
    -----
    `score` and `score_samples` give the density of each row given those before it. Rows labelled
    as later than the fitted ones continue them; any others start from the pre-sample variances.

    Examples
    --------
    >>> model = Comfort(0, 2e-6, 0.08, 0.9, [[1, 0.5], [0.5, 1]], mixing=GIG(-0.5, 2, 2))
    >>> fit = ComfortEstimator("nig").fit(model.simulate(20_000, random_state=0))
    >>> fit.model_.persistence.round(2).tolist()
    [0.98, 0.98]
    """

    loglik_: float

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

    @property
    def conditional_correlation_(self) -> pd.DataFrame:
        """The dependency matrix of each row, indexed by row and asset."""
        return self._so_far().conditional_correlation

    @property
    def common_shock_(self) -> pd.Series:
        """The mean of each row's G, given that row and those before it."""
        return self._so_far().common_shock

    def _structure(self) -> tuple[Structure, Any]:
        """The checked options: what the search fits, and the process of a first step, if any."""
        family, skew = (
            checks.choice(self.family, MODELS, "family"),
            checks.flag(self.skew, "skew"),
        )
        if skew and family == "gaussian":
            raise InputError(
                "The gaussian family has no skew. Drop it, or use a family such as nig."
            )
        dynamic = checks.choice(self.correlation, ("ccc", "dcc"), "correlation") == "dcc"
        joint = checks.choice(self.method, ("joint", "two-step"), "method") == "joint"
        if isinstance(self.volatility, str) or not _two_step.volatility_process(self.volatility):
            checks.choice(self.volatility, VOLATILITIES, "volatility")
        elif joint:
            raise InputError(f"A process of arch, here {self.volatility}, needs method='two-step'.")
        if joint:
            return Structure(family, skew, self.volatility, dynamic), None
        process = _two_step.volatility_process(self.volatility)
        return Structure(family, skew, "constant", dynamic), process

    def _checked(self, panel: Panel) -> Panel:
        remedy = "Drop assets, or use MGHypEstimator"
        limits.require(len(panel.assets), limits.COMFORT_ASSETS, "assets in COMFORT", remedy)
        require_oldest_first(panel.rows, "A GARCH model")
        panel = panel.on_trading_days(self.holidays)
        if len(panel.rows) < _FEWEST_ROWS:
            raise InputError(
                f"{len(panel.rows)} rows are too few for a GARCH model. Give at least "
                f"{_FEWEST_ROWS}, better several hundred, or use MGHypEstimator."
            )
        panel.require_variation()
        if not is_shrunk(self.shrinkage):
            panel.require_full_rank()
            panel.warn_of_few_rows()
            panel.require_spread_weights("drop assets, or set shrinkage to 'ledoit-wolf'")
        return panel

    def estimate(self, returns: pd.DataFrame, weights: Array) -> NextLaw:
        """Fit the rows that `fit` has checked and weighted, and return the law."""
        structure, process = self._structure()
        empirical = checks.choice(self.innovations, INNOVATIONS, "innovations") == "empirical"
        stopping = checks.positive(self.tol, "tol"), checks.count(self.max_iter, "max_iter")
        panel = self._checked(Panel.from_frame(returns, weights))
        margins, searched = _two_step.fit_margins(panel, process) if process else ([], panel)
        found = ComfortSearch(searched, self.shrinkage, *stopping).run(
            structure, self._start(panel.assets)
        )
        model = Comfort._fitted(found.model, found.presample, panel.assets)
        inner = model._filter(searched.values, panel.rows, empirical)
        filtered = _two_step.TwoStepFiltered.of(margins, panel.values, inner) if margins else inner

        converged = found.converged and all(margin.converged for margin in margins)
        self._record_filter(filtered, panel, converged=converged, n_iter=found.n_iter)
        # The second step's location and scale only adjust the first step's.
        n_parameters = found.n_parameters + sum(len(margin.estimates) - 2 for margin in margins)
        store_likelihood(self, float(panel.probabilities @ filtered._history.logliks), n_parameters)
        self.model_, self.shrinkage_ = None if margins else model, found.shrinkage
        self._searched_model = model
        self._prepare_summary(structure, found, margins, searched)
        self._warn(structure, found, margins, panel)
        return self.distribution_

    def _start(self, assets: pd.Index) -> Dynamics | None:
        """The last parameters with their assets in the new order, if they can serve as a start."""
        if not (checks.flag(self.warm_start, "warm_start") and hasattr(self, "distribution_")):
            return None
        earlier = self._searched_model
        order = earlier.assets.get_indexer(assets)
        same = len(order) == len(earlier.assets) and order.min() >= 0
        return earlier._dynamics.reordered(order) if same else None

    def _prepare_summary(
        self,
        structure: Structure,
        found: ComfortFit,
        margins: list[_two_step.Margin],
        searched: Panel,
    ) -> None:
        options = ("family", "skew", "volatility", "correlation", "innovations", "method")
        self._fitted_as = {name: getattr(self, name) for name in options}
        self._fitted_as["volatility"] = str(self.volatility)
        self._shared = _standard_errors.shared(found.model, structure)
        self._by_asset = _standard_errors.by_asset(found.model, structure)
        self._likelihood_inputs = (searched, found.model, structure, found.shrinkage)
        self._margins = margins
        if margins:
            self._by_asset = _two_step.by_asset(margins)

    def _warn(
        self, structure: Structure, found: ComfortFit, margins: list[_two_step.Margin], panel: Panel
    ) -> None:
        name = f"{'skewed ' * structure.skew}{structure.family} COMFORT"
        if failed := [i for i, margin in enumerate(margins) if not margin.converged]:
            warn(
                f"The fit of {labels.listing(panel.assets[failed])} by arch did not converge. "
                "Use a simpler volatility process, or method='joint'.",
                ConvergenceWarning,
            )
        warn_of_fit(name, self, panel, self.max_iter, found.ending, searched=found.converged)
        _diagnostics.warn_if_integrated(found.model, panel.assets)
        _diagnostics.warn_of_odd_paths(self._filtered, panel)

    def statistics(self) -> dict[str, object]:
        """The model's own lines in the summary."""
        return {
            **self._fitted_as,
            **likelihood_statistics(self),
            **self._shared,
            "shrinkage": self.shrinkage_,
        }

    def parameter_uncertainty(self) -> Uncertainty:
        """Return the estimates and their covariances, as `LawEstimator` describes."""
        self._require_fitted()
        uncertainty = _standard_errors.uncertainty(*self._likelihood_inputs)
        if self._margins:
            return _two_step.uncertainty(uncertainty, self._margins)
        return uncertainty

    def _parameters(self) -> dict[str, Array]:
        return self._by_asset | super()._parameters()


for _family in MODELS:
    register("model", f"comfort-{_family}")(partial(ComfortEstimator, _family))
