"""Statistical tests and scoring functions for VaR and ES forecasts.

Every array has one entry per forecast. VaR and ES are positive losses, `pit` is the probability
integral transform F_t(r_t) of each return, and `p` is the probability of a breach, 1 - level.

References
----------
Acerbi and Székely (2014), "Back-testing Expected Shortfall".
Basel Committee on Banking Supervision (1996), "Supervisory Framework for the Use of 'Backtesting'
in Conjunction with the Internal Models Approach to Market Risk Capital Requirements".
Christoffersen (1998), "Evaluating Interval Forecasts".
Diebold, Gunther and Tay (1998), "Evaluating Density Forecasts with Applications to Financial Risk
Management".
Du and Escanciano (2017), "Backtesting Expected Shortfall: Accounting for Tail Risk".
Fissler and Ziegel (2016), "Higher Order Elicitability and Osband's Principle".
Koenker and Bassett (1978), "Regression Quantiles".
Kupiec (1995), "Techniques for Verifying the Accuracy of Risk Measurement Models".
Patton, Ziegel and Chen (2019), "Dynamic Semiparametric Models for Expected Shortfall (and
Value-at-Risk)".
"""

import numpy as np
from scipy import stats

from tailparity._core.types import Array

_BASEL_WINDOW = 250  # the latest forecasts, on which the traffic light is judged


def forecast_statistics(
    returns: Array, var: Array, es: Array, pit: Array, p: float
) -> dict[str, float | str]:
    """Return every test and mean score, under its name in `RiskBacktest.summary`.

    The tests of VaR are arch's: Kupiec's proportion of failures, Christoffersen's independence and
    conditional coverage, and the Basel traffic light. The PIT is tested for uniformity, as Diebold,
    Gunther and Tay propose, by the Kolmogorov-Smirnov test.
    """
    from arch.univariate import backtest

    breaches = returns < -var
    conditional_coverage = backtest.christoffersen_conditional_coverage(returns, var, p)
    traffic_light = backtest.traffic_light(returns, var, p, min(_BASEL_WINDOW, len(returns)))
    es_z = du_escanciano_z(pit, p)
    return {
        "n_rows": len(returns),
        "breaches": int(breaches.sum()),
        "breach_rate": float(breaches.mean()),
        "kupiec_p": float(backtest.kupiec_pof(returns, var, p).pval),
        "independence_p": float(backtest.christoffersen_independence(returns, var).pval),
        "christoffersen_p": float(conditional_coverage.pval),
        "traffic_light": traffic_light.zone,
        "es_z": es_z,
        "es_p": float(2 * stats.norm.sf(abs(es_z))),
        "tail_loss_ratio": tail_loss_ratio(returns, var, es, p),
        "pit_p": float(stats.kstest(pit, "uniform").pvalue),
        "quantile_score": float(quantile_score(returns, var, p).mean()),
        "fz_score": float(fissler_ziegel_score(returns, var, es, p).mean()),
    }


def du_escanciano_z(pit: Array, p: float) -> float:
    """Return the z-score of Du and Escanciano's unconditional test of ES.

    The cumulative violation H_t = max(p - pit_t, 0) / p says how deep into the forecast tail a
    return fell. Under a correct forecast it has mean p/2 and variance p(1/3 - p/4). A z-score above
    0 means that ES was too low.
    """
    violations = np.maximum(p - pit, 0) / p
    standard_error = np.sqrt(p * (1 / 3 - p / 4) / len(violations))
    return float((violations.mean() - p / 2) / standard_error)


def tail_loss_ratio(returns: Array, var: Array, es: Array, p: float) -> float:
    """Return the sum of loss / ES over the breaches, divided by the expected number of breaches.

    This is 1 - Z_2, where Z_2 is Acerbi and Székely's second statistic. A correct forecast gives 1.
    """
    breaches = returns < -var
    return float(np.sum(-returns[breaches] / es[breaches]) / (p * len(returns)))


def quantile_score(returns: Array, var: Array, p: float) -> Array:
    """Return the pinball loss of each VaR forecast: Koenker and Bassett's check function."""
    return np.asarray(p * (returns + var) + np.maximum(-returns - var, 0))


def fissler_ziegel_score(returns: Array, var: Array, es: Array, p: float) -> Array:
    """Return Fissler and Ziegel's joint score of each VaR and ES forecast. Lower is better.

    It is the FZ0 form of Patton, Ziegel and Chen, whose differences do not depend on the unit:

        max(loss - VaR, 0) / (p ES) + VaR / ES + log ES - 1
    """
    excess_loss = np.maximum(-returns - var, 0)
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.asarray(excess_loss / (p * es) + var / es + np.log(es) - 1)
