"""Loadings by regression, by principal components and by independent components."""

import math

import numpy as np
import pandas as pd

from tailparity._core import checks, labels
from tailparity._core.calendar import has_dates
from tailparity._core.display import Tabular
from tailparity._core.errors import InputError, OverlapWarning, warn
from tailparity._core.machine import threads_for
from tailparity._core.types import Array, Table
from tailparity.distributions import Gaussian
from tailparity.estimators._fitting.panel import Panel
from tailparity.estimators.components._unmixing import unmix, warn_if_doubtful

_ROWS_PER_COEFFICIENT = 5
_LITTLE_OVERLAP = 0.5


class FactorModel(Tabular):
    """Returns as ``intercepts + loadings @ factors + noise``. Factor rules take it as loadings.

    Only `regression_loadings`, `pca_loadings` and `ica_loadings` make it.

    Attributes
    ----------
    loadings : pandas.DataFrame, shape (n_assets, n_factors)
    standard_errors : pandas.DataFrame or None
        Of a regression's loadings, allowing for heteroskedasticity and autocorrelation.
    factors : pandas.DataFrame, shape (n_periods, n_factors)
        The factors' values in the rows that were used.
    factor_covariance : pandas.DataFrame
    intercepts, specific_variances, r_squared : pandas.Series
        By asset. All variances divide by the number of rows.
    """

    def __init__(self, panel: Panel, factors: pd.DataFrame, errors: Array | None = None) -> None:
        values, names = factors.to_numpy(), factors.columns
        centred, deviations = values - values.mean(axis=0), panel.values - panel.mean
        sizes = np.linalg.norm(centred, axis=0)
        slopes = np.linalg.lstsq(centred / sizes, deviations)[0].T / sizes
        noise = np.square(deviations - centred @ slopes.T).mean(axis=0)
        self.loadings, self.factors = pd.DataFrame(slopes, panel.assets, names), factors
        self.standard_errors = None if errors is None else pd.DataFrame(errors, panel.assets, names)
        self.factor_covariance = factors.cov(ddof=0)
        self.intercepts = pd.Series(panel.mean - slopes @ values.mean(axis=0), panel.assets)
        self.specific_variances = pd.Series(noise, panel.assets)
        self.r_squared = pd.Series(1 - noise / panel.scales**2, panel.assets)

    def gaussian(self) -> Gaussian:
        """The normal law in which the assets' noises are uncorrelated.

        Returns
        -------
        Gaussian
        """
        mean = self.intercepts + self.loadings @ self.factors.mean()
        parts = self.loadings, self.factor_covariance, self.specific_variances
        return Gaussian.from_factors(*parts, mu=mean)

    _figures = "{:.4g}"

    def _parts(self) -> list[pd.DataFrame | pd.Series | str]:
        return [pd.concat([self.loadings, self.r_squared.rename("r_squared")], axis=1)]


def regression_loadings(returns: Table, factors: Table, *, lags: int | None = None) -> FactorModel:
    """Regress each asset on observed factors and a constant.

    Parameters
    ----------
    returns : array_like or pandas.DataFrame, shape (n_periods, n_assets)
    factors : array_like or pandas.DataFrame, shape (n_periods, n_factors)
        If both have labels, the rows that they share are used.
    lags : int, optional
        For the standard errors of Newey and West. By default ``4 * (n_periods / 100) ** (2 / 9)``.

    Returns
    -------
    FactorModel

    Warns
    -----
    OverlapWarning
        If the factors cover less than half of the returns' rows.

    See Also
    --------
    pca_loadings : Needs no factors' returns.
    factor_risk_contributions : Splits a risk among them.

    Examples
    --------
    >>> market = returns.mean(axis=1).to_frame("market")
    >>> regression_loadings(returns, market).loadings["market"].round(2).to_dict()
    {'AAPL': 1.14, 'JNJ': 0.66, 'JPM': 1.25, 'KO': 0.75, 'XOM': 1.2}
    """
    from statsmodels.regression.linear_model import OLS

    panel, drivers = _regression_panels(returns, factors)
    if lags is None:
        lags = math.floor(4 * (len(panel.rows) / 100) ** (2 / 9))
    elif lags != 0:
        checks.count(lags, "lags")
    design = np.column_stack([np.ones(len(panel.rows)), drivers.standardized])
    with threads_for(len(drivers.assets)):
        fits = (
            OLS(y, design).fit(cov_type="HAC", cov_kwds={"maxlags": lags}) for y in panel.values.T
        )
        errors = np.array([fit.bse[1:] for fit in fits]) / drivers.scales
    return FactorModel(panel, pd.DataFrame(drivers.values, panel.rows, drivers.assets), errors)


def loadings_alone(returns: pd.DataFrame, factors: pd.DataFrame) -> FactorModel:
    """The same without standard errors, which take nearly all of the time."""
    panel, drivers = _regression_panels(returns, factors)
    return FactorModel(panel, pd.DataFrame(drivers.values, panel.rows, drivers.assets))


