"""Standard errors and tests of the residuals."""

import numpy as np
import pytest
from arch.univariate import GARCH, ConstantMean
from numpy.testing import assert_allclose
from scipy import stats

import tailparity as tp


def test_one_gaussian_asset_agrees_with_arch(few):
    returns = 100 * few["KO"]
    summary = tp.ComfortEstimator("gaussian").fit(returns).summary()
    peer, columns = ConstantMean(returns, volatility=GARCH()), ["mu", "omega", "alpha", "beta"]
    for kind, ours in (
        ("classic", summary.standard_errors),
        ("robust", summary.robust_standard_errors),
    ):
        theirs = peer.fit(disp="off", cov_type=kind, backcast=returns.var(ddof=0))
        assert_allclose(summary.parameters[columns].iloc[0], theirs.params, rtol=2e-3)
        assert_allclose(ours[columns].iloc[0], theirs.std_err, rtol=5e-3)


def test_a_t_fit_has_the_errors_of_fisher_s_information():
    nu, scale, n_rows = 5, 0.01, 200_000
    returns = stats.t(nu, 0, scale).rvs(n_rows, random_state=0)
    summary = tp.MGHypEstimator("t").fit(returns).summary()
    expected = scale * np.sqrt((nu + 3) / (nu + 1) / n_rows)
    assert summary.standard_errors["mu"].item() == pytest.approx(expected, rel=0.01)
    assert_allclose(summary.robust_standard_errors, summary.standard_errors, rtol=0.02)


@pytest.mark.slow
def test_standard_errors_are_the_spread_of_repeated_fits(three_assets):
    law = three_assets((-0.5, 1.2, 1.2), True)
    fits = [tp.MGHypEstimator("nig", True).fit(law.sample(2000, seed)) for seed in range(150)]
    summaries = [fit.summary() for fit in fits]
    errors = sum(summary.standard_errors for summary in summaries[:5]) / 5
    spread = np.std([summary.parameters[errors.columns] for summary in summaries], axis=0)
    assert_allclose(errors, spread, rtol=0.2)
    of_chi = np.mean([summary.shared.loc["chi", "standard_error"] for summary in summaries[:5]])
    assert of_chi == pytest.approx(np.std([fit.distribution_.chi for fit in fits]), rel=0.2)


def test_residual_tests_find_the_clustering_that_a_fit_leaves(make_model):
    returns = make_model().simulate(3000, random_state=0)
    left, removed = (
        tp.ComfortEstimator(volatility=volatility).fit(returns).summary()
        for volatility in ("constant", "garch")
    )
    tests = ["ljung_box_squares_p", "arch_lm_p"]
    assert left.diagnostics[tests].max(axis=None) < 1e-4
    assert removed.diagnostics[[*tests, "ljung_box_p"]].min(axis=None) > 0.01
    assert all(word in str(removed) for word in ("persistence", "Robust", "arch_lm", "gold"))


def test_a_summary_keeps_to_its_own_fit(few):
    model = tp.ComfortEstimator()
    early, expected = model.fit(few).summary(), model.summary().standard_errors
    model.fit(few.iloc[:, :2])
    assert early.standard_errors.equals(expected)
