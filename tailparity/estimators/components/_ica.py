"""The estimator of independent components: it unmixes the returns, then fits each source."""

from dataclasses import asdict
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from joblib import delayed
from scipy import stats
from sklearn.base import clone

from tailparity._core import checks, labels, progress
from tailparity._core.errors import InputError, collect_warnings, warn
from tailparity._core.parallel import worker_pool
from tailparity._core.registry import register
from tailparity._core.types import Array, Seed
from tailparity.distributions import GHyp, IndependentComponents, MixedTS
from tailparity.estimators._base import (
    LawEstimator,
    likelihood_statistics,
    store_likelihood,
)
from tailparity.estimators._fitting.families import FAMILIES
from tailparity.estimators._fitting.panel import Panel
from tailparity.estimators._forecast import Mean
from tailparity.estimators.components._mixedts import MixedTSEstimator
from tailparity.estimators.components._unmixing import unmix, warn_if_doubtful
from tailparity.estimators.gh._estimator import MGHypEstimator

_SOURCE_LAWS = ("mixedts", *FAMILIES)


class _SourceFit(NamedTuple):
    """The fit of one source."""

    law: MixedTS | GHyp
    loglik: float
    n_parameters: int
    converged: bool
    warnings: list[Any]  # (category, message) pairs, since a worker process cannot give them


class _FitDetails(NamedTuple):
    """What the summary needs of a fit. `set_params` does not change it."""

    source: str
    sources: pd.DataFrame
    laws: list[MixedTS | GHyp]


class ICAEstimator(LawEstimator[IndependentComponents]):
    """Find independent sources by scikit-learn's FastICA, and fit a law to each.

    Parameters
    ----------
    source : {"mixedts", "t", "nig", "laplace", "vg", "hyperbolic", "gh"}, default "mixedts"
        The family of each source's law.
    skew : bool, default True
        Whether sources of a GH family have skew. MixedTS always has.
    half_life : float, optional
        The number of rows over which a row's weight halves in the fits of the sources. FastICA
        weights all rows equally.
    holidays : {"drop", "keep"}, default "drop"
        As in `MGHypEstimator`.
    tol : float, default 1e-10
    max_iter : int, default 1000
        FastICA's stopping rule. If it does not settle, it is repeated up to twice with shorter
        steps. More than 50 assets with fewer than 10 rows each are unmixed by Picard-O instead,
        which stops well within the sampling error, not at `tol`.
    random_state : int or numpy.random.Generator, optional
        Start from a random rotation. By default the start is the principal components, and nothing
        is random.
    mean : {"fitted", "sample", "zero"}, float, sequence, dict or pandas.Series, optional
        As in `MGHypEstimator`.
    n_jobs : int, default 1
        The processes that fit the sources; -1 for all cores. They take seconds to start.

    Attributes
    ----------
    distribution_ : IndependentComponents
    mixing_ : pandas.DataFrame
        By asset and source. Sources are named IC1, IC2 and so on, in falling order of the variance
        of the standardized returns that they explain. Each loads positively on those in sum.
    sources_ : pandas.DataFrame
        By row and source, with mean 0 and variance 1.
    loglik_, aic_, bic_ : float
    n_parameters_, n_rows_, n_iter_ : int
    converged_ : bool
        Whether FastICA and every fit of a source converged.

    Warns
    -----
    ConvergenceWarning
        If FastICA or the fit of a source did not converge.
    GaussianSourceWarning
        If two or more sources pass for normal, so that any rotation of them would do as well.

    See Also
    --------
    ica_loadings : The mixing matrix alone.
    IndependentComponents : The law that it fits.

    References
    ----------
    Mercuri and Rroji (2014), "Parametric risk parity".

    Hyvärinen (1999), "Fast and robust fixed-point algorithms for independent component analysis".

    Examples
    --------
    >>> fit = ICAEstimator("nig").fit(returns[["AAPL", "XOM"]])
    >>> fit.mixing_.round(3)
            IC1    IC2
    AAPL  0.021  0.001
    XOM   0.006  0.020
    """

    mean: Mean = None
    loglik_: float
    _fit_details: _FitDetails

    def __init__(
        self,
        source: str = "mixedts",
        *,
        skew: bool = True,
        half_life: float | None = None,
        holidays: str = "drop",
        tol: float = 1e-10,
        max_iter: int = 1000,
        random_state: Seed = None,
        mean: Mean = None,
        n_jobs: int = 1,
    ) -> None:
        self.source = source
        self.skew = skew
        self.half_life = half_life
        self.holidays = holidays
        self.tol = tol
        self.max_iter = max_iter
        self.random_state = random_state
        self.mean = mean
        self.n_jobs = n_jobs

    def estimate(self, returns: pd.DataFrame, weights: Array) -> IndependentComponents:
        """Fit the rows that `fit` has checked and weighted, and return the law."""
        checks.choice(self.source, _SOURCE_LAWS, "source")
        if not checks.flag(self.skew, "skew") and self.source == "mixedts":
            raise InputError("MixedTS sources always have skew. Drop skew=False, or use nig.")
        tolerance = checks.positive(self.tol, "tol")
        max_iter = checks.count(self.max_iter, "max_iter")
        checks.workers(self.n_jobs)
        panel = Panel.from_frame(returns, weights).on_trading_days(self.holidays)
        panel.require_variation()
        panel.require_full_rank(can_shrink=False)
        panel.warn_of_few_rows()

        generator = None if self.random_state is None else checks.generator(self.random_state)
        decomposition = unmix(panel.values, generator, tolerance, max_iter)
        sources = pd.DataFrame(decomposition.sources, panel.rows, decomposition.names)
        mixing = pd.DataFrame(decomposition.mixing, panel.assets, decomposition.names)
        fits = self._fit_sources(sources, panel.probabilities)
        laws = [fit.law for fit in fits]
        law = IndependentComponents(mixing, laws, decomposition.mean)

        converged = decomposition.converged and all(fit.converged for fit in fits)
        log_determinant = np.linalg.slogdet(decomposition.mixing).logabsdet
        mean_loglik = float(sum(fit.loglik for fit in fits) / len(sources) - log_determinant)
        # The mixing matrix and the mean already count each source's scale and location.
        n_shapes = sum(fit.n_parameters - 2 for fit in fits)
        self._store_fit(law, panel, converged=converged, n_iter=decomposition.n_iter)
        store_likelihood(self, mean_loglik, mixing.size + len(panel.assets) + n_shapes)
        self.mixing_ = mixing
        self.sources_ = sources
        self._fit_details = _FitDetails(self.source, sources.copy(), laws)
        _repeat_warnings(fits, decomposition.names)
        warn_if_doubtful(decomposition)
        return self.distribution_

    def statistics(self) -> dict[str, object]:
        """Return the model's own lines in the summary."""
        return {"family": "ica", "source": self._fit_details.source, **likelihood_statistics(self)}

    def _fit_sources(self, sources: pd.DataFrame, weights: Array) -> list[_SourceFit]:
        """Fit a law to each column, in `n_jobs` processes."""
        # A source's zero is its mean, and not a day without trading.
        model: MixedTSEstimator | MGHypEstimator
        if self.source == "mixedts":
            model = MixedTSEstimator(holidays="keep")
        else:
            model = MGHypEstimator(self.source, self.skew, holidays="keep")
        task = partial(_fit_source, model, weights)
        columns = (column for _, column in sources.items())
        if self.n_jobs == 1:  # in this process, whichever backend joblib has been given
            results = map(task, columns)
        else:
            results = worker_pool(self.n_jobs)(map(delayed(task), columns))
        fits = []
        for fit in results:
            fits.append(fit)
            progress.report(f"{len(fits)} of {sources.shape[1]} sources fitted")
        return fits

    def _diagnostic_table(self) -> pd.DataFrame | None:
        """Return each source's parameters, and how far from normal its values are."""
        if not hasattr(self, "_fit_details"):  # a subclass has replaced `estimate`
            return None
        _, sources, laws = self._fit_details
        return pd.DataFrame([asdict(law) for law in laws], sources.columns).assign(
            skewness=stats.skew(sources),
            excess_kurtosis=stats.kurtosis(sources),
            jarque_bera_p=stats.jarque_bera(sources, axis=0).pvalue,
        )

    def _mean_option(self) -> Mean:
        return self.mean


