"""The GJR recursions and their fit, against arch."""

import numpy as np
import pytest
from arch.univariate import GARCH, Normal, StudentsT, ZeroMean
from scipy import optimize

from tailparity.estimators.filtered._blocks import Blocks
from tailparity.estimators.filtered._gjr import (
    GJR,
    Prior,
    fit_each,
    fit_pooled,
    gjr_variances,
    quasi_likelihoods,
)

PARAMETERS = np.array([0.03, 0.17, 0.96])
FLAT = Prior((0.05, 0.1, 0.9), 1e6)


def run_arch(parameters, series):
    """Return arch's variances and Student log-likelihood, at a long-run variance of 1."""
    alpha_pos, alpha_neg, persistence = parameters
    row = np.array(
        [
            1 - persistence,
            alpha_pos,
            alpha_neg - alpha_pos,
            persistence - (alpha_pos + alpha_neg) / 2,
        ]
    )
    bounds, found = np.tile([0, np.inf], (len(series), 1)), np.empty(len(series))
    GARCH(1, 1, 1).compute_variance(row, series, found, 1.0, bounds)
    return found, StudentsT().loglikelihood([5.0], series, found)


@pytest.fixture(scope="module")
def series():
    """A GJR path with uniform shocks, so that none is above three standard deviations."""
    rng = np.random.default_rng(0)
    path = GARCH(1, 1, 1).simulate(
        [0.04, 0.03, 0.14, 0.86], 3000, lambda n: rng.uniform(-(3**0.5), 3**0.5, n)
    )[0]
    return path / np.sqrt(np.mean(path**2))


def make_gjr(parameters, n=1):
    return GJR(*(np.full(n, x) for x in parameters), np.ones(n))


def test_variances_are_arch_s(series):
    found = gjr_variances(make_gjr(PARAMETERS), series[:, None])[:-1, 0]
    assert found == pytest.approx(run_arch(PARAMETERS, series)[0], rel=1e-12)


def test_the_likelihood_is_arch_s_but_for_a_constant(series):
    rows = np.array([PARAMETERS, [0.1, 0.1, 0.8]])
    found = quasi_likelihoods(np.array([series, series]), rows, 5.0)[0]
    expected = [run_arch(row, series)[1] for row in rows]
    assert np.diff(found) == pytest.approx(np.diff(expected), rel=1e-10)


def test_the_peak_is_that_run_arch_s_likelihood(series):
    expected = optimize.minimize(
        lambda x: -run_arch(x, series)[1], PARAMETERS, method="Nelder-Mead", tol=1e-9
    )
    found = fit_each(series[:, None], FLAT)[1]
    assert found.converged
    assert found.parameters[0] == pytest.approx(expected.x, abs=2e-5)
    columns = np.column_stack([series, series[::-1], 7 * series])
    pooled = fit_pooled(columns, Blocks(np.array([0, 1, 0])), FLAT, None).parameters
    assert pooled[0] == pytest.approx(expected.x, abs=2e-5)
    assert pooled[1] != pytest.approx(expected.x, abs=0.01)


def test_arch_s_own_fit_has_nearly_the_same_volatilities(series):
    expected = ZeroMean(series, volatility=GARCH(1, 1, 1), distribution=Normal()).fit(disp="off")
    model = fit_each(series[:, None], FLAT._replace(df=1e6))[0]
    found = np.sqrt(gjr_variances(model, series[:, None]))[100:-1, 0]
    assert found == pytest.approx(expected.conditional_volatility[100:], rel=0.02)


def test_the_gradient_holds_with_jumps_and_gaps(series, derivative):
    rough = series.copy()
    rough[[100, 700]], rough[300:330] = (9, -12), np.nan

    def parts(parameters):
        return quasi_likelihoods(rough[None], parameters[None], 5.0)

    expected = derivative(lambda x: parts(x)[0][0], PARAMETERS, 1e-7)
    assert parts(PARAMETERS)[1][0] == pytest.approx(expected, rel=1e-5)


def test_news_counts_up_to_three_deviations():
    found = gjr_variances(make_gjr(PARAMETERS, 3), np.array([[-2.0, -3, -30]]))[1]
    assert found == pytest.approx(0.04 + 0.86 + 0.17 * np.array([4, 9, 9]))


def test_a_gap_moves_with_the_other_series():
    found = gjr_variances(make_gjr(PARAMETERS, 2), np.array([[np.nan, 3.0]]))[1, 0]
    assert found == pytest.approx(0.04 + 0.86 + 0.1 * (9 + 1) / 2)


def test_a_prior_holds_a_short_series(series):
    found = fit_each(series[:60, None], Prior((0.05, 0.1, 0.9), 0.001))[1].parameters[0]
    assert found == pytest.approx([0.05, 0.1, 0.9], abs=1e-3)
