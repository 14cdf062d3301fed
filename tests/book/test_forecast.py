"""A forecast is fitted once, and books are then valued under it."""

import numpy as np
import pandas as pd
import pytest

import tailparity as tp

HELD = {"AAPL": 60_000, "JPM": 30_000, "XOM": -25_000}
QUICK = {"horizons": [1], "backtest": 0}


@pytest.fixture(scope="module")
def returns(stocks):
    return stocks[[*HELD]]


def var_of(law, level=0.99):
    return law.portfolio(HELD).value_at_risk(level)


def test_books_share_one_fit(returns, monkeypatch):
    expected = tp.Book(HELD).report(returns, horizons=[1, 2], backtest=0)
    monkeypatch.setattr(tp.FilteredEstimator, "fit", None)
    same = tp.Book(HELD).report(expected.forecast, horizons=[1, 2], backtest=0)
    assert same.to_dict() == expected.to_dict()
    other = tp.Book({"JPM": 1000}).report(expected.forecast, **QUICK)
    assert other.risk["var"][0] == pytest.approx(
        1000 * expected.law.marginal("JPM").value_at_risk(0.99)
    )
    assert other.positions.index.tolist() == ["JPM"]


@pytest.mark.parametrize("model", [tp.FilteredEstimator(), tp.ComfortEstimator(mean="sample")])
def test_an_update_gives_a_later_day_and_leaves_the_earlier_one(returns, model):
    earlier = tp.Forecast.fit(returns[:-5], model)
    before = var_of(earlier.law()), var_of(earlier.model.distribution_)
    later = earlier.update(returns[-20:])
    expected = model.fit(returns[:-5]).update(returns[-5:]).distribution_
    report = tp.Book(HELD).report(later, **QUICK)
    assert report.risk["var"][0] == pytest.approx(var_of(expected))
    assert (var_of(earlier.law()), var_of(earlier.model.distribution_)) == before
    assert (earlier.as_of, later.as_of) == ("2022-12-20", "2022-12-28")
    pd.testing.assert_frame_equal(later.returns, returns)
    assert "as of 2022-12-28, with parameters fitted to 2022-12-20" in repr(report)


def test_a_constant_law_keeps_its_date(returns):
    forecast = tp.Forecast.fit(returns[:-5], tp.GaussianEstimator()).update(returns)
    assert tp.Book(HELD).report(forecast, **QUICK).to_dict()["as_of"] == "2022-12-20"


def test_a_users_model_is_updated_on_a_copy(returns):
    class LastRows(tp.LawEstimator):
        def estimate(self, returns, weights):
            self.rows_ = [returns]
            return tp.Empirical(returns)

        def update(self, new_rows):
            self.rows_.append(new_rows)
            self.distribution_ = tp.Empirical(pd.concat(self.rows_))
            return self

    earlier = tp.Forecast.fit(returns[:-5], LastRows())
    assert earlier.update(returns[-6:]).law() == tp.Empirical(returns)
    assert len(earlier.model.rows_) == 1
    with pytest.raises(tp.InputError, match="reach back to 2022-12-20"):
        earlier.update(returns[-5:])


def test_an_update_checks_the_returns(returns):
    forecast = tp.Forecast.fit(returns[:-5])
    revised = returns.copy()
    revised.loc["2022-12-15", "JPM"] = 0.05
    with pytest.warns(tp.SuspectDataWarning, match="JPM has a return of 5.00% at 2022-12-15"):
        assert forecast.update(revised).law() == forecast.update(returns).law()
    for wrong, message in (
        (returns[-3:], "must reach back"),
        (returns[["AAPL", "JPM"]], "the returns are of AAPL, JPM"),
        (returns.resample("W").sum(), "these are weekly"),
        (returns.to_numpy(), "needs a DataFrame"),
    ):
        with pytest.raises(tp.InputError, match=message):
            forecast.update(wrong)


