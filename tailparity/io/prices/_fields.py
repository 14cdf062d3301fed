"""Choosing each asset's column of prices or returns by the titles.

A field is one of a security's series, such as its close or its volume. A title may name an asset
("AAPL"), a field ("Close"), or both ("AAPL.Close"), and a header may have a row for each.
"""

import re
from itertools import dropwhile
from typing import NamedTuple, TypeAlias

from tailparity._core.errors import InputError, SuspectDataWarning, warn
from tailparity._core.labels import listing
from tailparity.io.prices._columns import Column
from tailparity.io.tables._titles import (
    PRICE_QUALIFIERS,
    RETURNS,
    TICKER_HOMONYMS,
    UNADJUSTED_PRICES,
    Meaning,
    classify_title,
    is_date_title,
    is_generic_title,
    mentions_adjustment,
    split_words,
)

_TITLE_SEPARATOR = re.compile(r"[ ._:]+|-")
_GIVEN = 0  # the rank of the user's `value_column`, before every `Meaning`
_FEW_COLUMNS = 12  # one security's file has no more unknown titles than this


class AssetColumn(NamedTuple):
    """An asset and the column that was chosen for it."""

    name: str
    column: Column
    returns: Column | None = None  # beside unadjusted prices, which they may improve on


class Selection(NamedTuple):
    """The columns that were chosen from a table."""

    assets: list[AssetColumn]
    notes: list[str]  # the first, if any, says which field was used
    has_bars: bool = False  # whether the table also has opens, highs, lows or volumes


class _Field(NamedTuple):
    """A column whose titles name a field."""

    column: Column
    asset: str  # empty for a file's only security
    word: str  # the field's title, such as "Close"
    rank: int  # its `Meaning`, or `_GIVEN`; the lowest is preferred
    is_joined: bool = False  # whether one title holds both the asset and the word


_FieldsByAsset: TypeAlias = dict[str, list[_Field]]


def select_by_field(
    header: list[list[str]], columns: list[Column], file_name: str, given: str | None
) -> Selection | None:
    """Choose each asset's best field in a wide table. Return None if the titles are no fields.

    `file_name` names a file's only security, and `given` is the user's `value_column`.
    """
    fields = _parse_header(header, columns, given, field_first=False)
    if not fields and all(column.title.isalnum() for column in columns):  # plain tickers
        return None
    by_asset = _group_by_asset(fields)
    if not _are_fields(by_asset, len(columns), given):
        # Try "Close_AAPL". That needs a second field, such as "Open_AAPL", or the user's word.
        fields = _parse_header(header, columns, given, field_first=True)
        groups = _group_by_asset(fields).items()
        by_asset = {asset: group for asset, group in groups if len(group) > 1 or given}
        if not _are_fields(by_asset, len(columns), given):
            return None
    assets = [_choose_best(asset or file_name, group) for asset, group in by_asset.items()]

    known = {field.column: field for group in by_asset.values() for field in group}
    unused = [column for column in columns if column not in known and column.title]
    if "" not in by_asset:
        # Beside "Gold Price", "SPX" is another asset, but "Gold Turnover" is not.
        prefixes = tuple(name + mark for name in by_asset for mark in " ._")
        unrelated = [column for column in unused if not column.title.startswith(prefixes)]
        _require_closes(fields, unrelated)
        if all(field.is_joined for field in known.values()):
            assets += [AssetColumn(column.title, column) for column in unrelated]
            assets.sort(key=lambda asset: asset.column.place)
            unused = [column for column in unused if column not in unrelated]

    chosen = [known[asset.column] for asset in assets if asset.column in known]
    _warn_of_unadjusted_prices(chosen, unused)
    notes = [f"from {listing(dict.fromkeys(field.word for field in chosen))}"]
    unused += [x.column for x in known.values() if x.is_joined and x.rank == Meaning.OTHER_FIELD]
    if unused:
        notes.append(f"passed over {listing(dict.fromkeys(x.title for x in unused), 4)}")
    has_bars = any(field.rank == Meaning.OPEN_HIGH_LOW_VOLUME for field in known.values())
    return Selection(assets, notes, has_bars)


def select_in_long_table(columns: list[Column]) -> Selection:
    """Choose the best field of a long table, in which a row's figures are all of one security."""
    ranks = {column: _rank(column.title) for column in columns}
    fields = [_Field(x, "", x.title, rank) for x, rank in ranks.items() if rank is not None]
    if len(columns) == 1:
        return Selection([AssetColumn("", columns[0])], [f"from {x.word}" for x in fields])
    if not any(field.rank < Meaning.OPEN_HIGH_LOW_VOLUME for field in fields):
        raise InputError(
            f"Each row is one security's. Set value_column to the one of {listing(columns, 20)} "
            "that holds its price or its return."
        )
    best = _choose_best("Each row", fields)
    unknown = [column for column in columns if ranks[column] is None]
    _warn_of_unadjusted_prices([field for field in fields if field.column is best.column], unknown)
    notes = [f"from {best.column}"]
    if unknown:
        notes.append(f"passed over {listing(unknown, 4)}")
    has_bars = any(field.rank == Meaning.OPEN_HIGH_LOW_VOLUME for field in fields)
    return Selection([best], notes, has_bars)


