"""What the command writes: a result as tables, JSON or CSV, its files, and lines of progress."""

import csv
import errno
import json
import math
import os
import platform
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import cache
from importlib import import_module
from pathlib import Path
from typing import Any

from rich.console import Console

from tailparity._core import checks, progress
from tailparity._core.display import escape_controls, print_document
from tailparity._core.document import Document, Paragraph, unfold
from tailparity._core.errors import InputError
from tailparity._core.jit import on_compilation
from tailparity.book import TRADES
from tailparity.cli import _options
from tailparity.io import (
    SAVED_LAW,
    File,
    is_formula,
    require_distinct,
    require_replaceable,
    stage_files,
)
from tailparity.report import (
    WORKBOOK,
    choose_file_kind,
    move_long_tables_last,
    render_file,
    require_plotting,
)

_FIRST_NEWS = 3.0  # seconds of silence before the first line of progress
_NEWS_GROWTH = 1.4  # of the time passed from one line to the next, so that an hour takes 20 lines
_COMPILING = "Compiling numerical code. This takes a few seconds, in the first run only."


@dataclass(frozen=True)
class Result:
    """A subcommand's result, in each of the forms that it can be written in.

    Attributes
    ----------
    content : dict
        For JSON.
    records : list of dict
        The rows of the CSV.
    document : Document
        For the terminal, which leaves out its figures; and for --report, unless there is a `page`.
    page : callable, optional
        From the path of --report to a fuller document.
    files : sequence
        Those that other options ask for. They are written only if all else works.
    title : str, optional
        Of the page, if that is not the subcommand's.
    commit : callable, optional
        Stores the result, once its files are drafted. If it fails, they are not put in place.
    is_breach : bool
        Whether a limit is broken, which the exit code then says.
    """

    content: dict[str, Any]
    records: list[dict[Any, Any]]
    document: Document
    page: Callable[[Path], Document] | None = None
    files: Sequence[File] = ()
    title: str | None = None
    commit: Callable[[], None] | None = None
    is_breach: bool = False


class Writer:
    """Writes a result as the options ask. Making one checks them, before any work is done."""

    def __init__(
        self,
        options: _options.Output,
        title: str,
        warnings: list[str],
        *,
        save: Path | None = None,
        workbook: Path | None = None,
        trades: Path | None = None,
        history: Path | None = None,
    ) -> None:
        self.warnings = warnings  # grows as standard error gets them
        self._format = checks.choice(options.format, ("table", "json", "csv"), "format")
        self._report = options.report
        self._title = title
        outputs = [(save, SAVED_LAW), (workbook, WORKBOOK), (trades, TRADES)]
        if options.report is not None:
            outputs.insert(0, (options.report, choose_file_kind(options.report)))
            if choose_file_kind(options.report) is not WORKBOOK:
                require_plotting()
                import_module("matplotlib").use("agg")  # nothing is shown on a screen
        targets = [require_replaceable(x, kind) for x, kind in outputs if x is not None]
        require_distinct(targets if history is None else [*targets, history.resolve()])

    def write(self, result: Result) -> None:
        """Print the result, and then put its files in place."""
        files = [*result.files]
        if self._report is not None:
            page = self._build_page(result, self._report)
            files.append(render_file(page, self._report, result.title or self._title))
        printer = {"table": _print_tables, "json": _print_json, "csv": _print_csv}[self._format]
        text = json.dumps(result.content, ensure_ascii=self._format == "json", default=str)
        with stage_files(files):
            if result.commit is not None:
                result.commit()
            with _guard_standard_output(text):
                printer(result)

    def _build_page(self, result: Result, path: Path) -> Document:
        """Return the report's document, led by the warnings that it does not state itself."""
        page = move_long_tables_last(result.document) if result.page is None else result.page(path)
        stated = {
            escape_controls(block.text) for block in unfold(page) if isinstance(block, Paragraph)
        }
        # A backtest's page lists its failures, to which the library's warning only points.
        unstated = [
            text for text in self.warnings if text not in stated and ".failures" not in text
        ]
        return [*(Paragraph(text, "warning") for text in unstated), *page]


@contextmanager
def _guard_standard_output(text: str) -> Iterator[None]:
    """Switch to UTF-8 if the code page lacks a letter of `text`, and name a failure to write."""
    if hasattr(sys.stdout, "reconfigure"):
        encoding = sys.stdout.encoding
        is_encodable = text.encode(encoding, "ignore").decode(encoding) == text
        sys.stdout.reconfigure(
            encoding=None if is_encodable else "utf-8", errors="backslashreplace"
        )
    try:
        yield
        sys.stdout.flush()
    except OSError as error:
        with suppress(OSError, ValueError):  # or Python would flush it again as it exits
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        if not _is_closed_pipe(error):  # which only means that the reader has enough
            raise InputError(f"The output cannot be written ({error.strerror}).") from None


def _is_closed_pipe(error: OSError) -> bool:
    """Return whether a write failed for lack of a reader. On Windows that is EINVAL."""
    is_windows = platform.system() == "Windows"
    return isinstance(error, BrokenPipeError) or (is_windows and error.errno == errno.EINVAL)


def _replace_non_finite(value: Any) -> Any:
    """Replace NaN and infinity, which JSON lacks, by None."""
    if isinstance(value, dict):
        return {key: _replace_non_finite(item) for key, item in value.items()}
    if isinstance(value, list):
        return [*map(_replace_non_finite, value)]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _print_json(result: Result) -> None:
    print(json.dumps(_replace_non_finite(result.content), indent=2))


def _quote_formula(value: Any) -> Any:
    """Put a quote before a name that a spreadsheet would run as a formula."""
    if not isinstance(value, str):
        return value
    return f"'{escape_controls(value)}" if is_formula(value) else escape_controls(value)


def _print_csv(result: Result) -> None:
    rows = [[*result.records[0]], *([*record.values()] for record in result.records)]
    csv.writer(sys.stdout, lineterminator="\n").writerows(map(_quote_formula, row) for row in rows)


class _Console(Console):
    def on_broken_pipe(self) -> None:
        """Raise, where Rich would exit and lose the files that wait for the output to end."""
        raise BrokenPipeError


def _print_tables(result: Result) -> None:
    """Print the document without its warnings, which standard error has had."""
    blocks = [x for x in result.document if not (isinstance(x, Paragraph) and x.style == "warning")]
    print_document(blocks, _Console(markup=False, emoji=False, highlight=False))


@contextmanager
def show_progress(say: Callable[[str], None]) -> Iterator[None]:
    """Say once that code is being compiled, and now and then how far a long fit has come."""
    start = time.monotonic()
    next_news = _FIRST_NEWS

    @cache
    def announce_compilation() -> None:
        say(_COMPILING)

    def listen(news: str) -> None:
        nonlocal next_news
        elapsed = time.monotonic() - start
        if elapsed >= next_news:
            next_news = max(elapsed + _FIRST_NEWS, _NEWS_GROWTH * elapsed)
            say(f"After {elapsed:.0f} s: {news}")

    with on_compilation(announce_compilation), progress.report_to(listen):
        yield
