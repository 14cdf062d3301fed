"""The sentences that describe a backtest's schedule, terms, strategies and books."""

import re
from collections import Counter
from collections.abc import Iterable, Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from tailparity._core import labels
from tailparity._core.calendar import with_frequency
from tailparity._core.types import Array
from tailparity.allocation import Constraints, describe_constraints
from tailparity.backtest._account import BASIS_POINTS, Terms
from tailparity.backtest._benchmarks import Benchmark, FixedMix, ReturnSeries, WeightTable
from tailparity.backtest._decision import rule_options
from tailparity.backtest._rolling import Record
from tailparity.backtest._schedule import Schedule, Step
from tailparity.backtest._signals import takes_signals_as_means
from tailparity.backtest._strategy import Strategy

_MAX_ASSETS_NAMED = 12
_MIN_MONEY = 100  # a position this large is an amount of money, not a weight
_PERIODS = {"weekly": "week", "monthly": "month", "quarterly": "quarter", "yearly": "year"}


def describe_rows(count: int) -> str:
    """Return a count of rows in words, such as "21 rows"."""
    return "1 row" if count == 1 else f"{count:,} rows"


def describe_schedule(schedule: Schedule, step: Step, verb: str) -> str:
    """Describe the tested span, the step and the window. `verb` is what happens at each step."""
    tested = schedule.rows[schedule.window :]
    span = f"{labels.show(tested[0])} to {labels.show(tested[-1])}"
    if isinstance(step, str):
        how_often = f"each {_PERIODS[step]}"
    elif step == 1:
        how_often = "every row"
    else:
        how_often = f"every {describe_rows(step)}"
    if schedule.expanding:
        sample = f"all earlier rows, at least {schedule.window:,}"
    else:
        sample = f"the last {schedule.window:,} rows"
    return (
        f"Tested on {len(tested):,} {with_frequency('returns', schedule.rows)} "
        f"of {len(schedule.assets)} "
        f"assets, {span}. {verb} {how_often}, from {sample}."
    )


def describe_weights(weights: Array, assets: pd.Index) -> str:
    """List the positions, largest first: weights as percentages, and money as it is."""
    number_format = ",.0f" if np.abs(weights).max() >= _MIN_MONEY else ".1%"
    order = np.argsort(-np.abs(weights), kind="stable")
    positions = [f"{weights[i]:{number_format}} {assets[i]}" for i in order if weights[i]]
    return labels.listing(positions, _MAX_ASSETS_NAMED) or "cash"


def describe_model(model: object) -> str:
    """Return a model's repr on one line."""
    text = " ".join(repr(model).split())
    # The command drops holidays itself and so sets this option, which would mislead a reader.
    return re.sub(r"holidays='keep'(, )?", "", text).replace(", )", ")")


def describe_strategy(strategy: Strategy | Benchmark, assets: pd.Index) -> str:
    """Describe a benchmark, or a strategy's rule, measure, model and constraints."""
    if isinstance(strategy, ReturnSeries):
        return strategy.description
    if isinstance(strategy, FixedMix):
        return f"rebalanced to {describe_weights(strategy.weights, assets)}"
    if isinstance(strategy, WeightTable):
        return (
            "traded on the dates of its table. Before any lag, a row first earns the return of its "
            "own date, so it must have been known at the close before"
        )

    rule = strategy.rule.func if isinstance(strategy.rule, partial) else strategy.rule
    rule_name = getattr(rule, "__name__", type(rule).__name__).replace("_", " ")
    horizon = "" if strategy.horizon == 1 else f" over {strategy.horizon} periods"
    parts = [f"{rule_name}, with risk as {strategy.measure}{horizon}"]

    options = rule_options(strategy)
    constraints = options.pop("constraints", None)
    signs = options.pop("signs", None)
    for key, value in options.items():
        if isinstance(value, float | int | str | dict | list) and value not in (0, "auto"):
            parts.append(
                f"{key} {value:.4g}" if isinstance(value, float) else f"{key} {value!s:.200}"
            )
    if signs is not None:
        shorts = assets[labels.vector(signs, assets, "signs") < 0]
        parts.append(f"short of {labels.listing(shorts)}")
    parts.append(f"under {describe_model(strategy.model)}")
    if strategy.target_risk is not None:
        parts.append(f"scaled to a risk of {strategy.target_risk:.3%} a period")
    if strategy.trade_fraction != 1:
        parts.append(f"trading {100 * strategy.trade_fraction:.3g}% of the way")
    if strategy.volatility_band is not None:
        parts.append(f"with its risk kept within {strategy.volatility_band:.0%} of its target")

    description = ", ".join(parts)
    if isinstance(constraints, Constraints):
        limits = describe_constraints(constraints, len(assets))
        if limits:
            description += f"; {', '.join(limits)}"
    return description


