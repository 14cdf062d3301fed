import gzip

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import tailparity as tp

CLEAN = "date,A,B\n2024-01-02,100,50\n2024-01-03,110,49\n2024-01-04,99,49\n"
RETURNS = [[0.1, -0.02], [-0.1, 0]]
BARS = "Data,O,Max,Min,Z\n" + "".join(
    f"2024-01-0{day},{11 + day % 2},13,10,{close}\n" for day, close in enumerate([10, 13] * 2, 1)
)


@pytest.fixture
def write(tmp_path):
    def to_file(content, name="prices.csv"):
        path = tmp_path / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return to_file


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        "\ufeff" + CLEAN.replace("\n", "\r\n"),
        "\n" + CLEAN.replace(",", " , ") + ",,\n",
        "date,A,B\n" + "\n".join(CLEAN.splitlines()[:0:-1]),
        CLEAN.replace("2024-01-", "202401"),
    ],
    ids=["clean", "windows", "padded", "newest first", "compact dates"],
)
def test_simple_returns_by_date(write, content):
    returns = tp.read_returns(write(content))
    assert_allclose(returns, RETURNS, atol=1e-15)
    assert list(returns) == ["A", "B"]
    assert list(returns.index) == list(pd.to_datetime(["2024-01-03", "2024-01-04"]))


def test_gzip_row_numbers_zones_and_returns(write):
    assert_allclose(tp.read_returns(write(gzip.compress(CLEAN.encode()), "p.csv.gz")), RETURNS)
    assert list(tp.read_returns(write("n,A\n1,5\n2,6\n")).index) == [2]
    zoned = write("d,A\n2024-03-29 00:00:00+01:00,5\n2024-04-02 00:00:00+02:00,6\n")
    assert tp.read_returns(zoned).index[0] == pd.Timestamp("2024-04-02")
    monthly = write("d,A\n2024-01,0.02\n2024-02,-0.01\n")
    assert tp.read_returns(monthly, kind="returns")["A"].tolist() == [0.02, -0.01]


def test_files_are_joined_before_returns_are_taken(write):
    other = write("date,C\n2024-01-02,10\n2024-01-04,12\n", "other.csv")
    returns = tp.read_returns(write(CLEAN), other)
    assert_allclose(returns[["A", "B"]], RETURNS)
    assert returns["C"].isna().all()  # a two-day move is not a daily return
    with pytest.raises(tp.InputError, match="Repeated asset names: C"):
        tp.read_returns(other, other)


@pytest.mark.parametrize("mark", ["", ".", "null", "NA", "#N/A N/A"])
def test_missing_prices_stay_missing(write, mark):
    assert_allclose(
        tp.read_returns(write(CLEAN.replace("110", mark))), [[np.nan, -0.02], [np.nan, 0]]
    )


def test_a_bad_tick_is_named(write):
    with pytest.warns(tp.SuspectDataWarning, match="A at 2024-01-03"):
        tp.read_returns(write(CLEAN.replace("110", "11000")))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.replace("110", "0"), "A has 0 at 2024-01-03, but a price must be positive"),
        (CLEAN.replace("110", "-0.01"), "set kind to 'returns'"),
        (CLEAN.replace("110", "abc"), "A has 'abc' at 2024-01-03"),
        (CLEAN.replace("110", "inf"), "A has 'inf'"),
        (CLEAN.replace("110", '"1,100"'), "not a number"),
        (CLEAN.replace("110", "110,5"), "Line 3 has 4 cells"),
        (CLEAN.replace("01-03", "01-02"), "Repeated dates: 2024-01-02"),
        (CLEAN.replace("2024-01-03", "03/01/2024"), "'03/01/2024' .* not a date"),
        (CLEAN.replace(",B", ",A"), "Repeated asset names: A"),
        (CLEAN.replace(",B", ","), "Column 3 has no name"),
        (CLEAN.replace(",", ";"), "separated by commas"),
        (CLEAN.partition("\n")[2], "Add a header"),
        (CLEAN.encode("utf-16"), "UTF-8"),
        (CLEAN.encode("utf-16-le"), "UTF-8"),
        ("Date,Open,High,Close\n2024-01-02,1,3,2\n2024-01-03,1,3,2\n", "one security"),
        (CLEAN.replace("A,B", "Close,Volume"), "one security"),
        (BARS, "one security"),
        ("date,A\n2024-01-02,1\n", "needs two"),
        ("", "no rows"),
    ],
)
def test_what_could_be_misread_is_refused(write, content, message):
    with pytest.raises(tp.InputError, match=rf"prices\.csv: .*{message}"):
        tp.read_returns(write(content))


def test_prices_and_percentages_are_not_taken_for_returns(write):
    with pytest.raises(tp.InputError, match="set kind to 'prices'"):
        tp.read_returns(write(CLEAN), kind="returns")
    with pytest.raises(tp.InputError, match="as fractions"):
        tp.read_returns(write("d,A\n2024-01-02,1.2\n2024-01-03,-2.5\n"), kind="returns")
