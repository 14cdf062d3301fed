"""The GH log-likelihood at one set of parameters: the E-step, and derivatives in the shape."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg.blas import dtrsm
from scipy.linalg.lapack import dpotrf, dtrtri

from tailparity._core.types import Array
from tailparity.distributions import INVERSE, LOG_TWO_PI, PLAIN, Integrals, gig_integrals
from tailparity.estimators._fitting.families import Collapse, Family, follow_tangent

_SINGULAR = 1e-9  # the least ratio of two scales in the dispersion, or of G's scale to the data's
_MANY_ASSETS = 200  # below this, a product with the inverse is quicker than a triangular solve


class Geometry(NamedTuple):
    """The normal part's parameters, and all that the likelihood needs of the rows under them.

    The dispersion is ``scatter / volume``, whose determinant is 1: the mode of G carries the
    scale. Products below are under the inverse of the dispersion.
    """

    mu: Array
    gamma: Array
    scatter: Array
    volume: float
    distance: Array  # (y - mu)'(y - mu), by row
    alignment: float  # the mean of (y - mu)'gamma
    skew: float  # gamma'gamma
    pulls: Array | None = None  # the weight that each row had in the scatter, if that is known


class GHPoint(NamedTuple):
    """Parameters, their mean log-likelihood, and the law of G before and after seeing each row."""

    geometry: Geometry
    shape: Array
    loglik: float
    prior: Integrals
    posterior: Integrals
    pooled: Integrals  # the posterior, averaged over the rows


@dataclass(frozen=True)
class Likelihood:
    """The likelihood of rows that have weighted mean zero.

    With chi = 0 the density can have a pole at mu, so that the likelihood is unbounded at every
    row. Where chi + distance is below `floor`, the log density is continued along its tangent.
    That is bounded and still convex in the distance, which is what makes EM climb.
    """

    returns: Array  # shape (n_assets, n_rows): long inner loops are the fast ones
    probabilities: Array
    family: Family
    floor: float = 0.0

    def geometry(
        self, mu: Array, gamma: Array, scatter: Array, pulls: Array | None = None
    ) -> Geometry:
        """Measure the rows."""
        root, failed = dpotrf(scatter.T, lower=True)  # the same matrix, in LAPACK's order
        if failed or not root.diagonal().min() > _SINGULAR * root.diagonal().max():
            raise Collapse
        volume = math.exp(2 * np.log(root.diagonal()).sum() / len(mu))
        columns = np.empty((len(mu), len(self.probabilities) + 2))
        np.subtract(self.returns, mu[:, None], out=columns[:, 2:])
        columns[:, 0], columns[:, 1] = gamma, -mu
        white = _solved(root, columns)
        squares = volume * np.einsum("it,it->t", white, white)
        distance, skew = squares[2:], float(squares[0])
        alignment = volume * float(white[:, 0] @ white[:, 1])
        return Geometry(mu, gamma, scatter, volume, distance, alignment, skew, pulls)

    def at(self, geometry: Geometry, shape: Array) -> GHPoint:
        """The E-step. Given a row, G is GIG(lam - n/2, chi + distance, psi + skew)."""
        if shape[-1] < 2 * math.log(_SINGULAR):
            raise Collapse
        lam, chi, psi = self.family.parameters(shape)
        half_n = len(geometry.mu) / 2
        chis = chi + geometry.distance
        posterior = gig_integrals(lam - half_n, np.maximum(chis, self.floor), psi + geometry.skew)
        if chi < self.floor:
            follow_tangent(posterior, (self.floor - chis) / 2)
        prior = gig_integrals(lam, chi, psi)
        pooled = Integrals(self.probabilities @ posterior.packed)
        loglik = pooled.log_norm - prior.log_norm + geometry.alignment - half_n * LOG_TWO_PI
        if not math.isfinite(loglik):
            raise Collapse
        return GHPoint(geometry, shape, float(loglik), prior, posterior, pooled)

    def at_unit_mode(self, mu: Array, gamma: Array, dispersion: Array, free: Array) -> GHPoint:
        """The E-step for parameters that are scaled so that log G has its mode at 0."""
        geometry = self.geometry(mu, gamma, dispersion)
        volume = geometry.volume
        geometry = geometry._replace(
            gamma=gamma / volume,
            alignment=geometry.alignment / volume,
            skew=geometry.skew / volume**2,
        )
        return self.at(geometry, np.append(free, math.log(volume)))

    def weighted_deviations(self, pulls: Array, mu: Array) -> Array:
        """Rows less mu, each scaled by the root of its probability times its pull, E[1/G | row]."""
        deviations = self.returns - mu[:, None]
        deviations *= np.sqrt(self.probabilities * pulls)
        return deviations.T

    def unit_mode_gradient(self, point: GHPoint) -> tuple[Array, Array, Array, Array]:
        """The gradient in the four arguments of `at_unit_mode`, by Fisher's identity."""
        mu, gamma, scatter, volume, *_ = point.geometry
        means, by_shape = point.pooled.mean, self.shape_derivatives(point)[0]
        inverse = np.linalg.inv(scatter / volume)
        pulls = point.posterior.mean[:, INVERSE]
        by_mu = inverse @ (
            self.returns @ (self.probabilities * pulls) - means[INVERSE] * mu - gamma
        )
        by_gamma = inverse @ (-mu - means[PLAIN] * gamma)
        deviations, cross = self.weighted_deviations(pulls, mu), np.outer(mu, gamma)
        residual = (
            deviations.T @ deviations + cross + cross.T + means[PLAIN] * np.outer(gamma, gamma)
        )
        # The determinant acts only through the mode of G.
        by_volume = by_shape[-1] - np.vdot(inverse, residual) / 2 - by_gamma @ gamma
        by_dispersion = inverse @ residual @ inverse / 2 + inverse * by_volume / len(mu)
        return by_mu, by_gamma / volume, by_dispersion / volume, by_shape[:-1]

    def shape_derivatives(self, point: GHPoint) -> tuple[Array, Array]:
        """The gradient and Hessian in the shape vector.

        In natural parameters they are the posterior less the prior mean, and covariance, of
        (log G, 1/G, G). A moment that the family has no use for may be infinite.
        """
        jacobian = self.family.jacobian(point.shape)
        used = jacobian.any(axis=0)
        with np.errstate(invalid="ignore"):
            excess = Integrals(point.pooled.packed - point.prior.packed)
        score, spread = (
            np.where(used, excess.mean, 0),
            np.where(np.outer(used, used), excess.cov, 0),
        )
        gradient = jacobian @ score
        # Each free value enters through its exponential; the scale multiplies chi and divides psi.
        bend = np.diag(gradient)
        bend[-1] = bend[:, -1] = jacobian @ (score * (0, 1, -1))
        return gradient, jacobian @ spread @ jacobian.T + bend


def _solved(root: Array, columns: Array) -> Array:
    """The columns under the inverse of a lower triangle. It uses up both."""
    if len(root) < _MANY_ASSETS:
        return np.asarray(dtrtri(root, lower=True, overwrite_c=True)[0] @ columns)
    rows = dtrsm(1.0, root, columns.T, side=1, lower=True, trans_a=True, overwrite_b=True)
    return np.asarray(rows.T)
