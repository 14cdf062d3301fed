"""Checks of single options, and of optional packages.

Each check returns its value in a plain type, or raises an `InputError`. `name` is the option's name
as the user wrote it, for the message.
"""

import importlib
import math
from collections.abc import Collection, Mapping
from difflib import get_close_matches
from numbers import Integral, Real
from typing import Any

import numpy as np

from tailparity._core import limits
from tailparity._core.errors import InputError
from tailparity._core.types import Seed


def number(value: object, name: str) -> float:
    """Require a finite real number."""
    if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
        raise InputError(f"{name} must be a finite number, not {value!r}.")
    return float(value)


def positive(value: object, name: str) -> float:
    """Require a finite number above zero."""
    result = number(value, name)
    if result <= 0:
        raise InputError(f"{name} must be positive, not {result:g}.")
    return result


def count(value: object, name: str) -> int:
    """Require a whole number above zero."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < 1:
        raise InputError(f"{name} must be a whole number of at least 1, not {value!r}.")
    return int(value)


def horizon(value: object, name: str = "horizon") -> int:
    """Require a number of periods that can be simulated."""
    n_periods = count(value, name)
    limits.require(n_periods, limits.HORIZON, "periods", f"Shorten {name}, or resample")
    return n_periods


def flag(value: object, name: str) -> bool:
    """Require True or False, and not merely something that has a truth value."""
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


def choice(
    value: object, choices: Collection[str], name: str, synonyms: Mapping[str, str] | None = None
) -> str:
    """Require one of `choices`. A synonym is refused too, but the message names its choice."""
    if isinstance(value, str) and value in choices:
        return value
    word = str(value).lower()
    if synonyms:
        word = synonyms.get(word, word)
    nearest = get_close_matches(word, choices, n=1)
    hint = f" Did you mean {nearest[0]!r}?" if nearest else ""
    raise InputError(f"Unknown {name} {value!r}. Choose from {', '.join(choices)}.{hint}")


def confidence(level: object) -> float:
    """Require a confidence level, such as 0.99. For 0.01 or 99 the message suggests that."""
    value = number(level, "level")
    if 0.5 < value < 1:
        return value
    if 0 < value < 0.5:  # a tail probability
        meant = 1 - value
    elif 50 < value < 100:  # a percentage
        meant = value / 100
    else:
        meant = 0.95
    raise InputError(
        f"level is the confidence, above 0.5 and below 1, not {value:g}. Did you mean {meant:.10g}?"
    )


def generator(random_state: Seed) -> np.random.Generator:
    """Return a random generator from None, a seed, a generator or NumPy's legacy `RandomState`."""
    if isinstance(random_state, np.random.RandomState):
        return np.random.default_rng(random_state.randint(2**31, size=4))
    try:
        return np.random.default_rng(random_state)
    except (TypeError, ValueError):
        raise InputError(
            f"random_state must be None, a seed of 0 or more or a generator, not {random_state!r}."
        ) from None


def workers(n_jobs: object) -> int:
    """Require a number of worker processes, as joblib counts them: -1 means all cores."""
    if isinstance(n_jobs, bool) or not isinstance(n_jobs, Integral) or n_jobs == 0:
        raise InputError(
            f"n_jobs must be a number of workers, or -1 for all cores, not {n_jobs!r}."
        )
    return int(n_jobs)


def import_extra(module: str, extra: str, purpose: str) -> Any:
    """Import an optional module, or raise an error that says which extra installs it.

    `purpose` begins the message, as "Reading Parquet" does.
    """
    try:
        return importlib.import_module(module)
    except ImportError:
        raise InputError(
            f"{purpose} needs {module.partition('.')[0]}. Install it with the extra: "
            f"pip install 'tailparity[{extra}]'"
        ) from None
