"""The renderer of a document to one HTML page with its plots, which needs no other file."""

import base64
import io
from html import escape
from warnings import catch_warnings, filterwarnings

from tailparity._core.checks import import_extra
from tailparity._core.display import render_html
from tailparity._core.document import Document, Figure
from tailparity._core.errors import TailparityWarning, collect_warnings
from tailparity.io import FileKind

PAGE = FileKind(
    "report",
    rb"<!doctype html>\s+<html lang=.en.>\s+<meta charset.{50,200}content=.default-src 'none'; "
    rb"img-src data:; style-src 'unsafe-inline'.>\s+<title>",
)
_HEAD = """<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy"
  content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
"""
_STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; color: #1d232b; max-width: 56rem; margin: 1.5rem auto;
  padding: 0 1rem; print-color-adjust: exact }
h1 { font-size: 1.5rem; margin: 0 0 .8rem }
h2, summary { font-size: 1.15rem; font-weight: bold; margin: 2rem 0 .5rem; break-after: avoid }
summary { cursor: pointer; margin-top: 1.2rem }
p { overflow-wrap: anywhere; margin: .7rem 0 }
.lead { font-size: 1.1rem }
.note { font-size: .85em; color: #59626d }
p.warning, p.alarm { border-left: 4px solid #d9730d; padding-left: .8rem }
p.alarm { border-color: #b3261e; background: #fbe4e2; padding: .5rem .8rem; font-weight: 600 }
.tiles { display: grid; grid-template-columns: repeat(auto-fit, minmax(9.5rem, 1fr)); gap: .6rem;
  list-style: none; margin: .8rem 0; padding: 0; break-inside: avoid }
.tiles li { background: #f3f5f7; border-radius: 6px; padding: .55rem .75rem }
.tiles span { display: block; font-size: .85em; color: #47505a }
.tiles strong { font-size: 1.45em; overflow-wrap: anywhere }
li.good { background: #e3f1e6 }
li.warning, tr.warning { background: #fdf0d5 }
li.alarm, tr.alarm { background: #fbe4e2 }
div { overflow-x: auto; margin: 1rem 0 }
table { border-collapse: collapse; width: 100%; font-variant-numeric: tabular-nums }
th, td { padding: .25rem .6rem; text-align: right; border-bottom: 1px solid #e3e6ea }
th { background: #f3f5f7 }
th:first-child, td:first-child { text-align: left; overflow-wrap: break-word }
tbody + tbody { font-weight: 600 }
.gain { background: #e6f0f8 }
.loss { background: #fdebd9 }
img { width: 100%; margin: 1rem 0 }
img.narrow { width: 49%; margin: .4rem 0; vertical-align: top }
@media screen and (max-width: 40rem) { img.narrow { width: 100% } }
@media (max-width: 30rem) { body { font-size: 14px; margin-top: .8rem } h1 { font-size: 1.2rem }
  .lead { font-size: 1em } .tiles strong { font-size: 1.2em } table { font-size: .72rem }
  th, td { padding: .25rem .3rem } }
@media print { body { font-size: 9pt; margin: 0; max-width: none; orphans: 1; widows: 1 }
  .lead { font-size: 1.1em }
  h2 { margin-top: 1rem } div { overflow: visible; margin: .6rem 0 } th, td { padding: 1px .4rem }
  tr, img, .short { break-inside: avoid } details:not([open]) { display: none } }
"""


def require_plotting() -> None:
    """Refuse to go on without Matplotlib, so that no long work ends without its page."""
    import_extra("matplotlib", "plot", "A report")


def render_page(document: Document, title: str) -> str:
    """Return a document as a page that has no script, and loads nothing."""
    require_plotting()
    return (
        f"{_HEAD}<title>{escape(title)}</title>\n<style>{_STYLE}</style>\n"
        f"<h1>{escape(title)}</h1>\n{render_html(document, _render_figure)}\n</html>\n"
    )


def _render_figure(figure: Figure) -> str:
    """Draw a plot as an inline PNG; or as SVG, if the browser must find a font for its letters."""
    from matplotlib import pyplot, rc_context

    with collect_warnings() as caught:
        axes = figure.draw()
    lacks_font = any(category is TailparityWarning for category, _ in caught)
    image = io.BytesIO()
    with rc_context({"svg.fonttype": "none"}), catch_warnings():
        filterwarnings("ignore", "Glyph|Matplotlib currently does not support")
        axes.figure.savefig(image, format="svg" if lacks_font else "png", dpi=160)
    pyplot.close(axes.figure)
    media_type = "image/svg+xml" if lacks_font else "image/png"
    data = base64.b64encode(image.getvalue()).decode()
    title = escape(axes.get_title("left"))
    css_class = ' class="narrow"' if figure.is_narrow else ""
    return f'<img alt="{title}" src="data:{media_type};base64,{data}"{css_class}>'
