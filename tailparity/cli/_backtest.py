"""The subcommand `backtest`: a rule against benchmarks, or a model's risk forecasts."""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import tailparity as tp
from tailparity import io
from tailparity._core import labels
from tailparity._core.display import get_document
from tailparity._core.document import Document, Paragraph
from tailparity._core.errors import collect_warnings, warn
from tailparity._core.registry import has_parameter
from tailparity.backtest import (
    OtherRunError,
    list_cautions,
    simulate_benchmark,
    tabulate_performance,
    tabulate_relative,
)
from tailparity.cli import _data, _mandate, _options
from tailparity.cli._building import build_estimator, build_measure, build_rule, look_up
from tailparity.cli._fit import describe_mean
from tailparity.cli._output import Result
from tailparity.cli._parsing import (
    parse_amounts,
    parse_by_asset,
    parse_named_numbers,
    parse_yearly_rate,
    refuse_unused,
)
from tailparity.estimators import min_rows_per_asset
from tailparity.forecast import default_to_sample_mean, drop_holidays, mean_matters, name_mean
from tailparity.market import drop_thin_rows
from tailparity.report import build_backtest_page, build_document

_TRADING_OPTIONS = (
    "refit",
    "cost_bps",
    "cash_rate",
    "borrow_spread",
    "short_fee",
    "futures",
    "band",
    "trade_fraction",
    "volatility_band",
    "lag",
    "max_halt",
    "delisting_return",
)


@dataclass(frozen=True)
class BacktestOptions:
    """All the groups of options that `backtest` takes."""

    backtest: _options.Backtest
    data: _options.Data
    model: _options.Model
    risk: _options.Risk
    rule: _options.Rule
    limits: _options.Constraints
    factors: _options.Factors


def run_backtest(files: list[Path] | None, options: BacktestOptions) -> Result:
    """Roll the rule through time; or with --forecasts, test the VaR of its or of given holdings."""
    rule = look_up("rule", options.rule.rule)
    refusal = f"The command cannot backtest --rule {options.rule.rule}."
    if has_parameter(rule, "n_points"):
        raise tp.InputError(f"{refusal} Choose another rule.")
    if has_parameter(rule, "loadings") and not options.factors.factors:
        raise tp.InputError(f"{refusal} Give it --factors FILE.")
    if not has_parameter(rule, "risk_aversion"):
        refuse_unused({"risk_aversion": options.backtest.risk_aversion}, "--rule max-utility")
    refuse_unused({"pca": options.factors.pca}, "the subcommand risk or allocate")

    returns = _read_returns(files, options)
    model = build_estimator(options.model, options.data.missing)
    if mean_matters(options.model.horizon, rule, options.rule.min_return):
        with suppress(OtherRunError):  # the checkpoint may be of a run with the fitted means
            return _Run(returns, default_to_sample_mean(model), options).report()
    return _Run(returns, model, options).report()


def _read_returns(files: list[Path] | None, options: BacktestOptions) -> pd.DataFrame:
    """Read the returns, also of what the benchmarks and the cash hold and --assets leaves out."""
    if not files:
        raise tp.InputError("A backtest needs a file of prices.")
    data = options.data
    if data.missing == "em":
        raise tp.InputError("A backtest fits only assets with a full window. Drop --missing em.")
    names = _data.parse_assets(data)
    if names:
        for entry in options.limits.benchmark or []:
            names += [part.partition("=")[0].strip() for part in entry.split(",")]
        cash_rate = options.backtest.cash_rate
        if cash_rate and _data.names_an_asset(cash_rate):
            names.append(cash_rate)
        data = replace(data, assets=",".join(dict.fromkeys(names)))
    reading = _data.read_files(files, data, bridge=True)
    if reading.prices is not None and (options.backtest.forecasts or data.missing == "drop"):
        sizes = parse_named_numbers(options.limits.holding, "--holding")
        returns = _data.align_calendars(
            reading, data, sizes if options.backtest.forecasts else None
        )
    else:
        returns = _keep_gaps(reading, data, is_bridged=bool(options.backtest.max_halt))
    if data.missing == "drop":
        returns = _drop_incomplete_rows(returns)
    return drop_holidays(returns, data.holidays)


def _keep_gaps(reading: io.Reading, data: _options.Data, is_bridged: bool) -> pd.DataFrame:
    """Return the returns for trading, in which a shut market is a gap: one cannot trade there."""
    if reading.prices is None or not reading.prices.isna().any(axis=None):
        return reading.returns
    prices = drop_thin_rows(reading.prices)
    returns = (prices / (prices.ffill() if is_bridged else prices).shift() - 1).iloc[1:]
    return returns.apply(np.log1p) if data.log else returns


def _drop_incomplete_rows(returns: pd.DataFrame) -> pd.DataFrame:
    complete = _data.keep_complete_rows(returns, "drop")
    lost = returns.loc[complete.index[0] : complete.index[-1]].index.difference(complete.index)
    if len(lost):
        warn(
            f"--missing drop takes the gains and losses of {labels.listing(lost, 4)} out of the "
            "backtest, for every asset. Give the missing prices if you can.",
            tp.BacktestWarning,
        )
    return complete


