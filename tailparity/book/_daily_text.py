"""The words and tables for a daily process: limits, the change of VaR, tests, hedges, the audit."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import pandas as pd

from tailparity._core import labels
from tailparity._core.document import (
    Block,
    Heading,
    Number,
    Paragraph,
    Row,
    Table,
    Tile,
    Tone,
    format_level,
)
from tailparity.backtest import RiskBacktest
from tailparity.book._formats import Formats
from tailparity.book._limits import BROKEN, TAIL_MEASURES, Limit

_TONES: dict[str, Tone] = {
    "ok": "plain",
    "warning": "warning",
    "breach": "alarm",
    "unknown": "alarm",
}
_STATUSES = {"ok": "Within", "warning": "Warning", "breach": "BREACH", "unknown": "NO FIGURE"}
_MEASURES = {
    "var": "VaR",
    "es": "ES",
    "relative_var": "VaR over the benchmark's",
    "active_var": "Active VaR",
    "active_es": "Active ES",
    "stressed_var": "Stressed VaR",
    "tracking_error": "Tracking error",
    "gross": "Gross exposure",
    "net": "Net exposure",
    "weight": "Weight of",
    "exposure": "Exposure to",
    "risk_share": "Risk share of",
    "stress": "Loss in",
}
_CAUSES = {
    "positions": "Trades and drift",
    "volatility": "Volatility",
    "correlation": "Correlation",
    "mean": "Expected P&L",
    "remainder": "Tail shape and the rest",
}
_N_SPELT_OUT = 2  # breaches
_N_BEHIND = 3  # positions that are named for each cause
_NOTABLE = 0.05  # of the largest part, for a position or a cause to be named
_SIGNIFICANCE = 0.05
_E_ALARM = 1 / _SIGNIFICANCE
_BASEL_ROWS = 250
_FEWEST_TAIL_ROWS = 2  # beyond the VaR, below which a window is said to be short
_N_BREACHES = 10  # the latest, which a table shows
_N_LISTED = 12  # entries of one option that the page's audit shows


def _name_limit(limit: Limit, subject: str, formats: Formats) -> str:
    """Return what a limit is on, in words. `subject` is what it was judged by."""
    name = _MEASURES[limit.measure]
    if limit.measure in TAIL_MEASURES:
        return f"{name}, {formats.horizon(limit.horizon)}, {format_level(limit.level)}"
    if not limit.subject:
        return name
    is_named = subject.casefold() in ("", limit.subject.casefold())
    return f"{name} {limit.subject}" + ("" if is_named else f" ({subject})")


def _format_figure(limit: Limit, figure: float, formats: Formats) -> Number:
    if limit.measure == "relative_var":
        return Number(figure, ".2f")
    return Number(figure, ".2%" if limit.is_fraction else formats.spec)


def _format_bound(limit: Limit, formats: Formats) -> str:
    if limit.measure == "relative_var":
        return f"{limit.bound:g}"
    return format_level(limit.bound) if limit.is_fraction else format(limit.bound, formats.spec)


def describe_breaches(limits: Sequence[Limit], table: pd.DataFrame, formats: Formats) -> list[str]:
    """Return a sentence for each limit that is broken, or that has no figure."""
    sentences = []
    for limit, row in zip(limits, table.to_dict("records"), strict=True):
        name = _name_limit(limit, row["subject"], formats)
        if row["status"] == "breach":
            figure = _format_figure(limit, row["figure"], formats)
            side = "over" if limit.is_upper else "under"
            bound = _format_bound(limit, formats)
            sentences.append(f"{name}: {figure} is {side} its limit of {bound}.")
        elif row["status"] == "unknown":
            sentences.append(f"{name}: the prices give no figure, so its limit counts as breached.")
    return sentences


def raise_alarm(sentences: Sequence[str], fund: str = "") -> Iterator[Paragraph]:
    """Yield the breaches in one paragraph. Of many, the table of limits has the figures."""
    text = " ".join(sentences)
    if len(sentences) > _N_SPELT_OUT:
        names = (sentence.rpartition(": ")[0] for sentence in sentences)
        text = f"{len(sentences)} limits are breached: {'; '.join(names)}."
    if sentences:
        yield Paragraph(f"{fund}. {text}" if fund else text, "alarm")


def tabulate_limits(limits: Sequence[Limit], table: pd.DataFrame, formats: Formats) -> Table:
    """Return the limits, the most used first."""
    order = table["utilization"].fillna(math.inf).sort_values(ascending=False, kind="stable").index
    rows: list[Row] = []
    for place, row in zip(order, table.loc[order].to_dict("records"), strict=True):
        limit = limits[place]
        used = row["utilization"]
        rows.append(
            [
                _name_limit(limit, row["subject"], formats),
                _format_figure(limit, row["figure"], formats),
                ("" if limit.is_upper else "at least ") + _format_bound(limit, formats),
                Number(used if math.isfinite(used) else math.nan, ".0%"),
                _STATUSES[row["status"]],
            ]
        )
    tones = [_TONES[status] for status in table["status"][order]]
    return Table(["Limits", "Now", "Limit", "Used", "Status"], rows, name="limits", tones=tones)


def summarize_limits(table: pd.DataFrame) -> Tile:
    """Return the state of all the limits in a few words."""
    if table.empty:
        return Tile("Limits", "None set")
    n_breaches = table["status"].isin(BROKEN).sum()
    n_warnings = (table["status"] == "warning").sum()
    if n_breaches:
        remark = f"of {len(table)}" + (f"; {n_warnings} in warning" if n_warnings else "")
        return Tile("Limits", f"{n_breaches} breached", remark, "alarm")
    remark = f"The fullest is {table['utilization'].max():.0%} used"
    if n_warnings:
        return Tile("Limits", f"{n_warnings} in warning", remark, "warning")
    return Tile("Limits", "All met", remark, "good")


def describe_change(now: float, before: float, formats: Formats) -> str:
    """Return a change as in "+15,000 (+12.0%)"."""
    relative = f" ({now / before - 1:+z.1%})" if before > 0 else ""
    return formats.signed(now - before) + relative


def _name_largest(parts: pd.Series, formats: Formats) -> str:
    largest = parts.sort_values(key=abs, ascending=False, kind="stable").iloc[:_N_BEHIND]
    largest = largest[largest.abs() >= _NOTABLE * largest.abs().max()]
    named = ((name, formats.signed(amount)) for name, amount in largest.items())
    return ", ".join(f"{name} {text}" for name, text in named if text.strip("+0."))


def explain_change(table: pd.DataFrame, date: str, formats: Formats) -> Paragraph:
    """Return the change of VaR and its main causes, in one sentence."""
    causes = table[[*_CAUSES]].sum()
    total = causes.sum()
    size = formats.money(abs(total), with_share=False)
    causes = causes.sort_values(key=abs, ascending=False, kind="stable")
    notable = causes[causes.abs() > 2 * _NOTABLE * causes.abs().max()]
    if not formats.signed(causes.iloc[0]).strip("+0."):
        return Paragraph(f"VaR is as it was on {date}.")
    parts = [
        f"{_CAUSES[str(x)].lower().replace('p&l', 'P&L')} {formats.signed(y)}"
        for x, y in notable.items()
    ]
    parts[0] += f" (led by {table[causes.index[0]].mul(causes.iloc[0]).idxmax()})"
    direction = "risen" if total > 0 else "fallen"
    return Paragraph(f"VaR has {direction} by {size} since {date}: {'; '.join(parts)}.")


def write_change(table: pd.DataFrame, date: str, formats: Formats) -> Iterator[Block]:
    """Yield the change of VaR by cause, with the positions behind each."""
    rows: list[Row] = [
        [
            title,
            Number(table[cause].sum(), f"+{formats.spec}"),
            _name_largest(table[cause], formats),
        ]
        for cause, title in _CAUSES.items()
    ]
    total: Row = [f"Since {date}", Number(table["total"].sum(), f"+{formats.spec}"), ""]
    yield Heading("Why the VaR changed")
    yield Table(["Cause", "Change in VaR", "Mostly from"], rows, [total], name="change")
    largest = table.sort_values("positions", key=abs, ascending=False, kind="stable")
    largest = largest[largest["positions"].abs() > _NOTABLE * table[[*_CAUSES]].sum().abs().max()]
    moves = [
        f"{name} from {row['previous_exposure']:{formats.spec}} to {row['exposure']:{formats.spec}}"
        for name, row in largest.iloc[:_N_BEHIND].iterrows()
    ]
    if moves:
        yield Paragraph(f"The exposures behind the trades and drift: {'; '.join(moves)}.")


def write_hedges(hedges: pd.DataFrame, what: str, formats: Formats) -> Iterator[Block]:
    """Yield the trades that would lower ES most. `what` names that ES."""
    if hedges.empty:
        return
    rows: list[Row] = []
    for name, row in hedges.iterrows():
        fraction = row["fraction"]
        if fraction == -1:
            action = f"Close {labels.show(name)}"
        elif not math.isnan(row["contracts"]):
            verb = "Buy" if row["contracts"] > 0 else "Sell"
            plural = "" if abs(row["contracts"]) == 1 else "s"
            action = f"{verb} {abs(row['contracts']):,.0f} contract{plural} of {labels.show(name)}"
        elif fraction < -1:
            action = f"Reverse {labels.show(name)}, to {-fraction - 1:.0%} of its size"
        else:
            verb = "Raise" if fraction > 0 else "Cut"
            action = f"{verb} {labels.show(name)} by {abs(fraction):.0%}"
        amounts = [Number(row["trade"], f"+{formats.spec}"), Number(row["es"], formats.spec)]
        rows.append([action, *amounts, Number(row["es_change"], formats.spec)])
    yield Paragraph(f"Each of these trades alone would lower {what} most, before its cost:")
    yield Table(["Trade", "In exposure", "ES after it", "Change in ES"], rows, name="hedges")


def write_stressed_risk(table: pd.DataFrame, is_worst: bool, formats: Formats) -> Iterator[Block]:
    """Yield the stressed VaR, and say if its window is too short for its level."""
    first = table.iloc[0]
    window = f"{first['first']} to {first['last']}"
    if is_worst:
        window = f"its worst year, {window}"
    text = (
        f"Stressed VaR, of today's book under the {first['n_rows']} {formats.period}s of {window}"
    )
    if table["var"].isna().all():
        yield Paragraph(
            f"{text}, has no figure: too much of the book has no prices then.", "warning"
        )
        return
    yield Paragraph(f"{text}:")
    yield formats.tabulate_by_horizon(table)
    if first["n_rows"] * (1 - table["level"].max()) < _FEWEST_TAIL_ROWS:
        yield Paragraph(
            "So few rows say little of so high a level: the figure is about the worst loss in "
            "the window.",
            "note",
        )


def tabulate_tests(tests: Mapping[str, RiskBacktest], period: str) -> Iterator[Block]:
    """Yield the tests of VaR, of clustering and of ES in words, a column for each backtest."""
    columns = {
        title: _judge(test, period) for title, test in tests.items() if len(test.returns) > 1
    }
    if not columns:
        return
    table = pd.DataFrame(columns).dropna(how="all").fillna("")
    rows: list[Row] = [[str(name), *cells] for name, *cells in table.itertuples(name=None)]
    is_failed = table.map(lambda x: x.startswith(("No", "Red", "Yellow"))).any(axis=1)
    tones: list[Tone] = ["warning" if x else "plain" for x in is_failed]
    yield Table(["Test", *table.columns], rows, name="tests", tones=tones)


def _judge(test: RiskBacktest, period: str) -> dict[str, str]:
    summary = test.summary()
    n_rows = summary["n_rows"]
    n_breaches = summary["breaches"]
    expected = n_rows * (1 - test.level)

    def answer(p_value: float, fault: str) -> str:
        words = f"No, {fault}" if p_value < _SIGNIFICANCE else "Yes"
        return f"{words} (p {'< 0.001' if p_value < 0.001 else f'= {p_value:.2g}'})"

    too = "too many" if n_breaches > expected else "too few"
    verdicts = {
        "Breaches": f"{n_breaches} in {n_rows} {period}s; {expected:.1f} expected",
        "Is that within chance? (Kupiec)": answer(summary["kupiec_p"], too),
    }
    if n_breaches > 1:
        clustering = answer(summary["independence_p"], "they cluster")
        verdicts["Are they spread out? (Christoffersen)"] = clustering
    if n_breaches:
        losses = -test.returns[test.breaches]
        depth = (losses / test.expected_shortfall[test.breaches]).mean()
        verdicts["Their mean loss, over ES"] = f"{depth:.2f}"
    if "es_p" in summary:
        fault = "too low" if summary["es_z"] > 0 else "too high"
        verdicts["Was ES right? (Du and Escanciano)"] = answer(summary["es_p"], fault)
    else:
        highest = test.e_process().max()
        words = "No" if highest >= _E_ALARM else "Yes, so far"
        verdicts["Was ES high enough? (e-test)"] = f"{words} (e = {highest:.3g})"
    if period in ("day", "period") and n_rows >= _BASEL_ROWS:  # its zones are for a year of days
        verdicts[f"Basel traffic light, last {_BASEL_ROWS}"] = str(
            summary["traffic_light"]
        ).capitalize()
    return verdicts


def write_published(
    table: pd.DataFrame, tests: Mapping[str, RiskBacktest], level: float, formats: Formats
) -> Iterator[Block]:
    """Yield the test of the VaR that earlier reports gave."""
    if table.empty:
        return
    period = formats.period
    text = (
        f"The history has one {period}'s {format_level(level)} VaR for {len(table)} earlier "
        f"date{'s' * (len(table) > 1)}, from {table.index[0]}. Held P&L is that of the positions "
        f"as they were then, over the next {period}."
    )
    n_backfilled = table["backfilled"].sum()
    if n_backfilled:
        text += f" {n_backfilled} of them were filled in afterwards, and so not published."
    yield Heading("Backtest of the published VaR")
    yield Paragraph(text)
    yield from tabulate_tests({f"{x.capitalize()} P&L": test for x, test in tests.items()}, period)
    lowest = table[["held_pnl", "actual_pnl"]].min(axis=1)
    breaches = table[lowest < -table["var"]].set_index("next_date").iloc[-_N_BREACHES:]
    if len(breaches):
        shown = formats.tabulate(breaches, "Breach on", ["var", "es", "held_pnl", "actual_pnl"])
        yield replace(shown, name="breaches")
    for note, rows in table[table["note"] != ""].groupby("note", sort=False):
        fault = "is unknown" if rows["held_pnl"].isna().all() else "is approximate"
        dates = labels.listing(rows.index, _N_BEHIND)
        yield Paragraph(f"The held P&L after {dates} {fault}: {note}.", "warning")
    n_lacking = table["actual_pnl"].isna().sum()
    if 0 < n_lacking < len(table):
        yield Paragraph(f"The actual P&L is lacking for {n_lacking} of these dates.", "note")


def describe_last_outcome(table: pd.DataFrame, date: str, formats: Formats) -> Iterator[Paragraph]:
    """Yield a sentence on the period that has just ended, if the history has its VaR."""
    if table.empty or table["next_date"].iloc[-1] != date:
        return
    last = table.iloc[-1]
    kinds = {"held_pnl": "the positions that were held", "actual_pnl": "the fund in fact"}
    known = {words: last[key] for key, words in kinds.items() if pd.notna(last[key])}
    if known:
        results = (
            f"{who} {'gained' if pnl >= 0 else 'lost'} {abs(pnl):{formats.spec}}"
            for who, pnl in known.items()
        )
        is_breach = min(known.values()) < -last["var"]
        yield Paragraph(
            f"In the last {formats.period} {', and '.join(results)}, "
            f"{'which breaches the' if is_breach else 'against a'} VaR of "
            f"{last['var']:{formats.spec}}." + (f" But {last['note']}." if last["note"] else ""),
            "warning" if is_breach else "plain",
        )


def write_audit(audit: Mapping[str, Any]) -> Iterator[Block]:
    """Yield the version, the options and the files' checksums."""
    options = "; ".join(f"{key}: {_show_option(x)}" for key, x in audit["options"].items())
    lines = [f"Made by tailparity {audit['version']}, source {audit['source']}. {options}."]
    flags = (f"{flag} {_show_option(x)}" for flag, x in audit.get("flags", {}).items())
    if "flags" in audit:
        lines.append(f"The command's flags: {'; '.join(flags)}.")
    lines += [f"{file['name']} has the SHA-256 {file['sha256']}" for file in audit["inputs"]]
    yield Heading("Audit")
    yield from (Paragraph(line, "note") for line in lines)


def _show_option(option: Any) -> str:
    if isinstance(option, dict):
        return labels.listing((f"{x} = {_show_option(y)}" for x, y in option.items()), _N_LISTED)
    if isinstance(option, list):
        return labels.listing(map(_show_option, option), _N_LISTED)
    return f"{option:.6g}" if isinstance(option, float) and abs(option) < 1 else str(option)
