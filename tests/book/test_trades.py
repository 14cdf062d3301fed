"""From a book to orders."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import tailparity as tp

BOOK = tp.Book({"A": 60_000, "B": 30_050}, cash=9950)
PRICES = {"A": 200, "B": 50, "C": 70}


def test_a_worked_example():
    found = BOOK.trades({"A": 0.5, "C": 0.5}, prices=PRICES, lot=10, cost_bps=10)
    assert found.shares.to_dict() == {
        "A": -50,
        "C": 710,
        "B": -601,
    }  # an exit takes the odd lot too
    assert found.cost == pytest.approx(10 + 49.7 + 30.05)
    assert found.cash == pytest.approx(9950 + 10_000 - 49_700 + 30_050 - 89.75)
    assert "Sold, as the target lacks them: B" in repr(found)


def test_without_lots_the_weights_are_met_after_costs():
    found = BOOK.trades({"A": 0.2, "B": 0.7}, cost_bps={"A": 50})
    after = found.to_frame()["after"]
    assert (after / (after.sum() + found.cash)).tolist() == pytest.approx([0.2, 0.7])
    assert found.cost == pytest.approx(0.005 * (60_000 - after["A"]))


@given(st.integers(0, 10**6), st.sampled_from([0, 1, 100]), st.sampled_from([0, 25]))
def test_lots_are_whole_money_is_kept_and_cash_is_not_overdrawn(seed, lot, cost):
    generator = np.random.default_rng(seed)
    prices = pd.Series(generator.uniform(5, 500, 5))
    book = tp.Book(pd.Series(generator.integers(0, 900, 5)), 1000, unit="shares", prices=prices)
    found = book.trades(
        pd.Series(generator.dirichlet(np.ones(5))), prices=prices, lot=lot, cost_bps=cost
    )
    table = found.to_frame()
    assert not lot or (table["shares"] % lot == 0).all()
    assert table["after"].sum() + found.cash + found.cost == pytest.approx(book.value)
    assert min(found.cash, table["after"].min()) > -0.01
    assert (table["after"] - table["target"]).abs().max() < 2 * lot * prices.max() + 1e-6


def test_a_levered_target_borrows_and_a_short_one_sells():
    found = BOOK.trades({"A": 1.5, "B": -0.2}, prices=PRICES)
    assert (found.shares.tolist(), found.cash) == ([450, -1001], pytest.approx(-30_000))
    assert "30,000.00 borrowed, 30% of the wealth" in repr(found)
    assert "borrowed" not in repr(BOOK.trades({"A": 1}, prices=PRICES))


def test_an_exit_sells_the_shares_that_the_export_has(tmp_path):
    (tmp_path / "held.csv").write_text(
        "Symbol,Quantity,Market Value\nBRK.B,100,30000\nA,50,10000\n"
    )
    book = tp.read_book(tmp_path / "held.csv")
    assert book.trades({"BRK-B": 0, "A": 1}, prices={"BRK-B": 310, "A": 200}).shares.tolist() == [
        -100,
        155,
    ]
    with pytest.warns(tp.DoubtfulResultWarning, match=r"prices of BRK.B"):
        assert book.trades({"A": 1}, prices={"BRK-B": 200, "A": 200}).shares["BRK.B"] == -100
    with pytest.raises(tp.InputError, match=r"BRK.B is 0.25 times"):
        book.trades({"A": 1}, prices={"BRK-B": 75, "A": 200})


def test_what_is_left_out_is_not_traded_and_a_proxy_is_refused():
    kept = BOOK.without(["B"])
    assert kept.weights == pytest.approx({"A": 60_000 / 69_950})
    assert kept.trades({"A": 1}).to_frame()["trade"].to_dict() == pytest.approx({"A": 9950})
    with pytest.raises(tp.InputError, match="B is left out"):
        kept.trades({"B": 1})
    assert "B (30,050) as C" in repr(BOOK.mapped({"B": "C"}).trades({"A": 1}))
    for proxy in ["C", 2], "A":
        with pytest.raises(tp.InputError, match="B is mapped to a proxy"):
            BOOK.mapped({"B": proxy}).trades({"A": 1})


@pytest.mark.parametrize(
    ("target", "options", "words"),
    [
        ({"A": 60, "B": 40}, {}, "made of weights"),
        ({"D": 1}, {"prices": PRICES}, "no price for D"),
        ({"A": 1}, {"lot": 10}, "Lots need prices"),
        ({"A": 1}, {"cost_bps": -1}, "negative"),
        ({"A": 1}, {"prices": PRICES, "lot": {"Z": 5}}, "unknown: Z"),
    ],
)
def test_faults_are_named(target, options, words):
    with pytest.raises(tp.InputError, match=words):
        BOOK.trades(target, **options)


def test_the_file_adds_up_and_replaces_only_its_own_kind(tmp_path):
    found = BOOK.trades({"=A": 0.5, "B": 0.5}, prices=PRICES | {"=A": 30}, cost_bps=5)
    for _ in range(2):
        found.to_csv(tmp_path / "orders.csv")
    table = pd.read_csv(tmp_path / "orders.csv", index_col=0)
    assert table.index.tolist() == ["'=A", "B", "A", "(cash)"]
    assert table["present"].sum() == pytest.approx(
        table["after"].sum() + table["cost"].sum(), abs=0.03
    )
    (tmp_path / "mine.csv").write_text("a,b\n")
    with pytest.raises(tp.InputError, match="is no list of trades"):
        found.to_csv(tmp_path / "mine.csv")


def test_orders_that_are_under_half_a_lot_are_noted():
    book = tp.Book({"A": 400}, cash=600)
    options = {"prices": {"A": 100, "B": 30}, "lot": 100}
    trades = book.trades({"A": 0.5, "B": 0.5}, **options)
    assert not trades.shares.any()
    assert "No order for A, B: each would be under half a lot" in " ".join(repr(trades).split())
    options["lot"] = {"B": 100}
    assert "No order for B:" in repr(book.trades({"A": 0.5, "B": 0.5}, **options))
    assert "No order" not in repr(book.trades({"A": 0.4, "B": 0}, **options))
