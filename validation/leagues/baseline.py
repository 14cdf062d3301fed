"""Filtered historical simulation of each book's own returns, with a Gaussian GJR(1,1) of arch."""

import numpy as np
import pandas as pd
from arch import arch_model
from numpy.lib.stride_tricks import sliding_window_view

import tailparity as tp
from leagues.markets import STEP, Market


def backtest(
    market: Market, book: pd.DataFrame, levels: list[float]
) -> dict[float, tp.RiskBacktest]:
    """Return the baseline's results for one book by level, as `backtest_risk` gives them."""
    window = market.window
    parts = {level: [] for level in levels}
    for first, weights in zip(market.fits(), book.to_numpy(), strict=True):
        returns = market.returns.iloc[first - window : first + STEP] @ weights
        unit = returns.iloc[:window].std()
        model = arch_model(returns.to_numpy() / unit, o=1, rescale=False)
        fit = model.fit(last_obs=window, disp="off", show_warning=False)
        forecast_volatility = np.sqrt(fit.forecast(start=window - 1).variance.to_numpy()[:-1, 0])
        scales = unit * np.append(fit.conditional_volatility[:window], forecast_volatility)
        mean = unit * fit.params["mu"]
        residuals = (returns.to_numpy() - mean) / scales
        residual_windows = np.sort(sliding_window_view(residuals[:-1], window))
        pit = (residual_windows < residuals[window:, None]).mean(axis=1)
        for level in levels:
            quantiles = np.quantile(residual_windows, 1 - level, axis=1)
            tails = np.mean(residual_windows, axis=1, where=residual_windows <= quantiles[:, None])
            var, es = (-mean - scales[window:] * x for x in (quantiles, tails))
            columns = {"returns": returns.iloc[window:], "pit": pit, "var": var, "es": es}
            parts[level].append(pd.DataFrame(columns))
    no_incidents = pd.DataFrame()
    return {
        level: tp.RiskBacktest(pd.concat(parts[level]), level, no_incidents, no_incidents)
        for level in levels
    }
