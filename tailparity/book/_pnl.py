"""The joint law of the positions' P&L: the factors move, and the instruments are revalued.

If every position is an amount times one factor's move, the factors' own law answers each question
exactly. Any other book is revalued in full on weighted scenarios. Both take a portfolio as a vector
of multiples of the positions.

References
----------
Litterman (1996), "Hot spots and hedges".

Tasche (1999), "Risk contributions and performance measurement".
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from tailparity._core import checks
from tailparity._core.errors import InputError
from tailparity._core.types import Array
from tailparity.book._draws import N_BATCHES, Guide, Scenarios, draw_paths, draw_scenarios
from tailparity.book._forecasting import find_own_forecast
from tailparity.book._history import FactorHistory
from tailparity.book._valuation import Valuation
from tailparity.distributions import (
    Discrete,
    Empirical,
    Gaussian,
    JointLaw,
    Matrix,
    Smoothed,
    UnivariateLaw,
    can_condition,
    conditional_mean,
    defines_hook,
    get_covariance,
    get_estimation,
    get_volatilities,
    shortfalls_after_trades,
    with_estimation,
)
from tailparity.forecast import Forecast, simulate_anew
from tailparity.market import Quotes, advance_date, make_bridge_noise

TIME = "Time"
CROSS_EFFECTS = "Cross effects"

_SIMULATED_CELLS = 5_000_000  # paths times factors, within the next two bounds on the paths
_FEWEST_PATHS = 10_000
_MOST_PATHS = 50_000
_THINNED_CELLS = 50_000_000  # paths times the work on each, of a book that is revalued
_WORK_OF_POSITION = 3  # to value it, if one period of one factor is 1
_MOST_MULTIPLE = 16  # of the paths that are simulated, to those that are kept
_REVALUED_CELLS = 10_000_000  # scenarios times factors and positions, within the next two bounds
_FEWEST_SCENARIOS = 2**12
_MOST_SCENARIOS = 2**16
_MANY_POSITIONS = 100  # above which the delta, and not a revaluation, guides the draws
_OPTION_SHARE = 0.25  # of the gross exposure
_STAND_IN_DRAWS = 5000  # for a law that has no formula for conditioning
_SINGLE_DIRECTIONS = 8  # factors whose own noise is quasi-random
_VAR_WINDOW = 0.4  # of the tail's probability: the scenarios on either side that count as at VaR
_RAREST = 1e-6  # the probability of losses that the draws hardly reach
_ROUNDING = 1e-12


class PositionPnL(ABC):
    """The P&L of a valuation's positions under one law of the factors."""

    def __init__(self, valuation: Valuation, law: JointLaw, end: pd.Timestamp | None) -> None:
        self.valuation = valuation
        self.factor_law = law
        self.end = end  # of the horizon; None without a market
        self.sensitivities = valuation.tabulate_sensitivities(law.assets)

    @abstractmethod
    def portfolio(self, multiples: Array) -> UnivariateLaw | None:
        """Return the law of a portfolio's P&L, or None if it holds nothing."""

    def measure_tail(self, multiples: Array, level: float) -> Array:
        """Return a portfolio's VaR and ES."""
        law = self.portfolio(multiples)
        if law is None:
            return np.zeros(2)
        return np.array([law.value_at_risk(level), law.expected_shortfall(level)], float)

    def measure_error(self, multiples: Array, level: float) -> Array:
        """Return the standard errors of a portfolio's VaR and ES, if it is revalued on draws."""
        return np.zeros(2)

    def measure_tail_after(self, trades: Array, level: float) -> Array:
        """Return the book's VaR and ES after some trades."""
        return self.measure_tail(self.valuation.held + trades, level)

    def choose_fit(self, multiples: Array) -> "PositionPnL":
        """Return the P&L under the one fit that answers for a portfolio.

        Its positions are the first of these, so other portfolios may need cutting to its length.
        """
        return self

    @abstractmethod
    def split_shortfall(self, multiples: Array, level: float) -> Array:
        """Return each position's Euler contribution to ES."""

    @abstractmethod
    def split_by_factor(self, multiples: Array, level: float) -> pd.Series:
        """Return each risk factor's contribution to ES. They sum to it."""

    @abstractmethod
    def covary(self, multiples: Array) -> Array:
        """Return the covariance of each position's P&L with a portfolio's."""

    @property
    @abstractmethod
    def variances(self) -> Array:
        """The variance of each position's P&L."""

    @abstractmethod
    def shortfalls_after(self, multiples: Array, trades: Array, level: float) -> Array:
        """Return, for each position i, the ES after only ``trades[i]`` is added to it."""

    @abstractmethod
    def expect_at_var(self, multiples: Array, level: float) -> tuple[Array, Array]:
        """Return each position's mean P&L and each factor's mean move, given a loss of the VaR."""

    @abstractmethod
    def _build_law(self, with_cash: bool) -> JointLaw:
        """Return the joint law whose assets are the positions."""

    def to_law(self, with_cash: bool) -> JointLaw:
        """Return the positions' joint law, which knows what lagging prices add to its mean."""
        law = self._build_law(with_cash)
        estimation = get_estimation(self.factor_law)
        if estimation is None:
            return law
        catch_up = estimation.catch_up
        if catch_up is not None:
            catch_up = np.pad(self.sensitivities @ catch_up, (0, int(with_cash)))
        return with_estimation(law, estimation.n_rows, catch_up)

    @abstractmethod
    def as_returns(self, loadings: pd.DataFrame) -> tuple[JointLaw, Any, pd.DataFrame]:
        """Return a law of returns, the matrix from multiples to amounts of them, and loadings.

        `loadings` are those of the risk factors. The result's are those of the law's assets.
        """

    def _tabulate(self, pnl: Array, with_cash: bool) -> pd.DataFrame:
        """Label P&L of shape (n_positions, n_rows) as a table of returns."""
        table = pd.DataFrame(pnl.T, columns=self.valuation.names.rename(None))
        if with_cash and "cash" in table:
            raise InputError("A position is named cash. Rename it, or drop with_cash.")
        return table.assign(cash=0.0) if with_cash else table


