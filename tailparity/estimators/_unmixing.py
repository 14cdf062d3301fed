"""FastICA, made independent of the units and the order of the assets."""

import warnings
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.stats import ortho_group
from sklearn.decomposition import FastICA
from sklearn.exceptions import ConvergenceWarning

from tailparity._types import Array

_DAMPINGS = (0.0, 0.05, 0.3)


class Unmixed(NamedTuple):
    """Rows equal to mean + sources @ mixing.T, with sources of mean 0 and variance 1."""

    mean: Array
    mixing: Array
    sources: Array
    n_iter: int
    converged: bool


def _log_cosh(sources: Array, damping: float) -> tuple[Array, Array]:
    """The contrast's slope and mean curvature. More curvature only shortens Newton's step."""
    slopes = np.tanh(sources)
    return slopes, 1 - np.square(slopes).mean(axis=-1) + damping


def unmix(
    values: Array, generator: np.random.Generator | None, tol: float, max_iter: int
) -> Unmixed:
    """Sources in falling order of the variance that they explain, each loading positively in sum.

    The start is the principal components, or a random rotation of them. On short samples the
    iteration often cycles; it is then repeated with shorter steps.
    """
    (n_rows, n), mean, scales = values.shape, values.mean(axis=0), values.std(axis=0)
    standardized = (values - mean) / scales
    white = np.linalg.svd(standardized, full_matrices=False)[0] * np.sqrt(n_rows)
    white *= np.where((white**3).sum(axis=0) < 0, -1, 1)
    sources, n_iter, converged = white, 0, n == 1
    start = ortho_group.rvs(n, random_state=generator) if generator and n > 1 else np.eye(n)
    for damping in _DAMPINGS * (n > 1):
        contrast = partial(_log_cosh, damping=damping)
        search = FastICA(whiten=False, fun=contrast, w_init=start, tol=tol, max_iter=max_iter)
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            sources = search.fit_transform(white)
        n_iter, converged = n_iter + search.n_iter_, search.n_iter_ < max_iter
        if converged:
            break
    loadings = standardized.T @ sources / n_rows
    order = np.argsort(-np.square(loadings).sum(axis=0), kind="stable")
    signs = np.where(loadings.sum(axis=0) < 0, -1, 1)
    mixing = scales[:, None] * loadings * signs
    return Unmixed(mean, mixing[:, order], (sources * signs)[:, order], n_iter, converged)
