"""The plots of a book's page: contributions, the VaR's history, the P&L's law, stress losses."""

from collections.abc import Hashable, Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from tailparity._core.document import Figure, format_level
from tailparity.book import Charts
from tailparity.distributions import UnivariateLaw
from tailparity.report._canvas import (
    BLUE,
    GREY,
    LIGHT_GREY,
    ORANGE,
    apply_style,
    locate_rows,
    prepare_axes,
    shorten_label,
)

_RED = "#b3261e"
_WIDTH = 4.2  # inches; at this size the letters can be read on a phone
_HEIGHT = 2.8
_MOST_BARS = 10
_LONGEST_NAME = 26
_N_BINS = 80
_MOST_MARKED = 70  # dates, up to which each has a bar and a dot


def draw_charts(charts: Charts) -> list[Figure]:
    """Return the plots for which a report has the figures."""
    plots = [partial(_plot_contributions, charts.contributions, charts.intervals, charts.level)]
    if len(charts.history) > 1:
        plots.append(partial(_plot_history, charts.history, charts.history_title))
    if charts.pnl is not None:
        plots.append(partial(_plot_pnl, charts.pnl, charts.level, charts.period))
    if len(charts.scenarios):
        plots.append(partial(_plot_scenarios, charts.scenarios, charts.doubted))
    return [Figure(plot, is_narrow=True) for plot in plots]


def draw_funds(fractions: pd.Series, charts: Mapping[str, Charts]) -> list[Figure]:
    """Return the plots that compare several funds, given each one's VaR over its value."""
    fractions = fractions.dropna()
    lines = {name: x.history["var_of_value"].dropna() for name, x in charts.items()}
    lines = {name: line for name, line in lines.items() if len(line) > 1}
    plots = [partial(_plot_fund_risks, fractions)] if len(fractions) else []
    if 0 < len(lines) <= _MOST_BARS:
        plots.append(partial(_plot_fund_histories, lines))
    return [Figure(plot, is_narrow=True) for plot in plots]


def _abbreviate(amount: float, _: object = None) -> str:
    """Return money in three digits, as in 1.25m."""
    amount = float(f"{amount:.3g}")
    for size, suffix in (1e9, "bn"), (1e6, "m"), (1e3, "k"):
        if abs(amount) >= size:
            return f"{amount / size:g}{suffix}"
    return f"{amount:zg}"


def _prepare(title: str, **options: Any) -> Any:
    ax = prepare_axes(None, "", height=_HEIGHT, width=_WIDTH, **options)
    ax.set_title(title, loc="left", alpha=0)  # which keeps its room, and names the picture
    ax.figure.text(0.01, 0.985, title, va="top", fontsize=10, fontweight="bold")
    return ax


def _draw_bars(
    title: str,
    amounts: pd.Series,
    colours: Any,
    texts: list[str],
    intervals: pd.DataFrame | None = None,
) -> Any:
    """Draw a bar for each amount, with its text beyond it, and beyond any interval."""
    ax = _prepare(title)
    places = np.arange(len(amounts))
    ax.barh(places, amounts.to_numpy(), color=colours, height=0.7)
    ax.set_yticks(places, [*map(shorten_label, amounts.index)])
    spans = amounts.to_frame("amount")
    if intervals is not None:
        spans = spans.join(intervals)
        ax.hlines(places, spans["low"], spans["high"], "black", linewidth=1)
    for place, text, (_, span) in zip(places, texts, spans.iterrows(), strict=True):
        is_left = span["amount"] < 0
        end = span.min() if is_left else span.max()
        side = "right" if is_left else "left"
        ax.text(end, place, f" {text} ", ha=side, va="center", fontsize=8)
    ax.set_ylim(max(len(amounts), 4) - 0.4, -0.6)
    ax.axvline(0, color=GREY, linewidth=0.8)
    low = min(spans.min().min(), 0)
    high = max(spans.max().max(), 0)
    room = 0.3 * (high - low) or 1
    ax.set_xlim(low - room * (low < 0), high + room * (high > 0 or low == 0))
    ax.spines[["left", "bottom"]].set_visible(False)
    ax.tick_params(left=False, bottom=False, labelbottom=False)
    return ax


@apply_style
def _plot_contributions(
    contributions: pd.Series, intervals: pd.DataFrame | None, level: float
) -> Any:
    order = np.argsort(-contributions.abs().to_numpy(), kind="stable")
    n_named = len(order) if len(order) <= _MOST_BARS else _MOST_BARS - 1
    shown = contributions.iloc[order[:n_named]].sort_values(ascending=False)
    texts = [*map(_abbreviate, shown)]
    others = contributions.iloc[order[n_named:]]
    if len(others):  # without a bar, which would dwarf the rest
        shown = pd.concat([shown, pd.Series({f"{len(others)} others": 0.0})])
        texts.append(f"{_abbreviate(others.sum())} together")
    title = f"Contributions to the {format_level(level)} ES"
    return _draw_bars(title, shown, np.where(shown > 0, ORANGE, BLUE), texts, intervals)


