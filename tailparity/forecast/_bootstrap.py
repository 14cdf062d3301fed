"""Confidence intervals for any statistic of a fitted model, by fitting it again to resamples.

Each model says how it is resampled, by its method `resample`. This module takes the statistic of
each refit, and their percentiles.
"""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from tailparity._core import checks, labels
from tailparity._core.display import Displayable
from tailparity._core.document import Document, Paragraph, format_level, tabulate
from tailparity._core.errors import (
    DoubtfulResultWarning,
    InputError,
    TailparityError,
    warn,
)
from tailparity._core.types import Array, Seed
from tailparity.estimators import Filtered, LawEstimator, plan_resampling, run_refits, with_own_mean
from tailparity.forecast._forecast import Forecast

_LEVEL = 0.9
_MIN_RESAMPLES = 19  # the least and the greatest of so many bound a 90% interval
_MAX_FAILED_SHARE = 0.02  # more could fill much of an interval's tail
_ROUNDING = 1e-9
_SOLVER_ERROR = 1e-6  # relative to the largest figure; by so much, equal figures can differ


class ConfidenceInterval(NamedTuple):
    """The ends of an interval: two numbers, or two Series if the statistic is one."""

    low: Any
    high: Any


class Bootstrap(Displayable):
    """A statistic of a fit, and of its refits. Only `bootstrap` makes it.

    Attributes
    ----------
    estimate : float or pandas.Series
        The statistic of the fit itself.
    draws : pandas.Series or pandas.DataFrame
        The statistic of each refit that succeeded, by the resample's number.
    failures : pandas.Series
        Why each of the others failed.
    block_size : int
        How many consecutive rows were drawn together.
    note : str
        What was resampled, and what the intervals leave out.
    """

    def __init__(
        self, estimate: Any, draws: Any, failures: pd.Series, block_size: int, note: str
    ) -> None:
        self.estimate = estimate
        self.draws = draws
        self.failures = failures
        self.block_size = block_size
        self.note = note

    @property
    def n_failed(self) -> int:
        """The number of refits that failed, and are left out of the intervals."""
        return len(self.failures)

    @property
    def standard_error(self) -> Any:
        """The standard deviation of the draws: a number, or a Series."""
        return self.draws.std()

    def confidence_interval(self, level: float = _LEVEL) -> ConfidenceInterval:
        """Return the percentile interval, whose ends stay within the statistic's own range.

        Parameters
        ----------
        level : float, default 0.9

        Returns
        -------
        low, high : float or pandas.Series
        """
        tail = (1 - (0.5 if level == 0.5 else checks.confidence(level))) / 2
        if not self._can_reach(tail):
            raise InputError(
                f"A {format_level(level)} interval needs {np.ceil(1 / tail - 1 - _ROUNDING):.0f} "
                f"refits or more, and {len(self.draws)} succeeded. Raise n_resamples."
            )
        low, high = self._percentiles(tail)
        if isinstance(self.estimate, pd.Series):
            names = self.estimate.index
            return ConfidenceInterval(
                pd.Series(low, names, name="low"), pd.Series(high, names, name="high")
            )
        return ConfidenceInterval(float(low), float(high))

    def _can_reach(self, tail: float) -> bool:
        return (len(self.draws) + 1) * tail > 1 - _ROUNDING

    def _list_doubts(self) -> list[str]:
        """Say why the intervals may mislead, if they may."""
        doubts = []
        n_resamples = self.n_failed + len(self.draws)
        if self.n_failed > _MAX_FAILED_SHARE * n_resamples:
            doubts.append(
                f"{self.n_failed} of {n_resamples} refits failed. They are left out, so the "
                f"intervals may be too narrow. The first: {self.failures.iloc[0]}"
            )
        estimates = pd.Series(self.estimate, getattr(self.estimate, "index", ["the statistic"]))
        slack = _SOLVER_ERROR * estimates.abs().max()
        low, high = self._percentiles((1 - _LEVEL) / 2)
        is_outside = (estimates < low - slack) | (estimates > high + slack)
        if is_outside.any():
            doubts.append(
                f"For {labels.listing(estimates.index[is_outside], 4)}, nearly all refits lie on "
                "one side of the estimate. The figure is biased, as a minimized risk is, or the "
                "model does not describe these returns. Distrust its interval."
            )
        return doubts

    def _percentiles(self, tail: float) -> Array:
        """Return the two ends. On average, the k-th of n draws is their k / (n + 1) quantile."""
        with np.errstate(invalid="ignore"):  # a figure that is infinite has no interval
            return np.quantile(self.draws, [tail, 1 - tail], axis=0, method="weibull")

    def _document(self) -> Document:
        columns = {"estimate": self.estimate, "standard_error": self.standard_error}
        title = f"{len(self.draws)} refits; {self.n_failed} others failed."
        if self._can_reach((1 - _LEVEL) / 2):
            columns |= self.confidence_interval()._asdict()
            title = f"{format_level(_LEVEL)} intervals from {title}"
        table = pd.DataFrame(columns, getattr(self.estimate, "index", ["statistic"]))
        document: Document = [Paragraph(title, "lead"), tabulate(table, ".4g", name="intervals")]
        document.append(Paragraph(self.note))
        return document + [Paragraph(doubt, "warning") for doubt in self._list_doubts()]


