"""What each row is worth, in which unit and in which currency."""

import math
from collections import defaultdict
from collections.abc import Mapping
from statistics import median

import numpy as np

from tailparity._core.errors import InputError
from tailparity.io.positions import _words
from tailparity.io.positions._columns import match_weights
from tailparity.io.positions._entry import Entry, Table
from tailparity.io.positions._kinds import FUTURE_SYMBOL, TREASURY, has_bond_class, read_legs
from tailparity.io.positions._words import LEG_ROLES, Role
from tailparity.io.tables._titles import split_words

UNITS = "money", "shares", "weights", "percent"
LINEAR_DERIVATIVES = "future", "forward", "swap"

_OPTION_MULTIPLIER = 100  # where the table states none
_USUAL_MULTIPLIERS = 2, 5, 10, 20, 25, 50, 100, 250, 500, 1000, 2000, 2500, 5000, 10_000, 12_500
_QUOTED_IN_HUNDREDTHS = "GBP", "ZAR", "ILS"
_SCALES = 1e3, 1e6  # of a column of values
_TOLERANCE = 0.005  # relative, for a value against quantity times price
_MIN_FX_GAP = 0.01  # a rate that is nearer to 1 cannot be told from a stale price


def size_rows(table: Table, unit: str | None, multipliers: Mapping[str, float]) -> str:
    """Give each row its amount, size, exposure and currencies, and return their unit.

    `unit` is the user's, if any. The result "shares of the whole" is weights or percent.
    `multipliers` are by name in lower case.
    """
    role, unit = _choose_sizes(table, unit)
    for entry in table.entries:
        _read_quantity_and_price(entry, table, multipliers)
    scale = _find_scale(table, role) if unit == "money" else 1
    for entry in table.entries:
        entry.amount = scale * entry.number(role)
        if unit == "money":
            _size_in_money(entry, role, table)
        else:
            _size_in_other_unit(entry, unit)
    if unit == "money":
        _keep_offset_notionals(table)
    _read_currencies(table, role, unit)
    for entry in table.entries:
        if unit == "money":
            _restate_price(entry)
        if unit == "money" and entry.kind == "option":
            _doubt_premium(entry)
        if entry.kind == "forward":
            read_legs(entry, entry.terms["exposure"])
    return unit


def _choose_sizes(table: Table, unit: str | None) -> tuple[Role, str]:
    """Return the role of the sizes and their unit: the user's, or else money, weights, shares."""
    roles = table.titles.keys()
    if unit in (None, "money"):
        if Role.VALUE not in roles and Role.LOCAL_VALUE in roles:
            return Role.LOCAL_VALUE, "money"
        if Role.VALUE not in roles and {Role.QUANTITY, Role.AMOUNT} <= roles:
            return Role.AMOUNT, "money"
        if Role.VALUE in roles or {Role.QUANTITY, Role.PRICE} <= roles:
            return Role.VALUE, "money"
    if unit in (None, "weights", "percent") and Role.WEIGHT in roles:
        title = table.titles[Role.WEIGHT].lower()
        has_signs = any(entry.units.get(Role.WEIGHT) == "%" for entry in table.entries)
        is_percent = has_signs or "%" in title or "percent" in title
        return Role.WEIGHT, "percent" if is_percent else unit or "shares of the whole"
    if unit in (None, "shares") and Role.QUANTITY in roles:
        return Role.QUANTITY, "shares"

    title = table.titles.get(Role.AMOUNT, "")
    if unit is None and _words.find_currency(title):  # such as "Amount (EUR)"
        return Role.AMOUNT, "money"
    if unit in (None, "money") and not title and not roles.isdisjoint(LEG_ROLES):
        return Role.VALUE, "money"
    role = Role.AMOUNT if title else Role.VALUE
    if unit is None or role not in roles:
        fault = f"no column of {unit}" if unit else f"a column {title}, which may be in any unit"
        raise InputError(f"The table has {fault}. Set unit to money, shares, weights or percent.")
    return role, unit