class LinearPnL(PositionPnL):
    """Exact figures, for positions that are each an amount of one factor."""

    def _weigh(self, multiples: Array) -> Array:
        """Return the amount of each factor. What only rounding leaves of a hedge is none."""
        weights = multiples @ self.sensitivities
        gross = np.abs(multiples) @ abs(self.sensitivities)
        return np.where(np.abs(weights) < _ROUNDING * gross, 0, weights)

    def portfolio(self, multiples: Array) -> UnivariateLaw | None:
        weights = self._weigh(multiples)
        return self.factor_law.portfolio_law(weights) if weights.any() else None

    def _differentiate_shortfall(self, multiples: Array, level: float) -> Array:
        weights = self._weigh(multiples)
        if not weights.any():
            return weights
        return np.asarray(self.factor_law.shortfall_function(1 - level)(weights).gradient)

    def split_shortfall(self, multiples: Array, level: float) -> Array:
        gradient = self.sensitivities @ self._differentiate_shortfall(multiples, level)
        return np.asarray(multiples * gradient + 0.0)  # turns -0.0 into 0.0

    def split_by_factor(self, multiples: Array, level: float) -> pd.Series:
        parts = self._weigh(multiples) * self._differentiate_shortfall(multiples, level)
        return pd.Series(parts + 0.0, self.factor_law.assets)

    @cached_property
    def _covariance(self) -> Matrix:
        return require_covariance(self.factor_law)

    def covary(self, multiples: Array) -> Array:
        return np.asarray(self.sensitivities @ (self._covariance @ self._weigh(multiples)))

    @property
    def variances(self) -> Array:
        return np.asarray(self.sensitivities.power(2) @ np.asarray(self._covariance.diagonal()))

    def shortfalls_after(self, multiples: Array, trades: Array, level: float) -> Array:
        weights = self._weigh(multiples)
        cells = self.sensitivities.tocoo()
        portfolio = self.portfolio(multiples)
        shortfalls = np.full(
            len(trades), 0.0 if portfolio is None else portfolio.expected_shortfall(level)
        )
        # The law takes one trade in each factor, so positions that share one need several rounds.
        rounds = pd.Series(cells.col).groupby(cells.col).cumcount().to_numpy()
        for number in range(rounds.max(initial=-1) + 1):
            rows, columns, amounts = (
                x[rounds == number] for x in (cells.row, cells.col, cells.data)
            )
            factor_trades = np.zeros(len(weights))
            factor_trades[columns] = trades[rows] * amounts
            after = shortfalls_after_trades(self.factor_law, weights, factor_trades, 1 - level)
            shortfalls[rows] = after[columns]
        return shortfalls

    def expect_at_var(self, multiples: Array, level: float) -> tuple[Array, Array]:
        law = self.factor_law
        portfolio = self.portfolio(multiples)
        if portfolio is None:
            return np.zeros(len(multiples)), np.zeros(len(law.assets))
        if isinstance(law, Empirical) and not can_condition(law):
            law = Smoothed(law.returns, law.probabilities)
        elif not can_condition(law) and defines_hook(law, "quantile_function"):
            # The mean move, given the VaR, is minus VaR's gradient.
            moves = -law.quantile_function(1 - level)(self._weigh(multiples)).gradient
            return self.sensitivities @ moves, moves
        elif not can_condition(law):
            law = Smoothed(law.sample(_STAND_IN_DRAWS, 0))
        loss = np.array([-portfolio.value_at_risk(level)])
        moves = conditional_mean(law, pd.DataFrame(self._weigh(multiples)[None]), loss)
        return self.sensitivities @ moves, moves

    def _build_law(self, with_cash: bool) -> JointLaw:
        law = self.factor_law
        amounts = self.sensitivities

        def transform(matrix: pd.DataFrame) -> Array:
            return np.pad(amounts @ (amounts @ matrix.to_numpy()).T, (0, int(with_cash)))

        if isinstance(law, Smoothed):
            centers = self._tabulate(amounts @ law.centers.to_numpy().T, with_cash)
            return Smoothed(centers, law.probabilities.to_numpy(), kernel=transform(law.kernel))
        if isinstance(law, Gaussian):
            mean = self._tabulate(amounts @ law.mean().to_numpy()[:, None], with_cash).iloc[0]
            return Gaussian(mean.to_numpy(), transform(law.cov()), assets=mean.index)
        return RevaluedPnL(self.valuation, law, self.end)._build_law(with_cash)

    def as_returns(self, loadings: pd.DataFrame) -> tuple[JointLaw, Any, pd.DataFrame]:
        return self.factor_law, self.sensitivities, loadings.loc[self.factor_law.assets]


