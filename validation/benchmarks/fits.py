"""Fits beside NumPy, SciPy and arch."""

from collections.abc import Iterator
from functools import partial
from itertools import cycle

import numpy as np
import pandas as pd
from arch import arch_model
from scipy.special import kve
from scipy.stats import genhyperbolic

import tailparity as tp
from benchmarks.timing import Row, faster, race
from tailparity.distributions._numerics.gig_integrals import gig_integrals


def generalized_hyperbolic(returns: pd.DataFrame) -> Iterator[Row]:
    """GH fits as multiples of a sample covariance."""
    cov = partial(np.cov, np.ascontiguousarray(returns), rowvar=False)
    for family, skew, most in (("t", False, 50), ("nig", False, 50), ("gh", True, 250)):
        ours, peer = race(partial(tp.MGHypEstimator(family, skew).fit, returns), cov)
        yield Row(
            f"{'Skewed' if skew else 'Symmetric'} `{family}` fit, 1000 x 28",
            f"{ours * 1e3:.1f} ms, {ours / peer:.0f} times `numpy.cov`",
            f"at most {most} times",
            ours / peer <= most,
        )


def e_step() -> Iterator[Row]:
    """Why the E-step does not call SciPy: three Bessel functions give only its first moments."""
    chi = 1 + np.random.default_rng(0).lognormal(3, 0.8, 1000)
    orders = np.array([[13.3], [14.3], [15.3]])
    ours, peer = race(partial(gig_integrals, -14.3, chi, 1.0), partial(kve, orders, np.sqrt(chi)))
    measured = f"{ours * 1e3:.2f} ms, {peer / ours:.0f} times faster than `scipy.special.kve`"
    yield Row("GIG integrals of one E-step, 1000 rows", measured)


def comfort(history: pd.DataFrame) -> Iterator[Row]:
    """Against a Gaussian GARCH fit of each asset. Warm refits walk to and fro, a day at a time."""
    returns, warm = history.iloc[-1000:], tp.ComfortEstimator(warm_start=True)
    columns = np.ascontiguousarray(100 * returns.T)
    ends = cycle(
        [*range(len(history) - 20, len(history)), *range(len(history), len(history) - 20, -1)]
    )
    *ours, peer = race(
        partial(tp.ComfortEstimator().fit, returns),
        lambda: warm.fit(history.iloc[: next(ends)].iloc[-1000:]),
        lambda: [arch_model(column).fit(disp="off") for column in columns],
        rounds=15,
    )
    works = "COMFORT NIG fit, 1000 x 28", "The same, warm, one day later"
    for work, time, most in zip(works, ours, (0.5, 0.1), strict=True):
        measured = f"{time * 1e3:.0f} ms, {time / peer:.3f} of `arch`'s time for 28 GARCH fits"
        yield Row(work, measured, f"at most {most}", time / peer <= most)


def mixedts(returns: pd.Series) -> Iterator[Row]:
    """Against SciPy's fit of a law with two parameters fewer."""
    ours, peer = race(
        partial(tp.MixedTSEstimator().fit, returns), partial(genhyperbolic.fit, returns), rounds=15
    )
    yield faster("MixedTS fit, 766 returns", ours, {"`scipy.stats.genhyperbolic.fit`": peer}, 4)
