"""Entropy pooling: the law that meets some views with the least relative entropy from a prior.

Each view is a condition on the mean of a *feature*, a function of the returns that is stated less
its target. The posterior is the prior times exp(multipliers @ features), normalized. The Lagrange
multipliers minimize the log of the normalizer, which is convex. An inequality bounds the sign of
its multiplier.

References
----------
Meucci (2008), "Fully Flexible Views: Theory and Practice".
Rockafellar and Uryasev (2000), "Optimization of Conditional Value-at-Risk".
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.optimize import lsq_linear
from scipy.special import entr, ndtr

from tailparity._core import labels
from tailparity._core.errors import DoubtfulResultWarning, InputError, NoSolutionError, warn
from tailparity._core.optimize import Trial, backtrack
from tailparity._core.types import Array
from tailparity.distributions.joint._base import JointLaw, Law, get_mean
from tailparity.distributions.joint._empirical import (
    ScenarioLaw,
    ScenarioOutcomes,
    reweight,
    scenario_outcomes,
)
from tailparity.distributions.joint._estimation import without_catch_up
from tailparity.distributions.joint._gaussian import Gaussian
from tailparity.distributions.univariate._base import tail_shortfall
from tailparity.distributions.univariate._discrete import tilt_masses
from tailparity.distributions.univariate._normal import normal_density
from tailparity.distributions.views._statements import View, Views, parse_views

_MIN_EFFECTIVE_SHARE = 0.3  # a warning says when less of the scenarios is left in effect

# Views on ES
_MAX_ROUNDS = 100
_ES_TOLERANCE = 1e-9  # relative to the view

# Newton's method for the multipliers. Errors are in standard deviations of a feature.
_MAX_STEPS = 100
_TARGET_ERROR = 1e-12
_ACCEPTED_ERROR = 1e-9
_RIDGE = 1e-12  # for features that repeat each other
_ROUNDING = 1e-14  # of the log normalizer


def entropy_pooling(
    law: JointLaw, views: Views, *, confidence: float = 1, periods_per_year: float | None = None
) -> JointLaw:
    """The law that meets the views with the least relative entropy from this one.

    Scenarios get other probabilities, so that all assets follow a view as they did in those rows.

    Parameters
    ----------
    law : Empirical, Smoothed or Gaussian
        A `Gaussian` takes no views on tails.
    views : list of str, or dict
        As in `black_litterman`, and also such as ``"SPY >= TLT"``, ``"volatility(SPY) = 25% a
        year"``, ``"var(SPY, 0.99) <= 4%"`` and ``"es(0.6 SPY + 0.4 TLT, 0.95) >= 2% @ 0.5"``.
    confidence : float, default 1
        For views without their own: the share of the way to move from the prior's figure.
    periods_per_year : float, optional
        For views that are stated "a year".

    Returns
    -------
    joint law
        Of the same class. A view on volatility leaves that portfolio's mean where the other views
        on means put it.

    Raises
    ------
    NoSolutionError
        If the views contradict each other, or lie beyond the scenarios. The error names them.

    See Also
    --------
    black_litterman : For views on means alone, each with a confidence.

    References
    ----------
    Meucci (2008), "Fully Flexible Views: Theory and Practice".

    Examples
    --------
    >>> law = Empirical([[-0.1], [0.1]], assets=["stock"])
    >>> entropy_pooling(law, "stock = 5%").probabilities.round(6).tolist()
    [0.25, 0.75]
    """
    parsed = parse_views(views, law, confidence, periods_per_year)
    law = without_catch_up(law)  # views are about what one can earn
    if isinstance(law, ScenarioLaw):
        posterior = _pool(_pool_scenarios, law, parsed)
        _warn_of_few_scenarios(posterior, law)
        return posterior
    if isinstance(law, Gaussian) and not any(view.is_on_tail for view in parsed):
        return _pool(_pool_gaussian, law, parsed)
    raise InputError(
        f"{law} has no formula for its law under these views. Use the filtered or empirical "
        "model, or draws: Smoothed(law.sample(20_000, 0)). For means, black_litterman will do."
    )


def _pool(solve: Callable[[Law, list[View]], Law | None], law: Law, views: list[View]) -> Law:
    """Return the posterior that `solve` finds, or name a smallest set of views that conflict."""
    views = [_apply_confidence(view, law) for view in views]
    posterior = solve(law, views) if views else law
    if posterior is not None:
        return posterior
    for view in list(views):
        others = [other for other in views if other is not view]
        if others and solve(law, others) is None:
            views = others
    texts = labels.listing(repr(view.text) for view in views)
    fault = "lies beyond the scenarios" if len(views) == 1 else "cannot all hold"
    raise NoSolutionError(f"{texts} {fault}. Soften that, or check that it is for one period.")


def _apply_confidence(view: View, law: JointLaw) -> View:
    """Return the view with a value that lies as far from the prior's as its confidence says."""
    portfolio = law.portfolio_law(view.weights)
    if view.statistic == "mean":
        prior = portfolio.mean()
    elif view.statistic == "volatility":
        if view.value <= 0:
            raise InputError(f"In {view.text!r} the volatility must be positive.")
        prior = portfolio.std()
    elif view.statistic == "var":
        prior = -portfolio.ppf(view.p)
    else:
        prior = tail_shortfall(portfolio, view.p)
    if view.side * (prior - view.value) > 0:  # an inequality that holds already
        return view
    return view._replace(value=prior + view.confidence * (view.value - prior))


