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
    """One law. Each public method runs a rule, and yields what is wrong with the answer."""

    def __init__(self, law: object, returns: pd.DataFrame, number: int) -> None:
        self.law, self.returns, self.oracle = law, returns, Oracle(law)
        self.n, self.generator = len(law.assets), np.random.default_rng([number, 2])
        self.even = np.full(self.n, 1 / self.n)
        self.cap = tp.Constraints(upper=min(1.5 / self.n, 1))

    def rules(self) -> dict[str, Callable[[], Faults]]:
        """By name."""
        names = "equal naive parity capped minimum subset frontier best other factors concentration"
        return {x: getattr(self, x) for x in names.split() if self.n > 1 or x != "concentration"}

    def is_unsolvable(self, error: tp.TailparityError) -> bool:
        """Whether the error shows a portfolio that indeed has no risk."""
        if (mix := getattr(error, "portfolio", None)) is None:
            return False
        weights = mix.reindex(self.law.assets, fill_value=0).to_numpy()
        alone = [abs(self.oracle.es(x)) for x in np.diag(weights)[weights != 0]]
        return self.oracle.es(weights) <= 1e-3 * sum(alone)

    def _sound(self, found: tp.Allocation, upper: float = 1) -> Faults:
        """Invested, within bounds, and with the ES and the slopes that the oracle finds."""
        weights, marginal = found.weights.to_numpy(), found.marginal.to_numpy()
        var, es = self.oracle.tail(weights)
        size = max(abs(es), np.abs(weights * marginal).sum())
        if not (
            abs(weights.sum() - 1) < 1e-9 and -1e-9 < weights.min() <= weights.max() < upper + 1e-9
        ):
            yield f"weights {weights}"
        if not abs(found.risk - es) < 1e-6 * size or es < var - 1e-9 * size:
            yield f"ES {found.risk:.9g}, but the oracle has {es:.9g} and a VaR of {var:.9g}"
        if not abs(found.contributions.sum() - found.risk) < 1e-8 * size:
            yield "contributions do not sum to the risk"
        step = 1e-4 * weights * self.generator.standard_normal(self.n)
        rises = [self.oracle.es(weights + x) - es - marginal @ x for x in (step, -step)]
        if min(rises) < -1e-9 * size:  # a convex risk lies above its tangent
            yield f"marginal risks are off by {-min(rises) / 1e-4 / size:.1e}"

    def _budgeted(self, found: tp.Allocation, budgets: np.ndarray) -> Faults:
        if np.abs(found.shares - budgets / budgets.sum()).max() > 1e-9:
            yield "budgets missed"

    def _least(self, found: tp.Allocation, min_return: float | None = None) -> Faults:
        """No asset lowers the risk, net of what it earns above the required return."""
        excess, slack = found.marginal.to_numpy() - found.risk, 1e-5 * found.marginal.abs().max()
        if min_return is not None:
            extra = self.oracle.mean - min_return
            above = extra > 1e-9 * np.abs(self.oracle.mean).max()
            if not above.any():
                return
            excess = excess - max(((excess + slack / 2)[above] / extra[above]).min(), 0) * extra
            if found.weights @ extra < -1e-9:
                yield "the required return is missed"
        if excess.min() < -slack:
            yield f"not the minimum: a slope of {excess.min() / found.marginal.abs().max():.1e}"

    def equal(self) -> Faults:
        """Equal weights."""
        yield from self._sound(tp.equal_weights(self.law, ES), 1 / self.n)

    def naive(self) -> Faults:
        """Weights in inverse proportion to each asset's own ES."""
        found = tp.naive_risk_parity(self.law, ES)
        ends = [self.oracle.es(x) for x in np.diag(found.weights)[[0, -1]]]
        if abs(ends[0] / ends[1] - 1) > 1e-6:
            yield "the positions' own risks differ"

    def parity(self) -> Faults:
        """Equal shares, and no more risk than equal weights."""
        found = tp.risk_budgeting(self.law, ES)
        yield from (*self._sound(found), *self._budgeted(found, self.even))
        if found.risk > self.oracle.es(self.even) * (1 + 1e-6):
            yield "riskier than equal weights"

    def capped(self) -> Faults:
        """Equal shares among the assets that are below the cap."""
        found = tp.risk_budgeting(self.law, ES, constraints=self.cap)
        yield from self._sound(found, self.cap.upper)
        free = found.shares[found.weights < self.cap.upper - 1e-6]
        if len(free) and np.ptp(free) > 1e-6:
            yield f"the free assets' shares differ by {np.ptp(free):.1e}"

    def minimum(self) -> Faults:
        """The least ES."""
        found = tp.minimum_risk(self.law, ES)
        yield from (*self._sound(found), *self._least(found))

    def subset(self) -> Faults:
        """Equal shares among the assets held."""
        found = tp.subset_risk_parity(self.law, ES)
        yield from self._budgeted(found, found.weights > 0)

    def frontier(self) -> Faults:
        """A point halfway up."""
        target = float(self.oracle.mean.mean() + self.oracle.mean.max()) / 2
        (found,) = tp.efficient_frontier(self.law, ES, min_returns=[target])
        yield from (*self._sound(found), *self._least(found, target))

    def best(self) -> Faults:
        """The most return at a little more than the risk of equal weights."""
        limit = (risk := self.oracle.es(self.even)) + abs(risk) / 20
        found = tp.maximum_return(self.law, ES, max_risk=limit)
        top, mean = self.oracle.mean.max(), found.weights @ self.oracle.mean
        miss = (self.oracle.es(found.weights.to_numpy()) - limit) / abs(limit)
        if miss > 1e-6 or (miss < -1e-6 and mean < top - 1e-9):
            yield f"the risk is {miss:.1e} from its limit"
        yield from self._least(found, mean)

    def other(self) -> Faults:
        """Unequal budgets under another convex measure, which cannot be negative."""
        budgets = self.generator.uniform(0.2, 1, self.n)
        finite = np.isfinite(self.law.marginal(self.law.assets[0]).var())
        measure = tp.Volatility() if finite and budgets[0] < 0.6 else tp.MeanAbsoluteDeviation()
        found = tp.risk_budgeting(self.law, measure, budgets=budgets)
        yield from self._budgeted(found, budgets)
        if measure == tp.Volatility():
            parts = found.weights * (self.law.cov() @ found.weights)
            if np.abs(parts / parts.sum() - found.shares).max() > 1e-7:
                yield "shares of volatility differ from the covariance's"

    def _by_factor(self, rule: Callable[..., tp.FactorAllocation]) -> Faults:
        loadings = tp.pca_loadings(self.returns, min(2, self.n)).loadings
        found = rule(self.law, loadings, ES)
        yield from self._sound(found.by_asset)
        parts = loadings.T @ found.weights * (np.linalg.pinv(loadings) @ found.by_asset.marginal)
        if np.abs(parts / found.risk - found.shares).max() > 1e-7:
            yield "the factors' shares are wrong"
        if found.budgets_met and np.abs(found.shares - found.budgets).max() > 1e-9:
            yield "the factors' budgets are missed"

    def factors(self) -> Faults:
        """Budgets for two principal components."""
        budgets = [0.8, 0.2] if self.n > 1 else None
        yield from self._by_factor(partial(tp.factor_risk_budgeting, budgets=budgets))

    def concentration(self) -> Faults:
        """Their least concentration."""
        yield from self._by_factor(tp.minimum_concentration)
