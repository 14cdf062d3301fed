"""Tests of a fitted model against the rows that it was fitted to.

Every statistic is a distance between the data and a long history that is simulated from the fit. A
model whose volatility moves filters both, and its standardized residuals are compared. So a model
needs no formula here, only `paths`.

A fit is closer to its own rows than the true model is, which makes the textbook p-values far too
high. These come from the parametric bootstrap: samples are simulated from the fit, and each is
fitted and measured as the data were. That also allows for the noise of the simulated history.

References
----------
Anderson and Darling (1952), "Asymptotic theory of certain 'goodness of fit' criteria based on
stochastic processes".

Box and Pierce (1970), "Distribution of residual autocorrelations in autoregressive-integrated
moving average time series models".

Stute, González Manteiga and Presedo Quindimil (1993), "Bootstrap based goodness-of-fit-tests".
"""

from copy import deepcopy
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from tailparity._core import checks, labels, limits
from tailparity._core.errors import (
    DoubtfulResultWarning,
    InputError,
    TailparityError,
    collect_warnings,
    warn,
)
from tailparity._core.registry import has_parameter
from tailparity._core.types import Array, Seed
from tailparity.estimators._fitting.panel import Panel
from tailparity.estimators._resampling import run_refits

_TAIL = 0.05  # the probability of the portfolio's tail
_N_LAGS = 10
_MIN_ROWS = 50
_MIN_RESAMPLES = 19  # with fewer, no p-value can reach 0.05
_MAX_FAILED_SHARE = 0.02  # more could move a p-value across 0.05
_RANK_TOLERANCE = 1e-10  # of an eigenvalue of a correlation matrix, over the largest


class _Residuals(NamedTuple):
    """Standardized residuals and their volatilities, by row and asset. NaN is a gap."""

    values: Array
    volatilities: Array


def assess_fit(
    fit: Any,
    n_resamples: int,
    history_length: int,
    random_state: Seed,
    n_jobs: int,
    progress: bool | None,
) -> pd.DataFrame:
    """Return the table of `LawEstimator.goodness_of_fit`."""
    if checks.count(n_resamples, "n_resamples") < _MIN_RESAMPLES:
        raise InputError(f"n_resamples must be {_MIN_RESAMPLES} or more, and better 199.")
    if fit.n_rows_ < _MIN_ROWS:
        raise InputError(f"The tests need {_MIN_ROWS} rows or more, not {fit.n_rows_}.")
    if (hasattr(fit, "update") and _get_filter(fit) is None) or has_parameter(fit.fit, "factors"):
        raise InputError(
            f"{type(fit).__name__} follows the last rows or takes factors, and its residuals are "
            "not known. Test its forecasts with backtest_risk."
        )
    n_simulated = checks.count(history_length, "history_length") * fit.n_rows_
    limits.require_draws(n_simulated, fit.n_features_in_, "history_length")
    rng = checks.generator(random_state)
    with collect_warnings():
        observed = measure_distances(fit, history_length, rng)
    task = partial(measure_simulated_fit, fit, history_length)
    results, failures = run_refits(task, n_resamples, rng, n_jobs, progress)
    if len(failures) > _MAX_FAILED_SHARE * n_resamples:
        warn(
            f"{len(failures)} of {n_resamples} refits failed. They are left out, so the p-values "
            f"may be too low. The first: {next(iter(failures.values()))}",
            DoubtfulResultWarning,
        )
    simulated = np.array([*results.values()])
    n_as_far = (simulated >= observed.to_numpy()).sum(axis=0)
    columns = {
        "statistic": observed,
        "expected": simulated.mean(axis=0),
        "pvalue": (1 + n_as_far) / (1 + len(simulated)),
        "note": pd.Series(_list_notes(fit), dtype=object).reindex(observed.index, fill_value=""),
    }
    return pd.DataFrame(columns).rename_axis("test")


