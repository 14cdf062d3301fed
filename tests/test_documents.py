"""One document gives the same figures in a terminal, on a page and in a workbook."""

import re

import numpy as np
import openpyxl
import pytest

import tailparity as tp

LAW = tp.Gaussian(0, [[0.01, 0], [0, 0.09]], assets=["=A", "<b>"])


def test_an_allocation_in_each_form(tmp_path):
    allocation = tp.risk_contributions(LAW, [0.6, 0.4], tp.Volatility())
    risk = np.hypot(0.06, 0.12)
    figures = [0.6, 0.0036 / risk, 0.2]
    cells = ["=A", "60.00%", "2.6833%", "20.00%"]

    assert cells in [line.split() for line in repr(allocation).splitlines()]
    assert repr(allocation).isascii()
    tp.write_report(allocation, tmp_path / "page.html")
    for html in ((tmp_path / "page.html").read_text("utf-8"), allocation._repr_html_()):
        assert re.findall(r"<td>(.*?)</td>", html)[:5] == [*cells, "&lt;b&gt;"]

    tp.write_report(allocation, tmp_path / "tables.xlsx")
    workbook = openpyxl.load_workbook(tmp_path / "tables.xlsx")
    name, *numbers = workbook["assets"][2]
    assert (name.value, name.data_type) == ("=A", "s")
    assert [cell.value for cell in numbers] == pytest.approx(figures)
    assert [cell.number_format for cell in numbers] == ["0.00%", "0.0000%", "0.00%"]
    assert f"{risk:.4%}" in workbook["summary"]["A2"].value


def test_a_notebook_shows_the_ends_of_a_long_table():
    allocation = tp.equal_weights(tp.Gaussian(0, np.eye(100)), tp.Volatility())
    names = re.findall(r"<tr><td>(.*?)</td>", allocation._repr_html_())
    assert names[28:33] == ["28", "29", "...", "70", "71"]
    assert "\n50 " in repr(allocation)


def test_a_wide_frontier_names_its_largest_weights():
    law = tp.Gaussian(np.linspace(0, 0.09, 10), np.eye(10))
    lines = repr(tp.efficient_frontier(law, tp.Volatility(), n_points=2)).splitlines()
    assert lines[-1].endswith("100.0% 9")
    assert lines[-2].endswith("and 7 more")


def test_a_backtest_s_workbook_has_its_figures_as_numbers(stocks, tmp_path):
    run = tp.walk_forward(stocks.iloc[:80, :2], {"a/b": {"AAPL": 1}}, window=20, step=30)
    tp.write_report(run, tmp_path / "run.xlsx")
    rows = dict(openpyxl.load_workbook(tmp_path / "run.xlsx")["figures"].values)
    assert rows["Sharpe ratio"] == pytest.approx(run.summary()["sharpe"].item())
