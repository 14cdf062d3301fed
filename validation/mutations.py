"""Break one formula at a time, in a copy of the package, and see that its tests fail.

Usage: ``python validation/mutations.py [PREFIX...]``, where a prefix such as ``book/`` keeps only
the modules that start with it. Exits with 1 if the tests miss one.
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
            "curvature -= f_v_beta**2 / f_v_v",
            "curvature += f_v_beta**2 / f_v_v",
        ),
        (
            "distributions/risk/_deviation",
            "beta * variance + half_slope",
            "beta * variance - half_slope",
        ),
    ],
    "distributions/test_views.py": [
        ("distributions/views/_black_litterman", "1 / view.confidence - 1", "1 / view.confidence")
    ],
    "distributions/test_ghyp.py": [
        ("distributions/univariate/_ghyp", "(density * mean - drift)", "(density * mean + drift)"),
        ("distributions/_numerics/tails", "x / root - beta * root", "x / root - beta"),
    ],
    "distributions/test_joint.py": [
        ("distributions/joint/_mghyp", "self._dispersion.matrix + skew", "self._dispersion.matrix")
    ],
    "distributions/test_mixedts.py": [
        ("distributions/univariate/_mixedts", "12 * mu**2 * c2", "6 * mu**2 * c2"),
        ("distributions/univariate/_inverted", "mass * (mean + float", "mass * (-mean + float"),
    ],
    "distributions/test_components.py": [
        ("distributions/risk/_components", "-z * density / density", "z * density / density")
    ],
    "distributions/test_smoothed.py": [
        ("distributions/risk/_smoothed", "float(KERNEL_SCALES**2 @ at", "float(KERNEL_SCALES @ at"),
        (
            "distributions/risk/_smoothed",
            "KERNEL_SCALES**-2 @ slopes",
            "KERNEL_SCALES**-1 @ slopes",
        ),
        ("distributions/joint/_smoothed", "- n * np.log(scales)", "- np.log(scales)"),
    ],
    "allocation/test_contributions.py": [
        ("distributions/risk/_elliptical", "self.gamma - beta * direction", "self.gamma"),
        ("distributions/risk/_scenarios", "self.p - float(beyond.sum())", "0"),
    ],
    "extending/test_conditioning.py": [
        ("distributions/joint/_base", "values - portfolios @ self._shift", "values")
    ],
    "estimators/test_mghyp.py": [
        ("estimators/_base", "math.log(fit.n_rows_) *", "math.log10(fit.n_rows_) *"),
        ("estimators/gh/_likelihood", "+ normal.cross_term -", "- normal.cross_term -"),
    ],
    "estimators/test_gaps.py": [("estimators/_fitting/gaps", " + mass * rows.dispersion", "")],
    "estimators/test_mixedts.py": [
        ("estimators/components/_mixedts", "jacobian[_MU, _A] = -mu / 2", "jacobian[_MU, _A] = -mu")
    ],
    "extending/test_estimator.py": [
        ("estimators/_base", "snapshot = copy(self)", "snapshot = self")
    ],
    "estimators/comfort": [
        ("distributions/joint/_paths", "return growth - 1", "return paths.sum(axis=1)"),
        ("estimators/volatility/_recursion", "(residual < 0)", "(residual > 0)"),
        ("estimators/comfort/_dynamics", "self.leverage / 2", "self.leverage"),
        ("estimators/comfort/_likelihood", "gradient.dcc[1] += a * d_b", "gradient.dcc[1] += d_b"),
        ("estimators/comfort/_history", "logliks[-len(returns) :]", "logliks[: len(returns)]"),
        ("estimators/comfort/_two_step", "logliks - np.log(", "logliks + np.log("),
    ],
    "estimators/filtered": [
        ("estimators/filtered/_gjr", "square * (r < 0)", "square * (r > 0)"),
        ("estimators/filtered/_model", "(counts - 1) * sizes / np.maximum(sizes - 1, 1)", "counts"),
        ("estimators/filtered/_scenarios", "pool.market, 1 - smoothing,", "pool.market, 1,"),
    ],
    "estimators/filtered/test_hard_books.py": [
        ("estimators/filtered/_spanning", "_MAX_UNEXPLAINED = 0.03", "_MAX_UNEXPLAINED = 0.0"),
        ("estimators/filtered/_paths", "batch[:, 0] += expected", "pass"),
        ("estimators/filtered/_screening", "min(first, REVISABLE_ROWS)", "0"),
        ("estimators/filtered/_fit", "(blocks.sizes > 1) &", "(blocks.sizes > 0) &"),
        ("allocation/_problem", "if not is_held:", "if False:"),
    ],
    "estimators/filtered/test_paths.py": [
        ("estimators/filtered/_paths", "mode = long_run_volatility[", "mode = volatility["),
        ("estimators/filtered/_paths", "copysign(size, f[", "copysign(size, -f["),
        ("estimators/filtered/_paths", "min(variance, max_variances[j])", "variance"),
    ],
    "estimators/filtered/test_updates.py": [
        ("estimators/filtered/_growing", "buffer.n_written == n_old and ", ""),
        ("estimators/filtered/_growing", "if is_revised or not", "if not"),
        ("distributions/joint/_smoothed", "tails[:, -1] + law._prob", "law._prob"),
    ],
    "test_jit.py": [
        ("_core/jit", "if other_files:", "if False:"),
        ("_core/jit", "if is_keyed_by_name else", "if True else"),
    ],
    "io": [
        ("_core/date_parsing", "1899-12-30", "1899-12-31"),
        ("io/prices/_kind", "table / 100", "table / 10"),
    ],
    "allocation/test_solvers.py": [
        (
            "allocation/_solvers/newton",
            "+ squared_norm / previous * direction",
            "- squared_norm / previous * direction",
        ),
        ("allocation/_solvers/newton", "b * b + 4 * a * c", "b * b + 2 * a * c"),
        (
            "allocation/_solvers/budgeting",
            "u - math.log(solve_at(u).risk.value)",
            "u - math.log(2 * solve_at(u).risk.value)",
        ),
        (
            "allocation/_solvers/minimize",
            "hessian @ x - risk.gradient",
            "hessian @ x / 2 - risk.gradient",
        ),
        ("allocation/_solvers/ratio", "gains, trans=1)", "gains, trans=0)"),
    ],
    "allocation/test_budgeting.py": [
        (
            "allocation/_solvers/newton",
            "barrier_curvature + ridge, budgets - shares)",
            "barrier_curvature + ridge, shares - budgets)",
        )
    ],
    "allocation/test_scenarios.py": [
        ("allocation/_solvers/program", ":] = caps", ":] = 2 * caps"),
        ("allocation/_solvers/minimize", "_MAX_OMITTED_RISK = 1e-11", "_MAX_OMITTED_RISK = 1e-1"),
    ],
    "allocation/test_constraints.py": [
        ("allocation/_region", "at_kinks = 2 * factors", "at_kinks = 1 * factors"),
        (
            "allocation/_solvers/budgeting",
            "function.centered(-rebate)",
            "function.centered(rebate)",
        ),
    ],
    "allocation/test_utility.py": [
        ("allocation/_constraints", "/ (constraints.holding_period or 1)", "/ 1"),
        ("allocation/_solvers/mean_risk", "risk_aversion * function.matrix", "function.matrix"),
    ],
    "allocation/test_groups.py": [
        ("allocation/_solvers/groups", "budgets * np.exp(logs @", "budgets * np.exp(0 * logs @")
    ],
    "allocation/test_one_program.py": [
        ("allocation/_solvers/kkt", "weights < 0, 1.0, -1.0", "weights < 0, -1.0, 1.0")
    ],
    "allocation/test_ratios.py": [
        ("allocation/_solvers/ratio", "0.0, per_turnover=region.costs)", "0.0)")
    ],
    "allocation/test_mandates.py": [
        ("allocation/_region", "(active @ gradient) - 1)", "(active @ gradient) - 0.9)"),
        ("allocation/_solvers/selection", "open_nodes = [root] if root else []", "open_nodes = []"),
        (
            "allocation/_solvers/sizing",
            "high = min(max_gain(region, signs), max_total)",
            "high = max_gain(region, signs)",
        ),
    ],
    "allocation/test_least_squares.py": [
        (
            "allocation/_solvers/least_squares",
            "columns - b * columns.sum(axis=0)",
            "columns - b * columns.mean(axis=0)",
        )
    ],
    "allocation/test_modified.py": [
        ("allocation/measures/_modified", "9 * g**2 + 3", "9 * g**2 - 3"),
        ("allocation/measures/_tail", "/ (p - outer_p)", "/ p"),
    ],
    "allocation/test_factors.py": [
        ("allocation/factors/_loadings", "left.T / norms[:, None]", "left.T")
    ],
    "backtest/test_terms.py": [
        (
            "backtest/_account",
            "min(cash, 0) * terms.borrow_spreads",
            "max(cash, 0) * terms.borrow_spreads",
        ),
        ("backtest/_account", "halted(row - 1)", "halted(row)"),
    ],
    "allocation/test_drawdown.py": [
        ("distributions/risk/_drawdown", "periods >= spells.peaks", "periods > spells.peaks"),
        ("allocation/_solvers/spells", "return bool(is_new.any())", "return bool(is_new.all())"),
    ],
    "backtest/test_trading.py": [
        ("backtest/_decision", "signals.iloc[row - 1]", "signals.iloc[row]"),
        ("backtest/_partial_trades", "np.clip(ratio, 1 - band,", "np.clip(ratio, 1,"),
        ("backtest/_partial_trades", "added_risk(_MIN_SCALE) < 0", "False"),
    ],
    "forecast/test_projection.py": [
        ("forecast/_projection", "periods_per_step * model.draw", "0 * model.draw"),
        ("forecast/_plan", "(1 - plan.fee) / (1 + plan.inflation)", "(1 - plan.fee)"),
    ],
    "backtest/test_walk_forward.py": [
        ("backtest/_account", "(1 + returns) / (1 + gain)", "(1 + returns)")
    ],
    "backtest/test_shortfall_tests.py": [
        ("backtest/_shortfall_tests", "p * np.maximum(es - var, smallest)", "p * es"),
        ("backtest/_shortfall_tests", "len(spreads))) - 1)", "len(spreads))) - 0.9)"),
    ],
    "estimators/test_goodness.py": [
        ("estimators/_goodness", "(model * (1 - model))", "model"),
        ("estimators/_goodness", "scores[lag:], scores[:-lag]", "scores[lag:], scores[lag:]"),
    ],
    "backtest/test_significance.py": [
        ("backtest/_significance", "1 - skewness * ratio", "1 + skewness * ratio"),
        (
            "backtest/_significance",
            "sharpe_ratio(values[rows]) - ratios",
            "sharpe_ratio(values[rows])",
        ),
    ],
    "backtest/test_risk.py": [
        ("backtest/_scoring", "(1 / 3 - p / 4)", "(1 / 2 - p / 4)"),
        ("backtest/_scoring", "excess_loss / (p * es)", "excess_loss / es"),
    ],
    "book/test_report.py": [
        ("book/_risk", "hedges = -_divide(", "hedges = _divide("),
        ("book/_valuation", "weights * self.value", "weights * self.holdings.net"),
        ("book/_risk", "variance * frequency(self._fitted.index)", "variance"),
        (
            "book/_pnl",
            "after = self.valuation.held + trades",
            "after = self.valuation.held - trades",
        ),
        ("book/_stress", "@ sensitivities / gross", "@ sensitivities / np.abs(exposures).max()"),
        (
            "book/_replays",
            'dates.searchsorted(last, "right")',
            "dates.searchsorted(last.normalize())",
        ),
    ],
    "book/test_funds.py": [
        (
            "book/_draws",
            "weights = 1 / tilts[components]",
            "weights = 1 / tilts[components] ** 0.9",
        ),
        ("book/_draws", "[overlaps, -overlaps]", "[overlaps, overlaps]"),
        ("market/_quotes", "np.sqrt(elapsed * (1 - elapsed)) * noise", "elapsed * noise"),
        ("market/_calendar", "pd.offsets.BDay(horizon)", "pd.Timedelta(days=horizon)"),
    ],
    "book/test_draws.py": [
        ("book/_draws", "uniforms ** (_VARIANCE_TILT - 1)", "uniforms**_VARIANCE_TILT"),
        ("book/_draws", "np.full(len(others), float(step))", "np.full(len(others), step - 1.0)"),
    ],
    "book/test_extras.py": [("book/_pnl", "kept * (own - before)", "(own - before)")],
    "book/test_calendars.py": [
        ("market/_calendar", "_OPEN_ON_WEEKEND = 0.5", "_OPEN_ON_WEEKEND = 0"),
        ("book/_stand_ins", "(1 + whole) / (1 + earlier).prod() - 1", "whole"),
    ],
    "market/test_instruments.py": [
        ("market/_option", "math.exp(-self.dividend_yield", "math.exp(self.dividend_yield"),
        ("market/_bond", "/ _PAR + accrued", "/ _PAR"),
        ("market/_curves", "_COUPON_PERIOD = 0.5", "_COUPON_PERIOD = 1.0"),
    ],
    "book/test_trades.py": [
        ("book/_trades", "wealth - cost_rates @ np", "wealth + cost_rates @ np")
    ],
    "estimators/test_bootstrap.py": [
        ("estimators/filtered/_gjr", "count * gradient[j]", "gradient[j]"),
        ("forecast/_bootstrap", 'method="weibull"', 'method="linear"'),
    ],
    "estimators/test_parameters.py": [
        ("estimators/_classical", "moments[:, n:] - through_scales", "moments[:, n:]"),
        ("estimators/_intervals", "margins[k] / (1 - value**2)", "margins[k]"),
    ],
    "estimators/test_likelihood_ratio.py": [
        (
            "estimators/_likelihood_ratio",
            "(fewer + chdtrc(df, statistic)) / 2",
            "chdtrc(df, statistic)",
        )
    ],
    "book/test_forecast.py": [
        ("forecast/_means", 'set_params(mean="sample")', 'set_params(mean="fitted")'),
        ("forecast/_updating", "_REVISION = 0.25", "_REVISION = 25"),
        ("forecast/_forecast", "compound=not self._origin.log", "compound=True"),
    ],
    "cli/test_mandates.py": [
        ("cli/_parsing", "0.5 if is_volatility else 1", "1"),
        ("io/prices/_companions", 'decided_at[:-1], "right"', 'decided_at[1:], "right"'),
        ("cli/_mandate", 'if relation != "<=":', 'if relation == "==":'),
    ],
    "cli/test_commands.py": [
        ("cli/_mandate", "wealth = net + checks", "wealth = gross + checks"),
        ("cli/_trading", "(weights - held)", "(held - weights)"),
    ],
    "cli/test_same_as_library.py": [
        ("cli/_fit", '"sample" if mean_matters else "fitted"', '"fitted"')
    ],
    "book/test_limits_and_change.py": [
        ("book/_change", "_N_PLAYERS * math.comb(_N_PLAYERS - 1, n_changed)", "8"),
        ("book/_change", "pair(end, start) - pair(start, end)", "0"),
        ("book/_limits", "utilization = bound / figure", "utilization = figure / bound"),
    ],
    "book/test_history.py": [
        ("book/_held", "Quotes(self._start, moves, self._end.date)", "Quotes(self._start, moves)"),
        ("book/_entries", "AND date < :date ORDER", "AND date <= :date ORDER"),
    ],
    "book/test_totals.py": [
        ("book/_holdings", "return self.long - self.short", "return self.long + self.short"),
        ("book/_trades", "np.rint(exact / lots)", "np.trunc(exact / lots)"),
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
        prefixes = tuple(sys.argv[1:]) or ("",)
        found = [
            is_noticed(copy, tests, module, right, wrong)
            for tests, entries in MUTATIONS.items()
            for module, right, wrong in entries
            if module.startswith(prefixes)
        ]
    print(f"{sum(found)} of {len(found)} noticed")
    sys.exit(not all(found))
