"""Which column holds each asset's price or return, by the titles that vendors give their fields."""

import re
from itertools import dropwhile, permutations
from typing import NamedTuple

import numpy as np
import pandas as pd

from tailparity._core.errors import InputError, SuspectDataWarning, warn
from tailparity._core.labels import listing
from tailparity._core.types import Array
from tailparity.io.prices._columns import Column
from tailparity.io.tables._titles import (
    QUALIFIERS,
    TICKERS,
    Meaning,
    is_date_word,
    is_general,
    meaning_of,
    speaks_of_adjustment,
    words_of,
)

_JOINT = re.compile(r"[ ._:]+|-")
_GIVEN = 0  # the rank of the field that the user named
RETURNS = Meaning.RETURN, Meaning.PRICE_RETURN
_MOST_UNKNOWN = 12  # titles beside which a word in capitals may still be a field, and not a ticker


class Field(NamedTuple):
    """A column, and what its titles say. An empty `asset` is the file's only security."""

    column: Column
    asset: str
    word: str
    rank: int
    is_joined: bool  # whether one title holds both the asset and the word


class Pick(NamedTuple):
    """An asset's column. Where that has raw prices, one of returns may be better."""

    name: str
    column: Column
    returns: Column | None = None


class Picks(NamedTuple):
    """For all assets of a table."""

    picks: list[Pick]
    notes: list[str]
    has_bars: bool = False


def _rank(word: str, given: str | None) -> int | None:
    if given is not None and word.casefold() == given.casefold():
        return _GIVEN
    meaning = meaning_of(word)
    return meaning if meaning and meaning <= Meaning.OTHER_FIELD else None


def _parted(label: str, given: str | None, field_first: bool) -> tuple[str, str]:
    """A label such as "AAPL.Close" as the asset and the field."""
    if label.isalnum():
        return "", "" if _rank(label, given) is None else label
    splits = [(label[: x.start()], label[x.end() :]) for x in _JOINT.finditer(label)]
    if field_first:
        splits = [(asset, word) for word, asset in splits[::-1]]
    return next((x for x in [("", label), *splits] if _rank(x[1], given) is not None), ("", ""))


def _header_rows(columns: list[Column]) -> list[list[str]]:
    """The columns' own titles, from the nearest row that has any."""
    rows = [[*row] for row in zip(*(x.titles for x in columns), strict=True)]
    return [*dropwhile(lambda row: not any(row), rows)]


def _fields(
    header: list[list[str]], columns: list[Column], given: str | None, field_first: bool = False
) -> list[Field]:
    """The fields stand in one row of the header. Another may name the assets."""
    rows = [*dropwhile(lambda row: not any(row[x.place] for x in columns), header)]
    if not rows:
        return []
    labels = [[rows[0][x.place] for x in columns]]
    for row in rows[1:]:
        if row[0] and not any(row[1:]) and _rank(row[0], given) is None and len(row) > 2:
            break  # a title
        labels.append([next(filter(None, row[x.place :: -1]), "") for x in columns])  # merged cells
    parts = [[_parted(x, given, field_first) for x in labels[0]]]
    parts += [[("", x if _rank(x, given) is not None else "") for x in row] for row in labels[1:]]
    counts = [sum(bool(word) and word not in TICKERS for _, word in row) for row in parts]
    own = counts.index(max(counts)) if 2 * max(counts) > len(columns) else 0
    found = []
    for k, (column, (asset, word)) in enumerate(zip(columns, parts[own], strict=True)):
        above = [row[k] for place, row in enumerate(labels) if place != own and row[k]]
        names = [x for x in above if x in TICKERS or not (is_date_word(x) or _rank(x, None))]
        rank = _rank(word, given) if word else None
        if rank is not None:
            found.append(Field(column, asset or next(iter(names), ""), word, rank, bool(asset)))
    return found


