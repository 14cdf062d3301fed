"""A book's risk figures under a forecast, in money. Each is computed when it is first read.

References
----------
Litterman, R. (1996). Hot spots and hedges.
Tasche, D. (1999). Risk contributions and performance measurement.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal

import numpy as np
import pandas as pd
from rich.console import Console
from sklearn.base import clone

from tailparity._core import checks, labels
from tailparity._core.calendar import (
    frequency,
    name_frequency,
    require_oldest_first,
)
from tailparity._core.errors import InputError, collect_warnings, warn
from tailparity._core.types import Array
from tailparity.allocation import OTHER, ExpectedShortfall, factor_risk_contributions
from tailparity.backtest import RiskBacktest, backtest_risk
from tailparity.book import _stress
from tailparity.book._holdings import Amounts, Holdings, match_amounts, match_columns, read_amounts
from tailparity.distributions import (
    Empirical,
    JointLaw,
    Matrix,
    Smoothed,
    can_condition,
    conditional_mean,
    get_covariance,
    shortfalls_after_trades,
)
from tailparity.estimators import pca_loadings, regression_loadings
from tailparity.forecast import Forecast

_SIMULATED_CELLS = 5_000_000  # paths times assets, within the next two bounds on the paths
_FEWEST_PATHS = 10_000
_MOST_PATHS = 50_000
_WINDOW = 1000  # the most rows of a fit in the backtest, and of the factors' regression
_SHORTEST_WINDOW = 100
_FEWEST_TESTED = 50
_ROWS_BETWEEN_FITS = 125
_STAND_IN_DRAWS = 5000  # for a law that has no formula for conditioning
_ROUNDING = 1e-12  # of the gross exposure; a smaller active position is none


@dataclass(frozen=True)
class ReportOptions:
    """The keyword arguments of `Book.report`."""

    levels: Sequence[float]
    horizons: Sequence[int]
    trades: Amounts | None
    shocks: Mapping[Any, Amounts] | None
    replays: Mapping[Any, tuple[Any, Any]] | None
    factors: pd.DataFrame | int | None
    backtest: int
    holidays: Literal["drop", "keep"] | None
    progress: bool | None


class BookRisk:
    """The figures of a `BookReport`, which adds their words, their JSON and their pages."""

    def __init__(
        self,
        holdings: Holdings,
        source: pd.DataFrame | Forecast,
        model: Any,
        options: ReportOptions,
    ) -> None:
        self.warnings: list[str] = []
        self._categories: dict[str, type[Warning]] = {}  # of each of those warnings
        self._holdings = holdings
        self._options = options
        levels = (checks.confidence(level) for level in np.ravel(options.levels).tolist())
        self._levels = [*dict.fromkeys(levels)]
        self._horizons = [checks.count(x, "horizon") for x in np.ravel(options.horizons).tolist()]
        if not (self._levels and self._horizons and isinstance(source, pd.DataFrame | Forecast)):
            raise InputError(
                "A report needs a DataFrame of returns or a Forecast, a level and a horizon."
            )

        if isinstance(source, Forecast):
            _require_usable(source, model)
            self._match_names(source.assets)
            self.forecast = source
        else:
            labels.require_unique(source.columns, "asset names")
            has_returns = source.notna().to_numpy().any(axis=0)
            self._match_names(source.columns[np.flatnonzero(has_returns)])
            returns = self._select_history(source)
            with self._step("Fitting the model"):
                self.forecast = Forecast.fit(returns, model, holidays=options.holidays)
        history = self.forecast.returns
        assert history is not None
        self._history = history
        self.model = self.forecast.model
        self.law = self.forecast.law()

    def _match_names(self, columns: pd.Index) -> None:
        """Put the positions, the benchmark, the trades and the groups under the columns' names."""
        holdings = self._holdings
        holdings.require_resolved(columns)
        self._columns = columns
        self._exposures = match_amounts(holdings.exposures, columns, "the book")
        self._trades = self._benchmark = None
        if self._options.trades is not None:
            trades = read_amounts(self._options.trades, "trades")
            self._trades = match_amounts(trades, columns, "the trades")
        if holdings.benchmark is not None:
            self._benchmark = match_amounts(holdings.benchmark, columns, "the benchmark")
            if not holdings.value > 0:
                raise InputError(
                    "A benchmark is held at the book's value, which is none. Add the cash."
                )
        groups = holdings.groups.rename(match_columns(holdings.groups.index, columns))
        self._groups = groups[~groups.index.duplicated()]

    def _select_history(self, returns: pd.DataFrame) -> pd.DataFrame:
        """Return the columns that the report needs, up to the book's own last date.

        That is the last row on which half of the positions, by size, have a return. An exchange
        rate or a benchmark with later dates must not move the report past it.
        """
        needed = [*self._exposures.index]
        for amounts in (self._benchmark, self._trades):
            if amounts is not None:
                needed += [*amounts.index]
        for shock in (self._options.shocks or {}).values():
            needed += match_columns(read_amounts(shock, "A shock").index, self._columns).values()
        history = returns[[*dict.fromkeys(needed)]].dropna(how="all")
        require_oldest_first(history.index, "A report")

        exchange_rates = match_columns(self._holdings.fx_exposures.index, self._columns).values()
        sizes = self._exposures.drop([*exchange_rates]).abs()
        is_priced = history[sizes.index].notna().to_numpy() @ sizes.to_numpy() >= sizes.sum() / 2
        n_later_rows = int(is_priced[::-1].argmax())
        return history.iloc[: len(history) - n_later_rows]

    @contextmanager
    def _step(self, description: str) -> Iterator[None]:
        """Announce a long step. Give each of its warnings once, and keep it for the page."""
        console = Console(stderr=True)
        progress = self._options.progress
        if console.is_terminal if progress is None else progress:
            console.print(f"{description}...", markup=False, highlight=False)
        with collect_warnings() as caught:
            yield
        for category, message in caught:
            if message not in self.warnings:
                self.warnings.append(message)
                self._categories[message] = category
                warn(message, category)

    def _align(self, amounts: pd.Series) -> Array:
        """Return amounts as a vector in the order of the law's assets."""
        return amounts.reindex(self.law.assets, fill_value=0.0).to_numpy(float)

    def _divide_by_value(self, money: Any) -> Any:
        """Return money as a fraction of the book's value; NaN for a book that is worth nothing."""
        value = self._holdings.value
        return money / (value if value > 0 else math.nan)

    @cached_property
    def _amounts(self) -> Array:
        return self._align(self._exposures)

    @cached_property
    def _active_amounts(self) -> Array | None:
        """The book less the benchmark, which is held at the book's value."""
        if self._benchmark is None:
            return None
        active = self._amounts - self._holdings.value * self._align(self._benchmark)
        return np.where(np.abs(active) < _ROUNDING * self._holdings.gross, 0, active)

    @cached_property
    def _n_paths(self) -> int:
        return int(np.clip(_SIMULATED_CELLS // len(self.law.assets), _FEWEST_PATHS, _MOST_PATHS))

    @cached_property
    def _laws(self) -> dict[int, JointLaw]:
        """The law of the assets' returns over each horizon."""
        laws = dict.fromkeys(self._horizons, self.law)
        for horizon in laws:
            if horizon > 1:
                with self._step(f"Simulating {self._n_paths:,} paths of {horizon} periods"):
                    laws[horizon] = self.forecast.law(horizon, n_paths=self._n_paths)
        return laws

    def _tabulate_tails(self, amounts: Array) -> pd.DataFrame:
        """Return VaR and ES of these amounts, with a row for each horizon and level."""
        rows = []
        for horizon, law in self._laws.items():
            pnl = law.portfolio_law(amounts) if amounts.any() else None
            for level in self._levels:
                var = 0.0 if pnl is None else float(pnl.value_at_risk(level))
                es = 0.0 if pnl is None else float(pnl.expected_shortfall(level))
                rows.append((level, horizon, var, es))
        table = pd.DataFrame(rows, columns=["level", "horizon", "var", "es"])
        return table.join(self._divide_by_value(table[["var", "es"]]).add_suffix("_of_value"))

    @cached_property
    def risk(self) -> pd.DataFrame:
        """The book's VaR and ES, by level and horizon."""
        return self._tabulate_tails(self._amounts)

    @cached_property
    def active_risk(self) -> pd.DataFrame | None:
        """VaR and ES of the book less the benchmark, which is held at the book's value."""
        active = self._active_amounts
        return None if active is None else self._tabulate_tails(active)

    @cached_property
    def what_if(self) -> pd.DataFrame | None:
        """VaR and ES after the trades, and their changes."""
        if self._trades is None:
            return None
        table = self._tabulate_tails(self._amounts + self._align(self._trades))
        return table.join((table - self.risk)[["var", "es"]].add_suffix("_change"))

    @cached_property
    def _covariance(self) -> Matrix:
        covariance = get_covariance(self.law)
        if covariance is None:
            raise InputError(f"The variance of {self.law} is infinite. Use a family such as nig.")
        return covariance

    @property
    def tracking_error(self) -> float | None:
        """The volatility of the active return: a year's, or without dates a period's."""
        active = self._active_amounts
        if active is None:
            return None
        variance = max(float(active @ (self._covariance @ active)), 0)
        return math.sqrt(variance * frequency(self._history.index)) / self._holdings.value

    @property
    def beta(self) -> float | None:
        """The beta of the book's return to the benchmark's."""
        if self._benchmark is None:
            return None
        weights = self._align(self._benchmark)
        covariances = self._covariance @ weights
        return float(self._amounts @ covariances / (weights @ covariances)) / self._holdings.value

    @cached_property
    def positions(self) -> pd.DataFrame:
        """Each position's contribution to ES, largest first, and ES if it were sold or hedged."""
        law = self.law
        amounts = self._amounts
        level = self._levels[0]
        contributions = _split_shortfall(law, amounts, level)
        hedges = _find_best_hedges(self._covariance, amounts)
        columns = {
            "group": self._groups.reindex(law.assets).fillna(OTHER).to_numpy(),
            "amount": amounts,
            "weight": self._divide_by_value(amounts),
            "contribution": contributions,
            "share": contributions / contributions.sum(),
            "es_without": shortfalls_after_trades(law, amounts, -amounts, 1 - level),
            "best_hedge": hedges,
            "es_hedged": shortfalls_after_trades(law, amounts, hedges, 1 - level),
            "return_at_var": _reverse_stress(law, amounts, level),
        }
        is_shown = amounts != 0
        if self._active_amounts is not None:
            columns["active"] = self._active_amounts
            columns["active_contribution"] = _split_shortfall(law, self._active_amounts, level)
            is_shown |= self._active_amounts != 0
        table: pd.DataFrame = pd.DataFrame(columns, law.assets.rename("asset"))[is_shown]
        return table.sort_values("contribution", ascending=False, kind="stable")

    @cached_property
    def groups(self) -> pd.DataFrame:
        """The positions' amounts and contributions to ES, summed by group."""
        additive = ["amount", "weight", "contribution", "share", "active", "active_contribution"]
        by_group = self.positions.filter(additive).groupby(self.positions["group"], sort=False)
        return by_group.sum(min_count=1).sort_values("contribution", ascending=False, kind="stable")

    @cached_property
    def _loadings(self) -> pd.DataFrame | None:
        factors = self._options.factors
        if factors is None:
            return None
        returns = _stress.fill_gaps_by_beta(self._history[-_WINDOW:])
        with self._step("Finding the loadings"):
            if isinstance(factors, pd.DataFrame | pd.Series):
                return regression_loadings(returns, factors.dropna()).loadings
            return pca_loadings(returns, factors).loadings

    @cached_property
    def factors(self) -> pd.DataFrame | None:
        """The exposure to each factor and its contribution to ES, with the residual's."""
        if self._loadings is None:
            return None
        measure = ExpectedShortfall(self._levels[0])
        tables = []
        for prefix, amounts in {"": self._amounts, "active_": self._active_amounts}.items():
            if amounts is not None and amounts.any():
                split = factor_risk_contributions(self.law, amounts, self._loadings, measure)
                table = split.to_frame()[["exposure", "contribution", "share"]]
                table.iloc[-1, 0] = math.nan  # the residual has no exposure that means anything
                tables.append(table.add_prefix(prefix))
        return pd.concat(tables, axis=1).rename_axis("factor")

    @cached_property
    def shocked_returns(self) -> pd.DataFrame:
        """Each asset's mean return in each scenario of `stress`."""
        groups = self._groups.reindex(self._exposures.index).dropna()
        portfolios = _stress.build_shock_portfolios(
            self._exposures, groups, self._benchmark, self._loadings
        )
        shocks = self._options.shocks
        if shocks is None:
            shocks = _stress.choose_default_shocks(portfolios, groups)
        return _stress.propagate_shocks(self.law, shocks, portfolios)

    @cached_property
    def stress(self) -> pd.DataFrame:
        """The book's expected P&L under each shock."""
        table = self._label_scenarios(pd.DataFrame({"gain": self._amounts @ self.shocked_returns}))
        if self._active_amounts is not None:
            table["active_gain"] = self._active_amounts @ self.shocked_returns
        return table

    def _label_scenarios(self, table: pd.DataFrame) -> pd.DataFrame:
        """Name a table's rows as scenarios, and add each gain as a fraction of the value."""
        gain_of_value = self._divide_by_value(table["gain"])
        return table.assign(gain_of_value=gain_of_value).rename_axis("scenario")

    @cached_property
    def _scenarios(self) -> _stress.HistoricalScenarios:
        return _stress.HistoricalScenarios(self._history, self._exposures)

    @cached_property
    def replays(self) -> pd.DataFrame:
        """The P&L that today's positions would have made over spans of the past."""
        return self._label_scenarios(self._scenarios.replay(self._options.replays))

    @cached_property
    def worst(self) -> pd.DataFrame:
        """The P&L of today's positions on their five worst days, and in their five worst weeks."""
        is_daily = name_frequency(self._history.index) == "daily"
        return self._label_scenarios(self._scenarios.find_worst(is_daily))

    @cached_property
    def backtest(self) -> RiskBacktest | None:
        """The test of today's amounts on the last rows; None for too few rows, or a saved law."""
        n_rows = len(self._history)
        n_wanted = checks.count(self._options.backtest + 1, "backtest") - 1  # it may be 0
        n_tested = min(n_wanted, n_rows // 2)
        window = min(n_rows - n_tested, _WINDOW)
        if n_tested < _FEWEST_TESTED or window < _SHORTEST_WINDOW or not self._can_refit:
            return None
        returns = _stress.fill_gaps_by_beta(self._history[self._exposures.index])
        model = clone(self.model)
        if "holidays" in model.get_params(deep=False):  # the history is without them already
            model.set_params(holidays="keep")
        with self._step(f"Testing the last {n_tested} rows"):
            test: RiskBacktest = backtest_risk(
                returns[-window - n_tested :],
                model,
                self._exposures,
                window=window,
                step=_ROWS_BETWEEN_FITS,
                level=self._levels[0],
                progress=self._options.progress,
            )
        return test

    @property
    def _can_refit(self) -> bool:
        """Whether the model is an estimator. A saved law does not say how it was fitted."""
        return hasattr(self.model, "get_params")


def _require_usable(forecast: Forecast, model: Any) -> None:
    """Refuse a forecast that a book cannot be valued under, and a second model beside it."""
    if model is not None:
        raise InputError("A Forecast has its model already. Drop model, or give returns.")
    if forecast.log_returns:
        raise InputError("A book's P&L needs simple returns. Fit the forecast without log returns.")
    if forecast.returns is None:
        raise InputError("A report needs the history too. Use Forecast.load(path, returns).")


def _split_shortfall(law: JointLaw, amounts: Array, level: float) -> Array:
    """Return each position's Euler contribution to ES, in money."""
    if not amounts.any():
        return amounts
    gradient = law.shortfall_function(1 - level)(amounts).gradient
    return np.asarray(amounts * gradient + 0.0)  # turns -0.0 into 0.0


def _find_best_hedges(covariance: Matrix, amounts: Array) -> Array:
    """Return the trade in each asset that alone leaves the least variance: -(Σw)_i / Σ_ii."""
    variances = np.asarray(covariance.diagonal())
    zeros = np.zeros(len(amounts))
    return -np.divide(covariance @ amounts, variances, out=zeros, where=variances > 0)


def _reverse_stress(law: JointLaw, amounts: Array, level: float) -> Array:
    """Return each asset's mean return, given that the book loses exactly its VaR."""
    pnl = np.array([-law.portfolio_law(amounts).value_at_risk(level)])
    if isinstance(law, Empirical) and not can_condition(law):
        law = Smoothed(law.returns, law.probabilities)
    elif not can_condition(law):
        law = Smoothed(law.sample(_STAND_IN_DRAWS, 0))
    return conditional_mean(law, pd.DataFrame([amounts]), pnl)
