"""The sweep's further rules: ratios, mandates, views, and the measures beyond ES."""

from collections.abc import Callable
from itertools import combinations

import numpy as np

import tailparity as tp
from sweeps.oracle import LEVEL
from sweeps.rules import ES, Faults, Trial

_FEW = 8  # assets, whose pairs can all be tried


class MandateTrial(Trial):
    """All rules of `Trial`, and these."""

    def rules(self) -> dict[str, Callable[[], Faults]]:
        """By name. A law without a covariance has no tracking, target or views."""
        names = ["ratio", "diverse", "spectral", "entropic"] + ["few"] * (2 < self.n <= _FEW)
        if np.isfinite(self.law.moments()[1]).all():
            names += ["hierarchy", "tracking", "sized", "semideviation", "views"] + ["neutral"] * (
                self.n > 1
            )
        return super().rules() | {x: getattr(self, x) for x in names}

    def _volatility(self, weights: np.ndarray) -> float:
        return float(np.sqrt(weights @ self.law.cov().to_numpy() @ weights))

    def _greatest(self, found: tp.Allocation, gains: np.ndarray) -> Faults:
        """No asset adds more gain for its risk than the portfolio has."""
        yield from self._sound(found)
        slopes = found.marginal / found.risk - gains / (gains @ found.weights)
        if slopes.min() < -1e-5 * (found.marginal / found.risk).abs().max():
            yield f"not the greatest ratio: a slope of {slopes.min():.1e}"

    def ratio(self) -> Faults:
        """The best ratio above a rate that half of the assets beat."""
        mean = self.oracle.mean
        rate = float(np.median(mean)) - (
            0 if np.ptp(mean) else 1e-3 * abs(self.oracle.es(self.even))
        )
        yield from self._greatest(tp.maximum_ratio(self.law, ES, rate), mean - rate)

    def diverse(self) -> Faults:
        """The most diversification."""
        found = tp.maximum_diversification(self.law, ES)
        yield from self._greatest(found, np.array([*map(self.oracle.es, np.eye(self.n))]))

    def hierarchy(self) -> Faults:
        """Within a cap."""
        found = tp.hierarchical_risk_parity(self.law, ES, constraints=self.cap)
        yield from self._sound(found, self.cap.upper)

    def tracking(self) -> Faults:
        """The least ES of a 120/20 book near equal weights, beside allowed portfolios near it."""
        most = self._volatility(self.even) / 5
        limits = tp.Constraints(None, max_gross=1.4, benchmark=self.even, max_tracking=most)
        weights = tp.minimum_risk(self.law, ES, constraints=limits).weights.to_numpy()

        def breach(x: np.ndarray) -> float:
            return max(np.abs(x).sum() / 1.4, self._volatility(x - self.even) / most) - 1

        if breach(weights) > 1e-6 or abs(weights.sum() - 1) > 1e-9:
            yield f"the limits are missed by {breach(weights):.1e}"
        others = [
            x
            for x in (self.even, *self.generator.dirichlet(np.full(self.n, 200), 3))
            if breach(x) < 0
        ]
        es = self.oracle.es(weights)
        if min(self.oracle.es(0.99 * weights + 0.01 * x) for x in others) < es - 1e-7 * abs(es):
            yield "not the minimum"

    def neutral(self) -> Faults:
        """The best Sharpe ratio without a net weight, which has a closed form."""
        scales, covariance = np.sqrt(np.diag(self.law.cov())), self.law.cov().to_numpy()
        mean = 0.05 * scales * self.generator.standard_normal(self.n)
        if (
            not scales.min() > 1e-3 * scales.max()
            or np.linalg.cond(covariance / np.outer(scales, scales)) > 1e6
        ):
            return
        limits = tp.Constraints(None, budget=0, max_gross=2)
        found = tp.maximum_ratio(self.law.with_mean(mean), tp.Volatility(), constraints=limits)
        best, safest = np.linalg.solve(covariance, np.c_[mean, np.ones(self.n)]).T
        bet = best - safest * best.sum() / safest.sum()
        if np.abs(found.weights - 2 * bet / np.abs(bet).sum()).max() > 1e-4:
            yield "not the closed form"

    def few(self) -> Faults:
        """The best two assets, against every pair."""
        found = tp.minimum_risk(self.law, ES, constraints=tp.Constraints(max_assets=2))
        yield from self._sound(found)
        caps = (
            tp.Constraints(upper=np.isin(range(self.n), x) * 1.0)
            for x in combinations(range(self.n), 2)
        )
        best = min(tp.minimum_risk(self.law, ES, constraints=x).risk for x in caps)
        # Beside a pegged asset, the solver's tolerance is that of the other assets' risks.
        slack = 1e-7 * abs(best) + 1e-10 * abs(self.oracle.es(self.even))
        if np.count_nonzero(found.weights) > 2 or (found.proved and found.risk > best + slack):
            yield f"{found.risk:.9g}, where a pair has {best:.9g}"

    def sized(self) -> Faults:
        """Parity at a target, within caps and a limit on leverage."""
        target = 0.9 * self._volatility(self.even)
        limits = tp.Constraints(
            upper=self.cap.upper, max_gross=1.2, yearly_volatility=target, periods_per_year=1
        )
        weights = tp.risk_budgeting(self.law, ES, constraints=limits).weights.to_numpy()
        miss, most = self._volatility(weights) / target - 1, min(1.2, self.n * self.cap.upper)
        if weights.max() > self.cap.upper + 1e-9 or weights.sum() > 1.2 + 1e-9:
            yield f"weights {weights}"
        if miss > 1e-6 or (miss < -1e-6 and weights.sum() < most - 1e-6):
            yield f"the target is missed by {miss:.1e}"

    def _parity(self, measure: tp.Measure, low: float, high: float) -> Faults:
        """Equal shares and a lower minimum; at equal weights, a risk between two bounds."""
        found = tp.risk_budgeting(self.law, measure)
        yield from self._budgeted(found, self.even)
        yield from self._least(tp.minimum_risk(self.law, measure))
        risk = tp.risk_contributions(self.law, self.even, measure).risk
        if not low - 1e-6 * abs(low) <= risk <= high + 1e-6 * abs(high):
            yield f"{measure} is {risk:.6g}, outside {low:.6g} to {high:.6g}"

    def spectral(self) -> Faults:
        """It lies above the ES at its lowest level."""
        yield from self._parity(
            tp.SpectralRisk({LEVEL: 2, 0.99: 1}), self.oracle.es(self.even), np.inf
        )

    def semideviation(self) -> Faults:
        """It lies below the volatility."""
        yield from self._parity(tp.SemiDeviation(), 0, self._volatility(self.even))

    def entropic(self) -> Faults:
        """It lies above ES. A t law has none, and the sources' kinks are a stated limit."""
        try:
            yield from self._parity(tp.EntropicVaR(LEVEL), self.oracle.es(self.even), np.inf)
        except tp.TailparityError as error:
            if "generating function" not in str(error):
                raise

    def views(self) -> Faults:
        """A sure view comes true, by either method."""
        asset = self.law.assets[self.generator.integers(self.n)]
        own = self.law.marginal(asset)
        view = {asset: own.mean() + 0.1 * own.std()}
        laws = [tp.black_litterman(self.law, view, confidence=1)]
        laws += (
            [tp.entropy_pooling(self.law, view)]
            if isinstance(self.law, tp.Empirical | tp.Gaussian)
            else []
        )
        if max(abs(x.mean()[asset] - view[asset]) for x in laws) > 1e-8 * own.std():
            yield "the view is not met"
