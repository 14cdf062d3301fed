"""Sizes past which work is refused before it starts. docs/reference/limits.md lists them."""

from tailparity._core.errors import InputError

FILE_BYTES = 400_000_000  # also after decompression
FILE_CELLS = 25_000_000
ASSETS = 10_000  # a covariance matrix of 800 MB
COMFORT_ASSETS = 1_000
ICA_ASSETS = 1_000
DRAWN_CELLS = 200_000_000  # scenarios times assets
HORIZON = 10_000
FRONTIER_POINTS = 10_000


def require(size: int, most: int, what: str, remedy: str) -> None:
    """Refuse a `size` above `most`. `what` names the things counted, such as "assets"."""
    if size > most:
        raise InputError(f"{size:,} {what} are more than the limit of {most:,}. {remedy}.")


def require_file_cells(size: int) -> None:
    """Refuse a file with too many cells, counting the empty ones."""
    require(size, FILE_CELLS, "cells", "Split the file, or drop columns")


def require_draws(n_rows: int, n_assets: int, option: str) -> None:
    """Refuse too large a table of simulated returns. `option` is the one that sets `n_rows`."""
    require(n_rows * n_assets, DRAWN_CELLS, "simulated returns", f"Lower {option}")
