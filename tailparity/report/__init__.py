"""Plots, and the HTML report. They need the extra ``plot``."""