def _read_quantity_and_price(entry: Entry, table: Table, multipliers: Mapping[str, float]) -> None:
    """Note the signed quantity, the price in whole units of its currency, and the multiplier."""
    quantity = entry.number(Role.QUANTITY)
    is_below_zero = (
        Role.VALUE in table.titles
        and entry.figures.get(Role.QUANTITY, entry.number(Role.AMOUNT)) < 0
    )
    entry.is_short |= is_below_zero or quantity < 0
    entry.terms["quantity"] = -abs(quantity) if entry.is_short else quantity

    codes = entry.units.get(Role.PRICE, ""), entry.text(Role.CURRENCY)
    title = split_words(table.titles.get(Role.PRICE, ""))
    is_minor = _words.read_currency(codes[0] or codes[1])[1] or title[-1:] in (
        ("p",),
        ("pence",),
        ("gbx",),
    )
    entry.terms["price"] = entry.number(Role.PRICE) / (100 if is_minor else 1)

    names = [name.lower() for name in entry.names if entry.kind != "cash"]
    names = [f"{name} {entry.kind}" for name in names] + names
    given = next((multipliers[name] for name in names if name in multipliers), None)
    multiplier = given or entry.figures.get(Role.MULTIPLIER)
    if multiplier:
        entry.terms["multiplier"] = multiplier


def _compute_product(entry: Entry) -> float:
    """Return the signed quantity times the price, times any multiplier that is known."""
    return float(entry.terms["quantity"] * entry.terms["price"] * entry.terms.get("multiplier", 1))


def _compute_ratio(entry: Entry, value: float) -> float:
    """Return a value over quantity times price, or NaN if one of them is missing or zero."""
    return abs(value / (_compute_product(entry) or math.nan)) or math.nan


def _is_near(ratio: float, target: float) -> bool:
    return abs(ratio / target - 1) < _TOLERANCE


def _find_scale(table: Table, role: Role) -> float:
    """Return 1000 for values in thousands, by a title such as "Value ($000)" or by arithmetic."""
    title = table.titles.get(role, "")
    stated = max((_words.SCALES.get(word, 1) for word in split_words(title)), default=1)
    ratios = [_compute_ratio(x, x.number(role)) for x in table.entries if x.kind == "security"]
    ratios = [ratio for ratio in ratios if not math.isnan(ratio)]
    if stated == 1 and len(ratios) > 1:
        for scale in _SCALES:
            if np.mean([_is_near(ratio, 1 / scale) for ratio in ratios]) > 0.75:
                table.guesses.append(
                    f"The column {title} is taken to be in units of {scale:,.0f}, by quantity "
                    "times price."
                )
                return scale
    return stated


def _size_in_money(entry: Entry, role: Role, table: Table) -> None:
    """Set the size and the exposure by the stated value, or by quantity and price without one."""
    is_blank = entry.cells.get(role, "") == ""
    if entry.kind in LINEAR_DERIVATIVES:
        _size_linear_derivative(entry)
        return
    if entry.kind == "option" and "multiplier" not in entry.terms:
        _find_option_multiplier(entry)
    if is_blank:
        entry.amount = _compute_value(entry, table)
    elif entry.is_short:
        entry.amount = -abs(entry.amount)
    entry.terms["size"] = entry.terms["exposure"] = entry.amount


def _doubt_premium(entry: Entry) -> None:
    """Leave an option open if its value is a tenth or ten times what its price gives."""
    ratio = _compute_ratio(entry, entry.amount)
    is_local = entry.terms["currency"] in ("", entry.terms["size_currency"])
    if is_local and entry.role is None and (_is_near(ratio, 10) or _is_near(ratio, 0.1)):
        evidence = f"its value is {ratio:.2g} times quantity times price times multiplier"
        entry.decide("open", evidence, "multiplier")


def _find_option_multiplier(entry: Entry) -> None:
    ratio = _compute_ratio(entry, entry.amount)
    shown = next((x for x in (1, *_USUAL_MULTIPLIERS) if _is_near(ratio, x)), None)
    asset_class = entry.text(Role.ASSET_CLASS).lower()
    is_unusual = (
        any(word in asset_class for word in ("warrant", "fut", "fop")) or entry.name[:2] == "./"
    )
    if shown is not None:
        entry.terms["multiplier"] = shown
        if shown in (_OPTION_MULTIPLIER / 10, _OPTION_MULTIPLIER * 10):  # or its price has slipped
            entry.guesses.append(
                f"a contract is taken to be for {shown} units, as its value over its price gives"
            )
    elif not is_unusual and entry.has(Role.QUANTITY):
        entry.terms["multiplier"] = _OPTION_MULTIPLIER
        if math.isnan(entry.amount):
            entry.guesses.append(f"a contract is taken to be for {_OPTION_MULTIPLIER} units")
    elif math.isnan(entry.amount) and entry.has(Role.PRICE):
        entry.decide("open", "the size of a contract is not stated", "multiplier")


