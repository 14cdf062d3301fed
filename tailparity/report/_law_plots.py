"""Plots of a fitted law against its data."""

from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from scipy.stats import norm

from tailparity._core import checks, labels
from tailparity._core.errors import InputError, collect_warnings
from tailparity._core.types import Array, Table
from tailparity.distributions import ContinuousLaw, Discrete, Normal, UnivariateLaw
from tailparity.report._canvas import (
    BLUE,
    GREY,
    LIGHT_GREY,
    MOST_SERIES,
    ORANGE,
    add_side_legend,
    apply_style,
    locate_rows,
    prepare_axes,
)

Interval: TypeAlias = tuple[pd.Series, pd.Series]  # the low and the high ends

_LARGEST_FRACTION = 2  # a larger loss is taken for money, unless the caller says otherwise
_ONE_SERIES = "This plot is of one series. Give law.portfolio(weights) and returns @ weights."


def _require_univariate(law: object) -> None:
    if not isinstance(law, UnivariateLaw):
        raise InputError(_ONE_SERIES)


def require_interval(interval: object, name: str) -> None:
    """Refuse anything but two Series."""
    is_pair = isinstance(interval, tuple) and len(interval) == 2
    if not (is_pair and all(isinstance(end, pd.Series) for end in interval)):  # type: ignore[attr-defined]
        raise InputError(f"{name} must be two Series, as bootstrap's confidence_interval gives.")


def _read_series(returns: Table) -> tuple[Array, Normal]:
    """Return one series of returns in ascending order, and its Gaussian fit."""
    values = labels.table(returns)[0]
    if values.shape[1] > 1 or not values.std() > 0:
        raise InputError(_ONE_SERIES)
    return np.sort(values[:, 0]), Normal(float(values.mean()), float(values.std()))


@apply_style
def plot_density(law: UnivariateLaw, returns: Table, *, ax: Any = None) -> Any:
    """Plot a law's density and the Gaussian one over a histogram of the returns, on a log scale.

    Parameters
    ----------
    law : univariate law
    returns : array_like, shape (n_periods,)
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes

    See Also
    --------
    plot_qq, plot_tail : Show the tails more closely.

    Examples
    --------
    >>> law = MGHypEstimator().fit(returns).distribution_.marginal("KO")
    >>> axes = plot_density(law, returns["KO"])
    """
    _require_univariate(law)
    values, gaussian = _read_series(returns)
    ax = prepare_axes(ax, "Density", "Return", percent="x")
    grid = np.linspace(values[0], values[-1], 400)
    heights, edges, _ = ax.hist(values, 60, density=True, color=LIGHT_GREY, label="Data")
    if isinstance(law, ContinuousLaw):
        ax.plot(grid, law.pdf(grid), color=BLUE, label="Fitted")
    else:
        ax.stairs(np.diff(law.cdf(edges)) / np.diff(edges), edges, color=BLUE, label="Scenarios")
    ax.plot(grid, gaussian.pdf(grid), "--", color=ORANGE, label="Gaussian")
    ax.set(yscale="log", ylim=(heights[heights > 0].min() / 10, heights.max() * 2), yticks=[])
    ax.minorticks_off()
    ax.legend()
    return ax


@apply_style
def plot_qq(law: UnivariateLaw, returns: Table, *, ax: Any = None) -> Any:
    """Plot the returns' quantiles against a law's, and against those of their Gaussian fit.

    Parameters
    ----------
    law : univariate law
    returns : array_like, shape (n_periods,)
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes

    See Also
    --------
    plot_density, plot_tail : The same comparison, by density and by risk.

    Examples
    --------
    >>> law = MGHypEstimator().fit(returns).distribution_.marginal("KO")
    >>> axes = plot_qq(law, returns["KO"])
    """
    _require_univariate(law)
    values, gaussian = _read_series(returns)
    ax = prepare_axes(ax, "Q-Q plot", "Quantile of the law", "Quantile of the data", percent="xy")
    # At most 200 points, evenly spaced in normal scores, so that the tails keep all of theirs.
    ranks = np.unique((norm.cdf(np.linspace(-4.5, 4.5, 200)) * len(values)).astype(int))
    probabilities = (ranks + 0.5) / len(values)
    ax.plot(gaussian.ppf(probabilities), values[ranks], ".", color=ORANGE, label="Gaussian")
    ax.plot(law.ppf(probabilities), values[ranks], ".", color=BLUE, label="Fitted")
    ax.axline((0, 0), slope=1, color=GREY, linewidth=0.8)
    ax.legend()
    return ax


