"""The vector that a fit moves, for returns of mean 0 and variance 1. Its bounds form a box.

In order: omega, the news coefficients and the memory, each by asset; the free shape values; DCC's
news and memory; mu and gamma; the correlations above the diagonal. The memory is beta as a share
of what the news leaves of the greatest persistence. GJR has one news coefficient for gains and one
for losses.

The function that a fit climbs.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from tailparity._core.types import Array
from tailparity.distributions import PLAIN, gig_integrals, log_mode
from tailparity.estimators._fitting.families import Collapse, Family
from tailparity.estimators._fitting.panel import Panel
from tailparity.estimators.comfort._dynamics import GAUSSIAN, SKEW, Dynamics
from tailparity.estimators.comfort._likelihood import Gradient, Pass, gradient, run_filter

VOLATILITIES = {"constant": 0, "garch": 1, "gjr": 2}  # the number of news coefficients
MOST_PERSISTENCE = 0.9999
MOST_NEWS = 0.999
LEAST_OMEGA = 1e-10  # keeps every variance positive
_LEAST_ROOM = 1e-9  # for beta, so that news which takes all the persistence divides by no zero
_ROUNDING = 1e-13  # by which a step to a bound may miss it


class Structure(NamedTuple):
    """Which parameters a model has."""

    family: str
    skew: bool
    volatility: str
    dynamic: bool


class Coordinates:
    """The layout of the vector for one model, and the maps between it and `Dynamics`."""

    def __init__(self, n: int, structure: Structure) -> None:
        family, skew, volatility, dynamic = structure
        self.n, self.skew, self.dynamic = n, skew, dynamic and n > 1
        self.family = None if family == "gaussian" else Family.from_name(family, n)
        self.n_news = VOLATILITIES[volatility]
        self.n_garch = self.n_news + 2 if self.n_news else 1
        self.above = np.triu(np.ones((n, n), dtype=bool), 1)
        n_shape = self.family.n_free if self.family else 0
        sizes = [self.n_garch * n, n_shape, 2 * self.dynamic, (1 + skew) * n, n * (n - 1) // 2]
        edges = np.cumsum([0, *sizes]).tolist()
        self.garch, self.shape, self.dcc, self.location, self.correlation = map(
            slice, edges[:-1], edges[1:]
        )
        self.size: int = edges[-1]

    @cached_property
    def bounds(self) -> tuple[Array, Array]:
        """The least and the greatest vector."""
        lower, upper = np.full(self.size, -np.inf), np.full(self.size, np.inf)
        lower[self.garch] = np.repeat([LEAST_OMEGA, 0, 0, 0][: self.n_garch], self.n)
        most = [np.inf, *[MOST_NEWS] * self.n_news, 1]
        upper[self.garch] = np.repeat(most[: self.n_garch], self.n)
        if self.family:
            lower[self.shape], upper[self.shape] = self.family.lower[:-1], self.family.upper[:-1]
        if self.dynamic:
            lower[self.dcc], upper[self.dcc] = 0, (0.5, 1)
        return lower, upper

    def rows(self, x: np.ndarray) -> np.ndarray:
        """A view of the GARCH part, with a column per asset."""
        return x[self.garch].reshape(-1, self.n)

    def matrix(self, entries: Array) -> Array:
        """The symmetric matrix that has these entries above a diagonal of zeros."""
        upper = np.zeros((self.n, self.n))
        upper[self.above] = entries
        return upper + upper.T

    def decode(self, x: Array) -> Dynamics:
        """The parameters."""
        rows, location = self.rows(x), x[self.location]
        alpha = leverage = beta = np.zeros(self.n)
        if self.n_news:
            alpha, leverage = rows[1], rows[-2] - rows[1]
            beta = rows[-1] * (MOST_PERSISTENCE - alpha - leverage / 2)
        a, memory = x[self.dcc].tolist() or (0.0, 0.0)
        return Dynamics(
            location[: self.n],
            location[self.n :] if self.skew else np.zeros(self.n),
            rows[0],
            alpha,
            leverage,
            beta,
            self.matrix(x[self.correlation]) + np.eye(self.n),
            a,
            memory * (MOST_PERSISTENCE - a),
            self.family.parameters(self._unit_mean(x)) if self.family else GAUSSIAN,
        )

    def encode(self, model: Dynamics) -> Array:
        """The nearest vector within the bounds, for parameters from any family."""
        x, mean = np.empty(self.size), model.alpha + model.leverage / 2
        news = [model.alpha, model.alpha + model.leverage] if self.n_news == 2 else [mean]
        memory = model.beta / np.maximum(MOST_PERSISTENCE - mean, _LEAST_ROOM)
        self.rows(x)[...] = [model.omega, *news, memory][: self.n_garch]
        if self.family:
            chi, psi = quadrant_point(model)
            x[self.shape] = self.family.shape_near(chi, psi, 0)[:-1]
        if self.dynamic:
            x[self.dcc] = model.dcc_a, model.dcc_b / (MOST_PERSISTENCE - model.dcc_a)
        x[self.location] = np.concatenate([model.mu, model.gamma][: 1 + self.skew])
        x[self.correlation] = model.correlation[self.above]
        return self.within_bounds(x)

    def within_bounds(self, x: Array) -> Array:
        """The vector, put on each bound that it passes or misses only by rounding."""
        lower, upper = self.bounds
        return np.where(x < lower + _ROUNDING, lower, np.where(x > upper - _ROUNDING, upper, x))

    def garch_jacobian(self, x: Array) -> Array:
        """The derivatives of (omega, alpha, leverage, beta), indexed [coordinate, that, asset]."""
        rows, jacobian = self.rows(x), np.zeros((self.n_garch, 4, self.n))
        jacobian[0, 0] = 1
        if self.n_news:
            jacobian[1, 1] = 1
            jacobian[1, 2] -= 1
            jacobian[-2, 2] += 1
            jacobian[1:-1, 3] = -rows[-1] / self.n_news
            jacobian[-1, 3] = MOST_PERSISTENCE - (rows[1] + rows[-2]) / 2
        return jacobian

    def dcc_jacobian(self, x: Array) -> Array:
        """A row per coordinate: the derivatives of a and b."""
        a, memory = x[self.dcc]
        return np.array([[1, -memory], [0, MOST_PERSISTENCE - a]])

    def shape_slopes(self, x: Array, natural: Array) -> Array:
        """Derivatives in the free shape values at E[G] = 1, from those in natural parameters.

        A moment that the family has no use for may be infinite.
        """
        assert self.family
        shape = self._unit_mean(x)
        jacobian = self.family.jacobian(shape)
        used = jacobian.any(axis=0)
        of_mean = (
            jacobian[:-1, used] @ gig_integrals(*self.family.parameters(shape)).cov[PLAIN, used]
        )
        return np.asarray(
            natural[..., used] @ (jacobian[:-1] - np.outer(of_mean, jacobian[-1])).T[used]
        )

    def pull_back(self, x: Array, found: Gradient) -> Array:
        """The gradient in the vector, by the chain rule."""
        result = np.empty(self.size)
        self.rows(result)[...] = np.einsum("kpi,pi->ki", self.garch_jacobian(x), found.garch)
        if self.family:
            result[self.shape] = self.shape_slopes(x, found.mixing)
        if self.dynamic:
            result[self.dcc] = self.dcc_jacobian(x) @ found.dcc
        result[self.location] = found.location[: 1 + self.skew].ravel()
        result[self.correlation] = (found.correlation + found.correlation.T)[self.above]
        return result

    def _unit_mean(self, x: Array) -> Array:
        """The family's shape vector, with the mode that gives E[G] = 1."""
        assert self.family
        shape = np.append(x[self.shape], 0)
        shape[-1] = -math.log(gig_integrals(*self.family.parameters(shape)).mean[PLAIN])
        return shape


def quadrant_point(model: Dynamics) -> tuple[float, float]:
    """Where the law of G lies in the quadrant of families."""
    if model.mixing == GAUSSIAN:
        return 100.0, 0.0
    mode = math.exp(log_mode(*model.mixing))
    return model.mixing[1] / mode, model.mixing[2] * mode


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
