"""A report in words and short tables: the answer first, and the method last."""

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import pandas as pd

from tailparity._core import labels
from tailparity._core.calendar import spacing
from tailparity.allocation import OTHER
from tailparity.backtest import RiskBacktest
from tailparity.estimators import FilteredEstimator

if TYPE_CHECKING:
    from tailparity.book._report import BookReport

_LARGEST = 10  # positions that the first page shows
_PERIODS = {"daily ": "day", "weekly ": "week", "monthly ": "month"}
_TITLES = {
    "amount": "Position",
    "contribution": "Part of ES",
    "share": "Share",
    "es_without": "ES without it",
    "best_hedge": "Best hedge",
    "es_hedged": "ES then",
    "return_at_var": "Return at the VaR",
    "active": "Over benchmark",
    "active_contribution": "Part of active ES",
    "var": "VaR",
    "es": "ES",
    "var_of_value": "VaR, of value",
    "es_of_value": "ES, of value",
    "var_change": "Change in VaR",
    "es_change": "Change in ES",
    "gain_of_value": "Of value",
    "active_gain": "Against benchmark",
    "covered": "Own prices",
}
_FRACTIONS = "share", "weight", "return_at_var", "covered"
Part = str | pd.DataFrame | RiskBacktest


class Heading(str):
    """Of a section."""


class Caution(str):
    """A warning."""


class Lead(str):
    """The answer."""


