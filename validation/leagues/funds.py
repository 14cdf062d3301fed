"""Books of instruments: options, bonds, foreign stocks, and a fund that holds all kinds.

Each day a book is struck anew at that day's levels, and its VaR comes from `Book.pnl`. What it then
made is worked out here, from the levels, without the package's instruments.
"""

import warnings
from collections.abc import Callable, Iterator
from functools import cache
from pathlib import Path
from typing import NamedTuple
from unittest.mock import patch

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from papers.tables import markdown
from scipy.stats import binomtest, norm

import tailparity as tp
from tailparity.book import _pnl

FIRST = "2000"  # of the data, but for the bonds
WINDOW = 1000
STEP = 125
DAYS = 10
TENORS = {f"{years}Y": years for years in (1, 2, 3, 5, 7, 10, 20, 30)}


class Leg(NamedTuple):
    """A position, and its value in the book's currency at other levels and days later."""

    position: object
    value: Callable[[pd.Series, int], float]


class Universe(NamedTuple):
    """Levels on the dates on which all traded, the market that they make, and its books."""

    levels: pd.DataFrame
    market: Callable[[pd.DataFrame], tp.Market]
    books: Callable[[pd.Series], dict[str, dict[str, Leg]]]
    currency: str


def _later(today: pd.Series, days: int) -> pd.Timestamp:
    return today.name + pd.Timedelta(days=days)


def _dollar(levels: pd.Series) -> float:
    return 1 / levels.get("EURUSD", 1)


def _discount(levels: pd.Series, years: float) -> float:
    if "1Y" not in levels:
        return 1
    return np.exp(-years * np.interp(years, [*TENORS.values()], [levels[x] for x in TENORS]))


def _stock(today: pd.Series, name: str, amount: float, is_foreign: bool = True) -> Leg:
    def worth(levels: pd.Series) -> float:
        return levels[name] * (_dollar(levels) if is_foreign else 1)

    return Leg(amount, lambda levels, _: amount * worth(levels) / worth(today))


def _option(today: pd.Series, contracts: float, kind: str, moneyness: float) -> Leg:
    strike = moneyness * today["SPX"]
    sign = 1 if kind == "call" else -1

    def value(levels: pd.Series, days: int) -> float:
        years = (30 - days) / 365
        present_strike = strike * _discount(levels, years)
        deviation = levels["VIX"] * np.sqrt(years)
        d1 = np.log(levels["SPX"] / present_strike) / deviation + deviation / 2
        premium = levels["SPX"] * norm.cdf(sign * d1) - present_strike * norm.cdf(
            sign * (d1 - deviation)
        )
        return contracts * sign * premium * _dollar(levels)

    return Leg(
        tp.Option("SPX", contracts, kind, strike, _later(today, 30), 1, european=True), value
    )


def _zero(today: pd.Series, years: int, amount: float) -> Leg:
    face = amount / _discount(today, years)
    bond = tp.Bond(face, 0, _later(today, 365 * years), "USD")
    return Leg(bond, lambda x, days: face * _discount(x, years - days / 365) * _dollar(x))


def _hedge(today: pd.Series, euros: float) -> Leg:
    dollars = euros * today["EURUSD"]
    forward = tp.FXForward(("EUR", euros), ("USD", dollars), _later(today, 90))
    return Leg(
        forward, lambda x, days: euros - dollars * _discount(x, (90 - days) / 365) * _dollar(x)
    )


def _future(today: pd.Series, contracts: float) -> Leg:
    future = tp.Future("SPX", contracts, 1)
    return Leg(future, lambda x, _: contracts * (x["SPX"] - today["SPX"]) * _dollar(x))


def _option_books(today: pd.Series) -> dict[str, dict[str, Leg]]:
    index = _stock(today, "SPX", today["SPX"])
    return {
        "Short put at 95%": {"put": _option(today, -1, "put", 0.95)},
        "Short straddle": {x: _option(today, -1, x, 1) for x in ("call", "put")},
        "Long straddle": {x: _option(today, 1, x, 1) for x in ("call", "put")},
        "Covered call": {"SPX": index, "call": _option(today, -1, "call", 1.02)},
        "Protective put": {"SPX": index, "put": _option(today, 1, "put", 0.95)},
    }


