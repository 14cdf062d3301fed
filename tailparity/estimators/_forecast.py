"""The one `forecast`: returns over several periods, from simulated paths."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
import pandas as pd

from tailparity._core import checks, labels, limits, progress
from tailparity._core.errors import InputError
from tailparity._core.machine import threads_for
from tailparity._core.types import Array, Seed
from tailparity.distributions import Empirical, JointLaw, warn_of_drift

_CELLS_AT_ONCE = 2**21
_MOST_RUINED = 0.01  # the share of paths that may lose everything


class Forecaster(ABC):
    """Whatever knows the law of the next period, and can draw the periods after it."""

    _assets: pd.Index

    @abstractmethod
    def _next_period(self) -> Any:
        """The law of the next period's returns."""

    def _is_in_fractions(self) -> bool:
        """Whether the returns are known to be decimal fractions, so that a total loss is real."""
        return False

    def _warn_of_mean(self, law: JointLaw, horizon: int) -> None:
        warn_of_drift(law, horizon)

    def paths(self, n_paths: int, horizon: int, rng: np.random.Generator) -> Array:
        """Simulated returns for `forecast`, indexed [path, period, asset].

        Periods are independent, unless the model's volatility moves along each path.
        """
        draws = self._next_period().sample(n_paths * horizon, rng)
        return np.asarray(draws).reshape(n_paths, horizon, -1)

    def forecast(
        self,
        horizon: int = 1,
        *,
        n_paths: int = 50_000,
        compound: bool = True,
        random_state: Seed = 0,
    ) -> Any:
        """The joint law of each asset's whole return over the next periods.

        Parameters
        ----------
        horizon : int, default 1
            The number of periods. One period needs no simulation.
        n_paths : int, default 50000
        compound : bool, default True
            Compound simple returns, given as decimal fractions; an asset that loses everything
            stays at -1. False adds the returns, which is right for log returns.
        random_state : int, numpy.random.Generator or None, default 0

        Returns
        -------
        law
            For several periods, an `Empirical` law with a scenario for each of the `paths`.

        Warns
        -----
        MeanWarning
            If no `mean` was chosen, and the fitted one is far enough from the sample's to move the
            risk, or rests on too few rows for the horizon.
        """
        law, n = self._next_period(), len(self._assets)
        if checks.count(horizon, "horizon") == 1:
            return law
        n_paths, compound = checks.count(n_paths, "n_paths"), checks.flag(compound, "compound")
        limits.require(horizon, limits.HORIZON, "periods", "Shorten the horizon, or resample")
        limits.require_draws(n_paths, n, "n_paths")
        if isinstance(law, JointLaw):
            self._warn_of_mean(law, horizon)
        rng, totals = checks.generator(random_state), np.empty((n_paths, n))
        batch = max(_CELLS_AT_ONCE // (horizon * n), 1)
        for k, part in enumerate(np.split(totals, range(batch, n_paths, batch))):
            progress.tell(f"{k * batch} of {n_paths} paths drawn")
            with threads_for(n):
                paths = self.paths(len(part), horizon, rng)
            if np.shape(paths) != (len(part), horizon, n):
                raise InputError(
                    f"{type(self).__name__}.paths must give the shape {(len(part), horizon, n)}, "
                    f"not {np.shape(paths)}."
                )
            part[...] = _compounded(paths) if compound else paths.sum(axis=1)
        if compound and not self._is_in_fractions():
            _refuse_ruin(totals, self._assets)
        return Empirical(totals, assets=self._assets)


class Repeated(Forecaster):
    """One law in every period."""

    def __init__(self, law: JointLaw) -> None:
        self._law, self._assets = law, law.assets

    def _next_period(self) -> JointLaw:
        return self._law


def _compounded(paths: Array) -> Array:
    """A period at a time, which stays in the processor's cache."""
    growth = np.ones(paths[:, 0].shape)
    for period in paths.swapaxes(0, 1):
        factors = period + 1.0
        growth *= np.maximum(factors, 0, out=factors)
    return growth - 1


def _refuse_ruin(totals: Array, assets: pd.Index) -> None:
    ruined = (totals == -1).mean(axis=0) > _MOST_RUINED
    if ruined.any():
        raise InputError(
            f"{labels.listing(assets[ruined])} would lose everything on more than "
            f"{_MOST_RUINED:.0%} of the paths. Compounding needs simple returns as decimal "
            "fractions: divide percentages by 100, or use compound=False to add the returns."
        )
