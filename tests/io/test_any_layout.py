"""A known table, written in random ways, is read back or refused. It is never misread."""

import gzip
import io

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import tailparity as tp
from tailparity._core.errors import collect_warnings
from tailparity.io.tables._text import read_regular_text

DATES = pd.bdate_range("2023-12-04", periods=30)
STEPS = np.random.default_rng(0).normal(0, 0.01, (30, 3))
PRICES = pd.DataFrame(
    (np.exp(STEPS.cumsum(0)) * [1200, 48, 7]).round(4), DATES, ["AAA", "Bé", "C C"]
)
GERMAN = {12: "Dezember", 1: "Januar"}
FORMS = "%F|%Y%m%d|%d/%m/%Y|%m/%d/%y|%d.%m.%Y|%d-%b-%y|%b %d, %Y|%F 16:00:00-05:00|%Y.%m.%d|%d%b%Y"
SPELLINGS = [
    *(lambda x, form=form: x.strftime(form) for form in FORMS.split("|")),
    lambda x: f"{x:%Y%m%d}T160000",
    lambda x: f"{x:%Y. %m. %d.}",
    lambda x: f"{x.year}年{x.month}月{x.day}日",
    lambda x: f"{x.day}. {GERMAN[x.month]} {x.year}",
    lambda x: (x - pd.Timestamp("1899-12-30")).days,
    lambda x: int(x.timestamp()),
    lambda x: int(x.timestamp()) * 1000,
]


@st.composite
def frames(draw):
    """Wide or long, with the dates whole or in parts, and the columns in any order."""
    case = draw(st.sampled_from([str.lower, str.upper, str.title]))
    table = PRICES
    if draw(st.booleans()):
        names = draw(st.sampled_from(["ticker", "stock_symbol", "ISIN", "what"]))
        values = draw(st.sampled_from(["close", "adj_close", "PX_LAST", "Schlusskurs"]))
        table = table.melt(var_name=case(names), value_name=case(values), ignore_index=False)
        extras = {"volume": np.arange(90) * 7919 % 1000 + 1, "open": table.iloc[:, 1] + 1}
        extras |= {"currency": "USD", "listing date": "1999-01-04"}
        chosen = draw(st.lists(st.sampled_from([*extras]), unique=True))
        table = table.assign(**{case(x): extras[x] for x in chosen})
        table = table.sort_index(kind="stable") if draw(st.booleans()) else table
    table = table[:: draw(st.sampled_from([1, -1]))]
    if draw(st.integers(0, 5)):
        title = draw(st.sampled_from(["date", "trade_date", "Datum", "when"]))
        dates = {case(title): [*map(draw(st.sampled_from(SPELLINGS)), table.index)]}
    else:
        dates = {case(x): getattr(table.index, x) for x in ("year", "month", "day")}
    table = table.assign(**dates)
    return table[draw(st.permutations([*table]))]


@st.composite
def files(draw):
    table, separator = draw(frames()), draw(st.sampled_from(",;\t|"))
    text = table.to_csv(
        index=False,
        sep=separator,
        decimal="." if separator == "," else draw(st.sampled_from(".,")),
        quoting=draw(st.sampled_from([0, 1, 2])),
        lineterminator=draw(st.sampled_from(["\n", "\r\n"])),
    )
    text = draw(st.sampled_from(["", "My prices\n\n"])) + text
    text += draw(st.sampled_from(["", "\n", "\nSource: a vendor\n"]))
    content = text.encode(draw(st.sampled_from(["utf-8", "utf-8", "utf-8-sig", "utf-16"])))
    return draw(st.sampled_from([bytes, gzip.compress]))(content)


def assert_known_returns(found):
    assert (sorted(found), list(found.index)) == (sorted(PRICES), list(DATES[1:]))
    assert_allclose(found[PRICES.columns], PRICES.pct_change()[1:], atol=1e-14)


@given(files())
@pytest.mark.slow
def test_text(tmp_path, content):
    (tmp_path / "file").write_bytes(content)
    assert_known_returns(tp.read_returns(tmp_path / "file"))


@given(frames())
@pytest.mark.slow
def test_parquet(tmp_path, table):
    table.to_parquet(tmp_path / "file", index=False)
    assert_known_returns(tp.read_returns(tmp_path / "file"))


JUNK = [
    "",
    "NA",
    "nan",
    "C",
    "inf",
    "True",
    "1,5",
    "1e400",
    '"',
    "#",
    " 7 ",
    "5%",
    "2024-01-35",
    "92343E102",
    "\n",
]


