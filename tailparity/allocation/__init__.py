"""From a law to risk contributions and weights."""
