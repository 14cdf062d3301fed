"""What an estimator reports about its fit."""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import pandas as pd

from tailparity._core.display import Tabular


class Uncertainty(NamedTuple):
    """Standard errors, or the reason why there are none."""

    hessian: pd.DataFrame | None = None
    robust: pd.DataFrame | None = None
    shared: pd.DataFrame | None = None
    note: str = ""


class Summary(Tabular):
    """A fit in tables. It prints as text. Only estimators make it.

    Attributes
    ----------
    statistics : pandas.Series
        The model, the size of the data, the quality of the fit and the shared parameters.
    parameters : pandas.DataFrame
        A row per asset.
    standard_errors, robust_standard_errors, shared, diagnostics : pandas.DataFrame or None
        Computed when first read, and None where the fit has none.
    note : str
    """

    def __init__(
        self,
        statistics: pd.Series,
        parameters: pd.DataFrame,
        uncertainty: Callable[[], Uncertainty] | None,
        diagnostics: Callable[[], pd.DataFrame] | None,
    ) -> None:
        self.statistics, self.parameters = statistics, parameters
        self._find_uncertainty, self._find_diagnostics = uncertainty, diagnostics

    @cached_property
    def _uncertainty(self) -> Uncertainty:
        return self._find_uncertainty() if self._find_uncertainty else Uncertainty()

    @property
    def standard_errors(self) -> pd.DataFrame | None:
        """Those of `parameters`, from the Hessian unless `note` says otherwise. NaN if held."""
        return self._uncertainty.hessian

    @property
    def robust_standard_errors(self) -> pd.DataFrame | None:
        """Those of `parameters` by the sandwich formula, which allows for a wrong family."""
        return self._uncertainty.robust

    @property
    def shared(self) -> pd.DataFrame | None:
        """A row per parameter that belongs to no one asset, with its two standard errors."""
        return self._uncertainty.shared

    @property
    def note(self) -> str:
        """Why standard errors are missing, or which parameters the data do not determine."""
        return self._uncertainty.note

    @cached_property
    def diagnostics(self) -> pd.DataFrame | None:
        """Tests of the standardized residuals by asset, or a table of the independent sources."""
        return self._find_diagnostics() if self._find_diagnostics else None

    _figures = "{:.6g}"

    def _parts(self) -> list[pd.DataFrame | pd.Series | str]:
        tables = {
            "Parameters": self.parameters,
            "Standard errors": self.standard_errors,
            "Robust standard errors": self.robust_standard_errors,
            "Shared parameters": self.shared,
            "Diagnostics": self.diagnostics,
        }
        parts: list[pd.DataFrame | pd.Series | str] = [self.statistics]
        for title, table in tables.items():
            parts += [] if table is None or table.empty else ["", title, table]
        return [*parts, "", self.note]
