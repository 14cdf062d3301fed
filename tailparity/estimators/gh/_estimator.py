"""The estimator of multivariate GH laws, and the comparison of their families."""

from collections.abc import Iterable
from functools import partial
from typing import NamedTuple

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
    allows_nan,
    fit_observed_cells,
    needs_em,
    observed_log_densities,
    select_rows,
)
from tailparity.estimators._fitting.held import SHAPE, Fixed, Held
from tailparity.estimators._fitting.nesting import Nesting
from tailparity.estimators._fitting.panel import Panel
from tailparity.estimators._fitting.shrinkage import Shrinkage, is_shrunk
from tailparity.estimators._forecast import Mean
from tailparity.estimators._intervals import WITH_GAPS, Estimates, note_clusters
from tailparity.estimators._summary import Uncertainty
from tailparity.estimators.comfort._search.objective import Specification
from tailparity.estimators.comfort._search.stages import fit_constant_scales
from tailparity.estimators.comfort._standard_errors import comfort_estimates, constant_model
from tailparity.estimators.gh._search import GHFit, GHSearch

_COMPARISON_COLUMNS = [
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


class _FitDetails(NamedTuple):
    """What the summary needs of a fit. `set_params` does not change it."""

    panel: Panel
    spec: Specification
    result: GHFit | None  # None after a fit with gaps


class MGHypEstimator(LawEstimator[MGHyp]):
    """Fit an `MGHyp` law by maximum likelihood, with accelerated EM.

    Parameters
    ----------
    family : {"t", "nig", "laplace", "vg", "hyperbolic", "gh"}, default "nig"
        Student's t, normal inverse Gaussian, Laplace, variance gamma, hyperbolic, or the
        generalized hyperbolic law with a free `lam`, which contains all the others.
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
        `MeanWarning` is given where an answer would be much different with the sample's. A
        number is a period's mean; with dated returns, it may be a text such as ``"7% a year"``.
    fixed : dict, optional
        Parameters to hold while the others are fitted: ``lam``, ``chi`` and ``psi``, at
        E[G] = 1, and ``mu``, ``gamma`` and ``scale``, each as a number or as a dict of some assets.
        ``{"lam": -2.5}`` gives a t law 5 degrees of freedom. Any `mean` still moves the law.

    Attributes
    ----------
    distribution_ : MGHyp
        Scaled to E[G] = 1.
    loglik_, aic_, bic_ : float
        Of `distribution_` on the rows used, with their weights scaled to average 1.
    loglik_history_ : ndarray of length ``n_iter_ + 1``
        The objective of EM, at the start and after each iteration. It differs from the
        log-likelihood only under shrinkage, and for rows next to a pole of the density.
    n_parameters_, n_rows_, n_iter_ : int
    shrinkage_ : float
        The shrinkage intensity that was used.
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

    References
    ----------
    Protassov (2004), "EM-based maximum likelihood parameter estimation for multivariate
    generalized hyperbolic distributions with fixed lambda".

    McNeil, Frey and Embrechts (2005), "Quantitative Risk Management", section 3.2.

    Examples
    --------
    >>> returns = MGHyp(-2.5, 3, 0, 0, [[4e-4, 1e-4], [1e-4, 1e-4]]).sample(20_000, 0)
    >>> round(-2 * MGHypEstimator("t").fit(returns).distribution_.lam)
    5
    """

    mean: Mean = None
    fixed: Fixed = None
    loglik_: float
    _fit_details: _FitDetails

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
        fixed: Fixed = None,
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
        self.fixed = fixed

    def estimate(self, returns: pd.DataFrame, weights: Array) -> MGHyp:
        """Fit the rows that `fit` has checked and weighted, and return the law."""
        panel = Panel.from_frame(returns, weights)
        selected = select_rows(panel, self.missing, self.shrinkage)
        spec = self._read_specification(panel)
        if needs_em(panel, self.missing):
            self._fit_with_gaps(selected, spec)
        else:
            self._fit_complete(selected, spec)
        return self.distribution_

    def statistics(self) -> dict[str, object]:
        """Return the model's own lines in the summary."""
        law = self.distribution_
        return {
            "family": self._fit_details.spec.family,
            "skew": self._fit_details.spec.skew,
            **likelihood_statistics(self),
            "lam": law.lam,
            "chi": law.chi,
            "psi": law.psi,
            "shrinkage": self.shrinkage_,
        }

    def parameter_uncertainty(self) -> Uncertainty | None:
        """Return the estimates and their covariances, as `LawEstimator` describes.

        ``covariance`` comes from the Hessian, and ``robust_covariance`` from the sandwich formula.
        """
        uncertainty = self._estimates(with_correlations=False).uncertainty
        return note_clusters(uncertainty, self._fit_record.panel)

    def _estimates(self, with_correlations: bool = True) -> Estimates:
        self._require_fitted()
        if not hasattr(self, "_fit_details"):  # a subclass has replaced `estimate`
            return Estimates(None)
        panel, spec, result = self._fit_details
        if result is None:
            return Estimates(WITH_GAPS)
        # A GH law is a COMFORT model with constant scales, which has the derivatives at hand.
        law = result.law
        model = constant_model(*_arrays(law), (law.lam, law.chi, law.psi))
        return comfort_estimates(panel, model, spec, result.shrinkage, with_correlations)

    def _nesting(self) -> Nesting | None:
        if not hasattr(self, "_fit_details"):
            return None
        return Nesting.of_comfort(len(self._assets), *self._fit_details.spec)

    def _fitted_log_densities(self) -> Array:
        law = self.distribution_
        mu, gamma, dispersion = _arrays(law)

        def law_of(kept: np.ndarray) -> MGHyp:
            matrix = dispersion[np.ix_(kept, kept)]
            return MGHyp(law.lam, law.chi, law.psi, mu[kept], matrix, gamma[kept])

        return observed_log_densities(self._fit_record.panel.values, law_of)

    def _read_specification(self, panel: Panel) -> Specification:
        """Check the options that say which parameters are fitted."""
        if self.family == "gaussian":
            raise InputError("For the Gaussian family, use GaussianEstimator.")
        family = checks.choice(self.family, FAMILIES, "family")
        skew = checks.flag(self.skew, "skew")
        names = [*SHAPE, "mu", "scale", "gamma"] if skew else [*SHAPE, "mu", "scale"]
        held = Held.read(self.fixed, names, panel)
        if held.by_asset and is_shrunk(self.shrinkage):
            raise InputError("With shrinkage, only lam, chi and psi can be held.")
        return Specification(family, skew, "constant", dcc=False, held=held)

    def _fit_complete(self, panel: Panel, spec: Specification) -> None:
        """Fit rows that have no gaps."""
        family, skew, _, _, held = spec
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

        if held.by_asset:
            fit = _fit_holding_assets(panel, spec, max_iter)
        else:
            search = GHSearch(panel, skew, self.shrinkage, tolerance, max_iter)
            fit = search.run(family, self._earlier_law(panel.assets), held.shape)

        n_parameters = count_gaussian_parameters(len(panel.assets)) + fit.n_free
        n_parameters -= sum(map(held.count, held.by_asset))
        if skew:
            n_parameters += len(panel.assets)
        self._store_fit(fit.law, panel, converged=fit.converged, n_iter=len(fit.history) - 1)
        store_likelihood(self, fit.loglik, n_parameters, held.count("mu"))
        self.loglik_history_ = self.n_rows_ * fit.history
        self.shrinkage_ = fit.shrinkage
        self._fit_details = _FitDetails(panel, spec, fit)
        warn_of_fit(f"skewed {family}" if skew else family, self, panel, max_iter, fit.bounds)

    def _fit_with_gaps(self, panel: Panel, spec: Specification) -> None:
        """Fit every observed cell by EM, from a pilot fit of the complete rows."""
        if spec.held.by_asset:
            raise InputError("With missing='em', only lam, chi and psi can be held.")
        panel = panel.on_trading_days(self.holidays)
        complete = panel.complete_rows()
        pilot = clone(self).set_params(holidays="keep", mean="fitted")
        pilot._fit_complete(complete, spec)
        family, start = _start_for_gaps(pilot.distribution_, self.family, spec.held)
        fit = fit_observed_cells(
            panel,
            complete,
            start,
            family,
            skew=self.skew,
            tolerance=self.tol,
            max_iter=self.max_iter,
        )

        mu, gamma, dispersion, shape = fit.estimate
        lam, chi, psi = family.parameters(shape)
        mean_g = GIG(lam, chi, psi).mean()
        law = MGHyp(
            lam,
            chi / mean_g,
            psi * mean_g,
            mu,
            mean_g * dispersion,
            mean_g * gamma,
            assets=panel.assets,
        )
        self._store_fit(law, panel, converged=fit.converged, n_iter=len(fit.history) - 1)
        store_likelihood(self, fit.loglik, pilot.n_parameters_)
        self.loglik_history_ = self.n_rows_ * fit.history
        self.shrinkage_ = 0.0
        self._fit_details = _FitDetails(panel, spec, None)
        warn_of_fit(self.family, self, complete, self.max_iter)

    def _earlier_law(self, assets: pd.Index) -> MGHyp | None:
        """Return the last fit's law in this order of assets, if it is to serve as a warm start."""
        if not (checks.flag(self.warm_start, "warm_start") and hasattr(self, "distribution_")):
            return None
        law = self.distribution_
        if law.assets.equals(assets):
            return law
        if set(law.assets) != set(assets):
            return None
        return MGHyp(law.lam, law.chi, law.psi, law.mu, law.dispersion, law.gamma, assets=assets)

    def _parameters(self) -> dict[str, Array]:
        law = self.distribution_
        return {
            "mu": law.mu.to_numpy(),
            "gamma": law.gamma.to_numpy(),
            "scale": np.sqrt(law.dispersion.to_numpy().diagonal()),
            **super()._parameters(),
        }

    def _allows_nan(self) -> bool:
        return allows_nan(self.missing)

    def _mean_option(self) -> Mean:
        return self.mean


for _family in FAMILIES:
    register("model", _family)(partial(MGHypEstimator, _family))


def _arrays(law: MGHyp) -> tuple[Array, Array, Array]:
    """Return a law's mu, gamma and dispersion."""
    return law.mu.to_numpy(), law.gamma.to_numpy(), law.dispersion.to_numpy()


def _fit_holding_assets(panel: Panel, spec: Specification, max_iter: int) -> GHFit:
    """Fit a law in which some asset's parameter is held. EM takes no step, so has no history."""
    fit = fit_constant_scales(panel, spec, max_iter)
    model = fit.model
    law = MGHyp(
        *model.mixing, model.mu, model.constant_dispersion, model.gamma, assets=panel.assets
    )
    loglik = float(panel.probabilities @ law.log_density(panel.values))
    n_free = Family.from_name(spec.family, len(panel.assets)).holding(spec.held.shape).n_free
    return GHFit(law, n_free, np.array([loglik]), loglik, fit.converged, 0.0, fit.bound_status)


def _start_for_gaps(law: MGHyp, name: str, held: Held) -> tuple[Family, Estimate]:
    """Return the family that the fit with gaps searches, and the pilot's law as its start."""
    # A free lam that ended on an axis stays there, as in the fit of complete rows.
    if name == "gh" and law.chi == 0:
        name = "vg"
    elif name == "gh" and law.psi == 0:
        name = "t"
    family = Family.from_name(name, len(law.assets)).holding(held.shape)
    log_g_mode = log_mode(law.lam, law.chi, law.psi)
    mode = np.exp(log_g_mode)
    shape = family.shape_near(law.chi / mode, law.psi * mode, log_g_mode)
    return family, Estimate(*_arrays(law), shape)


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
    if families is None:
        families = MODELS
    elif isinstance(families, str):
        families = [families]
    names = list(dict.fromkeys(checks.choice(family, MODELS, "family") for family in families))
    if not names:
        raise InputError(f"families is empty. Choose from {', '.join(MODELS)}.")
    skews = (False, True) if skew is None else (checks.flag(skew, "skew"),)
    checks.choice(criterion, ("bic", "aic"), "criterion")

    # Holidays are dropped here, so that the Gaussian sees the same rows as the others.
    panel = Panel.read(returns, half_life=half_life).on_trading_days(holidays)
    models: list[GaussianEstimator | MGHypEstimator] = [
        MGHypEstimator(name, skewed, shrinkage=shrinkage, holidays="keep")
        for name in names
        if name != "gaussian"
        for skewed in skews
    ]
    if "gaussian" in names:
        models.append(GaussianEstimator(shrinkage=shrinkage))
    rows = []
    for model in models:
        model.fit(panel.frame(), sample_weight=panel.probabilities)
        rows.append({"skew": False, **model.statistics()})
    table = pd.DataFrame(rows, columns=_COMPARISON_COLUMNS)
    return table.sort_values(criterion, kind="stable", ignore_index=True)
