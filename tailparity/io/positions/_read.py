"""The reader of positions: from a file to its ledger, and to one table by name."""

import math
import os
from collections import defaultdict
from collections.abc import Iterator, Mapping
from contextlib import contextmanager

from tailparity._core import checks, labels
from tailparity._core.errors import InputError
from tailparity.io._files import name_file_in_errors
from tailparity.io.positions import _funds, _ledger
from tailparity.io.positions._entry import Entry
from tailparity.io.positions._identity import sum_positions
from tailparity.io.positions._kinds import read_kinds
from tailparity.io.positions._result import Funds, Positions
from tailparity.io.positions._sizes import UNITS, size_rows
from tailparity.io.positions._tables import Contents, find_contents
from tailparity.io.positions._words import DOLLARS, Role
from tailparity.io.tables._cells import Pence
from tailparity.io.tables._source import (
    Spelling,
    mention_encoding_in_errors,
    read_grid,
    warn_of_guessed_encoding,
)

_ADDABLE_UNITS = "money", "shares"
_WEIGHT_UNITS = {"weights": 1, "percent": 100}  # and the weight of a whole book in each
_WEIGHT_SUM_TOLERANCE = 0.02  # relative to 1, or to 100
_MIN_CASH_PERCENT = 0.1  # a smaller weight has too few digits to give the book's value


def read_positions(
    path: str | os.PathLike[str],
    spelling: Spelling = Spelling(),  # noqa: B008
    *,
    unit: str | None = None,
    currency: str | None = None,
    id_column: str | None = None,
    value_column: str | None = None,
    rows: Mapping[int, str] | None = None,
    multipliers: Mapping[str, float] | None = None,
) -> Positions:
    """Read a file of positions, with the options of `read_book`."""
    verdicts = _read_verdicts(rows)
    factors = _read_multipliers(multipliers)
    with _open_file(path, spelling, unit, id_column, value_column, None) as (contents, guesses):
        unit = _decide_rows(contents, unit, verdicts, factors)
        entries = contents.entries
        _require_known(verdicts, factors, entries)
        _ledger.require_settled(entries)
        _require_securities(entries)
        guesses += _list_guesses(contents)
        guesses += _funds.describe_added_funds(contents, unit not in _ADDABLE_UNITS)
        _funds.assign_book_currencies(entries)
        unit, currency = _restate_rows(entries, unit, currency, guesses)
        return _build_positions(entries, unit, currency, guesses)


def read_funds(
    path: str | os.PathLike[str],
    spelling: Spelling = Spelling(),  # noqa: B008
    *,
    by: str,
    unit: str | None = None,
    currency: str | None = None,
    id_column: str | None = None,
    value_column: str | None = None,
    rows: Mapping[int, str] | None = None,
    multipliers: Mapping[str, float] | None = None,
) -> Funds:
    """Read a file in which the column `by` says which fund holds each row.

    The whole file shows what its columns are. All else is decided for each fund alone.
    """
    verdicts = _read_verdicts(rows)
    factors = _read_multipliers(multipliers)
    with _open_file(path, spelling, unit, id_column, value_column, by) as (contents, of_file):
        division = _funds.Division(contents, by)
        units = {x: _decide_rows(y, unit, verdicts, factors) for x, y in division.funds.items()}
        entries = division.settle()
        _require_known(verdicts, factors, entries)
        _ledger.require_settled(entries)
        _require_securities(entries)
        _funds.assign_book_currencies(entries)
        funds = {}
        for name, fund in division.funds.items():
            own = division.select(name)
            guesses = [*of_file, *_list_guesses(fund)]
            try:
                own_unit, own_currency = _restate_rows(own, units[name], currency, guesses)
            except InputError as error:
                raise InputError(f"In the fund {name}: {error}") from None
            if any(entry.is_counted for entry in own):
                own = [entry.copy() for entry in own]
                funds[name] = _build_positions(own, own_unit, own_currency, guesses)
        return _add_funds(funds, entries)


