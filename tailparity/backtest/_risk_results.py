"""`RiskBacktest`: forecasts of VaR and ES beside the returns that followed, and their tests."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from tailparity._core import checks, labels
from tailparity._core.calendar import has_dates, require_oldest_first
from tailparity._core.display import Displayable
from tailparity._core.document import Document, Paragraph, format_level
from tailparity._core.errors import InputError
from tailparity._core.types import Array
from tailparity.backtest._scoring import forecast_statistics
from tailparity.backtest._shortfall_tests import (
    e_process,
    list_shortfall_cautions,
    shortfall_statistics,
)
from tailparity.backtest._tables import tabulate_figures


class RiskBacktest(Displayable):
    """VaR and ES forecasts beside the returns that followed.

    `backtest_risk` makes it from a model, and `from_forecasts` from figures made elsewhere.

    Attributes
    ----------
    returns, value_at_risk, expected_shortfall : pandas.Series
        The portfolio's return in each row, and what was forecast from the rows before it. Over a
        horizon, each is dated by its first row.
    breaches : pandas.Series of bool
        Whether the loss was greater than `value_at_risk`.
    pit : pandas.Series
        The probability integral transform: the forecast probability of a return below the actual
        one. Under correct forecasts it is uniform. It is NaN if the forecasts came without it.
    level : float
        The confidence level of VaR and ES.
    in_money : bool
        Whether the book was given in money, so that the returns are its P&L.
    settings : list of str
        Sentences that describe the test and its book.
    failures, warnings : pandas.DataFrame
        As in `Backtest`. Rows that failed are left out of all the series.
    """

    def __init__(
        self,
        table: pd.DataFrame,
        level: float,
        failures: pd.DataFrame,
        warnings: pd.DataFrame,
        settings: Sequence[str] = (),
        in_money: bool = False,
    ) -> None:
        self.returns = table["returns"]
        self.pit = table["pit"]
        self.value_at_risk = table["var"]
        self.expected_shortfall = table["es"]
        self.breaches = (self.returns < -self.value_at_risk).rename("breaches")
        self.level = level
        self.in_money = in_money
        self.settings = list(settings)
        self.failures = failures
        self.warnings = warnings

    @classmethod
    def from_forecasts(
        cls,
        returns: ArrayLike,
        value_at_risk: ArrayLike,
        expected_shortfall: ArrayLike,
        *,
        level: float,
        pit: ArrayLike | None = None,
        in_money: bool = False,
    ) -> Self:
        """Set forecasts that were made elsewhere, such as published ones, beside what followed.

        Parameters
        ----------
        returns : array_like or pandas.Series, shape (n_periods,)
            Returns or P&L, oldest first. A loss is negative.
        value_at_risk, expected_shortfall : float, array_like or pandas.Series
            Positive losses, each dated by the period that it forecast. A Series is matched to the
            returns by date, and may have other dates too.
        level : float
            The confidence level of both.
        pit : array_like or pandas.Series, optional
            The forecast probability of a return below the actual one. Without it, the summary has
            no ``es_z``, ``es_p`` and ``pit_p``.
        in_money : bool, default False
            Whether plots and pages show amounts, and not percentages.

        Returns
        -------
        RiskBacktest

        Examples
        --------
        >>> test = RiskBacktest.from_forecasts(returns["KO"], 0.015, 0.02, level=0.975)
        >>> bool(test.summary()["e_test_p"] < 0.05)
        True
        """
        return cls(
            _tabulate_forecasts(returns, value_at_risk, expected_shortfall, pit),
            checks.confidence(level),
            failures=pd.DataFrame(columns=["date", "name", "cause"]),
            warnings=pd.DataFrame(columns=["date", "name", "category", "message"]),
            settings=["The forecasts were given."],
            in_money=checks.flag(in_money, "in_money"),
        )

    def e_process(self) -> pd.Series:
        """Compute the evidence that ES is too low, as it stood after each period.

        It is the wealth of one who starts with 1 and bets against the forecasts. If they are right,
        the chance that it ever reaches 20 is at most 5%, however often it is read.

        Returns
        -------
        pandas.Series

        References
        ----------
        Wang, Wang and Ziegel, "E-backtesting".
        """
        returns, var, es = self._as_arrays()
        e_values = e_process(-returns, var, es, 1 - self.level)
        return pd.Series(e_values, self.returns.index, name="e_value")

    def summary(self) -> pd.Series:
        """Test and score the forecasts.

        The tests of VaR are Kupiec's, Christoffersen's and the Basel traffic light. Those of ES are
        Du and Escanciano's, McNeil and Frey's, Acerbi and Székely's and the e-test of Wang, Wang
        and Ziegel. The manual's :doc:`/reference/backtests` defines and cites them.

        Returns
        -------
        pandas.Series
            A small p-value speaks against the forecasts. A lower score is better. A test that
            cannot be made is NaN, and the printed result says why.
        """
        if len(self.returns) < 2:
            raise InputError("The tests need 2 forecasts or more. Use a shorter window.")
        returns, var, es = self._as_arrays()
        p = 1 - self.level
        statistics = forecast_statistics(returns, var, es, self.pit.to_numpy(), p)
        if self.pit.hasnans:
            del statistics["es_z"], statistics["es_p"], statistics["pit_p"]
        statistics["failures"] = len(self.failures)
        statistics |= shortfall_statistics(-returns, var, es, p)
        return pd.Series({"level": self.level, **statistics})

    def _as_arrays(self) -> tuple[Array, Array, Array]:
        var = self.value_at_risk.to_numpy()
        return self.returns.to_numpy(), var, self.expected_shortfall.to_numpy()

    def _document(self) -> Document:
        columns = {f"{format_level(self.level)} VaR and ES": self.summary().to_dict()}
        table = tabulate_figures(columns, self.level, is_dated=has_dates(self.returns.index))
        cautions = list_shortfall_cautions(self.breaches.sum(), self.expected_shortfall.to_numpy())
        return [table, *map(Paragraph, cautions)]


def _tabulate_forecasts(returns: Any, var: Any, es: Any, pit: Any) -> pd.DataFrame:
    """Return the table of a `RiskBacktest`, after checking a user's series."""
    values, rows, columns = labels.table(returns)
    if len(columns) != 1:
        raise InputError(f"returns must be one portfolio's, not of {labels.listing(columns)}.")
    require_oldest_first(labels.require_unique(rows, "dates in returns"), "A backtest")
    table = pd.DataFrame({"returns": values[:, 0], "pit": np.nan}, rows)
    table["var"] = _read_by_row(var, rows, "value_at_risk")
    table["es"] = _read_by_row(es, rows, "expected_shortfall")
    if pit is not None:
        table["pit"] = _read_by_row(pit, rows, "pit")
        if not table["pit"].between(0, 1).all():
            raise InputError("pit must hold probabilities, from 0 to 1.")
    if (table["es"] < 0).all():
        raise InputError("VaR and ES are positive losses, but every ES is negative. Negate both.")
    below = rows[table["es"] < table["var"]]
    if len(below):
        raise InputError(
            f"ES is below VaR at {labels.listing(below)}. Give VaR first, and both at one level."
        )
    return table


def _read_by_row(values: Any, rows: pd.Index, name: str) -> Array:
    """Return one finite number for each row. A Series may have other rows too."""
    values = labels.as_pandas(values)
    if isinstance(values, pd.Series):
        labels.require_unique(values.index, f"dates in {name}")
        values = values.reindex(rows)
    return labels.vector(values, rows, name, among="rows")
