"""The sweep's further rules: ratios, mandates, views, and the measures beyond ES."""

from collections.abc import Callable
from itertools import combinations

import numpy as np

import tailparity as tp
from sweeps.oracle import LEVEL
from sweeps.rules import ES, Faults, Trial

_MAX_PAIRED_ASSETS = 8  # up to which every pair is tried


class MandateTrial(Trial):
    """A `Trial` that also runs ratios, mandates, views and further measures."""

    def rules(self) -> dict[str, Callable[[], Faults]]:
        """Return the checks by name. Some of them need a law that has a covariance."""
        names = ["ratio", "diverse", "spectral", "entropic"]
        if 2 < self.n <= _MAX_PAIRED_ASSETS:
            names.append("few")
        if np.isfinite(self.law.moments()[1]).all():
            names += ["hierarchy", "tracking", "sized", "semideviation", "views"]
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
        if isinstance(self.law, tp.Empirical | tp.Gaussian):
            laws.append(tp.entropy_pooling(self.law, view))
        if max(abs(x.mean()[asset] - view[asset]) for x in laws) > 1e-8 * marginal.std():
            yield "the view is not met"