def _by_asset(fields: list[Field]) -> dict[str, list[Field]]:
    """Those of each asset that has a price or a return, unless a title alone should name it."""
    groups: dict[str, list[Field]] = {}
    for field in fields:
        groups.setdefault(field.asset, []).append(field)
    priced = {
        asset: own
        for asset, own in groups.items()
        if any(x.rank == _GIVEN or is_general(x.word) for x in own)
        or min(x.rank for x in own) < min(max(x.rank for x in own), Meaning.BAR)
    }
    stems = {words_of(asset): asset for asset in priced}
    for asset in [*priced]:  # "Prev Close" beside "Close" is no asset
        words = [*words_of(asset)]
        while words and words[-1] in QUALIFIERS and asset in priced:
            words.pop()
            owner = stems.get(tuple(words))
            if owner in priced and len(priced[asset]) == 1:
                priced[owner].append(priced.pop(asset)[0]._replace(rank=Meaning.OTHER_FIELD))
    return priced


def _are_fields(assets: dict[str, list[Field]], n_columns: int, given: str | None) -> bool:
    """Whether the words are fields, and not the names of a few assets among many."""
    known = [field for own in assets.values() for field in own]
    if given is not None:
        return any(field.rank == _GIVEN for field in known)
    if len(known) < n_columns and all(field.column.title in TICKERS for field in known):
        return False
    bare = [x.word for x in assets.get("", []) if x.word not in TICKERS]
    sure = [x for x in bare if not x.isupper() or n_columns - len(known) <= _MOST_UNKNOWN]
    return len(sure) > 1 or 2 * len(known) > n_columns - (4 if len(known) > 2 else 0)


def by_field(
    header: list[list[str]], columns: list[Column], fallback: str, given: str | None
) -> Picks | None:
    """None if the titles are no fields. `fallback` names a file's only security."""
    fields = _fields(header, columns, given)
    assets = _by_asset(fields)
    if not fields and all(x.title.isalnum() for x in columns):  # plain tickers
        return None
    if not _are_fields(assets, len(columns), given):  # perhaps "Close_AAPL", beside "Open_AAPL"
        fields = _fields(header, columns, given, field_first=True)
        assets = {x: own for x, own in _by_asset(fields).items() if len(own) > 1 or given}
        if not _are_fields(assets, len(columns), given):
            return None
    picks = [_pick(asset or fallback, own) for asset, own in assets.items()]
    known = {field.column: field for own in assets.values() for field in own}
    others = [x for x in columns if x not in known and x.title]
    if "" not in assets:
        # Beside "Gold Price", "SPX" is an asset, but "Gold Turnover" is not.
        starts = tuple(name + mark for name in assets for mark in " ._")
        strangers = [x for x in others if not x.title.startswith(starts)]
        for field in fields:
            if field.column in strangers and field.rank == Meaning.BAR and field.asset:
                _pick(field.asset, [x for x in fields if x.asset == field.asset])
        if all(field.is_joined for field in known.values()):
            picks += [Pick(x.title, x) for x in strangers]
            picks.sort(key=lambda pick: pick.column.place)
            others = [x for x in others if x not in strangers]
    _warn_of_raw_prices([known[x.column] for x in picks if x.column in known], others)
    words = dict.fromkeys(known[x.column].word for x in picks if x.column in known)
    notes = [f"from {listing(words)}"]
    others += [x.column for x in known.values() if x.is_joined and x.rank == Meaning.OTHER_FIELD]
    notes += [f"passed over {listing(dict.fromkeys(x.title for x in others), 4)}"] if others else []
    return Picks(picks, notes, any(field.rank == Meaning.BAR for field in known.values()))


