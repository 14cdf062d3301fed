"""What a risk history keeps of each run, and how that is written to its tables and read back."""

import io
import json
import sqlite3
import zlib
from collections.abc import Iterable, Mapping
from dataclasses import asdict, dataclass
from datetime import UTC, datetime
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from tailparity.book._change import RiskState
from tailparity.book._held import HeldBook, Outcome

UNNAMED = "Book"  # the name of a fund that was given none
DETAILS = "risk", "positions", "limits", "changes", "scenarios"  # tables with rows for each run

_N_REVISED = 5  # the last runs, whose held P&L each run works out again from its own prices
_CURRENT = "runs.fund = :fund AND runs.replaced IS NULL"
_LATEST_ACTUAL = """SELECT fund, date, pnl FROM actual_pnl
    WHERE rowid IN (SELECT max(rowid) FROM actual_pnl GROUP BY fund, date)"""


@dataclass(frozen=True, eq=False)
class Entry:
    """One run, ready to be written.

    Attributes
    ----------
    run : dict
        Its row of the table `runs`.
    details : dict of pandas.DataFrame
        Its rows of each table of `DETAILS`.
    book, state : HeldBook, and RiskState or None
    outcomes : dict of Outcome
        What this run's market says of earlier runs, by their numbers.
    actual_pnl : dict
        By date.
    """

    run: Mapping[str, Any]
    details: Mapping[str, pd.DataFrame]
    book: HeldBook
    state: RiskState | None
    outcomes: Mapping[int, Outcome]
    actual_pnl: Mapping[str, float]


@dataclass(frozen=True, eq=False)
class Past:
    """What a history knows of one fund, up to a report's date.

    Attributes
    ----------
    runs : pandas.DataFrame
        The current runs of earlier dates, oldest first and by number, with their outcomes.
    books : dict of HeldBook
        By number, those of the runs whose P&L is unknown, or is recent enough to be revised.
    risk, positions : pandas.DataFrame
        Of the last earlier run.
    state : RiskState or None
        Of that run too.
    actual_pnl : dict
    replaces : str or None
        When the current run of the report's own date was recorded.
    replaced_assets : set of str
        The positions of that run.
    funds : list of str
        All that the history has.
    """

    runs: pd.DataFrame
    books: dict[int, HeldBook]
    risk: pd.DataFrame
    positions: pd.DataFrame
    state: RiskState | None
    actual_pnl: dict[str, float]
    replaces: str | None
    replaced_assets: set[str]
    funds: list[str]


def _query(database: sqlite3.Connection, sql: str, **parameters: Any) -> pd.DataFrame:
    cursor = database.execute(sql, parameters)
    return pd.DataFrame(cursor.fetchall(), columns=[column[0] for column in cursor.description])


def _insert(database: sqlite3.Connection, table: str, rows: Iterable[Mapping[str, Any]]) -> None:
    for row in rows:
        columns = ", ".join(f'"{column}"' for column in row)
        marks = ", ".join("?" * len(row))
        database.execute(f"INSERT INTO {table} ({columns}) VALUES ({marks})", [*row.values()])


def write_entry(database: sqlite3.Connection, entry: Entry, *, is_backfilled: bool) -> None:
    """Add a run, and mark as replaced the one that its fund had for its date."""
    now = datetime.now(UTC).isoformat(timespec="seconds")
    fund = entry.run["fund"]
    database.execute(
        f"UPDATE runs SET replaced = :now WHERE {_CURRENT} AND date = :date",
        {"now": now, "fund": fund, "date": entry.run["date"]},
    )
    _insert(database, "runs", [{**entry.run, "recorded": now, "backfilled": is_backfilled}])
    (run,) = database.execute("SELECT last_insert_rowid()").fetchone()
    book = zlib.compress(json.dumps(asdict(entry.book)).encode())
    state = None if entry.state is None else _pack_state(entry.state)
    _insert(database, "states", [{"run": run, "book": book, "risk": state}])
    for name, table in entry.details.items():
        _insert(database, name, table.assign(run=run).to_dict("records"))  # type: ignore[arg-type]
    database.executemany(
        "INSERT OR REPLACE INTO outcomes VALUES (?, ?, ?, ?)",
        [(number, *outcome) for number, outcome in entry.outcomes.items()],
    )
    known = read_actual_pnl(database, fund)
    database.executemany(
        "INSERT INTO actual_pnl VALUES (?, ?, ?, ?)",
        [(run, fund, date, x) for date, x in entry.actual_pnl.items() if known.get(date) != x],
    )


def _pack_state(state: RiskState) -> bytes:
    """Return a state as NumPy's archive of plain arrays."""
    arrays: dict[str, Any] = {
        "positions": np.array(state.positions, str),
        "factors": np.array(state.factors, str),
        "volatilities": state.volatilities,
        "loadings": state.loadings,
        "means": state.means,
    }
    for name in ("sensitivities", "curvatures"):
        matrix = getattr(state, name)
        arrays |= {name: matrix.data, f"{name}_cells": np.array(matrix.coords, np.int32)}
    content = io.BytesIO()
    np.savez_compressed(content, **arrays)
    return content.getvalue()


