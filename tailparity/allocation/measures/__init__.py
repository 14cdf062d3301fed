"""Risk measures. Each turns a joint law into risk as a function of the weights."""
