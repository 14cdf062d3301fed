"""One decision of a strategy: how its rule turns a forecast law into the weights to trade to."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, Protocol

import numpy as np
import pandas as pd

from tailparity._core import labels
from tailparity._core.calendar import is_usual_frequency
from tailparity._core.errors import (
    DoubtfulResultWarning,
    TailparityError,
    collect_warnings,
    warn,
)
from tailparity._core.registry import has_parameter
from tailparity._core.types import Array
from tailparity.allocation import (
    Allocation,
    Constraints,
    FactorAllocation,
    Measure,
    RiskProblem,
    Volatility,
    constraints_at_rebalance,
    find_budget_groups,
    list_members,
    parse_partial_vector,
    risk_contributions,
)
from tailparity.backtest._account import Account
from tailparity.backtest._partial_trades import (
    keep_band_within_limits,
    keep_within_limits,
    trade_partly,
    trade_within_band,
)
from tailparity.backtest._rolling import (
    Record,
    record_incidents,
    roll_model,
)
from tailparity.backtest._schedule import Schedule
from tailparity.backtest._signals import (
    apply_signals,
)
from tailparity.distributions import JointLaw
from tailparity.estimators import regress_on_factors

_TARGET_TOLERANCE = 1e-6  # the relative miss up to which a volatility target counts as met
_OPTIONS_BY_ASSET = ("budgets", "signs", "start")  # of the built-in rules


class Settings(Protocol):
    """The parameters of a `Strategy`, which are all that a decision needs of it."""

    model: Any
    rule: Callable[..., Any]
    measure: Measure
    constraints: Constraints | None
    horizon: int
    target_risk: float | None
    trade_fraction: float
    volatility_band: float | None


class DecisionContext(NamedTuple):
    """What a strategy knows at a decision, beside the forecast law."""

    universe: pd.Index  # all assets, of which the law may cover only those with data
    periods_per_year: float | None
    holdings: Array | None = None  # weights by asset of the universe, once any are held
    sale_proceeds: float = 0.0  # of forced sales, which may be reinvested beyond a turnover limit
    factors: pd.DataFrame | None = None  # over the estimation window
    returns: pd.DataFrame | None = None  # over the same window, if there are factors
    signals: pd.Series | None = None  # the latest that are known


class RiskForecast(NamedTuple):
    """The risk of a strategy's weights under its own measure, and each asset's share of it."""

    risk: float
    shares: Array


class Decision(NamedTuple):
    """A strategy's weights for the assets of a law."""

    weights: Array
    forecast: RiskForecast | None
    missed_targets: list[str]


def record_decision(
    record: Record,
    strategy: Settings,
    law: JointLaw,
    schedule: Schedule,
    row: int,
    account: Account | None = None,
) -> None:
    """Apply the strategy's rule at a row, and put its decision or its failure into the record."""
    assets = schedule.assets
    present = slice(None) if len(law.assets) == len(assets) else assets.get_indexer(law.assets)

    def for_all_assets(values: Array) -> list[float]:
        padded = np.zeros(len(assets))
        padded[present] = values
        return list(padded.tolist())

    context = DecisionContext(assets, schedule.periods_per_year)
    if account is not None and account.is_invested:
        context = context._replace(holdings=account.weights, sale_proceeds=account.sale_proceeds)
    if schedule.signals is not None:
        context = context._replace(signals=schedule.signals.iloc[row - 1])
    if schedule.factors is not None:
        start = schedule.window_start(row)
        context = context._replace(
            factors=schedule.slice_factors(start, row),
            returns=schedule.slice_returns(start, row, assets.isin(law.assets), with_gaps=True),
        )
    with record_incidents(record):
        decision = decide(strategy, law, context)
        record["values"] = for_all_assets(decision.weights)
        if decision.missed_targets:
            record["missed"] = decision.missed_targets
        if decision.forecast is not None:
            record["risk"] = decision.forecast.risk
            record["shares"] = for_all_assets(decision.forecast.shares)


def roll_strategy(
    strategy: Settings, block: Schedule, *, warm_start: bool, log_returns: bool
) -> Iterator[tuple[JointLaw | None, Record]]:
    """Yield the law that a strategy needs at each decision of a block, as `roll_model` does."""
    return roll_model(
        strategy.model,
        block,
        horizon=strategy.horizon,
        warm_start=warm_start,
        log_returns=log_returns,
        paths=needs_paths(strategy),
    )


