"""Arguments in the forms that users have them in: frames, Series and figures in words."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.cluster import hierarchy
from scipy.optimize import minimize_scalar
from scipy.spatial.distance import squareform

import tailparity as tp
from tailparity._core.errors import collect_warnings

VOLATILITY = tp.Volatility()


@pytest.fixture
def returns(stocks):
    return stocks.iloc[-300:, :5]


@pytest.fixture
def loadings(returns):
    values = [[1, 0.5], [-1, 0.2], [0.5, -1], [0.1, 0.3], [-0.3, -0.2]]
    return pd.DataFrame(values, returns.columns, ["value", "size"])[::-1]


def test_a_frame_of_loadings_as_linear_limits(returns, loadings):
    law = tp.Gaussian(returns.mean(), returns.cov())

    def exposures(linear):
        constraints = tp.Constraints(None, linear=linear)
        return tp.minimum_risk(law, VOLATILITY, constraints=constraints).weights @ loadings

    assert_allclose(exposures(loadings), 0, atol=1e-9)
    assert_allclose(exposures((loadings, 0.6, 0.6)), 0.6, atol=1e-9)
    by_name = exposures((loadings, {"value": 0.9}, None))
    assert_allclose(by_name, exposures({"v": (loadings["value"], 0.9, None)}), atol=1e-9)
    with pytest.raises(tp.InputError, match=r"Use \.T"):
        exposures(loadings.T)
    with pytest.raises(tp.InputError, match="unknown: growth"):
        exposures((loadings, {"growth": 0}, None))


def test_groups_by_asset_also_where_assets_come_and_go(returns, loadings):
    a, b, c, d, e = returns.columns
    sectors = pd.Series({a: "x", b: "x", c: "y", d: "y", e: "y", "not held": "z"})
    lists = {"x": [a, b], "y": [c, d, e]}
    late = returns.mask(np.outer(np.arange(300) < 120, returns.columns == d))

    def run(groups, linear):
        limits = tp.Constraints(groups=groups, group_upper=0.55, linear=linear)
        by_group = partial(tp.risk_budgeting, groups=groups, budgets={"x": 1, "y": 3})
        strategies = {
            "limits": tp.Strategy(
                tp.GaussianEstimator(), tp.minimum_risk, VOLATILITY, constraints=limits
            ),
            "budgets": tp.Strategy(tp.GaussianEstimator(), by_group, VOLATILITY),
        }
        return tp.walk_forward(late, strategies, window=100, step=75)

    found = run(sectors, loadings[["value"]])
    expected = run(lists, {"value": (loadings["value"], 0, 0)})
    assert found.failures.empty
    assert_allclose(found.returns, expected.returns, atol=1e-12)
    assert "no exposure to value" in " ".join(found.settings)
    misspelled = tp.Constraints(groups=sectors[:5].rename({a: "typo"}), group_upper=0.6)
    with pytest.raises(tp.InputError, match="holds typo"):
        tp.minimum_risk(tp.Gaussian(0, returns.cov()), VOLATILITY, constraints=misspelled)


@pytest.mark.parametrize("model", [tp.GaussianEstimator, tp.MGHypEstimator, tp.FilteredEstimator])
def test_a_mean_for_a_year(returns, model):
    assert_allclose(model(mean="7% a year").fit(returns).distribution_.mean(), 0.07 / 252)
    by_asset = dict(
        zip(returns, ["12.6% p.a.", "0.05%", 0.0005, "0.126 a year", "5e-4"], strict=True)
    )
    assert_allclose(model(mean=by_asset).fit(returns).distribution_.mean(), 0.0005)
    with pytest.raises(tp.InputError, match="needs returns with dates"):
        model(mean="7% a year").fit(returns.to_numpy())


@pytest.mark.parametrize(
    ("has_dates", "given"), [(True, 252), (True, 12), (False, 252), (False, 12)]
)
def test_a_year_in_rows_or_in_horizons(returns, has_dates, given):
    def invested(table, periods_per_year):
        target = tp.Constraints(yearly_volatility=0.1, periods_per_year=periods_per_year)
        strategy = tp.Strategy(
            tp.GaussianEstimator(mean="zero"), measure=VOLATILITY, constraints=target, horizon=21
        )
        return strategy.fit(table).weights_

    with collect_warnings() as caught:
        weights = invested(returns if has_dates else returns.reset_index(drop=True), given)
    assert (returns @ weights).std() * 252**0.5 == pytest.approx(0.1, rel=0.02)
    assert len(caught) == (not has_dates and given == 252)


def test_the_hierarchy_differs_from_the_paper_s_only_as_its_docstring_says(stocks):
    covariance = stocks.cov().sort_index().sort_index(axis=1).to_numpy()
    volatilities = np.sqrt(covariance.diagonal())
    distances = np.sqrt((1 - covariance / np.outer(volatilities, volatilities)).clip(0) / 2)
    tree = hierarchy.linkage(squareform(distances, checks=False), "single", optimal_ordering=True)

    def risk(members):
        weights = 1 / volatilities[members] / (1 / volatilities[members]).sum()
        return np.sqrt(weights @ covariance[np.ix_(members, members)] @ weights)

    def bisect(members):
        if len(members) == 1:
            return pd.Series(1.0, members)
        left, right = np.split(members, [len(members) // 2])
        share = risk(right) / (risk(left) + risk(right))
        return pd.concat([share * bisect(left), (1 - share) * bisect(right)])

    found = tp.hierarchical_risk_parity(tp.Gaussian(0, covariance), VOLATILITY, linkage="single")
    assert_allclose(found.weights, bisect(hierarchy.leaves_list(tree)).sort_index())


@pytest.mark.parametrize("gamma", [0.5, 1.2, 1.3, 2, 3, 10, 1000])
def test_entropic_var_under_a_large_skew(gamma, derivative):
    """Against the NIG law's generating function, whose mixing variable has a mean of 1."""
    law = tp.MGHyp(-0.5, 2, 2, [0, 0], np.eye(2), [gamma, 0])

    def bound(log_z):
        z = np.exp(log_z)
        return (2 - np.sqrt(4 - 2 * z * (z - 2 * gamma)) - np.log(0.05)) / z

    largest = np.log(gamma + np.sqrt(gamma**2 + 2))
    best = minimize_scalar(bound, bounds=(-20, largest), options={"xatol": 1e-10})
    function = tp.EntropicVaR(0.95).function(law)
    assert function(np.array([1.0, 0])).value == pytest.approx(best.fun, rel=1e-8)
    weights = np.array([1, 0.2])
    gradient = derivative(lambda x: function(x).value, weights)
    assert np.linalg.norm(function(weights).gradient - gradient) < 1e-8 * np.linalg.norm(gradient)
    hessian = derivative(lambda x: function(x).gradient, weights)
    assert_allclose(np.asarray(function(weights).hessian()), hessian, rtol=1e-4, atol=1e-8)


@pytest.mark.parametrize("mixing", [(-0.5, 1.2, 1.2), (1, 0, 2), (2, 0.6, 5)])
def test_entropic_var_of_no_weights(three_assets, mixing):
    function = tp.EntropicVaR(0.95).function(three_assets(mixing, True))
    assert function(np.zeros(3)).value == 0
