"""The history of reports: what it keeps, that it loses nothing, and the command's daily run."""

import hashlib
import json
import shutil
import signal
import sqlite3
import subprocess
import sys
from contextlib import closing
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from typer.testing import CliRunner

import tailparity as tp
from tailparity.book import _database
from tailparity.cli import app

GAUSSIAN = tp.GaussianEstimator()
QUICK = {"horizons": [1], "backtest": 0}
STORED = Path(__file__).parent / "history-format-1.db"
DAYS = ["2022-12-21", "2022-12-22", "2022-12-23", "2022-12-27", "2022-12-28"]


@pytest.fixture(scope="module")
def prices(stocks):
    table = 100 * (1 + stocks[["AAPL", "JPM", "KO", "XOM"]][-300:]).cumprod()
    return table.rename_axis("date")


@pytest.fixture(scope="module")
def market(prices):
    return make_market(prices)


def make_market(prices):
    walk = np.log(prices["XOM"] / 100)
    return tp.Market(
        prices,
        currencies=dict.fromkeys(prices, "USD"),
        fx=pd.DataFrame({"EURUSD": 1.1 * (prices["KO"] / prices["JPM"]) ** 0.2}),
        zero_curves={"USD": pd.DataFrame({"1Y": 0.02 + walk / 50, "10Y": 0.03 + walk**2 / 50})},
        implied_vols=pd.DataFrame({"AAPL": 30 / prices["AAPL"]}),
    )


INSTRUMENTS = {
    "puts": tp.Option("AAPL", -30, "put", 90, "2023-02-17", european=True),
    "note": tp.Bond(1e5, 0.03, "2030-05-15", "USD"),
    "hedge": tp.FXForward(("EUR", 9e4), ("USD", 1e5), "2023-03-15"),
}
FUND = tp.Book({"KO": 50_000, **INSTRUMENTS}, currency="EUR")


def record(history, book, market, date, **options):
    report = book.report(market.until(date), GAUSSIAN, history=history, **QUICK, **options)
    history.record(report)
    return report


@pytest.fixture
def history(tmp_path):
    return tp.RiskHistory(tmp_path / "risk.db")


def test_published_var_meets_the_pnl_of_the_book_that_was_held(history, prices):
    market = tp.Market(prices)
    books = [{"AAPL": 9000, "KO": -2000}, {"AAPL": 9000, "JPM": 5000}, {"JPM": 9000}]
    dates = [DAYS[0], DAYS[1], DAYS[4]]
    actual = pd.Series([-1e5, 7.0], pd.to_datetime(DAYS[1:3]))
    reports = [
        record(history, tp.Book(held), market, date, actual_pnl=actual[:date])
        for held, date in zip(books, dates, strict=True)
    ]
    returns = prices.pct_change()
    table = reports[-1].published
    assert table["next_date"].tolist() == DAYS[1:3]
    assert table["var"].tolist() == [report.risk["var"][0] for report in reports[:2]]
    assert table["held_pnl"].tolist() == pytest.approx(
        [returns.loc[DAYS[k + 1], [*books[k]]] @ pd.Series(books[k]) for k in range(2)]
    )
    assert reports[-1].published_backtests["actual"].breaches.tolist() == [True, False]
    assert "the fund in fact lost 100,000, which breaches the VaR" in repr(reports[1])
    stored = history.tables()["backtest"]
    np.testing.assert_allclose(
        stored[["held_pnl", "actual_pnl"]][:2], table[["held_pnl", "actual_pnl"]]
    )


def test_instruments_that_were_sold_are_revalued_in_full(history, market, prices):
    record(history, FUND, market, DAYS[2])
    report = record(history, tp.Book({"KO": 1e5}, currency="EUR"), market, DAYS[3])
    instruments = tp.Book(INSTRUMENTS, currency="EUR")
    before, after = (instruments.valuation(market.until(x))["value"].sum() for x in DAYS[2:4])
    in_euros = prices["KO"] / (prices["KO"] / prices["JPM"]) ** 0.2
    stock = 50_000 * (in_euros[DAYS[3]] / in_euros[DAYS[2]] - 1)
    assert report.published["held_pnl"].item() == pytest.approx(after - before + stock)


