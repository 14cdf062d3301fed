"""How often 90% intervals contain the true figure.

Each sample has a bootstrap of its own, of 19 refits. Their least and greatest bound a 90% interval,
and the number of refits hardly changes the coverage: see Hall (1986), "On the number of bootstrap
simulations required to construct a confidence interval".
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

import tailparity as tp
from simulations import truths

_LEVEL = 0.9
_ES = tp.ExpectedShortfall(0.99)
_WEIGHTS = np.full(3, 1 / 3)
_SHARED = {"correlation": truths.CORRELATION[np.triu_indices(3, 1)]}
_NIG = {"mu": truths.MEAN, "scale": truths.VOLATILITY, "chi": truths.NIG.chi, **_SHARED}
_COMFORT = {
    name: getattr(truths.COMFORT, name) for name in ("mu", "omega", "alpha", "beta", "persistence")
} | {"chi": truths.COMFORT.mixing.chi, **_SHARED}
_FILTERED = dict(zip(("gains", "losses", "persistence"), truths.ASSET_GJR, strict=True))
_RISK_KINDS = ["VaR", "ES", *["contributions"] * 3, *["parity weights"] * 3]


def _risk_figures(law: tp.JointLaw) -> list[float]:
    split = tp.risk_contributions(law, _WEIGHTS, _ES)
    weights = tp.risk_budgeting(law, _ES).weights
    return [law.portfolio(_WEIGHTS).value_at_risk(0.99), split.risk, *split.contributions, *weights]


def _with_dynamics(fit: tp.FilteredEstimator) -> list[float]:
    """Add the filtered model's parameters, which have no `conf_int`, to its risk figures."""
    dynamics = fit._filtered._parameters.asset_gjr.dynamics()  # as in its summary, but sooner
    return [*_risk_figures(fit.distribution_), *dynamics.T.ravel()]


def _bootstrap_hits(fit: Any, law: tp.JointLaw, has_dynamics: bool, seed: int) -> pd.Series:
    """Return, by kind of figure, the share of one sample's intervals that contain the truth."""
    statistic = _risk_figures
    kinds = _RISK_KINDS
    truth = _risk_figures(law)
    if has_dynamics:
        statistic = _with_dynamics
        kinds = [*kinds, *np.repeat([*_FILTERED], 3)]
        truth = [*truth, *np.repeat(truths.ASSET_GJR, 3)]
    result = tp.bootstrap(fit, statistic, n_resamples=19, random_state=seed, pass_fit=has_dynamics)
    low, high = result.draws.min(), result.draws.max()  # too near, if any refit failed
    hits = pd.Series(truth).between(low, high).groupby(np.array(kinds), sort=False).mean()
    hits["ES above"] = float(truth[1] > high[1])
    hits["failed refits"] = result.n_failed / 19
    return hits


def _parameter_hits(fit: Any, parameters: dict[str, Any]) -> dict[str, float]:
    """Return the same for `conf_int`. A parameter that has no interval counts as a miss."""
    hits = {}
    for kind, robust in ("", False), (", robust", True):
        hits |= {name + kind: 0.0 for name in parameters}
        with suppress(tp.InputError):
            table = fit.conf_int(1 - _LEVEL, robust=robust)
            for name, truth in parameters.items():
                low, high = table.loc[name].to_numpy().T
                hits[name + kind] = np.mean((low <= truth) & (truth <= high))
    return hits


def _coverage(
    model: Any,
    truth: Callable[..., Iterator[truths.Sample]],
    parameters: dict[str, Any],
    n_samples: int,
    seed: int,
) -> pd.DataFrame:
    columns = {}
    for n_rows in 500, 1000:
        rows = []
        samples = truth(n_rows, n_samples, np.random.default_rng([seed, n_rows]))
        for number, (returns, law) in enumerate(samples):
            fit = model.fit(returns)
            hits = dict(_bootstrap_hits(fit, law, parameters is _FILTERED, number))
            if fit.loglik_ is not None:
                hits |= _parameter_hits(fit, parameters)
            rows.append(hits)
        table = pd.DataFrame(rows, dtype=float)
        columns[f"{n_rows} rows"] = table.mean()
        columns[f"error at {n_rows}"] = table.sem()
    return 100 * pd.DataFrame(columns)


def nig(seed: int, n_samples: int = 300) -> pd.DataFrame:
    """Return the coverage, in percent, for a NIG law."""
    return _coverage(tp.MGHypEstimator("nig"), truths.nig, _NIG, n_samples, seed)


def comfort(seed: int, n_samples: int = 200) -> pd.DataFrame:
    """Return the coverage for COMFORT."""
    return _coverage(tp.ComfortEstimator("nig"), truths.comfort, _COMFORT, n_samples, seed)


def filtered(seed: int, n_samples: int = 300) -> pd.DataFrame:
    """Return the coverage for the filtered model, on returns that follow its equations."""
    return _coverage(tp.FilteredEstimator(), truths.filtered, _FILTERED, n_samples, seed)


def wrong_model(seed: int, n_samples: int = 60) -> pd.DataFrame:
    """Return the coverage for the filtered model, on returns that follow COMFORT."""
    return _coverage(tp.FilteredEstimator(), truths.comfort, {}, n_samples, seed)


def dependent_rows(seed: int, n_samples: int = 120) -> pd.DataFrame:
    """Return the coverage for a NIG law that is fitted to 1000 rows of COMFORT.

    The truth is the NIG law of a very long sample.
    """
    rng = np.random.default_rng(seed)
    model = tp.MGHypEstimator("nig")
    truth = model.fit(truths.COMFORT.simulate(300_000, rng)).distribution_
    scales = {"scale": np.sqrt(np.diag(truth.dispersion))}

    def shortfall(law: tp.JointLaw) -> float:
        return law.portfolio(_WEIGHTS).expected_shortfall(0.99)

    rows = []
    for number, (returns, _) in enumerate(truths.comfort(1000, n_samples, rng)):
        hits = _parameter_hits(model.fit(returns), scales)
        for name, block_size in ("ES, by single rows", 1), ("ES, by blocks", None):
            options = {"n_resamples": 19, "random_state": number, "block_size": block_size}
            draws = tp.bootstrap(model, shortfall, **options).draws
            hits[name] = draws.min() <= shortfall(truth) <= draws.max()
        rows.append(hits)
    table = 100 * pd.DataFrame(rows, dtype=float)
    return pd.DataFrame({"1000 rows": table.mean(), "error": table.sem()})
