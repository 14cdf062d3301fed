"""The rules of the sweep, each with a check of its answer that does not use its solver."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import pandas as pd

import tailparity as tp
from sweeps.oracle import LEVEL, Oracle

ES = tp.ExpectedShortfall(LEVEL)
Faults = Iterator[str]


class Trial:
    """The rules on one law. Each method runs a rule, and yields what is wrong with its answer."""

    def __init__(self, law: object, returns: pd.DataFrame, number: int) -> None:
        self.law = law
        self.returns = returns
        self.oracle = Oracle(law)
        self.n = len(law.assets)
        self.generator = np.random.default_rng([number, 2])
        self.equal_weights = np.full(self.n, 1 / self.n)
        self.cap = tp.Constraints(upper=min(1.5 / self.n, 1))

    def rules(self) -> dict[str, Callable[[], Faults]]:
        """Return the checks that apply to this law, by name."""
        names = "equal naive parity capped minimum subset frontier best other factors concentration"
        return {x: getattr(self, x) for x in names.split() if self.n > 1 or x != "concentration"}

    def is_unsolvable(self, error: tp.TailparityError) -> bool:
        """Return whether the error shows a portfolio that indeed has no risk."""
        mix = getattr(error, "portfolio", None)
        if mix is None:
            return False
        weights = mix.reindex(self.law.assets, fill_value=0).to_numpy()
        alone = [abs(self.oracle.es(x)) for x in np.diag(weights)[weights != 0]]
        return self.oracle.es(weights) <= 1e-3 * sum(alone)

    def _check_allocation(self, result: tp.Allocation, upper: float = 1) -> Faults:
        """Check the budget and the bounds, and the ES and marginal risks against the oracle's."""
        weights = result.weights.to_numpy()
        marginal = result.marginal.to_numpy()
        var, es = self.oracle.tail(weights)
        size = max(abs(es), np.abs(weights * marginal).sum())
        if not (
            abs(weights.sum() - 1) < 1e-9 and -1e-9 < weights.min() <= weights.max() < upper + 1e-9
        ):
            yield f"weights {weights}"
        if not abs(result.risk - es) < 1e-6 * size or es < var - 1e-9 * size:
            yield f"ES {result.risk:.9g}, but the oracle has {es:.9g} and a VaR of {var:.9g}"
        if not abs(result.contributions.sum() - result.risk) < 1e-8 * size:
            yield "contributions do not sum to the risk"
        step = 1e-4 * weights * self.generator.standard_normal(self.n)
        rises = [self.oracle.es(weights + x) - es - marginal @ x for x in (step, -step)]
        if min(rises) < -1e-9 * size:  # a convex risk lies above its tangent
            yield f"marginal risks are off by {-min(rises) / 1e-4 / size:.1e}"

    def _check_budgets(self, result: tp.Allocation, budgets: np.ndarray) -> Faults:
        if np.abs(result.shares - budgets / budgets.sum()).max() > 1e-9:
            yield "budgets missed"

    def _check_minimum(self, result: tp.Allocation, min_return: float | None = None) -> Faults:
        """Check that no asset lowers the risk, net of what it earns above the required return."""
        excess = result.marginal.to_numpy() - result.risk
        slack = 1e-5 * result.marginal.abs().max()
        if min_return is not None:
            extra = self.oracle.mean - min_return
            above = extra > 1e-9 * np.abs(self.oracle.mean).max()
            if not above.any():
                return
            excess = excess - max(((excess + slack / 2)[above] / extra[above]).min(), 0) * extra
            if result.weights @ extra < -1e-9:
                yield "the required return is missed"
        if excess.min() < -slack:
            yield f"not the minimum: a slope of {excess.min() / result.marginal.abs().max():.1e}"

    def equal(self) -> Faults:
        """Check the risk of equal weights."""
        yield from self._check_allocation(tp.equal_weights(self.law, ES), 1 / self.n)

    def naive(self) -> Faults:
        """Check that naive parity's weights are in inverse proportion to each asset's own ES."""
        result = tp.naive_risk_parity(self.law, ES)
        ends = [self.oracle.es(x) for x in np.diag(result.weights)[[0, -1]]]
        if abs(ends[0] / ends[1] - 1) > 1e-6:
            yield "the positions' own risks differ"

    def parity(self) -> Faults:
        """Check that ES parity has equal shares, and no more risk than equal weights."""
        result = tp.risk_budgeting(self.law, ES)
        yield from (
            *self._check_allocation(result),
            *self._check_budgets(result, self.equal_weights),
        )
        if result.risk > self.oracle.es(self.equal_weights) * (1 + 1e-6):
            yield "riskier than equal weights"

    def capped(self) -> Faults:
        """Check that capped parity has equal shares among the assets below the cap."""
        result = tp.risk_budgeting(self.law, ES, constraints=self.cap)
        yield from self._check_allocation(result, self.cap.upper)
        free = result.shares[result.weights < self.cap.upper - 1e-6]
        if len(free) and np.ptp(free) > 1e-6:
            yield f"the free assets' shares differ by {np.ptp(free):.1e}"

    def minimum(self) -> Faults:
        """Check the portfolio of minimum ES."""
        result = tp.minimum_risk(self.law, ES)
        yield from (*self._check_allocation(result), *self._check_minimum(result))

    def subset(self) -> Faults:
        """Check that subset parity has equal shares among the assets that it holds."""
        result = tp.subset_risk_parity(self.law, ES)
        yield from self._check_budgets(result, result.weights > 0)

    def frontier(self) -> Faults:
        """Check a point halfway up the efficient frontier."""
        target = float(self.oracle.mean.mean() + self.oracle.mean.max()) / 2
        (result,) = tp.efficient_frontier(self.law, ES, min_returns=[target])
        yield from (*self._check_allocation(result), *self._check_minimum(result, target))

    def best(self) -> Faults:
        """Check the maximum return at a little more than the risk of equal weights."""
        risk = self.oracle.es(self.equal_weights)
        limit = risk + abs(risk) / 20
        result = tp.maximum_return(self.law, ES, max_risk=limit)
        top = self.oracle.mean.max()
        mean = result.weights @ self.oracle.mean
        miss = (self.oracle.es(result.weights.to_numpy()) - limit) / abs(limit)
        if miss > 1e-6 or (miss < -1e-6 and mean < top - 1e-9):
            yield f"the risk is {miss:.1e} from its limit"
        yield from self._check_minimum(result, mean)

    def other(self) -> Faults:
        """Check unequal budgets under volatility or mean absolute deviation."""
        budgets = self.generator.uniform(0.2, 1, self.n)
        finite = np.isfinite(self.law.marginal(self.law.assets[0]).var())
        measure = tp.Volatility() if finite and budgets[0] < 0.6 else tp.MeanAbsoluteDeviation()
        result = tp.risk_budgeting(self.law, measure, budgets=budgets)
        yield from self._check_budgets(result, budgets)
        if measure == tp.Volatility():
            parts = result.weights * (self.law.cov() @ result.weights)
            if np.abs(parts / parts.sum() - result.shares).max() > 1e-7:
                yield "shares of volatility differ from the covariance's"

    def _check_factor_rule(self, rule: Callable[..., tp.FactorAllocation]) -> Faults:
        loadings = tp.pca_loadings(self.returns, min(2, self.n)).loadings
        result = rule(self.law, loadings, ES)
        yield from self._check_allocation(result.by_asset)
        parts = loadings.T @ result.weights * (np.linalg.pinv(loadings) @ result.by_asset.marginal)
        if np.abs(parts / result.risk - result.shares).max() > 1e-7:
            yield "the factors' shares are wrong"
        if result.budgets_met and np.abs(result.shares - result.budgets).max() > 1e-9:
            yield "the factors' budgets are missed"

    def factors(self) -> Faults:
        """Check risk budgets for two principal components."""
        budgets = [0.8, 0.2] if self.n > 1 else None
        yield from self._check_factor_rule(partial(tp.factor_risk_budgeting, budgets=budgets))

    def concentration(self) -> Faults:
        """Check the minimum concentration of risk in two principal components."""
        yield from self._check_factor_rule(tp.minimum_concentration)
