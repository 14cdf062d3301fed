"""What the reader of positions returns."""

from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

PositionKind: TypeAlias = Literal["security", "cash", "bond", "future", "forward", "swap", "option"]

# The columns of `Positions.table` that describe a position, with what each holds if it is unknown.
TERMS: dict[str, Any] = {
    "group": "",
    "currency": "",
    "size_currency": "",
    "price": np.nan,
    "isin": "",
    "description": "",
    "exchange": "",
    "underlying": "",
    "put_call": "",
    "strike": np.nan,
    "expiry": pd.NaT,
    "multiplier": np.nan,
    "coupon": np.nan,
    "maturity": pd.NaT,
    "buy_currency": "",
    "sell_currency": "",
}
# Those that are summed over the rows of a position.
AMOUNTS = "size", "exposure", "quantity", "notional", "buy_amount", "sell_amount"


class Positions(NamedTuple):
    """A file's positions, with its accounts summed.

    Attributes
    ----------
    table : pandas.DataFrame
        A row for each position, cash included, by a name of its own and in the file's order. What
        the file does not say is "", NaN or NaT. The columns are:

        - `kind`: "security", "cash", "bond", "future", "forward", "swap" or "option".
        - `size`: what the position is worth, in `unit`. A future, a forward or a swap is worth
          only its open P&L, unless a fund has taken its notional value out of the cash. In a file
          of shares, only securities and bonds are sized in shares: cash is money, and so is an
          option, whose value is then NaN.
        - `exposure`: the size, except that a future, a forward or a swap has its notional value,
          which is NaN if the file does not show it.
        - `size_currency`: that of the size and the exposure, or "" if they are in the book's.
        - `currency`: that in which the position is priced, or "" for the book's.
        - `quantity`: shares, contracts or a bond's face value, negative if short.
        - `price`: of one share or one unit of the underlying, in `currency`, so in pounds and never
          in pence. A bond's is per 100 of its face value.
        - `group`, `isin`, `description`, `exchange`.
        - `underlying`, `put_call` ("put" or "call"), `strike`, `expiry`, `multiplier`.
        - `notional`: as the file states it, negative if short.
        - `coupon`, a yearly fraction, and `maturity`: a bond's, a forward's or a swap's.
        - `buy_currency`, `buy_amount`, `sell_currency`, `sell_amount`: the legs of a currency
          forward. Both amounts are positive, and either may be unknown.
    unit : {"money", "shares", "weights"}
    currency : str or None
        The book's currency, if it was given or the file shows it.
    ledger : pandas.DataFrame
        What became of each row of the file, by its line. See `Book.ledger`.
    guesses : tuple of str
        A sentence for each guess that changed a figure.
    """

    table: pd.DataFrame
    unit: str
    currency: str | None
    ledger: pd.DataFrame
    guesses: tuple[str, ...]

    @property
    def shares(self) -> pd.Series:
        """The signed number of shares of each security for which the file states it."""
        return self.select("security")["quantity"].dropna()

    @property
    def stated_rates(self) -> dict[str, float]:
        """By foreign currency, the worth of one unit that values over quantity times price show."""
        rows = self.select("security")
        rows = rows[(rows["currency"] != "") & (rows["size_currency"] == "")]
        ratios = rows["size"] / (rows["quantity"] * rows["price"] * rows["multiplier"].fillna(1))
        ratios = ratios[np.isfinite(ratios) & (ratios > 0) & (self.unit == "money")]
        return {str(code): x for code, x in ratios.groupby(rows["currency"]).median().items()}

    def select(self, *kinds: PositionKind) -> pd.DataFrame:
        """Return the rows of `table` that are of any of these kinds, in the file's order."""
        return self.table[self.table["kind"].isin(kinds)]


class Funds(NamedTuple):
    """The positions of several funds that share a file.

    Attributes
    ----------
    by_name : dict
        Each fund's, in the file's order. A fund that holds only cash is not among them.
    total : Positions or None
        Those of all funds together; None if they cannot be added.
    notes : tuple of str
        Sentences for the user: why there is no total, and which funds hold only cash.
    """

    by_name: dict[str, Positions]
    total: Positions | None
    notes: tuple[str, ...]
