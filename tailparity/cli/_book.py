"""The subcommand `book`: from a file of positions and files of prices to the risk report."""

import re
import sys
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, cast

import pandas as pd

import tailparity as tp
from tailparity import io
from tailparity._core import checks, labels
from tailparity._core.display import escape_controls, get_document
from tailparity._core.document import Paragraph, tabulate
from tailparity._core.labels import normalize_ticker
from tailparity.book import build_book
from tailparity.cli import _data, _market, _options
from tailparity.cli._building import build_estimator
from tailparity.cli._output import Result
from tailparity.cli._parsing import (
    expand_percent,
    parse_named_numbers,
    parse_number_or_text,
    refuse_unused,
)
from tailparity.report import WORKBOOK, build_document, choose_file_kind, render_file

# The library's options for a file of positions, as the command's flags.
_FLAGS = {
    "id_column": "--name-column",
    "value_column": "--size-column",
    "decimal": "--positions-decimal",
    "encoding": "--positions-encoding",
    "sheet": "--positions-sheet",
}


@dataclass(frozen=True)
class BookOptions:
    """All the groups of options that `book` takes."""

    positions: _options.Positions
    market: _options.Market
    report: _options.Report
    factors: _options.Factors
    data: _options.Data


def report_on_book(files: list[Path] | None, groups: BookOptions, warnings: list[str]) -> Result:
    """Read the book and its market, and make its report. `warnings` grows as they are given."""
    positions = groups.positions
    options = groups.report
    factors = groups.factors
    data = groups.data
    if positions.ledger and positions.positions is not None:
        return _show_ledger(_read_export(positions))
    if (not files and groups.market == _options.Market()) or positions.positions is None:
        raise tp.InputError("Give a file of prices, and the holdings with --positions FILE.")
    refuse_unused({"log": data.log, "assets": data.assets}, "another subcommand")
    if options.workbook and choose_file_kind(options.workbook) is not WORKBOOK:
        raise tp.InputError("Give --workbook a name that ends in .xlsx.")
    if factors.factors and factors.pca is not None:
        raise tp.InputError("Give one of --factors and --pca.")
    export = _read_export(positions)
    proxies = _parse_proxies(positions.map, export)
    benchmark, benchmark_currencies = _read_benchmark(positions.benchmark)
    horizons = [checks.horizon(horizon, "--horizon") for horizon in options.horizon or (1, 10)]
    trades = parse_named_numbers(options.trade, "--trade", "AAPL=-20000")
    shocks = {entry: _parse_shock(entry) for entry in options.shock or []}
    stand_ins = _parse_pairs(options.stand_in, "--stand-in", "XLC=VOX")

    # Only the columns that matter are read, so that no other's gaps and faults stop the run.
    unpriced = {*proxies, *(positions.leave_out or [])}
    rows = export.select("security", "bond", "future", "option").drop([*unpriced], errors="ignore")
    names = [*rows["underlying"].where(rows["underlying"] != "", rows.index.to_series())]
    names += [proxy for proxy, _ in proxies.values()]
    names += [] if benchmark is None else [*benchmark.index]
    names += [*trades, *(name for shock in shocks.values() for name in shock), *stand_ins.values()]
    model = build_estimator(_options.Model(options.model, mean=options.mean), data.missing)
    currencies = _parse_pairs(groups.market.price_currency, "--price-currency", "BP.L=GBp")
    if groups.market.fx:
        currencies = benchmark_currencies | currencies
    source = _market.read_source(files or [], names, currencies, groups.market, data, model)
    book = _build_book(export, positions, proxies, benchmark, source.last_prices)

    report = book.report(
        source.market,
        model,
        levels=options.level or (0.99, 0.975),
        horizons=horizons,
        trades=trades or None,
        shocks=shocks or None,
        replays={entry: _parse_span(entry) for entry in options.replay or []} or None,
        stand_ins=stand_ins,
        factors=_data.read_factors(source.returns, factors, data)
        if factors.factors
        else factors.pca,
        backtest=options.backtest,
        holidays=cast(Any, data.holidays),
    )
    report.tables()  # which gives the warnings of every step
    report.warnings[:] = dict.fromkeys([*warnings, *map(escape_controls, report.warnings)])
    page = partial(build_document, report)
    workbook = options.workbook
    return Result(
        report.to_dict(),
        report.positions.reset_index().to_dict("records"),
        get_document(report),
        page,
        files=[] if workbook is None else [render_file(page(workbook), workbook, "")],
    )


def _show_ledger(export: io.Positions) -> Result:
    records = export.ledger.reset_index().to_dict("records")
    shown = export.ledger.assign(counted=export.ledger["counted"].map({True: "yes", False: "no"}))
    table = tabulate(shown.rename(columns=str.capitalize), ",.2f", corner="Line")
    content = {"ledger": records, "guesses": [*export.guesses]}
    return Result(content, records, [table, *map(Paragraph, export.guesses)])


def _parse_rows(entries: list[str] | None) -> dict[int, str]:
    """Parse --row, which is LINE=WORD or LINE,LINE=WORD."""
    rows: dict[int, str] = {}
    for entry in entries or []:
        lines, _, word = entry.partition("=")
        if not re.fullmatch(r"[0-9]{1,9}(,[0-9]{1,9})*", lines):
            raise tp.InputError(f"--row {entry} names no line. Write it as in --row 7=skip.")
        rows |= dict.fromkeys(map(int, lines.split(",")), word)
    return rows