def _compute_value(entry: Entry, table: Table) -> float:
    """Return the value of a row that states none."""
    product = _compute_product(entry)
    if entry.kind == "cash":
        is_face = not entry.has(Role.PRICE) or (
            entry.number(Role.PRICE) == 100 and entry.name in _words.CURRENCIES
        )
        return float(entry.terms["quantity"]) if is_face else product
    if math.isnan(product):
        is_only_size = entry.kind == "security" and Role.VALUE not in table.titles
        return entry.number(Role.NOTIONAL) if is_only_size else product
    if (
        entry.kind == "option"
        or entry.terms.get("multiplier", 1) != 1
        or ("multiplier" in entry.terms and entry.kind != "bond")
    ):
        return product
    if entry.units.get(Role.PRICE) == "%":
        return product / 100
    is_treasury = any(map(TREASURY.fullmatch, entry.names)) and entry.terms["quantity"] % 100 == 0
    if (
        entry.kind == "bond"
        and (is_treasury or "maturity" in entry.terms)
        and "multiplier" not in entry.terms
    ):
        entry.guesses.append("the price is taken to be per 100 of face value")
        return product / 100
    is_fund = entry.name.isalpha() and entry.name.isupper() and len(entry.name) <= 5  # "AGG"
    is_bond_class = entry.text(Role.ASSET_CLASS).lower() in ("bond", "bonds", "fixed income")
    may_be_bond = entry.kind == "bond" or is_bond_class or (has_bond_class(entry) and not is_fund)
    if may_be_bond and "multiplier" not in entry.terms:
        entry.decide("open", "its price may be in percent of its face value", "multiplier")
    has_unit = (
        entry.text(Role.CURRENCY)
        or entry.units[Role.PRICE]
        or entry.terms["price"] != entry.number(Role.PRICE)
    )
    if entry.name.endswith(".L") and not has_unit:
        entry.guesses.append("the price is taken not to be in pence. If it is, write it as in 70p")
    return product


def _size_linear_derivative(entry: Entry) -> None:
    """Size a future, a forward or a swap: it is worth its open P&L, and exposed by its notional."""
    value = entry.amount
    notional = entry.number(Role.NOTIONAL)
    if entry.text(Role.NOTIONAL) and math.isnan(notional) and entry.role is None:
        entry.decide(
            "open", f"its notional {entry.text(Role.NOTIONAL)[:40]!r} is no number", "skip"
        )
    if (
        entry.kind == "forward"
        and value == notional
        and abs(_compute_product(entry)) > 5 * abs(value)
    ):
        entry.terms |= {"size": value, "exposure": math.nan}  # a fund repeats the P&L as notional
        return
    if not math.isnan(notional):
        notional = -abs(notional) if entry.is_short else notional
        entry.terms["notional"] = notional
    if entry.kind == "future" and "multiplier" not in entry.terms:
        _find_future_multiplier(entry, value if math.isnan(notional) else notional)
    if math.isnan(notional) and (entry.kind != "future" or "multiplier" in entry.terms):
        notional = _compute_product(entry)
        if entry.kind == "forward" and not entry.has(Role.PRICE):
            notional = entry.terms["quantity"]
    # A fund lists a swap as so many shares of its underlying, with their value and their weight.
    is_in_shares = entry.kind == "swap" and entry.has(Role.QUANTITY) and entry.has(Role.WEIGHT)
    is_value_alone = not entry.has(Role.PRICE) and abs(value) > 0
    if math.isnan(notional) and is_value_alone and (entry.kind == "future" or is_in_shares):
        notional = -abs(value) if entry.is_short else value
        entry.guesses.append(f"the {entry.kind}'s value is taken for its notional value")
    is_notional = abs(value) > abs(notional) / 2
    entry.terms["size"] = 0.0 if is_notional or math.isnan(value) else value
    entry.terms["exposure"] = notional
    if is_notional and entry.is_short:
        entry.amount = -abs(value)
    elif math.isnan(value) and entry.has(Role.QUANTITY, *LEG_ROLES):
        entry.amount = 0.0


