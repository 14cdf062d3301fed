"""The choice of mean returns, where the user has made none.

A symmetric heavy-tailed fit puts its mean at the center of the data. Losses are larger than gains,
so that is often twice the sample's mean. Over one period the difference hardly moves a VaR. Over a
month it hides 5 to 10% of it, and a rule that aims at a return rests on it. So wherever the mean
matters, a mean that nobody chose is the sample's.
"""

from collections.abc import Callable, Mapping
from typing import Any, Literal, TypeAlias

import numpy as np
import pandas as pd
from sklearn.base import clone

from tailparity._core.errors import MeanWarning, warn
from tailparity._core.registry import registry_entries
from tailparity._core.types import ByAsset
from tailparity.backtest import aims_at_return
from tailparity.distributions import JointLaw, get_sample_mean, without_catch_up
from tailparity.estimators import Filtered, FilteredEstimator, MarketFiltered

MeanName: TypeAlias = Literal["fitted", "sample", "zero", "given"]


def name_mean(mean: Any) -> MeanName:
    """Return the word by which reports and files know an estimator's option `mean`."""
    if mean is None:
        return "fitted"
    if isinstance(mean, str) and mean in ("fitted", "sample", "zero"):
        return mean  # type: ignore[return-value]
    return "given"


def mean_matters(
    horizon: int,
    rule: Callable[..., Any] | None = None,
    min_return: float | None = None,
    has_views: bool = False,
) -> bool:
    """Tell whether the mean drives a result: over a horizon, under views, or in a rule's aim."""
    return horizon > 1 or has_views or (rule is not None and aims_at_return(rule, min_return))


def has_mean_option(model: Any) -> bool:
    """Tell whether an estimator has the option `mean` in this package's sense.

    That of an unregistered class of a user's may mean anything, and is left alone.
    """
    factories = (getattr(entry, "func", entry) for entry in registry_entries("model").values())
    classes = tuple(factory for factory in factories if isinstance(factory, type))
    return "mean" in model.get_params(deep=False) and isinstance(model, classes)


def default_to_sample_mean(model: Any) -> Any:
    """Return an unfitted estimator with ``mean="sample"``, or itself if there is nothing to choose.

    The filtered model's own mean is the sample's already, without any bad ticks. A location that
    `fixed` holds is the user's choice.
    """
    if isinstance(model, FilteredEstimator) or not has_mean_option(model) or model.mean is not None:
        return model
    if {"mean", "mu"}.intersection(getattr(model, "fixed", None) or ()):
        return model
    return clone(model).set_params(mean="sample")


def restrict_mean(model: Any, columns: pd.Index, fitted: pd.Index) -> Any:
    """Return an estimator whose means by asset are for the `fitted` ones among these columns.

    A sequence is in the order of all the columns, which need not be the order of the fit.
    """
    if not (hasattr(model, "get_params") and has_mean_option(model)):
        return model
    mean = model.mean
    if isinstance(mean, Mapping | pd.Series):
        by_asset = dict(mean)
    elif np.shape(mean) == (len(columns),):
        by_asset = dict(zip(columns, mean, strict=True))
    else:
        return model
    if not all(asset in by_asset for asset in fitted):
        return clone(model).set_params(mean=by_asset)  # whose fit names the fault
    return clone(model).set_params(mean={asset: by_asset[asset] for asset in fitted})


def find_sample_mean(
    source: JointLaw | Filtered,
    *,
    is_mean_chosen: bool,
    stored: list[float] | None,
    returns: pd.DataFrame | None,
) -> ByAsset | None:
    """Return the mean of the rows behind a law or a filter, from the best record of them.

    `stored` is that mean as the law's file has it, and `returns` are the rows at hand. If there is
    no record at all, warn and return None.
    """
    if isinstance(source, MarketFiltered) and not is_mean_chosen:
        return without_catch_up(source.distribution).mean()
    noted = get_sample_mean(source.distribution if isinstance(source, Filtered) else source)
    if noted is not None:
        return noted
    if isinstance(source, Filtered):
        return source.returns.mean()
    if stored is not None:
        return stored
    if returns is not None:
        return returns.mean()
    warn(
        "The saved law does not say what its sample averaged, so its own mean is used, which a "
        "heavy-tailed fit may put twice as high. Give the prices too, or choose a mean (--mean).",
        MeanWarning,
    )
    return None
