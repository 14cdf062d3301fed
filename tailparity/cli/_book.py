"""The subcommand `book`: from files of positions and of prices to the risk report."""

import re
import sys
from dataclasses import asdict, dataclass, fields
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

import tailparity as tp
from tailparity import io
from tailparity._core import checks, labels
from tailparity._core.calendar import parse_span
from tailparity._core.display import escape_controls, get_document
from tailparity._core.document import Paragraph, tabulate
from tailparity.book import list_awaited_prices, list_past_dates, read_limits, to_plain
from tailparity.cli import _data, _market, _options, _positions
from tailparity.cli._building import build_estimator
from tailparity.cli._intervals import check_intervals
from tailparity.cli._output import Result
from tailparity.cli._parsing import expand_percent, parse_named_numbers, refuse_unused
from tailparity.cli._positions import DATE_FIELD, BookBuilder
from tailparity.market import cut_market
from tailparity.report import WORKBOOK, build_document, choose_file_kind, choose_title, render_file


@dataclass(frozen=True)
class BookOptions:
    """All the groups of options that `book` takes."""

    positions: _options.Positions
    market: _options.Market
    report: _options.Report
    daily: _options.Daily
    intervals: _options.Intervals
    factors: _options.Factors
    data: _options.Data


def report_on_book(files: list[Path] | None, groups: BookOptions, warnings: list[str]) -> Result:
    """Read the book and its market, and make its report. `warnings` grows as they are given."""
    positions = groups.positions
    if positions.ledger and positions.positions is not None:
        return _show_ledger(_positions.read_file(positions.positions, positions, None)[None])
    _check_options(files, groups)
    history = None if groups.daily.history is None else tp.RiskHistory(groups.daily.history)
    with io.record_digests() as digests:
        run = _Run(files or [], groups, history)
    of_reading = [*warnings]
    if groups.daily.since is not None:
        run.fill_history(digests)
    report = run.report(digests)

    reports = [*report.values()] if isinstance(report, tp.FundReports) else [report]
    for each in reports:
        each.tables()  # which gives the warnings of every step
        each.warnings[:] = dict.fromkeys([*of_reading, *map(escape_controls, each.warnings)])
        each.audit["flags"] = _list_flags(groups)
    page = partial(build_document, report)
    workbook = groups.report.workbook
    records = [
        row if groups.daily.by is None else {"fund": each.name} | row
        for each in reports
        for row in each.positions.reset_index().to_dict("records")
    ]
    return Result(
        report.to_dict(),
        records,
        get_document(report),
        page,
        files=[] if workbook is None else [render_file(page(workbook), workbook, "")],
        title=choose_title(report),
        commit=None if history is None else partial(_record, history, report),
        is_breach=report.breached,
    )


def _record(history: tp.RiskHistory, report: tp.BookReport | tp.FundReports) -> None:
    for fund, date in history.record(report):
        print(f"Replaced the entry of {date} for {escape_controls(fund)}", file=sys.stderr)


def _check_options(files: list[Path] | None, groups: BookOptions) -> None:
    positions = groups.positions
    options = groups.report
    daily = groups.daily
    if (not files and groups.market == _options.Market()) or positions.positions is None:
        raise tp.InputError("Give a file of prices, and the holdings with --positions FILE.")
    refuse_unused({"log": groups.data.log, "assets": groups.data.assets}, "another subcommand")
    if options.workbook and choose_file_kind(options.workbook) is not WORKBOOK:
        raise tp.InputError("Give --workbook a name that ends in .xlsx.")
    if groups.factors.factors and groups.factors.pca is not None:
        raise tp.InputError("Give one of --factors and --pca.")
    check_intervals(groups.intervals)
    if daily.history is None:
        refuse_unused({"since": daily.since, "actual_pnl": daily.actual_pnl}, "--history")
    if not daily.limit:
        refuse_unused({"warn_at": daily.warn_at is not None}, "--limit")
    if daily.by is not None:
        of_one = {"name": daily.name, "cash": positions.cash, "trade": options.trade}
        refuse_unused(of_one, "a run for one fund, without --by")


