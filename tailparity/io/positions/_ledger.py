"""The ledger: whether each row counts, and the evidence for that.

A row with an amount is passed over only if the file's structure shows it to be a lot, a subtotal or
a heading, and its amount agrees. A sum that matches proves nothing by itself. A row for which the
evidence is divided stays open, for the user to settle.
"""

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping
from itertools import takewhile

import pandas as pd

from tailparity._core.date_parsing import is_date
from tailparity._core.errors import InputError
from tailparity.io.positions import _words
from tailparity.io.positions._entry import Entry, Table
from tailparity.io.positions._kinds import are_tickers, names_cash
from tailparity.io.positions._words import LEG_ROLES, NAME_ROLES, SIZE_ROLES, Role, has_only
from tailparity.io.tables._cells import format_name, has_digit, is_missing
from tailparity.io.tables._titles import split_words

VERDICTS = "position", "cash", "skip"

_HALF_A_CENT = 0.005
_LONGEST_NAME = 60  # a longer text without a figure is a footnote
_MOSTLY = 0.6
_LABEL_ROLES = Role.GROUP, Role.ASSET_CLASS, Role.ACCOUNT, Role.FUND, Role.CURRENCY
_REMEDIES = {
    "": "--row {line}=position, cash or skip",
    "skip": "correct it, or --row {line}=skip",
    "title": "--row {line}=position, or a title such as Value (USD)",
    "multiplier": "--multiplier '{name}=NUMBER'",
}


def mark_headings(table: Table) -> None:
    """Decide the rows without a size: headings and notes, or positions that have lost theirs."""
    entries = table.entries
    has_headings = _is_alone(entries[0])
    last_sized = max((k for k, entry in enumerate(entries) if has_size(entry)), default=-1)
    heading = first_heading = entries[0].heading
    is_in_footer = False
    has_tickers = Role.TICKER in table.titles and are_tickers(entries, _MOSTLY)
    for k, entry in enumerate(entries):
        follows_total = k > 0 and _is_named_total(entries[k - 1])
        is_in_footer |= k > max(last_sized, 0) and (entry.follows_gap or follows_total)
        if entry.role is None and not has_size(entry):
            is_company = not _words.COMPANY_WORDS.isdisjoint(split_words(entry.name))
            is_group = has_only(entry.name, _words.HEADING_WORDS) or (
                has_tickers and not is_company
            )
            may_head = has_headings or entry.follows_gap or follows_total
            _decide_unsized(entry, may_head or (is_group and k < last_sized), is_in_footer)
            if (
                entry.role is None
                and (entry.follows_gap or follows_total)
                and _heads_subtotal(entries, k)
            ):
                _decide_heading(entry)
            if entry.role == "heading":
                heading = entry.name
        elif k and entry.follows_gap and entries[k - 1].role != "heading":
            heading = ""
        entry.heading = heading
    _mark_shorts(entries, first_heading)


def _mark_shorts(entries: list[Entry], heading: str) -> None:
    """Mark the rows under a heading such as "Short positions", up to its total or the next one.

    If another heading follows it at once, such as "Energy", those only divide it. Cash keeps its
    sign.
    """
    is_short = bool(_words.SIDE_HEADING.fullmatch(heading)) and "short" in heading.lower()
    is_divided = is_short and entries[0].role == "heading"
    for entry, following in zip(entries, [*entries[1:], entries[-1]], strict=True):
        if entry.role == "heading" and _words.SIDE_HEADING.fullmatch(entry.name):
            is_short = "short" in entry.name.lower()
            is_divided = following.role == "heading"
        elif entry.role == "heading":
            is_short &= is_divided
        elif is_short:
            entry.is_short |= not (names_cash(entry.name) or entry.name in _words.MAJOR_CURRENCIES)
            is_short = not _words.SIDE_HEADING.fullmatch(read_subject(entry.name))


def _list_texts(entry: Entry) -> list[str]:
    return [text for text in map(format_name, entry.row) if text]


def _is_alone(entry: Entry) -> bool:
    return len([cell for cell in entry.row if cell != ""]) == 1


