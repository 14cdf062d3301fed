"""One HTML page that needs no other file."""

import base64
import io
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, NamedTuple

from tailparity._core.extras import require
from tailparity.io import write_atomically

_MOST_ROWS = 30  # a longer table goes below the plots
_TEMPLATE = """<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy"
  content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<title>{{ title }}</title>
<style>
body { font: 15px/1.45 system-ui, sans-serif; color: #1d232b; max-width: 50rem; margin: 2rem auto;
  padding: 0 1rem }
h1 { font-size: 1.5rem }
p { white-space: pre-line }
.warning { border-left: 4px solid #d9730d; padding-left: .8rem }
div { overflow-x: auto; margin: 1.5rem 0 }
table { border-collapse: collapse; width: 100%; font-variant-numeric: tabular-nums }
th, td { padding: .25rem .6rem; text-align: right; border-bottom: 1px solid #e3e6ea }
th { background: #f3f5f7 }
th:first-child, td:first-child { text-align: left; overflow-wrap: anywhere }
tbody + tbody { font-weight: 600 }
img { width: 100%; margin: 1rem 0 }
</style>
{% macro show(parts) %}{% for part in parts %}{% if part is string %}<p>{{ part }}</p>
{% else %}<div><table>
<thead><tr>{% for cell in part.header %}<th>{{ cell }}</th>{% endfor %}</tr></thead>
{% for rows in part.sections %}<tbody>
{% for row in rows %}<tr>{% for cell in row %}<td>{{ cell }}</td>{% endfor %}</tr>
{% endfor %}</tbody>{% endfor %}
</table></div>
{% endif %}{% endfor %}{% endmacro %}
<h1>{{ title }}</h1>
{% for text in warnings %}<p class="warning">{{ text }}</p>
{% endfor %}{{ show(parts) }}
{% for text, data in images %}<img alt="{{ text }}" src="data:image/png;base64,{{ data }}">
{% endfor %}{{ show(long) }}
</html>
"""


class Grid(NamedTuple):
    """A table of text, whose first column holds names."""

    header: list[str]
    sections: list[list[list[str]]]


def require_plotting() -> None:
    """Fail before any long work if the page could not be made. Nothing is shown on a screen."""
    require("jinja2", "plot", "A report")
    require("matplotlib", "plot", "A report").use("agg")


def write_page(
    path: Path,
    title: str,
    warnings: list[str],
    parts: list[Grid | str],
    plots: Iterable[Callable[[], Any]],
) -> None:
    """Warnings, text and tables, and then the plots that these functions draw."""
    from jinja2 import Environment
    from matplotlib import pyplot

    images = []
    for plot in plots:
        axes, buffer = plot(), io.BytesIO()
        axes.figure.savefig(buffer, format="png", dpi=160)
        images.append((axes.get_title("left"), base64.b64encode(buffer.getvalue()).decode()))
        pyplot.close(axes.figure)
    page = Environment(autoescape=True).from_string(_TEMPLATE)
    long = [x for x in parts if isinstance(x, Grid) and len(x.sections[0]) > _MOST_ROWS]
    parts = [x for x in parts if x not in long]
    text = page.render(title=title, warnings=warnings, parts=parts, images=images, long=long)
    write_atomically(path, text)
