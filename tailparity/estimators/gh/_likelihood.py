"""The GH log-likelihood at one set of parameters: the E-step, and the derivatives.

A row is y = mu + gamma G + sqrt(G) Z, with Z ~ N(0, Sigma) in n dimensions and G ~ GIG(lam, chi,
psi). Let A(lam, chi, psi) be the log of the GIG's normalizing integral, and Q the squared
Mahalanobis distance of y from mu. Given the row,

    G ~ GIG(lam - n/2, chi + Q, psi + gamma' Sigma^-1 gamma).

Sigma is held to determinant 1, so that G carries the scale. Then

    log f(y) = A(posterior) - A(prior) + (y - mu)' Sigma^-1 gamma - n/2 log(2 pi).

A row's *precision* is E[1/G | y], the weight that EM gives it. A name ``d_x`` is the derivative of
the mean log-likelihood in x.

References
----------
McNeil, Frey and Embrechts (2005), "Quantitative Risk Management", section 3.2.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg.blas import dtrsm
from scipy.linalg.lapack import dpotrf, dtrtri

from tailparity._core.types import Array
from tailparity.distributions import LOG_TWO_PI, MOMENT_G, MOMENT_INV_G, Integrals, gig_integrals
from tailparity.estimators._fitting.families import Collapse, Family, follow_tangent

_MIN_SCALE_RATIO = 1e-9  # of two scales in the dispersion, or of the scale of G to the data's
_MANY_ASSETS = 200  # below this, a product with the inverse is quicker than a triangular solve


class NormalPart(NamedTuple):
    """The parameters mu, gamma and Sigma, with all that the likelihood needs of the rows."""

    mu: Array
    gamma: Array
    scatter: Array  # Sigma is scatter / scale
    scale: float  # det(scatter) ** (1 / n)
    distances: Array  # each row's Q
    cross_term: float  # the mean of (y - mu)' Sigma^-1 gamma
    gamma_norm: float  # gamma' Sigma^-1 gamma
    precisions: Array | None = None  # the weight that each row had in the scatter, if that is known


class GHPoint(NamedTuple):
    """Parameters, their mean log-likelihood, and the law of G before and after seeing each row."""

    normal: NormalPart
    shape: Array  # the family's shape vector
    loglik: float
    prior: Integrals
    posterior: Integrals  # by row
    mean_posterior: Integrals  # averaged over the rows


@dataclass(frozen=True)
class Likelihood:
    """The likelihood, in one family, of rows that have a weighted mean of zero.

    Where chi + Q is below `floor`, the log density is bounded by `follow_tangent`.
    """

    returns: Array  # shape (n_assets, n_rows), since long inner loops are the fast ones
    probabilities: Array
    family: Family
    floor: float = 0.0

    def normal_part(
        self, mu: Array, gamma: Array, scatter: Array, precisions: Array | None = None
    ) -> NormalPart:
        """Compute the rows' quadratic forms. Raise `Collapse` if the scatter is singular."""
        root, failed = dpotrf(scatter.T, lower=True)  # the same matrix, in LAPACK's order
        if failed or not root.diagonal().min() > _MIN_SCALE_RATIO * root.diagonal().max():
            raise Collapse
        scale = math.exp(2 * np.log(root.diagonal()).sum() / len(mu))

        # One triangular solve whitens gamma, the mean of y - mu, and every y - mu.
        columns = np.empty((len(mu), len(self.probabilities) + 2))
        columns[:, 0] = gamma
        columns[:, 1] = -mu
        np.subtract(self.returns, mu[:, None], out=columns[:, 2:])
        white = _whiten(root, columns)
        squares = scale * np.einsum("it,it->t", white, white)
        return NormalPart(
            mu,
            gamma,
            scatter,
            scale,
            distances=squares[2:],
            cross_term=scale * float(white[:, 0] @ white[:, 1]),
            gamma_norm=float(squares[0]),
            precisions=precisions,
        )

    def evaluate(self, normal: NormalPart, shape: Array) -> GHPoint:
        """Run the E-step: compute the posterior of each row's G, and the mean log-likelihood."""
        if shape[-1] < 2 * math.log(_MIN_SCALE_RATIO):
            raise Collapse
        lam, chi, psi = self.family.parameters(shape)
        half_n = len(normal.mu) / 2
        chis = chi + normal.distances
        posterior = gig_integrals(
            lam - half_n, np.maximum(chis, self.floor), psi + normal.gamma_norm
        )
        if chi < self.floor:
            follow_tangent(posterior, (self.floor - chis) / 2)
        prior = gig_integrals(lam, chi, psi)
        mean_posterior = Integrals(self.probabilities @ posterior.packed)
        loglik = mean_posterior.log_norm - prior.log_norm + normal.cross_term - half_n * LOG_TWO_PI
        if not math.isfinite(loglik):
            raise Collapse
        return GHPoint(normal, shape, float(loglik), prior, posterior, mean_posterior)

    def evaluate_at_unit_mode(
        self, mu: Array, gamma: Array, dispersion: Array, free: Array
    ) -> GHPoint:
        """Run the E-step for parameters that are scaled so that log G has its mode at 0.

        The dispersion then carries the scale. `free` is the shape vector without its last entry.
        """
        normal = self.normal_part(mu, gamma, dispersion)
        scale = normal.scale
        normal = normal._replace(
            gamma=gamma / scale,
            cross_term=normal.cross_term / scale,
            gamma_norm=normal.gamma_norm / scale**2,
        )
        return self.evaluate(normal, np.append(free, math.log(scale)))

    def weighted_deviations(self, precisions: Array, mu: Array) -> Array:
        """Return (y - mu) sqrt(probability * precision) for each row, shape (n_rows, n_assets)."""
        deviations = self.returns - mu[:, None]
        deviations *= np.sqrt(self.probabilities * precisions)
        return deviations.T

    def unit_mode_gradient(self, point: GHPoint) -> tuple[Array, Array, Array, Array]:
        """Return the gradient in the four arguments of `evaluate_at_unit_mode`.

        By Fisher's identity, it is the posterior mean of the gradient that holds when G is known.
        """
        mu, gamma, scatter, scale, *_ = point.normal
        mean_precision = point.mean_posterior.mean[MOMENT_INV_G]
        mean_g = point.mean_posterior.mean[MOMENT_G]
        precisions = point.posterior.mean[:, MOMENT_INV_G]
        inverse = np.linalg.inv(scatter / scale)
        weighted_sum = self.returns @ (self.probabilities * precisions)
        d_mu = inverse @ (weighted_sum - mean_precision * mu - gamma)
        d_gamma = inverse @ (-mu - mean_g * gamma)
        d_shape, _ = self.shape_derivatives(point)

        # The posterior mean of e e' / G, for the residual e = y - mu - gamma G.
        deviations = self.weighted_deviations(precisions, mu)
        cross = np.outer(mu, gamma)
        squares = deviations.T @ deviations + cross + cross.T + mean_g * np.outer(gamma, gamma)
        # The dispersion's determinant acts only through the mode of G.
        d_log_scale = d_shape[-1] - np.vdot(inverse, squares) / 2 - d_gamma @ gamma
        d_dispersion = inverse @ squares @ inverse / 2 + inverse * d_log_scale / len(mu)
        return d_mu, d_gamma / scale, d_dispersion / scale, d_shape[:-1]

    def shape_derivatives(self, point: GHPoint) -> tuple[Array, Array]:
        """Return the gradient and the Hessian of the mean log-likelihood in the shape vector.

        In natural parameters they are the posterior less the prior mean, and covariance, of
        (log G, 1/G, G).
        """
        jacobian = self.family.jacobian(point.shape)
        used = jacobian.any(axis=0)  # a moment that the family has no use for may be infinite
        with np.errstate(invalid="ignore"):
            excess = Integrals(point.mean_posterior.packed - point.prior.packed)
        natural_gradient = np.where(used, excess.mean, 0)
        natural_hessian = np.where(np.outer(used, used), excess.cov, 0)
        gradient = jacobian @ natural_gradient

        # The chain rule's second-order term. Each free value enters through its exponential, and
        # the mode of G multiplies chi and divides psi.
        second_order = np.diag(gradient)
        with_mode = jacobian @ (natural_gradient * (0, 1, -1))
        second_order[-1] = with_mode
        second_order[:, -1] = with_mode
        return gradient, jacobian @ natural_hessian @ jacobian.T + second_order


def _whiten(root: Array, columns: Array) -> Array:
    """Return ``inv(root) @ columns`` for a lower triangular root. Both may be overwritten."""
    if len(root) < _MANY_ASSETS:
        inverse, _ = dtrtri(root, lower=True, overwrite_c=True)
        return np.asarray(inverse @ columns)
    rows = dtrsm(1.0, root, columns.T, side=1, lower=True, trans_a=True, overwrite_b=True)
    return np.asarray(rows.T)
