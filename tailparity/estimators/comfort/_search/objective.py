"""The function that a fit maximizes, and the vector of coordinates in which it does so.

A fit works on returns of mean 0 and variance 1. Its coordinates are chosen so that every constraint
but the positive definiteness of Gamma is a bound on one coordinate. They are, in order:

garch
    For each asset: omega, the ARCH coefficients, and the beta share. GARCH has one ARCH
    coefficient, alpha. GJR has two, alpha for gains and alpha + leverage for losses. The beta share
    lies in [0, 1], and beta = share * (MAX_PERSISTENCE - alpha - leverage / 2). A model with
    constant scales has omega alone.
shape
    The free shape values of the family of G; see `Family`.
dcc
    a and the b share, where b = share * (MAX_PERSISTENCE - a).
location
    mu, then gamma if the model has skew.
correlation
    The entries of Gamma above its diagonal.

A parameter that is held has equal bounds. A held persistence takes the place of MAX_PERSISTENCE,
at a share of 1. A held beta or b ignores its share.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from tailparity._core.types import Array
from tailparity.distributions import MOMENT_G, gig_integrals, log_mode
from tailparity.estimators._fitting.families import Collapse, Family
from tailparity.estimators._fitting.held import NOTHING_HELD, Held
from tailparity.estimators._fitting.panel import Panel
from tailparity.estimators.comfort._dynamics import GAUSSIAN, SKEW, Dynamics
from tailparity.estimators.comfort._likelihood import (
    ALPHA,
    BETA,
    LEVERAGE,
    OMEGA,
    ForwardPass,
    Gradient,
    backward_pass,
    forward_pass,
)

VOLATILITIES = {"constant": 0, "garch": 1, "gjr": 2}  # each with its number of ARCH coefficients

# Rows of `Coordinates.garch_rows`. Under GARCH, the gains and the losses share one row.
GAINS, LOSSES, BETA_SHARE = 1, -2, -1
ARCH_ROWS = slice(1, -1)

MAX_PERSISTENCE = 0.9999
MAX_ARCH = 0.999
MIN_OMEGA = 1e-10  # keeps every variance positive
_MAX_DCC_A = 0.5
_MIN_BETA_RANGE = 1e-9  # a divisor, where the ARCH coefficients take up all the persistence
_BOUND_ROUNDING = 1e-13  # by which a step to a bound may miss it
_NEARLY_GAUSSIAN = (100.0, 0.0)  # Student's t with 100 degrees of freedom, in the quadrant
_TYPICAL_SHOCK = 0.3  # the median of G when tails are very heavy

# With few rows or light tails, the likelihood can rise all the way to a singular correlation matrix
# in which G alone moves some portfolio. So a row whose g'Pg exceeds the limit pays a penalty of
# _SKEW_PENALTY * log(g'Pg / _MAX_SKEW)^2.
_MAX_SKEW = 20.0
_SKEW_PENALTY = 0.1


class Specification(NamedTuple):
    """Which parameters a model has."""

    family: str
    skew: bool
    volatility: str
    dcc: bool
    held: Held = NOTHING_HELD


class Coordinates:
    """The layout of the vector for one specification, and the maps between it and `Dynamics`.

    `garch`, `shape`, `dcc`, `location` and `correlation` are the slices of its five parts.
    """

    def __init__(self, n_assets: int, spec: Specification) -> None:
        self.n_assets = n_assets
        self.has_skew = spec.skew
        self.has_dcc = spec.dcc and n_assets > 1
        self.held = spec.held
        self.family = None
        if spec.family != "gaussian":
            self.family = Family.from_name(spec.family, n_assets).holding(spec.held.shape)
        self._ceiling = spec.held.impose("persistence", MAX_PERSISTENCE)
        self.n_arch = VOLATILITIES[spec.volatility]
        self.n_garch_rows = self.n_arch + 2 if self.n_arch else 1
        self.n_location_rows = 2 if spec.skew else 1
        self.above_diagonal = np.triu(np.ones((n_assets, n_assets), dtype=bool), 1)
        sizes = [
            self.n_garch_rows * n_assets,
            self.family.n_free if self.family else 0,
            2 if self.has_dcc else 0,
            self.n_location_rows * n_assets,
            n_assets * (n_assets - 1) // 2,
        ]
        parts = [slice(*ends) for ends in pairwise(np.cumsum([0, *sizes]).tolist())]
        self.garch, self.shape, self.dcc, self.location, self.correlation = parts
        self.size = sum(sizes)

    @cached_property
    def bounds(self) -> tuple[Array, Array]:
        """The lower and the upper bound of each coordinate."""
        lower, upper = np.full(self.size, -np.inf), np.full(self.size, np.inf)
        self.garch_rows(lower)[OMEGA] = MIN_OMEGA
        if self.n_arch:
            self.garch_rows(lower)[ARCH_ROWS] = 0
            self.garch_rows(upper)[ARCH_ROWS] = MAX_ARCH
            self.garch_rows(lower)[BETA_SHARE] = 0
            self.garch_rows(upper)[BETA_SHARE] = 1
        if self.family:  # its last value is the mode of G, which E[G] = 1 fixes
            lower[self.shape] = self.family.lower[:-1]
            upper[self.shape] = self.family.upper[:-1]
        if self.has_dcc:
            lower[self.dcc] = 0
            upper[self.dcc] = _MAX_DCC_A, 1
        if self.held:
            self._tighten(lower, upper)
        return lower, upper

    def _tighten(self, lower: Array, upper: Array) -> None:
        """Close the bounds, in place, on each held value, and leave room for a held beta or b."""
        n = self.n_assets
        held = self.held
        values = np.full(self.size, np.nan)
        rows = self.garch_rows(values)
        rows[OMEGA] = held.get("omega", n)
        if self.n_arch:
            room = np.fmin(held.get("persistence", n), MAX_PERSISTENCE - held.get("beta", n))
            self.garch_rows(upper)[ARCH_ROWS] = np.fmin(MAX_ARCH, np.maximum(room, 0))
            rows[GAINS] = held.get("alpha", n)
            rows[BETA_SHARE] = np.where(np.isnan(room), np.nan, 1)
        if self.has_dcc:
            values[self.dcc.start] = held.shared.get("dcc_a", np.nan)
            if "dcc_b" in held.shared:
                upper[self.dcc.start] = np.clip(
                    MAX_PERSISTENCE - held.shared["dcc_b"], 0, _MAX_DCC_A
                )
                values[self.dcc.start + 1] = 1
        locations = [held.get("mu", n), held.get("gamma", n)]
        values[self.location] = np.concatenate(locations[: self.n_location_rows])
        is_held = ~np.isnan(values)
        lower[is_held] = upper[is_held] = values[is_held]

    def count_free(self) -> int:
        """Return the number of parameters that are estimated."""
        lower, upper = self.bounds
        return int((lower < upper).sum())

    def clip(self, x: Array) -> Array:
        """Return the vector, put on each bound that it passes or misses only by rounding."""
        lower, upper = self.bounds
        below_upper = np.where(x > upper - _BOUND_ROUNDING, upper, x)
        return np.where(x < lower + _BOUND_ROUNDING, lower, below_upper)

    def garch_rows(self, x: np.ndarray) -> np.ndarray:
        """Return a view of the vector's GARCH part, indexed [coordinate, asset]."""
        return x[self.garch].reshape(-1, self.n_assets)

    def symmetric_matrix(self, entries: Array) -> Array:
        """Return the symmetric matrix that has these entries above a diagonal of zeros."""
        upper = np.zeros((self.n_assets, self.n_assets))
        upper[self.above_diagonal] = entries
        return upper + upper.T

    def decode(self, x: Array) -> Dynamics:
        """Return the parameters that a vector stands for."""
        n = self.n_assets
        rows = self.garch_rows(x)
        alpha = leverage = beta = np.zeros(n)
        if self.n_arch:
            alpha = rows[GAINS]
            leverage = rows[LOSSES] - rows[GAINS]
            beta = rows[BETA_SHARE] * (self._ceiling - alpha - leverage / 2)
        dcc_a, b_share = x[self.dcc].tolist() if self.has_dcc else (0.0, 0.0)
        location = x[self.location]
        return Dynamics(
            mu=location[:n],
            gamma=location[n:] if self.has_skew else np.zeros(n),
            omega=rows[OMEGA],
            alpha=alpha,
            leverage=leverage,
            beta=self.held.impose("beta", beta),
            correlation=self.symmetric_matrix(x[self.correlation]) + np.eye(n),
            dcc_a=dcc_a,
            dcc_b=self.held.impose("dcc_b", b_share * (MAX_PERSISTENCE - dcc_a)),
            mixing=self.family.parameters(self._unit_mean_shape(x)) if self.family else GAUSSIAN,
        )

    def encode(self, model: Dynamics) -> Array:
        """Return the nearest vector within the bounds, for parameters of any specification."""
        x = np.empty(self.size)
        rows = self.garch_rows(x)
        rows[OMEGA] = model.omega
        if self.n_arch:
            mean_arch = model.alpha + model.leverage / 2
            if self.n_arch == 1:
                rows[ARCH_ROWS] = mean_arch
            else:
                rows[GAINS] = model.alpha
                rows[LOSSES] = model.alpha + model.leverage
            rows[BETA_SHARE] = model.beta / np.maximum(MAX_PERSISTENCE - mean_arch, _MIN_BETA_RANGE)
        if self.family:
            chi, psi = quadrant_point(model)
            x[self.shape] = self.family.shape_near(chi, psi, 0)[:-1]
        if self.has_dcc:
            x[self.dcc] = model.dcc_a, model.dcc_b / (MAX_PERSISTENCE - model.dcc_a)
        x[self.location] = np.concatenate([model.mu, model.gamma]) if self.has_skew else model.mu
        x[self.correlation] = model.correlation[self.above_diagonal]
        return self.clip(x)

    def chain_rule(self, x: Array, gradient: Gradient) -> Array:
        """Return the gradient in the vector, given the gradient in the parameters."""
        d_x = np.empty(self.size)
        self.garch_rows(d_x)[...] = np.einsum("kpi,pi->ki", self.garch_jacobian(x), gradient.garch)
        if self.family:
            d_x[self.shape] = self.shape_derivatives(x, gradient.mixing)
        if self.has_dcc:
            d_x[self.dcc] = self.dcc_jacobian(x) @ gradient.dcc
        d_x[self.location] = gradient.location[: self.n_location_rows].ravel()
        d_x[self.correlation] = (gradient.correlation + gradient.correlation.T)[self.above_diagonal]
        return d_x

    def garch_jacobian(self, x: Array) -> Array:
        """Return the GARCH parameters' derivatives, indexed [coordinate, parameter, asset]."""
        rows = self.garch_rows(x)
        jacobian = np.zeros((self.n_garch_rows, 4, self.n_assets))
        jacobian[OMEGA, OMEGA] = 1
        if self.n_arch:
            jacobian[GAINS, ALPHA] = 1
            jacobian[GAINS, LEVERAGE] -= 1
            jacobian[LOSSES, LEVERAGE] += 1
            follows = np.isnan(self.held.get("beta", self.n_assets))
            jacobian[ARCH_ROWS, BETA] = -rows[BETA_SHARE] * follows / self.n_arch
            jacobian[BETA_SHARE, BETA] = MAX_PERSISTENCE - (rows[GAINS] + rows[LOSSES]) / 2
        return jacobian

    def dcc_jacobian(self, x: Array) -> Array:
        """Return the derivatives of DCC's a and b, indexed [coordinate, parameter]."""
        a, b_share = x[self.dcc]
        follows = "dcc_b" not in self.held.shared
        return np.array([[1, -b_share * follows], [0, MAX_PERSISTENCE - a]])

    def shape_derivatives(self, x: Array, d_natural: Array) -> Array:
        """Turn derivatives in G's natural parameters, on the last axis, into those in the shape.

        The mode of G moves with the shape, so that E[G] stays 1. A natural parameter that the
        family holds fixed is left out, because its moment may be infinite.
        """
        assert self.family
        shape = self._unit_mean_shape(x)
        jacobian = self.family.jacobian(shape)
        varies = jacobian.any(axis=0)
        shape_rows, mode_row = jacobian[:-1], jacobian[-1]
        prior = gig_integrals(*self.family.parameters(shape))
        mean_slopes = (
            shape_rows[:, varies] @ prior.cov[MOMENT_G, varies]
        )  # of E[G], at a fixed mode
        at_unit_mean = shape_rows - np.outer(mean_slopes, mode_row)
        return np.asarray(d_natural[..., varies] @ at_unit_mean.T[varies])

    def _unit_mean_shape(self, x: Array) -> Array:
        """Return the family's shape vector: the free values, then the log mode at E[G] = 1."""
        assert self.family
        return self.family.unit_mean_shape(x[self.shape])


