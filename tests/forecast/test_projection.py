"""`project_wealth` against the lognormal law, annuities, and a block bootstrap."""

import numpy as np
import pandas as pd
import pytest
from arch.bootstrap import CircularBlockBootstrap
from numpy.testing import assert_allclose
from scipy.stats import norm
from skfolio.datasets import load_sp500_dataset

import tailparity as tp

LEVELS = np.array([0.05, 0.5, 0.95])
CERTAIN = tp.Empirical([[0.01, 0.0]], assets=["stock", "bond"])  # in a month
MONTHLY = {"periods_per_year": 12, "n_paths": 2}


@pytest.fixture(scope="module")
def months():
    """Twenty years of monthly log returns."""
    dates = pd.date_range("2001-01-31", periods=240, freq="ME")
    return pd.DataFrame({"stock": np.random.default_rng(0).normal(0.006, 0.04, 240)}, dates)


def final(projection):
    return projection.wealth.iloc[-1].mean()


@pytest.mark.parametrize("is_uncertain", [False, True])
def test_log_wealth_is_normal_with_the_error_of_the_mean(months, is_uncertain):
    fit = tp.GaussianEstimator().fit(months)
    options = {"log_returns": True, "mean_uncertainty": is_uncertain, "n_paths": 10_000}
    quantiles = tp.project_wealth(fit, 1, years=10, **options).quantiles(LEVELS)
    assert quantiles.index.equals(pd.date_range("2020-12-31", periods=121, freq="ME"))
    assert (quantiles.iloc[0] == 1).all()
    for n in (12, 120):
        spread = months["stock"].std(ddof=0) * np.sqrt(n * (1 + is_uncertain * n / 240))
        scores = (np.log(quantiles.iloc[n]) - n * months["stock"].mean()) / spread
        assert_allclose(scores, norm.ppf(LEVELS), atol=0.07)  # three standard errors


@pytest.mark.slow
def test_the_mean_is_the_samples_unless_one_is_chosen(stocks):
    returns = stocks[["AAPL", "KO"]].resample("W").sum()
    options = {"years": 2, "mean_uncertainty": False, "rebalance": "never"}
    fit = tp.MGHypEstimator().fit(returns)
    expected = (1 + returns["KO"].mean()) ** 104
    assert (1 + fit.distribution_.mean()["KO"]) ** 104 > 1.1 * expected
    for source in (fit, tp.Forecast.fit(returns, tp.MGHypEstimator())):
        assert final(tp.project_wealth(source, {"KO": 1}, **options)) == pytest.approx(
            expected, rel=0.02
        )
    given = tp.project_wealth(fit, {"KO": 1}, years=2, yearly_mean={"KO": 0.05})
    assert final(given) == pytest.approx(1.05**2, rel=0.02)
    assert "your own, and is taken as certain" in given.settings[1]
    zero = tp.GaussianEstimator(mean="zero").fit(returns)
    assert final(tp.project_wealth(zero, {"KO": 1}, years=2)) == pytest.approx(1, rel=0.02)
    assert "only 4.0 years" in repr(tp.project_wealth(fit, 0.5, years=1, n_paths=10))
    with pytest.raises(tp.InputError, match="Give the fit itself"):
        tp.project_wealth(fit.distribution_, 0.5, years=1, periods_per_year=52)


@pytest.mark.slow
def test_a_saved_law_needs_its_returns_for_the_error_of_its_mean(months, tmp_path):
    tp.Forecast.fit(months, tp.GaussianEstimator()).save(tmp_path / "law.json")
    with pytest.raises(tp.InputError, match="Load it with its returns"):
        tp.project_wealth(tp.Forecast.load(tmp_path / "law.json"), 1, years=1, **MONTHLY)
    loaded = tp.Forecast.load(tmp_path / "law.json", returns=months)
    expected = tp.project_wealth(tp.GaussianEstimator().fit(months), 1, years=1, **MONTHLY)
    assert_allclose(tp.project_wealth(loaded, 1, years=1, **MONTHLY).wealth, expected.wealth)


