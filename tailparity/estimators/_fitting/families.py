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
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from tailparity._core.errors import InputError
from tailparity._core.types import Array
from tailparity.distributions import MOMENT_G, MOMENT_INV_G, Integrals, gig_integrals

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

    def holding(self, held: Mapping[str, float]) -> Self:
        """Return the part of the family in which lam, chi or psi have these values, at E[G] = 1."""
        if not held:
            return self
        family = self
        if "lam" in held and self.lam is None:
            family = self._with_lam(held["lam"])
        for k, name in (1, "chi"), (2, "psi"):
            if name in held and family.n_free == 2:
                raise InputError(f"To hold {name} in the gh family, hold lam too.")
            if name in held and family.n_free == 1:
                family = family._with_value(k, held[name])
        # Any point shows the values that the family sets by itself.
        actual = family.parameters(family.unit_mean_shape(family.upper[:-1] / 2))
        for name, value in zip(("lam", "chi", "psi"), actual, strict=True):
            if name in held and not math.isclose(held[name], value, rel_tol=1e-6, abs_tol=1e-9):
                raise InputError(
                    f"{name} cannot be held at {held[name]:g}: with this family and any other held "
                    f"values, it is {value:.7g} or is bounded there. Drop it, or use another "
                    "family. A t law has lam = -df / 2."
                )
        return replace(family, lam=held.get("lam", family.lam))  # without any rounding

    def _with_lam(self, lam: float) -> Self:
        """Return a diagonal line of the quadrant, or the nearest point of an axis."""
        if self.n_free == 1:
            to_chi, to_psi = self.directions[0]
            return self._at(math.log1p(max(2 * lam * (to_psi - to_chi), 0)))
        return replace(
            self,
            origin=(max(-2 * lam, 0), max(2 * lam, 0)),
            directions=[(1, 1)],
            lower=self.lower[1:],
            upper=self.upper[1:],
            lam=lam,
        )

    def _with_value(self, k: int, value: float) -> Self:
        """Return the point of a line at which the k-th of (lam, chi, psi) is nearest to a value."""
        from scipy.optimize import brentq

        def excess(free: float) -> float:
            return self.parameters(self.unit_mean_shape(np.array([free])))[k] - value

        low, high = self.lower[0], self.upper[0]
        if excess(low) == excess(high):  # the line lies on an axis
            return self
        if excess(low) >= 0 or excess(high) <= 0:
            return self._at(low if excess(low) >= 0 else high)
        return self._at(brentq(excess, low, high, xtol=1e-14))

    def _at(self, free: float) -> Self:
        """Return the family that has only one point of this line, within its bounds."""
        chi, psi = self.point(np.array([np.clip(free, self.lower[0], self.upper[0]), 0]))
        lam = (psi - chi) / 2 if self.lam is None else self.lam
        return type(self)((chi, psi), [], self.lower[1:], self.upper[1:], lam)

    def unit_mean_shape(self, free: Array) -> Array:
        """Return the shape vector that has these free values, and E[G] = 1."""
        shape = np.append(free, 0)
        shape[-1] = -math.log(gig_integrals(*self.parameters(shape)).mean[MOMENT_G])
        return shape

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
