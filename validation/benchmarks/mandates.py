"""Ratios, further measures and mandates on 100 assets, beside skfolio and Riskfolio-Lib."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import pandas as pd
import riskfolio
from skfolio import RiskMeasure
from skfolio.optimization import MaximumDiversification, MeanRisk, ObjectiveFunction, RiskBudgeting

import tailparity as tp
from benchmarks.timing import ES, Row, faster, race

_MEASURES = {
    "volatility": (tp.Volatility(), RiskMeasure.STANDARD_DEVIATION, "MV"),
    "ES": (ES, RiskMeasure.CVAR, "CVaR"),
    "semideviation": (tp.SemiDeviation(), RiskMeasure.SEMI_DEVIATION, "MSV"),
    "entropic VaR": (tp.EntropicVaR(0.95), RiskMeasure.EVAR, "EVaR"),
}


def _problems(returns: pd.DataFrame) -> Iterator[tuple[str, Callable, Callable, Callable | None]]:
    """Yield each problem's name, our rule, and skfolio's and Riskfolio-Lib's solves."""

    def portfolio(**settings: object) -> riskfolio.Portfolio:
        result = riskfolio.Portfolio(returns=returns, alpha=0.05, **settings)
        result.assets_stats()
        return result

    def skfolio_solve(model: object, *more: object) -> Callable[[], np.ndarray]:
        return lambda: model.fit(returns, *more).weights_

    plain = portfolio()
    index = returns.mean(axis=1)
    for name, (ours, skfolio_measure, riskfolio_measure) in _MEASURES.items():
        best = skfolio_solve(MeanRisk(ObjectiveFunction.MAXIMIZE_RATIO, skfolio_measure))
        yield (
            f"Best ratio to {name}",
            partial(tp.maximum_ratio, measure=ours),
            best,
            partial(plain.optimization, rm=riskfolio_measure, obj="Sharpe"),
        )
    for name in "semideviation", "entropic VaR":
        ours, skfolio_measure, riskfolio_measure = _MEASURES[name]
        yield (
            f"Least {name}",
            partial(tp.minimum_risk, measure=ours),
            skfolio_solve(MeanRisk(risk_measure=skfolio_measure)),
            partial(plain.optimization, rm=riskfolio_measure, obj="MinRisk"),
        )
        yield (
            f"Parity of {name}",
            partial(tp.risk_budgeting, measure=ours),
            skfolio_solve(RiskBudgeting(skfolio_measure)),
            partial(plain.rp_optimization, rm=riskfolio_measure),
        )
    yield (
        "Most diversification",
        partial(tp.maximum_diversification, measure=tp.Volatility()),
        skfolio_solve(MaximumDiversification()),
        None,
    )

    def least_es(limits: tp.Constraints, **options: float) -> Callable:
        return partial(tp.minimum_risk, measure=ES, constraints=limits, **options)

    def skfolio_model(**settings: object) -> MeanRisk:
        return MeanRisk(risk_measure=RiskMeasure.CVAR, **settings)

    def riskfolio_solve(**settings: object) -> Callable:
        return partial(portfolio(**settings).optimization, rm="CVaR", obj="MinRisk")

    yield (
        "Least ES, 130/30",
        least_es(tp.Constraints(-0.3, max_gross=1.6)),
        skfolio_solve(skfolio_model(min_weights=-0.3, max_short=0.3)),
        riskfolio_solve(sht=True, uppersht=0.3, budgetsht=0.3),
    )
    neutral = tp.Constraints(-1, budget=0, max_gross=2)
    yield (
        "Least ES, market-neutral",
        least_es(neutral, min_return=0.001),
        skfolio_solve(skfolio_model(budget=0, min_weights=-1, max_short=1, min_return=0.001)),
        riskfolio_solve(sht=True, budget=0, uppersht=1, budgetsht=1, lowerret=0.001),
    )
    tracking = tp.Constraints(benchmark=0.01, max_tracking=0.002)
    yield (
        "Least ES within a tracking error",
        least_es(tracking),
        skfolio_solve(skfolio_model(max_tracking_error=0.002), index),
        riskfolio_solve(allowTE=True, TE=0.002),
    )


def convex_problems(returns: pd.DataFrame) -> Iterator[Row]:
    """Time each problem on the same scenarios. A peer that fails is left out, and named."""
    for work, rule, *given in _problems(returns):
        peers = {}
        gaps = []
        failed = ""
        weights = rule(tp.Empirical(returns)).weights.to_numpy()
        for name, peer in zip(("skfolio", "Riskfolio-Lib"), given, strict=True):
            if peer is None:
                continue
            try:
                gaps.append(np.abs(np.ravel(peer()) - weights).max())
                peers[name] = peer
            except Exception:
                failed += f"; {name} fails"
        ours, *theirs = race(
            lambda rule=rule: rule(tp.Empirical(returns)), *peers.values(), rounds=3
        )
        if not peers:
            yield Row(work, f"{ours * 1e3:.3g} ms{failed}")
            continue
        more = f"{failed}; weights within {max(gaps):.0e}"
        yield faster(work, ours, dict(zip(peers, theirs, strict=True)), 20, more)
