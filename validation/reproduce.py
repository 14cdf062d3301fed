"""Reproduce the papers' backtests.

Usage: ``python validation/reproduce.py DATA OUT [PART...]``. DATA is the folder that
docs/evidence/benchmarks.md describes. OUT gets a plot, and checkpoints from which a second run
resumes.
"""

import sys
import warnings
from pathlib import Path

from papers import mercuri, paolella, solver, veliu
from papers.tables import Setting

import tailparity as tp

PARTS = {"mercuri": mercuri, "veliu": veliu, "paolella": paolella, "solver": solver}

if __name__ == "__main__":
    if len(sys.argv) < 3:
        sys.exit(__doc__)
    setting = Setting(Path(sys.argv[1]), Path(sys.argv[2]))
    setting.out.mkdir(parents=True, exist_ok=True)
    warnings.simplefilter("ignore", tp.ExpansionWarning)  # Figure 2 is there to show it
    for name in sys.argv[3:] or PARTS:
        for table in PARTS[name].tables(setting):
            print(table, flush=True)
