"""Immutable laws: moments, quantiles, expected shortfall and their derivatives."""
