"""What says how a report was made: the code's own checksum, and options as plain data."""

import hashlib
from collections.abc import Mapping
from functools import cache
from numbers import Integral, Real
from pathlib import Path
from typing import Any

import pandas as pd

from tailparity._core import labels


@cache
def fingerprint_source() -> str:
    """Return a checksum of the package's source, which tells apart two builds of one version."""
    package = Path(__file__).parents[1]
    digest = hashlib.sha256()
    for name in sorted(x.relative_to(package).as_posix() for x in package.rglob("*.py")):
        digest.update((package / name).read_bytes().replace(b"\r\n", b"\n"))
    return digest.hexdigest()[:12]


def to_plain(option: Any) -> Any:
    """Return an option as the dicts, lists, numbers and text that JSON can hold."""
    if option is None or isinstance(option, bool | str):
        return option
    if isinstance(option, Real):
        return int(option) if isinstance(option, Integral) else float(option)
    if isinstance(option, Mapping | pd.Series):
        return {labels.show(key): to_plain(value) for key, value in option.items()}
    if isinstance(option, list | tuple | pd.Index):
        return [*map(to_plain, option)]
    return labels.show(option)
