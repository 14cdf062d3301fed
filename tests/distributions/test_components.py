"""Independent components, on the model in Tables 2 and 3 of Mercuri and Rroji and on others."""

import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate

import tailparity as tp

# VaR, ES and its contributions at equal weights, from a separate Fourier inversion.
REFERENCE = {
    0.95: """
        0.0218403730692 0.029738192064 0.00308107037448 0.00167583161225 0.00381755837043
        0.00447003164143 0.00244031576995 0.00345263520972 0.00301052037936 0.00385324188705
        0.00204529414055 0.00189169267883""",
    0.99: """
        0.0345119945405 0.0424481199926 0.00436919274583 0.00241956614326 0.00541072201307
        0.0064217724474 0.00351769642888 0.00479442076772 0.0041916244845 0.00532062406041
        0.00306135594301 0.00294114495851""",
}
ES, VAR = tp.ExpectedShortfall(0.975), tp.ValueAtRisk(0.975)
SMALL = np.array([[1, 0.3, -0.2], [0.4, -1, 0], [0.5, 0.2, 0.6]]) / 100
KINDS = {
    "mixedts": [tp.MixedTS(0.1, -0.1, 0.7, a, 1.2, 2, 1) for a in (0.6, 2, 30)],
    "gh": [
        tp.GHyp(-0.5, 1, 1, 0, 1, -0.3),
        tp.GHyp(0.8, 0, 2, 0.1, 1, 0.2),
        tp.GHyp(2, 1, 3, 0, 1),
    ],
    "t": [tp.GHyp(-2, 2, 0, 0, 1), tp.GHyp(-5, 8, 0, 0, 1, 0.2), tp.GHyp(-1.5, 1, 0, 0, 1, -0.1)],
}


def numbers(text):
    return np.array(text.split(), float)


@pytest.fixture(scope="module")
def paper():
    return runpy.run_path(Path(__file__).with_name("paper_model.py"))["paper_model"]()


@pytest.fixture(params=KINDS)
def law(request):
    return tp.IndependentComponents(SMALL, KINDS[request.param], [0.001, 0, 0], assets=list("abc"))


@pytest.mark.parametrize("level", REFERENCE)
def test_reference_figures(paper, level):
    var, es, *parts = numbers(REFERENCE[level])
    held = paper.portfolio(0.1)
    assert_allclose([held.value_at_risk(level), held.expected_shortfall(level)], [var, es], 1e-10)
    found = tp.risk_contributions(paper, 0.1, tp.ExpectedShortfall(level))
    assert_allclose(found.contributions, parts, rtol=1e-10)


def test_the_expansion_overstates_the_shortfall(paper):
    exact, modified = (
        tp.risk_contributions(paper, 0.1, kind(0.99)).risk
        for kind in (tp.ExpectedShortfall, tp.ModifiedES)
    )
    assert modified / exact == pytest.approx(1.126, abs=5e-4)


@pytest.mark.parametrize("weights", [[0.5, 0.2, 0.3], [1, -2, 0.4], [0, 1, 0]], ids=str)
def test_contributions_equal_finite_differences(law, weights, derivative):
    weights = np.array(weights, float)
    for measure, name in ((ES, "expected_shortfall"), (VAR, "value_at_risk")):

        def risk(x, name=name):
            return getattr(law.portfolio(x), name)(0.975)

        found = tp.risk_contributions(law, weights, measure)
        assert found.risk == pytest.approx(risk(weights), rel=1e-10)
        if weights.all():  # next to a zero exposure, a power tail has no second derivative
            assert_allclose(found.marginal, derivative(risk, weights), rtol=1e-7)
            function = measure.function(law)
            expected = derivative(lambda x, f=function: f(x).gradient, weights, 2e-5)
            assert_allclose(function(weights).hessian(), expected, atol=1e-8)


@pytest.mark.parametrize("source", [*KINDS["gh"], *KINDS["t"], tp.GHyp(-1.03, 0.1, 0, 0, 1, 0.1)])
@pytest.mark.parametrize("exposure", [0.5, -2])
def test_one_source_has_its_own_law(source, exposure):
    law = tp.IndependentComponents([[exposure]], [source], 0.3)
    shifted = 0.3 + exposure * source.mu, abs(exposure), exposure * source.gamma
    expected, found = tp.GHyp(source.lam, source.chi, source.psi, *shifted), law.marginal(0)
    x = [-6, -1, 0.9, 4]
    assert_allclose(found.pdf(x), expected.pdf(x), rtol=1e-8)
    assert_allclose(found.cdf(x), expected.cdf(x), rtol=1e-8)
    shortfalls = found.expected_shortfall(0.975), tp.risk_contributions(law, 1, ES).risk
    assert_allclose(shortfalls, expected.expected_shortfall(0.975), rtol=1e-8)