class _Run:
    """All that the options name, read once: each date's funds, the market and the settings."""

    def __init__(
        self, files: list[Path], groups: BookOptions, history: tp.RiskHistory | None
    ) -> None:
        self._daily = groups.daily
        self._history = history
        options = _parse_report_options(groups)
        self._options = options
        intervals = groups.intervals
        self._interval_options = {
            "interval": intervals.interval,
            "n_resamples": intervals.resamples,
            "n_jobs": intervals.jobs,
        }
        self._paths = _list_position_files(groups)
        self._exports = {
            date: _positions.read_file(path, groups.positions, groups.daily.by)
            for date, path in self._paths.items()
        }
        benchmark, benchmark_currencies = _positions.read_benchmark(groups.positions.benchmark)
        exports = [x for funds in self._exports.values() for x in funds.values()]
        self._builder = BookBuilder.prepare(groups.positions, exports, benchmark)

        # Only the columns that matter are read, so that no other's gaps and faults stop the run.
        names = self._builder.list_prices()
        names += [*(options["trades"] or ()), *options["stand_ins"].values()]
        names += [name for shock in (options["shocks"] or {}).values() for name in shock]
        names += [limit.subject for limit in options["limits"] if limit.is_on_holding]
        names += [] if history is None else list_awaited_prices(history)
        model = _options.Model(groups.report.model, mean=groups.report.mean)
        self._model = build_estimator(model, groups.data.missing)
        currencies = _parse_pairs(groups.market.price_currency, "--price-currency", "BP.L=GBp")
        if groups.market.fx:
            currencies = benchmark_currencies | currencies
        self._source = _market.read_source(
            files, names, currencies, groups.market, groups.data, self._model
        )
        if groups.factors.factors:
            options["factors"] = _data.read_factors(
                self._source.returns, groups.factors, groups.data
            )

    def _require_market(self) -> tp.Market:
        if not isinstance(self._source.market, tp.Market):
            raise tp.InputError(f"--since and {DATE_FIELD} need files of prices with dates.")
        return self._source.market

    def _build_books(self, date: pd.Timestamp | None) -> dict[Any, tp.Book]:
        """Return each fund's book from the file of a date; None is the only file."""
        prices = self._source.last_prices
        if date is not None and prices is not None:
            prices = self._require_market().prices[: labels.show(date)].ffill().iloc[-1]
        return {name: self._builder.build(x, prices) for name, x in self._exports[date].items()}

    def _select_options(self, digests: dict[str, str], date: pd.Timestamp | None) -> dict[str, Any]:
        """Return the options of one date's report, whose inputs are no other date's positions."""
        others = {str(path) for key, path in self._paths.items() if key != date}
        inputs = {name: digest for name, digest in digests.items() if name not in others}
        return self._options | {"inputs": inputs}

    def fill_history(self, digests: dict[str, str]) -> None:
        """Record the dates from --since up to the one that is reported."""
        assert self._history is not None
        market = self._require_market()
        dates = [*self._paths]
        added = []
        for date in dates if None in dates else dates[:-1]:
            books = self._build_books(date)
            days = [date] if date else list_past_dates([*books.values()][-1], market)
            added += self._history.fill(
                dict.fromkeys(days, books.get(None, books)),
                market,
                self._model,
                since=self._daily.since,
                name=self._daily.name,
                **self._select_options(digests, date),
            )
        print(f"Filled in {len(added)} earlier dates", file=sys.stderr)

    def report(self, digests: dict[str, str]) -> tp.BookReport | tp.FundReports:
        """Report on the last date."""
        date = [*self._paths][-1]
        books = self._build_books(date)
        for name, book in books.items():
            _positions.announce_book(book, self._exports[date][name], name)
        market = self._source.market
        if date is not None:
            market = cut_market(self._require_market(), labels.show(date))
        options = self._select_options(digests, date)
        options |= self._interval_options
        if self._daily.by is not None:
            return tp.report_funds(books, market, self._model, **options)
        return books[None].report(market, self._model, name=self._daily.name, **options)