def test_a_mean_that_nobody_chose_is_the_sample_s(returns):
    forecast = tp.Forecast.fit(returns, tp.MGHypEstimator())
    assert forecast.mean == "sample"
    assert forecast.law().mean().to_numpy() == pytest.approx(returns.mean().to_numpy())
    own = tp.MGHypEstimator().fit(returns).distribution_.mean().to_numpy()
    assert own != pytest.approx(returns.mean().to_numpy(), rel=0.05)
    for forecast in (
        tp.Forecast.fit(returns, tp.MGHypEstimator(), default_mean="fitted"),
        tp.Forecast.fit(returns, tp.MGHypEstimator(mean="fitted")),
    ):
        assert (forecast.mean, forecast.law().mean().to_numpy()) == ("fitted", pytest.approx(own))


def test_a_users_own_option_mean_is_left_alone(returns):
    class Shifted(tp.LawEstimator):
        def __init__(self, mean=None):
            self.mean = mean

        def estimate(self, returns, weights):
            return tp.Empirical(returns + (self.mean or 0.5))

    law = tp.Forecast.fit(returns, Shifted()).law()
    assert law.mean().to_numpy() == pytest.approx(returns.mean().to_numpy() + 0.5)


def test_a_short_sample_s_mean_is_not_carried_far_in_silence(returns):
    with pytest.warns(tp.MeanWarning, match="only 20 rows over 11 periods"):
        tp.Forecast.fit(returns[:20], tp.GaussianEstimator()).law(11, n_paths=100)


@pytest.mark.parametrize("default_mean", ["sample", "fitted"])
def test_a_saved_forecast_keeps_its_sample_s_mean(returns, tmp_path, default_mean):
    path = tmp_path / "law.json"
    tp.Forecast.fit(returns[:500], tp.MGHypEstimator(), default_mean=default_mean).save(path)
    loaded = tp.Forecast.load(path, returns)
    assert (loaded.mean, loaded.as_of) == ("sample", f"{returns.index[499]:%F}")
    assert loaded.law().mean().to_numpy() == pytest.approx(returns[:500].mean().to_numpy())
    assert tp.Forecast.load(path, mean="zero").law().mean().to_numpy() == pytest.approx(0)


def test_a_book_under_a_saved_filter(returns, tmp_path):
    fit = tp.FilteredEstimator().fit(returns[:-5])
    tp.save(fit, tmp_path / "fit.json")
    report = tp.Book(HELD).report(
        tp.Forecast.load(tmp_path / "fit.json", returns[-9:]), horizons=[1]
    )
    assert report.risk["var"][0] == pytest.approx(var_of(fit.update(returns[-5:]).distribution_))
    assert "Covid" in report.replays.index
    assert report.backtest is None
    assert "a saved law does not say how it was fitted" in repr(report)


def test_what_a_book_cannot_be_valued_under(returns, tmp_path):
    book, forecast = tp.Book(HELD), tp.Forecast.fit(returns, tp.GaussianEstimator())
    forecast.save(tmp_path / "law.json")
    logs = tp.Forecast.fit(np.log1p(returns), tp.GaussianEstimator(), log_returns=True)
    for call, message in (
        (lambda: book.report(forecast, tp.GaussianEstimator()), "has its model already"),
        (lambda: book.report(logs), "needs simple returns"),
        (lambda: book.report(tp.Forecast.load(tmp_path / "law.json")), "needs the history"),
        (lambda: tp.Book({"KO": 1}).report(forecast), "KO .* has no prices"),
    ):
        with pytest.raises(tp.InputError, match=message):
            call()


def test_log_returns_add_up_over_a_horizon(returns):
    forecast = tp.Forecast.fit(5 * returns, tp.GaussianEstimator(), log_returns=True)
    held = forecast.law(4).marginal("AAPL")
    one = forecast.law().marginal("AAPL")
    expected = tp.Gaussian(4 * one.mean(), [[4 * one.var()]]).marginal(0).value_at_risk(0.99)
    assert held.value_at_risk(0.99) == pytest.approx(expected, rel=0.02)


def test_the_comparison_of_models(returns):
    table = tp.Forecast.fit(returns, tp.MGHypEstimator(mean="zero")).compare(HELD, 0.975)
    models = {
        "fitted": tp.MGHypEstimator(mean="zero"),
        "filtered": tp.FilteredEstimator(mean="zero"),
        "gaussian": tp.GaussianEstimator(mean="zero"),
    }
    expected = {name: var_of(x.fit(returns).distribution_, 0.975) for name, x in models.items()}
    assert table["var"].to_dict() == pytest.approx(expected)
    with pytest.warns(tp.TailparityWarning, match="times the filtered model's"):
        tp.Forecast.fit(returns[:"2020-03-16"], tp.MGHypEstimator()).compare(HELD)
    short = tp.Forecast.fit(returns[:40], tp.GaussianEstimator())
    assert short.compare(HELD).index.tolist() == ["fitted", "gaussian"]


