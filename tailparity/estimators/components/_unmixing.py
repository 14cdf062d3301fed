"""Independent component analysis that does not depend on the units or the order of the assets.

The standardized returns are whitened by their principal components. FastICA, with the log cosh
contrast, then finds the rotation that makes them most independent. With many sources and few rows
for each, FastICA does not settle, and Picard-O takes its place. That has the same fixed points, and
every one of its steps improves the contrast.

References
----------
Hyvärinen (1999), "Fast and robust fixed-point algorithms for independent component analysis".
Ablin, Cardoso and Gramfort (2018), "Faster ICA under orthogonal constraint", for Picard-O.
"""

import warnings
from collections import deque
from functools import partial
from typing import NamedTuple, Self

import numpy as np
import pandas as pd
from scipy.stats import jarque_bera, ortho_group
from sklearn import exceptions
from sklearn.decomposition import FastICA

from tailparity._core import limits, progress
from tailparity._core.errors import ConvergenceWarning, GaussianSourceWarning, warn
from tailparity._core.labels import listing
from tailparity._core.optimize import Trial, backtrack, lbfgs_direction
from tailparity._core.types import Array

_DAMPINGS = (0.0, 0.05, 0.3)  # of FastICA's successive attempts
_MANY_SOURCES = 50  # with more than these,
_FEW_ROWS_PER_SOURCE = 10  # and fewer rows than these, FastICA seldom settles
_NORMALITY_P_VALUE = 0.01  # above it, a source passes for normal

_LBFGS_MEMORY = 7
_MIN_CURVATURE = 0.01  # between two sources that look normal
_GRADIENT_TOLERANCE = 0.03  # times the gradient's sampling error, which is about 1 / sqrt(rows)
_MAX_FIRST_ANGLE = 3  # the most that a source turns in all, in a step that has no memory


class Decomposition(NamedTuple):
    """Returns as ``mean + sources @ mixing.T``, with sources of mean 0 and variance 1."""

    mean: Array
    mixing: Array  # shape (n_assets, n_sources)
    sources: Array  # shape (n_rows, n_sources)
    n_iter: int
    converged: bool

    @property
    def names(self) -> pd.Index:
        """The sources' names: IC1, IC2 and so on."""
        return pd.Index([f"IC{k + 1}" for k in range(len(self.mixing))])


def unmix(
    values: Array, generator: np.random.Generator | None, tol: float = 1e-10, max_iter: int = 1000
) -> Decomposition:
    """Find the independent sources of returns of shape (n_rows, n_assets).

    The search starts from the principal components, or with a generator from a random rotation of
    them. The sources come in falling order of the standardized variance that they explain, each
    with the sign that makes its standardized loadings sum to a positive number.
    """
    n_rows, n_assets = values.shape
    limits.require(n_assets, limits.ICA_ASSETS, "independent components", "Drop assets")
    mean = values.mean(axis=0)
    scales = values.std(axis=0)
    standardized = (values - mean) / scales
    white = np.linalg.svd(standardized, full_matrices=False).U * np.sqrt(n_rows)
    white *= np.where((white**3).sum(axis=0) < 0, -1, 1)  # the SVD's own signs are arbitrary

    start = np.eye(n_assets)
    if generator is not None and n_assets > 1:
        start = ortho_group.rvs(n_assets, random_state=generator)
    if n_assets == 1:
        rotation = _Rotation(white, n_iter=0, converged=True)
    elif n_assets > _MANY_SOURCES and n_rows < _FEW_ROWS_PER_SOURCE * n_assets:
        rotation = picard_o(white @ start.T, max_iter)
    else:
        rotation = _fast_ica(white, start, tol, max_iter)

    loadings = standardized.T @ rotation.sources / n_rows
    order = np.argsort(-np.square(loadings).sum(axis=0), kind="stable")
    signs = np.where(loadings.sum(axis=0) < 0, -1, 1)
    mixing = scales[:, None] * loadings * signs
    sources = rotation.sources * signs
    return Decomposition(
        mean, mixing[:, order], sources[:, order], rotation.n_iter, rotation.converged
    )


def warn_if_doubtful(decomposition: Decomposition) -> None:
    """Warn if the search did not settle, or if sources are too normal to be told apart."""
    if not decomposition.converged:
        warn(
            f"FastICA did not settle in {decomposition.n_iter} iterations, so the sources may not "
            "be the most independent. Use more rows, fewer assets or a higher max_iter.",
            ConvergenceWarning,
        )
    p_values = jarque_bera(decomposition.sources, axis=0).pvalue
    normal = decomposition.names[p_values > _NORMALITY_P_VALUE]
    if len(normal) > 1:
        warn(
            f"The sources {listing(normal)} are nearly normal, so their columns of the mixing "
            "matrix are arbitrary. Risk is little affected; do not interpret them.",
            GaussianSourceWarning,
        )


