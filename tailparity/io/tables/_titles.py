"""The titles that data vendors give their columns. To teach another one, add it to `_TITLES`."""

import re
import unicodedata
from enum import IntEnum, auto
from functools import lru_cache


class Meaning(IntEnum):
    """What a title says that its column holds.

    The members up to `OTHER_FIELD` are a security's fields, and their order is that of preference.
    Those before `OPEN_HIGH_LOW_VOLUME` can give its returns.
    """

    ADJUSTED_CLOSE = auto()
    RETURN = auto()
    PRICE_RETURN = auto()  # without dividends
    CLOSE = auto()
    LAST = auto()
    OPEN_HIGH_LOW_VOLUME = auto()
    OTHER_FIELD = auto()
    TICKER = auto()  # an identifier that also names the only security of a file
    IDENTIFIER = auto()
    PERMANENT_IDENTIFIER = auto()  # it outlasts a change of ticker
    DATE = auto()
    YEAR = auto()
    QUARTER = auto()
    MONTH = auto()
    WEEK = auto()
    DAY = auto()
    TIME = auto()


UNADJUSTED_PRICES = Meaning.CLOSE, Meaning.LAST
RETURNS = Meaning.RETURN, Meaning.PRICE_RETURN

# Case, accents, spaces and punctuation do not count. A star marks a generic title, which never
# names an asset: the only column of SPY.csv is the asset "SPY" if it is titled "Close", but the
# asset "Settle" if it is titled "Settle".
_TITLES = {
    Meaning.ADJUSTED_CLOSE: """*adj close, *adjusted close, *adjusted, *adj close
        price, *close adj, *tot return index gross dvds, *tot return index net
        dvds, adjusted close price, adj price, adjusted price, price adj,
        close adjusted, adjusted closing price, adj nav, adjusted nav,
        bereinigter schlusskurs, cloture ajustee, cierre ajustado, fechamento
        ajustado, chiusura aggiustata, 复权收盘价, 分配金再投資基準価額, 基準価額 分配金再投資,
        調整後終値,
        수정종가""",
    Meaning.RETURN: """ret, return, returns, daily return, weekly return,
        monthly return, dlyret, mthret, trt1m, simple return, log return,
        rendite, rendement, retorno, 收益率""",
    Meaning.PRICE_RETURN: "retx, dlyretx, mthretx, price return",
    Meaning.CLOSE: """*close, *close last, *closing price, *close price,
        *zamkniecie, *schluss, *schlusskurs, *cloture, *cierre, *chiusura,
        closing, price close, px close, clot, slot, slotkoers, fechamento,
        stangning, stangningskurs, slutkurs, sluttkurs, lukkekurs, kapanis,
        закрытие, 收盘, 收盘价, 收盤, 收盤價, 終値, 종가, prccd, prccm, dlyclose, close
        raw""",
    Meaning.LAST: """*last, *px last, *last price, *price, *nav, *zuletzt,
        *dernier, *ultimo, prc, dlyprc, mthprc, settle, settlement, settle
        price, settlement price, px settle, ltp, last traded price, net asset
        value, nav per share, kurs, cours, koers, precio, prezzo, preco,
        letzter, laatste, senaste, ostatnio, цена, 单位净值, 基準価額, market price,
        trdprc 1, preult, valeur liquidative, vl, rucknahmepreis,
        anteilwert""",
    Meaning.OPEN_HIGH_LOW_VOLUME: """open, high, low, volume, vol, px open, px high, px low, px
        volume, otwarcie, najwyzszy, najnizszy, wolumen, eroffnung, erster,
        hoch, tief, volumen, ouverture, apertura, maximo, minimo, ouv, haut,
        bas, plus haut, plus bas, hoog, laag, abertura, maxima, minima,
        massimo, eroffnungskurs, tageshoch, tagestief, открытие, объем, 开盘,
        开盘价, 最高, 最高价, 最低, 最低价, 成交量, 開盤價,
        最高價, 最低價, 始値, 高値, 安値, 出来高, 시가, 고가,
        저가, 거래량, openprc, askhi, bidlo, prcod, prchd, prcld, cshtrd""",
    Meaning.OTHER_FIELD: """change, dividends, stock splits, capital gains,
        dividend, chg, pct chg, pct change, change percent, bid, ask, spread,
        vwap, turnover, trades, amount, tickvol, tick volume, real volume,
        total volume, deliverable volume, market cap, open interest, openint,
        shares outstanding, shrout, split, split ratio, split factor, div
        cash, umsatz, stuck, variation, 前收盘, 涨跌额, 涨跌幅, 换手率, 成交额, 成交金额, 总市值,
        流通市值, px bid, px ask, cur mkt cap, pe ratio, chg pct 1d, aum, fund
        size, net assets, total net assets, shares traded, stucke, quantite,
        actif net, nombre de parts, fondsvolumen, ausgabepreis, repurchase
        price, sale price, 純資産総額, 日增长率,
        累计净值""",
    Meaning.TICKER: "ticker, symbol, asset, name, security, code",
    Meaning.IDENTIFIER: """id, isin, cusip, sedol, ric, tic, wkn, ts code,
        stock, stock symbol, stock code, instrument, fund, company, sym, 股票代码,
        代码, 名称, 銘柄コード""",
    Meaning.PERMANENT_IDENTIFIER: "permno, gvkey, figi, permid, secid, security id, asset id",
    Meaning.DATE: """date, dates, datum, data, fecha, timestamp, period,
        datetime, dt, datadate, trade date, trading date, price date, as of,
        as of date, caldt, dlycaldt, mthcaldt, dtyyyymmdd, yyyymmdd, yyyymm,
        dato, tarih, дата, 日期, 交易日期, 日付, 날짜""",
    Meaning.YEAR: "year, yr, yyyy, jahr, annee, ano, anno, jaar, rok, год, 年",
    Meaning.QUARTER: "quarter, qtr, quartal, trimestre",
    Meaning.MONTH: "month, mon, mo, mm, monat, mois, mes, mese, maand, miesiac, месяц, 月",
    Meaning.WEEK: "week, weekday, day of week, wk, woche, semaine, semana",
    Meaning.DAY: "day, dd, tag, jour, dia, giorno, dag, dzien, день, 日",
    Meaning.TIME: "time, hour, zeit, uhrzeit, heure, hora, czas, время, 时间",
}
# Titles that are also tickers when they are written in capitals, as LOW is Lowe's.
TICKER_HOMONYMS = frozenset(
    "ASK BAS BID DATA DAY DD DIA DT HIGH ID LOW MM MO NAV OPEN RET TIME VOL WK YEAR".split()  # noqa: SIM905
)
# Before a price's title, these make it another field, as in "Prev Close" and "Open Price".
PRICE_QUALIFIERS = frozenset(
    """pre prev previous prior open opening high highest low lowest bid ask offer average avg
    weighted strike spread unadjusted day week 52""".split()  # noqa: SIM905
)
# In a date's title, these mark the date of an event and not of the prices, as in "Ex Date".
EVENT_WORDS = frozenset(
    """settlement settle ex pay payment record expiry expiration maturity announcement report
    update updated listing ipo dividend split nameendt dclrdt paydt rcrddt""".split()  # noqa: SIM905
)
_UNIT_WORDS = frozenset(
    """usd eur gbp gbx chf jpy cad aud cny hkd inr sek nok dkk pln brl percent per cent index points
    pts shares units unit bbl oz t mwh in us dollars euros 円 億円""".split()  # noqa: SIM905
)
_DATE_WORDS = frozenset(
    "date dates datum data fecha day month year time timestamp period".split()  # noqa: SIM905
)
_WORD = re.compile(r"[^\W_]+")
_ACCENT = re.compile("[\u0300-\u036f\u3099\u309a]")
_NUMBERING = re.compile(r"^\d[a-z]?\. ")  # as in Alpha Vantage's "4. close"
_ADJUSTED = re.compile(
    r"(split|div(idend)?)?(?<!un)(adj(ust(ed|ment))?|bereinigt(er)?|ajust(e|ad[oa])?)"
)
_ADJUSTMENT_FIELD = re.compile("totalreturn|ajexdi|cfacpr")  # the last two: Compustat's and CRSP's
_OPENING_BRACKET = re.compile(r"[(\[]")


