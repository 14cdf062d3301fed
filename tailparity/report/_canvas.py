"""The style, the axes, the labels and the fonts that all plots share."""

from collections.abc import Callable, Iterable
from functools import cache, wraps
from typing import Any, Literal, ParamSpec

import numpy as np
import pandas as pd

from tailparity._core.calendar import as_dates, without_zone
from tailparity._core.checks import import_extra
from tailparity._core.errors import TailparityWarning, warn
from tailparity._core.labels import show

P = ParamSpec("P")

BLUE = "#1f5f99"
ORANGE = "#d9730d"
GREY = "#8a8f98"
LIGHT_GREY = "#d5d9df"
MOST_SERIES = 9  # that get a colour each
_LONGEST_LABEL = 26
_STYLE = {
    "text.parse_math": False,  # a name with dollar signs stays text
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlelocation": "left",
    "legend.frameon": False,
    "font.size": 9,
    "date.converter": "concise",
}


def apply_style(plot: Callable[P, Any]) -> Callable[P, Any]:
    """Make a plotting function draw in this package's style, without changing the user's."""

    @wraps(plot)
    def draw(*arguments: P.args, **options: P.kwargs) -> Any:
        with import_extra("matplotlib", "plot", "A plot").rc_context(_STYLE):
            axes = plot(*arguments, **options)
        missing = _add_fallback_fonts(axes)
        if missing:
            warn(
                f"No font here has the letters {missing[:8]}, so the plot shows boxes. Install "
                "one, such as Noto Sans CJK, or save the plot as SVG with svg.fonttype 'none'.",
                TailparityWarning,
            )
        return axes

    return draw


@cache
def _read_letters(font_path: str) -> frozenset[str]:
    from matplotlib import font_manager

    try:
        return frozenset(map(chr, font_manager.get_font(font_path).get_charmap()))
    except (OSError, RuntimeError):
        return frozenset()


def _add_fallback_fonts(axes: Any) -> str:
    """Give each text more fonts for letters that its own lacks. Return those that none has."""
    from matplotlib import font_manager, text

    # Matplotlib's last resort has a box for every letter.
    fonts = [font for font in font_manager.fontManager.ttflist if "Last Resort" not in font.name]
    missing: set[str] = set()
    for label in [*axes.get_xticklabels(), *axes.get_yticklabels(), *axes.findobj(text.Text)]:
        if label.get_text().isascii():
            continue
        needed = {letter for letter in label.get_text() if letter.isprintable()}
        needed -= _read_letters(font_manager.findfont(label.get_fontproperties()))
        for font in fonts:
            if needed and needed & _read_letters(font.fname):
                label.set_fontfamily([*label.get_fontfamily(), font.name])
                needed -= _read_letters(font.fname)
        missing |= needed
    return "".join(sorted(missing))


def prepare_axes(
    ax: Any,
    title: str,
    x_label: str = "",
    y_label: str = "",
    percent: Literal["", "x", "y", "xy"] = "",
    height: float = 3.6,
    width: float = 7,
) -> Any:
    """Label the given axes, or new ones. `percent` names those that show percentages."""
    from matplotlib import pyplot, ticker

    if ax is None:
        _, ax = pyplot.subplots(figsize=(width, height), layout="constrained")
    ax.set(title=title, xlabel=x_label, ylabel=y_label)
    for name, axis in (("x", ax.xaxis), ("y", ax.yaxis)):
        if name in percent:
            axis.set_major_formatter(ticker.FuncFormatter(lambda value, _: f"{100 * value:.4g}%"))
    return ax


def shorten_label(label: object) -> str:
    """Return a name as printable text that fits beside an axis."""
    text = "".join(letter if letter.isprintable() else " " for letter in show(label))
    if len(text) > _LONGEST_LABEL:
        text = text[: _LONGEST_LABEL - 1] + "…"
    # A legend hides a label that starts with an underscore, so a zero-width space goes first.
    return "\u200b" + text if text.startswith("_") else text


def locate_rows(rows: pd.Index) -> Any:
    """Return the places of rows on an axis: their dates or numbers, or else their order."""
    rows = without_zone(as_dates(rows))
    return rows if rows.dtype.kind in "Mif" else np.arange(len(rows))


def add_side_legend(ax: Any, handles: Iterable[Any], names: Iterable[object]) -> None:
    """Put a legend beside the plot, where it covers no data."""
    ax.legend([*handles], [*map(shorten_label, names)], loc="center left", bbox_to_anchor=(1, 0.5))
