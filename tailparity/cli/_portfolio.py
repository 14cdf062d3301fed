"""The subcommands `risk` and `allocate`: one portfolio's risk, split and compared across models."""

from collections.abc import Callable
from dataclasses import asdict, replace
from functools import cached_property, partial
from typing import Any

import pandas as pd

import tailparity as tp
from tailparity._core import labels
from tailparity._core.display import get_document
from tailparity._core.document import (
    Document,
    Heading,
    Paragraph,
    Table,
    format_level,
    tabulate,
)
from tailparity._core.errors import warn
from tailparity._core.registry import has_parameter
from tailparity.allocation import (
    choose_formats,
    describe_allocation,
    describe_factors,
    split_by_factor,
)
from tailparity.cli import _data, _options, _trading
from tailparity.cli._building import build_measure, build_rule, look_up
from tailparity.cli._fit import ModelRun, describe_mean
from tailparity.cli._intervals import (
    Figures,
    Intervals,
    bootstrap_figures,
    check_intervals,
    list_ends,
    measure_bands,
)
from tailparity.cli._output import Result
from tailparity.cli._parsing import (
    parse_amounts,
    parse_period_figure,
    parse_portfolio,
    parse_yearly_figure,
    refuse_unused,
)
from tailparity.distributions import JointLaw
from tailparity.forecast import aims_at_return, mean_matters, measure_tail
from tailparity.report import choose_figures, choose_forecast_figures


