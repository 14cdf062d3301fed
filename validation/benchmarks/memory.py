"""A process's own peak memory."""

import re
from pathlib import Path


def peak_megabytes() -> float:
    """Return this process's peak memory from /proc, since `getrusage` would report the parent's."""
    return int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0]) * 1024 / 1e6
