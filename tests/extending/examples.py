"""A law and a measure as a user writes them, and the least that a model of that law needs."""

import numpy as np

import tailparity as tp


class Laplace(tp.JointLaw):
    def __init__(self, covariance):
        super().__init__(assets=covariance.columns)
        self.zero, self.matrix = np.zeros(len(covariance)), covariance.to_numpy()

    def moments(self):
        return self.zero, self.matrix

    def draw(self, n, rng):
        return np.sqrt(rng.exponential(size=(n, 1))) * rng.multivariate_normal(
            self.zero, self.matrix, n
        )

    def shortfall_function(self, p):
        return tp.EllipticalRisk(self.zero, self.matrix, (1 - np.log(2 * p)) / np.sqrt(2))


class FourthNorm(tp.Measure):
    name = "fourth norm"

    def function(self, law):
        x = law.returns.to_numpy()

        def value_and_gradient(w):
            value = np.mean((x @ w) ** 4) ** 0.25
            return value, (x @ w) ** 3 @ x / len(x) / value**3

        return tp.smooth_risk(value_and_gradient, law, convex=True)


class LaplaceWithVaR(Laplace):
    def quantile_function(self, p):
        return tp.EllipticalRisk(self.zero, self.matrix, -np.log(2 * p) / np.sqrt(2))


class Covariance(tp.LawEstimator):
    """Its `update` moves the covariance as RiskMetrics does."""

    def __init__(self, with_var=False):
        self.with_var = with_var

    def law(self, covariance):
        return (LaplaceWithVaR if self.with_var else Laplace)(covariance)

    def estimate(self, returns, weights):
        return self.law(returns.T * weights @ returns)

    def update(self, rows):
        covariance = self.distribution_.cov()
        for row in rows.to_numpy():
            covariance = 0.94 * covariance + 0.06 * np.outer(row, row)
        self.distribution_ = self.law(covariance)
        return self
