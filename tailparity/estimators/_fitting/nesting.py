"""Whether one model is a special case of another, and how it lies within it."""

from collections.abc import Mapping
from enum import Enum, auto
from typing import NamedTuple, Self

import numpy as np

from tailparity._core.errors import InputError
from tailparity._core.types import Array
from tailparity.estimators._fitting.families import Family
from tailparity.estimators._fitting.held import DCC, Held

_AT_END = 1e-3  # a held value this near to the end of its range counts as there
_ROUNDING = 1e-9


class Position(Enum):
    """Where a special case lies in the wider model, which decides the law of their ratio."""

    INSIDE = auto()
    ON_EDGE = auto()  # one parameter is at the end of its range
    IRREGULAR = auto()  # several are, or some parameter of the wider model has no effect there


class Nesting(NamedTuple):
    """A model, as what it holds of the widest one of its kind.

    Attributes
    ----------
    kind : {"comfort", "mixedts"}
        The Gaussian and the GH laws are COMFORT models.
    family : Family or None
        None for the Gaussian, and for MixedTS.
    held : dict of ndarray
        By parameter and asset, with NaN for what is free. A model without skew holds gamma at 0.
    ends : dict
        For some parameters, the ends of their range, at which others may have no effect.
    """

    kind: str
    family: Family | None
    held: dict[str, Array]
    ends: dict[str, tuple[float, ...]]

    @classmethod
    def of_comfort(
        cls, n_assets: int, family: str, skew: bool, volatility: str, dcc: bool, given: Held
    ) -> Self:
        """Describe a COMFORT model by the fields of its `Specification`."""
        held = dict(given.standardize(np.zeros(n_assets), np.ones(n_assets)).by_asset)
        held |= {name: np.array([given.shared[name]]) for name in DCC if name in given.shared}
        absent = [] if skew else ["gamma"]
        if volatility != "gjr":
            absent.append("leverage")
        if volatility == "constant":
            absent += ["alpha", "beta", "persistence"]
        held |= dict.fromkeys(absent, np.zeros(n_assets))
        if not dcc or n_assets == 1:
            held |= dict.fromkeys(DCC, np.zeros(1))
        ends: dict[str, tuple[float, ...]]
        ends = dict.fromkeys(["alpha", "beta", "persistence", *DCC], (0, 1))
        if family == "gaussian":
            return cls("comfort", None, held, ends)
        return cls("comfort", Family.from_name(family, n_assets).holding(given.shape), held, ends)

    @classmethod
    def of_mixedts(cls, fixed: Mapping[str, float]) -> Self:
        """Describe a MixedTS law by its option `fixed`."""
        held = {name: np.array([value], float) for name, value in fixed.items()}
        return cls("mixedts", None, held, {"alpha": (0, 2)})

    def is_symmetric(self) -> bool:
        """Return whether no asset can have skew."""
        return "gamma" in self.held and not self.held["gamma"].any()

    def locate_in(self, full: "Nesting") -> Position:
        """Return how this model lies in a wider one, or raise an error that says why not."""
        if self.kind != full.kind:
            raise _not_nested("a MixedTS law is tested only against another")
        for name, values in full.held.items():
            ours = self.held.get(name, np.full(len(values), np.nan))
            if not (np.isnan(values) | np.isclose(ours, values, _ROUNDING, 0)).all():
                raise _not_nested(f"the full one fixes {name}, and the other does not fix it alike")
        position = _locate_family(self.family, full.family)
        if self.family is None and full.family is not None and not full.is_symmetric():
            return Position.IRREGULAR  # where G is constant, gamma cannot be told from mu
        for name, ends in self.ends.items():
            if name in self.held:
                is_freed = np.isnan(full.held.get(name, np.nan))
                at_end = (np.abs(np.subtract.outer(self.held[name], ends)) < _AT_END).any(axis=1)
                if (is_freed & at_end).any():
                    return Position.IRREGULAR
        return position


def _locate_family(part: Family | None, whole: Family | None) -> Position:
    """Return how one family of the quadrant lies in another. None is the Gaussian, far out."""
    if whole is None and part is None:
        return Position.INSIDE
    if whole is None or (part is None and whole.n_free == 0):
        raise _not_nested("the full one's family does not contain the other's")
    if part is None:
        return Position.ON_EDGE if whole.n_free == 1 else Position.IRREGULAR
    span = np.reshape(whole.directions, (-1, 2)).T
    offsets = np.array([np.subtract(part.origin, whole.origin), *part.directions], float).T
    if np.abs(offsets - span @ np.linalg.lstsq(span, offsets)[0]).max() > _ROUNDING:
        raise _not_nested("the full one's family does not contain the other's")
    return Position.ON_EDGE if _lies_on_axis(part) and not _lies_on_axis(whole) else Position.INSIDE


def _lies_on_axis(family: Family) -> bool:
    """Return whether chi, or psi, is zero throughout the family."""
    return bool(np.abs([family.origin, *family.directions]).sum(axis=0).min() < _ROUNDING)


def _not_nested(reason: str) -> InputError:
    return InputError(
        f"These fits are not nested: {reason}. Pass the restricted fit first, or compare the two "
        "by aic_ or bic_."
    )
