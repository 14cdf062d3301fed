"""The estimator of multivariate GH laws."""

from collections.abc import Iterable
from functools import partial

import numpy as np
import pandas as pd
from sklearn.base import clone

from tailparity._core import checks
from tailparity._core.errors import InputError
from tailparity._core.registry import register
from tailparity._core.types import Array, Table
from tailparity.distributions import GIG, MGHyp, log_mode
from tailparity.estimators._base import (
    LawEstimator,
    count_gaussian_parameters,
    likelihood_statistics,
    store_likelihood,
)
from tailparity.estimators._classical import GaussianEstimator
from tailparity.estimators._fitting.families import FAMILIES, MODELS, Family
from tailparity.estimators._fitting.fit_warnings import warn_of_fit
from tailparity.estimators._fitting.gaps import (
    Estimate,
    IncompleteEM,
    allows_nan,
    observed_fit,
    select_rows,
)
from tailparity.estimators._fitting.panel import Panel
from tailparity.estimators._fitting.shrinkage import Shrinkage, is_shrunk
from tailparity.estimators._forecast import Mean
from tailparity.estimators._summary import Uncertainty
from tailparity.estimators.comfort._standard_errors import static_uncertainty
from tailparity.estimators.gh._search import GHSearch


class MGHypEstimator(LawEstimator[MGHyp]):
    """Fit an `MGHyp` law by maximum likelihood, with accelerated EM.

    Parameters
    ----------
    family : {"t", "nig", "laplace", "vg", "hyperbolic", "gh"}, default "nig"
        Student's t, normal inverse Gaussian, Laplace, variance gamma, hyperbolic, or the
        generalized hyperbolic law with a free `lam`, which holds all the others.
    skew : bool, default False
        Whether to estimate `gamma`.
    shrinkage : float, "ledoit-wolf" or None, default None
        The share to take off every correlation of the dispersion, in each iteration. Its diagonal
        is kept. With shrinkage and no skew there may be fewer rows than assets.
    half_life : float, optional
        The number of rows over which a row's weight halves.
    holidays : {"drop", "keep"}, default "drop"
        What to do with repeated rows in which all of two or more assets return exactly zero.
        They are dropped with a `HolidayWarning`.
    missing : {"raise", "drop", "em"}, default "raise"
        For gaps: refuse them, fit the complete rows, or fit every observed cell by exact maximum
        likelihood, so that a late listing does not cost the other assets their history.
    warm_start : bool, default False
        Start from the last fit, if it had the same assets and is the better start.
    tol : float, default 1e-8
        Stop when an iteration changes the log-likelihood per row by less.
    max_iter : int, default 1000
    mean : {"fitted", "sample", "zero"}, float, sequence, dict or pandas.Series, optional
        The law is moved to these means after the fit. By default it keeps the fitted ones, and a
        `MeanWarning` is given where an answer would be much different with the sample's.

    Attributes
    ----------
    distribution_ : MGHyp
        Scaled to E[G] = 1.
    loglik_, aic_, bic_ : float
        Of `distribution_` on the rows used, with their weights scaled to average 1.
    loglik_history_ : ndarray of length ``n_iter_ + 1``
        What EM climbed, from its start. It differs from the log-likelihood only under shrinkage,
        and for rows next to a pole of the density.
    n_parameters_, n_rows_, n_iter_ : int
    shrinkage_ : float
        The share that was used.
    converged_ : bool

    Warns
    -----
    BoundWarning
        If the returns seem to have no variance, the skew or `lam` is at its bound, or many rows
        lie at a pole of the density.
    ConvergenceWarning
        If `max_iter` was reached.
    MomentWarning
        If the fitted law is a skewed t whose variance is infinite.

    See Also
    --------
    compare_families : Ranks the families on your data.
    FilteredEstimator : Follows changing volatility, and forecasts risk better.

    Examples
    --------
    >>> returns = MGHyp(-2.5, 3, 0, 0, [[4e-4, 1e-4], [1e-4, 1e-4]]).sample(20_000, 0)
    >>> round(-2 * MGHypEstimator("t").fit(returns).distribution_.lam)
    5
    """

    mean: Mean = None
    loglik_: float
    # The arguments of `static_uncertainty`, or None after a fit with gaps.
    _likelihood_inputs: tuple[Panel, MGHyp, str, bool, float] | None

    def __init__(
        self,
        family: str = "nig",
        skew: bool = False,
        *,
        shrinkage: Shrinkage = None,
        half_life: float | None = None,
        holidays: str = "drop",
        missing: str = "raise",
        warm_start: bool = False,
        tol: float = 1e-8,
        max_iter: int = 1000,
        mean: Mean = None,
    ) -> None:
        self.family = family
        self.skew = skew
        self.shrinkage = shrinkage
        self.half_life = half_life
        self.holidays = holidays
        self.missing = missing
        self.warm_start = warm_start
        self.tol = tol
        self.max_iter = max_iter
        self.mean = mean

    def estimate(self, returns: pd.DataFrame, weights: Array) -> MGHyp:
        """Fit the rows that `fit` has checked and weighted, and return the law."""
        panel = Panel.from_frame(returns, weights)
        use_em = panel.has_gaps() and self.missing != "drop"
        panel = select_rows(panel, self.missing, self.shrinkage)
        if use_em:
            self._fit_gaps(panel)
        else:
            self._fit(panel)
        return self.distribution_

    def _allows_nan(self) -> bool:
        return allows_nan(self.missing)

    def _mean_option(self) -> Mean:
        return self.mean

    def _fit(self, panel: Panel) -> None:
        if self.family == "gaussian":
            raise InputError("For the Gaussian family, use GaussianEstimator.")
        family = checks.choice(self.family, FAMILIES, "family")
        skew = checks.flag(self.skew, "skew")
        tolerance = checks.positive(self.tol, "tol")
        max_iter = checks.count(self.max_iter, "max_iter")
        panel = panel.on_trading_days(self.holidays)
        panel.require_variation()
        if not is_shrunk(self.shrinkage):
            panel.require_full_rank()
            panel.require_spread_weights("drop assets, or set shrinkage to 'ledoit-wolf'")
            panel.warn_of_few_rows()
        elif skew:
            panel.require_spread_weights("drop assets, or fit without skew")

        search = GHSearch(panel, skew, self.shrinkage, tolerance, max_iter)
        found = search.run(family, self._start(panel))
        self._store_fit(found.law, panel, converged=found.converged, n_iter=len(found.history) - 1)
        n_assets = len(panel.assets)
        n_parameters = count_gaussian_parameters(n_assets) + found.n_free + skew * n_assets
        store_likelihood(self, found.loglik, n_parameters)
        self.loglik_history_ = self.n_rows_ * found.history
        self.shrinkage_ = found.shrinkage
        self._fitted_as = {"family": family, "skew": skew}
        self._likelihood_inputs = (panel, found.law, family, skew, found.shrinkage)
        warn_of_fit(f"skewed {family}" if skew else family, self, panel, max_iter, found.ending)

    def _fit_gaps(self, panel: Panel) -> None:
        panel = panel.on_trading_days(self.holidays)
        complete = panel.complete_rows()
        pilot = clone(self).set_params(holidays="keep", mean="fitted")
        pilot._fit(complete)
        law, n = pilot.distribution_, len(panel.assets)
        # A free order that ended on an axis stays there, as in the fit of complete rows.
        on_axis = self.family == "gh" and 0 in (law.chi, law.psi)
        family = Family.from_name(("t" if law.chi else "vg") if on_axis else self.family, n)
        log_peak = log_mode(law.lam, law.chi, law.psi)
        shape = family.shape_near(law.chi / np.exp(log_peak), law.psi * np.exp(log_peak), log_peak)
        standardized = (panel.values - complete.mean) / complete.scales
        em = IncompleteEM(standardized, panel.probabilities, family, self.skew)
        start = Estimate(law.mu.to_numpy(), law.gamma.to_numpy(), law.dispersion.to_numpy(), shape)
        found, history, converged, loglik = observed_fit(
            em, start, complete, self.tol, self.max_iter
        )

        lam, chi, psi = family.parameters(found.shape)
        mean = GIG(lam, chi, psi).mean()
        scaled = chi / mean, psi * mean, found.mu, mean * found.dispersion, mean * found.gamma
        law = MGHyp(lam, *scaled, assets=panel.assets)
        self._store_fit(law, panel, converged=converged, n_iter=len(history) - 1)
        store_likelihood(self, loglik, pilot.n_parameters_)
        self.loglik_history_, self.shrinkage_ = self.n_rows_ * np.array(history), 0.0
        self._fitted_as = pilot._fitted_as
        self._likelihood_inputs = None
        warn_of_fit(self.family, self, complete, self.max_iter)

    def _start(self, panel: Panel) -> MGHyp | None:
        """The last law with its assets in the panel's order, if it can serve as a start."""
        if not (checks.flag(self.warm_start, "warm_start") and hasattr(self, "distribution_")):
            return None
        law = self.distribution_
        if law.assets.equals(panel.assets):
            return law
        if set(law.assets) != set(panel.assets):
            return None
        return MGHyp(
            law.lam, law.chi, law.psi, law.mu, law.dispersion, law.gamma, assets=panel.assets
        )

    def statistics(self) -> dict[str, object]:
        """The model's own lines in the summary."""
        law = self.distribution_
        shape = {"lam": law.lam, "chi": law.chi, "psi": law.psi, "shrinkage": self.shrinkage_}
        return {**self._fitted_as, **likelihood_statistics(self), **shape}

    def parameter_uncertainty(self) -> Uncertainty:
        """Return the estimates and their covariances, as `LawEstimator` describes."""
        self._require_fitted()
        if self._likelihood_inputs is None:
            return {"note": "No standard errors for a fit with gaps."}
        return static_uncertainty(*self._likelihood_inputs)

    def _parameters(self) -> dict[str, Array]:
        law = self.distribution_
        scale = np.sqrt(law.dispersion.to_numpy().diagonal())
        return {
            "mu": law.mu.to_numpy(),
            "gamma": law.gamma.to_numpy(),
            "scale": scale,
            **super()._parameters(),
        }


