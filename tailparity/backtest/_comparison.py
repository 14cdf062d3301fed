"""Which model's risk forecasts are better, and whether that could be chance."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from tailparity._core import checks, labels
from tailparity._core.errors import InputError
from tailparity._core.types import Array, Seed
from tailparity.backtest._results import RiskBacktest
from tailparity.backtest._scoring import fissler_ziegel_score

_FEWEST_ROWS = 20
_RESAMPLES = 2000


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
        The name of the model that the others are held against. By default the first.
    random_state : int, numpy.random.Generator or None, default 0
        For the bootstrap.

    Returns
    -------
    pandas.DataFrame
        A row per model, the best first. `difference` is its `fz_score` less the baseline's, so
        below zero is better. That has a `standard_error`, and Diebold and Mariano's `p_value`.
        `confidence_set_p` is its p-value in the model confidence set of Hansen, Lunde and Nason:
        the models above 0.1 are those that the data cannot tell from the best.

    See Also
    --------
    backtest_risk : Makes the forecasts.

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
    names = [*tests]
    baseline = names[0] if baseline is None else baseline
    if baseline not in names:
        raise InputError(f"Unknown baseline {baseline!r}. Choose from {labels.listing(names)}.")
    books = {name: _by_book(name, found) for name, found in tests.items()}
    rows = _shared_rows(books, baseline)
    scores = pd.DataFrame({k: _row_scores(name, books[name], rows) for k, name in enumerate(names)})
    differences = scores.sub(scores[names.index(baseline)], axis=0)
    errors = differences.apply(lambda column: _standard_error(column.to_numpy()))
    table = {
        "n_rows": len(rows),
        "breach_rate": [
            np.mean([x.breaches[rows] for x in books[name].values()]) for name in names
        ],
        "fz_score": scores.mean(),
        "difference": differences.mean(),
        "standard_error": errors,
        "p_value": 2 * stats.norm.sf((differences.mean().abs() / errors).fillna(0)),
        "confidence_set_p": _confidence_set(scores.to_numpy(), checks.generator(random_state)),
    }
    ranked = pd.DataFrame(table).set_axis(pd.Index(names, name="model", tupleize_cols=False))
    return ranked.sort_values("fz_score", kind="stable")


def _by_book(name: Any, found: Any) -> dict[Any, RiskBacktest]:
    books = dict(found) if isinstance(found, Mapping) else {None: found}
    valid = all(isinstance(test, RiskBacktest) for test in books.values())
    if not valid or len({test.level for test in books.values()}) != 1:
        raise InputError(f"The tests of {name} must come from backtest_risk, at one level.")
    return books


def _shared_rows(books: dict[Any, dict[Any, RiskBacktest]], baseline: Any) -> pd.Index:
    """Those that every test has, provided that all tests are of the same books."""
    own = books[baseline]
    rows = next(iter(own.values())).returns.index
    for name, tests in books.items():
        if tests.keys() != own.keys() or any(tests[x].level != own[x].level for x in own):
            raise InputError(f"{name} and {baseline} differ in books or level. Test them alike.")
        for test in tests.values():
            rows = rows.intersection(test.returns.index, sort=False)
    if len(rows) < _FEWEST_ROWS:
        raise InputError(f"The tests share only {len(rows)} rows. Run them on the same returns.")
    for name, tests in books.items():
        if not all(np.allclose(tests[x].returns[rows], own[x].returns[rows]) for x in own):
            raise InputError(
                f"{name} and {baseline} forecast different returns, so their scores cannot be "
                "compared. Give both the same weights."
            )
    return rows


def _row_scores(name: Any, books: dict[Any, RiskBacktest], rows: pd.Index) -> Array:
    scores = []
    for test in books.values():
        series = test.returns, test.value_at_risk, test.expected_shortfall
        returns, var, es = (x.loc[rows].to_numpy() for x in series)
        if not (np.isfinite(es) & (es > 0)).all():
            raise InputError(
                f"The score needs a positive, finite ES, which {name} lacks in some row."
            )
        scores.append(fissler_ziegel_score(returns, var, es, 1 - test.level))
    return np.asarray(np.mean(scores, axis=0))


def _standard_error(differences: Array) -> float:
    """Of their mean, by Newey and West. Volatility makes it persist for long, so lags are many."""
    from arch.covariance.kernel import Bartlett

    variance = Bartlett(differences, bandwidth=math.isqrt(len(differences))).cov.long_run
    return math.sqrt(max(float(np.asarray(variance).item()), 0) / len(differences))


def _confidence_set(scores: Array, rng: np.random.Generator) -> Array:
    """Each column's p-value. Equal columns are tested once, since their difference cannot vary."""
    from arch.bootstrap import MCS

    distinct, places = np.unique(scores, axis=1, return_inverse=True)
    if distinct.shape[1] == 1:
        return np.ones(scores.shape[1])
    test = MCS(distinct, 0.1, _RESAMPLES, seed=rng)
    test.compute()
    return np.asarray(test.pvalues.sort_index().to_numpy().ravel()[places.ravel()])
