"""The GH log-likelihood at one set of parameters: the E-step, and derivatives in the shape."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dpotrf, dtrtri

from tailparity._types import Array
from tailparity.distributions._gig_integrals import INVERSE, Integrals, gig_integrals
from tailparity.distributions._standard_ghyp import LOG_TWO_PI
from tailparity.estimators._families import Family

_SINGULAR = 1e-26  # the least variance of a standardized asset, given the others


class Collapse(Exception):
    """The dispersion has become singular."""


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


class Point(NamedTuple):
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

    rows: Array
    probabilities: Array
    family: Family
    floor: float = 0.0

    def geometry(self, mu: Array, gamma: Array, scatter: Array) -> Geometry:
        """Measure the rows."""
        root, failed = dpotrf(scatter, lower=True)
        if failed or not root.diagonal().min() ** 2 > _SINGULAR:
            raise Collapse
        volume = math.exp(2 * np.log(root.diagonal()).sum() / len(mu))
        whiten = dtrtri(root, lower=True, overwrite_c=True)[0] * math.sqrt(volume)
        white, white_mu, white_gamma = self.rows @ whiten.T, whiten @ mu, whiten @ gamma
        white -= white_mu
        distance = np.einsum("ij,ij->i", white, white)
        alignment, skew = -float(white_mu @ white_gamma), float(white_gamma @ white_gamma)
        return Geometry(mu, gamma, scatter, volume, distance, alignment, skew)

    def at(self, geometry: Geometry, shape: Array) -> Point:
        """The E-step. Given a row, G is GIG(lam - n/2, chi + distance, psi + skew)."""
        lam, chi, psi = self.family.parameters(shape)
        half_n = len(geometry.mu) / 2
        chis = chi + geometry.distance
        posterior = gig_integrals(lam - half_n, np.maximum(chis, self.floor), psi + geometry.skew)
        if chi < self.floor:
            _follow_tangent(posterior, (self.floor - chis) / 2)
        prior = gig_integrals(lam, chi, psi)
        pooled = Integrals(np.einsum("i,ij->j", self.probabilities, posterior.packed))
        loglik = pooled.log_norm - prior.log_norm + geometry.alignment - half_n * LOG_TWO_PI
        return Point(geometry, shape, float(loglik), prior, posterior, pooled)

    def shape_derivatives(self, point: Point) -> tuple[Array, Array]:
        """The gradient and Hessian in the shape vector.

        In natural parameters they are the posterior less the prior mean, and covariance, of
        (log G, 1/G, G). A moment that the family has no use for may be infinite.
        """
        first, second = self.family.derivatives(point.shape)
        used = first.any(axis=1)
        with np.errstate(invalid="ignore"):
            score = np.where(used, point.pooled.mean - point.prior.mean, 0)
            spread = np.where(used & used[:, None], point.pooled.cov - point.prior.cov, 0)
        return score @ first, first.T @ spread @ first + second.T @ score


def _follow_tangent(posterior: Integrals, gaps: Array) -> None:
    """Continue the integrals linearly in -chi/2, for the rows whose gap is positive."""
    near = np.flatnonzero(gaps > 0)
    if near.size:
        posterior.log_norm[near] += gaps[near] * posterior.mean[near, INVERSE]
        posterior.cov[near, INVERSE, INVERSE] = 0
        posterior.mean[near] += gaps[near, None] * posterior.cov[near, INVERSE]
