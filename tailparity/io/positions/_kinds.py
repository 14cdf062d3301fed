"""Whether a row is a security, cash, a bond or a derivative, and the terms that the file gives."""

import math
import re
from contextlib import suppress
from datetime import date
from typing import Any

import pandas as pd

from tailparity._core.date_parsing import is_date, month_number, possible_readings
from tailparity._core.errors import InputError
from tailparity.io.positions import _words
from tailparity.io.positions._entry import Entry, Table
from tailparity.io.positions._result import PositionKind
from tailparity.io.positions._words import Role
from tailparity.io.tables._titles import split_words

_PAR_PRICES = 1, 100
_MAX_MONEY_FUND_PRICE = 1.05
_MAX_FRACTION_COUPON = 0.2  # a column with a larger one is in percent
_MAX_OTHER_WORDS = 4  # in an option's symbol, beside its date, its strike and its right

# These are searched for in an asset class, in this order.
_FUND_CLASS = re.compile(r"\b(managed|funds?|etfs?)\b|^stocks ?[/&]|^equities and equity", re.I)
_CLASSES: dict[PositionKind, re.Pattern[str]] = {
    "option": re.compile(r"\b(opt(ion(en)?)?|fop|put|call|swaption)s?\b|warrant", re.I),
    "forward": re.compile(r"\b(forwards?|fwds?|ndfs?)\b|^fx$|devisentermin", re.I),
    "swap": re.compile(r"\b(swaps?|irs|cds|trs)\b", re.I),
    "future": re.compile(r"\b(fut|futures?|cfds?)\b", re.I),
}
_BOND_CLASS = re.compile(r"\b(bonds?|fixed income|treasur(y|ies)|gilts?|anleihen?|renten)\b", re.I)
_EQUITY_CLASS = re.compile(r"\b(equit\w+|stocks?|stk|shares?|aktien?|etfs?|derivat\w+)\b", re.I)

_FUTURE_ROOTS = (
    "ES|MES|NQ|MNQ|YM|MYM|RTY|M2K|FDAX|FESX|VX|CL|MCL|NG|GC|MGC|SI|HG|ZC|ZS|ZW|"
    "ZB|ZN|ZF|ZT|UB|FGBL|6E|6J|6B"
)
_DELIVERY = r"[FGHJKMNQUVXZ]\d\d?"
# "/ESH7", a well-known root with its month and year, or Bloomberg's "TYH7 Comdty" and "ES1 Index".
# Any root will not do, since Brazil's stock "CMIG4" has that form too.
FUTURE_SYMBOL = re.compile(
    rf"(/\w{{1,4}}?|{_FUTURE_ROOTS}){_DELIVERY}|[A-Z][A-Z ]({_DELIVERY}|1) (Index|Comdty)"
    rf"|({_FUTURE_ROOTS})({_DELIVERY}|1) (Index|Comdty)"
)
TREASURY = re.compile(r"(US)?912[78]\w{5}\d?")  # its CUSIP or its ISIN
_PAIR = re.compile(r"\b([A-Z]{3})[/. -]?([A-Z]{3})\b")
_FORWARD_WORD = re.compile(r"\b(fwd|forward|ndf)\b", re.I)
_CASH_AT_AN_END = re.compile(r"^cash \w|\w cash$", re.I)
_SWAP_CODE = re.compile(r"\d\w*[ -]+(TRS|SWP)\b")  # after the underlying's CUSIP or SEDOL
_SWAP_FUND_WORDS = frozenset({"etf", "ucits", "fund", "acc", "dist", "1c", "1d", "xtrackers"})
_COUPON = re.compile(r"(?<![\d.,])(\d\d?(?:[.,]\d+)?) ?%")
# As in "UST 4.25% 2034" and Bloomberg's "T 4 1/4 11/15/34 Govt".
_COUPON_AND_DATE = re.compile(r"\d ?% (due )?20\d\d\b| \d[\d./ ]* \d\d/\d\d/\d\d", re.I)

