"""The direction of limited-memory BFGS, for searches that have a better start than the identity."""

from collections.abc import Callable, Reversible, Sequence

import numpy as np

from tailparity._core.types import Array


def corrected_step(
    gradient: Array,
    pairs: Reversible[tuple[Array, Array]],
    first_guess: Callable[[Array], Array],
    held: np.ndarray | Sequence[int] = (),
) -> Array:
    """The uphill step of `first_guess`, corrected by the two-loop recursion.

    Each pair is an earlier move, and the gradient's fall over it. The `held` coordinates stay.
    """
    held, rest, used = np.asarray(held, int), gradient.copy(), []
    rest[held] = 0
    for move, bend in reversed(pairs):
        curvature = move @ bend - move[held] @ bend[held]
        if curvature > 0:
            share = move @ rest / curvature
            rest -= share * bend
            rest[held] = 0
            used.append((move, bend, curvature, share))
    step = first_guess(rest)
    for move, bend, curvature, share in reversed(used):
        step += (share - bend @ step / curvature) * move
        step[held] = 0
    return step