def test_a_pnl_that_the_prices_cannot_give_is_named_and_found_later(history, prices):
    record(history, tp.Book({"KO": 100, "XOM": 50}), tp.Market(prices), DAYS[0])
    with pytest.warns(tp.DoubtfulResultWarning, match="The market lacks XOM"):
        report = record(history, tp.Book({"KO": 100}), tp.Market(prices[["KO"]]), DAYS[1])
    assert "is unknown: XOM needs the prices of XOM" in repr(report)
    report = record(history, tp.Book({"KO": 100}), tp.Market(prices), DAYS[2])
    assert report.published["held_pnl"].notna().all()


def test_a_late_price_is_named_and_mends_the_held_pnl_when_it_comes(history, prices):
    book = tp.Book({"KO": 1000, "XOM": 50})
    record(history, book, tp.Market(prices), DAYS[0])
    late = prices.assign(XOM=prices["XOM"][: DAYS[0]])
    report = book.report(tp.Market(late).until(DAYS[1]), history=history, **QUICK)
    history.record(report)
    assert "But XOM had no level, and counts as unmoved" in repr(report)
    assert f"There is no level of XOM for {DAYS[1]}" in repr(report)
    record(history, book, tp.Market(prices), DAYS[2])
    moves = prices.pct_change().loc[DAYS[1]]
    first = history.tables()["backtest"].iloc[0]
    assert first["held_pnl"] == pytest.approx(1000 * moves["KO"] + 50 * moves["XOM"])
    assert first["note"] == ""


def test_the_usual_slips_are_warned_of(history, prices, tmp_path):
    market = tp.Market(prices)
    record(history, tp.Book({"KO": 600, "XOM": 400}), market, DAYS[0], name="Global")
    old = prices.loc[DAYS[0]]
    rows = f"KO,6,{6 * old['KO']}\nXOM,2,{2 * old['XOM']}\n"
    (tmp_path / "held.csv").write_text(f"ticker,shares,value\n{rows}")
    slips = {
        "was worth 1,000.00": (tp.Book({"KO": 0.6, "XOM": 0.4}), "Global"),
        "starts the fund global": (tp.Book({"KO": 600}), "global"),
        "starts the fund Book": (tp.Book({"KO": 600}), None),
        f"valued at the prices of {DAYS[0]}": (tp.read_book(tmp_path / "held.csv"), "Other"),
    }
    for words, (book, name) in slips.items():
        with pytest.warns(tp.DoubtfulResultWarning, match=words):
            book.report(market.until(DAYS[3]), GAUSSIAN, history=history, name=name, **QUICK)
    copied = prices.copy()
    copied.iloc[-1] = copied.iloc[-2]
    rates = pd.DataFrame({"EURUSD": 1.1 * (prices["KO"] / prices["JPM"]) ** 0.2})
    market = tp.Market(copied, currencies=dict.fromkeys(prices, "USD"), fx=rates)
    with pytest.warns(tp.DoubtfulResultWarning, match="No price has moved"):
        tp.Book({"KO": 600, "XOM": 400}, currency="EUR").report(market, GAUSSIAN, **QUICK)


def test_an_option_on_its_last_day_is_cash_and_no_exposure(market, prices):
    put = tp.Option("AAPL", -10, "put", prices["AAPL"].iloc[-1] + 5, DAYS[-1], european=True)
    book = tp.Book({"KO": 50_000, "put": put}, currency="USD")
    report = book.report(market, GAUSSIAN, limits="net >= 1000", **QUICK)
    assert report.limits["figure"].item() == 50_000
    assert report.to_dict()["cash"] == pytest.approx(-5000)