def _unpack_state(content: bytes) -> RiskState:
    arrays = np.load(io.BytesIO(content), allow_pickle=False)
    positions = arrays["positions"].tolist()
    factors = arrays["factors"].tolist()
    shape = len(positions), len(factors)
    sensitivities, curvatures = (
        sparse.coo_array((arrays[name], tuple(arrays[f"{name}_cells"])), shape)
        for name in ("sensitivities", "curvatures")
    )
    moments = arrays["volatilities"], arrays["loadings"], arrays["means"]
    return RiskState(positions, factors, sensitivities, curvatures, *moments)


def _read_book(database: sqlite3.Connection, run: int) -> HeldBook:
    (content,) = database.execute("SELECT book FROM states WHERE run = ?", [run]).fetchone()
    return HeldBook(**json.loads(zlib.decompress(content)))


def read_actual_pnl(database: sqlite3.Connection, fund: str) -> dict[str, float]:
    """Return a fund's actual P&L by date. Of several figures for one date, the last counts."""
    rows = database.execute(
        "SELECT date, pnl FROM actual_pnl WHERE fund = ? ORDER BY rowid", [fund]
    )
    return dict(rows.fetchall())


def read_past(database: sqlite3.Connection, fund: str, date: str) -> Past:
    """Return what is known of a fund before a date."""
    runs = _query(
        database,
        f"""SELECT run, date, backfilled, currency, value, level, var, es, model,
            next_date, held_pnl, note
        FROM runs LEFT JOIN outcomes USING (run) WHERE {_CURRENT} AND date < :date ORDER BY date""",
        fund=fund,
        date=date,
    ).set_index("run")
    last = int(runs.index[-1]) if len(runs) else None
    states = database.execute("SELECT risk FROM states WHERE run = ? AND risk NOT NULL", [last])
    replaced = _query(
        database,
        f"""SELECT recorded, asset FROM runs JOIN positions USING (run)
        WHERE {_CURRENT} AND date = :date""",
        fund=fund,
        date=date,
    )
    is_awaited = runs["held_pnl"].isna() | runs.index.isin(runs.index[-_N_REVISED:])
    return Past(
        runs=runs.astype({"held_pnl": float}),
        books={run: _read_book(database, run) for run in runs.index[is_awaited].tolist()},
        risk=_query(database, "SELECT * FROM risk WHERE run = :run", run=last),
        positions=_query(database, "SELECT * FROM positions WHERE run = :run", run=last),
        state=next((_unpack_state(content) for (content,) in states), None),
        actual_pnl=read_actual_pnl(database, fund),
        replaces=next(iter(replaced["recorded"]), None),
        replaced_assets=set(replaced["asset"]),
        funds=[name for (name,) in database.execute("SELECT DISTINCT fund FROM runs")],
    )


def list_entries(database: sqlite3.Connection) -> set[tuple[str, str]]:
    """Return each fund and date that has a run."""
    return set(database.execute("SELECT fund, date FROM runs"))


def list_names(database: sqlite3.Connection) -> list[str]:
    """Return every position and every group that any run has had."""
    rows = database.execute('SELECT asset FROM positions UNION SELECT "group" FROM positions')
    return [name for (name,) in rows]


def list_awaited_prices(database: sqlite3.Connection) -> list[str]:
    """Return the prices that the books need whose P&L is unknown, or may be worked out again."""
    runs = database.execute(
        """SELECT run FROM (
            SELECT run, row_number() OVER (PARTITION BY fund ORDER BY date DESC) AS age
            FROM runs WHERE replaced IS NULL
        ) LEFT JOIN outcomes USING (run) WHERE held_pnl IS NULL OR age <= ? + 1""",
        [_N_REVISED],
    ).fetchall()
    return [*dict.fromkeys(x for (run,) in runs for x in _read_book(database, run).prices)]


def read_tables(database: sqlite3.Connection) -> dict[str, pd.DataFrame]:
    """Return the tables of `RiskHistory.tables`."""
    runs = _query(database, "SELECT * FROM runs ORDER BY fund, date, run")
    runs = runs.astype({"backfilled": bool})
    for column in ("audit", "warnings"):
        runs[column] = [*map(json.loads, runs[column])]
    tables = {"runs": runs}
    for name in DETAILS:
        tables[name] = _query(
            database,
            f"""SELECT fund, date, {name}.* FROM runs JOIN {name} USING (run)
            WHERE replaced IS NULL ORDER BY fund, date, {name}.rowid""",
        ).drop(columns="run")
    tables["backtest"] = _query(
        database,
        f"""SELECT runs.fund, runs.date, next_date, level, var, es,
            held_pnl, pnl AS actual_pnl, note
        FROM runs LEFT JOIN outcomes USING (run) LEFT JOIN ({_LATEST_ACTUAL}) AS actual
            ON actual.fund = runs.fund AND actual.date = next_date
        WHERE replaced IS NULL ORDER BY runs.fund, runs.date""",
    ).astype({"held_pnl": float, "actual_pnl": float})
    for table in tables.values():
        for column in table.columns.intersection(["date", "next_date", "since"]):
            table[column] = pd.to_datetime(table[column], format="ISO8601")
    return tables