def quadrant_point(model: Dynamics) -> tuple[float, float]:
    """Return (chi, psi) with G scaled so that log G has its mode at 0, as `Family` takes them."""
    if model.mixing == GAUSSIAN:
        return _NEARLY_GAUSSIAN
    lam, chi, psi = model.mixing
    mode = math.exp(log_mode(lam, chi, psi))
    return chi / mode, psi * mode


@dataclass(frozen=True)
class Objective:
    """The weighted log-likelihood of standardized returns, less the penalty on extreme skew."""

    returns: Array
    weights: Array  # by row; they average 1
    coordinates: Coordinates
    shrinkage: float  # with `chi_floor`, as in `forward_pass`
    chi_floor: float

    @classmethod
    def from_panel(cls, panel: Panel, spec: Specification, shrinkage: float = 0.0) -> "Objective":
        """Return the objective for fitting one specification to a panel."""
        n_rows, n_assets = panel.values.shape
        spec = spec._replace(held=spec.held.standardize(panel.mean, panel.scales))
        return cls(
            returns=panel.standardized,
            weights=n_rows * panel.probabilities,
            coordinates=Coordinates(n_assets, spec),
            shrinkage=shrinkage,
            chi_floor=_TYPICAL_SHOCK * n_assets * panel.resolution(),
        )

    @cached_property
    def _sample_moments(self) -> tuple[Array, Array]:
        return self.returns.mean(axis=0), self.returns.var(axis=0)

    def evaluate(self, x: Array) -> "Point":
        """Filter the rows at this vector. Raise `Collapse` where the likelihood is not finite."""
        model = self.coordinates.decode(x)
        sample_mean, sample_variance = self._sample_moments
        mean_error = sample_mean - model.mu - model.gamma
        presample = sample_variance + mean_error**2
        with np.errstate(all="ignore"):
            forward = forward_pass(
                model,
                model.initial_state(presample),
                self.returns,
                dcc=self.coordinates.has_dcc,
                shrinkage=self.shrinkage,
                chi_floor=self.chi_floor,
            )
            excess_skew = np.log(np.maximum(forward.trace.forms[:, SKEW] / _MAX_SKEW, 1))
            loglik = float(self.weights @ (forward.logliks - _SKEW_PENALTY * excess_skew**2))
        if not np.isfinite(loglik):
            raise Collapse
        return Point(self, x, model, mean_error, presample, forward, excess_skew, loglik)

    def evaluate_model(self, model: Dynamics) -> "Point":
        """Filter the rows at the vector nearest to these parameters of standardized returns."""
        return self.evaluate(self.coordinates.encode(model))


