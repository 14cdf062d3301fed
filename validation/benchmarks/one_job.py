"""Do one job on a price file; print seconds compiling, peak MB, and seconds for the job."""

import sys
import time
from functools import partial

from numba.core.event import install_timer
from timing import ES, peak_megabytes
from typer.testing import CliRunner

import tailparity as tp
from tailparity.cli import app

(job, *options) = sys.argv[1].split()
returns = tp.read_returns(sys.argv[2])


def parity(model: object, columns: int | None = None) -> None:
    """Fit the model to the first columns of the returns, and solve for ES parity."""
    tp.risk_budgeting(model.fit(returns.iloc[:, :columns]).distribution_, ES)


def every_model() -> None:
    """Run the compiled code that each model needs by default."""
    for model in (tp.MGHypEstimator("nig", True), tp.ComfortEstimator(), tp.ICAEstimator()):
        parity(model, 3)


if job in ("parity", "minimum"):
    law = tp.MGHypEstimator("nig", True).fit(returns.iloc[:, :100]).distribution_
    rule = tp.risk_budgeting if job == "parity" else tp.minimum_risk
    work = partial(rule, tp.Empirical(law.sample(int(options[0]), random_state=0)), ES)
    work()  # so that no import or first use is timed
else:
    work = {
        "compile": every_model,
        "book": lambda: (
            tp.Book(dict.fromkeys(returns.columns[:28], 1e3)).report(returns.iloc[:, :28]).to_dict()
        ),
        "demo": lambda: CliRunner().invoke(app, [job, *options], catch_exceptions=False),
        "nig": lambda: parity(tp.MGHypEstimator("nig", True)),
        "comfort": lambda: parity(tp.ComfortEstimator()),
        "modified": lambda: tp.risk_budgeting(tp.Empirical(returns[:"2019"]), tp.ModifiedES(0.95)),
    }[job]

compiling: list[float] = []
with install_timer("numba:compile", compiling.append):
    start = time.perf_counter()
    work()
    seconds = time.perf_counter() - start
print(sum(compiling), peak_megabytes(), seconds)
