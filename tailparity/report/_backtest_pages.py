"""The pages of backtests, in the order in which a committee would ask."""

import calendar
from collections.abc import Hashable, Iterable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from tailparity._core import labels
from tailparity._core.calendar import as_dates, frequency, has_dates, local
from tailparity._core.errors import TailparityError, collected_warnings
from tailparity.backtest import Backtest, RiskBacktest, cautions_of, doubts_of
from tailparity.report import _backtest_plots, _portfolios
from tailparity.report._figures import figures_grid
from tailparity.report._page import Grid, Part, Text

_WORST = 5  # drawdowns
_MOST_ROWS = 25  # of assets
_MOST_BREACHES = 100
_MONTHLY = 12
_RESAMPLES = 1000


def backtest_parts(run: Backtest, level: float = 0.95) -> list[Part]:
    """Strategies without a model count as benchmarks."""
    own = [*run.risk_shares] or [*run.returns]
    parts: list[Part] = [
        Text("warning", x) for x in (*doubts_of(run), *cautions_of(run), *_incidents(run))
    ]
    parts += [_heading("Settings"), *run.settings, _heading("Performance, after costs")]
    parts.append(figures_grid(run.summary(level=level).to_dict("index"), level))
    for benchmark in [x for x in run.returns if x not in own] or own[1:][-1:]:
        gaps = run.sharpe_differences(benchmark, n_samples=_RESAMPLES)
        relative = run.against(benchmark).join(gaps).loc[[x for x in own if x != benchmark]]
        is_annual = has_dates(run.returns.index)
        parts.append(
            figures_grid(relative.to_dict("index"), level, f"Against {benchmark}", is_annual)
        )
    parts += [partial(_portfolios.plot_wealth, run), _heading("Drawdowns")]
    parts += [partial(_portfolios.plot_drawdown, run), *(_drawdowns(run, x) for x in run.returns)]
    parts.append(_extremes(run))
    if has_dates(run.returns.index):
        parts += [_heading("Returns by year and month"), *_calendars(run, own)]
    parts += [
        _heading("Volatility and leverage"),
        partial(_backtest_plots.plot_rolling_volatility, run),
    ]
    if run.holdings:
        parts.append(partial(_backtest_plots.plot_leverage, run))
        parts.append(_leverage(run))
        for name in (x for x in own if x in run.holdings):
            parts += [
                _heading(f"Weights and risk of {name}"),
                partial(_portfolios.plot_weights, run, name),
            ]
            parts += _risk(run, name) if name in run.risk_shares else []
        parts += [_heading("Costs"), _costs(run)]
        parts += [partial(_backtest_plots.plot_costs, run)] if run.costs.any(axis=None) else []
    return parts


def risk_backtest_parts(test: RiskBacktest) -> list[Part]:
    """The book, the verdicts and the breaches."""
    losses, breached = -test.returns[test.breaches], test.breaches
    table = pd.concat(
        [losses, test.value_at_risk[breached], test.expected_shortfall[breached]], axis=1
    )
    ratios = table.iloc[:, 0] / table.iloc[:, 1]
    shown = table[ratios.rank(ascending=False, method="first") <= _MOST_BREACHES]
    form = ".2%" if test.value_at_risk.median() < 1 else ",.0f"
    rows = [
        [labels.show(date), *(format(x, form) for x in figures), f"{ratios[date]:.2f}"]
        for date, *figures in shown.itertuples()
    ]
    some = "" if len(shown) == len(table) else f": the {len(shown)} worst of {len(table)}"
    return [
        *(Text("warning", x) for x in _incidents(test)),
        _heading("Settings"),
        *test.settings,
        _heading("Tests"),
        figures_grid(
            {f"{100 * test.level:.10g}% VaR and ES": test.summary().to_dict()}, test.level
        ),
        "A p below 0.05 speaks against the forecasts. A tail loss above 1 means too low an ES.",
        partial(_portfolios.plot_breaches, test),
        _heading(f"Breaches{some}"),
        Grid(["Date", "Loss", "VaR", "ES", "Loss over VaR"], [rows])
        if rows
        else "There were none.",
    ]


def _heading(text: str) -> Text:
    return Text("heading", text)


def _incidents(run: Backtest | RiskBacktest) -> list[str]:
    lines = [
        f"{name} failed in {len(own)} windows, first at {labels.show(own['date'].iloc[0])}: "
        f"{own['cause'].iloc[0]}"
        for name, own in run.failures.groupby("name", sort=False)
    ]
    return lines + [
        f"At {labels.show(own['date'].iloc[0])}: {own['message'].iloc[0]}"
        + (f" There were {len(own)} warnings of this kind." if len(own) > 1 else "")
        for _, own in run.warnings.groupby("category")
    ]


def _cells(values: Iterable[Any], form: str) -> list[str]:
    return ["" if pd.isna(x) else format(x, f"z{form}") for x in values]


