"""Modified VaR and ES, and trimmed ES."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

import tailparity as tp

# The risk and its contributions at equal weights, from the R package PerformanceAnalytics 2.0.8.
REFERENCE = {
    tp.ModifiedVaR(0.9): """
        0.00256489985034 0.00029115570556 0.00107221886076 -9.67882870424e-05 0.00053545481288
        -0.000137166606851 0.000690736315671 -0.000420436892832 -7.88996138998e-05
        -0.000182710662773 0.000386160480703 5.30112060474e-05 0.00012895943303 -0.00011632667751
        -0.000631956753148 6.07402779348e-05 -0.000364120987547 0.000996196163216
        -0.000434850795602 -0.000179664367994 0.000993188239738""",
    tp.ModifiedES(0.9): """
        0.0173747295415 0.0008420254473 0.00115694421134 0.00122692230822 0.00107903178164
        0.000968410387854 0.000957939473927 0.000578733205043 0.000658410832877 0.00106438127441
        0.000439719764761 0.000725167534212 0.000442620077004 0.000856657061043 0.000611622246552
        0.000618252241661 0.000693340186179 0.00251515626289 0.000698870565003 0.000533235508051
        0.000707289171529""",
    tp.ModifiedVaR(0.95): """
        0.0181868871287 0.00112245047123 0.00169091744771 0.00112203202963 0.00122635895279
        0.00117470869313 0.00159163288201 0.00100455730198 0.000373339604565 0.00100965646411
        0.000918977538578 0.00056401259242 0.000647588069265 0.000929351204188 0.000492180615609
        0.000599110837294 0.000304092178648 0.000706035140243 0.000828486207008 0.000335423637377
        0.00154597526088""",
    tp.ModifiedES(0.95): """
        0.00919997943984 0.00240024551575 0.00621750394737 -0.00120637893523 0.00226829749121
        0.000555257536053 0.00556063402584 0.00103897230558 -0.0020269057287 -0.00113791340864
        0.0038703355784 -0.000843578976086 0.00150825550106 -0.00010070200852 -0.00276402135415
        -5.5399326744e-05 -0.00350332441925 -0.00783586473435 -0.00072211831653 -0.00179731823604
        0.00777400298282""",
    tp.ModifiedVaR(0.99): """
        0.0788117537603 0.00416578221845 0.00337612332507 0.0060891902486 0.00364843312012
        0.00640954402024 0.00459547724805 0.00675708677205 0.00232534931129 0.00589534939706
        0.00266284946063 0.00261382054811 0.00256790605457 0.00513234264905 0.00535621255811
        0.00272353254755 0.00330399595642 -0.000327529726541 0.00604772203992 0.00255635020407
        0.00291221580749""",
    tp.ModifiedES(0.99): """
        -0.000869807511521 -6.93846856762e-05 -5.5780771225e-05 -3.73434932847e-05
        -2.41457964788e-05 -6.120024805e-05 -2.24813494158e-05 -7.44442913853e-05
        -2.31889121911e-05 -4.21841484561e-05 -2.45879015073e-05 -6.42597594995e-05
        -3.47461781888e-05 -6.23765144156e-05 -6.3977681835e-05 -2.44694133705e-05
        -4.33401333754e-05 -7.14653778527e-06 -7.63341010448e-05 -3.29215203001e-05
        -2.54940740355e-05""",
}
KINDS = [tp.ModifiedVaR, tp.ModifiedES]


@pytest.fixture(params=["empirical", "skewed", "t", "components"])
def mild(request, three_assets):
    """Laws whose tails the expansions can follow."""
    skewed = three_assets((-0.5, 3, 3), True)
    sources = [tp.MixedTS(0, -0.05, 0.4, a, 1.2, 3, 2) for a in (4, 6, 9)]
    return {
        "empirical": tp.Empirical(skewed.sample(3000, random_state=0)),
        "skewed": skewed,
        "t": three_assets((-4, 6, 0), False),
        "components": tp.IndependentComponents(np.linalg.cholesky(skewed.cov()), sources),
    }[request.param]


@pytest.mark.parametrize("measure", REFERENCE, ids=repr)
def test_reference_values_and_the_warning(stocks, measure):
    with pytest.warns(tp.ExpansionWarning, match=r"kurtosis of 14\.3.*out of order"):
        found = tp.risk_contributions(tp.Empirical(stocks), 0.05, measure)
    expected = np.array(REFERENCE[measure].split(), float)
    assert_allclose([found.risk, *found.contributions], expected, rtol=1e-9)


@pytest.mark.parametrize("kind", KINDS)
def test_derivatives(mild, kind, derivative):
    weights, function = np.array([0.7, -0.2, 0.5]), kind(0.975).function(mild)
    risk = function(weights)
    assert_allclose(risk.gradient, derivative(lambda x: function(x).value, weights), rtol=1e-7)
    assert_allclose(risk.hessian(), derivative(lambda x: function(x).gradient, weights), atol=1e-9)


def test_the_portfolio_s_own_moments_give_the_same_var(mild):
    held, z = mild.portfolio([0.2, 0.5, 0.3]), stats.norm.ppf(0.05)
    s, k = held.skewness(), held.excess_kurtosis()
    g = z + (z**2 - 1) * s / 6 + (z**3 - 3 * z) * k / 24 - (2 * z**3 - 5 * z) * s**2 / 36
    found = tp.risk_contributions(mild, [0.2, 0.5, 0.3], tp.ModifiedVaR(0.95))
    assert found.risk == pytest.approx(-held.mean() - held.std() * g, rel=1e-12)


@pytest.mark.parametrize("kind", KINDS)
def test_budgets(mild, kind):
    found = tp.risk_budgeting(mild, kind(0.95), budgets=[5, 2, 3])
    shares = tp.risk_contributions(mild, found.weights, kind(0.95)).shares
    assert_allclose(shares, [0.5, 0.2, 0.3], atol=1e-9)
    capped = tp.risk_budgeting(mild, kind(0.95), constraints=tp.Constraints(upper=0.42))
    free = capped.shares[capped.weights < 0.42]
    assert_allclose(free, [free.mean()] * 2, rtol=1e-8)


def test_under_the_normal_law_nothing_is_modified(stocks):
    law = tp.Gaussian(stocks.mean(), stocks.cov())
    for modified, plain in zip(KINDS, (tp.ValueAtRisk, tp.ExpectedShortfall), strict=True):
        one, other = (tp.risk_budgeting(law, kind(0.99)).to_frame() for kind in (modified, plain))
        assert_allclose(one, other, rtol=1e-9)


def test_a_shortfall_below_the_var_is_flagged(three_assets):
    with pytest.warns(tp.ExpansionWarning, match="is not valid: it puts ES below VaR"):
        tp.risk_contributions(three_assets((-0.5, 0.5, 0.5), False), 1, tp.ModifiedES(0.99))


@pytest.mark.parametrize(("skew", "needed"), [(False, 4), (True, 8)])
def test_no_fourth_moment(three_assets, skew, needed):
    with pytest.raises(tp.InputError, match=f"fourth moment needs more than {needed}"):
        tp.risk_contributions(three_assets((-needed / 2, 3, 0), skew), 1, tp.ModifiedVaR(0.95))


@pytest.mark.filterwarnings("ignore::tailparity.ExpansionWarning")
def test_least_squares_come_near_where_no_parity_is_found(stocks):
    law, measure = tp.Empirical(stocks), tp.ModifiedES(0.99)
    with pytest.raises(tp.NoSolutionError, match="method='f2'"):
        tp.risk_budgeting(law, measure)
    with pytest.warns(tp.ConvergenceWarning, match="still moving"):
        assert not tp.risk_budgeting(law, measure, method="f2").budgets_met


def test_trimmed_shortfall_of_scenarios(stocks):
    losses = -stocks.to_numpy()[np.argsort(stocks.sum(axis=1).to_numpy())]
    found = tp.risk_contributions(tp.Empirical(stocks), 1, tp.TrimmedES(0.95, 0.995))
    assert_allclose(found.contributions, losses[5:50].mean(axis=0))
    with pytest.raises(tp.InputError, match="outer_level must be above level"):
        tp.TrimmedES(0.99, 0.95)


def test_trimmed_shortfall_is_the_mean_var(three_assets):
    law, measure = three_assets((-0.5, 1, 1), True), tp.TrimmedES(0.95, 0.99, centered=True)
    found = tp.risk_budgeting(law, measure)
    held = law.portfolio(found.weights)
    mean_var = integrate.quad(held.value_at_risk, 0.95, 0.99)[0] / 0.04
    assert found.risk == pytest.approx(mean_var + held.mean(), rel=1e-9)
