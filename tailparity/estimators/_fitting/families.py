"""The families of GH laws, as parts of one quadrant.

Scale G so that log G has its mode at 0. Then lam = (psi - chi) / 2, and every GIG law is a point
(chi, psi) with neither negative. The chi axis is Student's t with chi degrees of freedom, the psi
axis is variance gamma, a fixed lam is a diagonal line, and the Gaussian lies far out.
"""

import math
from dataclasses import dataclass

import numpy as np

from tailparity._core.types import Array
from tailparity.distributions import INVERSE, Integrals

FAMILIES = ("t", "nig", "laplace", "vg", "hyperbolic", "gh")
MODELS = ("gaussian", *FAMILIES)

NEAR_AXIS = 1e-16  # the search stops short of an axis, where second derivatives can be infinite
FEWEST_DEGREES = 2.05  # of a t law; at 2 it has no variance, and E[G] = 1 is impossible
LOWEST_ORDER = 0.05  # lam of a variance gamma law


class Collapse(Exception):
    """The likelihood cannot be evaluated: a dispersion is singular, or a scale has vanished."""


@dataclass(frozen=True)
class Family:
    """The points (chi, psi) = origin + sum(free * direction), with each free value within bounds.

    A shape vector holds log(1 + free), then the log of the mode of G. That is linear near an axis
    and logarithmic towards the Gaussian, so Newton's method reaches either quickly.
    """

    origin: tuple[float, float]
    directions: list[tuple[int, int]]
    lower: Array
    upper: Array
    lam: float | None

    @classmethod
    def from_name(cls, name: str, n_assets: int) -> "Family":
        """One of `FAMILIES`."""
        origin, directions, lowest = {
            "t": ((0, 0), [(1, 0)], FEWEST_DEGREES),
            "nig": ((1, 0), [(1, 1)], NEAR_AXIS),
            "laplace": ((0, 2), [], 0),
            "vg": ((0, 0), [(0, 1)], 2 * LOWEST_ORDER),
            "hyperbolic": ((0, n_assets + 1), [(1, 1)], NEAR_AXIS),
            "gh": ((0, 0), [(1, 0), (0, 1)], NEAR_AXIS),
        }[name]
        # An excess kurtosis below 0.001. More assets tell smaller ones from none.
        nearly_gaussian = min(1e4 * n_assets, 1e6)
        return cls(
            origin,
            directions,
            np.array([math.log1p(lowest)] * len(directions) + [-math.inf]),
            np.array([math.log1p(nearly_gaussian)] * len(directions) + [math.inf]),
            (origin[1] - origin[0]) / 2 if any(origin) else None,
        )

    @property
    def n_free(self) -> int:
        """The number of shape parameters, not counting the scale."""
        return len(self.directions)

    def point(self, shape: Array) -> tuple[float, float]:
        """The place (chi, psi) in the quadrant."""
        chi, psi = self.origin
        for value, (to_chi, to_psi) in zip(shape.tolist(), self.directions, strict=False):
            chi, psi = chi + to_chi * math.expm1(value), psi + to_psi * math.expm1(value)
        return chi, psi

    def parameters(self, shape: Array) -> tuple[float, float, float]:
        """The lam, chi and psi of G."""
        (chi, psi), mode = self.point(shape), math.exp(shape[-1])
        return (psi - chi) / 2 if self.lam is None else self.lam, chi * mode, psi / mode

    def jacobian(self, shape: Array) -> Array:
        """A row per entry of the shape vector: the derivatives of (lam, -chi/2, -psi/2) in it.

        These are the natural parameters that go with (log G, 1/G, G).
        """
        (chi, psi), mode = self.point(shape), math.exp(shape[-1])
        growths = [math.exp(value) / 2 for value in shape[:-1]]
        rows = [
            [growth * (to_psi - to_chi), -growth * to_chi * mode, -growth * to_psi / mode]
            for growth, (to_chi, to_psi) in zip(growths, self.directions, strict=True)
        ]
        return np.array([*rows, [0, -chi * mode / 2, psi / mode / 2]])

    def shape_near(self, chi: float, psi: float, log_mode: float) -> Array:
        """A shape vector about as heavy-tailed as a point of the quadrant, from any family."""
        free = [chi, psi][: self.n_free]
        if self.n_free == 1:
            free = [(chi + psi - sum(self.origin)) / sum(self.directions[0])]
        off_axis = np.maximum(free, math.sqrt(NEAR_AXIS))  # from nearer, steps would be too short
        return np.array([*np.log1p(off_axis), log_mode]).clip(self.lower, self.upper)


def follow_tangent(posterior: Integrals, gaps: Array) -> None:
    """Continue the integrals linearly in -chi/2, for the rows whose gap is positive."""
    near = np.flatnonzero(gaps > 0)
    if near.size:
        posterior.log_norm[near] += gaps[near] * posterior.mean[near, INVERSE]
        posterior.cov[near, INVERSE, INVERSE] = 0
        posterior.mean[near] += gaps[near, None] * posterior.cov[near, INVERSE]
