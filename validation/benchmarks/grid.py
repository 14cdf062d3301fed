"""Each convex rule, measure and mandate at a desk's size, beside cvxpy with Clarabel.

cvxpy gets the forms that suit it: returns in percent, a quadratic program wherever one exists, a
triangular or factor form of the covariance for cones, and Rockafellar and Uryasev's linear program
for scenarios. Neither side's time includes the fit, or the peer's factorization.
"""

import math
import time
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cache, partial
from itertools import product
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import pandas as pd
from scipy.optimize import brentq

import tailparity as tp
from benchmarks.timing import ES, Row, peak_megabytes

_PERCENT = 100
_LEAST_RATIO = 5
_SAME_OPTIMUM = 1e-5  # of the objective. Clarabel's answers break constraints by about 1e-8
_SAME_WEIGHTS = 1e-2  # of the largest weight, for parity, whose objective depends on its multiplier
_RULES = "min-risk", "max-return", "max-ratio", "max-utility", "max-diversification", "parity"


class Model(NamedTuple):
    """A law and a measure, with what cvxpy needs to state them, in percent."""

    name: str
    law: Any
    measure: tp.Measure
    mean: np.ndarray
    covariance: np.ndarray | None  # None for a factor model
    root: Callable[[Any], Any]  # of the weights: a vector whose length is the volatility
    multiple: float | None = None  # of the volatility, in the ES of an elliptical law
    scenarios: np.ndarray | None = None

    def risk(self, w: Any) -> Any:
        """Return the risk as an expression of cvxpy's."""
        if self.scenarios is not None:
            threshold = cp.Variable()
            excess = cp.pos(-self.scenarios @ w - threshold)
            return threshold + cp.sum(excess) / (len(self.scenarios) * (1 - ES.level))
        volatility = cp.norm(self.root(w))
        return volatility if self.multiple is None else self.multiple * volatility - self.mean @ w

    def variance(self, w: Any) -> Any:
        """Return the variance as an expression of cvxpy's."""
        if self.covariance is None:
            return cp.sum_squares(self.root(w))
        return cp.quad_form(w, cp.psd_wrap(self.covariance))


def _dense_model(name: str, law: Any, measure: tp.Measure) -> Model:
    covariance = _PERCENT**2 * law.cov().to_numpy()
    upper = np.linalg.cholesky(covariance).T
    mean = _PERCENT * law.mean().to_numpy()
    return Model(name, law, measure, mean, covariance, lambda w: upper @ w)


def _with_elliptical_es(model: Model, name: str) -> Model:
    first = model.law.marginal(model.law.assets[0])
    multiple = (first.expected_shortfall(ES.level) + first.mean()) / first.std()
    return model._replace(name=name, measure=ES, multiple=multiple)


def stock_models(returns: pd.DataFrame) -> list[Model]:
    """Return volatility, ES under a fitted NIG law, and ES of the last 1000 rows as scenarios."""
    normal = tp.GaussianEstimator().fit(returns).distribution_
    nig = tp.MGHypEstimator("nig", mean="sample").fit(returns).distribution_
    rows = returns.iloc[-1000:]
    scenarios = _dense_model("scenario ES", tp.Empirical(rows), ES)
    return [
        _dense_model("volatility", normal, tp.Volatility()),
        _with_elliptical_es(_dense_model("", nig, ES), "NIG ES"),
        scenarios._replace(scenarios=_PERCENT * rows.to_numpy()),
    ]


def factor_models(n_assets: int, n_factors: int = 20) -> list[Model]:
    """Return volatility and normal ES under a simulated factor model."""
    generator = np.random.default_rng(0)
    loadings = 0.002 * generator.standard_normal((n_assets, n_factors))
    loadings[:, 0] += 0.01
    specific = generator.uniform(0.008, 0.025, n_assets)
    mean = 3e-4 * (1 + generator.standard_normal(n_assets))
    law = tp.Gaussian.from_factors(loadings, np.eye(n_factors), specific**2, mu=mean)

    def root(w: Any) -> Any:
        return cp.hstack([_PERCENT * loadings.T @ w, cp.multiply(_PERCENT * specific, w)])

    model = Model("factor volatility", law, tp.Volatility(), _PERCENT * mean, None, root)
    return [model, _with_elliptical_es(model, "factor ES")]