@contextmanager
def _open_file(
    path: str | os.PathLike[str],
    spelling: Spelling,
    unit: str | None,
    id_column: str | None,
    value_column: str | None,
    by: str | None,
) -> Iterator[tuple[Contents, list[str]]]:
    """Yield a file's rows and any guess of its sheet. Errors within the block name the file."""
    if unit is not None:
        checks.choice(unit, UNITS, "unit")
    with name_file_in_errors(path):
        grid, doubtful_word = read_grid(path, spelling)
        grid = grid._replace(rows=[[*map(_spell_pence, row)] for row in grid.rows])
        guesses = []
        if grid.sheet is not None and not spelling.sheet:
            guesses.append(f"The positions are those of the sheet {grid.sheet}.")
        with mention_encoding_in_errors(doubtful_word):
            yield find_contents(grid, id_column, value_column, spelling.decimal, by), guesses
    warn_of_guessed_encoding(doubtful_word)


def _list_guesses(contents: Contents) -> list[str]:
    return [*dict.fromkeys(guess for table in contents.tables for guess in table.guesses)]


def _require_securities(entries: list[Entry]) -> None:
    if all(entry.kind == "cash" for entry in entries if entry.is_counted):
        raise InputError("It has no positions but cash.")


def _add_funds(funds: dict[str, Positions], entries: list[Entry]) -> Funds:
    """Add up funds whose rows are each in their own fund's unit and currency, if these agree."""
    invested = {name: x for name, x in funds.items() if (x.table["kind"] != "cash").any()}
    notes = [
        f"{name} holds only cash, and has no report." for name in funds if name not in invested
    ]
    units = {fund.unit for fund in invested.values()}
    currencies = {name: fund.currency for name, fund in funds.items() if fund.currency}
    if "weights" in units or len(units) > 1:
        notes.append(
            "There is no total, since weights do not show how large each fund is. Give values."
        )
        return Funds(invested, None, tuple(notes))
    if len(set(currencies.values())) > 1:
        named = labels.listing(f"{name} in {code}" for name, code in currencies.items())
        notes.append(
            f"There is no total, since the funds are in different currencies: {named}. To convert "
            "all into one, give --currency and --fx."
        )
        return Funds(invested, None, tuple(notes))
    currency = next(iter(currencies.values()), None)
    guesses = [guess for fund in funds.values() for guess in fund.guesses]
    if currency and len(currencies) < len(funds):
        unstated = labels.listing(name for name in funds if name not in currencies)
        guesses.append(f"{unstated}: taken to be in {currency}, as the other funds are.")
    total = _build_positions(entries, units.pop(), currency, [])
    return Funds(invested, total._replace(guesses=tuple(dict.fromkeys(guesses))), tuple(notes))


def _read_verdicts(rows: Mapping[int, str] | None) -> dict[int, str]:
    if not isinstance(rows, Mapping | None):
        raise InputError("rows must be a dict by line number, such as {7: 'skip'}.")
    return {
        line: checks.choice(str(word).lower(), _ledger.VERDICTS, f"The word for line {line}")
        for line, word in (rows or {}).items()
    }


def _read_multipliers(multipliers: Mapping[str, float] | None) -> dict[str, float]:
    if not isinstance(multipliers, Mapping | None):
        raise InputError("multipliers must be a dict by name, such as {'ESZ6': 50}.")
    return {
        " ".join(str(name).lower().split()): checks.positive(factor, f"The multiplier of {name}")
        for name, factor in (multipliers or {}).items()
    }


def _decide_rows(
    contents: Contents, unit: str | None, verdicts: dict[int, str], multipliers: dict[str, float]
) -> str:
    """Give each row its role, and return the unit of their sizes."""
    tables = contents.tables
    units = set()
    for table in tables:
        _ledger.mark_headings(table)
        read_kinds(table)
        units.add(size_rows(table, unit, multipliers))
    if len(tables) > 1 and units not in ({"money"}, {"shares"}):
        raise InputError("Its tables are not all in money, so they cannot be summed. Keep one.")
    unit = units.pop() if tables else "money"
    _ledger.decide_rows(tables, verdicts)
    for entry in contents.outside:
        if entry.line in verdicts:
            _ledger.apply_verdict(entry, verdicts[entry.line])
    _count_outside_cash(contents, verdicts, is_in_weights=unit not in _ADDABLE_UNITS)
    return unit


