"""Which column holds each asset's price, among the fields that vendors export."""

import re
import unicodedata
from itertools import dropwhile

from tailparity._core.errors import InputError
from tailparity._core.labels import listing
from tailparity.io.tables._dates import TICKERS, is_date_word

_RANKS = (
    {"adj close", "adjclose", "adjusted close", "adjusted", "adj close price", "close adj"}
    | {"closeadj", "tot return index gross dvds", "tot return index net dvds"},
    {
        "close",
        "close last",
        "closing price",
        "close price",
        "last",
        "px last",
        "last price",
        "price",
    }
    | {"nav", "zamkniecie", "schluss", "schlusskurs", "zuletzt", "dernier", "cloture", "ultimo"}
    | {"cierre", "chiusura"},
    {"open", "high", "low", "volume", "vol", "change", "dividends", "stock splits", "capital gains"}
    | {"px open", "px high", "px low", "px volume", "otwarcie", "najwyzszy", "najnizszy", "wolumen"}
    | {
        "eroffnung",
        "erster",
        "hoch",
        "tief",
        "volumen",
        "ouverture",
        "apertura",
        "maximo",
        "minimo",
    },
)
_OTHER = 2


def rank(label: str) -> int | None:
    """0 for an adjusted close, 1 for a close, 2 for another field, and None for anything else."""
    plain = unicodedata.normalize("NFKD", label).encode("ascii", "ignore").decode().lower()
    words = " ".join(re.findall(r"[a-z\d]+", re.sub(r"^\d\. ", "", plain)))
    return next((k for k, names in enumerate(_RANKS) if words in names), None)


def _parted(label: str) -> list[str]:
    """A label such as "AAPL.Close" as the asset and the field."""
    splits = [(label[: x.start()], label[x.end() :]) for x in re.finditer(r"[ ._]", label)]
    return (
        [label]
        if rank(label) is not None
        else next(([*x] for x in splits if rank(x[1]) is not None), [label])
    )


def price_columns(
    header: list[list[str]], columns: list[int], fallback: str
) -> tuple[list[tuple[str, int]], list[str]]:
    """Each asset's name and column, and remarks. `fallback` names a file's only security."""
    rows = [*dropwhile(lambda row: not any(row[k] for k in columns), header)] or header
    labels = {k: [part for row in rows[:1] for part in _parted(row[k])] for k in columns}
    for row in rows[1:]:
        if row[0] and not any(row[1:]) and rank(row[0]) is None and len(header[0]) > 2:
            break  # a title
        for k in columns:  # a label may stand over several columns
            labels[k].append(next((x for x in row[k::-1] if x), ""))
    ranks = {
        k: next((x for x in map(rank, found) if x is not None), None) for k, found in labels.items()
    }
    known = [x for x in ranks.values() if x is not None]
    if (
        min(known, default=_OTHER) == _OTHER
        or 2 * len(known) <= len(columns) - (len(known) > 2) * 4
    ):
        return _by_name(rows, columns), []
    best: dict[str, list[int]] = {}
    for k in columns:
        names = [
            x for x in labels[k] if x and rank(x) is None and (x in TICKERS or not is_date_word(x))
        ]
        if ranks[k] is not None:
            best.setdefault(names[0] if names else fallback, []).append(k)
    chosen = []
    for name, own in best.items():
        top = min(ranks[k] or 0 for k in own)
        if top == _OTHER:
            raise InputError(
                f"{name} has no close among {listing(rows[0][k] for k in own)}. Add it."
            )
        chosen += [(name, k) for k in own if ranks[k] == top]
    fields = dict.fromkeys(next(x for x in labels[k] if rank(x) is not None) for _, k in chosen)
    others = [k for k in columns if ranks[k] is None and rows[0][k]]
    if fallback not in best and not any(rank(row[k]) is not None for row in rows for k in columns):
        # Beside "Gold Price", "SPX" is an asset, but "Gold Turnover" is not.
        starts = tuple(name + mark for name in best for mark in " ._")
        chosen += [(rows[0][k], k) for k in others if not rows[0][k].startswith(starts)]
        chosen, others = (
            sorted(chosen, key=lambda x: x[1]),
            [k for k in others if (rows[0][k], k) not in chosen],
        )
    passed = listing(dict.fromkeys(rows[0][k] for k in others), 4)
    source = f"from {listing(fields)}"
    return chosen, [source, f"passed over {passed}"] if others else [source]


def _by_name(rows: list[list[str]], columns: list[int]) -> list[tuple[str, int]]:
    """The highest of the lowest two header rows that tells the columns apart."""
    if not rows:
        raise InputError("The first line holds data. Add a header row that names the assets.")
    full = [row for row in rows[:2] if len({row[k] for k in columns} - {""}) == len(columns) > 1]
    row = full[-1] if full and (len(full) == 1 or not is_date_word(full[0][0])) else rows[0]
    nameless = [k + 1 for k in columns if not row[k]]
    if nameless:
        raise InputError(f"Column {nameless[0]} has no name. Name it, or remove it.")
    return [(row[k], k) for k in columns]
