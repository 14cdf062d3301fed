"""What the pages of backtests and of allocations say."""

import re

import pandas as pd
import pytest

import tailparity as tp
from tailparity.report._backtest_pages import find_worst_drawdowns

pytest.importorskip("matplotlib").use("agg")


def text_of(result, path):
    tp.write_report(result, path / "page.html")
    return " ".join(
        re.sub(
            r"<img alt=\"([^\"]*)[^>]*>|<[^>]*>", r" \1 ", (path / "page.html").read_text("utf-8")
        ).split()
    )


def test_an_allocation_is_shown_in_percent_or_in_money(tmp_path):
    law, measure = tp.Gaussian(0, [[0.01, 0], [0, 0.09]], assets=["A", "B"]), tp.Volatility()
    capped = tp.risk_budgeting(law, measure, constraints=tp.Constraints(upper=0.6))
    text = text_of(capped, tmp_path)
    assert (
        "Risk over the forecast horizon (volatility): 13.4164%" in text
    )  # the root of 0.0036 + 0.0144
    assert "A 60.00% 2.6833% 20.00% 50.00%" in text
    assert "The budgets are not met. Binding: A" in text
    assert "A 600.00 26.83 20.00%" in text_of(
        tp.risk_contributions(law, [600, 400], measure), tmp_path
    )


def test_drawdowns_run_from_a_high_to_its_recovery():
    table = find_worst_drawdowns(pd.Series([0.9, 1.2, 1.08, 0.6, 1.3, 1.04], [*"abcdef"]))
    assert table["depth"].tolist() == pytest.approx([0.5, 0.2, 0.1])
    assert table.iloc[:, 1:].to_numpy().tolist() == [
        ["c", "d", "e", 2],
        ["f", "f", None, 1],
        ["a", "a", "b", 1],
    ]
    assert find_worst_drawdowns(pd.Series([1.1, 1.2])).empty


@pytest.mark.slow
def test_a_strategys_page(stocks, tmp_path):
    limits = tp.Constraints(upper=0.6, yearly_volatility=0.3, max_gross=2)
    rivals = {
        "parity": tp.Strategy(tp.GaussianEstimator(), constraints=limits),
        "60/40": {"AAPL": 0.6, "BAC": 0.4},
    }
    run = tp.walk_forward(
        stocks.iloc[:, :4], rivals | {"KO": stocks["KO"]}, window=250, step="quarterly", cost_bps=5
    )
    text = text_of(run, tmp_path)
    year, month = ((1 + run.returns.loc[x, "parity"]).prod() - 1 for x in ("2021", "2021-01"))
    for words in (
        "parity borrowed for free",
        "Rebalanced each quarter, from the last 250 rows",
        "Trades cost 5 basis points",
        "each weight at most 60.0%, sized to a volatility of 30.00% a year",
        "rebalanced to 60.0% AAPL, 40.0% BAC",
        "Against KO",
        f"2021 {year:.1%}",
        f"2021 {100 * month:.1f} ",
        f"{run.summary().loc['parity', 'max_drawdown']:.2%} ",
        f"{run.realized_risk('parity')['realized'].sum():.2f} times",
        "Leverage",
        "Costs of trading",
    ):
        assert words in text


def test_a_short_run_without_dates_or_models_has_a_page(stocks, tmp_path):
    run = tp.walk_forward(stocks.iloc[:12, :2].to_numpy(), {"half": {0: 0.5}}, window=5)
    assert "Return, not annualized" in text_of(run, tmp_path)


def test_a_risk_tests_page_lists_the_book_and_the_breaches(stocks, tmp_path):
    test = tp.backtest_risk(
        stocks.iloc[:400, :3],
        tp.GaussianEstimator(),
        {"AAPL": 6000, "BAC": -4000},
        window=250,
        step=50,
    )
    text = text_of(test, tmp_path)
    assert "The book: 6,000 AAPL, -4,000 BAC." in text
    assert test.breaches.any()
    for date, gain in test.returns[test.breaches].items():
        assert f"{date:%Y-%m-%d} {-gain:,.2f}" in text
