"""Filtered historical simulation, with a market mode and a kernel.

`_model` has the equations, and is the place to start. Returns then pass through the modules in this
order:

- `_screening` turns stale prices and bad ticks into gaps, and caps outliers.
- `_blocks`, `_spanning` and `_lags` find unrelated, spanned and lagging assets, with the help of
  `_components`.
- `_fit` estimates the parameters, with the GJR(1,1) fits of `_gjr` and the modes of `_cleaning`.
- `_model` filters the returns into volatilities and standardized shocks.
- `_scenarios` turns those shocks into the next period's law, and `_paths` into paths.
- `_doubts` warns of the forecasts that are likely to be wrong.

`_filter` holds the parameters with the rows seen so far, in the tables of `_growing`, and `_saved`
writes them for a file. `_estimator` is the public class.
"""