def has_size(entry: Entry) -> bool:
    """Return whether a row states an amount of anything."""
    return entry.has(*SIZE_ROLES, *LEG_ROLES)


def _is_named_total(entry: Entry) -> bool:
    name = entry.name
    is_bottom_line = _words.BOTTOM_LINE.fullmatch(name) and not name.isupper()
    return bool(_words.TOTAL.fullmatch(name) or (is_bottom_line and not name.islower()))


def _decide_unsized(entry: Entry, may_head: bool, is_in_footer: bool) -> None:
    """Decide a row without a size. `may_head` if it stands where the table has its headings."""
    name = entry.name
    sizes = [entry.cells[role] for role in SIZE_ROLES if entry.cells.get(role, "") != ""]
    has_error = any(str(cell).startswith("#") for cell in sizes)
    is_class = has_only(name, _words.CLASS_WORDS) or _words.SIDE_HEADING.fullmatch(name)
    is_ticker = _words.TICKER.fullmatch(name) and len(entry.row) > 1 and not is_class
    is_prose = (
        len(name) > _LONGEST_NAME or ":" in name or (name.endswith(".") and len(name.split()) > 4)
    )
    if _has_lost_name(entry):
        return
    entry.name = name or next(iter(_list_texts(entry)), "")

    is_blank = not (has_error or any(map(str.isalnum, name)))  # it may be a rule of dashes
    if (_words.TOTAL.fullmatch(name) or is_blank) and not entry.has(Role.PRICE):
        is_heading = _is_alone(entry) and not name
        entry.decide("heading" if is_heading else "note", "it has no name or no size")
    elif has_error or is_ticker or entry.has(Role.PRICE):
        if names_cash(name) and not has_error and all(map(is_missing, sizes)):
            entry.decide("note", "cash without an amount")
    elif (is_prose and not is_class) or is_in_footer:
        entry.decide("note", "text without a size")
    elif (
        is_class or names_cash(name) or (len(entry.row) == 1 and not _words.TICKER.fullmatch(name))
    ):
        if not any(map(has_digit, sizes)):
            entry.decide("heading", "it has no size")
    elif (_is_alone(entry) and may_head and len(entry.row) > 1) or (
        len(entry.row) == 1 and len(name) > 5
    ):
        _decide_heading(entry)


def _decide_heading(entry: Entry) -> None:
    entry.decide("heading", "it has no size, and starts a group of rows")
    entry.guesses.append("with no size, taken for a heading")


def _heads_subtotal(entries: list[Entry], place: int) -> bool:
    """Return whether a name stands alone over priced rows that end in a subtotal."""
    below = entries[place + 1 :]
    n_priced = len([*takewhile(lambda entry: entry.has(Role.PRICE), below)])
    ends_in_subtotal = any(
        x.name.lower().startswith("sub") and _is_named_total(x)
        for x in below[n_priced : n_priced + 1]
    )
    return _is_alone(entries[place]) and ends_in_subtotal


def decide_rows(tables: list[Table], verdicts: Mapping[int, str]) -> None:
    """Give every row of the tables its role."""
    possible_lots: dict[Entry, list[Entry]] = {}
    for table in tables:
        for entry in table.entries:
            if _has_lost_name(entry):
                entry.decide("open", "it has an error in place of its name")
            if entry.line in verdicts:
                apply_verdict(entry, verdicts[entry.line], table)
        undecided = [entry for entry in table.entries if entry.role is None]
        _mark_lots(undecided)
        for entry in undecided:
            if entry.role is None and not _may_be_total(entry):
                _require_size(entry, table)
        possible_lots |= _decide_repeated(table)
    _Totals(tables, possible_lots).decide()
    for table in tables:
        for entry in table.entries:
            if entry.role is None and table.doubt:
                entry.decide("open", table.doubt)
            elif entry.role is None:
                entry.count(_describe_counted(entry))


def check_shared_totals(tables: list[Table], totals: list[Entry]) -> None:
    """Check again, against the decided rows of all funds, totals that no one fund explains."""
    for entry in totals:
        entry.role = None
    _Totals(tables, {}).check()
    for entry in totals:
        if entry.role is None:
            entry.decide("open", entry.evidence)