@pytest.mark.slow
def test_a_short_history_makes_its_own_mean_less_certain(months):
    returns = months.assign(young=months["stock"].to_numpy()[::-1])
    returns.iloc[:180, 1] = np.nan
    fit = tp.GaussianEstimator(missing="em").fit(returns)
    for asset in returns:
        error = 1200 * returns[asset].sem(ddof=0)
        text = tp.project_wealth(fit, {asset: 1}, years=1).settings[1]
        assert float(text.split()[-2]) == pytest.approx(error, rel=0.03)


def test_flows_fees_and_inflation_give_an_annuity():
    options = {"initial": 1000, "contribution": 120, "fee": 0.01, "inflation": 0.03}
    result = tp.project_wealth(CERTAIN, {"stock": 1}, years=10, **options, **MONTHLY)
    rate = 1.01 * (0.99 / 1.03) ** (1 / 12)
    assert final(result) == pytest.approx(1000 * rate**120 + 10 * (rate**120 - 1) / (rate - 1))
    assert result.ruin_probability == 0
    assert result.wealth.index[-1] == 10


def test_money_runs_out_when_the_annuity_does_and_stays_out():
    flows = {"withdrawal": [240] * 9 + [0], "contribution": [0] * 9 + [500]}
    result = tp.project_wealth(CERTAIN, {"stock": 1}, years=10, initial=1000, **flows, **MONTHLY)
    n_paid = int(-np.log(1 - 0.01 * 1000 / 20) / np.log(1.01))
    assert (result.wealth[0] > 0).tolist() == [True] * (1 + n_paid) + [False] * (120 - n_paid)
    assert result.ruin_probability == 1


@pytest.mark.parametrize(
    ("rebalance", "n"), [("monthly", 1), ("quarterly", 3), ("yearly", 12), ("never", 60)]
)
def test_rebalancing_and_cash(rebalance, n):
    weights = {"stock": 0.6, "bond": 0.3}
    options = {"rebalance": rebalance, "cash_yield": 0.02, **MONTHLY}
    growth = 0.6 * 1.01**n + 0.3 + 0.1 * 1.02 ** (n / 12)
    assert final(tp.project_wealth(CERTAIN, weights, years=5, **options)) == pytest.approx(
        growth ** (60 / n)
    )


def test_yearly_periods_are_steps():
    law = tp.Empirical([[0.1]])
    result = tp.project_wealth(law, 1, years=3, withdrawal=0.1, periods_per_year=1, n_paths=1)
    assert_allclose(result.wealth[0], [1, 1, 1, 1])


@pytest.mark.slow
@pytest.mark.parametrize(
    "model", [tp.EmpiricalEstimator(), tp.MGHypEstimator(), tp.FilteredEstimator()]
)
def test_real_stocks_agree_with_a_block_bootstrap(model):
    prices = load_sp500_dataset()[["JNJ", "XOM"]]["2003":]
    returns = prices.resample("W-FRI").last().pct_change()[1:]
    by_month = returns.to_numpy()[: len(returns) // 13 * 13].reshape(-1, 13, 2)  # by quarter
    growth = (1 + by_month).prod(axis=1) @ [0.6, 0.4]
    samples = CircularBlockBootstrap(2, growth, seed=0).bootstrap(4000)
    expected = np.quantile([np.log(sample[0][0][:40]).sum() for sample in samples], LEVELS)
    options = {"rebalance": "quarterly", "mean_uncertainty": False, "n_paths": 2000}
    result = tp.project_wealth(model.fit(returns), [0.6, 0.4], years=10, **options)
    low, median, high = np.log(result.quantiles(LEVELS).iloc[-1])
    assert median == pytest.approx(expected[1], abs=0.07)
    # These stocks' weeks revert a little, which blocks keep and the models do not.
    assert 0.95 < (high - low) / (expected[2] - expected[0]) < 1.35


def test_paths_unlike_the_sample_are_doubted(months):
    smoothed = months.rolling(3).mean().dropna()
    with pytest.warns(tp.DoubtfulResultWarning, match="months follow each other"):
        tp.project_wealth(tp.GaussianEstimator().fit(smoothed), 1, years=1, n_paths=10)
    with pytest.warns(tp.DoubtfulResultWarning, match="200%, and the rest is borrowed for free"):
        tp.project_wealth(CERTAIN, 1, years=1, **MONTHLY)
    calmer = months * np.repeat([[3], [1]], 120, axis=0)
    with pytest.warns(tp.DoubtfulResultWarning, match="where the whole sample has"):
        tp.project_wealth(tp.GaussianEstimator(half_life=12).fit(calmer), 1, years=1, n_paths=10)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"fee": 1}, "give 0.01"),
        ({"inflation": 2.5}, "give 0.025"),
        ({"yearly_mean": 7}, "give 0.07"),
        ({"yearly_mean": {"bond": 0.02}}, "stock"),
        ({"withdrawal": 0.04, "initial": 1e6}, "give 40,000"),
        ({"withdrawal": 40_000}, "does not last a month"),
        ({"withdrawal": -0.04}, "0 or more"),
        ({"contribution": [1, 2]}, "each of the 5 years"),
        ({"weights": [60, 40]}, "fractions of wealth"),
        ({"periods_per_year": None}, "Give periods_per_year"),
        ({"years": 5040}, "years must be"),
        ({"rebalance": "annual"}, "Did you mean 'yearly'"),
        ({"fit": tp.Gaussian(0, [[4, 0], [0, 4]])}, "percentages by 100"),
        ({"fit": "model"}, "must be a fitted model"),
    ],
)
def test_slips_are_refused(options, message):
    with pytest.raises(tp.InputError, match=message):
        tp.project_wealth(**{"fit": CERTAIN, "weights": 0.5, "years": 5, **MONTHLY, **options})


