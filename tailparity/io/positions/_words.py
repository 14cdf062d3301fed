"""What brokers call their columns and their rows. To learn another word, add it here."""

import re
from enum import Enum, auto

from tailparity.io.tables._words import words_of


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
    SIDE = auto()
    CLASS = auto()
    GROUP = auto()
    CURRENCY = auto()
    MARKET_CURRENCY = auto()
    DETAIL = auto()
    TRADE = auto()  # it marks a table of transactions


# Within a row the better word comes first. Case, punctuation and a currency do not count.
_TABLE = {
    Role.TICKER: """ticker, symbol, ticker symbol, stock ticker, holding ticker, issuer
        ticker, emittententicker, symbol isin, symbol cusip, asset, instrument, epic, tidm,
        code, stock, ric, kurzel, symbole, simbolo""",
    Role.CODE: "isin, cusip, sedol, identifier, security id, wkn, id",
    Role.NAME: """name, description, security, security name, security description, product,
        produkt, investment name, holding name, holdings, company, fund, investment,
        bezeichnung, wertpapier, libelle, nom, nombre, producto""",
    Role.VALUE: """market value, current value, mkt val, mkt val market value, mkt value,
        value, total value, position value, market val, mv, current market value, base market
        value, market value base, marktwert, kurswert, wert, waarde, valeur, valorisation,
        valor, valore, money, dollars, exposure, net exposure""",
    Role.LOCAL_VALUE: "local value, local market value, market value local, lokale waarde",
    Role.NOTIONAL: "notional value, notional, nominalwert",
    Role.AMOUNT: "amount, position, holding, size, betrag, montant",
    Role.QUANTITY: """quantity, shares, shares held, qty, qty quantity, units, units held,
        number of shares, no of shares, share quantity, shares par value, nominal, nominale,
        stuck, anzahl, bestand, aantal, quantite, cantidad, quantita""",
    Role.PRICE: """price, last price, close price, closing price, closing, share price, market
        price, mark price, current price, last, mark, close, kurs, schlusskurs, slotkoers,
        cours, precio""",
    Role.MULTIPLIER: "mult, multiplier, contract size",
    Role.WEIGHT: """weight, weights, weighting, portfolio weight, allocation, of account, of
        net assets, percent of account, of portfolio, of fund, of funds, percent of assets, of
        acct, gewichtung, poids, peso""",
    Role.SIDE: "side, long short, l s, direction",
    Role.CLASS: """asset class, asset category, security type, asset type, assetclass,
        instrument type, anlageklasse, type""",
    Role.GROUP: "sector, group, gics sector, industry, sektor, branche, secteur",
    Role.CURRENCY: """currency, local currency, ccy, currencyprimary, wahrung, devise,
        valuta, moneda""",
    Role.MARKET_CURRENCY: "market currency, marktwahrung",
    Role.DETAIL: "datadiscriminator, levelofdetail",
    Role.TRADE: "trade date, transaction type, proceeds, t price",
}
CURRENCIES = frozenset(
    """AED AUD BRL CAD CHF CLP CNH CNY COP CZK DKK EUR GBP HKD HUF IDR ILS INR JPY KRW MXN MYR
    NOK NZD PHP PLN QAR RUB SAR SEK SGD THB TRY TWD USD ZAR""".split()  # noqa: SIM905
)
_SIGNS = {"$": "USD", "€": "EUR", "£": "GBP"}
_ROLES = {
    "".join(words_of(word)): (role, rank)
    for role, row in _TABLE.items()
    for rank, word in enumerate(row.split(","))
}


def _rows(pattern: str) -> re.Pattern[str]:
    return re.compile(pattern, re.IGNORECASE)


TOTAL = _rows(r"((account|grand|portfolio|positions) |sub.?)?(totals?|summe|gesamt\w*|totaal)\b.*")
CASH_CLASS = _rows(r"cash(?! and/or)|money market|geldmarkt|liquid|barmittel")
CASH_NAME = _rows(
    r"^(\w{3} )?cash\b|\*\*$|^pending activity|^(u\.?s\.? dollars?|euro|liquidit\w+|barmittel)$"
    r"|held in money market|money market fund"
)
FUTURE, OPTION = _rows(r"^(fut\b|futures?$|forward|swap|cfd)"), _rows(r"\bopt(ion)?s?\b|warrant")
OPTION_SYMBOL = _rows(r"\d{6}[CP]\d|\d\d/\d\d/\d{4} [\d.]+ [CP]$")
ACCOUNT_TYPES = frozenset({"cash", "margin", "short", ""})  # which some call just "Type"


def role_of(title: str) -> tuple[Role, int] | None:
    """With its rank among the words for that role. One in a stated currency goes first."""
    words = words_of(title)
    plain = [x for x in words if x.upper() not in CURRENCIES and x not in ("in", "en")]
    role, rank = _ROLES.get("".join(plain), (None, 0))
    return None if role is None else (role, rank - 100 * (len(plain) < len(words)))


def currency_in(text: str) -> str | None:
    """By its code or its sign."""
    codes = [x.upper() for x in words_of(text) if x.upper() in CURRENCIES]
    return next(iter([*codes, *(code for sign, code in _SIGNS.items() if sign in text)]), None)
