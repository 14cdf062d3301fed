"""What COMFORT and the filtered model share: the bases of their filters and estimators."""
