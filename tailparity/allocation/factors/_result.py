"""The result of every factor rule."""

import numpy as np
import pandas as pd

from tailparity._core import labels
from tailparity._core.display import Tabular, parts_of
from tailparity._core.errors import InputError
from tailparity._core.types import Array
from tailparity.allocation._allocation import Allocation
from tailparity.allocation._solvers.answers import PROMISE
from tailparity.allocation.constraints._linear import Groups, membership
from tailparity.allocation.factors._loadings import Loadings


class FactorAllocation(Tabular):
    """A portfolio, and its risk split by factor. Only rules make it; it prints as a table.

    Attributes
    ----------
    risk, residual : float
    weights : pandas.Series
        By asset.
    exposures, marginal, contributions, shares : pandas.Series
        By factor.
    budgets : pandas.Series or None
    budgets_met : bool or None
    by_asset : Allocation
    """

    def __init__(self, by_asset: Allocation, loadings: Loadings, budgets: Array | None) -> None:
        self._by_asset, self._factors, self._budgets = by_asset, loadings.factors, budgets
        self._loadings = loadings
        weights, gradient = by_asset.weights.to_numpy(), by_asset.marginal.to_numpy()
        self._exposures, self._marginal = weights @ loadings.matrix, loadings.inverse @ gradient
        unexposed = weights - self._exposures @ loadings.inverse
        square = len(self._factors) == len(weights)
        self._residual = 0.0 if square else float(unexposed @ gradient)
        self._residual_exposure = 0.0 if square else float(np.linalg.norm(unexposed))

    def _series(self, values: Array, name: str) -> pd.Series:
        return pd.Series(values + 0.0, self._factors.view(), name=name)

    @property
    def by_asset(self) -> Allocation:
        """The same risk split by asset, with `binding`, `cash` and `expected_return`."""
        return self._by_asset

    @property
    def risk(self) -> float:
        """The portfolio's risk; a loss is positive."""
        return self._by_asset.risk

    @property
    def weights(self) -> pd.Series:
        """The holding of each asset."""
        return self._by_asset.weights

    @property
    def exposures(self) -> pd.Series:
        """The portfolio's loading on each factor."""
        return self._series(self._exposures, "exposure")

    @property
    def marginal(self) -> pd.Series:
        """The derivative of the risk in each exposure."""
        return self._series(self._marginal, "marginal")

    @property
    def contributions(self) -> pd.Series:
        """Exposure times marginal risk. With `residual`, they sum to `risk`."""
        return self._series(self._exposures * self._marginal, "contribution")

    @property
    def shares(self) -> pd.Series:
        """Contributions as fractions of `risk`. The residual has what they leave of 1."""
        return self._series(self._exposures * self._marginal / self.risk, "share")

    @property
    def residual(self) -> float:
        """The contribution of the part of the portfolio that is exposed to no factor."""
        return self._residual

    @property
    def budgets(self) -> pd.Series | None:
        """The shares that were asked for, if any."""
        return None if self._budgets is None else self._series(self._budgets, "budget")

    @property
    def budgets_met(self) -> bool | None:
        """Whether every share is within 1e-9 of its budget, or was only approached."""
        if self._budgets is None:
            return None
        return bool(np.abs(self.shares.to_numpy() - self._budgets).max() < PROMISE)

    def scaled_to(self, risk: float) -> "FactorAllocation":
        """The same mix at another risk, as in `Allocation.scaled_to`.

        Parameters
        ----------
        risk : float

        Returns
        -------
        FactorAllocation
        """
        return FactorAllocation(self._by_asset.scaled_to(risk), self._loadings, self._budgets)

    def to_frame(self) -> pd.DataFrame:
        """All figures by factor, and a last row for the residual.

        Returns
        -------
        pandas.DataFrame
            Columns ``exposure``, ``marginal``, ``contribution`` and ``share``. The residual's
            exposure is the length of the part of the weights that is exposed to no factor.
        """
        table = pd.concat([self.exposures, self.marginal, self.contributions, self.shares], axis=1)
        size, part = self._residual_exposure, self._residual
        last = [size, part / size if size else 0.0, part, part / self.risk]
        return pd.concat([table, pd.DataFrame([last], ["residual"], table.columns)])

    def grouped(self, groups: Groups) -> pd.DataFrame:
        """Contributions and shares, summed over groups of factors.

        Parameters
        ----------
        groups : dict
            The factors in each group. A factor may be in one group at most.

        Returns
        -------
        pandas.DataFrame
            A row for each group, for each factor that is in none, and for the residual.
        """
        members = membership(groups, self._factors, "the loadings do")
        counts = sum(members.values(), np.zeros(len(self._factors)))
        if (counts > 1).any():
            raise InputError(f"{labels.listing(self._factors[counts > 1])} must be in one group.")
        table = self.to_frame()[["contribution", "share"]]
        sums = [row @ table.to_numpy()[:-1] for row in members.values()]
        rest = table[np.append(counts == 0, True)]
        return pd.concat([pd.DataFrame(sums, list(members), table.columns, float), rest])

    def _parts(self) -> list[pd.DataFrame | pd.Series | str]:
        table, notes = self.to_frame(), []
        if self._budgets is not None and not self.budgets_met:
            table["budget"] = np.append(self._budgets, 1 - self._budgets.sum())
            notes = ["The budgets are only approached."]
        return [table, *notes, "", *parts_of(self.by_asset)]


def split_by_factor(by_asset: Allocation, loadings: object) -> FactorAllocation:
    """The same portfolio and marginal risks, by factor."""
    by_asset._require_shares()
    return FactorAllocation(by_asset, Loadings(loadings, by_asset.weights.index), None)
