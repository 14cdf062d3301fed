"""The backtest of the VaR that was published, against held and against actual P&L."""

import os
from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from tailparity._core import labels
from tailparity._core.calendar import as_dates, without_zone
from tailparity._core.errors import DoubtfulResultWarning, InputError, warn
from tailparity.backtest import RiskBacktest
from tailparity.book._limits import find_name
from tailparity.io import read_pnl

ActualPnL: TypeAlias = pd.Series | pd.DataFrame | str | os.PathLike[str] | None

PNL_KINDS = "held", "actual"
_FEWEST_PAIRS = 5
_LEAST_CORRELATION = 0.5
_SIZE_RATIO = 3
_COLUMNS = ["next_date", "value", "var", "es", "held_pnl", "actual_pnl", "backfilled", "note"]


def read_actual_table(given: ActualPnL) -> pd.DataFrame | None:
    """Return actual P&L as a table by date, with one column, or one for each fund."""
    if given is None:
        return None
    if isinstance(given, str | os.PathLike):
        given = read_pnl(given)
    table = pd.DataFrame(labels.as_pandas(given))
    if table.empty:  # as on a fund's first day
        return None
    values, rows, columns = labels.table(table, "The actual P&L", gaps=True)
    dates = without_zone(as_dates(rows))
    if not isinstance(dates, pd.DatetimeIndex):
        raise InputError("The actual P&L needs dates as its index. Use pd.to_datetime on it.")
    return pd.DataFrame(values, labels.require_unique(dates, "dates of the actual P&L"), columns)


def read_actual_pnl(given: ActualPnL, fund: str) -> dict[str, float]:
    """Return one fund's actual P&L by date: the only column, or that of its name."""
    table = read_actual_table(given)
    if table is None:
        return {}
    column = table.columns[0] if table.shape[1] == 1 else find_name(fund, table.columns)
    if column is None:
        raise InputError(
            f"The actual P&L has the columns {labels.listing(table.columns)}. Keep only the P&L "
            "beside the dates, or give the fund the name of its column by --name."
        )
    return {labels.show(date): float(x) for date, x in table[column].dropna().items()}


def tabulate_published(runs: pd.DataFrame, actual_pnl: Mapping[str, float]) -> pd.DataFrame:
    """Return each earlier date's one-period VaR and ES, beside the P&L that followed."""
    table = runs.assign(actual_pnl=runs["next_date"].map(actual_pnl).astype(float))
    table = table.astype({"backfilled": bool}).fillna({"note": "", "next_date": ""})
    return table.set_index("date")[_COLUMNS]


def warn_of_unlike_pnl(table: pd.DataFrame) -> None:
    """Warn if the actual P&L is so unlike the held that it is probably something else."""
    pairs = table[["held_pnl", "actual_pnl"]].dropna().to_numpy()
    held, actual = np.linalg.norm(pairs, axis=0)
    if len(pairs) < _FEWEST_PAIRS or not held * actual:
        return
    correlation = pairs[:, 0] @ pairs[:, 1] / (held * actual)
    if correlation < _LEAST_CORRELATION or not 1 / _SIZE_RATIO < actual / held < _SIZE_RATIO:
        warn(
            f"The actual P&L is unlike that of the positions held: it is {actual / held:.2g} times "
            f"as large, and their correlation is {correlation:.2f}. Check that it is each period's "
            "own, in money, with a loss negative, and dated when it was made.",
            DoubtfulResultWarning,
        )


def backtest_published(table: pd.DataFrame, kind: str, level: float) -> RiskBacktest | None:
    """Test the published figures against one kind of P&L; None if no date has that."""
    known: Any = table[table[f"{kind}_pnl"].notna() & (table["var"] > 0)]
    known = known.drop_duplicates("next_date", keep="last")
    if known.empty:
        return None
    known = known.set_axis(pd.to_datetime(known["next_date"], format="ISO8601"))
    return RiskBacktest.from_forecasts(
        known[f"{kind}_pnl"],
        known["var"],
        np.maximum(known["es"], known["var"]),
        level=level,
        in_money=True,
    )
