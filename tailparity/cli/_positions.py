"""From the options that say what is held, to books: of one fund or several, on one date or many."""

import glob
import re
import sys
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

import tailparity as tp
from tailparity import io
from tailparity._core import labels
from tailparity._core.display import escape_controls
from tailparity._core.labels import normalize_ticker
from tailparity.book import build_book, read_exports
from tailparity.cli import _options
from tailparity.cli._parsing import parse_named_numbers, parse_number_or_text

DATE_FIELD = "{date}"
# The library's options for a file of positions, as the command's flags.
_FLAGS = {
    "id_column": "--name-column",
    "value_column": "--size-column",
    "decimal": "--positions-decimal",
    "encoding": "--positions-encoding",
    "sheet": "--positions-sheet",
}


Exports = dict[str | None, io.Positions]  # by fund; None if the file is not split


def list_dated_files(pattern: Path) -> dict[pd.Timestamp, Path]:
    """Return the files whose names have a date in place of `DATE_FIELD`, oldest first."""
    parts = str(pattern).split(DATE_FIELD)
    template = re.compile(r"(\d{4}-?\d\d-?\d\d)".join(map(re.escape, parts)))
    files: dict[pd.Timestamp, Path] = {}
    for name in glob.glob("*".join(map(glob.escape, parts))):
        match = template.fullmatch(name)
        if match is not None:
            date = pd.to_datetime(match[1].replace("-", ""), format="%Y%m%d", errors="coerce")
            if pd.isna(date) or date in files:
                raise tp.InputError(f"{name} has no date of its own as YYYY-MM-DD. Rename it.")
            files[date] = Path(name)
    if not files:
        raise tp.InputError(f"No file is named {pattern}, with a date as YYYY-MM-DD or YYYYMMDD.")
    return dict(sorted(files.items()))


@dataclass(frozen=True)
class BookBuilder:
    """Makes books of exports, with the proxies, the groups and the benchmark that they share."""

    options: _options.Positions
    proxies: dict[str, list[Any]]
    groups: dict[Any, Any] | None
    benchmark: pd.Series | None
    exports: list[io.Positions]

    @classmethod
    def prepare(
        cls, options: _options.Positions, exports: list[io.Positions], benchmark: pd.Series | None
    ) -> "BookBuilder":
        """Read the proxies and the groups of all that these exports hold."""
        proxies = _parse_proxies(options.map, _list_names(exports))
        names = [name for export in exports for name in export.table.index]
        names += [proxy for proxy, _ in proxies.values() if proxy is not None]
        names += [] if benchmark is None else [*benchmark.index]
        groups = _parse_groups(options.group, [*dict.fromkeys(names)])
        return cls(options, proxies, groups, benchmark, exports)

    def list_prices(self) -> list[Any]:
        """Return the names whose prices the books need."""
        unpriced = [*self.proxies, *(self.options.leave_out or [])]
        names = [proxy for proxy, _ in self.proxies.values()]
        for export in self.exports:
            rows = export.select("security", "bond", "future", "option")
            rows = rows.drop(unpriced, errors="ignore")
            names += [*rows["underlying"].where(rows["underlying"] != "", rows.index.to_series())]
        return names + ([] if self.benchmark is None else [*self.benchmark.index])

    def build(self, export: io.Positions, last_prices: pd.Series | None) -> tp.Book:
        """Return one export's book. What is mapped or left out need only be in some export."""
        elsewhere = set(_list_names(self.exports)).difference(_list_names([export]))
        proxies = {name: x for name, x in self.proxies.items() if name not in elsewhere}
        left_out = [name for name in self.options.leave_out or [] if name not in elsewhere]
        prices = None
        if export.unit == "shares" and last_prices is not None:
            held = export.table.index
            prices = _price_positions(held, proxies, last_prices)
            unvalued = [name for name in left_out if name in held and name not in prices]
            if unvalued:
                raise tp.InputError(
                    f"The file has only shares, so the value of {labels.listing(unvalued)} is not "
                    "known. Remove it from the file, or add a column of prices."
                )
        book = build_book(
            export,
            prices=prices,
            wealth=self.options.wealth,
            groups=self.groups,
            benchmark=self.benchmark,
            extra_cash=self.options.cash or 0,
        )
        return book.without(left_out).mapped(proxies)


def announce_book(book: tp.Book, export: io.Positions, fund: str | None = None) -> None:
    """Say on standard error how much of an export was understood."""
    n_positions = len(book.positions) + book.unresolved.index.isin(export.table.index).sum()
    whose = "" if fund is None else f" of {escape_controls(fund)}"
    print(f"Read {n_positions} positions{whose}, and cash of {book.cash:,.2f}", file=sys.stderr)


def _list_names(exports: Iterable[io.Positions]) -> list[str]:
    """Return all that can be mapped: the positions, their underlyings and their currencies."""
    tables = (export.table for export in exports)
    names = (
        x for table in tables for x in (*table.index, *table["underlying"], *table["currency"])
    )
    return [name for name in dict.fromkeys(names) if name]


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
    assert positions.positions is not None
    export = read_file(positions.positions, positions, None)[None]
    book = BookBuilder.prepare(positions, [export], None).build(export, last_prices)
    announce_book(book, export)
    return book


def read_file(path: Path, options: _options.Positions, by: str | None) -> Exports:
    """Read a file of positions. An error names the command's flags, not the library's options."""
    spelling = io.Spelling(
        encoding=options.positions_encoding,
        sheet=options.positions_sheet,
        decimal=options.positions_decimal,
    )
    choices: dict[str, Any] = {
        "id_column": options.name_column,
        "value_column": options.size_column,
        "rows": _parse_rows(options.row),
        "multipliers": parse_named_numbers(options.multiplier, "--multiplier", "ESZ6=50"),
        "unit": options.unit,
        "currency": options.currency,
    }
    try:
        if by is None:
            return {None: io.read_positions(path, spelling, **choices)}
        return {**read_exports(path, spelling, by, **choices)}  # type: ignore[dict-item]
    except tp.InputError as error:
        option_names = rf"(?<=et |nd )({'|'.join(_FLAGS)})\b"  # as in "Set sheet" or "and decimal"
        raise tp.InputError(re.sub(option_names, lambda x: _FLAGS[x[0]], str(error))) from None


def _price_positions(
    names: pd.Index, proxies: dict[str, list[Any]], last_prices: pd.Series
) -> dict[Any, float]:
    """Return the last price of each position that has one, under its own name or its proxy's."""
    by_ticker = last_prices.rename(normalize_ticker).to_dict()
    tickers = {x: normalize_ticker(proxies[x][0] if x in proxies else x) for x in names}
    return {name: by_ticker[ticker] for name, ticker in tickers.items() if ticker in by_ticker}


def _names_a_file(entry: str) -> bool:
    return "=" not in entry or Path(entry).is_file()


def _parse_proxies(entries: list[str] | None, names: list[str]) -> dict[str, list[Any]]:
    """Parse --map into [proxy, multiple] by name. A file of pairs may list more than is held."""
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


def read_benchmark(entry: str | None) -> tuple[pd.Series | None, dict[Any, str]]:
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
