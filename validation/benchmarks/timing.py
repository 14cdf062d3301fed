"""Time and memory, and the rows of the benchmark table."""

import re
import statistics
import time
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np

import tailparity as tp

ES = tp.ExpectedShortfall(0.95)


class Row(NamedTuple):
    """One line of the table. `met` is None where there is no target."""

    work: str
    measured: str
    target: str = ""
    met: bool | None = None


def seconds(work: Callable[[], object]) -> float:
    """Return the seconds that one call takes."""
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def race(*works: Callable[[], object], rounds: int = 60) -> list[float]:
    """Return the median seconds of each call. They take turns, each timed after an untimed run."""
    times: list[list[float]] = [[] for _ in works]
    for _ in range(rounds):
        for work, record in zip(works, times, strict=True):
            work()
            record.append(seconds(work))
    return [statistics.median(record) for record in times]


def share_error(law: object, weights: np.ndarray, measure: object) -> float:
    """Return the largest gap between a risk share and 1/n, relative to 1/n."""
    shares = tp.risk_contributions(law, weights, measure).shares
    return float((shares * len(shares) - 1).abs().max())


def faster(work: str, ours: float, peers: dict[str, float], least: float, more: str = "") -> Row:
    """Return a row whose target is to be `least` times faster than the fastest peer."""
    ratios = ", ".join(
        f"{peer / ours:.3g} times faster than {name}" for name, peer in peers.items()
    )
    met = min(peers.values()) / ours >= least
    return Row(work, f"{ours * 1e3:.3g} ms, {ratios}{more}", f"at least {least} times", met)


def peak_megabytes() -> float:
    """Return this process's peak memory from /proc, since `getrusage` would report the parent's."""
    return int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0]) * 1024 / 1e6