def _list_position_files(groups: BookOptions) -> dict[pd.Timestamp | None, Path]:
    """Return the one file of positions; or by date, those from --since to --end."""
    pattern = groups.positions.positions
    assert pattern is not None
    if DATE_FIELD not in str(pattern):
        return {None: pattern}
    since = groups.daily.since
    if since is None:
        raise tp.InputError(f"{DATE_FIELD} in --positions is for filling a history. Add --since.")
    first, last = parse_span((since, groups.data.end or "2200"), "--since and --end")
    files = {
        x: path for x, path in _positions.list_dated_files(pattern).items() if first <= x <= last
    }
    if not files:
        raise tp.InputError(f"No file {pattern} is dated from {since} on. Give an earlier --since.")
    return {**files}  # type: ignore[dict-item]


def _parse_report_options(groups: BookOptions) -> dict[str, Any]:
    """Return the keyword arguments of `Book.report`."""
    options = groups.report
    daily = groups.daily
    warn_at = 0.8 if daily.warn_at is None else daily.warn_at
    return {
        "levels": options.level or (0.99, 0.975),
        "horizons": [checks.horizon(x, "--horizon") for x in options.horizon or (1, 10)],
        "trades": parse_named_numbers(options.trade, "--trade", "AAPL=-20000") or None,
        "shocks": {entry: _parse_shock(entry) for entry in options.shock or []} or None,
        "replays": {entry: _parse_span(entry) for entry in options.replay or []} or None,
        "stand_ins": _parse_pairs(options.stand_in, "--stand-in", "XLC=VOX"),
        "factors": groups.factors.pca,
        "backtest": options.backtest,
        "holidays": groups.data.holidays,
        "window": options.window,
        "stressed": None if options.stressed == "none" else options.stressed,
        "limits": read_limits(daily.limit, warn_at),
        "warn_at": warn_at,
        "history": daily.history,
        "actual_pnl": None if daily.actual_pnl is None else io.read_pnl(daily.actual_pnl),
    }


def _list_flags(groups: BookOptions) -> dict[str, Any]:
    """Return the flags that differ from their defaults, for the audit."""
    flags = {}
    for field in fields(groups):
        group = getattr(groups, field.name)
        defaults = asdict(type(group)())
        for name, value in asdict(group).items():
            if value != defaults[name] and value != []:
                flags[f"--{name.replace('_', '-')}"] = to_plain(value)
    return flags


def _show_ledger(export: io.Positions) -> Result:
    records = export.ledger.reset_index().to_dict("records")
    shown = export.ledger.assign(counted=export.ledger["counted"].map({True: "yes", False: "no"}))
    table = tabulate(shown.rename(columns=str.capitalize), ",.2f", corner="Line")
    content = {"ledger": records, "guesses": [*export.guesses]}
    return Result(content, records, [table, *map(Paragraph, export.guesses)])


def _parse_pairs(entries: list[str] | None, option: str, example: str) -> dict[Any, str]:
    """Parse an option that is NAME=VALUE, or NAME,NAME=VALUE."""
    pairs: dict[Any, str] = {}
    for entry in entries or []:
        names, _, value = (part.strip() for part in entry.rpartition("="))
        if not (names and value):
            raise tp.InputError(f"Cannot use {option} {entry!r}. Write it as {option} {example}.")
        pairs |= {name.strip(): value for name in names.split(",")}
    return pairs


def _parse_shock(entry: str) -> dict[str, float]:
    """Parse --shock, whose moves may be in percent, basis points or volatility points."""
    in_percent = re.sub(r"(?<=\d) ?pts?(?=,|$)", "%", entry, flags=re.IGNORECASE)
    in_percent = re.sub(r"(?<=\d) ?bps?(?=,|$)", "e-4", in_percent, flags=re.IGNORECASE)
    return parse_named_numbers(
        [*map(expand_percent, in_percent.split(","))], "--shock", "AAPL=-0.2"
    )


def _parse_span(entry: str) -> tuple[str, str]:
    first, _, last = entry.partition(":")
    return first, last or first
