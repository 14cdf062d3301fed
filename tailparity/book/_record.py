"""`RiskHistory`: the reports of any number of funds, date by date, in one SQLite file."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from tailparity._core import labels, progress
from tailparity._core.calendar import parse_span
from tailparity._core.errors import DoubtfulResultWarning, InputError, collect_warnings, warn
from tailparity.book import _entries
from tailparity.book._book import Book
from tailparity.book._database import read_transaction, write_transaction
from tailparity.book._entries import UNNAMED
from tailparity.book._funds import FundReports, report_funds
from tailparity.book._history import value_book
from tailparity.book._report import BookReport
from tailparity.market import Holding, Market, cut_market


class RiskHistory(os.PathLike[str]):
    """A file that keeps each day's report. It is made by the first one that is recorded.

    Give it to `Book.report` as `history`, for the change since the last date and the backtest of
    the published VaR. The manual's :doc:`/reference/daily` describes the file.

    Parameters
    ----------
    path : str or path

    Raises
    ------
    InputError
        If the file exists and is no risk history. It is not changed.

    Examples
    --------
    >>> history = RiskHistory("risk.db")
    >>> market = read_market("prices.csv")
    >>> book = Book({"AAPL": 60_000, "KO": 40_000})
    >>> for date in ["2022-12-27", "2022-12-28"]:
    ...     report = book.report(market.until(date), horizons=[1], backtest=0, history=history)
    ...     replaced = history.record(report)
    >>> report.change.index.tolist()
    ['positions', 'volatility', 'correlation', 'mean', 'remainder']
    >>> len(history.tables()["runs"])
    2
    """

    def __init__(self, path: str | os.PathLike[str]) -> None:
        if not isinstance(path, str | os.PathLike):
            raise InputError(f"A history is the path of a file, not {path!r:.60}.")
        self.path = Path(path)
        with read_transaction(self.path):
            pass

    def __fspath__(self) -> str:
        return os.fspath(self.path)

    def __repr__(self) -> str:
        return f"RiskHistory({os.fspath(self)!r})"

    def record(self, report: BookReport | FundReports) -> list[tuple[str, str]]:
        """Add a report, or those of several funds, whole or not at all.

        An entry for the same fund and date is replaced, and stays on record.

        Parameters
        ----------
        report : BookReport or FundReports
            It must have been made with this `history`.

        Returns
        -------
        list of tuple
            The fund and the date of each entry that was replaced.
        """
        return self._write([*report.values()] if isinstance(report, FundReports) else [report])

    def _write(
        self, reports: list[BookReport], *, is_backfilled: bool = False
    ) -> list[tuple[str, str]]:
        for report in reports:
            if not isinstance(report, BookReport):
                raise InputError(f"A history records a book's report, not {report!r:.60}.")
            read_from = report._daily.history
            if read_from is None or Path(read_from).resolve() != self.path.resolve():
                raise InputError(f"Make the report with history={os.fspath(self)!r}, to record it.")
        entries = [report._build_entry() for report in reports]
        with write_transaction(self.path) as database:
            known = _entries.list_entries(database)
            for entry in entries:
                _entries.write_entry(database, entry, is_backfilled=is_backfilled)
        return [(x.name, x.date) for x in reports if (x.name, x.date) in known]

    def fill(
        self,
        books: Book | Mapping[Any, Book | Mapping[str, Book]],
        market: Market,
        model: Any = None,
        *,
        since: Any = None,
        name: str | None = None,
        **options: Any,
    ) -> list[str]:
        """Record past dates, each from the market as it was until then.

        A date that has an entry is left as it is, so a run that was stopped can be repeated. The
        new entries are marked as filled in afterwards.

        Parameters
        ----------
        books : dict or Book
            By date: a book, or a dict of several funds' books. One book of amounts is taken as
            held on every date before the market's last.
        market : Market
        model : estimator, optional
            It is fitted anew for each date.
        since : date or str, optional
            The first date. One book needs it.
        name : str, optional
            The fund's.
        **options
            Others of `Book.report`, or for several funds of `report_funds`.

        Returns
        -------
        list of str
            The dates that were added.
        """
        if not isinstance(market, Market):
            raise InputError("Filling a history needs a Market, or files of prices with dates.")
        first = pd.Timestamp.min if since is None else parse_span((since, since), "since")[0]
        if isinstance(books, Book):
            if since is None:
                raise InputError("Give since, the first date on which to take the book as held.")
            books = dict.fromkeys(list_past_dates(books, market), books)
        by_date = {parse_span((date, date), "a book")[0]: held for date, held in books.items()}
        options = {"progress": False, **options, "backtest": 0, "history": self}
        with read_transaction(self.path) as database:
            known = _entries.list_entries(database)

        added = []
        for date in sorted(date for date in by_date if date >= first):
            day = labels.show(date)
            held = by_date[date]
            funds = [(name or UNNAMED).strip()] if isinstance(held, Book) else held
            if all((fund, day) in known for fund in funds):
                continue
            progress.report(f"filling in {day}")
            try:
                with collect_warnings(), progress.report_to(None):  # an entry keeps its warnings
                    reports = _report_on(held, cut_market(market, day), model, name, options)
                    is_priced = any(report.date == day for report in reports)
                    reports = [x for x in reports if (x.name, x.date) not in known]
                    self._write(reports, is_backfilled=True)
            except InputError as error:
                raise InputError(f"On {day}: {error}") from None
            if not is_priced:
                warn(
                    f"There are no prices on {day}, so its book stands for the date before, unless "
                    "that has an entry already.",
                    DoubtfulResultWarning,
                )
            known |= {(x.name, x.date) for x in reports}
            added += [x.date for x in reports]
        return sorted(set(added))

    def tables(self) -> dict[str, pd.DataFrame]:
        """Read the history back.

        Returns
        -------
        dict of pandas.DataFrame
            ``runs`` has every run, also those that were replaced. The tables ``risk``,
            ``positions``, ``limits``, ``changes``, ``scenarios`` and ``backtest`` have the rows
            of the others, by fund and date.
        """
        with read_transaction(self.path) as database:
            return _entries.read_tables(database)


def _report_on(
    held: Book | Mapping[str, Book],
    market: Market,
    model: Any,
    name: str | None,
    options: Mapping[str, Any],
) -> list[BookReport]:
    if isinstance(held, Book):
        return [held.report(market, model, name=name, **options)]
    return [*report_funds(held, market, model, **options).values()]


def list_past_dates(book: Book, market: Market) -> pd.Index:
    """Return the book's own dates before its last, after refusing terms that fit only today."""
    with collect_warnings():
        valuation, history = value_book(book._holdings, market)
    dated = [x.name for x in valuation.positions if not isinstance(x.instrument, Holding)]
    if dated:
        raise InputError(
            f"The terms of {labels.listing(dated, 4)} fit one date only. Give the book of each "
            "date; in the command, as --positions 'held-{date}.csv'."
        )
    return history.moves.index[:-1]


def list_awaited_prices(history: RiskHistory) -> list[str]:
    """Return the prices that a run needs, to find the P&L of books that were held earlier."""
    with read_transaction(history.path) as database:
        return _entries.list_awaited_prices(database)