class PortfolioRun:
    """A forecast with any views, a risk measure and any factors, under which to value weights."""

    def __init__(
        self,
        returns: pd.DataFrame | None,
        data: _options.Data,
        model: _options.Model,
        saved: _options.Saved,
        risk: _options.Risk,
        views: _options.Views,
        factors: _options.Factors,
        rule: _options.Rule | None = None,
        intervals: _options.Intervals | None = None,
    ) -> None:
        self._intervals = intervals or _options.Intervals()
        check_intervals(self._intervals)
        self._risk = risk
        self._views = views
        self._rule = rule or _options.Rule()
        self._has_views = bool(views.view or views.market)
        rule_function = look_up("rule", self._rule.rule)
        self._aims_at_return = aims_at_return(rule_function, self._rule.min_return)
        matters = mean_matters(
            model.horizon, rule_function, self._rule.min_return, bool(views.view)
        )
        self._run = ModelRun(returns, data, model, saved, mean_matters=matters)
        self._measure = build_measure(risk)
        self._factors = _data.fit_factor_model(self._run.trading_days, factors, data)

    @cached_property
    def _law(self) -> JointLaw:
        """The law over the horizon, with any views."""
        views = self._views
        if not views.view:
            refuse_unused({"entropy_pooling": views.entropy_pooling}, "a --view")
        if not (views.market or has_parameter(look_up("rule", self._rule.rule), "risk_aversion")):
            refuse_unused({"risk_aversion": views.risk_aversion}, "--market or --rule max-utility")
        return self._apply_views(self._run.law)

    def _apply_views(self, law: JointLaw) -> JointLaw:
        """Return a law with the market's implied means, which the views then move."""
        views = self._views
        periods_per_year = self._run.periods_per_year
        if views.market:
            weights = parse_portfolio(",".join(views.market), "--market", law.assets)
            rate = parse_period_figure(
                self._rule.risk_free or None, "--risk-free", periods_per_year
            )
            options = {"risk_free": rate or 0}
            if views.risk_aversion is not None:
                options["risk_aversion"] = views.risk_aversion
            law = law.with_mean(tp.implied_returns(law, weights / weights.sum(), **options))
        if not views.view:
            return law
        if views.entropy_pooling and isinstance(law, tp.MGHyp | tp.IndependentComponents):
            raise tp.InputError("--entropy-pooling needs --model filtered, empirical or gaussian.")
        apply_views = tp.entropy_pooling if views.entropy_pooling else tp.black_litterman
        try:
            return apply_views(law, views.view, periods_per_year=periods_per_year)
        except tp.InputError as error:
            message = str(error).replace("Use entropy_pooling", "Use --entropy-pooling")
            raise tp.InputError(message) from None

    def split_risk(self, holdings: list[str] | None) -> Result:
        """Split the risk of given holdings, or of equal weights."""
        assets = self._run.assets
        weights = parse_amounts(holdings, assets) if holdings else 1 / len(assets)
        allocation = tp.risk_contributions(self._law, weights, self._measure)
        return self._report_portfolio(allocation, {"cash": None}, _trading.TradeList())

    def allocate(
        self, limits: _options.Constraints, trading: _options.Trading, prices: pd.Series | None
    ) -> Result:
        """Choose weights by the rule, and list the trades that lead to them."""
        run = self._run
        options = self._rule
        if has_parameter(look_up("rule", options.rule), "n_points"):
            unused = asdict(trading) | {"interval": self._intervals.interval}
            refuse_unused(unused, "a rule that gives one portfolio")
        book = _trading.read_held_book(trading, limits, run.assets, prices)
        if book is not None:
            limits = _trading.add_book_to_limits(book, limits, run.assets)
        rule = build_rule(
            options,
            limits,
            run.assets,
            self._factors,
            run.periods_per_year,
            risk_aversion=self._views.risk_aversion,
        )
        has_means = self._has_views or options.alpha or run.forecast.mean != "zero"
        if self._aims_at_return and not has_means:
            warn(
                "With --mean zero no portfolio earns more than another. Give other means.",
                tp.MeanWarning,
            )
        answer = self._apply_rule(rule, self._law)
        if isinstance(answer, tp.Frontier):
            return self._report_frontier(answer)

        if book is None:
            trades = _trading.list_weight_changes(answer.weights, limits)
        else:
            price_date = None if run.returns is None else labels.show(run.returns.index[-1])
            trades = _trading.list_orders(book, answer.weights, trading, prices, price_date)
        target = parse_yearly_figure(limits.yearly_volatility, "--yearly-volatility")
        content = {"rule": options.rule, "target_volatility": target}
        return self._report_portfolio(answer, content, trades, rule)

    def _apply_rule(
        self, rule: Callable[..., Any], law: JointLaw
    ) -> tp.Allocation | tp.FactorAllocation | tp.Frontier:
        """Return what the rule chooses under a law, scaled to any target risk."""
        if has_parameter(rule, "loadings"):  # which a factor rule takes second
            answer = rule(law, measure=self._measure)
        else:
            answer = rule(law, self._measure)
        if isinstance(answer, tp.Frontier):
            return answer
        if not isinstance(answer, tp.Allocation | tp.FactorAllocation):  # a user's bare weights
            answer = tp.RiskProblem(law, self._measure).allocation(answer, in_money=False)
        chosen: tp.Allocation | tp.FactorAllocation = answer
        target_risk = self._rule.target_risk
        return chosen if target_risk is None else chosen.scaled_to(target_risk)

    def _measure_portfolio(
        self, weights: pd.Series, rule: Callable[..., Any] | None, law: JointLaw
    ) -> Figures:
        """Return the risk of the reported weights under a refit's law, and the rule's choice."""
        law = self._apply_views(law)
        split = tp.risk_contributions(law, weights, self._measure)
        portfolio = law.portfolio(weights)
        figures: dict[str, float | pd.Series] = {
            "risk": split.risk,
            **measure_tail(portfolio, self._risk.level),
            **measure_bands(portfolio),
        }
        if rule is not None:
            answer = self._apply_rule(rule, law)
            assert not isinstance(answer, tp.Frontier)
            figures["weights"] = answer.weights
        if _has_shares(split):
            figures |= {"shares": split.shares, "contributions": split.contributions}
        return figures

    def _describe_intervals(self, intervals: Intervals, allocation: tp.Allocation) -> Document:
        weight_spec, risk_spec = choose_formats(allocation)
        level = format_level(self._risk.level)
        titles = {"var": f"{level} VaR", "es": f"{level} ES"}
        if self._risk.measure not in titles or self._risk.centered or self._risk.bandwidth:
            titles["risk"] = str(self._measure)
        document: Document = [
            Heading(f"{format_level(intervals.level)} intervals"),
            intervals.tabulate_numbers(titles, risk_spec, f"Loss in {self._span}"),
        ]
        columns = {
            "weights": ("Weight", weight_spec),
            "shares": ("Risk share", ".1%"),
            "contributions": ("Contribution", risk_spec),
        }
        if columns.keys() & intervals.tables:
            document.append(intervals.tabulate_by_name(columns, "Asset"))
        remarks = []
        if "weights" in intervals.tables:
            remarks.append(
                "The weights are chosen again under each refit; the risks are those of the weights "
                "that are shown."
            )
        return [*document, intervals.write_note(*remarks)]

    def _report_frontier(self, frontier: tp.Frontier) -> Result:
        records = [
            {
                "point": number,
                "expected_return": point.expected_return,
                "risk": point.risk,
                "asset": asset,
                "weight": weight,
            }
            for number, point in enumerate(frontier)
            for asset, weight in point.weights.items()
        ]
        points = [*map(_serialize_allocation, frontier)]
        content = {"frontier": points, "rule": self._rule.rule, **self._describe_settings()}
        document = [self._write_heading(), *get_document(frontier), *choose_figures(frontier)]
        return Result(content, records, document, files=self._run.list_files())

    def _report_portfolio(
        self,
        result: tp.Allocation | tp.FactorAllocation,
        extra_content: dict[str, Any],
        trades: _trading.TradeList,
        rule: Callable[..., Any] | None = None,
    ) -> Result:
        run = self._run
        if isinstance(result, tp.Allocation) and self._factors:
            result = split_by_factor(result, self._factors)
        allocation = result if isinstance(result, tp.Allocation) else result.by_asset
        content = _serialize_allocation(allocation) | extra_content | trades.content
        document: Document = [self._write_heading(), *self._describe_allocation(allocation)]
        if isinstance(result, tp.FactorAllocation):
            content["factors"] = {
                "exposures": result.exposures.to_dict(),
                **_serialize_shares(result),
                "residual": result.residual,
            }
            document += describe_factors(result)

        tails = run.forecast.compare(allocation.weights, self._risk.level, run.horizon)
        if self._has_views:
            with_views = measure_tail(self._law.portfolio(allocation.weights), self._risk.level)
            tails.loc["fitted"] = pd.Series(with_views)
        content |= dict.fromkeys(("fitted", "filtered", "gaussian")) | tails.to_dict("index")  # type: ignore[arg-type]
        document += [*trades.document, self._tabulate_tails(tails, allocation)]
        bars, *factor_plots = choose_figures(result)
        tail, *law_plots = choose_forecast_figures(run.forecast, self._law, run.horizon, allocation)
        table = allocation.to_frame().drop(columns="marginal").assign(**trades.columns)

        if self._intervals.interval is not None:
            measure = partial(self._measure_portfolio, allocation.weights, rule)
            intervals = bootstrap_figures(run.forecast, measure, self._intervals, run.horizon)
            content["intervals"] = intervals.serialize()
            document += self._describe_intervals(intervals, allocation)
            by_column = {
                x: intervals.tables.get(f"{x}s") for x in ("weight", "share", "contribution")
            }
            table = table.assign(**list_ends(by_column))
            ends = {
                "weight_interval": intervals.get_ends("weights"),
                "share_interval": intervals.get_ends("shares"),
            }
            bars = intervals.caption(partial(tp.plot_allocation, allocation, **ends))
            tail = intervals.shade(tail)
        document += [bars, *factor_plots, tail, *law_plots]
        return Result(
            content | self._describe_settings(),
            table.rename_axis("asset").reset_index().to_dict("records"),
            document,
            files=[*run.list_files(), *trades.files],
        )

    @property
    def _span(self) -> str:
        """The horizon in words."""
        horizon = self._run.horizon
        span = "one period" if horizon == 1 else f"{horizon} periods"
        return f"{span}, in log returns" if self._run.data.log else span

    def _describe_allocation(self, allocation: tp.Allocation) -> Document:
        """Return the allocation's own document, with its concentration and any mean return."""
        periods_per_year = self._run.periods_per_year
        lines = []
        if _has_shares(allocation):
            by_weight = tp.concentration(allocation.weights)["effective_number"]
            by_risk = tp.concentration(allocation.shares)["effective_number"]
            lines.append(
                f"Effective number of assets: {by_weight:.2f} by weight, {by_risk:.2f} by risk"
            )
        if self._has_views or self._aims_at_return:
            mean = allocation.expected_return
            line = f"Mean return: {mean:{choose_formats(allocation)[1]}} a period"
            if periods_per_year:
                line += f", {mean * periods_per_year:{choose_formats(allocation)[0]}} a year"
            lines.append(line)
        table, notes = describe_allocation(allocation, self._span, periods_per_year)
        assert isinstance(notes, Paragraph)
        return [table, replace(notes, text="\n".join([notes.text, *lines]))]

    def _tabulate_tails(self, tails: pd.DataFrame, allocation: tp.Allocation) -> Table:
        """Return VaR and ES with a column for each model. One that is this model has none."""
        title = "with views" if self._has_views else self._run.model_name
        is_repeat = (tails.index == "filtered") & (tails == tails.loc["fitted"]).all(axis=1)
        tails = tails[~is_repeat & (tails.index != title)].rename(index={"fitted": title})
        if self._run.saved.law is not None:  # which has no rows for a Gaussian fit of its own
            tails = tails.rename(index={"gaussian": "gaussian, same moments"})
        level = format_level(self._risk.level)
        table = tails.rename(columns={"var": f"{level} VaR", "es": f"{level} ES"}).T
        spec = choose_formats(allocation)[1]
        return tabulate(table, spec, corner=f"Loss in {self._span}", name="models")

    def _list_views(self) -> list[str]:
        views = self._views
        lines = []
        if views.market:
            lines.append(f"means implied by {','.join(views.market)}")
        if views.view:
            method = "entropy pooling" if views.entropy_pooling else "Black and Litterman"
            lines.append(f"{'; '.join(views.view)} (by {method})")
        return lines

    def _describe_settings(self) -> dict[str, Any]:
        settings = self._run.describe_settings(self._risk)
        if self._has_views:
            settings |= {"means": self._law.mean().to_dict(), "views": self._list_views()}
        if self._views.market:
            settings["mean"] = "implied"
        return settings

    def _write_heading(self) -> Paragraph:
        lines = self._run.write_heading()
        if not self._views.market:
            lines += describe_mean(self._run.forecast.mean)
        lines += [f"Views {view}" for view in self._list_views()]
        if self._has_views:
            periods_per_year = self._run.periods_per_year
            spec, span = (".1%", "year") if periods_per_year else (".4%", "period")
            means = self._law.mean() * (periods_per_year or 1)
            listed = labels.listing((f"{name} {mean:{spec}}" for name, mean in means.items()), 12)
            lines.append(f"Means {listed}, a {span}")
        return Paragraph("\n".join(lines))