# "AAPL  250117C00150000" is the OCC's, with the strike in thousandths. "-AAPL250117C150" is not.
_PACKED_OPTION = re.compile(
    r"(?:O:|[-+.])?([A-Z][\w./ ]*?) *(\d\d)(\d\d)(\d\d)([CP])(\d+(?:\.\d+)?)"
)
_MONTH = r"(?P<month>JAN|FEB|MAR|APR|MAY|JUN|JUL|AUG|SEP|OCT|NOV|DEC)[A-Z]*"
_YEAR = r"'?(?P<year>20\d\d|\d\d)"
_DATES = [
    re.compile(rf"(?<![\w.]){layout}(?![\d.])")
    for layout in (
        r"(?P<year>20\d\d)-(?P<month>\d\d)-(?P<day>\d\d)",
        r"(?P<year>20\d\d)(?P<month>[01]\d)(?P<day>[0-3]\d)",
        rf"(?P<month>\d\d?)[/-](?P<day>\d\d?)[/-]{_YEAR}",
        rf"(?P<day>\d\d?)\.(?P<month>\d\d?)\.{_YEAR}",
        rf"(?P<day>\d\d?)[ -]?{_MONTH}[ -]?{_YEAR}",
        rf"{_MONTH}[ -]?(?P<day>\d\d?)(?:,? |-|(?=')){_YEAR}",
        rf"{_MONTH}[ -]?{_YEAR}",  # without a day, which leaves the expiry unknown
    )
]
_STRIKE = r"\$?(?P<strike>\d+(?:\.\d+)?)"
_RIGHT = r"(?P<right>CALL|PUT|CE|PE|C|P)"
_STRIKES_AND_RIGHTS = [
    re.compile(rf"(?<![\w.]){layout}(?![\w.])")
    for layout in (
        rf"{_STRIKE}[ -]*{_RIGHT}",
        rf"{_RIGHT} *@?{_STRIKE}",
        rf"^(?P<right>CALL|PUT) (?P<root>.*?) {_STRIKE}",
    )
]


def read_kinds(table: Table) -> None:
    """Give each row of a table its kind and its terms."""
    classes = [entry.text(Role.ASSET_CLASS) for entry in table.entries]
    is_titled_type = table.titles.get(Role.ASSET_CLASS, "").lower() == "type"
    if is_titled_type and {text.lower() for text in classes} <= _words.ACCOUNT_TYPES:
        for entry in table.entries:  # it has the types of accounts: "Cash", "Margin" and "Short"
            entry.cells.pop(Role.ASSET_CLASS, None)
    for role, term in (Role.EXPIRY, "expiry"), (Role.MATURITY, "maturity"):
        _read_dates(table, role, term)
    _read_coupons(table)
    for entry in table.entries:
        if entry.name.islower() and entry.name.upper() in _words.MAJOR_CURRENCIES:
            entry.name = entry.name.upper()
        _read_identity(entry)
        _read_kind(entry)
    _read_loose_cash(table)


def _read_identity(entry: Entry) -> None:
    texts = {
        "group": entry.text(Role.GROUP),
        "description": entry.text(Role.NAME),
        "exchange": entry.text(Role.EXCHANGE),
        "isin": next((text for text in entry.names if _words.is_isin(text)), ""),
    }
    entry.terms |= {term: text for term, text in texts.items() if text}


def _read_dates(table: Table, role: Role, term: str) -> None:
    """Read a column of dates. Those whose day and month may be swapped stay unknown."""
    dated = {}
    for entry in table.entries:
        text = entry.text(role)
        cell = re.sub(r"^(\d{4})(\d\d)(\d\d)$", r"\1-\2-\3", text)
        if isinstance(entry.cells.get(role), date):
            entry.terms[term] = pd.Timestamp(entry.cells[role])
        elif is_date(cell):
            dated[entry] = cell
    readings = []
    if dated:
        with suppress(InputError):
            readings = possible_readings([*dated.values()])
    for k, entry in enumerate(dated):
        days = {reading[k] for reading in readings}
        if len(days) == 1:
            entry.terms[term] = days.pop()
        else:
            entry.guesses.append(f"the {term} is in doubt, and is not used. Write it year first")