def _mandates(law: Any) -> dict[str, tp.Constraints]:
    """Return five mandates. Each one's holdings keep it, and most of its limits bind."""
    n = len(law.assets)
    generator = np.random.default_rng(1)
    equal = np.full(n, 1 / n)
    with_market = law.cov().to_numpy() @ equal
    market_variance = equal @ with_market
    betas = with_market / market_variance
    exposures = np.column_stack([np.ones(n), betas])
    bet = generator.uniform(-1, 1, n)
    bet -= exposures @ np.linalg.lstsq(exposures, bet)[0]
    bet /= np.abs(bet).sum()
    costs = {"turnover_penalty": generator.uniform(2e-4, 1e-3, n), "holding_period": 21}
    tracking = {"benchmark": equal, "max_tracking": 0.1 * math.sqrt(market_variance)}
    long = tp.Constraints(upper=10 / n)
    neutral = tp.Constraints(-10 / n, 10 / n, budget=0, max_gross=2, linear={"beta": (betas, 0, 0)})
    return {
        "capped": long,
        "tracking, turnover": replace(long, holdings=equal + bet / 5, max_turnover=0.2, **tracking),
        "neutral": neutral,
        "neutral, turnover, costs": replace(neutral, holdings=1.8 * bet, max_turnover=1, **costs),
        "130/30, all limits": replace(
            neutral,
            budget=1,
            max_gross=1.6,
            linear={"beta": (betas, 1, 1)},
            holdings=equal + bet,
            max_turnover=1.2,
            **tracking | {"max_tracking": 2 * tracking["max_tracking"]},
        ),
    }


@dataclass(frozen=True)
class Case:
    """One cell of the grid. The level is its required return, limit on risk or risk aversion."""

    model: Model
    rule: str
    mandate: str
    limits: tp.Constraints
    level: float | None = None
    gains: np.ndarray | None = None  # the numerator of a ratio, in percent

    def __str__(self) -> str:
        return f"{self.rule}, {self.model.name}, {self.mandate}, {len(self.model.mean)}"

    def solve(self) -> np.ndarray:
        """Return our weights."""
        rule = {
            "min-risk": partial(tp.minimum_risk, min_return=self.level),
            "max-return": partial(tp.maximum_return, max_risk=self.level),
            "max-ratio": tp.maximum_ratio,
            "max-utility": partial(tp.maximum_utility, risk_aversion=self.level),
            "max-diversification": tp.maximum_diversification,
            "parity": tp.risk_budgeting,
        }[self.rule]
        return rule(self.model.law, self.model.measure, constraints=self.limits).weights.to_numpy()

    def _cost(self, w: Any, scale: Any = 1) -> Any:
        limits = self.limits
        if limits.holding_period is None:
            return cp.Constant(0)
        costs = _PERCENT * limits.turnover_penalty / limits.holding_period
        return costs @ cp.abs(w - scale * limits.holdings)

    def _constraints(self, w: Any, scale: Any = 1) -> list[Any]:
        """Return the mandate for `scale` times the weights. The budget comes first."""
        limits = self.limits
        rows = [cp.sum(w) == scale * limits.budget]
        rows += [w >= scale * limits.lower, w <= scale * limits.upper]
        rows += [betas @ w == scale * beta for betas, beta, _ in (limits.linear or {}).values()]
        if limits.max_gross:
            rows.append(cp.norm1(w) <= scale * limits.max_gross)
        if limits.max_turnover:
            rows.append(cp.norm1(w - scale * limits.holdings) <= scale * limits.max_turnover)
        if limits.max_tracking:
            error = cp.norm(self.model.root(w - scale * limits.benchmark))
            rows.append(error <= scale * _PERCENT * limits.max_tracking)
        return rows

    def solve_by_peer(self) -> np.ndarray:
        """Return the weights of cvxpy with Clarabel."""
        model = self.model
        w = cp.Variable(len(model.mean))
        is_volatility = model.measure != ES
        if self.rule == "parity":
            return self._parity_by_peer(w)
        if self.gains is not None:  # by Charnes and Cooper's transformation
            scale = cp.Variable(nonneg=True)
            gain = self.gains @ w - self._cost(w, scale)
            rows = [*self._constraints(w, scale), gain >= np.abs(self.gains).mean()]
            _solve(model.variance(w) if is_volatility else model.risk(w), rows)
            return w.value / scale.value
        rows = self._constraints(w)
        loss = self._cost(w) - model.mean @ w
        if self.rule == "max-return":
            _solve(loss, [*rows, model.risk(w) <= _PERCENT * self.level])
        elif self.rule == "max-utility":
            charge = model.variance(w) / (2 * _PERCENT) if is_volatility else model.risk(w)
            _solve(loss + self.level * charge, rows)
        else:
            if self.level is not None:
                rows.append(model.mean @ w >= _PERCENT * self.level)
            is_quadratic = is_volatility and self.limits.holding_period is None
            _solve(model.variance(w) if is_quadratic else model.risk(w) + self._cost(w), rows)
        return w.value

    def _parity_by_peer(self, w: Any) -> np.ndarray:
        """Search for the multiplier at which the weights sum to 1, as Richard and Roncalli do."""
        multiplier = cp.Parameter(nonneg=True)
        objective = self.model.risk(w) - multiplier * cp.sum(cp.log(w * w.size)) / w.size
        problem = cp.Problem(cp.Minimize(objective), self._constraints(w)[1:])

        @cache
        def solve_at(value: float) -> np.ndarray:
            multiplier.value = value
            problem.solve(cp.CLARABEL)
            return w.value

        risk = _PERCENT * self.risk(np.full(w.size, 1 / w.size))
        return solve_at(brentq(lambda x: solve_at(x).sum() - 1, risk / 2, 1.5 * risk, rtol=1e-5))

    def risk(self, weights: np.ndarray) -> float:
        """Return the risk of any weights."""
        return self.model.measure.function(self.model.law)(weights).value

    def gap(self, ours: np.ndarray, theirs: np.ndarray) -> float:
        """Return by what fraction our objective is worse, or for parity our weights differ."""
        if self.rule == "parity":
            return float(np.abs(ours - theirs).max() / ours.max())
        first, second = self._objective(ours), self._objective(theirs)
        return (first - second) / abs(second)

    def _objective(self, weights: np.ndarray) -> float:
        risk = self.risk(weights)
        cost = float(self._cost(weights).value) / _PERCENT
        gains = self.model.mean if self.gains is None else self.gains
        loss = cost - gains @ weights / _PERCENT
        if self.gains is not None:
            return loss / risk
        if self.rule == "max-utility":
            return loss + self.level * (risk if self.model.measure == ES else risk**2 / 2)
        return loss if self.rule == "max-return" else risk + cost


