"""Means that blend a prior's with views, by how sure each is."""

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
from tailparity.distributions.joint._gaussian import Gaussian
from tailparity.distributions.risk._low_rank import Matrix
from tailparity.distributions.views._statements import Views, views_of

_ROUNDING = 1e-8  # of a view's volatility
_LEVERED = 5  # weights that sum to more are probably money, or percentages


def implied_returns(
    law: JointLaw, weights: ByAsset, *, risk_aversion: float = 2.5, risk_free: float = 0
) -> pd.Series:
    """The means at which these weights would be best: ``risk_free + risk_aversion * cov @ w``.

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
    covariance = _covariance(law)
    held = labels.vector(labels.completed(weights, law.assets), law.assets, "weights")
    if abs(held.sum()) > _LEVERED:
        warn(
            f"The weights sum to {held.sum():g}, and the implied returns grow with that. Divide "
            "them by their sum.",
            DoubtfulResultWarning,
        )
    premiums = checks.positive(risk_aversion, "risk_aversion") * (covariance @ held)
    return pd.Series(period_rate(risk_free, law) + premiums, law.assets, name="mean")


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
    He and Litterman, "The Intuition Behind Black-Litterman Model Portfolios".

    Examples
    --------
    >>> law = Gaussian(0, [[0.04, 0.01], [0.01, 0.01]], assets=["stock", "bond"])
    >>> black_litterman(law, {"stock": 0.08}).mean().round(4).to_dict()
    {'stock': 0.04, 'bond': 0.01}
    """
    stated, covariance = views_of(views, law, confidence, periods_per_year), _covariance(law)
    for view in stated:
        if view.statistic != "mean" or view.side:
            raise InputError(
                f"{view.text!r} is no equation for a mean. Use entropy_pooling for it."
            )
    if checks.number(tau, "tau") < 0 or (tau and not isinstance(law, Gaussian)):
        raise InputError(
            "tau cannot be negative, and above 0 it needs a Gaussian law. Leave it out."
        )
    picks = np.reshape([view.weights for view in stated], (-1, len(law.assets)))
    spreads = picks @ covariance
    scales = np.sqrt((spreads * picks).sum(axis=1))
    if not (scales > 0).all():
        raise InputError(f"{stated[scales.argmin()].text!r} is about what has no risk. Drop it.")
    picks, spreads = picks / scales[:, None], spreads / scales[:, None]
    doubts = np.diag([1 / view.confidence - 1 for view in stated]).reshape(len(stated), len(stated))
    gaps = np.array([view.value for view in stated]) / scales - picks @ get_mean(law)
    matrix = spreads @ picks.T + doubts
    inverse = np.linalg.pinv(matrix, 1e-12, hermitian=True)  # sure views may repeat each other
    clashing = np.abs(matrix @ inverse @ gaps - gaps) > _ROUNDING
    if clashing.any():
        texts = labels.listing(repr(x.text) for x, bad in zip(stated, clashing, strict=True) if bad)
        raise InputError(
            f"The views {texts} contradict each other. Lower their confidence below 1."
        )
    mean = get_mean(law) + gaps @ inverse @ spreads
    if not tau:
        return law.with_mean(mean)
    unknown = np.asarray(covariance) - spreads.T @ inverse @ spreads
    return Gaussian(mean, np.asarray(covariance) + tau * unknown, assets=law.assets)


def period_rate(risk_free: float, law: JointLaw) -> float:
    """With a warning if it dwarfs the law's moves, as a year's rate does a day's."""
    if checks.number(risk_free, "risk_free") > 0 and risk_free > get_volatilities(law).max() > 0:
        warn(
            f"risk_free is the rate of one period, and {risk_free:g} is above every asset's "
            "volatility. For daily rows, divide a yearly rate by 252.",
            DoubtfulResultWarning,
        )
    return float(risk_free)


def _covariance(law: JointLaw) -> Matrix:
    covariance = get_covariance(law) if isinstance(law, JointLaw) else None
    if covariance is None:
        raise InputError(f"This needs a joint law with a covariance, such as nig, not {law!r:.60}.")
    return covariance
