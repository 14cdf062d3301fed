"""COMFORT's passes through the rows, compiled."""