def _solve(objective: Any, constraints: list[Any]) -> None:
    cp.Problem(cp.Minimize(objective), constraints).solve(cp.CLARABEL)


def list_cases(model: Model) -> Iterator[Case]:
    """Yield each rule under each mandate that it makes sense for."""
    function = model.measure.function(model.law)
    own_risks = _PERCENT * np.array([function(x).value for x in np.eye(len(model.mean))])
    for (mandate, limits), rule in product(_mandates(model.law).items(), _RULES):
        case = Case(model, rule, mandate, limits)
        is_neutral = limits.budget == 0
        typical = np.full(len(model.mean), 1 / len(model.mean))
        if limits.holdings is not None:
            typical = limits.holdings
        if rule == "min-risk":
            yield replace(case, level=3e-4 if is_neutral else None)
        elif rule == "max-return":
            share = {"neutral": 0.1, "130/30, all limits": 1}.get(mandate, 0.98)
            yield replace(case, level=share * case.risk(typical))
        elif rule == "max-utility":
            yield replace(case, level=0.05 if model.measure == ES else 50 if is_neutral else 5)
        elif rule == "max-ratio":
            yield replace(case, gains=model.mean)
        elif rule == "max-diversification" and not is_neutral:
            yield replace(case, gains=own_risks)
        elif rule == "parity" and mandate == "capped":
            yield replace(case, limits=tp.Constraints(upper=1.2 / len(model.mean)))
        elif rule == "parity" and limits.lower == 0:
            yield case


def time_call(work: Callable[[], np.ndarray]) -> tuple[float, np.ndarray]:
    """Return the least CPU time of up to five runs in half a second, and the answer."""
    times: list[float] = []
    while len(times) < 5 and sum(times) < 0.5:
        start = time.process_time()
        answer = work()
        times.append(time.process_time() - start)
    return min(times), answer


def _race(cases: Iterable[Case], least: float = _LEAST_RATIO) -> Iterator[Row]:
    for case in cases:
        target = f"at least {least} times, and the same optimum"
        ours, weights = time_call(case.solve)
        try:
            theirs, their_weights = time_call(case.solve_by_peer)
        except (cp.SolverError, TypeError, AttributeError):  # the last two if it gives no value
            yield Row(str(case), f"{ours * 1e3:.3g} ms; Clarabel fails")
            continue
        gap = case.gap(weights, their_weights)
        is_same = gap < (_SAME_WEIGHTS if case.rule == "parity" else _SAME_OPTIMUM)
        measured = f"{ours * 1e3:.3g} ms, {theirs / ours:.3g} times faster; gap {gap:.0e}"
        yield Row(str(case), measured, target, is_same and theirs >= least * ours)


def stocks(returns: pd.DataFrame, one_in: int = 1) -> Iterator[Row]:
    """Time the grid on 200 stocks and on all, or only one cell in so many."""
    models = (model for table in (returns.iloc[:, :200], returns) for model in stock_models(table))
    yield from _race([case for model in models for case in list_cases(model)][::one_in])


def simulated(n_assets: int = 2000) -> Iterator[Row]:
    """Time the grid on a factor model, which both sides get in that form."""
    cases = [case for model in factor_models(n_assets) for case in list_cases(model)]
    yield from _race(cases, least=1)
    peak = peak_megabytes()
    yield Row("Memory of this process, with the peer", f"{peak:.0f} MB", "2000 MB", peak < 2000)