def decide(strategy: Settings, law: JointLaw, context: DecisionContext) -> Decision:
    """Apply the strategy's rule to a forecast law, and return the weights to trade to."""
    options = _options_at_decision(strategy, law.assets, context)
    if context.signals is not None:
        law, arguments = apply_signals(strategy.rule, law, context.signals, strategy.horizon)
        options |= arguments
    result = call_rule(strategy.rule, law, strategy.measure, options)
    if strategy.target_risk is not None:
        if not hasattr(result, "scaled_to"):  # the rule gave bare weights
            result = risk_contributions(law, result, strategy.measure)
        result = result.scaled_to(strategy.target_risk)
    by_asset = result.weights if hasattr(result, "risk") else result
    weights = labels.vector(
        labels.fill_defaults(by_asset, law.assets), law.assets, "the rule's weights"
    )
    constraints = options.get("constraints")
    missed_targets = _missed_targets(result, constraints)
    if context.holdings is not None and trades_partly(strategy):
        holdings = context.holdings[context.universe.get_indexer(law.assets)]
        weights = _limit_trade(strategy, law, constraints, holdings, weights)
        result = None  # its risk is that of the rule's own weights
    return Decision(weights, _forecast_risk(result, weights, law, strategy.measure), missed_targets)


def _limit_trade(
    strategy: Settings, law: JointLaw, constraints: object, holdings: Array, target: Array
) -> Array:
    """Return the weights, between the holdings and the rule's, that a partial trade ends at."""
    fraction = strategy.trade_fraction
    band = strategy.volatility_band

    def limit(weights: Array) -> Array:
        if isinstance(constraints, Constraints) and strategy.target_risk is None:
            return keep_within_limits(weights, target, law, strategy.measure, constraints)
        return weights

    if band is None:
        return limit(trade_partly(holdings, target, fraction))
    measure = Volatility() if strategy.target_risk is None else strategy.measure
    risk = RiskProblem(law, measure).function
    banded = trade_within_band(holdings, target, fraction, band, risk)
    return keep_band_within_limits(banded, target, band, risk, limit)


def call_rule(
    rule: Callable[..., Any], law: JointLaw | None, measure: Measure, options: dict[str, Any]
) -> Any:
    """Call a rule. A factor rule takes its loadings second, and so its measure by keyword."""
    if "loadings" in options:
        return rule(law, measure=measure, **options)
    return rule(law, measure, **options)


def _options_at_decision(
    strategy: Settings, assets: pd.Index, context: DecisionContext
) -> dict[str, Any]:
    """Return the rule's keyword arguments for the assets that have data at this decision."""
    options = rule_options(strategy)
    if context.factors is not None and context.returns is not None:
        parameters = factor_parameters(strategy)
        if "factors" in parameters:
            options["factors"] = context.factors
        if "loadings" in parameters:
            options["loadings"] = regress_on_factors(context.returns.dropna(), context.factors)
    if len(assets) < len(context.universe):
        options = _restrict_options(options, context.universe, assets)

    constraints = options.get("constraints")
    if isinstance(constraints, Constraints):
        limits_groups = constraints.group_lower is not None or constraints.group_upper is not None
        if limits_groups and constraints.groups is None:  # they are stated once, to the rule
            constraints = replace(constraints, groups=rule_options(strategy).get("groups"))
        if constraints.yearly_volatility:
            n_horizons = _count_horizons_per_year(strategy, constraints, context.periods_per_year)
            constraints = replace(constraints, periods_per_year=n_horizons)
        holdings = None
        if context.holdings is not None:
            holdings = pd.Series(context.holdings, context.universe)
        options["constraints"] = constraints_at_rebalance(
            constraints, context.universe, assets, holdings, context.sale_proceeds
        )
    return options


def _count_horizons_per_year(
    strategy: Settings, constraints: Constraints, rows_per_year: float | None
) -> float | None:
    """Return how many of the strategy's horizons make a year, if that is known."""
    given = constraints.periods_per_year
    if given is None:
        return rows_per_year and rows_per_year / strategy.horizon
    if not counts_rows_per_year(strategy, rows_per_year):
        return given
    if rows_per_year is None:
        warn(
            f"The returns have no dates, so periods_per_year={given:g} was taken to count rows, "
            f"and not horizons of {strategy.horizon} rows. Give them dates to settle it.",
            DoubtfulResultWarning,
        )
    return given / strategy.horizon


