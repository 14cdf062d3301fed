"""RENAMED. These names have moved."""

from tailparity._core.checks import import_extra

require = import_extra

__all__ = ["require"]
