"""Laws, models, measures and rules, by the names that files and the command use."""

import inspect
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, TypeVar

from tailparity._core import checks
from tailparity._core.errors import InputError

Thing = TypeVar("Thing", bound=Callable[..., Any])

_ENTRIES: dict[str, dict[str, Any]] = {"law": {}, "model": {}, "measure": {}, "rule": {}}


def register(kind: str, name: str) -> Callable[[Thing], Thing]:
    """A decorator that makes a class or a function known to saved files or to the command.

    Parameters
    ----------
    kind : {"law", "model", "measure", "rule"}
        A law's class needs a `saved_form`; `save` and `load` then take it. The others become values
        of the command's ``--model``, ``--measure`` and ``--rule``, and get those of its options
        that they have a parameter for.
    name : str

    Returns
    -------
    callable
        It gives back what it is given.

    Raises
    ------
    InputError
        If something else has this name. The same definition may run again, as in a notebook.

    See Also
    --------
    JointLaw, LawEstimator, Measure, RiskProblem : What to build on.
    """
    entries = _ENTRIES[checks.choice(kind, _ENTRIES, "kind")]
    if not isinstance(name, str) or not name:
        raise InputError(f"A {kind} is registered under a word, not {name!r}.")

    def enter(thing: Thing) -> Thing:
        if not callable(thing) or (kind == "law" and not hasattr(thing, "from_saved")):
            raise InputError(f"{thing!r} is no {kind}. Register its class or its function.")
        if name in entries and _origin(entries[name]) != _origin(thing):
            raise InputError(f"There is a {kind} named {name!r} already. Choose another name.")
        entries[name] = thing
        return thing

    return enter


def registered(kind: str) -> Mapping[str, Any]:
    """By name. A layer registers its own when it is imported."""
    return _ENTRIES[kind]


def takes(function: Callable[..., Any], parameter: str) -> bool:
    """Whether it has a parameter of this name."""
    return parameter in inspect.signature(function).parameters


def _origin(thing: Any) -> tuple[object, ...]:
    """Equal for a definition that runs again. Partials of one function differ by their values."""
    if isinstance(thing, partial):
        return _origin(thing.func), repr(thing.args), repr(thing.keywords)
    return thing.__module__, getattr(thing, "__qualname__", type(thing).__qualname__)
