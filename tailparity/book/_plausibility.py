"""Checks of valued instruments against their market, and warnings where their models are weak."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

from tailparity._core import labels
from tailparity._core.errors import DoubtfulResultWarning, warn
from tailparity.book._valuation import Position, Valuation
from tailparity.market import (
    CashFlows,
    Future,
    FXForward,
    Holding,
    MarketData,
    Option,
    Quotes,
    measure_early_exercise,
    require_stated_rate,
    strays_from_market,
)

_EARLY_EXERCISE = 0.02  # of an option's value
_CREDIT_SPREAD = 0.01
_CURVE_REACH = 1.5  # times its longest tenor, plus a year, up to which a curve may be extended
_FLAT_TENOR = 20.0  # years, beyond which a real curve moves nearly as one
_FUTURE_RATIO = 2.0  # of a future's price to its underlying's, or the inverse
_MOST_NAMED = 5


def check_instruments(valuation: Valuation, data: MarketData, trades: Any) -> None:
    """Refuse a rate that the book's own values contradict, and warn of doubtful terms."""
    if not data.is_cut:  # for then the file may be of a later date
        _require_stated_rates(valuation)
    _warn_of_instruments(valuation, data)
    _warn_of_prices(valuation, trades)


def _require_stated_rates(valuation: Valuation) -> None:
    """Refuse an exchange rate whose inverse the export's own values show."""
    snapshot = valuation.snapshot
    stated = valuation.holdings.stated_rates
    for factor in valuation.factors:
        code = str(factor.subject)
        if factor.kind == "currency" and code in stated:
            require_stated_rate(code, str(snapshot.currency), stated[code], snapshot.level(factor))


def _warn_of_prices(valuation: Valuation, trades: Any) -> None:
    """Warn of futures and options whose own prices seem to be of another scale."""
    today = Quotes(valuation.snapshot)
    holdings = valuation.holdings
    traded = trades if isinstance(trades, Mapping) else {}
    given = {**holdings.terms, **holdings.instruments, **traded}
    futures = []
    options = []
    for position in valuation.positions:
        future = given.get(position.name)
        option = position.instrument
        if isinstance(future, Future | Holding) and future.price:
            if future.underlying in holdings.aliases or position.kind != "future":
                continue
            level = today.price(future.underlying)
            unit = today.currency_of(future.underlying) or future.currency
            ratio = future.price * today.fx(future.currency or unit) / (level * today.fx(unit))
            if not 1 / _FUTURE_RATIO < ratio < _FUTURE_RATIO:
                futures.append(
                    f"{position.name} ({future.price:g}, with {future.underlying} at {level:.6g})"
                )
        elif isinstance(option, Option) and strays_from_market(option, today):
            usual = today.implied_vol(option.underlying)
            options.append(f"{position.name} ({option.volatility:.0%} against {usual:.0%})")
    if futures:
        warn(
            f"The price is far from the underlying's for {labels.listing(futures, _MOST_NAMED)}, "
            "and it sets the exposure. Check its scale. If the column is only a proxy, name the "
            "true underlying and map it to the column.",
            DoubtfulResultWarning,
        )
    if options:
        warn(
            "The implied volatility is further from the market's than a smile explains for "
            f"{labels.listing(options, _MOST_NAMED)}, so the value and the risk may be wrong. "
            "Check that the price is of one unit, in the strike's currency, on the market's date.",
            DoubtfulResultWarning,
        )


def _describe_short_curve(position: Position, today: Quotes) -> str | None:
    """Return the words for a bond or a forward that lasts far beyond its curve, or else None."""
    instrument = position.instrument
    yields = [factor for factor in position.factors if factor.kind == "yield"]
    if not yields or not isinstance(instrument, CashFlows | FXForward):
        return None
    end = instrument.dates[-1] if isinstance(instrument, CashFlows) else instrument.maturity
    years = today.years_to(end)
    longest_by_curve = {x.subject: x for x in sorted(yields, key=lambda x: x.years)}
    longest = min(longest_by_curve.values(), key=lambda x: x.years)
    if longest.years >= _FLAT_TENOR or years <= _CURVE_REACH * longest.years + 1:
        return None
    return f"{position.name} ({years:.0f} years, and the longest tenor is {longest.name})"


def _warn_of_instruments(valuation: Valuation, data: MarketData) -> None:
    """Say where the instruments' models are weak for this book."""
    snapshot = valuation.snapshot
    today = Quotes(snapshot)
    holdings = valuation.holdings
    given = {**holdings.terms, **holdings.instruments}
    has_foreign = holdings.currencies or any(x.kind == "currency" for x in valuation.factors)
    if data.pairs and holdings.ledger is not None and not (has_foreign or data.currencies):
        warn(
            "Exchange rates are given, but no position is known to be in another currency. Add a "
            "column of currencies to the positions, or --price-currency NAME=CODE.",
            DoubtfulResultWarning,
        )
    if snapshot.proxied_vols:
        names = labels.listing(snapshot.proxied_vols)
        warn(
            f"There is no history of implied volatility for {names}. Its proxy is a moving average "
            "of realized volatility that rises as the price falls, and has no moves of its own. So "
            "the VaR of a book that is mostly options may be far too low, above all if they are "
            "bought, and an option without a price has a rough value. Give a history by "
            "--implied-vol NAME=FILE, or Market(implied_vols=).",
            DoubtfulResultWarning,
        )
    early: list[Hashable] = []
    adjusted: list[Hashable] = []
    risky: list[Hashable] = []
    delivered: list[Hashable] = []
    for position in valuation.positions:
        instrument = position.instrument
        if isinstance(instrument, Option):
            premium = measure_early_exercise(instrument, today)
            if premium > _EARLY_EXERCISE:
                early.append(f"{position.name} ({premium:.0%})")
            if data.is_cut and not instrument.european:
                adjusted.append(position.name)
        elif position.kind == "cash" and position.value:
            terms = given.get(position.name)
            if isinstance(terms, Option) and not terms.european:
                delivered.append(position.name)
        elif isinstance(instrument, CashFlows):
            is_long = today.years_to(instrument.dates[-1]) > 1
            if is_long and instrument.spread > _CREDIT_SPREAD:
                risky.append(f"{position.name} ({instrument.spread * 1e4:.0f}bp)")
    beyond = (_describe_short_curve(position, today) for position in valuation.positions)
    messages: dict[str, Sequence[Hashable]] = {
        "The curve is far too short for {}. It is extended flat, so the value and the risk may be "
        "far off. Give a curve with longer tenors.": [*filter(None, beyond)],
        "Early exercise would add to the value of {}, and is not modelled. For an option that is "
        "European, say so by european=True.": early,
        "The prices were cut before their last row. If they are adjusted for later dividends or "
        "splits, they are not the traded prices that the strikes of {} refer to.": adjusted,
        "Today is the expiry of {}, in the money. The payoff counts as cash, so no figure has the "
        "risk of what is delivered. Give that as a position in the option's place.": delivered,
        "The spread over the curve is held constant for {}, so no figure has the credit risk. To "
        "count it, give the bond's own prices, or map it to a fund.": risky,
    }
    for message, positions in messages.items():
        if positions:
            warn(message.format(labels.listing(positions, _MOST_NAMED)), DoubtfulResultWarning)
