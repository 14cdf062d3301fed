"""The rows of the benchmark table, by subject."""
