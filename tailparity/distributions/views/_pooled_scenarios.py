"""Views as conditions on the probabilities of scenarios, which may be smoothed."""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from tailparity._core.types import Array
from tailparity.distributions.joint._empirical import Empirical
from tailparity.distributions.joint._smoothed import Smoothed
from tailparity.distributions.univariate._mixture import STRETCHES, masses_of, normal_density
from tailparity.distributions.views._statements import View
from tailparity.distributions.views._tilting import reweighted

_MOST_ROUNDS = 100
_MET = 1e-9  # of an ES


class _Outcomes(NamedTuple):
    """A portfolio in each scenario: its mean there, and any noise, indexed [stretch, scenario]."""

    means: Array
    widths: Array | None = None
    chances: Array | float = 1.0

    @classmethod
    def of(cls, law: Empirical | Smoothed, weights: Array) -> "_Outcomes":
        if isinstance(law, Empirical):
            return cls(law._returns @ weights)
        held = law.portfolio_law(weights)
        chances = masses_of(np.ones(len(held._centers)), law._chances)
        return cls(held._centers, held._width * STRETCHES[:, None], chances)

    def _averaged(self, values: Array) -> Array:
        return np.asarray((values * self.chances).sum(axis=0))

    def squares(self, centre: float) -> Array:
        """The mean squared distance from it."""
        noise = 0 if self.widths is None else self._averaged(self.widths**2)
        return (self.means - centre) ** 2 + noise

    def chance_of(self, loss: float) -> Array:
        """That of this loss or more."""
        if self.widths is None:
            return (self.means <= -loss).astype(float)
        return self._averaged(ndtr((-loss - self.means) / self.widths))

    def beyond(self, loss: float) -> Array:
        """The mean of what is lost beyond this."""
        gaps = -loss - self.means
        if self.widths is None:
            return np.maximum(gaps, 0)
        scores = gaps / self.widths
        return self._averaged(gaps * ndtr(scores) + self.widths * normal_density(scores))


def pooled(
    law: Empirical | Smoothed, views: list[View], centres: list[float]
) -> Empirical | Smoothed | None:
    """Under views that are sure. One on volatility is about its place in `centres`.

    ES is the least of v + E[max(loss - v, 0)] / p, which it takes at the VaR. So a view on it is a
    linear one for a given v, and v is moved to the VaR until that stays.
    """
    outcomes = [_Outcomes.of(law, view.weights) for view in views]
    every = [*zip(views, outcomes, centres, strict=True)]
    fixed = [(_feature(*x), x[0].side) for x in every if x[0].statistic != "es"]
    tails = [(view, held) for view, held, _ in every if view.statistic == "es"]
    anchors = [_first_anchor(law, view) for view, _ in tails]
    for _ in range(_MOST_ROUNDS):
        cuts = [
            (v + held.beyond(v) / view.p - view.value, view.side)
            for v, (view, held) in zip(anchors, tails, strict=True)
        ]
        features, sides = map(np.array, zip(*fixed, *cuts, strict=True))
        probabilities = reweighted(law._probabilities, features, sides)
        if probabilities is None:
            return None
        found = _with(law, probabilities)
        laws = [found.portfolio_law(view.weights) for view, _ in tails]
        gaps = [
            view.value + cut @ probabilities - held._shortfall(view.p)
            for (view, _), (cut, _), held in zip(tails, cuts, laws, strict=True)
        ]
        if all(gap <= _MET * abs(view.value) for gap, (view, _) in zip(gaps, tails, strict=True)):
            return found
        anchors = [-held.ppf(view.p) for held, (view, _) in zip(laws, tails, strict=True)]
        fixed += [(cut, 1) for cut, side in cuts if side >= 0]  # a floor on ES holds for every v
    return None


def _feature(view: View, held: _Outcomes, centre: float) -> Array:
    """Its mean is zero where the statistic has the view's value, and rises with the statistic."""
    if view.statistic == "volatility":
        return held.squares(centre) - view.value**2
    return (
        held.means - view.value if view.statistic == "mean" else held.chance_of(view.value) - view.p
    )


def _first_anchor(law: Empirical | Smoothed, view: View) -> float:
    """The prior's VaR, moved down with the ES if that is to fall."""
    held = law.portfolio_law(view.weights)
    var, es, middle = -held.ppf(view.p), held._shortfall(view.p), -held.ppf(0.5)
    share = (view.value - middle) / (es - middle) if view.value < es > middle else 1
    return float(middle + share * (var - middle) if view.side <= 0 else var)


def _with(law: Empirical | Smoothed, probabilities: Array) -> Empirical | Smoothed:
    form = law.saved_form() | {"probabilities": probabilities}
    if isinstance(law, Smoothed):
        shift = probabilities @ law._centers
        form |= {"mu": law._mu + shift, "centers": law._centers - shift}
    return law.from_saved(**form)
