"""Laws, models, measures and rules, by the names that files and the command use."""

import inspect
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, TypeVar

from tailparity._core import checks
from tailparity._core.errors import InputError

Definition = TypeVar("Definition", bound=Callable[..., Any])

_ENTRIES: dict[str, dict[str, Any]] = {"law": {}, "model": {}, "measure": {}, "rule": {}}


def register(kind: str, name: str) -> Callable[[Definition], Definition]:
    """Return a decorator that makes a class or a function known to saved files or the command.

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
        The decorator, which returns the class or function unchanged.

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

    def decorate(definition: Definition) -> Definition:
        if not callable(definition) or (kind == "law" and not hasattr(definition, "from_saved")):
            raise InputError(f"{definition!r} is no {kind}. Register its class or its function.")
        if name in entries and _origin(entries[name]) != _origin(definition):
            raise InputError(f"There is a {kind} named {name!r} already. Choose another name.")
        entries[name] = definition
        return definition

    return decorate


def registry_entries(kind: str) -> Mapping[str, Any]:
    """Return all that is registered of one kind, by name. A layer adds its own on import."""
    return _ENTRIES[kind]


def has_parameter(function: Callable[..., Any], parameter: str) -> bool:
    """Return whether a function or a constructor has a parameter of this name."""
    return parameter in inspect.signature(function).parameters


def _origin(definition: Any) -> tuple[object, ...]:
    """Return a key that stays the same when a definition is run again, as in a notebook."""
    if isinstance(definition, partial):
        return _origin(definition.func), repr(definition.args), repr(definition.keywords)
    return definition.__module__, getattr(definition, "__qualname__", type(definition).__qualname__)
