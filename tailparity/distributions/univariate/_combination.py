"""A weighted sum of independent sources."""

from functools import cached_property
from typing import Any, Self

import numpy as np

from tailparity._core.registry import register
from tailparity._core.types import Array
from tailparity.distributions._numerics.contour import Generating, Source
from tailparity.distributions.univariate._inverted import InvertedLaw


@register("law", "Combination")
class Combination(InvertedLaw):
    """The law of location + exposures'sources."""

    def __init__(self, location: float, exposures: Array, sources: tuple[Source, ...]) -> None:
        self._location = location
        self._terms = [(b, law) for b, law in zip(exposures.tolist(), sources, strict=True) if b]

    @cached_property
    def _generating(self) -> Generating:
        b = np.array([exposure for exposure, _ in self._terms])
        centres, lowest, highest, spreads, orders, lost = np.array(
            [law._generating for _, law in self._terms]
        ).T
        ends = np.sort([lowest / b, highest / b], axis=0)
        centre, spread = self._location + b @ centres, np.linalg.norm(b * spreads)
        lost = np.minimum(b * lost, 0).sum()  # only the lower tail's part is ever needed
        values = centre, ends[0].max(), ends[1].min(), spread, orders.sum(), lost
        return Generating._make(map(float, values))

    def _cgf(self, z: np.ndarray) -> np.ndarray:
        """After the sum's three rows come each source's K', and then each one's K''."""
        b = np.array([exposure for exposure, _ in self._terms])
        values, slopes, bends = np.array([law._cgf(b * z)[:3] for b, law in self._terms]).swapaxes(
            0, 1
        )
        return np.vstack([values.sum(axis=0), b @ slopes, b**2 @ bends, slopes, bends])

    def _cumulant(self, order: int) -> float:
        total = sum(b**order * law._cumulant(order) for b, law in self._terms)
        return self._location * (order == 1) + total

    def _draw(self, n_samples: int, generator: np.random.Generator) -> Array:
        draws = [b * law._draw(n_samples, generator) for b, law in self._terms]
        return np.asarray(self._location + np.sum(draws, axis=0))

    def saved_form(self) -> dict[str, Any]:
        """What a file keeps."""
        return {"location": self._location, "terms": self._terms}

    @classmethod
    def from_saved(cls, **form: Any) -> Self:
        """The law that a file kept."""
        exposures, sources = zip(*form["terms"], strict=True)
        return cls(form["location"], np.array(exposures), sources)

    def __repr__(self) -> str:
        return f"Combination({len(self._terms)} sources)"
