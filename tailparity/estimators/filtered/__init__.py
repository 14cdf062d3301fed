"""Filtered and smoothed historical simulation, with a market mode."""
