"""The joint law of returns that are a linear mix of independent sources."""

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import astuple
from functools import cached_property
from typing import Any, Self, TypeGuard

import numpy as np
import pandas as pd

from tailparity._core import labels
from tailparity._core.errors import InputError
from tailparity._core.registry import register
from tailparity._core.types import Array, ByAsset, Table
from tailparity.distributions.joint._base import JointLaw
from tailparity.distributions.risk._base import RiskFunction
from tailparity.distributions.risk._components import ComponentShortfall, ComponentValueAtRisk
from tailparity.distributions.risk._cumulants import Cumulants, power_sum
from tailparity.distributions.risk._deviation import ComponentSemideviation
from tailparity.distributions.risk._entropic import ComponentEntropic
from tailparity.distributions.univariate._base import draw_values, get_cumulant
from tailparity.distributions.univariate._ghyp import GHyp
from tailparity.distributions.univariate._inverted import Combination, Source
from tailparity.distributions.univariate._mixedts import MixedTS

_MAX_CELLS = 10**8  # in an array of co-moments
_MAX_CONDITION = 1e13  # a mixing matrix with a larger condition number counts as singular


@register("law", "IndependentComponents")
class IndependentComponents(JointLaw):
    """The law of ``location + mixing @ S``, for independent sources S.

    VaR, ES and their contributions are exact, by inversion of the characteristic function.

    Parameters
    ----------
    mixing : array_like or pandas.DataFrame, shape (n_assets, n_sources)
        Of any shape and rank. The law has a density only if it is square and invertible.
    sources : sequence or dict of MixedTS or GHyp
        One for each column; a t law needs more than 2 degrees of freedom. A dict is matched to the
        columns by name.
    location : float, sequence, dict or pandas.Series, shape (n_assets,), optional
        Zero by default.
    assets : sequence, optional
        The assets' names. By default those of the first labelled parameter.

    See Also
    --------
    ICAEstimator : Fits it.

    References
    ----------
    Mercuri and Rroji (2014), "Parametric Risk Parity", section 4.

    Examples
    --------
    >>> source = MixedTS(0, 0, 0.5, 4, 1.2, 1.5, 1.5)
    >>> law = IndependentComponents([[0.03, 0.04], [0, 0.01]], [source, source])
    >>> round(law.marginal(0).std(), 12)
    0.05
    """

    def __init__(
        self,
        mixing: Table,
        sources: Iterable[MixedTS | GHyp] | Mapping[Any, MixedTS | GHyp],
        location: ByAsset | None = None,
        *,
        assets: Iterable[Hashable] | None = None,
    ) -> None:
        self._mixing, rows, self._names = labels.table(mixing, "mixing")
        has_labels = isinstance(mixing, pd.DataFrame)
        if assets is None and not has_labels:
            assets = labels.asset_labels(location)
        super().__init__(rows if assets is None else assets)
        if has_labels:
            self._mixing = self._mixing[labels.match_names(rows, self._assets, "mixing")]
        if len(rows) != len(self._assets):
            raise InputError(f"mixing must have a row for each of the {len(self._assets)} assets.")
        location = 0 if location is None else location
        self._location = labels.vector(location, self._assets, "location")
        self._sources = _check_sources(sources, self._names)

    @property
    def mixing(self) -> pd.DataFrame:
        """The mixing matrix, with a row per asset and a column per source."""
        return pd.DataFrame(self._mixing, self.assets, self._names.view(), copy=True)

    @property
    def sources(self) -> tuple[Any, ...]:
        """The law of each source, in the order of the columns."""
        return self._sources

    @property
    def location(self) -> pd.Series:
        """The constant that is added to the mix, by asset."""
        return self._series(self._location)

    def coskewness(self) -> Array:
        """The third central co-moments. No measure needs them.

        Returns
        -------
        ndarray, shape (n_assets, n_assets, n_assets)
            ``reshape(n_assets, -1)`` gives the matrix M3 of Mercuri and Rroji.
        """
        return self._joint_cumulants(3)

    def cokurtosis(self) -> Array:
        """The fourth central co-moments, for up to 100 assets. No measure needs them.

        Returns
        -------
        ndarray, shape (n_assets, n_assets, n_assets, n_assets)
            ``reshape(n_assets, -1)`` gives M4.
        """
        result = self._joint_cumulants(4)
        covariance = self._covariance
        # A fourth moment is its cumulant plus the three products of two covariances.
        for row, block in zip(covariance, result, strict=True):
            pairs = np.multiply.outer(row, covariance)
            block += pairs + pairs.transpose(1, 0, 2) + pairs.transpose(1, 2, 0)
        return result

    def _joint_cumulants(self, order: int) -> Array:
        """Return the assets' joint cumulants of order 3 or 4, with an axis for each."""
        mixing = self._mixing
        n, n_sources = mixing.shape
        if n**order > _MAX_CELLS:
            raise InputError(
                f"That array has {n**order:.1e} cells for {n} assets. For a portfolio's moments, "
                "use portfolio(weights).skewness() and .excess_kurtosis()."
            )
        pairs = (mixing[:, None] * mixing).reshape(-1, n_sources)
        weighted = (pairs if order == 4 else mixing) * self._source_cumulants(order)
        return np.asarray(weighted @ pairs.T).reshape((n,) * order)

    def _source_cumulants(self, order: int) -> Array:
        values = np.array([get_cumulant(source, order) for source in self._sources])
        if not np.isfinite(values).all():
            raise InputError(
                f"The source {labels.listing(self._names[~np.isfinite(values)])} has no moment of "
                f"order {order}. Use a family with lighter tails, such as nig or mixedts."
            )
        return values

    def _arguments(self) -> tuple[Array, ...]:
        parameters = []
        for source in self.sources:
            parameters += [isinstance(source, GHyp), *astuple(source)]
        return self._mixing, self._location, np.array(parameters)

    def _describe(self) -> str:
        return f"{len(self._sources)} sources, "

    def _mean(self) -> Array:
        return self._location + self._mixing @ self._source_cumulants(1)

    @cached_property
    def _covariance(self) -> Array:
        variances = np.array([get_cumulant(source, 2) for source in self._sources])
        infinite = np.isinf(variances)
        loadings = self._mixing * np.sqrt(np.where(infinite, 0, variances))
        # Assets that share sources of infinite variance have an infinite covariance if those all
        # push it the same way, and else an undefined one.
        signs = np.sign(self._mixing[:, infinite])
        net = signs @ signs.T
        n_shared = np.abs(signs) @ np.abs(signs).T
        diverging = np.where(np.abs(net) == n_shared, np.copysign(np.inf, net), np.nan)
        return np.where(n_shared > 0, diverging, loadings @ loadings.T)

    def _shifted(self, shift: Array) -> Self:
        law = self._copy_for_shift()
        law._location = self._location + shift
        return law

    def moments(self) -> tuple[Array, Array]:
        """Return the mean and the covariance."""
        return self._mean(), self._covariance

    def saved_form(self) -> dict[str, Any]:
        """Return the keywords of `from_saved`, which `save` writes."""
        return {
            "mixing": self._mixing,
            "sources": self._sources,
            "location": self._location,
            "assets": self.assets,
            "names": self._names,
        }

    @classmethod
    def from_saved(cls, **form: Any) -> Self:
        """Return the law that has this `saved_form`."""
        mixing = pd.DataFrame(form["mixing"], form["assets"], form["names"])
        return cls(mixing, form["sources"], form["location"])

    def cumulant_function(self) -> Cumulants:
        """Return the cumulants of order 2 to 4 as a function of the weights."""
        second, third, fourth = map(self._source_cumulants, (2, 3, 4))
        return lambda w: (
            power_sum(self._mixing.T, second, 2, w),
            power_sum(self._mixing.T, third, 3, w),
            power_sum(self._mixing.T, fourth, 4, w),
        )

    def portfolio_law(self, weights: Array) -> Combination:
        """Return the law of a portfolio's return."""
        exposures = weights @ self._mixing
        if not exposures.any():
            raise InputError(
                "This portfolio's return does not vary: its weights are zero, or hedge each other "
                "exactly. Change the weights."
            )
        return Combination(float(weights @ self._location), exposures, self._sources)

    def quantile_function(self, p: float) -> ComponentValueAtRisk:
        """Return VaR at the tail probability `p`, as a function of the weights."""
        return ComponentValueAtRisk(self._mean(), self._mixing, self._sources, p)

    def shortfall_function(self, p: float) -> ComponentShortfall:
        """Return ES at the tail probability `p`, as a function of the weights."""
        return ComponentShortfall(self._mean(), self._mixing, self._sources, p)

    def entropic_function(self, p: float) -> RiskFunction:
        """Return entropic VaR at the tail probability `p`, as a function of the weights."""
        is_t = [_is_student_t(source) for source in self._sources]
        if any(is_t):
            raise InputError(
                f"The source {labels.listing(self._names[is_t])} is a t law, which has no moment "
                "generating function, so entropic VaR is infinite. Use ExpectedShortfall, or nig."
            )
        return ComponentEntropic(self._mean(), self._mixing, self._sources, p)

    def semideviation_function(self) -> RiskFunction:
        """Return the semideviation as a function of the weights."""
        location = np.zeros(len(self._assets))
        return ComponentSemideviation(location, self._mixing, self._sources, p=0.5)

    def log_density(self, x: Array) -> Array:
        """Return the log density of each row of `x`."""
        is_square = len(self._assets) == len(self._sources)
        scales = np.linalg.norm(self._mixing, axis=1, keepdims=True)
        if (
            not (is_square and scales.all())
            or np.linalg.cond(self._mixing / scales) > _MAX_CONDITION
        ):
            raise InputError("This law has no joint density: mixing is not square and invertible.")
        values = np.linalg.solve(self._mixing, (x - self._location).T)
        logs = [source.logpdf(row) for source, row in zip(self._sources, values, strict=True)]
        return np.asarray(np.sum(logs, axis=0) - np.linalg.slogdet(self._mixing)[1])

    def draw(self, n: int, rng: np.random.Generator) -> Array:
        """Return `n` independent periods, shape (n, n_assets)."""
        draws = np.array([draw_values(source, n, rng) for source in self._sources])
        return np.asarray(self._location + draws.T @ self._mixing.T)


def _is_student_t(source: Source) -> TypeGuard[GHyp]:
    return isinstance(source, GHyp) and source.psi == 0


def _check_sources(sources: Any, names: pd.Index) -> tuple[Source, ...]:
    """Return a source for each name, in their order, and refuse one that has no variance."""
    if isinstance(sources, Mapping):
        order = labels.match_names(pd.Index([*sources]), names, "sources")
        sources = np.array([*sources.values()], dtype=object)[order]
    laws = tuple(sources) if isinstance(sources, Iterable) else ()
    if len(laws) != len(names) or not all(isinstance(law, MixedTS | GHyp) for law in laws):
        raise InputError(
            f"sources must hold a MixedTS or a GHyp for each of mixing's {len(names)} columns."
        )
    too_heavy = [_is_student_t(law) and law.lam >= -1 for law in laws]
    if any(too_heavy):
        raise InputError(
            f"The source {labels.listing(names[too_heavy])} is a t law with 2 degrees of freedom "
            "or fewer. Use lighter tails."
        )
    return laws
