"""A portfolio's VaR and ES from a law's parameters, with none of the product's numerics."""

import numpy as np
from scipy.optimize import brentq
from scipy.special import ndtr

import tailparity as tp

LEVEL = 0.95
P = 1 - LEVEL
_KERNEL_MASSES = 0.95, 0.05  # of the two normal noises that a smoothed law adds
_KERNEL_VARIANCES = np.array([[0.7], [6.7]])


class Oracle:
    """A law's VaR and ES by plain quadrature. Only independent components use the product's."""

    def __init__(self, law: object) -> None:
        self.law = law
        self.smooth = not isinstance(law, tp.Empirical)
        self.mean = law.mean().to_numpy()
        if isinstance(law, tp.Empirical):
            self.scenarios = law.returns.to_numpy()
        elif isinstance(law, tp.Smoothed):
            self.scenarios = law.centers.to_numpy()
            self.kernel = law.kernel.to_numpy()
            self.masses = np.outer(_KERNEL_MASSES, law.probabilities)
        elif isinstance(law, tp.Gaussian):
            self.parts = self.mean, 0 * self.mean, law.covariance.to_numpy()
            self.shocks = self.masses = np.ones(1)
        elif isinstance(law, tp.MGHyp):
            self.parts = tuple(x.to_numpy() for x in (law.mu, law.gamma, law.dispersion))
            self.shocks, self.masses = _mixing(law.lam, law.chi, law.psi)

    def tail(self, weights: np.ndarray) -> tuple[float, float]:
        """Return a portfolio's VaR and ES."""
        if isinstance(self.law, tp.IndependentComponents):
            held = self.law.portfolio(weights)
            return held.value_at_risk(LEVEL), held.expected_shortfall(LEVEL)
        if not self.smooth:
            losses = np.sort(-self.scenarios @ weights)[::-1]
            var = losses[int(np.ceil(P * len(losses) - 1e-9)) - 1]
            return var, var + np.maximum(losses - var, 0).mean() / P
        if isinstance(self.law, tp.Smoothed):
            mu = self.mean
            size = np.sqrt(weights @ self.kernel @ weights)
            centres = (self.scenarios - mu) @ weights / size
            spreads = np.sqrt(_KERNEL_VARIANCES)
        else:
            mu, gamma, dispersion = self.parts
            size = np.sqrt(weights @ dispersion @ weights)
            centres = weights @ gamma / size * self.shocks
            spreads = np.sqrt(self.shocks)
        q = brentq(
            lambda x: np.vdot(self.masses, ndtr((x - centres) / spreads)) - P, -1e4, 1e4, xtol=1e-7
        )
        z = (q - centres) / spreads
        shortfalls = spreads * (z * ndtr(z) + np.exp(-z * z / 2) / np.sqrt(2 * np.pi))
        beyond = np.vdot(self.masses, shortfalls)
        return -weights @ mu - size * q, -weights @ mu - size * (q - beyond / P)

    def es(self, weights: np.ndarray) -> float:
        """Return a portfolio's ES."""
        return self.tail(weights)[1]


def _mixing(lam: float, chi: float, psi: float) -> tuple[np.ndarray, np.ndarray]:
    """Return quadrature nodes and masses of the GIG mixing law: dense near 1, and up to e^600."""
    x = np.linspace(-1, 1, 3001)
    logs = 600 * np.sinh(14 * x) / np.sinh(14)
    shocks = np.exp(logs)
    kernel = lam * logs - (chi / shocks + psi * shocks) / 2
    masses = np.exp(kernel - kernel.max()) * np.cosh(14 * x)
    kept = masses * np.maximum(shocks, 1) > 1e-18 * masses.max()
    return shocks[kept], masses[kept] / masses.sum()
