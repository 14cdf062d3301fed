"""Messages on how far a long computation has come. Without a listener they are dropped."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_LISTENER: ContextVar[Callable[[str], None] | None] = ContextVar("listener", default=None)


@contextmanager
def report_to(listener: Callable[[str], None] | None) -> Iterator[None]:
    """Send this thread's progress messages to `listener`. None silences them."""
    token = _LISTENER.set(listener)
    try:
        yield
    finally:
        _LISTENER.reset(token)


def report(message: str) -> None:
    """Say, in a few words, how far the work has come."""
    listener = _LISTENER.get()
    if listener:
        listener(message)
