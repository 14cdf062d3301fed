"""Checks of single options."""

import math
from collections.abc import Collection, Mapping
from difflib import get_close_matches
from numbers import Integral, Real

import numpy as np

from tailparity._core.errors import InputError
from tailparity._core.types import Seed


def number(value: object, name: str) -> float:
    """A finite real number."""
    if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
        raise InputError(f"{name} must be a finite number, not {value!r}.")
    return float(value)


def positive(value: object, name: str) -> float:
    """A finite number above zero."""
    result = number(value, name)
    if result <= 0:
        raise InputError(f"{name} must be positive, not {result:g}.")
    return result


def count(value: object, name: str) -> int:
    """A whole number above zero."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < 1:
        raise InputError(f"{name} must be a whole number of at least 1, not {value!r}.")
    return int(value)


def flag(value: object, name: str) -> bool:
    """True or False, and not merely something that has a truth value."""
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


def choice(
    value: object, choices: Collection[str], name: str, synonyms: Mapping[str, str] | None = None
) -> str:
    """One of the given words. Synonyms only steer the hint."""
    if isinstance(value, str) and value in choices:
        return value
    word = str(value).lower()
    near = get_close_matches((synonyms or {}).get(word, word), choices, n=1)
    hint = f" Did you mean {near[0]!r}?" if near else ""
    raise InputError(f"Unknown {name} {value!r}. Choose from {', '.join(choices)}.{hint}")


def confidence(level: object) -> float:
    """A confidence level, refusing tail probabilities and percentages with the value meant."""
    value = number(level, "level")
    if 0.5 < value < 1:
        return value
    meant = 1 - value if 0 < value < 0.5 else value / 100 if 50 < value < 100 else 0.95
    raise InputError(
        f"level is the confidence, above 0.5 and below 1, not {value:g}. Did you mean {meant:.10g}?"
    )


def generator(random_state: Seed) -> np.random.Generator:
    """A generator from a seed, a generator or scikit-learn's kind of random state."""
    if isinstance(random_state, np.random.RandomState):
        return np.random.default_rng(random_state.randint(2**31, size=4))
    try:
        return np.random.default_rng(random_state)
    except (TypeError, ValueError):
        raise InputError(
            f"random_state must be None, a seed of 0 or more or a generator, not {random_state!r}."
        ) from None


def workers(n_jobs: object) -> int:
    """A number of processes, as joblib counts them."""
    if isinstance(n_jobs, bool) or not isinstance(n_jobs, Integral) or n_jobs == 0:
        raise InputError(
            f"n_jobs must be a number of workers, or -1 for all cores, not {n_jobs!r}."
        )
    return int(n_jobs)
