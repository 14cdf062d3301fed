"""A known book, written in random layouts, is read as that book or refused."""

import csv
import random
from collections import Counter

import pytest

import tailparity as tp
from tailparity.io import read_positions

NAMES = [
    "AAPL", "KO", "NA", "NAN", "7203", "BRK.B", "VOD LN Equity", "Coca-Cola", "COP", "ALL", "C",
    "Cash Converters", "Vanguard Total Stock Market", "Total Bond Market", "TotalEnergies",
    "Total SE", "PIMCO Total Return", "Liquidity Services", "Sum Corp", "Nestlé", "Long Lake",
]  # fmt: skip
NAMES_THAT_NEED_A_PRICE = ["CASH", "TOTAL", "USD"]
TITLES = {
    "name": ["Symbol", "ticker", "Security", "Walor"],
    "quantity": ["Quantity", "SHARES", "Ilość"],
    "price": ["Price", "Last Price", "Notowanie"],
    "value": ["Market Value", "value", "Wycena"],
    "paid": ["Average Cost", "Cena nabycia"],
    "cost": ["Cost Basis", "Wkład"],
    "gain": ["Gain/Loss", "Zysk"],
    "weight": ["Weight (%)", "Udział"],
    "acquired": ["Date Acquired"],
}
N_FILES = 300


def make_row(rng, name, quantity, price):
    paid = round(price * rng.uniform(0.5, 1.5), 2)
    value = quantity * price
    cost = quantity * paid
    figures = {"quantity": quantity, "price": price, "paid": paid}
    return figures | {"name": name, "value": value, "cost": cost, "gain": value - cost}


def make_sum(name, rows):
    return {"name": name} | {
        key: sum(row.get(key, 0) for row in rows) for key in ("value", "cost", "gain")
    }


def make_position(rng, name, columns):
    """Return a position's rows that count, and all of its rows."""
    price = rng.choice([25, 50, 50, round(rng.uniform(2, 900), 2)])
    quantities = rng.choice([[100], [100], [200], [-100], [100, 60, 40], [100, 100]])
    lots = [make_row(rng, name, quantity, price) for quantity in quantities]
    style = rng.choice(["plain", "plain", "dates", "column", "unnamed"])
    whole = make_row(rng, name, sum(quantities), price)
    if style == "dates":
        return [whole], [
            whole,
            *(lot | {"name": f"03/0{k + 1}/2021"} for k, lot in enumerate(lots)),
        ]
    if style == "column" and "acquired" in columns:
        return [whole], [whole, *(lot | {"acquired": "2021-03-04"} for lot in lots)]
    if style == "unnamed" and "price" in columns:
        return [whole], [whole, *(lot | {"name": "--"} for lot in lots)]
    return lots, lots


def make_rows(rng, columns):
    """Return the rows of a book, its value by name, and its cash."""
    pool = NAMES + (NAMES_THAT_NEED_A_PRICE if "price" in columns else [])
    names = rng.sample(pool, 9)
    style = rng.choice(["none", "headings", "subtotals", "both", "headings with sums"])
    rows = []
    counted = []
    for group in rng.sample(["Equities", "Technology", "Funds"], rng.randint(1, 3)):
        positions = [make_position(rng, names.pop(), columns) for _ in range(rng.randint(1, 3))]
        members = [row for its_counted, _ in positions for row in its_counted]
        if style in ("headings", "both"):
            rows.append({"name": group})
        if style == "headings with sums" and "quantity" in columns:
            rows.append(make_sum(group, members))
        rows += [row for _, its_rows in positions for row in its_rows]
        if style in ("subtotals", "both"):
            rows.append(
                make_sum(rng.choice([f"Total {group}", f"{group} Total", "Subtotal", ""]), members)
            )
        counted += members
    book = Counter()
    for row in counted:
        book[row["name"]] += row["value"]
    cash = rng.choice([0, 5000, 123.45])
    if cash:
        counted.append({"name": rng.choice(["Cash", "Cash & Cash Equivalents"]), "value": cash})
        rows.append(counted[-1])
    if rng.random() < 0.5:
        rows.append(make_sum(rng.choice(["Total", "Grand Total:"]), counted))
    gross = sum(row["value"] for row in counted) or 1
    return (
        [row | {"weight": 100 * row["value"] / gross} if "value" in row else row for row in rows],
        book,
        cash,
    )


def write_file(rng, path):
    """Write a book in a random layout, and return its value by name, and its cash."""
    columns = [
        "name",
        *rng.choice([["value"], ["quantity", "value"], *[["quantity", "price", "value"]] * 3]),
    ]
    columns += rng.choice([[], [], ["cost", "gain"], ["paid", "cost", "gain"]])
    columns += [column for column in ("weight", "acquired") if rng.random() < 0.3]
    if rng.random() < 0.5:
        rng.shuffle(columns)
    rows, book, cash = make_rows(rng, columns)
    separator = rng.choice(",;\t")
    spec = rng.choice([".2f", ",.2f"])
    marks = str.maketrans(",.", ".,") if separator == ";" else {}

    def format_cell(cell):
        if isinstance(cell, str):
            return cell
        return format(cell, spec).translate(marks)

    is_foreign = "price" in columns and rng.random() < 0.4
    header = [
        TITLES[x][-1] if is_foreign else rng.choice(TITLES[x][:-1] or TITLES[x]) for x in columns
    ]
    lines = rng.choice([[], [["Positions as of 2024-01-31"], []]])
    lines += [header, *([format_cell(row.get(column, "")) for column in columns] for row in rows)]
    lines += rng.choice([[], [[], ["Prices are delayed by 15 minutes."]]])
    with path.open("w", encoding=rng.choice(["utf-8", "utf-8-sig", "utf-16"]), newline="") as file:
        csv.writer(file, delimiter=separator).writerows(lines)
    return book, cash


@pytest.mark.slow
def test_a_book_is_read_rightly_or_refused(tmp_path):
    n_refused = 0
    for seed in range(N_FILES):
        path = tmp_path / f"{seed}.csv"
        book, cash = write_file(random.Random(seed), path)
        try:
            positions = read_positions(path)
        except tp.InputError:
            n_refused += 1
            continue
        assert positions.select("security")["size"].to_dict() == pytest.approx(dict(book)), path
        assert positions.select("cash")["size"].sum() == pytest.approx(cash), path
        ledger = positions.ledger
        assert ledger["amount"][ledger["counted"]].sum() == pytest.approx(book.total() + cash), path
    assert n_refused < 0.1 * N_FILES  # or refusing everything would pass
