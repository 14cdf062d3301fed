"""From the command's options to library calls, and from their results to plain data."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import pandas as pd

import tailparity as tp
from tailparity import _checks, _labels
from tailparity.allocation._measures import Measure
from tailparity.cli._entries import by_name, number_or_text, refuse_stray
from tailparity.cli._mandate import Mandate
from tailparity.cli._model import Model
from tailparity.distributions._joint import JointLaw
from tailparity.estimators._panel import trading_days

Report = dict[str, Any]  # what --format json prints

_OWN_OPTIONS = {
    "parity": ("budget", "short", "method"),
    "min-risk": ("min_return",),
    "max-return": ("max_risk",),
    "frontier": ("points",),
}


@dataclass(frozen=True)
class Job:
    """The options that say which risk to measure, and by which rule to choose the weights."""

    measure: str
    level: float
    centered: bool
    rule: str = "parity"
    outer_level: float | None = None
    bandwidth: str | None = None
    budget: list[str] | None = None
    short: list[str] | None = None
    method: str | None = None
    min_return: float | None = None
    max_risk: float | None = None
    points: int | None = None
    target_risk: float | None = None
    holidays: str = "drop"

    def run(self, returns: pd.DataFrame, model: Model, mandate: Mandate) -> Report:
        """Fit, allocate, and value the same weights under a Gaussian fit too."""
        measure, rule = self._measure(), self._rule(returns.columns, mandate)
        traded = returns[trading_days(returns.to_numpy(), returns.index, self.holidays)]
        law, fit = model.forecast(traded)
        found = rule(law, measure)
        if isinstance(found, tp.Frontier):
            result: Report = {"frontier": [_portfolio(point) for point in found]}
        else:
            found = found if self.target_risk is None else found.scaled_to(self.target_risk)
            laws = {"fitted": law, "gaussian": model.normal_forecast(traded)}
            result = _portfolio(found) | {key: self._tail(x, found) for key, x in laws.items()}
        first, last = map(_labels.show, returns.index[[0, -1]])
        options = {name: getattr(self, name) for name in ("rule", "measure", "level", "centered")}
        data = {"n_rows": len(returns), "n_assets": returns.shape[1], "first": first, "last": last}
        return {**result, **options, "horizon": model.horizon, "fit": fit, "data": data}

    def _measure(self) -> Measure:
        bandwidth = self.bandwidth and number_or_text(self.bandwidth)
        _checks.confidence(self.level)
        makers: dict[str, Callable[..., Measure]] = {
            "es": partial(tp.ExpectedShortfall, self.level),
            "var": partial(tp.ValueAtRisk, self.level, bandwidth=bandwidth),
            "volatility": tp.Volatility,
            "mad": tp.MeanAbsoluteDeviation,
            "worst": tp.WorstLoss,
            "modified-var": partial(tp.ModifiedVaR, self.level),
            "modified-es": partial(tp.ModifiedES, self.level),
            "trimmed-es": partial(tp.TrimmedES, self.level, self.outer_level or 0),
        }
        name = _checks.choice(self.measure, makers, "measure", {"cvar": "es", "vol": "volatility"})
        for owner, option in (("var", "bandwidth"), ("trimmed-es", "outer_level")):
            if name != owner:
                refuse_stray({option: getattr(self, option)}, f"--measure {owner}")
        if name == "trimmed-es" and self.outer_level is None:
            raise tp.InputError("--measure trimmed-es needs --outer-level, such as 0.995.")
        return makers[name](centered=self.centered)

    def _rule(self, assets: pd.Index, mandate: Mandate) -> Callable[[JointLaw, Measure], Any]:
        budgets, shorts, groups = (
            by_name(self.budget, "--budget"),
            self.short or [],
            mandate.groups(),
        )
        by_group = any(name in groups and name not in assets for name in budgets)
        rules: dict[str, Callable[..., Any]] = {
            "parity": partial(
                tp.risk_budgeting,
                budgets=budgets or None,
                groups={x: groups[x] for x in groups if x in budgets} if by_group else None,
                signs=dict.fromkeys(assets, 1) | dict.fromkeys(shorts, -1),
                method=self.method or "auto",
            ),
            "naive": tp.naive_risk_parity,
            "equal": tp.equal_weights,
            "subset": tp.subset_risk_parity,
            "subset-naive": partial(tp.subset_risk_parity, naive=True),
            "min-risk": partial(tp.minimum_risk, min_return=self.min_return),
            "max-return": partial(tp.maximum_return, max_risk=self.max_risk or 0),
            "frontier": partial(
                tp.efficient_frontier, n_points=10 if self.points is None else self.points
            ),
        }
        name = _checks.choice(self.rule, rules, "rule")
        for owner, options in _OWN_OPTIONS.items():
            if name != owner:
                refuse_stray({x: getattr(self, x) for x in options}, f"--rule {owner}")
        if name == "frontier":
            refuse_stray({"target_risk": self.target_risk}, "a rule that gives one portfolio")
        if name == "max-return" and self.max_risk is None:
            raise tp.InputError("--rule max-return needs --max-risk, such as 0.02.")
        return partial(rules[name], constraints=mandate.constraints(assets, shorts))

    def _tail(self, law: JointLaw, allocation: tp.Allocation) -> dict[str, float]:
        held = law.portfolio(allocation.weights)
        return {"var": held.value_at_risk(self.level), "es": held.expected_shortfall(self.level)}


def _portfolio(found: tp.Allocation) -> Report:
    return {
        "weights": found.weights.to_dict(),
        "shares": found.shares.to_dict(),
        "contributions": found.contributions.to_dict(),
        "risk": found.risk,
        "expected_return": found.expected_return,
        "cash": found.cash,
        "budgets": None if found.budgets is None else found.budgets.to_dict(),
        "budgets_met": found.budgets_met,
        "binding": found.binding,
        "concentration": {
            "weights": tp.concentration(found.weights).to_dict(),
            "shares": tp.concentration(found.shares).to_dict(),
        },
    }


def complete_rows(returns: pd.DataFrame, missing: str) -> pd.DataFrame:
    """The rows that have every asset's return, if dropping the others was asked for."""
    _checks.choice(missing, ("raise", "drop"), "--missing")
    gaps = returns.isna()
    complete = returns.dropna()
    if len(complete) == len(returns) or (missing == "drop" and len(complete)):
        return complete
    firsts = (
        f"{name} ({gaps[name].sum()} rows, first {_labels.show(gaps[name].idxmax())})"
        for name in returns.columns[gaps.any()]
    )
    remedy = f"use --missing drop to fit the {len(complete)} complete rows"
    raise tp.InputError(
        f"Returns are missing for {_labels.listing(firsts, most=4)}. Remove those assets, or "
        f"{remedy if len(complete) else 'give all prices on the same dates and times'}."
    )
