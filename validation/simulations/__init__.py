"""The parts of the simulations of intervals and tests."""
