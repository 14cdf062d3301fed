"""Several families fitted to the same returns, in one table."""

from collections.abc import Iterable

import pandas as pd

from tailparity._core import checks
from tailparity._core.errors import InputError
from tailparity._core.types import Table
from tailparity.estimators._classical import GaussianEstimator
from tailparity.estimators._fitting.families import MODELS
from tailparity.estimators._fitting.panel import Panel
from tailparity.estimators._fitting.shrinkage import Shrinkage
from tailparity.estimators.gh._estimator import MGHypEstimator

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
