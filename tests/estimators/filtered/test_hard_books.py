"""Hedged, global and young books, on generated returns whose true risk is known."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import tailparity as tp

ES = tp.ExpectedShortfall(0.975)


def to_frame(values, columns=None):
    return pd.DataFrame(values, pd.bdate_range("2010", periods=len(values)), columns)


def one_factor(n_rows, n_assets, seed=0):
    """Return assets with a covariance of 1e-4 and a variance of 2e-4."""
    rng = np.random.default_rng(seed)
    values = rng.standard_normal((n_rows, 1)) + rng.standard_normal((n_rows, n_assets))
    return to_frame(values / 100, [f"s{i}" for i in range(n_assets)])


def fit_model(returns, **options):
    return tp.FilteredEstimator(**options).fit(returns)


@pytest.fixture(scope="module")
def world():
    """Tokyo and Sydney take 60% of the world's news a day late. Each has a little of its own."""
    rng = np.random.default_rng(0)
    news = rng.standard_normal(1501)
    late = 0.4 * news[1:] + 0.6 * news[:-1]
    values = np.column_stack([news[1:], news[1:], late, late]) + rng.normal(0, 0.4, (1500, 4))
    return to_frame(values / 100, ["New York", "Toronto", "Tokyo", "Sydney"])


@pytest.fixture(scope="module")
def everything(world):
    """Lags, an index, an unrelated asset, a young one, holidays, a bad tick and a stale price."""
    table = world[-400:].assign(index=world.mean(axis=1), gold=one_factor(400, 1, 1).to_numpy())
    table["young"] = table["Tokyo"] + one_factor(400, 1, 2).to_numpy()[:, 0] / 2
    table.iloc[:340, -1] = np.nan
    table.iloc[::17, 2] = np.nan
    table.iloc[-9:-7, 0] = 0.5, -1 / 3
    table.iloc[-8:-2, 5] = 0
    return table


# Spanned assets


def test_a_fund_against_its_index_has_the_risk_of_its_tilts():
    stocks = one_factor(600, 20)
    fit = fit_model(stocks.assign(index=stocks.mean(axis=1)))
    tilts = np.resize([0.01, -0.01], 20)
    held = np.append(0.05 + tilts, -1)
    realized = (stocks @ tilts).std()
    assert fit.distribution_.portfolio(held).std() == pytest.approx(realized, rel=0.1)
    paths = fit.paths(2000, 5, np.random.default_rng(0))
    assert_allclose(paths[..., -1], paths[..., :-1].mean(axis=2), atol=1e-8)
    summary = fit.summary()
    assert summary.statistics["n_spanned"] == 1
    assert summary.parameters["spanned_r2"].round(6).tolist() == [0] * 20 + [1]
    assert fit.standardized_residuals_["index"].std() == pytest.approx(1, rel=0.05)


def test_a_benchmark_does_not_move_the_law_of_what_is_held(returns, law):
    wider = fit_model(returns.assign(benchmark=returns.mean(axis=1))).distribution_
    assert_allclose(wider.cov().iloc[:-1, :-1], law.cov(), rtol=1e-6)


def test_an_index_of_two_unrelated_markets():
    table = one_factor(500, 4).join(one_factor(500, 4, 1).add_suffix("b"))
    law = fit_model(table.assign(index=table.mean(axis=1))).distribution_
    assert law.portfolio([1 / 8] * 8 + [-1]).std() < 1e-7


def test_a_butterfly_on_a_curve():
    rng = np.random.default_rng(0)
    shapes = np.array([np.ones(7), np.linspace(-0.5, 0.5, 7)])
    changes = 5 * rng.standard_normal((600, 2)) @ shapes + rng.normal(0, 0.1, (600, 7))
    law = tp.FilteredEstimator().fit(changes, changes=range(7)).distribution_
    assert law.portfolio([0, 1, 0, -2, 0, 1, 0]).std() == pytest.approx(0.1 * 6**0.5, rel=0.15)


@pytest.mark.filterwarnings("ignore:Of the 100 rows")
def test_a_young_twin_among_more_assets_than_rows():
    stocks = one_factor(100, 200)
    twin = stocks["s7"] + np.random.default_rng(1).normal(0, 5e-4, 100)
    law = fit_model(stocks.join(twin[-40:].rename("twin"))).distribution_
    assert law.portfolio({"twin": 1, "s7": -1}).std() == pytest.approx(5e-4, rel=0.35)


def test_an_index_among_more_assets_than_rows_is_named():
    stocks = one_factor(100, 200)
    with pytest.warns(tp.DoubtfulResultWarning, match="index moves like an index.*as weights"):
        fit_model(stocks.join(stocks.mean(axis=1).rename("index")))


