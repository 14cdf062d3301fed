"""Intervals for parity weights, beside skfolio's single solves."""

from collections.abc import Iterator
from functools import partial

import pandas as pd
from skfolio import RiskMeasure
from skfolio.optimization import RiskBudgeting

import tailparity as tp
from benchmarks.timing import ES, Row, race

_PEER_SOLVES = 5


def _parity(law: tp.JointLaw) -> pd.Series:
    return tp.risk_budgeting(law, ES).weights


def refits(returns: pd.DataFrame) -> Iterator[Row]:
    """Time 200 refits with their ES parity, against skfolio's solve on draws of the same law."""
    peer = RiskBudgeting(risk_measure=RiskMeasure.CVAR, cvar_beta=ES.level)
    for name, model in ("NIG", tp.MGHypEstimator("nig")), ("filtered", tp.FilteredEstimator()):
        fit = model.fit(returns)
        ours, theirs = race(
            partial(tp.bootstrap, fit, _parity, n_resamples=200, progress=False),
            partial(peer.fit, fit.sample(10_000, random_state=0)),
            rounds=3,
        )
        yield Row(
            f"200 refits with ES parity, {name}, 1000 x 28",
            f"{ours:.2g} s, as long as {ours / theirs:.2g} of skfolio's solves",
            f"at most {_PEER_SOLVES}",
            ours <= _PEER_SOLVES * theirs,
        )
