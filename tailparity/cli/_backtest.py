"""The `backtest` subcommand: a rule against equal weights, or a model's risk forecasts."""

import math
from typing import Any

import pandas as pd

import tailparity as tp
from tailparity import _labels
from tailparity.cli import _model, _options, _rule
from tailparity.cli._entries import by_name, refuse_stray
from tailparity.cli._job import Report, span
from tailparity.estimators._panel import trading_days


def run(
    returns: pd.DataFrame,
    options: _options.Backtest,
    data: _options.Data,
    model: _options.Model,
    risk: _options.Risk,
    rule: _options.Rule,
    limits: _options.Constraints,
) -> Report:
    """With --forecasts, of the given holdings or else of the rule's."""
    if rule.rule in ("frontier", "factor-parity", "min-concentration"):
        raise tp.InputError(f"The command cannot backtest --rule {rule.rule}. Choose another rule.")
    returns = returns[trading_days(returns.fillna(1).to_numpy(), returns.index, data.holidays)]
    estimator, measure = _model.estimator(model), _rule.measure(risk)
    chosen = _rule.rule(rule, limits, returns.columns, None, rolling=True)
    strategy = tp.Strategy(
        estimator, chosen, measure, horizon=model.horizon, target_risk=rule.target_risk
    )
    shared: dict[str, Any] = {
        "window": options.window,
        "step": int(options.step) if options.step.isdecimal() else options.step,
        "expanding": options.expanding,
        "n_jobs": options.jobs,
        "checkpoint": options.checkpoint,
    }
    found: tp.Backtest | tp.RiskBacktest
    if options.forecasts:
        stray = {"refit": options.refit, "cost_bps": options.cost_bps, "horizon": model.horizon > 1}
        refuse_stray(stray, "a backtest without --forecasts")
        given = by_name(limits.holding, "--holding")
        fixed = (
            given
            and rule == _options.Rule()
            and limits == _options.Constraints(holding=limits.holding)
        )
        weights = dict.fromkeys(returns, 0.0) | given if fixed else strategy
        found = tp.backtest_risk(returns, estimator, weights, level=risk.level, **shared)
        result = {"forecasts": _finite(found.summary().to_dict())}
    else:
        equal = tp.Strategy(tp.EmpiricalEstimator(), tp.equal_weights)
        trading = {
            "refit": 1 if options.refit is None else options.refit,
            "cost_bps": options.cost_bps or 0,
        }
        found = tp.walk_forward(returns, {rule.rule: strategy, "1/n": equal}, **shared, **trading)  # type: ignore[arg-type]
        table = found.summary(level=risk.level)
        result = {"performance": {name: _finite(row.to_dict()) for name, row in table.iterrows()}}
    failures = found.failures.assign(date=found.failures["date"].map(_labels.show))
    return {
        **result,
        "failures": failures.to_dict("records"),
        "warnings": found.warnings["category"].value_counts().to_dict(),
        "model": model.model,
        "level": risk.level,
        "data": span(returns),
        "tested": span(pd.DataFrame(found.returns)),
    }


def _finite(figures: dict[Any, Any]) -> dict[Any, Any]:
    """JSON has no infinity."""
    return {
        k: None if isinstance(x, float) and not math.isfinite(x) else x for k, x in figures.items()
    }
