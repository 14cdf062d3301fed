"""What both backtests run on."""