def _read_coupons(table: Table) -> None:
    """Read coupons as fractions. They are in percent, unless all are small and have no sign."""
    entries = [entry for entry in table.entries if entry.has(Role.COUPON)]
    is_percent = "%" in table.titles.get(Role.COUPON, "") or any(
        not entry.units[Role.COUPON] and entry.number(Role.COUPON) > _MAX_FRACTION_COUPON
        for entry in entries
    )
    for entry in entries:
        coupon = entry.number(Role.COUPON)
        if is_percent or entry.units[Role.COUPON]:
            coupon /= 100
        elif coupon:
            entry.guesses.append("the coupon is taken for a fraction, and not for percent")
        entry.terms["coupon"] = coupon


def _read_kind(entry: Entry) -> None:
    """Set the kind by the asset class, the columns of terms and the symbol, in this order."""
    asset_class = entry.text(Role.ASSET_CLASS)
    kind = None
    if not _FUND_CLASS.search(asset_class):
        kind = next((kind for kind, x in _CLASSES.items() if x.search(asset_class)), None)
    option = next(filter(None, map(_parse_option, entry.names)), None)
    right = {"C": "call", "P": "put"}.get(entry.text(Role.PUT_CALL)[:1].upper())
    has_legs = entry.has(Role.BUY_AMOUNT, Role.SELL_AMOUNT)
    is_named_forward = any(_FORWARD_WORD.search(x) and _find_pair(x) for x in entry.names)

    if kind == "option" or (kind is None and (option or right or entry.number(Role.STRIKE) > 0)):
        entry.kind = "option"
        named_right = re.search(r"\b(put|call)", asset_class.lower())
        stated = {
            "put_call": right or (named_right and named_right[1]),
            "strike": entry.figures.get(Role.STRIKE),
        }
        entry.terms = (option or {}) | entry.terms | {x: y for x, y in stated.items() if y}
        if option is None and _words.TICKER.fullmatch(entry.name) and " " not in entry.name:
            entry.terms["underlying"] = entry.name
    elif kind is not None:
        entry.kind = kind
    elif has_legs or is_named_forward:
        entry.kind = "forward"
    elif _is_cash(entry, asset_class):
        entry.kind = "cash"
    elif _is_named_future(entry):
        entry.kind = "future"
    elif _is_named_swap(entry):
        entry.kind = "swap"
    elif entry.figures.get(Role.NOTIONAL) and entry.figures.get(Role.VALUE) == 0:
        entry.kind = "swap"
        entry.guesses.append("with a notional and no value, it is taken for a swap")
    elif _is_hundredfold(entry):
        entry.kind = "option"
        entry.guesses.append("worth 100 times quantity times price, it is taken for an option")
    elif _is_bond(entry):
        entry.kind = "bond"
        entry.terms = _parse_bond(entry.text(Role.NAME)) | entry.terms

    if entry.kind not in ("security", "cash", "bond") and entry.text(Role.UNDERLYING):
        entry.terms["underlying"] = entry.text(Role.UNDERLYING)
    # Files use one column for both dates.
    own, other = (
        ("expiry", "maturity") if entry.kind in ("option", "future") else ("maturity", "expiry")
    )
    if other in entry.terms:
        entry.terms.setdefault(own, entry.terms.pop(other))


def _is_named_future(entry: Entry) -> bool:
    """Return whether a row counts contracts. With a value, Yahoo's "GC=F" stands for the gold."""
    is_yahoos = entry.name.endswith("=F") and not entry.has(Role.VALUE, Role.WEIGHT)
    return entry.has(Role.QUANTITY) and bool(is_yahoos or FUTURE_SYMBOL.fullmatch(entry.name))


