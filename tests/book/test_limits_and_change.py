"""Limits, the split of a change in VaR, stressed VaR and hedges, against plain arithmetic."""

from itertools import permutations

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import tailparity as tp

HELD = {"AAPL": 60_000, "JPM": 30_000, "BAC": 20_000, "XOM": -25_000}
GROUPS = {"banks": ["JPM", "BAC"], "tech": ["AAPL"]}
BOOK = tp.Book(HELD, 15_000, GROUPS, "KO")
QUICK = {"horizons": [1], "backtest": 0}
GAUSSIAN = tp.GaussianEstimator(mean="zero")
Z = stats.norm.ppf(0.99)


class Unfittable(tp.GaussianEstimator):
    def fit(self, X, y=None):
        raise AssertionError("The model was fitted.")


def test_each_kind_of_limit_has_its_figure(stocks):
    covariance = stocks.cov(ddof=0)

    def deviation(amounts):
        weights = pd.Series(amounts)
        return np.sqrt(weights @ covariance.loc[weights.index, weights.index] @ weights)

    banks = pd.Series({"JPM": 30_000, "BAC": 20_000})
    held = pd.Series(HELD)
    covid = (1 + stocks.loc["2020-02-20":"2020-03-23", held.index]).prod() - 1
    active = deviation(HELD | {"KO": -100_000})
    expected = {
        "var(0.99, 1) <= 20%": Z * deviation(HELD) / 1e5,
        "VaR(95%) <= 1,500": stats.norm.ppf(0.95) * deviation(HELD),
        "es(0.99, 1) <= 1.5m": stats.norm.pdf(Z) / 0.01 * deviation(HELD),
        "relative_var(0.99, 1) <= 200%": deviation(HELD) / deviation({"KO": 1e5}),
        "active_var(0.99) <= 5k": Z * active,
        "tracking_error <= 0.05": active * 252**0.5 / 1e5,
        "gross <= 200%": 1.35,
        "net >= 90%": 0.85,
        "weight(xom) <= 10%": 0.25,
        "weight(XOM) >= -30%": -0.25,
        "weight(PG) <= 10%": 0,
        "weight(*) <= 70%": 0.6,
        "exposure(banks) <= 100000": 50_000,
        "weight(group banks) <= 55% warn at 95%": 0.5,
        "risk_share(banks) <= 0.9": banks
        @ covariance.loc[banks.index, held.index]
        @ held
        / deviation(HELD) ** 2,
        "stress(covid) <= 20%": -covid @ held / 1e5,
    }
    report = BOOK.report(stocks, GAUSSIAN, limits=[*expected], **QUICK)
    table = report.limits.set_index("limit")
    assert table["figure"].to_dict() == pytest.approx(expected, rel=2e-3)
    chosen = table.loc[[*expected][6:14]]
    assert chosen["utilization"].tolist() == pytest.approx(
        [0.675, 0.9 / 0.85, 2.5, 0.25 / 0.3, 0, 0.6 / 0.7, 0.5, 0.5 / 0.55]
    )
    statuses = ["ok", "breach", "breach", "warning", "ok", "warning", "ok", "ok"]
    assert chosen["status"].tolist() == statuses
    assert table.loc["weight(*) <= 70%", "subject"] == "AAPL"
    assert report.breached
    assert "limits are breached: VaR, 1 day, 95%;" in repr(report)


@pytest.mark.parametrize(
    ("limit", "words"),
    [
        ("vra(0.99, 1) <= 2%", "Did you mean 'var'"),
        ("var(99, 1) <= 2%", "0.99"),
        ("var(0.99, 0) <= 2%", "horizon"),
        ("var <= 2%", "a level and a horizon"),
        ("var(0.99, 1) = 2%", "cannot be read"),
        ("var(0.99, 1) <= 2,5%", "decimal point"),
        ("var(0.99, 1) <= 2,500%", "decimal comma"),
        ("var(0.99, 1) <= 0.2", "percent sign"),
        ("var(0.99, 1) <= -2%", "positive loss"),
        ("var(0.99, 1) <= __import__('os').getpid()", "cannot be read"),
        ("risk_share(banks) <= 40", "percent sign"),
        ("weight(APPL) <= 10%", "Did you mean AAPL"),
        ("weight(group bank) <= 10%", "Did you mean group banks"),
        ("stress(Lehmann) <= 10%", "Did you mean Lehman"),
        ("Growth: gross <= 200%", "is for the fund Growth"),
        ("limits.txt", "is no file"),
    ],
)
def test_a_faulty_limit_stops_the_run_before_the_fit(stocks, limit, words):
    with pytest.raises(tp.InputError, match=words):
        BOOK.report(stocks, Unfittable(), limits=limit)


