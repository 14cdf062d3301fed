"""Settings as the checksum `settings` of a checkpoint has them, which is without some state.

It recognizes the checkpoints that have no checksum `state`.
"""

import hashlib
import inspect
import re
from collections.abc import Mapping
from dataclasses import fields, is_dataclass
from functools import partial
from types import CodeType, FunctionType, MethodType
from typing import Any

import numpy as np
import pandas as pd

from tailparity._core.labels import show
from tailparity.allocation import Measure


def described(value: Any) -> Any:
    """Plain data for the checksum. Defaults are left out. This must never change."""
    if isinstance(value, pd.Series | pd.DataFrame):
        return [described(value.to_numpy()), *([*map(show, axis)] for axis in value.axes)]
    if isinstance(value, np.ndarray) and value.dtype.kind in "fiub":
        cells = np.where(np.isnan(value), np.nan, value).astype("<f8")
        return [value.shape, hashlib.sha256(cells.tobytes()).hexdigest()]
    if isinstance(value, Mapping):
        return [[show(key), described(item)] for key, item in value.items()]
    if isinstance(value, list | tuple | np.ndarray | pd.Index):
        return [*map(described, value)]
    if isinstance(value, partial):
        return described([value.func, value.args, dict(sorted(value.keywords.items()))])
    if isinstance(value, FunctionType | CodeType):
        return _function(value)
    if isinstance(value, MethodType):
        return described([value.__func__, value.__self__])
    if hasattr(value, "get_params") or is_dataclass(value):
        defaults = inspect.signature(type(value)).parameters
        names = [x.name for x in fields(value)] if is_dataclass(value) else sorted(defaults)
        given = {name: described(getattr(value, name)) for name in names if name in defaults}
        return [
            type(value).__name__,
            [x for x in given.items() if x[1] != described(defaults[x[0]].default)],
        ]
    if isinstance(value, Measure):  # a user's, whose state is all that it has set
        return [type(value).__name__, described(vars(value))]
    if hasattr(value, "loadings"):
        return described(value.loadings)
    if isinstance(value, set | frozenset):
        return sorted(map(repr, value))
    return _other(value)


def _other(value: Any) -> Any:
    """A user's plain object by its state, and by its code if it is called; the rest by its repr."""
    kind: Any = type(value)
    if hasattr(value, "__dict__") and kind.__repr__ is object.__repr__:
        return described([kind.__name__, vars(value), kind.__call__ if callable(value) else None])
    text = repr(value.item() if isinstance(value, np.generic) else value)
    return re.sub(r"( at|, id:) 0x[\da-fA-F]+", "", text)


def _function(value: FunctionType | CodeType) -> Any:
    """One of this package by name. A user's by its code and by the values that it closes over."""
    if isinstance(value, CodeType):
        return [value.co_code.hex(), value.co_names, described(value.co_consts)]
    if value.__module__.startswith("tailparity."):
        return value.__name__
    cells = [cell.cell_contents for cell in value.__closure__ or ()]
    return described([value.__code__, value.__defaults__, [x for x in cells if x is not value]])
