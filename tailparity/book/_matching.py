"""A book's names among the columns of the returns. Nothing is dropped silently."""

import re
from collections.abc import Hashable, Iterable

import pandas as pd

from tailparity._core import labels
from tailparity._core.errors import InputError
from tailparity.book._book import Book


def key_of(name: Hashable) -> str:
    """The same for BRK.B, brk-b and Bloomberg's BRK/B US Equity."""
    return re.sub(r"[./ ]", "-", re.sub(r" US( EQUITY)?$", "", str(name).strip().upper()))


def columns_for(names: Iterable[Hashable], columns: pd.Index) -> dict[Hashable, Hashable]:
    """For those that have one: their own, or the only one that is spelt nearly alike."""
    alike: dict[str, list[Hashable]] = {}
    for column in columns:
        alike.setdefault(key_of(column), []).append(column)
    found = {name: [name] if name in columns else alike.get(key_of(name), []) for name in names}
    return {name: own[0] for name, own in found.items() if len(own) == 1}


def by_column(sizes: pd.Series, columns: pd.Index, what: str) -> pd.Series:
    """Under the columns' own names, provided that all are there."""
    found = columns_for(sizes.index, columns)
    lacking = sizes.index[~sizes.index.isin(found)]
    if len(lacking):
        raise InputError(
            f"There are no prices for {labels.listing(lacking)}, in {what}. Add them, or in place "
            "of a group name its assets."
        )
    return sizes.rename(found).groupby(level=0, sort=False).sum()


def require_resolved(book: Book, columns: pd.Index) -> None:
    """Name all that stands in the way at once, the largest first."""
    held = book._at_risk()
    lacking = held[~held.index.isin(columns_for(held.index, columns))]
    faults = [(x, y, "has no prices") for x, y in lacking.items()]
    faults += [(x, y, f"is {z}") for x, y, z in book.unresolved.itertuples()]
    if faults:
        faults.sort(key=lambda fault: -abs(fault[1]))
        whole = book.value if book.value > 0 else book.gross or 1
        sizes = {
            x: book._stated_in.get(x, f"{abs(y) / whole:.1%} of the book") for x, y, _ in faults
        }
        shown = [f"{x} ({y:,.0f}, {sizes[x]}) {z}" for x, y, z in faults]
        more = f"; and {len(shown) - 10} more" if len(shown) > 10 else ""
        raise InputError(
            f"{'; '.join(shown[:10])}{more}. Map each to a ticker or a proxy among the prices, and "
            "a currency to its exchange rate, by --map NAME=COLUMN or book.mapped. Or add a file "
            "with its prices. Or leave it out by --leave-out NAME or book.without, which the "
            "report will state. For cash, map it to cash; and a row that is no position, to "
            "nothing."
        )
    if held.empty:
        raise InputError("The book has no positions to report on.")
