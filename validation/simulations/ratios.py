"""How often likelihood-ratio tests at 5% reject a true restriction, and a false one.

A p-value that is simulated would take 199 refits of both models for each sample. So those tests are
judged by the warp-speed method of Giacomini, Politis and White (2013), "A warp-speed method for
conducting Monte Carlo experiments involving bootstrap estimators": each sample has one simulated
statistic, and all of those together give the critical value.
"""

from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import tailparity as tp
from simulations.truths import CORRELATION, DISPERSION, MEAN, NIG, VOLATILITY
from tailparity import ComfortEstimator, GaussianEstimator, MGHypEstimator
from tailparity.estimators._likelihood_ratio import _gain, _simulate_gain

_SIZE = 0.05
_N_ROWS = 500
_NORMAL = tp.Gaussian(MEAN, DISPERSION)


def _student(df: float) -> tp.MGHyp:
    return tp.MGHyp(-df / 2, df - 2, 0, MEAN, DISPERSION)


def _comfort(alpha: float, beta: float, leverage: float = 0) -> tp.Comfort:
    omega = (1 - alpha - beta - leverage / 2) * VOLATILITY**2
    mixing = tp.GIG(-0.5, 2, 2)
    return tp.Comfort(MEAN, omega, alpha, beta, CORRELATION, mixing=mixing, leverage=leverage)


class Case(NamedTuple):
    """Two models, a truth under which the first holds, and one under which it does not."""

    restricted: Any
    full: Any
    null: Any
    alternative: Any
    n_samples: int = 1000  # under the null. The alternative gets a fifth as many.
    is_simulated: bool = False


CASES = {
    "Symmetry of NIG": Case(
        MGHypEstimator("nig"),
        MGHypEstimator("nig", True),
        NIG,
        tp.MGHyp(-0.5, 1.2, 1.2, MEAN, DISPERSION, -0.2 * VOLATILITY),
    ),
    "5 degrees of freedom": Case(
        MGHypEstimator("t", fixed={"lam": -2.5}), MGHypEstimator("t"), _student(5), _student(8)
    ),
    "NIG in GH": Case(MGHypEstimator("nig"), MGHypEstimator("gh"), NIG, _student(4)),
    "Normal in t": Case(GaussianEstimator(), MGHypEstimator("t"), _NORMAL, _student(25), 2000),
    "t in GH": Case(MGHypEstimator("t"), MGHypEstimator("gh"), _student(5), NIG),
    "GARCH in GJR": Case(
        ComfortEstimator(),
        ComfortEstimator(volatility="gjr"),
        _comfort(0.08, 0.89),
        _comfort(0.03, 0.89, 0.1),
        500,
    ),
    "Normal in skewed t": Case(
        GaussianEstimator(), MGHypEstimator("t", True), _NORMAL, _student(25), 500, True
    ),
    "NIG in COMFORT": Case(
        MGHypEstimator(), ComfortEstimator(), NIG, _comfort(0.04, 0.9), 400, True
    ),
}


def _rejections(case: Case, truth: Any, n_samples: int, rng: np.random.Generator) -> np.ndarray:
    """Return whether the test rejects in each sample for which it gives an answer."""
    draw = truth.simulate if isinstance(truth, tp.Comfort) else truth.sample
    outcomes = []
    for _ in range(n_samples):
        returns = draw(_N_ROWS, rng)
        with suppress(tp.InputError):
            fits = case.restricted.fit(returns), case.full.fit(returns)
            if case.is_simulated:
                outcomes.append((_gain(*fits), _simulate_gain(*fits, rng)))
            else:
                outcomes.append(tp.likelihood_ratio_test(*fits).pvalue <= _SIZE)
    if not case.is_simulated:
        return np.array(outcomes)
    actual, simulated = np.transpose(outcomes)
    return actual > np.quantile(simulated, 1 - _SIZE)


def size_and_power(seed: int) -> pd.DataFrame:
    """Return each test's rates of rejection, in percent."""
    rows = {}
    for number, (name, case) in enumerate(CASES.items()):
        rng = np.random.default_rng([seed, number])
        true = _rejections(case, case.null, case.n_samples, rng)
        false = _rejections(case, case.alternative, case.n_samples // 5, rng)
        variance = _SIZE * (1 - _SIZE) / len(true) * (1 + case.is_simulated)
        rows[name] = {
            "size": 100 * true.mean(),
            "error": 100 * np.sqrt(variance),
            "power": 100 * false.mean(),
            "samples": case.n_samples,
            "refused": case.n_samples - len(true),
        }
    return pd.DataFrame(rows).T
