"""What an estimator reports about its fit."""

from dataclasses import dataclass

import pandas as pd


@dataclass(frozen=True, eq=False)
class Summary:
    """A fit in two tables. It prints as text.

    Attributes
    ----------
    statistics : pandas.Series
        The model, the size of the data, the quality of the fit and the shared parameters.
    parameters : pandas.DataFrame
        A row per asset.
    """

    statistics: pd.Series
    parameters: pd.DataFrame

    def __repr__(self) -> str:
        shown = self.statistics.map(lambda x: f"{x:.8g}" if isinstance(x, float) else str(x))
        return f"{shown.to_string()}\n\n{self.parameters.to_string(float_format='{:.6g}'.format)}"
