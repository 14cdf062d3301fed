"""A program with a risk over scenarios, of which only the worst are needed."""

import numpy as np

from tailparity._core.types import Array
from tailparity.allocation._solvers.interior import ACCEPTED, Program, solve
from tailparity.allocation.constraints._shapes import Polyhedron
from tailparity.distributions import Envelope, StructuredRisk

_MANY = 20_000  # scenarios, above which a sample of them is solved first
_TAILS = 3  # how many times the tail's probability is tried first
_MOST_LEFT_OUT = 1e-11  # the share of the risk that scenarios which were left out may add
_NEARLY_ALL = 0.6  # with this share of the scenarios in use, leaving the rest out saves little


def solve_with(
    kinked: StructuredRisk | None, program: Program, shape: Polyhedron, start: Array
) -> tuple[Array, Array, float]:
    """Add a piecewise linear risk to the objective, and solve.

    It gives the weights, that risk's gradient as the multipliers split it, and the solver's error.
    The worst scenarios are tried alone, and others are added until none that is left out matters.
    """
    if kinked is None:
        x, _, error = solve(program, shape, start)
        return x, np.zeros(len(x)), error
    program, envelopes = (
        program._replace(linear=program.linear - kinked.location),
        kinked.envelopes(),
    )
    rough = _sampled(envelopes, program, shape, start) if program.budgets is None else start
    used = [_near_tail(envelope, rough) for envelope in envelopes]
    while True:
        whole = np.concatenate(used).mean() > _NEARLY_ALL
        parts = envelopes if whole else [*map(_some, envelopes, used)]
        x, emphasis, error = solve(program._replace(envelopes=parts), shape, start)
        gradient = -kinked.location
        edges = np.cumsum([len(part.caps) for part in parts])[:-1]
        for part, q in zip(parts, np.split(emphasis, edges), strict=True):
            gradient -= (q / q.sum() if part.normalized else q) @ part.returns
        solved = error < ACCEPTED
        if whole or (solved and kinked(x).value - x @ gradient < _MOST_LEFT_OUT * program.unit):
            return x, gradient, error
        more = [mask | _near_tail(each, x) for mask, each in zip(used, envelopes, strict=True)]
        grown = np.concatenate(more).sum() > np.concatenate(used).sum()
        used = more if solved and grown else [np.ones_like(mask) for mask in used]


def _sampled(envelopes: list[Envelope], program: Program, shape: Polyhedron, start: Array) -> Array:
    """A sample's solution shows which scenarios will matter far better than the start does."""
    if not all(_is_of_tail(envelope) and len(envelope.caps) > _MANY for envelope in envelopes):
        return start
    samples = [*map(_thinned, envelopes)]
    rough, used = start, [np.zeros(len(sample.caps), dtype=bool) for sample in samples]
    for _ in range(2):  # the first answer hides its losses in the scenarios that it was not shown
        used = [mask | _near_tail(each, rough) for mask, each in zip(used, samples, strict=True)]
        found = solve(program._replace(envelopes=[*map(_some, samples, used)]), shape, start)
        rough = found.x if found.error < ACCEPTED else rough
    return rough


def _thinned(envelope: Envelope) -> Envelope:
    stride = len(envelope.caps) // (_MANY // 2)
    sample = _some(envelope, np.arange(0, len(envelope.caps), stride))
    return sample._replace(caps=stride * sample.caps)


def _some(envelope: Envelope, kept: np.ndarray) -> Envelope:
    return envelope._replace(returns=envelope.returns[kept], caps=envelope.caps[kept])


def _is_of_tail(envelope: Envelope) -> bool:
    """Half of the scenarios count in a deviation, and all under a limit on entropy."""
    return envelope.normalized and envelope.prior is None


def _near_tail(envelope: Envelope, weights: Array) -> np.ndarray:
    if not _is_of_tail(envelope):
        return np.ones(len(envelope.caps), dtype=bool)
    order = np.argsort(envelope.returns @ weights)
    count = np.searchsorted(np.cumsum(envelope.caps[order]), _TAILS) + len(weights) + 10
    return np.bincount(order[:count], minlength=len(order)) > 0