def apply_verdict(entry: Entry, verdict: str, table: Table | None = None) -> None:
    """Decide a row as the user says."""
    if verdict == "skip":
        entry.decide("note", "skipped on request")
        return
    if table is None:
        entry.terms |= {"size": entry.amount, "exposure": entry.amount}
    if entry.role == "open" and entry.remedy in ("skip", "multiplier"):
        return
    if verdict == "cash" or entry.kind == "cash":
        entry.kind = "cash" if verdict == "cash" else "security"
        entry.terms["size"] = entry.terms["exposure"] = entry.terms["size"]
    entry.name = entry.name or f"Line {entry.line}"
    entry.guesses.clear()
    entry.count("on request")
    if math.isnan(entry.amount):
        entry.decide("open", f"{entry.name} has no size, in line {entry.line}", "skip")


def _describe_counted(entry: Entry) -> str:
    if entry.kind == "cash":
        return "named or classed as cash, with no price of a security"
    kind = "an option" if entry.kind == "option" else f"a {entry.kind}"
    return f"{kind} with a name and a size"


def _require_size(entry: Entry, table: Table) -> None:
    """Leave a row open if it has no size. An option or a bond may be priced by its terms."""
    if not math.isnan(entry.amount):
        return
    faults = [
        f"{table.titles[role]} in line {entry.line} is {str(entry.cells[role])[:40]!r}, no number"
        for role in (*SIZE_ROLES, Role.PRICE)
        if role in entry.cells and not entry.has(role) and not is_missing(entry.cells[role])
    ]
    has_terms = entry.kind == "option" or {"coupon", "maturity"} <= entry.terms.keys()
    has_gap_mark = any(str(cell).startswith("#") for cell in entry.cells.values())
    if entry.figures.get(Role.QUANTITY) == 0:
        entry.decide("note", "its quantity is 0")
    elif entry.kind == "cash" and not (faults or has_gap_mark or has_size(entry)):
        entry.decide("note", "cash without an amount")
    elif faults or has_gap_mark or not (has_terms and entry.has(Role.QUANTITY)):
        fault = faults[0] if faults else f"{entry.name} has no size, in line {entry.line}"
        entry.decide("open", fault, "skip")


def _adds_up(total: float, amounts: list[float]) -> bool:
    """Return whether amounts sum to a total, but for their rounding.

    Each may be off by half a cent, or by half a unit if all are whole. That shrinks in proportion
    for a total below 100, such as that of weights.
    """
    amounts = [amount for amount in amounts if not math.isnan(amount)]
    per_row = _HALF_A_CENT if any(amount % 1 for amount in amounts) else 0.5
    rounding = per_row * min(abs(total), 100) / 100 * (len(amounts) + 1)
    return bool(amounts) and abs(sum(amounts) - total) <= rounding + 1e-6 * abs(total)


def _is_sum(entry: Entry, parts: list[Entry]) -> bool:
    """Return whether a row is the sum of others, as they are stated or as they are counted."""
    sizes = [part.terms["size"] for part in parts]
    return _adds_up(entry.amount, [part.amount for part in parts]) or _adds_up(entry.amount, sizes)


def _describe_lines(entries: list[Entry]) -> str:
    first, last = entries[0].line, entries[-1].line
    return f"line {first}" if first == last else f"lines {first} to {last}"


def _mark_lots(entries: list[Entry]) -> None:
    """Mark the rows that a column calls lots, and those with a date or no name below a position."""
    summaries = {x.name: x for x in entries if x.text(Role.DETAIL).lower() != "lot"}
    runs: dict[Entry, list[Entry]] = defaultdict(list)
    parent = None
    for entry in entries:
        is_unnamed = (
            not entry.name and entry.has(Role.QUANTITY, Role.PRICE) and not _has_total_mark(entry)
        )
        if entry.text(Role.DETAIL).lower() == "lot":
            if entry.name in summaries:
                summary = summaries[entry.name]
                entry.decide("lot", f"marked as a lot of {summary.name}, in line {summary.line}")
        elif parent is not None and (is_unnamed or _is_named_lot(entry)):
            runs[parent].append(entry)
        else:
            parent = entry
    for parent, run in runs.items():
        # A total may follow the last position's lots, and have no name either.
        ends = [k for k in range(1, len(run) + 1) if _is_sum(parent, run[:k])]
        for entry in run[: ends[0]] if ends else run:
            if ends:
                entry.decide(
                    "lot",
                    f"it has no name, and the lots add up to {parent.name}, in line {parent.line}",
                )
            elif entry.name or entry.has(Role.PRICE):
                entry.decide(
                    "open", f"it may be a lot of {parent.name}, but the lots do not add up"
                )


