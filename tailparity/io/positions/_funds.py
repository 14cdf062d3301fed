"""Which fund a row belongs to, in a file of several.

A row belongs to the fund that its cell names. Where each name stands only once, above its rows as
in a pivot table, a blank cell repeats it. Any other row with a blank cell may be a lot, a total or
a note, but is not counted.
"""

from collections import Counter, defaultdict
from dataclasses import replace
from difflib import get_close_matches
from itertools import groupby

from tailparity._core import labels
from tailparity._core.errors import InputError
from tailparity.io.positions import _ledger, _words
from tailparity.io.positions._entry import Entry, Table
from tailparity.io.positions._tables import Contents
from tailparity.io.positions._words import Role

_WHOLE_TOLERANCE = 0.02  # of weights that sum to 1, or to 100


class Division:
    """A file's rows, divided among its funds.

    Attributes
    ----------
    funds : dict
        Each fund's contents, as if it had a file of its own. Rows keep their lines.
    """

    def __init__(self, contents: Contents, by: str) -> None:
        self._contents = contents
        self._title = _require_column(contents, by)
        others = set(contents.others)
        self._names = _read_names([x for x in contents.entries if x not in others])
        if not self._names:
            raise InputError(f"The column {self._title} is empty. Name each row's fund in it.")
        self.funds = {name: Contents([], [], [], []) for name in self._names.values()}
        self._homeless: list[Entry] = []  # that are lent to a fund, to be decided there
        self._shared: set[Entry] = set()  # totals of several funds
        for table in contents.tables:
            self._divide_table(table)
        self._divide_cash()
        for fund in self.funds.values():
            fund.others.extend(contents.others)

    def _divide_table(self, table: Table) -> None:
        names = self._names
        stated = [names[entry] for entry in table.entries if entry in names]
        counts = Counter(names[x] for x in table.entries if x in names and x.name and not _sums(x))
        is_stated_once = max(counts.values(), default=0) <= 1
        runs = [name for name, _ in groupby(stated)]
        is_interleaved = len(runs) > len(set(runs))

        rows: dict[str, list[Entry]] = defaultdict(list)
        headings: list[Entry] = []  # which await the fund below them
        above = None
        for entry in table.entries:
            above = names.get(entry, above)
            fund = above or next(iter(stated or self.funds))
            if entry not in names and not _ledger.has_size(entry):
                headings.append(entry)
                continue
            if is_interleaved:  # a heading such as "Short positions" is then over all funds
                for other in set(runs) - {fund}:
                    rows[other] += [heading.copy() for heading in headings]
            rows[fund] += [*headings, entry]
            headings = []
            if entry not in names and above and is_stated_once and not _sums(entry):
                entry.guesses.append(f"taken to be held by {above}, which is named above")
            elif entry not in names:
                self._homeless.append(entry)
        rows[above or next(iter(self.funds))] += headings
        for fund, entries in rows.items():
            if any(map(_ledger.has_size, entries)) or fund in stated:
                entries[0].follows_gap = True
                own = replace(table, entries=entries, guesses=[*table.guesses])
                self.funds[fund].tables.append(own)

    def _divide_cash(self) -> None:
        """Give cash outside of the tables to the fund that it names."""
        contents = self._contents
        for entry in contents.balances:
            if entry not in self._names:
                self._homeless.append(entry)
            self.funds[self._names.get(entry) or next(iter(self.funds))].balances.append(entry)
        for entry in contents.cash_lines:
            fund = self._names.get(entry) or self._guess_owner(entry)
            self.funds[fund].cash_lines.append(entry)

    def _guess_owner(self, line: Entry) -> str:
        """Return the fund for a line such as "Total cash:,5000": that of the nearest table."""

        def count_lines_to(table: Table) -> int:
            header = table.entries[0].line - 1
            return min(abs(header - line.line), abs(table.entries[-1].line - line.line))

        table = min(self._contents.tables, key=count_lines_to)
        funds = [*dict.fromkeys(self._names[x] for x in table.entries if x in self._names)]
        if len(funds) == 1:
            line.guesses.append(f"taken to be held by {funds[0]}, whose table is nearest")
        else:
            self._homeless.append(line)
        return next(iter(funds or self.funds))

    def settle(self) -> list[Entry]:
        """Return all the file's rows, once each fund's are decided, with those of none settled."""
        entries = self._contents.entries
        totals = [x for x in self._homeless if x.role == "open" and not x.remedy]
        _ledger.check_shared_totals(self._contents.tables, totals)
        self._shared.update(totals)
        for entry in self._homeless:
            if entry.is_counted:
                entry.decide("open", f"it names no fund, under {self._title}", "skip")
        for entry in entries:
            if entry.role is None:
                entry.decide("note", "it has no size")
        return entries

    def select(self, fund: str) -> list[Entry]:
        """Return a fund's rows in the file's order, without the totals of several funds."""
        return [entry for entry in self.funds[fund].entries if entry not in self._shared]


