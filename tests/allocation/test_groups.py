"""Risk budgets by group under constraints."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import tailparity as tp

VOLATILITY = tp.Volatility()
GROUPS = {"equity": ["A", "B"], "real": ["C", "D"], "bonds": ["E", "F", "G"]}
BUDGETS = {"equity": 0.4, "real": 0.2, "bonds": 0.4}
SCALES = np.array([0.2, 0.16, 0.25, 0.14, 0.015, 0.07, 0.11])
LAW = tp.Gaussian(0, np.outer(SCALES, SCALES) * (0.2 + 0.8 * np.eye(7)), assets=list("ABCDEFG"))


def solve(law=LAW, measure=VOLATILITY, **limits):
    constraints = tp.Constraints(groups=GROUPS, **limits)
    return tp.risk_budgeting(law, measure, budgets=BUDGETS, constraints=constraints)


def shares_by_group(weights):
    parts = weights * (LAW.cov() @ weights)
    return pd.Series({name: parts[members].sum() for name, members in GROUPS.items()}) / parts.sum()


def test_a_capped_assets_budget_stays_in_its_group():
    found = solve(upper=0.3)
    assert (found.binding, found.budgets_met) == (["E <= 0.3"], True)
    assert_allclose(shares_by_group(found.weights), [0.4, 0.2, 0.4], atol=1e-9)
    assert_allclose(found.shares[:4], [0.2, 0.2, 0.1, 0.1], atol=1e-9)
    assert found.shares["F"] == pytest.approx(found.shares["G"])
    assert found.shares["F"] > 0.4 / 3 + 0.03
    assert "by group: equity 40.00%, real 20.00%, bonds 40.00%" in str(found)


def test_groups_are_stated_once_in_either_place():
    limits = {"upper": 0.3, "group_upper": {"equity": 0.5}}
    in_rule = tp.risk_budgeting(
        LAW, VOLATILITY, budgets=BUDGETS, groups=GROUPS, constraints=tp.Constraints(**limits)
    )
    assert_allclose(in_rule.weights, solve(**limits).weights)


@pytest.mark.slow
def test_budgets_bind_on_scenarios_and_at_a_volatility_target():
    found = solve(tp.Empirical(LAW.sample(300, 0)), tp.ExpectedShortfall(0.9), upper=0.3)
    assert_allclose(found.grouped(GROUPS).share[[*BUDGETS]], [0.4, 0.2, 0.4], atol=1e-9)
    sized = solve(upper=0.3, yearly_volatility=0.06, periods_per_year=1)
    assert (sized.risk, sized.binding) == (pytest.approx(0.06), ["E <= 0.3"])
    assert_allclose(shares_by_group(sized.weights), [0.4, 0.2, 0.4], atol=1e-9)


def test_a_group_out_of_reach_is_flagged_and_the_others_keep_their_proportions():
    found = solve(upper={"E": 0.1, "F": 0.1, "G": 0.1})
    shares = shares_by_group(found.weights)
    assert not found.budgets_met
    assert_allclose(found.weights[["E", "F", "G"]], 0.1)
    assert shares["equity"] == pytest.approx(2 * shares["real"])
    assert f"bonds {shares['bonds']:.2%} (budget 40.00%)" in str(found)


def test_uneven_shares_within_the_groups_meet_budgets_that_even_ones_cannot():
    """The floors give the real assets too much risk, until the bonds move out of E."""
    found = solve(lower={"C": 0.035, "D": 0.05})
    assert found.budgets_met
    assert_allclose(shares_by_group(found.weights), [0.4, 0.2, 0.4], atol=1e-9)
    assert found.shares["E"] < found.shares["F"] - 0.01
