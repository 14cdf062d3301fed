"""A book's risk figures under a forecast, in money. Each is computed when it is first read."""

import math
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal

import numpy as np
import pandas as pd
from rich.console import Console

from tailparity._core import checks
from tailparity._core.calendar import frequency, name_frequency, parse_span
from tailparity._core.errors import (
    DoubtfulResultWarning,
    InputError,
    TailparityError,
    collect_warnings,
    warn,
)
from tailparity._core.types import Array
from tailparity.allocation import OTHER, ExpectedShortfall, factor_risk_contributions
from tailparity.backtest import RiskBacktest
from tailparity.book._backtest import (
    BacktestPlan,
    backtest_book,
    describe_absurd_forecasts,
    plan_backtest,
)
from tailparity.book._forecasting import (
    find_forecast_factors,
    find_own_forecast,
    find_trading_rows,
    forecast_factors,
)
from tailparity.book._history import Source, value_book
from tailparity.book._holdings import Holdings
from tailparity.book._pnl import PositionPnL, count_paths, find_end, forecast_pnl
from tailparity.book._replays import MAX_UNEXPLAINED, HistoricalScenarios
from tailparity.book._stand_ins import Completed, complete_history
from tailparity.book._stress import Shocked, Shocks, read_shock
from tailparity.book._valuation import CURRENCY_KINDS
from tailparity.distributions import get_estimation
from tailparity.estimators import pca_loadings, regression_loadings
from tailparity.market import Option

_REGRESSION_ROWS = 1000  # from which the loadings on the user's factors are found
_SHOCK_DAYS = 10  # over which a default shock is the worst move; other rows count singly
_DOUBTFUL_ERROR = 0.02  # of VaR or ES, from the simulation
_SUMMED = ["amount", "weight", "contribution", "share", "active", "active_contribution"]
_SUMMED_TERMS = ["value", "exposure", "delta", "vega", "dv01"]


@dataclass(frozen=True)
class ReportOptions:
    """The keyword arguments of `Book.report`."""

    levels: Sequence[float]
    horizons: Sequence[int]
    trades: Any
    shocks: Mapping[Any, Any] | None
    replays: Mapping[Any, tuple[Any, Any]] | None
    stand_ins: Mapping[Any, Hashable] | None
    factors: pd.DataFrame | int | None
    backtest: int
    holidays: Literal["drop", "keep"] | None
    progress: bool | None
    window: int | None = None


