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
    """Our rule as a function of the law, and the peers' work."""

    def portfolio(**settings: object) -> riskfolio.Portfolio:
        made = riskfolio.Portfolio(returns=returns, alpha=0.05, **settings)
        made.assets_stats()
        return made

    def fitting(model: object, *more: object) -> Callable[[], np.ndarray]:
        return lambda: model.fit(returns, *more).weights_

    plain, index = portfolio(), returns.mean(axis=1)
    for name, (ours, first, second) in _MEASURES.items():
        best = fitting(MeanRisk(ObjectiveFunction.MAXIMIZE_RATIO, first))
        yield (
            f"Best ratio to {name}",
            partial(tp.maximum_ratio, measure=ours),
            best,
            partial(plain.optimization, rm=second, obj="Sharpe"),
        )
    for name in "semideviation", "entropic VaR":
        ours, first, second = _MEASURES[name]
        yield (
            f"Least {name}",
            partial(tp.minimum_risk, measure=ours),
            fitting(MeanRisk(risk_measure=first)),
            partial(plain.optimization, rm=second, obj="MinRisk"),
        )
        yield (
            f"Parity of {name}",
            partial(tp.risk_budgeting, measure=ours),
            fitting(RiskBudgeting(first)),
            partial(plain.rp_optimization, rm=second),
        )
    yield (
        "Most diversification",
        partial(tp.maximum_diversification, measure=tp.Volatility()),
        fitting(MaximumDiversification()),
        None,
    )

    def least(limits: tp.Constraints, **options: float) -> Callable:
        return partial(tp.minimum_risk, measure=ES, constraints=limits, **options)

    def peer(**settings: object) -> MeanRisk:
        return MeanRisk(risk_measure=RiskMeasure.CVAR, **settings)

    def other(**settings: object) -> Callable:
        return partial(portfolio(**settings).optimization, rm="CVaR", obj="MinRisk")

    yield (
        "Least ES, 130/30",
        least(tp.Constraints(-0.3, max_gross=1.6)),
        fitting(peer(min_weights=-0.3, max_short=0.3)),
        other(sht=True, uppersht=0.3, budgetsht=0.3),
    )
    neutral = tp.Constraints(-1, budget=0, max_gross=2)
    yield (
        "Least ES, market-neutral",
        least(neutral, min_return=0.001),
        fitting(peer(budget=0, min_weights=-1, max_short=1, min_return=0.001)),
        other(sht=True, budget=0, uppersht=1, budgetsht=1, lowerret=0.001),
    )
    tracking = tp.Constraints(benchmark=0.01, max_tracking=0.002)
    yield (
        "Least ES within a tracking error",
        least(tracking),
        fitting(peer(max_tracking_error=0.002), index),
        other(allowTE=True, TE=0.002),
    )


def convex_problems(returns: pd.DataFrame) -> Iterator[Row]:
    """On the same scenarios, from the DataFrame. A peer that fails is left out, and named."""
    for work, rule, *given in _problems(returns):
        peers, gaps, failed = {}, [], ""
        weights = rule(tp.Empirical(returns)).weights.to_numpy()
        for name, peer in zip(("skfolio", "Riskfolio-Lib"), given, strict=True):
            try:
                gaps += [np.abs(np.ravel(peer()) - weights).max()] if peer else []
                peers |= {name: peer} if peer else {}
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
