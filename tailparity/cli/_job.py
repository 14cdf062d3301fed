"""The work of each subcommand, from returns and options to plain data."""

from typing import Any

import pandas as pd

import tailparity as tp
from tailparity import _labels
from tailparity.cli import _data, _model, _options, _rule
from tailparity.cli._entries import by_name
from tailparity.distributions._joint import JointLaw
from tailparity.estimators._panel import trading_days

Report = dict[str, Any]  # what --format json prints


class Job:
    """A model, a measure and factors, for one table of returns."""

    def __init__(
        self,
        returns: pd.DataFrame,
        data: _options.Data,
        model: _options.Model,
        risk: _options.Risk,
        factors: _options.Factors,
    ) -> None:
        self.returns, self.model, self.risk, self.measure = (
            returns,
            model,
            risk,
            _rule.measure(risk),
        )
        self.traded = returns[trading_days(returns.to_numpy(), returns.index, data.holidays)]
        self.factors = _data.factor_model(self.traded, factors)

    def allocate(self, options: _options.Rule, limits: _options.Constraints) -> Report:
        """Choose weights."""
        rule = _rule.rule(options, limits, self.returns.columns, self.factors)
        law, fit = _model.forecast(self.model, self.traded)
        found = rule(law, measure=self.measure)
        if isinstance(found, tp.Frontier):
            result: Report = {"frontier": [_portfolio(point) for point in found]}
        else:
            target = options.target_risk
            result = self._valued(law, found if target is None else found.scaled_to(target))
        return {**result, "rule": options.rule, **self._setting(fit)}

    def assess(self, holdings: list[str] | None) -> Report:
        """Split the risk of given holdings, or of equal weights."""
        given, assets = by_name(holdings, "--holding"), self.returns.columns
        weights = _labels.vector(
            dict.fromkeys(assets, 0.0) | given if given else 1 / len(assets), assets, "--holding"
        )
        law, fit = _model.forecast(self.model, self.traded)
        found = tp.risk_contributions(law, weights, self.measure)
        return {**self._valued(law, found), "cash": None, **self._setting(fit)}

    def _valued(self, law: JointLaw, found: tp.Allocation | tp.FactorAllocation) -> Report:
        """With its risk by factor, and its tail under a Gaussian fit too."""
        if isinstance(found, tp.Allocation) and self.factors:
            found = tp.FactorAllocation._of(found, self.factors)
        result = _portfolio(found) if isinstance(found, tp.Allocation) else _by_factor(found)
        laws = {"fitted": law, "gaussian": _model.normal_forecast(self.model, self.traded)}
        for key, each in laws.items():
            held, level = each.portfolio(found.weights), self.risk.level
            result[key] = {"var": held.value_at_risk(level), "es": held.expected_shortfall(level)}
        return result

    def _setting(self, fit: Report) -> Report:
        return {
            **{name: getattr(self.risk, name) for name in ("measure", "level", "centered")},
            "horizon": self.model.horizon,
            "fit": fit,
            "data": span(self.returns),
        }


def span(table: pd.DataFrame) -> Report:
    """Its size and its dates."""
    first, last = map(_labels.show, table.index[[0, -1]])
    return {"n_rows": len(table), "n_assets": table.shape[1], "first": first, "last": last}


def _shared(found: tp.Allocation | tp.FactorAllocation) -> Report:
    return {
        "shares": found.shares.to_dict(),
        "contributions": found.contributions.to_dict(),
        "budgets": None if found.budgets is None else found.budgets.to_dict(),
        "budgets_met": found.budgets_met,
    }


def _portfolio(found: tp.Allocation) -> Report:
    return {
        "weights": found.weights.to_dict(),
        **_shared(found),
        **{name: getattr(found, name) for name in ("risk", "expected_return", "cash", "binding")},
        "concentration": {
            "weights": tp.concentration(found.weights).to_dict(),
            "shares": tp.concentration(found.shares).to_dict(),
        },
    }


def _by_factor(found: tp.FactorAllocation) -> Report:
    factors = {"exposures": found.exposures.to_dict(), **_shared(found), "residual": found.residual}
    return {**_portfolio(found.by_asset), "factors": factors}