class BookRisk:
    """The figures of a `BookReport`, which adds their words, their JSON and their pages."""

    def __init__(
        self, holdings: Holdings, source: Source, model: Any, options: ReportOptions
    ) -> None:
        self.warnings: list[str] = []
        self._categories: dict[str, type[Warning]] = {}  # of each of those warnings
        self._backtest_fault: str | None = None  # why it failed, or why its verdict is void
        self._holdings = holdings
        self._options = options
        levels = (checks.confidence(level) for level in np.ravel(options.levels).tolist())
        self._levels = [*dict.fromkeys(levels)]
        self._horizons = [checks.horizon(x) for x in np.ravel(options.horizons).tolist()]
        if not (self._levels and self._horizons):
            raise InputError("A report needs a level and a horizon.")

        for name, span in (options.replays or {}).items():
            parse_span(span, name)

        names = find_forecast_factors(model)
        for scenario, shock in (options.shocks or {}).items():
            names += read_shock(shock, scenario)
        with self._step(None):
            self._valuation, self._history = value_book(
                holdings, source, options.trades, names, options.stand_ins
            )
        self._prepare_fit()
        with self._step("Fitting the model"):
            self.forecast = forecast_factors(
                self._history, source, model, options.holidays, options.window
            )
        self.model = self.forecast.model
        self.law = self.forecast.law()
        self._own_forecast = find_own_forecast(self.forecast, self._history)
        fitted = self._own_forecast.returns
        assert fitted is not None
        self._fitted = fitted

    def _prepare_fit(self) -> None:
        """Refuse, once the book is valued, whatever would make the fit a waste. For subclasses."""

    @contextmanager
    def _step(self, description: str | None) -> Iterator[None]:
        """Announce a long step. Give each of its warnings once, and keep it for the page."""
        console = Console(stderr=True)
        progress = self._options.progress
        if description and (console.is_terminal if progress is None else progress):
            console.print(f"{description}...", markup=False, highlight=False)
        with collect_warnings() as caught:
            yield
        for category, message in caught:
            if message not in self.warnings:
                self.warnings.append(message)
                self._categories[message] = category
                warn(message, category)

    @property
    def value(self) -> float:
        """The book's whole value in this market, with its cash and with what is left out."""
        return self._valuation.value

    def _divide_by_value(self, money: Any) -> Any:
        """Return money as a fraction of the book's value; NaN for a book that is worth nothing."""
        return money / (self.value if self.value > 0 else math.nan)

    @cached_property
    def _terms(self) -> pd.DataFrame:
        """The book's values and sensitivities, with 0 for what only a benchmark or a trade has."""
        table = self._valuation.to_frame()
        table[_SUMMED_TERMS] = table[_SUMMED_TERMS].mul(self._valuation.held, axis=0) + 0.0
        return table

    @cached_property
    def _exposure_totals(self) -> dict[str, float]:
        """The sums of the exposures, without those to currencies."""
        exposures = self._terms["exposure"][~self._terms["kind"].isin(CURRENCY_KINDS)]
        long = float(exposures.clip(lower=0).sum())
        short = float(exposures.clip(upper=0).sum())
        return {"long": long, "short": short, "gross": long - short, "net": long + short}

    @cached_property
    def _groups(self) -> Array:
        """The group of each position, or None."""
        find_column = self._valuation.snapshot.find_column
        given = self._holdings.groups.to_dict()
        by_column = {find_column(name): group for name, group in reversed(given.items())}
        groups = [given.get(name, by_column.get(name)) for name in self._valuation.names]
        return pd.Series(groups, dtype=object).to_numpy()

    @cached_property
    def _pnl(self) -> PositionPnL:
        """The positions' P&L over the next period."""
        return forecast_pnl(self._valuation, self._history, self.forecast, 1)

    @property
    def _catch_up(self) -> float:
        """The book's mean gain in the next period from prices that lag, by its sensitivities."""
        estimation = get_estimation(self._pnl.factor_law)
        if estimation is None or estimation.catch_up is None:
            return 0.0
        return float(self._valuation.held @ self._pnl.sensitivities @ estimation.catch_up)

    @property
    def _n_paths(self) -> int:
        """The number of simulated paths. A book that is revalued may have several times more."""
        return count_paths(self._own_forecast)

    @cached_property
    def _pnl_by_horizon(self) -> dict[int, PositionPnL]:
        by_horizon = {}
        for horizon in self._horizons:
            if horizon == 1:
                by_horizon[horizon] = self._pnl
                continue
            with self._step(f"Simulating paths of {horizon} periods"):
                by_horizon[horizon] = forecast_pnl(
                    self._valuation, self._history, self.forecast, horizon
                )
        return by_horizon

    def _tabulate_tails(self, multiples: Array) -> pd.DataFrame:
        """Return VaR and ES of a portfolio, with a row for each horizon and level."""
        return self._tabulate_measure(lambda pnl, level: pnl.measure_tail(multiples, level))

    def _tabulate_beside(self, other: Array) -> pd.DataFrame:
        """Return the book's VaR and ES under the fit that gives another portfolio's."""

        def measure(pnl: PositionPnL, level: float) -> Array:
            fit = pnl.choose_fit(other)
            return fit.measure_tail(fit.valuation.held, level)

        return self._tabulate_measure(measure)

    def _tabulate_measure(self, measure: Callable[[PositionPnL, float], Array]) -> pd.DataFrame:
        by_horizon = self._pnl_by_horizon
        with self._step(None):
            rows = [
                (level, horizon, *measure(pnl, level))
                for horizon, pnl in by_horizon.items()
                for level in self._levels
            ]
        table = pd.DataFrame(rows, columns=["level", "horizon", "var", "es"])
        return table.join(self._divide_by_value(table[["var", "es"]]).add_suffix("_of_value"))

    @cached_property
    def risk(self) -> pd.DataFrame:
        """The book's VaR and ES, by level and horizon."""
        table = self._tabulate_tails(self._valuation.held)
        if max(self._simulation_errors.values(), default=0) > _DOUBTFUL_ERROR:
            with self._step(None):
                warn(
                    f"{self._describe_simulation_error()} Other random numbers could move them by "
                    "twice that. Heavy tails, many positions and long horizons all add to it.",
                    DoubtfulResultWarning,
                )
        return table

    @cached_property
    def _simulation_errors(self) -> dict[int, float]:
        """By horizon, the largest standard error of a revalued book's VaR or ES, as a fraction."""
        errors: dict[int, float] = {}
        held = self._valuation.held
        for horizon, pnl in self._pnl_by_horizon.items():
            for level in self._levels:
                in_money = pnl.measure_error(held, level)
                if in_money.any():
                    var, es = np.abs(pnl.measure_tail(held, level))
                    sizes = max(var, es / 2), es  # a VaR may be near 0
                    errors[horizon] = max(errors.get(horizon, 0.0), *_divide(in_money, sizes, 0))
        return errors

    def _describe_simulation_error(self) -> str:
        """Return the sentence on the precision of a revalued book's figures; empty for no draws."""
        parts = [
            f"{max(error, 0.001):.1%} at a horizon of {horizon}"
            for horizon, error in self._simulation_errors.items()
        ]
        if not parts:
            return ""
        return f"The simulation leaves VaR and ES a standard error of up to {' and '.join(parts)}."

    @cached_property
    def active_risk(self) -> pd.DataFrame | None:
        """VaR and ES of the book less the benchmark, which is held at the book's value."""
        active = self._valuation.active
        return None if active is None else self._tabulate_tails(active)

    @cached_property
    def what_if(self) -> pd.DataFrame | None:
        """VaR and ES after the trades, and their changes."""
        trades = self._valuation.trades
        if trades is None:
            return None
        table = self._tabulate_measure(lambda pnl, level: pnl.measure_tail_after(trades, level))
        return table.join((table - self.risk)[["var", "es"]].add_suffix("_change"))

    @property
    def tracking_error(self) -> float | None:
        """The volatility of the active return: a year's, or without dates a period's."""
        active = self._valuation.active
        if active is None:
            return None
        variance = max(float(active @ self._pnl.covary(active)), 0)
        return math.sqrt(variance * frequency(self._fitted.index)) / self.value

    @property
    def beta(self) -> float | None:
        """The beta of the book's return to the benchmark's."""
        benchmark = self._valuation.benchmark
        if benchmark is None:
            return None
        covariances = self._pnl.covary(benchmark)
        return float(self._valuation.held @ covariances / (benchmark @ covariances))

    @cached_property
    def _at_var(self) -> tuple[Array, Array]:
        """Each position's mean P&L and each factor's mean move, if the book loses its VaR."""
        return self._pnl.expect_at_var(self._valuation.held, self._levels[0])

    @cached_property
    def positions(self) -> pd.DataFrame:
        """Each position's contribution to ES, largest first, and ES if it were sold or hedged."""
        pnl = self._pnl
        held = self._valuation.held
        exposures = self._valuation.exposures
        level = self._levels[0]
        contributions = pnl.split_shortfall(held, level)
        # The multiple of each position that alone leaves the least variance.
        hedges = -_divide(pnl.covary(held), pnl.variances, 0)
        gains_at_var, _ = self._at_var
        columns = {
            "group": pd.Series(self._groups).fillna(OTHER).to_numpy(),
            "amount": held * exposures,
            "weight": self._divide_by_value(held * exposures),
            "contribution": contributions,
            "share": _divide(contributions, contributions.sum(), math.nan),
            "es_without": pnl.shortfalls_after(held, -held, level),
            "best_hedge": hedges * exposures,
            "es_hedged": pnl.shortfalls_after(held, hedges, level),
            "return_at_var": _divide(gains_at_var, exposures, math.nan),
        }
        is_shown = held != 0
        active = self._valuation.active
        if active is not None:
            columns["active"] = active * exposures
            columns["active_contribution"] = pnl.split_shortfall(active, level)
            is_shown |= active != 0
        table = pd.DataFrame(columns, self._valuation.names).join(self._terms)
        table["gain_at_var"] = held * gains_at_var + 0.0
        return pd.DataFrame(table[is_shown]).sort_values(
            "contribution", ascending=False, kind="stable"
        )

    def _sum_positions(self, key: str) -> pd.DataFrame:
        by_key = self.positions.filter([*_SUMMED, *_SUMMED_TERMS]).groupby(
            self.positions[key], sort=False
        )
        return by_key.sum(min_count=1).sort_values("contribution", ascending=False, kind="stable")

    @cached_property
    def groups(self) -> pd.DataFrame:
        """The positions' amounts and contributions to ES, summed by group.

        As in the book's totals, the `exposure` is without cash and forwards.
        """
        positions = self.positions
        exposures = positions["exposure"].mask(positions["kind"].isin(CURRENCY_KINDS), 0.0)
        by_group = exposures.groupby(positions["group"], sort=False).sum()
        return self._sum_positions("group").assign(exposure=by_group)

    @cached_property
    def risk_factors(self) -> pd.DataFrame | None:
        """Each price's, currency's, yield's and volatility's contribution to ES, largest first.

        It is None if the positions are just amounts of prices, and so are their own factors.
        """
        held = self._valuation.held
        if (self._terms["kind"] == "security").all() and self._valuation.is_linear:
            return None
        assets = self._pnl.factor_law.assets
        parts = self._pnl.split_by_factor(held, self._levels[0])
        factors = {factor.name: factor for factor in self._history.factors}
        by_factor = {
            "kind": [factors[name].kind for name in assets],
            "sensitivity": held @ self._pnl.sensitivities,
            "move_at_var": self._at_var[1],
        }
        table = pd.DataFrame(by_factor, assets).reindex(parts.index)
        table["kind"] = table["kind"].fillna("other")
        table.insert(2, "contribution", parts)
        table.insert(3, "share", _divide(parts.to_numpy(), parts.sum(), math.nan))
        table = table.drop(assets[held @ abs(self._pnl.sensitivities) == 0])
        return table.rename_axis("factor").sort_values(
            "contribution", ascending=False, kind="stable"
        )

    @cached_property
    def currencies(self) -> pd.DataFrame | None:
        """By currency: the net exposure to it, and the ES of its positions and of its rate."""
        rates = {x.name: x.subject for x in self._valuation.factors if x.kind == "currency"}
        if not rates or self.risk_factors is None:
            return None
        table = self._sum_positions("currency")[["value", "contribution", "share"]]
        by_rate = self.risk_factors.reindex([*rates]).rename(rates)
        table = table.reindex(table.index.union(by_rate.index, sort=False), fill_value=0.0)
        sensitivities = self._valuation.held @ self._valuation.tabulate_sensitivities([*rates])
        table["fx_exposure"] = pd.Series(sensitivities, [*rates.values()])
        table["fx_contribution"] = by_rate["contribution"]
        return table.fillna(0.0).rename_axis("currency")

    def _describe_rates(self) -> str:
        """Return the sentence on the exchange rates that were used; empty if there were none."""
        snapshot = self._valuation.snapshot
        rates = [
            f"one {x.subject} is {snapshot.level(x):.4g} {snapshot.currency}"
            for x in self._valuation.factors
            if x.kind == "currency"
        ]
        return f"At the rates that are used, {', '.join(rates)}." if rates else ""

    def _describe_volatilities(self) -> str:
        """Return the sentence on the options' lowest and highest volatility; empty for none."""
        options = sorted(
            (x.instrument.volatility or 0.0, str(x.name))
            for x in self._valuation.positions
            if isinstance(x.instrument, Option)
        )
        ends = dict.fromkeys(f"{vol:.1%} ({name})" for vol, name in options[:1] + options[-1:])
        return f"Options are valued at a volatility of {' to '.join(ends)}." if ends else ""

    @cached_property
    def _completed(self) -> Completed:
        return complete_history(self._history, self._options.stand_ins or {})

    @cached_property
    def _loadings(self) -> pd.DataFrame | None:
        """The risk factors' loadings on the user's factors. Principal components are of prices."""
        factors = self._options.factors
        if factors is None:
            return None
        moves = self._completed.moves.loc[self._fitted.index[-_REGRESSION_ROWS:], self.law.assets]
        with self._step("Finding the loadings"):
            if isinstance(factors, pd.DataFrame | pd.Series):
                return regression_loadings(moves, factors.dropna()).loadings
            prices = [x.name for x in self._history.factors if x.kind == "price"]
            if not prices:
                raise InputError("Principal components are of prices, and the book has none.")
            return pca_loadings(moves[prices], factors).loadings.reindex(
                moves.columns, fill_value=0
            )

    @cached_property
    def factors(self) -> pd.DataFrame | None:
        """The exposure to each factor and its contribution to ES, with the residual's."""
        if self._loadings is None:
            return None
        measure = ExpectedShortfall(self._levels[0])
        tables = []
        for prefix, multiples in {
            "": self._valuation.held,
            "active_": self._valuation.active,
        }.items():
            if multiples is None:
                continue
            law, to_weights, loadings = self._pnl.choose_fit(multiples).as_returns(self._loadings)
            weights = multiples[: to_weights.shape[0]] @ to_weights
            if weights.any():
                split = factor_risk_contributions(law, weights, loadings, measure)
                table = split.to_frame()[["exposure", "contribution", "share"]]
                table.iloc[-1, 0] = math.nan  # the residual has no exposure that means anything
                tables.append(table.add_prefix(prefix))
        return pd.concat(tables, axis=1).rename_axis("factor") if tables else None

    @cached_property
    def _shocks(self) -> Shocks:
        return Shocks(
            self._valuation,
            self.law,
            self._own_forecast.law(),
            self._history.factors,
            self._groups,
            self._loadings,
        )

    @cached_property
    def _past_shocks(self) -> pd.DataFrame:
        """The factors' moves over every past span of a default shock's length."""
        return self._scenarios.accumulate(self._shock_rows)

    @cached_property
    def _shocked(self) -> dict[Hashable, Shocked]:
        shocks = self._shocks
        wanted = self._options.shocks
        if wanted is None:
            wanted = shocks.choose_defaults(self._past_shocks)
        return {scenario: shocks.propagate(scenario, shock) for scenario, shock in wanted.items()}

    @property
    def _is_daily(self) -> bool:
        return name_frequency(self._fitted.index) == "daily"

    @property
    def _shock_rows(self) -> int:
        return _SHOCK_DAYS if self._is_daily else 1

    @cached_property
    def shocked_returns(self) -> pd.DataFrame:
        """Each risk factor's mean move in each scenario of `stress`."""
        return pd.DataFrame({name: x.whole for name, x in self._shocked.items()}, self.law.assets)

    @cached_property
    def stress(self) -> pd.DataFrame:
        """The book's expected P&L under each shock: from what it names, and from what follows."""
        held = self._valuation.held
        pnl = self._shocks.revalue([x.whole for x in self._shocked.values()])
        table = self._label_scenarios(pd.DataFrame({"gain": held @ pnl}, [*self._shocked]))
        if self._valuation.active is not None:
            table["active_gain"] = self._valuation.active @ pnl
        table["direct"] = held @ self._shocks.revalue([x.direct for x in self._shocked.values()])
        table["indirect"] = table["gain"] - table["direct"]
        is_reversed = table["gain"] * table["direct"] < 0
        table["caution"] = [*map(self._word_caution, self._shocked.values(), is_reversed)]
        return table

    def _word_caution(self, shocked: Shocked, is_reversed: bool) -> str:
        """Return why a shock's P&L leans too much on the betas; empty if it does not."""
        excess = self._shocks.describe_excess(shocked, self._past_shocks)
        cautions = ["sign reversed"] if is_reversed else []
        if excess:
            cautions.append(f"implies {excess}")
        return "; ".join(cautions)

    def _label_scenarios(self, table: pd.DataFrame) -> pd.DataFrame:
        """Name a table's rows as scenarios, and add each gain as a fraction of the value."""
        gain_of_value = self._divide_by_value(table["gain"])
        return table.assign(gain_of_value=gain_of_value).rename_axis("scenario")

    @cached_property
    def _scenarios(self) -> HistoricalScenarios:
        return HistoricalScenarios(self._valuation, self._history, self._completed)

    @cached_property
    def replays(self) -> pd.DataFrame:
        """The P&L that today's positions would have made over spans of the past."""
        return self._label_scenarios(self._scenarios.replay(self._options.replays))

    @cached_property
    def worst(self) -> pd.DataFrame:
        """The P&L of today's positions on their five worst days, and in their five worst weeks."""
        return self._label_scenarios(self._scenarios.find_worst(self._is_daily))

    @cached_property
    def _testable_moves(self) -> pd.DataFrame:
        """The held factors' moves, on the rows that a fit can use and that say enough of them."""
        history = self._history
        rows = self._fitted.index
        if self._options.window is not None:
            rows = find_trading_rows(history.own, self.model, self._options.holidays)
        is_known = self._completed.is_unexplained @ history.sizes <= MAX_UNEXPLAINED
        is_held = (history.sizes > 0) & history.moves.columns.isin(self.law.assets)
        return self._completed.moves.loc[history.moves.index.isin(rows) & is_known, is_held]

    @cached_property
    def _backtest_plan(self) -> BacktestPlan | None:
        """The backtest's number of rows and its window; None if there can be no test."""
        n_wanted = checks.count(self._options.backtest + 1, "backtest") - 1  # it may be 0
        if not n_wanted or not self._can_refit or self._is_flat:
            return None
        return plan_backtest(len(self._testable_moves), n_wanted, self._options.window)

    @cached_property
    def backtest(self) -> RiskBacktest | None:
        """The test of today's positions on the last rows; None if there can be none."""
        plan = self._backtest_plan
        if plan is None:
            return None
        history = self._history
        moves = self._testable_moves
        with self._step(f"Testing the last {plan.n_tested} rows"):
            test = None
            try:
                with np.errstate(over="ignore", invalid="ignore"):  # which revaluing refuses
                    test = backtest_book(
                        self._valuation.keep_held(),
                        moves,
                        self._own_forecast.model,
                        plan=plan,
                        level=self._levels[0],
                        changes=[name for name in history.own.changes if name in moves],
                        end=find_end(history, 1),
                        progress=self._options.progress,
                    )
                self._backtest_fault = describe_absurd_forecasts(test)
            except TailparityError as error:
                self._backtest_fault = (
                    "There is no backtest, because a past forecast failed. No other figure rests "
                    f"on it. {error}"
                )
            if self._backtest_fault:
                warn(self._backtest_fault, DoubtfulResultWarning)
        return test

    @property
    def _is_flat(self) -> bool:
        """Whether the positions offset each other exactly."""
        return not self._pnl.split_shortfall(self._valuation.held, self._levels[0]).sum()

    @property
    def _can_refit(self) -> bool:
        """Whether the model is an estimator. A saved law does not say how it was fitted."""
        return hasattr(self.model, "get_params")


def _divide(numerators: Array, denominators: Any, otherwise: float) -> Array:
    """Divide, with `otherwise` where a denominator is 0."""
    out = np.full(len(numerators), otherwise, float)
    np.divide(numerators, denominators, out=out, where=np.asarray(denominators) != 0)
    return out
