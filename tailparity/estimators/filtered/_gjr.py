"""GJR(1,1) variances of many series at once, and their fit by Student quasi-likelihood.

After a residual r with conditional variance v, the next variance is::

    v' = (1 - persistence) long_run_variance + alpha min(r^2, 9 v) + beta v

    alpha = alpha_pos if r >= 0, else alpha_neg
    beta  = persistence - (alpha_pos + alpha_neg) / 2

This is the model of Glosten, Jagannathan and Runkle (1993), with two changes. The long-run variance
is not fitted but set to the sample's, which is the variance targeting of Engle and Mezrich (1996).
And one outlier's effect on later variances is bounded, as in Muler and Yohai (2008). NaN is a gap.

The three fitted parameters are always in the order (alpha_pos, alpha_neg, persistence). Their
estimate is the posterior mode under a normal prior, found by Fisher scoring within bounds.

References
----------
Glosten, Jagannathan and Runkle (1993), "On the relation between the expected value and the
volatility of the nominal excess return on stocks".

Engle and Mezrich (1996), "GARCH for groups".

Muler and Yohai (2008), "Robust estimates for GARCH models".

Pakel, Shephard and Sheppard (2011), "Nuisance parameters, composite likelihoods and a panel of
GARCH models".
"""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from tailparity._core import progress
from tailparity._core.jit import in_place, inner
from tailparity._core.types import Array
from tailparity.estimators.filtered._blocks import Blocks
from tailparity.estimators.volatility._recursion import next_variance

_MAX_SHOCK = 3.0  # standard deviations. A larger jump says no more about the days after it.

Rows: TypeAlias = slice | np.ndarray  # those that a fit counts: all, or the numbers of a resample
EVERY_ROW = slice(None)


class GJR(NamedTuple):
    """The parameters of several series, each field of shape (n_series,)."""

    alpha_pos: Array
    alpha_neg: Array
    persistence: Array
    long_run_variance: Array

    def dynamics(self) -> Array:
        """Return the three fitted parameters, shape (n_series, 3)."""
        return np.column_stack([self.alpha_pos, self.alpha_neg, self.persistence])


# The filter


@inner
def gjr_step(gjr: Array, i: int, residual: float, variance: float) -> float:
    """Return the next variance of series i. `gjr` is a `GJR` as an array, shape (4, n_series)."""
    alpha_pos = gjr[0, i]
    alpha_neg = gjr[1, i]
    persistence = gjr[2, i]
    long_run_variance = gjr[3, i]
    omega = long_run_variance * (1 - persistence)
    beta = persistence - (alpha_pos + alpha_neg) / 2
    bound = _MAX_SHOCK * math.sqrt(variance)
    bounded = min(max(residual, -bound), bound)
    return next_variance(omega, alpha_pos, alpha_neg - alpha_pos, beta, bounded, variance)


def gjr_variances(gjr: GJR, residuals: Array, start: Array | None = None) -> Array:
    """Return the variances before each row and after the last, shape (n_rows + 1, n_series).

    They start at `start`, or else at the long-run variances. A series with a gap is taken to have
    moved by as many standard deviations as the others did in that row, with either sign.
    """
    variances = np.empty((len(residuals) + 1, residuals.shape[1]))
    variances[0] = gjr.long_run_variance if start is None else start
    _fill_variances(np.array(gjr), np.ascontiguousarray(residuals), variances)
    return variances