class _Writer:
    def __init__(self, report: "BookReport") -> None:
        self.report, self.book = report, report.book
        self.period = _PERIODS.get(spacing(report._past.index), "period")
        self.level = f"{100 * report._levels[0]:.10g}%"
        self.digits = 0 if self.book.gross >= 10_000 else 2 if self.book.gross >= 20 else 4

    def number(self, amount: float) -> str:
        return f"{round(amount, self.digits) + 0.0:,.{self.digits}f}"

    def money(self, amount: float) -> str:
        share = f" ({amount / self.book.value:.1%})" if self.book.value > 0 else ""
        return (
            f"{self.number(amount)}{f' {self.book.currency}' if self.book.currency else ''}{share}"
        )

    def span(self, horizon: int) -> str:
        return f"{horizon} {self.period}{'s' if horizon > 1 else ''}"

    def shown(self, table: pd.DataFrame, corner: str, *columns: str) -> pd.DataFrame:
        """As text, without the columns that the table lacks or has no figure in."""

        def cell(column: str, x: Any) -> str:
            if isinstance(x, str) or math.isnan(x):
                return x if isinstance(x, str) else ""
            if column in _FRACTIONS or column.endswith("of_value"):
                return f"{x:.{0 if column == 'covered' else 1 if column == 'share' else 2}%}"
            return self.number(x)

        kept = [x for x in columns if x in table and table[x].notna().any()]
        cells = {_TITLES.get(x, x.capitalize()): [cell(x, y) for y in table[x]] for x in kept}
        return pd.DataFrame(cells, pd.Index([*map(labels.show, table.index)], name=corner))

    def tails(self, table: pd.DataFrame, *columns: str) -> pd.DataFrame:
        pairs = zip(table["horizon"], table["level"], strict=True)
        names = [f"{self.span(horizon)}, {100 * level:.10g}%" for horizon, level in pairs]
        columns = columns or ("var", "var_of_value", "es", "es_of_value")
        return self.shown(table.set_axis(names), "Loss in", *columns)

    def omission(self, name: Any, amount: float) -> str:
        if name in self.book._stated_in:
            return (
                f"{name}, {self.number(amount)} {self.book._stated_in[name]}, not even in the value"
            )
        if name in {*self.book._foreign}:
            return f"the exchange rate of {name}, on {self.money(amount)}"
        return f"{name}, {self.money(amount)}"

    def answer(self) -> Iterator[Part]:
        report, book, first = self.report, self.book, self.report.risk.iloc[0]
        as_of, chance = labels.show(report._past.index[-1]), 1 - first["level"]
        yield Lead(
            f"In the {self.span(int(first['horizon'])).removeprefix('1 ')} after {as_of}, there is "
            f"a {100 * chance:.10g}% chance of losing more than {self.money(first['var'])}. Such a "
            f"loss would average {self.money(first['es'])}."
        )
        if len(book.left_out):
            found = (self.omission(name, amount) for name, amount in book.left_out.items())
            yield Lead(f"Left out of every figure: {'; '.join(found)}.")
        yield from map(Caution, report._doubts)
        yield self.tails(report.risk)
        names = "long", "short", "gross", "net", "cash"
        sizes = "; ".join(f"{x} {self.number(getattr(book, x))}" for x in names)
        yield f"The book is worth {self.money(book.value).partition(' (')[0]}: {sizes}."
        if len(report.warnings) > len(report._doubts):
            yield Caution("There are warnings about the data. They stand under Method and data.")
        if report.what_if is not None and report._trades is not None:
            trades = (f"{name} {x:+,.0f}" for name, x in report._trades.items())
            yield Heading("After the trades")
            yield f"With {labels.listing(trades)}."
            yield self.tails(report.what_if, "var", "var_change", "es", "es_change")

    def sources(self) -> Iterator[Part]:
        report, held = self.report, self.report.positions[self.report.positions["amount"] != 0]
        largest = held.loc[held["contribution"].abs().nlargest(_LARGEST).index]
        largest = largest.sort_values("contribution", ascending=False)
        yield Heading("Where the risk comes from")
        yield (
            f"The largest part of one {self.period}'s {self.level} ES is that of "
            f"{labels.show(held.index[0])}, at {held['share'].iloc[0]:.1%}. "
            "A negative part is a hedge."
        ) + (
            f" These are the {_LARGEST} largest parts of {len(held)}; the page and CSV have all."
            if len(held) > _LARGEST
            else ""
        )
        columns = "amount", "contribution", "share"
        yield self.shown(largest, "Asset", *columns, "es_without", "best_hedge", "es_hedged")
        if (report.groups.index != OTHER).any():
            yield self.shown(
                report.groups[report.groups.index.isin(held["group"])], "Group", *columns
            )
        if report.factors is not None:
            yield self.shown(report.factors, "Factor", "exposure", *columns, "active_contribution")
        if report.active_risk is not None:
            of = "a year" if self.period != "period" else "a period"
            yield Heading("Against the benchmark")
            error, beta = report.tracking_error, report.beta
            yield f"The tracking error is {error:.2%} {of}, and beta is {beta:.2f}."
            yield self.tails(report.active_risk)
            top = report.positions.nlargest(_LARGEST // 2, "active_contribution")
            yield self.shown(top, "Asset", "active", "active_contribution")

    def stress(self) -> Iterator[Part]:
        report, gains = self.report, ("gain", "gain_of_value")
        yield Heading("Stress")
        if len(report.stress):
            yield "If these moved so, and the rest followed by today's betas:"
            yield self.shown(report.stress, "Shock", *gains, "active_gain")
        ranks = {"1": "Worst", "2": "Second worst"}
        names = {x: f"{ranks[x[-1]]} {x[:-2]}" for x in report.worst.index if x[-1] in ranks}
        past = pd.concat([report.replays, report.worst.loc[[*names]].rename(index=names)])
        spans = past["first"] + " to " + past["last"]
        past["dates"] = past["first"].where(past["first"] == past["last"], spans)
        has_gaps = (past["covered"] < 0.995).any()
        yield "If today's positions had been held then" + (
            ". An asset without prices then is taken to move with the others:" if has_gaps else ":"
        )
        yield self.shown(past, "Replay", *gains, "dates", "covered" if has_gaps else "")
        if len(report.replays) and self.period in ("week", "month"):
            yield f"A replay counts whole {self.period}s, so it can miss the lowest point."
        losers = report.positions.assign(loss=lambda x: x["amount"] * x["return_at_var"])
        moves = (f"{x} {y:+.1%}" for x, y in losers.nsmallest(5, "loss")["return_at_var"].items())
        when = "On a day" if self.period == "day" else f"In a {self.period}"
        yield f"{when} that loses the {self.level} VaR, expect {labels.listing(moves)}."

    def trust(self) -> Iterator[Part]:
        test = self.report.backtest
        if test is None:
            if self.report._request.backtest:
                yield Heading("Can you trust it?")
                yield "There are too few rows to test the forecasts on."
            return
        found = test.summary()
        expected = found["n_rows"] * (1 - test.level)
        verdict = "That is within chance."
        if found["kupiec_p"] < 0.05:
            word = "low" if found["breaches"] > expected else "high"
            verdict = f"That is beyond chance, so this VaR has been too {word}."
        if self.period in ("day", "period"):  # Basel's zones are for days
            verdict += f" Basel's zone is {found['traffic_light']}."
        yield Heading("Can you trust it?")
        yield (
            f"Over the last {found['n_rows']} {self.period}s, today's positions would have lost "
            f"more than their {self.level} VaR on {found['breaches']} of them, where "
            f"{expected:.1f} were expected. {verdict}"
        )
        yield test

    def method(self) -> Iterator[Part]:
        report, rows = self.report, self.report._past
        first, last = map(labels.show, rows.index[[0, -1]])
        is_usual = repr(report.model).startswith(FilteredEstimator.__name__)
        model = "The filtered model" if is_usual else repr(report.model)
        paths = f" Longer horizons rest on {report._n_paths:,} simulated paths."
        yield Heading("Method and data")
        yield (
            f"{model} was fitted to {len(rows)} {spacing(rows.index)}returns of {rows.shape[1]} "
            f"assets, {first} to {last}. VaR is the loss that is exceeded with the stated chance, "
            "and ES the mean loss beyond it. The best hedge is the trade in one asset that leaves "
            f"the least variance.{paths if max(report._horizons) > 1 else ''}"
        )
        yield from (Caution(x) for x in report.warnings if x not in report._doubts)
        if self.book._notes:
            yield f"Positions taken as others: {labels.listing(self.book._notes, 30)}."


def sections_of(report: "BookReport", with_all_positions: bool = False) -> list[Part]:
    """A backtest stands where its plot belongs."""
    writer = _Writer(report)
    parts = [
        *writer.answer(),
        *writer.sources(),
        *writer.stress(),
        *writer.trust(),
        *writer.method(),
    ]
    if with_all_positions:
        columns = "group", "amount", "contribution", "share", "es_without", "return_at_var"
        held = report.positions[report.positions["amount"] != 0]
        held = held if (held["group"] != OTHER).any() else held.drop(columns="group")
        parts += [Heading("All positions"), writer.shown(held, "Asset", *columns)]
    return parts