def test_a_twin_that_breaks_away_is_named():
    twins = one_factor(300, 1).assign(twin=lambda x: x["s0"])
    fit = fit_model(twins)
    with pytest.warns(tp.DoubtfulResultWarning, match="used to follow.*fit again"):
        fit.update([0.01, -0.01])
    assert fit.distribution_.portfolio(0.5).std() == pytest.approx(twins["s0"].std(), rel=0.2)


# Lags


def test_ten_days_of_markets_that_close_apart(world):
    fit = fit_model(world)
    assert fit.summary().statistics["n_lag_modes"] >= 1
    assert fit.summary().parameters.loc["Tokyo", "lag_r2"] > 0.3
    ten_days = fit.forecast(10, n_paths=4000, compound=False)
    # Given the past, Tokyo gets nine days' news in full, and 40% of the tenth day's.
    both = np.sqrt(9 * 4 + 1.4**2 + 20 * 0.16) / 100
    assert ten_days.portfolio([1, 0, 1, 0]).std() == pytest.approx(both, rel=0.1)
    assert (
        ten_days.portfolio([1, 0, -1, 0]).std()
        < 0.9 * np.sqrt(10) * world.diff(2, axis=1).std()["Tokyo"]
    )


@pytest.mark.parametrize("mean", [None, "zero"])
def test_tokyo_catches_up_in_the_law_and_on_the_paths(world, mean):
    fit = fit_model(world, mean=mean).update(
        world[-1:].shift(1, "B") * 0 + [-0.03, -0.03, -0.012, -0.012]
    )
    expected = fit.distribution_.mean()
    assert expected["Tokyo"] == pytest.approx(0.6 * -0.03, rel=0.25)
    assert abs(expected["New York"]) < 0.003
    first = fit.paths(4000, 1, np.random.default_rng(0))[:, 0]
    assert_allclose(first.mean(axis=0), expected, atol=7e-4)


@pytest.mark.parametrize("horizon", [1, 3])
def test_no_rule_takes_a_stale_price_for_alpha(world, horizon, tmp_path):
    fit = fit_model(world, mean=2e-4).update(world[-1:].shift(1, "B") * 0 + [0.03, 0.03, 0, 0])
    tp.save(fit.forecast(horizon, n_paths=3000, compound=False), tmp_path / "law.json")
    law = tp.load(tmp_path / "law.json")
    assert law.mean()["Tokyo"] > 0.01
    for rule in tp.minimum_risk, tp.risk_budgeting:
        assert rule(law, ES).expected_return == pytest.approx(2e-4 * horizon, abs=6e-4)
    held = tp.risk_contributions(law, 0.25, ES)
    assert held.risk == pytest.approx(law.portfolio(0.25).expected_shortfall(0.975))


def test_views_and_a_saved_law_do_not_spread_the_catch_up(world, tmp_path):
    last = world[-1:].shift(1, "B") * 0 + [0.03, 0.03, 0, 0]
    law = fit_model(world[-500:], mean="zero").update(last).distribution_
    for apply in tp.black_litterman, tp.entropy_pooling:
        assert abs(apply(law, {"Toronto": 1e-4}).mean()["Tokyo"]) < 2e-4
    tp.save(law, tmp_path / "law.json")
    week = tp.Forecast.load(tmp_path / "law.json", default_mean="fitted").law(5, n_paths=4000)
    assert week.mean()["Tokyo"] == pytest.approx(law.mean()["Tokyo"], rel=0.1)


def test_appraised_prices_from_few_rows():
    true = one_factor(121, 12).to_numpy(copy=True)
    for t in range(1, 121):
        true[t] = 0.4 * true[t - 1] + 0.6 * true[t]
    fit = fit_model(true[1:])
    assert fit.summary().statistics["n_autocorrelated"] == 12
    weights = np.cumsum(0.6 * 0.4 ** np.arange(6))  # of each period's news in the sum
    expected = np.linalg.norm(weights) * np.sqrt(1 + 1 / 12) / 100
    found = fit.forecast(6, n_paths=4000, compound=False).portfolio(1 / 12).std()
    assert found == pytest.approx(expected, rel=0.2)


def test_one_market_s_stocks_have_no_structure(returns):
    statistics = fit_model(returns).summary().statistics
    found = statistics[["n_blocks", "n_spanned", "n_lag_modes", "n_autocorrelated"]]
    assert found.tolist() == [1, 0, 0, 0]


# Young and unrelated assets


@pytest.mark.filterwarnings("ignore:Of the 400 rows")
def test_a_young_stock_with_a_freak_beta_is_taken_to_be_like_the_others():
    stocks = one_factor(400, 60)
    stocks["s0"] = (0.6 * stocks["s0"] - 0.75 * stocks.mean(axis=1))[-25:]
    law = fit_model(stocks).distribution_
    assert 0.5 / 60 < tp.risk_budgeting(law, ES).weights["s0"] < 2.5 / 60
    assert law.marginal("s0").std() > 1.3 * stocks["s0"].std()


