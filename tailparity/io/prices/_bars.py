"""What the figures themselves say of a security's fields, in whatever language these are titled."""

from itertools import permutations
from typing import NamedTuple

import numpy as np
import pandas as pd

from tailparity._core.types import Array

MOST_COLUMNS = 8  # among which a bar is looked for
_MOST_ROWS = 500
_FAULTY = 0.02  # the share of rows in which real closes pass the high or the low
_RESTLESS = 0.2  # of the range, by which a close moves within it from row to row; usually a third
_EVIDENCE = 30  # such moves, which assets that merely keep their order do not make by chance
_CLEAR = 0.7  # an open's distance from the last close, over the distance the other way round
_ROUNDING = 0.001  # of a return, as the prices' last digits can explain it
_EXACT = 1e-5  # a gap that neither an interest rate nor rounded percentages would leave
_EVENT = 0.003  # a gap between return and price that only a dividend or a split explains


class Bar(NamedTuple):
    """The places of its columns. The open and the close are among the `inner` ones."""

    high: int
    low: int
    inner: list[int]


def find_bar(table: Array) -> Bar | None:
    """A close never passes the high or the low. It touches both now and then, or roams between."""
    prices = table[np.isfinite(table).all(axis=1)][-_MOST_ROWS:]
    gaps = prices[:, :, None] - prices[:, None, :]
    touches = (gaps == 0).sum(axis=0)
    below = ((gaps <= 0).sum(axis=0) >= (1 - _FAULTY) * len(prices)) & (touches < len(prices))
    below[(prices <= 0).any(axis=0)] = False
    bars = []
    for high, low in permutations(range(table.shape[1]), 2):
        inner = np.flatnonzero(below[low] & below[:, high]).tolist()
        if not inner:
            continue
        ranges = gaps[:, high, low]
        places = (gaps[:, inner, low] / np.where(ranges > 0, ranges, np.inf)[:, None]).clip(0, 1)
        moves = np.abs(np.diff(places, axis=0))
        roams = moves.size >= _EVIDENCE and moves.mean(axis=0).min() > _RESTLESS
        strictly = (gaps[:, inner, low] >= 0).all(axis=0) & (gaps[:, inner, high] <= 0).all(axis=0)
        touching = strictly & (touches[inner, low] >= 2) & (touches[inner, high] >= 2)
        if roams or touching.any():
            bars.append(Bar(high, low, inner))
    return max(bars, key=lambda bar: len(bar.inner), default=None)


def close_of(table: Array, bar: Bar, is_untitled: bool) -> int | None:
    """If it is beyond doubt. The rows are oldest first.

    An open lies near the close before it. Without titles, the usual order of the four decides too.
    """
    if len(bar.inner) != 2 or len(table) < _EVIDENCE // 2:
        return None
    first, second = table[:, bar.inner].T
    forward, backward = (
        np.nanmean(np.abs(x[1:] - y[:-1])) for x, y in ((first, second), (second, first))
    )
    in_order = is_untitled and bar == (1, 2, [0, 3])
    if backward < _CLEAR * forward:
        close = bar.inner[0]
    elif forward < _CLEAR * backward or in_order:
        close = bar.inner[1]
    else:
        return None
    directions = np.sign(np.diff(table, axis=0))
    others = np.delete(directions, [bar.high, bar.low, *bar.inner], axis=1)
    alike = (others == directions[:, [close]]).mean(axis=0)
    return None if (alike > 0.9).any() else close  # another may be the adjusted one


def kind_of_better(returns: pd.DataFrame, closes: pd.DataFrame, has_bars: bool) -> str | None:
    """The kind of returns that are those of these raw prices, and know what the prices do not.

    Without a split, a dividend or an earlier row, the prices are as good and have more digits.
    """
    prices = np.abs(closes.to_numpy())  # CRSP marks a mean of bid and ask with a minus
    with np.errstate(all="ignore"):
        own, given = prices[1:] / prices[:-1] - 1, returns.to_numpy()[1:]
        readings = {"returns": given, "percent": given / 100, "log-returns": np.expm1(given)}
        both = np.isfinite(own + given)
        gaps = {kind: np.abs(x - own)[both] for kind, x in readings.items()}
    if not both.any():
        return None
    kind = min(gaps, key=lambda x: np.minimum(gaps[x], _ROUNDING).sum())
    if np.median(gaps[kind]) > max(_ROUNDING, 0.1 * np.median(np.abs(own[both]))):
        return None
    is_exact = np.median(gaps[kind]) < _EXACT and np.nan_to_num(returns.to_numpy()[0]).any()
    has_more = is_exact and not has_bars and returns.count().sum() > both.sum()
    return kind if has_more or (gaps[kind] > _EVENT).any() or (closes < 0).any(axis=None) else None
