"""What each column of a table holds.

Titles propose the roles, and arithmetic decides among them and finds those whose titles are not
known. Quantity times price is a value, or a cost. A value is a cost plus a gain. Values over their
sum are weights. Currencies, ISINs and dates are known by their cells.
"""

from collections.abc import Callable
from functools import lru_cache
from itertools import permutations
from typing import Any, NamedTuple

import numpy as np

from tailparity._core import labels
from tailparity._core.date_parsing import is_date
from tailparity._core.errors import InputError
from tailparity._core.types import Array
from tailparity.io.positions import _words
from tailparity.io.positions._words import NAME_ROLES, SIZE_ROLES, Role, match_title, search_title
from tailparity.io.tables._cells import Percentage, format_name, has_digit, is_number, parse_cells
from tailparity.io.tables._titles import split_words

_SAMPLE_ROWS = 30  # on which products are tried
_MAX_FIGURE_COLUMNS = 30
_FACTORS = 1, 0.01, 100  # plain; pence, or a bond per 100; an option
_TOLERANCE = 1e-3  # relative
_HALF_A_CENT = 0.005
_MIN_GAIN = 0.05  # of the cost. A smaller addition that is never negative may be interest or a fee
_MOST_FUNDS = 0.67  # for each row
_ARITHMETIC_ROLES = *SIZE_ROLES, Role.PRICE


class Columns(NamedTuple):
    """The column of each role, counted from 0, and what was found without a title's help."""

    roles: dict[Role, int]
    guesses: list[str]
    decimal: str | None  # the decimal mark, if it was given or only one makes the arithmetic hold


class _Product(NamedTuple):
    """Three columns, of which the first two multiply to the third."""

    quantity: int
    price: int
    value: int
    is_converted: bool  # whether that takes an exchange rate too


def match_header(
    row: list[Any], id_column: str | None, value_column: str | None, fund_column: int | None = None
) -> dict[Role, int]:
    """Return the best column for each role, by the titles alone. The user's must be among them.

    The column of funds names no position, whatever its title.
    """
    titles = [str(cell).casefold() for cell in row]
    matches = {k: match_title(cell) for k, cell in enumerate(row) if isinstance(cell, str)}
    known = {k: match for k, match in matches.items() if match}
    if fund_column in known and known[fund_column].role in NAME_ROLES:
        del known[fund_column]
    if any(x.role in NAME_ROLES and titles.count(titles[k]) > 1 for k, x in known.items()):
        raise InputError("It has tables side by side. Put one below the other.")
    worst_first = sorted(known, key=lambda k: (known[k].rank, k), reverse=True)
    roles = {known[k].role: k for k in worst_first}
    if fund_column is not None:
        roles[Role.FUND] = fund_column

    if any(x is not None and x.casefold() not in titles for x in (id_column, value_column)):
        return {}
    if id_column is not None:
        roles[Role.TICKER] = titles.index(id_column.casefold())
    if value_column is not None:
        k = titles.index(value_column.casefold())
        roles = {role: x for role, x in roles.items() if role not in SIZE_ROLES and x != k}
        states_unit = k in known and known[k].role in SIZE_ROLES
        roles[known[k].role if states_unit else Role.AMOUNT] = k
    return roles


def find_fund_column(
    header: list[str], body: np.ndarray, roles: dict[Role, int], by: str | None
) -> int | None:
    """Return the column that says which fund holds a row: the user's, or one that is so titled.

    "Fund" may also title the names of funds that are held. Those seldom repeat.
    """
    if by is not None:
        titles = [title.casefold() for title in header]
        return titles.index(by.strip().casefold()) if by.strip().casefold() in titles else None
    has_names = sum(x.role in NAME_ROLES for x in filter(None, map(match_title, header))) > 1
    taken = {k for role, k in roles.items() if role not in (Role.NAME, Role.ACCOUNT)}
    for k, title in enumerate(header):
        if k in taken or not search_title(_words.FUND_TITLE, title):
            continue
        if k == roles.get(Role.ACCOUNT):
            return k
        texts = set(map(format_name, body[:, k])) - {""}
        has_amounts = any(is_figure(text) and not text.isdigit() for text in texts)
        is_only_name = k == roles.get(Role.NAME) and not (has_names or Role.TICKER in roles)
        if 0 < len(texts) <= _MOST_FUNDS * len(body) and not (has_amounts or is_only_name):
            return k
    return None


