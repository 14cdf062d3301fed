"""Fit every model to windows of market data, run every rule on each law, and check each answer.

Prints each fault as it is found, and then the counts. Exits with 1 if there was a fault, or if
fewer than 99.5% of the fits converged.
"""

import argparse
import sys
import time
import warnings
from collections import Counter
from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path

import numpy as np
from joblib import Parallel, delayed
from sweeps import fits
from sweeps.rules import ES, MandateTrial

import tailparity as tp

FAULTS = "crashed", "wrong", "refused without cause", "out of order"
_PATH_MODELS = "empirical", "gaussian", "nig", "comfort nig", "filtered"
_FIT_WARNINGS = {tp.BoundWarning, tp.ConvergenceWarning}


class Tally:
    """The outcomes in one window, by kind of work."""

    def __init__(self, number: int) -> None:
        self.number = number
        self.counts = Counter()
        self.seconds = Counter()
        self.lines = []

    def note(self, kind: str, outcome: str, place: str, detail: object = "") -> None:
        """Count an outcome, and describe it if it is a fault."""
        self.counts[kind, outcome] += 1
        if outcome in (*FAULTS, "not converged"):
            self.lines.append(f"Window {self.number}, {place}, {outcome}: {detail}")

    def attempt(
        self,
        kind: str,
        place: str,
        work: Callable[[], Iterable[str]],
        excuse: Callable[[tp.TailparityError], bool],
    ) -> set[type[Warning]] | None:
        """Run a check and count its outcome. Return its warnings' categories, or None if it raised.

        A warning of NumPy's counts as a crash. `excuse` says whether a refusal was right.
        """
        start = time.perf_counter()
        try:
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                warnings.simplefilter("error", RuntimeWarning)
                faults = [*work()]
        except tp.TailparityError as error:
            self.note(
                kind, "rightly refused" if excuse(error) else "refused without cause", place, error
            )
            return None
        except Exception as error:
            self.note(kind, "crashed", place, repr(error))
            return None
        finally:
            self.seconds[kind] += time.perf_counter() - start
        categories = {item.category for item in caught}
        if not faults:
            outcome = "right"
        elif categories & _FIT_WARNINGS:
            outcome = "wrong, with a warning"
        else:
            outcome = "wrong"
        self.note(kind, outcome, place, "; ".join(faults))
        return categories


def sweep(data: Path, one_in: int, models: list[str] | None, number: int) -> Tally:
    """Check one window. Every law gets parity, and the other rules take turns among the laws."""
    returns = fits.window(data, number)
    tally = Tally(number)
    estimators = {}
    warned = set()
    turn = int(np.random.default_rng([number, 3]).integers(one_in))
    for place, (name, model) in enumerate(fits.models(number, returns).items(), turn):
        if models and name not in models:
            continue
        categories = tally.attempt(
            name,
            name,
            lambda model=model: fits.check_fit(model.fit(returns), returns),
            lambda _, model=model: fits.is_unfittable(model, returns),
        )
        if categories is None:
            continue
        estimators[name] = model
        tradable = tp.RiskProblem(model.distribution_, ES).law  # without any catch-up of prices
        trial = MandateTrial(tradable, returns, number)
        if categories & _FIT_WARNINGS:
            warned.add(name)
        tally.note("fits", "converged" if model.converged_ else "not converged", name)
        rules = trial.rules()
        if name in _PATH_MODELS:
            rules["drawdown"] = lambda model=model, trial=trial: trial.drawdown(
                model.forecast(10, paths=True, n_paths=200)
            )
        for k, (rule, work) in enumerate(rules.items()):
            if rule == "parity" or (place + k) % one_in == 0:
                tally.attempt(f"rule: {rule}", f"{name}, {rule}", work, trial.is_unsolvable)
    for wide, narrow, gap, at_pole in fits.check_order(estimators):
        outcome = "out of order"
        if {wide, narrow} & warned:
            outcome += ", with a warning"
        elif at_pole:
            outcome += ", at a pole"
        tally.note(wide, outcome, wide, f"{gap:.2f} below {narrow}")
    return tally


def main(
    data: Path, windows: int, first: int, one_in: int, models: list[str] | None, jobs: int
) -> bool:
    """Print the faults and the table, and return whether the targets were met."""
    counts = Counter()
    seconds = Counter()
    tasks = map(delayed(partial(sweep, data, one_in, models)), range(first, first + windows))
    for tally in Parallel(jobs, return_as="generator")(tasks):
        counts = counts + tally.counts
        seconds = seconds + tally.seconds
        print(*(f"{line}\n" for line in tally.lines), sep="", end="", flush=True)
    outcomes = sorted({outcome for kind, outcome in counts if kind != "fits"})
    print("| Work |", " | ".join(outcomes), "| seconds |\n" + "|---" * (len(outcomes) + 2) + "|")
    for kind, spent in seconds.items():
        print(
            "|",
            " | ".join(map(str, [kind, *(counts[kind, x] for x in outcomes), round(spent)])),
            "|",
        )
    n_converged = counts["fits", "converged"]
    n_unconverged = counts["fits", "not converged"]
    n_fits = n_converged + n_unconverged
    print(f"\n{n_converged} of {n_fits} fits converged: {n_converged / n_fits:.2%}")
    return n_unconverged <= 0.005 * n_fits and not any(x in FAULTS for x in outcomes)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder of docs/evidence/benchmarks.md")
    parser.add_argument("--windows", type=int, default=2000)
    parser.add_argument("--first", type=int, default=0, help="the number of the first window")
    parser.add_argument("--one-in", type=int, default=11, help="1 runs each rule on every law")
    parser.add_argument("--models", nargs="+", help="only these, as the table names them")
    parser.add_argument("--jobs", type=int, default=-1, help="the number of workers")
    sys.exit(not main(**vars(parser.parse_args())))
