"""From a law and a measure to weights."""