def strip_unit(cell: Any) -> Any:
    """Return a cell without its currency or its percent sign."""
    if isinstance(cell, Percentage):
        return 100 * cell.fraction
    return _words.split_unit(cell)[0] if isinstance(cell, str) else cell


def is_figure(cell: Any) -> bool:
    """Return whether a cell is a number, with or without a unit."""
    return _is_figure_text(cell) if isinstance(cell, str) else is_number(cell)


@lru_cache(2**16)
def _is_figure_text(text: str) -> bool:
    return has_digit(text) and is_number(strip_unit(text))


def find_columns(
    header: list[str],
    body: np.ndarray,
    titled: dict[Role, int],
    decimal: str | None,
    *,
    is_size_given: bool,
) -> Columns:
    """Return the roles of a table's columns. `is_size_given` if the user has named the sizes."""
    roles = {
        role: k for role, k in titled.items() if role in NAME_ROLES or not holds_sides(body[:, k])
    }
    _find_currencies(header, body, roles)
    # In Spanish, "Valor" is the security as well as its value.
    may_name = Role.VALUE in roles and roles.keys().isdisjoint(NAME_ROLES)
    if may_name and _most_are(body[:, roles[Role.VALUE]], lambda text: not has_digit(text)):
        roles[Role.NAME] = roles.pop(Role.VALUE)
    if not decimal and any("$" in str(cell) or "£" in str(cell) for cell in body.flat):
        decimal = "."

    readings = {}
    for mark in decimal or ".,":
        figures = _parse_columns(header, body, roles, mark)
        found = dict(roles)
        _find_rate(header, body, figures, found)
        readings[mark] = figures, found, _find_products(figures, found)
    proven = [mark for mark, (_, _, products) in readings.items() if products]
    mark = max(proven or readings, key=lambda mark: len(readings[mark][0]))
    figures, roles, products = readings[mark]

    guesses = _Arithmetic(header, body, figures, roles).assign(products, is_size_given)
    return Columns(roles, guesses, mark if len(proven) == 1 else decimal)


def find_names(header: list[str], body: np.ndarray, roles: dict[Role, int]) -> None:
    """Find tickers, ISINs, names and dates by their cells, in a table whose titles are unknown."""
    free = [k for k in range(len(header)) if k not in roles.values() and not match_title(header[k])]
    texts = [
        k for k in free if _most_are(body[:, k], lambda x: not is_figure(x) and not is_date(x))
    ]
    codes = [k for k in texts if _most_are(body[:, k], _words.is_isin)]
    texts = [k for k in texts if k not in codes and not holds_sides(body[:, k])]
    numeric_codes = [k for k in free[:1] if k == 0 and _most_are(body[:, k], str.isdigit)]

    def count_distinct(k: int) -> int:
        return len(set(map(format_name, body[:, k])) - {""})

    texts = sorted(texts or numeric_codes, key=count_distinct, reverse=True)
    texts = [k for k in texts if 2 * count_distinct(k) > count_distinct(texts[0])]
    tickers = [k for k in texts if _most_are(body[:, k], lambda x: " " not in x and x == x.upper())]
    found = {
        Role.TICKER: tickers,
        Role.CODE: codes,
        Role.NAME: [k for k in texts if k not in tickers],
        Role.DATE: [k for k in free if _most_are(body[:, k], is_date)],
    }
    for role, columns in found.items():
        if columns:
            roles.setdefault(role, columns[0])