def _bond_books(today: pd.Series) -> dict[str, dict[str, Leg]]:
    amounts = {
        "2 years": {2: 1},
        "10 years": {10: 1},
        "30 years": {30: 1},
        "Slope, 2 against 10": {2: 1 / 2, 10: -1 / 10},
        "Butterfly, 5 against 2 and 10": {2: -1 / 4, 5: 1 / 5, 10: -1 / 20},
        "Ladder": dict.fromkeys(TENORS.values(), 1),
    }
    return {
        name: {f"zero {years}": _zero(today, years, amount) for years, amount in book.items()}
        for name, book in amounts.items()
    }


def _foreign_books(today: pd.Series) -> dict[str, dict[str, Leg]]:
    stocks = {name: _stock(today, name, 1) for name in ("XLF", "XLK", "XLE", "XLV")}
    return {"Unhedged": stocks, "Hedged": stocks | {"hedge": _hedge(today, 4)}}


def _fund(today: pd.Series) -> dict[str, dict[str, Leg]]:
    units = 1 / (today["SPX"] * _dollar(today))  # of the index, for one euro
    fund = _foreign_books(today)["Unhedged"] | {
        "EZ": _stock(today, "EZ", 2, is_foreign=False),
        "hedge": _hedge(today, 4),
        "future": _future(today, -units),
        "note": _zero(today, 10, 3),
        "puts": _option(today, 2 * units, "put", 0.95),
        "calls": _option(today, -units, "call", 1.03),
    }
    return {"A fund of all kinds": fund}


def _make_market(levels: pd.DataFrame, has_vols: bool = True) -> tp.Market:
    prices = levels.drop(columns=[*TENORS, "VIX", "EURUSD"], errors="ignore")
    return tp.Market(
        None if prices.empty else prices,
        currencies=dict.fromkeys(prices.columns.difference(["EZ"]), "USD"),
        fx=levels[["EURUSD"]] if "EURUSD" in levels else None,
        zero_curves={"USD": levels[[*TENORS]]} if "1Y" in levels else None,
        implied_vols=levels["VIX"].to_frame("SPX") if has_vols and "VIX" in levels else None,
    )


@cache
def _list_universes(folder: Path) -> dict[str, Universe]:
    def read(name: str) -> pd.DataFrame:
        return pd.read_csv(folder / name, index_col=0, parse_dates=True)

    def join(*tables: pd.DataFrame | pd.Series) -> pd.DataFrame:
        return pd.concat(tables, axis=1, sort=True).dropna()

    options = read("vix-spx.csv.gz")[["SPX", "VIX"]].dropna()[FIRST:] / [1, 100]
    zeros = read("us-zero-yields.csv.gz").iloc[:, [x - 1 for x in TENORS.values()]]
    zeros = zeros.set_axis([*TENORS], axis=1).dropna()["1995":] / 100
    euro = read("ecb-fx.csv.gz")["USD"].rename("EURUSD")
    stocks = read("sector-etfs.csv")[["XLF", "XLK", "XLE", "XLV"]]
    europe = read("eurostoxx50-uncleaned.csv.gz")["SAP.DE"].rename("EZ")
    return {
        "options": Universe(options, _make_market, _option_books, "USD"),
        "bonds": Universe(zeros, _make_market, _bond_books, "USD"),
        "foreign": Universe(join(stocks, euro), _make_market, _foreign_books, "EUR"),
        "fund": Universe(join(stocks, europe, euro, options, zeros), _make_market, _fund, "EUR"),
        "proxy": Universe(options, lambda x: _make_market(x, False), _option_books, "USD"),
    }


# Fewer draws than a report has, since their error averages out over thousands of days.
@patch.multiple(_pnl, _MOST_SCENARIOS=2**13, _MOST_PATHS=10_000, _MOST_MULTIPLE=1)
def _test_block(universe: Universe, first: int) -> list[tuple]:
    """Return the VaR, the ES and the P&L of each book on the rows between two fits."""
    warnings.simplefilter("ignore")
    levels = universe.levels
    whole = universe.market(levels.iloc[first - WINDOW - 1 : first + STEP])
    records = []
    forecast = None
    for row in range(first, min(first + STEP, len(levels))):
        today = levels.iloc[row - 1]
        market = whole.until(today.name)
        books = universe.books(today)
        # One book of all the legs gives them one forecast and one set of draws.
        legs = {(name, leg): x for name, book in books.items() for leg, x in book.items()}
        keys = {
            key: key[1] if isinstance(x.position, int | float) else str(key)
            for key, x in legs.items()
        }
        everything = tp.Book(
            {keys[key]: x.position for key, x in legs.items()}, currency=universe.currency
        )
        forecast = everything.report(market, forecast).forecast
        for horizon in (1, DAYS) if row % DAYS == 0 and row + DAYS <= len(levels) else (1,):
            seed = row if horizon == 1 else 0
            law = everything.pnl(market, forecast, horizon=horizon, random_state=seed)
            end = levels.iloc[row - 1 + horizon]
            days = (end.name - today.name).days
            for name, book in books.items():
                pnl = law.portfolio({keys[name, leg]: 1 for leg in book})
                gain = sum(x.value(end, days) - x.value(today, 0) for x in book.values())
                records.append(
                    (name, horizon, pnl.value_at_risk(0.99), pnl.expected_shortfall(0.99), gain)
                )
    return records


