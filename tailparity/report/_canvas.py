"""What all plots share."""

from collections.abc import Callable, Iterable
from functools import cache, wraps
from typing import Any, ParamSpec

import numpy as np
import pandas as pd

from tailparity._core.calendar import as_dates, local
from tailparity._core.errors import TailparityWarning, warn
from tailparity._core.extras import require
from tailparity._core.labels import show

P = ParamSpec("P")

MAIN, SECOND, MUTED = "#1f5f99", "#d9730d", "#8a8f98"
MOST_SERIES = 9
STYLE = {
    "text.parse_math": False,  # a name with dollar signs stays text
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlelocation": "left",
    "legend.frameon": False,
    "font.size": 9,
    "date.converter": "concise",
}


def styled(plot: Callable[P, Any]) -> Callable[P, Any]:
    """Draw in this style, without changing the user's."""

    @wraps(plot)
    def drawn(*arguments: P.args, **options: P.kwargs) -> Any:
        with require("matplotlib", "plot", "A plot").rc_context(STYLE):
            axes = plot(*arguments, **options)
        lacking = _find_fonts(axes)
        if lacking:
            warn(
                f"No font here has the letters {lacking[:8]}, so the plot shows boxes. Install "
                "one, such as Noto Sans CJK, or save the plot as SVG with svg.fonttype 'none'.",
                TailparityWarning,
            )
        return axes

    return drawn


@cache
def _letters(path: str) -> frozenset[str]:
    from matplotlib import font_manager

    try:
        return frozenset(map(chr, font_manager.get_font(path).get_charmap()))
    except (OSError, RuntimeError):
        return frozenset()


def _find_fonts(axes: Any) -> str:
    """Give each text further fonts for letters that its own lacks. Those that none has are left."""
    from matplotlib import font_manager, text

    lacking: set[str] = set()
    labels = [*axes.get_xticklabels(), *axes.get_yticklabels(), *axes.findobj(text.Text)]
    for label in (x for x in labels if not x.get_text().isascii()):
        own = _letters(font_manager.findfont(label.get_fontproperties()))
        needed = {x for x in label.get_text() if x.isprintable()} - own
        for font in font_manager.fontManager.ttflist:
            # Matplotlib's last resort has a box for every letter.
            if needed and "Last Resort" not in font.name and needed & _letters(font.fname):
                label.set_fontfamily([*label.get_fontfamily(), font.name])
                needed -= _letters(font.fname)
        lacking |= needed
    return "".join(sorted(lacking))


def canvas(ax: Any, title: str, x: str = "", y: str = "", height: float = 3.6) -> Any:
    """The given axes or new ones, with their labels. A label that ends in "%" gets percentages."""
    from matplotlib import pyplot, ticker

    ax = pyplot.subplots(figsize=(7, height), layout="constrained")[1] if ax is None else ax
    ax.set(title=title, xlabel=x.removesuffix("%"), ylabel=y.removesuffix("%"))
    for axis, label in ((ax.xaxis, x), (ax.yaxis, y)):
        if label.endswith("%"):
            axis.set_major_formatter(ticker.FuncFormatter(lambda value, _: f"{100 * value:.4g}%"))
    return ax


def name(label: object) -> str:
    """Short enough for an axis, and with nothing that a legend would hide."""
    text = "".join(c if c.isprintable() else " " for c in show(label))
    return ("\u200b" if text.startswith("_") else "") + (
        text if len(text) <= 26 else text[:25] + "…"
    )


def times(rows: pd.Index) -> Any:
    """Labels of rows as positions on an axis."""
    rows = local(as_dates(rows))
    return rows if rows.dtype.kind in "Mif" else np.arange(len(rows))


def side_legend(ax: Any, handles: Iterable[Any], labels: Iterable[object]) -> None:
    """Beside the data, not on it."""
    ax.legend([*handles], [*map(name, labels)], loc="center left", bbox_to_anchor=(1, 0.5))
