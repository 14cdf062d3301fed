"""What brokers call their columns and rows. To teach another title, add it to `_TITLES`."""

import re
from enum import IntEnum, auto
from functools import lru_cache
from typing import NamedTuple

from tailparity.io.tables._titles import split_words


class Role(IntEnum):
    """What a column of a table of positions holds."""

    TICKER = auto()
    CODE = auto()  # such as an ISIN
    NAME = auto()
    VALUE = auto()
    LOCAL_VALUE = auto()
    NOTIONAL = auto()
    AMOUNT = auto()  # money at some brokers, and shares at others
    QUANTITY = auto()
    PRICE = auto()
    MULTIPLIER = auto()
    WEIGHT = auto()
    ASSET_CLASS = auto()
    GROUP = auto()
    EXCHANGE = auto()
    CURRENCY = auto()  # that of the price, and of the value unless something says otherwise
    VALUE_CURRENCY = auto()
    MARKET_CURRENCY = auto()  # that of the listing, where a fund states all values in its own
    RATE_TO_BASE = auto()  # which turns the value into the book's currency
    FX_RATE = auto()  # in either direction
    UNDERLYING = auto()
    PUT_CALL = auto()
    STRIKE = auto()
    EXPIRY = auto()
    COUPON = auto()
    MATURITY = auto()
    BUY_CURRENCY = auto()
    BUY_AMOUNT = auto()
    SELL_CURRENCY = auto()
    SELL_AMOUNT = auto()
    CASH = auto()  # a balance, in a table of accounts or currencies
    ACCOUNT = auto()
    FUND = auto()  # which of several funds or accounts holds the row
    BOOK_CURRENCY = auto()  # that of the fund
    DATE = auto()
    LOT = auto()  # its number, or the day on which it was bought
    DETAIL = auto()  # whether a row is a summary or a lot, at Interactive Brokers
    TRADE = auto()  # a column that only a table of transactions has


NAME_ROLES = Role.TICKER, Role.CODE, Role.NAME
SIZE_ROLES = Role.VALUE, Role.LOCAL_VALUE, Role.AMOUNT, Role.QUANTITY, Role.WEIGHT
LEG_ROLES = Role.NOTIONAL, Role.BUY_AMOUNT, Role.SELL_AMOUNT  # which size only a derivative

