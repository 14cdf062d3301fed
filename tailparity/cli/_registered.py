"""From a registered name and the command's options to a model, a measure or a rule."""

import inspect
from collections.abc import Collection, Mapping
from functools import partial
from importlib.metadata import entry_points
from typing import Any, NamedTuple

import tailparity as tp
import tailparity.allocation
import tailparity.estimators  # these two register the built-in names
from tailparity._core import checks
from tailparity._core.registry import registered, takes

_SYNONYMS = {"mixedts": "ica", "garch": "comfort", "cvar": "es", "vol": "volatility"}
_SYNONYMS |= {"max-sharpe": "max-ratio", "sharpe": "max-ratio", "hrp": "hierarchical"}
_MOST_OWNERS = 3  # to name in a message


class Option(NamedTuple):
    """What the command has for one parameter. A value of None or False was not given."""

    flag: str
    value: Any


def load_extensions() -> None:
    """Import the modules that installed packages list as entry points in the group tailparity."""
    for entry in entry_points(group="tailparity"):
        entry.load()


def named(kind: str, name: str) -> Any:
    """What is registered under this name."""
    if name not in registered(kind):
        load_extensions()
    return registered(kind)[checks.choice(name, sorted(registered(kind)), kind, _SYNONYMS)]


def with_options(
    kind: str,
    name: str,
    options: Mapping[str, Option],
    standing: Mapping[str, Any],
    later: Collection[str] = (),
) -> "partial[Any]":
    """With the options that it has parameters for. Any other that was given is refused.

    The `standing` values, by parameter, go to whatever takes them and is not told otherwise.
    The parameters that are filled `later` need no option.
    """
    thing = named(kind, name)
    parameters = inspect.signature(thing).parameters
    keywords = {key: value for key, value in standing.items() if key in parameters}
    for key, (flag, value) in options.items():
        given = value is not None and value is not False
        if key not in parameters:
            if given:
                raise tp.InputError(
                    f"{flag} needs {_owners(kind, name, key)}. Use that, or drop it."
                )
        elif given:
            keywords[key] = value
        elif parameters[key].default is inspect.Parameter.empty:
            raise tp.InputError(f"--{kind} {name} needs {flag}.")
        else:
            keywords.setdefault(key, parameters[key].default)
    given_later = 2 if kind == "rule" else 0  # the law and the measure
    unset = [x for key, x in parameters.items() if key not in (*keywords, *later)][given_later:]
    for x in unset:
        if x.default is x.empty and x.kind not in (x.VAR_POSITIONAL, x.VAR_KEYWORD):
            raise tp.InputError(
                f"--{kind} {name} needs {x.name}, for which the command has no option. "
                "Give that parameter a default."
            )
    return partial(thing, **keywords)


def _owners(kind: str, name: str, parameter: str) -> str:
    """Those that take the parameter: a variant of this name first, then the shortest names."""
    owners = [x for x, thing in registered(kind).items() if takes(thing, parameter)]
    owners.sort(key=lambda x: (not x.endswith(f"-{name}"), len(x), x))
    others = " or the like" if len(owners) > _MOST_OWNERS else ""
    return f"--{kind} {(', ' if others else ' or ').join(owners[:_MOST_OWNERS])}{others}"
