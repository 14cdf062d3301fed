"""Tests for autocorrelation and for volatility clustering in standardized residuals.

References
----------
Ljung and Box (1978), "On a measure of lack of fit in time series models".

Engle (1982), "Autoregressive conditional heteroscedasticity with estimates of the variance of
United Kingdom inflation".
"""

import warnings

import pandas as pd

from tailparity.estimators.volatility._filtered import Filtered

_MAX_LAGS = 10
_ROWS_PER_LAG = 5
_TESTS = ["ljung_box", "ljung_box_p", "ljung_box_squares", "ljung_box_squares_p"]
_TESTS += ["arch_lm", "arch_lm_p"]


def residual_tests(filtered: Filtered) -> pd.DataFrame:
    """Return, by asset, Ljung-Box tests of the residuals and of their squares, and ARCH-LM."""
    from statsmodels.stats.diagnostic import acorr_ljungbox, het_arch

    table = filtered.standardized_residuals
    results = []
    for _, column in table.items():
        residuals = column.dropna().to_numpy()
        lags = min(_MAX_LAGS, len(residuals) // _ROWS_PER_LAG)
        # statsmodels warns that the type of a result will change.
        with warnings.catch_warnings(action="ignore", category=FutureWarning):
            ljung_box = acorr_ljungbox(residuals, [lags]).iloc[0]
            ljung_box_squares = acorr_ljungbox(residuals**2, [lags]).iloc[0]
            arch_lm = tuple(het_arch(residuals, nlags=lags))[:2]
        results.append([*ljung_box, *ljung_box_squares, *arch_lm])
    return pd.DataFrame(results, table.columns, _TESTS)