def _is_named_swap(entry: Entry) -> bool:
    """Return whether a row is named as a swap, and is no listed fund that holds swaps."""
    if any(map(_SWAP_CODE.search, entry.names)):
        return True
    words = {word for name in entry.names if " " in name for word in split_words(name)}
    if "swap" not in words or words & _SWAP_FUND_WORDS:
        return False
    is_listed = "isin" in entry.terms or " " not in entry.name
    return not is_listed or bool(words & _words.COMPANY_WORDS - {"plc"})


def _is_hundredfold(entry: Entry) -> bool:
    """Return whether a row with a long symbol is valued as contracts of 100, and not at a rate."""
    product = 100 * entry.number(Role.QUANTITY) * entry.number(Role.PRICE)
    is_symbol = len(entry.name) > 12 and any(map(str.isdigit, entry.name))
    is_near = abs(entry.number(Role.VALUE) - product) < 1e-4 * abs(product)
    return is_symbol and is_near and not entry.text(Role.ASSET_CLASS) and not has_bond_class(entry)


def has_bond_class(entry: Entry) -> bool:
    """Return whether a row is classed or named as a bond, which a fund of bonds may be too."""
    texts = entry.text(Role.ASSET_CLASS), entry.heading
    is_classed = any(_BOND_CLASS.search(x) and not _FUND_CLASS.search(x) for x in texts)
    return is_classed or any(
        len(_parse_bond(name)) == 2 or _COUPON_AND_DATE.search(name) for name in entry.names
    )


def _is_bond(entry: Entry) -> bool:
    if entry.units.get(Role.PRICE) == "%" or any(map(TREASURY.fullmatch, entry.names)):
        return True
    if "coupon" in entry.terms and entry.text(Role.MATURITY):
        return True
    product = entry.number(Role.QUANTITY) * entry.number(Role.PRICE)
    is_per_100 = abs(entry.number(Role.VALUE)) < abs(product) / 20
    return has_bond_class(entry) and (is_per_100 or "maturity" in entry.terms)


def _parse_bond(description: str) -> dict[str, Any]:
    """Return the terms in a description such as "US TREASURY 2.25% 11/15/2025"."""
    coupon = _COUPON.search(description)
    if coupon is None:
        return {}
    terms: dict[str, Any] = {"coupon": float(coupon[1].replace(",", ".")) / 100}
    for layout in _DATES[:-1]:
        match = layout.search(description.upper())
        if match and (day := _to_date(**match.groupdict())):
            return terms | {"maturity": day}
    return terms


def _to_date(year: str, month: str, day: str) -> pd.Timestamp | None:
    number = int(month) if month.isdigit() else month_number(month) or 0
    day_number = int(day)
    if number > 12:  # the day stands first
        number, day_number = day_number, number
    try:
        return pd.Timestamp(2000 + int(year) % 100, number, day_number)
    except ValueError:
        return None


def _parse_option(symbol: str) -> dict[str, Any] | None:
    """Return the terms in an option's symbol: a date, a strike, put or call, and little else."""
    text = symbol.upper()
    if "%" in text or not any(map(str.isdigit, text)):
        return None
    packed = _PACKED_OPTION.fullmatch(text)
    if packed and not (len(packed[1]) == 2 and _words.is_isin(text)):
        root, year, month, day, right, strike = packed.groups()
        expiry = _to_date(year, month, day)
        scale = 1000 if len(strike) == 8 and strike.isdigit() else 1
        return _build_option(root, expiry, right, float(strike) / scale) if expiry else None
    for date_layout in _DATES:
        when = date_layout.search(text)
        if when is None:
            continue
        rest = f"{text[: when.start()]} {text[when.end() :]}".strip()
        for layout in _STRIKES_AND_RIGHTS:
            terms = layout.search(rest)
            if terms is None:
                continue
            others = (
                f"{terms.groupdict().get('root', '')} {rest[: terms.start()]} {rest[terms.end() :]}"
            )
            words = [word.strip("-()") for word in others.split() if word.strip("-()")]
            if len(words) > _MAX_OTHER_WORDS:
                continue
            # A leading "100" is the multiplier, at thinkorswim; "7203 JP" is a ticker.
            root = words[0] if words and words[0] not in ("10", "100") else ""
            expiry = _to_date(**when.groupdict()) if "day" in when.groupdict() else None
            return _build_option(root, expiry, terms["right"], float(terms["strike"]))
    return None


