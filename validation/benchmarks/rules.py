"""Rules beside skfolio, Riskfolio-Lib and riskparityportfolio."""

import runpy
import warnings
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import riskfolio
from skfolio import RiskMeasure
from skfolio.optimization import MeanRisk, RiskBudgeting

import tailparity as tp
from benchmarks.timing import ES, Row, faster, race, share_error

_PEERS = "skfolio", "Riskfolio-Lib"


def _against_draws(work: str, law: object, least: float) -> Row:
    """Time exact ES parity against skfolio's CVaR parity on draws from the same law."""
    solve = partial(tp.risk_budgeting, law, ES)
    draws = law.sample(10_000, random_state=0)
    model = RiskBudgeting(risk_measure=RiskMeasure.CVAR, cvar_beta=ES.level)
    ours, peer = race(solve, partial(model.fit, draws), rounds=7)
    errors = [share_error(law, weights, ES) for weights in (solve().weights, model.weights_)]
    more = f"; share error {errors[0]:.0e} against {errors[1]:.1%}"
    return faster(work, ours, {"skfolio": peer}, least, more)


def exact_parity(returns: pd.DataFrame) -> Iterator[Row]:
    """Time ES parity under a fitted NIG law, and under Mercuri and Rroji's model from the tests."""
    law = tp.MGHypEstimator("nig", True).fit(returns).distribution_
    yield _against_draws("ES parity, skewed NIG, 28 assets", law, 1000)
    tables = runpy.run_path(Path(__file__).parents[2] / "tests/distributions/paper_model.py")
    yield _against_draws("ES parity, ten MixedTS components", tables["paper_model"](), 100)


def _portfolio(returns: pd.DataFrame) -> riskfolio.Portfolio:
    portfolio = riskfolio.Portfolio(returns=returns, alpha=1 - ES.level)
    portfolio.assets_stats()
    return portfolio


def scenarios(narrow: pd.DataFrame, wide: pd.DataFrame) -> Iterator[Row]:
    """Time ES parity and minimum ES on scenarios.

    Each side starts from the DataFrame, except that Riskfolio-Lib's moments are computed before.
    """
    hundred = wide.iloc[:, :100]
    for returns, least, rounds in ((narrow, 20, 15), (hundred, 50, 3), (wide, 50, 1)):
        ours, *peers = race(
            lambda returns=returns: tp.risk_budgeting(tp.Empirical(returns), ES),
            partial(RiskBudgeting(risk_measure=RiskMeasure.CVAR).fit, returns),
            partial(_portfolio(returns).rp_optimization, rm="CVaR"),
            rounds=rounds,
        )
        work = "Scenario ES parity, {} x {}".format(*returns.shape)
        yield faster(work, ours, dict(zip(_PEERS, peers, strict=True)), least)
    ours, *peers = race(
        lambda: tp.minimum_risk(tp.Empirical(hundred), ES),
        partial(MeanRisk(risk_measure=RiskMeasure.CVAR).fit, hundred),
        partial(_portfolio(hundred).optimization, rm="CVaR", obj="MinRisk"),
        rounds=3,
    )
    yield faster("Minimum scenario ES, 1439 x 100", ours, dict(zip(_PEERS, peers, strict=True)), 20)


def bounded_parity(
    returns: pd.DataFrame, lower: float = 0.007, upper: float = 0.013
) -> Iterator[Row]:
    """Time volatility parity with bounds that bind on about a quarter of the weights."""
    limits = tp.Constraints(lower, upper)
    portfolio = _portfolio(returns)
    n = returns.shape[1]
    portfolio.ainequality = np.vstack([np.eye(n), -np.eye(n)])
    portfolio.binequality = np.repeat([upper, -lower], n)[:, None]
    assert portfolio.rp_optimization().to_numpy().max() < upper + 1e-6
    ours, *peers = race(
        lambda: tp.risk_budgeting(tp.Empirical(returns), tp.Volatility(), constraints=limits),
        partial(RiskBudgeting(min_weights=lower, max_weights=upper).fit, returns),
        portfolio.rp_optimization,
        rounds=15,
    )
    work = "Volatility parity with bounds, 100 assets"
    yield faster(work, ours, dict(zip(_PEERS, peers, strict=True)), 10)