@in_place
def _fill_variances(gjr: Array, residuals: Array, variances: Array) -> None:
    """Fill every row of `variances` but the first."""
    n_rows, n_series = residuals.shape
    for t in range(n_rows):
        current = variances[t]
        following = variances[t + 1]
        n_observed = 0
        squared_shocks = 0.0
        for i in range(n_series):
            if not math.isnan(residuals[t, i]):
                following[i] = gjr_step(gjr, i, residuals[t, i], current[i])
                n_observed += 1
                squared_shocks += min(residuals[t, i] ** 2 / current[i], _MAX_SHOCK**2)
        if n_observed == n_series:
            continue
        # In the row's mean square, each missing shock counts with its expected square of 1.
        mean_square = (squared_shocks + n_series - n_observed) / n_series
        for i in range(n_series):
            if math.isnan(residuals[t, i]):
                size = math.sqrt(mean_square * current[i])
                after_gain = gjr_step(gjr, i, size, current[i])
                after_loss = gjr_step(gjr, i, -size, current[i])
                following[i] = (after_gain + after_loss) / 2


# The quasi-likelihood

_ROWS_PER_LOG = 16  # a logarithm in every row would take most of the time; 16 factors stay finite


class Objective(NamedTuple):
    """The log-likelihoods or log-posteriors of several problems, with their derivatives."""

    values: Array  # (n_problems,)
    gradients: Array  # (n_problems, 3)
    information: Array  # (n_problems, 3, 3): minus the expected Hessian


def quasi_likelihoods(
    series: Array, parameters: Array, df: float, rows: Rows = EVERY_ROW
) -> Objective:
    """Return each series' Student log-likelihood, but for a constant, with its derivatives.

    With d the gradient of log v in the parameters, each row adds::

        log-likelihood   -(log v + (df + 1) log(1 + r^2 / ((df - 2) v))) / 2
        gradient         d (df - (df + 1) / (1 + r^2 / ((df - 2) v))) / 2
        information      d d' df / (2 df + 6)

    Parameters
    ----------
    series : ndarray, shape (n_series, n_rows)
        Residuals, scaled to a long-run variance of 1. In a gap, r^2 is taken to be v.
    parameters : ndarray, shape (n_series, 3)
    df : float
        The degrees of freedom.
    rows : slice or ndarray of int
        The rows that add their terms, each as often as it is named. All rows move the variance.
    """
    sums = np.zeros((len(series), 10))
    n_rows = series.shape[1]
    counts = np.bincount(np.arange(n_rows)[rows], minlength=n_rows)
    _sum_likelihood_terms(series, counts, parameters, df, sums)
    outer_products = sums[:, [[4, 5, 6], [5, 7, 8], [6, 8, 9]]]
    return Objective(sums[:, 0], sums[:, 1:4], outer_products * df / (2 * df + 6))


@in_place
def _sum_likelihood_terms(
    series: Array, counts: np.ndarray, parameters: Array, df: float, sums: Array
) -> None:
    """Add to each row of `sums` the log-likelihood, its gradient and the upper triangle of d d'."""
    n_rows = series.shape[1]
    max_square = _MAX_SHOCK**2
    for i in range(len(series)):
        alpha_pos = parameters[i, 0]
        alpha_neg = parameters[i, 1]
        persistence = parameters[i, 2]
        beta = persistence - (alpha_pos + alpha_neg) / 2
        v = 1.0
        dv_pos = dv_neg = dv_persistence = 0.0  # the derivatives of v in the parameters
        variance_product = tail_product = 1.0  # of the rows whose logarithms are still due
        for t in range(n_rows):
            r = series[i, t]
            square_pos = square_neg = v / 2  # what a gap is expected to bring
            dv_next_dv = persistence
            if not math.isnan(r):
                precision = 1 / v
                tail = 1 + r * r * precision / (df - 2)
                count = counts[t]
                for _ in range(count):
                    variance_product *= v
                    tail_product *= tail
                score = (df - (df + 1) / tail) / 2  # the derivative in log v
                d0 = dv_pos * precision
                d1 = dv_neg * precision
                d2 = dv_persistence * precision
                gradient = d0 * score, d1 * score, d2 * score
                outer_product = d0 * d0, d0 * d1, d0 * d2, d1 * d1, d1 * d2, d2 * d2
                for j in range(3):
                    sums[i, 1 + j] += count * gradient[j]
                for j in range(6):
                    sums[i, 4 + j] += count * outer_product[j]

                square = r * r if r * r < max_square * v else max_square * v
                square_neg = square * (r < 0)  # a branch would be mispredicted in every other row
                square_pos = square - square_neg
                dv_next_dv = beta
                if square < r * r:  # a bounded square is proportional to v
                    dv_next_dv += (alpha_neg if r < 0 else alpha_pos) * max_square
            dv_pos = dv_next_dv * dv_pos + square_pos - v / 2
            dv_neg = dv_next_dv * dv_neg + square_neg - v / 2
            dv_persistence = dv_next_dv * dv_persistence + v - 1
            v = 1 - persistence + alpha_pos * square_pos + alpha_neg * square_neg + beta * v
            if (t + 1) % _ROWS_PER_LOG == 0 or t + 1 == n_rows:
                sums[i, 0] -= (math.log(variance_product) + (df + 1) * math.log(tail_product)) / 2
                variance_product = tail_product = 1.0


