"""How often the tests reject at 5%, when their hypothesis is true and when it is false.

Usage: ``python validation/size_and_power.py [shortfall] [strategies] [fit]``. It prints the tables
of docs/evidence/tests.md. The data are simulated, with fixed seeds.
"""

import sys
import warnings

import numpy as np
import pandas as pd
from sklearn.base import clone

import tailparity as tp
from tailparity.backtest._performance import TrackRecord
from tailparity.backtest._shortfall_tests import shortfall_statistics
from tailparity.backtest._significance import deflate_best, parse_figures, tabulate_differences
from tailparity.estimators._goodness import measure_distances, measure_simulated_fit

ALPHA = 0.05
BURN_IN = 250
HISTORY_LENGTH = 10  # the default of `goodness_of_fit`
NIG_MIXING = tp.GIG(-0.5, 2, 2)


def correlation(n_assets, rho):
    """Return the matrix in which all pairs have one correlation."""
    return rho + (1 - rho) * np.eye(n_assets)


def comfort(n_assets, rho, alpha=0.07, mu=0.0):
    """Return a COMFORT model with a daily volatility of 1% and a persistence of 0.98."""
    return tp.Comfort(mu, 2e-6, alpha, 0.98 - alpha, correlation(n_assets, rho), mixing=NIG_MIXING)


def simulate(model, n_rows, rng):
    """Return rows of a COMFORT model that start from a random state."""
    return model.simulate(BURN_IN + n_rows, rng).to_numpy()[BURN_IN:]


def show(title, rows):
    """Print rates of rejection, given by row and column, in percent."""
    table = 100 * pd.DataFrame.from_dict(rows, orient="index")
    print(f"\n{title}\n{table.round(1).to_string()}", flush=True)


def reject_shortfall(law, forecast, n_rows, level, n_samples, factor=1.0):
    """Return the rates at which forecasts of a law's returns, under GARCH scales, are rejected."""
    rng = np.random.default_rng([n_rows, round(1000 * level)])
    shocks = law.rvs((n_rows, n_samples), rng)
    variances = np.ones(shocks.shape)
    for t in range(1, n_rows):
        variances[t] = 0.02 + (0.07 * shocks[t - 1] ** 2 + 0.91) * variances[t - 1]
    var = factor * forecast.value_at_risk(level)
    es = factor * forecast.expected_shortfall(level)
    tests = pd.DataFrame(
        shortfall_statistics(-scales * z, scales * var, scales * es, 1 - level)
        for scales, z in zip(np.sqrt(variances.T), shocks.T, strict=True)
    ).drop(columns="e_value")
    return (tests <= ALPHA).sum() / tests.count()


def check_shortfall():
    """Measure the tests of ES."""
    student = tp.GHyp(-2.5, 3, 0, 0, 1)
    skewed = tp.GHyp(-0.5, 1, 1, 0.25, 0.97, -0.25)
    normal = tp.Gaussian(0, [[1]]).marginal(0)
    rows = {}
    for n_rows, level in ((250, 0.975), (1000, 0.99), (1000, 0.975)):
        case = f"{n_rows} rows at {level}"
        for name, law in (("t", student), ("skewed NIG", skewed), ("normal", normal)):
            rows[f"{case}, right, {name}"] = reject_shortfall(law, law, n_rows, level, 1000)
        rows[f"{case}, a fifth low"] = reject_shortfall(student, student, n_rows, level, 400, 0.8)
        rows[f"{case}, normal for t"] = reject_shortfall(student, normal, n_rows, level, 400)
    show("Tests of ES", rows)


def exclude_zero(model, n_samples, scale=1.0):
    """Return how often 95% intervals of the differences between two assets leave out zero."""
    rng = np.random.default_rng(0)
    figures = parse_figures(["sharpe", "annual_return", "annual_volatility", "es", "max_drawdown"])
    verdicts = []
    for _ in range(n_samples):
        returns = simulate(model, 1000, rng) * [1, scale]
        records = dict(enumerate(TrackRecord(x, 0 * x, 252, False) for x in returns.T))
        table = tabulate_differences(records, 0, figures, 1 - ALPHA, 299, rng).loc[1]
        verdicts.append((table["lower"] > 0) | (table["upper"] < 0))
    return pd.DataFrame(verdicts).mean()


def accept_best(model, n_samples):
    """Return how often the best of a model's assets is found to beat cash."""
    rng = np.random.default_rng(0)
    samples = (pd.DataFrame(simulate(model, 1000, rng)) for _ in range(n_samples))
    results = pd.DataFrame(deflate_best(x, x.shape[1], 252, 199, rng) for x in samples)
    return {
        "pvalue": (results["pvalue"] <= ALPHA).mean(),
        "deflated_sharpe": (results["deflated_sharpe"] >= 1 - ALPHA).mean(),
    }