# Each role's titles, the preferred first. Case, punctuation, a currency and a scale do not count.
_TITLES = {
    Role.TICKER: """ticker, symbol, ticker symbol, stock ticker, holding ticker, issuer ticker,
        emittententicker, symbol isin, symbol cusip, asset, instrument, epic, tidm, code, stock,
        ric, financial instrument, kurzel, symbole, simbolo, slice, kortnamn""",
    Role.CODE: "isin, cusip, sedol, identifier, security id, wkn, id, isin code, cusip number",
    Role.NAME: """name, description, security, security name, security description, product,
        produkt, investment name, holding name, holdings, company, fund, investment,
        bezeichnung, wertpapier, libelle, nom, nombre, producto, fund name,
        stock name, namn, navn, naam""",
    Role.VALUE: """base market value, market value base, market value, current value, mkt val,
        mkt val market value, mkt value, value, total value, position value, market val, mv,
        current market value, marktwert, kurswert, wert, waarde, valeur, valorisation, valor,
        valore, money, dollars, exposure, net exposure, balance,
        cur val, net liq, marknadsvarde, markedsverdi""",
    Role.LOCAL_VALUE: "local value, local market value, market value local, lokale waarde",
    Role.NOTIONAL: "notional value, notional, notional amount, nominalwert",
    Role.AMOUNT: "amount, position, holding, size, betrag, montant",
    Role.QUANTITY: """quantity, shares, shares held, qty, qty quantity, units, units held,
        number of shares, no of shares, share quantity, shares par value, nominal, nominale,
        stuck, anzahl, bestand, aantal, quantite, cantidad, quantita, contracts, face value,
        par value, face, antal, antall, volym""",
    Role.PRICE: """price, last price, close price, closing price, closing, share price, market
        price, mark price, current price, last, mark, close, kurs, schlusskurs, slotkoers,
        cours, precio, nav, ltp""",
    Role.MULTIPLIER: "mult, multiplier, contract size, contract multiplier, point value",
    Role.WEIGHT: """weight, weights, weighting, weightings, portfolio weight, etf weight,
        allocation, of account, of net assets, percent of account, of portfolio, of fund, of funds,
        percent of assets, of acct, gewichtung, poids, peso, current weight""",
    Role.ASSET_CLASS: """asset class, asset category, security type, asset type, assetclass,
        instrument type, anlageklasse, type, product type, holding type""",
    Role.GROUP: "sector, group, gics sector, industry, sektor, branche, secteur",
    Role.EXCHANGE: "exchange, listing exchange, mic, borse, bourse, beurs",
    Role.CURRENCY: """currency, local currency, ccy, currencyprimary, wahrung, devise, valuta,
        moneda""",
    Role.MARKET_CURRENCY: "market currency, marktwahrung",
    Role.RATE_TO_BASE: "fxratetobase",
    Role.FX_RATE: "fx rate, exchange rate, fx, wechselkurs, devisenkurs",
    Role.UNDERLYING: "underlying, underlying symbol, underlying ticker, underlier, basiswert",
    Role.PUT_CALL: "put call, call put, option type, put or call, right",
    Role.STRIKE: "strike, strike price, exercise price, basispreis",
    Role.EXPIRY: "expiry, expiration, expiry date, expiration date, exp date, verfall",
    Role.COUPON: "coupon, coupon rate, kupon",
    Role.MATURITY: "maturity, maturity date, falligkeit",
    Role.BUY_CURRENCY: "buy currency, buy ccy, currency bought, bought currency",
    Role.BUY_AMOUNT: "buy amount, amount bought, bought amount",
    Role.SELL_CURRENCY: "sell currency, sell ccy, currency sold, sold currency",
    Role.SELL_AMOUNT: "sell amount, amount sold, sold amount",
    Role.CASH: "ending cash, cash balance, total cash, cash",
    Role.ACCOUNT: "account, account number, account name, account id, clientaccountid, portfolio",
    Role.DATE: "as of, as of date, report date, date",
    Role.LOT: """date acquired, acquired, acquisition date, purchase date, open date, lot date,
        lot, lot id, lot number, tax lot, kaufdatum""",
    Role.DETAIL: "datadiscriminator, levelofdetail",
    Role.TRADE: "trade date, transaction type, proceeds, t price",
}
_ROLE_AND_RANK = {
    "".join(split_words(title)): (role, rank)
    for role, titles in _TITLES.items()
    for rank, title in enumerate(titles.split(","))
}
_STATED_UNIT_BONUS = 100  # in rank, so that "Value in EUR" comes before any title without a unit

CURRENCIES = frozenset(
    """AED AUD BRL CAD CHF CLP CNH CNY COP CZK DKK EUR GBP HKD HUF IDR ILS INR JPY KRW MXN MYR
    NOK NZD PHP PLN QAR RUB SAR SEK SGD THB TRY TWD USD ZAR""".split()  # noqa: SIM905
)
# As a ticker, one of these is taken for cash. Other codes may be stocks, as COP and NOK are.
MAJOR_CURRENCIES = frozenset({"USD", "EUR", "GBP", "JPY", "CHF", "CAD", "AUD", "NZD", "HKD", "SEK"})
DOLLARS = frozenset({"USD", "CAD", "AUD", "NZD", "HKD", "SGD", "TWD", "MXN"})  # written as "$"
# Hundredths, in which London, Johannesburg and Tel Aviv quote. "GBp" is pence, and "GBP" pounds.
_MINOR_UNITS = {"GBp": "GBP", "GBX": "GBP", "ZAC": "ZAR", "ZAX": "ZAR", "ILA": "ILS", "USX": "USD"}
# A bare "$" is whichever dollar the file or the user names, and otherwise that of the US.
_CURRENCY_SIGNS = {"US$": "USD", "CA$": "CAD", "C$": "CAD", "AU$": "AUD", "A$": "AUD", "HK$": "HKD"}
_CURRENCY_SIGNS |= {"NZ$": "NZD", "S$": "SGD", "R$": "BRL", "€": "EUR", "£": "GBP", "₹": "INR"}
_CURRENCY_SIGNS |= {"zł": "PLN", "Kč": "CZK", "₩": "KRW", "円": "JPY", "$": "$"}
_UNIT = "|".join(
    map(re.escape, [*_CURRENCY_SIGNS, *sorted(CURRENCIES), *_MINOR_UNITS, "ZAc", "kr"])
)
_UNIT_IN_CELL = re.compile(rf"(?<![A-Za-z])({_UNIT})(?![A-Za-z])|(?<=\d) ?(p|%)$")
# In a title, as in "Value ($000)".
SCALES = {
    "000": 1e3,
    "000s": 1e3,
    "k": 1e3,
    "thousands": 1e3,
    "mm": 1e6,
    "mn": 1e6,
    "millions": 1e6,
}

