"""The models of the sweep, and the checks of their fits."""

from collections.abc import Iterator
from itertools import product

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
_ORDER, _SPIKE = 0.1, 3  # of log-likelihood


def models(number: int, returns: pd.DataFrame) -> dict[str, object]:
    """Every model and family. COMFORT's options and ICA's sources take turns."""
    generator = np.random.default_rng([number, 1])
    shrunk = {"shrinkage": "ledoit-wolf"} if len(returns) <= returns.shape[1] + 1 else {}
    found = {"empirical": tp.EmpiricalEstimator(), "gaussian": tp.GaussianEstimator(**shrunk)}
    found |= {x: tp.MGHypEstimator(x, **shrunk) for x in FAMILIES}
    found |= {f"skewed {x}": tp.MGHypEstimator(x, True) for x in FAMILIES}
    found |= {f"comfort {x}": tp.ComfortEstimator(x, **shrunk) for x in ("gaussian", *FAMILIES)}
    found["comfort options"] = tp.ComfortEstimator(
        *_VARIANTS[generator.integers(len(_VARIANTS))],
        method="two-step" if generator.random() < 0.2 else "joint",
    )
    other = generator.random() < 0.2
    found["ica"] = tp.ICAEstimator(str(generator.choice(FAMILIES)) if other else "mixedts")
    return found


def is_unfittable(model: object, returns: pd.DataFrame) -> bool:
    """Whether the rows have one of the faults for which the manual promises a refusal."""
    moved = returns[returns.any(axis=1)] if returns.shape[1] > 1 else returns
    values, n = moved.to_numpy(), returns.shape[1]
    garch = isinstance(model, tp.ComfortEstimator)
    if len(values) < max(n + 2, 20 * garch) or not values.std(axis=0).all():
        return True
    if np.linalg.eigvalsh(np.atleast_2d(np.corrcoef(values.T)))[0] < 1e-10:
        return True
    heavy = garch or isinstance(model, tp.MGHypEstimator | tp.ICAEstimator)
    return heavy and bool((values == 0).mean(axis=0).max() >= 1 - 1 / (n + 2.05))


def check_fit(fit: object, returns: pd.DataFrame) -> Iterator[str]:
    """The reported likelihood is finite, and that of the law that came with it."""
    if fit.loglik_ is None:
        return
    rows = returns if fit.n_rows_ == len(returns) else returns[returns.any(axis=1)]
    if not np.isfinite(fit.loglik_):
        yield f"log-likelihood {fit.loglik_}"
    elif abs((found := len(rows) * fit.score(rows)) - fit.loglik_) > 1e-6 * len(rows):
        yield f"log-likelihood {fit.loglik_:.4f}, but the law gives {found:.4f}"


def check_order(fits: dict[str, object]) -> Iterator[tuple[str, str, float, bool]]:
    """Each fit below one that it contains, the gap, and whether a pole accounts for it.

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
            gap, law = fits[narrow].loglik_ - fits[wide].loglik_, fits[narrow].distribution_
            if gap > _ORDER and not fits[wide].shrinkage_:
                sharp = getattr(law, "chi", 1) < 1e-3 and law.lam <= (len(law.assets) + 1) / 2
                yield wide, narrow, gap, sharp and gap < _SPIKE