def _is_named_lot(entry: Entry) -> bool:
    return is_date(entry.name) or bool(_words.NUMBERED_LOT.fullmatch(entry.name))


def _has_lost_name(entry: Entry) -> bool:
    """Return whether an error such as "#N/A" stands in place of a row's name."""
    return not entry.name and any(str(entry.cells.get(role))[:1] == "#" for role in NAME_ROLES)


def _has_total_mark(entry: Entry) -> bool:
    """Return whether a cell other than the name is such as "Total"."""
    texts = [
        x
        for x in _list_texts(entry)
        if x not in entry.names or x == entry.text(Role.NAME) != entry.name
    ]
    return any(
        _words.TOTAL.fullmatch(text)
        for text in texts
        if not (text == "TOTAL" and text in entry.names)
    )


def _may_be_total(entry: Entry) -> bool:
    """Return whether a row is labelled as a total, or has no name. A priced "TOTAL" is a stock."""
    if "isin" in entry.terms:
        return False
    if entry.has(Role.PRICE) and entry.name:  # a spreadsheet may sum the prices too
        product = abs(entry.terms["quantity"] * entry.terms["price"])
        is_product = not abs(product - abs(entry.amount)) > 0.05 * product
        return _is_named_total(entry) and not is_product and entry.name != "TOTAL"
    return not entry.name or _is_named_total(entry) or _has_total_mark(entry)