def _require_known(
    verdicts: dict[int, str], multipliers: dict[str, float], entries: list[Entry]
) -> None:
    """Refuse a line or a name that the file lacks, which is probably mistyped."""
    lines = verdicts.keys() - {entry.line for entry in entries}
    if lines:
        raise InputError(
            f"There is no row in line {labels.listing(map(repr, lines))}. See the ledger."
        )
    names = {f"{x} {entry.kind}".lower() for entry in entries for x in entry.names}
    names |= {name.lower() for entry in entries for name in entry.names}
    if multipliers.keys() - names:
        unknown = labels.listing(sorted(multipliers.keys() - names)).upper()
        raise InputError(f"There is no {unknown} to take a multiplier. Name it as the file does.")


def _count_outside_cash(
    contents: Contents, verdicts: dict[int, str], *, is_in_weights: bool
) -> None:
    """Count a section of cash, or lines such as "Total cash:,5000" if nothing else gives it."""
    listed = [x for table in contents.tables for x in table.entries if x.role == "cash"]
    balances = [x for x in contents.balances if x.line not in verdicts]
    lines = [x for x in contents.cash_lines if x.line not in verdicts and math.isfinite(x.amount)]
    repeats_tables = abs(sum(x.amount for x in balances) - sum(x.amount for x in listed)) < 0.01
    for entry in balances:
        if is_in_weights or (listed and repeats_tables) or math.isnan(entry.amount):
            entry.decide("note", "the positions give the cash themselves")
        else:
            _count_cash(entry, "a row of a section of cash")
    if listed or balances or is_in_weights:
        return

    # Each account may have a line of its own. Two with no table between them say the same.
    def count_tables_above(entry: Entry) -> int:
        return sum(table.entries[0].line < entry.line for table in contents.tables)

    n_places = len({count_tables_above(entry) for entry in lines})
    is_by_account = n_places == len(lines) <= len(contents.tables) or all(
        x.text(Role.ACCOUNT) for x in lines
    )
    for entry in lines:
        if (
            is_by_account
            or len(lines) == 1
            or (entry is lines[0] and len({x.amount for x in lines}) == 1)
        ):
            _count_cash(entry, "labelled as cash, which the tables do not list")
        elif len({x.amount for x in lines}) > 1:
            entry.decide("open", "several lines outside of the tables give the cash")


def _count_cash(entry: Entry, evidence: str) -> None:
    entry.kind = "cash"
    entry.name = "Cash"
    entry.terms |= {"size": entry.amount, "exposure": entry.amount}
    entry.terms.setdefault("size_currency", entry.units.get(Role.VALUE, ""))
    entry.count(evidence)


def _restate_rows(
    entries: list[Entry], unit: str, currency: str | None, guesses: list[str]
) -> tuple[str, str | None]:
    """Put the counted rows in the book's unit and currency, and return these two."""
    counted = [entry for entry in entries if entry.is_counted]
    for entry in counted:
        entry.terms = {"currency": "", "size_currency": ""} | entry.terms
    if counted and unit not in _ADDABLE_UNITS:
        unit = _scale_weights(counted, _WEIGHT_UNITS.get(unit) or _infer_whole(counted), guesses)
    currency = _settle_currency(counted, None if currency is None else currency.upper(), guesses)
    for entry in counted:
        terms = entry.terms
        if entry.kind == "forward":
            _expose_forward(entry, currency)
        if unit == "weights" or terms["size_currency"] == currency:
            terms["size_currency"] = ""
        if terms["currency"] == currency:
            terms["currency"] = ""
            if not math.isnan(entry.book_price):
                terms["price"] = entry.book_price
        elif not terms["currency"]:
            terms["currency"] = terms["size_currency"]
        if terms["exposure"] < 0 and "quantity" in terms:
            terms["quantity"] = -abs(terms["quantity"])
    return unit, currency


