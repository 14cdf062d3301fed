"""The MixedTS log density with its slopes in the parameters, as a fit needs them."""

import numpy as np
from scipy.interpolate import make_interp_spline

from tailparity._core.types import Array
from tailparity.distributions._numerics.contour import Effort, Generating, Invertible
from tailparity.distributions._numerics.tempered import EXPONENT
from tailparity.distributions.univariate._inverted import Inversion
from tailparity.distributions.univariate._mixedts import MixedTS

_SPACING = 0.4
_EFFORT = Effort(tolerance=1e-3, step=0.085, most_nodes=2000)


class Blurred(Invertible):
    """The law plus a little normal noise, which keeps a cusp or a pole from trapping the search."""

    def __init__(self, law: MixedTS, noise: float) -> None:
        self.law, self.noise = law, noise

    @property
    def _generating(self) -> Generating:
        return self.law._generating

    def _cgf(self, z: np.ndarray) -> np.ndarray:
        """After the three rows come the slopes in each parameter, the positive ones in logs."""
        rows = self.law._cgf(z)
        rows[:3] += self.noise**2 * np.array([z * z / 2, z, np.ones_like(z)])
        rows[EXPONENT] = z  # the slope in mu0
        return rows

    def scores(self, x: Array) -> tuple[Array, Array]:
        """The log density of each value, and its slopes, through a spline of about 100 knots."""
        centre, ends = self.law.mu0, np.array([x.min(), x.max()])

        def stretched(at: Array) -> Array:
            return np.asarray(np.arcsinh((at - centre) / self.noise) + 4 * np.arcsinh(at / 2))

        def graded(origin: float, unit: float) -> Array:
            low, high = np.arcsinh((ends - origin) / unit).tolist()
            return np.asarray(origin + unit * np.sinh(np.linspace(low, high, 99)))

        table = np.sort(np.append(graded(centre, self.noise), graded(0, 2)))
        first, last = stretched(ends)
        evenly = np.linspace(first, last, 8 + int((last - first) / _SPACING))
        knots = np.interp(evenly, stretched(table), table)
        inversion = Inversion(
            self, lambda z, cgf: np.vstack([np.ones_like(z), cgf[3:]]), effort=_EFFORT
        )
        values = np.column_stack(inversion(knots - centre))
        found = make_interp_spline(stretched(knots), values, 5, check_finite=False)(stretched(x))
        return found[:, 0], found[:, 1:]