def worst_drawdowns(wealth: pd.Series) -> pd.DataFrame:
    """Each fall from a high: its depth, first and lowest row, row of recovery, and length."""
    falls = (wealth / wealth.cummax().clip(lower=1) - 1).dropna()
    is_under, found = falls.to_numpy() < 0, []
    edges = np.flatnonzero(np.diff(is_under, prepend=False, append=False))
    for first, stop in edges.reshape(-1, 2).tolist():
        own, back = falls.iloc[first:stop], falls.index[stop] if stop < len(falls) else None
        found.append((-own.min(), own.index[0], own.idxmin(), back, len(own)))
    table = pd.DataFrame(sorted(found, key=lambda x: -x[0])[:_WORST], dtype=object)
    return table.reindex(columns=range(5)).set_axis(
        ["depth", "first", "lowest", "back", "rows"], axis=1
    )


def _drawdowns(run: Backtest, name: Hashable) -> Grid:
    rows = [
        [
            labels.show(first),
            labels.show(lowest),
            "not yet" if back is None else labels.show(back),
            f"{depth:.2%}",
            f"{count:,}",
        ]
        for depth, first, lowest, back, count in worst_drawdowns(
            _portfolios.wealth_of(run)[name]
        ).to_numpy()
    ]
    return Grid([f"Worst of {name}, from", "Lowest", "Recovered", "Depth", "Rows"], [rows])


def _extremes(run: Backtest) -> Grid:
    """Where a bad price shows."""
    rows = [
        [
            label,
            *(
                f"{x.iloc[find(x)]:.2%} at {labels.show(x.index[int(find(x))])}"
                for _, x in run.returns.items()
            ),
        ]
        for label, find in (("Best", np.nanargmax), ("Worst", np.nanargmin))
    ]
    return Grid(["One period", *map(str, run.returns)], [rows])


def _leverage(run: Backtest) -> Grid:
    gross = pd.DataFrame({k: x.abs().sum(axis=1) for k, x in run.holdings.items()})
    figures: dict[str, Iterable[float]] = {
        "Mean": gross.mean(),
        "Highest at a rebalance": [x.abs().sum(axis=1).max() for x in run.weights.values()],
        "Highest, as prices moved": gross.max(),
    }
    rows = [[label, *_cells(x, ".0%")] for label, x in figures.items()]
    return Grid(["Gross exposure", *map(str, gross)], [rows])


def _calendars(run: Backtest, own: list[Any]) -> list[Part]:
    dates = pd.DatetimeIndex(local(as_dates(run.returns.index)))
    growth = (run.returns.apply(np.exp) if run.log_returns else 1 + run.returns).set_axis(dates)
    years = growth.groupby(dates.year).prod(min_count=1) - 1
    rows = [[str(year), *_cells(x, ".1%")] for year, *x in years.itertuples()]
    parts: list[Part] = [
        Grid(["Year", *map(str, years)], [rows]),
        "The first and the last year, and month, count only as far as they were tested.",
    ]
    months = growth.groupby([dates.year, dates.month]).prod(min_count=1) - 1
    for name in own if frequency(dates) >= _MONTHLY else ():
        table = 100 * months[name].unstack().reindex(columns=range(1, 13))
        rows = [[str(year), *_cells(x, ".1f")] for year, *x in table.itertuples()]
        parts += [
            f"{name}, in percent:",
            Grid(["Year", *calendar.month_abbr[1:]], [rows], shaded=True),
        ]
    return parts


def _risk(run: Backtest, name: Hashable) -> list[Part]:
    if run.forecast_risk[name].isna().all():
        return ["Its measure has no shares, or its checkpoint has no forecasts."]
    plot = partial(_backtest_plots.plot_risk_shares, run, name)
    try:
        with collected_warnings():
            table = run.realized_risk(name)
    except TailparityError as error:
        return [plot, f"Its realized risk cannot be split. {error}"]
    ratio, sizes = table.pop("realized").sum(), table.abs().sum(axis=1)
    table.insert(0, "weight", run.holdings[name].mean())
    shown = table[(sizes.rank(ascending=False, method="first") <= _MOST_ROWS) & (sizes > 0)]
    rows = [[labels.show(asset), *_cells(x, ".1%")] for asset, *x in shown.itertuples()]
    if len(shown) < (sizes > 0).sum():
        rows.append(["Others", *_cells(table.drop(shown.index).sum(), ".1%")])
    return [
        plot,
        f"Out of sample, its risk was {ratio:.2f} times what the rebalances forecast.",
        Grid(["Asset", "Mean weight", "Forecast risk share", "Realized risk share"], [rows]),
    ]


def _costs(run: Backtest) -> Grid:
    periods, names = frequency(run.returns.index), [*run.holdings]
    figures = {
        "Bought and sold": run.turnover.sum() / len(run.returns),
        "Cost of trading": run.costs.mean(),
        "Interest and fees, earned if positive": run.financing.mean(),
    }
    rows = [[label, *_cells(periods * x[names], ".2%")] for label, x in figures.items()]
    span = "a year" if has_dates(run.returns.index) else "a period"
    return Grid([f"Of wealth, {span}", *map(str, names)], [rows])
