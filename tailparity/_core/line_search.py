"""RENAMED. These names have moved."""

from tailparity._core.optimize import Trial, backtrack

__all__ = ["Trial", "backtrack"]
