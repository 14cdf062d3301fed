"""What a forecast knows of its own estimation, which matters to whoever optimizes under it.

Where prices lag, part of the next period's mean is a catch-up: Tokyo will follow what New York has
done since Tokyo closed. A holder will see that return, so it belongs in a forecast of risk. But no
one can still trade at the stale price, so it must not guide the choice of weights.
"""

from copy import copy
from typing import TypeVar

from tailparity._core.types import Array
from tailparity.distributions.joint._base import Estimation, JointLaw

Law = TypeVar("Law", bound=JointLaw)


def with_estimation(law: Law, n_rows: int, catch_up: Array | None) -> Law:
    """Return an equal law that records its rows, and the catch-up that its mean includes."""
    recorded = copy(law)
    recorded._estimation = Estimation(n_rows, catch_up)
    return recorded


def get_estimation(law: JointLaw) -> Estimation | None:
    """Return what `with_estimation` recorded, if anything."""
    return law._estimation


def without_catch_up(law: JointLaw) -> JointLaw:
    """Return the law of the returns that one can earn by trading now."""
    if law._estimation is None or law._estimation.catch_up is None:
        return law
    return law._shifted(-law._estimation.catch_up)
