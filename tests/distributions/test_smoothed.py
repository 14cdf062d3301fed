"""Smoothed scenarios, against SciPy's normal laws, quadrature, draws and differences."""

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, optimize, special, stats

import tailparity as tp

RNG = np.random.default_rng(0)
NAMES = [*"abcd"]
ROWS = pd.DataFrame(RNG.standard_t(4, (40, 4)) @ np.triu(np.ones((4, 4))) / 100, columns=NAMES)
PROBABILITIES = RNG.dirichlet(np.ones(40))
KERNEL = (np.eye(4) + 0.5) * 4e-5
WEIGHTS = np.array([0.5, -0.3, 0.6, 0.2])
NOISE = ((0.95, 0.7), (0.05, 6.7))


def low_rank(n_assets, n_rows):
    rng = np.random.default_rng(1)
    return tp.LowRank(rng.uniform(1, 2, n_assets) * 1e-5, rng.normal(0, 0.003, (n_rows, n_assets)))


@pytest.fixture(params=["bandwidth", "matrix", "tall", "wide"])
def smoothed(request):
    kernels = {"matrix": KERNEL, "tall": low_rank(4, 9), "wide": low_rank(4, 2)}
    return tp.Smoothed(ROWS, PROBABILITIES, kernel=kernels.get(request.param))


def density_of(law, weights):
    centers, width = law.centers @ weights, np.sqrt(weights @ law.kernel @ weights)
    return lambda x: (
        sum(
            weight
            * np.exp(-((x - centers.values) ** 2) / (2 * g * width**2))
            @ PROBABILITIES
            / g**0.5
            for weight, g in NOISE
        )
        / (width * np.sqrt(2 * np.pi))
    )


def integral(function, upper=1.0):
    points = np.linspace(-0.3, min(upper, 0.3), 20)[:-1]
    return integrate.quad(function, -1, upper, points=points, epsabs=0, epsrel=1e-12, limit=200)[0]


@pytest.mark.parametrize("level", [0.6, 0.9999])
def test_var_and_es_are_integrals_of_the_density(smoothed, level):
    held, density = smoothed.portfolio(WEIGHTS), density_of(smoothed, WEIGHTS)
    var = held.value_at_risk(level)
    assert integral(density, -var) == pytest.approx(1 - level, rel=1e-9)
    expected = -integral(lambda x: x * density(x), -var) / (1 - level)
    assert held.expected_shortfall(level) == pytest.approx(expected, rel=1e-9)
    for measure, figure in (tp.ValueAtRisk(level), var), (tp.ExpectedShortfall(level), expected):
        assert tp.risk_contributions(smoothed, WEIGHTS, measure).risk == pytest.approx(figure, 1e-9)


def test_moments_are_integrals_of_the_density(smoothed):
    held, density = smoothed.portfolio(WEIGHTS), density_of(smoothed, WEIGHTS)
    mean = integral(lambda x: x * density(x))
    m2, m3, m4 = (integral(lambda x, k=k: (x - mean) ** k * density(x)) for k in (2, 3, 4))
    found = held.mean(), held.var(), held.skewness(), held.excess_kurtosis()
    assert found == pytest.approx((mean, m2, m3 / m2**1.5, m4 / m2**2 - 3), rel=1e-8)
    assert WEIGHTS @ smoothed.cov() @ WEIGHTS == pytest.approx(m2, rel=1e-9)
    assert held.pdf(-0.02) == pytest.approx(density(-0.02), rel=1e-12)
    assert held.cf(30).imag == pytest.approx(integral(lambda x: np.sin(30 * x) * density(x)), 1e-9)
    deviation = tp.risk_contributions(smoothed, WEIGHTS, tp.MeanAbsoluteDeviation()).risk
    assert deviation == pytest.approx(2 * integral(lambda x: (mean - x) * density(x), mean), 1e-9)


def test_far_tails_keep_their_relative_accuracy():
    held = tp.Smoothed([[0.0]], kernel=[[1.0]]).marginal(0)
    expected = sum(weight * stats.norm.sf(60 / g**0.5) for weight, g in NOISE)
    assert (held.sf(60), held.cdf(-60)) == pytest.approx((expected, expected), rel=1e-10, abs=0)
    assert held.ppf(expected) == pytest.approx(-60, rel=1e-10)


def test_a_quantile_between_far_clusters():
    held = tp.Smoothed([[-1.0], [1.0]], [0.02, 0.98], kernel=[[1e-6]]).marginal(0)
    for p in (0.01, 0.0199, 0.0201):
        assert held.ppf(p) == pytest.approx(
            optimize.brentq(lambda x, p=p: held.cdf(x) - p, -2, 2, xtol=1e-14), rel=1e-10
        )


@pytest.mark.parametrize("hook", ["quantile_function", "shortfall_function"])
@pytest.mark.parametrize("p", [0.01, 0.2])
def test_derivatives_are_differences(smoothed, derivative, hook, p):
    function = getattr(smoothed, hook)(p)
    found, held = function(WEIGHTS), smoothed.portfolio
    figure = "value_at_risk" if hook == "quantile_function" else "expected_shortfall"
    slopes = derivative(lambda w: getattr(held(w), figure)(1 - p), WEIGHTS)
    assert found.gradient == pytest.approx(slopes, rel=1e-6)
    curvatures = derivative(lambda w: function(w).gradient, WEIGHTS)
    assert np.asarray(found.hessian()) == pytest.approx(
        curvatures, abs=1e-6 * np.abs(curvatures).max()
    )


