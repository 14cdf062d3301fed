"""The figures of a daily process: limits, stressed VaR, the change since the last date, the audit.

A report only reads its history. `RiskHistory.record` is what writes to it.
"""

import json
import math
import os
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import tailparity
from tailparity._core import checks, labels
from tailparity._core.calendar import as_dates, without_zone
from tailparity._core.document import format_level
from tailparity._core.errors import (
    DoubtfulResultWarning,
    InputError,
    TailparityError,
    collect_warnings,
    warn,
)
from tailparity.backtest import RiskBacktest
from tailparity.book import _compliance, _limits, _published, _slips
from tailparity.book._audit import fingerprint_source, to_plain
from tailparity.book._change import RiskState, split_change, summarize_market, summarize_risk
from tailparity.book._database import read_transaction
from tailparity.book._entries import UNNAMED, Entry, Past, list_names, read_past
from tailparity.book._forecasting import forecast_factors
from tailparity.book._hedges import suggest_hedges
from tailparity.book._held import Outcome, keep_book, settle
from tailparity.book._history import Source, select_factors
from tailparity.book._holdings import Holdings
from tailparity.book._intervals import Intervals, find_intervals
from tailparity.book._limits import ANY_SCENARIO, Limit, LimitsLike
from tailparity.book._replays import CRISES
from tailparity.book._risk import BookRisk, ReportOptions
from tailparity.book._stressed import measure_stressed_risk, read_window
from tailparity.distributions import get_covariance
from tailparity.forecast import Forecast
from tailparity.io import digest_files

TABLES = (
    "risk",
    "limits",
    "previous_risk",
    "change_by_position",
    "active_risk",
    "what_if",
    "risk_intervals",
    "positions",
    "contribution_intervals",
    "groups",
    "currencies",
    "risk_factors",
    "factors",
    "hedges",
    "stress",
    "shocked_returns",
    "replays",
    "worst",
    "stressed_risk",
    "published",
)
Inputs = Iterable[str | os.PathLike[str]] | Mapping[str, str]


@dataclass(frozen=True)
class DailyOptions:
    """The keyword arguments of `Book.report` that make it part of a daily process."""

    name: str | None
    limits: LimitsLike
    warn_at: float
    stressed: Any
    history: str | os.PathLike[str] | None
    actual_pnl: _published.ActualPnL
    inputs: Inputs
    interval: float | None
    n_resamples: int
    n_jobs: int


