"""Filtered historical simulation, with a market mode and a kernel.

`_model` has the equations, and is the place to start. Returns then pass through the modules in this
order:

- `_screening` turns stale prices and bad ticks into gaps, and caps outliers.
- `_fit` estimates the parameters, with the GJR(1,1) fits of `_gjr`.
- `_model` filters the returns into volatilities and standardized shocks.
- `_scenarios` turns those shocks into the next period's law, and into paths.

`_filter` holds the parameters with the rows seen so far, and is what a file keeps. `_estimator` is
the public class.
"""
