"""The documents of backtests' pages, in the order in which an investment committee would ask."""

import calendar
from collections.abc import Hashable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from tailparity._core import labels
from tailparity._core.calendar import as_dates, frequency, has_dates, without_zone
from tailparity._core.display import get_document
from tailparity._core.document import (
    Block,
    Document,
    Figure,
    Heading,
    Number,
    Paragraph,
    Row,
    Table,
    tabulate,
)
from tailparity._core.errors import TailparityError, collect_warnings
from tailparity.backtest import (
    Backtest,
    RiskBacktest,
    list_cautions,
    list_input_warnings,
    tabulate_performance,
    tabulate_relative,
)
from tailparity.report import _backtest_plots as plots

_N_DRAWDOWNS = 5
_MOST_ASSETS = 25
_MOST_BREACHES = 100
_MONTHS_IN_YEAR = 12
_BOOTSTRAP_SAMPLES = 1000


def build_backtest_page(backtest: Backtest, level: float = 0.95) -> Document:
    """Return the page of a `walk_forward`, with ES at this level.

    Whatever has no model counts as a benchmark. Without any, the last strategy serves as one.
    """
    strategies = [*backtest.risk_shares] or [*backtest.returns]
    warnings = [
        *list_input_warnings(backtest),
        *list_cautions(backtest),
        *_list_incidents(backtest),
    ]
    return [
        *(Paragraph(text, "warning") for text in warnings),
        Heading("Settings"),
        *map(Paragraph, backtest.settings),
        *_write_performance(backtest, strategies, level),
        *_write_drawdowns(backtest),
        *_write_calendar_returns(backtest, strategies),
        Heading("Volatility and leverage"),
        Figure(partial(plots.plot_rolling_volatility, backtest)),
        *_write_holdings(backtest, strategies),
    ]


def build_risk_backtest_page(test: RiskBacktest) -> Document:
    """Return the page of a `backtest_risk`: its settings, its tests and its breaches."""
    columns = {"Loss": -test.returns, "VaR": test.value_at_risk, "ES": test.expected_shortfall}
    breaches = pd.DataFrame(columns)[test.breaches]
    breaches["Loss over VaR"] = breaches["Loss"] / breaches["VaR"]
    ranks = breaches["Loss over VaR"].rank(ascending=False, method="first")
    worst = breaches[ranks <= _MOST_BREACHES]
    title = "Breaches"
    if len(worst) < len(breaches):
        title += f": the {len(worst)} worst of {len(breaches)}"
    formats = dict.fromkeys(columns, ",.2f" if test.in_money else ".2%") | {"Loss over VaR": ".2f"}
    table = tabulate(worst, formats, corner="Date", name="breaches")
    return [
        *(Paragraph(text, "warning") for text in _list_incidents(test)),
        Heading("Settings"),
        *map(Paragraph, test.settings),
        Heading("Tests"),
        *get_document(test),
        Paragraph(
            "A p-value below 0.05 speaks against the forecasts. Tail losses above 1 mean that ES "
            "was too low."
        ),
        Figure(partial(plots.plot_breaches, test)),
        Heading(title),
        table if len(worst) else Paragraph("There were none."),
    ]


def _list_incidents(backtest: Backtest | RiskBacktest) -> Iterator[str]:
    """Yield a sentence on each strategy's failed windows, and on each category of warning."""
    for name, failures in backtest.failures.groupby("name", sort=False):
        first = failures.iloc[0]
        date = labels.show(first["date"])
        yield f"{name} failed in {len(failures)} windows, first at {date}: {first['cause']}"
    for _, warnings in backtest.warnings.groupby("category"):
        first = warnings.iloc[0]
        text = f"At {labels.show(first['date'])}: {first['message']}"
        if len(warnings) > 1:
            text += f" There were {len(warnings)} warnings of this kind."
        yield text


def _write_performance(backtest: Backtest, strategies: list[Any], level: float) -> Iterator[Block]:
    yield Heading("Performance, after costs")
    yield tabulate_performance(backtest, level)
    benchmarks = [name for name in backtest.returns if name not in strategies]
    if not benchmarks and len(strategies) > 1:
        benchmarks = strategies[-1:]
    for benchmark in benchmarks:
        differences = backtest.sharpe_differences(benchmark, n_samples=_BOOTSTRAP_SAMPLES)
        figures = backtest.against(benchmark).join(differences)
        others = [name for name in strategies if name != benchmark]
        yield tabulate_relative(backtest, benchmark, figures.loc[others])
    yield Figure(partial(plots.plot_wealth, backtest))


def find_worst_drawdowns(wealth: pd.Series) -> pd.DataFrame:
    """Return the five deepest falls of wealth from a high, the deepest first.

    Each has its ``depth``, its ``start``, its ``trough``, its ``recovery`` or None, and its
    ``length`` in rows.
    """
    drawdown = plots.compute_drawdown(wealth).dropna()
    edges = np.flatnonzero(np.diff(drawdown.to_numpy() < 0, prepend=False, append=False))
    episodes = []
    for start, stop in edges.reshape(-1, 2).tolist():
        episode = drawdown.iloc[start:stop]
        recovery = drawdown.index[stop] if stop < len(drawdown) else None
        episodes.append(
            (-episode.min(), episode.index[0], episode.idxmin(), recovery, stop - start)
        )
    episodes.sort(key=lambda episode: -episode[0])
    columns = ["depth", "start", "trough", "recovery", "length"]
    return pd.DataFrame(episodes[:_N_DRAWDOWNS], columns=columns, dtype=object)


