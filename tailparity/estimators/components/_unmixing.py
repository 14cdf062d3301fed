"""FastICA, made independent of the units and the order of the assets."""

import warnings
from collections import deque
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.stats import jarque_bera, ortho_group
from sklearn import exceptions
from sklearn.decomposition import FastICA

from tailparity._core import limits, progress
from tailparity._core.errors import ConvergenceWarning, GaussianSourceWarning, warn
from tailparity._core.labels import listing
from tailparity._core.line_search import Trial, backtrack
from tailparity._core.quasi_newton import corrected_step
from tailparity._core.types import Array

_DAMPINGS = (0.0, 0.05, 0.3)
_MANY_SOURCES, _FEW_ROWS = 50, 10  # with more, and fewer rows for each, FastICA seldom settles
_NORMAL = 0.01  # the p-value above which a source passes for normal


class Unmixed(NamedTuple):
    """Rows equal to mean + sources @ mixing.T, with sources of mean 0 and variance 1."""

    mean: Array
    mixing: Array
    sources: Array
    n_iter: int
    converged: bool

    @property
    def names(self) -> pd.Index:
        """Of the sources."""
        return pd.Index([f"IC{k + 1}" for k in range(len(self.mixing))])


def _log_cosh(sources: Array, damping: float) -> tuple[Array, Array]:
    """The contrast's slope and mean curvature. More curvature only shortens Newton's step."""
    progress.tell("unmixing the sources")
    slopes = np.tanh(sources)
    return slopes, 1 - np.square(slopes).mean(axis=-1) + damping


def _fast_ica(white: Array, start: Array, tol: float, max_iter: int) -> tuple[Array, int, bool]:
    """On short samples the iteration often cycles. It is then repeated with shorter steps."""
    n_iter = 0
    for damping in _DAMPINGS:
        contrast = partial(_log_cosh, damping=damping)
        search = FastICA(whiten=False, fun=contrast, w_init=start, tol=tol, max_iter=max_iter)
        with warnings.catch_warnings(action="ignore", category=exceptions.ConvergenceWarning):
            sources = search.fit_transform(white)
        n_iter += search.n_iter_
        if search.n_iter_ < max_iter:
            return sources, n_iter, True
    return sources, n_iter, False


def unmix(
    values: Array, generator: np.random.Generator | None, tol: float = 1e-10, max_iter: int = 1000
) -> Unmixed:
    """Sources in falling order of the variance that they explain, each loading positively in sum.

    The start is the principal components, or a random rotation of them.
    """
    (n_rows, n), mean, scales = values.shape, values.mean(axis=0), values.std(axis=0)
    limits.require(n, limits.ICA_ASSETS, "independent components", "Drop assets")
    standardized = (values - mean) / scales
    white = np.linalg.svd(standardized, full_matrices=False)[0] * np.sqrt(n_rows)
    white *= np.where((white**3).sum(axis=0) < 0, -1, 1)
    start = ortho_group.rvs(n, random_state=generator) if generator and n > 1 else np.eye(n)
    if n == 1:
        sources, n_iter, converged = white, 0, True
    elif n > _MANY_SOURCES and n_rows < _FEW_ROWS * n:
        sources, n_iter, converged = rotated(white @ start.T, max_iter)
    else:
        sources, n_iter, converged = _fast_ica(white, start, tol, max_iter)
    loadings = standardized.T @ sources / n_rows
    order = np.argsort(-np.square(loadings).sum(axis=0), kind="stable")
    signs = np.where(loadings.sum(axis=0) < 0, -1, 1)
    mixing = scales[:, None] * loadings * signs
    return Unmixed(mean, mixing[:, order], (sources * signs)[:, order], n_iter, converged)


def warn_if_doubtful(found: Unmixed) -> None:
    """If the iteration did not settle, or sources cannot be told apart."""
    if not found.converged:
        warn(
            f"FastICA did not settle in {found.n_iter} iterations, so the sources may not be the "
            "most independent. Use more rows, fewer assets or a higher max_iter.",
            ConvergenceWarning,
        )
    normal = found.names[jarque_bera(found.sources, axis=0).pvalue > _NORMAL]
    if len(normal) > 1:
        warn(
            f"The sources {listing(normal)} are nearly normal, so their columns of the mixing "
            "matrix are arbitrary. Risk is little affected; do not interpret them.",
            GaussianSourceWarning,
        )


_MEMORY = 7
_LEAST_CURVATURE = 0.01  # between two sources that look normal
_NOISE = 0.03  # of a slope's sampling error, which is about 1 / sqrt(rows): less is no slope
_FIRST_TURN = 3  # the most that a source turns in all, in a step that has no memory


class _Sources(NamedTuple):
    values: Array
    slopes: Array  # of log cosh
    contrasts: Array  # the mean of log cosh, by source

    @classmethod
    def of(cls, values: Array) -> "_Sources":
        slopes = np.tanh(values)
        return cls(values, slopes, (np.abs(values) - np.log1p(np.abs(slopes))).mean(axis=0))


def rotated(white: Array, max_iter: int) -> tuple[Array, int, bool]:
    """The sources, the number of steps, and whether no pair could be told to need turning."""
    n_rows, now = len(white), _Sources.of(white)
    pairs: deque[tuple[Array, Array]] = deque(maxlen=_MEMORY)
    before = None
    for n_iter in range(max_iter):
        progress.tell(f"step {n_iter + 1} of unmixing")
        products = now.slopes.T @ now.values / n_rows
        # Positive for a light-tailed source, whose contrast is to rise.
        lightness = products.diagonal() - 1 + np.square(now.slopes).mean(axis=0)
        signs = np.sign(lightness)
        gradient = (signs[:, None] * products - signs * products.T).ravel()
        if np.abs(gradient).max() < _NOISE / np.sqrt(n_rows):
            return now.values, n_iter, True
        if before and (before[0] == signs).all():
            pairs.append((before[1], before[2] - gradient))
        else:
            pairs.clear()
        curvatures = np.maximum(np.add.outer(*[np.abs(lightness)] * 2), _LEAST_CURVATURE).ravel()
        step = corrected_step(gradient, pairs, partial(np.multiply, 1 / curvatures))
        if not pairs:
            step /= max(np.abs(step).reshape(products.shape).sum(axis=1).max() / _FIRST_TURN, 1)
        moved = backtrack(partial(_turned, now, signs, step, float(step @ gradient) / 2))
        if moved is None:
            return now.values, n_iter, False
        now, before = moved[0], (signs, moved[1], gradient)
    return now.values, max_iter, False


def _turned(
    now: _Sources, signs: Array, step: Array, slope: float, length: float
) -> Trial[tuple[_Sources, Array]]:
    """Cayley's transform makes a rotation of the antisymmetric step."""
    half, identity = length / 2 * step.reshape(len(signs), -1), np.eye(len(signs))
    moved = _Sources.of(now.values @ np.linalg.solve(identity - half, identity + half).T)
    gain = float(signs @ (moved.contrasts - now.contrasts))
    return Trial((moved, length * step), gain, length * slope)
