"""Densities and tails from a cumulant generating function K, by contour integration.

The density at x is the integral of exp(K(z) - z x) / (2 pi i) upwards through the complex plane.
A further factor in the integrand gives other figures: -1 / z, for one, gives P(X <= x). Here x is
always a *distance* from the law's center.

The contour is a hyperbola. It crosses the real axis near the saddle point, so that nothing cancels
in the far tails. It leans to the side on which exp(-z x) dies out, so that a slowly decaying K does
no harm. The trapezoid rule in its parameter then converges exponentially. The rules that choose
its vertex, angle and step are this project's own.

References
----------
Weideman and Trefethen (2007), "Parabolic and Hyperbolic Contours for Computing the Bromwich
Integral".
"""

import math
from collections.abc import Callable, Iterator
from functools import cache, cached_property
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy.special import expit, ndtri

from tailparity._core.errors import TailparityError
from tailparity._core.jit import compiled
from tailparity._core.types import Array
from tailparity.distributions._numerics.tails import solve_quantile

MIN_DISTANCE = 1e-100  # in spreads; any nearer, a pole's mass counts as an atom at the center

_MAX_LENGTH = 300.0  # in the hyperbola's parameter; z^2 must stay finite
_LENGTHENING = 1.7  # the factor by which a contour that ends too soon grows
_SPEEDUP = 2.25  # steps may be this much longer near 0, where only the real axis is to be avoided
_MAX_LOG_GROWTH = 5.0  # how far the log integrand may rise above its value at the vertex
_NEGLIGIBLE = 1e-5  # a term below this share of the target error (tolerance squared) ends a sum
_TRUNCATION = 1e-2  # a rule is too short if its last term is above this share of the allowed error
_SUM_ROUNDING = 1e-13  # what rounding may add to a long sum, relative to its absolute terms
_EPSILON = 1e-16  # a sum below this share of its absolute terms is lost in rounding
_GROUP_WIDTH = 4.0  # saddles within this many standard deviations of the tilted law share a vertex

# A function of z and `CGF.evaluate(z)` that gives a row of factors for each integral.
Factors: TypeAlias = Callable[[np.ndarray, np.ndarray], np.ndarray]


class CGF(NamedTuple):
    """A law's cumulant generating function K(z) = log E[exp(z (X - center))].

    Attributes
    ----------
    evaluate : callable
        From complex points to rows for K, K', K'' and anything else that integrands may use.
    name : str
        The law's name, for error messages.
    center : float
        The point at which the density is least smooth.
    mean_distance : float
        The mean less the center.
    lower, upper : float
        K is analytic except on the real axis outside (lower, upper).
    spread : float
        About a standard deviation.
    order : float
        Off the imaginary axis, exp(K) may grow like cos(angle)^-order.
    truncated_mean : float
        The part of the mean that K leaves out, where it cuts off a power tail.
    """

    evaluate: Callable[[np.ndarray], np.ndarray]
    name: str
    center: float
    mean_distance: float
    lower: float
    upper: float
    spread: float
    order: float
    truncated_mean: float = 0.0


class Accuracy(NamedTuple):
    """The settings of the trapezoid rule."""

    tolerance: float = 1e-7  # what doubling the step may change; the error is about its square
    first_step: float = 0.06
    max_nodes: int = 2**19


class Vertex(NamedTuple):
    """The point where a contour crosses the real axis, and the integrand's length scale there."""

    point: float
    width: float


def convergence_error(cgf: CGF) -> TailparityError:
    """Return the error to raise for an integral that does not converge."""
    return TailparityError(
        f"The integrals of {cgf.name} did not settle. Use less extreme parameters."
    )


