"""The estimator of independent components."""

from dataclasses import asdict
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from joblib import delayed
from scipy import stats
from sklearn.base import clone

from tailparity._core import checks, labels, progress
from tailparity._core.errors import InputError, collected_warnings, warn
from tailparity._core.registry import register
from tailparity._core.types import Array, Seed
from tailparity._core.workers import workers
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

SOURCES = ("mixedts", *FAMILIES)


class ICAEstimator(LawEstimator[IndependentComponents]):
    """Find independent sources by scikit-learn's FastICA, and fit a law to each.

    Parameters
    ----------
    source : {"mixedts", "t", "nig", "laplace", "vg", "hyperbolic", "gh"}, default "mixedts"
    skew : bool, default True
        Whether sources of a GH family have skew. MixedTS always has.
    half_life : float, optional
        The number of rows over which a row's weight halves in the fits of the sources. FastICA
        weights all rows equally.
    holidays : {"drop", "keep"}, default "drop"
        As in `MGHypEstimator`.
    tol : float, default 1e-10
    max_iter : int, default 1000
        FastICA's. If it does not settle, it is repeated up to twice with shorter steps. More than
        50 assets with fewer than 10 rows each get a search that always climbs, and which stops
        well within the sampling error, not at `tol`.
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
        If they did not.
    GaussianSourceWarning
        If two or more sources pass for normal, so that any rotation of them would do as well.

    See Also
    --------
    ica_loadings : The mixing matrix alone.
    IndependentComponents : The law that it fits.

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

    def _mean_option(self) -> Mean:
        return self.mean

    def estimate(self, returns: pd.DataFrame, weights: Array) -> IndependentComponents:
        """Fit the rows that `fit` has checked and weighted, and return the law."""
        panel = Panel.from_frame(returns, weights)
        checks.choice(self.source, SOURCES, "source")
        if not checks.flag(self.skew, "skew") and self.source == "mixedts":
            raise InputError("MixedTS sources always have skew. Drop skew=False, or use nig.")
        stopping = checks.positive(self.tol, "tol"), checks.count(self.max_iter, "max_iter")
        checks.workers(self.n_jobs)
        panel = panel.on_trading_days(self.holidays)
        panel.require_variation()
        panel.require_full_rank(can_shrink=False)
        panel.warn_of_few_rows()
        generator = None if self.random_state is None else checks.generator(self.random_state)
        found = unmix(panel.values, generator, *stopping)
        names = found.names
        sources = pd.DataFrame(found.sources, panel.rows, names)
        mixing = pd.DataFrame(found.mixing, panel.assets, names)
        fits, laws, cautions = self._fit_sources(sources, panel.probabilities)
        law = IndependentComponents(mixing, laws, found.mean)

        converged = found.converged and all(fit.converged_ for fit in fits)
        self._store_fit(law, panel, converged=converged, n_iter=found.n_iter)
        n = len(names)  # each source's location and scale are those of the mix
        n_parameters = n * (n + 1) + sum(fit.n_parameters_ - 2 for fit in fits)
        of_sources = sum(fit.loglik_ for fit in fits) / len(sources)
        store_likelihood(self, float(of_sources - np.linalg.slogdet(found.mixing)[1]), n_parameters)
        self.mixing_, self.sources_, self._fitted_as = mixing, sources, self.source
        self._sources_and_laws = sources.copy(), laws
        for category, messages in cautions.items():
            first, message = next(iter(messages.items()))
            others = f" Likewise {labels.listing([*messages][1:])}." if len(messages) > 1 else ""
            warn(f"Source {first}: {message}{others}", category)
        warn_if_doubtful(found)
        return self.distribution_

    def _diagnostic_table(self) -> pd.DataFrame:
        return _source_table(*self._sources_and_laws)

    def _fit_sources(
        self, sources: pd.DataFrame, weights: Array
    ) -> tuple[list[Any], list[MixedTS | GHyp], dict[type[Warning], dict[object, str]]]:
        """The fits, their laws, and their warnings by kind and source."""
        mixedts = self.source == "mixedts"
        model = MixedTSEstimator() if mixedts else MGHypEstimator(self.source, self.skew)
        model.set_params(holidays="keep")  # a source's zero is its mean, and no day without trading
        work, each = partial(_fitted, model, weights), (x for _, x in sources.items())
        in_process = self.n_jobs == 1  # whichever backend joblib has been given
        done = map(work, each) if in_process else workers(self.n_jobs)(map(delayed(work), each))
        fits, laws = [], []
        cautions: dict[type[Warning], dict[object, str]] = {}
        for (fit, caught), name in zip(done, sources, strict=True):
            fits.append(fit)
            laws.append(fit.distribution_ if mixedts else fit.distribution_.marginal(name))
            for category, message in caught:
                cautions.setdefault(category, {})[name] = message
            progress.tell(f"{len(fits)} of {sources.shape[1]} sources fitted")
        return fits, laws, cautions

    def statistics(self) -> dict[str, object]:
        """The model's own lines in the summary."""
        return {"family": "ica", "source": self._fitted_as, **likelihood_statistics(self)}


def _fitted(model: Any, weights: Array, source: pd.Series) -> tuple[Any, list[Any]]:
    """The fit of one source, and its warnings."""
    with collected_warnings() as caught, progress.told_to(None):
        return clone(model).fit(source, sample_weight=weights), caught


@register("model", "ica")
@register("model", "ica-mixedts")
def _with_mixedts(
    *, skew: bool = True, half_life: float | None = None, holidays: str = "drop"
) -> ICAEstimator:
    """Its sources have skew whether or not that is asked for."""
    return ICAEstimator(half_life=half_life, holidays=holidays)


for _source in FAMILIES:
    register("model", f"ica-{_source}")(partial(ICAEstimator, _source, skew=False))


def _source_table(sources: pd.DataFrame, laws: list[MixedTS | GHyp]) -> pd.DataFrame:
    """Each source's parameters, and how far from normal its values are."""
    return pd.DataFrame(map(asdict, laws), sources.columns).assign(
        skewness=stats.skew(sources),
        excess_kurtosis=stats.kurtosis(sources),
        jarque_bera_p=stats.jarque_bera(sources, axis=0).pvalue,
    )
