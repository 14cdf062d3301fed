"""The search for COMFORT's highest likelihood."""