def test_a_limit_that_cannot_be_checked_is_never_met(stocks):
    with pytest.raises(tp.InputError, match="needs a reference portfolio"):
        tp.Book(HELD).report(stocks, Unfittable(), limits="tracking_error <= 5%")
    with pytest.raises(tp.InputError, match="is left out"):
        BOOK.without(["XOM"]).report(stocks, Unfittable(), limits="weight(XOM) <= 5%")
    with pytest.raises(tp.InputError, match="is mapped"):
        BOOK.mapped({"XOM": "CVX"}).report(stocks, Unfittable(), limits="weight(XOM) <= 5%")
    report = BOOK.report(stocks, GAUSSIAN, limits="stress(Lehman) <= 90%", **QUICK)
    assert report.breached
    assert report.limits["status"].tolist() == ["unknown"]


def test_limits_from_a_file_that_a_spreadsheet_saved(stocks, tmp_path):
    lines = ["limit,", '"var(0.99, 2) <= 20%",', "", "# the mandate", "gross <= 200%  # of value"]
    path = tmp_path / "limits.csv"
    path.write_text("\r\n".join(lines), "utf-16")
    report = BOOK.report(stocks, GAUSSIAN, limits=path, warn_at=0.5, **QUICK)
    assert report.limits["status"].tolist() == ["ok", "warning"]
    assert report.limits["figure"][0] == report.risk["var_of_value"][2]
    assert not report.breached
    path.write_text("gross <= 200%\nnett <= 1%")
    with pytest.raises(tp.InputError, match=r"line 2: .* Did you mean 'net'"):
        BOOK.report(stocks, GAUSSIAN, limits=path)


def returns_with(volatilities, correlation, end):
    """Returns whose sample covariance is exactly the one given."""
    noise = np.random.default_rng(0).standard_normal((60, 3))
    white = np.linalg.qr(noise - noise.mean(axis=0))[0] * 60**0.5
    root = np.linalg.cholesky(np.eye(3) * (1 - correlation) + correlation)
    return pd.DataFrame(
        white @ root.T * volatilities, pd.bdate_range(end=end, periods=60), [*"ABC"]
    )


BEFORE = {"held": {"A": 500, "B": 300, "C": -200}, "vols": [0.01, 0.02, 0.015], "rho": 0.3}
AFTER = {"held": {"A": 500, "B": 800, "C": -200}, "vols": [0.025, 0.02, 0.015], "rho": 0.7}
CAUSES = {"held": "positions", "vols": "volatility", "rho": "correlation"}


def follow(path, *days):
    history = tp.RiskHistory(path)
    for day, end in zip(days, ["2020-03-02", "2020-03-03"], strict=True):
        returns = returns_with(day["vols"], day["rho"], end)
        report = tp.Book(day["held"]).report(returns, GAUSSIAN, history=history, **QUICK)
        history.record(report)
    return report


def exact_var(day):
    held = pd.Series(day["held"]).reindex([*"ABC"], fill_value=0)
    return Z * (returns_with(day["vols"], day["rho"], "2020-03-02") @ held).std(ddof=0)


@pytest.mark.parametrize(
    ("key", "value", "behind"),
    [
        ("held", AFTER["held"], ["B"]),
        ("held", {"A": 500, "B": 300}, ["C"]),
        ("vols", AFTER["vols"], ["A"]),
        ("rho", AFTER["rho"], ["A", "B", "C"]),
    ],
)
@pytest.mark.parametrize("is_reversed", [False, True])
def test_a_change_with_one_cause(tmp_path, key, value, behind, is_reversed):
    days = [BEFORE, BEFORE | {key: value}][:: -1 if is_reversed else 1]
    report = follow(tmp_path / "risk.db", *days)
    total = exact_var(days[1]) - exact_var(days[0])
    expected = dict.fromkeys([*CAUSES.values(), "mean", "remainder"], 0) | {CAUSES[key]: total}
    assert report.change.to_dict() == pytest.approx(expected, abs=1e-5)
    parts = report.change_by_position[CAUSES[key]]
    assert sorted(parts.index[parts.abs() > 1e-5]) == behind


def test_a_change_with_three_causes_is_the_mean_over_all_orders(tmp_path):
    expected = dict.fromkeys([*CAUSES.values(), "mean", "remainder"], 0)
    for order in permutations(CAUSES):
        day = BEFORE
        for key in order:
            moved = day | {key: AFTER[key]}
            expected[CAUSES[key]] += (exact_var(moved) - exact_var(day)) / 6
            day = moved
    report = follow(tmp_path / "risk.db", BEFORE, AFTER)
    assert report.change.to_dict() == pytest.approx(expected, abs=1e-5)
    difference = report.risk["var"][0] - report.previous_risk["var"][0]
    assert sum(report.to_dict()["change"].values()) == pytest.approx(difference, rel=1e-12)


def test_a_change_of_one_assets_mean_is_blamed_on_it(tmp_path):
    history = tp.RiskHistory(tmp_path / "risk.db")
    for end, mean in ("2020-03-02", 0.0), ("2020-03-03", 0.01):
        model = tp.GaussianEstimator(mean={"A": 0, "B": mean, "C": 0})
        returns = returns_with(BEFORE["vols"], BEFORE["rho"], end)
        report = tp.Book(BEFORE["held"]).report(returns, model, history=history, **QUICK)
        history.record(report)
    parts = report.change_by_position[report.change.index].stack()
    assert parts[parts.abs() > 1e-5].to_dict() == pytest.approx({("B", "mean"): -3})


