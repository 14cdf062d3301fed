"""Packages that only some users install."""

import importlib
from typing import Any

from tailparity._core.errors import InputError


def require(module: str, extra: str, purpose: str) -> Any:
    """The module, or an error that gives the command to install it."""
    try:
        return importlib.import_module(module)
    except ImportError:
        raise InputError(
            f"{purpose} needs {module.partition('.')[0]}. Install it with the extra: "
            f"pip install 'tailparity[{extra}]'"
        ) from None
