"""Why a VaR changed between two dates: positions, volatility, correlation, mean and remainder.

Each date's VaR is written as k S - m, where m is the expected P&L. The spread S is the standard
deviation of the book's first-order P&L, with a term for short gamma, so it is known for any mix of
the two dates' positions, volatilities and correlations. The multiple k holds all else: the tail's
shape and the horizon. The change is shared among the causes by Shapley's value, which averages
over every order of changing them. With sensitivities x and curvatures h, both scaled by the
volatilities,

    S² = x' C x + c h' (C * C) h.

That is a quadratic form, so each step also splits exactly by position.

A model's forecast for one asset depends on which others it is fitted with. So if a trade has added
or dropped a factor, the later market is that of a fit to the earlier factors, and what the new set
of factors changes beyond that counts as the trade's.

References
----------
Shapley (1953), "A value for n-person games".

Shorrocks (2013), "Decomposition procedures for distributional analysis: a unified framework based
on the Shapley value".
"""

import math
from dataclasses import dataclass
from functools import cache
from itertools import product

import numpy as np
import pandas as pd
from scipy import sparse

from tailparity._core import labels
from tailparity._core.types import Array
from tailparity.book._pnl import require_covariance
from tailparity.book._valuation import Valuation
from tailparity.distributions import JointLaw
from tailparity.market import Holding, Quotes

CAUSES = "positions", "volatility", "correlation", "mean", "remainder"

_N_PLAYERS = 4  # in the product k S: positions, volatility, correlation and k
_RANK = 100  # of a stored correlation matrix, which is exact up to so many factors
_GAMMA_BUMP = 0.02
# A heavy-tailed 99% loss is about 2.6 x from a sensitivity, and 3.1² h from short gamma.
_GAMMA_WEIGHT = (3.1**2 / 2.6) ** 2
_SINGULAR = 1e-6  # of the largest eigenvalue of correlations that were stored in single precision

_Dates = tuple[int, ...]  # for positions, volatility and correlation: 0 is earlier, and 1 is later


@dataclass(frozen=True, eq=False)
class RiskState:
    """What the split needs of one date. It is small enough to be stored every day.

    Attributes
    ----------
    positions, factors : list of str
    sensitivities, curvatures : sparse array, shape (n_positions, n_factors)
        The P&L is about sensitivity * move + curvature * move². Curvatures are only those of
        prices in which the whole book is short gamma.
    volatilities, means : ndarray, shape (n_factors,)
    loadings : ndarray, shape (n_factors, rank)
        The correlations are ``loadings @ loadings.T``, with 1 on the diagonal.
    """

    positions: list[str]
    factors: list[str]
    sensitivities: sparse.coo_array
    curvatures: sparse.coo_array
    volatilities: Array
    loadings: np.ndarray
    means: Array

    def build_covariance(self) -> Array:
        """Return the factors' covariance."""
        loadings = self.loadings.astype(float)
        correlations = loadings @ loadings.T
        np.fill_diagonal(correlations, 1)
        return np.asarray(correlations * np.outer(self.volatilities, self.volatilities))


def summarize_risk(valuation: Valuation, law: JointLaw) -> RiskState:
    """Return the state of the positions that a book holds, under one period's law."""
    rows = np.flatnonzero(valuation.held)
    sensitivities = valuation.tabulate_sensitivities(law.assets)[rows]
    curvatures = _measure_curvatures(valuation, law.assets)[rows]
    curvatures = sparse.csr_array(curvatures * (curvatures.sum(axis=0) < 0))
    columns = np.flatnonzero(abs(sensitivities).sum(axis=0) + abs(curvatures).sum(axis=0))
    return RiskState(
        [*map(labels.show, valuation.names[rows])],
        [*map(labels.show, law.assets[columns])],
        sparse.coo_array(sensitivities[:, columns]),
        sparse.coo_array(curvatures[:, columns]),
        *_summarize_law(law, columns),
    )


def summarize_market(law: JointLaw) -> RiskState:
    """Return the state of a law's factors, without any position."""
    n_factors = len(law.assets)
    nothing = sparse.coo_array((0, n_factors))
    moments = _summarize_law(law, np.arange(n_factors))
    return RiskState([], [*map(labels.show, law.assets)], nothing, nothing, *moments)