def describe_parameters(parameters: Mapping[str, Any]) -> str:
    """Return a search's choice as text, such as "trade_fraction=0.5"."""
    values = (getattr(x, "__name__", None) or " ".join(str(x).split()) for x in parameters.values())
    return ", ".join(f"{name}={value}" for name, value in zip(parameters, values, strict=True))


def describe_choices(records: Iterable[Record]) -> str:
    """Describe the parameters that a search chose, with the number of rebalances under each."""
    counts = Counter(record["parameters"] for record in records if "parameters" in record)
    choices = [f"{count} with {parameters}" for parameters, count in counts.most_common()]
    return f"Tuned in each window, which gave these rebalances: {'; '.join(choices)}."


def describe_signals(strategies: Mapping[Any, Strategy], schedule: Schedule) -> list[str]:
    """Return a sentence on the signals and on who takes them as means, if the run has any."""
    if schedule.signals is None:
        return []
    sentence = "Signals first earn the return of the row after their date."
    takers = [name for name, x in strategies.items() if takes_signals_as_means(x.rule)]
    if takers:
        sentence += f" They are the expected returns of {labels.listing(takers)}."
        seen = schedule.signals[schedule.assets].iloc[schedule.decisions - 1].dropna(how="all")
        n_missing = int(seen.isna().to_numpy().sum())
        if n_missing:
            sentence += f" Of those, {n_missing:,} are missing, and count as 0."
    return [sentence]


def describe_terms(schedule: Schedule, terms: Terms, refit: int) -> str:
    """Describe how the run trades, refits and is financed, and how it treats any gaps."""
    sentences = [_describe_trading(schedule.assets, terms)]
    if refit > 1:
        sentences.append(f"Models are fitted at every {refit} rebalances.")
    if not terms.drift:
        sentences.append("Weights stay constant between rebalances, for free.")
    sentences.append(_describe_financing(schedule, terms))
    if np.isnan(schedule.returns[schedule.window :]).any():
        sentences.append(_describe_delisting(schedule.max_halt, terms.delisting_returns))
    return " ".join(sentences)


def _describe_trading(assets: pd.Index, terms: Terms) -> str:
    costs_bps = BASIS_POINTS * terms.costs
    lowest = costs_bps.min()
    highest = costs_bps.max()
    if highest == 0:
        cost = "Trades are free"
    elif lowest == highest:
        cost = f"Trades cost {highest:g} basis points, after the first"
    else:
        cost = f"Trades cost {lowest:g} to {highest:g} basis points, after the first"
        if len(assets) <= _MAX_ASSETS_NAMED:
            by_asset = (f"{asset} {bps:g}" for asset, bps in zip(assets, costs_bps, strict=True))
            cost += f" ({', '.join(by_asset)})"
    clauses = [cost]
    if terms.lag:
        clauses.append(f"are made {describe_rows(terms.lag)} after their signal")
    if terms.band:
        clauses.append(f"wait until a weight is off by {terms.band:.2%}")
    return ", and ".join(clauses) + "."


def _describe_financing(schedule: Schedule, terms: Terms) -> str:
    def describe_rate(rates: Array) -> str:
        rates = rates[schedule.window :]
        if schedule.periods_per_year:
            text = f"{(rates * schedule.periods_per_year).mean():.2%} a year"
        else:
            text = f"{rates.mean():.4%} a period"
        return f"{text} on average" if np.ptp(rates) else text

    if terms.cash_rates is None:
        clauses = ["Cash earns nothing"]
    else:
        clauses = [f"Cash earns and costs {describe_rate(terms.cash_rates)}"]
    if terms.borrow_spreads.any():
        clauses.append(f"borrowing costs {describe_rate(terms.borrow_spreads)} more")
    if terms.short_fees.any():
        clauses.append(f"shorts cost {describe_rate(terms.short_fees)}")
    if terms.is_future.any():
        clauses.append(
            f"futures ({labels.listing(schedule.assets[terms.is_future], 4)}) take no cash"
        )
    description = ", ".join(clauses) + "."
    if terms.cash_rates is not None:
        description += " Sharpe ratios are above that rate."
    return description


def _describe_delisting(max_halt: int, delisting_returns: Array) -> str:
    lowest = delisting_returns.min()
    highest = delisting_returns.max()
    if lowest != highest:
        price = f"with a return of {lowest:.0%} to {highest:.0%}"
    elif lowest:
        price = f"with a return of {lowest:.0%}"
    else:
        price = "at its last price"
    halt = f"held for {describe_rows(max_halt)}, and then " if max_halt else ""
    return f"An asset whose data stops is {halt}sold {price}."