@dataclass(frozen=True)
class Point:
    """The objective at one vector, with all that its derivatives need."""

    objective: Objective
    x: Array
    model: Dynamics
    mean_error: Array  # the rows' mean less the model's, mu + gamma
    presample: Array  # the rows' mean squared deviation from the model's mean
    forward: ForwardPass
    excess_skew: Array  # by row, log(g'Pg / _MAX_SKEW) where that is positive, and else 0
    loglik: float

    @property
    def coordinates(self) -> Coordinates:
        """The layout of `x`."""
        return self.objective.coordinates

    @cached_property
    def gradient(self) -> Array:
        """The gradient of `loglik` in `x`."""
        objective = self.objective
        weights = objective.weights
        excess = self.excess_skew
        d_skew = -2 * _SKEW_PENALTY * weights * excess / np.exp(excess) / _MAX_SKEW
        gradient = backward_pass(
            self.model, self.forward, weights, d_skew, objective.shrinkage, objective.chi_floor
        )
        # The first variance is omega + persistence * presample, and presample moves with the mean.
        d_variance = gradient.initial_variance
        gradient.garch[OMEGA] += d_variance
        gradient.garch[ALPHA] += d_variance * self.presample
        gradient.garch[LEVERAGE] += d_variance * self.presample / 2
        gradient.garch[BETA] += d_variance * self.presample
        gradient.location[...] -= 2 * d_variance * self.model.persistence * self.mean_error
        return self.coordinates.chain_rule(self.x, gradient)
