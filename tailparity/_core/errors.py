"""The package's errors, its warnings (one class for each cause), and how warnings are given."""

import contextlib
import functools
import inspect
import warnings
from collections.abc import Iterator
from contextvars import ContextVar
from pathlib import Path

import pandas as pd


class TailparityError(Exception):
    """Base class of every error that tailparity raises on purpose."""


class InputError(TailparityError, ValueError):
    """Data or an option cannot be used. The message names it and the remedy."""


class NoSolutionError(TailparityError):
    """The requested portfolio does not exist, or could not be verified.

    Attributes
    ----------
    portfolio : pandas.Series or None
        A long-only mix that has no risk, when that is the reason.
    """

    def __init__(self, message: str, *, portfolio: pd.Series | None = None) -> None:
        super().__init__(message)
        self.portfolio = portfolio


class TailparityWarning(UserWarning):
    """Base class of every warning that tailparity gives."""


class BacktestWarning(TailparityWarning):
    """Some windows of a backtest failed, or gaps in the data bear on its result."""


class BoundWarning(TailparityWarning):
    """A fit reached a bound that keeps its variance or its likelihood finite."""


class ConvergenceWarning(TailparityWarning):
    """A fit ended before it met its stopping rule."""


class DoubtfulResultWarning(TailparityWarning):
    """A result follows from its inputs, but rests on too little, or on a likely slip of units."""


class ExpansionWarning(TailparityWarning):
    """A modified VaR or ES was taken where its expansion is not valid."""


class GaussianSourceWarning(TailparityWarning):
    """Independent components are so nearly normal that they cannot be told apart."""


class HolidayWarning(TailparityWarning):
    """Rows in which no asset moved were left out of a fit."""


class MeanWarning(TailparityWarning):
    """An answer rests on a mean that the sample does not bear out."""


class MomentWarning(TailparityWarning):
    """A moment of a law does not exist."""


class OverlapWarning(TailparityWarning):
    """Two tables share few of their dates."""


class SuspectDataWarning(TailparityWarning):
    """A value was used as given, but looks like a fault in the data."""


_Caught = list[tuple[type[Warning], str]]
_COLLECTOR: ContextVar[_Caught | None] = ContextVar("collector", default=None)
_INTERNAL_PATHS = Path(__file__).parents[1], Path(contextlib.__file__), Path(functools.__file__)


@contextlib.contextmanager
def collect_warnings() -> Iterator[_Caught]:
    """Collect this package's warnings as (category, message), instead of showing them.

    Unlike `warnings.catch_warnings`, this is safe in threads.
    """
    caught: _Caught = []
    token = _COLLECTOR.set(caught)
    try:
        yield caught
    finally:
        _COLLECTOR.reset(token)


def warn(message: str, category: type[Warning]) -> None:
    """Give a warning that points at the nearest caller outside the package and its decorators."""
    caught = _COLLECTOR.get()
    if caught is not None:
        caught.append((category, message))
        return
    frame = inspect.currentframe()
    stacklevel = 1
    while frame is not None and _is_internal(Path(frame.f_code.co_filename)):
        frame = frame.f_back
        stacklevel += 1
    warnings.warn(message, category, stacklevel=stacklevel)


def _is_internal(file: Path) -> bool:
    """Return whether a source file is this package's, or that of a decorator which it uses."""
    return any(file.is_relative_to(path) for path in _INTERNAL_PATHS)
