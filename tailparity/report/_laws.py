"""Plots of a law against its data."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.stats import norm

from tailparity._core import labels
from tailparity._core.errors import InputError, collected_warnings
from tailparity._core.types import Array, Table
from tailparity.distributions import ContinuousLaw, Discrete, Normal, UnivariateLaw
from tailparity.report._canvas import (
    MAIN,
    MOST_SERIES,
    MUTED,
    SECOND,
    canvas,
    side_legend,
    styled,
    times,
)

_MONEY = 2  # a larger loss is an amount, and no fraction of wealth


def _series(law: object, returns: Table) -> tuple[Array, Normal]:
    values = labels.table(returns)[0]
    if not isinstance(law, UnivariateLaw) or values.shape[1] > 1 or not values.std() > 0:
        raise InputError(
            "This plot is of one series. Give law.portfolio(weights) and returns @ weights."
        )
    return np.sort(values[:, 0]), Normal(float(values.mean()), float(values.std()))


@styled
def plot_density(law: UnivariateLaw, returns: Table, *, ax: Any = None) -> Any:
    """A law's density over a histogram of the returns, beside the normal one, on a log scale.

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
    values, normal = _series(law, returns)
    ax, x = canvas(ax, "Density", "Return%"), np.linspace(values[0], values[-1], 400)
    heights, edges, _ = ax.hist(values, 60, density=True, color="#d5d9df", label="Data")
    if isinstance(law, ContinuousLaw):
        ax.plot(x, law.pdf(x), color=MAIN, label="Fitted")
    else:
        ax.stairs(np.diff(law.cdf(edges)) / np.diff(edges), edges, color=MAIN, label="Scenarios")
    ax.plot(x, normal.pdf(x), "--", color=SECOND, label="Gaussian")
    ax.set(yscale="log", ylim=(heights[heights > 0].min() / 10, heights.max() * 2), yticks=[])
    ax.minorticks_off()
    ax.legend()
    return ax


@styled
def plot_qq(law: UnivariateLaw, returns: Table, *, ax: Any = None) -> Any:
    """The returns' quantiles against a law's, and against the normal law's.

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
    values, normal = _series(law, returns)
    ax, n = (
        canvas(ax, "Quantiles", "Of the law%", "Of the data%"),
        len(values),
    )
    ranks = np.unique((norm.cdf(np.linspace(-4.5, 4.5, 200)) * n).astype(int))
    for each, colour, label in ((normal, SECOND, "Gaussian"), (law, MAIN, "Fitted")):
        ax.plot(each.ppf((ranks + 0.5) / n), values[ranks], ".", color=colour, label=label)
    ax.axline((0, 0), slope=1, color=MUTED, linewidth=0.8)
    ax.legend()
    return ax


@styled
def plot_tail(law: UnivariateLaw, returns: Table | None = None, *, ax: Any = None) -> Any:
    """VaR and ES by level, with those of the returns and of their normal law if they are given.

    Parameters
    ----------
    law : univariate law
    returns : array_like, shape (n_periods,), optional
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
    values, normal = _series(law, [0, 1] if returns is None else returns)
    laws = [(law, MAIN, "Fitted")]
    if returns is not None:
        history = Discrete(values, np.full(len(values), 1 / len(values)))
        laws += [(normal, SECOND, "Gaussian"), (history, MUTED, "Data")]
    unit = "Loss" if law.ppf(0.005) < -_MONEY else "Loss%"
    ax, levels = canvas(ax, "VaR and ES", "Level%", unit), np.linspace(0.9, 0.995, 20)
    with collected_warnings():  # a line that turns flat shows where scenarios end
        for each, colour, label in laws:
            es, var = ([*map(x, levels)] for x in (each.expected_shortfall, each.value_at_risk))
            ax.plot(levels, es, color=colour, label=f"{label} ES")
            ax.plot(levels, var, "--", color=colour, label=f"{label} VaR")
    ax.legend(ncols=len(laws))
    return ax


@styled
def plot_volatility(fit: Any, *, ax: Any = None) -> Any:
    """Each asset's conditional volatility; for many assets, their median and their range.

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
    ax, x = canvas(ax, "Conditional volatility", y="Of one period%"), times(table.index)
    if table.shape[1] <= MOST_SERIES:
        side_legend(ax, ax.plot(x, table.to_numpy(), linewidth=0.8), table.columns)
    else:
        low, middle, high = np.quantile(table, [0.1, 0.5, 0.9], axis=1)
        ax.fill_between(x, low, high, color=MAIN, alpha=0.2, linewidth=0, label="80% of the assets")
        ax.plot(x, middle, color=MAIN, linewidth=0.9, label="Median")
        ax.legend()
    ax.set_ylim(bottom=0)
    return ax