def _build_option(root: str, expiry: Any, right: str, strike: float) -> dict[str, Any]:
    put_call = "call" if right.startswith("C") else "put"
    terms = {"underlying": root, "expiry": expiry, "put_call": put_call, "strike": strike}
    return {term: value for term, value in terms.items() if value}


def _find_pair(text: str) -> tuple[str, str] | None:
    pairs = (match.groups() for match in _PAIR.finditer(text.upper()))
    return next(((a, b) for a, b in pairs if {a, b} <= _words.CURRENCIES), None)


def read_legs(entry: Entry, notional: float) -> None:
    """Set a currency forward's legs, from their columns or from its pair and its notional.

    A positive quantity or notional buys the pair's first currency. It is an amount of that
    currency, except that a notional is of the second if that is the row's own currency.
    """
    if entry.has(Role.BUY_AMOUNT, Role.SELL_AMOUNT):
        entry.terms |= {
            "buy_currency": entry.text(Role.BUY_CURRENCY).upper(),
            "buy_amount": abs(entry.number(Role.BUY_AMOUNT)),
            "sell_currency": entry.text(Role.SELL_CURRENCY).upper(),
            "sell_amount": abs(entry.number(Role.SELL_AMOUNT)),
        }
        return
    pair = next(filter(None, map(_find_pair, [entry.text(Role.UNDERLYING), *entry.names])), None)
    quantity = entry.terms["quantity"]
    if pair is None or (math.isnan(notional) and math.isnan(quantity)):
        return
    rate = math.nan if math.isnan(notional) else entry.figures.get(Role.PRICE) or math.nan
    if not math.isnan(quantity):
        amounts = abs(quantity), abs(quantity) * rate
    elif entry.text(Role.CURRENCY).upper() == pair[1]:
        amounts = abs(notional) / rate, abs(notional)
    else:
        amounts = abs(notional), abs(notional) * rate
    sides = ("buy", "sell") if quantity > 0 or notional > 0 else ("sell", "buy")
    for side, currency, amount in zip(sides, pair, amounts, strict=True):
        entry.terms |= {f"{side}_currency": currency, f"{side}_amount": amount}


def names_cash(text: str) -> bool:
    """Return whether a text says nothing but cash, as "Cash & Cash Equivalents (EUR)" does."""
    words = {word for word in split_words(text) if word.upper() not in _words.CURRENCIES}
    return bool(words & _words.CASH_WORDS) and words <= _words.CASH_WORDS | _words.CASH_COMPANIONS


def _read_loose_cash(table: Table) -> None:
    """Decide names such as "Cash Schwab" and "Cash Converters", where no price tells them apart."""
    loose = [entry for entry in table.entries if _may_be_cash(entry)]
    has_tickers = bool(loose) and are_tickers([x for x in table.entries if x not in loose])
    for entry in loose:
        holders = _words.CUSTODIANS.union(split_words(entry.text(Role.ACCOUNT)))
        lacks_quantity = Role.QUANTITY in entry.cells and not entry.has(Role.QUANTITY)
        if lacks_quantity or holders.intersection(split_words(" ".join(entry.names))):
            entry.kind = "cash"
        elif not _CASH_AT_AN_END.search(entry.name):  # it has a ticker of its own
            continue
        elif has_tickers:
            entry.kind = "cash"
            entry.guesses.append("with no ticker among tickers, it is taken for cash")
        else:
            entry.decide("open", "it may be cash, or a security with that name")


