"""What each row of a table of positions is, and how large. Totals and lots are dropped."""

import re
from collections.abc import Mapping

import numpy as np
import pandas as pd

from tailparity._core.date_parsing import is_date
from tailparity._core.errors import InputError
from tailparity.io.positions import _words
from tailparity.io.positions._tables import PositionTable
from tailparity.io.positions._words import NAME_ROLES, Role
from tailparity.io.tables._titles import split_words

UNITS = "money", "shares", "weights", "percent"

_WEIGHT_SUM_TOLERANCE = 0.02  # relative to 1, or to 100
_OPTION_MULTIPLIER = 100  # where the table states none
_PAR_PRICES = 1, 100
_MAX_MONEY_FUND_PRICE = 1.05
_HALF_A_CENT = 0.005
_LOT_TOLERANCE = 1e-4  # relative to the position


def list_rows(table: PositionTable, counted: pd.DataFrame) -> pd.DataFrame:
    """Return the ledger of a table's rows, of which those in `counted` are positions or cash."""
    kinds = counted["kind"].reindex(table.cells.index)
    roles = np.select(
        [kinds == "cash", kinds.notna(), _may_be_total(table)],
        ["cash", "position", "subtotal"],
        "lot",
    )
    amounts = counted["size"].reindex(kinds.index).fillna(table.number(Role.VALUE))
    columns = {
        "name": _read_names(table),
        "role": roles,
        "amount": amounts,
        "counted": kinds.notna(),
        "evidence": "",
    }
    return pd.DataFrame(columns).rename_axis("line")


def classify_rows(
    table: PositionTable,
    unit: str | None,
    verdicts: Mapping[int, str],
    multipliers: Mapping[str, float],
) -> tuple[pd.DataFrame, str]:
    """Return a table's positions and cash by line number, and the unit of their sizes.

    `unit` is the user's, if any. The columns are those of `Positions.table` and `name`, `account`,
    `date`, `quantity` and `stated_in`. The last is the currency of the size, or "" for the book's.
    """
    table.figures[Role.MULTIPLIER] = (
        _read_names(table)
        .map(dict(multipliers))
        .astype(float)
        .fillna(table.number(Role.MULTIPLIER))
    )
    sizes, unit = _read_sizes(table, unit)
    sizes = sizes.mask(table.is_short, -sizes.abs())
    names = _read_names(table)
    tests = {  # the first that holds decides
        "lot": (table.text(Role.DETAIL).str.lower() == "lot") | names.map(is_date).astype(bool),
        "total": _may_be_total(table),
        "future": _matches(_read_asset_classes(table), _words.FUTURE_CLASS),
        "cash": _is_cash(table),
        "option": _is_option(table),
    }
    kinds = np.select(list(tests.values()), list(tests), "security")
    settled = {"position": "security", "cash": "cash", "skip": "lot"}
    kinds = np.array(
        [settled.get(verdicts.get(line, ""), x) for line, x in zip(names.index, kinds, strict=True)]
    )

    # A future is worth only its open P&L. A value of over half of the notional is the notional.
    quantities = table.number(Role.QUANTITY)
    notionals = quantities * table.number(Role.PRICE) * _read_multipliers(table)
    notionals = table.number(Role.NOTIONAL).fillna(notionals).fillna(sizes)
    is_future = (kinds == "future") & (unit == "money")
    size_is_notional = is_future & (sizes.abs() > notionals.abs() / 2)

    fx_rates = table.number(Role.FX_RATE).fillna(1) if unit == "money" else 1
    currencies = table.text(Role.CURRENCY).str.upper()
    market_currencies = table.text(Role.MARKET_CURRENCY).str.upper()
    stated_in = _find_common_currency(table) or ("" if _is_in_base_currency(table) else currencies)
    rows = pd.DataFrame(
        {
            "name": names,
            "kind": kinds,
            "size": fx_rates * sizes.mask(size_is_notional, 0),
            "exposure": fx_rates * notionals.where(is_future, sizes),
            "account": table.text(Role.ACCOUNT),
            "date": table.text(Role.DATE),
            "quantity": quantities,
            "price": table.number(Role.PRICE),
            "multiplier": table.number(Role.MULTIPLIER),
            "notional": table.number(Role.NOTIONAL),
            "description": table.text(Role.NAME),
            "group": table.text(Role.GROUP),
            "currency": market_currencies.where(market_currencies != "", currencies),
            "stated_in": stated_in,
        }
    )
    return _drop_unmarked_lots(_drop_totals(rows[rows["kind"] != "lot"])), unit


