"""Errors, and one warning class per cause."""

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


@contextlib.contextmanager
def collected_warnings() -> Iterator[_Caught]:
    """Keep this package's warnings in a list. Unlike a filter, it is safe in threads."""
    caught: _Caught = []
    token = _COLLECTOR.set(caught)
    try:
        yield caught
    finally:
        _COLLECTOR.reset(token)


def warn(message: str, category: type[Warning]) -> None:
    """Give a warning that points at the nearest caller outside the package and its decorators."""
    if (caught := _COLLECTOR.get()) is not None:
        caught.append((category, message))
        return
    passed = Path(__file__).parents[1], Path(contextlib.__file__), Path(functools.__file__)
    frame, depth = inspect.currentframe(), 1
    while frame is not None and any(map(Path(frame.f_code.co_filename).is_relative_to, passed)):
        frame, depth = frame.f_back, depth + 1
    warnings.warn(message, category, stacklevel=depth)