def _keep_offset_notionals(table: Table) -> None:
    """Count notional values as worth, if the weights need them to sum to 100%.

    Such a fund has taken them out of its cash, so its net assets would be short of them.
    """
    at_notional = [
        x
        for x in table.entries
        if x.kind in LINEAR_DERIVATIVES
        and x.terms["size"] == 0
        and abs(x.amount) > 0
        and x.figures.get(Role.WEIGHT)
    ]
    if not at_notional:
        return
    rows = [x for x in table.entries if x.name and not _words.TOTAL.fullmatch(x.name)]
    total = sum(x.figures.get(Role.WEIGHT, 0) for x in rows)
    rest = total - sum(x.number(Role.WEIGHT) for x in at_notional)
    if any(_is_near(total, x) and abs(total - x) < abs(rest - x) for x in (1, 100)):
        for entry in at_notional:
            entry.terms["size"] = entry.amount
            entry.guesses.append("the notional value counts in the book's, as the weights show")


def _find_future_multiplier(entry: Entry, value: float) -> None:
    """Find the multiplier from a notional value, or from a value that is a usual multiple."""
    ratio = _compute_ratio(entry, value)
    shown = next((x for x in _USUAL_MULTIPLIERS if abs(ratio / x - 1) < _TOLERANCE / 50), None)
    is_listed = FUTURE_SYMBOL.fullmatch(entry.name) and not entry.has(Role.NOTIONAL)
    if shown is not None:
        entry.terms["multiplier"] = shown
    elif "cfd" in entry.text(Role.ASSET_CLASS).lower() or (_is_near(ratio, 1) and not is_listed):
        entry.terms["multiplier"] = 1


def _size_in_other_unit(entry: Entry, unit: str) -> None:
    """Set the size in shares or as a weight. A number of contracts is no size."""
    if entry.is_short:
        entry.amount = -abs(entry.amount)
    entry.terms["size"] = entry.terms["exposure"] = entry.amount
    if unit != "shares":
        return
    entry.terms["quantity"] = entry.amount
    if entry.kind in LINEAR_DERIVATIVES:
        contracts = entry.amount
        entry.amount = math.nan
        _size_linear_derivative(entry)
        entry.amount = contracts
    elif entry.kind == "option":
        entry.terms.setdefault("multiplier", _OPTION_MULTIPLIER)
        entry.terms["size"] = entry.terms["exposure"] = _compute_product(entry)


def _read_currencies(table: Table, role: Role, unit: str) -> None:
    """Set the currency of each row's price, and that of its size, which is "" for the book's."""
    title = table.titles.get(role, "")
    in_title = _words.find_currency(title)
    is_in_base = "base" in split_words(title)
    codes = {entry.text(Role.CURRENCY).upper() for entry in table.entries} - {""}
    if in_title == "$" and len(codes) == 1 and codes <= _words.DOLLARS:
        in_title = codes.pop()
    for entry in table.entries:
        own, is_minor = _words.read_currency(entry.text(Role.CURRENCY))
        of_price = _words.read_currency(entry.units.get(Role.PRICE, "").strip("%"))[0]
        of_price = own or of_price or entry.units.get(Role.LOCAL_VALUE, "")
        of_price = of_price or _words.find_currency(table.titles.get(Role.PRICE, ""))
        currency = _words.read_currency(entry.text(Role.MARKET_CURRENCY))[0] or of_price
        if entry.kind == "cash" and entry.name in _words.CURRENCIES:
            currency = entry.name

        code = entry.text(Role.VALUE_CURRENCY) or entry.units.get(role, "").strip("%")
        stated, is_value_minor = _words.read_currency(code)
        if unit != "money":
            stated = currency if entry.kind == "cash" and unit == "shares" else own
        elif not entry.has(role):
            is_counted_cash = entry.kind == "cash" and not own and entry.number(Role.PRICE) != 100
            stated = entry.text(Role.VALUE_CURRENCY) if entry.kind in LINEAR_DERIVATIVES else ""
            stated = stated or (currency if is_counted_cash else of_price) or in_title
        else:
            if entry.text(Role.VALUE_CURRENCY) == "" and (in_title or stated in ("", "$")):
                stated = in_title or ("" if is_in_base else own) or stated
            if is_minor and stated == own and not (code or in_title):
                is_value_minor = _is_near(_compute_ratio(entry, entry.amount), 100)
                if math.isnan(_compute_ratio(entry, entry.amount)) and entry.kind != "cash":
                    entry.guesses.append(
                        f"the value is taken to be in {own}, and not in its hundredths"
                    )
            if is_value_minor:
                _convert(entry, 0.01)
        if unit == "money" and Role.RATE_TO_BASE in table.titles:
            rate = entry.figures.get(Role.RATE_TO_BASE, 1)
            _convert(entry, rate)
            stated = own if rate == 1 else ""
        entry.terms |= {"currency": currency, "size_currency": stated}

    is_by_row = not (
        in_title or is_in_base or {Role.VALUE_CURRENCY, Role.RATE_TO_BASE} & table.titles.keys()
    )
    if unit == "money" and role is not Role.LOCAL_VALUE and is_by_row:
        _detect_conversion(table, role)