# The fit

# These bounds keep beta positive. They also keep a short window's forecast from collapsing, as it
# does with a persistence near 1.
_LOWER = np.array([0, 0, 0.5])
_UPPER = np.array([0.45, 0.45, 0.99])
_TOLERANCE = 1e-7  # of the predicted increase, which is 0.0005 standard errors from the mode
_MAX_STEPS = 200
_MIN_STEP_FACTOR, _MAX_STEP_FACTOR = 0.25, 2  # from one step size to the next
_MAX_FACTOR_AFTER_FAILURE = 0.5


class Prior(NamedTuple):
    """Independent normal priors of the three parameters, and the likelihood that goes with them."""

    mean: tuple[float, ...] | Array  # the same for all problems, or a row for each
    std: float
    df: float = 5.0  # of the Student quasi-likelihood


class ScoringResult(NamedTuple):
    """The outcome of Fisher scoring on several problems."""

    parameters: Array  # (n_problems, 3)
    converged: bool  # whether all did
    n_steps: int  # of the slowest


def fit_each(
    residuals: Array, prior: Prior, start: GJR | None = None, rows: Rows = EVERY_ROW
) -> tuple[GJR, ScoringResult]:
    """Fit a GJR to each column of `residuals`, from `start` or else from the prior's mean."""
    series, long_run_variance = _standardize(residuals, rows)

    def likelihood(parameters: Array, problems: np.ndarray) -> Objective:
        return quasi_likelihoods(series[problems], parameters, prior.df, rows)

    initial = _prior_means(prior, len(series)) if start is None else start.dynamics()
    result = _fisher_scoring(likelihood, prior, initial)
    alpha_pos, alpha_neg, persistence = result.parameters.T.copy()
    return GJR(alpha_pos, alpha_neg, persistence, long_run_variance), result


def fit_pooled(
    residuals: Array, blocks: Blocks, prior: Prior, start: Array | None, rows: Rows = EVERY_ROW
) -> ScoringResult:
    """Fit three parameters to each block of columns, which keep their own long-run variances.

    The objective is the sum of the columns' likelihoods, which ignores their dependence: the
    composite likelihood of Pakel, Shephard and Sheppard (2011).
    """
    series, _ = _standardize(residuals, rows)
    by_block = [series[members] for members in blocks.members()]

    def likelihood(parameters: Array, problems: np.ndarray) -> Objective:
        sums = []
        for block, row in zip(problems, parameters, strict=True):
            repeated = np.repeat(row[None], blocks.sizes[block], axis=0)
            by_column = quasi_likelihoods(by_block[block], repeated, prior.df, rows)
            sums.append([part.sum(axis=0) for part in by_column])
        return Objective(*map(np.array, zip(*sums, strict=True)))

    initial = _prior_means(prior, len(blocks)) if start is None else start
    return _fisher_scoring(likelihood, prior, initial)


