"""From the command's options to library calls, and from their results to plain data."""

from dataclasses import dataclass
from typing import Any

import pandas as pd

import tailparity as tp
from tailparity import _checks, _labels
from tailparity.allocation._measures import Measure
from tailparity.estimators._families import MODELS
from tailparity.estimators._panel import trading_days

Report = dict[str, Any]  # what --format json prints


@dataclass(frozen=True)
class Job:
    """The options that say what to fit and which risk to share out."""

    model: str
    skew: bool
    measure: str
    level: float
    centered: bool
    half_life: float | None = None
    shrinkage: str | None = None
    holidays: str = "drop"

    def run(self, returns: pd.DataFrame, budgets: dict[str, float] | None = None) -> Report:
        """Fit, allocate, and value the same weights under a Gaussian fit too."""
        measure = self._measure()
        gaussian, fit = self._estimators()
        days = trading_days(returns.to_numpy(), returns.index, self.holidays).astype(float)
        fit.fit(returns, sample_weight=days)
        allocation = tp.risk_budgeting(fit.distribution_, measure, budgets=budgets)
        if gaussian is not fit:
            gaussian.fit(returns, sample_weight=days)
        return {
            "weights": allocation.weights.to_dict(),
            "shares": allocation.shares.to_dict(),
            "contributions": allocation.contributions.to_dict(),
            "risk": allocation.risk,
            "measure": self.measure,
            "level": self.level,
            "centered": self.centered,
            "fitted": self._tail(fit.distribution_, allocation),
            "gaussian": self._tail(gaussian.distribution_, allocation),
            "fit": {"skew": self.skew, **fit.summary().statistics.to_dict()},
            "data": {
                "n_rows": len(returns),
                "first": _labels.show(returns.index[0]),
                "last": _labels.show(returns.index[-1]),
            },
        }

    def _measure(self) -> Measure:
        measures = {
            "es": tp.ExpectedShortfall(self.level, centered=self.centered),
            "var": tp.ValueAtRisk(self.level, centered=self.centered),
            "volatility": tp.Volatility(),
        }
        return measures[
            _checks.choice(self.measure, measures, "measure", {"cvar": "es", "vol": "volatility"})
        ]

    def _estimators(self) -> tuple[tp.GaussianEstimator, tp.GaussianEstimator | tp.MGHypEstimator]:
        """The Gaussian baseline, and the model that was asked for, which may be the same."""
        shrinkage = _number_or_text(self.shrinkage) if self.shrinkage else None
        gaussian = tp.GaussianEstimator(shrinkage=shrinkage, half_life=self.half_life)
        if _checks.choice(self.model, MODELS, "model") != "gaussian":
            return gaussian, tp.MGHypEstimator(
                self.model, self.skew, holidays="keep", **gaussian.get_params()
            )
        if self.skew:
            raise tp.InputError("The gaussian model has no skew. Drop --skew, or use --model nig.")
        return gaussian, gaussian

    def _tail(self, law: tp.Gaussian | tp.MGHyp, allocation: tp.Allocation) -> dict[str, float]:
        held = law.portfolio(allocation.weights)
        return {"var": held.value_at_risk(self.level), "es": held.expected_shortfall(self.level)}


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


def parse_budgets(entries: list[str] | None) -> dict[str, float] | None:
    """Budgets by name, from NAME=SHARE."""
    budgets: dict[str, float] = {}
    for entry in entries or []:
        name, _, text = (part.strip() for part in entry.rpartition("="))
        share = _number_or_text(text)
        if not name or isinstance(share, str) or name in budgets:
            raise tp.InputError(
                f"Cannot use --budget {entry!r}. Give each asset once, as in --budget SPY=0.25."
            )
        budgets[name] = share
    return budgets or None


def _number_or_text(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text
