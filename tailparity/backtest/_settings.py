"""A backtest's settings, in words."""

import re
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from tailparity._core import labels
from tailparity._core.calendar import spacing
from tailparity._core.types import Array
from tailparity.allocation import Constraints, limits_in_words
from tailparity.backtest._engine.schedule import Block
from tailparity.backtest._engine.terms import Terms
from tailparity.backtest._strategy import Strategy

_FEW = 12  # assets, which can all be named
_PERIODS = {"weekly": "week", "monthly": "month", "quarterly": "quarter", "yearly": "year"}


def rows_in_words(count: int) -> str:
    """Such as "21 rows"."""
    return "1 row" if count == 1 else f"{count:,} rows"


def schedule_in_words(run: Block, step: int | str, acts: str) -> str:
    """What was tested, and what each fit saw."""
    tested = run.rows[run.window :]
    span = f"{labels.show(tested[0])} to {labels.show(tested[-1])}"
    every = f"each {_PERIODS[step]}" if isinstance(step, str) else f"every {rows_in_words(step)}"
    seen = (
        f"all earlier rows, at least {run.window:,}"
        if run.expanding
        else f"the last {run.window:,} rows"
    )
    return (
        f"Tested on {len(tested):,} {spacing(run.rows)}returns of {len(run.assets)} assets, "
        f"{span}. {acts} {every.replace('every 1 row', 'every row')}, from {seen}."
    )


def weights_in_words(weights: Array, assets: pd.Index) -> str:
    """Fractions as percentages, and money as it is."""
    form = ",.0f" if np.abs(weights).max() >= 100 else ".1%"
    order = [i for i in np.argsort(-np.abs(weights), kind="stable") if weights[i]]
    return labels.listing((f"{weights[i]:{form}} {assets[i]}" for i in order), 12) or "cash"


def model_in_words(model: Any) -> str:
    """As it was written, on one line."""
    text = " ".join(repr(model).split())  # the command drops holidays before the model sees them
    return re.sub(r"holidays='keep'(, )?", "", text).replace(", )", ")")


def strategy_in_words(strategy: Strategy | Array | pd.Series, assets: pd.Index) -> str:
    """Its rule, measure, model and limits."""
    if isinstance(strategy, pd.Series):
        return str(strategy.attrs.get("described", "returns as they were given, without costs"))
    if not isinstance(strategy, Strategy):
        return f"rebalanced to {weights_in_words(strategy, assets)}"
    rule = strategy.rule.func if isinstance(strategy.rule, partial) else strategy.rule
    options, name = strategy._rule_options(), getattr(rule, "__name__", type(rule).__name__)
    constraints = options.pop("constraints", None)
    signs = options.pop("signs", None)
    plain = [
        f"{key} {value:.4g}" if isinstance(value, float) else f"{key} {value!s:.200}"
        for key, value in options.items()
        if isinstance(value, float | int | str | dict | list) and value not in (0, "auto")
    ]
    if signs is not None:
        plain.append(
            f"short of {labels.listing(assets[labels.vector(signs, assets, 'signs') < 0])}"
        )
    ahead = "" if strategy.horizon == 1 else f" over {strategy.horizon} periods"
    parts = [f"{name.replace('_', ' ')}, with risk as {strategy.measure}{ahead}", *plain]
    parts.append(f"under {model_in_words(strategy.model)}")
    if strategy.target_risk is not None:
        parts.append(f"scaled to a risk of {strategy.target_risk:.3%} a period")
    limits = (
        limits_in_words(constraints, len(assets)) if isinstance(constraints, Constraints) else []
    )
    return ", ".join(parts) + (f"; {', '.join(limits)}" if limits else "")


def terms_in_words(run: Block, terms: Terms, refit: int) -> list[str]:
    """Of trading, of financing, and of gaps if there are any."""
    low, high = 1e4 * terms.costs.min(), 1e4 * terms.costs.max()
    cost = f"{high:g}" if low == high else f"{low:g} to {high:g}"
    trading = [f"Trades cost {cost} basis points, after the first" if high else "Trades are free"]
    if low != high and len(run.assets) <= _FEW:
        each = ", ".join(f"{x} {1e4 * y:g}" for x, y in zip(run.assets, terms.costs, strict=True))
        trading[0] += f" ({each})"
    trading += [f"are made {rows_in_words(terms.lag)} after their signal"] if terms.lag else []
    trading += [f"wait until a weight is off by {terms.band:.2%}"] if terms.band else []
    lines = [", and ".join(trading) + "."]
    lines += [f"Models are fitted at every {refit} rebalances."] if refit > 1 else []
    lines += [] if terms.drift else ["Weights stay constant between rebalances, for free."]
    lines.append(_financing(run, terms))
    if np.isnan(run.values[run.window :]).any():
        last = terms.delisting_returns
        price = f"with a return of {last.min():.0%}" if last.any() else "at its last price"
        price += "" if last.min() == last.max() else f" to {last.max():.0%}"
        wait = f"is held for {rows_in_words(run.max_halt)}, and then " if run.max_halt else "is "
        lines.append(f"An asset whose data stops {wait}sold {price}.")
    return [" ".join(lines)]


def _financing(run: Block, terms: Terms) -> str:
    def rate(rates: Array) -> str:
        own = rates[run.window :] * (run.periods_per_year or 1)
        text = f"{own.mean():.2%} a year" if run.periods_per_year else f"{own.mean():.4%} a period"
        return f"{text} on average" if np.ptp(own) else text

    cash = terms.cash_rates
    parts = ["Cash earns nothing" if cash is None else f"Cash earns and costs {rate(cash)}"]
    parts += [f"borrowing costs {rate(terms.spreads)} more"] if terms.spreads.any() else []
    parts += [f"shorts cost {rate(terms.short_fees)}"] if terms.short_fees.any() else []
    return ", ".join(parts) + ("." if cash is None else ". Sharpe ratios are above that rate.")