def hyperbola_rule(
    y: Array, steps: Array | float, width: float, angle: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return the trapezoid rule's nodes, less the vertex, and its weights.

    The hyperbola's parameters `y` start at 0. The lower half mirrors the upper, so an integral is
    the real part of the weighted sum. A positive `angle` leans the contour to the right.
    """
    real_axis = width * math.sin(angle)
    imaginary_axis = 1j * width * math.cos(angle)
    cosh, sinh = np.cosh(y), np.sinh(y)
    weights = (real_axis * sinh + imaginary_axis * cosh) * (steps / (math.pi * 1j))
    weights[0] /= 2
    return real_axis * (cosh - 1) + imaginary_axis * sinh, weights


class Contour:
    """The upper half of one hyperbola, whose rule grows longer and finer as needed.

    Attributes
    ----------
    z : ndarray, shape (n_nodes,)
        The nodes.
    cgf_rows : ndarray, shape (n_rows, n_nodes)
        `CGF.evaluate` at the nodes.
    """

    def __init__(
        self, cgf: CGF, vertex: Vertex, angle: float, factors: Factors, accuracy: Accuracy
    ) -> None:
        self._cgf = cgf
        self._vertex = vertex
        self._angle = angle
        self._factors = factors
        self._accuracy = accuracy
        length = 11.0 if cgf.order < 15 else 5.5  # a high order decays sooner
        # A power tail pinches the vertex, and the contour takes this long to reach the law's scale.
        approach = -math.log(vertex.width * cgf.spread)
        self._approach = approach / _SPEEDUP if approach > 15 else 0.0
        self._build_rule(accuracy.first_step, length + self._approach)

    def _reparametrize(self, t: Array) -> tuple[Array, Array | float]:
        """Return the hyperbola's parameter y(t), which hurries through the approach, and y'(t).

        It is smooth and odd in t, as the trapezoid rule needs.
        """
        if not self._approach:
            return t, 1.0
        ahead = self._approach - 1 + t
        behind = self._approach - 1 - t
        ramp = np.logaddexp(0, ahead) - np.logaddexp(0, behind) - t
        ramp_slope = expit(ahead) + expit(behind) - 1
        return t + (_SPEEDUP - 1) * ramp, 1 + (_SPEEDUP - 1) * ramp_slope

    def _build_rule(self, step: float, length: float) -> None:
        if length / step > self._accuracy.max_nodes:
            raise convergence_error(self._cgf)
        self._step = step
        self._length = length
        y, slope = self._reparametrize(np.arange(0, length, step))
        self._offsets, self._weights = hyperbola_rule(
            y, slope * step, self._vertex.width, self._angle
        )
        self.z = self._vertex.point + self._offsets
        self.cgf_rows = self._cgf.evaluate(self.z)
        self._log_peak = float(self.cgf_rows[0, 0].real)
        self._exponents = self.cgf_rows[0] - self._log_peak
        weighted_factors = self._factors(self.z, self.cgf_rows) * self._weights
        self._weighted_factors = np.ascontiguousarray(weighted_factors.T)

    def integrate(self, distances: Array) -> tuple[Array, Array]:
        """Return log scales, shape (n,), and the integrals over those scales, (n, n_factors).

        The first integral must be positive, and decides when the rule is fine enough. It is NaN
        where this contour does not suit the distance.
        """
        while True:
            sums, too_short, too_coarse = _trapezoid_sums(
                self._offsets,
                self._exponents,
                self._weighted_factors,
                distances,
                self._accuracy.tolerance,
            )
            if too_short and self._length < _MAX_LENGTH:
                self._build_rule(self._step, min(_LENGTHENING * self._length, _MAX_LENGTH))
            elif too_coarse:
                self._build_rule(self._step / 2, self._length)
            else:
                return self._log_peak - self._vertex.point * distances, sums

    def density_terms(self, distance: float) -> np.ndarray:
        """Return the density's term at each node: ``(f(z) @ terms).real`` integrates a factor f."""
        exponents = self._exponents - self._offsets * distance
        log_sizes = exponents.real + np.log(np.abs(self._weights / self._weights[0]))
        # On a contour that leans away from the point, the integrand dies and then grows again.
        # It is cut off where it is negligible, or small and rising.
        smallest = np.minimum.accumulate(log_sizes)
        ended = (smallest < -60) | ((smallest < -25) & (log_sizes > smallest + 3))
        exponents[np.logical_or.accumulate(ended)] = -np.inf
        return np.asarray(np.exp(exponents + self._log_peak - self.z[0] * distance) * self._weights)


@compiled
def _trapezoid_sums(
    offsets: np.ndarray,
    exponents: np.ndarray,
    factors: np.ndarray,
    distances: Array,
    tolerance: float,
) -> tuple[Array, bool, bool]:
    """Return the integrals, and whether the rule is too short or too coarse for any distance."""
    sums = np.zeros((len(distances), factors.shape[1]))
    too_short = too_coarse = False
    for i in range(len(distances)):
        # For the first integral: its sum at twice the step, its absolute terms, and the last one.
        coarse_sum = absolute_sum = last = 0.0
        for k in range(len(offsets)):
            exponent = exponents[k] - offsets[k] * distances[i]
            if not exponent.real < _MAX_LOG_GROWTH:
                sums[i, 0] = np.nan
                break
            modulus = math.exp(exponent.real)
            real = modulus * math.cos(exponent.imag)
            imag = modulus * math.sin(exponent.imag)
            for j in range(factors.shape[1]):
                sums[i, j] += real * factors[k, j].real - imag * factors[k, j].imag
            first = factors[k, 0]
            coarse_sum += 2 * (1 - k % 2) * (real * first.real - imag * first.imag)
            last = modulus * (abs(first.real) + abs(first.imag))
            absolute_sum += last
            if last < _NEGLIGIBLE * tolerance**2 * absolute_sum:
                break
        allowed = tolerance * abs(sums[i, 0]) + _SUM_ROUNDING * absolute_sum
        negligible = _NEGLIGIBLE * tolerance**2 * absolute_sum
        too_short |= last > _TRUNCATION * tolerance * allowed and last > negligible
        too_coarse |= abs(sums[i, 0] - coarse_sum) > allowed + last
        if sums[i, 0] < _EPSILON * absolute_sum:
            sums[i, 0] = _EPSILON * absolute_sum
    return sums, too_short, too_coarse


class _SaddleTable:
    """A table of saddle points, from which nearby distances get one shared vertex.

    The vertex for a distance x is the c that minimizes K(c) - c x - log(c - lower) -
    log(upper - c). The two barriers keep it away from the ends of K's domain.
    """

    def __init__(self, cgf: CGF) -> None:
        self._cgf = cgf
        negative = self._points_toward_zero(cgf.lower)
        positive = self._points_toward_zero(cgf.upper)
        origin = len(negative)
        self._points = np.concatenate([negative, [0.0], positive[::-1]])
        distances, self._widths = self._distances_and_widths(self._points)
        self._distances = np.maximum.accumulate(distances)
        self.mean_distance = float(distances[origin] - 1 / cgf.upper - 1 / cgf.lower)  # K'(0)
        # The arc length, the integral of sqrt(K''), counts standard deviations of the tilted law.
        self._arc_steps = np.sqrt(np.diff(self._points) * np.diff(self._distances))
        self._arc = np.append(0, np.cumsum(self._arc_steps))
        self._arc -= self._arc[origin]

    def _points_toward_zero(self, end: float) -> Array:
        """Return points from just inside an end of the domain to near 0, evenly spaced in logit."""
        last_logit = max(math.log(abs(end) * self._cgf.spread), 0) + 2
        return np.asarray(end / (1 + np.exp(np.arange(-11.5, last_logit, 1.0))))

    def _distances_and_widths(self, points: Array) -> tuple[Array, Array]:
        """Return the distance whose vertex each point is, and the integrand's width there."""
        _, slopes, curvatures = self._cgf.evaluate(points + 0j)[:3].real
        left = points - self._cgf.lower
        right = self._cgf.upper - points
        widths = (np.abs(curvatures) + 1 / left**2 + 1 / right**2) ** -0.5
        return slopes + 1 / right - 1 / left, widths

    @cached_property
    def distance_range(self) -> tuple[float, float]:
        """The distances beyond which the tails are exponential for every purpose."""
        return float(self._distances[0]), float(self._distances[-1])

    def assign_groups(self, distances: Array) -> np.ndarray:
        """Return the number of each distance's group, which has the sign of its saddle point."""
        arcs: Array = np.interp(distances, self._distances, self._arc)
        return np.asarray(np.rint(arcs / _GROUP_WIDTH), int)

    def find_vertex(self, group: int, side: float) -> Vertex:
        """Return a group's vertex. A `side` of 1 or -1 keeps it on that side of a pole at 0."""
        arc = group * _GROUP_WIDTH
        point = float(np.interp(arc, self._arc, self._points))
        cell = min(max(int(np.searchsorted(self._arc, arc)), 1), len(self._arc_steps))
        if self._arc_steps[cell - 1] > 2 * _GROUP_WIDTH:  # too coarse here: refine by Newton
            target = float(np.interp(arc, self._arc, self._distances))
            low, high = self._points[cell - 1 : cell + 1]
            for _ in range(6):
                (distance,), (width,) = self._distances_and_widths(np.array([point]))
                point = float(np.clip(point + (target - distance) * width**2, low, high))
        if side:
            end = self._cgf.upper if side > 0 else -self._cgf.lower
            clearance = min(1.5 / self._cgf.spread, end / 2)
            point = side * max(side * point, clearance)
        width = float(np.interp(point, self._points, self._widths))
        return Vertex(point, min(width, abs(point)) if side else width)


def _candidate_angles(order: float, above_center: bool, above_mean: bool) -> list[float]:
    """Return the contour's angles to try in turn. At the last, the integrand cannot grow.

    Far out, the integrand dies only on the point's side of the center. But where K is of high
    order, it has died long before, and soonest on the point's side of the mean.
    """
    safe = 1.5 / math.sqrt(order)
    first_side = 1 if above_mean else -1
    angles = []
    for angle in (math.pi / 8, math.pi / 32, math.pi / 128):
        if angle > safe:
            angles += [first_side * angle, -first_side * angle]
    last_side = 1 if above_center else -1
    return [*angles, last_side * min(safe, math.pi / 8)]


class Batch(NamedTuple):
    """The distances that share a contour, and what `Contour.integrate` gave for them."""

    indices: np.ndarray
    contour: Contour
    log_scales: Array
    sums: Array


class Inversion:
    """The integrals with given factors, at any distances. It keeps its contours for later calls.

    If the factors have a pole at 0, `side` is the sign that every vertex must have.
    """

    def __init__(
        self, cgf: CGF, factors: Factors, side: float = 0.0, accuracy: Accuracy | None = None
    ) -> None:
        self._cgf = cgf
        self._factors = factors
        self._side = side
        self._accuracy = accuracy or Accuracy()
        self._saddles = _SaddleTable(cgf)
        self._contours: dict[tuple[int, float], Contour] = {}

    def __call__(self, distances: Array) -> tuple[Array, Array]:
        """Return the log of the first integral, and each of the others divided by the first."""
        clipped = np.clip(distances, *self._saddles.distance_range)
        tail_rates = np.where(distances < clipped, self._cgf.lower, self._cgf.upper)
        logs = tail_rates * (clipped - distances)
        ratios = np.empty((len(clipped), 0))
        for indices, _, log_scales, sums in self._integrate_in_batches(clipped):
            if not ratios.size:
                ratios = np.empty((len(clipped), sums.shape[1] - 1))
            logs[indices] += log_scales + np.log(sums[:, 0])
            ratios[indices] = sums[:, 1:] / sums[:, :1]
        return logs, ratios

    def integrate_at(self, distance: float) -> Batch:
        """Return the integrals at one distance, with the contour that gave them."""
        (batch,) = self._integrate_in_batches(np.array([distance]))
        return batch

    def _integrate_in_batches(self, distances: Array) -> Iterator[Batch]:
        groups = self._saddles.assign_groups(distances)
        groups = np.where(groups * self._side < 0, 0, groups)
        # A key packs the group, and the sides of the center and of the mean, which set the angles.
        keys = 4 * groups + 2 * (distances > 0) + (distances > self._saddles.mean_distance)
        for key in set(keys.tolist()):
            group, sides = divmod(key, 4)
            pending = np.flatnonzero(keys == key)
            for angle in _candidate_angles(self._cgf.order, sides >= 2, sides % 2 == 1):
                contour = self._get_contour(group, angle)
                log_scales, sums = contour.integrate(distances[pending])
                suited = ~np.isnan(sums[:, 0])
                if suited.any():
                    yield Batch(pending[suited], contour, log_scales[suited], sums[suited])
                pending = pending[~suited]
                if not len(pending):
                    break
            else:
                raise convergence_error(self._cgf)

    def _get_contour(self, group: int, angle: float) -> Contour:
        if (group, angle) not in self._contours:
            vertex = self._saddles.find_vertex(group, self._side)
            self._contours[group, angle] = Contour(
                self._cgf, vertex, angle, self._factors, self._accuracy
            )
        return self._contours[group, angle]


class Tail(Inversion):
    """Two integrals: a tail's probability, and the density. `side` is -1 for the lower, else 1."""

    def __init__(self, cgf: CGF, side: float) -> None:
        super().__init__(cgf, lambda z, _: np.array([side / z, np.ones_like(z)]), side)

    def quantile(self, p: float) -> float:
        """Return the distance beyond which the tail has the probability p."""
        side = self._side
        spread = self._cgf.spread
        contour: Contour | None = None
        contour_x = math.inf  # the point for which that contour was chosen

        def integrate(x: float) -> tuple[Array, Array]:
            """Integrate at -side * x. Newton's last steps are tiny, and keep their contour."""
            nonlocal contour, contour_x
            if contour and abs(x - contour_x) < min(spread, abs(x)) / 4:
                log_scales, sums = contour.integrate(np.array([-side * x]))
                if sums[0, 0] > 0:
                    return log_scales, sums
            _, contour, log_scales, sums = self.integrate_at(-side * x)
            contour_x = x
            return log_scales, sums

        @cache
        def cdf_and_pdf(x: float) -> tuple[float, float]:
            log_scales, sums = integrate(x)
            cdf, pdf = (math.exp(log_scales[0]) * sums[0]).tolist()
            return cdf, pdf

        def off_center(x: float) -> float:
            return math.copysign(max(abs(x), MIN_DISTANCE * spread), x)

        start = spread * float(ndtri(p)) - side * self._cgf.mean_distance
        return -side * solve_quantile(lambda x: cdf_and_pdf(off_center(x)), p, start, spread)