def test_what_a_sale_does_to_the_fit_is_no_change_of_volatility(stocks, tmp_path):
    before = stocks.loc[:"2020-03-17", ["AAPL", "JPM"]]
    same_again = before.shift(1, "D")
    history = tp.RiskHistory(tmp_path / "risk.db")
    with pytest.warns(tp.DoubtfulResultWarning, match="usual level"):
        history.record(tp.Book({"AAPL": 1e6, "JPM": 1e6}).report(before, history=history, **QUICK))
    change = tp.Book({"AAPL": 1e6}, 1e6).report(same_again, history=history, **QUICK).change
    assert change[["volatility", "correlation", "mean"]].abs().max() < 1
    assert change["positions"] / change.sum() == pytest.approx(1, abs=0.1)


def test_selling_options_without_delta_counts_as_a_trade(stocks, tmp_path):
    prices = 100 * (1 + stocks[["KO", "PG"]]).cumprod()
    market = tp.Market(prices, implied_vols=0.2 * np.exp(stocks[["JPM"]].set_axis(["KO"], axis=1)))
    strike = prices["KO"].iloc[-1]
    straddle = {x: tp.Option("KO", -40, x, strike, "2023-01-13") for x in ("put", "call")}
    history = tp.RiskHistory(tmp_path / "risk.db")
    options = {"history": history, **QUICK}
    nig = tp.MGHypEstimator("nig")  # the weight of short gamma is that of a heavy tail
    history.record(tp.Book({"PG": 1e5}).report(market.until("2022-12-27"), nig, **options))
    change = tp.Book({"PG": 1e5, **straddle}).report(market, nig, **options).change
    assert change["positions"] / change.sum() == pytest.approx(1, abs=0.25)


def test_stressed_var_is_historical_simulation_on_the_worst_year(stocks):
    pnl = stocks[[*HELD]] @ pd.Series(HELD)
    table = BOOK.report(stocks, GAUSSIAN, horizons=[1, 5], backtest=0).stressed_risk
    third_worst = pnl.rolling(252).apply(lambda x: -np.sort(x)[2], raw=True)
    assert table["var"][0] == pytest.approx(third_worst.max())
    window = stocks.loc[table["first"][0] : table["last"][0], [*HELD]]
    weeks = (np.exp(np.log1p(window).rolling(5).sum()).dropna() - 1) @ pd.Series(HELD)
    assert table["var"][2] == pytest.approx(-np.sort(weeks)[2])

    report = BOOK.report(stocks, GAUSSIAN, stressed="Covid", **QUICK)
    assert report.stressed_risk["var"][0] == pytest.approx(-pnl["2020-02-20":"2020-03-23"].min())
    assert "So few rows say little" in repr(report)
    with pytest.raises(tp.InputError, match="no window 'Corona'"):
        BOOK.report(stocks, Unfittable(), stressed="Corona")


def test_a_window_shortens_the_fit_and_not_the_replays(stocks):
    report = BOOK.report(stocks, GAUSSIAN, window=250, **QUICK)
    alone = BOOK.report(stocks[-250:], GAUSSIAN, **QUICK)
    assert report.risk["var"][0] == pytest.approx(alone.risk["var"][0])
    assert "Covid" in report.replays.index.difference(alone.replays.index)


def test_hedges_close_at_most_a_position_and_trade_whole_contracts(stocks):
    market = tp.Market(100 * (1 + stocks).cumprod())
    held = {"JPM": 900_000, "AAPL": 40_000, "XOM": -5000}
    book = tp.Book(held | {"future": tp.Future("BAC", -3, 100)})
    report = book.report(market, GAUSSIAN, **QUICK)
    hedges = report.hedges
    assert report.positions["best_hedge"]["AAPL"] < -5 * held["AAPL"]
    assert hedges["trade"]["AAPL"] == -held["AAPL"]
    assert "XOM" not in hedges.index
    contracts = hedges["contracts"]["future"]
    assert contracts == round(contracts) < 0
    after = tp.Book(held | {"future": tp.Future("BAC", contracts - 3, 100)})
    es = after.report(market, GAUSSIAN, **QUICK).risk["es"][0]
    assert hedges["es"]["future"] == pytest.approx(es)


def test_intervals_are_those_of_the_bootstrap_of_the_books_own_law(stocks):
    report = BOOK.report(stocks, GAUSSIAN, interval=0.9, n_resamples=19, **QUICK)
    fit = tp.Forecast.fit(stocks[[*HELD]], GAUSSIAN)
    var = tp.bootstrap(fit, lambda law: law.portfolio(HELD).value_at_risk(0.975), n_resamples=19)
    ends = report.to_dict()["intervals"]["risk"][1]
    assert (ends["var_low"], ends["var_high"]) == pytest.approx(var.confidence_interval(0.9))
    table = report.contribution_intervals.join(report.positions["contribution"])
    assert table["contribution"].between(table["low"], table["high"]).all()
    assert "How sure the figures are" in repr(report)
