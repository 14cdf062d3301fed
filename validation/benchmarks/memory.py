"""A process's own peak memory."""

import re
from pathlib import Path


def peak_megabytes() -> float:
    """From Linux's /proc, because `getrusage` would report the parent's."""
    return int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0]) * 1024 / 1e6
