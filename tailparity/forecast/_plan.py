"""An account's plan: its weights, flows, fees and trades, and the wealth that follows from it.

The account moves in steps of a month, or of one period if that is longer. In each step the holdings
grow, the fee is paid, and money comes in or goes out in proportion to the holdings. Everything is
in today's money, so inflation simply lowers each step's growth.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal, TypeAlias

import numpy as np
import pandas as pd

from tailparity._core import checks, labels
from tailparity._core.errors import InputError
from tailparity._core.types import Array
from tailparity.allocation import are_amounts
from tailparity.estimators import Steps

Rebalance: TypeAlias = Literal["monthly", "quarterly", "yearly", "never"]
Flow: TypeAlias = float | Sequence[float] | Array | pd.Series

_MONTHS_BETWEEN = {"monthly": 1, "quarterly": 3, "yearly": 12, "never": math.inf}
_SYNONYMS = {"none": "never", "annual": "yearly"}
_MAX_RATES = {"fee": 0.1, "inflation": 0.4, "cash_yield": 0.4, "yearly_mean": 0.9}  # else percent
_MIN_MONEY = 100  # beside this much wealth, a flow below 1 was meant as a share of it


@dataclass(frozen=True)
class Plan:
    """What is done with the account. Rates are yearly."""

    weights: Array  # of the assets that are held; cash has the rest
    initial: float
    flows: Array  # in less out, at the end of each step
    steps_per_year: int
    rebalance: str
    fee: float
    inflation: float
    cash_yield: float

    def __post_init__(self) -> None:
        if self.initial + self.flows[0] <= 0:
            raise InputError(
                f"An initial wealth of {self.initial:g} does not last a month. Give it in the same "
                "money as the withdrawals and contributions."
            )
        checks.choice(self.rebalance, _MONTHS_BETWEEN, "rebalance", _SYNONYMS)
        if check_rate(self.fee, "fee") < 0:
            raise InputError(f"fee cannot be negative, as {self.fee:g} is.")
        check_rate(self.inflation, "inflation")
        check_rate(self.cash_yield, "cash_yield")

    @property
    def cash(self) -> float:
        """The weight of cash, which is negative for a loan."""
        return float(1 - self.weights.sum())


def run_account(plan: Plan, steps: Steps, mean_errors: Array) -> Array:
    """Return wealth, indexed [date, path]. It stays at 0 once it has run out.

    `mean_errors` has a factor on each step's growth, by path and asset.
    """
    step_years = 1 / plan.steps_per_year
    kept = ((1 - plan.fee) / (1 + plan.inflation)) ** step_years
    cash_growth = (1 + plan.cash_yield) ** step_years
    steps_between = max(_MONTHS_BETWEEN[plan.rebalance] * plan.steps_per_year / 12, 1)

    n_paths = len(steps.index)
    wealth = np.empty((len(plan.flows) + 1, n_paths))
    wealth[0] = plan.initial
    weights = np.tile(plan.weights, (n_paths, 1))
    is_solvent = np.ones(n_paths, dtype=bool)
    for step, flow in enumerate(plan.flows):
        if step % steps_between < 1:
            weights[:] = plan.weights
        cash = 1 - weights.sum(axis=1)
        weights *= steps.growth[steps.index[:, step]] * mean_errors
        growth = weights.sum(axis=1) + cash * cash_growth
        after = wealth[step] * growth * kept + flow
        is_solvent &= (growth > 0) & (after > 0)
        wealth[step + 1] = np.where(is_solvent, after, 0)
        weights *= np.divide(1, growth, out=np.zeros(n_paths), where=is_solvent)[:, None]
    return wealth


def read_weights(weights: Any, assets: pd.Index) -> Array:
    """Return every asset's weight, from weights in any form or from an allocation."""
    by_asset = weights.weights if hasattr(weights, "risk") else weights
    vector = labels.vector(labels.fill_defaults(by_asset, assets), assets, "weights")
    if are_amounts(vector) or not vector.any():
        raise InputError(
            "weights are fractions of wealth, such as 0.6 and 0.4. Give the money as initial."
        )
    return vector


def read_flow(flow: Flow, name: str, initial: float, n_steps: int, steps_per_year: int) -> Array:
    """Return the amount of each step, from one yearly amount or from one for each year."""
    if checks.number(initial, "initial") < 0:
        raise InputError(f"initial cannot be negative, as {initial:g} is.")
    amounts = labels.floats(flow, name)
    n_years = math.ceil(n_steps / steps_per_year)
    if amounts.shape not in ((), (n_years,)):
        raise InputError(f"{name} must be one amount, or one for each of the {n_years} years.")
    if not (np.isfinite(amounts) & (amounts >= 0)).all():
        raise InputError(f"{name} is an amount of 0 or more, in a year.")
    if initial >= _MIN_MONEY and 0 < amounts.max() < 1:
        raise InputError(
            f"{name} is an amount of money, and not a share. For {amounts.max():.1%} of the "
            f"initial wealth, give {amounts.max() * initial:,.0f}."
        )
    return np.repeat(np.broadcast_to(amounts, n_years), steps_per_year)[:n_steps] / steps_per_year


def check_rate(rate: object, name: str) -> float:
    """Require a yearly rate, and refuse one that was meant as a percentage."""
    value = checks.number(rate, name)
    if abs(value) >= _MAX_RATES[name]:
        raise InputError(f"{name} is a yearly fraction. For {value:g}%, give {value / 100:g}.")
    return value


def describe_plan(plan: Plan, assets: pd.Index) -> str:
    """Describe the plan in sentences. `assets` are those that it holds."""
    positions = [
        f"{weight:.1%} {asset}" for weight, asset in zip(plan.weights, assets, strict=True)
    ]
    if round(plan.cash, 4):
        positions.append(f"{plan.cash:.1%} cash at {plan.cash_yield:.2%}")
    trading = "never rebalanced" if plan.rebalance == "never" else f"rebalanced {plan.rebalance}"
    sentences = [
        f"It starts with {plan.initial:,.10g} in {labels.listing(positions, 12)}, {trading}."
    ]
    for verb, flows in (("paid in", plan.flows), ("taken out", -plan.flows)):
        total = np.maximum(flows, 0).sum()
        if total:
            amount = f"{total:,.0f}" if total >= _MIN_MONEY else f"{total:.3g}"
            sentences.append(f"In all, {amount} is to be {verb}.")
    sentences.append(f"The fee is {plan.fee:.2%} a year, and there are no taxes.")
    if plan.inflation:
        sentences.append(f"Amounts are in today's money, at an inflation of {plan.inflation:.2%}.")
    else:
        sentences.append("Amounts are not adjusted for inflation.")
    return " ".join(sentences)