# The cells of a column of sides, and of one that some brokers title just "Type".
SHORT_SIDES = frozenset({"short", "s", "sell", "ss", "sell short", "verkauf", "vente"})
LONG_SIDES = frozenset({"long", "l", "buy", "b", "kauf", "achat"})
ACCOUNT_TYPES = frozenset({"cash", "margin", "short", ""})
# Words in a title that speak for a column of sides, and against it: "Short" under "Term" is none.
SIDE_TITLE_WORDS = frozenset({"side", "short", "s", "sell", "direction", "position", "type"})
TERM_TITLE_WORDS = frozenset({"term", "period", "duration", "maturity", "gain", "tax", "horizon"})
TERM_TITLE_WORDS |= {"rating", "recommendation", "consensus", "signal", "empfehlung"}


def _pattern(text: str) -> re.Pattern[str]:
    return re.compile(text, re.IGNORECASE)


def _vocabulary(text: str) -> frozenset[str]:
    return frozenset(text.split())


# Words in a title that rule a column out as today's price or value, and that speak for it.
COST_TITLE = _pattern(
    r"\b(cost\w*|book|paid|purchase\w*|buy|bought|average|avg|invested|entry|basis|trade|open\w*|"
    r"orig\w*|acqui\w*|prev\w*|prior|target|einstand\w*|\w*kauf\w*|achat|revient|pru|aankoop\w*|"
    r"coste?o?|custo|compra|carico|gav|anskaff\w*|inkop\w*|zakupu)\b"
)
OTHER_FIGURE_TITLE = _pattern(
    r"\b(gain|loss|p l|pl|pnl|profit|returns?|change|chg|income|dividends?|yield|cap|fees?|"
    r"commission|volume|high|low|margin|interest)\b"
)
MARKET_TITLE = _pattern(r"\b(market|mkt|current|cur|last|latest|present|markt\w*|aktuell\w*)\b")
CURRENCY_TITLE_WORDS = _vocabulary("currency ccy curr wahrung devise valuta")
BOOK_TITLE_WORDS = _vocabulary("base reporting account portfolio fund")
# The whole title of a column that says which fund holds a row.
FUND_TITLE = _pattern(
    r"^(sub ?|client ?)?(fund|portfolio|account|acct|book|sleeve|mandate|fonds|depot|konto|"
    r"portefeuille|compte) ?(name|id|code|number|no|nr)?$"
)