def bootstrap(
    fit: LawEstimator[Any] | Forecast | Filtered,
    statistic: Callable[[Any], Any],
    *,
    n_resamples: int = 200,
    random_state: Seed = 0,
    n_jobs: int = 1,
    horizon: int = 1,
    pass_fit: bool = False,
    block_size: int | None = None,
    progress: bool | None = None,
) -> Bootstrap:
    """Find how uncertain a figure is, by fitting the model again to resamples of its data.

    A constant law is fitted to blocks of its rows. A model whose volatility moves is fitted to
    resampled residuals, and then forecasts from the actual last rows, so that the interval is for
    today's risk. Any mean that you gave stays fixed, and a fitted or a sample mean varies.

    Parameters
    ----------
    fit : fitted estimator or Forecast
        Or a filtered model from `load`. Other saved fits lack their rows or their options.
    statistic : callable
        ``statistic(law)`` gives a number or a Series, such as an ES, contributions or weights.
    n_resamples : int, default 200
    random_state : int, numpy.random.Generator or None, default 0
    n_jobs : int, default 1
        The number of joblib's workers; -1 for all cores. It does not change the result.
    horizon : int, default 1
        The law is of this many periods. Each refit then simulates its own paths.
    pass_fit : bool, default False
        Give `statistic` each refitted estimator or `Forecast`, in place of its law.
    block_size : int, optional
        How many consecutive rows are drawn together. By default 1 for residuals, and for the rows
        of a constant law, what their autocorrelation and that of their sizes call for.
    progress : bool, optional
        Show a progress bar on standard error. By default only if that is a terminal.

    Returns
    -------
    Bootstrap
        With ``confidence_interval(level)``, ``estimate``, ``standard_error``, ``draws`` and
        ``n_failed``.

    Warns
    -----
    DoubtfulResultWarning
        If over 2% of the refits fail, or nearly all lie on one side of the estimate.

    See Also
    --------
    LawEstimator.conf_int : Intervals of the parameters, without refits.
    LawEstimator.resample : How a model of your own is resampled.

    References
    ----------
    Efron (1979), "Bootstrap methods: another look at the jackknife".

    Christoffersen and Gonçalves (2005), "Estimation risk in financial risk management".

    Beutner, Heinemann and Smeekes (2024), "A residual bootstrap for conditional value-at-risk".

    Examples
    --------
    >>> fit = FilteredEstimator().fit(returns[["AAPL", "KO"]])
    >>> es = bootstrap(fit, lambda law: law.marginal("KO").expected_shortfall(0.99), n_resamples=19)
    >>> low, high = es.confidence_interval(0.9)
    >>> low < es.estimate < high
    True
    """
    if not callable(statistic):
        raise InputError(f"statistic must be a function of a law, not {statistic!r:.80}.")
    if checks.count(n_resamples, "n_resamples") < _MIN_RESAMPLES:
        raise InputError(f"n_resamples must be {_MIN_RESAMPLES} or more, and better 200.")
    if checks.flag(pass_fit, "pass_fit") and checks.horizon(horizon) > 1:
        raise InputError("With pass_fit, the statistic chooses the horizon. Drop horizon.")
    block_size, note = plan_resampling(fit.model if isinstance(fit, Forecast) else fit, block_size)
    evaluate = statistic if pass_fit else partial(_apply_to_law, statistic, horizon)
    estimate = _read_statistic(evaluate(fit))

    task = partial(_evaluate_resample, fit, block_size, evaluate, estimate)
    values, failures = run_refits(task, n_resamples, random_state, n_jobs, progress)

    draws: pd.Series | pd.DataFrame
    if isinstance(estimate, pd.Series):
        draws = pd.DataFrame(np.array([*values.values()]), [*values], estimate.index)
    else:
        draws = pd.Series(values)
    result = Bootstrap(estimate, draws, pd.Series(failures, dtype=object), block_size, note)
    for doubt in result._list_doubts():
        warn(doubt, DoubtfulResultWarning)
    return result


