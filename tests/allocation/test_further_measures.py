"""Entropic VaR, the semideviation and spectral risk, against integrals, draws and skfolio."""

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.optimize import minimize_scalar
from scipy.stats import norm
from skfolio import RiskMeasure, measures
from skfolio.optimization import MeanRisk, RiskBudgeting

import tailparity as tp
from tailparity.testing import check_measure

WEIGHTS = np.array([0.7, 0.5, -0.2])
SEMI, EVAR = tp.SemiDeviation(), tp.EntropicVaR(0.95)
NIG = tp.GHyp(-0.5, 1.2, 1.2, 0.1, 1, -0.2)
MIXING = [[0.02, 0.004], [0.005, 0.01], [-0.003, 0.008]]
LIGHT_END = tp.MixedTS(
    0, 0, 0.7, 2, 1.6, 0.3, 0.2
)  # its generating function ends with a finite slope


def risk(law, measure, weights=WEIGHTS):
    return tp.risk_contributions(law, weights, measure).risk


def integral(held, function, upper=40):
    mean, std = held.mean(), held.std()
    points = [mean + k * std for k in (-400, -40, -8, -2, -0.5, 0, 0.5, 2, 8, 40) if k <= upper]
    pieces = zip(points, points[1:], strict=False)  # noqa: RUF007
    return sum(
        quad(lambda x: function(x) * held.pdf(x), a, b, epsabs=0, epsrel=1e-9)[0] for a, b in pieces
    )


@pytest.fixture(params=["smoothed", "given", "components"])
def other(request, stocks):
    if request.param == "components":
        return tp.IndependentComponents(MIXING, [NIG, tp.MixedTS(0, 0.1, 0.7, 2, 1.2, 2, 1.5)])
    if request.param == "given":
        return tp.Smoothed(stocks.iloc[:200, :4]).given({"BBY": -0.03})
    return tp.Smoothed(stocks.iloc[:200, :3])


def test_the_normal_law_has_closed_forms():
    law = tp.Gaussian(0.01, [[0.04]])
    assert risk(law, SEMI, 1) == pytest.approx(0.2 / np.sqrt(2))
    assert risk(law, EVAR, 1) == pytest.approx(0.2 * np.sqrt(-2 * np.log(0.05)) - 0.01)
    tails = [norm.pdf(norm.ppf(p)) / p for p in (0.1, 0.01)]
    expected = 0.2 * (0.75 * tails[0] + 0.25 * tails[1]) - 0.01
    assert risk(law, tp.SpectralRisk({0.99: 1, 0.9: 3}), 1) == pytest.approx(expected)


@pytest.mark.parametrize("side", [1, -1])
def test_a_gh_semideviation_is_the_integral(three_assets, mixing, side):
    law = three_assets(mixing, True)
    held = law.portfolio(side * WEIGHTS)
    expected = integral(held, lambda x: (x - held.mean()) ** 2, upper=0) ** 0.5
    assert risk(law, SEMI, side * WEIGHTS) == pytest.approx(expected, rel=1e-6)


def test_other_semideviations_are_the_integral(other):
    held = other.portfolio(WEIGHTS)
    expected = integral(held, lambda x: (x - held.mean()) ** 2, upper=0) ** 0.5
    assert risk(other, SEMI) == pytest.approx(expected, rel=1e-7)


def test_a_t_source_has_half_its_variance_below_the_mean():
    law = tp.IndependentComponents(MIXING, [tp.GHyp(-2.5, 3, 0, 0, 1, 0)] * 2)
    assert risk(law, SEMI) == pytest.approx(law.portfolio(WEIGHTS).std() / np.sqrt(2), rel=1e-6)


@pytest.mark.parametrize("side", [1, -1])
@pytest.mark.parametrize("lam", [-4, -0.5, 2])  # the first has its least value at the domain's end
def test_a_gh_entropic_var_follows_from_bessel_functions(three_assets, lam, side, skew):
    from scipy.special import kv

    chi, psi = 5, 0.3
    law = three_assets((lam, chi, psi), skew)
    held = law.portfolio(side * WEIGHTS)

    def bound(z):
        left = psi + 2 * z * held.gamma - (z * held.scale) ** 2
        ratio = kv(lam, np.sqrt(chi * left)) / kv(lam, np.sqrt(chi * psi))
        return (np.log(ratio * (psi / left) ** (lam / 2)) - np.log(0.05)) / z - held.mu

    end = (held.gamma + np.sqrt(held.gamma**2 + psi * held.scale**2)) / held.scale**2
    found = minimize_scalar(bound, bounds=(end / 100, end), options={"xatol": 1e-10})
    assert risk(law, EVAR, side * WEIGHTS) == pytest.approx(found.fun, rel=1e-6)
    check_measure(EVAR, law)