# These must match a whole cell.
_TOTAL = r"(sub.?)?totals?|(zwischen)?summe|gesamt\w*|totaal|total[et]|summa|razem|suma|合計|合计"
TOTAL = _pattern(
    rf"((account|grand|portfolio|positions|overall) )?({_TOTAL})"
    r"( (market |net )?(value|account|portfolio|assets|positions|holdings|investments))*:?|"
    r"(net asset|net liquidation|portfolio|account) value:?|net assets:?"
)
NAMED_TOTAL = _pattern(
    rf"(?:{_TOTAL})\b[ :-]*(?:for |of )?(?P<after>.+)|(?P<before>.+) (?:{_TOTAL}):?"
)
SUMMARY_MARK = _pattern(r"summary|multiple|various|all( accounts| lots)?")  # beside a position
NUMBERED_LOT = _pattern(r"(tax )?lot ?#? ?\d+")
SIDE_HEADING = _pattern(
    r"((long|short)s?( positions| book| equit(y|ies)| stocks| sales)?|(\w+ ){0,2}sold short):?"
)
# A total only in place of a name. In capitals it may be a ticker, as Cloudflare's "NET" is.
BOTTOM_LINE = _pattern(r"(nav|aum|sum|portfolio|(net|gross)( exposure| worth| value| total)?):?")
CASH_LABEL = _pattern(r"(total )?cash( balance)?:?")
BASE_SUMMARY = _pattern(r"base[ _]?(currency|summary).*")  # all currencies, at Interactive Brokers
COUNT_LABEL = _pattern(r".*(\b(number|no|nr|id|outstanding)\b|#).*")  # its figure is no amount
_ISIN = re.compile(r"[A-Z]{2}[A-Z0-9]{9}\d")
TICKER = re.compile(
    r"(?=.*[A-Z\d])[A-Z\d./^=*:&_ -]{1,12}|\S+( \w\w)? (Equity|Index|Comdty|Curncy)"
)

# A text that has only these words names a class of assets, and no security.
CLASS_WORDS = _vocabulary(
    """equity equities stock stocks shares bond bonds fixed income fund funds mutual etf etfs
    option options future futures forward forwards swap swaps derivatives cash securities positions
    holdings investments other alternatives commodities long short longs shorts common preferred
    technology information financials energy health care healthcare industrials materials utilities
    consumer staples discretionary communication services real estate
    and aktien anleihen renten fonds actions obligations aandelen obligaties"""
)
# These too may head a group. With an amount, though, "Emerging Markets" is a position.
HEADING_WORDS = CLASS_WORDS | _vocabulary(
    """emerging developed international domestic foreign global markets europe asia pacific americas
    growth value core satellite large mid small cap"""
)
# One of these makes "Total Bond Market" the name of a security, and not of a subtotal.
SECURITY_WORDS = _vocabulary(
    "market mkt return index idx fund etf world stock bond international intl"
)
COMPANY_WORDS = _vocabulary(
    "inc corp corporation co ltd limited plc sa se ag nv group financial etf"
)
CASH_WORDS = _vocabulary(
    """cash money geldmarkt liquidity liquidities liquiditat liquidites liquide barmittel bargeld
    guthaben kontostand verrechnungskonto especes efectivo liquidez liquidita contanti kontanter
    gotowka 現金 现金"""
)
# Beside "cash", one of the first says where it is held, and one of the second names a security.
CUSTODIANS = _vocabulary(
    """schwab fidelity vanguard ibkr ib interactive etrade robinhood merrill ameritrade td chase
    citi wells hsbc barclays ubs degiro saxo broker brokerage bank ira roth 401k isa sipp checking
    savings"""
)
CASH_SECURITY_WORDS = COMPANY_WORDS | _vocabulary("converters america cows flow carry")
# A text that has one of the `CASH_WORDS`, and otherwise only these and currencies, names cash.
CASH_COMPANIONS = _vocabulary(
    """and or at in on held market markets fund funds equivalent equivalents equiv investment
    investments balance balances account accounts collateral margin margins reserve reserves
    deposit deposits sweep management position bank hand mittel total net other settled"""
)
# These are searched for in a position's name, which counts only at par.
MONEY_FUND = _pattern(
    r"^pending activity|^(u\.?s\.? dollars?|euro|liquidit\w+|barmittel)$|money market|money inv"
    r"|\bmmf\b|deposit (program|account)|\bsweep\b|^margin($| loan| balance| debit)"
)


class TitleMatch(NamedTuple):
    """A known title's role, and its rank among the titles of that role. The lowest is preferred."""

    role: Role
    rank: int