def _convert(entry: Entry, rate: float) -> None:
    entry.terms["size"] *= rate
    entry.terms["exposure"] *= rate


def _detect_conversion(table: Table, role: Role) -> None:
    """Find by arithmetic that values beside several currencies are all in one.

    They are if each foreign currency's values are quantity times price times one rate, or if the
    values over their sum are the weights.
    """
    entries = [x for x in table.entries if x.has(role) and x.text(Role.CURRENCY) and x.name]
    ratios = defaultdict(list)
    for entry in entries:
        ratio = _compute_ratio(entry, entry.amount)
        if entry.kind == "security" and not math.isnan(ratio):
            ratios[entry.terms["size_currency"]].append(ratio)
    rates = {code: median(of_code) for code, of_code in ratios.items()}
    for code in rates.keys() & _QUOTED_IN_HUNDREDTHS:
        rates[code] *= (
            100 if (rates[code] < 0.05 and code == "GBP") or _is_near(rates[code], 0.01) else 1
        )
    home = [code for code, rate in rates.items() if _is_near(rate, 1)]
    foreign = [code for code, rate in rates.items() if abs(rate - 1) > _MIN_FX_GAP]
    is_steady = all(_is_near(x, median(ratios[code])) for code in foreign for x in ratios[code])
    stated = {x.terms["size_currency"]: x.number(Role.FX_RATE) for x in entries}
    is_confirmed = all(
        _is_near(rates[x], stated[x] or math.nan) or _is_near(1 / rates[x], stated[x] or math.nan)
        for x in foreign
    )

    values = np.array([entry.amount for entry in entries])
    weights = np.array([entry.number(Role.WEIGHT) for entry in entries])
    if (
        foreign
        and len(home) <= 1
        and len(home) + len(foreign) == len(rates)
        and ((home and is_steady) or is_confirmed)
    ):
        reason = "they are quantity times price times a rate"
    elif len(stated) > 1 and not np.isnan(weights).any() and match_weights(values, weights):
        reason = "they are in proportion to the weights"
        home = [code for code, rate in stated.items() if rate == 1] or home
    else:
        _doubt_currencies(table, [x for x in entries if x.terms["size_currency"] not in home])
        return
    common = home[0] if len(home) == 1 else ""
    for entry in table.entries:
        if entry.has(role):
            entry.terms["size_currency"] = common
    currency = common or "the book's currency"
    table.guesses.append(f"The values are all taken to be in {currency}, since {reason}.")


def _doubt_currencies(table: Table, entries: list[Entry]) -> None:
    """Leave values open that no price shows to be local, if other columns name a currency."""
    codes = {entry.terms.get("size_currency") for entry in table.entries} - {""}
    named = codes.intersection(map(_words.find_currency, table.header))
    for entry in entries:
        own = entry.terms["size_currency"]
        if len(named) == 1 and own not in named and entry.role is None:
            entry.decide("open", f"its value may be in {own} or in {min(map(str, named))}", "title")


def _restate_price(entry: Entry) -> None:
    """Put the price in the units of `Positions.table`, as far as the value shows them."""
    terms = entry.terms
    ratio = _compute_ratio(entry, entry.amount)
    is_local = terms["currency"] in ("", terms["size_currency"])
    if entry.kind == "bond":
        terms.pop("multiplier", None)
        ratio = _compute_ratio(entry, entry.amount)
        if is_local and ratio > 0.1:  # the price is of one bond, or the quantity is in thousands
            shift = 10 ** round(math.log10(100 / abs(terms["price"])))
            terms["price"] *= shift
            terms["quantity"] *= 10 ** round(math.log10(100 * ratio / shift))
    elif entry.kind == "security" and (
        (_is_near(ratio, 0.01) and is_local)
        or (terms["currency"] == "GBP" and 0.005 < ratio < 0.025)
    ):
        terms["price"] /= 100
    elif entry.text(Role.MARKET_CURRENCY) and not is_local and _is_near(ratio, 1):
        entry.book_price = terms["price"]  # a fund states prices in its own currency
        terms["price"] *= entry.number(Role.FX_RATE)
