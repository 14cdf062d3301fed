"""The fan chart of a projection of wealth."""

from typing import Any

from tailparity.forecast import Projection
from tailparity.report._canvas import BLUE, apply_style, locate_rows, prepare_axes

_BANDS = {"9 paths in 10": (0.05, 0.95, 0.15), "Half of the paths": (0.25, 0.75, 0.3)}  # with alpha
_HEADROOM = 1.6  # times the top of the inner band


@apply_style
def plot_projection(projection: Projection, *, ax: Any = None) -> Any:
    """Plot the fan of a projection's wealth: its median, and bands of 50% and 90% of the paths.

    Parameters
    ----------
    projection : Projection
        The result of `project_wealth`.
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> fit = GaussianEstimator().fit(returns[["JNJ", "KO"]])
    >>> axes = plot_projection(project_wealth(fit, 0.5, years=10, yearly_mean=0.07))
    """
    from matplotlib import ticker

    title = "Projected wealth"
    if projection.ruin_probability:
        title += f"; it runs out on {projection.ruin_probability:.1%} of the paths"
    quantiles = projection.quantiles()
    ax = prepare_axes(ax, title, "Years" if quantiles.index.name == "year" else "")
    dates = locate_rows(quantiles.index)
    ax.plot(dates, quantiles[0.5], color=BLUE, label="Median")
    for label, (low, high, alpha) in reversed(_BANDS.items()):
        ax.fill_between(
            dates,
            quantiles[low],
            quantiles[high],
            color=BLUE,
            alpha=alpha,
            linewidth=0,
            label=label,
        )
    ax.set_ylabel("In today's money")
    ax.yaxis.set_major_formatter(ticker.StrMethodFormatter("{x:,.12g}"))
    ax.margins(x=0)
    # The best paths may run off the top, so that the worst, which matter more, can be read.
    ax.set_ylim(0, min(1.05 * quantiles[0.95].max(), _HEADROOM * quantiles[0.75].max()))
    ax.legend(loc="upper left")
    return ax
