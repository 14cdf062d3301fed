"""The compiled paths, against the model's equations in plain NumPy on the same random numbers."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import tailparity as tp
from tailparity.estimators.filtered._paths import draw_random_numbers
from tailparity.estimators.filtered._scenarios import build_pool

N_PATHS, HORIZON = 200, 15


class Variance:
    """GJR variances on every path, shape (n_paths, n_series)."""

    def __init__(self, gjr, past_variances):
        self.gjr = gjr
        self.value = np.tile(past_variances[-1], (N_PATHS, 1))
        self.ceiling = 1.5**2 * past_variances.max(axis=0)
        self.n_bounded_shocks = 0
        self.n_at_ceiling = 0

    def update(self, residuals):
        alpha_pos, alpha_neg, persistence, long_run_variance = self.gjr
        alpha = np.where(residuals < 0, alpha_neg, alpha_pos)
        beta = persistence - (alpha_pos + alpha_neg) / 2
        squares = np.minimum(residuals**2, 9 * self.value)
        following = (1 - persistence) * long_run_variance + alpha * squares + beta * self.value
        self.n_bounded_shocks += (squares < residuals**2).sum()
        self.n_at_ceiling += (following > self.ceiling).sum()
        self.value = np.minimum(following, self.ceiling)


def plain_paths(parameters, layers, pool, draws):
    """Return the paths, and the three variances as they end."""
    assets = Variance(parameters.asset_gjr, layers.variances.assets)
    market = Variance(parameters.market_gjr, layers.variances.market)
    idiosyncratic = Variance(parameters.idiosyncratic_gjr, layers.variances.idiosyncratic)
    long_run_sigma_f = np.sqrt(parameters.market_gjr.long_run_variance)
    long_run_sigma_e = np.sqrt(parameters.idiosyncratic_gjr.long_run_variance)
    all_f = np.vstack([pool.market, pool.kernel_market])
    all_e = np.vstack([pool.idiosyncratic, pool.kernel_idiosyncratic])

    block = parameters.blocks.labels
    sizes = np.bincount(block)
    block_means = np.eye(len(sizes))[block] / sizes
    h = 0.15 + 0.3 / sizes
    c = (0.3 * sizes / (sizes + 20))[block]

    periods = []
    for t in range(HORIZON):
        scenario_rows, noise_rows, noise_scales, independent_noise = (x[:, t] for x in draws)
        f_noise = np.sqrt(h) * all_f[noise_rows]
        e_noise = np.sqrt(0.5) * all_e[noise_rows] + independent_noise
        f = np.sqrt(1 - h) * all_f[scenario_rows] + noise_scales[:, None] * f_noise
        e = np.sqrt(0.5) * all_e[scenario_rows] + noise_scales[:, None] * e_noise

        sigma = np.sqrt(assets.value)
        sigma_f = np.sqrt(market.value)
        sigma_e = np.sqrt(idiosyncratic.value)
        rho = np.log(sigma) - parameters.mean_log_volatility
        rho -= (rho @ block_means)[:, block]
        s = sigma * np.exp(-0.4 * rho)
        b = parameters.forecast_loadings * np.exp(-c * rho)
        u = s * (b * (sigma_f * f)[:, block] + sigma_e[:, block] * e)
        periods.append(pool.mean + pool.volatility_inflation * u)

        assets.update(s * (b * (long_run_sigma_f * f)[:, block] + long_run_sigma_e[block] * e))
        market.update(sigma_f * f)
        idiosyncratic.update(np.sign(f) * sigma_e * np.sqrt(e**2 @ block_means))
    return np.stack(periods, axis=1), (assets, market, idiosyncratic)


def compare_with_plain_paths(returns):
    fit = tp.FilteredEstimator().fit(returns)
    parameters = fit._filtered._parameters
    layers = fit._filtered._output.layers
    pool = build_pool(parameters, layers)
    draws = draw_random_numbers(parameters, pool, (N_PATHS, HORIZON), np.random.default_rng(0))
    expected, variances = plain_paths(parameters, layers, pool, draws)
    assert_allclose(fit.paths(N_PATHS, HORIZON, np.random.default_rng(0)), expected, atol=1e-13)
    return variances


def test_paths_from_a_calm_day_with_a_late_listing_and_three_blocks(returns):
    backwards = returns.to_numpy()[::-1]
    ragged = returns.assign(a=backwards[:, 2], b=backwards[:, 7], c=np.roll(backwards[:, 0], 300))
    ragged.iloc[:300, 0] = np.nan
    for variance in compare_with_plain_paths(ragged):
        assert variance.n_bounded_shocks > 0


@pytest.mark.filterwarnings("ignore::tailparity.DoubtfulResultWarning")
def test_paths_from_a_panic_reach_the_ceiling(returns):
    variances = compare_with_plain_paths(returns[:"2020-03-16"])
    assert sum(variance.n_at_ceiling for variance in variances) > 0