@lru_cache(2**15)
def split_words(title: str) -> tuple[str, ...]:
    """Return a title's words in lower case and without accents: "Clôture_1" has cloture and 1."""
    letters = unicodedata.normalize("NFKD", title.casefold())
    return tuple(_WORD.findall(_ACCENT.sub("", letters)))


def _lookup_key(title: str) -> str:
    """Return the form in which titles are compared: "5. Adj Close" is "adjclose"."""
    return "".join(split_words(_NUMBERING.sub("", title)))


_ENTRIES = [(x.strip(), meaning) for meaning, titles in _TITLES.items() for x in titles.split(",")]
_MEANINGS = {_lookup_key(title): meaning for title, meaning in _ENTRIES}
_GENERIC = {_lookup_key(title) for title, _ in _ENTRIES if title.startswith("*")}


@lru_cache(2**15)
def classify_title(title: str) -> Meaning | None:
    """Return what a title means, or None if it is unknown.

    A unit in brackets does not count, as in "Close (USD)". Any title of a close with a word for
    "adjusted" in it is an adjusted close, as "SplitAdjPrice" is.
    """
    name, *bracketed = _OPENING_BRACKET.split(title, maxsplit=1)
    key = _lookup_key(name if bracketed and is_unit(bracketed[0]) else title)
    if key in _MEANINGS:
        return _MEANINGS[key]
    stem = _ADJUSTED.sub("", key)
    if stem != key and (stem in ("c", "px") or _MEANINGS.get(stem) in UNADJUSTED_PRICES):
        return Meaning.ADJUSTED_CLOSE
    return None


def mentions_adjustment(title: str) -> bool:
    """Return whether a title suggests an adjusted price or a split factor, as "Adj Factor" does."""
    key = _lookup_key(title)
    return bool(_ADJUSTED.search(key) or _ADJUSTMENT_FIELD.search(key))


def is_generic_title(title: str) -> bool:
    """Return whether a price's title could be no asset's name, such as "Close" or "NAV"."""
    return _lookup_key(title) in _GENERIC


def is_unit(title: str) -> bool:
    """Return whether a title is only a unit, such as "USD", "(in %)" or "EUR/MWh"."""
    return bool(title) and _UNIT_WORDS.issuperset(split_words(title))


@lru_cache(2**15)
def is_date_title(title: str) -> bool:
    """Return whether a title says that its column holds dates, as "Datum" and "NAV date" do."""
    return classify_title(title) is Meaning.DATE or not _DATE_WORDS.isdisjoint(split_words(title))
