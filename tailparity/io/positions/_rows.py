"""What each row of a table of positions is, and how large."""

import re

import numpy as np
import pandas as pd

from tailparity._core.errors import InputError
from tailparity._core.spelt_dates import is_date
from tailparity.io.positions import _words
from tailparity.io.positions._tables import NAMES, Table
from tailparity.io.positions._words import CURRENCIES, SURE_TOTAL, Role
from tailparity.io.tables._titles import words_of

UNITS = "money", "shares", "weights", "percent"
_NEAR = 0.02  # within which weights that sum to 1 or to 100 show their unit
_ABOVE_PAR = 1.05


def _matches(texts: pd.Series, pattern: re.Pattern[str]) -> pd.Series:
    return texts.map(lambda x: bool(pattern.search(x))).astype(bool)


def _sizes(table: Table, unit: str | None) -> tuple[pd.Series, str]:
    """In money if the table allows, or else in the unit that its titles or the user state."""
    has, number = table.titles.keys(), table.number
    quantity = number(Role.QUANTITY if Role.QUANTITY in has else Role.AMOUNT)
    value = next((number(x) for x in (Role.VALUE, Role.LOCAL_VALUE) if x in has), None)
    if unit in (None, "money") and value is not None:
        words = words_of(table.titles.get(Role.VALUE, ""))
        scale = max((_words.SCALES.get(word, 1) for word in words), default=1)
        return scale * value.where(~(quantity < 0), -value.abs()), "money"
    if unit in (None, "money") and Role.AMOUNT in has and Role.QUANTITY in has:
        return number(Role.AMOUNT), "money"
    if unit in (None, "money") and Role.QUANTITY in has and Role.PRICE in has:
        bonds = _names(table)[_matches(_classes(table), _words.BOND)]
        if len(bonds):
            raise InputError(
                f"The price of {bonds.iloc[0]} may be in percent of its face value. Add a column "
                "of market values."
            )
        return quantity * number(Role.PRICE).fillna(_of_cash(table)) * _multipliers(table), "money"
    if unit in (None, "weights", "percent") and Role.WEIGHT in has:
        weights = number(Role.WEIGHT)
        return weights, "percent" if table.in_percent else unit or _unit_of_weights(table)
    if unit in (None, "shares") and Role.QUANTITY in has:
        return quantity, "shares"
    title = table.titles.get(Role.AMOUNT, "")
    if unit is None and _words.currency_in(title):
        return quantity, "money"
    role = Role.AMOUNT if title else Role.VALUE
    if unit is None or role not in has:
        fault = f"no column of {unit}" if unit else f"a column {title}, which may be in any unit"
        raise InputError(f"The table has {fault}. Set unit to money, shares, weights or percent.")
    return number(role), unit


def _of_cash(table: Table) -> pd.Series:
    """The price of cash, which is often left out."""
    return pd.Series(np.where(_is_cash(table), 1, np.nan), table.cells.index)


def _multipliers(table: Table) -> pd.Series:
    usual = pd.Series(np.where(_is_option(table), 100, 1), table.cells.index)
    return table.number(Role.MULTIPLIER).fillna(usual)


def _is_option(table: Table) -> pd.Series:
    has_strike = ~table.text(Role.STRIKE).isin(["", "0"])
    by_symbol = _matches(_names(table), _words.OPTION_SYMBOL)
    return has_strike | by_symbol | _matches(_classes(table), _words.OPTION)


def _unit_of_weights(table: Table) -> str:
    """Weights of a whole book add up, which a part of it or a hedged one does not."""
    total = table.number(Role.WEIGHT)[~_may_be_total(table)].sum()
    for unit, whole in ("weights", 1), ("percent", 100):
        if abs(total / whole - 1) < _NEAR:
            return unit
    raise InputError(
        f"The weights sum to {total:.4g}, so they may be fractions or percentages. Set unit to "
        "weights or percent."
    )


def _names(table: Table) -> pd.Series:
    names = table.text(Role.NAME)
    for role in (Role.CODE, Role.TICKER):
        names = table.text(role).where(table.text(role) != "", names)
    return names


def _may_be_total(table: Table) -> pd.Series:
    """TOTAL SE has a price, and a total has none."""
    names = _names(table)
    is_sure = names.map(lambda x: bool(_words.SURE_TOTAL.fullmatch(x))).astype(bool)
    return (is_sure | _matches(names, _words.TOTAL)) & table.number(Role.PRICE).isna()


def _classes(table: Table) -> pd.Series:
    classes = table.text(Role.CLASS)
    is_bare = table.titles.get(Role.CLASS, "").lower() == "type"
    are_of_accounts = is_bare and {*classes.str.lower()} <= _words.ACCOUNT_TYPES
    return classes.map(lambda _: "") if are_of_accounts else classes


def _is_cash(table: Table) -> pd.Series:
    """The stock CASH has a price of its own."""
    price = table.number(Role.PRICE)
    tickers = table.text(Role.TICKER)
    by_name = tickers.isin(_words.SURE_CURRENCIES)
    by_name |= tickers.isin(CURRENCIES) & (tickers == table.text(Role.CURRENCY))
    for role in NAMES:
        by_name |= _matches(table.text(role), _words.CASH_NAME)
    # Fidelity stars its money funds, whose unit is worth 1. Others' stars mark footnotes.
    is_dear = table.number(Role.VALUE) / table.number(Role.QUANTITY) > _ABOVE_PAR
    by_name |= tickers.str.endswith("**") & ~is_dear
    is_par = price.isna() | price.isin([1, 100])
    return _matches(_classes(table), _words.CASH_CLASS) | (by_name & is_par)