def _write_drawdowns(backtest: Backtest) -> Iterator[Block]:
    yield Heading("Drawdowns")
    yield Figure(partial(plots.plot_drawdown, backtest))
    for name, wealth in plots.compute_wealth(backtest).items():
        rows: list[Row] = []
        for depth, start, trough, recovery, length in find_worst_drawdowns(wealth).to_numpy():
            dates = [start, trough, "not yet" if recovery is None else recovery]
            rows.append([*map(labels.show, dates), Number(depth, ".2%"), Number(length, ",")])
        header = [f"Drawdowns of {name}, from", "Trough", "Recovery", "Depth", "Periods"]
        yield Table(header, rows, name=f"drawdowns of {name}")

    # A bad price shows among the best and the worst periods.
    extremes: list[Row] = []
    for title, find in (("Best", np.nanargmax), ("Worst", np.nanargmin)):
        row: Row = [title]
        for _, returns in backtest.returns.items():
            place = int(find(returns))
            row.append(f"{returns.iloc[place]:.2%} at {labels.show(returns.index[place])}")
        extremes.append(row)
    yield Table(["One period", *map(str, backtest.returns)], extremes, name="extremes")


def _write_calendar_returns(backtest: Backtest, strategies: list[Any]) -> Iterator[Block]:
    returns = backtest.returns
    if not has_dates(returns.index):
        return
    dates = pd.DatetimeIndex(without_zone(as_dates(returns.index)))
    growth = (returns.apply(np.exp) if backtest.log_returns else 1 + returns).set_axis(dates)
    yearly = growth.groupby(dates.year).prod(min_count=1) - 1
    yield Heading("Returns by year and month")
    yield tabulate(yearly, "z.1%", corner="Year", name="years")
    yield Paragraph(
        "The first and the last year, and month, count only as far as they were tested."
    )
    if frequency(dates) < _MONTHS_IN_YEAR:
        return
    monthly = growth.groupby([dates.year, dates.month]).prod(min_count=1) - 1
    for name in strategies:
        percent = 100 * monthly[name].unstack().reindex(columns=range(1, _MONTHS_IN_YEAR + 1))
        percent.columns = pd.Index(calendar.month_abbr[1:])
        table = tabulate(percent, "z.1f", corner="Year", name=f"months of {name}")
        yield Paragraph(f"{name}, in percent:")
        yield replace(table, shade_by_sign=True)


def _write_holdings(backtest: Backtest, strategies: list[Any]) -> Iterator[Block]:
    """Yield the leverage, each strategy's weights and risk, and the costs, if anything was held."""
    if not backtest.holdings:
        return
    leverage = plots.compute_leverage(backtest)
    at_rebalances = {name: x.abs().sum(axis=1).max() for name, x in backtest.weights.items()}
    figures = {
        "Mean": leverage.mean(),
        "Highest at a rebalance": pd.Series(at_rebalances),
        "Highest, as prices moved": leverage.max(),
    }
    yield Figure(partial(plots.plot_leverage, backtest))
    yield tabulate(pd.DataFrame(figures, leverage.columns).T, "z.0%", corner="Gross exposure")
    for name in strategies:
        if name in backtest.holdings:
            yield Heading(f"Weights and risk of {name}")
            yield Figure(partial(plots.plot_weights, backtest, name))
        if name in backtest.risk_shares:
            yield from _write_realized_risk(backtest, name)
    yield from _write_costs(backtest)


def _write_realized_risk(backtest: Backtest, name: Hashable) -> Iterator[Block]:
    if backtest.forecast_risk[name].isna().all():
        yield Paragraph("Its measure has no shares, or its checkpoint has no forecasts.")
        return
    yield Figure(partial(plots.plot_risk_shares, backtest, name))
    try:
        with collect_warnings():
            shares = backtest.realized_risk(name)
    except TailparityError as error:
        yield Paragraph(f"Its realized risk cannot be split. {error}")
        return
    ratio = shares.pop("realized").sum()
    yield Paragraph(f"Out of sample, its risk was {ratio:.2f} times what the rebalances forecast.")

    sizes = shares.abs().sum(axis=1)
    shares.insert(0, "weight", backtest.holdings[name].mean())
    shown = shares[(sizes.rank(ascending=False, method="first") <= _MOST_ASSETS) & (sizes > 0)]
    if len(shown) < (sizes > 0).sum():
        shown = pd.concat([shown, shares.drop(shown.index).sum().to_frame("Others").T])
    shown.columns = pd.Index(["Mean weight", "Forecast risk share", "Realized risk share"])
    yield tabulate(shown, "z.1%", corner="Asset", name=f"risk of {name}")


def _write_costs(backtest: Backtest) -> Iterator[Block]:
    rows = backtest.returns.index
    per_period = {
        "Turnover": backtest.turnover.sum() / len(rows),
        "Cost of trading": backtest.costs.mean(),
        "Interest and fees, earned if positive": backtest.financing.mean(),
    }
    figures = frequency(rows) * pd.DataFrame(per_period).loc[[*backtest.holdings]].T
    span = "a year" if has_dates(rows) else "a period"
    yield Heading("Costs")
    yield tabulate(figures, "z.2%", corner=f"Of wealth, {span}", name="costs")
    if backtest.costs.any(axis=None):
        yield Figure(partial(plots.plot_costs, backtest))