def best_of(columns: list[Column]) -> Picks:
    """Among the figures in a long table's row, which are all of one security."""
    ranks = {column: _rank(column.title, None) for column in columns}
    own = [Field(x, "", x.title, rank, False) for x, rank in ranks.items() if rank is not None]
    if len(columns) == 1:
        return Picks([Pick("", columns[0])], [f"from {x.word}" for x in own])
    if not any(field.rank < Meaning.BAR for field in own):
        raise InputError(
            f"Each row is one security's. Set value_column to the one of {listing(columns, 20)} "
            "that holds its price or its return."
        )
    pick, unknown = _pick("Each row", own), [x for x in columns if ranks[x] is None]
    _warn_of_raw_prices([x for x in own if x.column is pick.column], unknown)
    notes = [f"from {pick.column}", *([f"passed over {listing(unknown, 4)}"] if unknown else [])]
    return Picks([pick], notes, any(field.rank == Meaning.BAR for field in own))


def _warn_of_raw_prices(chosen: list[Field], others: list[Column]) -> None:
    adjusting = [x for x in others if speaks_of_adjustment(x.title)]
    if adjusting and any(x.rank in (Meaning.CLOSE, Meaning.LAST) for x in chosen):
        warn(
            f"{chosen[0].word} was used, and {listing(adjusting, 4)} passed over, so splits and "
            "dividends may be missed. Set value_column to an adjusted price, if there is one.",
            SuspectDataWarning,
        )


def _pick(name: str, own: list[Field]) -> Pick:
    """The best price, and the best return if that may be better."""
    returns = sorted((x for x in own if x.rank in RETURNS), key=lambda x: x.rank)
    usable = [x for x in own if x.rank < Meaning.BAR and x not in returns] or returns
    usable = [x for x in usable if x.column.sample is not None] or usable
    best = [x for x in usable if x.rank == min(y.rank for y in usable)]
    if len(best) != 1:
        fault = "several prices" if best else "no close"
        raise InputError(
            f"{name} has {fault} among {listing(x.column for x in best or own)}. Set value_column "
            "to the one to use."
        )
    is_raw = best[0].rank in (Meaning.CLOSE, Meaning.LAST)
    return Pick(name, best[0].column, returns[0].column if returns and is_raw else None)


def by_title(columns: list[Column], corner: str) -> list[Pick]:
    """Each column is an asset. Of the lowest two header rows, the highest that tells them apart."""
    rows = _header_rows(columns)
    full = [row for row in rows[:2] if len({*row} - {""}) == len(columns) > 1]
    lowest = rows[0] if rows else [""] * len(columns)
    row = full[-1] if full and (len(full) == 1 or not is_date_word(corner)) else lowest
    if not all(row):
        place = columns[row.index("")].place
        raise InputError(f"Column {place + 1} has no name. Name it, or remove it.")
    return [*map(Pick, row, columns)]


def require_no_fields(picks: list[Pick]) -> None:
    """Among columns that are taken as assets."""
    names = [pick.name for pick in picks]
    fields = [x for x in names if _rank(x, None) is not None and x not in TICKERS]
    of_bars = [x for x in fields if (_rank(x, None) or 0) >= Meaning.BAR]
    most = len(of_bars) > 1 and 2 * len(fields) > min(len(names), _MOST_UNKNOWN)
    are_styles = {*map(str.lower, fields)} == {"high", "low"}  # as sorted portfolios are called
    if (most and not are_styles) or "volume" in map(str.lower, fields):
        raise one_security(names)
    closes = [x for x in fields if _rank(x, None) in (Meaning.ADJUSTED, Meaning.CLOSE)]
    if len(names) > 1 and any(map(is_general, closes)):
        warn(
            f"Beside {closes[0]}, {listing((x for x in names if x not in closes), 4)} were read as "
            "assets too. If the file is of one security, set value_column.",
            SuspectDataWarning,
        )


def one_security(names: list[str]) -> InputError:
    """The error for columns that look like its fields."""
    return InputError(
        f"The columns {listing(names)} look like one security's high, low, volume and so on, not "
        "like assets. Set value_column to the adjusted close, or name the columns to use in assets."
    )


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