def test_other_entropic_vars_follow_from_the_density(other):
    held = other.portfolio(WEIGHTS)
    x = held.mean() + held.std() * np.linspace(-150, 30, 1501)
    masses = held.logpdf(x) + np.log(x[1] - x[0])
    found = minimize_scalar(
        lambda z: (np.logaddexp.reduce(masses - z * x) - np.log(0.2)) / z,
        bounds=(0.1 / held.std(), 2 / held.std()),
    )
    assert risk(other, tp.EntropicVaR(0.8)) == pytest.approx(found.fun, rel=1e-4)


@pytest.mark.parametrize("measure", [SEMI, EVAR, tp.SpectralRisk({0.9: 1, 0.99: 2})], ids=str)
def test_derivatives_fit_the_values(other, three_assets, measure):
    check_measure(measure, other)
    check_measure(measure, three_assets((-0.5, 1.2, 1.2), True))


def test_a_generating_function_that_ends_early_is_doubted_and_its_kink_is_named():
    law = tp.IndependentComponents(np.diag([0.01, 0.02]), [LIGHT_END] * 2)
    check_measure(EVAR, law)
    with pytest.warns(tp.DoubtfulResultWarning, match="times ES"):
        assert risk(law, EVAR, [1, 0]) > -np.log(0.05) * 0.01 / 0.2
    with pytest.raises(tp.NoSolutionError, match="kink of entropic VaR"):
        tp.minimum_risk(law, EVAR)


def test_t_laws_have_no_entropic_var(three_assets):
    components = tp.IndependentComponents(MIXING, [NIG, tp.GHyp(-2.5, 3, 0, 0, 1, 0)])
    for law in (three_assets((-4.5, 7, 0), False), components):
        with pytest.raises(tp.InputError, match="no moment generating function"):
            risk(law, EVAR)


def test_scenarios_agree_with_skfolio(stocks):
    returns = stocks.iloc[:300, :3]
    law, held = tp.Empirical(returns), returns.to_numpy() @ WEIGHTS
    assert risk(law, EVAR) == pytest.approx(measures.evar(held, 0.95), rel=1e-6)
    assert risk(law, SEMI) == pytest.approx(measures.semi_deviation(held) * np.sqrt(299 / 300))
    expected = (measures.cvar(held, 0.9) + measures.cvar(held, 0.98)) / 2
    assert risk(law, tp.SpectralRisk({0.9: 1, 0.98: 1})) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("ours", "theirs"), [(SEMI, RiskMeasure.SEMI_DEVIATION), (EVAR, RiskMeasure.EVAR)]
)
def test_parity_and_the_minimum_agree_with_skfolio(stocks, ours, theirs):
    returns = stocks.iloc[:300, :6]
    for rule, peer in (tp.risk_budgeting, RiskBudgeting), (tp.minimum_risk, MeanRisk):
        expected = peer(risk_measure=theirs).fit(returns).weights_
        assert rule(tp.Empirical(returns), ours).weights.to_numpy() == pytest.approx(
            expected, abs=5e-4
        )


def test_at_its_kink_the_least_entropic_var_is_the_least_worst_loss(stocks):
    law, measure = tp.Empirical(stocks.iloc[:300]), tp.EntropicVaR(0.995)
    assert tp.minimum_risk(law, measure).risk == pytest.approx(
        tp.minimum_risk(law, tp.WorstLoss()).risk
    )
    assert tp.risk_budgeting(law, measure).budgets_met


def test_probabilities_count_as_repeated_rows(stocks):
    rows, counts = stocks.iloc[:100, :4].to_numpy(), np.arange(100) % 4
    weighted, repeated = (
        tp.Empirical(rows, counts / counts.sum()),
        tp.Empirical(rows.repeat(counts, 0)),
    )
    for measure in SEMI, tp.EntropicVaR(0.8):
        found, expected = (tp.risk_budgeting(x, measure).weights for x in (weighted, repeated))
        assert found.to_numpy() == pytest.approx(expected.to_numpy(), abs=1e-8)


@pytest.mark.parametrize("spectrum", [{}, 0.95, {95: 1}, {0.95: -1}])
def test_a_faulty_spectrum_is_refused(spectrum):
    with pytest.raises(tp.InputError, match="level"):
        tp.SpectralRisk(spectrum)
