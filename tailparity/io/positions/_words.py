"""What brokers call their columns and rows. To teach another title, add it to `_TITLES`."""

import re
from enum import Enum, auto
from typing import NamedTuple

from tailparity.io.tables._titles import split_words


class Role(Enum):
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
    CURRENCY = auto()
    MARKET_CURRENCY = auto()  # that of the listing, where a fund states all values in its own
    FX_RATE = auto()  # into the book's currency
    STRIKE = auto()  # or any other column that only options fill
    ACCOUNT = auto()
    DATE = auto()
    DETAIL = auto()  # whether a row is a summary or a lot, at Interactive Brokers
    TRADE = auto()  # a column that only a table of transactions has


NAME_ROLES = Role.TICKER, Role.CODE, Role.NAME
SIZE_ROLES = Role.VALUE, Role.LOCAL_VALUE, Role.AMOUNT, Role.QUANTITY, Role.WEIGHT

# Each role's titles, the preferred first. Case, punctuation, a currency and a scale do not count.
_TITLES = {
    Role.TICKER: """ticker, symbol, ticker symbol, stock ticker, holding ticker, issuer ticker,
        emittententicker, symbol isin, symbol cusip, asset, instrument, epic, tidm, code, stock,
        ric, kurzel, symbole, simbolo, slice""",
    Role.CODE: "isin, cusip, sedol, identifier, security id, wkn, id",
    Role.NAME: """name, description, security, security name, security description, product,
        produkt, investment name, holding name, holdings, company, fund, investment,
        bezeichnung, wertpapier, libelle, nom, nombre, producto, fund name""",
    Role.VALUE: """base market value, market value base, market value, current value, mkt val,
        mkt val market value, mkt value, value, total value, position value, market val, mv,
        current market value, marktwert, kurswert, wert, waarde, valeur, valorisation, valor,
        valore, money, dollars, exposure, net exposure, balance""",
    Role.LOCAL_VALUE: "local value, local market value, market value local, lokale waarde",
    Role.NOTIONAL: "notional value, notional, nominalwert",
    Role.AMOUNT: "amount, position, holding, size, betrag, montant",
    Role.QUANTITY: """quantity, shares, shares held, qty, qty quantity, units, units held,
        number of shares, no of shares, share quantity, shares par value, nominal, nominale,
        stuck, anzahl, bestand, aantal, quantite, cantidad, quantita""",
    Role.PRICE: """price, last price, close price, closing price, closing, share price, market
        price, mark price, current price, last, mark, close, kurs, schlusskurs, slotkoers,
        cours, precio, nav""",
    Role.MULTIPLIER: "mult, multiplier, contract size",
    Role.WEIGHT: """weight, weights, weighting, portfolio weight, allocation, of account, of net
        assets, percent of account, of portfolio, of fund, of funds, percent of assets, of acct,
        gewichtung, poids, peso, current weight""",
    Role.ASSET_CLASS: """asset class, asset category, security type, asset type, assetclass,
        instrument type, anlageklasse, type, product type, holding type""",
    Role.GROUP: "sector, group, gics sector, industry, sektor, branche, secteur",
    Role.CURRENCY: """currency, local currency, ccy, currencyprimary, wahrung, devise, valuta,
        moneda""",
    Role.MARKET_CURRENCY: "market currency, marktwahrung",
    Role.FX_RATE: "fxratetobase",
    Role.STRIKE: "strike, strike price, put call, call put, option type",
    Role.ACCOUNT: "account, account number, account name, account id, clientaccountid, portfolio",
    Role.DATE: "as of, as of date, report date, date",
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
_CURRENCY_SIGNS = {"$": "USD", "€": "EUR", "£": "GBP"}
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
SHORT_SIDES = frozenset({"short", "s", "sell", "ss", "sell short"})
LONG_SIDES = frozenset({"long", "l", "buy", "b"})
ACCOUNT_TYPES = frozenset({"cash", "margin", "short", ""})
# Words in a title that speak for a column of sides, and against it: "Short" under "Term" is none.
SIDE_TITLE_WORDS = frozenset({"side", "short", "s", "sell", "direction", "position", "type"})
TERM_TITLE_WORDS = frozenset({"term", "period", "duration", "maturity", "gain", "tax", "horizon"})


def _pattern(text: str) -> re.Pattern[str]:
    return re.compile(text, re.IGNORECASE)


# These must match a whole cell.
CERTAIN_TOTAL = _pattern(  # "Grand Total:", or a row without a name
    r"((account|grand|portfolio|positions) |sub.?)?(totals?|summe|gesamt\w*|totaal)"
    r"( (market )?(value|account|portfolio|assets|positions|holdings))?:?|"
)
SIDE_HEADING = _pattern(r"(long|short)s?( positions| book)?:?")
CASH_LABEL = _pattern(r"(total )?cash( balance)?:?")

# These are searched for in a position's name.
POSSIBLE_TOTAL = _pattern(r"\b((sub.?)?totals?|summe|gesamt\w*|totaal)\b")  # "Tech Total"
CASH_NAME = _pattern(
    r"^(\w{3} )?cash\b|^pending activity|^(u\.?s\.? dollars?|euro|liquidit\w+|barmittel)$"
    r"|money market|money inv|\bmmf\b|deposit (program|account)|\bsweep\b|^margin (loan|balance)"
)
# "AAPL 250117C00200000", or "AAPL 01/17/2025 200.00 C"
OPTION_SYMBOL = _pattern(r"\d{6}[CP]\d|\d\d/\d\d/\d{4} [\d.]+ [CP]$")

# These are searched for in its asset class.
CASH_CLASS = _pattern(r"cash(?! and/or)|money market|geldmarkt|liquid|barmittel")
FUTURE_CLASS = _pattern(r"^(fut\b|futures?$|forward|swap|cfd)")
OPTION_CLASS = _pattern(r"^(?!stocks ?[/&]).*\b(opt(ion)?|put|call)s?\b|warrant")
BOND_CLASS = _pattern(r"^(bonds?|fixed income)$")


class TitleMatch(NamedTuple):
    """A known title's role, and its rank among the titles of that role. The lowest is preferred."""

    role: Role
    rank: int


def match_title(title: str) -> TitleMatch | None:
    """Return the role and the rank of a title such as "Market Value (USD)", if it is known."""
    words = split_words(title)
    stem = [x for x in words if x.upper() not in CURRENCIES and x not in ("in", "en", *SCALES)]
    entry = _ROLE_AND_RANK.get("".join(stem))
    if entry is None:
        return None
    role, rank = entry
    return TitleMatch(role, rank - _STATED_UNIT_BONUS if len(stem) < len(words) else rank)


def find_currency(text: str) -> str | None:
    """Return the currency that a text names by its code or its sign, as "Value (€)" does."""
    codes = [word.upper() for word in split_words(text) if word.upper() in CURRENCIES]
    codes += [code for sign, code in _CURRENCY_SIGNS.items() if sign in text]
    return codes[0] if codes else None
