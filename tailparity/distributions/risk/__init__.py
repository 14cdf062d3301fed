"""Risk as a function of the weights, with its derivatives."""