def _list_notes(fit: Any) -> dict[str, str]:
    """Return, by test, what docs/evidence/tests.md shows to be amiss for this kind of model."""
    if getattr(fit, "loglik_", 0) is None:  # a model of scenarios
        return dict.fromkeys(("margins", "portfolio tail"), "weak by construction")
    if _get_filter(fit) is not None:
        return {"margins": "rejects too often"}
    return {}


def measure_simulated_fit(fit: Any, history_length: int, rng: np.random.Generator) -> pd.Series:
    """Return the distances of a refit to rows that are simulated from the fit, with its gaps."""
    panel: Panel = fit._fit_record.panel
    values = _simulate(fit, len(panel.rows), rng)
    values[np.isnan(panel.values)] = np.nan
    refit = deepcopy(fit)._refit(replace(panel, values=values))
    return measure_distances(refit, history_length, rng)


def measure_distances(fit: Any, history_length: int, rng: np.random.Generator) -> pd.Series:
    """Return each test's distance between a fit's rows and a history so many times as long."""
    panel: Panel = fit._fit_record.panel
    data, history = _standardize(fit, _simulate(fit, history_length * len(panel.rows), rng))
    history.values[np.tile(np.isnan(data.values), (history_length, 1))] = np.nan
    weights = panel.probabilities
    n_assets = len(panel.assets)

    # Columns: the assets, then the portfolio, then the radius.
    data_series, history_series = _add_summaries(data, history)
    misfits = [
        _anderson_darling_terms(x, weights, reference)
        for x, reference in zip(data_series.T, history_series.T, strict=True)
    ]
    margins = [terms.sum() for terms in misfits[:n_assets]]
    portfolio_terms = misfits[n_assets]
    distances = {
        "margins": np.mean(margins),
        "radius": misfits[-1].sum(),
        "portfolio tail": portfolio_terms[: round(_TAIL * len(portfolio_terms))].sum(),
        **_compare_dependence(data_series[:, :-1], weights, history_series[:, :-1]),
    }
    if n_assets == 1:
        del distances["radius"], distances["cross dependence"]
    else:
        distances |= zip([f"margin {labels.show(x)}" for x in panel.assets], margins, strict=True)
    return pd.Series(distances) / (weights @ weights)  # times the effective number of rows


def _get_filter(fit: Any) -> Any:
    """Return a volatility model's filter as it was before any update, or None for other models."""
    return getattr(fit, "_filtered_at_fit", None)


def _simulate(fit: Any, n_rows: int, rng: np.random.Generator) -> Array:
    """Return one path of returns that follow the fitted rows, shape (n_rows, n_assets)."""
    values = np.array((_get_filter(fit) or fit).paths(1, n_rows, rng)[0], order="C")
    if not np.isfinite(values).all():
        raise TailparityError("The fitted model's simulated returns explode. Use a simpler model.")
    return values


def _standardize(fit: Any, history: Array) -> tuple[_Residuals, _Residuals]:
    """Return the residuals of the fitted rows, and those of a history that follows them."""
    rows = fit._fit_record.panel.values
    filtered = _get_filter(fit)
    if filtered is None:
        return _Residuals(rows, np.ones(rows.shape)), _Residuals(history, np.ones(history.shape))
    n_rows = len(rows)
    both = filtered._append_rows(history, pd.RangeIndex(n_rows + len(history)))
    values = both.standardized_residuals.to_numpy(copy=True)
    volatilities = both.conditional_volatility.to_numpy()
    if not np.isfinite(volatilities).all():  # as under a skewed t law without a variance
        volatilities = np.ones(values.shape)
    return (
        _Residuals(values[:n_rows], volatilities[:n_rows]),
        _Residuals(values[n_rows:], volatilities[n_rows:]),
    )