class RevaluedPnL(PositionPnL):
    """Figures from scenarios, in each of which every instrument is revalued.

    For several periods, `paths` draws the scenarios in the law's place. Below the factors' moves
    they have a second row for each, with the noise of a bridge to any expiry on the way.
    """

    def __init__(
        self,
        valuation: Valuation,
        law: JointLaw,
        end: pd.Timestamp | None,
        *,
        paths: Callable[[Guide], Scenarios] | None = None,
        n_scenarios: int | None = None,
        seed: int = 0,
    ) -> None:
        super().__init__(valuation, law, end)
        guide = self._make_guide()
        if paths is None:
            n_scenarios = n_scenarios or _count_scenarios(valuation)
            self._scenarios = draw_scenarios(law, guide, n_scenarios, seed)
        else:
            self._scenarios = paths(guide)
        self._moves = self._scenarios.moves[: len(law.assets)]
        self.probabilities = self._scenarios.probabilities
        self._pnl = self.revalue(self._scenarios.moves)  # (n_positions, n_scenarios)

    def _make_guide(self) -> Guide:
        valuation = self.valuation
        portfolios = [valuation.held]
        if valuation.active is not None and valuation.active.any():
            portfolios.append(valuation.active)
        if valuation.trades is not None:
            portfolios.append(valuation.held + valuation.trades)
        multiples = np.array(portfolios)
        if isinstance(self.factor_law, Empirical):
            return Guide(multiples @ self.sensitivities, lambda x: multiples @ self.revalue(x))
        is_curved = np.array([not position.is_linear for position in valuation.positions])
        risks = (is_curved @ abs(self.sensitivities)) * get_volatilities(self.factor_law)
        largest = np.argsort(-np.nan_to_num(risks), kind="stable")[:_SINGLE_DIRECTIONS]
        singles = np.zeros((len(largest), len(risks)))
        singles[np.arange(len(largest)), largest] = 1
        directions = np.vstack([multiples @ self.sensitivities, singles])
        if len(valuation.positions) > _MANY_POSITIONS and not _rests_on_options(valuation):
            return Guide(directions, lambda moves: directions[: len(multiples)] @ moves)
        return Guide(directions, lambda moves: multiples @ self.revalue(moves))

    def _name_rows(self, rows: Array) -> tuple[dict[Any, Array], dict[Any, Array]]:
        """Return scenarios' moves by factor, and any noise for bridges."""
        assets = self.factor_law.assets
        moves = dict(zip(assets, rows[: len(assets)], strict=True))
        return moves, dict(zip(assets, rows[len(assets) :], strict=False))

    def _quote(self, moves: dict[Any, Array], noise: dict[Any, Array]) -> Quotes:
        return Quotes(self.valuation.snapshot, moves, self.end, bridge_noise=noise)

    def revalue(self, rows: Array) -> Array:
        """Return each position's P&L at the horizon, in scenarios that are these columns."""
        return self.valuation.revalue(self._quote(*self._name_rows(rows)), rows.shape[1])

    def portfolio(self, multiples: Array) -> UnivariateLaw | None:
        return Discrete(multiples @ self._pnl, self.probabilities) if multiples.any() else None

    def measure_error(self, multiples: Array, level: float) -> Array:
        outcomes = multiples @ self._pnl
        tails = []
        for places, probabilities in self._scenarios.split():
            tail, shares = _find_tail(outcomes[places], probabilities, level)
            losses = -outcomes[places[tail]]
            tails.append((losses[-1], losses @ shares))
        if not tails:
            return np.zeros(2)
        errors = np.std(tails, axis=0, ddof=1) / np.sqrt(N_BATCHES)
        # No batch shows what lies beyond the draws. The rarest draws' part of ES hints at it.
        rarest, shares = self._find_tail(outcomes, 1 - _RAREST)
        beyond = -outcomes[rarest] @ shares * _RAREST / (1 - level)
        return np.array([errors[0], max(errors[1], beyond)])

    def _find_tail(self, outcomes: Array, level: float) -> tuple[np.ndarray, Array]:
        return _find_tail(outcomes, self.probabilities, level)

    def split_shortfall(self, multiples: Array, level: float) -> Array:
        tail, shares = self._find_tail(multiples @ self._pnl, level)
        return np.asarray(0.0 - multiples * (self._pnl[:, tail] @ shares))

    def split_by_factor(self, multiples: Array, level: float) -> pd.Series:
        """Return the mean loss in the tail if only one factor moved, and what those leave."""
        tail, shares = self._find_tail(multiples @ self._pnl, level)
        moves, noise = self._name_rows(self._scenarios.moves[:, tail])
        parts = dict.fromkeys([*moves, TIME], 0.0)
        for position, multiple in zip(self.valuation.positions, multiples, strict=True):
            if not multiple:
                continue
            unmoved = float(position.revalue(self._quote({}, {})))
            parts[TIME] -= multiple * unmoved
            for name in (factor.name for factor in position.factors if factor.name in moves):
                own_noise = {name: noise[name]} if noise else {}
                pnl = position.revalue(self._quote({name: moves[name]}, own_noise)) - unmoved
                parts[name] -= multiple * float((pnl * shares).sum())
        parts[CROSS_EFFECTS] = self.split_shortfall(multiples, level).sum() - sum(parts.values())
        return pd.Series([*parts.values()], pd.Index([*parts], tupleize_cols=False))

    def covary(self, multiples: Array) -> Array:
        outcomes = multiples @ self._pnl
        return self._pnl @ (self.probabilities * (outcomes - self.probabilities @ outcomes))

    @cached_property
    def variances(self) -> Array:
        probabilities = self.probabilities
        return np.array([(row - probabilities @ row) ** 2 @ probabilities for row in self._pnl])

    def shortfalls_after(self, multiples: Array, trades: Array, level: float) -> Array:
        outcomes = multiples @ self._pnl
        shortfalls = np.zeros(len(trades))
        for k, (row, trade) in enumerate(zip(self._pnl, trades, strict=True)):
            after = outcomes + trade * row
            tail, shares = self._find_tail(after, level)
            shortfalls[k] = 0.0 - after[tail] @ shares
        return shortfalls

    def expect_at_var(self, multiples: Array, level: float) -> tuple[Array, Array]:
        """Average the scenarios near the VaR, with weights tilted so that they lose exactly it."""
        outcomes = multiples @ self._pnl
        inner, _ = self._find_tail(outcomes, 1 - (1 - level) * (1 - _VAR_WINDOW))
        outer, _ = self._find_tail(outcomes, 1 - (1 - level) * (1 + _VAR_WINDOW))
        near = outer[max(len(inner) - 2, 0) :]
        weights = self.probabilities[near] / self.probabilities[near].sum()
        gaps = outcomes[near] - weights @ outcomes[near]
        quantile = outcomes[self._find_tail(outcomes, level)[0][-1]]
        if np.ptp(gaps) > 0:
            weights = weights * (
                1 + gaps * (quantile - weights @ outcomes[near]) / (weights @ gaps**2)
            )
        return self._pnl[:, near] @ weights, self._moves[:, near] @ weights

    def _build_law(self, with_cash: bool) -> JointLaw:
        return Empirical(self._tabulate(self._pnl, with_cash), self.probabilities)

    def as_returns(self, loadings: pd.DataFrame) -> tuple[JointLaw, Any, pd.DataFrame]:
        """Take each position's P&L over its exposure as its return."""
        exposures = self.valuation.exposures
        sizes = np.where(exposures == 0, 1, exposures)
        law = Empirical(self._tabulate(self._pnl / sizes[:, None], False), self.probabilities)
        by_position = (
            self.sensitivities @ loadings.loc[self.factor_law.assets].to_numpy() / sizes[:, None]
        )
        return (
            law,
            sparse.diags_array(sizes),
            pd.DataFrame(by_position, law.assets, loadings.columns),
        )


