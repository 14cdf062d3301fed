"""The result of `efficient_frontier`."""

from collections.abc import Iterator

import pandas as pd

from tailparity._core.display import Tabular
from tailparity.allocation._allocation import Allocation


class Frontier(Tabular):
    """Portfolios of least risk, by point. Indexing and iteration give each `Allocation`.

    Attributes
    ----------
    expected_return, risk : pandas.Series
    weights : pandas.DataFrame
    """

    def __init__(self, points: list[Allocation]) -> None:
        self._points = points

    def __len__(self) -> int:
        return len(self._points)

    def __getitem__(self, point: int) -> Allocation:
        return self._points[point]

    def __iter__(self) -> Iterator[Allocation]:
        return iter(self._points)

    @property
    def expected_return(self) -> pd.Series:
        """The mean return of each portfolio."""
        return pd.Series([point.expected_return for point in self], name="expected_return")

    @property
    def risk(self) -> pd.Series:
        """The risk of each portfolio."""
        return pd.Series([point.risk for point in self], name="risk")

    @property
    def weights(self) -> pd.DataFrame:
        """A row per portfolio, and a column per asset."""
        return pd.DataFrame([point.weights for point in self]).reset_index(drop=True)

    def _parts(self) -> list[pd.DataFrame | pd.Series | str]:
        return [pd.concat([self.expected_return, self.risk, self.weights], axis=1)]
