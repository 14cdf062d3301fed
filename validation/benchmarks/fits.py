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
from benchmarks.timing import ES, Row, faster, race, seconds
from tailparity.distributions._numerics.gig_integrals import gig_integrals


def generalized_hyperbolic(returns: pd.DataFrame) -> Iterator[Row]:
    """Time GH fits as multiples of a sample covariance."""
    cov = partial(np.cov, np.ascontiguousarray(returns), rowvar=False)
    for family, skew, most in (("t", False, 20), ("nig", False, 20), ("gh", True, 250)):
        ours, peer = race(partial(tp.MGHypEstimator(family, skew).fit, returns), cov)
        yield Row(
            f"{'Skewed' if skew else 'Symmetric'} `{family}` fit, 1000 x 28",
            f"{ours * 1e3:.1f} ms, {ours / peer:.0f} times `numpy.cov`",
            f"at most {most} times",
            ours / peer <= most,
        )


def e_step() -> Iterator[Row]:
    """Time the E-step's GIG integrals against the three Bessel functions that SciPy would need."""
    chi = 1 + np.random.default_rng(0).lognormal(3, 0.8, 1000)
    orders = np.array([[13.3], [14.3], [15.3]])
    ours, peer = race(partial(gig_integrals, -14.3, chi, 1.0), partial(kve, orders, np.sqrt(chi)))
    measured = f"{ours * 1e3:.2f} ms, {peer / ours:.0f} times faster than `scipy.special.kve`"
    yield Row("GIG integrals of one E-step, 1000 rows", measured)


def comfort(history: pd.DataFrame) -> Iterator[Row]:
    """Time cold and warm COMFORT fits against arch's Gaussian GARCH fit of each asset.

    The warm fits move their window forward and back, a day at a time.
    """
    returns = history.iloc[-1000:]
    warm = tp.ComfortEstimator(warm_start=True)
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
    for work, time, most in zip(works, ours, (0.15, 0.03), strict=True):
        measured = f"{time * 1e3:.0f} ms, {time / peer:.3f} of `arch`'s time for 28 GARCH fits"
        yield Row(work, measured, f"at most {most}", time / peer <= most)


def wide_comfort(returns: pd.DataFrame) -> Iterator[Row]:
    """Time one COMFORT fit of 300 assets, and one of all, against arch's GARCH fits."""
    tp.ComfortEstimator().fit(returns.iloc[:, :3])  # compiles
    for table in (returns.iloc[:, :300], returns):
        ours = seconds(partial(tp.ComfortEstimator().fit, table))
        columns = np.ascontiguousarray(100 * table.T)
        peer = sum(seconds(partial(arch_model(x).fit, disp="off")) for x in columns)
        work = f"COMFORT NIG fit, {len(table)} x {len(columns)}"
        yield Row(
            work, f"{ours:.3g} s, {ours / peer:.2f} of `arch`'s time", "at most 1", ours <= peer
        )


def wide_simulated() -> Iterator[Row]:
    """Time wide fits of simulated data: NIG against the Gaussian, and ICA on one and two cores."""

    def simulated(n_rows: int, n: int) -> pd.DataFrame:
        model = tp.Comfort(0, 2e-6, 0.06, 0.92, 0.3 + 0.7 * np.eye(n), mixing=tp.GIG(-0.5, 2, 2))
        return model.simulate(n_rows, 0)

    def parity(model: object, returns: pd.DataFrame) -> None:
        tp.risk_budgeting(model.fit(returns).distribution_, ES)

    returns = simulated(3000, 2000)
    models = (tp.MGHypEstimator(), tp.GaussianEstimator())
    ours, peer = race(*(partial(parity, model, returns) for model in models), rounds=1)
    measured = f"{ours:.3g} s, {ours / peer:.1f} times the Gaussian's"
    yield Row("NIG fit and ES parity, 3000 x 2000", measured, "at most 8", ours <= 8 * peer)

    returns = simulated(1000, 300)
    parity(tp.ICAEstimator(), returns.iloc[:, :3])  # compiles
    one, two = (seconds(partial(tp.ICAEstimator(n_jobs=k).fit, returns)) for k in (1, 2))
    measured = f"{one:.3g} s; {one / two:.2f} times faster on two cores, with their start"
    yield Row("ICA with MixedTS, 1000 x 300", measured, "at least 1.7", one >= 1.7 * two)


def sources(returns: pd.DataFrame) -> Iterator[Row]:
    """Time factor risk budgeting on skewed t sources against MixedTS sources."""
    loadings = tp.pca_loadings(returns, 3)
    laws = (tp.ICAEstimator(source).fit(returns).distribution_ for source in ("t", "mixedts"))
    ours, peer = race(*(partial(tp.factor_risk_budgeting, x, loadings, ES) for x in laws), rounds=3)
    measured = f"{ours:.2g} s, {ours / peer:.1f} times as long as on MixedTS sources"
    yield Row("Factor budgets on ten skewed t sources", measured, "at most 3", ours <= 3 * peer)


def mixedts(returns: pd.Series) -> Iterator[Row]:
    """Time a MixedTS fit against SciPy's GH fit, which has two parameters fewer."""
    ours, peer = race(
        partial(tp.MixedTSEstimator().fit, returns), partial(genhyperbolic.fit, returns), rounds=15
    )
    yield faster("MixedTS fit, 766 returns", ours, {"`scipy.stats.genhyperbolic.fit`": peer}, 4)