def _find_tail(outcomes: Array, probabilities: Array, level: float) -> tuple[np.ndarray, Array]:
    """Return the scenarios in the tail, worst first, and their shares of it."""
    order = np.argsort(outcomes)
    filled = np.minimum(np.cumsum(probabilities[order]), 1 - level) / (1 - level)
    shares = np.diff(filled, prepend=0)
    return order[shares > 0], shares[shares > 0]


class NestedPnL(PositionPnL):
    """Figures from two fits: one of the book's own factors, and one with further factors too.

    A model's law of some factors depends on which others it is fitted to. So the first fit answers
    for any portfolio of the book's own positions, which a benchmark then cannot move, and the
    second for all others. `factor_law` is the first.
    """

    def __init__(
        self, valuation: Valuation, own: PositionPnL, build_whole: Callable[[], PositionPnL]
    ) -> None:
        super().__init__(valuation, own.factor_law, own.end)
        self._own = own
        self._n_held = len(own.valuation.positions)
        self._build_whole = build_whole

    @cached_property
    def _whole(self) -> PositionPnL:
        return self._build_whole()

    def choose_fit(self, multiples: Array) -> PositionPnL:
        return self._whole if multiples[self._n_held :].any() else self._own

    def _choose(self, multiples: Array) -> tuple[PositionPnL, Array]:
        fit = self.choose_fit(multiples)
        return fit, multiples[: len(fit.valuation.positions)]

    def _complete(self, figures: Array, of_whole: Callable[[], Array]) -> Array:
        """Return a figure for each position, with the second fit's for those that these lack."""
        if len(figures) == len(self.valuation.positions):
            return figures
        return np.concatenate([figures, of_whole()[self._n_held :]])

    def portfolio(self, multiples: Array) -> UnivariateLaw | None:
        fit, multiples = self._choose(multiples)
        return fit.portfolio(multiples)

    def measure_error(self, multiples: Array, level: float) -> Array:
        fit, multiples = self._choose(multiples)
        return fit.measure_error(multiples, level)

    def measure_tail_after(self, trades: Array, level: float) -> Array:
        after = self.valuation.held + trades
        if not after[self._n_held :].any():
            return self.measure_tail(after, level)
        own_part = np.where(self.valuation.held, after, 0)
        return _carry_change(
            self.measure_tail(own_part, level),
            self._whole.measure_tail(own_part, level),
            self._whole.measure_tail(after, level),
        )

    def split_shortfall(self, multiples: Array, level: float) -> Array:
        fit, cut = self._choose(multiples)
        return np.pad(fit.split_shortfall(cut, level), (0, len(multiples) - len(cut)))

    def split_by_factor(self, multiples: Array, level: float) -> pd.Series:
        fit, multiples = self._choose(multiples)
        return fit.split_by_factor(multiples, level)

    def covary(self, multiples: Array) -> Array:
        fit, cut = self._choose(multiples)
        return self._complete(fit.covary(cut), lambda: self._whole.covary(multiples))

    @property
    def variances(self) -> Array:
        return self._complete(self._own.variances, lambda: self._whole.variances)

    def shortfalls_after(self, multiples: Array, trades: Array, level: float) -> Array:
        def carry_changes() -> Array:
            return _carry_change(
                self.measure_tail(multiples, level)[1],
                self._whole.measure_tail(multiples, level)[1],
                self._whole.shortfalls_after(multiples, trades, level),
            )

        fit, cut = self._choose(multiples)
        return self._complete(fit.shortfalls_after(cut, trades[: len(cut)], level), carry_changes)

    def expect_at_var(self, multiples: Array, level: float) -> tuple[Array, Array]:
        fit, cut = self._choose(multiples)
        gains, moves = fit.expect_at_var(cut, level)
        return self._complete(gains, lambda: self._whole.expect_at_var(multiples, level)[0]), moves

    def _build_law(self, with_cash: bool) -> JointLaw:
        return self._own._build_law(with_cash)

    def as_returns(self, loadings: pd.DataFrame) -> tuple[JointLaw, Any, pd.DataFrame]:
        return self._own.as_returns(loadings)