def _summarize_law(law: JointLaw, columns: np.ndarray) -> tuple[Array, np.ndarray, Array]:
    """Return the volatilities, the loadings and the means of these factors."""
    covariance = np.asarray(require_covariance(law))[np.ix_(columns, columns)]
    volatilities = np.sqrt(covariance.diagonal())
    scales = np.where(volatilities > 0, volatilities, 1)
    loadings = _find_loadings(covariance / np.outer(scales, scales))
    return volatilities, loadings, law.mean().to_numpy()[columns]


def _measure_curvatures(valuation: Valuation, factors: pd.Index) -> sparse.csr_array:
    """Return half of each position's gamma to each price, for moves that are returns."""
    curvatures = sparse.dok_array((len(valuation.positions), len(factors)))
    bumps = np.array([_GAMMA_BUMP, -_GAMMA_BUMP])
    for row, position in enumerate(valuation.positions):
        if isinstance(position.instrument, Holding):
            continue
        for factor in position.factors:
            if factor.kind == "price" and factor.name in factors:
                pnl = position.revalue(Quotes(valuation.snapshot, {factor.name: bumps}))
                curvatures[row, factors.get_loc(factor.name)] = np.mean(pnl) / _GAMMA_BUMP**2
    return curvatures.tocsr()


def _find_loadings(correlations: Array) -> np.ndarray:
    """Return the leading principal components of a correlation matrix, in single precision."""
    if len(correlations) <= 2 * _RANK:
        values, vectors = np.linalg.eigh(correlations)
        values = values[-_RANK:]
        vectors = vectors[:, -_RANK:]
    else:
        from sklearn.utils.extmath import randomized_svd

        vectors, values, _ = randomized_svd(correlations, _RANK, random_state=0)
    return np.asarray(vectors * np.sqrt(values.clip(0)), np.float32)


def _extend_covariance(own: RiskState, other: RiskState, factors: pd.Index) -> Array:
    """Return one date's covariance of all the factors.

    A factor that it lacks, as one bought the next day, keeps the other date's regression on the
    factors that both dates have. So a new hedge is as good a hedge under either covariance.
    """
    places = factors.get_indexer(pd.Index(own.factors))
    covariance = np.zeros((len(factors), len(factors)))
    covariance[np.ix_(places, places)] = own.build_covariance()
    other_places = factors.get_indexer(pd.Index(other.factors))
    is_shared = np.isin(other_places, places)
    if is_shared.all():
        return covariance
    shared = other_places[is_shared]
    lacking = other_places[~is_shared]
    source = other.build_covariance()
    scales = np.where(other.volatilities > 0, other.volatilities, 1)[is_shared]
    correlations = source[np.ix_(is_shared, is_shared)] / np.outer(scales, scales)
    cross = source[np.ix_(~is_shared, is_shared)]
    betas = (cross / scales) @ np.linalg.pinv(correlations, _SINGULAR, hermitian=True) / scales
    residual = source[np.ix_(~is_shared, ~is_shared)] - betas @ cross.T
    covariance[lacking] = betas @ covariance[shared]
    covariance[:, lacking] = covariance[:, shared] @ betas.T
    covariance[np.ix_(lacking, lacking)] += residual
    return covariance


