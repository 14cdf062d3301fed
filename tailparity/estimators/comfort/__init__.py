"""COMFORT: a GARCH scale for each asset, a correlation matrix, and a shock that all assets share.

Start with `_dynamics`, which has the equations and the notation. `_likelihood` and `_simulation`
run those equations through many periods, and `_search` maximizes the likelihood. The public
classes are in `_model` and `_estimator`.
"""
