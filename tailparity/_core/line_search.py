"""The one line search, which every solver and every fit uses."""

import math
from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

Place = TypeVar("Place")

_SUFFICIENT = 1e-4  # Armijo's share of the promised gain that a step must deliver
_MOST_TRIALS = 45  # enough halvings to lose a step in the rounding of its start
_BLIND_CUT = 0.3  # for a trial that says nothing of the function


class Trial(NamedTuple, Generic[Place]):
    """Where a step leads, what it gains, and what the slope at its start promised."""

    place: Place
    gain: float
    promise: float


def backtrack(
    attempt: Callable[[float], Trial[Place] | None], *, noise: float = 0, negligible: float = 0
) -> Place | None:
    """The first trial that gains enough, from a length of 1 down.

    `attempt` gives None where the function is not defined. A loss below `noise` is put down to
    rounding, and a promise below `negligible` ends the search with nothing.
    """
    length = 1.0
    for _ in range(_MOST_TRIALS):
        trial = attempt(length)
        if trial is None or math.isnan(trial.gain):
            length *= _BLIND_CUT
            continue
        place, gain, promise = trial
        if gain + noise > _SUFFICIENT * promise:
            return place
        if promise <= negligible:
            return None
        peak = promise / (promise - gain) / 2  # of the parabola with that slope and that gain
        length *= max(peak, 0.1)
    return None