@apply_style
def plot_tail(
    law: UnivariateLaw,
    returns: Table | None = None,
    *,
    in_money: bool | None = None,
    var_interval: Interval | None = None,
    es_interval: Interval | None = None,
    ax: Any = None,
) -> Any:
    """Plot VaR and ES by level, beside those of any given returns and of their Gaussian fit.

    Parameters
    ----------
    law : univariate law
    returns : array_like, shape (n_periods,), optional
    in_money : bool, optional
        Whether the law is of a P&L in money. By default it is if its 99.5% VaR is above 2.
    var_interval, es_interval : pair of pandas.Series, optional
        The low and the high ends by level, as `bootstrap` gives them. They are drawn as bands.
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes

    See Also
    --------
    plot_qq : All the quantiles, of gains too.
    backtest_risk : Tests these figures out of sample.

    Examples
    --------
    >>> law = MGHypEstimator().fit(returns).distribution_.marginal("KO")
    >>> axes = plot_tail(law, returns["KO"])
    """
    _require_univariate(law)
    laws = [(law, BLUE, "Fitted")]
    if returns is not None:
        values, gaussian = _read_series(returns)
        history = Discrete(values, np.full(len(values), 1 / len(values)))
        laws += [(gaussian, ORANGE, "Gaussian"), (history, GREY, "Data")]
    if in_money is None:
        in_money = bool(law.ppf(0.005) < -_LARGEST_FRACTION)
    ax = prepare_axes(ax, "VaR and ES", "Level", "Loss", percent="x" if in_money else "xy")
    levels = np.linspace(0.9, 0.995, 20)
    with collect_warnings():  # of thin tails; a line that turns flat shows where scenarios end
        for distribution, colour, label in laws:
            es = [distribution.expected_shortfall(level) for level in levels]
            var = [distribution.value_at_risk(level) for level in levels]
            ax.plot(levels, es, color=colour, label=f"{label} ES")
            ax.plot(levels, var, "--", color=colour, label=f"{label} VaR")
    ax.legend(ncols=len(laws))
    return shade_tail(ax, var_interval, es_interval)


def shade_tail(ax: Any, var_interval: Interval | None, es_interval: Interval | None) -> Any:
    """Add any bands to the axes of `plot_tail`, and return them."""
    for name, interval in (("var_interval", var_interval), ("es_interval", es_interval)):
        if interval is not None:
            require_interval(interval, name)
            low, high = (end.sort_index() for end in interval)
            levels = [checks.confidence(level) for level in low.index]
            ax.fill_between(levels, low, high, color=BLUE, alpha=0.15, linewidth=0)
    return ax


@apply_style
def plot_volatility(fit: Any, *, ax: Any = None) -> Any:
    """Plot each asset's conditional volatility; for many assets, their median and their range.

    Parameters
    ----------
    fit : fitted FilteredEstimator or ComfortEstimator, or filtered returns
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes

    See Also
    --------
    plot_breaches : Whether the forecasts from such a fit came true.

    Examples
    --------
    >>> axes = plot_volatility(FilteredEstimator().fit(returns))
    """
    table = getattr(fit, "conditional_volatility_", getattr(fit, "conditional_volatility", None))
    if not isinstance(table, pd.DataFrame):
        raise InputError(
            "Conditional volatility needs a fitted FilteredEstimator or ComfortEstimator."
        )
    ax = prepare_axes(ax, "Conditional volatility", y_label="Of one period", percent="y")
    dates = locate_rows(table.index)
    if table.shape[1] <= MOST_SERIES:
        add_side_legend(ax, ax.plot(dates, table.to_numpy(), linewidth=0.8), table.columns)
    else:
        low, median, high = np.quantile(table, [0.1, 0.5, 0.9], axis=1)
        label = "80% of the assets"
        ax.fill_between(dates, low, high, color=BLUE, alpha=0.2, linewidth=0, label=label)
        ax.plot(dates, median, color=BLUE, linewidth=0.9, label="Median")
        ax.legend()
    ax.set_ylim(bottom=0)
    return ax
