"""The Black-Litterman model: means that blend a prior with views, by the confidence of each.

With the prior mean pi, the covariance Sigma, and views P mean = Q whose errors have the covariance
Omega (in units of tau), the posterior mean is

    pi + Sigma P' (P Sigma P' + Omega)^-1 (Q - P pi).
"""

import numpy as np
import pandas as pd

from tailparity._core import checks, labels
from tailparity._core.errors import DoubtfulResultWarning, InputError, warn
from tailparity._core.types import ByAsset
from tailparity.distributions.joint._base import (
    JointLaw,
    get_covariance,
    get_mean,
    get_volatilities,
)
from tailparity.distributions.joint._estimation import without_catch_up
from tailparity.distributions.joint._gaussian import Gaussian
from tailparity.distributions.risk._low_rank import Matrix
from tailparity.distributions.views._statements import Views, parse_views

_ROUNDING = 1e-8  # relative to a view's volatility
_RANK_TOLERANCE = 1e-12  # views that are certain may repeat each other
_MAX_LEVERAGE = 5  # weights that sum to more are probably money, or percentages


def implied_returns(
    law: JointLaw, weights: ByAsset, *, risk_aversion: float = 2.5, risk_free: float = 0
) -> pd.Series:
    """The means that make these weights optimal: ``risk_free + risk_aversion * cov @ w``.

    Parameters
    ----------
    law : joint law
    weights : float, sequence, dict or pandas.Series
        Fractions of wealth, such as the market's. A dict may leave out what is not held.
    risk_aversion : float, default 2.5
        The portfolio's mean return above the risk-free rate, over its variance.
    risk_free : float, default 0
        For one period of the law.

    Returns
    -------
    pandas.Series
        For one period. ``law.with_mean`` makes them a prior for `black_litterman`.

    See Also
    --------
    black_litterman : Moves these means toward your views.

    Examples
    --------
    >>> implied_returns(Gaussian(0, [[0.04, 0], [0, 0.01]]), [0.6, 0.4]).round(4).tolist()
    [0.06, 0.01]
    """
    covariance = _require_covariance(law)
    portfolio = labels.vector(labels.fill_defaults(weights, law.assets), law.assets, "weights")
    if abs(portfolio.sum()) > _MAX_LEVERAGE:
        warn(
            f"The weights sum to {portfolio.sum():g}, and the implied returns grow with that. "
            "Divide them by their sum.",
            DoubtfulResultWarning,
        )
    premiums = checks.positive(risk_aversion, "risk_aversion") * (covariance @ portfolio)
    return pd.Series(check_risk_free(risk_free, law) + premiums, law.assets, name="mean")


def black_litterman(
    law: JointLaw,
    views: Views,
    *,
    confidence: float = 0.5,
    tau: float = 0,
    periods_per_year: float | None = None,
) -> JointLaw:
    """The law with its means moved toward the views. Its tails and its class stay as they are.

    Parameters
    ----------
    law : joint law
        Its means are the prior. For the market's, give ``law.with_mean(implied_returns(law, w))``.
    views : list of str, or dict
        Such as ``["SPY = 0.03%", "SPY - TLT = 2% a year @ 0.8"]``, where ``@`` gives a view its own
        confidence. In a dict of returns per period, a key is an asset, a sum, or a pair of assets.
    confidence : float, default 0.5
        For the other views: how far a view alone would move its mean. 1 is all the way, and 0.5 is
        the choice of He and Litterman.
    tau : float, default 0
        The prior mean's covariance, as a share of the returns'. It does not change the means. Above
        0, what stays unknown of them is added to the covariance, which needs a `Gaussian` law.
    periods_per_year : float, optional
        For views that are stated "a year".

    Returns
    -------
    joint law

    See Also
    --------
    entropy_pooling : Also inequalities, and views on volatility and tails.

    References
    ----------
    Black and Litterman (1992), "Global Portfolio Optimization".

    He and Litterman (1999), "The Intuition Behind Black-Litterman Model Portfolios".

    Examples
    --------
    >>> law = Gaussian(0, [[0.04, 0.01], [0.01, 0.01]], assets=["stock", "bond"])
    >>> black_litterman(law, {"stock": 0.08}).mean().round(4).to_dict()
    {'stock': 0.04, 'bond': 0.01}
    """
    parsed = parse_views(views, law, confidence, periods_per_year)
    covariance = _require_covariance(law)
    for view in parsed:
        if view.statistic != "mean" or view.side:
            raise InputError(
                f"{view.text!r} is no equation for a mean. Use entropy_pooling for it."
            )
    if checks.number(tau, "tau") < 0 or (tau and not isinstance(law, Gaussian)):
        raise InputError(
            "tau cannot be negative, and above 0 it needs a Gaussian law. Leave it out."
        )

    # Each view's portfolio is scaled to a volatility of 1.
    picks = np.reshape([view.weights for view in parsed], (-1, len(law.assets)))  # P
    cross = picks @ covariance  # P Sigma
    volatilities = np.sqrt((cross * picks).sum(axis=1))
    if not (volatilities > 0).all():
        riskless = parsed[volatilities.argmin()]
        raise InputError(f"{riskless.text!r} is about what has no risk. Drop it.")
    picks = picks / volatilities[:, None]
    cross = cross / volatilities[:, None]
    law = without_catch_up(law)  # views are about what one can earn
    gaps = np.array([view.value for view in parsed]) / volatilities - picks @ get_mean(law)

    omega = np.diag([1 / view.confidence - 1 for view in parsed]).reshape(len(parsed), len(parsed))
    view_covariance = cross @ picks.T + omega
    inverse = np.linalg.pinv(view_covariance, _RANK_TOLERANCE, hermitian=True)
    unmet = np.flatnonzero(np.abs(view_covariance @ inverse @ gaps - gaps) > _ROUNDING)
    if len(unmet):
        texts = labels.listing(repr(parsed[i].text) for i in unmet)
        raise InputError(
            f"The views {texts} contradict each other. Lower their confidence below 1."
        )
    mean = get_mean(law) + gaps @ inverse @ cross
    if not tau:
        return law.with_mean(mean)
    mean_covariance = tau * (np.asarray(covariance) - cross.T @ inverse @ cross)
    return Gaussian(mean, np.asarray(covariance) + mean_covariance, assets=law.assets)


def check_risk_free(risk_free: float, law: JointLaw) -> float:
    """Return the rate, with a warning if it exceeds every volatility, as a year's rate may."""
    if checks.number(risk_free, "risk_free") > 0 and risk_free > get_volatilities(law).max() > 0:
        warn(
            f"risk_free is the rate of one period, and {risk_free:g} is above every asset's "
            "volatility. For daily rows, divide a yearly rate by 252.",
            DoubtfulResultWarning,
        )
    return float(risk_free)


def _require_covariance(law: JointLaw) -> Matrix:
    covariance = get_covariance(law) if isinstance(law, JointLaw) else None
    if covariance is None:
        raise InputError(f"This needs a joint law with a covariance, such as nig, not {law!r:.60}.")
    return covariance