def test_a_limit_on_a_currency_is_on_the_net_exposure_to_it(market):
    report = FUND.report(market, GAUSSIAN, limits="exposure(USD) <= 1m", **QUICK)
    values = FUND.valuation(market)
    dollars = values["value"].drop("hedge").sum() + values["exposure"]["hedge"]
    assert report.limits["figure"].item() == pytest.approx(abs(dollars))


def test_the_same_fund_and_date_is_replaced_and_stays_on_record(history, prices):
    market = tp.Market(prices)
    record(history, tp.Book({"KO": 100}), market, DAYS[0])
    record(history, tp.Book({"KO": 100}), market, DAYS[1])
    record(history, tp.Book({"XOM": 900}), market, DAYS[1], name="Other")
    again = record(history, tp.Book({"KO": 150}), market, DAYS[1])
    assert again.previous_date == DAYS[0]
    tables = history.tables()
    assert tables["runs"]["replaced"].notna().tolist() == [False, True, False, False]
    assert tables["positions"]["value"].tolist() == [100, 150, 900]
    with pytest.warns(tp.DoubtfulResultWarning, match="shares no position"):
        record(history, tp.Book({"JPM": 100}), market, DAYS[2])


@pytest.mark.slow
def test_filling_gives_what_daily_runs_would_have(history, prices, tmp_path):
    market = tp.Market(prices)
    books = {date: tp.Book({"KO": 100 + 50 * k, "JPM": 70}) for k, date in enumerate(DAYS)}
    daily = tp.RiskHistory(tmp_path / "daily.db")
    for date, book in books.items():
        record(daily, book, market, date)
    record(history, books[DAYS[0]], market, DAYS[0])
    assert history.fill(books, market, GAUSSIAN, horizons=[1]) == DAYS[1:]
    assert history.fill(books, market, GAUSSIAN, horizons=[1]) == []
    filled = history.tables()
    assert filled.pop("runs")["backfilled"].tolist() == [False, True, True, True, True]
    for name, table in filled.items():
        pd.testing.assert_frame_equal(table, daily.tables()[name])


def test_actual_pnl_with_losses_as_positive_numbers_is_doubted(history, prices):
    market = tp.Market(prices)
    book = tp.Book({"KO": 1000})
    history.fill(book, market, GAUSSIAN, since="2022-12-20", horizons=[1], stressed=None)
    losses = -1000 * prices["KO"].pct_change()
    with pytest.warns(tp.DoubtfulResultWarning, match="1 times as large, .* is -1.00"):
        record(history, book, market, DAYS[-1], actual_pnl=losses)


def test_one_book_of_options_is_not_taken_back_in_time(history, market):
    with pytest.raises(tp.InputError, match="puts, note, hedge fit one date only"):
        history.fill(FUND, market, since=DAYS[0])


def write_stored_example(path, prices):
    history = tp.RiskHistory(path)
    for date in DAYS[:2]:
        record(history, FUND, make_market(prices), date, name="Fund", limits="var(0.99) <= 9000")


def test_a_history_of_format_1_opens_and_goes_on(market, prices, tmp_path):
    write_stored_example(tmp_path / "new.db", prices)
    old, new = (
        record(tp.RiskHistory(path), FUND, market, DAYS[2], name="Fund")
        for path in (shutil.copy(STORED, tmp_path), tmp_path / "new.db")
    )
    assert old.published["held_pnl"].tolist() == pytest.approx(new.published["held_pnl"].tolist())
    assert old.change["positions"] == pytest.approx(new.change["positions"], rel=0.05)
    tables = tp.RiskHistory(tmp_path / STORED.name).tables()
    assert tables["runs"]["date"].tolist() == [*pd.to_datetime(DAYS[:3])]
    assert tables["limits"]["bound"].tolist() == [9000, 9000]