def _has_shares(result: tp.Allocation | tp.FactorAllocation) -> bool:
    """Tell whether the risk splits into shares, as under a homogeneous measure."""
    return "share" in result.to_frame()


def _serialize_shares(result: tp.Allocation | tp.FactorAllocation) -> dict[str, Any]:
    has_shares = _has_shares(result)
    return {
        "shares": result.shares.to_dict() if has_shares else None,
        "contributions": result.contributions.to_dict() if has_shares else None,
        "budgets": None if result.budgets is None else result.budgets.to_dict(),
        "budgets_met": result.budgets_met,
    }


def _serialize_allocation(allocation: tp.Allocation) -> dict[str, Any]:
    """Return the keys of JSON that describe one portfolio."""
    concentration = {"weights": tp.concentration(allocation.weights).to_dict(), "shares": None}
    if _has_shares(allocation):
        concentration["shares"] = tp.concentration(allocation.shares).to_dict()
    return {
        "weights": allocation.weights.to_dict(),
        **_serialize_shares(allocation),
        "risk": allocation.risk,
        "expected_return": allocation.expected_return,
        "cash": allocation.cash,
        "binding": allocation.binding,
        "tracking": allocation.tracking,
        "yearly_volatility": allocation.yearly_volatility,
        "proved": allocation.proved,
        "concentration": concentration,
    }
