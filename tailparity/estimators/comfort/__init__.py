"""COMFORT: GARCH scales by asset, a correlation matrix, and one shock that all assets share."""
