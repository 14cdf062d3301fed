"""What each row of a table of positions is, and how large."""

import re

import numpy as np
import pandas as pd

from tailparity._core.errors import InputError
from tailparity.io.positions import _words
from tailparity.io.positions._tables import NAMES, Table
from tailparity.io.positions._words import CURRENCIES, Role

UNITS = "money", "shares", "weights", "percent"
_ROUNDING = 0.005  # of money in each row, or a half of its last digit
_NEAR = 0.02  # within which weights that sum to 1 or to 100 show their unit


def _matches(texts: pd.Series, pattern: re.Pattern[str]) -> pd.Series:
    return texts.map(lambda x: bool(pattern.search(x))).astype(bool)


def _sizes(table: Table, unit: str | None) -> tuple[pd.Series, str]:
    """In money if the table allows, or else in the unit that its titles or the user state."""
    has, number = table.titles.keys(), table.number
    quantity = number(Role.QUANTITY if Role.QUANTITY in has else Role.AMOUNT)
    value = next((number(x) for x in (Role.VALUE, Role.LOCAL_VALUE) if x in has), None)
    if unit in (None, "money") and value is not None:
        return value.where(~(quantity < 0), -value.abs()), "money"
    if unit in (None, "money") and Role.AMOUNT in has and Role.QUANTITY in has:
        return number(Role.AMOUNT), "money"
    if unit in (None, "money") and Role.QUANTITY in has and Role.PRICE in has:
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
    return table.number(Role.MULTIPLIER).fillna(1)


def _unit_of_weights(table: Table) -> str:
    """Weights of a whole book add up, which a part of it or a hedged one does not."""
    total = table.number(Role.WEIGHT)[~_is_total(table)].sum()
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


def _is_total(table: Table) -> pd.Series:
    """TOTAL SE has a price, and a total has none."""
    is_word = _names(table).map(lambda x: not x or bool(_words.TOTAL.fullmatch(x))).astype(bool)
    is_bare = _names(table).str.lower().str.strip(" :").isin(["", "total", "totals"])
    is_unpriced = table.number(Role.PRICE).isna() & (table.number(Role.QUANTITY).isna() | is_bare)
    has_code = (table.text(Role.TICKER) != "") & (table.text(Role.NAME) != "")
    return is_word & is_unpriced & ~has_code


def _classes(table: Table) -> pd.Series:
    classes = table.text(Role.CLASS)
    is_bare = table.titles.get(Role.CLASS, "").lower() == "type"
    are_of_accounts = is_bare and {*classes.str.lower()} <= _words.ACCOUNT_TYPES
    return classes.map(lambda _: "") if are_of_accounts else classes


def _is_cash(table: Table) -> pd.Series:
    """The stock CASH has a price of its own."""
    price = table.number(Role.PRICE)
    by_name = table.text(Role.TICKER).isin(CURRENCIES)
    for role in NAMES:
        by_name |= _matches(table.text(role), _words.CASH_NAME)
    is_par = price.isna() | price.isin([1, 100])
    return _matches(_classes(table), _words.CASH_CLASS) | (by_name & is_par)


def rows_of(table: Table, unit: str | None) -> tuple[pd.DataFrame, str]:
    """With a name, a kind, a size, an exposure, a group and currencies; and the sizes' unit."""
    sizes, unit = _sizes(table, unit)
    is_short = table.text(Role.SIDE).str.lower().isin(["short", "s", "sell"])
    sizes, names, classes = sizes.mask(is_short, -sizes.abs()), _names(table), _classes(table)
    kinds = {
        "lot": table.text(Role.DETAIL).str.lower() == "lot",
        "total": _is_total(table),
        "future": _matches(classes, _words.FUTURE),
        "cash": _is_cash(table),
        "option": _matches(classes, _words.OPTION) | _matches(names, _words.OPTION_SYMBOL),
    }
    kind = np.select([*kinds.values()], [*kinds], "security")
    notional = table.number(Role.QUANTITY) * table.number(Role.PRICE) * _multipliers(table)
    notional = table.number(Role.NOTIONAL).fillna(notional).fillna(sizes)
    currency = table.text(Role.CURRENCY).str.upper()
    exposed_to = table.text(Role.MARKET_CURRENCY).str.upper()
    columns = {
        "name": names,
        "kind": kind,
        "size": sizes,
        "exposure": notional.where((kind == "future") & (unit == "money"), sizes),
        "quantity": table.number(Role.QUANTITY),
        "group": table.text(Role.GROUP),
        "currency": exposed_to.where(exposed_to != "", currency),
        "stated_in": _stated_currency(table) or currency,
    }
    rows = pd.DataFrame(columns)
    rows = rows[rows["kind"] != "lot"]
    _require_total(rows)
    return rows[rows["kind"] != "total"], unit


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


def _require_total(rows: pd.DataFrame) -> None:
    """Each total is of the rows since some earlier one, or since the top, with or without cash."""
    is_total = (rows["kind"] == "total").to_numpy()
    if rows["stated_in"][rows["stated_in"] != ""].nunique() > 1:
        return
    sizes = np.where(is_total, 0, rows["size"].fillna(0))
    starts = [0, *np.flatnonzero(is_total)]
    for place in np.flatnonzero(is_total & rows["size"].notna().to_numpy()).tolist():
        total, parts = (
            rows["size"].iloc[place],
            (sizes, sizes * (rows["kind"] != "cash").to_numpy()),
        )
        sums = [x[start:place].sum() for x in parts for start in starts if start < place]
        sums += [sizes.sum(), parts[1].sum()]
        rounding = _ROUNDING * (100 if not (sizes % 1).any() else 1) * min(abs(total), 100) / 100
        if not np.isclose(sums, total, rtol=1e-6, atol=rounding * len(sizes)).any():
            raise InputError(
                f"Line {rows.index[place]} gives a total of {total:,.2f}, but the positions come "
                f"to {sums[0]:,.2f}. Look for rows that are missing, repeated or without a name."
            )
