"""From a registered name and the command's options to a model, a measure or a rule."""

import inspect
from collections.abc import Callable, Collection, Mapping
from functools import partial
from importlib.metadata import entry_points
from typing import Any, NamedTuple

import pandas as pd

import tailparity as tp
import tailparity.allocation
import tailparity.estimators  # these two register the built-in names
from tailparity._core import checks
from tailparity._core.registry import has_parameter, registry_entries
from tailparity.cli import _mandate, _options
from tailparity.cli._parsing import (
    format_flag,
    parse_mean,
    parse_named_numbers,
    parse_number_or_text,
    parse_period_figure,
    refuse_unused,
)

_SYNONYMS = {
    "mixedts": "ica",
    "garch": "comfort",
    "cvar": "es",
    "vol": "volatility",
    "max-sharpe": "max-ratio",
    "sharpe": "max-ratio",
    "hrp": "hierarchical",
}
_MOST_SUGGESTIONS = 3
_FRONTIER_POINTS = 10  # which fit on a screen


class Option(NamedTuple):
    """A flag and its value, for one parameter. A value of None or False was not given."""

    flag: str
    value: Any


def load_extensions() -> None:
    """Import the modules that installed packages list as entry points in the group tailparity."""
    for entry in entry_points(group="tailparity"):
        entry.load()


def look_up(kind: str, name: str) -> Any:
    """Return the class or the function that is registered under this name."""
    if name not in registry_entries(kind):
        load_extensions()
    return registry_entries(kind)[
        checks.choice(name, sorted(registry_entries(kind)), kind, _SYNONYMS)
    ]


def build_estimator(options: _options.Model, missing: str = "raise") -> Any:
    """Build the model, not yet fitted. It keeps holidays, since the command drops them itself."""
    shrinkage = options.shrinkage and parse_number_or_text(options.shrinkage)
    given = _copy_options(options, "skew", "volatility", "correlation", "innovations", "half_life")
    given |= {
        "method": Option("--two-step", "two-step" if options.two_step else None),
        "shrinkage": Option("--shrinkage", shrinkage),
        "mean": Option("--mean", parse_mean(options.mean)),
        "missing": Option("--missing em", "em" if missing == "em" else None),
    }
    return _bind_options("model", options.model, given, defaults={"holidays": "keep"})()


def build_measure(options: _options.Risk) -> tp.Measure:
    """Build the risk measure."""
    weights = parse_named_numbers(options.spectrum, "--spectrum", "0.99=0.3")
    spectrum = {parse_number_or_text(level): weight for level, weight in weights.items()}
    bandwidth = options.bandwidth and parse_number_or_text(options.bandwidth)
    given = {
        "centered": Option("--centered", options.centered),
        "bandwidth": Option("--bandwidth", bandwidth),
        "spectrum": Option("--spectrum", spectrum or None),
        "outer_level": Option("--outer-level", options.outer_level),
    }
    defaults = {"level": checks.confidence(options.level)}
    measure: tp.Measure = _bind_options("measure", options.measure, given, defaults)()
    return measure