def _tabulate(folder: Path, title: str, names: list[str]) -> str:
    rows = []
    for universe in map(_list_universes(folder).get, names):
        firsts = range(WINDOW + 1, len(universe.levels), STEP)
        blocks = Parallel(-1)(delayed(_test_block)(universe, first) for first in firsts)
        table = pd.DataFrame(
            [x for block in blocks for x in block], columns=["book", "horizon", "var", "es", "gain"]
        )
        table["breach"] = table["gain"] < -table["var"]
        for name, book in table.groupby("book", sort=False):
            day, ten_days = (book[book["horizon"] == horizon] for horizon in (1, DAYS))
            tail = day[day["breach"]]
            rows.append(
                [
                    name,
                    len(day),
                    f"{day['breach'].mean():.2%}",
                    f"{binomtest(len(tail), len(day), 0.01).pvalue:.2f}",
                    f"{(-tail['gain'] / tail['es']).mean():.2f}",
                    f"{ten_days['breach'].mean():.1%} of {len(ten_days)}",
                ]
            )
    header = [
        "Book",
        "Days",
        "Breaches",
        "p-value",
        "Loss over ES in breaches",
        "Breaches over ten days",
    ]
    return markdown(title, header, rows)


def instruments(folder: Path, _seed: int) -> Iterator[str]:
    """Yield the table of the books of instruments."""
    yield _tabulate(folder, "Books of instruments, at 99%", ["options", "bonds", "foreign", "fund"])


def volatility_proxy(folder: Path, _seed: int) -> Iterator[str]:
    """Yield the table of the option books, forecast without the history of the VIX."""
    yield _tabulate(folder, "Options with the proxy for implied volatility, at 99%", ["proxy"])


def _measure_range(book: tp.Book, market: tp.Market, model: object, horizon: int) -> np.ndarray:
    """Return the range of the 99% VaR and ES over eight seeds, as fractions of their means."""
    forecast = book.report(market, model).forecast
    laws = (book.pnl(market, forecast, horizon=horizon, random_state=k) for k in range(8))
    pnls = (law.portfolio(1) for law in laws)
    tails = np.array([[x.value_at_risk(0.99), x.expected_shortfall(0.99)] for x in pnls])
    return np.ptp(tails, axis=0) / tails.mean(axis=0)


def precision(folder: Path, _seed: int) -> Iterator[str]:
    """Yield how far VaR and ES of eight seeds lie apart, on each book's last date."""
    warnings.simplefilter("ignore")
    models = {
        "Filtered": tp.FilteredEstimator(),
        "NIG": tp.MGHypEstimator(),
        "t": tp.MGHypEstimator("t"),
    }
    # Paths take long, so ten days are tried on one book of each group.
    hardest = "Short put at 95%", "Butterfly, 5 against 2 and 10", "Hedged", "A fund of all kinds"
    rows = []
    for key in "options", "bonds", "foreign", "fund":
        universe = _list_universes(folder)[key]
        market = universe.market(universe.levels.iloc[-WINDOW - 1 :])
        books = {
            name: tp.Book({leg: x.position for leg, x in legs.items()}, currency=universe.currency)
            for name, legs in universe.books(universe.levels.iloc[-1]).items()
        }
        ranges = [
            np.max([_measure_range(book, market, model, 1) for book in books.values()], axis=0)
            for model in models.values()
        ]
        book = next(books[name] for name in hardest if name in books)
        ranges.append(_measure_range(book, market, None, DAYS))
        rows.append([key, *(f"{var:.1%}, {es:.1%}" for var, es in ranges)])
    header = ["Books", *models, "Filtered, ten days"]
    yield markdown("The widest range over eight seeds, of the 99% VaR and ES", header, rows)
