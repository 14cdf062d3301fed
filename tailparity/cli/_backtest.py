"""The `backtest` subcommand: a rule against equal weights, or a model's risk forecasts."""

from dataclasses import replace
from functools import partial
from typing import Any

import pandas as pd

import tailparity as tp
from tailparity._core import labels
from tailparity.backtest import OtherRunError
from tailparity.cli import _data, _mandate, _means, _model, _options, _rule
from tailparity.cli._entries import refuse_stray
from tailparity.cli._job import span
from tailparity.cli._output import Result
from tailparity.cli._registered import named, takes
from tailparity.estimators import fewest_own_rows


def run(
    returns: pd.DataFrame | None,
    options: _options.Backtest,
    data: _options.Data,
    model: _options.Model,
    risk: _options.Risk,
    rule: _options.Rule,
    limits: _options.Constraints,
) -> Result:
    """With --forecasts, of the given holdings or else of the rule's."""
    if any(takes(named("rule", rule.rule), x) for x in ("n_points", "loadings")):
        raise tp.InputError(f"The command cannot backtest --rule {rule.rule}. Choose another rule.")
    if returns is None:
        raise tp.InputError("A backtest needs a file of prices.")
    returns = _data.traded(_data.for_a_backtest(returns, data.missing), data)
    given = returns, options, data, risk, rule, limits
    own = takes(named("model", model.model), "mean") and model.model != "filtered"
    if own and not model.mean and _means.drives_the_answer(model, rule):
        try:
            return _rolled(replace(model, mean=["sample"]), *given)
        except OtherRunError:  # the checkpoint may be of a run with the fitted means
            pass
    return _rolled(model, *given)


def _rolled(
    model: _options.Model,
    returns: pd.DataFrame,
    options: _options.Backtest,
    data: _options.Data,
    risk: _options.Risk,
    rule: _options.Rule,
    limits: _options.Constraints,
) -> Result:
    estimator, measure = _model.estimator(model, data.missing), _rule.measure(risk)
    fixed = (
        options.forecasts
        and limits.holding
        and (rule, limits)
        == (_options.Rule(), _options.Constraints(holding=limits.holding, cash=limits.cash))
    )
    limited = _options.Constraints() if fixed else limits
    chosen = _rule.rule(rule, limited, returns.columns, None, rolling=True)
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
        if fixed:
            unused = {"measure": risk.measure != "es", "centered": risk.centered}
            refuse_stray(unused, "a rule to choose the weights, in place of --holding")
        weights = _mandate.amounts(limits.holding, returns.columns) if fixed else strategy
        found = tp.backtest_risk(returns, estimator, weights, level=risk.level, **shared)
        result: dict[str, Any] = {"forecasts": found.summary().to_dict()}
        tails = found.value_at_risk, found.expected_shortfall
        series = pd.concat([found.returns, *tails, found.breaches, found.pit], axis=1)
        plots = [partial(tp.plot_breaches, found)]
    else:
        # Equal weights must be of the same assets, and a model that takes gaps holds more of them.
        lender = estimator if fewest_own_rows(estimator) else tp.EmpiricalEstimator()
        equal = tp.Strategy(lender, tp.equal_weights)
        trading = {
            "refit": 1 if options.refit is None else options.refit,
            "cost_bps": options.cost_bps or 0,
            "log_returns": data.log,
        }
        found = tp.walk_forward(returns, {rule.rule: strategy, "1/n": equal}, **shared, **trading)  # type: ignore[arg-type]
        table = found.summary(level=risk.level)
        result, series = {"performance": table.to_dict("index")}, found.returns
        plots = [partial(plot, found) for plot in (tp.plot_wealth, tp.plot_drawdown)]
        plots.append(partial(tp.plot_weights, found, rule.rule))
    failures = found.failures.assign(date=found.failures["date"].map(labels.show))
    report = {
        **result,
        "failures": failures.to_dict("records"),
        "warnings": found.warnings["category"].value_counts().to_dict(),
        "first_warnings": found.warnings.groupby("category")["message"].first().to_dict(),
        "model": model.model,
        "held": ", ".join(limits.holding or []) if fixed else rule.rule,
        "window": options.window,
        "step": shared["step"],
        "mean": _means.label(_means.given(model.mean)),
        "level": risk.level,
        "log": data.log,
        "data": span(returns),
        "tested": span(pd.DataFrame(found.returns)),
    }
    dated = series.set_axis(series.index.map(labels.show)).reset_index(names="date")
    return Result(report, dated.to_dict("records"), [*plots])