class _Run:
    """One backtest. `all_returns` may have assets that only a benchmark or the cash holds."""

    def __init__(self, all_returns: pd.DataFrame, model: Any, options: BacktestOptions) -> None:
        backtest = options.backtest
        self.options = options
        self.model = model
        self.all_returns = all_returns
        self.returns = all_returns[_data.parse_assets(options.data) or [*all_returns.columns]]
        self.periods_per_year = _data.count_periods_per_year(all_returns)
        self.mean = name_mean(model.get_params(deep=False).get("mean"))
        self.schedule: dict[str, Any] = {
            "window": backtest.window,
            "step": int(backtest.step) if backtest.step.isdecimal() else backtest.step,
            "expanding": backtest.expanding,
        }
        self.execution: dict[str, Any] = {
            "n_jobs": backtest.jobs,
            "checkpoint": backtest.checkpoint,
        }
        if options.factors.factors:
            factors = _data.read_factors(self.returns, options.factors, options.data)
            self.execution["factors"] = factors

    def report(self) -> Result:
        """Run the backtest that the options ask for."""
        return self._test_forecasts() if self.options.backtest.forecasts else self._test_rule()

    def _build_strategy(self) -> tp.Strategy:
        options = self.options
        horizon = options.model.horizon
        limits = options.limits
        # The rule tracks the first benchmark, and only if that is limited.
        tracked = limits.benchmark[:1] if limits.benchmark and limits.max_tracking else None
        periods_per_year = self.periods_per_year and self.periods_per_year / max(horizon, 1)
        rule = build_rule(
            options.rule,
            replace(limits, benchmark=tracked),
            self.returns.columns,
            None,
            periods_per_year,
            risk_aversion=options.backtest.risk_aversion,
            in_backtest=True,
        )
        measure = build_measure(options.risk)
        fraction = options.backtest.trade_fraction
        return tp.Strategy(
            self.model,
            rule,
            measure,
            horizon=horizon,
            target_risk=options.rule.target_risk,
            trade_fraction=1 if fraction is None else fraction,
            volatility_band=options.backtest.volatility_band,
        )

    def _test_forecasts(self) -> Result:
        options = self.options
        limits = options.limits
        unused = {name: getattr(options.backtest, name) for name in _TRADING_OPTIONS}
        unused["benchmark"] = None if limits.max_tracking else limits.benchmark
        refuse_unused(unused, "a backtest without --forecasts")

        has_rule = options.rule != _options.Rule()
        has_limits = replace(limits, holding=None, cash=None) != _options.Constraints()
        book: Any
        if limits.holding and not (has_rule or has_limits):
            unused = {"measure": options.risk.measure != "es", "centered": options.risk.centered}
            refuse_unused(unused, "a rule to choose the weights, in place of --holding")
            build_measure(options.risk)  # which refuses the options of other measures
            book = parse_amounts(limits.holding, self.returns.columns)
            held = ", ".join(limits.holding)
        else:
            book = self._build_strategy()
            held = options.rule.rule
        keywords = {"level": options.risk.level, **self.schedule, **self.execution}
        horizon = options.model.horizon
        if horizon != 1:
            keywords |= {"horizon": horizon, "log_returns": options.data.log}
        test: tp.RiskBacktest = tp.backtest_risk(self.returns, self.model, book, **keywords)

        unit = "rows" if horizon == 1 else f"forecasts of {horizon} rows"
        document = [self._write_heading(test, held, unit), *get_document(test)]
        document += _write_notes(test, [])
        series = [
            test.returns,
            test.value_at_risk,
            test.expected_shortfall,
            test.breaches,
            test.pit,
        ]
        content = {"forecasts": test.summary().to_dict(), "held": held, **self._describe(test)}
        records = _list_by_date(pd.concat(series, axis=1))
        return Result(content, records, document, lambda path: build_document(test, path))

    def _test_rule(self) -> Result:
        name = self.options.rule.rule
        level = self.options.risk.level
        benchmarks = self.options.limits.benchmark or []
        # Equal weights must be of the same assets, and a model that takes gaps holds more of them.
        selector = self.model if min_rows_per_asset(self.model) else tp.EmpiricalEstimator()
        strategies: dict[str, Any] = {
            name: self._build_strategy(),
            "1/n": tp.Strategy(selector, tp.equal_weights),
            **{entry: self._build_benchmark(entry) for entry in benchmarks},
        }
        terms = self._parse_terms(self.returns.columns)
        run = tp.walk_forward(self.returns, strategies, **self.schedule, **self.execution, **terms)

        relative = {entry: run.against(entry).loc[[name]] for entry in benchmarks}
        content: dict[str, Any] = {
            "performance": run.summary(level=level).to_dict("index"),
            "against": {entry: table.iloc[0].to_dict() for entry, table in relative.items()},
            "realized_risk": None,
            "cautions": list_cautions(run),
            "held": name,
            **self._describe(run),
        }
        notes = list_cautions(run)
        with collect_warnings(), suppress(tp.TailparityError):  # the page says why there is none
            realized = run.realized_risk(name)
            content["realized_risk"] = realized.to_dict()
            ratio = realized["realized"].sum()
            notes.append(f"The realized risk of {name} was {ratio:.2f} times its forecasts.")
        document = [
            self._write_heading(run, name, "rows"),
            tabulate_performance(run, level),
            *(tabulate_relative(run, entry, table) for entry, table in relative.items()),
            *_write_notes(run, notes),
        ]
        records = _list_by_date(run.returns)
        return Result(content, records, document, lambda _: build_backtest_page(run, level))

    def _build_benchmark(self, entry: str) -> Any:
        """Return a benchmark's weights; or its returns, if it holds what the rule may not."""
        weights = _mandate.parse_benchmark(entry, self.all_returns.columns)
        weights = weights[weights != 0]
        if weights.index.isin(self.returns.columns).all():
            return weights.to_dict()
        terms = self._parse_terms(self.all_returns.columns)
        mix = weights.to_dict()
        return simulate_benchmark(self.all_returns, entry, mix, **self.schedule, **terms)

    @cached_property
    def _cash_rate(self) -> float | pd.Series | None:
        options = self.options
        return _data.read_cash_rate(options.backtest.cash_rate, self.all_returns, options.data)

    def _parse_terms(self, assets: pd.Index) -> dict[str, Any]:
        """Return the arguments of `walk_forward` that state the terms of trading these assets."""
        options = self.options.backtest
        data = self.options.data
        periods_per_year = self.periods_per_year
        outside = self.all_returns.columns.difference(assets)

        def parse_for_assets(entries: list[str] | None, option: str, example: str) -> Any:
            values = parse_by_asset(entries, option, assets, 0, example)
            if isinstance(values, dict):
                return {name: value for name, value in values.items() if name not in outside}
            return values

        return {
            "refit": 1 if options.refit is None else options.refit,
            "log_returns": data.log,
            "cost_bps": parse_for_assets(options.cost_bps, "--cost-bps", "SPY=5"),
            "delisting_return": parse_for_assets(
                options.delisting_return, "--delisting-return", "SPY=-0.3"
            ),
            "cash_rate": self._cash_rate,
            "borrow_spread": parse_yearly_rate(
                options.borrow_spread, "--borrow-spread", periods_per_year
            ),
            "short_fee": parse_yearly_rate(options.short_fee, "--short-fee", periods_per_year),
            "futures": [name for name in self._parse_futures() if name not in outside],
            "band": options.band or 0,
            "lag": options.lag or 0,
            "max_halt": options.max_halt or 0,
            "bridged": True,
        }

    def _parse_futures(self) -> list[str]:
        text = self.options.backtest.futures
        if text == "all":
            return [*self.returns.columns]
        return [name.strip() for name in text.split(",")] if text else []

    def _describe(self, run: tp.Backtest | tp.RiskBacktest) -> dict[str, Any]:
        """Return the keys of JSON that both kinds of backtest have."""
        failures = run.failures.assign(date=run.failures["date"].map(labels.show))
        return {
            "failures": failures.to_dict("records"),
            "warnings": run.warnings["category"].value_counts().to_dict(),
            "first_warnings": run.warnings.groupby("category")["message"].first().to_dict(),
            "settings": run.settings,
            "model": self.options.model.model,
            "horizon": self.options.model.horizon,
            "window": self.schedule["window"],
            "step": self.schedule["step"],
            "mean": self.mean,
            "level": self.options.risk.level,
            "log": self.options.data.log,
            "data": _data.describe_span(self.returns),
            "tested": _data.describe_span(pd.DataFrame(run.returns)),
        }

    def _write_heading(self, run: tp.Backtest | tp.RiskBacktest, held: str, unit: str) -> Paragraph:
        first, last = map(labels.show, run.returns.index[[0, -1]])
        test = f"Test  {self.options.model.model}, {len(run.returns)} {unit}, {first} to {last}"
        if self.options.data.log:
            test += ", in log returns"
        schedule = "with a window of {window} and a step of {step}".format(**self.schedule)
        lines = [_data.format_span(self.returns), test, f"      of {held}, {schedule}"]
        return Paragraph("\n".join([*lines, *describe_mean(self.mean)]))


def _write_notes(run: tp.Backtest | tp.RiskBacktest, notes: list[str]) -> Document:
    """Return the settings that the heading lacks, the notes, and a line on each kind of warning."""
    lines = [*run.settings[1:], *notes]
    for category, messages in run.warnings.groupby("category")["message"]:
        lines.append(f"{category} given {len(messages)} times, first: {messages.iloc[0]}")
    return [Paragraph("\n".join(lines))] if lines else []


def _list_by_date(table: pd.DataFrame) -> list[dict[Any, Any]]:
    dated = table.set_axis(table.index.map(labels.show))
    return dated.reset_index(names="date").to_dict("records")