def holds_sides(column: np.ndarray) -> bool:
    """Return whether a column holds sides, such as "Long" or "SS", perhaps among account types."""
    sides = _words.SHORT_SIDES | _words.LONG_SIDES
    allowed = sides | _words.ACCOUNT_TYPES
    if not all(format_name(cell).lower() in allowed for cell in column):
        return False
    return any(format_name(cell).lower() in sides for cell in column)


def _most_are(column: np.ndarray, test: Callable[[str], Any]) -> bool:
    texts = [text for text in map(format_name, column[: 10 * _SAMPLE_ROWS]) if text]
    return 2 * sum(bool(test(text)) for text in texts) > len(texts)


def _find_currencies(header: list[str], body: np.ndarray, roles: dict[Role, int]) -> None:
    """Find the columns of currencies that have no known title."""
    # A title may stand over the currency of its figure: "Local value," over "USD,1250".
    for role, its_currency in (Role.LOCAL_VALUE, Role.CURRENCY), (Role.VALUE, Role.VALUE_CURRENCY):
        k = roles.get(role)
        if k is None:
            continue
        untitled = [x for x in (*range(k, len(header)), *range(k)) if not header[x]]
        if _most_are(body[:, k], _words.is_currency):
            roles[its_currency] = roles.pop(role)
            figures = [x for x in untitled if _most_are(body[:, x], is_figure)]
            if figures[:1] == [k + 1] or len(figures) == 1:
                roles[role] = figures[0]
        elif k + 1 in untitled and _most_are(body[:, k + 1], _words.is_currency):
            roles[its_currency] = k + 1
    for k, title in enumerate(header):
        if _words.is_book_currency_title(title):
            roles[Role.BOOK_CURRENCY] = k
    if Role.CURRENCY in roles:
        return
    for k, title in enumerate(header):
        is_of_book = not _words.BOOK_TITLE_WORDS.isdisjoint(split_words(title))
        is_taken = k in roles.values() or match_title(title) or _is_ruled_out(title) or is_of_book
        is_currency = _most_are(body[:, k], lambda x: x[:2].isupper() and _words.is_currency(x))
        if not is_taken and is_currency:
            roles[Role.CURRENCY] = k
            return


def _is_ruled_out(title: str) -> bool:
    """Return whether a title says that its column is not today's price or value."""
    return search_title(_words.COST_TITLE, title) or search_title(_words.OTHER_FIGURE_TITLE, title)


def _parse_columns(
    header: list[str], body: np.ndarray, roles: dict[Role, int], mark: str
) -> dict[int, Array]:
    """Return each column of numbers with this decimal mark that may enter a sum or a product."""
    wanted = *_ARITHMETIC_ROLES, Role.MULTIPLIER, Role.FX_RATE
    figures = {}
    for k in range(len(header)):
        match = match_title(header[k])
        its_roles = [role for role in roles if roles[role] == k] or ([match.role] if match else [])
        if any(role not in wanted for role in its_roles) or not _most_are(body[:, k], is_figure):
            continue
        cells = np.array([[strip_unit(x) if is_figure(x) else ""] for x in body[:, k]], object)
        try:
            figures[k] = parse_cells(cells, lambda *_: "", "", mark).values[:, 0]
        except InputError:
            continue
    return dict([*figures.items()][:_MAX_FIGURE_COLUMNS])


def _find_rate(
    header: list[str], body: np.ndarray, figures: dict[int, Array], roles: dict[Role, int]
) -> None:
    """Find exchange rates: a column with one figure for each currency, of which one is 1."""
    if Role.CURRENCY not in roles or Role.FX_RATE in roles:
        return
    currencies = body[:, roles[Role.CURRENCY]]
    for k, column in figures.items():
        pairs = {(code, x) for code, x in zip(currencies, column, strict=True) if code and x > 0}
        rates = dict(pairs)
        is_free = k not in roles.values() and not _is_ruled_out(header[k])
        if is_free and len(pairs) == len(rates) > 1 and [*rates.values()].count(1) == 1:
            roles[Role.FX_RATE] = k
            return