class _Spread:
    """The spread S of any mix of two dates, on the positions and the factors of both.

    `market` has the later date's moments. By default they are those of its own state.
    """

    def __init__(self, earlier: RiskState, later: RiskState, market: RiskState | None) -> None:
        self.positions = pd.Index([*dict.fromkeys([*later.positions, *earlier.positions])])
        factors = pd.Index([*dict.fromkeys([*later.factors, *earlier.factors])])
        self._books = []
        self._volatilities = []
        self._kernels = []
        self._means = []
        markets = (earlier, later), (later, earlier) if market is None else (market, later)
        for own, (known, other) in zip((earlier, later), markets, strict=True):
            rows = self.positions.get_indexer(pd.Index(own.positions))
            columns = factors.get_indexer(pd.Index(own.factors))
            shape = len(self.positions), len(factors)
            self._books.append(
                [
                    sparse.csr_array((x.data, (rows[x.row], columns[x.col])), shape)
                    for x in (own.sensitivities, own.curvatures)
                ]
            )
            means = pd.Series(known.means, known.factors)
            means = means.combine_first(pd.Series(other.means, other.factors))
            self._means.append(means.reindex(factors, fill_value=0).to_numpy())
            covariance = _extend_covariance(known, other, factors)
            volatilities = np.sqrt(covariance.diagonal().clip(0))
            scales = np.where(volatilities > 0, volatilities, 1)
            correlations = covariance / np.outer(scales, scales)
            self._volatilities.append(volatilities)
            self._kernels.append([correlations, _GAMMA_WEIGHT * correlations**2])
        self.pair = cache(self._pair)

    def _scale(self, dates: _Dates) -> list[sparse.csr_array]:
        """Return x and h by position."""
        sensitivities, curvatures = self._books[dates[0]]
        volatilities = self._volatilities[dates[1]]
        return [sensitivities * volatilities, curvatures * volatilities**2]

    def _pair(self, left: _Dates, right: _Dates) -> Array:
        """Return the bilinear form of each position in `left` with the whole book in `right`."""
        terms = zip(self._scale(left), self._kernels[right[2]], self._scale(right), strict=True)
        linear, curved = (rows @ (kernel @ book.sum(axis=0)) for rows, kernel, book in terms)
        return np.asarray(linear + curved)

    def expect(self, book_date: int, market_date: int) -> Array:
        """Return each position's expected P&L."""
        return np.asarray(self._books[book_date][0] @ self._means[market_date])

    def measure(self, dates: _Dates) -> float:
        """Return S."""
        return math.sqrt(max(self.pair(dates, dates).sum(), 0))

    def split_step(self, start: _Dates, end: _Dates) -> Array:
        """Return each position's part of S(end) - S(start), where one cause differs."""
        pair = self.pair
        squares = pair(end, end) - pair(start, start)
        if start[2] == end[2]:  # then a position whose x is unchanged gets none of it
            squares += pair(end, start) - pair(start, end)
        return squares / ((self.measure(start) + self.measure(end)) or 1)


def split_change(
    earlier: RiskState,
    later: RiskState,
    earlier_var: float,
    later_var: float,
    market: RiskState | None = None,
) -> pd.DataFrame:
    """Return the change of VaR, with a row for each position and a column for each cause.

    `market` is the later date's fit to the earlier factors, if the two dates' factors differ.
    """
    actual = _Spread(earlier, later, None)
    spread = actual if market is None else _Spread(earlier, later, market)
    first = 0, 0, 0
    last = 1, 1, 1
    spreads = np.array([actual.measure(first), actual.measure(last)])
    risks = np.array(
        [earlier_var + actual.expect(0, 0).sum(), later_var + actual.expect(1, 1).sum()]
    )
    # A book without risk has no multiple of its own, and takes the other date's.
    multiples = np.full(2, risks.sum() / (spreads.sum() or math.inf))
    np.divide(risks, spreads, out=multiples, where=spreads > 0)

    parts = np.zeros((len(spread.positions), len(CAUSES)))
    for *dates, multiple_date in product((0, 1), repeat=_N_PLAYERS):
        n_changed = sum(dates) + multiple_date
        for cause in np.flatnonzero(np.equal(dates, 0)):
            weight = 1 / (_N_PLAYERS * math.comb(_N_PLAYERS - 1, n_changed))
            end = *dates[:cause], 1, *dates[cause + 1 :]
            step = spread.split_step(tuple(dates), end)
            parts[:, cause] += weight * multiples[multiple_date] * step
    table = pd.DataFrame(parts, spread.positions.rename("asset"), [*CAUSES])
    for date in 0, 1:
        table["positions"] -= (spread.expect(1, date) - spread.expect(0, date)) / 2
        table["mean"] -= (spread.expect(date, 1) - spread.expect(date, 0)) / 2

    of_refit = multiples[1] * (spreads[1] - spread.measure(last))
    of_refit -= (actual.expect(1, 1) - spread.expect(1, 1)).sum()
    is_traded = ~table.index.isin(set(earlier.positions) & set(later.positions))
    sizes = table["positions"].abs().to_numpy()
    table["positions"] += _share_out(of_refit, sizes * is_traded if is_traded.any() else sizes)
    # What is left is the Shapley value of k, which goes with the risk shares.
    left = later_var - earlier_var - table.to_numpy().sum()
    table["remainder"] = _share_out(left, actual.pair(first, first) + actual.pair(last, last))
    return table + 0.0


def _share_out(amount: float, shares: Array) -> Array:
    """Split an amount in proportion to the shares; equally if they sum to nothing."""
    if not shares.sum() > 0:
        shares = np.ones(len(shares))
    return np.asarray(amount * shares / shares.sum())
