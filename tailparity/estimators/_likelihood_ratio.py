"""The likelihood-ratio test of one fit against a wider one."""

from copy import copy
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from tailparity._core import checks, labels
from tailparity._core.display import Displayable
from tailparity._core.document import Document, Paragraph, tabulate_series
from tailparity._core.errors import InputError
from tailparity._core.types import Seed
from tailparity.estimators._base import LawEstimator, is_sample_mean
from tailparity.estimators._classical import GaussianEstimator
from tailparity.estimators._fitting.nesting import Nesting, Position
from tailparity.estimators._fitting.panel import Panel
from tailparity.estimators._intervals import is_dependent
from tailparity.estimators._resampling import run_refits

_N_RESAMPLES = 199
_MAX_SHORTFALL = 0.25  # in log-likelihood. A search stops short of the Gaussian, and of any axis.


@dataclass(frozen=True, repr=False)
class LikelihoodRatioTest(Displayable):
    """The result of `likelihood_ratio_test`, which alone makes it.

    Attributes
    ----------
    statistic : float
        Twice the difference of the log-likelihoods. If the rows have unequal weights, which
        average 1, it is divided by their mean square.
    df : int
        How many more parameters the full model has.
    pvalue : float
        The probability of so large a statistic, if the restricted model is true.
    method : {"chi-squared", "boundary", "simulation"}
        Where the p-value comes from.
    note : str
    """

    statistic: float
    df: int
    pvalue: float
    method: str
    note: str

    def _document(self) -> Document:
        figures = {"statistic": self.statistic, "df": self.df, "pvalue": self.pvalue}
        return [tabulate_series(pd.Series(figures, dtype=object), ".4g"), Paragraph(self.note)]


def likelihood_ratio_test(
    restricted: LawEstimator[Any],
    full: LawEstimator[Any],
    *,
    n_resamples: int | None = None,
    random_state: Seed = 0,
    n_jobs: int = 1,
    progress: bool | None = None,
) -> LikelihoodRatioTest:
    """Test whether a model's further parameters improve its fit by more than chance would.

    The p-value is from the chi-squared law, if the restricted model lies inside the full one. On
    its edge, as the normal law in the t, it is from an equal mixture of two such laws. Where some
    parameter has no effect under the restriction, as GARCH's beta without alpha, it is simulated.

    Parameters
    ----------
    restricted, full : fitted estimators
        Gaussian, GH or jointly fitted COMFORT models, in any combination, or two MixedTS laws.
        They must have used the same rows, and the first must be a special case of the second, by
        its family, its skew, its dynamics or its `fixed`. To test a mean, hold it with `fixed`: a
        fit that the option `mean` has moved is no maximum, and is refused.
    n_resamples : int, optional
        Simulate the p-value in any case, by fitting both models to so many samples of the
        restricted one. By default 199, and only where that is needed.
    random_state, n_jobs, progress
        For a simulation, as in `bootstrap`.

    Returns
    -------
    LikelihoodRatioTest
        With ``statistic``, ``df`` and ``pvalue``.

    See Also
    --------
    compare_families : Ranks families, whether or not they are nested.

    References
    ----------
    Wilks (1938), "The large-sample distribution of the likelihood ratio for testing composite
    hypotheses".

    Self and Liang (1987), "Asymptotic properties of maximum likelihood estimators and likelihood
    ratio tests under nonstandard conditions".

    Examples
    --------
    >>> symmetric = MGHypEstimator("nig").fit(returns)
    >>> test = likelihood_ratio_test(symmetric, MGHypEstimator("nig", skew=True).fit(returns))
    >>> test.df, test.pvalue < 0.05
    (5, False)
    """
    narrow = _read_nesting(restricted, "restricted")
    wide = _read_nesting(full, "full")
    panel = restricted._fit_record.panel
    order = _match_rows(panel, full._fit_record.panel)
    by_asset = {name: x[order] for name, x in wide.held.items() if len(x) == len(order)}
    position = narrow.locate_in(wide._replace(held=wide.held | by_asset))
    df = full.n_parameters_ - restricted.n_parameters_
    if df < 1:
        raise InputError(
            "The full fit has no more parameters than the other, so nothing is tested."
        )
    if _gain(restricted, full) < -_MAX_SHORTFALL:
        raise InputError(
            f"The full fit's log-likelihood is {-_gain(restricted, full):.3g} below the restricted "
            "one's, so it is not at its maximum. Fit it without warm_start, or to more rows."
        )

    design_effect = len(panel.rows) * float(panel.probabilities @ panel.probabilities)
    statistic = 2 * max(_gain(restricted, full), 0) / design_effect
    if n_resamples is not None or position is Position.IRREGULAR:
        n_resamples = checks.count(
            _N_RESAMPLES if n_resamples is None else n_resamples, "n_resamples"
        )
        task = partial(_simulate_gain, restricted, full)
        gains, failures = run_refits(task, n_resamples, random_state, n_jobs, progress)
        is_as_large = np.maximum([*gains.values()], 0) >= _gain(restricted, full)
        pvalue = (1 + is_as_large.sum()) / (1 + len(gains))
        method = "simulation"
        note = f"The p-value is from {len(gains)} samples of the restricted model"
        note += f", and cannot be below {1 / (1 + len(gains)):.2g}. {len(failures)} others failed."
    elif position is Position.ON_EDGE:
        fewer = chdtrc(df - 1, statistic) if df > 1 else float(statistic == 0)
        pvalue = (fewer + chdtrc(df, statistic)) / 2
        method = "boundary"
        note = (
            "The restricted model lies on the edge of the full one, so the p-value is from an "
            f"equal mixture of chi-squared laws with {df - 1} and {df} degrees of freedom. With a "
            "few hundred rows, 5% may mean 3 to 8%: in a close call, set n_resamples=199."
        )
    else:
        pvalue = chdtrc(df, statistic)
        method = "chi-squared"
        note = "The p-value is from the chi-squared law."
    if not hasattr(full, "update") and is_dependent(panel):
        note += (
            " These rows are not independent, as both models assume, so it may be much too small. "
            "Test within ComfortEstimator too."
        )
    return LikelihoodRatioTest(statistic, df, float(pvalue), method, note)