class _Rotation(NamedTuple):
    """The whitened returns after a search has rotated them."""

    sources: Array
    n_iter: int
    converged: bool


def _fast_ica(white: Array, start: Array, tol: float, max_iter: int) -> _Rotation:
    """Run FastICA. On short samples it often cycles, and is then repeated with shorter steps."""
    n_iter = 0
    for damping in _DAMPINGS:
        contrast = partial(_log_cosh_derivatives, damping=damping)
        search = FastICA(whiten=False, fun=contrast, w_init=start, tol=tol, max_iter=max_iter)
        with warnings.catch_warnings(action="ignore", category=exceptions.ConvergenceWarning):
            sources = search.fit_transform(white)
        n_iter += search.n_iter_
        if search.n_iter_ < max_iter:
            return _Rotation(sources, n_iter, converged=True)
    return _Rotation(sources, n_iter, converged=False)


def _log_cosh_derivatives(sources: Array, damping: float) -> tuple[Array, Array]:
    """Return the contrast's first derivative, and its mean second derivative plus `damping`.

    The damping shortens FastICA's Newton step, and does not move its fixed points.
    """
    progress.report("unmixing the sources")
    tanh = np.tanh(sources)
    return tanh, 1 - np.square(tanh).mean(axis=-1) + damping


class _Sources(NamedTuple):
    """Picard-O's current sources, with their contrast."""

    values: Array
    tanh: Array  # the derivative of log cosh at each value
    contrasts: Array  # each source's mean of log cosh, up to a constant

    @classmethod
    def from_values(cls, values: Array) -> Self:
        tanh = np.tanh(values)
        log_cosh = np.abs(values) - np.log1p(np.abs(tanh))  # in a form that cannot overflow
        return cls(values, tanh, log_cosh.mean(axis=0))


class _Step(NamedTuple):
    """Picard-O's last step, with the signs and the gradient at its start."""

    step: Array
    signs: Array
    gradient: Array


def picard_o(white: Array, max_iter: int) -> _Rotation:
    """Rotate whitened returns by L-BFGS, until the gradient is well within its sampling error.

    The objective is the sum of the sources' contrasts: with a plus sign for a light-tailed source,
    and a minus sign for a heavy-tailed one. A step is an antisymmetric matrix, held flat.
    """
    n_rows, n_sources = white.shape
    sources = _Sources.from_values(white)
    memory: deque[tuple[Array, Array]] = deque(maxlen=_LBFGS_MEMORY)
    last: _Step | None = None
    for n_iter in range(max_iter):
        progress.report(f"step {n_iter + 1} of unmixing")
        products = sources.tanh.T @ sources.values / n_rows
        # E[s tanh(s)] - E[tanh'(s)] is zero for a normal source, and positive for light tails.
        nonnormality = products.diagonal() - 1 + np.square(sources.tanh).mean(axis=0)
        signs = np.sign(nonnormality)
        gradient = (signs[:, None] * products - signs * products.T).ravel()
        if np.abs(gradient).max() < _GRADIENT_TOLERANCE / np.sqrt(n_rows):
            return _Rotation(sources.values, n_iter, converged=True)

        if last is not None and (last.signs == signs).all():
            memory.append((last.step, last.gradient - gradient))
        else:  # a change of sign is a change of the objective
            memory.clear()
        sizes = np.abs(nonnormality)
        curvatures = np.maximum(np.add.outer(sizes, sizes), _MIN_CURVATURE).ravel()
        direction = lbfgs_direction(gradient, memory, partial(np.multiply, 1 / curvatures))
        if not memory:
            angles = np.abs(direction).reshape(n_sources, n_sources).sum(axis=1)
            direction /= max(angles.max() / _MAX_FIRST_ANGLE, 1)

        predicted_gain = float(direction @ gradient) / 2
        accepted = backtrack(partial(_try_rotation, sources, signs, direction, predicted_gain))
        if accepted is None:
            return _Rotation(sources.values, n_iter, converged=False)
        sources, step = accepted
        last = _Step(step, signs, gradient)
    return _Rotation(sources.values, max_iter, converged=False)


def _try_rotation(
    sources: _Sources, signs: Array, direction: Array, predicted_gain: float, step_size: float
) -> Trial[tuple[_Sources, Array]]:
    """Rotate the sources by the Cayley transform of an antisymmetric step, for the line search."""
    half_step = step_size / 2 * direction.reshape(len(signs), -1)
    identity = np.eye(len(signs))
    rotation = np.linalg.solve(identity - half_step, identity + half_step)
    rotated = _Sources.from_values(sources.values @ rotation.T)
    gain = float(signs @ (rotated.contrasts - sources.contrasts))
    return Trial((rotated, step_size * direction), gain, step_size * predicted_gain)
