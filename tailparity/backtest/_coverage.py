"""Tests and scores of VaR and ES forecasts. `p` is the probability of a breach."""

from typing import Any

import numpy as np
from scipy import stats

from tailparity._core.types import Array

_BASEL_ROWS = 250


def du_escanciano(transforms: Array, p: float) -> float:
    """The z-score of how deep into the forecast tail the returns fell. Above 0, ES was too low."""
    depths = np.maximum(p - transforms, 0) / p
    return float((depths.mean() - p / 2) / np.sqrt(p * (1 / 3 - p / 4) / len(depths)))


def fissler_ziegel(returns: Array, var: Array, es: Array, p: float) -> Array:
    """Each row's score of VaR and ES together. Its differences do not depend on the unit."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.asarray(np.maximum(-returns - var, 0) / (p * es) + var / es + np.log(es) - 1)


def verdicts(returns: Array, var: Array, es: Array, transforms: Array, p: float) -> dict[str, Any]:
    """Every test and score, by name."""
    from arch.univariate import backtest

    breaches, excess = returns < -var, np.maximum(-returns - var, 0)
    depth, recent = du_escanciano(transforms, p), min(_BASEL_ROWS, len(returns))
    return {
        "n_rows": len(returns),
        "breaches": int(breaches.sum()),
        "breach_rate": float(breaches.mean()),
        "kupiec_p": float(backtest.kupiec_pof(returns, var, p).pval),
        "independence_p": float(backtest.christoffersen_independence(returns, var).pval),
        "christoffersen_p": float(
            backtest.christoffersen_conditional_coverage(returns, var, p).pval
        ),
        "traffic_light": backtest.traffic_light(returns, var, p, recent).zone,
        "es_z": depth,
        "es_p": float(2 * stats.norm.sf(abs(depth))),
        "tail_loss_ratio": float(np.sum(-returns[breaches] / es[breaches]) / (p * len(returns))),
        "pit_p": float(stats.kstest(transforms, "uniform").pvalue),
        "quantile_score": float(np.mean(p * (returns + var) + excess)),
        "fz_score": float(fissler_ziegel(returns, var, es, p).mean()),
    }
