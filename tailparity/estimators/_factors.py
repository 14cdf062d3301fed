"""Factor loadings by regression, by principal components and by independent components."""

import math

import numpy as np
import pandas as pd

from tailparity._core import checks, labels
from tailparity._core.calendar import has_dates, match_dates
from tailparity._core.display import Displayable
from tailparity._core.document import Document, tabulate
from tailparity._core.errors import InputError, OverlapWarning, warn
from tailparity._core.parallel import threads_for
from tailparity._core.types import Array, Table
from tailparity.distributions import Gaussian
from tailparity.estimators._fitting.panel import Panel
from tailparity.estimators.components._unmixing import unmix, warn_if_doubtful

_ROWS_PER_COEFFICIENT = 5  # the fewest that a regression takes
_MIN_OVERLAP = 0.5  # the share of the returns' rows that factors must cover without a warning
_RANK_TOLERANCE = 1e-10  # relative to the largest singular value
_ZERO_SUM = 1e-9  # an eigenvector's sum below this cannot fix its sign


class FactorModel(Displayable):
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
        factor_values = factors.to_numpy()
        factor_means = factor_values.mean(axis=0)
        centred_factors = factor_values - factor_means
        centred_returns = panel.values - panel.mean
        # Factors of unit length keep the least squares well conditioned, whatever their units.
        norms = np.linalg.norm(centred_factors, axis=0)
        loadings = np.linalg.lstsq(centred_factors / norms, centred_returns)[0].T / norms
        residuals = centred_returns - centred_factors @ loadings.T
        specific_variances = np.square(residuals).mean(axis=0)

        self.loadings = pd.DataFrame(loadings, panel.assets, factors.columns)
        self.standard_errors: pd.DataFrame | None = None
        if errors is not None:
            self.standard_errors = pd.DataFrame(errors, panel.assets, factors.columns)
        self.factors = factors
        self.factor_covariance = factors.cov(ddof=0)
        self.intercepts = pd.Series(panel.mean - loadings @ factor_means, panel.assets)
        self.specific_variances = pd.Series(specific_variances, panel.assets)
        self.r_squared = pd.Series(1 - specific_variances / panel.scales**2, panel.assets)

    def gaussian(self) -> Gaussian:
        """Return the model's normal law, in which the assets' specific returns are uncorrelated.

        Returns
        -------
        Gaussian
        """
        mean = self.intercepts + self.loadings @ self.factors.mean()
        return Gaussian.from_factors(
            self.loadings, self.factor_covariance, self.specific_variances, mu=mean
        )

    def _document(self) -> Document:
        table = pd.concat([self.loadings, self.r_squared.rename("r_squared")], axis=1)
        return [tabulate(table, ".4g", corner="Asset", name="loadings")]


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
    pca_loadings : Finds the factors in the returns themselves.
    factor_risk_contributions : Splits a risk among the factors.

    References
    ----------
    Newey and West (1987), "A simple, positive semi-definite, heteroskedasticity and
    autocorrelation consistent covariance matrix".

    Examples
    --------
    >>> market = returns.mean(axis=1).to_frame("market")
    >>> regression_loadings(returns, market).loadings["market"].round(2).to_dict()
    {'AAPL': 1.14, 'JNJ': 0.66, 'JPM': 1.25, 'KO': 0.75, 'XOM': 1.2}
    """
    from statsmodels.regression.linear_model import OLS

    panel, factor_panel = _regression_panels(returns, factors)
    n_rows = len(panel.rows)
    if lags is None:
        lags = math.floor(4 * (n_rows / 100) ** (2 / 9))
    elif lags != 0:
        checks.count(lags, "lags")
    design = np.column_stack([np.ones(n_rows), factor_panel.standardized])
    errors = []
    with threads_for(len(factor_panel.assets)):
        for asset_returns in panel.values.T:
            fit = OLS(asset_returns, design).fit(cov_type="HAC", cov_kwds={"maxlags": lags})
            errors.append(fit.bse[1:] / factor_panel.scales)
    return FactorModel(panel, _factor_table(factor_panel, panel.rows), np.array(errors))


def regress_on_factors(returns: pd.DataFrame, factors: pd.DataFrame) -> FactorModel:
    """Return `regression_loadings` without the standard errors, which take most of its time."""
    panel, factor_panel = _regression_panels(returns, factors)
    return FactorModel(panel, _factor_table(factor_panel, panel.rows))


def _factor_table(factor_panel: Panel, rows: pd.Index) -> pd.DataFrame:
    """Return the factors under the returns' row labels, which an array of factors lacks."""
    return pd.DataFrame(factor_panel.values, rows, factor_panel.assets)


