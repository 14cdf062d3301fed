"""The families of GH laws, as parts of one quadrant.

Scale G so that log G has its mode at 0. Then lam = (psi - chi) / 2, and every GIG law is a point
(chi, psi) with neither negative. The chi axis is Student's t with chi degrees of freedom, the psi
axis is variance gamma, a fixed lam is a diagonal line, and the Gaussian lies far out.
"""

import math
from dataclasses import dataclass

import numpy as np

from tailparity._types import Array

FAMILIES = ("t", "nig", "laplace", "vg", "hyperbolic", "gh")

NEAR_AXIS = 1e-8  # the search stops short of an axis, where second derivatives can be infinite
NEARLY_GAUSSIAN = 1e4  # an excess kurtosis below 0.001
FEWEST_DEGREES = 2.05  # of a t law; at 2 it has no variance, and E[G] = 1 is impossible
LOWEST_ORDER = 0.05  # lam of a variance gamma law


@dataclass(frozen=True)
class Family:
    """The points (chi, psi) = origin + directions @ free, with each free value within bounds.

    A shape vector holds log(1 + free), then the log of the mode of G. That is linear near an axis
    and logarithmic towards the Gaussian, so Newton's method reaches either quickly.
    """

    origin: Array
    directions: Array
    lower: Array
    upper: Array
    lam: float | None

    @classmethod
    def named(cls, name: str, n_assets: int) -> "Family":
        """One of `FAMILIES`."""
        origin, directions, lowest = {
            "t": ((0, 0), [(1, 0)], FEWEST_DEGREES),
            "nig": ((1, 0), [(1, 1)], NEAR_AXIS),
            "laplace": ((0, 2), [], 0),
            "vg": ((0, 0), [(0, 1)], 2 * LOWEST_ORDER),
            "hyperbolic": ((0, n_assets + 1), [(1, 1)], NEAR_AXIS),
            "gh": ((0, 0), [(1, 0), (0, 1)], NEAR_AXIS),
        }[name]
        return cls(
            np.array(origin, dtype=float),
            np.array(directions, dtype=float).reshape(-1, 2).T,
            np.array([math.log1p(lowest)] * len(directions) + [-math.inf]),
            np.array([math.log1p(NEARLY_GAUSSIAN)] * len(directions) + [math.inf]),
            (origin[1] - origin[0]) / 2 if any(origin) else None,
        )

    @property
    def n_free(self) -> int:
        """The number of shape parameters, not counting the scale."""
        return len(self.lower) - 1

    def point(self, shape: Array) -> tuple[float, float]:
        """The place (chi, psi) in the quadrant."""
        chi, psi = (self.origin + self.directions @ np.expm1(shape[:-1])).tolist()
        return chi, psi

    def parameters(self, shape: Array) -> tuple[float, float, float]:
        """The lam, chi and psi of G."""
        (chi, psi), mode = self.point(shape), math.exp(shape[-1])
        return (psi - chi) / 2 if self.lam is None else self.lam, chi * mode, psi / mode

    def derivatives(self, shape: Array) -> tuple[Array, Array]:
        """First and second derivatives of (lam, -chi/2, -psi/2) in the shape vector.

        These are the natural parameters that go with (log G, 1/G, G).
        """
        _, chi, psi = self.parameters(shape)
        mode, k = math.exp(shape[-1]), self.n_free
        first, second = np.empty((3, k + 1)), np.zeros((3, k + 1, k + 1))
        by_point = np.array([[-0.5, 0.5], [-mode / 2, 0], [0, -0.5 / mode]])
        first[:, :k] = by_point @ self.directions * np.exp(shape[:-1])
        first[:, k] = 0, -chi / 2, psi / 2
        second[:, k, :] = second[:, :, k] = first * [[0], [1], [-1]]
        for j in range(k):
            second[:, j, j] = first[:, j]
        return first, second

    def shape_near(self, chi: float, psi: float, log_mode: float) -> Array:
        """A shape vector about as heavy-tailed as a point of the quadrant, from any family."""
        if self.n_free == 2:
            free = [chi, psi]
        else:
            free = [(chi + psi - self.origin.sum()) / self.directions.sum()] if self.n_free else []
            free = [max(free[0], 0)] if free else []
        return np.clip([*np.log1p(free), log_mode], self.lower, self.upper)