def _add_summaries(data: _Residuals, history: _Residuals) -> tuple[Array, Array]:
    """Return both tables of residuals with two more columns: the portfolio, and the radius.

    The first is the equal-weight portfolio's residual over its volatility. The second is the
    squared Mahalanobis distance. Both use the history's moments, and put a gap at the mean.
    """
    mean = np.nanmean(history.values, axis=0)
    deviations = np.nan_to_num(history.values - mean)
    covariance = deviations.T @ deviations / len(deviations)
    scales = np.sqrt(covariance.diagonal())
    scales[scales == 0] = 1
    eigenvalues, vectors = np.linalg.eigh(covariance / np.outer(scales, scales))
    kept = eigenvalues > _RANK_TOLERANCE * eigenvalues.max()
    whitening = vectors[:, kept] / np.sqrt(eigenvalues[kept]) / scales[:, None]

    def extend(residuals: _Residuals) -> Array:
        centered = np.nan_to_num(residuals.values - mean)
        volatilities = residuals.volatilities
        variances = ((volatilities @ covariance) * volatilities).sum(axis=1)
        portfolio = (volatilities * centered).sum(axis=1) / np.sqrt(variances)
        radius = np.square(centered @ whitening).sum(axis=1)
        return np.column_stack([residuals.values, portfolio, radius])

    return extend(data), extend(history)


def _anderson_darling_terms(values: Array, weights: Array, reference: Array) -> Array:
    """Return the terms of the integral of (F_n - F)^2 / (F (1 - F)) dF, from the lowest point up.

    F_n is the weighted distribution function of the values, and F that of the reference.
    """
    points = np.sort(reference[~np.isnan(reference)])
    observed = ~np.isnan(values)
    masses = np.bincount(np.searchsorted(points, values[observed]), weights[observed], len(points))
    empirical = masses.cumsum()[: len(points)] / masses.sum()
    model = np.searchsorted(points, points, side="right") / (len(points) + 1)
    return np.asarray((empirical - model) ** 2 / (model * (1 - model)) / len(points))


def _compare_dependence(data: Array, weights: Array, history: Array) -> dict[str, float]:
    """Return mean squared differences of rank correlations. The last column is the portfolio.

    Those of the values show dependence in direction, and those of their sizes in volatility.
    """
    history_weights = np.full(len(history), 1 / len(history))
    ours = _rank_scores(data, weights)
    theirs = _rank_scores(history, history_weights)
    serial = []
    across = 0.0
    for x, y in zip(ours, theirs, strict=True):
        differences = _autocorrelations(x) - _autocorrelations(y)
        serial.append(float(np.square(differences).sum(axis=0).mean()))
        differences = x[:, :-1].T @ x[:, :-1] - y[:, :-1].T @ y[:, :-1]
        n_pairs = max(len(differences) * (len(differences) - 1), 1)
        across += np.square(differences).sum() / n_pairs
    return {
        "autocorrelation": serial[0],
        "volatility clustering": serial[1],
        "cross dependence": across,
    }


def _rank_scores(values: Array, weights: Array) -> list[Array]:
    """Return the columns' ranks, and their distances from the middle rank, as standard scores.

    They are weighted so that their cross products are correlations. A gap scores 0.
    """
    ranks = np.column_stack([_mid_ranks(column) for column in values.T])
    masses = weights[:, None] * ~np.isnan(values)
    scores = []
    for table in (ranks, np.abs(ranks - 0.5)):
        deviations = np.sqrt(masses) * (table - (masses * table).sum(axis=0) / masses.sum(axis=0))
        norms = np.linalg.norm(deviations, axis=0)
        scores.append(deviations / np.where(norms > 0, norms, 1))
    return scores


def _mid_ranks(values: Array) -> Array:
    """Return ranks from 0 to 1, of which ties share the mean. That of a gap means nothing."""
    gaps = np.isnan(values)
    _, positions, counts = np.unique(
        np.where(gaps, np.inf, values), return_inverse=True, return_counts=True
    )
    return np.asarray((counts.cumsum() - counts / 2)[positions] / (~gaps).sum())


def _autocorrelations(scores: Array) -> Array:
    """Return each column's autocorrelations, shape (n_lags, n_columns)."""
    lags = range(1, _N_LAGS + 1)
    return np.array([np.einsum("ti,ti->i", scores[lag:], scores[:-lag]) for lag in lags])