class _Totals:
    """Finds the totals, the subtotals and the headings with a sum, and checks each."""

    def __init__(self, tables: list[Table], possible_lots: dict[Entry, list[Entry]]) -> None:
        self.possible_lots = possible_lots
        self.tables = tables
        self.labelled = {
            x for table in tables for x in table.entries if x.role is None and _may_be_total(x)
        }

    def decide(self) -> None:
        for table in self.tables:
            self._decide_named_totals(table)
            self._decide_worded_sums(table)
            self._decide_bare_sums(table)
        self.check()

    def check(self) -> None:
        """Decide the rows that are labelled as totals."""
        for table in self.tables:
            for place, entry in enumerate(table.entries):
                if entry in self.labelled:
                    self._check_total(table, place)

    def _select_parts(self, entries: list[Entry]) -> list[Entry]:
        """Return the rows that a total may include, as it may one that the user skips."""
        return [
            x
            for x in entries
            if x not in self.labelled
            and x.role not in ("lot", "subtotal", "heading")
            and has_size(x)
        ]

    def _list_spans(self, table: Table, place: int) -> Iterator[list[Entry]]:
        """Yield the runs of rows that a total may sum, the nearest first."""
        entries = table.entries
        entry = entries[place]

        def is_break(other: Entry) -> bool:
            return other in self.labelled or other.role in ("subtotal", "heading")

        for start in range(place - 1, -1, -1):
            if start == 0 or entries[start].follows_gap or is_break(entries[start - 1]):
                yield entries[start:place]
        yield [*takewhile(lambda x: not is_break(x), entries[place + 1 :])]
        yield [x for x in entries if x.name == entry.name and x is not entry]
        labels = {text.lower() for text in _list_texts(entry)} | {read_subject(entry.name)}
        for role in _LABEL_ROLES:
            yield [
                x
                for x in entries
                if x.text(role) and x.text(role).lower() in labels and x is not entry
            ]
        yield [x for x in entries if x is not entry]
        yield [x for other in self.tables for x in other.entries if x is not entry]

    def _find_parts(self, table: Table, place: int) -> list[Entry]:
        """Return the rows that this one sums, with cash or without; or none."""
        entry = table.entries[place]
        is_gross = "gross" in split_words(entry.name)
        for span in self._list_spans(table, place):
            parts = self._select_parts(span)
            unskipped = [x for x in parts if x.role != "note"]
            for subset in unskipped, [x for x in unskipped if x.kind != "cash"], parts:
                if _is_sum(entry, subset) or (
                    is_gross and _adds_up(entry.amount, [abs(x.amount) for x in subset])
                ):
                    return subset
        return []

    def _drop_lots(self, table: Table, place: int) -> list[Entry]:
        """Return a total's parts, if it adds up only without rows that the first of them sums."""
        lots = {
            lot: first for first, rest in self.possible_lots.items() for lot in rest if not lot.role
        }
        for lot in lots:
            lot.role = "lot"
        parts = self._find_parts(table, place) if lots else []
        for lot, first in lots.items():
            lot.role = None
            if first in parts:
                first.guesses.clear()
                lot.decide("lot", f"line {first.line} sums it, and the total counts only that")
        return parts

    def _check_total(self, table: Table, place: int) -> None:
        """Decide a row that is labelled as a total. If it does not add up, a row is missing."""
        entry = table.entries[place]
        above = self._select_parts(table.entries[:place]) or self._select_parts(table.entries)
        currencies = {x.terms["size_currency"] for y in self.tables for x in y.entries} - {""}
        parts = self._find_parts(table, place) or self._drop_lots(table, place)
        is_repeated = sum(x.name == entry.name for x in table.entries) > 1
        is_labelled = bool(entry.name) or _has_total_mark(entry)
        label = "it is labelled as a total" if is_labelled else "it has no name"
        if parts:
            entry.decide("subtotal", f"{label}, and is the sum of {_describe_lines(parts)}")
        elif math.isnan(entry.amount) or not entry.amount or (len(currencies) > 1 and is_labelled):
            entry.decide("subtotal", f"{label}, and cannot be checked")
        elif entry.name and not (_is_named_total(entry) or read_subject(entry.name) or is_repeated):
            self.labelled.remove(entry)  # "Total" in one of its cells was a remark
        elif any(x.role == "open" for x in table.entries if x not in self.labelled):
            entry.decide("subtotal", f"{label}, and is checked once the open rows are settled")
        else:
            found = math.fsum(x.amount for x in above if not math.isnan(x.amount))
            entry.decide(
                "open",
                f"{label}. That gives a total of {entry.amount:,.2f}, but the positions come to "
                f"{found:,.2f}. Look for rows that are missing or repeated",
            )

    def _decide_named_totals(self, table: Table) -> None:
        """Decide the rows such as "Total Technology", which may be securities too."""
        labels = {x.text(role).lower() for x in table.entries for role in _LABEL_ROLES}
        labels |= {x.heading.lower().removesuffix(":") for x in table.entries}
        labels |= {x.name.lower() for x in table.entries}
        has_quantities = any(x.has(Role.QUANTITY) for x in table.entries)
        alike = []  # those that only their name and their sum speak for
        for place, entry in enumerate(table.entries):
            subject = read_subject(entry.name)
            if (
                entry.role
                or entry in self.labelled
                or not subject
                or entry.has(Role.PRICE)
                or "isin" in entry.terms
            ):
                continue
            parts = self._find_parts(table, place)
            is_of_group = subject in labels or entry.name.lower().startswith("sub")
            is_class = has_only(subject, _words.CLASS_WORDS)
            is_unlike = has_quantities and not entry.has(Role.QUANTITY)
            words = split_words(subject)
            is_security = not (_words.SECURITY_WORDS | _words.COMPANY_WORDS).isdisjoint(words)
            if names_cash(subject) and not any(x.kind == "cash" for x in table.entries):
                entry.kind = "cash"
            elif (is_of_group and parts) or ((is_of_group or is_class) and not is_security):
                self.labelled.add(entry)
            elif parts and (is_unlike or not is_security):
                entry.decide(
                    "subtotal",
                    f"it is named as a total, and is the sum of {_describe_lines(parts)}",
                )
                if not (is_unlike or (len(parts) > 1 and are_tickers(parts))):
                    alike.append(entry)
            elif len(parts) > 1 and is_class:
                entry.decide(
                    "open", f"it may be a security, or the sum of {_describe_lines(parts)}"
                )
            elif len(parts) > 1:
                entry.guesses.append("taken for a security, though it is the sum of other rows")
        # Another subtotal shows the file's habit, and a grand total will check this one.
        if (
            len(alike)
            == 1
            == sum(x.role == "subtotal" or x in self.labelled for x in table.entries)
        ):
            alike[0].decide("open", "it may be a security, or the total of the rows next to it")

    def _decide_bare_sums(self, table: Table) -> None:
        """Decide the rows that lack what positions have, and are the sum of those next to them."""
        entries = [x for x in table.entries if x.role in (None, "position", "cash", "open")]
        has_quantities = any(x.has(Role.QUANTITY) for x in entries)

        def is_bare(entry: Entry) -> bool:
            if entry in self.labelled or entry.has(Role.QUANTITY, Role.PRICE, *LEG_ROLES):
                return False
            is_class = has_only(entry.name, _words.CLASS_WORDS)
            return entry.role is None and entry.kind != "cash" and (has_quantities or is_class)

        def is_part(entry: Entry) -> bool:
            return not is_bare(entry) and entry not in self.labelled

        found = {}
        for place, entry in enumerate(entries):
            if not is_bare(entry):
                continue
            below = [*takewhile(is_part, entries[place + 1 :])]
            above = [*takewhile(is_part, reversed(entries[:place]))][::-1]
            options = [*takewhile(lambda x: x.kind == "option", below)]
            runs = [below, [x for x in below if x.kind != "cash"], options, above]
            parts = next((run for run in runs if _is_sum(entry, run)), None)
            if parts:
                found[entry] = parts
        for entry, parts in found.items():
            name = entry.name.lower()
            is_named = all(name in map(str.lower, _list_texts(x)) for x in parts)
            has_options = any(
                x.kind == "option" and x.terms.get("underlying", entry.name) == entry.name
                for x in parts
            )
            is_pattern = (
                len(found)
                == sum(map(is_bare, [x for x in entries if x not in found])) + len(found)
                > 1
            )
            is_outermost = entry.follows_gap if parts[0].line > entry.line else entry is entries[-1]
            is_pattern |= is_outermost and len(parts) > 1
            evidence = f"it has no quantity, and is the sum of {_describe_lines(parts)}"
            if not (is_named or has_options or is_pattern or has_only(name, _words.CLASS_WORDS)):
                entry.decide("open", f"{evidence}, which may be chance")
                continue
            entry.decide("heading" if parts[0].line > entry.line else "subtotal", evidence)
            for part in parts:
                if part.kind == "option" and has_options:
                    part.terms.setdefault("underlying", entry.name)
        self._decide_cash_headings(entries)

    def _decide_worded_sums(self, table: Table) -> None:
        """Decide the rows that only their names set apart: "NAV", and a pivot table's groups."""
        entries = [x for x in self._select_parts(table.entries) if x.role is None]
        for entry in entries:
            if _words.BOTTOM_LINE.fullmatch(entry.name) and not entry.has(Role.PRICE):
                others = [x for x in entries if x is not entry]
                if len(others) > 1 and _is_sum(entry, others):
                    entry.decide("open", "it may be a ticker, or the total of the other rows")

        groups: dict[Entry, list[Entry]] = {}
        for entry in entries:
            if _words.TICKER.fullmatch(entry.name) and groups:
                groups[next(reversed(groups))].append(entry)
            elif entry.kind != "cash":
                groups[entry] = []
        is_pivot = len(groups) > 1 and all(
            not entry.has(Role.PRICE) and _is_sum(entry, parts) for entry, parts in groups.items()
        )
        if is_pivot and any(len(parts) > 1 for parts in groups.values()):
            for entry, parts in groups.items():
                evidence = f"it is the sum of {_describe_lines(parts)}, as the other headings are"
                entry.decide("heading", evidence)

    def _decide_cash_headings(self, entries: list[Entry]) -> None:
        """In a table whose headings have sums, "Cash" may head the balances below it."""
        if not any(entry.role == "heading" for entry in entries):
            return
        for place, entry in enumerate(entries):
            below = [
                *takewhile(
                    lambda x: x.role is None and x not in self.labelled, entries[place + 1 :]
                )
            ]
            if (
                entry.role is None
                and not entry.has(Role.QUANTITY)
                and has_only(entry.name, _words.CLASS_WORDS)
                and _is_sum(entry, below)
            ):
                entry.decide(
                    "heading",
                    f"it is the sum of {_describe_lines(below)}, as the other headings are",
                )