def _apply_to_law(statistic: Callable[[Any], Any], horizon: int, fit: Any) -> Any:
    return statistic(fit.law(horizon) if isinstance(fit, Forecast) else fit.forecast(horizon))


def _read_statistic(value: Any) -> float | pd.Series:
    """Return what a statistic gave as a number, or as a Series of numbers."""
    try:
        if isinstance(value, pd.Series | Mapping) or np.ndim(value) == 1:
            series = pd.Series(value, dtype=float)
            labels.require_unique(series.index, "names in the statistic")
            return series
        if np.ndim(value) == 0:
            return float(value)
    except InputError:
        raise
    except (TypeError, ValueError):
        pass
    raise InputError(
        f"statistic must give a number or a Series, not a {type(value).__name__}. Take the figures "
        "that you want from it, as with .weights of an allocation or .stack() of a table."
    )


def _evaluate_resample(
    fit: Any,
    block_size: int,
    evaluate: Callable[[Any], Any],
    estimate: float | pd.Series,
    rng: np.random.Generator,
) -> Array | float:
    return _align(_read_statistic(evaluate(_resample(fit, rng, block_size))), estimate)


def _resample(fit: Any, rng: np.random.Generator, block_size: int) -> Any:
    """Return an estimator, a filter or a forecast like `fit`, fitted to a resample."""
    if isinstance(fit, Forecast):
        model = fit.model
        if fit.mean == "sample" and isinstance(model, Filtered):
            model = with_own_mean(model)  # its file has the sample's mean as a fixed number
        return Forecast(_resample(model, rng, block_size), fit.returns, fit._origin, fit._settings)
    refit = fit.resample(rng, block_size)
    if getattr(fit, "converged_", False) and not refit.converged_:
        raise TailparityError("The refit did not converge.")
    return refit


def _align(value: float | pd.Series, estimate: float | pd.Series) -> Array | float:
    """Return a refit's figures in the order of the estimate's. One that is missing is a failure."""
    if isinstance(value, pd.Series) != isinstance(estimate, pd.Series):
        raise InputError("statistic gave a number for one law, and a Series for another.")
    figures: Any = value
    if isinstance(value, pd.Series) and isinstance(estimate, pd.Series):
        figures = value.reindex(estimate.index).to_numpy()
    if np.any(np.isfinite(estimate) & ~np.isfinite(figures)):
        raise TailparityError("The statistic lacks a figure, or has one that is not finite.")
    return figures  # type: ignore[no-any-return]
