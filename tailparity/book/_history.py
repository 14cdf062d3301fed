"""What today's positions would have gained and lost in the past."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from tailparity._core import labels
from tailparity._core.calendar import as_dates, local
from tailparity._core.errors import InputError

CRISES = {
    "Black Monday": ("1987-10-14", "1987-10-19"),
    "Russia and LTCM": ("1998-07-20", "1998-08-31"),
    "11 September": ("2001-09-10", "2001-09-21"),
    "Lehman": ("2008-09-15", "2008-11-20"),
    "US downgrade": ("2011-07-25", "2011-08-08"),
    "Yuan devaluation": ("2015-08-18", "2015-08-25"),
    "Covid": ("2020-02-20", "2020-03-23"),
    "Rates shock": ("2022-01-04", "2022-10-12"),
}
_WEEK, _WORST = 5, 5  # rows in a week; and how many of the worst are shown
_WEEKEND = pd.Timedelta(days=4)  # a long one, in which nothing trades


def with_stand_ins(returns: pd.DataFrame) -> pd.DataFrame:
    """In its gaps an asset moves by its beta with the mean of the others."""
    values = returns.to_numpy(copy=True)
    seen, known = ~np.isnan(values), np.nan_to_num(values)
    sums, counts = known.sum(axis=1), seen.sum(axis=1)
    for i in np.flatnonzero(~seen.all(axis=0)):
        others, own = (sums - known[:, i]) / np.maximum(counts - seen[:, i], 1), seen[:, i]
        beta = others[own] @ known[own, i] / (others[own] @ others[own] or 1)
        values[~own, i] = np.maximum(beta * others[~own], -1)
    return pd.DataFrame(values, returns.index, returns.columns)


class History:
    """`covered` is the share of the gross positions that had returns of their own."""

    def __init__(self, returns: pd.DataFrame, positions: pd.Series) -> None:
        own = returns[positions.index]
        self._filled, self._amounts = with_stand_ins(own), positions.to_numpy()
        self._covered = own.notna().to_numpy() @ np.abs(self._amounts) / np.abs(self._amounts).sum()

    def _held_over(self, start: int, stop: int) -> dict[str, Any]:
        growth = (1 + self._filled.to_numpy()[start:stop]).prod(axis=0)
        first, last = map(labels.show, self._filled.index[[start, stop - 1]])
        gain, covered = float((growth - 1) @ self._amounts), self._covered[start:stop].mean()
        return {"first": first, "last": last, "gain": gain, "covered": float(covered)}

    def replays(self, spans: Mapping[Any, tuple[Any, Any]] | None) -> pd.DataFrame:
        """The positions are bought before the first date, and held through the last.

        Rows of a week or more count whole, also the one that the span ends in.
        """
        dates, rows = local(as_dates(self._filled.index)), dict[Any, dict[str, Any]]()
        if not isinstance(dates, pd.DatetimeIndex):
            if spans:
                raise InputError("A replay needs returns with dates.")
            return self._table(rows)
        step = pd.Timedelta(dates.to_series().diff().median())
        if step > _WEEKEND and (dates.day == 1).all():  # months that go by their first day
            dates += pd.offsets.MonthEnd(round(step.days / 30))
        for name, span in (CRISES if spans is None else spans).items():
            first, last = _ends(span, name)
            start, stop = int(dates.searchsorted(first)), int(dates.searchsorted(last, "right"))
            if step > _WEEKEND and 0 < stop < len(dates) and last - dates[stop - 1] > _WEEKEND:
                stop += 1
            before, after = dates[0] - first, last - dates[-1]
            if start < stop and max(before, after) < pd.Timedelta(days=4 if spans else 0.5):
                rows[name] = self._held_over(start, stop)
            elif spans:
                raise InputError(
                    f"The returns run from {labels.show(dates[0])} to {labels.show(dates[-1])}, "
                    f"and do not cover {name}. Replay a span within them."
                )
        return self._table(rows)

    def worst(self, is_daily: bool) -> pd.DataFrame:
        """The worst rows and, of daily ones, the worst weeks that do not overlap."""
        rows, values = dict[Any, dict[str, Any]](), self._filled.to_numpy()
        for word, length in {"day": 1, "week": _WEEK}.items() if is_daily else [("period", 1)]:
            n = len(values) - length + 1
            growth = np.ones((max(n, 0), values.shape[1]))
            for k in range(length if n > 0 else 0):
                growth *= 1 + values[k : k + n]
            starts: list[int] = []
            for start in np.argsort((growth - 1) @ self._amounts, kind="stable").tolist():
                if len(starts) < _WORST and all(abs(start - x) >= length for x in starts):
                    starts.append(start)
            rows |= {f"{word} {k}": self._held_over(x, x + length) for k, x in enumerate(starts, 1)}
        return self._table(rows)

    @staticmethod
    def _table(rows: dict[Any, dict[str, Any]]) -> pd.DataFrame:
        return pd.DataFrame([*rows.values()], [*rows], ["first", "last", "gain", "covered"])


def _ends(span: Any, name: object) -> tuple[pd.Timestamp, pd.Timestamp]:
    """A month or a year counts whole."""
    try:
        first, last = (pd.Period(x if isinstance(x, str) else labels.show(x)) for x in span)
    except (TypeError, ValueError):
        raise InputError(f"Give {name} a first and a last date, as YYYY-MM-DD.") from None
    return first.start_time, last.end_time.floor("s")
