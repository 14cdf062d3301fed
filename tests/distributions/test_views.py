"""Black and Litterman's means, and entropy pooling."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import rel_entr
from skfolio.prior import BlackLitterman, EmpiricalPrior, EntropyPooling

import tailparity as tp

# The example of He and Litterman, "The Intuition Behind Black-Litterman Model Portfolios".
COUNTRIES = ["AU", "CA", "FR", "DE", "JP", "UK", "US"]
CORRELATIONS = [0.488, 0.478, 0.664, 0.515, 0.655, 0.861, 0.439, 0.310, 0.355, 0.354, 0.512]
CORRELATIONS += [0.608, 0.783, 0.777, 0.405, 0.491, 0.779, 0.668, 0.653, 0.306, 0.652]
VOLATILITIES = np.array([16.0, 20.3, 24.8, 27.1, 21.0, 20.0, 18.7]) / 100
MARKET = np.array([1.6, 2.2, 5.2, 5.5, 11.6, 12.4, 61.5]) / 100
GERMANY, CANADA = "DE - 0.295 FR - 0.705 UK = 5%", "CA - US = 3%"


@pytest.fixture(scope="module")
def world():
    lower = np.zeros((7, 7))
    lower[np.tril_indices(7, -1)] = CORRELATIONS
    law = tp.Gaussian(
        0, (lower + lower.T + np.eye(7)) * np.outer(VOLATILITIES, VOLATILITIES), assets=COUNTRIES
    )
    return law.with_mean(tp.implied_returns(law, MARKET))


@pytest.fixture(scope="module")
def returns(stocks):
    return stocks.iloc[:500, :5]


@pytest.fixture(params=[tp.Empirical, tp.Smoothed])
def scenarios(request, returns):
    return request.param(returns)


def test_implied_returns_are_he_and_littermans(world):
    assert (100 * world.mean()).tolist() == pytest.approx(
        [3.9, 6.9, 8.4, 9, 4.3, 6.8, 7.6], abs=0.05
    )
    assert tp.maximum_ratio(world, tp.Volatility()).weights.to_numpy() == pytest.approx(
        MARKET, abs=1e-7
    )


@pytest.mark.parametrize(
    ("views", "means", "weights"),
    [
        ([GERMANY], [4.3, 7.6, 9.3, 11, 4.5, 7, 8.1], [1.5, 2.1, -4, 35.4, 11, -9.5, 58.6]),
        (
            [GERMANY, CANADA],
            [4.4, 8.7, 9.5, 11.2, 4.6, 7, 7.5],
            [1.5, 41.9, -3.4, 33.6, 11, -8.2, 18.8],
        ),
    ],
)
def test_he_and_littermans_means_and_weights(world, views, means, weights):
    law = tp.black_litterman(world, views, tau=0.05)
    assert (100 * law.mean()).tolist() == pytest.approx(means, abs=0.06)
    assert 100 * np.linalg.solve(2.5 * law.cov(), law.mean()) == pytest.approx(weights, abs=0.1)


def test_confidences_agree_with_skfolio(returns):
    views = ["AAPL == 0.001", "AMD - BAC == -0.0005"]
    peer = BlackLitterman(views, prior_estimator=EmpiricalPrior(), view_confidences=[0.8, 0.3]).fit(
        returns
    )
    prior = tp.Gaussian(returns.mean(), returns.cov())
    law = tp.black_litterman(prior, [f"{views[0]} @ 80%", views[1]], confidence=0.3, tau=0.05)
    assert law.mean().to_numpy() == pytest.approx(peer.return_distribution_.mu)
    assert law.cov().to_numpy() == pytest.approx(peer.return_distribution_.covariance)


def test_a_heavy_tailed_law_is_only_moved(three_assets):
    law = three_assets((-0.5, 1.2, 1.2), True)
    moved = tp.black_litterman(law, {"stock": 0.002}, confidence=1)
    assert moved.mean()["stock"] == pytest.approx(0.002)
    assert moved.marginal("stock").skewness() == pytest.approx(law.marginal("stock").skewness())
    with pytest.raises(tp.InputError, match="Gaussian"):
        tp.black_litterman(law, {"stock": 0.002}, tau=0.05)


@pytest.mark.parametrize(
    "views",
    [
        "BRK-B - S&P 500 = 0.01",
        ["BRK-B-S&P 500==1%"],
        "2*BRK-B - 2 S&P 500 = 24% a year",
        "mean(-S&P 500 + 1 BRK-B) = 1e-2",
        {("BRK-B", "S&P 500"): 0.01},
        pd.Series({"BRK-B - S&P 500": 0.01}),
    ],
)
def test_every_way_to_write_a_view_means_the_same(views):
    law = tp.Gaussian(0, np.eye(4), assets=["BRK", "B", "BRK-B", "S&P 500"])
    found = tp.black_litterman(law, views, confidence=1, periods_per_year=12)
    assert found.mean().tolist() == pytest.approx([0, 0, 0.005, -0.005])


@pytest.mark.parametrize(
    ("views", "words"),
    [
        ("UK", "Write it as"),
        ("GB = 1%", "'GB' in a view"),
        ({("UK", "GB"): 0.01}, "Choose from AU"),
        ("UK = 1% @ 80", "confidence"),
        ("UK - UK = 1%", "cancel"),
        ("UK = 5% a year", "periods_per_year"),
        ("UK >= US", "entropy_pooling"),
        ("es(UK) = 5%", "need a level"),
        (["UK = 1% @ 1", "US = 1% @ 1", "UK - US = 1% @ 1"], "contradict"),
    ],
)
def test_faulty_views_are_refused(world, views, words):
    with pytest.raises(tp.InputError, match=words):
        tp.black_litterman(world, views)


@pytest.mark.parametrize("view", ["AAPL = 7%", "AAPL = 1%", "volatility(AAPL) = 30%"])
def test_a_years_figure_on_daily_rows_is_doubted(returns, view):
    law = tp.Gaussian(returns.mean(), returns.cov())
    with pytest.warns(tp.DoubtfulResultWarning, match="a year"):
        tp.entropy_pooling(law, view, periods_per_year=252)
    with pytest.warns(tp.DoubtfulResultWarning, match="rate of one period"):
        tp.implied_returns(law, 0.2, risk_free=0.05)


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        (["AAPL = 0", "BAC >= AMD"], {"mean_views": ["AAPL == 0", "BAC >= AMD"]}),
        ("volatility(AAPL) = 3%", {"variance_views": ["AAPL == 0.0009"], "solver": "CLARABEL"}),
        ("var(AAPL, 0.95) = 5%", {"value_at_risk_views": ["AAPL == 0.05"]}),
        ("es(AAPL, 0.95) = 8%", {"cvar_views": ["AAPL == 0.08"]}),
        ("es(AAPL, 0.95) = 4%", {"cvar_views": ["AAPL == 0.04"]}),
    ],
)
def test_pooling_agrees_with_skfolio(returns, ours, theirs):
    peer = EntropyPooling(**theirs).fit(returns)
    found = tp.entropy_pooling(tp.Empirical(returns), ours).probabilities
    assert rel_entr(found, 1 / 500).sum() == pytest.approx(peer.relative_entropy_, rel=1e-3)
    assert np.abs(found - peer.return_distribution_.sample_weight).sum() < 0.01


def test_views_come_true_together(scenarios):
    views = [
        "BAC = 0.1%",
        "volatility(BAC) = 40% a year",
        "es(0.5 AAPL + 0.5 AMD, 0.9) <= 4%",
        "es(CVX, 0.95) >= 7%",
    ]
    law = tp.entropy_pooling(scenarios, views, periods_per_year=250)
    bank, tech = law.marginal("BAC"), law.portfolio({"AAPL": 0.5, "AMD": 0.5})
    found = (
        bank.mean(),
        bank.std(),
        tech.expected_shortfall(0.9),
        law.marginal("CVX").expected_shortfall(0.95),
    )
    assert found == pytest.approx((0.001, 0.4 / 250**0.5, 0.04, 0.07), rel=1e-7)
    assert type(law) is type(scenarios)


def test_confidence_is_the_share_of_the_way(scenarios):
    before = scenarios.marginal("AAPL").expected_shortfall(0.95)
    law = tp.entropy_pooling(scenarios, "es(AAPL, 0.95) = 8% @ 0.25")
    assert law.marginal("AAPL").expected_shortfall(0.95) == pytest.approx(0.75 * before + 0.02)


def test_a_view_that_holds_already_changes_nothing(scenarios):
    law = tp.entropy_pooling(
        scenarios, ["es(AAPL, 0.95) <= 20%", "var(AAPL, 0.9) >= 1%", "AMD >= 0"]
    )
    assert law.probabilities.to_numpy() == pytest.approx(1 / 500)


def test_a_smoothed_var_is_exact_and_the_law_can_be_saved(returns, tmp_path):
    law = tp.entropy_pooling(tp.Smoothed(returns), "var(AAPL, 0.95) = 5%")
    tp.save(law, tmp_path / "law.json")
    assert tp.load(tmp_path / "law.json").marginal("AAPL").value_at_risk(0.95) == pytest.approx(
        0.05
    )


def test_a_gaussian_law_is_pooled_as_its_draws_are(world):
    views = ["CA - US >= 3%", "volatility(US) = 15%", "volatility(DE - UK) >= 19%"]
    exact, drawn = (
        tp.entropy_pooling(x, views) for x in (world, tp.Empirical(world.sample(100_000, 0)))
    )
    assert exact.marginal("US").std() == pytest.approx(0.15)
    assert exact.cov().to_numpy() == pytest.approx(drawn.cov().to_numpy(), abs=1.5e-3)
    assert exact.mean().to_numpy() == pytest.approx(drawn.mean().to_numpy(), abs=4e-3)


def test_only_the_views_that_conflict_are_named(scenarios):
    with pytest.raises(tp.NoSolutionError, match=r"^'AAPL = 0.1%', 'AAPL <= 0' cannot all hold"):
        tp.entropy_pooling(scenarios, ["AAPL = 0.1%", "BAC = 0", "AAPL <= 0"])
    with pytest.raises(tp.NoSolutionError, match="beyond the scenarios"):
        tp.entropy_pooling(scenarios, "es(AAPL, 0.95) = 50%")


def test_few_scenarios_left_are_doubted_and_other_laws_are_refused(returns, three_assets):
    with pytest.warns(tp.DoubtfulResultWarning, match="of 500 scenarios"):
        tp.entropy_pooling(
            tp.Empirical(returns), "volatility(AAPL) = 140% a year", periods_per_year=252
        )
    with pytest.raises(tp.InputError, match=r"Smoothed\(law.sample"):
        tp.entropy_pooling(three_assets((-0.5, 1.2, 1.2), True), "stock = 0")


@pytest.mark.parametrize(
    ("view", "expected"),
    [
        ("EURUSD=X = 0.1%", [0.001, 0, 0, 0]),
        ("EURUSD=X=0.1%@1", [0.001, 0, 0, 0]),
        ("EURUSD=X - ES=F == 0.2%", [0.001, -0.001, 0, 0]),
        ({"ES=F": "25.2% a year"}, [0, 0.001, 0, 0]),
        ("2330 = 0.001", [0, 0, 0.001, 0]),
        (["2330 = 2317", "2317 = 0.1%"], [0, 0, 0.001, 0.001]),
        (["2330 = 2 ES=F", "ES=F = 0.1%"], [0, 0.001, 0.002, 0]),
    ],
)
def test_tickers_with_equals_signs_or_only_digits(view, expected):
    law = tp.Gaussian(0, 1e-4 * np.eye(4), assets=["EURUSD=X", "ES=F", "2330", "2317"])
    found = tp.black_litterman(law, view, confidence=1, periods_per_year=252)
    assert found.mean().tolist() == pytest.approx(expected)


@pytest.mark.parametrize("view", ["2330 = 700", "EURGBP=X = 0.85", {"2330": 7}, "2330 >= 7 @ 80%"])
def test_a_price_is_no_view(view):
    law = tp.Gaussian(0, 1e-4 * np.eye(2), assets=["EURGBP=X", "2330"])
    with pytest.raises(tp.InputError, match="implausible"):
        tp.entropy_pooling(law, view)