def _prior_means(prior: Prior, n_problems: int) -> Array:
    return np.broadcast_to(prior.mean, (n_problems, 3))


def _standardize(residuals: Array, rows: Rows) -> tuple[Array, Array]:
    """Return the columns as rows with a mean square of 1, and the mean squares that they had."""
    fitted = residuals[rows]
    squares = np.fmax(fitted**2, 0)  # fmax turns NaN into 0
    mean_squares = squares.sum(axis=0) / (len(fitted) - np.isnan(fitted).sum(axis=0))
    return np.ascontiguousarray((residuals / np.sqrt(mean_squares)).T), mean_squares


def _fisher_scoring(
    likelihood: Callable[[Array, np.ndarray], Objective], prior: Prior, start: Array
) -> ScoringResult:
    """Maximize many posteriors side by side. Each has its own step size, and stops by itself.

    `likelihood(parameters, problems)` evaluates the problems with those numbers, each at its row.
    """
    precision = prior.std**-2
    means = _prior_means(prior, len(start))

    def posterior(parameters: Array, problems: np.ndarray) -> Objective:
        values, gradients, information = likelihood(parameters, problems)
        offsets = parameters - means[problems]
        return Objective(
            values - precision * (offsets**2).sum(axis=1) / 2,
            gradients - precision * offsets,
            information + precision * np.eye(3),
        )

    parameters = start.copy()
    active = np.arange(len(start))
    step_sizes = np.ones(len(start))
    values, gradients, information = posterior(parameters, active)
    for n_steps in range(1, _MAX_STEPS + 1):
        progress.report(f"step {n_steps} of the volatilities' fit")
        directions = _scoring_directions(parameters[active], gradients[active], information[active])
        steps = step_sizes[active, None] * directions
        unfinished = (steps * gradients[active]).sum(axis=1) > _TOLERANCE
        active = active[unfinished]
        if not len(active):
            return ScoringResult(parameters, True, n_steps)

        candidates = np.clip(parameters[active] + steps[unfinished], _LOWER, _UPPER)
        trial = posterior(candidates, active)
        improved = trial.values > values[active]
        factors = _secant_factors(
            candidates - parameters[active], gradients[active], trial.gradients
        )
        factors[~improved] = np.minimum(factors[~improved], _MAX_FACTOR_AFTER_FAILURE)
        step_sizes[active] *= factors

        accepted = active[improved]
        parameters[accepted] = candidates[improved]
        values[accepted] = trial.values[improved]
        gradients[accepted] = trial.gradients[improved]
        information[accepted] = trial.information[improved]
    return ScoringResult(parameters, False, _MAX_STEPS)


def _scoring_directions(parameters: Array, gradients: Array, information: Array) -> Array:
    """Solve information @ direction = gradient, holding each parameter that would cross a bound."""
    at_lower = parameters <= _LOWER
    at_upper = parameters >= _UPPER
    held = (at_lower & (gradients < 0)) | (at_upper & (gradients > 0))
    while True:
        matrices = np.where(held[:, :, None] | held[:, None, :], np.eye(3), information)
        directions = np.linalg.solve(matrices, (~held * gradients)[..., None])[..., 0]
        outward = ~held & ((at_lower & (directions < 0)) | (at_upper & (directions > 0)))
        if not outward.any():
            return np.asarray(directions)
        held |= outward


def _secant_factors(steps: Array, gradients_before: Array, gradients_after: Array) -> Array:
    """Return the multiple of each step at which the slope along it would have reached zero.

    The information is only the expected curvature, so full steps can be too long or too short.
    """
    slope_before = (steps * gradients_before).sum(axis=1)
    slope_after = (steps * gradients_after).sum(axis=1)
    fall = np.maximum(slope_before - slope_after, np.finfo(float).tiny ** 0.5)
    return np.asarray(np.clip(slope_before / fall, _MIN_STEP_FACTOR, _MAX_STEP_FACTOR))
