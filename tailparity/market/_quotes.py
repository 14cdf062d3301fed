"""`Quotes`: what an instrument sees of a market, today or in many scenarios at once.

Whatever an instrument asks for is noted. That is how a book learns its risk factors, so an
instrument need not declare them.
"""

from collections.abc import Hashable, Mapping
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from tailparity._core.types import Array
from tailparity.market._currencies import split_unit
from tailparity.market._curves import interpolation_weights
from tailparity.market._factors import Factor
from tailparity.market._snapshot import Snapshot

Values: TypeAlias = Any  # a float today, and an array with an entry for each scenario otherwise

_YEAR = np.timedelta64(365, "D")
_LOWEST_GROWTH = 1e-12  # of a price that has lost everything, so that its log is finite
_LOWEST_VOLATILITY = 1e-4
_LARGEST_LOG_MOVE = 20.0  # of a volatility; no premium changes beyond it, and exp might overflow


class Quotes:
    """The market's levels today, or in each of many scenarios. Only a book makes them.

    Each method gives a float today, and in scenarios an array with an entry for each. So a formula
    that is written with NumPy serves both. Time is counted in years of 365 days.

    Attributes
    ----------
    date : pandas.Timestamp
        In a forecast, the end of its horizon.
    today : Quotes
        Those of the book's date, before any move.

    See Also
    --------
    Instrument : Whose `value` is given these.
    """

    def __init__(
        self,
        snapshot: Snapshot,
        moves: Mapping[Any, Array] | None = None,
        date: pd.Timestamp | None = None,
        *,
        adds_points: bool = False,
        bridge_noise: Mapping[Any, Array] | None = None,
    ) -> None:
        self.date = snapshot.date if date is None else date
        self._snapshot = snapshot
        self._moves = moves or {}  # by a factor's name; one that is absent has not moved
        self._adds_points = adds_points  # whether all of a volatility's options gain its points
        self._bridge_noise = bridge_noise or {}  # by factor, if the moves are of several periods
        self._asked: dict[Factor, None] = {}

    @property
    def today(self) -> "Quotes":
        """The quotes of the book's date, before any move."""
        return Quotes(self._snapshot)

    def _move(self, factor: Factor) -> Values:
        self._asked[factor] = None
        return self._moves.get(factor.name, 0.0)

    def _grow(self, factor: Factor) -> Values:
        """Return a price or a rate as a multiple of today's."""
        return np.maximum(1 + self._move(factor), _LOWEST_GROWTH)

    def years_to(self, date: Any) -> Values:
        """Return the years that are left until a date, or until each of several; 0 once it is past.

        Parameters
        ----------
        date : date, str, or a sequence of them

        Returns
        -------
        float or ndarray
        """
        is_timestamp = isinstance(date, pd.Timestamp)  # which NumPy is slow to convert
        dates = date.to_datetime64() if is_timestamp else np.asarray(date, "datetime64[us]")
        return np.maximum((dates - self.date.to_datetime64()) / _YEAR, 0.0)

    def growth(self, name: Hashable) -> Values:
        """Return a price as a multiple of today's. A table of returns suffices for this.

        Parameters
        ----------
        name : hashable
            A column of the prices.

        Returns
        -------
        float or ndarray
        """
        return self._grow(self._snapshot.price_factor(name))

    def price(self, name: Hashable, *, until: Any = None) -> Values:
        """Return a price, in its own currency.

        Parameters
        ----------
        name : hashable
            A column of the prices.
        until : date or str, optional
            An expiry. If it falls within a horizon of several periods, the price is of that date.

        Returns
        -------
        float or ndarray
        """
        factor = self._snapshot.price_factor(name)
        growth = self._grow(factor)
        if factor.name in self._bridge_noise and until is not None and not self.years_to(until):
            elapsed = self.today.years_to(until) / self.today.years_to(self.date)
            growth = _bridge(growth, self._bridge_noise[factor.name], elapsed)
        return self._snapshot.level(factor) * growth

    def currency_of(self, name: Hashable) -> str | None:
        """Return the currency that the market states for a price; None means the book's.

        Parameters
        ----------
        name : hashable
            A column of the prices.

        Returns
        -------
        str or None
        """
        return self._snapshot.price_currency(name)

    def fx(self, currency: str | None) -> Values:
        """Return the price of one unit of a currency, in the book's.

        Parameters
        ----------
        currency : str or None
            None is the book's own.

        Returns
        -------
        float or ndarray
        """
        code, unit = (None, 1.0) if currency is None else split_unit(currency)
        factor = self._snapshot.currency_factor(code)
        if factor is None:
            return unit
        return unit * self._snapshot.level(factor) * self._grow(factor)

    def discount(self, currency: str | None, date: Any, *, required: bool = True) -> Values:
        """Return the discount factor to a date; 1 for one that is past.

        Parameters
        ----------
        currency : str or None
            None is the book's own.
        date : date, str, or a sequence of them
            Several add a last axis to the result, so that ``discount(...) @ cash_flows`` works.
        required : bool, default True
            If False, a currency without a curve has rates of 0. Otherwise it stops the report.

        Returns
        -------
        float or ndarray
        """
        code = None if currency is None else split_unit(currency)[0]
        factors = self._snapshot.curve_factors(code, required)
        years = self.years_to(date)
        if not factors:
            return np.ones_like(years)
        # All tenors up to the date count, since it comes nearer as time passes.
        tenors = np.array([factor.years for factor in factors])
        n_used = min(int(tenors.searchsorted(self.today.years_to(date).max())) + 1, len(tenors))
        rates = [self._snapshot.level(x) + self._move(x) for x in factors[:n_used]]
        exponents = -years * interpolation_weights(tenors[:n_used], years)
        table = np.empty((n_used, *np.broadcast_shapes(*{np.shape(rate) for rate in rates})))
        for k, rate in enumerate(rates):
            table[k] = rate
        return np.exp(table.T @ exponents)

    def implied_vol(self, name: Hashable, start: float | None = None) -> Values:
        """Return an implied volatility, as a fraction a year.

        Parameters
        ----------
        name : hashable
            The underlying's column of the prices.
        start : float, optional
            An option's own volatility today, which then moves as the market's does.

        Returns
        -------
        float or ndarray
        """
        factor = self._snapshot.volatility_factor(name)
        level = self._snapshot.level(factor)
        start = level if start is None else start
        move = np.clip(self._move(factor), -_LARGEST_LOG_MOVE, _LARGEST_LOG_MOVE)
        if self._adds_points:
            return np.maximum(start + level * np.expm1(move), _LOWEST_VOLATILITY)
        return start * np.exp(move)


def make_bridge_noise(moves: Array) -> Array:
    """Return the noise for `_bridge`, from independent paths' moves with a row for each factor.

    It is another path's log growth, and not a normal number, which keeps the tails and the ties
    between underlyings.
    """
    logs = np.log(np.maximum(1 + moves, _LOWEST_GROWTH))
    return np.asarray(np.roll(logs, 1, axis=1) - logs.mean(axis=1, keepdims=True))


def _bridge(growth: Values, noise: Array, elapsed: float) -> Values:
    """Return the growth after the share `elapsed` of a horizon, by a Brownian bridge in logs."""
    return np.exp(elapsed * np.log(growth) + np.sqrt(elapsed * (1 - elapsed)) * noise)


def get_asked_factors(quotes: Quotes) -> list[Factor]:
    """Return the factors whose moves have been read from these quotes, in that order."""
    return [*quotes._asked]


def get_snapshot(quotes: Quotes) -> Snapshot:
    """Return the snapshot behind quotes."""
    return quotes._snapshot