@given(frames(), st.lists(st.tuples(st.integers(1, 29), st.integers(0, 2), st.sampled_from(JUNK))))
@pytest.mark.slow
def test_the_fast_path_gives_what_the_general_path_does(tmp_path, table, faults):
    rows = [line.split("\t") for line in table.to_csv(index=False, sep="\t").splitlines()]
    for row, column, cell in faults[:2]:
        rows[-row][column] = cell
    (tmp_path / "file").write_text("\n".join(map("\t".join, rows)), "utf-8")
    with collect_warnings():
        try:
            expected = tp.read_returns(tmp_path / "file", encoding="utf-8")  # the general path
        except tp.InputError:
            with pytest.raises(tp.InputError):
                tp.read_returns(tmp_path / "file")
            return
        assert_frame_equal(tp.read_returns(tmp_path / "file"), expected, check_exact=True)


@pytest.mark.parametrize("options", [{}, {"sep": ";", "decimal": ","}])
def test_clean_files_take_the_fast_path(options):
    layout = read_regular_text(io.BytesIO(PRICES.to_csv(**options).encode()), None)
    assert np.array_equal(np.column_stack(layout.columns[1:]), PRICES)


@pytest.mark.parametrize(
    "names",
    [["92343E102", "03783E100", "12345E10"], ["92343E102", "037833100", "594918104"]]
    + [[first, "7203", "6758"] for first in ("NA", "NAN", "92343E102")]
    + [["NA", "RY", "TD"]],
)
@pytest.mark.parametrize("title", ["ticker", "cusip", "what"])
def test_identifiers_that_look_like_numbers_or_gaps(tmp_path, names, title):
    prices = PRICES.set_axis(names, axis=1).rename_axis("date")
    table = prices.melt(var_name=title, value_name="close", ignore_index=False)
    for rows in table, table.sort_index(kind="stable"):
        rows.to_csv(tmp_path / "file")
        found = tp.read_returns(tmp_path / "file")
        assert_allclose(found[names], prices.pct_change()[1:], atol=1e-14)


@pytest.mark.parametrize("name", ["time", "timestamp", None])
@pytest.mark.parametrize("step", [1, -1])
def test_evenly_spaced_unix_times_in_parquet(tmp_path, name, step):
    seconds = pd.RangeIndex(1_700_006_400, 1_700_006_400 + 30 * 86400, 86400, name=name)
    PRICES.set_axis(seconds)[::step].to_parquet(tmp_path / "file")
    found = tp.read_returns(tmp_path / "file")
    assert found.index[0] == pd.Timestamp("2023-11-16")
    assert_allclose(found, PRICES.pct_change()[1:], atol=1e-14)
    PRICES.reset_index(names="date")[3:].to_parquet(tmp_path / "file")  # a range of row numbers
    assert list(tp.read_returns(tmp_path / "file")) == list(PRICES)


@pytest.mark.parametrize("start", ["1885-01-05", "1969-12-10", "1970-01-02", "1973-02-12"])
@pytest.mark.parametrize("spacing", ["B", "ME"])
@pytest.mark.parametrize("unit", ["s", "ms", "ns"])
def test_unix_times_around_1970(tmp_path, start, spacing, unit):
    dates = pd.date_range(start, periods=30, freq=spacing)
    times = (dates + pd.Timedelta(hours=14.5)).as_unit(unit).astype("int64")
    PRICES.set_axis(times).rename_axis("time").to_csv(tmp_path / "file")
    assert list(tp.read_returns(tmp_path / "file").index) == list(dates[1:])


@pytest.mark.parametrize(
    ("above", "below"),
    [
        ("High,1210.5,2024-01-03\nLow,1180.1,2023-12-06\n\n", ""),
        ("Summary\nStatistic,Value,Date\nBest day,2.1%,2024-01-03\n", ""),
        ("".join(f"Measure {x},1.5,2024-01-03,2.5\n" for x in "ABCDEFGHIJKLMN"), ""),
        ("Mean,1200.5,48.2,7.1\nStd,12.5,0.4,0.1\n", ""),
        ("", "Mean,1200.5,48.2,7.1\nStd. dev.,12.5,0.4,0.1\n"),
    ],
)
def test_statistics_above_the_table(tmp_path, above, below):
    header, _, body = PRICES.rename_axis("Date").to_csv(lineterminator="\n").partition("\n")
    (tmp_path / "file").write_text(f"{above}{header}\n{below}{body}", "utf-8")
    assert_known_returns(tp.read_returns(tmp_path / "file"))
