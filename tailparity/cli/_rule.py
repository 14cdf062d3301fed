"""From the options that name a measure and a rule to the library's own."""

from collections.abc import Callable
from typing import Any

import pandas as pd

import tailparity as tp
from tailparity._core import checks
from tailparity._core.registry import takes
from tailparity.allocation import Measure
from tailparity.cli import _mandate, _options, _rates
from tailparity.cli._entries import by_name, flag_of, number_or_text, refuse_stray
from tailparity.cli._registered import Option, named, with_options

_POINTS = 10  # of a frontier, which fit on a screen


def measure(options: _options.Risk) -> Measure:
    """The measure."""
    weights = by_name(options.spectrum, "--spectrum", "0.99=0.3")
    spectrum = {number_or_text(level): weight for level, weight in weights.items()}
    given = {
        "centered": Option("--centered", options.centered),
        "bandwidth": Option("--bandwidth", options.bandwidth and number_or_text(options.bandwidth)),
        "spectrum": Option("--spectrum", spectrum or None),
        "outer_level": Option("--outer-level", options.outer_level),
    }
    level = checks.confidence(options.level)
    found: Measure = with_options("measure", options.measure, given, {"level": level})()
    return found


def rule(
    options: _options.Rule,
    limits: _options.Constraints,
    assets: pd.Index,
    factors: tp.FactorModel | None,
    periods: float | None,
    rolling: bool = False,
) -> Callable[..., Any]:
    """A function of the law and the keyword `measure`. A `rolling` one is given holdings later.

    `periods` are those of the law in a year, if that is known.
    """
    budgets, shorts = by_name(options.budget, "--budget"), options.short or []
    groups, chosen = _mandate.groups(limits), named("rule", options.rule)
    by_group = any(name in groups and name not in assets for name in budgets)
    same = ("method", "min_return", "max_risk", "index", "linkage")
    given = {name: Option(flag_of(name), getattr(options, name)) for name in same}
    signs = dict.fromkeys(assets, 1) | dict.fromkeys(shorts, -1)
    given |= {
        "budgets": Option("--budget", budgets or None),
        "groups": Option(
            "--budget by group", by_group and {x: groups[x] for x in groups if x in budgets}
        ),
        "signs": Option("--short", signs if shorts else None),
        "risk_free": Option(
            "--risk-free", _rates.of_period(options.risk_free, "--risk-free", periods)
        ),
        "n_points": Option("--points", options.points),
    }
    if takes(chosen, "loadings") and not rolling:  # with other rules, factors split the result
        given["loadings"] = Option("--factors FILE or --pca K", factors)
    several = takes(chosen, "n_points")
    if several or rolling:
        _mandate.refuse_idle_holdings(limits)
    if several:
        stray = {"target_risk": options.target_risk, "factors or --pca": factors}
        refuse_stray(stray, "a rule that gives one portfolio")
    _mandate.require_fraction(options.target_risk, "--target-risk", 0.999)
    _mandate.require_fraction(options.max_risk, "--max-risk", 0.999)
    if options.target_risk is not None:
        trading = {x: getattr(limits, x) for x in ("max_turnover", "turnover_penalty")}
        trading["turnover_penalty"] = trading["turnover_penalty"] or None
        trading["yearly_volatility"] = limits.yearly_volatility
        refuse_stray(trading, "a portfolio that --target-risk does not scale afterwards")
    constraints = _mandate.constraints(limits, assets, shorts, rolling, periods)
    later = ("loadings", "factors") if rolling else ()  # each window has its own
    given["constraints"] = Option("A limit on the weights", constraints)
    return with_options("rule", options.rule, given, {"n_points": _POINTS}, later)