def test_an_update_drops_even_a_lone_holiday(returns):
    filled = returns.copy()
    filled.iloc[-2] = 0
    forecast = tp.Forecast.fit(returns[:-3])
    with pytest.warns(tp.HolidayWarning, match="Left out 1 row in which"):
        on_the_holiday = forecast.update(filled[-4:-1])
    assert on_the_holiday.as_of == "2022-12-23"
    with pytest.warns(tp.HolidayWarning):
        later = on_the_holiday.update(filled)
    assert later.law() == forecast.update(returns.drop(returns.index[-2])).law()


def test_a_report_states_the_warnings_of_its_forecast(returns, tmp_path):
    young = returns.assign(JPM=returns["JPM"][-60:])
    revised = young.copy()
    revised.loc["2022-12-15", "XOM"] = 0.05
    with pytest.warns(tp.SuspectDataWarning):
        tp.Forecast.fit(young[:-5]).update(revised[:-1]).save(tmp_path / "fit.json")
    forecast = tp.Forecast.load(tmp_path / "fit.json")
    with pytest.warns(tp.SuspectDataWarning):
        today, tomorrow = (
            repr(tp.Book(HELD).report(x, **QUICK)) for x in (forecast, forecast.update(young))
        )
    assert ("JPM (55)" in today, "XOM has a return of 5.00%" in today) == (True, True)
    assert ("JPM (55)" in tomorrow, "XOM has a return" in tomorrow) == (True, False)


@pytest.mark.parametrize("mean", [[0, 0.002, 0.001], {"XOM": 0.001, "JPM": 0.002, "AAPL": 0}])
def test_means_by_asset_follow_the_columns_and_not_the_book(returns, mean):
    book, model = tp.Book({"XOM": 1000, "JPM": -1000}), tp.GaussianEstimator(mean=mean)
    for source in (returns, model), (tp.Forecast.fit(returns, model),):
        report = book.report(*source, horizons=[1], backtest=50)
        assert report.law.mean()[["XOM", "JPM"]].tolist() == pytest.approx([0.001, 0.002])
        assert len(report.backtest.returns) == 50


def test_reverse_stress_is_exact_for_a_law_that_cannot_be_conditioned(returns):
    report = tp.Book(HELD).report(returns, tp.ICAEstimator("nig"), **QUICK)
    bumped = [var_of(report.law), report.law.portfolio(HELD | {"JPM": 30_001}).value_at_risk(0.99)]
    assert report.positions["return_at_var"]["JPM"] == pytest.approx(-np.diff(bumped)[0], rel=1e-3)


def test_dates_and_units_in_doubt(returns, tmp_path):
    with pytest.raises(tp.InputError, match="oldest row first"):
        tp.Forecast.fit(returns[::-1], tp.GaussianEstimator())
    with pytest.warns(tp.SuspectDataWarning, match="the returns end at 2021-12-31"):
        tp.Forecast.fit(returns, tp.GaussianEstimator()).update(returns[:"2021"])
    forecast = tp.Forecast.fit(returns[:-5])
    with pytest.raises(tp.InputError, match="cannot go back"):
        forecast.update(returns[:"2021"])
    with pytest.raises(tp.InputError, match="time zone"):
        forecast.update(returns.tz_localize("UTC"))
    (1 + returns).cumprod().to_csv(tmp_path / "prices.csv")
    with pytest.warns(tp.DoubtfulResultWarning, match="log_returns=True"):
        tp.Forecast.fit(tp.read_returns(tmp_path / "prices.csv", log=True), tp.GaussianEstimator())


def test_a_mean_that_is_held_is_not_replaced_by_the_samples(stocks):
    forecast = tp.Forecast.fit(stocks[["KO", "PG"]], tp.GaussianEstimator(fixed={"mean": 1e-4}))
    assert forecast.law().mean().tolist() == pytest.approx([1e-4, 1e-4])
