"""A law given the returns of some assets, or of some portfolios.

Each of the three laws is a mixture of normal ones with one matrix. So the rest is regressed on what
is known by that matrix, and the known returns only change the weights in the mixture.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import softmax

from tailparity._core import labels
from tailparity._core.errors import DoubtfulResultWarning, InputError, warn
from tailparity._core.types import Array
from tailparity.distributions.joint._base import JointLaw, covariance_of
from tailparity.distributions.joint._dispersion import Dispersion
from tailparity.distributions.joint._gaussian import Gaussian
from tailparity.distributions.joint._mghyp import MGHyp
from tailparity.distributions.joint._smoothed import Smoothed
from tailparity.distributions.risk._low_rank import Matrix
from tailparity.distributions.univariate._gig import GIG
from tailparity.distributions.univariate._mixture import STRETCHES

_FEWEST = 3  # scenarios, in effect
_ROUNDING = 1e-12  # of an asset's variance; what the known returns leave of it below this is none


class _Regression(NamedTuple):
    """Of all assets on known portfolios, which are the rows of `known`."""

    known: Array
    matrix: Matrix
    own: Dispersion  # of the known portfolios
    slopes: Array

    @classmethod
    def of(cls, matrix: Matrix, known: Array, names: pd.Index) -> "_Regression":
        covariances = np.array([matrix @ row for row in known])
        own = Dispersion(covariances @ known.T, names, "The given returns' covariance")
        if own._cholesky is None:
            raise InputError(
                f"The returns of {own._weakest_mix()} do not vary, or fix each other, so they "
                "cannot all be given. Give fewer of them."
            )
        return cls(known, matrix, own, np.linalg.solve(own.matrix, covariances))

    def moved(self, rows: Array, values: Array | float) -> Array:
        """To where the known portfolios return these values."""
        return np.asarray(rows + (values - rows @ self.known.T) @ self.slopes)

    def distances(self, rows: Array, values: Array | float) -> Array:
        """The squared length of each such move."""
        gaps = np.atleast_2d(values - rows @ self.known.T)
        return np.asarray(np.square(self.own.whiten(gaps)).sum(axis=1))

    def left(self, rest: np.ndarray) -> Array:
        """The matrix that the assets in this mask keep."""
        whole, slopes = np.asarray(self.matrix)[np.ix_(rest, rest)], self.slopes[:, rest]
        left = whole - slopes.T @ self.own.matrix @ slopes
        varies = left.diagonal() > _ROUNDING * whole.diagonal()
        return np.asarray((left + left.T) / 2 * np.outer(varies, varies))


def _regression(law: JointLaw, known: Array, names: pd.Index) -> _Regression:
    if isinstance(law, Smoothed):
        return _Regression.of(law._kernel.matrix, known, names)
    if isinstance(law, Gaussian | MGHyp):
        return _Regression.of(law._dispersion.matrix, known, names)
    raise InputError(
        f"{law} has no formula for its law given some returns. Use Smoothed(law.sample(5000, 0)), "
        "or for scenarios Smoothed(law.returns, law.probabilities)."
    )


def _mixing(law: MGHyp, regression: _Regression, values: Array) -> GIG:
    chi = law.chi + regression.distances(law._mu, values).item()
    psi = law.psi + regression.distances(law._gamma, 0).item()
    return GIG(law.lam - len(values) / 2, chi, psi)


def _masses(law: Smoothed, regression: _Regression, values: Array) -> Array:
    distances, stretches = regression.distances(law._mu + law._centers, values), STRETCHES[:, None]
    with np.errstate(divide="ignore"):
        logs = np.log(law._masses()) - len(values) * np.log(stretches)
    return np.asarray(softmax(logs - distances / (2 * stretches**2)))


def _warn_of_few(after: Array, before: Array) -> None:
    count = 1 / float(after @ after)
    if count < min(_FEWEST, 0.1 / float(before @ before)):
        warn(
            f"These returns lie beyond nearly all scenarios, so the law rests on about {count:.0f} "
            "of them. For so large a shock, use Gaussian(law.mean(), law.cov()).given.",
            DoubtfulResultWarning,
        )


def expected_given(law: JointLaw, portfolios: pd.DataFrame, values: Array) -> Array:
    """Each asset's mean return, given those of portfolios, which are rows in the assets' order."""
    regression = _regression(law, portfolios.to_numpy(float), portfolios.index)
    if isinstance(law, MGHyp):
        size = _mixing(law, regression, values)._cumulant(1) if law._gamma.any() else 0
        return regression.moved(law._mu + size * law._gamma, values)
    center = law._mean()
    if isinstance(law, Smoothed):
        center = center + _masses(law, regression, values).sum(axis=0) @ law._centers
    return regression.moved(center, values)


def regressed(law: JointLaw, portfolios: pd.DataFrame, values: Array) -> Array:
    """The same as a normal law would have it, with this law's covariance and a mean of zero."""
    covariance = covariance_of(law)
    if covariance is None:
        raise InputError(f"The variance of {law} is infinite. Use a family such as nig.")
    slopes = _Regression.of(covariance, portfolios.to_numpy(float), portfolios.index).slopes
    return np.asarray(values @ slopes)


def given(law: JointLaw, returns: Mapping[Any, float] | pd.Series) -> JointLaw:
    """The law of the other assets."""
    if not isinstance(returns, Mapping | pd.Series) or not len(returns):
        raise InputError("given takes the returns of some assets by name, such as {'SPY': -0.05}.")
    names = labels.names([*returns.keys()])
    unknown, rest = names[~names.isin(law.assets)], ~law.assets.isin(names)
    if len(unknown) or not rest.any():
        fault = f"Unknown asset {labels.listing(unknown)}" if len(unknown) else "No asset is left"
        raise InputError(f"{fault}. Give some, but not all, of {labels.listing(law.assets)}.")
    values, assets = labels.vector(returns, names, "The given return"), law.assets[rest]
    known = np.zeros((len(names), len(rest)))
    known[np.arange(len(names)), law.assets.get_indexer(names)] = 1
    regression = _regression(law, known, names)
    left = regression.left(rest)
    if isinstance(law, MGHyp):
        mixing, mu = _mixing(law, regression, values), regression.moved(law._mu, values)
        gamma = regression.moved(law._gamma, 0)
        return MGHyp(mixing.lam, mixing.chi, mixing.psi, mu[rest], left, gamma[rest], assets=assets)
    if not isinstance(law, Smoothed):
        return Gaussian(regression.moved(law._mean(), values)[rest], left, assets=assets)
    masses = _masses(law, regression, values)
    probabilities, centers = masses.sum(axis=0), regression.moved(law._mu + law._centers, values)
    _warn_of_few(probabilities, law._probabilities)
    possible, centers = probabilities > 0, centers[:, rest]
    mean = probabilities @ centers
    form = {"mu": mean, "centers": (centers - mean)[possible] * (left.diagonal() > 0)}
    form |= {"probabilities": probabilities[possible], "assets": assets}
    form |= {"chances": masses[:, possible] / probabilities[possible], "rows": law._index[possible]}
    return Smoothed.from_saved(**form, kernel={"matrix": left})
