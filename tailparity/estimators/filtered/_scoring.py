"""The most probable GJR parameters under a normal prior, by Fisher scoring within bounds."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from tailparity._core import progress
from tailparity._core.types import Array
from tailparity.estimators.filtered._gjr import GJR, quasi_likelihoods

# Of gains, losses and persistence. These keep beta positive, and a short window's forecast from
# collapsing, as it does with a persistence near 1.
_LOWER, _UPPER = np.array([0, 0, 0.5]), np.array([0.45, 0.45, 0.99])
_LEAST_GAIN = 1e-7  # in log-likelihood, which is 0.0005 standard errors from the peak
_MOST_STEPS = 200

_Slopes: TypeAlias = tuple[Array, Array, Array]  # values, gradients and information, by problem


class Prior(NamedTuple):
    """Of gains, losses and persistence, with the degrees of freedom of the quasi-likelihood."""

    center: tuple[float, ...]
    deviation: float
    degrees: float = 5.0


class Peaks(NamedTuple):
    """A row of parameters for each problem."""

    parameters: Array
    converged: bool
    n_steps: int


def fit_each(surprises: Array, prior: Prior, start: GJR | None = None) -> tuple[GJR, Peaks]:
    """For each column, with its mean square as its level."""
    series, level = _standardized(surprises)
    first = np.tile(prior.center, (len(level), 1)) if start is None else np.column_stack(start[:3])
    peaks = _climb(
        lambda x, among: quasi_likelihoods(series[among], x, prior.degrees), prior, first
    )
    gains, losses, persistence = peaks.parameters.T.copy()
    return GJR(gains, losses, persistence, level), peaks


def fit_pooled(surprises: Array, prior: Prior, start: Array | None) -> Peaks:
    """One row of parameters for all columns."""
    series = _standardized(surprises)[0]

    def summed(x: Array, _: np.ndarray) -> _Slopes:
        parts = quasi_likelihoods(series, np.repeat(x, len(series), axis=0), prior.degrees)
        values, gradients, information = (part.sum(axis=0, keepdims=True) for part in parts)
        return values, gradients, information

    return _climb(summed, prior, np.array([prior.center if start is None else start]))


def _standardized(surprises: Array) -> tuple[Array, Array]:
    level = np.nanmean(surprises**2, axis=0)
    return np.ascontiguousarray((surprises / np.sqrt(level)).T), level


def _climb(likelihood: Callable[[Array, np.ndarray], _Slopes], prior: Prior, start: Array) -> Peaks:
    """Many problems side by side. Each has its own length of step, and leaves when it is done."""

    def posterior(x: Array, among: np.ndarray) -> _Slopes:
        values, gradients, information = likelihood(x, among)
        offsets, precision = x - prior.center, prior.deviation**-2
        values -= precision * (offsets**2).sum(axis=1) / 2
        return values, gradients - precision * offsets, information + precision * np.eye(3)

    x, among, lengths = start.copy(), np.arange(len(start)), np.ones(len(start))
    values, gradients, information = posterior(x, among)
    for n_steps in range(1, _MOST_STEPS + 1):
        progress.tell(f"step {n_steps} of the volatilities' fit")
        steps = lengths[among, None] * _steps(x[among], gradients[among], information[among])
        going = (steps * gradients[among]).sum(axis=1) > _LEAST_GAIN
        among, steps = among[going], steps[going]
        if not len(among):
            return Peaks(x, True, n_steps)
        trials = np.clip(x[among] + steps, _LOWER, _UPPER)
        found = posterior(trials, among)
        better = found[0] > values[among]
        factors = _rescaling(trials - x[among], gradients[among], found[1])
        lengths[among] *= np.where(better, factors, np.minimum(factors, 0.5))
        for kept, new in zip((x, values, gradients, information), (trials, *found), strict=True):
            kept[among[better]] = new[better]
    return Peaks(x, False, _MOST_STEPS)


def _steps(x: Array, gradients: Array, information: Array) -> Array:
    """Newton's, with each parameter held that lies at a bound and is pushed past it."""
    lowest, highest = x <= _LOWER, x >= _UPPER
    held = (lowest & (gradients < 0)) | (highest & (gradients > 0))
    while True:
        matrices = np.where(held[:, :, None] | held[:, None, :], np.eye(3), information)
        steps = np.linalg.solve(matrices, (~held * gradients)[..., None])[..., 0]
        outward = ~held & ((lowest & (steps < 0)) | (highest & (steps > 0)))
        if not outward.any():
            return np.asarray(steps)
        held |= outward


def _rescaling(moves: Array, before: Array, after: Array) -> Array:
    """Where the slope along a move reaches zero, since the information is only the expected one."""
    start, end = (moves * before).sum(axis=1), (moves * after).sum(axis=1)
    return np.asarray(
        np.clip(start / np.maximum(start - end, np.finfo(float).tiny ** 0.5), 0.25, 2)
    )