def name_assets_by_title(columns: list[Column], corner: str) -> list[AssetColumn]:
    """Take each column as an asset, named by its title.

    If the two lowest header rows both tell the columns apart, as tickers above descriptions do, the
    upper one is used, unless the lower one starts with a `corner` such as "Date".
    """
    header = [list(row) for row in zip(*(column.titles for column in columns), strict=True)]
    header = list(dropwhile(lambda row: not any(row), header))
    distinct_rows = [row for row in header[:2] if len(set(row) - {""}) == len(columns) > 1]
    if distinct_rows and (len(distinct_rows) == 1 or not is_date_title(corner)):
        names = distinct_rows[-1]
    else:
        names = header[0] if header else [""] * len(columns)
    if not all(names):
        place = columns[names.index("")].place
        raise InputError(f"Column {place + 1} has no name. Name it, or remove it.")
    return [AssetColumn(name, column) for name, column in zip(names, columns, strict=True)]


def require_no_fields(names: list[str]) -> None:
    """Refuse asset names like "Open, High, Volume", and warn of names like "Close, RSI"."""
    ranks = [(name, _rank(name)) for name in names if name not in TICKER_HOMONYMS]
    fields = [name for name, rank in ranks if rank]
    n_non_prices = sum(rank >= Meaning.OPEN_HIGH_LOW_VOLUME for _, rank in ranks if rank)
    are_mostly_fields = n_non_prices > 1 and 2 * len(fields) > min(len(names), _FEW_COLUMNS)
    words = {name.lower() for name in fields}
    are_sorted_portfolios = words == {"high", "low"}
    if (are_mostly_fields and not are_sorted_portfolios) or "volume" in words:
        raise one_security_error(names)
    closes = [name for name, rank in ranks if rank in (Meaning.ADJUSTED_CLOSE, Meaning.CLOSE)]
    if len(names) > 1 and any(map(is_generic_title, closes)):
        warn(
            f"Beside {closes[0]}, {listing((x for x in names if x not in closes), 4)} were read as "
            "assets too. If the file is of one security, set value_column.",
            SuspectDataWarning,
        )


def one_security_error(titles: list[str]) -> InputError:
    """Return the error for columns that look like one security's fields, with no clear close."""
    return InputError(
        f"The columns {listing(titles)} look like one security's high, low, volume and so on, not "
        "like assets. Set value_column to the adjusted close, or name the columns to use in assets."
    )


def _rank(word: str, given: str | None = None) -> int | None:
    """Return a field's place in the order of preference, or None if the word is no field."""
    if given is not None and word.casefold() == given.casefold():
        return _GIVEN
    meaning = classify_title(word)
    return meaning if meaning and meaning <= Meaning.OTHER_FIELD else None


def _split_title(title: str, given: str | None, field_first: bool) -> tuple[str, str]:
    """Return the asset and the field in "AAPL.Close". Without a known field, both are empty."""
    if _rank(title, given) is not None:
        return "", title
    splits = [(title[: x.start()], title[x.end() :]) for x in _TITLE_SEPARATOR.finditer(title)]
    if field_first:
        splits = [(asset, word) for word, asset in reversed(splits)]
    for asset, word in splits:
        if _rank(word, given) is not None:
            return asset, word
    return "", ""


def _read_header_rows(
    header: list[list[str]], columns: list[Column], given: str | None
) -> list[list[str]]:
    """Return these columns' titles, from the lowest row that has any up to a caption.

    In the upper rows a title also covers the empty cells to its right, as a merged cell does. A
    caption is a row such as "My prices,,".
    """
    rows = list(dropwhile(lambda row: not any(row[x.place] for x in columns), header))
    if not rows:
        return []
    titles = [[rows[0][x.place] for x in columns]]
    for row in rows[1:]:
        if len(row) > 2 and row[0] and not any(row[1:]) and _rank(row[0], given) is None:
            break
        titles.append([next(filter(None, row[x.place :: -1]), "") for x in columns])
    return titles


def _parse_header(
    header: list[list[str]], columns: list[Column], given: str | None, field_first: bool
) -> list[_Field]:
    """Return the columns that are fields, each with its asset.

    The fields are in the header row that has the most, if that is over half of the columns, or
    else in the lowest. The asset is part of the same title, or stands in another row.
    """
    rows = _read_header_rows(header, columns, given)
    if not rows:
        return []
    splits = [[_split_title(title, given, field_first) for title in rows[0]]]
    for row in rows[1:]:
        splits.append([("", "" if _rank(title, given) is None else title) for title in row])
    counts = [sum(bool(word) and word not in TICKER_HOMONYMS for _, word in x) for x in splits]
    field_row = counts.index(max(counts)) if 2 * max(counts) > len(columns) else 0
    other_rows = rows[:field_row] + rows[field_row + 1 :]

    fields = []
    for k, (asset, word) in enumerate(splits[field_row]):
        rank = _rank(word, given) if word else None
        if rank is not None:
            name = asset or next((row[k] for row in other_rows if _may_name_asset(row[k])), "")
            fields.append(_Field(columns[k], name, word, rank, is_joined=bool(asset)))
    return fields


