"""One reading of time for every entry point, and figures that mean what they say."""

from datetime import datetime
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import polars as pl
import pytest

import tailparity as tp

X = np.array([0.011, -0.01] * 126)
DAYS = pd.bdate_range("2023-06-01", periods=252)
SPELLINGS = {
    "month first": DAYS.strftime("%m/%d/%Y"),
    "day first": DAYS.strftime("%d.%m.%Y"),
    "named": DAYS.strftime("%d %b %Y"),
    "two offsets": pd.Index([*map(str, DAYS.tz_localize("America/New_York"))]),
    "two offsets, as objects": pd.Index(
        [datetime.fromisoformat(str(x)) for x in DAYS.tz_localize("Asia/Jerusalem")], object
    ),
    "zoned": DAYS.tz_localize("Asia/Tokyo"),
    "arrow": pd.Index(DAYS, "timestamp[us][pyarrow]"),
    "arrow dates": pd.Index(DAYS.date, "date32[pyarrow]"),
    "integers": DAYS.strftime("%Y%m%d").astype(int),
    "digits": DAYS.strftime("%Y%m%d"),
    "seconds": pd.Index(DAYS.as_unit("s").asi8),
    "periods": DAYS.to_period("D"),
    "categories": pd.CategoricalIndex(DAYS.strftime("%F")),
}


@pytest.fixture(params=SPELLINGS)
def dated(request, stocks):
    return stocks[["KO", "JPM"]][:252].set_axis(SPELLINGS[request.param])


def test_every_spelling_is_annualized(dated):
    sharpe = tp.performance(pd.Series(X, dated.index))["sharpe"].item()
    assert sharpe == pytest.approx(X.mean() / X.std(ddof=1) * 252**0.5)


def test_time_never_runs_backwards(dated):
    strategies = {"x": tp.Strategy(tp.GaussianEstimator())}
    for work in (
        tp.FilteredEstimator().fit,
        tp.ComfortEstimator().fit,
        tp.GaussianEstimator(half_life=20).fit,
        tp.performance,
        lambda x: tp.walk_forward(x, strategies, window=100),
        lambda x: tp.backtest_risk(x, tp.GaussianEstimator(), 1, window=100),
    ):
        with pytest.raises(tp.InputError, match="oldest row first"):
            work(dated[::-1])


def test_calendar_steps_updates_and_dated_weights(dated):
    strategies = {"x": tp.Strategy(tp.GaussianEstimator())}
    run = tp.walk_forward(dated, strategies, window=140, step="quarterly")
    assert list(run.weights["x"].index) == list(dated.index[[140, 152, 217]])
    weights = pd.DataFrame([[1, 0], [0, 1]], DAYS[[0, 200]], dated.columns)
    test = tp.backtest_risk(dated, tp.GaussianEstimator(), weights, window=140, step=200)
    assert test.returns.tolist() == [*dated["KO"].iloc[140:200], *dated["JPM"].iloc[200:]]
    fit = (
        tp.FilteredEstimator()
        .fit(dated.iloc[:150].drop(dated.index[100]))
        .update(dated.iloc[150:154])
    )
    with pytest.raises(tp.InputError, match="only later rows"):
        fit.update(dated.iloc[[100]])


def test_one_other_label_hides_no_order():
    labels = ["Latest", *DAYS[:0:-1].strftime("%m/%d/%Y")]
    with pytest.raises(tp.InputError, match="oldest row first"):
        tp.performance(pd.Series(X, labels))


def test_months_whose_day_could_be_their_month():
    months = pd.date_range("2020", periods=30, freq="MS")
    for form in ("%d/%m/%Y", "%m/%d/%Y", "%Y%m"):
        result = tp.performance(pd.Series(X[:30], months.strftime(form)))
        assert result["periods_per_year"].item() == 12


def bars(n_days):
    return pd.DatetimeIndex(
        [
            y
            for x in DAYS[2 : 2 + n_days]
            for y in pd.date_range(f"{x:%F} 10:00", periods=13, freq="30min")
        ]
    )


