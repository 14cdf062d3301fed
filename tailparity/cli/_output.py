"""A result as tables for people, as JSON or CSV for programs, and as a page to send on."""

import csv
import json
import math
import os
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from importlib import import_module
from pathlib import Path
from typing import Any, NamedTuple

from rich import box
from rich.console import Console
from rich.table import Table

from tailparity._core import checks
from tailparity._core.errors import InputError
from tailparity.book import TRADES
from tailparity.cli import _options
from tailparity.cli._tables import Report, parts_of
from tailparity.io import SAVED_LAW, File, is_formula, require_replaceable, staged
from tailparity.report import (
    REPORT,
    WORKBOOK,
    Grid,
    Part,
    Text,
    arranged,
    is_workbook,
    page_of,
    require_plotting,
)


class Result(NamedTuple):
    """What JSON shows, the records that CSV shows, functions that draw plots, and a law's file."""

    report: Report
    records: list[dict[Any, Any]]
    plots: list[Callable[[], Any]]
    saved: File | None = None
    parts: Sequence[Part] | None = None  # for a result that words itself, and has its own `files`
    files: Sequence[File] = ()
    page: Callable[[], list[Part]] | None = None  # in place of the tables and the plots


def printer(
    options: _options.Output,
    save: Path | None,
    title: str,
    warnings: list[str],
    trades: Path | None = None,
) -> Callable[[Result], None]:
    """The function that puts out a result. The options are checked now, before any work."""
    printers = {"table": _print_tables, "json": _print_json, "csv": _print_csv}
    chosen = printers[checks.choice(options.format, printers, "format")]
    if options.report:
        require_plotting()
        import_module("matplotlib").use("agg")  # nothing is shown on a screen
    outputs = (
        (options.report, REPORT),
        (save, WORKBOOK if save and is_workbook(save) else SAVED_LAW),
        (trades, TRADES),
    )
    targets = [require_replaceable(path, kind) for path, kind in outputs if path is not None]
    if len({*targets}) < len(targets):
        raise InputError(
            f"Two outputs both name {max(targets, key=targets.count)}. Give each a file of its own."
        )

    def show(result: Result) -> None:
        files = [*filter(None, [result.saved]), *result.files]
        if options.report and result.parts is None:
            if result.page:
                own = result.page()
                said = {plain(x.text) for x in own if isinstance(x, Text)}
                others = [x for x in warnings if x not in said and ".failures" not in x]
                parts = [*arranged(others, [], []), *own]
            else:
                parts = arranged(warnings, parts_of(result.report), result.plots)
            files.append((options.report, page_of(title, parts), REPORT))
        with staged(files), _standard_output(None if options.format == "json" else result):
            chosen(result)

    return show


@contextmanager
def _standard_output(result: Result | None) -> Iterator[None]:
    """In UTF-8, if its own code page lacks letters of this result's names."""
    if reconfigure := getattr(sys.stdout, "reconfigure", None):
        text = json.dumps(result and result.report, ensure_ascii=False, default=str)
        fits = text.encode(sys.stdout.encoding, "ignore").decode(sys.stdout.encoding) == text
        reconfigure(encoding=None if fits else "utf-8", errors="backslashreplace")
    try:
        yield
        sys.stdout.flush()
    except OSError as error:
        with suppress(OSError, ValueError):  # or Python would flush it again as it exits
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        if not isinstance(error, BrokenPipeError):  # which only means that the reader has enough
            raise InputError(f"The output cannot be written ({error.strerror}).") from None


def plain(text: object) -> str:
    """Text with control characters spelt out, so that a name cannot drive the terminal."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in str(text))


def _finite(value: Any) -> Any:
    """JSON has no infinity."""
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list):
        return [*map(_finite, value)]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _print_json(result: Result) -> None:
    print(json.dumps(_finite(result.report), indent=2))


def _print_csv(result: Result) -> None:
    def cell(value: Any) -> Any:
        """A spreadsheet would run a name that starts like a formula."""
        if not isinstance(value, str):
            return value
        return "'" * is_formula(value) + plain(value)

    rows = [[*result.records[0]], *(record.values() for record in result.records)]
    csv.writer(sys.stdout, lineterminator="\n").writerows([*map(cell, row)] for row in rows)


class _Console(Console):
    def on_broken_pipe(self) -> None:
        """Rich would exit, and the files that wait for the output to end would be lost."""
        raise BrokenPipeError


def _print_tables(result: Result) -> None:
    console = _Console(markup=False, emoji=False, highlight=False)
    width, unbounded = console.width, console.options.update_width(10_000)
    for number, part in enumerate(result.parts or parts_of(result.report)):
        if number:
            console.print()
        if isinstance(part, Grid):
            # A folded number would be misread, so a wide table runs past the edge.
            table = _table(part)
            console.width = max(width, console.measure(table, options=unbounded).maximum)
            console.print(table)
            console.width = width
        elif isinstance(part, Text):
            console.print(plain(part.text), style="bold")
        elif isinstance(part, str):
            console.print("\n".join(map(plain, part.split("\n"))), soft_wrap=result.parts is None)


def _table(grid: Grid) -> Table:
    table = Table(box=box.HORIZONTALS, show_edge=False, pad_edge=False)
    table.add_column(plain(grid.header[0]), overflow="fold")
    for name in grid.header[1:]:
        table.add_column(plain(name), justify="right", overflow="fold")
    for rows in grid.sections:
        for row in rows:
            table.add_row(*map(plain, row))
        table.add_section()
    return table
