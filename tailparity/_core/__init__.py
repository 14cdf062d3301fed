"""What every layer may use: errors, checks, labels, dates, compilation and line searches."""
