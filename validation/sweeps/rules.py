"""The rules of the sweep, each with a check of its answer that does not use its solver."""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import combinations

import numpy as np
import pandas as pd

import tailparity as tp
from sweeps.oracle import LEVEL, Oracle

ES = tp.ExpectedShortfall(LEVEL)
Faults = Iterator[str]
_MAX_PAIRED_ASSETS = 8  # up to which every pair is tried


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


class MandateTrial(Trial):
    """A `Trial` that also runs ratios, mandates, views and further measures."""

    def rules(self) -> dict[str, Callable[[], Faults]]:
        """Return the checks by name. Some of them need a law that has a covariance."""
        names = ["ratio", "diverse", "spectral", "entropic", "utility"]
        if self.n > 2:
            names.append("classes")
        if 2 < self.n <= _MAX_PAIRED_ASSETS:
            names.append("few")
        if np.isfinite(np.asarray(self.law.moments()[1])).all():
            names += ["hierarchy", "tracking", "sized", "semideviation", "views", "variance"]
            if self.n > 1:
                names.append("neutral")
        return super().rules() | {x: getattr(self, x) for x in names}

    def _volatility(self, weights: np.ndarray) -> float:
        return float(np.sqrt(weights @ self.law.cov().to_numpy() @ weights))

    def _check_maximum_ratio(self, result: tp.Allocation, gains: np.ndarray) -> Faults:
        """Check that no asset's gain per marginal risk exceeds the portfolio's ratio."""
        yield from self._check_allocation(result)
        slopes = result.marginal / result.risk - gains / (gains @ result.weights)
        if slopes.min() < -1e-5 * (result.marginal / result.risk).abs().max():
            yield f"not the greatest ratio: a slope of {slopes.min():.1e}"

    def ratio(self) -> Faults:
        """Check the maximum ratio above a rate that half of the assets beat."""
        mean = self.oracle.mean
        rate = float(np.median(mean)) - (
            0 if np.ptp(mean) else 1e-3 * abs(self.oracle.es(self.equal_weights))
        )
        yield from self._check_maximum_ratio(tp.maximum_ratio(self.law, ES, rate), mean - rate)

    def diverse(self) -> Faults:
        """Check the maximum diversification."""
        result = tp.maximum_diversification(self.law, ES)
        yield from self._check_maximum_ratio(
            result, np.array([*map(self.oracle.es, np.eye(self.n))])
        )

    def _check_utility(
        self, measure: tp.Measure, aversion: float, charge: Callable[[tp.Allocation], np.ndarray]
    ) -> Faults:
        """Check that no switch between two assets gains more than it costs.

        `charge` gives the gradient of the risk's term in the utility, for an aversion of 1.
        """
        size = abs(self.oracle.es(self.equal_weights)) / 20
        alphas = size * self.generator.standard_normal(self.n)
        costs = size * self.generator.uniform(0, 10, self.n)
        held = self.generator.dirichlet(np.ones(self.n))
        limits = tp.Constraints(holdings=held, turnover_penalty=costs, holding_period=21)
        result = tp.maximum_utility(
            self.law, measure, risk_aversion=aversion, alphas=alphas, constraints=limits
        )
        weights = result.weights.to_numpy()
        if measure == ES:
            yield from Trial(self.law.with_mean(alphas), self.returns, 0)._check_allocation(result)
        slopes = alphas - aversion * charge(result)
        of_buying = slopes - costs / 21 * np.where(weights < held - 1e-7, -1, 1)
        of_selling = slopes - costs / 21 * np.where(weights > held + 1e-7, 1, -1)
        gain = of_buying.max() - of_selling[weights > 1e-7].min()
        if gain > 1e-5 * np.abs([alphas, slopes]).max() or abs(weights.sum() - 1) > 1e-9:
            yield f"not the greatest utility: a switch gains {gain / size:.1e}"

    def utility(self) -> Faults:
        """Check the maximum utility under ES, with alphas and costs by asset."""
        yield from self._check_utility(ES, 0.1, lambda result: result.marginal.to_numpy())

    def variance(self) -> Faults:
        """Check the maximum mean-variance utility, with alphas and costs by asset."""
        covariance = self.law.cov().to_numpy()
        aversion = 0.2 / self._volatility(self.equal_weights)
        yield from self._check_utility(
            tp.Volatility(), aversion, lambda result: covariance @ result.weights.to_numpy()
        )

    def classes(self) -> Faults:
        """Check budgets for two groups, under a cap that a portfolio which meets them keeps."""
        groups = pd.Series(np.where(np.arange(self.n) < 2, "first", "rest"), self.law.assets)
        uneven = np.append([0.1, 0.3], np.full(self.n - 2, 0.6 / (self.n - 2)))
        cap = tp.risk_budgeting(self.law, ES, budgets=uneven).weights.iloc[0]
        limits = tp.Constraints(upper={self.law.assets[0]: cap}, groups=groups)
        budgets = {"first": 0.4, "rest": 0.6}
        result = tp.risk_budgeting(self.law, ES, budgets=budgets, constraints=limits)
        yield from self._check_allocation(result)
        share = result.shares.iloc[:2].sum()
        if abs(share - 0.4) > 1e-9 or result.weights.iloc[0] > cap + 1e-9 or not result.budgets_met:
            yield f"the first group has {share:.10f} of the risk"

    def drawdown(self, paths: tp.Paths) -> Faults:
        """Check parity and the minimum of expected drawdown, against its definition."""
        measure = tp.ExpectedDrawdown(LEVEL)
        paths = tp.RiskProblem(paths, measure).law  # without any catch-up of prices

        def by_definition(weights: np.ndarray) -> float:
            sums = np.pad(paths.values @ weights, [(0, 0), (1, 0)]).cumsum(axis=1)
            drawdowns = np.sort((np.maximum.accumulate(sums, axis=1) - sums).max(axis=1))
            return float(drawdowns[-round((1 - LEVEL) * len(drawdowns)) :].mean())

        parity = tp.risk_budgeting(paths, measure)
        least = tp.minimum_risk(paths, measure)
        yield from self._check_budgets(parity, self.equal_weights)
        yield from self._check_minimum(least)
        for result in parity, least:
            risk = by_definition(result.weights.to_numpy())
            if abs(result.risk - risk) > 1e-6 * risk:
                yield f"the drawdown is {result.risk:.9g}, and by its definition {risk:.9g}"

    def hierarchy(self) -> Faults:
        """Check hierarchical risk parity within a cap."""
        result = tp.hierarchical_risk_parity(self.law, ES, constraints=self.cap)
        yield from self._check_allocation(result, self.cap.upper)

    def tracking(self) -> Faults:
        """Check the minimum ES of a 120/20 book near equal weights, against nearby portfolios."""
        most = self._volatility(self.equal_weights) / 5
        limits = tp.Constraints(
            None, max_gross=1.4, benchmark=self.equal_weights, max_tracking=most
        )
        weights = tp.minimum_risk(self.law, ES, constraints=limits).weights.to_numpy()

        def breach(x: np.ndarray) -> float:
            return max(np.abs(x).sum() / 1.4, self._volatility(x - self.equal_weights) / most) - 1

        if breach(weights) > 1e-6 or abs(weights.sum() - 1) > 1e-9:
            yield f"the limits are missed by {breach(weights):.1e}"
        others = [
            x
            for x in (self.equal_weights, *self.generator.dirichlet(np.full(self.n, 200), 3))
            if breach(x) < 0
        ]
        es = self.oracle.es(weights)
        if min(self.oracle.es(0.99 * weights + 0.01 * x) for x in others) < es - 1e-7 * abs(es):
            yield "not the minimum"

    def neutral(self) -> Faults:
        """Check the maximum Sharpe ratio at a net weight of zero against its closed form."""
        scales = np.sqrt(np.diag(self.law.cov()))
        covariance = self.law.cov().to_numpy()
        mean = 0.05 * scales * self.generator.standard_normal(self.n)
        if (
            not scales.min() > 1e-3 * scales.max()
            or np.linalg.cond(covariance / np.outer(scales, scales)) > 1e6
        ):
            return
        limits = tp.Constraints(None, budget=0, max_gross=2)
        result = tp.maximum_ratio(self.law.with_mean(mean), tp.Volatility(), constraints=limits)
        best, safest = np.linalg.solve(covariance, np.c_[mean, np.ones(self.n)]).T
        bet = best - safest * best.sum() / safest.sum()
        if np.abs(result.weights - 2 * bet / np.abs(bet).sum()).max() > 1e-4:
            yield "not the closed form"

    def few(self) -> Faults:
        """Check the best two assets against every pair."""
        result = tp.minimum_risk(self.law, ES, constraints=tp.Constraints(max_assets=2))
        yield from self._check_allocation(result)
        caps = (
            tp.Constraints(upper=np.isin(range(self.n), x) * 1.0)
            for x in combinations(range(self.n), 2)
        )
        best = min(tp.minimum_risk(self.law, ES, constraints=x).risk for x in caps)
        # Beside a pegged asset, the solver's tolerance is that of the other assets' risks.
        slack = 1e-7 * abs(best) + 1e-10 * abs(self.oracle.es(self.equal_weights))
        if np.count_nonzero(result.weights) > 2 or (result.proved and result.risk > best + slack):
            yield f"{result.risk:.9g}, where a pair has {best:.9g}"

    def sized(self) -> Faults:
        """Check parity at a volatility target, within caps and a limit on leverage."""
        target = 0.9 * self._volatility(self.equal_weights)
        limits = tp.Constraints(
            upper=self.cap.upper, max_gross=1.2, yearly_volatility=target, periods_per_year=1
        )
        weights = tp.risk_budgeting(self.law, ES, constraints=limits).weights.to_numpy()
        miss = self._volatility(weights) / target - 1
        most = min(1.2, self.n * self.cap.upper)
        if weights.max() > self.cap.upper + 1e-9 or weights.sum() > 1.2 + 1e-9:
            yield f"weights {weights}"
        if miss > 1e-6 or (miss < -1e-6 and weights.sum() < most - 1e-6):
            yield f"the target is missed by {miss:.1e}"

    def _check_measure(self, measure: tp.Measure, low: float, high: float) -> Faults:
        """Check a measure's parity and minimum, and its risk of equal weights against bounds."""
        result = tp.risk_budgeting(self.law, measure)
        yield from self._check_budgets(result, self.equal_weights)
        yield from self._check_minimum(tp.minimum_risk(self.law, measure))
        risk = tp.risk_contributions(self.law, self.equal_weights, measure).risk
        if not low - 1e-6 * abs(low) <= risk <= high + 1e-6 * abs(high):
            yield f"{measure} is {risk:.6g}, outside {low:.6g} to {high:.6g}"

    def spectral(self) -> Faults:
        """Check spectral risk, which lies above the ES at its lowest level."""
        yield from self._check_measure(
            tp.SpectralRisk({LEVEL: 2, 0.99: 1}), self.oracle.es(self.equal_weights), np.inf
        )

    def semideviation(self) -> Faults:
        """Check semideviation, which lies below the volatility."""
        yield from self._check_measure(tp.SemiDeviation(), 0, self._volatility(self.equal_weights))

    def entropic(self) -> Faults:
        """Check entropic VaR, which lies above ES.

        A t law has none, and kinks in the sources' generating functions are a stated limit.
        """
        try:
            yield from self._check_measure(
                tp.EntropicVaR(LEVEL), self.oracle.es(self.equal_weights), np.inf
            )
        except tp.TailparityError as error:
            if "generating function" not in str(error):
                raise

    def views(self) -> Faults:
        """Check that a certain view is met, by Black-Litterman and by entropy pooling."""
        asset = self.law.assets[self.generator.integers(self.n)]
        marginal = self.law.marginal(asset)
        view = {asset: marginal.mean() + 0.1 * marginal.std()}
        laws = [tp.black_litterman(self.law, view, confidence=1)]
        if isinstance(self.law, tp.Empirical | tp.Gaussian | tp.Smoothed):
            laws.append(tp.entropy_pooling(self.law, view))
        if max(abs(x.mean()[asset] - view[asset]) for x in laws) > 1e-8 * marginal.std():
            yield "the view is not met"
