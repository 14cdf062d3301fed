"""The function that a fit climbs."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from tailparity._core.types import Array
from tailparity.estimators._fitting.families import Collapse
from tailparity.estimators._fitting.panel import Panel
from tailparity.estimators.comfort._recursions.backward import gradient
from tailparity.estimators.comfort._recursions.dynamics import SKEW, Dynamics
from tailparity.estimators.comfort._recursions.forward import Pass, run_filter
from tailparity.estimators.comfort._search.coordinates import Coordinates, Structure

_TYPICAL_SHOCK = 0.3  # the median of G when tails are very heavy

# With few rows or light tails, the likelihood can rise all the way to a singular correlation matrix
# in which G alone moves some portfolio. Each row pays for the part of its skew above this value.
MOST_SKEW = 20.0
_PENALTY = 0.1


@dataclass(frozen=True)
class Objective:
    """The log-likelihood of standardized returns, whose rows have weights that average 1."""

    returns: Array
    weights: Array
    coordinates: Coordinates
    shrinkage: float
    floor: float

    @classmethod
    def of(cls, panel: Panel, structure: Structure, shrinkage: float = 0.0) -> "Objective":
        """For one model of a panel."""
        n_rows, n = panel.values.shape
        floor = _TYPICAL_SHOCK * n * panel.resolution()
        weights = n_rows * panel.probabilities
        return cls(panel.standardized, weights, Coordinates(n, structure), shrinkage, floor)

    @cached_property
    def _moments(self) -> tuple[Array, Array]:
        return self.returns.mean(axis=0), self.returns.var(axis=0)

    def at(self, x: Array) -> "Point":
        """Filter the rows. Raises `Collapse` where the likelihood is not finite."""
        model = self.coordinates.decode(x)
        offset = self._moments[0] - model.mu - model.gamma
        presample = self._moments[1] + offset**2
        with np.errstate(all="ignore"):
            run = run_filter(
                model,
                model.first_state(presample),
                self.returns,
                dynamic=self.coordinates.dynamic,
                shrinkage=self.shrinkage,
                floor=self.floor,
            )
            excess = np.log(np.maximum(run.trace.forms[:, SKEW] / MOST_SKEW, 1))
            loglik = float(self.weights @ (run.logliks - _PENALTY * excess**2))
        if not np.isfinite(loglik):
            raise Collapse
        return Point(self, x, model, offset, presample, run, excess, loglik)


@dataclass(frozen=True)
class Point:
    """A vector, its parameters, and the rows under them."""

    objective: Objective
    x: Array
    model: Dynamics
    offset: Array  # the rows' mean less the model's
    presample: Array  # their mean squared deviation from the model's mean
    run: Pass
    excess: Array  # by row, the log of the skew over its limit, or zero
    loglik: float

    @cached_property
    def gradient(self) -> Array:
        """The gradient of `loglik` in the vector."""
        of, model, presample = self.objective, self.model, self.presample
        by_skew = -2 * _PENALTY * of.weights * self.excess / np.exp(self.excess) / MOST_SKEW
        found = gradient(model, self.run, of.weights, by_skew, of.shrinkage, of.floor)
        by_first = found.first_variance
        found.garch[...] += by_first * [
            np.ones(len(presample)),
            presample,
            presample / 2,
            presample,
        ]
        found.location[...] -= 2 * by_first * model.persistence * self.offset
        return of.coordinates.pull_back(self.x, found)
