"""What vendors call their columns. To learn another word, add it to the table."""

import re
import unicodedata
from enum import IntEnum, auto
from functools import lru_cache


class Meaning(IntEnum):
    """The fields come first, in the order in which they are preferred."""

    ADJUSTED = auto()
    RETURN = auto()
    PRICE_RETURN = auto()
    CLOSE = auto()
    LAST = auto()
    BAR = auto()  # the open, high, low and volume
    OTHER_FIELD = auto()
    NAME = auto()  # an identifier that also names the only security of a file
    IDENTIFIER = auto()
    LASTING_IDENTIFIER = auto()  # it outlasts a change of ticker
    DATE = auto()
    YEAR = auto()
    QUARTER = auto()
    MONTH = auto()
    WEEK = auto()
    DAY = auto()
    TIME = auto()


# Case, accents, spaces and punctuation do not count. A word with a star is so general that it never
# names an asset. Without one, a security's only column keeps its title as its name.
_TABLE = {
    Meaning.ADJUSTED: """*adj close, *adjusted close, *adjusted, *adj close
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
    Meaning.BAR: """open, high, low, volume, vol, px open, px high, px low, px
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
    Meaning.NAME: "ticker, symbol, asset, name, security, code",
    Meaning.IDENTIFIER: """id, isin, cusip, sedol, ric, tic, wkn, ts code,
        stock, stock symbol, stock code, instrument, fund, company, sym, 股票代码,
        代码, 名称, 銘柄コード""",
    Meaning.LASTING_IDENTIFIER: "permno, gvkey, figi, permid, secid, security id, asset id",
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
# Words that are also tickers, when they are written in capitals.
TICKERS = frozenset(
    "ASK BAS BID DATA DAY DD DIA DT HIGH ID LOW MM MO NAV OPEN RET TIME VOL WK YEAR".split()  # noqa: SIM905
)
# Before a price's title, these make it another field, as in "Prev Close" and "Open Price".
QUALIFIERS = frozenset(
    """pre prev previous prior open opening high highest low lowest bid ask offer average avg
    weighted strike spread unadjusted day week 52""".split()  # noqa: SIM905
)
# In a date's title, these say that it is not the date of the prices.
OTHER_DATES = frozenset(
    """settlement settle ex pay payment record expiry expiration maturity announcement report
    update updated listing ipo dividend split nameendt dclrdt paydt rcrddt""".split()  # noqa: SIM905
)
UNITS = frozenset(
    """usd eur gbp gbx chf jpy cad aud cny hkd inr sek nok dkk pln brl percent per cent index points
    pts shares units unit bbl oz t mwh in us dollars euros 円 億円""".split()  # noqa: SIM905
)
_WORD, _ACCENT = re.compile(r"[^\W_]+"), re.compile("[\u0300-\u036f\u3099\u309a]")
_NUMBERING = re.compile(r"^\d[a-z]?\. ")  # as Alpha Vantage gives its fields
_ADJUSTING = re.compile(
    r"(split|div(idend)?)?(?<!un)(adj(ust(ed|ment))?|bereinigt(er)?|ajust(e|ad[oa])?)"
)
_OF_CLOSES = Meaning.CLOSE, Meaning.LAST
_BRACKET = re.compile(r"[(\[]")


@lru_cache(2**15)
def words_of(title: str) -> tuple[str, ...]:
    """In small letters and without accents."""
    letters = unicodedata.normalize("NFKD", title.casefold())
    return tuple(_WORD.findall(_ACCENT.sub("", letters)))


_ENTRIES = [(x.strip(), meaning) for meaning, row in _TABLE.items() for x in row.split(",")]
_MEANINGS = {"".join(words_of(x)): meaning for x, meaning in _ENTRIES}
_GENERAL = {"".join(words_of(x)) for x, _ in _ENTRIES if x.startswith("*")}
_OF_DATES = {"date", "dates", "datum", "data", "fecha", "day", "month", "year", "time", "timestamp"}


def _key(title: str) -> str:
    return "".join(words_of(_NUMBERING.sub("", title)))


@lru_cache(2**15)
def meaning_of(title: str) -> Meaning | None:
    """A unit in brackets does not count."""
    named, *unit = _BRACKET.split(title, maxsplit=1)
    key = _key(named if unit and is_unit(unit[0]) else title)
    bare = _ADJUSTING.sub("", key)
    is_adjusted = bare != key and (bare in ("c", "px") or _MEANINGS.get(bare) in _OF_CLOSES)
    return _MEANINGS.get(key, Meaning.ADJUSTED if is_adjusted else None)


def speaks_of_adjustment(title: str) -> bool:
    """As an adjusted price's title does, or a split factor's."""
    return bool(
        _ADJUSTING.search(_key(title)) or re.search("totalreturn|ajexdi|cfacpr", _key(title))
    )


def is_general(title: str) -> bool:
    """Whether it is a price's title that says nothing of the asset."""
    return _key(title) in _GENERAL


def is_unit(title: str) -> bool:
    """Such as "USD", "(in %)" or "EUR/MWh"."""
    return bool(title) and UNITS.issuperset(words_of(title))


@lru_cache(2**15)
def is_date_word(title: str) -> bool:
    """Whether a title says that its column holds dates."""
    words = words_of(title)
    return meaning_of(title) is Meaning.DATE or not {*_OF_DATES, "period"}.isdisjoint(words)
