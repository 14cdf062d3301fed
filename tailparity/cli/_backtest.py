"""The `backtest` subcommand: a rule against benchmarks, or a model's risk forecasts."""

from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

import tailparity as tp
from tailparity._core import labels
from tailparity._core.errors import collected_warnings
from tailparity._core.registry import takes
from tailparity.backtest import OtherRunError, cautions_of
from tailparity.cli import _data, _mandate, _means, _model, _options, _rates, _rule
from tailparity.cli._entries import for_all_or_by_name, refuse_stray
from tailparity.cli._job import span
from tailparity.cli._output import Result
from tailparity.cli._registered import named
from tailparity.cli._tables import Report
from tailparity.estimators import fewest_own_rows
from tailparity.report import backtest_parts, risk_backtest_parts

_OF_TRADING = (
    "refit",
    "cost_bps",
    "cash_rate",
    "borrow_spread",
    "short_fee",
    "band",
    "lag",
    "max_halt",
    "delisting_return",
)


class Request(NamedTuple):
    """All options."""

    options: _options.Backtest
    data: _options.Data
    model: _options.Model
    risk: _options.Risk
    rule: _options.Rule
    limits: _options.Constraints
    factors: _options.Factors


def run(files: list[Path] | None, asked: Request) -> Result:
    """With --forecasts, of the given holdings or else of the rule's."""
    rule, model = named("rule", asked.rule.rule), asked.model
    if takes(rule, "n_points") or (takes(rule, "loadings") and not asked.factors.factors):
        remedy = "Choose another rule" if takes(rule, "n_points") else "Give it --factors FILE"
        raise tp.InputError(f"The command cannot backtest --rule {asked.rule.rule}. {remedy}.")
    refuse_stray({"pca": asked.factors.pca}, "the subcommand risk or allocate")
    whole = _with_outsiders(files, asked)
    own = takes(named("model", model.model), "mean") and model.model != "filtered"
    if own and not model.mean and _means.drives_the_answer(model, asked.rule):
        with suppress(OtherRunError):  # the checkpoint may be of a run with the fitted means
            return _Roll(whole, asked._replace(model=replace(model, mean=["sample"]))).result()
    return _Roll(whole, asked).result()


def _with_outsiders(files: list[Path] | None, asked: Request) -> pd.DataFrame:
    """The returns, also of what benchmarks and cash hold and --assets leaves out."""
    data, assets, cash = asked.data, _data.assets_of(asked.data), asked.options.cash_rate
    if assets:
        parts = [x for entry in asked.limits.benchmark or [] for x in entry.split(",")]
        names = [x.partition("=")[0].strip() for x in parts]
        names += [cash] if cash and _rates.is_name(cash) else []
        data = replace(data, assets=",".join(dict.fromkeys(assets + names)))
    returns = _data.read(files, data, bridge=bool(asked.options.max_halt))
    if returns is None:
        raise tp.InputError("A backtest needs a file of prices.")
    return _data.traded(_data.for_a_backtest(returns, data.missing), data)


