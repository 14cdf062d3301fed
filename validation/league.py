"""The league of risk forecasts, out of sample, that docs/evidence/league.md describes.

Usage: ``python validation/league.py DATA [--seed N] [PART...]``. DATA is the folder that
docs/evidence/benchmarks.md describes. The seed draws the books.
"""

import argparse
from pathlib import Path

from leagues import ahead, funds, hard_books, one_day

PARTS = {
    "filtered": one_day.filtered,
    "markets": one_day.by_market,
    "optimum": ahead.optimum,
    "ten-days": ahead.ten_days,
    "hard-books": hard_books.calibration,
    "hard-days": hard_books.single_days,
    "models": one_day.models,
    "instruments": funds.instruments,
    "volatility-proxy": funds.volatility_proxy,
    "seeds": funds.precision,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("parts", nargs="*", help=", ".join(PARTS))
    parser.add_argument("--seed", type=int, default=1)
    options = parser.parse_intermixed_args()
    for name in options.parts or PARTS:
        for table in PARTS[name](options.data, options.seed):
            print(table, flush=True)
