"""Nested parameters, in scikit-learn's notation, for the parts of a strategy that are immutable.

A measure and constraints are changed by making them anew, and a rule by `functools.partial`.
"""

import inspect
from collections.abc import Mapping
from functools import partial
from typing import Any

from tailparity._core import labels
from tailparity._core.errors import InputError
from tailparity.allocation import Constraints, Measure


def list_parameters(part: Any) -> dict[str, Any]:
    """Return a part's arguments, with those of its own parts under names such as ``a__b``."""
    parameters = _read_arguments(part)
    for name, value in list(parameters.items()):
        parameters |= {f"{name}__{key}": x for key, x in list_parameters(value).items()}
    return parameters


def with_parameters(part: Any, changes: Mapping[str, Any], path: str) -> Any:
    """Return a copy of a part with these parameters changed. `path` names the part in errors."""
    if part is None and path.endswith("constraints"):
        part = Constraints()
    arguments = _read_arguments(part)
    names = dict.fromkeys(key.partition("__")[0] for key in changes)
    unknown = [name for name in names if name not in arguments]
    if unknown:
        raise InputError(
            f"{path} has no parameter {labels.listing(unknown)}. It has "
            f"{labels.listing(arguments, 20) or 'none'}."
        )
    changed = {}
    for name in names:
        changed[name] = changes.get(name, arguments[name])
        nested = select_nested(changes, name)
        if nested:
            changed[name] = with_parameters(changed[name], nested, f"{path}__{name}")
    if isinstance(part, Measure | Constraints):
        return type(part)(**arguments | changed)
    return partial(part, **changed)


def select_nested(parameters: Mapping[str, Any], name: str) -> dict[str, Any]:
    """Return the parameters that belong to the part of this name, without their prefix."""
    prefix = f"{name}__"
    return {key.removeprefix(prefix): x for key, x in parameters.items() if key.startswith(prefix)}


def _read_arguments(part: Any) -> dict[str, Any]:
    """Return the constructor's arguments of a measure or of constraints, or a rule's options.

    An option that a rule requires, and has not been given, is None.
    """
    if isinstance(part, Measure | Constraints):
        names = inspect.signature(type(part)).parameters
        return {name: getattr(part, name) for name in names if hasattr(part, name)}
    if not (isinstance(part, partial) or inspect.isfunction(part)):
        return {}
    options = list(inspect.signature(part).parameters.values())[2:]  # after the law and the measure
    defaults = {
        option.name: None if option.default is option.empty else option.default
        for option in options
        if option.kind not in (option.VAR_POSITIONAL, option.VAR_KEYWORD)
    }
    return defaults | getattr(part, "keywords", {})