def counts_rows_per_year(strategy: Settings, rows_per_year: float | None) -> bool:
    """Return whether the constraints' `periods_per_year` counts rows, and not longer horizons.

    With a horizon of 21 days, 252 and 12 mean the same. The dates tell which is meant. Without any,
    it counts rows if only that gives a usual frequency.
    """
    constraints = rule_options(strategy).get("constraints")
    given = getattr(constraints, "periods_per_year", None)
    if given is None or strategy.horizon == 1:
        return False
    if rows_per_year is not None:  # the nearer of the two, on a logarithmic scale
        return bool(given > rows_per_year / strategy.horizon**0.5)
    return is_usual_frequency(given) and not is_usual_frequency(given * strategy.horizon)


def _restrict_options(
    options: dict[str, Any], universe: pd.Index, assets: pd.Index
) -> dict[str, Any]:
    """Return a rule's options without the assets that have no data, or the groups left empty."""
    absent = list(universe.difference(assets, sort=False))
    restricted = dict(options)
    # For each option that is a vector: the labels that it was given for, and those to keep.
    vector_labels = dict.fromkeys(_OPTIONS_BY_ASSET, (universe, assets))

    groups = options.get("groups")
    if groups is None and "loadings" not in options:
        groups = find_budget_groups(options.get("budgets"), options.get("constraints"), universe)
    if isinstance(groups, Mapping | pd.Series):
        groups = list_members(groups, universe)
        remaining = {name: [x for x in group if x not in absent] for name, group in groups.items()}
        restricted["groups"] = {name: group for name, group in remaining.items() if group}
        vector_labels["budgets"] = (pd.Index(list(groups)), pd.Index(list(restricted["groups"])))
    if options.get("alphas") is not None:
        alphas = parse_partial_vector(options["alphas"], universe, "alphas")
        restricted["alphas"] = pd.Series(alphas, universe)[assets]
    if "loadings" in options:
        loadings = getattr(options["loadings"], "loadings", options["loadings"])
        if isinstance(loadings, pd.DataFrame):
            loadings = loadings.drop(absent, errors="ignore")
        restricted["loadings"] = loadings
        del vector_labels["budgets"]  # these are by factor, and all factors stay

    for name, (all_labels, kept_labels) in vector_labels.items():
        if options.get(name) is not None:
            vector = pd.Series(labels.vector(options[name], all_labels, name), all_labels)
            restricted[name] = vector[kept_labels]
    return restricted


def _forecast_risk(
    result: object, weights: Array, law: JointLaw, measure: Measure
) -> RiskForecast | None:
    """Return the weights' risk and its shares, or None if the measure cannot split it.

    The rule's result has them already, if it is an allocation under this measure and these assets.
    """
    if isinstance(result, FactorAllocation):
        result = result.by_asset
    with collect_warnings(), suppress(TailparityError):
        if not (
            isinstance(result, Allocation)
            and result.measure is measure
            and result.weights.index.equals(law.assets)
        ):
            result = risk_contributions(law, weights, measure)
        return RiskForecast(result.risk, result.shares.to_numpy())
    return None


def _missed_targets(result: object, constraints: object) -> list[str]:
    """Return the names of the targets that a rule's result falls short of."""
    missed = []
    target = getattr(constraints, "yearly_volatility", None)
    reached = getattr(result, "yearly_volatility", None)
    if target and reached and abs(reached / target - 1) > _TARGET_TOLERANCE:
        missed.append("target volatility")
    if isinstance(result, FactorAllocation) and result.budgets_met is False:
        missed.append("factors' budgets")
    return missed


def rule_options(strategy: Settings) -> dict[str, Any]:
    """Return the keyword arguments that the user gave the rule, with the strategy's constraints."""
    options = dict(strategy.rule.keywords) if isinstance(strategy.rule, partial) else {}
    if strategy.constraints is not None:
        options["constraints"] = strategy.constraints
    return options


def needs_paths(strategy: Settings) -> bool:
    """Return whether the strategy's measure is one of whole paths, as a drawdown is."""
    return bool(getattr(strategy.measure, "needs_paths", False))


def trades_partly(strategy: Settings) -> bool:
    return strategy.trade_fraction != 1 or strategy.volatility_band is not None


def factor_parameters(strategy: Settings) -> list[str]:
    """Return the rule's parameters that are to be filled from observed factors."""
    given = rule_options(strategy)
    return [
        x for x in ("factors", "loadings") if has_parameter(strategy.rule, x) and x not in given
    ]