def build_rule(
    options: _options.Rule,
    limits: _options.Constraints,
    assets: pd.Index,
    factors: tp.FactorModel | None,
    periods_per_year: float | None,
    *,
    risk_aversion: float | None = None,
    in_backtest: bool = False,
) -> Callable[..., Any]:
    """Build the rule, as a function of the law and the measure.

    `periods_per_year` counts the law's periods. In a backtest, each window supplies its own
    holdings and loadings.
    """
    rule = look_up("rule", options.rule)
    budgets = parse_named_numbers(options.budget, "--budget")
    groups = _mandate.parse_groups(limits, assets)
    budgeted_groups = None
    if any(name in groups and name not in assets for name in budgets):
        budgeted_groups = {name: members for name, members in groups.items() if name in budgets}
    shorts = options.short or []
    signs = dict.fromkeys(assets, 1) | dict.fromkeys(shorts, -1)
    risk_free = parse_period_figure(options.risk_free, "--risk-free", periods_per_year)
    given = _copy_options(options, "method", "min_return", "max_risk", "index", "linkage")
    given |= {
        "budgets": Option("--budget", budgets or None),
        "groups": Option("--budget by group", budgeted_groups),
        "signs": Option("--short", signs if shorts else None),
        "risk_free": Option("--risk-free", risk_free),
        "n_points": Option("--points", options.points),
        "alphas": Option("--alpha", _parse_alphas(options.alpha, periods_per_year) or None),
    }
    if has_parameter(rule, "risk_aversion"):  # with other rules, it is that of --market
        given["risk_aversion"] = Option("--risk-aversion", risk_aversion)
    if (
        has_parameter(rule, "loadings") and not in_backtest
    ):  # with other rules, factors split the result
        given["loadings"] = Option("--factors FILE or --pca K", factors)

    is_frontier = has_parameter(rule, "n_points")
    if is_frontier or in_backtest:
        _mandate.refuse_idle_holdings(limits)
    if is_frontier:
        unused = {"target_risk": options.target_risk, "factors or --pca": factors}
        refuse_unused(unused, "a rule that gives one portfolio")
    _mandate.require_fraction(options.target_risk, "--target-risk", _mandate.ALMOST_ALL)
    _mandate.require_fraction(options.max_risk, "--max-risk", _mandate.ALMOST_ALL)
    if options.target_risk is not None:
        broken_by_scaling = {
            "max_turnover": limits.max_turnover,
            "turnover_penalty": _mandate.has_costs(limits) or None,
            "yearly_volatility": limits.yearly_volatility,
        }
        refuse_unused(broken_by_scaling, "a portfolio that --target-risk does not scale afterwards")

    constraints = _mandate.build_constraints(
        limits, assets, groups, shorts, periods_per_year, in_backtest=in_backtest
    )
    given["constraints"] = Option("A limit on the weights", constraints)
    supplied_later = ("loadings", "factors") if in_backtest else ()
    defaults = {"n_points": _FRONTIER_POINTS}
    return _bind_options("rule", options.rule, given, defaults, supplied_later)


def _parse_alphas(entries: list[str] | None, periods_per_year: float | None) -> dict[str, float]:
    """Parse --alpha, whose figures are for one period unless they end in "a year"."""
    for_one_period = []
    for entry in entries or []:
        name, _, text = entry.rpartition("=")
        figure = parse_period_figure(text.strip(), "--alpha", periods_per_year)
        for_one_period.append(f"{name}={figure!r}")
    return parse_named_numbers(for_one_period, "--alpha", "SPY=0.0002")


def _copy_options(options: object, *names: str) -> dict[str, Option]:
    """Return the options whose flags and values go to parameters of the same names."""
    return {name: Option(format_flag(name), getattr(options, name)) for name in names}


def _bind_options(
    kind: str,
    name: str,
    options: Mapping[str, Option],
    defaults: Mapping[str, Any],
    supplied_later: Collection[str] = (),
) -> "partial[Any]":
    """Bind to a registered class or function the options that it has parameters for.

    An option that was given and has no parameter is refused, and so is a required parameter that
    has no option. The `defaults` go, by parameter, to whatever takes them.
    """
    factory = look_up(kind, name)
    parameters = inspect.signature(factory).parameters
    keywords = {key: value for key, value in defaults.items() if key in parameters}
    for key, (flag, value) in options.items():
        is_given = value is not None and value is not False
        if key not in parameters:
            if is_given:
                takers = _suggest_takers(kind, name, key)
                raise tp.InputError(f"{flag} needs {takers}. Use that, or drop it.")
        elif is_given:
            keywords[key] = value
        elif parameters[key].default is inspect.Parameter.empty:
            raise tp.InputError(f"--{kind} {name} needs {flag}.")
        else:
            keywords.setdefault(key, parameters[key].default)

    unbound = [x for key, x in parameters.items() if key not in (*keywords, *supplied_later)]
    if kind == "rule":
        unbound = unbound[2:]  # the caller gives the law and the measure
    for parameter in unbound:
        is_variadic = parameter.kind in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD)
        if parameter.default is parameter.empty and not is_variadic:
            raise tp.InputError(
                f"--{kind} {name} needs {parameter.name}, for which the command has no option. "
                "Give that parameter a default."
            )
    return partial(factory, **keywords)


def _suggest_takers(kind: str, name: str, parameter: str) -> str:
    """Name a few that take a parameter: a variant of this name first, then the shortest names."""
    takers = [
        other
        for other, factory in registry_entries(kind).items()
        if has_parameter(factory, parameter)
    ]
    takers.sort(key=lambda other: (not other.endswith(f"-{name}"), len(other), other))
    if len(takers) > _MOST_SUGGESTIONS:
        return f"--{kind} {', '.join(takers[:_MOST_SUGGESTIONS])} or the like"
    return f"--{kind} {' or '.join(takers)}"
