"""Which rows are one position. Two companies may share a ticker, and one may have many rows."""

import math
from collections import defaultdict
from typing import Any

import pandas as pd

from tailparity._core import labels
from tailparity.io.positions import _words
from tailparity.io.positions._entry import Entry
from tailparity.io.positions._result import AMOUNTS, TERMS
from tailparity.io.positions._words import Role
from tailparity.io.tables._titles import split_words

# Two rows that both state one of these, and differ in it, are not one position.
_DEFINING_TERMS = (
    "isin",
    "currency",
    "put_call",
    "strike",
    "expiry",
    "coupon",
    "maturity",
    "buy_currency",
    "sell_currency",
)
_SAME_PRICE = 0.02  # relative; brokers' closes differ a little
_OTHER_PRICE = 0.1


def sum_positions(entries: list[Entry]) -> pd.DataFrame:
    """Return a row for each position, as in `Positions.table`, from the entries that count."""
    by_name: dict[str, list[list[Entry]]] = defaultdict(list)
    for entry in entries:
        positions = by_name[entry.name]
        position = next(
            (x for x in positions if _are_one(x[0], entry) and _are_one(x[-1], entry)), None
        )
        if position is None:
            positions.append([entry])
        else:
            position.append(entry)
            entry.evidence += f"; added to line {position[0].line}"

    named: dict[str, list[Entry]] = {}
    for name, positions in by_name.items():
        for label, position in zip(_label(name, positions), positions, strict=True):
            is_taken = label in named or (label != name and label in by_name)
            named[f"{label} in line {position[0].line}" if is_taken else label] = position
    names = sorted(named, key=lambda name: named[name][0].line)
    for name in names:
        for entry in named[name]:
            entry.name = name
    table = pd.DataFrame([_sum_rows(named[name]) for name in names], names)
    return table.astype(dict.fromkeys(("expiry", "maturity"), "datetime64[us]"))


def _is_stated(value: Any) -> bool:
    return not (value is None or value == "" or value != value)  # NaN and NaT are not themselves


def _differ(first: Any, second: Any) -> bool:
    return _is_stated(first) and _is_stated(second) and first != second


def _are_one(first: Entry, second: Entry) -> bool:
    """Return whether two rows of one name are the same position."""
    a, b = first.terms, second.terms
    if first.kind != second.kind or a["size_currency"] != b["size_currency"]:
        return False
    if any(_differ(a.get(term), b.get(term)) for term in _DEFINING_TERMS):
        return False
    if first.kind == "cash":
        return bool(a["currency"] == b["currency"])
    codes = first.text(Role.CODE), second.text(Role.CODE)
    if all(codes) and len(codes[0]) == len(codes[1]):
        return codes[0] == codes[1]

    gap = abs(a.get("price", math.nan) / (b.get("price") or math.nan) - 1)
    words = [split_words(terms.get("description", "")) for terms in (a, b)]
    is_elsewhere = _differ(a.get("exchange", "").upper(), b.get("exchange", "").upper())
    if not all(words):
        return not is_elsewhere or bool(gap < _SAME_PRICE)
    if words[0] == words[1] or gap < _SAME_PRICE:
        return True
    stems = [{word[:4] for word in x if word not in _words.COMPANY_WORDS} for x in words]
    is_similar = stems[0] <= stems[1] or stems[1] <= stems[0]
    return is_similar and not (is_elsewhere or gap > _OTHER_PRICE)


def _label(name: str, positions: list[list[Entry]]) -> list[str]:
    """Return a name for each position: "AAPL" and "AAPL option", or "SAN (SANOFI SA)"."""
    firsts = [position[0] for position in positions]
    kinds = ["unconverted" if x.terms["size_currency"] else x.kind for x in firsts]
    names = []
    for entry, kind in zip(firsts, kinds, strict=True):
        is_plain = len(set(kinds)) == 1 or kind == "security"
        label = name if is_plain else f"{name} {kind}"
        namesakes = [x for x, other in zip(firsts, kinds, strict=True) if other == kind]
        if len(namesakes) > 1:
            label += f" ({_tell_apart(entry, namesakes)})"
        names.append(label)
    return names


def _tell_apart(entry: Entry, namesakes: list[Entry]) -> str:
    """Return the first term in which all namesakes differ, or else the terms of a contract."""
    contract = "expiry", "maturity", "strike", "put_call", "coupon"
    for terms in ("description",), ("isin",), ("exchange",), ("currency",), contract:
        texts = {
            x: " ".join(
                labels.show(x.terms[term]).removesuffix(".0")
                for term in terms
                if _is_stated(x.terms.get(term))
            )
            for x in namesakes
        }
        if len(set(texts.values())) == len(namesakes):
            return texts[entry] or f"line {entry.line}"
    return entry.text(Role.CODE) or f"line {entry.line}"


def _sum_rows(entries: list[Entry]) -> dict[str, Any]:
    row: dict[str, Any] = {"kind": entries[0].kind}
    for amount in AMOUNTS:
        row[amount] = float(sum(entry.terms.get(amount, math.nan) for entry in entries))
    row |= TERMS
    for entry in reversed(entries):  # the first row that states a term gives it
        row |= {term: x for term, x in entry.terms.items() if term in TERMS and _is_stated(x)}
    return row