def _may_name_asset(title: str) -> bool:
    return title in TICKER_HOMONYMS or (bool(title) and not (is_date_title(title) or _rank(title)))


def _group_by_asset(fields: list[_Field]) -> _FieldsByAsset:
    """Group the fields of the assets that have a price. "Prev Close" joins "Close" as a field."""
    groups: _FieldsByAsset = {}
    for field in fields:
        groups.setdefault(field.asset, []).append(field)
    groups = {asset: group for asset, group in groups.items() if _has_price_field(group)}

    assets_by_words = {split_words(asset): asset for asset in groups}
    for asset in list(groups):
        words = split_words(asset)
        while words and words[-1] in PRICE_QUALIFIERS and asset in groups:
            words = words[:-1]
            owner = assets_by_words.get(words)
            if owner in groups and len(groups[asset]) == 1:
                (field,) = groups.pop(asset)
                groups[owner].append(field._replace(rank=Meaning.OTHER_FIELD))
    return groups


def _has_price_field(fields: list[_Field]) -> bool:
    """Return whether an asset's fields have a price or a return that is surely a field.

    "Gold Close" is one. A lone "Gold Settle" or "Mkt Return" may be the asset's whole name, so it
    counts only beside a field of another rank.
    """
    if any(field.rank == _GIVEN or is_generic_title(field.word) for field in fields):
        return True
    ranks = {field.rank for field in fields}
    return len(ranks) > 1 and min(ranks) < Meaning.OPEN_HIGH_LOW_VOLUME


def _are_fields(by_asset: _FieldsByAsset, n_columns: int, given: str | None) -> bool:
    """Return whether the known words are fields, and not a few assets as in "LOW,NAV,SPY".

    Two bare fields such as "Open" and "Close" suffice, though not in capitals among many unknown
    titles. So do fields in over half of the columns or, from three on, in nearly half.
    """
    fields = [field for group in by_asset.values() for field in group]
    if given is not None:
        return any(field.rank == _GIVEN for field in fields)
    n_unknown = n_columns - len(fields)
    if n_unknown > 0 and all(field.column.title in TICKER_HOMONYMS for field in fields):
        return False
    bare_words = [x.word for x in by_asset.get("", []) if x.word not in TICKER_HOMONYMS]
    if n_unknown > _FEW_COLUMNS:
        bare_words = [word for word in bare_words if not word.isupper()]
    allowance = 4 if len(fields) > 2 else 0
    return len(bare_words) > 1 or len(fields) + allowance > n_unknown


def _choose_best(name: str, fields: list[_Field]) -> AssetColumn:
    """Return an asset's best price, or else its best return. Empty columns come last."""
    returns = sorted((x for x in fields if x.rank in RETURNS), key=lambda x: x.rank)
    prices = [x for x in fields if x.rank < Meaning.OPEN_HIGH_LOW_VOLUME and x.rank not in RETURNS]
    usable = prices or returns
    usable = [field for field in usable if not field.column.is_empty] or usable
    if not usable:
        raise _no_single_price(name, "no close", fields)
    best_rank = min(field.rank for field in usable)
    best = [field for field in usable if field.rank == best_rank]
    if len(best) > 1:
        raise _no_single_price(name, "several prices", best)
    if returns and best_rank in UNADJUSTED_PRICES:
        return AssetColumn(name, best[0].column, returns[0].column)
    return AssetColumn(name, best[0].column)


def _require_closes(fields: list[_Field], unrelated: list[Column]) -> None:
    """Refuse an asset with a field such as a high but no close: B in "A.Open,A.Close,B.High"."""
    for field in fields:
        if field.column in unrelated and field.rank == Meaning.OPEN_HIGH_LOW_VOLUME and field.asset:
            siblings = [x for x in fields if x.asset == field.asset]
            raise _no_single_price(field.asset, "no close", siblings)


def _no_single_price(name: str, fault: str, fields: list[_Field]) -> InputError:
    return InputError(
        f"{name} has {fault} among {listing(field.column for field in fields)}. Set value_column "
        "to the one to use."
    )


def _warn_of_unadjusted_prices(chosen: list[_Field], unused: list[Column]) -> None:
    """Warn if a close was used while a column such as "Adj Factor" was not."""
    adjustments = [column for column in unused if mentions_adjustment(column.title)]
    if adjustments and any(field.rank in UNADJUSTED_PRICES for field in chosen):
        warn(
            f"{chosen[0].word} was used, and {listing(adjustments, 4)} passed over, so splits and "
            "dividends may be missed. Set value_column to an adjusted price, if there is one.",
            SuspectDataWarning,
        )