def _select(views: list[View], statistic: str) -> list[View]:
    return [view for view in views if view.statistic == statistic]


# The multipliers


class _Dual(NamedTuple):
    """The log normalizer, with its gradient and Hessian: the features' mean and covariance."""

    log_norm: float
    mean: Array
    covariance: Array


def _solve_multipliers(dual: Callable[[Array], _Dual | None], sides: Array) -> Array | None:
    """Minimize the dual by Newton's method within bounds. Return None if the views conflict.

    A feature's mean must be at least zero for a side of 1, at most zero for -1, and else zero.
    `dual` gives None outside its domain.
    """
    x = np.zeros(len(sides))
    current = dual(x)
    assert current is not None
    scales = np.sqrt(current.covariance.diagonal())
    scales[scales == 0] = 1
    lower = np.where(sides > 0, 0, -np.inf)
    upper = np.where(sides < 0, 0, np.inf)

    def error(x: Array, at: _Dual) -> float:
        """Return the size of the projected gradient."""
        projected = (x * scales - at.mean / scales).clip(lower, upper)
        return float(np.abs(projected - x * scales).max(initial=0))

    def take_step(x: Array, at: _Dual) -> tuple[Array, _Dual] | None:
        """Minimize the quadratic model, as bounded least squares, and search along that step."""
        eigenvalues, eigenvectors = np.linalg.eigh(at.covariance / np.outer(scales, scales))
        roots = np.sqrt(eigenvalues.clip(0) + _RIDGE)
        bounds = lower - x * scales, upper - x * scales
        target = -(at.mean / scales) @ eigenvectors / roots
        step = lsq_linear((eigenvectors * roots).T, target, bounds, "bvls", tol=1e-15).x / scales

        def attempt(length: float) -> Trial[tuple[Array, _Dual]] | None:
            next_x = (x + length * step).clip(lower, upper)
            result = dual(next_x)
            if result is None:
                return None
            predicted_decrease = -length * float(at.mean @ step)
            return Trial((next_x, result), at.log_norm - result.log_norm, predicted_decrease)

        return backtrack(attempt, noise=_ROUNDING)

    for _ in range(_MAX_STEPS):
        if error(x, current) < _TARGET_ERROR:
            break
        accepted = take_step(x, current)
        if accepted is None:
            break
        x, current = accepted
    return x if error(x, current) < _ACCEPTED_ERROR else None


# A normal prior


def _pool_gaussian(law: Gaussian, views: list[View]) -> Gaussian | None:
    """Return the normal posterior, whose mean and covariance can be solved apart."""
    mean, covariance = law.moments()
    posterior_mean = _pool_mean(mean, covariance, _select(views, "mean"))
    if posterior_mean is None:
        return None
    posterior_covariance = _pool_covariance(covariance, _select(views, "volatility"))
    if posterior_covariance is None:
        return None
    return Gaussian(posterior_mean, posterior_covariance, assets=law.assets)


