"""The parts of the league of risk forecasts."""