def read_subject(name: str) -> str:
    """Return "technology" for "Total Technology" or "Technology Total", and "" for other names."""
    match = _words.NAMED_TOTAL.fullmatch(name)
    return (match["after"] or match["before"]).lower().strip(" :-") if match else ""


def _decide_repeated(table: Table) -> dict[Entry, list[Entry]]:
    """Decide rows of one name. They are summed, unless the first is shown to sum the rest.

    Return each first row that only happens to sum the rest, with those.
    """
    possible_lots = {}
    by_name = defaultdict(list)
    for entry in table.entries:
        if entry.role is None and entry.kind != "cash" and not _may_be_total(entry):
            by_name[entry.name, entry.kind, entry.text(Role.CODE)].append(entry)
    for first, *rest in by_name.values():
        if not rest:
            continue
        is_sum = _is_sum(first, rest)
        marks = [
            x for x in _list_texts(first) if _words.SUMMARY_MARK.fullmatch(x) and x != first.name
        ]
        has_mark = any(all(mark not in _list_texts(x) for x in rest) for mark in marks)
        lacks = {
            role
            for role in (Role.LOT, Role.DATE, Role.TRADE, Role.ACCOUNT)
            if not first.text(role) and all(x.text(role) for x in rest)
        }
        if is_sum and (has_mark or lacks - {Role.ACCOUNT}):
            for entry in rest:
                entry.decide(
                    "lot", f"line {first.line} sums the lots of {first.name}, and is none itself"
                )
        elif is_sum and lacks:
            first.decide(
                "open", f"it has no account, and may be the sum of {_describe_lines(rest)}"
            )
        else:
            _require_one_date([first, *rest])
            accounts = {x.owner for x in (first, *rest)}
            if is_sum and len(rest) > 1 and len(accounts) == 1 and first.role is None:
                possible_lots[first] = rest
                first.guesses.append(
                    "all rows are added, though the first is the sum of the others. If it is their "
                    "total, skip its line"
                )
    return possible_lots


