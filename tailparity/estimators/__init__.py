"""From returns to a law."""
