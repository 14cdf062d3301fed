"""A law given some returns, against the ratio of densities and against draws near those returns."""

import numpy as np
import pandas as pd
import pytest

import tailparity as tp
from tailparity.distributions import conditional_mean
from tailparity.testing import check_law

NAMES = [*"abc"]
MATRIX = pd.DataFrame([[4, 2, 1], [2, 3, -0.5], [1, -0.5, 2]], NAMES, NAMES) * 1e-4
SKEWED = tp.MGHyp(-0.5, 1.2, 1.2, [0.001, 0, 0.002], MATRIX, [-0.004, 0.002, 0])
LAWS = {
    "normal": tp.Gaussian([0.001, 0, 0.002], MATRIX),
    "skewed": SKEWED,
    "t": tp.MGHyp(-2.5, 3, 0, 0, MATRIX),
    "vg": tp.MGHyp(2, 0, 4, 0, MATRIX, 0.002),
    "smoothed": tp.Smoothed(SKEWED.sample(60, 0)),
    "low rank": tp.Smoothed(SKEWED.sample(60, 0), kernel=tp.LowRank(5e-5, [[0.01, 0.005, 0.002]])),
}


@pytest.fixture(params=LAWS)
def law(request):
    return LAWS[request.param]


def test_its_density_is_the_joint_one_over_the_marginal(law):
    points = SKEWED.sample(5, 1).assign(a=-0.05)
    expected = law.logpdf(points) - law.marginal("a").logpdf(-0.05)
    found = law.given({"a": -0.05})
    assert (type(found), list(found.assets)) == (type(law), ["b", "c"])
    assert found.logpdf(points[["b", "c"]]).values == pytest.approx(expected.values, rel=1e-9)


def test_it_is_the_law_of_draws_near_the_given_return(law):
    draws = law.sample(600_000, 0)
    near = draws[(draws["a"] + 0.035).abs() < 0.002] @ [0, 1, 2]
    held = law.given({"a": -0.035}).portfolio([1, 2])
    assert held.mean() == pytest.approx(near.mean(), abs=4 * near.sem())
    assert held.std() == pytest.approx(near.std(), rel=0.04)
    assert (near < -held.value_at_risk(0.95)).mean() == pytest.approx(0.05, abs=0.01)


@pytest.mark.filterwarnings("ignore:These returns lie beyond")
def test_one_return_after_another_is_both_at_once(law):
    both, in_turn = law.given({"c": 0.03, "a": -0.06}), law.given({"a": -0.06}).given({"c": 0.03})
    figures = [x.marginal("b").expected_shortfall(0.99) for x in (both, in_turn)]
    assert figures[0] == pytest.approx(figures[1], rel=1e-9)


def test_a_smoothed_law_keeps_its_formulas_and_its_file(tmp_path):
    found = LAWS["smoothed"].given({"a": -0.03})
    check_law(found, n_samples=20_000)
    held, draws = found.portfolio([1, 2]), found.sample(400_000, 0) @ [1, 2]
    assert held.skewness() == pytest.approx(draws.skew(), abs=0.03)
    assert held.excess_kurtosis() == pytest.approx(draws.kurt(), abs=0.1)
    tp.save(found, tmp_path / "law.json")
    assert tp.load(tmp_path / "law.json") == found


def test_a_shock_far_beyond_every_scenario():
    with pytest.warns(tp.DoubtfulResultWarning, match="rests on about 1 of them"):
        found = LAWS["smoothed"].given({"a": -5})
    assert np.isfinite(found.portfolio(1).expected_shortfall(0.99))


@pytest.mark.parametrize(
    ("law", "given", "message"),
    [
        (SKEWED, {"x": 0}, "Unknown asset x"),
        (SKEWED, dict.fromkeys(NAMES, 0), "No asset is left"),
        (SKEWED, [0.1], "by name"),
        (SKEWED, {"a": np.nan}, "missing or infinite for a"),
        (tp.Gaussian(0, np.ones((3, 3))), {0: 1, 1: 2}, "fix each other"),
        (tp.Empirical(np.eye(3)), {0: 1}, r"Smoothed\(law.returns"),
    ],
)
def test_what_it_refuses(law, given, message):
    with pytest.raises(tp.InputError, match=message):
        law.given(given)


def test_the_quick_conditional_mean_is_that_of_the_conditional_law(law):
    portfolio, value = np.array([[0.5, -1.0, 2.0]]), np.array([-0.03])
    mean = conditional_mean(law, pd.DataFrame(portfolio), value)
    conditional = law.conditional_law(portfolio, value, np.array([True, False, True]))
    assert mean[[0, 2]] == pytest.approx(conditional.mean().values, rel=1e-10)
    assert portfolio @ mean == pytest.approx(value, rel=1e-12)