@pytest.mark.parametrize(
    ("rows", "expected"),
    [
        (DAYS[::2], 130),
        (pd.date_range("2020", periods=100, freq="3D"), 122),
        (pd.date_range("2020", periods=40, freq="4W"), 13),
        (pd.date_range("2020", periods=40, freq="LWOM-FRI"), 12),
        (pd.date_range("2020", periods=40, freq="2W"), 26),
        (pd.date_range("2020", periods=100), 365),
        (pd.bdate_range("2020", periods=100, freq="C", weekmask="Sun Mon Tue Wed Thu"), 252),
        (pd.bdate_range("2020", periods=100, freq="C", weekmask="Mon Tue Wed Thu"), 208),
        (pd.bdate_range("2020", periods=100, freq="C", weekmask="Mon Tue Thu Fri"), 208),
        (pd.bdate_range("2020", periods=100, freq="C", weekmask="Mon Tue Wed"), 156),
        (pd.bdate_range("2020", periods=100, freq="C", weekmask="Sat Sun Mon Tue Wed"), 261),
        (pd.bdate_range("2020", periods=100, freq="C", weekmask="1111011"), 313),
        (pd.bdate_range("2020", periods=100, freq="C", weekmask="1110011").delete([9, 50]), 256),
        (DAYS[1:3], 252),
        (pd.bdate_range("2020", periods=99, freq="C", weekmask="1111110"), 312),
        (pd.Index([f"01/{k:02}/2010" for k in range(1, 13)]), 12),
        (pd.Index([f"Q{k % 4 + 1} {2010 + k // 4}" for k in range(12)]), 4),
        (pd.Index([f"2020-W{k:02}" for k in range(1, 30)]), 52),
        (bars(1), 3276),
        (bars(5), 3276),
        (bars(15)[7:], 3276),
        (pd.date_range("2020", periods=200, freq="h"), 8760),
    ],
)
def test_periods_in_a_year(rows, expected):
    result = tp.performance(pd.Series(X[: len(rows)], rows))["periods_per_year"].item()
    assert result == pytest.approx(expected, rel=0.01)


def test_zoned_dates_of_polars_keep_their_day():
    midnights = [x.replace(tzinfo=ZoneInfo("Asia/Tokyo")) for x in DAYS.to_pydatetime()]
    law = tp.Empirical(pl.DataFrame({"date": midnights, "x": X}))
    assert list(law.returns.index) == list(DAYS)


def test_figures_without_dates_say_that_they_are_not_annual(stocks):
    strategies = {x: tp.Strategy(tp.GaussianEstimator()) for x in "ab"}
    run = tp.walk_forward(stocks.to_numpy()[:200, :2], strategies, window=100, step=50)
    for result in (
        tp.performance(X),
        run,
        run.net_sharpe(),
        run.sharpe_differences("a", n_samples=20),
    ):
        assert "not annualized" in repr(result)
    assert "not annualized" not in repr(tp.performance(X, periods_per_year=252))


def test_prices_are_noticed(stocks):
    with pytest.warns(tp.SuspectDataWarning, match="look like prices"):
        tp.performance(np.linspace(0.9, 0.8, 60))
    equal = {"x": tp.Strategy(tp.EmpiricalEstimator(), tp.equal_weights)}
    with pytest.warns(tp.SuspectDataWarning, match="AAPL, AMD .* look like prices"):
        tp.walk_forward((1 + stocks.iloc[:60, :2]).cumprod(), equal, window=50, step=10)


def test_a_ratio_over_no_risk_is_infinite():
    constant = tp.performance([0.01] * 12).iloc[0]
    gaining = tp.performance([0.01, 0.02, 0.005, 0.015] * 10).iloc[0]
    of_losses = [
        "sortino",
        "reward_to_var",
        "reward_to_es",
        "reward_to_worst_loss",
        "starr",
        "rachev",
    ]
    assert np.isposinf(
        [*gaining[of_losses], *constant[[*of_losses, "sharpe", "reward_to_mad"]]]
    ).all()
    assert not np.isfinite(constant[["double_sharpe", "reward_to_gini", "reward_to_range"]]).any()


def test_a_yearly_rate_on_monthly_rows():
    months = pd.Series(X[:60], pd.date_range("2020", periods=60, freq="ME"))
    with pytest.warns(tp.DoubtfulResultWarning, match="48% a year"):
        tp.performance(months, risk_free=0.04)
    with pytest.raises(tp.InputError, match="divided by 252"):
        tp.performance(X, risk_free=0.04, periods_per_year=252)


def test_idle_rows_are_counted_and_said(stocks):
    late = stocks.iloc[:200, :2].copy()
    late.iloc[:30] = np.nan
    with pytest.warns(tp.BacktestWarning):
        run = tp.walk_forward(late, {"x": tp.Strategy(tp.GaussianEstimator())}, window=100, step=20)
    assert run.summary()["idle_rows"].item() == 40
    assert "x held nothing in its first 40 rows" in repr(run)


@pytest.mark.parametrize("options", [{}, {"drift": False}, {"log_returns": True}])
def test_a_ruined_strategy_ends_and_the_other_goes_on(stocks, options):
    returns = stocks[["KO", "JPM"]][200:400]
    model = tp.GaussianEstimator()
    strategies = {"rash": tp.Strategy(model, lambda *_: [10, 10]), "sound": tp.Strategy(model)}
    with pytest.warns(tp.BacktestWarning, match="rash loses everything at 2020-03-09"):
        run = tp.walk_forward(returns, strategies, window=50, **options)
    alone = tp.walk_forward(returns, {"sound": strategies["sound"]}, window=50, **options)
    assert run.summary().loc["sound"].equals(alone.summary().loc["sound"])
    assert run.summary().loc["rash", "total_return"] == pytest.approx(-1)
    assert run.returns["rash"]["2020-03-10":].isna().all()
    assert "rash lost everything at 2020-03-09" in repr(run)
    assert np.isfinite(run.net_sharpe()).all(axis=None)
    assert len(tp.plot_wealth(run).lines) >= 2