@pytest.mark.slow
def test_the_fan_chart_shows_the_quantiles(months, tmp_path):
    result = tp.project_wealth(tp.GaussianEstimator().fit(months), 1, years=5, withdrawal=0.2)
    axes = tp.plot_projection(result)
    assert_allclose(axes.lines[0].get_ydata(), result.quantiles(0.5)[0.5])
    outer = axes.collections[-1].get_paths()[0].vertices[:, 1]
    assert outer.max() == result.quantiles(0.95).max().item()
    assert f"{result.ruin_probability:.1%}" in axes.get_title("left")
    assert axes.get_ylabel() == "In today's money"
    tp.write_report(result, tmp_path / "plan.html")
    assert "median wealth" in (tmp_path / "plan.html").read_text()


def test_inputs_that_contradict_the_fit_are_caught(months, tmp_path):
    np.exp(months.cumsum()).to_csv(tmp_path / "prices.csv", index_label="date")
    fit = tp.GaussianEstimator().fit(tp.read_returns(tmp_path / "prices.csv", log=True))
    with pytest.warns(tp.DoubtfulResultWarning, match="read as log returns"):
        tp.project_wealth(fit, 1, years=1, **MONTHLY)
    tp.project_wealth(fit, 1, years=1, log_returns=True, **MONTHLY)
    with pytest.raises(tp.InputError, match="have 12 rows in a year"):
        tp.project_wealth(fit, 1, years=1, log_returns=True, periods_per_year=252)


def test_a_held_mean_is_the_users_own(months):
    both = months.assign(bond=months["stock"].to_numpy()[::-1] / 2)
    fit = tp.GaussianEstimator(fixed={"mean": {"stock": -0.01}}).fit(both)
    alone = tp.project_wealth(fit, {"stock": 1}, years=1)
    assert final(alone) == pytest.approx(0.99**12, rel=0.005)
    assert "The mean is your own, and is taken as certain" in alone.settings[1]
    mixed = tp.project_wealth(fit, 0.5, years=1)
    assert "from 20.0 years, but your own for stock" in mixed.settings[1]
    error = 100 * 12 * 0.5 * both["bond"].std() / 240**0.5
    assert f"error of {error:.1f} points" in mixed.settings[1]


def test_the_years_behind_a_mean_allow_for_weights_and_gaps(months):
    recent = tp.project_wealth(tp.GaussianEstimator(half_life=12).fit(months), 1, years=1)
    decay = 0.5 ** (1 / 12)
    assert f"from {(1 + decay) / (1 - decay) / 12:.1f} years in effect" in recent.settings[1]
    both = months.assign(young=np.r_[np.full(180, np.nan), months["stock"][:60]])
    uneven = tp.project_wealth(tp.GaussianEstimator(missing="em").fit(both), 0.5, years=1)
    assert "from 5.0 to 20.0 years by asset" in uneven.settings[1]
    assert "only 5.0 years" in str(uneven)
