"""One HTML page that needs no other file."""

import base64
import io
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple
from warnings import catch_warnings, filterwarnings

from tailparity._core.errors import TailparityWarning, collected_warnings
from tailparity._core.extras import require
from tailparity.io import Kind

REPORT = Kind(
    "report",
    rb"<!doctype html>\s+<html lang=.en.>\s+<meta charset.{50,200}content=.default-src 'none'; "
    rb"img-src data:; style-src 'unsafe-inline'.>\s+<title>",
)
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
{% for text, data in images %}<img alt="{{ text }}" src="data:image/{{ data }}">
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


def page_of(
    title: str,
    warnings: list[str],
    parts: list[Grid | str],
    plots: Iterable[Callable[[], Any]],
) -> str:
    """Warnings, text and tables, and then the plots that these functions draw."""
    from jinja2 import Environment

    images = [*map(_image, plots)]
    page = Environment(autoescape=True).from_string(_TEMPLATE)
    long = [x for x in parts if isinstance(x, Grid) and len(x.sections[0]) > _MOST_ROWS]
    parts = [x for x in parts if x not in long]
    return page.render(title=title, warnings=warnings, parts=parts, images=images, long=long)


def _image(plot: Callable[[], Any]) -> tuple[str, str]:
    """A title and a picture. Letters that no font here has are left to the reader's browser."""
    from matplotlib import pyplot, rc_context

    with collected_warnings() as caught:
        axes, buffer = plot(), io.BytesIO()
    lacks_font = any(category is TailparityWarning for category, _ in caught)
    with rc_context({"svg.fonttype": "none"}), catch_warnings():
        filterwarnings("ignore", "Glyph|Matplotlib currently does not support")
        axes.figure.savefig(buffer, format="svg" if lacks_font else "png", dpi=160)
    pyplot.close(axes.figure)
    data = base64.b64encode(buffer.getvalue()).decode()
    return axes.get_title("left"), f"{'svg+xml' if lacks_font else 'png'};base64,{data}"
