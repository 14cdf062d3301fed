"""Several funds in one file of positions."""

import pandas as pd
import pytest

from tailparity import InputError, io

HEADER = "Fund,Ticker,Quantity,Price,Value\n"
ALPHA = "Alpha,AAPL,10,100,1000\nAlpha,KO,20,50,1000\nAlpha,Cash,,,500\n"
BETA = "Beta,AAPL,-4,100,-400\nBeta,XOM,30,70,2100\nBeta,Cash,,,300\n"
SIZES = {
    "Alpha": {"AAPL": 1000, "KO": 1000, "Cash": 500},
    "Beta": {"AAPL": -400, "XOM": 2100, "Cash": 300},
}
TOTAL = {"AAPL": 600, "KO": 1000, "XOM": 2100, "Cash": 800}


@pytest.fixture
def write(tmp_path):
    def write(text):
        path = tmp_path / "held.csv"
        path.write_text(text)
        return path

    return write


def sizes(funds):
    return {name: fund.table["size"].to_dict() for name, fund in funds.by_name.items()}


def blank(rows, fund):
    return rows.replace(fund, "")


LAYOUTS = {
    "plain": ALPHA + BETA,
    "interleaved": "".join(
        a + b for a, b in zip(ALPHA.splitlines(True), BETA.splitlines(True), strict=True)
    ),
    "spellings": ALPHA.replace("Alpha,KO", "ALPHA ,KO") + BETA,
    "named totals": f"{ALPHA}Alpha Total,,,,2500\n{BETA}Beta Total,,,,2000\nGrand Total,,,,4500\n",
    "blank totals": f"{ALPHA},Total,,,2500\n{BETA},Total,,,2000\n,Total,,,4500\n",
    "total first": f",Total,,,4500\n{ALPHA}{BETA}",
    "headings": f"Alpha,,,,\n{blank(ALPHA, 'Alpha')}Beta,,,,\n{blank(BETA, 'Beta')},Total,,,4500\n",
    "summed headings": f"Alpha,,,,2500\n{blank(ALPHA, 'Alpha')}Beta,,,,2000\n{blank(BETA, 'Beta')}",
    "merged cells": f"Alpha{blank(ALPHA, 'Alpha')},Total,,,2500\nBeta{blank(BETA, 'Beta')}",
    "two tables": f"{ALPHA}\n{HEADER}{BETA}",
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_funds_are_divided_and_added(write, layout):
    funds = io.read_funds(write(HEADER + LAYOUTS[layout]), by="fund")
    assert sizes(funds) == SIZES
    assert funds.total.table["size"].to_dict() == TOTAL
    ledger = funds.total.ledger
    assert ledger["amount"][ledger["counted"]].sum() == 4500
    is_guessed = any("held by Beta" in guess for guess in funds.by_name["Beta"].guesses)
    assert is_guessed == (layout in ("headings", "summed headings", "merged cells"))


def test_a_fund_is_as_in_a_file_of_its_own(write):
    beta = io.read_funds(write(HEADER + ALPHA + BETA), by="Fund").by_name["Beta"]
    alone = io.read_positions(write(HEADER + BETA))
    pd.testing.assert_frame_equal(beta.table, alone.table)
    assert beta.ledger.index.tolist() == [1, 5, 6, 7]
    assert beta.ledger.to_numpy()[1:].tolist() == alone.ledger.to_numpy()[1:].tolist()
    assert beta.guesses == alone.guesses == ()


@pytest.mark.parametrize(
    ("rows", "by", "message"),
    [
        (ALPHA + BETA, "Fnud", "no column Fnud .* Did you mean Fund"),
        (ALPHA + BETA, "Owner", "Its columns are Fund, Ticker"),
        (f"{ALPHA},GE,1,9,9\n{BETA}", "Fund", "--row 5=skip +it names no fund"),
        (f"{ALPHA}Alpha Total,,,,2600\n{BETA}", "Fund", "total of 2,600"),
        (f"{ALPHA}{BETA},Total,,,4600\n", "Fund", "4,600.00, but the positions come to 4,500"),
    ],
)
def test_doubts_are_refused(write, rows, by, message):
    with pytest.raises(InputError, match=message):
        io.read_funds(write(HEADER + rows), by=by)


def test_a_heading_over_several_funds_is_over_each(write):
    text = "Fund,Ticker,Value\n,Long,\nA,KO,9\nB,KO,7\n,Short,\nA,GE,2\nB,GE,3\n"
    funds = io.read_funds(write(text), by="Fund")
    assert sizes(funds) == {"A": {"KO": 9, "GE": -2}, "B": {"KO": 7, "GE": -3}}


def test_cash_outside_of_the_tables(write):
    held = "Account,Ticker,Value\n1,KO,9\n1,GE,3\n2,KO,7\n\n"
    cash = "Account,Currency,Cash balance\n1,USD,5\n2,USD,6\n3,USD,4\n"
    funds = io.read_funds(write(held + cash), by="Account")
    assert sizes(funds) == {"1": {"KO": 9, "GE": 3, "Cash": 5}, "2": {"KO": 7, "Cash": 6}}
    assert funds.total.table["size"]["Cash"] == 15
    assert funds.notes == ("3 holds only cash, and has no report.",)
    with pytest.raises(InputError, match="names no fund"):
        io.read_funds(write("Total cash:,11\n" + held), by="Account")


def test_weights_are_each_funds_own_and_are_not_added(write):
    path = write("Portfolio,Ticker,Weight %\nA,KO,60\nA,GE,40\nB,KO,100\n")
    funds = io.read_funds(path, by="Portfolio")
    assert sizes(funds) == {"A": {"KO": 0.6, "GE": 0.4}, "B": {"KO": 1}}
    assert funds.total is None
    assert "weights do not show" in funds.notes[0]
    with pytest.raises(InputError, match=r"cannot be added.* --by Portfolio"):
        io.read_positions(path)


@pytest.mark.parametrize("title", ["Currency", "Base currency"])
def test_funds_in_different_currencies_are_not_added_unconverted(write, title):
    path = write(f"Fund,Ticker,Value,{title}\nA,SAP,60,EUR\nA,BMW,40,EUR\nB,KO,70,USD\n")
    funds = io.read_funds(path, by="Fund")
    assert [fund.currency for fund in funds.by_name.values()] == ["EUR", "USD"]
    assert funds.total is None
    assert "A in EUR, B in USD" in funds.notes[0]
    total = io.read_funds(path, by="Fund", currency="EUR").total
    assert total.table["size_currency"].to_dict() == {"SAP": "", "BMW": "", "KO": "USD"}
    with pytest.raises(InputError, match="in EUR and USD"):
        io.read_positions(path)


@pytest.mark.parametrize("title", ["Fund", "Portfolio", "Account", "Fund name"])
def test_funds_that_are_added_unasked_are_named(write, title):
    export = io.read_positions(write(HEADER.replace("Fund", title) + ALPHA + BETA))
    assert export.table["size"].to_dict() == TOTAL
    (guess,) = export.guesses
    assert "Alpha, Beta, which are added together" in guess
    assert f"--by {title}" in guess.replace("'", "")


@pytest.mark.parametrize(
    "text", ["Fund,Value\nOne,5\nOne,6\nTwo,7\n", "Ticker,Fund,Value\nA,One,5\nB,Two,7\n"]
)
def test_funds_that_are_held_are_positions(write, text):
    export = io.read_positions(write(text))
    assert len(export.table) == 2
    assert export.guesses == ()