def _fit_source(
    model: MixedTSEstimator | MGHypEstimator, weights: Array, source: pd.Series
) -> _SourceFit:
    """Fit a clone of the model to one source, and collect its warnings."""
    with collect_warnings() as caught, progress.report_to(None):
        fit = clone(model).fit(source, sample_weight=weights)
    law = fit.distribution_
    if not isinstance(law, MixedTS):
        law = law.marginal(source.name)
    return _SourceFit(law, fit.loglik_, fit.n_parameters_, fit.converged_, caught)


def _repeat_warnings(fits: list[_SourceFit], names: pd.Index) -> None:
    """Give one warning of each category: its first source's, with the names of the others."""
    by_category: dict[type[Warning], dict[object, str]] = {}
    for name, fit in zip(names, fits, strict=True):
        for category, message in fit.warnings:
            by_category.setdefault(category, {})[name] = message
    for category, messages in by_category.items():
        first, *others = messages
        likewise = f" Likewise {labels.listing(others)}." if others else ""
        warn(f"Source {first}: {messages[first]}{likewise}", category)


@register("model", "ica")
@register("model", "ica-mixedts")
def _with_mixedts(
    *, skew: bool = True, half_life: float | None = None, holidays: str = "drop"
) -> ICAEstimator:
    """Return the model with MixedTS sources. They always have skew, so `skew` is ignored."""
    return ICAEstimator(half_life=half_life, holidays=holidays)


for _source in FAMILIES:
    register("model", f"ica-{_source}")(partial(ICAEstimator, _source, skew=False))
