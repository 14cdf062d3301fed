"""Constraints under every rule, and the other forms that a mandate gives to budgets."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import tailparity as tp

ES, VOLATILITY = tp.ExpectedShortfall(0.95), tp.Volatility()
SCALES = np.array([0.02, 0.15, 0.2, 0.25])
FOUR = tp.Gaussian(0, np.outer(SCALES, SCALES) * (0.3 + 0.7 * np.eye(4)), assets=list("abcd"))
RULES = {
    "parity": tp.risk_budgeting,
    "f2": partial(tp.risk_budgeting, method="f2"),
    "naive": tp.naive_risk_parity,
    "equal": tp.equal_weights,
    "subset": tp.subset_risk_parity,
    "minimum": tp.minimum_risk,
    "maximum": partial(tp.maximum_return, max_risk=1),
}


@pytest.mark.parametrize("rule", RULES)
def test_every_rule_keeps_every_kind_of_limit(case, mandate, rule):
    constraints, breach = mandate
    found = RULES[rule](*case, constraints=constraints)
    assert breach(found.weights) < 1e-9
    assert found.binding
    assert found.risk == pytest.approx(tp.risk_contributions(case[0], found.weights, case[1]).risk)


def test_a_cap_on_the_bond():
    found = tp.risk_budgeting(FOUR, VOLATILITY, constraints=tp.Constraints(upper=0.35))
    assert found.weights["a"] == 0.35
    assert found.weights.sum() == pytest.approx(1, abs=1e-14)
    assert_allclose(found.shares[1:], (1 - found.shares["a"]) / 3, rtol=1e-9)
    assert (found.budgets_met, found.binding) == (False, ["a <= 0.35"])
    assert all(words in repr(found) for words in ("not met", "a <= 0.35", "budget"))


def test_limits_that_do_not_bind_change_nothing(case):
    found = tp.risk_budgeting(*case, constraints=tp.Constraints(0.001, 0.9))
    assert found.weights.equals(tp.risk_budgeting(*case).weights)
    assert (found.budgets_met, found.binding) == (True, [])


def test_free_assets_keep_the_proportions_of_their_budgets(case):
    """Bounds given as groups take the general route, and must end at the same place."""
    budgets, names = np.arange(1.0, 9), case[0].assets
    as_groups = tp.Constraints(groups={x: [x] for x in names}, group_lower=0.06, group_upper=0.2)
    found, general = (
        tp.risk_budgeting(*case, budgets=budgets, constraints=limits)
        for limits in (tp.Constraints(0.06, 0.2), as_groups)
    )
    assert_allclose(found.weights, general.weights, atol=1e-8)
    ratios = found.shares / budgets
    free = ratios[found.weights.between(0.06, 0.2, "neither")]
    assert 1 < len(free) < 8
    assert_allclose(free, free.mean(), rtol=1e-8)
    assert ratios[found.weights == 0.2].max() < free.mean() < ratios[found.weights == 0.06].min()


def test_a_turnover_limit_equals_a_general_solver_s_answer():
    held, covariance = np.array([0.1, 0.2, 0.3, 0.4]), FOUR.cov().to_numpy()

    def at(t):
        """The variables are purchases and sales."""
        trades = optimize.minimize(
            lambda v: np.sqrt((x := held + v[:4] - v[4:]) @ covariance @ x) - t * np.log(x).mean(),
            np.zeros(8),
            method="SLSQP",
            bounds=[(0, None)] * 4 + [(0, h - 1e-3) for h in held],
            constraints={"type": "ineq", "fun": lambda v: 0.3 - v.sum()},
            tol=1e-15,
        ).x
        return held + trades[:4] - trades[4:]

    expected = at(optimize.brentq(lambda t: at(t).sum() - 1, 0.01, 1))
    limits = tp.Constraints(holdings=held, max_turnover=0.3)
    found = tp.risk_budgeting(FOUR, VOLATILITY, constraints=limits)
    assert_allclose(found.weights, expected, atol=1e-5)


def test_a_higher_penalty_trades_less(case):
    turnovers = []
    for penalty in (0, 1e-3, 1e-2, 1):
        limits = tp.Constraints(holdings=1 / 8, turnover_penalty=penalty)
        turnovers.append((tp.risk_budgeting(*case, constraints=limits).weights - 1 / 8).abs().sum())
    assert turnovers[0] > turnovers[1] > turnovers[2] >= turnovers[3] == 0


def test_limits_that_no_multiple_of_the_budgets_can_meet():
    """Under this limit the logarithms alone would stop at weights that sum to about 0.6."""
    limits = tp.Constraints(linear={"duration": ({"a": 1, "b": 10, "c": 10, "d": 10}, None, 1.9)})
    found = tp.risk_budgeting(FOUR, VOLATILITY, constraints=limits)
    assert found.weights["a"] == pytest.approx(0.9, abs=1e-9)
    assert found.weights["b"] > found.weights["c"] > found.weights["d"] > 0.02


@pytest.mark.parametrize("rule", RULES)
def test_limits_that_leave_one_portfolio(case, rule):
    for limits in (tp.Constraints(upper=1 / 8), tp.Constraints(holdings=1 / 8, max_turnover=0)):
        assert_allclose(RULES[rule](*case, constraints=limits).weights, 1 / 8, atol=1e-9)


def test_naive_and_equal_weights_share_out_what_a_cap_removes():
    limits = tp.Constraints(upper={"a": 0.1, "b": np.inf, "c": 1, "d": 0})
    found = tp.equal_weights(FOUR, VOLATILITY, constraints=limits)
    assert_allclose(found.weights, [0.1, 0.45, 0.45, 0], atol=1e-10)
    found = tp.naive_risk_parity(FOUR, VOLATILITY, constraints=limits)
    assert_allclose(found.weights, [0.1, 0.9 * 4 / 7, 0.9 * 3 / 7, 0], atol=1e-10)


def test_a_cap_makes_room_for_a_deposit(stocks):
    law = tp.Empirical(stocks.iloc[:, :3].assign(deposit=1e-4))
    found = tp.risk_budgeting(law, ES, constraints=tp.Constraints(upper=0.4))
    assert found.weights["deposit"] == 0.4
    assert_allclose(found.shares[:3], found.shares.iloc[0], rtol=1e-8)
    with pytest.raises(tp.NoSolutionError, match=r"100\.0% deposit"):
        tp.risk_budgeting(law, ES, constraints=tp.Constraints())


@pytest.mark.parametrize("rule", RULES)
@pytest.mark.parametrize(
    ("options", "named", "innocent"),
    [
        ({"upper": 0.2}, ["the caps sum to 80%"], "group"),
        ({"lower": [0.5, 0, 0, 0], "upper": 0.4}, ["lower bound of a"], "group"),
        (
            {
                "upper": 0.3,
                "groups": {"x": ["a", "b"], "y": ["c"]},
                "group_lower": {"x": 0.7, "y": 0.1},
            },
            ["group x >= 0.7", "a <= 0.3", "b <= 0.3"],
            "group y",
        ),
        (
            {"upper": 0.4, "holdings": [0.7, 0.1, 0.1, 0.1], "max_turnover": 0.5},
            ["turnover <= 0.5", "a <= 0.4", "sum to 1"],
            "b <=",
        ),
    ],
)
def test_a_conflict_names_its_parties(rule, options, named, innocent):
    with pytest.raises(tp.NoSolutionError, match="constraints conflict") as caught:
        RULES[rule](FOUR, VOLATILITY, constraints=tp.Constraints(**options))
    assert all(name in str(caught.value) for name in named)
    assert innocent not in str(caught.value)


def test_budgets_and_signs_can_conflict_with_bounds():
    with pytest.raises(tp.NoSolutionError, match=r"a budget of zero for b, b >= 0\.1"):
        tp.risk_budgeting(FOUR, ES, budgets=[1, 0, 1, 1], constraints=tp.Constraints(0.1))
    with pytest.raises(tp.NoSolutionError, match="a short position in b for its budget, b >= 0"):
        tp.risk_budgeting(FOUR, ES, signs=[1, -1, 1, 1], constraints=tp.Constraints(upper=0.5))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"upper": pd.Series({"a": 0.5})}, "missing: b, c, d"),
        ({"upper": np.nan}, "upper is missing or infinite"),
        ({"groups": {"x": ["a", "e"]}}, "group x holds e"),
        ({"groups": {"a": "x", "y": ["b"]}}, "each group's list of assets"),
        ({"groups": {"x": ["a"]}, "group_upper": {"y": 1}}, "limits y, but the groups are x"),
        ({"group_upper": 0.5}, "groups are not given"),
        ({"linear": {"beta": ({"e": 1}, 0, 1)}}, "unknown: e"),
        ({"linear": [1, 2, 3]}, "linear must be a dict"),
        ({"max_turnover": 0.1}, "Give holdings too"),
        ({"holdings": 0.25, "turnover_penalty": -1}, "cannot be negative"),
    ],
)
def test_bad_constraints(options, message):
    with pytest.raises(tp.InputError, match=message):
        tp.minimum_risk(FOUR, ES, constraints=tp.Constraints(**options))


def test_budgets_by_group():
    groups = {"risky": ["d", "b", "c"], "safe": ["a"]}
    found = tp.risk_budgeting(FOUR, ES, budgets={"safe": 0.4, "risky": 0.6}, groups=groups)
    assert_allclose(found.shares, [0.4, 0.2, 0.2, 0.2], atol=1e-9)
    with pytest.raises(tp.InputError, match=r"exactly one group.*see a"):
        tp.risk_budgeting(FOUR, ES, groups={"risky": groups["risky"]})


@pytest.mark.parametrize("measure", [VOLATILITY, ES], ids=repr)
@pytest.mark.parametrize("cap", [None, 0.27])
def test_a_short_is_a_long_in_the_opposite_asset(stocks, measure, cap):
    returns, signs = stocks.iloc[:, :4], np.array([1, -1, 1, -1])
    long, both = (
        (None, None) if cap is None else (tp.Constraints(0, cap), tp.Constraints(-cap, cap))
    )
    expected = tp.risk_budgeting(tp.Empirical(returns * signs), measure, constraints=long)
    found = tp.risk_budgeting(tp.Empirical(returns), measure, signs=signs, constraints=both)
    assert_allclose(found.weights, signs * expected.weights, atol=1e-8)
    assert_allclose(found.shares, expected.shares, atol=1e-8)
    assert found.budgets_met == (cap is None)


@pytest.mark.parametrize("target", [0.01, 0.2])
@pytest.mark.filterwarnings("ignore:A target risk")
def test_scaling_to_a_target(target):
    parity = tp.risk_budgeting(FOUR, VOLATILITY)
    scaled = parity.scaled_to(target)
    assert FOUR.portfolio(scaled.weights).std() == pytest.approx(target) == scaled.risk
    assert scaled.cash == pytest.approx(1 - target / parity.risk)
    assert (parity.cash, scaled.budgets_met) == (0, True)


@pytest.mark.parametrize("holdings", [0, 0.02])
def test_turnover_that_cannot_be_saved_costs_nothing(case, holdings):
    limits = tp.Constraints(holdings=holdings, turnover_penalty=0.01)
    found = tp.risk_budgeting(*case, constraints=limits)
    assert_allclose(found.weights, tp.risk_budgeting(*case).weights, atol=1e-8)
    assert_allclose(found.shares, 1 / 8, atol=1e-8)


def test_a_group_capped_at_zero_is_left_out():
    limits = tp.Constraints(groups={"banned": ["a", "b"]}, group_upper=0)
    assert tp.equal_weights(FOUR, ES, constraints=limits).weights.tolist() == [0, 0, 0.5, 0.5]
