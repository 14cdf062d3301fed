"""The sweep's windows of market data, the models fitted to them, and the checks of those fits."""

import warnings
from collections.abc import Iterator
from functools import cache
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd

import tailparity as tp

FAMILIES = "t", "nig", "laplace", "vg", "hyperbolic", "gh"
_VARIANTS = [
    *product(
        FAMILIES,
        (False, True),
        ("garch", "gjr"),
        ("ccc", "dcc"),
        ("model", "empirical"),
    )
]
_FILES = (
    "dem-gbp-returns.csv",
    "dow30-1987-log-returns.csv.gz",
    "dow30.csv.gz",
    "eurostoxx50-uncleaned.csv.gz",
    "ftse100.csv.gz",
    "fx-rates.csv",
    "hedge-funds-monthly-returns.csv",
    "multi-asset-etfs.csv",
    "nikkei225-weekly.csv",
    "sector-etfs.csv",
    "sp500-471.csv.gz",
    "us-zero-yields.csv.gz",
)
_ORDER_TOLERANCE = 0.1  # the log-likelihood by which a model may fall below one that it nests
_POLE_TOLERANCE = 3  # the same next to a pole


def models(number: int, returns: pd.DataFrame) -> dict[str, object]:
    """Return every model and family by name. COMFORT's options and ICA's sources vary by window."""
    generator = np.random.default_rng([number, 1])
    shrunk = {"shrinkage": "ledoit-wolf"} if len(returns) <= returns.shape[1] + 1 else {}
    estimators = {"empirical": tp.EmpiricalEstimator(), "gaussian": tp.GaussianEstimator(**shrunk)}
    estimators |= {x: tp.MGHypEstimator(x, **shrunk) for x in FAMILIES}
    estimators |= {f"skewed {x}": tp.MGHypEstimator(x, True) for x in FAMILIES}
    estimators |= {
        f"comfort {x}": tp.ComfortEstimator(x, **shrunk) for x in ("gaussian", *FAMILIES)
    }
    estimators["comfort options"] = tp.ComfortEstimator(
        *_VARIANTS[generator.integers(len(_VARIANTS))],
        method="two-step" if generator.random() < 0.2 else "joint",
    )
    gh_sources = generator.random() < 0.2
    estimators["ica"] = tp.ICAEstimator(
        str(generator.choice(FAMILIES)) if gh_sources else "mixedts"
    )
    estimators["filtered"] = tp.FilteredEstimator()
    return estimators


def is_unfittable(model: object, returns: pd.DataFrame) -> bool:
    """Return whether the rows have one of the faults for which the manual promises a refusal."""
    moved = returns[returns.any(axis=1)] if returns.shape[1] > 1 else returns
    values = moved.to_numpy()
    n = returns.shape[1]
    if isinstance(model, tp.FilteredEstimator):
        return len(values) < 50 or not values.std(axis=0).all()
    garch = isinstance(model, tp.ComfortEstimator)
    if len(values) < max(n + 2, 20 if garch else 0) or not values.std(axis=0).all():
        return True
    if np.linalg.eigvalsh(np.atleast_2d(np.corrcoef(values.T)))[0] < 1e-10:
        return True
    heavy = garch or isinstance(model, tp.MGHypEstimator | tp.ICAEstimator)
    return heavy and bool((values == 0).mean(axis=0).max() >= 1 - 1 / (n + 2.05))


def check_fit(fit: object, returns: pd.DataFrame) -> Iterator[str]:
    """Yield a fault unless the reported log-likelihood is finite, and is that of the fitted law."""
    if fit.loglik_ is None:
        return
    rows = returns if fit.n_rows_ == len(returns) else returns[returns.any(axis=1)]
    if not np.isfinite(fit.loglik_):
        yield f"log-likelihood {fit.loglik_}"
        return
    recomputed = len(rows) * fit.score(rows)
    if abs(recomputed - fit.loglik_) > 1e-6 * len(rows):
        yield f"log-likelihood {fit.loglik_:.4f}, but the law gives {recomputed:.4f}"


def check_order(fits: dict[str, object]) -> Iterator[tuple[str, str, float, bool]]:
    """Yield each fit below a model that it nests: their names, the gap, and if it is at a pole.

    A fit bounds the likelihood next to a pole or a cusp, but reports the true value.
    """
    pairs = [(f"skewed {x}", x) for x in FAMILIES]
    for prefix in ("", "skewed ", "comfort "):
        pairs += [(f"{prefix}gh", prefix + x) for x in FAMILIES]
        pairs += [(f"{prefix}vg", f"{prefix}laplace")]
        pairs += [(prefix + x, f"{prefix}gaussian") for x in FAMILIES if x != "laplace"]
    pairs += [(f"comfort {x}", x) for x in ("gaussian", *FAMILIES)]
    for wide, narrow in pairs:
        if wide in fits and narrow in fits and fits[wide].n_rows_ == fits[narrow].n_rows_:
            gap = fits[narrow].loglik_ - fits[wide].loglik_
            law = fits[narrow].distribution_
            if gap > _ORDER_TOLERANCE and not fits[wide].shrinkage_:
                has_pole = getattr(law, "chi", 1) < 1e-3 and law.lam <= (len(law.assets) + 1) / 2
                yield wide, narrow, gap, has_pole and gap < _POLE_TOLERANCE


@cache
def panels(data: Path) -> dict[str, pd.DataFrame]:
    """Return each of the sweep's files as returns, with its faults left in."""
    tables = {}
    for path in (data / name for name in _FILES):
        if "yields" in path.name:  # the return of a zero-coupon bond, without its carry
            table = -pd.read_csv(path, index_col=0).diff()[1:] / 100 * np.arange(1, 31)
        elif "dem-gbp" in path.name:
            table = pd.read_csv(path)[["dem2gbp"]] / 100
        else:
            with warnings.catch_warnings(action="ignore"):
                table = tp.read_returns(path)
        tables[path.name.partition(".")[0]] = table
    return tables


def window(data: Path, number: int) -> pd.DataFrame:
    """Return the window of this number. The files take turns.

    Most windows have 40 to 1000 rows and up to 10 assets, and 3% are wider. A quarter contain the
    worst row of their first asset: a crash, or a bad tick.
    """
    generator = np.random.default_rng(number)
    tables = [*panels(data).values()]
    table = tables[number % len(tables)]

    def between(least: int, most: int) -> int:
        return round(least * (most / least) ** generator.random())

    width = between(15, 60) if generator.random() < 0.03 else between(2, 10)
    table = table.iloc[:, generator.permutation(table.shape[1])[:width]].dropna()
    length = min(between(40, 1000), len(table))
    start = generator.integers(len(table) - length + 1)
    if generator.random() < 0.25:
        worst = int(table.iloc[:, 0].argmin())
        start = np.clip(worst - generator.integers(length), 0, len(table) - length)
    return table.iloc[start : start + length]