def test_two_sources_convolve():
    one, other = KINDS["gh"][0], KINDS["t"][0]
    held = tp.IndependentComponents([[1, -0.5]], [one, other]).marginal(0)
    expected = integrate.quad(lambda s: other.pdf(s) * one.cdf(-3 + 0.5 * s), -np.inf, np.inf)[0]
    assert held.cdf(-3) == pytest.approx(expected, rel=1e-7)


@pytest.mark.parametrize("measure", [ES, VAR, tp.MeanAbsoluteDeviation()], ids=repr)
def test_rules(law, measure):
    weights = tp.risk_budgeting(law, measure, budgets=[3, 0, 1]).weights
    assert_allclose(tp.risk_contributions(law, weights, measure).shares, [0.75, 0, 0.25], atol=1e-9)
    capped = tp.risk_budgeting(law, measure, constraints=tp.Constraints(upper=0.34))
    assert tp.minimum_risk(law, measure).risk < capped.risk


def test_moments_equal_those_of_draws():
    law = tp.IndependentComponents(SMALL * 100, KINDS["mixedts"][1:] + KINDS["gh"][2:])
    x = (law.sample(1_000_000, random_state=0) - law.mean()).to_numpy()
    pairs = (x[:, :, None] * x[:, None]).reshape(len(x), -1)
    assert_allclose(x.T @ x / len(x), law.cov(), atol=0.05)
    w = np.array([1, -2, 0.5])
    held = law.portfolio(w)
    for found, draws, moment in (
        (law.coskewness(), x.T @ pairs, held.skewness()),
        (law.cokurtosis(), pairs.T @ pairs, held.excess_kurtosis() + 3),
    ):
        assert_allclose(found.ravel(), draws.ravel() / len(x), atol=0.02 * np.abs(found).max())
        total = found
        for _ in range(found.ndim):
            total = total @ w
        assert total / held.std() ** found.ndim == pytest.approx(moment, rel=1e-12)


def test_density_and_labels():
    one, other = KINDS["gh"][:2]
    mixing = pd.DataFrame([[0, 2], [3, 0]], ["x", "y"], ["s", "t"])
    law = tp.IndependentComponents(
        mixing, {"t": other, "s": one}, {"y": 1, "x": 0}, assets=["y", "x"]
    )
    assert law.logpdf({"x": 1, "y": -2}) == pytest.approx(np.log(one.pdf(-1) * other.pdf(0.5) / 6))
    assert law == tp.IndependentComponents(law.mixing, law.sources, law.location)
    with pytest.raises(tp.InputError, match="not square and invertible"):
        tp.IndependentComponents([[1, 1]], [one, other]).logpdf([0.0])
    with pytest.raises(tp.InputError, match="each of mixing's 2 columns"):
        tp.IndependentComponents(mixing, [one])


def test_moments_that_do_not_exist():
    law = tp.IndependentComponents(SMALL, KINDS["t"])
    assert np.isinf(law.cov().to_numpy().diagonal()).tolist() == [True, False, True]
    with pytest.raises(tp.InputError, match="is infinite"):
        tp.risk_budgeting(law, tp.Volatility())
    with pytest.raises(tp.InputError, match="source 2 has no moment"):
        tp.risk_budgeting(law, tp.ModifiedES(0.95))


def test_risk_on_a_contour_that_swells_again():
    """Nearly tempered stable sources, whose centre lies far from their mean."""
    sources = [
        tp.MixedTS(4.39, -0.0463, 0.0938, 94.8, 0, 0.538, 0.509),
        tp.MixedTS(-2.7, 0.0441, 0.127, 61.3, 0.759, 0.394, 0.121),
        tp.MixedTS(-1.4, 0.212, 0.33, 6.6, 0, 1.05, 1.06),
    ]
    law = tp.IndependentComponents(np.eye(3), sources)
    for weights in np.random.default_rng(0).normal(size=(100, 3)):
        found = tp.risk_contributions(law, weights, tp.ExpectedShortfall(0.95)).risk
        assert found == pytest.approx(law.portfolio(weights).expected_shortfall(0.95), rel=1e-9)
