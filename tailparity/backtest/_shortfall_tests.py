"""Backtests of ES that need only each period's loss, VaR and ES, and not the forecast's whole law.

Every array has one entry per forecast, and `p` is the probability of a breach, 1 - level. All the
tests are one-sided: they look for an ES that is too low. Their random numbers have a fixed seed.

References
----------
Acerbi and Székely (2014), "Back-testing Expected Shortfall".
McNeil and Frey (2000), "Estimation of Tail-Related Risk Measures for Heteroscedastic Financial Time
Series: an Extreme Value Approach".
Wang, Wang and Ziegel, "E-backtesting".
"""

import math

import numpy as np
from scipy import optimize, special

from tailparity._core.types import Array

_MIN_BREACHES = 5  # for McNeil and Frey's test
_N_SIMULATIONS = 4999
_MAX_CELLS = 2**22  # simulated breaches in memory at once
_N_EXCESSES = 1000  # the equally likely sizes of a simulated breach
_DF_RANGE = 2.1, 1000  # of the Student t law that stands for a forecast's tail

_BETTING_WINDOW = 500  # the latest rows, from which each bet is chosen
_MAX_BET = 0.5
_MIN_SPREAD = 1e-12  # of ES over VaR, as a share of the largest loss


def shortfall_statistics(losses: Array, var: Array, es: Array, p: float) -> dict[str, float]:
    """Return every test of this module, under its name in `RiskBacktest.summary`."""
    e_values = e_process(losses, var, es, p)
    return {
        "mcneil_frey_p": mcneil_frey_p(losses, var, es, p),
        "acerbi_szekely_p": acerbi_szekely_p(losses, var, es, p),
        "e_value": float(e_values[-1]),
        "e_test_p": 1 / max(float(e_values.max()), 1),
    }


def list_shortfall_cautions(n_breaches: int, es: Array) -> list[str]:
    """Return sentences on the tests that are missing."""
    if not _is_positive(es):
        return ["Some ES is not positive and finite, so the tests that divide by it are missing."]
    if n_breaches < _MIN_BREACHES:
        return [f"McNeil and Frey's test needs {_MIN_BREACHES} breaches or more."]
    return []


def mcneil_frey_p(losses: Array, var: Array, es: Array, p: float) -> float:
    """Test that the breaches' residuals (loss - ES) / ES have a mean of 0, by their t statistic.

    The paper divides by the forecast volatility, to which ES is proportional in its model, and
    resamples the residuals. A few of them understate their own skew, so that such a test rejects
    half as often as it should. Here they are simulated, with the shape of `_unit_excesses`.
    """
    breaches = losses > var
    if breaches.sum() < _MIN_BREACHES or not _is_positive(es):
        return math.nan
    rng = np.random.default_rng(0)
    excesses = _unit_excesses(float(np.median(var / es)), p)
    spreads = 1 - var[breaches] / es[breaches]
    simulated = [
        _t_statistic(spreads * (rng.choice(excesses, (n_samples, len(spreads))) - 1))
        for n_samples in _split_simulations(len(spreads))
    ]
    observed = _t_statistic(losses[breaches] / es[breaches] - 1)
    return _upper_p(np.concatenate(simulated), float(observed))


def acerbi_szekely_p(losses: Array, var: Array, es: Array, p: float) -> float:
    """Test the sum of loss / ES over the breaches, which is Z_2 but for its sign and scale.

    The paper simulates it from each period's forecast law, and finds that the law's shape matters
    little. Here a period is a breach with probability p, and its excess over VaR has the mean
    ES - VaR and the shape of `_unit_excesses`.
    """
    if not _is_positive(es):
        return math.nan
    rng = np.random.default_rng(0)
    var_shares = var / es
    excesses = _unit_excesses(float(np.median(var_shares)), p)
    simulated = []
    for n_samples in _split_simulations(math.ceil(p * len(losses))):
        counts = rng.binomial(len(losses), p, n_samples)
        shares = rng.choice(var_shares, counts.sum())
        ratios = shares + (1 - shares) * rng.choice(excesses, counts.sum())
        simulated.append(np.bincount(np.repeat(np.arange(n_samples), counts), ratios, n_samples))
    breaches = losses > var
    return _upper_p(np.concatenate(simulated), float((losses[breaches] / es[breaches]).sum()))


