"""The `book` subcommand: from a file of positions and files of prices to the report."""

import re
import sys
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

import tailparity as tp
from tailparity import io
from tailparity._core import labels
from tailparity._core.registry import takes
from tailparity.book import book_of, key_of
from tailparity.cli import _data, _model, _options
from tailparity.cli._entries import by_name, number_or_text, refuse_stray
from tailparity.cli._output import Result, plain
from tailparity.cli._registered import named
from tailparity.estimators import fewest_own_rows
from tailparity.report import book_parts, is_workbook, report_file

# The library's options, as the command has them for the file of positions.
_FLAGS = {"id_column": "--name-column", "value_column": "--size-column"}
_FLAGS |= {name: f"--positions-{name}" for name in ("decimal", "encoding", "sheet")}


def run(
    files: list[Path] | None,
    held: _options.Positions,
    wanted: _options.Report,
    factors: _options.Factors,
    data: _options.Data,
    output: _options.Output,
    warnings: list[str],
) -> Result:
    """`warnings` are those that the command has given."""
    if not files or held.positions is None:
        raise tp.InputError("Give a file of prices, and the holdings with --positions FILE.")
    refuse_stray({"log": data.log, "assets": data.assets}, "another subcommand")
    if wanted.workbook and not is_workbook(wanted.workbook):
        raise tp.InputError("Give --workbook a name that ends in .xlsx.")
    if factors.factors and factors.pca is not None:
        raise tp.InputError("Give one of --factors and --pca.")
    found = _positions(held)
    proxies, benchmark = _proxies(held.map, found.table.index), _benchmark(held.benchmark)
    trades = by_name(wanted.trade, "--trade", "AAPL=-20000") if wanted.trade else None
    shocks = {x: _shock(x) for x in wanted.shock} if wanted.shock else None

    names = [x for x in found.table.index[found.table["kind"] == "security"] if x not in proxies]
    names = [x for x in names if x not in (held.leave_out or [])]
    names += [*(x[0] for x in proxies.values()), *([] if benchmark is None else benchmark.index)]
    names += [*(trades or {}), *(name for x in (shocks or {}).values() for name in x)]
    reading = _prices(files, data, names)
    book = _book(found, held, proxies, benchmark, reading.last_prices)

    model = _estimator(wanted, data.missing)
    returns = reading.returns if reading.returns.empty else _data.traded(reading.returns, data)
    if (
        len(returns)
        and data.missing != "em"
        and (data.missing == "drop" or not fewest_own_rows(model))
    ):
        returns = _data.complete_rows(returns, data.missing)
    report = book.report(
        returns,
        model,
        levels=wanted.level or (0.99, 0.975),
        horizons=wanted.horizon or (1, 10),
        trades=trades,
        shocks=shocks,
        replays={x: _span(x) for x in wanted.replay} if wanted.replay else None,
        factors=_data.factor_returns(returns, factors, data) if factors.factors else factors.pca,
        backtest=wanted.backtest,
    )
    report.tables()
    report.warnings[:] = dict.fromkeys([*warnings, *map(plain, report.warnings)])
    return Result(
        report.to_dict(),
        report.positions.reset_index().to_dict("records"),
        [],
        parts=book_parts(report, for_page=False),
        files=[report_file(report, path) for path in (output.report, wanted.workbook) if path],
    )


def read(held: _options.Positions, last_prices: pd.Series | None) -> tp.Book:
    """For another subcommand, which has read the prices."""
    found = _positions(held)
    return _book(found, held, _proxies(held.map, found.table.index), None, last_prices)


def _positions(held: _options.Positions) -> io.Positions:
    assert held.positions is not None
    spelling = io.Spelling(
        held.positions_encoding, held.positions_sheet, held.positions_decimal, None
    )
    titles = held.name_column, held.size_column
    try:
        return io.read_positions(held.positions, spelling, titles, held.unit, held.currency)
    except tp.InputError as error:
        text = re.sub(rf"(?<=et |nd )({'|'.join(_FLAGS)})\b", lambda x: _FLAGS[x[0]], str(error))
        raise tp.InputError(text) from None