def _gain(restricted: LawEstimator[Any], full: LawEstimator[Any]) -> float:
    assert full.loglik_ is not None
    assert restricted.loglik_ is not None
    return full.loglik_ - restricted.loglik_


def _read_nesting(fit: Any, role: str) -> Nesting:
    """Return what a fit holds, or refuse one whose likelihood is not a known model's maximum."""
    nesting = None
    if isinstance(fit, LawEstimator):
        fit._require_fitted()
        nesting = fit._nesting()
    if nesting is None:
        raise InputError(
            f"The {role} fit must be a GaussianEstimator, an MGHypEstimator, a MixedTSEstimator or "
            f"a joint ComfortEstimator, not {fit!r:.80}. Compare other models by compare_forecasts."
        )
    if getattr(fit, "shrinkage_", 0):
        raise InputError(f"The {role} fit is shrunk, and so is no maximum. Drop shrinkage.")
    if not fit.converged_:
        raise InputError(f"The {role} fit has not converged. Raise max_iter, or use more rows.")
    _require_unmoved(fit, nesting, role)
    return nesting


def _require_unmoved(fit: LawEstimator[Any], nesting: Nesting, role: str) -> None:
    """Refuse a law that the option `mean` has shifted, since the rest was not fitted to suit it."""
    panel, mean_choice, options = fit._fit_record
    if mean_choice.chosen is None:
        return
    is_gaussian = isinstance(fit, GaussianEstimator)
    if is_sample_mean(options["mean"]):
        if is_gaussian and "mu" not in nesting.held and not panel.has_gaps():
            return
        remedy = "Fit it with mean='fitted'."
    elif not nesting.is_symmetric():
        remedy = "Fit it with mean='fitted'. Under skew, fixed can hold mu, but not the mean."
    elif np.array_equal(nesting.held.get("mu", []), mean_choice.chosen):
        return
    else:
        name = "mean" if is_gaussian else "mu"
        value = "..." if mean_choice.chosen.any() else "0"
        remedy = f"In place of mean, give it fixed={{'{name}': {value}}}, which refits the rest."
        if panel.has_gaps():
            remedy += " That needs complete rows, so set missing='drop' in both fits."
    raise InputError(
        f"The option mean has moved the {role} fit off its maximum, so the test would be wrong. "
        f"{remedy}"
    )


def _match_rows(one: Panel, other: Panel) -> np.ndarray:
    """Return where the assets of one panel are in another, which must have the same rows."""
    if set(one.assets) != set(other.assets):
        raise InputError(
            f"The fits are of different assets: {labels.listing(one.assets)} and "
            f"{labels.listing(other.assets)}. Fit both to the same returns."
        )
    if len(one.rows) != len(other.rows):
        raise InputError(
            f"The fits did not use the same rows: one has {len(one.rows)}, and the other "
            f"{len(other.rows)}. Fit both to the same returns, without holidays, which only some "
            "models drop."
        )
    order = other.assets.get_indexer(one.assets)
    if not np.array_equal(one.values, other.values[:, order], equal_nan=True):
        raise InputError("The fits did not use the same rows. Fit both to the same returns.")
    if not np.allclose(one.probabilities, other.probabilities, atol=0):
        raise InputError("The fits weight the same rows differently. Give them the same half_life.")
    return order


def _simulate_gain(
    restricted: LawEstimator[Any], full: LawEstimator[Any], rng: np.random.Generator
) -> float:
    """Return the full model's gain on a sample of the restricted one, with the same gaps."""
    panel = restricted._fit_record.panel
    values = restricted.paths(1, len(panel.rows), rng)[0]
    values = np.where(np.isnan(panel.values), np.nan, values)
    order = panel.assets.get_indexer(full._fit_record.panel.assets)
    narrow = copy(restricted)._refit(replace(panel, values=values))
    # The sample is not of the full model, whose estimates might lead to a lower peak.
    reordered = replace(full._fit_record.panel, values=values[:, order])
    return _gain(narrow, copy(full)._refit(reordered, warm_start=False))