def _stack_views(views: list[View], n_assets: int) -> tuple[Array, Array, Array]:
    """Return the views' pick matrix, values and sides."""
    picks = np.reshape([view.weights for view in views], (-1, n_assets))
    return picks, np.array([view.value for view in views]), np.array([view.side for view in views])


def _pool_mean(mean: Array, covariance: Array, views: list[View]) -> Array | None:
    """Return the posterior mean. Each view moves it along its covariance with the assets."""
    picks, values, sides = _stack_views(views, len(mean))
    view_covariance = picks @ covariance @ picks.T
    gaps = picks @ mean - values

    def dual(x: Array) -> _Dual:
        shift = view_covariance @ x
        return _Dual(float(x @ (gaps + shift / 2)), gaps + shift, view_covariance)

    multipliers = _solve_multipliers(dual, sides)
    return None if multipliers is None else mean + multipliers @ picks @ covariance


def _pool_covariance(covariance: Array, views: list[View]) -> Array | None:
    """Return the posterior covariance, whose inverse is the prior's less 2 P' diag(x) P."""
    picks, values, sides = _stack_views(views, len(covariance))
    view_covariance = picks @ covariance @ picks.T
    identity = np.eye(len(picks))

    def dual(x: Array) -> _Dual | None:
        precision_ratio = identity - 2 * view_covariance * x
        eigenvalues = np.linalg.eigvals(precision_ratio).real
        if not (eigenvalues > 0).all():
            return None
        tilted = np.linalg.solve(precision_ratio, view_covariance)
        log_norm = -np.log(eigenvalues).sum() / 2 - x @ values**2
        return _Dual(log_norm, tilted.diagonal() - values**2, 2 * tilted**2)

    multipliers = _solve_multipliers(dual, sides)
    if multipliers is None:
        return None
    # Woodbury's identity
    inner = 2 * multipliers[:, None] * np.linalg.inv(identity - 2 * view_covariance * multipliers)
    change = covariance @ picks.T @ inner @ picks @ covariance
    return np.asarray(covariance + (change + change.T) / 2)


# A prior of scenarios, which may be smoothed


class _Condition(NamedTuple):
    """A feature's value in each scenario, and the sign that its mean must have."""

    feature: Array
    side: int


def _pool_scenarios(law: ScenarioLaw, views: list[View]) -> ScenarioLaw | None:
    """Return the scenarios with the probabilities that meet the views."""
    # A variance is linear in the probabilities only if the mean is fixed. So a view on volatility
    # holds its portfolio's mean where the views on means alone would put it.
    mean_views = _select(views, "mean")
    volatility_views = _select(views, "volatility")
    with_means = _pool_scenarios(law, mean_views) if mean_views and volatility_views else law
    if with_means is None:
        return None
    mean = get_mean(with_means)
    fixed_means = [
        view._replace(statistic="mean", side=0, value=float(view.weights @ mean))
        for view in volatility_views
    ]
    linear_views = [view for view in views + fixed_means if view.statistic != "es"]
    conditions = [_linear_condition(law, view, mean) for view in linear_views]
    return _meet_shortfalls(law, conditions, _select(views, "es"))


def _meet_shortfalls(
    law: ScenarioLaw, conditions: list[_Condition], views: list[View]
) -> ScenarioLaw | None:
    """Return the posterior under linear conditions and any views on ES.

    ES is the least value of v + E[max(loss - v, 0)] / p, which it takes at v = VaR (Rockafellar and
    Uryasev). For a given v a view on ES is therefore linear. Each round solves that problem, and
    moves v to the posterior's VaR, until v stays. This iteration is the project's own.
    """
    prior = law.probabilities.to_numpy()
    outcomes = [scenario_outcomes(law, view.weights) for view in views]
    thresholds = [_first_threshold(law, view) for view in views]
    for _ in range(_MAX_ROUNDS):
        cuts = [
            _Condition(v + _mean_excess_loss(outcome, v) / view.p - view.value, view.side)
            for v, outcome, view in zip(thresholds, outcomes, views, strict=True)
        ]
        probabilities = _tilt_probabilities(prior, conditions + cuts)
        if probabilities is None:
            return None
        posterior = reweight(law, probabilities)
        thresholds = []
        converged = True
        for view, cut in zip(views, cuts, strict=True):
            portfolio = posterior.portfolio_law(view.weights)
            bound = view.value + float(cut.feature @ probabilities)  # the ES if v were the VaR
            gap = bound - tail_shortfall(portfolio, view.p)
            converged &= gap <= _ES_TOLERANCE * abs(view.value)
            thresholds.append(-portfolio.ppf(view.p))
        if converged:
            return posterior
        # A floor on ES must hold for every v, so its cuts are kept.
        conditions = conditions + [_Condition(cut.feature, 1) for cut in cuts if cut.side >= 0]
    return None