def _read_sizes(table: PositionTable, unit: str | None) -> tuple[pd.Series, str]:
    """Return the rows' sizes and their unit: the user's, or else money, weights, then shares."""
    if unit in (None, "money"):
        values = _read_values(table)
        if values is not None:
            return values, "money"
    if unit in (None, "weights", "percent") and Role.WEIGHT in table.titles:
        if table.has_percent_weights:
            unit = "percent"
        return table.number(Role.WEIGHT), unit or _infer_weight_unit(table)
    if unit in (None, "shares") and Role.QUANTITY in table.titles:
        return table.number(Role.QUANTITY), "shares"

    title = table.titles.get(Role.AMOUNT, "")
    if unit is None and _words.find_currency(title):  # such as "Amount (EUR)"
        return table.number(Role.AMOUNT), "money"
    role = Role.AMOUNT if title else Role.VALUE
    if unit is None or role not in table.titles:
        fault = f"no column of {unit}" if unit else f"a column {title}, which may be in any unit"
        raise InputError(f"The table has {fault}. Set unit to money, shares, weights or percent.")
    return table.number(role), unit


def _read_values(table: PositionTable) -> pd.Series | None:
    """Return the sizes in money, if the table has values, or quantities with amounts or prices."""
    roles = table.titles.keys()
    if Role.VALUE in roles or Role.LOCAL_VALUE in roles:
        values = table.number(Role.VALUE if Role.VALUE in roles else Role.LOCAL_VALUE)
        is_short = table.number(Role.QUANTITY if Role.QUANTITY in roles else Role.AMOUNT) < 0
        words = split_words(table.titles.get(Role.VALUE, ""))
        scale = max((_words.SCALES.get(word, 1) for word in words), default=1)
        return scale * values.mask(is_short, -values.abs())
    if Role.QUANTITY in roles and Role.AMOUNT in roles:
        return table.number(Role.AMOUNT)
    if Role.QUANTITY in roles and Role.PRICE in roles:
        bonds = _read_names(table)[_matches(_read_asset_classes(table), _words.BOND_CLASS)]
        if len(bonds):
            raise InputError(
                f"The price of {bonds.iloc[0]} may be in percent of its face value. Add a column "
                "of market values."
            )
        prices = table.number(Role.PRICE)
        prices = prices.mask(prices.isna() & _is_cash(table), 1)
        return table.number(Role.QUANTITY) * prices * _read_multipliers(table)
    return None


def _infer_weight_unit(table: PositionTable) -> str:
    """Return "weights" if they sum to 1 and "percent" if to 100. Refuse any other sum."""
    total = table.number(Role.WEIGHT)[~_may_be_total(table)].sum()
    for unit, whole in ("weights", 1), ("percent", 100):
        if abs(total / whole - 1) < _WEIGHT_SUM_TOLERANCE:
            return unit
    raise InputError(
        f"The weights sum to {total:.4g}, so they may be fractions or percentages. Set unit to "
        "weights or percent."
    )


def _read_multipliers(table: PositionTable) -> pd.Series:
    defaults = pd.Series(np.where(_is_option(table), _OPTION_MULTIPLIER, 1), table.cells.index)
    return table.number(Role.MULTIPLIER).fillna(defaults)


def _read_names(table: PositionTable) -> pd.Series:
    """Return each row's ticker, or else its code, or else its name."""
    names = table.text(Role.NAME)
    for role in Role.CODE, Role.TICKER:
        preferred = table.text(role)
        names = preferred.where(preferred != "", names)
    return names


def _read_asset_classes(table: PositionTable) -> pd.Series:
    """Return each row's asset class, or "".

    A column "Type" that has nothing but "Cash", "Margin" and "Short" gives account types instead.
    """
    classes = table.text(Role.ASSET_CLASS)
    is_titled_type = table.titles.get(Role.ASSET_CLASS, "").lower() == "type"
    if is_titled_type and set(classes.str.lower()) <= _words.ACCOUNT_TYPES:
        return pd.Series("", classes.index)
    return classes


def _matches(texts: pd.Series, pattern: re.Pattern[str]) -> pd.Series:
    return texts.map(lambda text: bool(pattern.search(text))).astype(bool)


def _may_be_total(table: PositionTable) -> pd.Series:
    """Return for each row whether it is named like a total and has no price, unlike "TOTAL SE"."""
    names = _read_names(table)
    is_certain = names.map(lambda name: bool(_words.CERTAIN_TOTAL.fullmatch(name))).astype(bool)
    return (is_certain | _matches(names, _words.POSSIBLE_TOTAL)) & table.number(Role.PRICE).isna()


def _is_option(table: PositionTable) -> pd.Series:
    """Return for each row whether it has a strike, or an option's symbol or asset class."""
    has_strike = ~table.text(Role.STRIKE).isin(["", "0"])
    has_symbol = _matches(_read_names(table), _words.OPTION_SYMBOL)
    return has_strike | has_symbol | _matches(_read_asset_classes(table), _words.OPTION_CLASS)


