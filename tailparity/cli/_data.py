"""From files to the rows that are fitted."""

from pathlib import Path

import pandas as pd

import tailparity as tp
from tailparity import _checks, _labels
from tailparity.cli import _options


def read(files: list[Path], options: _options.Data, gaps: bool = False) -> pd.DataFrame:
    """The returns. If `gaps` can be borne, they stay unless they are to be dropped."""
    returns = tp.read_returns(*files, kind=options.kind)
    return (
        returns if gaps and options.missing == "raise" else complete_rows(returns, options.missing)
    )


def factor_model(returns: pd.DataFrame, options: _options.Factors) -> tp.FactorModel | None:
    """The loadings that were asked for, if any."""
    if options.factors is None:
        return None if options.pca is None else tp.pca_loadings(returns, options.pca)
    if options.pca is not None:
        raise tp.InputError("--factors and --pca exclude each other. Keep one.")
    factors = tp.read_returns(options.factors, kind=options.factor_kind)
    return tp.regression_loadings(returns, factors.dropna())


def complete_rows(returns: pd.DataFrame, missing: str) -> pd.DataFrame:
    """The rows that have every asset's return, if dropping the others was asked for."""
    _checks.choice(missing, ("raise", "drop"), "--missing")
    gaps = returns.isna()
    complete = returns.dropna()
    if len(complete) == len(returns) or (missing == "drop" and len(complete)):
        return complete
    firsts = (
        f"{name} ({gaps[name].sum()} rows, first {_labels.show(gaps[name].idxmax())})"
        for name in returns.columns[gaps.any()]
    )
    remedy = f"use --missing drop to fit the {len(complete)} complete rows"
    raise tp.InputError(
        f"Returns are missing for {_labels.listing(firsts, most=4)}. Remove those assets, or "
        f"{remedy if len(complete) else 'give all prices on the same dates and times'}."
    )