class _Roll:
    def __init__(self, whole: pd.DataFrame, asked: Request) -> None:
        options, data, self.whole, self.asked = asked.options, asked.data, whole, asked
        assets = _data.assets_of(data) or [*whole.columns]
        self.returns, self.periods = whole[assets], _data.periods_per_year(whole)
        self.estimator = _model.estimator(asked.model, data.missing)
        self.shared: dict[str, Any] = {
            "window": options.window,
            "step": int(options.step) if options.step.isdecimal() else options.step,
            "expanding": options.expanding,
        }
        self.running: dict[str, Any] = {"n_jobs": options.jobs, "checkpoint": options.checkpoint}
        if asked.factors.factors:
            self.running["factors"] = _data.factor_returns(self.returns, asked.factors, data)

    def _strategy(self, limits: _options.Constraints) -> tp.Strategy:
        rule, horizon = self.asked.rule, self.asked.model.horizon
        tracked = limits.benchmark[:1] if limits.benchmark and limits.max_tracking else None
        periods = self.periods and self.periods / max(horizon, 1)
        limits, assets = replace(limits, benchmark=tracked), self.returns.columns
        chosen = _rule.rule(rule, limits, assets, None, periods, rolling=True)
        measure = _rule.measure(self.asked.risk)
        return tp.Strategy(
            self.estimator, chosen, measure, horizon=horizon, target_risk=rule.target_risk
        )

    def result(self) -> Result:
        found: tp.Backtest | tp.RiskBacktest
        if self.asked.options.forecasts:
            found, report = self._forecasts()
            tails = found.value_at_risk, found.expected_shortfall
            series = pd.concat([found.returns, *tails, found.breaches, found.pit], axis=1)
            page = partial(risk_backtest_parts, found)
        else:
            found, report = self._trades()
            series, page = found.returns, partial(backtest_parts, found, self.asked.risk.level)
        failures = found.failures.assign(date=found.failures["date"].map(labels.show))
        report |= {
            "failures": failures.to_dict("records"),
            "warnings": found.warnings["category"].value_counts().to_dict(),
            "first_warnings": found.warnings.groupby("category")["message"].first().to_dict(),
            "settings": found.settings,
            "model": self.asked.model.model,
            "horizon": self.asked.model.horizon,
            "window": self.shared["window"],
            "step": self.shared["step"],
            "mean": _means.label(_means.given(self.asked.model.mean)),
            "level": self.asked.risk.level,
            "log": self.asked.data.log,
            "data": span(self.returns),
            "tested": span(pd.DataFrame(found.returns)),
        }
        dated = series.set_axis(series.index.map(labels.show)).reset_index(names="date")
        return Result(report, dated.to_dict("records"), [], page=page)

    def _forecasts(self) -> tuple[tp.RiskBacktest, Report]:
        options, data, model, risk, rule, limits, _ = self.asked
        stray = {name: getattr(options, name) for name in _OF_TRADING}
        stray["benchmark"] = None if limits.max_tracking else limits.benchmark
        refuse_stray(stray, "a backtest without --forecasts")
        bare = _options.Rule(), _options.Constraints(holding=limits.holding, cash=limits.cash)
        weights: Any
        if limits.holding and (rule, limits) == bare:
            unused = {"measure": risk.measure != "es", "centered": risk.centered}
            refuse_stray(unused, "a rule to choose the weights, in place of --holding")
            _rule.measure(risk)  # which refuses its other options
            weights, held = (
                _mandate.amounts(limits.holding, self.returns.columns),
                ", ".join(limits.holding),
            )
        else:
            weights, held = self._strategy(limits), rule.rule
        ahead: dict[str, Any] = (
            {"horizon": model.horizon, "log_returns": data.log} if model.horizon != 1 else {}
        )
        found = tp.backtest_risk(
            self.returns,
            self.estimator,
            weights,
            level=risk.level,
            **ahead,
            **self.shared,
            **self.running,
        )
        return found, {"forecasts": found.summary().to_dict(), "held": held}

    def _trades(self) -> tuple[tp.Backtest, Report]:
        name, limits = self.asked.rule.rule, self.asked.limits
        # Equal weights must be of the same assets, and a model that takes gaps holds more of them.
        lender = self.estimator if fewest_own_rows(self.estimator) else tp.EmpiricalEstimator()
        strategies: dict[str, Any] = {name: self._strategy(limits)}
        strategies["1/n"] = tp.Strategy(lender, tp.equal_weights)
        strategies |= {x: self._benchmark(x) for x in limits.benchmark or []}
        terms = self._terms(self.returns.columns)
        found = tp.walk_forward(self.returns, strategies, **self.shared, **self.running, **terms)
        report: Report = {
            "performance": found.summary(level=self.asked.risk.level).to_dict("index"),
            "against": {x: found.against(x).loc[name].to_dict() for x in limits.benchmark or []},
            "realized_risk": None,
            "cautions": cautions_of(found),
            "held": name,
        }
        with collected_warnings(), suppress(tp.TailparityError):  # the page says why there is none
            report["realized_risk"] = found.realized_risk(name).to_dict()
        return found, report

    def _benchmark(self, entry: str) -> dict[Any, float] | pd.Series:
        """Its weights; or if the rule may not hold them, its returns on the same terms."""
        weights = _mandate.benchmark(entry, self.whole.columns)
        weights = weights[weights != 0]
        if weights.index.isin(self.returns.columns).all():
            return weights.to_dict()
        terms = self._terms(self.whole.columns)
        own = tp.walk_forward(self.whole, {entry: weights.to_dict()}, **self.shared, **terms)
        returns = own.returns[entry].reindex(self.whole.index)
        returns.attrs["described"] = own.settings[-1].removeprefix(f"{entry}: ").removesuffix(".")
        return returns

    def _terms(self, assets: pd.Index) -> dict[str, Any]:
        options, periods = self.asked.options, self.periods

        def by_asset(entries: list[str] | None, option: str) -> Any:
            found = for_all_or_by_name(entries, option, assets, 0)
            outside = self.whole.columns.difference(assets)
            return (
                {x: y for x, y in found.items() if x not in outside}
                if isinstance(found, dict)
                else found
            )

        return {
            "refit": 1 if options.refit is None else options.refit,
            "log_returns": self.asked.data.log,
            "cost_bps": by_asset(options.cost_bps, "--cost-bps"),
            "delisting_return": by_asset(options.delisting_return, "--delisting-return"),
            "cash_rate": _rates.cash_rate(
                options.cash_rate, self.whole, periods, self.asked.data.dayfirst
            ),
            "borrow_spread": _rates.per_period(options.borrow_spread, "--borrow-spread", periods),
            "short_fee": _rates.per_period(options.short_fee, "--short-fee", periods),
            **{name: getattr(options, name) or 0 for name in ("band", "lag", "max_halt")},
        }
