"""The coverage of intervals, and the size and power of tests, as in docs/evidence/inference.md.

Usage: ``python validation/simulate.py [--seed N] [PART...]``.
"""

import argparse
import warnings

from simulations import coverage, ratios

PARTS = {
    "nig": coverage.nig,
    "comfort": coverage.comfort,
    "filtered": coverage.filtered,
    "wrong-model": coverage.wrong_model,
    "dependent-rows": coverage.dependent_rows,
    "ratios": ratios.size_and_power,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=", ".join(PARTS))
    parser.add_argument("--seed", type=int, default=1)
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    for name in options.parts or PARTS:
        print(f"{name}\n{PARTS[name](options.seed).round(1).to_string()}\n", flush=True)