def _first_threshold(law: ScenarioLaw, view: View) -> float:
    """Return the first v for a view on ES: the prior's VaR, lowered if the ES is to fall."""
    portfolio = law.portfolio_law(view.weights)
    var = float(-portfolio.ppf(view.p))
    if view.side > 0:
        return var
    shortfall = tail_shortfall(portfolio, view.p)
    median = float(-portfolio.ppf(0.5))
    share = 1.0
    if shortfall > max(view.value, median):
        share = (view.value - median) / (shortfall - median)
    return median + share * (var - median)


def _tilt_probabilities(prior: Array, conditions: list[_Condition]) -> Array | None:
    """Return the probabilities nearest to the prior that meet the conditions, or None."""
    features = np.array([condition.feature for condition in conditions])

    def dual(x: Array) -> _Dual:
        probabilities, log_norm = tilt_masses(prior, x @ features)
        mean = features @ probabilities
        deviations = features - mean[:, None]
        return _Dual(log_norm, mean, deviations * probabilities @ deviations.T)

    multipliers = _solve_multipliers(dual, np.array([condition.side for condition in conditions]))
    return None if multipliers is None else tilt_masses(prior, multipliers @ features)[0]


def _linear_condition(law: ScenarioLaw, view: View, mean: Array) -> _Condition:
    """Return a view on a mean, a volatility (around `mean`) or a VaR as a linear condition."""
    outcomes = scenario_outcomes(law, view.weights)
    if view.statistic == "mean":
        feature = outcomes.means - view.value
    elif view.statistic == "volatility":
        feature = _mean_square(outcomes, float(view.weights @ mean)) - view.value**2
    else:
        feature = _loss_probability(outcomes, view.value) - view.p
    return _Condition(feature, view.side)


def _average_over_scales(outcomes: ScenarioOutcomes, values: Array) -> Array:
    return np.asarray((values * outcomes.mixture_weights).sum(axis=0))


def _mean_square(outcomes: ScenarioOutcomes, center: float) -> Array:
    """Return E[(X - center)^2] in each scenario."""
    squares = (outcomes.means - center) ** 2
    if outcomes.widths is None:
        return squares
    return squares + _average_over_scales(outcomes, outcomes.widths**2)


def _loss_probability(outcomes: ScenarioOutcomes, loss: float) -> Array:
    """Return P(-X >= loss) in each scenario."""
    if outcomes.widths is None:
        return (outcomes.means <= -loss).astype(float)
    return _average_over_scales(outcomes, ndtr((-loss - outcomes.means) / outcomes.widths))


def _mean_excess_loss(outcomes: ScenarioOutcomes, loss: float) -> Array:
    """Return E[max(-X - loss, 0)] in each scenario."""
    gaps = -loss - outcomes.means
    if outcomes.widths is None:
        return np.maximum(gaps, 0)
    scores = gaps / outcomes.widths
    excess = gaps * ndtr(scores) + outcomes.widths * normal_density(scores)
    return _average_over_scales(outcomes, excess)


def _warn_of_few_scenarios(posterior: ScenarioLaw, prior: ScenarioLaw) -> None:
    """Warn if the views cut Meucci's effective number of scenarios, exp(entropy), by much."""
    after, before = (np.exp(entr(law.probabilities.to_numpy()).sum()) for law in (posterior, prior))
    if after < _MIN_EFFECTIVE_SHARE * before:
        warn(
            f"The views leave {after:.0f} of {before:.0f} scenarios in effect, so all figures rest "
            "on those. Soften them, or use more rows.",
            DoubtfulResultWarning,
        )
