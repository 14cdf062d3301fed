"""Speed and memory beside peers, in one run and on one thread.

Usage: ``python validation/benchmark.py DATA [GROUP...]``, where DATA is the folder that
docs/evidence/benchmarks.md describes. Prints a Markdown table, and exits with 1 if a target is
missed.
"""

import sys
import warnings
from pathlib import Path

from benchmarks import (
    backtests,
    filtered,
    fits,
    funds,
    grid,
    intervals,
    mandates,
    reading,
    rules,
    sizes,
)
from reference_fits import fund_returns
from threadpoolctl import threadpool_limits

import tailparity as tp


def main(data: Path, names: list[str]) -> bool:
    """Print the table, and return whether every target was met."""
    warnings.simplefilter("ignore")
    history = tp.read_returns(data / "dow30.csv.gz").dropna(axis=1)
    dow = history.iloc[-1000:]
    wide = tp.read_returns(data / "sp500-471.csv.gz")
    groups = {
        "filtered": filtered.fits(dow, wide),
        "smoothed": filtered.parity(history, wide),
        "book": filtered.book(data / "sp500-471.csv.gz"),
        "morning": filtered.morning(wide),
        "wide-report": filtered.wide_report(),
        "fund": funds.instruments(),
        "reading": reading.clean_files(),
        "gh": fits.generalized_hyperbolic(dow),
        "e-step": fits.e_step(),
        "comfort": fits.comfort(history),
        "wide": fits.wide_comfort(wide),
        "simulated": fits.wide_simulated(),
        "sources": fits.sources(
            tp.read_returns(data / "sector-etfs.csv").dropna().iloc[-1000:, :10]
        ),
        "intervals": intervals.refits(dow),
        "mixedts": fits.mixedts(fund_returns(data)),
        "exact": rules.exact_parity(dow),
        "scenarios": rules.scenarios(dow, wide),
        "bounds": rules.bounded_parity(wide.iloc[:, :100]),
        "factors": rules.factor_budgets(wide.iloc[:, :100]),
        "mandates": mandates.convex_problems(wide.iloc[:, :100]),
        "grid-sample": grid.stocks(wide, one_in=11),
        "grid-factors": grid.simulated(),
        "volatility": rules.volatility_parity(wide),
        "chaves": rules.chaves(wide),
        "backtests": backtests.daily_refits(history),
        "daily": backtests.filtered_refits(history),
        "sizes": sizes.large_jobs(data / "sp500-471.csv.gz"),
        "growth": sizes.growth(),
    }
    on_request = {"grid": grid.stocks(wide)}  # in which the peer takes too long to run always
    print("| Work | Measured | Target |\n|---|---|---|")
    rows = []
    with threadpool_limits(1):
        for name in names or groups:
            for row in (groups | on_request)[name]:
                verdict = {True: ": met", False: ": MISSED", None: ""}[row.met]
                print(f"| {row.work} | {row.measured} | {row.target}{verdict} |", flush=True)
                rows.append(row)
    return all(row.met in (True, None) for row in rows)


if __name__ == "__main__":
    if len(sys.argv) < 2:
        sys.exit(__doc__)
    sys.exit(not main(Path(sys.argv[1]), sys.argv[2:]))