def _carry_change(own: Any, before: Any, after: Any) -> Array:
    """Return a risk that is `own`, after a trade that takes another fit's from `before` to `after`.

    A rise is carried over in money, and a fall in proportion. So a tiny trade changes little, a
    perfect hedge leaves nothing, and a large new position has the risk that the other fit gives it.
    """
    with np.errstate(divide="ignore", invalid="ignore"):
        kept = np.where(before > 0, np.clip(after / before, 0, 1), 1)
    return np.asarray(after + kept * (own - before))


def _rests_on_options(valuation: Valuation) -> bool:
    """Tell whether options are so much of a book that its delta says little of its tail."""
    sizes = np.abs(valuation.exposures)
    is_option = [any(x.kind == "volatility" for x in p.factors) for p in valuation.positions]
    return bool(sizes @ is_option > _OPTION_SHARE * sizes.sum())


def _count_scenarios(valuation: Valuation) -> int:
    """Return the number of scenarios of one period, which is a power of 2."""
    cells = _REVALUED_CELLS * (4 if _rests_on_options(valuation) else 1)
    affordable = cells / (len(valuation.factors) + len(valuation.positions))
    return int(np.clip(2 ** int(np.log2(affordable)), _FEWEST_SCENARIOS, _MOST_SCENARIOS))


