"""The checks pass all that is built in, and fail what is faulty."""

import inspect

import numpy as np
import pandas as pd
import pytest

import tailparity as tp
from tailparity._core.registry import registry_entries
from tailparity.testing import check_law, check_measure, check_rule

NIG = -0.5, 1.2, 1.2
MATRIX = np.array([[4, 1], [1, 2]]) * 1e-4
MEAN = [1e-3, 0]
# The registry holds what the command offers.
MEASURES = {**registry_entries("measure"), "standard deviation": tp.StandardDeviationRisk}
ARGUMENTS = {
    "spectrum": {0.9: 1, 0.95: 2},
    "level": 0.95,
    "outer_level": 0.99,
    "c": 2,
    "max_risk": 0.025,
    "risk_aversion": 0.5,
    "n_points": 2,
}


def example_arguments(thing):
    return {x: ARGUMENTS[x] for x in inspect.signature(thing).parameters if x in ARGUMENTS}


LAWS = {
    "Gaussian": [tp.Gaussian(MEAN, MATRIX), tp.Gaussian(0, np.ones((2, 2)))],
    "MGHyp": [
        tp.MGHyp(*NIG, MEAN, MATRIX, [-0.004, 0.001]),
        tp.MGHyp(1, 0, 2, MEAN, MATRIX),
        tp.MGHyp(-1.05, 1, 0, MEAN, MATRIX),  # draws show little of its variance
        tp.MGHyp(-2.05, 1, 0, MEAN, MATRIX),  # or of its kurtosis
    ],
    "Empirical": [tp.Empirical(tp.Gaussian(MEAN, MATRIX).sample(200, 0), np.arange(200) / 19900)],
    "Paths": [tp.Paths(np.random.default_rng(0).normal(0, [0.02, 0.01], (200, 5, 2)))],
    "Smoothed": [
        tp.Smoothed(tp.MGHyp(*NIG, MEAN, MATRIX, [-0.004, 0.001]).sample(50, 0)),
        tp.Smoothed(
            [[0.01, 0], [0.02, 0.01], [-0.04, -0.005]],
            kernel=tp.LowRank([1e-4, 2e-4], [[0.01, 0.005]]),
        ),
    ],
    "IndependentComponents": [
        tp.IndependentComponents(
            [[0.02, 0.005], [0.003, 0.01]],
            [tp.GHyp(*NIG, 0, 1, -0.2), tp.MixedTS(0, -0.1, 1, 1.5, 1.2, 1.5, 1.5)],
        )
    ],
}


@pytest.mark.parametrize(
    "name",
    [name for name, kind in registry_entries("law").items() if issubclass(kind, tp.JointLaw)],
)
def test_every_joint_law(name, user):
    shifted = [user.Laplace(pd.DataFrame(MATRIX)).with_mean(MEAN)]
    for law in (LAWS | {"Shifted": shifted})[name]:
        assert check_law(law, n_samples=10_000) is None


@pytest.mark.parametrize("name", MEASURES)
def test_every_measure(name):
    measure = MEASURES[name](**example_arguments(MEASURES[name]))
    assert check_measure(measure, LAWS["Paths"][0] if name == "drawdown" else None) is None
    if name not in ("worst", "drawdown"):
        assert check_measure(measure, LAWS["MGHyp"][0]) is None
        assert check_measure(measure, LAWS["Smoothed"][0]) is None


def test_that_no_public_measure_is_left_out():
    public = [getattr(tp, name) for name in tp.__all__]
    measures = {x for x in public if isinstance(x, type) and issubclass(x, tp.Measure)}
    assert measures - {tp.Measure} <= {getattr(x, "func", x) for x in MEASURES.values()}


@pytest.mark.parametrize("name", registry_entries("rule"))
def test_every_rule(name):
    rule = registry_entries("rule")[name]
    options = example_arguments(rule)
    measure = None
    if "loadings" in inspect.signature(rule).parameters:  # their searches are slow on scenario ES
        options["loadings"] = pd.DataFrame([[1, 1], [1, 0.5], [1, 0], [1, 0], [1, -1]], [*"ABCDE"])
        measure = tp.Volatility()

    def called(law, measure, **limits):
        return rule(law, measure=measure, **options, **limits)

    assert check_rule(called, measure) is None


def test_the_examples(user, returns):
    assert check_law(user.Laplace(returns.cov())) is None
    assert check_measure(user.FourthNorm()) is None


def scaled(multiple):
    return lambda self, p: tp.EllipticalRisk(0, self.matrix, multiple(p))


def cumulants_of_a_normal_law(self):
    return tp.Gaussian(0, self.matrix).cumulant_function()


@pytest.mark.usefixtures("_own_registry")
@pytest.mark.parametrize(
    ("hook", "faulty", "fault"),
    [
        ("moments", lambda self: (self.zero + 0.002, self.matrix), "The mean"),
        ("moments", lambda self: (self.zero, 1.1 * self.matrix), "The variance"),
        ("moments", lambda self: (self.zero, np.diag(np.diag(self.matrix))), "The variance"),
        ("draw", lambda _, n, rng: np.random.default_rng().normal(size=(n, 2)), "generator"),
        ("shortfall_function", scaled(lambda p: 2.063), "The ES"),
        ("quantile_function", scaled(lambda p: 1.8), "The VaR"),
        ("cumulant_function", cumulants_of_a_normal_law, "central moment 4"),
        ("portfolio_law", lambda self, w: tp.Gaussian(0, self.matrix).portfolio(w), "another ES"),
        ("log_density", lambda self, x: tp.MGHyp(1, 0, 2, 0, MATRIX).logpdf(x) + 0.1, "total"),
        ("saved_form", lambda self: {"covariance": 2 * self.cov()}, "after saving"),
    ],
)
def test_faulty_laws(user, hook, faulty, fault):
    kind = tp.register("law", "Faulty")(type("Faulty", (user.Laplace,), {hook: faulty}))
    with pytest.raises(AssertionError, match=fault) as caught:
        check_law(kind(pd.DataFrame(MATRIX)))
    assert isinstance(caught.value, tp.TailparityError)


def test_a_law_of_one_series_is_refused():
    with pytest.raises(tp.InputError, match="joint law"):
        check_law(tp.GHyp(*NIG, 0, 1))


def length(w):
    return np.sqrt(w @ w), w / np.sqrt(w @ w)


@pytest.mark.parametrize(
    ("formula", "options", "fault"),
    [
        (lambda w: (length(w)[0], length(w)[1] * [1, 1, 1.01, 1, 1]), {}, "gradient of .* in C"),
        (length, {"hessian": lambda w: np.eye(5)}, "Hessian"),
        (lambda w: (w @ w, 2 * w), {}, "homogeneous = False"),
        (lambda w: (-length(w)[0], -length(w)[1]), {"convex": True}, "not convex"),
    ],
)
def test_faulty_measures(measure_of, formula, options, fault):
    with pytest.raises(AssertionError, match=fault):
        check_measure(measure_of(lambda law: tp.smooth_risk(formula, law, **options)))


@pytest.mark.parametrize(
    ("rule", "fault"),
    [
        (lambda law, risk, constraints=None: tp.risk_budgeting(law, risk), "keep its constraints"),
        (lambda law, risk, constraints=None: np.arange(5) / 10, "order of assets"),
        (lambda law, risk, constraints=None: np.full(5, np.nan), "rule's weights"),
    ],
)
def test_faulty_rules(rule, fault):
    with pytest.raises(tp.TailparityError, match=fault):
        check_rule(rule)
