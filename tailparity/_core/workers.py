"""RENAMED. These names have moved."""

from tailparity._core.parallel import worker_pool

workers = worker_pool

__all__ = ["workers"]
