"""Compilation and large jobs, each in a process of its own."""

import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

from benchmarks.timing import Row


def large_jobs(prices: Path) -> Iterator[Row]:
    """Measure compilation, and large jobs' time and memory, from a cache that starts empty."""
    script = Path(__file__).with_name("one_job.py")
    with tempfile.TemporaryDirectory() as cache:

        def run(job: str, cache: str = cache) -> list[float]:
            environment = {**os.environ, "NUMBA_CACHE_DIR": cache, "OPENBLAS_NUM_THREADS": "1"}
            command = [sys.executable, "-W", "ignore", script, job, prices]
            return [*map(float, subprocess.check_output(command, env=environment).split())]

        def row(work: str, job: str, most: int) -> Row:
            _, peak, seconds = run(job)
            measured = f"{seconds:.3g} s; process peak {peak:.0f} MB"
            return Row(work, measured, f"under {most} MB", peak < most)

        first = run("compile")[0]
        second = run("compile")[0]
        measured = f"{first:.1f} s in the first run, {second:.1f} s in the second"
        work = "Compilation for GH, COMFORT, MixedTS and parity"
        yield Row(work, measured, "under 15 s, once", first < 15 and second == 0)
        for job in ("book", "demo --model filtered", "demo"):
            with tempfile.TemporaryDirectory() as empty:
                measured = f"{run(job, empty)[0]:.1f} s"
            yield Row(f"Compilation in the first run of `tailparity {job}`", measured)
        yield row("Skewed NIG fit and ES parity, 1439 x 471", "nig", 500)
        yield row("COMFORT NIG fit and ES parity, 1439 x 471", "comfort", 2000)
        yield row("Modified ES parity, 471 assets, 2015 to 2019", "modified", 300)
        yield row("Scenario ES parity, 100,000 x 100", "parity 100000", 1000)
        yield row("Minimum scenario ES, 100,000 x 100", "minimum 100000", 1000)
        for rule in ("parity", "minimum"):
            small, large = (run(f"{rule} {rows}")[2] for rows in (10_000, 100_000))
            work = f"Scenario ES {rule}, 100,000 against 10,000 scenarios"
            yield Row(work, f"{large / small:.1f} times as long", "at most 13", large / small <= 13)


def growth() -> Iterator[Row]:
    """Measure each job at the usual size, with ten times the rows, and with 300 and 2000 assets."""
    script = Path(__file__).with_name("one_size.py")
    environment = {**os.environ, "OPENBLAS_NUM_THREADS": "1"}
    models = "filtered", "gaussian", "nig", "skewed", "empirical", "comfort", "ica"
    for job in ("read", *models, "forecast"):
        sizes = ["1000 30", "10000 30", "1000 300", "3000 2000"]
        cells = []
        for size in sizes[: 3 if job in ("comfort", "ica", "forecast") else 4]:
            command = [sys.executable, "-W", "ignore", script, job, *size.split()]
            seconds, peak = map(float, subprocess.check_output(command, env=environment).split())
            cells.append(f"{size.replace(' ', ' x ')}: {seconds:.2g} s, {peak:.0f} MB")
        yield Row(f"Growth of {job}", "; ".join(cells))
