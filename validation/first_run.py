"""Do the main job on a price file; print seconds compiling, peak MB, and seconds for the job.

`benchmark.py` runs this in a process of its own. It reads the peak from Linux's /proc, because
`getrusage` would report the parent's.
"""

import re
import sys
import time
from pathlib import Path

from numba.core.event import install_timer

import tailparity as tp

compiling: list[float] = []
with install_timer("numba:compile", compiling.append):
    returns, model = tp.read_returns(sys.argv[1]), tp.MGHypEstimator("nig", True)
    start = time.perf_counter()
    law = model.fit(returns).distribution_
    tp.risk_budgeting(law, tp.ExpectedShortfall(0.95))
    seconds = time.perf_counter() - start
    tp.risk_budgeting(law, tp.Volatility())  # compiles the one loop that the job has not used

kilobytes = re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0]
print(sum(compiling), int(kilobytes) * 1024 / 1e6, seconds)
