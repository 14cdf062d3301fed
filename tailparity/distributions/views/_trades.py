"""A portfolio's risk after a trade in each single asset."""

import math

import numpy as np

from tailparity._core.types import Array
from tailparity.distributions.joint._base import JointLaw
from tailparity.distributions.joint._smoothed import Smoothed
from tailparity.distributions.univariate._mixture import NormalMixture

_ROUNDING = 1e-12  # of the kernel's variance before the trade


def shortfalls_after(law: JointLaw, weights: Array, trades: Array, p: float) -> Array:
    """The ES of the weights with the first trade, with the second in its place, and so on."""
    if isinstance(law, Smoothed):
        return _of_smoothed(law, weights, trades, p)
    function, found = law.shortfall_function(p), np.zeros(len(weights))
    for i, trade in enumerate(trades):
        traded = weights + trade * np.eye(1, len(weights), i)[0]
        found[i] = function(traded).value if traded.any() else 0
    return found


def _of_smoothed(law: Smoothed, weights: Array, trades: Array, p: float) -> Array:
    """Each takes one column of the centers, where a new portfolio would take them all."""
    kernel, outcomes = law._kernel.matrix, weights @ law._mu + law._centers @ weights
    products, found = kernel @ weights, np.zeros(len(weights))
    variances = weights @ products + trades * (2 * products + trades * kernel.diagonal())
    for i, trade in enumerate(trades):
        centers = outcomes + trade * (law._mu[i] + law._centers[:, i])
        if variances[i] > _ROUNDING * (weights @ products):
            held = NormalMixture(centers, law._probabilities, math.sqrt(variances[i]), law._chances)
            found[i] = held._shortfall(p)
        else:
            found[i] = -law._probabilities @ centers
    return found
