"""From tables of prices to returns."""
