"""RENAMED. These names have moved."""

from tailparity._core.jit import compiled, in_place, inner, inner_simd
from tailparity._core.parallel import threads_for

summing = inner_simd

__all__ = ["compiled", "in_place", "inner", "summing", "threads_for"]