def require_covariance(law: JointLaw) -> Matrix:
    """Return the law's covariance, after refusing one that is infinite."""
    covariance = get_covariance(law)
    if covariance is None:
        raise InputError(f"The variance of {law} is infinite. Use a family such as nig.")
    return covariance


def count_paths(forecast: Forecast) -> int:
    """Return the number of paths on which a horizon of several periods is simulated."""
    return int(np.clip(_SIMULATED_CELLS // len(forecast.assets), _FEWEST_PATHS, _MOST_PATHS))


def _count_path_multiple(valuation: Valuation, forecast: Forecast, horizon: int) -> int:
    """Return how many times `count_paths` are simulated for a book that is revalued."""
    work = horizon * len(forecast.assets) + _WORK_OF_POSITION * len(valuation.positions)
    return int(np.clip(_THINNED_CELLS // (work * count_paths(forecast)), 1, _MOST_MULTIPLE))


def find_end(history: FactorHistory, horizon: int) -> pd.Timestamp | None:
    """Return the date on which a horizon ends; None for a table of returns."""
    if history.levels is None:
        return None
    return advance_date(pd.DatetimeIndex(history.levels.index), horizon)


def forecast_pnl(
    valuation: Valuation, history: FactorHistory, forecast: Forecast, horizon: int, seed: int = 0
) -> PositionPnL:
    """Return the positions' P&L over a horizon, under a forecast of their factors."""
    own = find_own_forecast(forecast, history)
    end = find_end(history, checks.horizon(horizon))
    build_whole = partial(_build_pnl, valuation, forecast, horizon, end, seed)
    if own is forecast:
        return build_whole()
    own_pnl = _build_pnl(valuation.keep_held(), own, horizon, end, seed)
    return NestedPnL(valuation, own_pnl, build_whole)


def _build_pnl(
    valuation: Valuation, forecast: Forecast, horizon: int, end: pd.Timestamp | None, seed: int
) -> PositionPnL:
    n_paths = count_paths(forecast)
    law = forecast.law(horizon, n_paths=n_paths) if horizon > 1 else forecast.law()
    if valuation.is_linear:
        return LinearPnL(valuation, law, end)
    if horizon == 1:
        return RevaluedPnL(valuation, law, end, seed=seed)
    rng = np.random.default_rng(seed)
    multiple = _count_path_multiple(valuation, forecast, horizon)

    def simulate(n_new: int) -> Array:
        is_known = multiple == 1 and not seed
        ends = law if is_known else simulate_anew(forecast, horizon, n_new, rng)
        assert isinstance(ends, Empirical)
        moves = np.ascontiguousarray(ends.returns.to_numpy().T)
        return np.vstack([moves, make_bridge_noise(moves)])

    return RevaluedPnL(
        valuation, law, end, paths=lambda guide: draw_paths(simulate, guide, n_paths, multiple)
    )
