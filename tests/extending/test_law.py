"""A user's law, against the built-in one that is the same."""

import re
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import tailparity as tp
from tailparity.distributions import get_sample_mean, with_sample_mean

ES = tp.ExpectedShortfall(0.95)
RULES = {
    "parity": tp.risk_budgeting,
    "budgets": partial(tp.risk_budgeting, budgets=[1, 2, 3, 4, 5]),
    "naive": tp.naive_risk_parity,
    "equal": tp.equal_weights,
    "subset": tp.subset_risk_parity,
    "minimum": tp.minimum_risk,
    "most return": partial(tp.maximum_return, max_risk=0.04),
    "frontier": lambda *given, **limits: tp.efficient_frontier(*given, n_points=2, **limits)[-1],
}
CONSTRAINTS = {
    "none": None,
    "bounds": tp.Constraints(lower=0.15, upper=0.22),
    "groups": tp.Constraints(groups={"staples": ["KO", "PFE"]}, group_upper=0.35),
    "linear": tp.Constraints(linear={"gap": ({"AAPL": 1, "KO": -1}, 0.02, None)}),
    "turnover": tp.Constraints(holdings=[0.4, 0.3, 0.1, 0.1, 0.1], max_turnover=0.3),
    "penalty": tp.Constraints(holdings=[0.4, 0.3, 0.1, 0.1, 0.1], turnover_penalty=0.002),
}


@pytest.fixture(scope="module")
def own(user, returns):
    return user.Laplace(returns.cov())


@pytest.fixture(scope="module")
def built_in(returns):
    return tp.MGHyp(1, 0, 2, 0, returns.cov())


def assert_same(found, expected):
    pd.testing.assert_series_equal(found.weights, expected.weights, rtol=0, atol=1e-7)
    assert found.risk == pytest.approx(expected.risk, rel=1e-7)
    assert_allclose(found.shares, expected.shares, atol=1e-6)


@pytest.mark.parametrize("limits", CONSTRAINTS)
@pytest.mark.parametrize("rule", RULES)
def test_rules(own, built_in, rule, limits):
    found, expected = (RULES[rule](x, ES, constraints=CONSTRAINTS[limits]) for x in (own, built_in))
    assert_same(found, expected)
    assert found.binding == expected.binding


@pytest.mark.parametrize("rule", [tp.factor_risk_budgeting, tp.minimum_concentration])
def test_factor_rules(own, built_in, returns, rule):
    loadings, shorts = tp.pca_loadings(returns, 2), tp.Constraints(lower=None)
    assert_same(*(rule(x, loadings, ES, constraints=shorts) for x in (own, built_in)))


@pytest.mark.parametrize(
    "measure",
    [
        tp.Volatility(),
        tp.StandardDeviationRisk(2),
        tp.MeanAbsoluteDeviation(),
        tp.TrimmedES(0.9, 0.99),
        tp.ExpectedShortfall(0.99, centered=True),
    ],
    ids=str,
)
def test_measures(own, built_in, measure):
    signs = [1, 1, -1, 1, 1]
    assert_same(*(tp.risk_budgeting(x, measure, signs=signs) for x in (own, built_in)))


@pytest.mark.parametrize(
    ("use", "way_out"),
    [
        (lambda law: tp.risk_budgeting(law, tp.ValueAtRisk(0.95)), "quantile_function"),
        (lambda law: tp.minimum_risk(law, tp.ModifiedES(0.95)), "cumulant_function"),
        (lambda law: tp.minimum_risk(law, tp.WorstLoss()), "Empirical"),
        (lambda law: law.portfolio(0.2).cdf(0), "quantile_function"),
        (lambda law: law.logpdf(np.zeros(5)), "log_density"),
        (lambda law: tp.save(law, "unwritten.json"), "saved_form"),
    ],
)
def test_what_it_lacks_names_the_way_out(own, use, way_out):
    with pytest.raises(tp.InputError, match=way_out):
        use(own)


def test_a_portfolio_follows_from_the_risk_functions(user, returns, built_in):
    held = user.LaplaceWithVaR(returns.cov()).portfolio(0.2)
    expected = stats.laplace(0, returns.mean(axis=1).std() / np.sqrt(2))
    assert_allclose(held.cdf([-0.1, 0.01]), expected.cdf([-0.1, 0.01]), rtol=1e-9)
    assert_allclose(held.ppf([0.01, 0.8]), expected.ppf([0.01, 0.8]), rtol=1e-12)
    assert held.std() == pytest.approx(expected.std())
    shortfall = built_in.portfolio(0.2).expected_shortfall(0.99)
    assert held.expected_shortfall(0.99) == pytest.approx(shortfall)


@pytest.mark.parametrize("measure", [ES, tp.MeanAbsoluteDeviation()], ids=str)
def test_a_skewed_law_with_only_gradients(three_assets, measure):
    skewed = three_assets((-0.5, 1.2, 1.2), True)

    class Own(tp.JointLaw):
        def moments(self):
            return skewed.mean()[::-1], skewed.cov().iloc[::-1, ::-1]

        def draw(self, n, rng):
            return skewed.draw(n, rng)

        def shortfall_function(self, p):
            return tp.smooth_risk(lambda w: skewed.shortfall_function(p)(w)[:2], self, convex=True)

        def quantile_function(self, p):
            return tp.smooth_risk(lambda w: skewed.quantile_function(p)(w)[:2], self)

    assert_same(*(tp.risk_budgeting(law, measure) for law in (Own(skewed.assets), skewed)))


@pytest.mark.parametrize(
    ("members", "use", "fault"),
    [
        ({"moments": lambda _: (0, np.eye(4))}, lambda law: law.cov(), "5 by 5"),
        ({"draw": lambda _, n, rng: np.zeros(n)}, lambda law: law.sample(3), "3 rows of 5"),
        ({"__init__": lambda _, x: None}, partial(tp.minimum_risk, measure=ES), "super"),
        ({"shortfall_function": lambda _, p: 1.0}, partial(tp.minimum_risk, measure=ES), "float"),
    ],
)
def test_faulty_hooks(user, returns, members, use, fault):
    with pytest.raises(tp.InputError, match=fault):
        use(type("Faulty", (user.Laplace,), members)(returns.cov()))


def test_the_example_of_the_first_release(stocks, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (1 + stocks.iloc[:, :4]).cumprod().to_csv("prices.csv")
    page, names = Path(__file__).with_name("first_release.md").read_text("utf-8"), {}
    exec("\n".join(re.findall(r"```python\n(.*?)```", page, flags=re.DOTALL)), names)
    assert "mean loss of the worse half" in capsys.readouterr().out
    law, same = names["law"], tp.MGHyp(1, 0, 2, 0, names["law"].cov())
    for measure in (tp.ModifiedES(0.95), tp.ValueAtRisk(0.99), tp.MeanAbsoluteDeviation()):
        assert_same(tp.minimum_risk(law, measure), tp.minimum_risk(same, measure))
    half = tp.risk_budgeting(law, names["WorseHalf"](centered=True))
    assert_same(half, tp.risk_budgeting(same, tp.MeanAbsoluteDeviation()))
    assert law == names["Laplace"](law.cov())


def test_a_sample_mean_is_recorded_on_an_equal_copy(own, scenarios):
    mean = np.arange(5.0)
    for law in (own, scenarios):
        fitted = with_sample_mean(law, mean)
        assert type(fitted) is type(law)
        assert fitted == law
        assert get_sample_mean(fitted) is mean
        assert get_sample_mean(law) is None
        assert get_sample_mean(fitted.with_mean(0.01)) is None
