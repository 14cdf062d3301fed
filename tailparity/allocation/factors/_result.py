"""`FactorAllocation`, the result of the rules that split risk by factor."""

import numpy as np
import pandas as pd

from tailparity._core import labels
from tailparity._core.display import Displayable, get_document
from tailparity._core.document import Document, Paragraph, Table, make_rows
from tailparity._core.errors import InputError
from tailparity._core.types import Array
from tailparity.allocation._inputs import Groups, group_indicators
from tailparity.allocation._results import Allocation, choose_formats, require_shares
from tailparity.allocation.factors._loadings import Loadings

_ROUNDING = 1e-9  # of the risk; a smaller residual is shown as 0


class FactorAllocation(Displayable):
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

    def __init__(
        self,
        by_asset: Allocation,
        loadings: Loadings,
        *,
        budgets: Array | None = None,
        budgets_met: bool | None = None,
    ) -> None:
        self._by_asset = by_asset
        self._loadings = loadings
        self._factors = loadings.factors
        self._budgets = budgets
        self._budgets_met = budgets_met
        weights = by_asset.weights.to_numpy()
        gradient = by_asset.marginal.to_numpy()
        self._exposures = weights @ loadings.matrix
        self._marginal = loadings.inverse @ gradient
        self._residual = self._residual_exposure = 0.0
        if len(self._factors) < len(weights):
            residual_weights = weights - self._exposures @ loadings.inverse
            self._residual = float(residual_weights @ gradient)
            self._residual_exposure = float(np.linalg.norm(residual_weights))

    def _series(self, values: Array, name: str) -> pd.Series:
        return pd.Series(values + 0.0, self._factors.view(), name=name)

    @property
    def by_asset(self) -> Allocation:
        """The portfolio's risk split by asset, with `binding`, `cash` and `expected_return`."""
        return self._by_asset

    @property
    def risk(self) -> float:
        """The portfolio's risk; a loss is positive."""
        return self._by_asset.risk

    @property
    def weights(self) -> pd.Series:
        """The weight of each asset."""
        return self._by_asset.weights

    @property
    def exposures(self) -> pd.Series:
        """The portfolio's loading on each factor."""
        return self._series(self._exposures, "exposure")

    @property
    def marginal(self) -> pd.Series:
        """The marginal risks: the derivative of the risk with respect to each exposure."""
        return self._series(self._marginal, "marginal")

    @property
    def contributions(self) -> pd.Series:
        """The factors' contributions, exposure times marginal risk. `residual` is the rest."""
        return self._series(self._exposures * self._marginal, "contribution")

    @property
    def shares(self) -> pd.Series:
        """The contributions as fractions of `risk`. With the residual's share, they sum to 1."""
        return self._series(self._exposures * self._marginal / self.risk, "share")

    @property
    def residual(self) -> float:
        """The contribution of the part of the portfolio that is exposed to no factor."""
        return self._residual

    @property
    def budgets(self) -> pd.Series | None:
        """The risk shares that were asked for, if any."""
        return None if self._budgets is None else self._series(self._budgets, "budget")

    @property
    def budgets_met(self) -> bool | None:
        """Whether every share is within 1e-9 of its budget, or was only approached."""
        return self._budgets_met

    def scaled_to(self, risk: float) -> "FactorAllocation":
        """Scale the weights to a target risk, as `Allocation.scaled_to` does.

        Parameters
        ----------
        risk : float

        Returns
        -------
        FactorAllocation
        """
        return FactorAllocation(
            self._by_asset.scaled_to(risk),
            self._loadings,
            budgets=self._budgets,
            budgets_met=self._budgets_met,
        )

    def to_frame(self) -> pd.DataFrame:
        """Return all figures as a table with a row for each factor, and one for the residual.

        Returns
        -------
        pandas.DataFrame
            Columns ``exposure``, ``marginal``, ``contribution`` and ``share``. The residual's
            exposure is the length of the part of the weights that is exposed to no factor.
        """
        table = pd.concat([self.exposures, self.marginal, self.contributions, self.shares], axis=1)
        exposure = self._residual_exposure
        marginal = self._residual / exposure if exposure else 0.0
        residual_row = [exposure, marginal, self._residual, self._residual / self.risk]
        return pd.concat([table, pd.DataFrame([residual_row], ["residual"], table.columns)])

    def grouped(self, groups: Groups) -> pd.DataFrame:
        """Sum the contributions and shares over groups of factors.

        Parameters
        ----------
        groups : dict
            The factors in each group. A factor may be in one group at most.

        Returns
        -------
        pandas.DataFrame
            A row for each group, for each factor that is in none, and for the residual.
        """
        indicators = group_indicators(groups, self._factors, "the loadings do")
        counts = sum(indicators.values(), np.zeros(len(self._factors)))
        if (counts > 1).any():
            raise InputError(f"{labels.listing(self._factors[counts > 1])} must be in one group.")
        table = self.to_frame()[["contribution", "share"]]
        sums = [row @ table.to_numpy()[:-1] for row in indicators.values()]
        ungrouped = table[np.append(counts == 0, True)]
        return pd.concat([pd.DataFrame(sums, list(indicators), table.columns, float), ungrouped])

    def _document(self) -> Document:
        return [*describe_factors(self), *get_document(self.by_asset)]


def describe_factors(allocation: FactorAllocation) -> Document:
    """Return the table of risk by factor, with the budgets if they were missed."""
    residual = allocation.residual
    if abs(residual) <= _ROUNDING * abs(allocation.risk):
        residual = 0.0
    contributions = np.append(allocation.contributions, residual)
    columns = {
        "Exposure": np.append(allocation.exposures, np.nan),
        "Risk contribution": contributions,
        "Risk share": contributions / allocation.risk + 0.0,
    }
    notes: Document = []
    if allocation.budgets is not None and not allocation.budgets_met:
        columns["Budget"] = np.append(allocation.budgets, 1 - allocation.budgets.sum())
        notes.append(Paragraph("The factors' budgets are only approached."))
    frame = pd.DataFrame(columns, [*allocation.exposures.index, "Residual"])
    formats = {
        "Exposure": ",.2f" if allocation.by_asset.in_money else ".4f",
        "Risk contribution": choose_formats(allocation.by_asset)[1],
        "Risk share": ".2%",
        "Budget": "z.2%",
    }
    totals = make_rows(frame.sum().to_frame("Total").T.assign(Exposure=np.nan), formats)
    return [Table(["Factor", *columns], make_rows(frame, formats), totals, name="factors"), *notes]


def split_by_factor(by_asset: Allocation, loadings: object) -> FactorAllocation:
    """Split an allocation's risk by factor, with the marginal risks that it already has."""
    require_shares(by_asset)
    return FactorAllocation(by_asset, Loadings(loadings, by_asset.weights.index))