@pytest.mark.filterwarnings("ignore:Of the 600 rows")
def test_young_bonds_are_not_taken_for_stocks():
    bonds = one_factor(600, 3, 1)[-200:].add_suffix("b") / 10
    fit = fit_model(one_factor(600, 10).join(bonds))
    assert fit.summary().parameters["block"].tolist() == [0] * 10 + [1] * 3
    alone = fit_model(bonds).distribution_.cov()
    assert_allclose(fit.distribution_.cov().loc[bonds.columns, bonds.columns], alone, rtol=0.05)


def test_unrelated_assets_do_not_move_a_forecast(returns):
    crashed = returns[["JPM"]][:"2020-02-28"]
    others = one_factor(len(crashed), 5).set_axis(crashed.index)
    alone, beside = (fit_model(x).distribution_ for x in (crashed, crashed.join(others)))
    expected = alone.marginal("JPM").value_at_risk(0.99)
    assert beside.marginal("JPM").value_at_risk(0.99) == pytest.approx(expected, rel=1e-6)


def test_a_lone_asset_counts_a_shock_once(returns):
    fit = fit_model(returns["JPM"])
    fit.update([-0.06, -0.06, 0.01])
    before_the_last = fit.conditional_volatility_.iloc[-1, 0]
    assert fit.distribution_.portfolio(1).std() < 1.1 * before_the_last


def test_a_loss_of_over_100_percent_is_named_but_not_for_percentages(returns):
    collapsing = returns[["BAC"]].copy()
    collapsing.iloc[-12:, 0] = -np.geomspace(0.05, 0.6, 12)
    with pytest.warns(tp.DoubtfulResultWarning) as caught:
        law = fit_model(collapsing).distribution_
    assert law.portfolio(1).expected_shortfall(0.99) > 1
    assert any("losing over 100% to BAC" in str(warning.message) for warning in caught)
    assert fit_model(100 * returns).distribution_.marginal("BAC").value_at_risk(0.99) > 1


# All of it together


@pytest.mark.filterwarnings("ignore::tailparity.TailparityWarning")
def test_updates_row_by_row_equal_a_saved_model_that_filters_all_again(everything, tmp_path):
    fit = fit_model(everything[:-12])
    statistics = fit.summary().statistics
    assert (statistics[["n_blocks", "n_spanned", "n_lag_modes"]] >= [2, 1, 1]).all()
    for row in range(-12, 0):
        fit.update(everything.iloc[[row]])
        if row in (-9, -8, -4, -1):
            tp.save(fit, tmp_path / "fit.json")
            loaded = tp.load(tmp_path / "fit.json")
            assert loaded.distribution == fit.distribution_
    assert loaded.forecast(3, n_paths=20) == fit.forecast(3, n_paths=20)


@pytest.mark.filterwarnings("ignore::tailparity.TailparityWarning")
def test_column_order_changes_nothing_and_paths_start_with_the_law(everything):
    fit = fit_model(everything)
    covariance = fit.distribution_.cov()
    other = fit_model(everything.iloc[:, ::-1]).distribution_.cov()
    assert_allclose(other.iloc[::-1, ::-1], covariance, rtol=1e-5)
    first = fit.paths(40_000, 1, np.random.default_rng(0))[:, 0]
    assert_allclose(np.cov(first.T), covariance, atol=0.03 * covariance.max(axis=None))


def test_a_model_of_the_first_release_gives_its_figures(tmp_path):
    """The file and the figures were made by that release, on generated returns."""
    folder = Path(__file__).parent
    then = json.loads((folder / "first_release_figures.json").read_text())
    updated = tp.load(folder / "first_release.json").update(np.array(then["new_rows"], float))
    tp.save(updated, tmp_path / "again.json")
    for model in updated, tp.load(tmp_path / "again.json"):
        assert_allclose(model.distribution.cov(), then["cov"], rtol=1e-10)
        assert_allclose(model.distribution.mean(), then["mean"], rtol=1e-10)
        assert_allclose(model.paths(2, 4, np.random.default_rng(0)), then["paths"], rtol=1e-9)


def test_a_checkpoint_says_when_it_mixes_revisions_of_the_model(returns, tmp_path):
    def run():
        model = tp.FilteredEstimator()
        options = {"window": 100, "step": 1, "checkpoint": tmp_path}
        return tp.backtest_risk(returns.iloc[:153, :2], model, 0.5, **options).value_at_risk

    expected = run()
    blocks = sorted(tmp_path.glob("block-*.json"))
    for path in blocks:
        block = json.loads(path.read_text())
        del block["revision"]
        path.write_text(json.dumps(block))
    assert run().equals(expected)
    blocks[1].unlink()
    for _ in range(2):  # when the new block is made, and when it is read
        with pytest.warns(tp.BacktestWarning, match="another release.*mixes the two"):
            run()