def _build_positions(
    entries: list[Entry], unit: str, currency: str | None, guesses: list[str]
) -> Positions:
    """Sum the counted rows, and list all rows and what was guessed of them."""
    table = sum_positions([entry for entry in entries if entry.is_counted])
    names_by_guess = defaultdict(list)
    for entry in entries:
        for guess in entry.guesses if entry.role not in ("lot", "note", "subtotal") else []:
            entry.evidence += f"; {guess}"
            names_by_guess[guess].append(entry.name)
    guesses += [
        f"{labels.listing(dict.fromkeys(names))}: {guess}."
        for guess, names in names_by_guess.items()
    ]
    return Positions(table, unit, currency, _ledger.tabulate_ledger(entries), tuple(guesses))


def _infer_whole(entries: list[Entry]) -> int:
    """Return 1 for weights that sum to 1, and 100 for percentages. Refuse any other sum."""
    total = sum(entry.amount for entry in entries)
    for whole in _WEIGHT_UNITS.values():
        if abs(total / whole - 1) < _WEIGHT_SUM_TOLERANCE:
            return whole
    raise InputError(
        f"The weights sum to {total:.4g}, so they may be fractions or percentages. Set unit to "
        "weights or percent."
    )


def _scale_weights(entries: list[Entry], whole: int, guesses: list[str]) -> str:
    """Make the weights fractions, or money if the cash has an amount too. Return the unit.

    Cash of 5,000 with a weight of 2% shows that the book is worth 250,000.
    """
    cash = [entry for entry in entries if entry.kind == "cash" and entry.has(Role.QUANTITY)]
    is_money = len(cash) == 1 and abs(cash[0].amount) > _MIN_CASH_PERCENT * whole / 100
    factor = cash[0].number(Role.QUANTITY) / cash[0].amount if is_money else 1 / whole
    for entry in entries:
        entry.terms["size"] *= factor
        entry.terms["exposure"] *= factor
        if is_money:
            entry.terms["size_currency"] = cash[0].terms["size_currency"]
    if is_money:
        guesses.append(
            f"The book is taken to be worth {factor * whole:,.0f}, by the amount and the weight "
            "of its cash."
        )
    return "money" if is_money else "weights"


def _settle_currency(entries: list[Entry], given: str | None, guesses: list[str]) -> str | None:
    """Return the book's currency: the given one, or else the only one of the values or assets."""
    named = {
        entry.terms[term]
        for entry in entries
        for term in ("size_currency", "currency")
        if entry.kind != "cash"
    }
    dollars = sorted({x.terms["size_currency"] for x in entries} & DOLLARS)
    dollar = dollars[0] if len(dollars) == 1 else given if given in DOLLARS else "USD"
    for entry in entries:
        for term in "size_currency", "currency":
            if entry.terms[term] == "$":
                entry.terms[term] = dollar
    if given is not None:
        return given

    of_values = {entry.terms["size_currency"] for entry in entries} - {""}
    of_assets = {
        x.terms["currency"] for x in entries if x.kind != "cash" or x.text(Role.CURRENCY)
    } - {""}
    candidates = sorted(of_values or of_assets)
    if len(candidates) > 1:
        raise InputError(
            f"The positions are in {' and '.join(candidates)}. Set currency to the book's."
        )
    of_cash = {entry.terms["currency"] for entry in entries} - {""}
    if not candidates and len(of_cash) == 1:
        candidates = [*of_cash]
    if candidates and named == {""} and of_cash:
        guesses.append(
            f"The book is taken to be in {candidates[0]}, as its cash is. If not, set its currency."
        )
    if not candidates and any(x.kind == "future" and x.name.startswith("/") for x in entries):
        return "USD"  # only brokers in the US write "/ESH7"
    return next(iter(candidates), None)


def _expose_forward(entry: Entry, currency: str | None) -> None:
    """Give a forward that states only its legs the exposure of its leg in the book's currency."""
    terms = entry.terms
    if not math.isnan(terms["exposure"]):
        return
    for side, sign in (
        ("sell", 1),
        ("buy", -1),
    ):  # to buy the book's currency is to be short the other
        if currency and terms.get(f"{side}_currency") == currency:
            terms["exposure"] = sign * terms[f"{side}_amount"]


def _spell_pence(cell: object) -> object:
    """Write a workbook's price that is shown in pence as it is shown, such as "70.5p"."""
    return f"{cell:.15g}p" if isinstance(cell, Pence) else cell
