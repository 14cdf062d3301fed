"""The option `fixed`: parameters that a fit holds at the user's values."""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Self, TypeAlias

import numpy as np
import pandas as pd

from tailparity._core import checks, labels
from tailparity._core.errors import DoubtfulResultWarning, InputError, MeanWarning, warn
from tailparity._core.types import Array, ByAsset
from tailparity.estimators._fitting.panel import Panel

Fixed: TypeAlias = Mapping[str, ByAsset] | None

SHAPE = ("lam", "chi", "psi")
DCC = ("dcc_a", "dcc_b")
_POSITIVE = ("scale", "volatility", "omega")
_FRACTIONS = ("alpha", "beta", "persistence", *DCC)
_SYNONYMS = {"df": "lam", "nu": "lam", "lambda": "lam", "sigma": "scale", "mean": "mu"}
# The most that is plausible, in root mean squares of the returns.
_MAX_MEANS = dict.fromkeys(("mean", "mu", "mu0", "gamma"), 1.5)
_MAX_SIZES = _MAX_MEANS | dict.fromkeys(("volatility", "scale"), 3.0)


@dataclass(frozen=True, eq=False)
class Held:
    """Held values, by the parameter's name.

    Attributes
    ----------
    by_asset : dict of ndarray, shape (n_assets,)
        NaN for an asset whose parameter is free.
    shared : dict of float
    """

    by_asset: dict[str, Array] = field(default_factory=dict)
    shared: dict[str, float] = field(default_factory=dict)

    @classmethod
    def read(cls, fixed: Fixed, names: Collection[str], panel: Panel) -> Self:
        """Check the option `fixed` of a model in which the parameters in `names` can be held."""
        held = cls()
        assets = panel.assets
        if fixed is not None and not isinstance(fixed, Mapping):
            raise InputError(f"fixed must be a dict of parameters and values, not {fixed!r}.")
        for name, given in (fixed or {}).items():
            if not names:
                raise InputError(f"This model cannot hold {name!r}, or anything else. Drop fixed.")
            checks.choice(name, names, "parameter to hold", _SYNONYMS)
            what = f"fixed[{name!r}]"
            values: Any
            if name in (*SHAPE, *DCC):
                values = held.shared[name] = checks.number(given, what)
            else:
                by_name = given.to_dict() if isinstance(given, pd.Series) else given
                values = labels.fill_defaults(by_name, assets, math.nan)
                values = held.by_asset[name] = labels.vector(values, assets, what, math.nan)
            if name in _POSITIVE and np.any(values <= 0):
                raise InputError(f"{what} must be positive.")
            if name in _FRACTIONS and np.any((values < 0) | (values >= 1)):
                raise InputError(f"{what} must be at least 0, and below 1.")
            warn_of_unit(name, values, panel)
        return held

    def __bool__(self) -> bool:
        return bool(self.by_asset or self.shared)

    @property
    def shape(self) -> dict[str, float]:
        """Those of lam, chi and psi that are held."""
        return {name: self.shared[name] for name in SHAPE if name in self.shared}

    def get(self, name: str, n_assets: int) -> Array:
        """Return a parameter's held values by asset, with NaN where it is free."""
        return self.by_asset.get(name, np.full(n_assets, np.nan))

    def impose(self, name: str, values: Any) -> Any:
        """Return a parameter's values, with any held ones in their place."""
        if name not in self.by_asset:
            return self.shared.get(name, values)
        return np.where(np.isnan(self.by_asset[name]), values, self.by_asset[name])

    def count(self, name: str) -> int:
        """Return the number of assets for which a parameter is held."""
        return int(np.isfinite(self.get(name, 0)).sum())

    def standardize(self, location: Array, scale: Array) -> Self:
        """Return the values for ``(y - location) / scale``. A constant scale becomes omega."""
        by_asset = dict(self.by_asset)
        if "scale" in by_asset:
            by_asset["omega"] = by_asset.pop("scale") ** 2
        for name, shift, unit in (
            ("mu", location, scale),
            ("gamma", 0, scale),
            ("omega", 0, scale**2),
        ):
            if name in by_asset:
                by_asset[name] = (by_asset[name] - shift) / unit
        return replace(self, by_asset=by_asset)


NOTHING_HELD = Held()


def warn_of_unit(name: str, values: Array | float, panel: Panel) -> None:
    """Warn of a held value so large that it is probably a year's figure, or a percentage."""
    if name not in _MAX_SIZES:
        return
    root_mean_square = np.sqrt(np.nanmean(panel.values**2, axis=0))
    too_large = np.abs(values) > _MAX_SIZES[name] * root_mean_square
    if too_large.any():
        names = labels.listing(panel.assets[too_large], 4)
        is_mean = name in _MAX_MEANS
        divisor = "the periods" if is_mean else "the square root of the periods"
        warn(
            f"fixed[{name!r}] is for one period, and for {names} it is much larger than a "
            "period's usual move, which distorts all that is fitted. "
            f"Divide a year's figure by {divisor} in a year, and a percentage by 100.",
            MeanWarning if is_mean else DoubtfulResultWarning,
        )