def _sums(entry: Entry) -> bool:
    """Return whether a row's name, or its cell of the funds, calls it a total."""
    texts = entry.name, entry.text(Role.FUND)
    return any(map(_words.TOTAL.fullmatch, texts))


def _require_column(contents: Contents, by: str) -> str:
    """Return the title of the column of funds, as the file spells it."""
    for table in contents.tables:
        if Role.FUND in table.titles:
            return table.titles[Role.FUND]
    titles = {x.casefold(): x for table in contents.tables for x in table.header if x}
    close = get_close_matches(by.casefold(), titles, 1)
    remedy = f"Its columns are {labels.listing(titles.values(), 20)}."
    if close:
        remedy = f"Did you mean {titles[close[0]]}?"
    raise InputError(f"It has no column {by} to tell the funds apart. {remedy}")


def _read_names(entries: list[Entry]) -> dict[Entry, str]:
    """Return the fund of each row that names one, in its first spelling. "A Total" is of A."""
    texts = {x: " ".join(x.text(Role.FUND).split()) for x in entries}
    texts = {x: text for x, text in texts.items() if text and not _words.TOTAL.fullmatch(text)}
    spellings: dict[str, str] = {}
    for text in texts.values():
        spellings.setdefault(text.lower(), text)
    names = {}
    for entry, text in texts.items():
        subject = "" if entry.name and not _sums(entry) else _ledger.read_subject(text)
        names[entry] = spellings.get(subject) or spellings[text.lower()]
    return names


def describe_added_funds(contents: Contents, is_in_weights: bool) -> list[str]:
    """Return the sentence that says that several funds were added; none if there is only one.

    Refuse funds whose weights are each a whole.
    """
    for title in dict.fromkeys(
        x.titles[Role.FUND] for x in contents.tables if Role.FUND in x.titles
    ):
        tables = [table for table in contents.tables if table.titles.get(Role.FUND) == title]
        amounts: dict[str, float] = defaultdict(float)
        for table in tables:
            names = _read_names(table.entries)
            fund = None
            for entry in table.entries:
                fund = names.get(entry, fund)
                if fund and entry.is_counted:
                    amounts[fund] += entry.amount
        if len(amounts) < 2:
            continue
        option = f"--by '{title}'" if " " in title else f"--by {title}"
        are_wholes = any(
            all(abs(amount / whole - 1) < _WHOLE_TOLERANCE for amount in amounts.values())
            for whole in (1, 100)
        )
        if is_in_weights and are_wholes:
            raise InputError(
                f"The column {title} names {labels.listing(amounts, 4)}, whose weights cannot be "
                f"added. Give values, or report on each by {option}."
            )
        return [
            f"The column {title} names {labels.listing(amounts, 4)}, which are added together. "
            f"For a report on each, give {option}."
        ]
    return []


def assign_book_currencies(entries: list[Entry]) -> None:
    """Where funds have different currencies, say that each one's values are in its own.

    A column such as "Base currency" shows it, or a row whose rate to the base is 1.
    """
    counted = [entry for entry in entries if entry.is_counted]
    at_par = [entry for entry in counted if entry.number(Role.RATE_TO_BASE) == 1]
    bases = {entry.owner: entry.text(Role.CURRENCY) for entry in at_par}
    codes = {x: (x.text(Role.BOOK_CURRENCY) or bases.get(x.owner, "")).upper() for x in counted}
    codes = {entry: code for entry, code in codes.items() if code in _words.CURRENCIES}
    if len(set(codes.values())) > 1:
        for entry, code in codes.items():
            entry.terms["size_currency"] = entry.terms.get("size_currency") or code