def check_strategies():
    """Measure the intervals of differences, and the tests of the best Sharpe ratio."""
    daily = 0.01 / 252**0.5  # the mean of a Sharpe ratio of 1
    rows = {
        "alike, constant volatility": exclude_zero(comfort(2, 0.7, 0, daily / 2), 500),
        "alike, GARCH": exclude_zero(comfort(2, 0.7, mu=daily / 2), 500),
        "Sharpe 0.5 and 1.5": exclude_zero(comfort(2, 0.7, mu=[daily / 2, 1.5 * daily]), 100),
        "a fifth less risk": exclude_zero(comfort(2, 0.7, mu=daily / 2), 100, 0.8),
    }
    show("Differences", rows)
    rows = {
        "no skill, uncorrelated": accept_best(comfort(10, 0), 1000),
        "no skill, correlated": accept_best(comfort(10, 0.7), 1000),
        "one has Sharpe 1.5": accept_best(comfort(10, 0.7, mu=[1.5 * daily] + 9 * [0]), 300),
    }
    show("The best of ten", rows)


def reject_fit(estimator, draw, n_samples, seed):
    """Return the rates at which a model is rejected, by the warp-speed method.

    Each sample gets one bootstrap refit, and the refits of all samples give the critical values:
    Giacomini, Politis and White (2013), "A warp-speed method for conducting Monte Carlo experiments
    involving bootstrap estimators".
    """
    rng = np.random.default_rng(seed)
    observed = []
    simulated = []
    for _ in range(n_samples):
        fit = clone(estimator).fit(draw(rng))
        observed.append(measure_distances(fit, HISTORY_LENGTH, rng))
        simulated.append(measure_simulated_fit(fit, HISTORY_LENGTH, rng))
    return (pd.DataFrame(observed) > pd.DataFrame(simulated).quantile(1 - ALPHA)).mean()[:6]


def list_draws(n_rows=500):
    """Return by name the functions that draw a sample of three assets."""
    matrix = 1e-4 * correlation(3, 0.5)
    garch = comfort(3, 0.5)
    filtered = tp.FilteredEstimator().fit(simulate(garch, 2000, np.random.default_rng(0)))
    sources = [tp.GHyp(-0.5, 1, 1, 0, 1)] * 3

    def draw_from(law):
        return lambda rng: law.sample(n_rows, rng).to_numpy()

    def draw_lagging(rng):
        rows = simulate(garch, n_rows + 1, rng)
        return rows[1:] + 0.15 * rows[:-1]

    return {
        "normal": draw_from(tp.Gaussian(0, matrix)),
        "NIG": draw_from(tp.MGHyp(-0.5, 2, 2, 0, matrix)),
        "skewed NIG": draw_from(tp.MGHyp(-0.5, 2, 2, 0.005, matrix, -0.005)),
        "independent": draw_from(tp.IndependentComponents(0.01 * np.eye(3), sources)),
        "COMFORT": lambda rng: simulate(garch, n_rows, rng),
        "autocorrelated": draw_lagging,
        "filtered": lambda rng: filtered.paths(1, BURN_IN + n_rows, rng)[0, BURN_IN:],
    }


def check_fit():
    """Measure `goodness_of_fit`. A case has a batch of samples for each seed."""
    cases = [
        (tp.GaussianEstimator(), "normal", 1500, [0]),
        (tp.MGHypEstimator(), "NIG", 1500, [0]),
        (tp.ComfortEstimator(), "COMFORT", 1500, [0, 1]),
        (tp.FilteredEstimator(), "filtered", 1500, [0]),
        (tp.FilteredEstimator(), "COMFORT", 500, [0]),
        (tp.GaussianEstimator(), "NIG", 300, [0]),
        (tp.MGHypEstimator(), "skewed NIG", 300, [0]),
        (tp.MGHypEstimator(), "independent", 300, [0]),
        (tp.MGHypEstimator(), "COMFORT", 300, [0]),
        (tp.ComfortEstimator(), "autocorrelated", 300, [0]),
    ]
    draws = list_draws()
    rows = {}
    for model, data, n_samples, seeds in cases:
        batches = [reject_fit(model, draws[data], n_samples, seed) for seed in seeds]
        rows[f"{model} on {data}"] = sum(batches) / len(batches)
    show("Goodness of fit", rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore", tp.TailparityWarning)
    checks = {"shortfall": check_shortfall, "strategies": check_strategies, "fit": check_fit}
    for part in sys.argv[1:] or checks:
        checks[part]()
