"""The families of generalized hyperbolic (GH) laws, and the guard against their poles.

A GH return is mu + gamma G + sqrt(G) Z, with Z normal and G ~ GIG(lam, chi, psi). Scale G so that
log G has its mode at 0. Then lam = (psi - chi) / 2, and every GIG law is a point (chi, psi) of the
positive quadrant. The chi axis is Student's t with chi degrees of freedom, the psi axis is variance
gamma, a fixed lam is a diagonal line, and the Gaussian lies far out. This parametrization and the
guard are this project's own.

References
----------
McNeil, Frey and Embrechts (2005), "Quantitative Risk Management", section 3.2, for the families.
"""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from tailparity._core.types import Array
from tailparity.distributions import MOMENT_INV_G, Integrals

FAMILIES = ("t", "nig", "laplace", "vg", "hyperbolic", "gh")
MODELS = ("gaussian", *FAMILIES)

MIN_T_DEGREES = 2.05  # at 2 a t law has no variance, and E[G] = 1 is impossible
MIN_VG_LAM = 0.05
_AXIS_MARGIN = 1e-16  # the search stops short of an axis, where second derivatives can be infinite


class Collapse(Exception):
    """The likelihood cannot be evaluated: a dispersion is singular, or a scale has vanished."""


@dataclass(frozen=True)
class Family:
    """A family, as the points (chi, psi) = origin + sum(free * direction) of the quadrant.

    Searches move a *shape vector*: log(1 + free) for each free value, then the log of the mode of
    G. That is linear near an axis and logarithmic towards the Gaussian, so Newton's method reaches
    either quickly.

    Attributes
    ----------
    origin : (chi, psi)
    directions : list of (chi, psi)
        One for each free value.
    lower, upper : ndarray, shape (n_free + 1,)
        The bounds of the shape vector.
    lam : float or None
        The value at which the family fixes lam, if it does.
    """

    origin: tuple[float, float]
    directions: list[tuple[int, int]]
    lower: Array
    upper: Array
    lam: float | None

    @classmethod
    def from_name(cls, name: str, n_assets: int) -> Self:
        """Return one of `FAMILIES`."""
        origin, directions, min_free = {
            "t": ((0, 0), [(1, 0)], MIN_T_DEGREES),
            "nig": ((1, 0), [(1, 1)], _AXIS_MARGIN),
            "laplace": ((0, 2), [], 0),
            "vg": ((0, 0), [(0, 1)], 2 * MIN_VG_LAM),
            "hyperbolic": ((0, n_assets + 1), [(1, 1)], _AXIS_MARGIN),
            "gh": ((0, 0), [(1, 0), (0, 1)], _AXIS_MARGIN),
        }[name]
        # The excess kurtosis is then below 0.001. More assets can tell a smaller one from none.
        max_free = min(1e4 * n_assets, 1e6)
        return cls(
            origin,
            directions,
            lower=np.array([math.log1p(min_free) for _ in directions] + [-math.inf]),
            upper=np.array([math.log1p(max_free) for _ in directions] + [math.inf]),
            lam=(origin[1] - origin[0]) / 2 if any(origin) else None,
        )

    @property
    def n_free(self) -> int:
        """The number of shape parameters, not counting the scale of G."""
        return len(self.directions)

    def point(self, shape: Array) -> tuple[float, float]:
        """Return the point (chi, psi) of the quadrant that a shape vector stands for."""
        chi, psi = self.origin
        for value, (to_chi, to_psi) in zip(shape[:-1].tolist(), self.directions, strict=True):
            free = math.expm1(value)
            chi += to_chi * free
            psi += to_psi * free
        return chi, psi

    def parameters(self, shape: Array) -> tuple[float, float, float]:
        """Return the GIG parameters (lam, chi, psi) that a shape vector stands for."""
        chi, psi = self.point(shape)
        mode = math.exp(shape[-1])
        lam = (psi - chi) / 2 if self.lam is None else self.lam
        return lam, chi * mode, psi / mode

    def jacobian(self, shape: Array) -> Array:
        """Return the derivatives of (lam, -chi/2, -psi/2) in the shape vector, (n_free + 1, 3).

        These are the GIG's natural parameters, whose sufficient statistics are (log G, 1/G, G).
        """
        chi, psi = self.point(shape)
        mode = math.exp(shape[-1])
        rows = []
        for value, (to_chi, to_psi) in zip(shape[:-1], self.directions, strict=True):
            rate = math.exp(value) / 2
            rows.append([rate * (to_psi - to_chi), -rate * to_chi * mode, -rate * to_psi / mode])
        rows.append([0, -chi * mode / 2, psi / mode / 2])
        return np.array(rows)

    def shape_near(self, chi: float, psi: float, log_mode: float) -> Array:
        """Return this family's shape vector that is about as heavy-tailed as any (chi, psi)."""
        if self.n_free == 0:
            free = []
        elif self.n_free == 1:
            free = [(chi + psi - sum(self.origin)) / sum(self.directions[0])]
        else:
            free = [chi, psi]
        off_axis = np.maximum(free, math.sqrt(_AXIS_MARGIN))  # from nearer, steps are too short
        return np.array([*np.log1p(off_axis), log_mode]).clip(self.lower, self.upper)


def follow_tangent(posterior: Integrals, gaps: Array) -> None:
    """Continue each row's GIG integrals along their tangent in -chi/2, in place.

    With chi = 0 a GH density can have a pole at mu, so the likelihood is unbounded at every row.
    A fit therefore evaluates a row's posterior no lower than a floor on its chi, and goes on
    linearly from there. The result is bounded and still convex, which is what makes EM climb.
    `gaps` holds half of each row's distance below the floor; rows with no positive gap are kept.
    """
    near = np.flatnonzero(gaps > 0)
    if near.size:
        posterior.log_norm[near] += gaps[near] * posterior.mean[near, MOMENT_INV_G]
        posterior.cov[near, MOMENT_INV_G, MOMENT_INV_G] = 0
        posterior.mean[near] += gaps[near, None] * posterior.cov[near, MOMENT_INV_G]
