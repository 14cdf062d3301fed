"""What every layer may use: errors, checks, labels, dates, limits and compilation."""
