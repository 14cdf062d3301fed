"""Markdown tables, and the folders that a reproduction reads and writes."""

from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple


class Setting(NamedTuple):
    """The folders of the data and of the output."""

    data: Path
    out: Path

    def running(self, name: str) -> dict[str, object]:
        """Return a long backtest's options for workers and its checkpoint."""
        return {"n_jobs": -1, "checkpoint": self.out / "checkpoints" / name}


def markdown(title: str, header: Iterable[str], rows: Iterable[Iterable[object]]) -> str:
    """Return a Markdown table under a heading."""
    lines = [[*header], ["---"] * len([*header]), *rows]
    return f"### {title}\n\n" + "".join(f"| {' | '.join(map(str, line))} |\n" for line in lines)