def test_the_joint_density_is_a_mixture_of_normal_ones(smoothed):
    points = np.vstack([ROWS.values[:3], [0.5, -0.5, 0, 0]])
    parts = [
        np.log(weight * probability)
        + stats.multivariate_normal(center, g * smoothed.kernel).logpdf(points)
        for weight, g in NOISE
        for center, probability in zip(smoothed.centers.values, PROBABILITIES, strict=True)
    ]
    assert smoothed.logpdf(points) == pytest.approx(special.logsumexp(parts, axis=0), rel=1e-10)


def test_draws_follow_the_law(smoothed):
    held = smoothed.portfolio(WEIGHTS)
    for draws in smoothed.sample(4000, 0) @ WEIGHTS, held.sample(4000, 0):
        assert stats.kstest(draws, held.cdf).pvalue > 0.01


def test_a_bandwidth_keeps_the_mean_and_the_covariance():
    law, raw = tp.Smoothed(ROWS, PROBABILITIES, bandwidth=0.8), tp.Empirical(ROWS, PROBABILITIES)
    assert law.mean().values == pytest.approx(raw.mean().values)
    assert law.cov().values == pytest.approx(raw.cov().values)
    assert law.kernel.values == pytest.approx(0.64 * raw.cov().values)


def test_a_narrow_kernel_gives_the_scenarios_own_es():
    narrow, raw = tp.Smoothed(ROWS, bandwidth=1e-5), tp.Empirical(ROWS)
    found, expected = (x.portfolio(WEIGHTS).expected_shortfall(0.91) for x in (narrow, raw))
    assert found == pytest.approx(expected, rel=1e-5)


def test_a_kernel_is_matched_by_name():
    named = pd.DataFrame(KERNEL * np.outer([1, 2, 3, 4], [1, 2, 3, 4]), NAMES, NAMES)
    assert tp.Smoothed(ROWS, kernel=named.iloc[::-1, ::-1]) == tp.Smoothed(ROWS, kernel=named)


def test_many_assets_give_the_same_as_the_formed_kernel():
    rng, kernel = np.random.default_rng(2), low_rank(400, 20)
    rows = rng.normal(0, 0.01, (30, 1)) + rng.normal(0, 0.01, (30, 400))
    lean, formed = tp.Smoothed(rows, kernel=kernel), tp.Smoothed(rows, kernel=np.asarray(kernel))
    assert isinstance(lean.shortfall_function(0.05)(np.ones(400)).hessian(), tp.LowRank)
    found, expected = (tp.risk_budgeting(x, tp.ExpectedShortfall(0.95)) for x in (lean, formed))
    assert found.weights.values == pytest.approx(expected.weights.values, rel=1e-8)
    assert found.shares.values == pytest.approx(np.full(400, 1 / 400), rel=1e-8)


def test_the_least_es_is_that_of_a_general_optimizer():
    law = tp.Smoothed(ROWS @ np.linalg.inv(np.triu(np.ones((4, 4)))))
    expected = optimize.minimize(
        lambda w: 100 * law.portfolio(w).expected_shortfall(0.95),
        np.full(4, 0.25),
        bounds=[(0, 0.3)] * 4,
        constraints=optimize.LinearConstraint(np.ones(4), 1, 1),
        tol=1e-12,
    )
    found = tp.minimum_risk(law, tp.ExpectedShortfall(0.95), constraints=tp.Constraints(upper=0.3))
    assert found.weights.values == pytest.approx(expected.x, abs=1e-5)


def test_a_perfect_hedge_has_no_risk():
    twins = tp.Smoothed(np.column_stack([ROWS["a"], ROWS["a"] + 0.001]))
    assert twins.portfolio([1, -1]).expected_shortfall(0.99) == pytest.approx(0.001, abs=1e-8)


def test_it_is_saved_to_the_last_bit(smoothed, tmp_path):
    for law in smoothed, smoothed.with_mean(0.01), smoothed.portfolio(WEIGHTS):
        tp.save(law, tmp_path / "law.json")
        assert tp.load(tmp_path / "law.json").saved_form().keys() == law.saved_form().keys()
        assert np.array_equal(tp.load(tmp_path / "law.json").sample(5, 0), law.sample(5, 0))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bandwidth": 0}, "above 0 and at most 1"),
        ({"bandwidth": 1.1}, "above 0 and at most 1"),
        ({"bandwidth": 0.5, "kernel": KERNEL}, "one of the two"),
        ({"kernel": np.diag([1, 0, 1, 1])}, "gives b no noise"),
        ({"kernel": -KERNEL}, "kernel"),
        ({"kernel": np.eye(3)}, "kernel"),
        ({"kernel": low_rank(3, 2)}, "kernel"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(tp.InputError, match=message):
        tp.Smoothed(ROWS, **options)


def test_what_does_not_exist_is_refused():
    with pytest.raises(tp.InputError, match="no density"):
        tp.Smoothed(ROWS[:3]).logpdf(ROWS[:1])
    with pytest.raises(tp.InputError, match="worst"):
        tp.risk_contributions(tp.Smoothed(ROWS), 1, tp.WorstLoss())