def _is_cash(table: PositionTable) -> pd.Series:
    """Return for each row whether it is cash by its asset class, or by its name and its price.

    A name such as "USD" or "Cash" counts without a price, or at par. "CASH" at 50 is a stock.
    """
    tickers = table.text(Role.TICKER)
    has_cash_name = tickers.isin(_words.MAJOR_CURRENCIES)
    has_cash_name |= tickers.isin(_words.CURRENCIES) & (tickers == table.text(Role.CURRENCY))
    for role in NAME_ROLES:
        has_cash_name |= _matches(table.text(role), _words.CASH_NAME)
    # Fidelity stars its money funds, as in "SPAXX**". Other brokers' stars mark footnotes.
    implied_prices = table.number(Role.VALUE) / table.number(Role.QUANTITY)
    has_cash_name |= tickers.str.endswith("**") & ~(implied_prices > _MAX_MONEY_FUND_PRICE)
    prices = table.number(Role.PRICE)
    is_at_par = prices.isna() | prices.isin(_PAR_PRICES)
    return _matches(_read_asset_classes(table), _words.CASH_CLASS) | (has_cash_name & is_at_par)


def _is_in_base_currency(table: PositionTable) -> bool:
    """Return whether an FX rate, or a title such as "Base Market Value", converts the values."""
    return Role.FX_RATE in table.titles or "base" in split_words(table.titles.get(Role.VALUE, ""))


def _find_common_currency(table: PositionTable) -> str | None:
    """Return the currency of all values, by a title such as "Value (EUR)" or cells such as "$5"."""
    role = Role.VALUE if Role.VALUE in table.titles else Role.AMOUNT
    in_title = _words.find_currency(table.titles.get(role, ""))
    if in_title or role not in table.cells or Role.CURRENCY in table.cells:
        return in_title
    in_cells = set(filter(None, (_words.find_currency(str(cell)) for cell in table.cells[role])))
    if len(in_cells) > 1:
        raise InputError(f"The values are in {' and '.join(sorted(in_cells))}. Convert them.")
    return next(iter(in_cells), None)


def _drop_totals(rows: pd.DataFrame) -> pd.DataFrame:
    """Drop the totals, after checking each against the rows that it may sum.

    A "Grand Total" that does not add up is an error, unless the rows are in several currencies. A
    "Total Bond Market" that does not add up is a security.
    """
    is_total = (rows["kind"] == "total").to_numpy(copy=True)
    is_cash = (rows["kind"] == "cash").to_numpy()
    has_several_currencies = rows["stated_in"][rows["stated_in"] != ""].nunique() > 1
    stated = rows["size"].to_numpy()
    for place in np.flatnonzero(is_total & np.isfinite(stated)).tolist():
        total = stated[place]
        sizes = np.where(is_total, 0, np.nan_to_num(stated))
        # A total is of the rows since the top or an earlier total, or of all; with cash or without.
        starts = [0, *np.flatnonzero(is_total[:place])]
        spans = [slice(start, place) for start in starts] + [slice(None)]
        sums = [x[span].sum() for x in (sizes, np.where(is_cash, 0, sizes)) for span in spans]
        adds_up = np.isclose(sums, total, rtol=1e-6, atol=_rounding_error(sizes, total)).any()
        if not _words.CERTAIN_TOTAL.fullmatch(rows["name"].iloc[place]):
            is_total[place] = adds_up
        elif not (adds_up or has_several_currencies):
            raise InputError(
                f"Line {rows.index[place]} gives a total of {total:,.2f}, but the positions come "
                f"to {sums[0]:,.2f}. Look for rows that are missing, repeated or without a name."
            )
    return rows[~is_total].replace({"kind": {"total": "security"}})


def _rounding_error(sizes: np.ndarray, total: float) -> float:
    """Return by how much rounded sizes may miss their total.

    Each may be off by half a cent, or by half a unit if all are whole. That shrinks in proportion
    for a total below 100, such as that of weights.
    """
    per_row = _HALF_A_CENT if (sizes % 1).any() else 0.5
    return per_row * min(abs(total), 100) / 100 * len(sizes)


def _drop_unmarked_lots(rows: pd.DataFrame) -> pd.DataFrame:
    """Drop the lots below a position: "AAPL,2500" and "AAPL,3500" after "AAPL,6000".

    They are two or more later rows of the same name and account that add up to the first.
    """
    lots = []
    repeated = rows[rows["name"].duplicated(keep=False)]
    for (name, _), group in repeated.groupby(["name", "account"]):
        sizes = group["size"].to_numpy()
        if len(sizes) > 2 and np.isclose(sizes[0], sizes[1:].sum(), rtol=_LOT_TOLERANCE):
            lots += group.index[1:].tolist()
        elif group["date"].nunique() > 1:
            raise InputError(
                f"{name} is listed for {group['date'].nunique()} dates. Keep the positions of one "
                "date or, if these are purchases, drop the column of dates."
            )
    return rows.drop(lots)