def test_another_file_is_refused_untouched(tmp_path):
    theirs = tmp_path / "theirs.db"
    with closing(sqlite3.connect(theirs)) as database:
        database.executescript("PRAGMA journal_mode = WAL; CREATE TABLE runs (x)")
    newer = Path(shutil.copy(STORED, tmp_path))
    with closing(sqlite3.connect(newer)) as database:
        database.execute("PRAGMA user_version = 2")
    (tmp_path / "prices.csv").write_text("date,KO\n")
    before = {x: x.read_bytes() for x in tmp_path.iterdir()}
    for path in before:
        with pytest.raises(tp.InputError, match="It was not changed"):
            tp.RiskHistory(path)
    assert tp.RiskHistory(tmp_path / "new.db").tables()["runs"].empty
    assert {x: x.read_bytes() for x in tmp_path.iterdir()} == before


def test_a_full_disk_loses_nothing(history, prices, monkeypatch):
    market = tp.Market(prices)
    record(history, tp.Book({"KO": 100}), market, DAYS[0])
    before = history.path.read_bytes()
    connect = _database._connect

    def connect_without_room(path):
        connection = connect(path)
        connection.thing.execute("PRAGMA max_page_count = 1")  # which leaves it its present size
        return connection

    monkeypatch.setattr(_database, "_connect", connect_without_room)
    with pytest.raises(tp.InputError, match=r"disk is full\), and is as it was"):
        record(history, tp.Book({"KO": 200}), market, DAYS[0], inputs={"x" * 20_000: ""})
    assert history.path.read_bytes() == before


