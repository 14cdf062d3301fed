"""What a long computation is doing, for whoever shows it. With no listener, nothing happens."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_LISTENER: ContextVar[Callable[[str], None] | None] = ContextVar("listener", default=None)


@contextmanager
def told_to(listener: Callable[[str], None] | None) -> Iterator[None]:
    """Send this thread's news to a listener, or with None to nobody."""
    token = _LISTENER.set(listener)
    try:
        yield
    finally:
        _LISTENER.reset(token)


def tell(news: str) -> None:
    """Say, in a few words, how far the work has come."""
    listener = _LISTENER.get()
    if listener:
        listener(news)
