"""A user's measure, against SciPy's solvers and closed forms."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import tailparity as tp

PRESENT = np.array([0.4, 0.3, 0.1, 0.1, 0.1])
# Each with the same limits for SciPy, which gets turnover as a row for each pattern of signs.
LIMITS = {
    "none": (None, {}),
    "bounds": (tp.Constraints(upper=0.25), {"upper": 0.25}),
    "groups": (
        tp.Constraints(groups={"staples": ["KO", "PFE"]}, group_upper=0.35),
        {"rooms": [lambda w: 0.35 - w[2] - w[3]]},
    ),
    "linear": (
        tp.Constraints(linear={"gap": ({"AAPL": 1, "KO": -1}, 0.02, None)}),
        {"rooms": [lambda w: w[0] - w[2] - 0.02]},
    ),
    "turnover": (
        tp.Constraints(holdings=PRESENT, max_turnover=0.3),
        {"rooms": [lambda w: 0.3 - (2 * np.indices([2] * 5).reshape(5, -1).T - 1) @ (w - PRESENT)]},
    ),
}


@pytest.fixture(scope="module")
def fourth(user):
    return user.FourthNorm()


@pytest.fixture(scope="module")
def norm(returns):
    x = returns.to_numpy()
    return lambda w: np.linalg.norm(x @ w, 4) / len(x) ** 0.25


@pytest.fixture(scope="module")
def shares(norm, derivative):
    return lambda w: w * derivative(norm, w) / norm(w)


@pytest.fixture(scope="module")
def matrix(returns):
    return returns.cov().to_numpy()


@pytest.mark.parametrize("limits", LIMITS)
def test_minimum(scenarios, fourth, norm, slsqp, limits):
    constraints, same = LIMITS[limits]
    found = tp.minimum_risk(scenarios, fourth, constraints=constraints)
    assert_allclose(found.weights, slsqp(norm, **same), atol=1e-6)
    assert bool(found.binding) == bool(same)


def test_minimum_with_a_penalty(scenarios, fourth, norm, slsqp):
    limits = tp.Constraints(holdings=[1, 0, 0, 0, 0], turnover_penalty=0.003)
    expected = slsqp(lambda w: norm(w) + 0.003 * 2 * (1 - w[0]))
    assert_allclose(
        tp.minimum_risk(scenarios, fourth, constraints=limits).weights, expected, atol=1e-6
    )


@pytest.mark.parametrize(
    "options",
    [{}, {"budgets": [0, 0.1, 0.2, 0.3, 0.4]}, {"signs": [1, -1, 1, 1, 1]}, {"method": "f2"}],
    ids=str,
)
def test_budgets(scenarios, fourth, shares, options):
    found = tp.risk_budgeting(scenarios, fourth, **options)
    assert_allclose(shares(found.weights.to_numpy()), options.get("budgets", 0.2), atol=1e-7)


@pytest.mark.parametrize(
    ("limits", "free"), [("bounds", [0, 1, 4]), ("groups", [0, 1, 4]), ("linear", [1, 3, 4])]
)
def test_assets_that_no_limit_touches_have_equal_shares(scenarios, fourth, shares, limits, free):
    constraints = tp.Constraints(upper=0.22) if limits == "bounds" else LIMITS[limits][0]
    found = tp.risk_budgeting(scenarios, fourth, constraints=constraints)
    assert found.binding
    assert np.ptp(shares(found.weights.to_numpy())[free]) < 1e-7


def test_simple_rules(scenarios, fourth, norm, shares, slsqp):
    inverse = 1 / np.array([*map(norm, np.eye(5))])
    assert_allclose(tp.naive_risk_parity(scenarios, fourth).weights, inverse / inverse.sum())
    assert_allclose(tp.equal_weights(scenarios, fourth).shares, shares(np.full(5, 0.2)), atol=1e-7)
    held = slsqp(norm) > 1e-6
    subset = tp.subset_risk_parity(scenarios, fourth).weights.to_numpy()
    assert_allclose(shares(subset), held / held.sum(), atol=1e-7)


def test_frontier_and_maximum_return(scenarios, returns, fourth, norm, slsqp):
    mean = returns.mean().to_numpy()
    middle = tp.efficient_frontier(scenarios, fourth, n_points=3)[1]
    target = (mean @ slsqp(norm) + mean.max()) / 2
    expected = slsqp(norm, [lambda w: mean @ w / target - 1])
    assert_allclose(middle.weights, expected, atol=1e-6)
    most = tp.maximum_return(scenarios, fourth, max_risk=norm(expected))
    assert_allclose(most.weights, expected, atol=1e-6)


def test_factor_rules(scenarios, returns, fourth, norm, derivative):
    model = tp.pca_loadings(returns, 2)
    loadings = model.loadings.to_numpy()

    def by_factor(found):
        w = found.weights.to_numpy()
        return w @ loadings * (np.linalg.pinv(loadings) @ derivative(norm, w)) / norm(w)

    for budgets in ([0.7, 0.3], [0.8, 0.1]):  # with and without the separation principle
        found = tp.factor_risk_budgeting(
            scenarios, model, fourth, budgets=budgets, constraints=tp.Constraints(lower=None)
        )
        assert_allclose(by_factor(found), budgets, atol=1e-7)
    even = tp.minimum_concentration(scenarios, model, fourth, constraints=tp.Constraints(lower=-1))
    assert np.ptp(by_factor(even)) < 1e-7


def test_a_class_with_only_a_gradient(scenarios, matrix, measure_of):
    class Spread(tp.RiskFunction):
        convex = True

        def __call__(self, weights):
            value = np.sqrt(weights @ matrix @ weights)
            return tp.Risk(value, matrix @ weights / value)

    own, law = measure_of(lambda _: Spread(5)), tp.Gaussian(0, matrix)
    for rule in (tp.risk_budgeting, tp.minimum_risk):
        assert_allclose(rule(law, own).weights, rule(law, tp.Volatility()).weights, atol=1e-8)


@pytest.mark.parametrize("form", [tuple, list, lambda pair: tp.Risk(*pair)])
def test_a_given_hessian_is_used(scenarios, matrix, form):
    function = tp.smooth_risk(
        lambda w: form([w @ matrix @ w, 2 * matrix @ w]), scenarios, hessian=lambda _: 2 * matrix
    )
    assert np.array_equal(function(np.ones(5)).hessian(), 2 * matrix)


@pytest.fixture(params=[True, False], ids=["undeclared", "declared"])
def variance(request, matrix, measure_of):
    def function(law):
        return tp.smooth_risk(lambda w: (w @ matrix @ w, 2 * matrix @ w), law, convex=True)

    return measure_of(function, homogeneous=request.param)


def test_a_measure_that_is_not_homogeneous_is_minimized(scenarios, matrix, variance):
    found = tp.minimum_risk(scenarios, variance, constraints=tp.Constraints(lower=None))
    expected = np.linalg.solve(matrix, np.ones(5))
    assert_allclose(found.weights, expected / expected.sum(), atol=1e-8)
    assert found.risk == pytest.approx(1 / expected.sum())
    assert [*found.to_frame()] == ["weight", "marginal"]
    assert "share" not in str(found)


@pytest.mark.parametrize(
    "use",
    [
        lambda law, measure: tp.risk_contributions(law, 0.2, measure),
        tp.risk_budgeting,
        tp.naive_risk_parity,
        tp.subset_risk_parity,
        lambda law, measure: tp.factor_risk_budgeting(law, np.eye(5, 2), measure),
        lambda law, measure: tp.factor_risk_contributions(law, 0.2, np.eye(5, 2), measure),
        lambda law, measure: tp.minimum_risk(law, measure).shares,
        lambda law, measure: tp.equal_weights(law, measure).contributions,
        lambda law, measure: tp.minimum_risk(law, measure).scaled_to(0.01),
    ],
)
def test_but_it_has_no_shares(scenarios, variance, use):
    with pytest.raises(tp.InputError, match="not homogeneous"):
        use(scenarios, variance)


def test_a_frontier_keeps_a_first_point_of_no_tracking_variance(scenarios, matrix, measure_of):
    def tracking(w):
        return (w - 0.2) @ matrix @ (w - 0.2), 2 * matrix @ (w - 0.2)

    measure = measure_of(lambda law: tp.smooth_risk(tracking, law, convex=True))
    assert_allclose(tp.efficient_frontier(scenarios, measure, n_points=2)[0].weights, 0.2)


def test_a_risk_that_is_infinite_for_an_asset_alone(scenarios, measure_of):
    b = np.arange(1, 6) / 15
    barrier = measure_of(lambda law: tp.smooth_risk(lambda w: (-b @ np.log(w), -b / w), law))
    assert_allclose(tp.minimum_risk(scenarios, barrier).weights, b, atol=1e-8)


def length(w):
    return np.sqrt(w @ w)


@pytest.mark.parametrize("rule", [tp.risk_budgeting, tp.minimum_risk])
@pytest.mark.parametrize(
    ("formula", "hessian", "fault"),
    [
        (lambda w: (length(w), 2 * w / length(w)), None, "does not fit its values"),
        (lambda w: (length(w), np.full(5, length(w) / w.sum())), None, "does not fit its values"),
        (lambda w: (w @ w, -2 * w), None, "does not fit its values"),
        (lambda w: (length(w), w * np.nan), None, "does not fit its values"),
        (lambda w: (length(w), w[1:]), None, "gradient of 5 numbers"),
        (lambda w: (w, w), None, "must give a number"),
        (length, None, "must give a number"),
        (lambda w: None, None, "must give a number"),
        (lambda w: (np.nan, w), None, "risk is NaN"),
        (lambda w: (length(w), w / length(w)), lambda w: np.eye(4), "5 by 5"),
        (lambda w: (length(w), w / length(w)), lambda w: np.eye(5) * np.nan, "not finite"),
        (lambda w: (length(w), w / length(w)), np.eye(5), "function of the weights"),
    ],
)
def test_faulty_formulas(scenarios, measure_of, rule, formula, hessian, fault):
    measure = measure_of(lambda law: tp.smooth_risk(formula, law, hessian=hessian))
    limits = tp.Constraints(upper=[0.1, 1, 1, 1, 1])  # so that the start is not the answer
    with pytest.raises(tp.InputError, match=fault):
        rule(scenarios, measure, constraints=limits)


@pytest.mark.parametrize(
    ("function", "fault"),
    [
        (lambda _: length, "must be a RiskFunction"),
        (lambda _: tp.EllipticalRisk(0, np.eye(4), 1), "of 4 assets"),
        (lambda _: tp.EllipticalRisk([0, 0], np.eye(5), 1), "square matrix"),
        (lambda _: tp.EllipticalRisk(0, -np.eye(5), 1), "negative or missing"),
        (lambda _: tp.EllipticalRisk(0, np.eye(5) * np.nan, 1), "negative or missing"),
        (lambda law: tp.EllipticalRisk(0, np.linalg.cholesky(law.cov()), 1), "symmetric"),
        (lambda law: law.shortfall_function(0.1) / 0, "divided by zero"),
        (lambda law: law.shortfall_function(0.1) + tp.EllipticalRisk(0, [[1]], 1), "same law"),
        (lambda law: law.shortfall_function(0.1) - law.shortfall_function(0.2), "not convex"),
    ],
)
def test_faulty_functions(scenarios, measure_of, function, fault):
    with pytest.raises(tp.InputError, match=fault):
        tp.minimum_risk(scenarios, measure_of(function))
