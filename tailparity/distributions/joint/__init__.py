"""Laws of all assets together."""
