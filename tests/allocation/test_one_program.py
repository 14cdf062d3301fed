"""Whole mandates in one pass of the interior-point method, in dense and in factor form."""

from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose

import tailparity as tp
from tailparity.allocation._solvers import kkt, mean_risk, minimize

VOLATILITY = tp.Volatility()
ES = tp.ExpectedShortfall(0.95)
N = 120
_GENERATOR = np.random.default_rng(0)
LOADINGS = _GENERATOR.normal([0.01, 0, 0], 0.003, (N, 3))
SPECIFIC = _GENERATOR.uniform(0.01, 0.02, N) ** 2
MEAN = _GENERATOR.normal(3e-4, 3e-4, N)
FACTORS = tp.Gaussian.from_factors(LOADINGS, np.eye(3) + 0.2, SPECIFIC, mu=MEAN)
HELD = _GENERATOR.dirichlet(np.full(N, 3))
COSTS = _GENERATOR.uniform(1e-5, 5e-5, N)
MANDATE = tp.Constraints(
    -0.02,
    0.04,
    max_gross=1.3,
    holdings=HELD,
    max_turnover=1,
    turnover_penalty=COSTS,
    benchmark=1 / N,
    max_tracking=0.002,
)


def fail(*_, **__):
    pytest.fail("A slower method was needed.")


def most_return_at_the_benchmarks_risk(law, measure, constraints):
    max_risk = tp.risk_contributions(law, 1 / N, measure).risk
    return tp.maximum_return(law, measure, max_risk=max_risk, constraints=constraints)


@pytest.fixture(autouse=True)
def _no_slower_method(monkeypatch):
    monkeypatch.setattr(mean_risk, "_search_frontier", fail)
    monkeypatch.setattr(minimize.QuadraticModels, "minimize", fail)


@pytest.mark.parametrize("measure", [VOLATILITY, ES], ids=str)
@pytest.mark.parametrize(
    "rule",
    [
        tp.minimum_risk,
        tp.maximum_ratio,
        most_return_at_the_benchmarks_risk,
        partial(tp.maximum_utility, risk_aversion=0.1),
    ],
)
def test_a_factor_model_forms_no_matrix_and_has_the_dense_answer(rule, measure, monkeypatch):
    dense = rule(tp.Gaussian(MEAN, FACTORS.cov()), measure, constraints=MANDATE)
    monkeypatch.setattr(kkt.KKTSystem, "_factorize_dense", fail)
    assert_allclose(rule(FACTORS, measure, constraints=MANDATE).weights, dense.weights, atol=1e-7)


def test_the_most_return_of_a_neutral_book_has_its_closed_form():
    covariance = FACTORS.cov().to_numpy()
    best, safest = np.linalg.solve(covariance, np.c_[MEAN, np.ones(N)]).T
    bet = best - safest * best.sum() / safest.sum()
    limits = tp.Constraints(None, budget=0)
    found = tp.maximum_return(FACTORS, VOLATILITY, max_risk=0.002, constraints=limits)
    assert_allclose(found.weights, 0.002 * bet / np.sqrt(bet @ covariance @ bet), atol=1e-9)


@pytest.mark.parametrize(
    "law", [FACTORS, tp.Empirical(FACTORS.sample(150, 0))], ids=["normal", "rows"]
)
def test_a_limit_on_risk_gives_back_the_portfolio_of_a_risk_aversion(law):
    best = tp.maximum_utility(law, ES, risk_aversion=0.1, constraints=MANDATE)
    found = tp.maximum_return(law, ES, max_risk=best.risk, constraints=MANDATE)
    assert_allclose(found.weights, best.weights, atol=1e-6)


def test_a_neutral_ratio_is_sized_for_its_costs():
    """The holdings have the best ratio already, so a larger book would only pay to trade."""
    law = tp.Gaussian([0.01, -0.01], np.eye(2) / 100)
    limits = tp.Constraints(-1, budget=0, holdings=[0.3, -0.3], turnover_penalty=0.002)
    assert_allclose(tp.maximum_ratio(law, VOLATILITY, constraints=limits).weights, [0.3, -0.3])
