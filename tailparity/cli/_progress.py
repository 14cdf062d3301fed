"""Lines on standard error that say what a slow command is waiting for."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from numba.core import event

from tailparity._core import progress

_FIRST_LINE = 3.0  # seconds of silence
_GROWTH = 1.4  # of the time passed from one line to the next, so that an hour takes 20 lines
_COMPILING = "Compiling numerical code. This takes a few seconds, in the first run only."


class _Compilation(event.Listener):
    def __init__(self, say: Callable[[str], None]) -> None:
        self._say, self._said = say, False

    def on_start(self, event: Any) -> None:
        if not self._said:
            self._say(_COMPILING)
        self._said = True

    def on_end(self, event: Any) -> None:
        pass


@contextmanager
def shown(say: Callable[[str], None]) -> Iterator[None]:
    """Say once that code is being compiled, and now and then how far a long fit has come."""
    start, due = time.monotonic(), _FIRST_LINE

    def listen(news: str) -> None:
        nonlocal due
        passed = time.monotonic() - start
        if passed >= due:
            due = max(passed + _FIRST_LINE, _GROWTH * passed)
            say(f"After {passed:.0f} s: {news}")

    compiling: Any = event.install_listener
    with compiling("numba:compile", _Compilation(say)), progress.told_to(listen):
        yield