def rows_of(table: Table, unit: str | None) -> tuple[pd.DataFrame, str]:
    """With a name, a kind, a size, an exposure, a group and currencies; and the sizes' unit."""
    sizes, unit = _sizes(table, unit)
    sizes, names = sizes.mask(table.is_short, -sizes.abs()), _names(table)
    rate = table.number(Role.RATE).fillna(1) if unit == "money" else 1
    kinds = {
        "lot": (table.text(Role.DETAIL).str.lower() == "lot") | names.map(is_date).astype(bool),
        "total": _may_be_total(table),
        "future": _matches(_classes(table), _words.FUTURE),
        "cash": _is_cash(table),
        "option": _is_option(table),
    }
    kind = np.select([*kinds.values()], [*kinds], "security")
    notional = table.number(Role.QUANTITY) * table.number(Role.PRICE) * _multipliers(table)
    notional = table.number(Role.NOTIONAL).fillna(notional).fillna(sizes)
    is_future = (kind == "future") & (unit == "money")
    is_notional = is_future & (sizes.abs() > notional.abs() / 2)  # a future is worth only its gain
    currency = table.text(Role.CURRENCY).str.upper()
    exposed_to = table.text(Role.MARKET_CURRENCY).str.upper()
    columns = {
        "name": names,
        "kind": kind,
        "size": rate * sizes.mask(is_notional, 0),
        "exposure": rate * notional.where(is_future, sizes),
        "account": table.text(Role.ACCOUNT),
        "date": table.text(Role.DATE),
        "quantity": table.number(Role.QUANTITY),
        "group": table.text(Role.GROUP),
        "currency": exposed_to.where(exposed_to != "", currency),
        "stated_in": _stated_currency(table) or ("" if _is_converted(table) else currency),
    }
    rows = pd.DataFrame(columns)
    return without_lots(without_totals(rows[rows["kind"] != "lot"])), unit


def _is_converted(table: Table) -> bool:
    """Into the book's currency, whichever that is."""
    return Role.RATE in table.titles or "base" in words_of(table.titles.get(Role.VALUE, ""))


def _stated_currency(table: Table) -> str | None:
    """That of all values, if their title or their signs name one."""
    role = Role.VALUE if Role.VALUE in table.titles else Role.AMOUNT
    titled = _words.currency_in(table.titles.get(role, ""))
    if titled or role not in table.cells or Role.CURRENCY in table.cells:
        return titled
    signs = {_words.currency_in(str(x)) for x in table.cells[role]} - {None}
    if len(signs) > 1:
        raise InputError(
            f"The values are in {' and '.join(sorted(map(str, signs)))}. Convert them."
        )
    return next(iter(signs), None)


_ROUNDING = 0.005  # of money, in each row


def without_totals(rows: pd.DataFrame) -> pd.DataFrame:
    """A total is of the rows since an earlier one, or of all, with or without cash.

    One that is not is an error. But a name that only has the word in it is then a security's.
    """
    is_total = (rows["kind"] == "total").to_numpy(copy=True)
    is_mixed = rows["stated_in"][rows["stated_in"] != ""].nunique() > 1
    given, is_cash = rows["size"].to_numpy(), (rows["kind"] == "cash").to_numpy()
    for place in np.flatnonzero(is_total & np.isfinite(given)).tolist():
        sizes, total = np.where(is_total, 0, np.nan_to_num(given)), given[place]
        starts = [0, *np.flatnonzero(is_total[:place])]
        parts = sizes, sizes * ~is_cash
        sums = [x[start:place].sum() for x in parts for start in starts] + [x.sum() for x in parts]
        rounding = _ROUNDING * (1 if (sizes % 1).any() else 100) * min(abs(total), 100) / 100
        name = rows["name"].iloc[place]
        adds_up = np.isclose(sums, total, rtol=1e-6, atol=rounding * len(sizes)).any()
        if not SURE_TOTAL.fullmatch(name):
            is_total[place] = adds_up
        elif not (adds_up or is_mixed):
            raise InputError(
                f"Line {rows.index[place]} gives a total of {total:,.2f}, but the positions come "
                f"to {sums[0]:,.2f}. Look for rows that are missing, repeated or without a name."
            )
    return rows[~is_total].replace({"kind": {"total": "security"}})


def without_lots(rows: pd.DataFrame) -> pd.DataFrame:
    """Those that follow a row of the same name and account, and add up to it."""
    lots = []
    for (name, _), own in rows[rows["name"].duplicated(keep=False)].groupby(["name", "account"]):
        if own["date"].nunique() > 1 and not _add_up(own):
            raise InputError(
                f"{name} is listed for {own['date'].nunique()} dates. Keep the positions of one "
                "date or, if these are purchases, drop the column of dates."
            )
        lots += own.index[1:].tolist() if _add_up(own) else []
    return rows.drop(lots)


def _add_up(own: pd.DataFrame) -> bool:
    sizes = own["size"].to_numpy()
    return len(sizes) > 2 and bool(np.isclose(sizes[0], sizes[1:].sum(), rtol=1e-4))
