"""A strategy that is tuned within a backtest, by one of scikit-learn's searches.

At each refit the search gets the estimation window alone. It scores each candidate by a small
backtest through each fold, on the terms of the run, so that the choice pays for its turnover.
"""

import warnings
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import clone
from sklearn.model_selection import TimeSeriesSplit

from tailparity._core.errors import InputError
from tailparity._core.types import Table
from tailparity.backtest._account import Terms
from tailparity.backtest._schedule import Schedule, Step, place_decisions
from tailparity.backtest._strategy import Strategy, score_trading

_DEFAULT_FOLDS = 5  # as in scikit-learn


def is_search(given: object) -> bool:
    """Return whether this is a search over a `Strategy`, such as a `GridSearchCV`."""
    return isinstance(getattr(given, "estimator", None), Strategy) and hasattr(given, "cv")


def base_strategy(given: Any) -> Strategy:
    """Return a strategy as it is, or the one whose parameters a search varies."""
    strategy: Strategy = given.estimator if is_search(given) else given
    return strategy


class _Candidate(Strategy):
    """A strategy that is given the numbers of rows, and leaves all fitting to its scorer."""

    def fit(self, X: Table, y: object = None, **_: Any) -> Self:
        self.rows_ = np.ravel(X)
        return self


@dataclass(frozen=True)
class Tuner:
    """The terms of a run, on which its searches score their candidates."""

    terms: Terms
    step: Step
    refit: int

    def choose(self, search: Any, block: Schedule, row: int) -> dict[str, Any]:
        """Return the best parameters, as judged by the estimation window of a decision."""
        search = clone(search).set_params(error_score="raise")
        if search.cv is None or isinstance(search.cv, Integral):  # whose folds would ignore time
            search.set_params(cv=TimeSeriesSplit(search.cv or _DEFAULT_FOLDS))
        if getattr(search, "random_state", 0) is None:
            search.set_params(random_state=0)
        sample: Table
        if search.scoring is None:
            candidate = _Candidate(**search.estimator.get_params(deep=False))
            search.set_params(estimator=candidate, refit=False, scoring=_FoldScorer(self, block))
            sample = np.arange(block.window_start(row), row)[:, None]
        else:
            start, columns = block.complete_sample(row)
            sample = block.slice_returns(start, row, columns, with_gaps=False)
        with warnings.catch_warnings(), np.errstate(invalid="ignore"):
            warnings.filterwarnings("ignore", ".*scores are non-finite")  # such a one simply loses
            search.fit(sample)
        if not search.best_score_ > -np.inf:
            raise InputError(
                "No candidate of the search could trade in every fold. Give it fewer folds or a "
                "longer window, and any signals for that window too."
            )
        return dict(search.best_params_)


@dataclass(frozen=True)
class _FoldScorer:
    """Scores a candidate on the rows of a block that a fold names."""

    tuner: Tuner
    block: Schedule

    def __call__(self, candidate: _Candidate, X: pd.DataFrame, y: object = None) -> float:
        tested = np.ravel(X)
        if candidate.rows_.max() > tested.min():
            raise InputError(
                "The search fits on rows that come after those that it scores. Give it "
                "cv=TimeSeriesSplit(3), or the like."
            )
        window = len(candidate.rows_)
        fold = self.block.select_rows(slice(tested.min() - window, tested.max() + 1))
        decisions = place_decisions(fold.rows, window, self.tuner.step)
        refits = np.arange(len(decisions)) % self.tuner.refit == 0
        fold = replace(fold, decisions=decisions, refits=refits, window=window)
        terms = self.tuner.terms.select_rows(slice(fold.first_row, fold.first_row + len(fold.rows)))
        return score_trading(candidate, fold, terms)
