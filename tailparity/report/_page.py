"""One HTML page that needs no other file."""

import base64
import io
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias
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
h2 { font-size: 1.15rem; margin: 2.2rem 0 .5rem; break-after: avoid }
p { white-space: pre-line; overflow-wrap: anywhere }
.lead { font-size: 1.2rem }
.warning { border-left: 4px solid #d9730d; padding-left: .8rem }
div { overflow-x: auto; margin: 1.2rem 0 }
table { border-collapse: collapse; width: 100%; font-variant-numeric: tabular-nums }
th, td { padding: .25rem .6rem; text-align: right; border-bottom: 1px solid #e3e6ea }
th { background: #f3f5f7 }
th:first-child, td:first-child { text-align: left; overflow-wrap: break-word }
tbody + tbody { font-weight: 600 }
.gain { background: #e6f0f8 }
.loss { background: #fdebd9 }
img { width: 100%; margin: 1rem 0 }
@media (max-width: 30rem) { table { font-size: .8rem } th, td { padding: .25rem .3rem } }
@media print { body { font-size: 10pt; margin: 0 } div { overflow: visible }
  tr, img, .short { break-inside: avoid } }
</style>
<h1>{{ title }}</h1>
{% for part in parts %}{% if part is string %}<p>{{ part }}</p>
{% elif part.style == "heading" %}<h2>{{ part.text }}</h2>
{% elif part.style %}<p class="{{ part.style }}">{{ part.text }}</p>
{% elif part.data %}<img alt="{{ part.title }}" src="data:image/{{ part.data }}">
{% else %}<div{% if part.sections[0] | length < 20 %} class="short"{% endif %}><table>
<thead><tr>{% for cell in part.header %}<th>{{ cell }}</th>{% endfor %}</tr></thead>
{% for rows in part.sections %}<tbody>
{% for row in rows %}<tr>{% for cell in row %}<td{% if part.shaded and cell and not loop.first
%} class="{{ "loss" if cell[0] == "-" else "gain" }}"{% endif %}>{{ cell }}</td>{% endfor %}</tr>
{% endfor %}</tbody>{% endfor %}
</table></div>
{% endif %}{% endfor %}
</html>
"""


class Grid(NamedTuple):
    """A table of text, whose first column holds names."""

    header: list[str]
    sections: list[list[list[str]]]
    shaded: bool = False  # its numbers by their sign, on a page


class Text(NamedTuple):
    """A heading, a lead or a warning."""

    style: str
    text: str


class _Image(NamedTuple):
    title: str
    data: str


Plot: TypeAlias = Callable[[], Any]
Part: TypeAlias = Grid | Text | Plot | str


def require_plotting() -> None:
    """Fail before any long work if the page could not be made."""
    require("jinja2", "plot", "A report")
    require("matplotlib", "plot", "A report")


def arranged(warnings: list[str], parts: Sequence[Grid | str], plots: list[Plot]) -> list[Part]:
    """Warnings, text and tables, and then plots. A long table comes last."""
    long = [x for x in parts if isinstance(x, Grid) and len(x.sections[0]) > _MOST_ROWS]
    short = [x for x in parts if x not in long]
    return [*(Text("warning", x) for x in warnings), *short, *plots, *long]


def page_of(title: str, parts: Sequence[Part]) -> str:
    """A function among the parts draws a plot."""
    from jinja2 import Environment

    drawn = [_image(x) if callable(x) else x for x in parts]
    return Environment(autoescape=True).from_string(_TEMPLATE).render(title=title, parts=drawn)


def _image(plot: Plot) -> _Image:
    """Letters that no font here has are left to the reader's browser."""
    from matplotlib import pyplot, rc_context

    with collected_warnings() as caught:
        axes, buffer = plot(), io.BytesIO()
    lacks_font = any(category is TailparityWarning for category, _ in caught)
    with rc_context({"svg.fonttype": "none"}), catch_warnings():
        filterwarnings("ignore", "Glyph|Matplotlib currently does not support")
        axes.figure.savefig(buffer, format="svg" if lacks_font else "png", dpi=160)
    pyplot.close(axes.figure)
    data = base64.b64encode(buffer.getvalue()).decode()
    return _Image(axes.get_title("left"), f"{'svg+xml' if lacks_font else 'png'};base64,{data}")
