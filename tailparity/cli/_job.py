"""The work of `fit`, `risk` and `allocate`, from returns and options to a result."""

import math
from contextlib import suppress
from dataclasses import asdict, replace
from functools import cached_property, partial
from typing import Any

import pandas as pd

import tailparity as tp
from tailparity._core import checks, labels
from tailparity._core.errors import warn
from tailparity._core.registry import takes
from tailparity.allocation import split_by_factor
from tailparity.cli import (
    _data,
    _mandate,
    _means,
    _model,
    _options,
    _rates,
    _rule,
    _trading,
    _views,
)
from tailparity.cli._entries import refuse_stray
from tailparity.cli._forecast import Forecast
from tailparity.cli._output import Result
from tailparity.cli._registered import load_extensions, named
from tailparity.cli._tables import Report
from tailparity.distributions import JointLaw, UnivariateLaw, volatilities_of
from tailparity.estimators import MarketFiltered, fewest_own_rows

_NO_VIEWS, _NO_TRADING = _options.Views(), _options.Trading()
_FAR_APART = 1.5  # a VaR that is so much too low is breached about four times too often


class Job:
    """A model, a measure and factors, for one table of returns. A saved law needs no returns."""

    def __init__(
        self,
        returns: pd.DataFrame | None,
        data: _options.Data,
        model: _options.Model,
        saved: _options.Saved,
        risk: _options.Risk,
        factors: _options.Factors,
        rule: _options.Rule | None = None,
        views: _options.Views = _NO_VIEWS,
    ) -> None:
        if returns is not None and returns.isna().any(axis=None) and data.missing != "em":
            kept = data.missing == "raise" and _takes_gaps(model, saved)
            returns = returns if kept else _data.complete_rows(returns, data.missing)
        self._mean_drives = _means.drives_the_answer(model, rule) or bool(views.view)
        self.views, self._risk_free = views, rule and rule.risk_free
        periods = _data.periods_per_year(returns)
        self.periods = periods and periods / checks.count(model.horizon, "--horizon")  # in a year
        self.returns, self.data, self.model, self.saved = returns, data, model, saved
        self.risk, self.measure = risk, _rule.measure(risk)
        self.traded = None if returns is None else _data.traded(returns, data)
        self.factors = _data.factor_model(self.traded, factors, data)

    @cached_property
    def forecast(self) -> Forecast:
        """It is fitted on first use, so that faulty options are found before."""
        return Forecast(self.traded, self.model, self.saved, self.data, self._mean_drives)

    @cached_property
    def law(self) -> JointLaw:
        """The forecast, with any views."""
        rate = _rates.of_period(self._risk_free or None, "--risk-free", self.periods) or 0
        return _views.with_views(self.forecast.law, self.views, self.periods, rate)

    @property
    def assets(self) -> pd.Index:
        """Those of the law."""
        return (
            self.forecast.law.assets
            if self.saved.law or self.returns is None
            else self.returns.columns
        )

    def fit(self) -> Result:
        """Show a model's parameters. For "best", rank the families and take the first."""
        refuse_stray({"horizon": self.model.horizon != 1}, "the subcommand risk or allocate")
        report: Report = {}
        if self.model.model == "best" and self.saved.law is not None:
            self.model = replace(self.model, model="nig")
        elif self.model.model == "best" and self.traded is not None:
            shared = {"half_life": self.model.half_life, "holidays": "keep"}
            if (
                replace(self.model, half_life=None, mean=None) != _options.Model("best")
                or self.data.missing == "em"
            ):
                raise tp.InputError(
                    "Comparing families takes only --half-life and --mean. Name a --model."
                )
            table = tp.compare_families(self.traded, **shared)  # type: ignore[arg-type]
            report["families"] = table.to_dict("records")
            self.model = replace(
                self.model, model=table["family"].iloc[0], skew=bool(table["skew"].iloc[0])
            )
        source, law = self.forecast.source, self.forecast.law
        moments = {
            "mean": law.mean(),
            "volatility": pd.Series(volatilities_of(law), law.assets),
        }
        table = source.summary().parameters if hasattr(source, "summary") else pd.DataFrame(moments)
        report |= {"parameters": table.to_dict("index"), **self._setting()}
        records = report.get("families") or _records("asset", table.to_dict())
        return Result(report, records, self.forecast.plots(None, law), self.forecast.file)

    def allocate(
        self,
        options: _options.Rule,
        limits: _options.Constraints,
        trading: _options.Trading = _NO_TRADING,
        prices: pd.Series | None = None,
    ) -> Result:
        """Choose weights."""
        if takes(named("rule", options.rule), "n_points"):
            refuse_stray(asdict(trading), "a rule that gives one portfolio")
        book = _trading.book_of(trading, limits, self.assets, prices)
        limits = limits if book is None else _trading.as_holdings(book, limits, self.assets)
        rule = _rule.rule(options, limits, self.assets, self.factors, self.periods)
        is_flat = self.forecast.mean == "zero" and not _views.are_given(self.views)
        if is_flat and _means.aims_at_a_return(options):
            warn(
                "With --mean zero no portfolio earns more than another. Give other means.",
                tp.MeanWarning,
            )
        law = self.law  # the factor rules take their loadings second
        found = (
            rule(law, measure=self.measure) if takes(rule, "loadings") else rule(law, self.measure)
        )
        if isinstance(found, tp.Frontier):
            points = [_portfolio(point) for point in found]
            records = [
                {"point": k, "expected_return": x["expected_return"], "risk": x["risk"], **record}
                for k, x in enumerate(points)
                for record in _records("asset", {"weight": x["weights"]})
            ]
            report = {"frontier": points, "rule": options.rule, **self._setting()}
            return Result(report, records, [partial(tp.plot_frontier, found)], self.forecast.file)
        if not isinstance(found, tp.Allocation | tp.FactorAllocation):  # bare weights
            found = tp.RiskProblem(law, self.measure).allocation(found)
        found = found if options.target_risk is None else found.scaled_to(options.target_risk)
        more: Report = {"rule": options.rule}
        more["target_volatility"] = _rates.of_year(limits.yearly_volatility, "--yearly-volatility")
        if book is not None:
            of_orders, files = _trading.orders(book, found.weights, trading, prices)
            return self._valued(found, more | of_orders)._replace(files=files)
        if _mandate.has_holdings(limits):
            held, wealth = _mandate.holdings(limits, self.assets)
            more |= {"trades": (wealth * (found.weights - held)).to_dict(), "wealth": wealth}
        return self._valued(found, more)

    def assess(self, holdings: list[str] | None) -> Result:
        """Split the risk of given holdings, or of equal weights."""
        weights = _mandate.amounts(holdings, self.assets) if holdings else 1 / len(self.assets)
        return self._valued(tp.risk_contributions(self.law, weights, self.measure), {"cash": None})

    def _valued(self, found: tp.Allocation | tp.FactorAllocation, more: Report) -> Result:
        """With its risk by factor, and its tail under two other models too."""
        if isinstance(found, tp.Allocation) and self.factors:
            found = split_by_factor(found, self.factors)
        by_asset = found if isinstance(found, tp.Allocation) else found.by_asset
        report, plots = _portfolio(by_asset) | more, [partial(tp.plot_allocation, by_asset)]
        if isinstance(found, tp.FactorAllocation):
            report["factors"] = {
                "exposures": found.exposures.to_dict(),
                **_shared(found),
                "residual": found.residual,
            }
            plots.append(partial(tp.plot_factors, found))
        laws = {
            "fitted": self.law.portfolio(found.weights),
            "filtered": self.forecast.filtered(found.weights),
            "gaussian": self.forecast.normal(found.weights),
        }
        report |= {key: _tail(law, self.risk.level) if law else None for key, law in laws.items()}
        own = report["fitted"]
        if _views.are_given(self.views):  # they may move the risk on purpose
            own = _tail(self.forecast.law.portfolio(found.weights), self.risk.level)
        _warn_if_apart(own, report["filtered"], self.risk.level)
        columns = {
            key[:-1]: report[key]
            for key in ("weights", "contributions", "shares", "trades")
            if report.get(key)
        }
        if "orders" in report:
            columns["shares_to_buy"] = {x: y["shares"] for x, y in report["orders"].items()}
        return Result(
            report | self._setting(),
            _records("asset", columns),
            [*plots, *self.forecast.plots(found.weights, self.law)],
            self.forecast.file,
        )

    def _setting(self) -> Report:
        return {
            **{name: getattr(self.risk, name) for name in ("measure", "level", "centered")},
            "horizon": self.model.horizon,
            "mean": "implied" if self.views.market else self.forecast.mean,
            "periods_per_year": self.periods,
            "means": self.law.mean().to_dict() if _views.are_given(self.views) else None,
            "views": _views.in_words(self.views),
            "log": self.data.log,
            "fit": self.forecast.fit,
            "data": None if self.returns is None else span(self.returns),
        }


