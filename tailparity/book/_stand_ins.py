"""Stand-ins for the moves that a risk factor lacks, as before an asset was listed.

A stand-in is the column that the user names, or a regression on the few columns that explain the
factor best, chosen by forward selection on its latest rows. A weak regression is still the best
guess, but the move then counts as unexplained.
"""

import math
from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from tailparity._core import labels
from tailparity._core.errors import InputError
from tailparity._core.types import Array
from tailparity.book._history import FactorHistory
from tailparity.market import ColumnFinder, measure_move

_FITTED_ROWS = 1000
_FEWEST_ROWS = 20
_MOST_REGRESSORS = 3
_MOST_ROUNDS = 4  # of regressions for one factor, each for rows that the earlier regressors lack
_SHARES_OF_BOOK = 0.1, 0.3  # between which the R squared that is needed rises
_LEAST_R_SQUARED = 0.25, 0.5
_LEAST_R_SQUARED_OF_UNLIKE = 0.8  # as of an inverse fund on its index, or a bond fund on yields
_LEAST_GAIN = 0.01  # in R squared, for a further regressor


class Completed(NamedTuple):
    """A history with stand-ins."""

    moves: pd.DataFrame  # without NaN; 0 where nothing stands in
    is_own: np.ndarray  # (n_rows, n_factors)
    is_unexplained: np.ndarray  # (n_rows, n_factors)
    stand_ins: dict[Hashable, str]  # in words, by factor


def complete_history(history: FactorHistory, chosen: Mapping[Any, Hashable]) -> Completed:
    """Fill the gaps of the factors that the book rests on."""
    moves = history.moves.to_numpy(copy=True)
    is_own = ~np.isnan(moves)
    is_unexplained = np.zeros_like(is_own)
    stand_ins: dict[Hashable, str] = {}
    by_factor = _match_stand_ins(history, chosen)
    lacking = np.flatnonzero(~is_own.all(axis=0) & (history.sizes > 0)).tolist()
    if len(lacking):
        is_rate = history.is_held & [factor.kind != "price" for factor in history.factors]
        candidates = pd.concat([history.other_returns, history.moves.loc[:, is_rate]], axis=1)
        values = candidates.to_numpy(float)
    for k in lacking:
        name = history.factors[k].name
        column = moves[:, k]
        if name in by_factor:
            np.copyto(column, candidates[by_factor[name]].to_numpy(), where=~is_own[:, k])
            stand_ins[name] = f"{by_factor[name]}"
        for _ in range(_MOST_ROUNDS):
            missing = np.flatnonzero(np.isnan(column))
            own = np.flatnonzero(is_own[:, k])[-_FITTED_ROWS:]
            if not len(missing) or len(own) < _FEWEST_ROWS:
                break
            available = _choose_available(values, missing)
            picks, betas, r_squared = _select_forward(column[own], values[np.ix_(own, available)])
            if not picks:
                break
            column[missing] = values[np.ix_(missing, available[picks])] @ betas
            is_led_by_like = betas[0] > 0 and available[picks[0]] < history.others.shape[1]
            is_explained = r_squared >= _choose_least_r_squared(history, k, is_led_by_like)
            is_unexplained[missing, k] = not is_explained
            if is_explained:
                names = candidates.columns[available[picks]]
                terms = " + ".join(f"{beta:.2g} {x}" for beta, x in zip(betas, names, strict=True))
                stand_ins.setdefault(name, f"{terms.replace('+ -', '- ')} (R² {r_squared:.2f})")
        is_unexplained[np.isnan(column), k] = True
        np.nan_to_num(column, copy=False)
        if not history.factors[k].is_additive:
            np.maximum(column, -0.99, out=column, where=~is_own[:, k])
        _close_gaps(history, k, column)
    table = pd.DataFrame(np.nan_to_num(moves), history.moves.index, history.moves.columns)
    return Completed(table, is_own, is_unexplained, stand_ins)


def _choose_least_r_squared(history: FactorHistory, k: int, is_led_by_like: bool) -> float:
    """Return the R squared at which a regression explains factor `k`.

    `is_led_by_like` tells whether its best regressor is a price that moves the same way. Any other
    tie of a price, as that of stocks to bonds, changes from one crisis to the next.
    """
    if history.factors[k].kind == "price" and not is_led_by_like:
        return _LEAST_R_SQUARED_OF_UNLIKE
    return float(np.interp(history.sizes[k], _SHARES_OF_BOOK, _LEAST_R_SQUARED))


def _match_stand_ins(history: FactorHistory, chosen: Mapping[Any, Hashable]) -> dict[Any, Any]:
    assets = ColumnFinder(x.name for x in history.factors if x.kind == "price")
    columns = ColumnFinder(history.others.columns)
    matched = {}
    for name, stand_in in chosen.items():
        if assets.find(name) is None:
            raise InputError(f"{name} has a stand-in, but the book does not rest on its prices.")
        if columns.find(stand_in) is None:
            raise InputError(
                f"There are no prices for {stand_in}, the stand-in of {name}. Choose from "
                f"{labels.listing(history.others.columns)}."
            )
        matched[assets.find(name)] = columns.find(stand_in)
    return matched


def _choose_available(values: Array, missing: np.ndarray) -> np.ndarray:
    """Return the columns that are known on the middle one of the missing rows that any has."""
    is_known = ~np.isnan(values[missing])
    rows = np.flatnonzero(is_known.any(axis=1))
    return np.flatnonzero(is_known[rows[len(rows) // 2]]) if len(rows) else rows


def _select_forward(target: Array, candidates: Array) -> tuple[list[int], Array, float]:
    """Return the chosen columns, their betas, and R squared less what chance would give."""
    n_rows, n_candidates = candidates.shape
    candidates = np.nan_to_num(candidates)
    whole = target @ target
    chance = 2 * math.log(n_candidates + 1) / n_rows  # about the best R squared of pure noise
    residual = target
    remainders = candidates
    picks: list[int] = []
    for _ in range(min(_MOST_REGRESSORS, n_candidates)):
        norms = (remainders**2).sum(axis=0)
        is_new = norms > 1e-6 * (candidates**2).sum(axis=0)
        gains = np.divide(
            (residual @ remainders) ** 2, norms, out=np.zeros(n_candidates), where=is_new
        )
        best = int(gains.argmax())
        if not gains[best] > max(_LEAST_GAIN * whole, chance * (residual @ residual)):
            break
        picks.append(best)
        unit = remainders[:, best] / math.sqrt(norms[best])
        residual = residual - unit * (unit @ residual)
        remainders = remainders - np.outer(unit, unit @ remainders)
    if not picks:
        return [], np.zeros(0), 0.0
    betas = np.asarray(np.linalg.lstsq(candidates[:, picks], target)[0], float)
    return picks, betas, 1 - (residual @ residual) / whole * (1 + chance)


def _close_gaps(history: FactorHistory, k: int, moves: Array) -> None:
    """Give the last row of each long gap what the stand-in leaves of the true move across it."""
    if history.levels is None:
        return
    factor = history.factors[k]
    levels = history.levels.iloc[:, k].to_numpy()
    known = np.flatnonzero(~np.isnan(levels))
    for place in np.flatnonzero(np.diff(known) > 1):
        start, end = known[place : place + 2]
        whole = measure_move(factor.kind, levels[start], levels[end])
        earlier = moves[start : end - 1]
        if factor.is_additive:
            moves[end - 1] = whole - earlier.sum()
        else:
            moves[end - 1] = (1 + whole) / (1 + earlier).prod() - 1