def _find_products(figures: dict[int, Array], roles: dict[Role, int]) -> list[_Product]:
    """Return each quantity, price and value for which the product holds in most rows."""
    helpers = [roles.get(role) for role in (Role.MULTIPLIER, Role.FX_RATE, Role.WEIGHT)]
    columns = [k for k in figures if k not in helpers]
    if len(columns) < 3:
        return []
    table = np.abs(np.column_stack([figures[k] for k in columns]))
    rows = np.flatnonzero((table > 0).sum(axis=1) >= 3)
    rows = rows[:: len(rows) // _SAMPLE_ROWS + 1]
    table = np.where(table > 0, table, np.nan)[rows]

    def read_helper(role: Role) -> Array:
        column = figures.get(roles.get(role, -1))
        factors = np.ones(len(rows)) if column is None else column[rows]
        return np.where(factors > 0, factors, 1)[:, None, None, None]

    # The axes are the row, and the columns of the quantity, the price and the value.
    quantity, price, value = table[:, :, None, None], table[:, None, :, None], table[:, None, None]
    with np.errstate(all="ignore"):
        ratio = value / (quantity * price)
        tolerance = _TOLERANCE + np.minimum(_HALF_A_CENT / price + _HALF_A_CENT / value, 0.01)

        def holds(rate: Any) -> Any:
            factors = [*_FACTORS, read_helper(Role.MULTIPLIER)]
            return np.any([np.abs(ratio / (x * rate) - 1) < tolerance for x in factors], axis=0)

        plain = holds(1)
        rate = read_helper(Role.FX_RATE)
        converted = holds(rate) | holds(1 / rate) if Role.FX_RATE in roles else plain
    is_telling = np.isfinite(ratio) & (price != 1) & ((quantity != 1) | (len(rows) > 1))
    n_rows = is_telling.sum(axis=0)
    n_plain = (plain & is_telling).sum(axis=0)
    n_converted = (converted & is_telling).sum(axis=0)
    n_held = np.maximum(n_plain, n_converted)
    support = n_held + (np.abs(ratio - 1) < tolerance).sum(axis=0) / (len(rows) + 1)
    return [
        _Product(columns[i], columns[j], columns[k], n_converted[i, j, k] > n_plain[i, j, k])
        for i, j, k in np.argwhere((2 * n_held > n_rows) & (2 * n_rows >= len(rows)))
        if len({i, j, k}) == 3
        and not (figures[columns[j]] < 0).any()
        # With 10 shares, a hundredth of the quantity times the value is the price too.
        and support[i, j, k] >= max(support[i, k, j], support[k, j, i])
    ]


def match_weights(values: Array, weights: Array) -> bool:
    """Return whether values are in proportion to weights, but for the rounding of those."""
    is_known = np.isfinite(values) & np.isfinite(weights)
    values, weights = values[is_known], weights[is_known]
    if len(values) < 2 or not values.any() or not weights.any():
        return False
    steps = (x for x in (0.1, 0.01, 0.001) if np.allclose(weights / x, np.round(weights / x)))
    rounding = min(next(steps, 1e-4), 0.002 * np.abs(weights).sum())
    expected = values * np.abs(weights).sum() / np.abs(values).sum()
    return bool(np.allclose(expected, weights, rtol=5 * _TOLERANCE, atol=rounding))


class _Arithmetic:
    """Chooses the quantity, the price and the value, and writes them into `roles`."""

    def __init__(
        self, header: list[str], body: np.ndarray, figures: dict[int, Array], roles: dict[Role, int]
    ) -> None:
        self.header = header
        self.body = body
        self.figures = figures
        self.roles = roles

    def assign(self, products: list[_Product], is_size_given: bool) -> list[str]:
        """Assign the roles, and return a sentence on those that no title gave."""
        products = [x for x in products if self._may_be_quantity(x.quantity)]
        products = [x for x in products if self._may_be_price(x.price)]
        given = self.roles.get(Role.VALUE, self.roles.get(Role.AMOUNT))
        if is_size_given:
            value = given if any(x.value == given for x in products) else None
        else:
            value = self._choose_value(products)
        if value is None:
            return [] if is_size_given else self._assign_by_weights()

        is_new = value != given and not is_size_given
        factors = [x for x in products if x.value in (value, self.roles.get(Role.LOCAL_VALUE))]
        factors = [x for x in factors if not _is_ruled_out(self.header[x.price])]
        best = max(factors, key=lambda x: self._rank_factors(x, products), default=None)
        if self.roles.get(Role.AMOUNT) == value:
            del self.roles[Role.AMOUNT]
        self.roles[Role.VALUE] = value
        if best is not None:
            self.roles[Role.QUANTITY] = best.quantity
            self.roles[Role.PRICE] = best.price
        if not is_new:
            return []
        reason = "it is a cost plus a gain"
        if best is not None:
            reason = f"it is {self._name(best.quantity)} times {self._name(best.price)}"
        return [f"The column {self._name(value)} is taken for the market value, since {reason}."]

    def _name(self, k: int) -> str:
        return self.header[k] or f"number {k + 1}"

    def _has_unit(self, k: int) -> bool:
        return _most_are(self.body[:, k], lambda text: _words.split_unit(text)[1])

    def _may_be_quantity(self, k: int) -> bool:
        if Role.QUANTITY in self.roles and self.roles[Role.QUANTITY] == k:
            return True
        match = match_title(self.header[k])
        if match is not None:
            return match.role in (Role.QUANTITY, Role.AMOUNT)
        return not self._has_unit(k) and not _is_ruled_out(self.header[k])

    def _may_be_price(self, k: int) -> bool:
        """Return whether a column may hold prices. Percentages do only near par, as a bond's."""
        is_percent = _most_are(self.body[:, k], lambda text: text.endswith("%"))
        return (
            not is_percent
            or k == self.roles.get(Role.PRICE)
            or bool(np.nanmedian(self.figures[k]) > 50)
        )

    def _may_be_value(self, k: int) -> bool:
        match = match_title(self.header[k])
        if match is not None:
            return match.role in (Role.VALUE, Role.AMOUNT)
        is_percent = any(str(cell).endswith("%") for cell in (self.header[k], *self.body[:, k]))
        return not is_percent and not _is_ruled_out(self.header[k])

    def _rank_factors(self, product: _Product, products: list[_Product]) -> tuple[float, ...]:
        """Rank a quantity and a price. A quantity is whole, and is shared by cost and value."""
        quantities = self.figures[product.quantity]
        return (
            product.quantity == self.roles.get(Role.QUANTITY),
            product.price == self.roles.get(Role.PRICE),
            sum(x.quantity == product.quantity for x in products),
            np.mean(quantities[np.isfinite(quantities)] % 1 == 0),
            np.mean(quantities[np.isfinite(quantities)] % 10 == 0),
            -product.quantity,
        )

    def _choose_value(self, products: list[_Product]) -> int | None:
        """Return the column of market values. Refuse if the file does not tell two apart."""
        titled = self.roles.get(Role.VALUE)
        of_market = [x for x in products if not _is_ruled_out(self.header[x.price])]
        candidates = {x.value for x in of_market if self._may_be_value(x.value)}
        all_products = {x.value for x in products}
        with_gain = {
            k for k in self.figures if self._may_be_value(k) and self._adds_gain(k, all_products)
        }
        with_gain -= {x.quantity for x in products} - all_products
        if titled is not None:
            # A plain "Value" may be the cost, which only a gain on top of it can show.
            better = [k for k in candidates - {titled} if self._adds_gain(k, {titled})]
            title = self.header[titled]
            is_plain = not search_title(_words.MARKET_TITLE, title) and titled in all_products
            return better[0] if is_plain and len(better) == 1 else titled
        if Role.LOCAL_VALUE in self.roles:
            return None
        if not any(x.price == self.roles.get(Role.PRICE) for x in of_market):
            candidates |= with_gain
        elif Role.QUANTITY in self.roles and not candidates:
            return None

        def rank(k: int) -> tuple[bool, ...]:
            its_products = [x for x in of_market if x.value == k]
            return (
                k in with_gain,
                self._find_weights(k) is not None,
                any(x.is_converted for x in its_products),
                any(x.price == self.roles.get(Role.PRICE) for x in its_products),
                search_title(_words.MARKET_TITLE, self.header[k]),
                k == self.roles.get(Role.AMOUNT),
            )

        ranks = {k: rank(k) for k in sorted(candidates)}
        best = [k for k in ranks if ranks[k] == max(ranks.values())]
        if any(not np.array_equal(self.figures[k], self.figures[best[0]], True) for k in best):
            raise InputError(
                f"Any of the columns {labels.listing(map(self._name, best))} may be the market "
                "value, and the others a cost. Set value_column to the right one."
            )
        if best and Role.PRICE in self.roles and not (ranks[best[0]][0] or ranks[best[0]][3]):
            return None if Role.QUANTITY in self.roles else best[0]
        return next(iter(best), None)

    def _adds_gain(self, value: int, costs: set[int]) -> bool:
        """Return whether a column is one of `costs` plus another, which looks like a gain."""
        for cost in costs.intersection(self.figures) - {value}:
            difference = self.figures[value] - self.figures[cost]
            for k in self.figures.keys() - {value, cost}:
                error = np.abs(difference - self.figures[k])
                is_known = np.isfinite(error) & (difference != 0)
                scale = np.abs(self.figures[cost][is_known])
                if not is_known.any() or np.mean(error[is_known] <= 0.02 + 1e-4 * scale) < 0.75:
                    continue
                gains = difference[is_known]
                if (gains < 0).any() or (gains > _MIN_GAIN * scale).any():
                    return True
        return False

    def _find_weights(self, value: int) -> int | None:
        """Return the column that is this one over its sum. A row of totals doubles both sums."""
        for k, weights in self.figures.items():
            total = np.nansum(weights)
            is_whole = any(abs(total / whole - 1) < 0.02 for whole in (1, 2, 100, 200))
            is_weights = is_whole or k == self.roles.get(Role.WEIGHT)
            if k != value and is_weights and match_weights(self.figures[value], weights):
                return k
        return None

    def _assign_by_weights(self) -> list[str]:
        """Find the values by their weights, in a table in which no title gives a size."""
        if any(role in self.roles for role in (Role.VALUE, Role.LOCAL_VALUE, Role.WEIGHT)):
            return []
        if Role.QUANTITY in self.roles and Role.PRICE in self.roles:
            return []
        pairs = [
            (value, weights)
            for value, weights in permutations(self.figures, 2)
            if self._may_be_value(value)
            and self._find_weights(value) == weights
            and np.nansum(np.abs(self.figures[value]))
            > 2 * np.nansum(np.abs(self.figures[weights]))
            and self._find_weights(weights) != value
        ]
        if len(pairs) != 1:
            return []
        value, weights = pairs[0]
        if self.roles.get(Role.AMOUNT) == value:
            del self.roles[Role.AMOUNT]
        self.roles |= {Role.VALUE: value, Role.WEIGHT: weights}
        return [
            f"The column {self._name(value)} is taken for the market value, since "
            f"{self._name(weights)} is its share of the sum."
        ]