for _family in FAMILIES:
    register("model", _family)(partial(MGHypEstimator, _family))


_COLUMNS = [
    "family",
    "skew",
    "bic",
    "aic",
    "loglik",
    "n_parameters",
    "lam",
    "chi",
    "psi",
    "converged",
]


def compare_families(
    returns: Table,
    *,
    families: str | Iterable[str] | None = None,
    skew: bool | None = None,
    criterion: str = "bic",
    shrinkage: Shrinkage = None,
    half_life: float | None = None,
    holidays: str = "drop",
) -> pd.DataFrame:
    """Fit several families to the same rows, and rank them.

    Parameters
    ----------
    returns : array_like or pandas.DataFrame, shape (n_periods, n_assets)
    families : iterable of str, optional
        By default "gaussian" and every family of `MGHypEstimator`.
    skew : bool, optional
        Only skewed or only symmetric fits. By default both. The Gaussian is never skewed.
    criterion : {"bic", "aic"}, default "bic"
    shrinkage, half_life, holidays
        As in `MGHypEstimator`.

    Returns
    -------
    pandas.DataFrame
        A row per fit, best first: ``family``, ``skew``, ``bic``, ``aic``, ``loglik``,
        ``n_parameters``, ``lam``, ``chi``, ``psi`` and ``converged``. The Gaussian has no ``lam``,
        ``chi`` or ``psi``.

    See Also
    --------
    compare_forecasts : Ranks any models out of sample.

    Examples
    --------
    >>> table = compare_families(returns, families=["gaussian", "nig", "t"], skew=False)
    >>> table[["family", "loglik", "bic"]].round()
         family   loglik      bic
    0         t  18178.0 -36206.0
    1       nig  18166.0 -36182.0
    2  gaussian  17517.0 -34892.0
    """
    named = [families] if isinstance(families, str) else MODELS if families is None else families
    chosen = dict.fromkeys(checks.choice(family, MODELS, "family") for family in named)
    if not chosen:
        raise InputError(f"families is empty. Choose from {', '.join(MODELS)}.")
    skews = (False, True) if skew is None else (checks.flag(skew, "skew"),)
    checks.choice(criterion, ("bic", "aic"), "criterion")

    panel = Panel.read(returns, None, half_life).on_trading_days(holidays)
    rows = panel.frame()
    models: list[GaussianEstimator | MGHypEstimator] = [
        MGHypEstimator(family, skewed, shrinkage=shrinkage, holidays="keep")
        for family in chosen
        if family != "gaussian"
        for skewed in skews
    ]
    if "gaussian" in chosen:
        models.append(GaussianEstimator(shrinkage=shrinkage))
    fits = [model.fit(rows, sample_weight=panel.probabilities).statistics() for model in models]
    table = pd.DataFrame([{"skew": False, **fit} for fit in fits], columns=_COLUMNS)
    return table.sort_values(criterion, kind="stable", ignore_index=True)