def _regression_panels(returns: Table, factors: Table) -> tuple[Panel, Panel]:
    returns, factors = on_shared_dates(labels.as_pandas(returns), labels.as_pandas(factors))
    panel, (values, rows, names) = (
        Panel.read(returns, None, None),
        labels.table(factors, "factors"),
    )
    if len(rows) != len(panel.rows):
        raise InputError(f"There are {len(panel.rows)} rows of returns and {len(rows)} of factors.")
    if len(rows) < (needed := _ROWS_PER_COEFFICIENT * (len(names) + 1)):
        raise InputError(f"{len(names)} factors need {needed} rows or more, not {len(rows)}.")
    panel.require_variation()
    drivers = Panel(values, panel.probabilities, rows, names)
    drivers.require_variation()
    drivers.require_full_rank(can_shrink=False)
    return panel, drivers


def on_shared_dates(returns: Table, factors: Table) -> tuple[Table, Table]:
    """Both in the rows that they share, provided that they are of the same periods."""
    labelled = pd.DataFrame | pd.Series
    if not (isinstance(returns, labelled) and isinstance(factors, labelled)):
        return returns, factors
    ours = labels.unique(returns.index, "dates in returns")
    theirs = labels.unique(factors.index, "dates in factors")
    shared = ours[ours.isin(theirs)]
    spans = " and ".join(
        f"the {name} run from {labels.show(rows[0])} to {labels.show(rows[-1])}"
        for name, rows in (("returns", ours), ("factors", theirs))
        if len(rows)
    )
    overlap = f"The factors cover {len(shared)} of the {len(ours)} rows of returns: {spans}."
    needed = _ROWS_PER_COEFFICIENT * (pd.DataFrame(factors).shape[1] + 1)
    if len(shared) < min(needed, len(ours)):
        raise InputError(f"{overlap} Give both on the same dates, for {needed} rows or more.")
    if has_dates(ours) and len(shared) > 2:
        for own, name in ((ours, "returns"), (theirs, "factors")):
            if np.median(np.abs(np.diff(own.get_indexer(shared)))) > 1:
                raise InputError(
                    f"The {name} have more rows between the shared dates, so the two are of "
                    "different periods. Compound them to the same frequency."
                )
    if len(shared) < _LITTLE_OVERLAP * len(ours):
        warn(f"{overlap} The loadings rest on those rows alone.", OverlapWarning)
    return returns.loc[shared], factors.loc[shared]


def pca_loadings(returns: Table, n_factors: int, *, standardize: bool = False) -> FactorModel:
    """The leading principal components, named PC1, PC2 and so on.

    Parameters
    ----------
    returns : array_like or pandas.DataFrame, shape (n_periods, n_assets)
    n_factors : int
    standardize : bool, default False
        Take the components of the correlations, not of the covariances.

    Returns
    -------
    FactorModel
        Without `standardize`, its loadings are eigenvectors of length 1. Each has a positive sum,
        or where that is zero, a positive largest entry.

    See Also
    --------
    regression_loadings : For factors that you observe.
    factor_risk_contributions : Splits a risk among them.

    Examples
    --------
    >>> pca_loadings(returns, 2).loadings.round(2)
           PC1   PC2
    AAPL  0.49  0.77
    JNJ   0.25  0.12
    JPM   0.56 -0.17
    KO    0.30  0.03
    XOM   0.54 -0.60
    """
    panel = Panel.read(returns, None, None)
    panel.require_variation()
    rows = (
        panel.standardized if checks.flag(standardize, "standardize") else panel.values - panel.mean
    )
    with threads_for(len(panel.assets)):
        _, sizes, vectors = np.linalg.svd(rows, full_matrices=False)
    rank = int((sizes > 1e-10 * sizes[0]).sum())
    if checks.count(n_factors, "n_factors") > rank:
        raise InputError(f"These returns have {rank} components, not {n_factors}. Ask for fewer.")
    vectors = vectors[:n_factors]
    sums, largest = vectors.sum(axis=1), vectors[range(n_factors), np.abs(vectors).argmax(axis=1)]
    scores = rows @ vectors.T * np.sign(np.where(np.abs(sums) > 1e-9, sums, largest))
    return FactorModel(
        panel, pd.DataFrame(scores, panel.rows, [f"PC{k + 1}" for k in range(n_factors)])
    )


def ica_loadings(returns: Table) -> FactorModel:
    """The mixing matrix of `ICAEstimator`, without fitting laws to the sources.

    Parameters
    ----------
    returns : array_like or pandas.DataFrame, shape (n_periods, n_assets)

    Returns
    -------
    FactorModel
        With as many factors as assets, and so no noise.

    See Also
    --------
    pca_loadings : Fewer factors, which are only uncorrelated.

    Examples
    --------
    >>> ica_loadings(returns[["AAPL", "XOM"]]).loadings.round(3)
            IC1    IC2
    AAPL  0.021  0.001
    XOM   0.006  0.020
    """
    panel = Panel.read(returns, None, None)
    panel.require_variation()
    panel.require_full_rank(can_shrink=False)
    with threads_for(len(panel.assets)):
        found = unmix(panel.values, None)
    warn_if_doubtful(found)
    return FactorModel(panel, pd.DataFrame(found.sources, panel.rows, found.names))
