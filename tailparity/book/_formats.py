"""How a book's report writes money, horizons and tables."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import pandas as pd

from tailparity._core.document import Table, format_level, tabulate

TITLES = {
    "amount": "Position",
    "contribution": "ES contribution",
    "es_without": "ES without it",
    "return_at_var": "Return at the VaR",
    "active": "Active position",
    "active_contribution": "Active ES contribution",
    "var": "VaR",
    "es": "ES",
    "var_of_value": "VaR, % of value",
    "es_of_value": "ES, % of value",
    "var_change": "Change in VaR",
    "es_change": "Change in ES",
    "gain": "P&L",
    "gain_of_value": "% of value",
    "active_gain": "Active P&L",
    "covered": "Price coverage",
    "indirect": "What follows",
    "dv01": "DV01",
    "fx_exposure": "Net exposure to it",
    "fx_contribution": "ES from its rate",
    "gain_at_var": "P&L at the VaR",
    "held_pnl": "Held P&L",
    "actual_pnl": "Actual P&L",
}
FRACTION_FORMATS = {
    "share": ".1%",
    "covered": ".0%",
    "utilization": ".0%",
    "fraction": ".0%",
    "weight": ".2%",
    "return_at_var": ".2%",
    "move_at_var": ".2%",
    "var_of_value": ".2%",
    "es_of_value": ".2%",
    "gain_of_value": ".2%",
}


@dataclass(frozen=True)
class Formats:
    """The formats of one report.

    Attributes
    ----------
    currency : str or None
    value, gross : float
        The book's value, and the size by which the number of decimals is chosen.
    period : str
        The word for one row, such as "day".
    """

    currency: str | None
    value: float
    gross: float
    period: str

    @property
    def spec(self) -> str:
        """Whole units for a large book, cents for a small one, and more for weights."""
        if self.gross >= 10_000:
            return "z,.0f"
        return "z,.2f" if self.gross >= 20 else "z,.4f"

    def money(self, amount: float, *, with_share: bool = True) -> str:
        """Return an amount as in "15,000 USD (1.5%)", with its share of the book's value."""
        text = format(amount, self.spec)
        if self.currency:
            text += f" {self.currency}"
        if with_share and self.value > 0:
            text += f" ({amount / self.value:.1%})"
        return text

    def signed(self, amount: float) -> str:
        """Return a change as in "+15,000"."""
        return format(amount, f"+{self.spec}")

    def horizon(self, horizon: int) -> str:
        """Return a number of rows as in "10 days"."""
        return f"1 {self.period}" if horizon == 1 else f"{horizon:.0f} {self.period}s"

    def tabulate(self, frame: pd.DataFrame, corner: str, columns: Sequence[str]) -> Table:
        """Return these columns under their titles, but for any that is absent or all blank."""
        shown = [column for column in columns if column in frame and frame[column].notna().any()]
        formats = {column: FRACTION_FORMATS.get(column, self.spec) for column in shown}
        titles = [TITLES.get(column, column.capitalize()) for column in shown]
        return replace(tabulate(frame[shown], formats), header=[corner, *titles])

    def tabulate_by_horizon(
        self,
        tails: pd.DataFrame,
        columns: Sequence[str] = ("var", "var_of_value", "es", "es_of_value"),
    ) -> Table:
        """Return a table that has a row for each horizon and level."""
        names = [
            f"{self.horizon(horizon)}, {format_level(level)}"
            for horizon, level in zip(tails["horizon"], tails["level"], strict=True)
        ]
        return self.tabulate(tails.set_axis(names), "Horizon, level", columns)
