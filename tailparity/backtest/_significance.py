"""Whether strategies' figures could be luck: intervals of differences, and the best of several.

Both resample blocks of rows, the same for all strategies, by the stationary bootstrap.

References
----------
Bailey and López de Prado (2014), "The Deflated Sharpe Ratio: Correcting for Selection Bias,
Backtest Overfitting and Non-Normality".
Politis and Romano (1994), "The Stationary Bootstrap".
White (2000), "A Reality Check for Data Snooping".
"""

import math
from collections.abc import Callable, Hashable, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from tailparity._core import checks
from tailparity._core.errors import InputError
from tailparity._core.types import Array
from tailparity.backtest._performance import FIGURES, Figure, TrackRecord, sharpe_ratio

# These follow volatility, which stays high or low for months, so their blocks are longer.
_RISK_FIGURES = ("volatility", "annual_volatility", "var", "es")
_LONG_BLOCK = 1.5  # times the square root of the number of rows
_PATH_FIGURES = ("max_drawdown", "drawup_drawdown", "max_drawup_drawdown")
_EXTREME_FIGURES = ("reward_to_range", "reward_to_worst_loss")
_NOTES = {
    **dict.fromkeys(_RISK_FIGURES, "often too narrow"),
    **dict.fromkeys(_PATH_FIGURES, "often too wide"),
    **dict.fromkeys(_EXTREME_FIGURES, "rests on few rows"),
}


def parse_figures(figures: Any) -> dict[str, Figure]:
    """Return by name the figures that a user gave as names, or as functions of returns."""
    entries = [figures] if isinstance(figures, str) or callable(figures) else list(figures)
    parsed = {}
    for entry in entries:
        if callable(entry):
            parsed[getattr(entry, "__name__", repr(entry))] = _wrap_function(entry)
        else:
            parsed[entry] = FIGURES[checks.choice(entry, FIGURES, "figure")]
    if not entries or len(parsed) < len(entries):
        raise InputError("figures must hold one or more figures, each with a name of its own.")
    return parsed


def _wrap_function(function: Callable[[pd.Series], float]) -> Figure:
    return lambda record: function(pd.Series(record.returns))


def tabulate_differences(
    records: Mapping[Any, TrackRecord],
    benchmark: Hashable,
    figures: Mapping[str, Figure],
    level: float,
    n_samples: int,
    rng: np.random.Generator,
) -> pd.DataFrame:
    """Return each figure less the benchmark's with its percentile interval, by strategy and figure.

    Of a strategy that lost everything, only the Sharpe ratio is defined by the rows that it has.
    """
    n_rows = len(records[benchmark].returns)
    others = [name for name in records if name != benchmark]
    ruined = {name for name, record in records.items() if np.isnan(record.returns).any()}

    def differences(rows: np.ndarray, names: list[str]) -> Array:
        """Return an array indexed [strategy, figure]."""
        chosen = [figures[name] for name in names]
        values = np.array([records[x].select(rows).compute(chosen) for x in [benchmark, *others]])
        return np.asarray(values[1:] - values[0])

    cells = {}
    for block_length, names in (
        (_short_block(n_rows), [x for x in figures if x not in _RISK_FIGURES]),
        (round(_LONG_BLOCK * math.sqrt(n_rows)), [x for x in figures if x in _RISK_FIGURES]),
    ):
        if not names:
            continue
        with np.errstate(invalid="ignore"):  # a ratio without risk is infinite
            samples = [
                differences(x, names) for x in _resample(n_rows, block_length, n_samples, rng)
            ]
            lower, upper = np.quantile(samples, [(1 - level) / 2, (1 + level) / 2], axis=0)
            table = np.dstack([differences(np.arange(n_rows), names), lower, upper])
        for i, k in np.ndindex(table.shape[:2]):
            values = table[i, k]
            note = _NOTES.get(names[k], "")
            if names[k] != "sharpe" and ruined & {others[i], benchmark}:
                values = np.full(3, np.nan)
                note = "one was ruined"
            elif not np.isfinite(values).all():
                note = "not always finite"
            cells[others[i], names[k]] = [*values, note]
    keys = [(strategy, figure) for strategy in others for figure in figures]
    index = pd.MultiIndex.from_tuples(keys, names=["strategy", "figure"])
    return pd.DataFrame(
        [cells[key] for key in keys], index, ["difference", "lower", "upper", "note"]
    )


def deflate_best(
    excess: pd.DataFrame,
    n_trials: int,
    periods_per_year: float,
    n_samples: int,
    rng: np.random.Generator,
) -> pd.Series:
    """Return the result of `Backtest.deflated_sharpe`, from excess returns by strategy."""
    values = excess.to_numpy()
    ratios = sharpe_ratio(values)
    best = int(ratios.argmax())
    returns = excess.iloc[:, best].dropna().to_numpy()
    # One strategy shows no spread among trials, so it is given that of pure noise.
    spread = ratios.std(ddof=1) if len(ratios) > 1 else 1 / math.sqrt(len(returns) - 1)
    hurdle = spread * expected_maximum(n_trials)
    probability = probabilistic_sharpe(
        ratios[best], hurdle, len(returns), stats.skew(returns), stats.kurtosis(returns) + 3
    )

    samples = _resample(len(values), _short_block(len(values)), n_samples, rng)
    lucky = np.array([np.max(sharpe_ratio(values[rows]) - ratios) for rows in samples])
    pvalue = (1 + np.count_nonzero(~(lucky < ratios[best]))) / (1 + n_samples)
    return pd.Series(
        {
            "strategy": excess.columns[best],
            "sharpe": ratios[best] * math.sqrt(periods_per_year),
            "n_trials": n_trials,
            "expected_maximum": hurdle * math.sqrt(periods_per_year),
            "deflated_sharpe": probability,
            "pvalue": 1 - (1 - pvalue) ** (n_trials / len(ratios)),
        }
    )


def expected_maximum(n_trials: int) -> float:
    """Return Bailey and López de Prado's approximate mean of the greatest of n standard normals."""
    if n_trials == 1:
        return 0.0
    quantiles = stats.norm.isf([1 / n_trials, 1 / (n_trials * math.e)])
    return float(quantiles @ [1 - np.euler_gamma, np.euler_gamma])


def probabilistic_sharpe(
    ratio: float, hurdle: float, n_rows: int, skewness: float, kurtosis: float
) -> float:
    """Return the confidence that a Sharpe ratio of one period is truly above a hurdle."""
    variance = (1 - skewness * ratio + (kurtosis - 1) / 4 * ratio**2) / (n_rows - 1)
    return float(stats.norm.cdf((ratio - hurdle) / math.sqrt(variance)))


def _short_block(n_rows: int) -> int:
    return round(math.cbrt(n_rows))


def _resample(
    n_rows: int, block_length: int, n_samples: int, rng: np.random.Generator
) -> Iterator[np.ndarray]:
    """Yield the positions of each sample's rows. `block_length` is the blocks' mean length."""
    from arch.bootstrap import StationaryBootstrap

    bootstrap = StationaryBootstrap(block_length, np.arange(n_rows), seed=rng)
    for (rows,), _ in bootstrap.bootstrap(n_samples):
        yield np.asarray(rows)