class DailyRisk(BookRisk):
    """A book's risk, beside its limits and its past. `BookReport` adds the words."""

    def __init__(
        self,
        holdings: Holdings,
        source: Source,
        model: Any,
        options: ReportOptions,
        daily: DailyOptions,
    ) -> None:
        if daily.name is not None and not (isinstance(daily.name, str) and daily.name.strip()):
            raise InputError(f"A fund's name must be text, not {daily.name!r}.")
        if daily.actual_pnl is not None and daily.history is None:
            raise InputError("Actual P&L is set against the VaR of a history. Give --history too.")
        self.name = UNNAMED if daily.name is None else daily.name.strip()
        self._daily = daily
        self._given_model = model
        self._is_fitted_now = not isinstance(source, Forecast) and not isinstance(model, Forecast)
        if daily.interval is not None:
            checks.confidence(daily.interval)
        self._inputs = _read_inputs(daily.inputs)
        self._actual_pnl = _published.read_actual_pnl(daily.actual_pnl, self.name)
        self._stressed_span = None if daily.stressed is None else read_window(daily.stressed)
        limits = _limits.read_limits(daily.limits, daily.warn_at)
        self._limits = _limits.select_limits(limits, self.name, [self.name])

        tails = [x for x in self._limits if x.measure in _limits.TAIL_MEASURES]
        options = replace(
            options,
            levels=_extend(options.levels, (x.level for x in tails)),
            horizons=_extend(options.horizons, (x.horizon for x in tails)),
        )
        super().__init__(holdings, source, model, options)

    def _prepare_fit(self) -> None:
        """Refuse what is wrong with the limits, the history or the stressed window."""
        recorded: list[str] = []
        self._past: Past | None = None
        if self._daily.history is not None:
            if not isinstance(as_dates(self._history.moves.index), pd.DatetimeIndex):
                raise InputError("A history needs prices with dates. Add them, or drop it.")
            with read_transaction(Path(self._daily.history)) as database:
                self._past = read_past(database, self.name, self.date)
                if any(limit.is_on_holding for limit in self._limits):
                    recorded = list_names(database)
        _compliance.check_limits(self._limits, self._valuation, self._options, recorded)
        self._warn_of_slips()
        if self._daily.stressed is None and any(x.measure == "stressed_var" for x in self._limits):
            raise InputError("A limit on stressed_var needs a window. Give stressed.")

    def _warn_of_slips(self) -> None:
        valuation = self._valuation
        doubts = [
            *_slips.describe_copied_prices(self._history),
            *_slips.describe_misdated_positions(valuation),
        ]
        if self._past is not None:
            held = valuation.names[valuation.held != 0]
            doubts += _slips.describe_other_fund(self._past, self.name, held, valuation.value)
        with self._step(None):
            for doubt in doubts:
                warn(doubt, DoubtfulResultWarning)

    @property
    def date(self) -> str:
        """The date of the last prices, on which the book is valued."""
        return labels.show(without_zone(as_dates(self._history.moves.index[-1:]))[0])

    @cached_property
    def stressed_risk(self) -> pd.DataFrame | None:
        """VaR and ES under the moves of a past window, by level and horizon."""
        if self._daily.stressed is None:
            return None
        horizons = [*dict.fromkeys(self._horizons)]
        table = measure_stressed_risk(self._scenarios, self._stressed_span, self._levels, horizons)
        if table is None:
            return None
        return table.join(self._divide_by_value(table[["var", "es"]]).add_suffix("_of_value"))

    @cached_property
    def _intervals(self) -> Intervals | None:
        daily = self._daily
        if daily.interval is None:
            return None
        with self._step(f"Refitting the model {daily.n_resamples} times"):
            return find_intervals(
                self._valuation.keep_held(),
                self._own_forecast,
                self._pnl.end,
                self._levels,
                daily.interval,
                n_resamples=daily.n_resamples,
                n_jobs=daily.n_jobs,
                progress=self._options.progress,
            )

    @property
    def risk_intervals(self) -> pd.DataFrame | None:
        """By level, the ends of the intervals of one period's VaR and ES."""
        return None if self._intervals is None else self._intervals.risk

    @property
    def contribution_intervals(self) -> pd.DataFrame | None:
        """By position, the ends of the interval of its contribution to ES."""
        return None if self._intervals is None else self._intervals.contributions

    @cached_property
    def hedges(self) -> pd.DataFrame:
        """The single trades that lower ES most, among those that can be placed."""
        return suggest_hedges(self._pnl, self._valuation, self._levels[0])

    @cached_property
    def _held_positions(self) -> pd.DataFrame:
        """The rows of `positions` that the book holds, without those of the benchmark alone."""
        held = self._valuation.names[self._valuation.held != 0]
        return self.positions[self.positions.index.isin(held)]

    @cached_property
    def limits(self) -> pd.DataFrame:
        """Each limit's figure, its utilization and its status."""
        rows = []
        for limit in self._limits:
            subject, figure = self._measure(limit)
            if limit.is_over_value:
                figure /= self.value
            rows.append((limit, subject, figure))
        return _compliance.tabulate_limits(rows)

    @property
    def breached(self) -> bool:
        """Whether any limit is broken, or has no figure to be judged by."""
        return bool(self.limits["status"].isin(_limits.BROKEN).any())

    def _measure(self, limit: Limit) -> tuple[Hashable, float]:
        """Return what a limit is judged by, and its figure: money, or a ratio of its own."""
        measure = limit.measure
        if limit.is_on_holding and self.currencies is not None:
            foreign = self.currencies.drop(self._valuation.snapshot.currency, errors="ignore")
            for code, row in foreign.iterrows():
                if str(code) == limit.subject.upper():
                    return _compliance.measure_currency(limit, row, self._next_tails["es"].iloc[0])
        if limit.is_on_holding:
            positions = self._held_positions
            groups = self.groups[self.groups.index.isin(positions["group"])]
            return _compliance.measure_holding(limit, positions, groups)
        if measure == "stress":
            scenario, loss = _compliance.choose_extreme(limit, -self._find_gains(limit.subject))
            return (f"{scenario}, by betas" if scenario in self._doubted_shocks else scenario), loss
        if measure == "tracking_error":
            return "", self.tracking_error or 0.0
        if measure in ("gross", "net"):
            return "", self._exposure_totals[measure]

        def look_up(table: pd.DataFrame | None, column: str) -> float:
            return _look_up(table, limit.level, limit.horizon, column)

        if measure == "relative_var":
            assert self._valuation.benchmark is not None
            reference = look_up(self._tabulate_tails(self._valuation.benchmark), "var")
            own = look_up(self._tabulate_beside(self._valuation.benchmark), "var")
            return "", own / reference if reference > 0 else math.nan
        prefix, _, column = measure.rpartition("_")
        return "", look_up(getattr(self, f"{prefix}_risk" if prefix else "risk"), column)

    @property
    def _scenario_gains(self) -> pd.Series:
        """The P&L under each shock and each replay."""
        gains = [*self.stress["gain"].items(), *self.replays["gain"].items()]
        return pd.Series(dict(gains), dtype=float)

    @property
    def _doubted_shocks(self) -> list[Hashable]:
        """The shocks whose P&L rests more on the betas than on what they name."""
        return [*self.stress.index[self.stress["caution"] != ""]]

    def _find_gains(self, scenario: str) -> pd.Series:
        """Return the P&L of the scenarios that a limit names; NaN where the prices are lacking."""
        gains = self._scenario_gains
        if scenario == ANY_SCENARIO:
            return gains
        name = _limits.find_name(scenario, gains.index)
        if name is not None:
            return gains[gains.index.isin([name])]
        crisis = str(_limits.find_name(scenario, CRISES))
        return self._scenarios.replay(None)["gain"].reindex([crisis])

    @cached_property
    def _state(self) -> RiskState | None:
        law = self._pnl.factor_law
        return (
            None
            if get_covariance(law) is None
            else summarize_risk(self._valuation.keep_held(), law)
        )

    @cached_property
    def _earlier_run(self) -> pd.Series | None:
        """The fund's last run before this date, if its amounts compare with today's."""
        if self._past is None or self._past.runs.empty:
            return None
        with self._step(None):
            run = self._past.runs.iloc[-1]
            if _read_text(run["currency"]) == self._holdings.currency:
                return run
            warn(
                f"The history's entry of {run['date']} is in {_read_text(run['currency']) or 'no'} "
                "currency, and this report is not. So no change is shown. If this is another fund, "
                "give it a --name.",
                DoubtfulResultWarning,
            )
        return None

    @property
    def previous_date(self) -> str | None:
        """The last earlier date that the history has for this fund."""
        return None if self._earlier_run is None else str(self._earlier_run["date"])

    @cached_property
    def previous_risk(self) -> pd.DataFrame | None:
        """The rows of `risk` as they were on `previous_date`; NaN for one that it lacks."""
        if self._past is None or self._earlier_run is None:
            return None
        keys = ["level", "horizon"]
        stored = self._past.risk.drop_duplicates(keys)[[*keys, "var", "es"]]
        table = self.risk[keys].merge(stored, "left", keys)
        value = self._earlier_run["value"]
        fractions = table[["var", "es"]] / (value if value > 0 else math.nan)
        return table.join(fractions.add_suffix("_of_value"))

    @cached_property
    def change_by_position(self) -> pd.DataFrame | None:
        """The change of the first VaR since `previous_date`, by position and cause."""
        if self.previous_risk is None or self._past is None:
            return None
        first = self.risk.iloc[0]
        earlier = float(self.previous_risk["var"].iloc[0])
        if math.isnan(earlier) or self._past.state is None or self._state is None:
            fault = f"has no {format_level(first['level'])} VaR over {first['horizon']:.0f} rows"
            if not math.isnan(earlier):
                fault = "or today's law has no variance"
            with self._step(None):
                warn(
                    f"The change of VaR is not split, because the entry of {self.previous_date} "
                    f"{fault}.",
                    DoubtfulResultWarning,
                )
            return None
        market = self._refit_factors(self._past.state.factors)
        table = split_change(self._past.state, self._state, earlier, first["var"], market)
        table["total"] = table.sum(axis=1)
        exposures = self._held_positions["exposure"].rename(labels.show)
        table["previous_exposure"] = self._past.positions.groupby("asset")["exposure"].sum()
        table["exposure"] = exposures.groupby(level=0).sum()
        return table.fillna(0.0).sort_values("total", key=abs, ascending=False, kind="stable")

    def _refit_factors(self, names: list[str]) -> RiskState | None:
        """Return today's fit to the earlier date's factors, if those differ and can be fitted."""
        assert self._state is not None
        if set(names) == set(self._state.factors) or not self._is_fitted_now:
            return None
        snapshot = self._valuation.snapshot
        options = self._options
        with self._step(None):
            try:
                with collect_warnings():  # they are about what may no longer be held
                    history = select_factors(self._history, snapshot, names)
                    forecast = forecast_factors(
                        history, history.moves, self._given_model, options.holidays, options.window
                    )
                    return summarize_market(forecast.law())
            except TailparityError as error:
                warn(
                    "What the trades do to the model's fit counts as a change of volatility and "
                    f"correlation. {error}",
                    DoubtfulResultWarning,
                )
        return None

    @property
    def change(self) -> pd.Series | None:
        """The change of the first VaR since `previous_date`, by cause. The amounts sum to it."""
        table = self.change_by_position
        if table is None:
            return None
        causes = table.drop(columns=["total", "previous_exposure", "exposure"])
        return causes.sum().rename("amount").rename_axis("cause")

    @cached_property
    def _outcomes(self) -> dict[int, Outcome]:
        """What followed the earlier runs whose books the history gave, by today's market."""
        if self._past is None:
            return {}
        outcomes = {}
        for run, book in self._past.books.items():
            earlier = self._past.runs.loc[run].to_dict()
            with collect_warnings():
                outcome = settle(book, earlier["date"], self._valuation.snapshot, self._history)
            if outcome is None:
                continue
            # A market that lacks what an earlier one had must not spoil its figure.
            is_worse = math.isnan(outcome.pnl) or (outcome.note and not earlier["note"])
            if pd.isna(earlier["held_pnl"]) or not is_worse:
                outcomes[run] = outcome
        return outcomes

    @cached_property
    def published(self) -> pd.DataFrame | None:
        """Each earlier date's one-period VaR and ES at the first level, and the P&L after it."""
        if self._past is None:
            return None
        runs = self._past.runs.astype({"next_date": object, "note": object})
        for run, outcome in self._outcomes.items():
            runs.at[run, "next_date"] = outcome.date
            runs.at[run, "held_pnl"] = outcome.pnl
            runs.at[run, "note"] = outcome.note
        is_alike = runs["currency"].map(_read_text).isin([self._holdings.currency])
        runs = runs[is_alike & (runs["level"] == self._levels[0])]
        table = _published.tabulate_published(runs, self._past.actual_pnl | self._actual_pnl)
        with self._step(None):
            _published.warn_of_unlike_pnl(table)
        return table

    @cached_property
    def published_backtests(self) -> dict[str, RiskBacktest]:
        """The tests of `published`, against "held" and "actual" P&L, as far as there is any."""
        if self.published is None:
            return {}
        tests = {
            kind: _published.backtest_published(self.published, kind, self._levels[0])
            for kind in _published.PNL_KINDS
        }
        return {kind: test for kind, test in tests.items() if test is not None}

    @cached_property
    def audit(self) -> dict[str, Any]:
        """The version, the options, and the name and SHA-256 of each file that was read."""
        options = self._options
        benchmark = self._holdings.benchmark
        settings = {
            "name": self.name,
            "model": repr(self.model),
            "mean": self.forecast.mean,
            "window": options.window,
            "levels": self._levels,
            "horizons": self._horizons,
            "backtest": options.backtest,
            "holidays": options.holidays,
            "currency": self._holdings.currency,
            "benchmark": benchmark,
            "trades": options.trades,
            "shocks": options.shocks,
            "replays": options.replays,
            "stand_ins": options.stand_ins or None,
            "factors": getattr(options.factors, "columns", options.factors),
            "stressed": self._daily.stressed,
            "interval": self._daily.interval,
            "limits": [limit.text for limit in self._limits] or None,
            "warn_at": self._daily.warn_at if self._limits else None,
        }
        return {
            "version": tailparity.__version__,
            "source": fingerprint_source(),
            "options": {key: to_plain(x) for key, x in settings.items() if x is not None},
            "inputs": [{"name": name, "sha256": digest} for name, digest in self._inputs.items()],
        }

    def _compute_all(self) -> None:
        """Compute every figure, which gives every warning."""
        # The backtest's fits come first, while the simulated paths take no memory yet.
        for name in ("backtest", *TABLES):
            getattr(self, name)

    @cached_property
    def _next_tails(self) -> pd.DataFrame:
        """One period's VaR and ES by level, whatever the horizons."""
        tails = [self._pnl.measure_tail(self._valuation.held, level) for level in self._levels]
        return pd.DataFrame(tails, self._levels, ["var", "es"])

    def _build_entry(self) -> Entry:
        """Return all that a history keeps of this report."""
        self._compute_all()
        positions = self._held_positions.rename(labels.show).reset_index()
        positions["group"] = positions["group"].map(labels.show)
        gains = self._scenario_gains.rename(labels.show)
        details = {
            "risk": self.risk[["level", "horizon", "var", "es"]],
            "positions": positions[["asset", "group", "kind", "value", "exposure", "contribution"]],
            "limits": self.limits,
            "scenarios": gains.rename_axis("scenario").reset_index(name="gain"),
        }
        if self.change is not None:
            details["changes"] = self.change.reset_index().assign(since=self.previous_date)
        run = {
            "fund": self.name,
            "date": self.date,
            "currency": self._holdings.currency,
            "value": self.value,
            "level": self._levels[0],
            "var": self._next_tails["var"].iloc[0],
            "es": self._next_tails["es"].iloc[0],
            "model": self._describe_model(),
            "audit": json.dumps(self.audit),
            "warnings": json.dumps(self.warnings),
        }
        book = keep_book(self._valuation)
        return Entry(run, details, book, self._state, self._outcomes, self._actual_pnl)

    def _describe_model(self) -> str:
        """Return the model and its window, by which two dates' runs are told apart."""
        window = self._options.window
        return repr(self.model) + ("" if window is None else f" on {window} rows")


def _extend(given: Any, more: Iterable[Any]) -> list[Any]:
    """Return the user's levels or horizons, followed by any others that the limits need."""
    values = np.ravel(given).tolist()
    return values and [*values, *dict.fromkeys(x for x in more if x not in values)]


def _look_up(table: pd.DataFrame | None, level: float, horizon: int, column: str) -> float:
    if table is None:
        return math.nan
    return float(table[column][(table["level"] == level) & (table["horizon"] == horizon)].iloc[0])


def _read_text(cell: Any) -> str | None:
    return None if pd.isna(cell) else str(cell)


def _read_inputs(inputs: Inputs) -> dict[str, str]:
    if isinstance(inputs, Mapping):
        return dict(inputs)
    return digest_files([inputs] if isinstance(inputs, str | os.PathLike) else inputs)
