"""What brokers call their columns and their rows. To learn another word, add it here."""

import re
from enum import Enum, auto

from tailparity.io.tables._titles import words_of


class Role(Enum):
    """Of a column."""

    TICKER = auto()
    CODE = auto()
    NAME = auto()
    VALUE = auto()
    LOCAL_VALUE = auto()
    NOTIONAL = auto()
    AMOUNT = auto()  # money for some, and shares for others
    QUANTITY = auto()
    PRICE = auto()
    MULTIPLIER = auto()
    WEIGHT = auto()
    CLASS = auto()
    GROUP = auto()
    CURRENCY = auto()
    MARKET_CURRENCY = auto()
    RATE = auto()  # into the book's currency
    STRIKE = auto()
    ACCOUNT = auto()
    DATE = auto()
    DETAIL = auto()
    TRADE = auto()  # it marks a table of transactions


# Within a row the better word comes first. Case, punctuation and a currency do not count.
_TABLE = {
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
    Role.CLASS: """asset class, asset category, security type, asset type, assetclass,
        instrument type, anlageklasse, type, product type, holding type""",
    Role.GROUP: "sector, group, gics sector, industry, sektor, branche, secteur",
    Role.CURRENCY: """currency, local currency, ccy, currencyprimary, wahrung, devise, valuta,
        moneda""",
    Role.MARKET_CURRENCY: "market currency, marktwahrung",
    Role.RATE: "fxratetobase",
    Role.STRIKE: "strike, strike price, put call, call put, option type",
    Role.ACCOUNT: "account, account number, account name, account id, clientaccountid, portfolio",
    Role.DATE: "as of, as of date, report date, date",
    Role.DETAIL: "datadiscriminator, levelofdetail",
    Role.TRADE: "trade date, transaction type, proceeds, t price",
}
CURRENCIES = frozenset(
    """AED AUD BRL CAD CHF CLP CNH CNY COP CZK DKK EUR GBP HKD HUF IDR ILS INR JPY KRW MXN MYR
    NOK NZD PHP PLN QAR RUB SAR SEK SGD THB TRY TWD USD ZAR""".split()  # noqa: SIM905
)
# Others are tickers too, as COP and NOK are.
SURE_CURRENCIES = frozenset({"USD", "EUR", "GBP", "JPY", "CHF", "CAD", "AUD", "NZD", "HKD", "SEK"})
SHORT, LONG = (
    frozenset({"short", "s", "sell", "ss", "sell short"}),
    frozenset({"long", "l", "buy", "b"}),
)
OF_SIDES = frozenset({"side", "short", "s", "sell", "direction", "position", "type"})  # in a title
NO_SIDES = frozenset({"term", "period", "duration", "maturity", "gain", "tax", "horizon"})
SCALES = {
    "000": 1e3,
    "000s": 1e3,
    "k": 1e3,
    "thousands": 1e3,
    "mm": 1e6,
    "mn": 1e6,
    "millions": 1e6,
}
_SIGNS = {"$": "USD", "€": "EUR", "£": "GBP"}
_ROLES = {
    "".join(words_of(word)): (role, rank)
    for role, row in _TABLE.items()
    for rank, word in enumerate(row.split(","))
}


def _rows(pattern: str) -> re.Pattern[str]:
    return re.compile(pattern, re.IGNORECASE)


# A row that may be a total, and one that must be.
TOTAL = _rows(r"\b((sub.?)?totals?|summe|gesamt\w*|totaal)\b")
SURE_TOTAL = _rows(
    r"((account|grand|portfolio|positions) |sub.?)?(totals?|summe|gesamt\w*|totaal)"
    r"( (market )?(value|account|portfolio|assets|positions|holdings))?:?|"
)
SECTION = _rows(r"(long|short)s?( positions| book)?:?")
CASH_CLASS = _rows(r"cash(?! and/or)|money market|geldmarkt|liquid|barmittel")
CASH_NAME = _rows(
    r"^(\w{3} )?cash\b|^pending activity|^(u\.?s\.? dollars?|euro|liquidit\w+|barmittel)$"
    r"|money market|money inv|\bmmf\b|deposit (program|account)|\bsweep\b|^margin (loan|balance)"
)
FUTURE, OPTION = (
    _rows(r"^(fut\b|futures?$|forward|swap|cfd)"),
    _rows(r"^(?!stocks ?[/&]).*\b(opt(ion)?|put|call)s?\b|warrant"),
)
BOND = _rows(r"^(bonds?|fixed income)$")
CASH_BESIDE = _rows(r"(total )?cash( balance)?:?")
OPTION_SYMBOL = _rows(r"\d{6}[CP]\d|\d\d/\d\d/\d{4} [\d.]+ [CP]$")
ACCOUNT_TYPES = frozenset({"cash", "margin", "short", ""})  # which some call just "Type"


def role_of(title: str) -> tuple[Role, int] | None:
    """With its rank among the words for that role. One in a stated currency goes first."""
    words = words_of(title)
    plain = [x for x in words if x.upper() not in CURRENCIES and x not in ("in", "en", *SCALES)]
    role, rank = _ROLES.get("".join(plain), (None, 0))
    return None if role is None else (role, rank - 100 * (len(plain) < len(words)))


def currency_in(text: str) -> str | None:
    """By its code or its sign."""
    codes = [x.upper() for x in words_of(text) if x.upper() in CURRENCIES]
    return next(iter([*codes, *(code for sign, code in _SIGNS.items() if sign in text)]), None)