def match_title(title: str) -> TitleMatch | None:
    """Return the role and the rank of a title such as "Market Value (USD)", if it is known."""
    if re.search(r"\+ ?/? ?-|[±Δ]", title):  # "+/- value" is a gain
        return None
    words = split_words(re.sub(r"(?i)^sum of ", "", title))  # as in a pivot table
    units = "in", "en", "gbx", "pence", *SCALES
    stem = [x for x in words if x.upper() not in CURRENCIES and x not in units]
    if stem[-2:] == ["price", "p"] and "".join(stem) not in _ROLE_AND_RANK:
        stem.pop()
    entry = _ROLE_AND_RANK.get("".join(stem))
    if entry is None:
        return _match_currency_title(stem)
    role, rank = entry
    # "Security #" is a broker's own code, and "Price %" may be a change.
    if (role is Role.NAME and "#" in title) or (role is Role.PRICE and "%" in title):
        rank += _STATED_UNIT_BONUS
    if role is Role.VALUE and "%" in title:
        return TitleMatch(Role.WEIGHT, _STATED_UNIT_BONUS)
    states_unit = len(stem) < len(words) or (role is Role.VALUE and find_currency(title))
    return TitleMatch(role, rank - _STATED_UNIT_BONUS if states_unit else rank)


def is_book_currency_title(title: str) -> bool:
    """Return whether a title is such as "Base currency"."""
    words = split_words(title)
    return len(words) == 2 and words[0] in BOOK_TITLE_WORDS and words[1] in CURRENCY_TITLE_WORDS


def _match_currency_title(words: list[str]) -> TitleMatch | None:
    """Match a title such as "Market Value Currency", which gives another column's currency."""
    rest = [word for word in words if word not in CURRENCY_TITLE_WORDS]
    role, rank = _ROLE_AND_RANK.get("".join(rest), (None, 0))
    if role in (Role.VALUE, Role.AMOUNT):
        return TitleMatch(Role.VALUE_CURRENCY, rank)
    return TitleMatch(Role.CURRENCY, rank) if role is Role.PRICE else None


def search_title(pattern: re.Pattern[str], title: str) -> bool:
    """Return whether a pattern is among a title's words."""
    return bool(pattern.search(" ".join(split_words(title))))


def has_only(text: str, vocabulary: frozenset[str]) -> bool:
    """Return whether a text has words, and all of them are in a vocabulary."""
    words = split_words(text)
    return bool(words) and vocabulary.issuperset(words)


def find_currency(title: str) -> str:
    """Return the currency that a title names by its code or its sign, as "Value (€)" does."""
    codes = [word.upper() for word in split_words(title) if word.upper() in CURRENCIES]
    codes += [code for sign, code in _CURRENCY_SIGNS.items() if sign in title]
    return codes[0] if codes else ""


def is_isin(text: str) -> bool:
    """Return whether a text is an ISIN, with the check digit of ISO 6166."""
    if not _ISIN.fullmatch(text):
        return False
    digits = "".join(str(int(letter, 36)) for letter in text)[::-1]
    return sum(sum(divmod(int(x) * (1 + k % 2), 10)) for k, x in enumerate(digits)) % 10 == 0


def is_currency(code: str) -> bool:
    """Return whether a text is the code of a currency, or of its hundredth."""
    return read_currency(code)[0] in CURRENCIES


def read_currency(code: str) -> tuple[str, bool]:
    """Return a code's currency, and whether it stands for a hundredth of that, as "GBp" does."""
    major = _MINOR_UNITS.get(code) or _MINOR_UNITS.get(code.upper())
    return major or code.upper(), major is not None


@lru_cache(2**16)
def split_unit(cell: str) -> tuple[str, str]:
    """Return a figure without its unit, and that unit: "%", a currency's code, "$" or ""."""
    match = _UNIT_IN_CELL.search(cell)
    if match is None:
        return str(cell), ""
    unit = match[0].strip()
    unit = {"p": "GBp", "kr": "", **_CURRENCY_SIGNS}.get(unit, unit)
    return _UNIT_IN_CELL.sub("", cell).strip(), unit
