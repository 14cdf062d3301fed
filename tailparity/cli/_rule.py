"""From the options that name a measure and a rule to the library's own."""

from collections.abc import Callable
from functools import partial
from typing import Any

import pandas as pd

import tailparity as tp
from tailparity._core import checks
from tailparity.allocation.measures._standard import Measure
from tailparity.cli import _mandate, _options
from tailparity.cli._entries import by_name, number_or_text, refuse_stray

_OWNERS = {
    "budget": ("parity", "factor-parity"),
    "short": ("parity",),
    "method": ("parity",),
    "min_return": ("min-risk",),
    "max_risk": ("max-return",),
    "points": ("frontier",),
    "index": ("min-concentration",),
}


def measure(options: _options.Risk) -> Measure:
    """The measure."""
    level, bandwidth = checks.confidence(options.level), options.bandwidth
    makers: dict[str, Callable[..., Measure]] = {
        "es": partial(tp.ExpectedShortfall, level),
        "var": partial(tp.ValueAtRisk, level, bandwidth=bandwidth and number_or_text(bandwidth)),
        "volatility": tp.Volatility,
        "mad": tp.MeanAbsoluteDeviation,
        "worst": tp.WorstLoss,
        "modified-var": partial(tp.ModifiedVaR, level),
        "modified-es": partial(tp.ModifiedES, level),
        "trimmed-es": partial(tp.TrimmedES, level, options.outer_level or 0),
    }
    name = checks.choice(options.measure, makers, "measure", {"cvar": "es", "vol": "volatility"})
    for owner, option in (("var", "bandwidth"), ("trimmed-es", "outer_level")):
        if name != owner:
            refuse_stray({option: getattr(options, option)}, f"--measure {owner}")
    if name == "trimmed-es" and options.outer_level is None:
        raise tp.InputError("--measure trimmed-es needs --outer-level, such as 0.995.")
    return makers[name](centered=options.centered)


def rule(
    options: _options.Rule,
    limits: _options.Constraints,
    assets: pd.Index,
    factors: tp.FactorModel | None,
    rolling: bool = False,
) -> Callable[..., Any]:
    """A function of the law and the keyword `measure`. A `rolling` one is given holdings later."""
    budgets, shorts = by_name(options.budget, "--budget"), options.short or []
    groups, points = _mandate.groups(limits), 10 if options.points is None else options.points
    by_group = any(name in groups and name not in assets for name in budgets)
    rules: dict[str, Callable[..., Any]] = {
        "parity": partial(
            tp.risk_budgeting,
            budgets=budgets or None,
            groups={x: groups[x] for x in groups if x in budgets} if by_group else None,
            signs=dict.fromkeys(assets, 1) | dict.fromkeys(shorts, -1) if shorts else None,
            method=options.method or "auto",
        ),
        "naive": tp.naive_risk_parity,
        "equal": tp.equal_weights,
        "subset": tp.subset_risk_parity,
        "subset-naive": partial(tp.subset_risk_parity, naive=True),
        "min-risk": partial(tp.minimum_risk, min_return=options.min_return),
        "max-return": partial(tp.maximum_return, max_risk=options.max_risk or 0),
        "frontier": partial(tp.efficient_frontier, n_points=points),
        "factor-parity": partial(
            tp.factor_risk_budgeting, loadings=factors, budgets=budgets or None
        ),
        "min-concentration": partial(
            tp.minimum_concentration, loadings=factors, index=options.index or "herfindahl"
        ),
    }
    name = checks.choice(options.rule, rules, "rule")
    for option, owners in _OWNERS.items():
        if name not in owners:
            refuse_stray({option: getattr(options, option)}, f"--rule {' or '.join(owners)}")
    if name == "frontier" or rolling:
        _mandate.refuse_idle_holdings(limits)
    if name == "frontier":
        stray = {"target_risk": options.target_risk, "factors or --pca": factors}
        refuse_stray(stray, "a rule that gives one portfolio")
    _mandate.require_fraction(options.target_risk, "--target-risk", 0.999)
    _mandate.require_fraction(options.max_risk, "--max-risk", 0.999)
    if options.target_risk is not None:
        trading = {x: getattr(limits, x) for x in ("max_turnover", "turnover_penalty")}
        trading["turnover_penalty"] = trading["turnover_penalty"] or None
        refuse_stray(trading, "a portfolio that --target-risk does not scale afterwards")
    if name == "max-return" and options.max_risk is None:
        raise tp.InputError("--rule max-return needs --max-risk, such as 0.02.")
    if name in ("factor-parity", "min-concentration") and factors is None:
        raise tp.InputError(f"--rule {name} needs --factors FILE or --pca K.")
    return partial(rules[name], constraints=_mandate.constraints(limits, assets, shorts, rolling))