def _regression_panels(returns: Table, factors: Table) -> tuple[Panel, Panel]:
    """Return the returns and the factors on the same rows, checked for a regression."""
    returns, factors = align_with_factors(labels.as_pandas(returns), labels.as_pandas(factors))
    panel = Panel.read(returns)
    values, rows, names = labels.table(factors, "factors")
    if len(rows) != len(panel.rows):
        raise InputError(f"There are {len(panel.rows)} rows of returns and {len(rows)} of factors.")
    min_rows = _ROWS_PER_COEFFICIENT * (len(names) + 1)
    if len(rows) < min_rows:
        raise InputError(f"{len(names)} factors need {min_rows} rows or more, not {len(rows)}.")
    panel.require_variation()
    factor_panel = Panel(values, panel.probabilities, rows, names)
    factor_panel.require_variation()
    factor_panel.require_full_rank(can_shrink=False)
    return panel, factor_panel


def align_with_factors(returns: Table, factors: Table) -> tuple[Table, Table]:
    """Return the returns and the factors in the rows that they share, if both have labels.

    Too few shared rows are refused, and so are tables of different frequencies.
    """
    labelled = pd.DataFrame | pd.Series
    if not (isinstance(returns, labelled) and isinstance(factors, labelled)):
        return returns, factors
    factors = factors.set_axis(match_dates(factors.index, returns.index, "factors"))
    dates = {
        "returns": labels.require_unique(returns.index, "dates in returns"),
        "factors": labels.require_unique(factors.index, "dates in factors"),
    }
    shared = dates["returns"][dates["returns"].isin(dates["factors"])]
    spans = " and ".join(
        f"the {name} run from {labels.show(rows[0])} to {labels.show(rows[-1])}"
        for name, rows in dates.items()
        if len(rows)
    )
    overlap = f"The factors cover {len(shared)} of the {len(returns)} rows of returns: {spans}."
    min_rows = _ROWS_PER_COEFFICIENT * (pd.DataFrame(factors).shape[1] + 1)
    if len(shared) < min(min_rows, len(returns)):
        raise InputError(f"{overlap} Give both on the same dates, for {min_rows} rows or more.")
    if has_dates(dates["returns"]) and len(shared) > 2:
        for name, rows in dates.items():
            typical_step = np.median(np.abs(np.diff(rows.get_indexer(shared))))
            if typical_step > 1:
                raise InputError(
                    f"The {name} have more rows between the shared dates, so the two are of "
                    "different periods. Compound them to the same frequency."
                )
    if len(shared) < _MIN_OVERLAP * len(returns):
        warn(f"{overlap} The loadings rest on those rows alone.", OverlapWarning)
    return returns.loc[shared], factors.loc[shared]


def pca_loadings(returns: Table, n_factors: int, *, standardize: bool = False) -> FactorModel:
    """Take the leading principal components as factors, named PC1, PC2 and so on.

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
    factor_risk_contributions : Splits a risk among the factors.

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
    panel = Panel.read(returns)
    panel.require_variation()
    if checks.flag(standardize, "standardize"):
        centred = panel.standardized
    else:
        centred = panel.values - panel.mean
    with threads_for(len(panel.assets)):
        _, singular_values, eigenvectors = np.linalg.svd(centred, full_matrices=False)
    rank = int((singular_values > _RANK_TOLERANCE * singular_values[0]).sum())
    if checks.count(n_factors, "n_factors") > rank:
        raise InputError(f"These returns have {rank} components, not {n_factors}. Ask for fewer.")

    eigenvectors = eigenvectors[:n_factors]
    sums = eigenvectors.sum(axis=1)
    largest_entries = eigenvectors[range(n_factors), np.abs(eigenvectors).argmax(axis=1)]
    signs = np.sign(np.where(np.abs(sums) > _ZERO_SUM, sums, largest_entries))
    names = [f"PC{k + 1}" for k in range(n_factors)]
    return FactorModel(panel, pd.DataFrame(centred @ eigenvectors.T * signs, panel.rows, names))


def ica_loadings(returns: Table) -> FactorModel:
    """Take the sources of `ICAEstimator` as factors, without fitting laws to them.

    Parameters
    ----------
    returns : array_like or pandas.DataFrame, shape (n_periods, n_assets)

    Returns
    -------
    FactorModel
        Its loadings are the mixing matrix. It has as many factors as assets, and so no noise.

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
    panel = Panel.read(returns)
    panel.require_variation()
    panel.require_full_rank(can_shrink=False)
    with threads_for(len(panel.assets)):
        decomposition = unmix(panel.values, None)
    warn_if_doubtful(decomposition)
    return FactorModel(panel, pd.DataFrame(decomposition.sources, panel.rows, decomposition.names))
