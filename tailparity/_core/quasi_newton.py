"""RENAMED. These names have moved."""

from tailparity._core.optimize import lbfgs_direction

corrected_step = lbfgs_direction

__all__ = ["corrected_step"]