def factor_budgets(returns: pd.DataFrame) -> Iterator[Row]:
    """Time long-short factor risk budgeting against Riskfolio-Lib, on the same loadings."""
    model = tp.pca_loadings(returns, 5)
    portfolio = _portfolio(returns)
    measure = tp.Volatility()
    portfolio.factors = model.factors
    portfolio.B = model.loadings
    shorts = tp.Constraints(lower=None)
    budgets = np.full((5, 1), 0.2)

    def solve() -> pd.Series:
        return tp.factor_risk_budgeting(
            tp.Empirical(returns), model, measure, constraints=shorts
        ).weights

    def theirs() -> pd.Series:
        return portfolio.rp_optimization(model="FC", b_f=budgets)["weights"]

    ours, peer = race(solve, theirs, rounds=15)
    splits = (
        tp.factor_risk_contributions(tp.Empirical(returns), x(), model, measure)
        for x in (solve, theirs)
    )
    shares = " against ".join(f"{x.shares.min():.4%} to {x.shares.max():.4%}" for x in splits)
    work = "Factor budgets, 100 assets and 5 factors"
    yield faster(work, ours, {"Riskfolio-Lib": peer}, 5, f"; shares {shares}")


def volatility_parity(returns: pd.DataFrame) -> Iterator[Row]:
    """Time volatility parity against the faster of riskparityportfolio's two C++ methods.

    Each runs at the loosest tolerance that is as accurate as our answer.
    """
    with warnings.catch_warnings(action="ignore"):  # about an optional solver
        from riskparityportfolio.vanilla import design

    covariance = np.cov(returns, rowvar=False)
    measure = tp.Volatility()
    law = tp.Gaussian(0, covariance)
    budgets = np.full(len(covariance), 1 / len(covariance))
    solve = partial(tp.risk_budgeting, law, measure)
    error = share_error(law, solve().weights, measure)
    peers = []
    for method in ("spinu", "choi"):
        calls = (partial(design, covariance, budgets, 2.0**-k, 1000, method) for k in range(20, 56))
        peers.append(next(call for call in calls if share_error(law, call(), measure) <= error))
    ours, from_matrix, *theirs = race(
        solve, lambda: tp.risk_budgeting(tp.Gaussian(0, covariance), measure), *peers
    )
    peer = min(theirs)
    yield Row(
        "Volatility parity, 471 assets",
        f"{ours * 1e3:.2f} ms, {ours / peer:.2f} of riskparityportfolio's time; "
        f"share error {error:.0e}",
        "at most 1",
        ours <= peer,
    )
    measured = f"{from_matrix * 1e3:.1f} ms, {from_matrix / peer:.1f} times riskparityportfolio's"
    yield Row("The same, with building and checking the `Gaussian` law", measured)


def _fixed_point(covariance: np.ndarray) -> np.ndarray:
    """Return parity weights by repeatedly setting each in inverse proportion to its beta."""
    x = np.full(len(covariance), 1 / len(covariance))
    for _ in range(2000):
        marginal = covariance @ x
        if np.abs(len(x) * x * marginal / (x @ marginal) - 1).max() < 1e-10:
            break
        x = 1 / marginal / (1 / marginal).sum()
    return x


def _newton(covariance: np.ndarray) -> np.ndarray:
    """Find parity by undamped Newton steps on covariance x = multiplier / x, sum(x) = 1."""
    n = len(covariance)
    x = np.full(n, 1 / n)
    multiplier = covariance.mean() / n
    for _ in range(100):
        jacobian = np.block(
            [[covariance + np.diag(multiplier / x**2), -1 / x[:, None]], [np.ones(n), 0]]
        )
        step = np.linalg.solve(jacobian, np.append(covariance @ x - multiplier / x, x.sum() - 1))
        x = x - step[:-1]
        multiplier = multiplier - step[-1]
        if np.abs(step[:-1] / x).max() < 1e-6:  # the next error is its square
            break
    return x


def chaves(returns: pd.DataFrame) -> Iterator[Row]:
    """Time Chaves's two iterations for volatility parity, from Veliu's section 2.2.3."""
    covariance = np.cov(returns, rowvar=False)
    measure = tp.Volatility()
    law = tp.Gaussian(0, covariance)
    for name, method in (("fixed point", _fixed_point), ("Newton iteration", _newton)):
        ours, peer = race(
            partial(tp.risk_budgeting, law, measure), partial(method, covariance), rounds=15
        )
        error = share_error(law, method(covariance), measure)
        measured = f"{peer * 1e3:.3g} ms, {peer / ours:.3g} times ours; share error {error:.0e}"
        yield Row(f"Chaves's {name} for volatility parity, 471 assets", measured)
