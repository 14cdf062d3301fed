"""No file is lost: not someone else's, not to an error, and not to a link."""

import base64
import io
import os
import re
import stat
import sys
from datetime import timedelta, timezone
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from dateutil import tz
from matplotlib import font_manager
from sklearn.pipeline import make_pipeline

import tailparity as tp
from tailparity._core.jit import compiled
from tailparity.cli import _output, app

LAW = tp.Gaussian(0, np.eye(2))
posix = pytest.mark.skipif(os.name != "posix", reason="needs links, pipes and modes")


@pytest.fixture(autouse=True)
def _here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize(
    ("option", "content"),
    [
        ("--save", '{"AAPL": 100}'),
        ("--save", '{"tailparity": "my notes on it"}'),
        ("--report", "<trades/>"),
        (
            "--report",
            '<!doctype html>\n<html lang="en">\n<meta charset="utf-8"><title>Mine</title>',
        ),
    ],
)
def test_someone_else_s_file_stays(allocate, option, content):
    Path("theirs").write_text(content)
    result = allocate(f"{option} theirs")
    assert (result.exit_code, "exists, and is no" in result.stderr) == (2, True)
    assert Path("theirs").read_text() == content


def test_our_own_files_are_replaced_only_by_a_run_that_works(allocate):
    outputs = "--model gaussian --rule frontier --points 2 --save law --report page"
    assert allocate(f"{outputs} --end 2020").exit_code == 0
    before = [Path(x).read_text() for x in ("law", "page")]
    assert allocate(f"{outputs} --upper 0.1").exit_code == 1
    assert [Path(x).read_text() for x in ("law", "page")] == before
    assert allocate(outputs).exit_code == 0
    assert not {Path(x).read_text() for x in ("law", "page")} & {*before}
    assert sorted(os.listdir()) == ["law", "page", "prices.csv"]


@posix
def test_a_link_is_followed_and_a_mode_is_kept():
    tp.save(LAW, "real")
    os.chmod("real", 0o600)
    os.symlink("real", "link")
    tp.save(LAW.with_mean(1), "link")
    assert (Path("link").is_symlink(), stat.S_IMODE(os.stat("real").st_mode)) == (True, 0o600)
    assert tp.load("real") == LAW.with_mean(1)


@posix
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--save pipe", "a pipe"),
        ("--save .", "a folder"),
        ("--report loop", "loop"),
        ("--save absent/law", "cannot be written"),
        ("--save out --report ./out", "both name"),
        ("--save prices.csv", "is no saved law"),
        ("--level 0.99 --level=0.975", "--level is given as 0.99 and as 0.975"),
    ],
)
def test_what_is_refused_before_any_work(allocate, options, message):
    os.mkfifo("pipe")
    os.symlink("loop", "loop")
    result = allocate(options)
    assert (result.exit_code, message in result.stderr, "Read" in result.stderr) == (2, True, False)


def test_a_full_disk_under_the_output(allocate, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(_output, "_print_tables", full)
    result = allocate("--save law")
    assert (result.exit_code, "No space left" in result.stderr) == (2, True)
    assert os.listdir() == ["prices.csv"]


def test_a_reader_that_has_enough_costs_no_file(allocate, monkeypatch):
    def closed(_):
        raise BrokenPipeError

    monkeypatch.setattr(_output.Console, "_write_buffer", closed)
    assert allocate("--save law").exit_code == 0
    assert len(tp.load("law").assets) > 1


@pytest.mark.parametrize(
    "zone",
    [
        tz.gettz("Europe/Zurich"),
        tz.tzutc(),
        tz.tzoffset("IST", 19800),
        tz.tzlocal(),
        timezone(timedelta(hours=1), "CET"),
        timezone(timedelta(hours=-5), "desk"),
        timezone(timedelta(hours=9)),
    ],
    ids=str,
)
def test_any_zone_comes_back(zone):
    rows = pd.date_range("2024-03-28", periods=7, tz=zone)
    tp.save(tp.Empirical(pd.DataFrame(np.eye(7), rows)), "law")
    found = tp.load("law").returns.index
    assert [x.isoformat() for x in found] == [x.isoformat() for x in rows]
    assert isinstance(found, pd.DatetimeIndex)


class Plain:
    def fit(self, returns):
        return self


def test_what_is_no_law_gets_a_clear_error(stocks):
    model = tp.GaussianEstimator()
    for other in (
        tp.Strategy(model),
        tp.Strategy(model).fit(stocks),
        make_pipeline(model),
        Plain(),
        "x",
        1,
        [LAW],
        {},
        stocks,
        np.eye(2),
    ):
        with pytest.raises(tp.InputError, match="be saved"):
            tp.save(other, "law")
    assert not os.listdir()


def test_a_spoilt_cache_only_costs_a_compilation():
    def function():
        exec(
            compile(Path("spoilt.py").read_text(), Path("spoilt.py").absolute(), "exec"),
            names := {"__name__": __name__},
        )
        return compiled(names["double"])

    Path("spoilt.py").write_text("def double(x): return 2 * x")
    assert function()(1) == 2
    kept = [*Path(function().stats.cache_path).glob("spoilt*.nb?")]
    assert len(kept) == 2
    for path in kept:
        path.write_bytes(b"")
        assert function()(2) == 4
    for path in kept:
        path.unlink()
        path.mkdir()
    assert function()(3) == 6


@pytest.fixture
def japanese(prices):
    return prices.set_axis(["日立", "東芝", "ソニー"], axis=1)


@pytest.mark.parametrize("form", ["csv", "table"])
def test_names_that_the_code_page_lacks(japanese, monkeypatch, form):
    japanese.to_csv("prices.csv")
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(io.BytesIO(), "cp1252"))
    app(["risk", "prices.csv", "--format", form], standalone_mode=False)
    assert "ソニー" in sys.stdout.buffer.getvalue().decode()


def test_a_plot_finds_a_font_or_leaves_the_letters_to_the_browser(allocate, japanese, monkeypatch):
    shipped = [x for x in font_manager.fontManager.ttflist if "mpl-data" in x.fname]
    monkeypatch.setattr(font_manager.fontManager, "ttflist", shipped)
    law = tp.Gaussian(
        0, np.eye(2), assets=["\u2460\u24b6", "b"]
    )  # STIX has these, and DejaVu not both
    tp.plot_allocation(tp.risk_budgeting(law, tp.Volatility())).figure.savefig(io.BytesIO())
    with pytest.warns(tp.TailparityWarning, match="No font here has the letters"):
        tp.plot_allocation(
            tp.risk_budgeting(tp.Empirical(japanese.pct_change()[1:]), tp.Volatility())
        )
    assert "Warning" not in allocate("--report page", japanese).stderr
    picture = re.search(r'svg\+xml;base64,([^"]*)', Path("page").read_text("utf-8"))[1]
    assert "ソニー" in base64.b64decode(picture).decode()


def test_the_page_s_tail_is_of_the_table_s_scale(allocate, monkeypatch):
    drawn, plot = [], tp.plot_tail
    monkeypatch.setattr(
        "tailparity.report._writing.plot_tail",
        lambda *x, **options: drawn.append(plot(*x, **options)) or drawn[-1],
    )
    shown = allocate("--holding AAPL=60000 --level 0.9 --report page", command="risk").stdout
    assert f"{drawn[0].lines[0].get_ydata()[0]:,.2f}" in shown
    assert "%" not in drawn[0].get_yticklabels()[1].get_text()