WRITER = """
import os, resource, signal, sys
import tailparity as tp
from tailparity.book import _entries
mode, name = sys.argv[1:]
history = tp.RiskHistory("risk.db")
report = tp.Book({"KO": 200}).report(
    tp.read_market("prices.csv"), tp.GaussianEstimator(), horizons=[1], backtest=0,
    history=history, name=name, inputs={"x" * 200_000: ""},
)
write = _entries.write_entry
def write_and_die(database, *arguments, **options):
    database.execute("PRAGMA cache_size = 1")  # so that the half-made run reaches the file
    write(database, *arguments, **options)
    os.kill(os.getpid(), signal.SIGKILL)
if mode == "die":
    _entries.write_entry = write_and_die
if mode == "cramped":
    resource.setrlimit(resource.RLIMIT_FSIZE, (150_000, 150_000))
print("ready", flush=True)
sys.stdin.readline()
for _ in range(15):
    history.record(report)
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="It needs signals and resource limits.")
def test_killed_cramped_and_simultaneous_runs_lose_nothing(history, prices, tmp_path):
    prices.to_csv(tmp_path / "prices.csv")
    record(history, tp.Book({"KO": 100}), tp.Market(prices), DAYS[-1], name="A")
    before = history.path.read_bytes()
    pipes = dict.fromkeys(["stdin", "stdout", "stderr"], subprocess.PIPE)
    killed, cramped, *rivals = (
        subprocess.Popen([sys.executable, "-c", WRITER, mode, "A"], cwd=tmp_path, **pipes)
        for mode in ("die", "cramped", "write", "write")
    )
    assert [x.stdout.readline() for x in (killed, cramped, *rivals)] == [b"ready\n"] * 4
    killed.communicate(b"\n")
    assert killed.returncode == -signal.SIGKILL
    assert history.path.read_bytes() != before
    assert history.tables()["positions"]["value"].tolist() == [100]
    assert b"cannot be written" in cramped.communicate(b"\n")[1]
    assert history.tables()["positions"]["value"].tolist() == [100]
    assert history.path.read_bytes() == before

    for rival in rivals:
        rival.stdin.write(b"\n")
        rival.stdin.flush()
    assert [rival.communicate()[1] for rival in rivals] == [b"", b""]
    runs = history.tables()["runs"]
    assert runs["replaced"].isna().tolist() == [False] * 30 + [True]


@pytest.fixture
def book(prices, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    prices.to_csv("prices.csv")

    def run(*options):
        quick = ["--model", "gaussian", "--horizon", "1", "--backtest", "0", "--format", "json"]
        result = CliRunner().invoke(app, ["book", "prices.csv", *quick, *options])
        return result, json.loads(result.stdout or "null")

    return run


def test_a_breach_writes_every_output_and_exits_with_3(book, prices):
    Path("monday.csv").write_text("ticker,value\nKO,6000\nXOM,4000\n")
    Path("tuesday.csv").write_text("ticker,value\nKO,10000\n")
    Path("pnl.csv").write_text(f'Date;P&L\n{DAYS[1]};"-1.234,50"\n')
    daily = ["--history", "risk.db", "--limit", "weight(KO) <= 70%", "--limit", "weight(XOM) <= 1"]
    result, first = book("--positions", "monday.csv", "--end", DAYS[0], *daily)
    assert result.exit_code == 0
    assert (first["change"], first["limits"][0]["status"]) == (None, "warning")

    outputs = ["--report", "today.html", "--workbook", "today.xlsx", "--actual-pnl", "pnl.csv"]
    result, second = book("--positions", "tuesday.csv", "--end", DAYS[1], *daily, *outputs)
    assert result.exit_code == 3, result.stderr
    assert second["limits"][0]["utilization"] == pytest.approx(1 / 0.7)
    change = second["risk"][0]["var"] - first["risk"][0]["var"]
    assert sum(second["change"].values()) == pytest.approx(change)
    (published,) = second["published"]
    moves = prices.pct_change().loc[DAYS[1]]
    assert published["held_pnl"] == pytest.approx(6000 * moves["KO"] + 4000 * moves["XOM"])
    assert published["actual_pnl"] == -1234.5
    assert len(tp.RiskHistory("risk.db").tables()["runs"]) == 2
    assert "limits" in openpyxl.load_workbook("today.xlsx").sheetnames

    page = Path("today.html").read_text()
    assert page.count("<img") == 4
    assert page.index("over its limit of 70%") < page.index("<img")
    digests = {x["name"]: x["sha256"] for x in second["audit"]["inputs"]}
    for name in ("prices.csv", "tuesday.csv", "pnl.csv"):
        assert digests[name] == hashlib.sha256(Path(name).read_bytes()).hexdigest()
        assert digests[name] in page
    assert second["audit"]["version"] == tp.__version__


@pytest.mark.slow
def test_several_funds_over_several_dates_in_one_command(book):
    for k, date in enumerate(DAYS[:3]):
        rows = f"A,KO,{6000 + k},Staples\nA,JPM,1000,Banks\nB,KO,-6000,Staples\nB,XOM,9000,Oil\n"
        Path(f"held-{date}.csv").write_text(f"fund,ticker,value,sector\n{rows}")
    options = ["--by", "fund", "--history", "risk.db", "--since", DAYS[0], "--shock", "Banks=-10%"]
    options += ["--limit", "B: gross <= 200%", "--limit", "weight(Banks) <= 50%"]
    result, content = book("--positions", "held-{date}.csv", *options, "--report", "all.xlsx")
    assert result.exit_code == 3, result.stderr
    funds = content["funds"]
    assert [funds[x]["breached"] for x in "AB"] == [False, True]
    assert (content["gross"], funds["B"]["gross"]) == (10_002, 15_000)
    gains = [x["stress"][0]["gain"] for x in (content, funds["A"], funds["B"])]
    assert gains[0] == pytest.approx(gains[1] + gains[2])
    assert len(tp.RiskHistory("risk.db").tables()["runs"]) == 9

    Path("a.csv").write_text("ticker,value\nKO,6002\nJPM,1000\n")
    _, alone = book("--positions", "a.csv", "--end", DAYS[2])
    assert funds["A"]["risk"] == alone["risk"]
