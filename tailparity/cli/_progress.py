"""Lines on standard error that say what a slow command is waiting for."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache

from tailparity._core import jit, progress

_FIRST_LINE = 3.0  # seconds of silence
_GROWTH = 1.4  # of the time passed from one line to the next, so that an hour takes 20 lines
_COMPILING = "Compiling numerical code. This takes a few seconds, in the first run only."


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

    say_once = cache(say)
    with jit.on_compilation(lambda: say_once(_COMPILING)), progress.report_to(listen):
        yield