def _require_one_date(entries: list[Entry]) -> None:
    """Leave open the rows of one account's position on several dates, which may be its history."""
    dates = defaultdict(set)
    for entry in entries:
        dates[entry.owner].add(entry.text(Role.DATE))
    for entry in entries:
        n_dates = len(dates[entry.owner])
        if n_dates > 1:
            entry.decide(
                "open", f"it is listed for {n_dates} dates, which may be purchases or a history"
            )


def require_settled(entries: list[Entry]) -> None:
    """Refuse a file that has open rows, and list them all with what settles each."""
    rows = [("Line", "Name", "Amount", "Settled by", "Why it is open")]
    for entry in entries:
        if entry.role == "open":
            amount = "" if math.isnan(entry.amount) else f"{entry.amount:,.2f}"
            remedy = _REMEDIES[entry.remedy].format(line=entry.line, name=entry.name)
            rows.append((str(entry.line), entry.name[:40], amount, remedy, entry.evidence))
    if len(rows) == 1:
        return
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
    head = "One row is open." if len(rows) == 2 else f"{len(rows) - 1} rows are open."
    head += " In the library, the options are rows={LINE: WORD} and multipliers={NAME: NUMBER}."
    raise InputError("\n  ".join([head, *lines]))


def tabulate_ledger(entries: list[Entry]) -> pd.DataFrame:
    """Return the ledger as a table by line."""
    columns = {
        "name": [entry.name for entry in entries],
        "role": [entry.role for entry in entries],
        "amount": [entry.amount for entry in entries],
        "counted": [entry.is_counted for entry in entries],
        "evidence": [entry.evidence for entry in entries],
    }
    return pd.DataFrame(columns, pd.Index([entry.line for entry in entries], name="line"))
