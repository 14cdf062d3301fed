"""The summary of a fit: its statistics, parameters, standard errors and diagnostics."""

from collections.abc import Callable, Mapping
from functools import cached_property
from typing import NamedTuple, TypedDict

import numpy as np
import pandas as pd

from tailparity._core import labels
from tailparity._core.display import Displayable
from tailparity._core.document import Document, Heading, Paragraph, tabulate, tabulate_series
from tailparity._core.errors import InputError
from tailparity._core.types import Array, ByAsset


class Uncertainty(TypedDict, total=False):
    """The dict that `LawEstimator.parameter_uncertainty` returns, which documents its keys."""

    by_asset: Mapping[str, ByAsset]
    shared: Mapping[str, float]
    covariance: Array | pd.DataFrame
    robust_covariance: Array | pd.DataFrame
    ranges: Mapping[str, tuple[float, float]]
    note: str


class _ErrorTables(NamedTuple):
    """An `Uncertainty` as the summary shows it. A table is None where the fit has none."""

    estimates: pd.DataFrame | None = None
    standard_errors: pd.DataFrame | None = None
    robust_standard_errors: pd.DataFrame | None = None
    shared: pd.DataFrame | None = None
    note: str = ""


class Summary(Displayable):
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
        get_uncertainty: Callable[[], Uncertainty | None],
        get_diagnostics: Callable[[], pd.DataFrame | None],
    ) -> None:
        self.statistics = statistics
        self.parameters = parameters
        self._assets = parameters.index.view()
        self._get_uncertainty = get_uncertainty
        self._get_diagnostics = get_diagnostics

    @cached_property
    def _errors(self) -> _ErrorTables:
        uncertainty = self._get_uncertainty()
        if uncertainty is None:
            return _ErrorTables()
        return tabulate_errors(uncertainty, self._assets)

    @property
    def standard_errors(self) -> pd.DataFrame | None:
        """The standard errors of each asset's parameters, or NaN for one that was not estimated.

        They come from the Hessian of the log-likelihood, unless `note` says otherwise.
        """
        return self._errors.standard_errors

    @property
    def robust_standard_errors(self) -> pd.DataFrame | None:
        """The sandwich standard errors of each asset's parameters, valid under a wrong family."""
        return self._errors.robust_standard_errors

    @property
    def shared(self) -> pd.DataFrame | None:
        """A row per parameter that belongs to no one asset, with its standard errors."""
        return self._errors.shared

    @property
    def note(self) -> str:
        """Why standard errors are missing, or which parameters the data do not determine."""
        return self._errors.note

    @cached_property
    def diagnostics(self) -> pd.DataFrame | None:
        """Tests of the standardized residuals by asset, or a table of the independent sources."""
        return self._get_diagnostics()

    def _document(self) -> Document:
        parameters = self.parameters
        if self._errors.estimates is not None:
            # A user's model may have parameters beyond the mean and the volatility.
            extra = self._errors.estimates.drop(columns=parameters.columns, errors="ignore")
            parameters = parameters.assign(**{name: extra[name] for name in extra.columns})
        tables = {
            "Parameters": parameters,
            "Standard errors": self.standard_errors,
            "Robust standard errors": self.robust_standard_errors,
            "Shared parameters": self.shared,
            "Diagnostics": self.diagnostics,
        }
        document: Document = [tabulate_series(self.statistics)]
        for title, table in tables.items():
            if table is not None and not table.empty:
                document += [Heading(title), tabulate(table, name=title)]
        if self.note:
            document.append(Paragraph(self.note))
        return document


def tabulate_errors(uncertainty: Uncertainty, assets: pd.Index, n_further: int = 0) -> _ErrorTables:
    """Check what `parameter_uncertainty` returned, and lay out its standard errors.

    Its covariances may end with `n_further` estimates, which are left out.
    """
    _check_keys(uncertainty)
    note = uncertainty.get("note", "")
    if "covariance" not in uncertainty:
        return _ErrorTables(note=note)

    columns = {}
    for name, values in uncertainty.get("by_asset", {}).items():
        _require_asset_order(labels.asset_labels(values), assets, f"by_asset[{name!r}]")
        columns[name] = labels.vector(values, assets, f"by_asset[{name!r}]")
    estimates = pd.DataFrame(columns, assets)
    shared = uncertainty.get("shared", {})
    shared_table = pd.DataFrame({"estimate": list(shared.values())}, list(shared))

    matrices = {
        "standard_error": uncertainty["covariance"],
        "robust_standard_error": uncertainty.get("robust_covariance"),
    }
    by_asset = {}
    for kind, matrix in matrices.items():
        if matrix is None:
            continue
        size = estimates.size + len(shared)
        errors = _standard_errors(matrix, size + n_further, assets)
        shared_table[kind] = errors[estimates.size : size]
        if columns:
            by_parameter = errors[: estimates.size].reshape(len(columns), len(assets))
            by_asset[kind] = pd.DataFrame(by_parameter.T, assets, list(columns))
    return _ErrorTables(
        estimates=estimates,
        standard_errors=by_asset.get("standard_error"),
        robust_standard_errors=by_asset.get("robust_standard_error"),
        shared=shared_table if "shared" in uncertainty else None,
        note=note,
    )


def _check_keys(uncertainty: object) -> None:
    known = list(Uncertainty.__annotations__)
    if not isinstance(uncertainty, Mapping) or not set(uncertainty) <= set(known):
        given = list(uncertainty) if isinstance(uncertainty, Mapping) else uncertainty
        raise InputError(
            f"parameter_uncertainty must give a dict with keys among {', '.join(known)}, "
            f"not {given!r:.80}."
        )
    if "covariance" not in uncertainty and set(uncertainty) - {"note"}:
        raise InputError("parameter_uncertainty must give a covariance, or only a note.")


def _require_asset_order(given: pd.Index | None, assets: pd.Index, what: str) -> None:
    """Refuse the assets' labels in another order, which the covariance may or may not share."""
    if given is not None and set(given) == set(assets) and list(given) != list(assets):
        raise InputError(
            f"In parameter_uncertainty, {what} must have the assets in the order of the returns' "
            f"columns ({labels.listing(assets)})."
        )


def _standard_errors(covariance: Array | pd.DataFrame, size: int, assets: pd.Index) -> Array:
    """Return the roots of the diagonal of a covariance of `size` estimates."""
    if isinstance(covariance, pd.DataFrame):
        for axis in covariance.axes:
            _require_asset_order(axis, assets, "a covariance")
    matrix = labels.floats(covariance, "the covariance of parameter_uncertainty")
    if matrix.shape != (size, size):
        raise InputError(
            f"parameter_uncertainty gives {size} estimates, so a covariance must have the shape "
            f"{(size, size)}, not {matrix.shape}."
        )
    if (matrix.diagonal() < 0).any():
        raise InputError("A covariance of parameter_uncertainty has a negative variance.")
    return np.sqrt(matrix.diagonal())
