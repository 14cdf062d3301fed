"""The result of every rule."""

import pandas as pd

from tailparity._types import Array
from tailparity.allocation._measures import Measure
from tailparity.distributions._risk_function import Risk


class Allocation:
    """A portfolio, and its risk split by asset. Only rules make it; it prints as a table.

    Attributes
    ----------
    risk : float
    measure : risk measure
    weights, marginal, contributions, shares : pandas.Series
    """

    def __init__(self, assets: pd.Index, weights: Array, risk: Risk, measure: Measure) -> None:
        self._assets = assets
        self._weights = weights
        self._value = float(risk.value)
        self._marginal = risk.gradient
        self._contributions = weights * risk.gradient + 0.0  # turns -0.0 into 0.0
        self._measure = measure

    def _series(self, values: Array, name: str) -> pd.Series:
        return pd.Series(values, self._assets.view(), name=name, copy=True)

    @property
    def risk(self) -> float:
        """The portfolio's risk; a loss is positive."""
        return self._value

    @property
    def measure(self) -> Measure:
        """The measure of that risk."""
        return self._measure

    @property
    def weights(self) -> pd.Series:
        """The holding of each asset."""
        return self._series(self._weights, "weight")

    @property
    def marginal(self) -> pd.Series:
        """The derivative of the risk in each weight."""
        return self._series(self._marginal, "marginal")

    @property
    def contributions(self) -> pd.Series:
        """Weight times marginal risk. They sum to `risk`."""
        return self._series(self._contributions, "contribution")

    @property
    def shares(self) -> pd.Series:
        """Contributions as fractions of `risk`. They sum to 1."""
        return self._series(self._contributions / self._value, "share")

    def to_frame(self) -> pd.DataFrame:
        """All figures by asset.

        Returns
        -------
        pandas.DataFrame
            Columns ``weight``, ``marginal``, ``contribution`` and ``share``.
        """
        return pd.concat([self.weights, self.marginal, self.contributions, self.shares], axis=1)

    def __repr__(self) -> str:
        table = self.to_frame().to_string(float_format="{:.6f}".format)
        return f"{table}\n{self._measure}: {self._value:.6g}"