def read_book(positions: _options.Positions, last_prices: pd.Series | None) -> tp.Book:
    """Read a book for another subcommand, which has read the prices."""
    export = _read_export(positions)
    proxies = _parse_proxies(positions.map, export)
    return _build_book(export, positions, proxies, None, last_prices)


def _read_export(options: _options.Positions) -> io.Positions:
    """Read the file of positions. An error names the command's flags, not the library's options."""
    assert options.positions is not None
    spelling = io.Spelling(
        encoding=options.positions_encoding,
        sheet=options.positions_sheet,
        decimal=options.positions_decimal,
    )
    try:
        return io.read_positions(
            options.positions,
            spelling,
            id_column=options.name_column,
            value_column=options.size_column,
            rows=_parse_rows(options.row),
            multipliers=parse_named_numbers(options.multiplier, "--multiplier", "ESZ6=50"),
            unit=options.unit,
            currency=options.currency,
        )
    except tp.InputError as error:
        option_names = rf"(?<=et |nd )({'|'.join(_FLAGS)})\b"  # as in "Set sheet" or "and decimal"
        raise tp.InputError(re.sub(option_names, lambda x: _FLAGS[x[0]], str(error))) from None


def _build_book(
    export: io.Positions,
    options: _options.Positions,
    proxies: dict[str, list[Any]],
    benchmark: pd.Series | None,
    last_prices: pd.Series | None,
) -> tp.Book:
    left_out = options.leave_out or []
    prices = None
    if export.unit == "shares" and last_prices is not None:
        prices = _price_positions(export.table.index, proxies, last_prices)
        unvalued = [name for name in left_out if name in export.table.index and name not in prices]
        if unvalued:
            raise tp.InputError(
                f"The file has only shares, so the value of {labels.listing(unvalued)} is not "
                "known. Remove it from the file, or add a column of prices."
            )
    names = [*export.table.index, *(proxy for proxy, _ in proxies.values() if proxy is not None)]
    names += [] if benchmark is None else [*benchmark.index]
    book = build_book(
        export,
        prices=prices,
        wealth=options.wealth,
        groups=_parse_groups(options.group, [*dict.fromkeys(names)]),
        benchmark=benchmark,
        extra_cash=options.cash or 0,
    )
    book = book.without(left_out).mapped(proxies)
    n_positions = len(book.positions) + book.unresolved.index.isin(export.table.index).sum()
    print(f"Read {n_positions} positions, and cash of {book.cash:,.2f}", file=sys.stderr)
    return book


def _price_positions(
    names: pd.Index, proxies: dict[str, list[Any]], last_prices: pd.Series
) -> dict[Any, float]:
    """Return the last price of each position that has one, under its own name or its proxy's."""
    by_ticker = last_prices.rename(normalize_ticker).to_dict()
    tickers = {x: normalize_ticker(proxies[x][0] if x in proxies else x) for x in names}
    return {name: by_ticker[ticker] for name, ticker in tickers.items() if ticker in by_ticker}


def _names_a_file(entry: str) -> bool:
    return "=" not in entry or Path(entry).is_file()


def _parse_proxies(entries: list[str] | None, export: io.Positions) -> dict[str, list[Any]]:
    """Parse --map into [proxy, multiple] by name. A file of pairs may list more than is held."""
    table = export.table
    names = [
        x for x in dict.fromkeys([*table.index, *table["underlying"], *table["currency"]]) if x
    ]
    proxies: dict[Any, list[Any]] = {}
    for entry in entries or []:
        if _names_a_file(entry):
            proxies |= {name: [*x] for name, x in io.read_proxies(entry, names).items()}
            continue
        # A name may have an equals sign of its own, as Yahoo's ES=F has.
        starts = [x for x in names if "=" in x and entry.startswith(f"{x}=")]
        name = starts[0] if starts else entry.partition("=")[0]
        target = entry[len(name) + 1 :].strip()
        proxy, star, multiple = target.rpartition("*")
        proxies[name.strip()] = (
            [proxy, parse_number_or_text(multiple)] if star else [target or None, 1]
        )
    return proxies


def _parse_groups(entries: list[str] | None, names: list[Any]) -> dict[Any, Any] | None:
    """Parse --group, which is NAME=A,B or a file of assets and groups, into each asset's group."""
    groups: dict[Any, Any] = {}
    for entry in entries or []:
        if _names_a_file(entry):
            found = io.read_groups(entry, names)
            print(escape_controls(f"Read groups from {found.name} of {entry}"), file=sys.stderr)
            groups |= found.to_dict()
        else:
            name, _, members = entry.partition("=")
            groups |= {member.strip(): name.strip() for member in members.split(",")}
    return groups or None


def _read_benchmark(entry: str | None) -> tuple[pd.Series | None, dict[Any, str]]:
    """Return the weights of --benchmark, and the currencies that its file states for them."""
    if entry is None:
        return None, {}
    if not Path(entry).is_file():
        return pd.Series([1.0], [entry]), {}
    export = io.read_positions(entry)
    if export.unit == "shares":
        raise tp.InputError(f"{entry} has only shares. A benchmark needs values or weights.")
    members = export.select("security", "bond")
    currencies = members["currency"].replace("", export.currency or "")
    return members["size"] / members["size"].sum(), currencies[currencies != ""].to_dict()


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