def _may_be_cash(entry: Entry) -> bool:
    """Return whether "cash" starts or ends a row's name, and nothing shows it to be a security."""
    if entry.role or entry.kind != "security" or not any(map(_CASH_AT_AN_END.search, entry.names)):
        return False
    is_priced = entry.has(Role.PRICE) or (entry.has(Role.QUANTITY) and entry.has(Role.VALUE))
    is_security = (
        "isin" in entry.terms
        or _EQUITY_CLASS.search(entry.text(Role.ASSET_CLASS))
        or _words.CASH_SECURITY_WORDS.intersection(split_words(" ".join(entry.names)))
    )
    is_total = _words.NAMED_TOTAL.fullmatch(entry.name)
    return entry.has(*_words.SIZE_ROLES) and not (is_priced or is_security or is_total)


def are_tickers(entries: list[Entry], share: float = 1) -> bool:
    """Return whether so large a share of the rows are named by tickers, cash and totals apart."""
    names = [
        x.name
        for x in entries
        if x.figures
        and x.name
        and not (names_cash(x.name) or _words.TOTAL.fullmatch(x.name))
        and not _words.NAMED_TOTAL.fullmatch(x.name)
    ]
    return 0 < share * len(names) <= sum(bool(_words.TICKER.fullmatch(name)) for name in names)


def _is_cash(entry: Entry, asset_class: str) -> bool:
    """Return whether a row is cash: by its class, or by its name if nothing shows a security.

    The ticker "CASH" is a stock if it has a price, a class of equities or a company's name.
    """
    if names_cash(asset_class):
        return True
    price = entry.number(Role.PRICE)
    if not (math.isnan(price) or price in _PAR_PRICES):
        return False
    unit_value = entry.number(Role.VALUE) / (entry.figures.get(Role.QUANTITY) or math.nan)
    is_above_par = unit_value > _MAX_MONEY_FUND_PRICE
    if price == 100 and abs(unit_value - 100) < 1:  # a fund prices its cash at 100 percent
        return False
    ticker = entry.text(Role.TICKER)
    # Fidelity stars its money funds, as in "SPAXX**". Other brokers' stars mark footnotes.
    if any(map(_words.MONEY_FUND.search, entry.names)) or (
        ticker.endswith("**") and not is_above_par
    ):
        return True
    is_company = not _words.COMPANY_WORDS.isdisjoint(split_words(entry.text(Role.NAME))[-1:])
    is_equity = _EQUITY_CLASS.search(asset_class) and "and/or" not in asset_class
    if is_equity or (is_company and entry.name != entry.text(Role.NAME)):
        return False
    currency = entry.text(Role.CURRENCY).upper()
    if ticker in _words.MAJOR_CURRENCIES or (
        entry.name in _words.CURRENCIES and entry.name == currency
    ):
        return True
    if ticker == "CASH" and (is_above_par or (price == 100 and not entry.has(Role.VALUE))):
        return False
    if any(map(names_cash, entry.names)) or entry.name in _words.MAJOR_CURRENCIES:
        return True

    # A name that starts with "Cash" is cash if it lacks the quantity of the others.
    is_unpriced = Role.QUANTITY in entry.cells and not entry.has(Role.QUANTITY, Role.PRICE)
    is_at_par = price == 1 or unit_value == 1
    if "cash" in split_words(asset_class) and "and/or" not in asset_class:
        return not is_above_par
    if names_cash(entry.heading) and (is_unpriced or is_at_par or Role.QUANTITY not in entry.cells):
        return not _words.TICKER.fullmatch(entry.name) or is_unpriced or is_at_par
    for name in entry.names:
        if re.match(r"(\w{3} )?cash\b", name, re.I):
            words = split_words(name)
            following = words[words.index("cash") + 1 :][:1]
            is_qualified = re.search(r"cash\s*[-(:,&/\d]", name, re.I)
            if (
                is_unpriced
                or is_at_par
                or is_qualified
                or _words.CASH_COMPANIONS.issuperset(following)
            ):
                return True
    return False
