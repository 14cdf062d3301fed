"""Probabilities that are tilted by an exponential, without overflow."""

import math

import numpy as np

from tailparity._core.types import Array


def tilted_masses(masses: Array, exponents: Array) -> tuple[Array, float]:
    """The masses times exp(exponents), scaled to sum to 1, and the log of that scale."""
    top = float(exponents.max(where=masses > 0, initial=-np.inf))
    tilted = masses * np.exp(np.minimum(exponents - top, 0))
    total = float(tilted.sum())
    return tilted / total, top + math.log(total)
