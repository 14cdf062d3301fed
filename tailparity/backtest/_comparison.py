"""`compare_forecasts`: which model's VaR and ES are better, and whether that could be chance."""

import math
from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from scipy import stats

from tailparity._core import checks, labels
from tailparity._core.errors import InputError
from tailparity._core.types import Array, Seed
from tailparity.backtest._risk_results import RiskBacktest
from tailparity.backtest._scoring import fissler_ziegel_score

_TestsByBook: TypeAlias = dict[Any, RiskBacktest]

_MIN_SHARED_ROWS = 20
_BOOTSTRAP_SAMPLES = 2000
_CONFIDENCE_SET_SIZE = 0.1  # arch asks for it, though the p-values do not depend on it


def compare_forecasts(
    tests: Mapping[Any, RiskBacktest | Mapping[Any, RiskBacktest]],
    *,
    baseline: Any = None,
    random_state: Seed = 0,
) -> pd.DataFrame:
    """Rank models by the Fissler-Ziegel score of their VaR and ES, on the rows that all forecast.

    Parameters
    ----------
    tests : dict
        By model: what `backtest_risk` gave at one level, for the same weights or the same books.
        The books' scores are averaged in each row.
    baseline : optional
        The name of the model that the others are compared with. By default the first.
    random_state : int, numpy.random.Generator or None, default 0
        For the bootstrap of the model confidence set.

    Returns
    -------
    pandas.DataFrame
        A row per model, the best first. `difference` is its `fz_score` less the baseline's, so
        below zero is better. It has a Newey-West `standard_error`, and the two-sided `p_value` of
        the Diebold-Mariano test. `confidence_set_p` is the model's p-value in the model confidence
        set: the models above 0.1 are those that the data cannot tell from the best.

    See Also
    --------
    backtest_risk : Makes the forecasts.

    References
    ----------
    Fissler and Ziegel (2016), "Higher Order Elicitability and Osband's Principle".

    Diebold and Mariano (1995), "Comparing Predictive Accuracy".

    Newey and West (1987), "A Simple, Positive Semi-Definite, Heteroskedasticity and Autocorrelation
    Consistent Covariance Matrix".

    Hansen, Lunde and Nason (2011), "The Model Confidence Set".

    Examples
    --------
    >>> returns = MGHyp(-1.5, 1, 0, 0, [[1e-4]]).sample(3000, 0)
    >>> models = {"normal": GaussianEstimator(), "t": MGHypEstimator("t")}
    >>> tests = {x: backtest_risk(returns, models[x], 1, window=500, step=500) for x in models}
    >>> compare_forecasts(tests).index.tolist()
    ['t', 'normal']
    """
    if not isinstance(tests, Mapping) or len(tests) < 2:
        raise InputError("tests must be a dict, by model, of two or more results of backtest_risk.")
    names = list(tests)
    if baseline is None:
        baseline = names[0]
    if baseline not in names:
        raise InputError(f"Unknown baseline {baseline!r}. Choose from {labels.listing(names)}.")
    by_model = {name: _parse_tests(name, given) for name, given in tests.items()}
    rows = _shared_rows(by_model, baseline)

    # The columns are numbered, because pandas would take names that are tuples for levels.
    scores = pd.DataFrame(
        {k: _score_rows(name, by_model[name], rows) for k, name in enumerate(names)}
    )
    differences = scores.sub(scores[names.index(baseline)], axis=0)
    standard_errors = differences.apply(lambda column: _newey_west_error(column.to_numpy()))
    diebold_mariano = (differences.mean() / standard_errors).fillna(0)
    breach_rates = [
        np.mean([test.breaches[rows] for test in books.values()]) for books in by_model.values()
    ]
    columns = {
        "n_rows": len(rows),
        "breach_rate": breach_rates,
        "fz_score": scores.mean(),
        "difference": differences.mean(),
        "standard_error": standard_errors,
        "p_value": 2 * stats.norm.sf(diebold_mariano.abs()),
        "confidence_set_p": _confidence_set_p(scores.to_numpy(), checks.generator(random_state)),
    }
    table = pd.DataFrame(columns).set_axis(pd.Index(names, name="model", tupleize_cols=False))
    return table.sort_values("fz_score", kind="stable")


def _parse_tests(model: object, given: Any) -> _TestsByBook:
    """Return one model's tests by book. A single test is named None."""
    tests = dict(given) if isinstance(given, Mapping) else {None: given}
    are_tests = all(isinstance(test, RiskBacktest) for test in tests.values())
    if not are_tests or len({test.level for test in tests.values()}) != 1:
        raise InputError(f"The tests of {model} must come from backtest_risk, at one level.")
    return tests


def _shared_rows(by_model: dict[Any, _TestsByBook], baseline: object) -> pd.Index:
    """Return the rows that every test has. Refuse tests of other books, levels or returns."""
    reference = by_model[baseline]
    rows = next(iter(reference.values())).returns.index
    for model, tests in by_model.items():
        same_books = tests.keys() == reference.keys()
        if not same_books or any(tests[book].level != reference[book].level for book in tests):
            raise InputError(f"{model} and {baseline} differ in books or level. Test them alike.")
        for test in tests.values():
            rows = rows.intersection(test.returns.index, sort=False)
    if len(rows) < _MIN_SHARED_ROWS:
        raise InputError(f"The tests share only {len(rows)} rows. Run them on the same returns.")
    for model, tests in by_model.items():
        for book, test in tests.items():
            if not np.allclose(test.returns[rows], reference[book].returns[rows]):
                raise InputError(
                    f"{model} and {baseline} forecast different returns, so their scores cannot be "
                    "compared. Give both the same weights."
                )
    return rows


def _score_rows(model: object, tests: _TestsByBook, rows: pd.Index) -> Array:
    """Return a model's Fissler-Ziegel score in each of the rows, averaged over its books."""
    scores = []
    for test in tests.values():
        returns = test.returns.loc[rows].to_numpy()
        var = test.value_at_risk.loc[rows].to_numpy()
        es = test.expected_shortfall.loc[rows].to_numpy()
        if not (np.isfinite(es) & (es > 0)).all():
            raise InputError(
                f"The score needs a positive, finite ES, which {model} lacks in some row."
            )
        scores.append(fissler_ziegel_score(returns, var, es, 1 - test.level))
    return np.asarray(np.mean(scores, axis=0))


def _newey_west_error(differences: Array) -> float:
    """Return the Newey-West standard error of the mean of n score differences.

    Volatility clustering makes the differences persistent, so the Bartlett kernel has sqrt(n) lags.
    """
    from arch.covariance.kernel import Bartlett

    n = len(differences)
    long_run_variance = np.asarray(Bartlett(differences, bandwidth=math.isqrt(n)).cov.long_run)
    return math.sqrt(max(long_run_variance.item(), 0) / n)


def _confidence_set_p(scores: Array, rng: np.random.Generator) -> Array:
    """Return each column's p-value in the model confidence set of Hansen, Lunde and Nason.

    Equal columns are tested once, because their difference has no variance.
    """
    from arch.bootstrap import MCS

    distinct, positions = np.unique(scores, axis=1, return_inverse=True)
    if distinct.shape[1] == 1:
        return np.ones(scores.shape[1])
    confidence_set = MCS(distinct, _CONFIDENCE_SET_SIZE, _BOOTSTRAP_SAMPLES, seed=rng)
    confidence_set.compute()
    return np.asarray(confidence_set.pvalues.sort_index().to_numpy().ravel()[positions.ravel()])
