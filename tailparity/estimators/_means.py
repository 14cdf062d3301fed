"""Which mean returns a forecast has."""

from dataclasses import dataclass
from typing import TypeAlias, TypeVar, cast

import numpy as np
import pandas as pd

from tailparity._core import checks, labels
from tailparity._core.errors import MeanWarning, warn
from tailparity._core.types import Array, ByAsset
from tailparity.distributions import JointLaw, note_sample_mean

Mean: TypeAlias = str | ByAsset | None
Joint = TypeVar("Joint", bound=JointLaw)


@dataclass(frozen=True)
class MeanChoice:
    """With neither field, the fitted mean stands."""

    chosen: Array | None = None
    sample: Array | None = None  # to hold the fitted mean against, since nobody chose that

    @classmethod
    def of(cls, mean: Mean, returns: Array, weights: Array, assets: pd.Index) -> "MeanChoice":
        """From an estimator's option. The returns may have gaps."""
        if mean is None:
            return cls(sample=sample_mean(returns, weights))
        if not isinstance(mean, str):
            chosen = labels.vector(mean, assets, "mean")
            _warn_of_yearly_means(chosen, returns, assets)
            return cls(chosen)
        if checks.choice(mean, ("fitted", "sample", "zero"), "mean") == "fitted":
            return cls()
        return cls(sample_mean(returns, weights) if mean == "sample" else np.zeros(len(assets)))

    def applied(self, law: Joint) -> Joint:
        """To a law that has just been made."""
        if self.chosen is not None:
            return cast(Joint, law.with_mean(self.chosen))
        if self.sample is not None:
            note_sample_mean(law, self.sample)
        return law


def _warn_of_yearly_means(chosen: Array, returns: Array, assets: pd.Index) -> None:
    """No asset, not even a deposit, earns much more than its root mean square."""
    large = np.abs(chosen) > 1.5 * np.sqrt(np.nanmean(returns**2, axis=0))
    if large.any():
        warn(
            f"mean is the return of one period, and for {labels.listing(assets[large], 4)} it is "
            "larger than a period's usual move. Divide a year's return by the periods in a year.",
            MeanWarning,
        )


def sample_mean(returns: Array, weights: Array) -> Array:
    """Of each asset's own rows."""
    mean = weights @ returns
    if np.isnan(mean).any():
        mean = weights @ np.nan_to_num(returns) / (weights @ ~np.isnan(returns))
    return np.asarray(mean)