def _prices(files: list[Path], data: _options.Data, names: Iterable[Any]) -> io.Reading:
    """Of these names alone, so that no other column's gaps and faults matter."""
    keys = {*map(key_of, names)}
    reading = _data.reading(files, data, None, lambda name: key_of(name) in keys)
    found = reading.returns.attrs.get(
        "read_as", f"none of the book among {labels.listing(reading.names)}"
    )
    print(f"Read {plain(found)}", file=sys.stderr)
    return reading


def _book(
    found: io.Positions,
    held: _options.Positions,
    proxies: dict[str, list[Any]],
    benchmark: pd.Series | None,
    last_prices: pd.Series | None,
) -> tp.Book:
    table, prices = found.table, None
    if found.unit == "shares" and last_prices is not None:
        by_key = last_prices.rename(key_of).to_dict()
        prices = {x: by_key.get(key_of(proxies.get(x, [x])[0])) for x in table.index}
        prices = {x: price for x, price in prices.items() if price is not None}
        unvalued = [x for x in held.leave_out or [] if x in table.index and x not in prices]
        if unvalued:
            raise tp.InputError(
                f"The file has only shares, so the value of {labels.listing(unvalued)} is not "
                "known. Remove it from the file, or add a column of prices."
            )
    book = book_of(found, prices, held.wealth, _groups(held.group), benchmark, held.cash or 0)
    book = book.without(held.leave_out or []).mapped(proxies)
    print(f"Read {len(book.positions)} positions, and cash of {book.cash:,.2f}", file=sys.stderr)
    return book


def _pairs(path: str) -> list[tuple[str, str]]:
    """The first two columns of a file."""
    try:
        rows = io.read_grid(path, io.Spelling(None, None, None, None))[0].rows
    except tp.InputError as error:
        raise tp.InputError(f"{path} is neither NAME=VALUE nor a file of pairs. {error}") from None
    return [(str(row[0]), str(row[1])) for row in rows if len(row) > 1 and row[0] != "" != row[1]]


def _proxies(entries: list[str] | None, names: pd.Index) -> dict[str, list[Any]]:
    """A file may list more than is held."""
    pairs: list[tuple[str, str]] = []
    for entry in entries or []:
        name, equals, target = (x.strip() for x in entry.partition("="))
        pairs += [(name, target)] if equals else [x for x in _pairs(entry) if x[0] in names]
    found = {}
    for name, target in pairs:
        proxy, star, multiple = target.rpartition("*")
        found[name] = [proxy, number_or_text(multiple)] if star else [target or None, 1]
    return found


def _groups(entries: list[str] | None) -> dict[str, str] | None:
    groups: dict[str, str] = {}
    for entry in entries or []:
        name, equals, members = entry.partition("=")
        own = [(x.strip(), name.strip()) for x in members.split(",")] if equals else _pairs(entry)
        groups |= dict(own)
    return groups or None


def _benchmark(given: str | None) -> pd.Series | None:
    """A fund's futures and cash count as its securities do."""
    if given is None or not Path(given).is_file():
        return None if given is None else pd.Series([1.0], [given])
    found = io.read_positions(given, io.Spelling(None, None, None, None), (None, None), None, None)
    if found.unit == "shares":
        raise tp.InputError(f"{given} has only shares. A benchmark needs values or weights.")
    sizes = found.table["size"][found.table["kind"] == "security"]
    return pd.Series(sizes / sizes.sum())


def _shock(entry: str) -> dict[str, float]:
    return by_name([re.sub(r"%$", "e-2", x) for x in entry.split(",")], "--shock", "AAPL=-0.2")


def _span(entry: str) -> tuple[str, str]:
    first, _, last = entry.partition(":")
    return first, last or first


def _estimator(wanted: _options.Report, missing: str) -> Any:
    """Over a horizon, a heavy-tailed fit's own mean would hide risk."""
    model = _options.Model(wanted.model, mean=wanted.mean)
    if (
        not wanted.mean
        and wanted.model != "filtered"
        and takes(named("model", wanted.model), "mean")
    ):
        model = replace(model, mean=["sample"])
    return _model.estimator(model, missing)