def e_process(losses: Array, var: Array, es: Array, p: float) -> Array:
    """Return the wealth, after each period, of one who starts with 1 and bets against the ES.

    The e-statistic e = max(loss - VaR, 0) / (p (ES - VaR)) has a mean of 1 under a right forecast.
    So wealth, which a bet b multiplies by 1 + b (e - 1), is a martingale, and by Ville's inequality
    it ever reaches 1 / alpha with a probability of at most alpha.

    Each bet is sum(e - 1) / sum((e - 1)^2) over earlier rows, which nearly maximizes their log
    growth. GREE takes each of those losses against its own forecast, and GREL against today's. This
    is the paper's GREM: the mean of the two wealths.
    """
    n = len(losses)
    smallest = _MIN_SPREAD * (np.abs(losses).max() or 1)
    scales = p * np.maximum(es - var, smallest)
    gains = np.maximum(losses - var, 0) / scales - 1
    sums = np.zeros((2, n))
    squares = np.zeros((2, n))
    for lag in range(1, min(_BETTING_WINDOW + 1, n)):
        against_today = np.maximum(losses[:-lag] - var[lag:], 0) / scales[lag:] - 1
        earlier = np.array([gains[:-lag], against_today])
        sums[:, lag:] += earlier
        squares[:, lag:] += earlier**2
    bets = np.clip(sums / np.where(squares > 0, squares, 1), 0, _MAX_BET)
    with np.errstate(over="ignore"):
        return np.asarray(np.exp(np.log1p(bets * gains).cumsum(axis=1)).mean(axis=0))


def _unit_excesses(var_share: float, p: float) -> Array:
    """Return equally likely excesses over VaR, with a mean of 1, given the ratio VaR / ES.

    They are those of the centered Student t law that has this ratio, or of the nearest one. Each
    is the mean of its slice of the tail.
    """

    def tail_moment(df: float, probabilities: Array) -> tuple[Array, Array]:
        """Return the quantiles x that have these probabilities above them, and E[X; X > x]."""
        x = -special.stdtrit(df, probabilities)
        height = math.sqrt(df) / (special.beta(df / 2, 0.5) * (df - 1))
        return x, height * (1 + x**2 / df) ** ((1 - df) / 2)

    def mismatch(df: float) -> float:
        quantile, moment = tail_moment(df, np.array(p))
        return float(p * quantile / moment) - var_share

    df, most = _DF_RANGE
    if mismatch(most) <= 0:
        df = most
    elif mismatch(df) < 0:
        df = optimize.brentq(mismatch, df, most, rtol=1e-4)
    quantiles, moments = tail_moment(df, p * np.arange(1, _N_EXCESSES + 1) / _N_EXCESSES)
    excesses = np.diff(moments, prepend=0) * _N_EXCESSES / p - quantiles[-1]
    return np.asarray(excesses / excesses.mean())


def _is_positive(es: Array) -> bool:
    """Return whether every ES is positive and finite, so that losses can be divided by it."""
    return bool((np.isfinite(es) & (es > 0)).all())


def _split_simulations(n_breaches: int) -> list[int]:
    """Return the sizes of batches of samples, each of which fits in memory."""
    most = max(_MAX_CELLS // n_breaches, 1)
    return [min(most, _N_SIMULATIONS - done) for done in range(0, _N_SIMULATIONS, most)]


def _t_statistic(samples: Array) -> Array:
    """Return the mean over the standard deviation along the last axis, or 0 for zeros."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.asarray(np.nan_to_num(samples.mean(axis=-1) / samples.std(axis=-1)))


def _upper_p(simulated: Array, observed: float) -> float:
    """Return the share of statistics, the observed one among them, that are not below it."""
    return float(1 + np.count_nonzero(simulated >= observed)) / (1 + len(simulated))