def _takes_gaps(model: _options.Model, saved: _options.Saved) -> bool:
    if saved.law is not None:
        load_extensions()
        return isinstance(tp.load(saved.law), MarketFiltered)
    return model.model != "best" and fewest_own_rows(_model.estimator(model)) is not None


def _tail(law: UnivariateLaw, level: float) -> dict[str, float]:
    """NaN for a figure that a user's law has no formula for."""
    figures = dict.fromkeys(("var", "es"), math.nan)
    for key, figure in (("var", law.value_at_risk), ("es", law.expected_shortfall)):
        with suppress(tp.InputError):
            figures[key] = figure(level)
    return figures


def _warn_if_apart(own: dict[str, float], filtered: dict[str, float] | None, level: float) -> None:
    for key, name in (("es", "ES"), ("var", "VaR")):
        ratio = own[key] / filtered[key] if filtered and filtered[key] > 0 else 1
        if ratio > _FAR_APART or ratio < 1 / _FAR_APART:
            warn(
                f"This model's {100 * level:.10g}% {name} is {ratio:.2f} times the filtered "
                "model's, which follows today's volatility and forecasts better out of sample. "
                "For the risk as it stands now, use --model filtered.",
                tp.TailparityWarning,
            )
            return


def _records(key: str, columns: dict[Any, dict[Any, Any]]) -> list[dict[str, Any]]:
    names = next(iter(columns.values()))
    return [
        {key: name, **{label: column[name] for label, column in columns.items()}} for name in names
    ]


def span(table: pd.DataFrame) -> Report:
    """Its size and its dates."""
    first, last = map(labels.show, table.index[[0, -1]])
    return {"n_rows": len(table), "n_assets": table.shape[1], "first": first, "last": last}


def _shared(found: tp.Allocation | tp.FactorAllocation) -> Report:
    splits = "share" in found.to_frame()  # not under a measure that can only be minimized
    return {
        "shares": found.shares.to_dict() if splits else None,
        "contributions": found.contributions.to_dict() if splits else None,
        "budgets": None if found.budgets is None else found.budgets.to_dict(),
        "budgets_met": found.budgets_met,
    }


def _portfolio(found: tp.Allocation) -> Report:
    split = {"weights": found.weights.to_dict(), **_shared(found)}
    return {
        **split,
        **{name: getattr(found, name) for name in ("risk", "expected_return", "cash", "binding")},
        **{name: getattr(found, name) for name in ("tracking", "yearly_volatility", "proved")},
        "concentration": {
            key: split[key] and tp.concentration(split[key]).to_dict()
            for key in ("weights", "shares")
        },
    }
