"""Tests of what a volatility model left unexplained."""

import warnings

import pandas as pd

from tailparity.estimators.volatility._filtered import Filtered

_LAGS = 10


def residual_tests(filtered: Filtered) -> pd.DataFrame:
    """Ljung-Box on the residuals and on their squares, and Engle's ARCH-LM."""
    from statsmodels.stats.diagnostic import acorr_ljungbox, het_arch

    residuals, rows = filtered.standardized_residuals, []
    for _, series in residuals.items():
        column = series.dropna().to_numpy()
        lags = min(_LAGS, len(column) // 5)
        with warnings.catch_warnings(action="ignore", category=FutureWarning):  # of a result's type
            plain, squares = (acorr_ljungbox(x, [lags]).iloc[0] for x in (column, column**2))
            rows.append([*plain, *squares, *tuple(het_arch(column, nlags=lags))[:2]])
    tests = ("ljung_box", "ljung_box_squares", "arch_lm")
    return pd.DataFrame(rows, residuals.columns, [name + p for name in tests for p in ("", "_p")])