@apply_style
def _plot_scenarios(gains: pd.Series, doubted: list[Hashable]) -> Any:
    shown = gains.nsmallest(_MOST_BARS)
    is_doubted = shown.index.isin(doubted)
    colours = np.where(is_doubted, LIGHT_GREY, np.where(shown < 0, ORANGE, BLUE))
    shown.index = pd.Index([*map(_shorten_scenario, shown.index)])
    title = "P&L under stress" + (" (grey rests on betas)" if is_doubted.any() else "")
    return _draw_bars(title, shown, colours, [*map(_abbreviate, shown)])


def _shorten_scenario(name: object) -> str:
    """Cut a long name in its middle, since a shock's ends in its size."""
    text = str(name)
    return text if len(text) <= _LONGEST_NAME else f"{text[: _LONGEST_NAME - 8]}…{text[-7:]}"


@apply_style
def _plot_history(history: pd.DataFrame, title: str) -> Any:
    ax = _prepare(title)
    dates = locate_rows(history.index)
    is_short = len(history) <= _MOST_MARKED
    losses = -history["pnl"]
    is_breach = (losses > history["var"]).to_numpy()
    ax.vlines(dates, 0, losses.clip(lower=0), LIGHT_GREY, linewidth=3 if is_short else 0.7)
    ax.plot([], [], color=LIGHT_GREY, linewidth=3, label="Next loss")
    ax.plot(dates, history["var"], color=BLUE, marker="." * is_short, linewidth=1.2, label="VaR")
    if "limit" in history:
        ax.plot(dates, history["limit"], "--", color=_RED, linewidth=1, label="Limit")
    if is_breach.any():
        ax.plot(dates[is_breach], losses[is_breach], "o", color=ORANGE, ms=3.5, label="Breach")
    ax.yaxis.set_major_formatter(_abbreviate)
    ax.set_ylim(0, 1.22 * ax.get_ylim()[1])
    _mark_dates(ax, dates)
    ax.legend(loc="upper left", ncols=4, fontsize=8, columnspacing=0.9, handlelength=1.3)
    return ax


def _mark_dates(ax: Any, dates: Any) -> None:
    """Label a few of the dates themselves, since a short history has no round ones."""
    if isinstance(dates, pd.DatetimeIndex):
        marked = dates[np.unique(np.linspace(0, len(dates) - 1, 4).round().astype(int))]
        is_short = dates[-1] - dates[0] < pd.Timedelta(days=300)
        ax.set_xticks(marked, marked.strftime("%d %b" if is_short else "%b %Y"))


@apply_style
def _plot_pnl(law: UnivariateLaw, level: float, period: str) -> Any:
    ax = _prepare(f"Forecast of the next {period}'s P&L")
    var = float(law.value_at_risk(level))
    es = float(law.expected_shortfall(level))
    reach = 1.3 * max(abs(es), float(law.std()))
    step = 2 * reach / _N_BINS
    edges = -var + step * np.arange(-round((reach - var) / step), round((reach + var) / step) + 1)
    masses = np.diff(law.cdf(edges))
    colours = np.where(edges[1:] <= -var + step / 2, ORANGE, LIGHT_GREY)
    ax.bar(edges[:-1], masses, step, align="edge", color=colours, linewidth=0)
    for name, loss, height in ("VaR", var, 0.8), ("ES", es, 0.55):
        ax.axvline(-loss, ymax=height, color=BLUE, linewidth=1)
        place = ax.get_xaxis_transform()
        ax.text(
            -loss, height, f"{name}\n{_abbreviate(loss)}", transform=place, ha="center", va="bottom"
        )
    ax.xaxis.set_major_formatter(_abbreviate)
    ax.locator_params(axis="x", nbins=6)
    ax.spines["left"].set_visible(False)
    ax.set_yticks([])
    return ax


@apply_style
def _plot_fund_risks(fractions: pd.Series) -> Any:
    shown = fractions.nlargest(_MOST_BARS)
    return _draw_bars("VaR over value", shown, BLUE, [f"{x:.2%}" for x in shown])


@apply_style
def _plot_fund_histories(lines: Mapping[str, pd.Series]) -> Any:
    ax = _prepare("One period's VaR over value", percent="y")
    for name, line in lines.items():
        ax.plot(line.index, line, linewidth=1.2, label=shorten_label(name))
    ax.set_ylim(bottom=0)
    _mark_dates(ax, max((line.index for line in lines.values()), key=len))
    ax.legend(fontsize=8, handlelength=1.3)
    return ax
