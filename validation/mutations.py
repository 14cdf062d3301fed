"""Break one formula at a time, in a copy of the package, and see that its tests fail.

Usage: ``python validation/mutations.py``. Exits with 1 if the tests miss one.
"""

import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

# By the tests that should notice: the module, the right text and the wrong one.
MUTATIONS = {
    "allocation/test_further_measures.py": [
        (
            "distributions/risk/_entropic",
            "curvature -= cross**2 / in_v",
            "curvature += cross**2 / in_v",
        ),
        ("distributions/risk/_semideviation", "beta * variance + slope", "beta * variance - slope"),
    ],
    "allocation/test_mandates.py": [
        ("allocation/constraints/_shapes", "math.sqrt(2 / unit)", "math.sqrt(1.9 / unit)"),
    ],
    "distributions/test_views.py": [
        ("distributions/views/_black_litterman", "1 / view.confidence - 1", "1 / view.confidence"),
    ],
    "backtest/test_terms.py": [
        (
            "backtest/_engine/account",
            "min(cash, 0) * terms.spreads",
            "max(cash, 0) * terms.spreads",
        ),
        ("backtest/_engine/account", "halted(row - 1)", "halted(row)"),
    ],
    "distributions/test_ghyp.py": [
        (
            "distributions/_numerics/standard_ghyp",
            "(density * mean - drift)",
            "(density * mean + drift)",
        ),
        ("distributions/_numerics/mixture_tail", "x / root - beta * root", "x / root - beta"),
    ],
    "distributions/test_joint.py": [
        ("distributions/joint/_mghyp", "self._dispersion.matrix + skew", "self._dispersion.matrix"),
    ],
    "distributions/test_mixedts.py": [
        ("distributions/univariate/_mixedts", "12 * mu**2 * c2", "6 * mu**2 * c2"),
        ("distributions/univariate/_inverted", "mass * (mean + float", "mass * (-mean + float"),
    ],
    "distributions/test_components.py": [
        ("distributions/risk/_components", "-z * density / density", "z * density / density"),
    ],
    "distributions/test_smoothed.py": [
        ("distributions/risk/_smoothed", "float(STRETCHES**2 @ edge", "float(STRETCHES @ edge"),
        ("distributions/risk/_smoothed", "STRETCHES**-2 @ pulls", "STRETCHES**-1 @ pulls"),
        ("distributions/joint/_smoothed", "- n * np.log(stretches)", "- np.log(stretches)"),
    ],
    "estimators/filtered": [
        ("estimators/filtered/_gjr", "down = news * (r < 0)", "down = news * (r > 0)"),
        ("estimators/filtered/_model", "(counts - 1) * n / (n - 1) if", "counts if"),
        ("estimators/filtered/_scenarios", "1 - MARKET_SMOOTHING, 1 -", "1, 1 -"),
    ],
    "estimators/test_mghyp.py": [
        ("estimators/_fitting/estimator", "math.log(self.n_rows_) *", "math.log10(self.n_rows_) *"),
        ("estimators/gh/_likelihood", "+ geometry.alignment -", "- geometry.alignment -"),
    ],
    "estimators/test_gaps.py": [("estimators/_fitting/incomplete", " + mass * x.spread", "")],
    "estimators/comfort": [
        ("estimators/volatility/_recursion", "(surprise < 0)", "(surprise > 0)"),
        ("estimators/comfort/_recursions/dynamics", "self.leverage / 2", "self.leverage"),
        ("estimators/_forecast", "return growth - 1", "return paths.sum(axis=1)"),
    ],
    "allocation/test_contributions.py": [
        ("distributions/risk/_skewed", "self.gamma - beta * direction", "self.gamma"),
        ("distributions/risk/_scenarios", "self.p - float(beyond.sum())", "0"),
    ],
    "allocation/test_modified.py": [
        ("allocation/measures/_modified", "9 * g**2 + 3", "9 * g**2 - 3"),
        ("allocation/measures/_trimmed", "/ (near - far)", "/ near"),
    ],
    "allocation/test_constraints.py": [
        ("allocation/constraints/_region", "2 * n] = -1, 2", "2 * n] = -1, 1")
    ],
    "allocation/test_factors.py": [
        ("allocation/factors/_loadings", "left.T / sizes[:, None]", "left.T"),
    ],
    "backtest/test_walk_forward.py": [
        ("backtest/_engine/account", "(1 + simple) / (1 + gain)", "(1 + simple)"),
    ],
    "backtest/test_risk.py": [
        ("backtest/_coverage", "(1 / 3 - p / 4)", "(1 / 2 - p / 4)"),
        ("backtest/_coverage", "0) / (p * es)", "0) / es"),
    ],
    "io": [
        ("io/prices/_kind", "table / 100", "table / 10"),
        ("_core/counted_dates", "1899-12-30", "1899-12-31"),
    ],
}


def is_noticed(copy: Path, tests: str, module: str, right: str, wrong: str) -> bool:
    """Whether a test fails, as against passing or not running."""
    path = copy / "tailparity" / f"{module}.py"
    source = path.read_text("utf-8")
    assert source.count(right) == 1, f"{module} no longer holds {right!r} once"
    path.write_text(source.replace(right, wrong), "utf-8")
    command = [sys.executable, "-B", "-m", "pytest", "-qx", f"tests/{tests}"]
    noticed = subprocess.run(command, cwd=copy, capture_output=True).returncode == 1
    path.write_text(source, "utf-8")
    print(f"{'Noticed' if noticed else 'MISSED '} {module}: {wrong!r} for {right!r}", flush=True)
    return noticed


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        skipped = shutil.ignore_patterns(".*", "build", "*.pyc")
        copy = shutil.copytree(Path(__file__).parents[1], Path(scratch, "copy"), ignore=skipped)
        found = [
            is_noticed(copy, x, *entry) for x, entries in MUTATIONS.items() for entry in entries
        ]
    print(f"{sum(found)} of {len(found)} noticed")
    sys.exit(not all(found))
