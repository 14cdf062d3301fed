"""Renderers of documents to a terminal and to HTML, and the base of results that show as one."""

import io
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import replace
from html import escape
from itertools import repeat
from typing import TYPE_CHECKING

from tailparity._core.document import (
    Cell,
    Document,
    Figure,
    Fold,
    Heading,
    Number,
    Paragraph,
    Row,
    Table,
    Tile,
    Tiles,
    Tone,
    unfold,
)

if TYPE_CHECKING:
    from rich.console import Console

_UNBOUNDED_WIDTH = 10_000  # columns of a console that folds nothing
_NOTEBOOK_ROWS = 60  # a notebook shows only the ends of a longer table
_UNBROKEN_ROWS = 20  # a shorter table is kept on one printed page


class Displayable(ABC):
    """A result that describes itself as a document, which a terminal or a notebook then shows."""

    @abstractmethod
    def _document(self) -> Document:
        """Return the result's text and tables, in the order in which they are shown."""

    def __repr__(self) -> str:
        return render_text(self._document())

    def _repr_html_(self) -> str:
        blocks = [_shorten(x) if isinstance(x, Table) else x for x in self._document()]
        return render_html(blocks)


def get_document(result: Displayable) -> Document:
    """Return a result's own document, for a page or for another result that includes it."""
    return result._document()


def escape_controls(text: object) -> str:
    """Return text with its control characters spelt out, so that a name cannot drive a terminal."""
    return "".join(x if x.isprintable() else ascii(x)[1:-1] for x in str(text))


def print_document(document: Document, console: "Console", *, ascii_rules: bool = False) -> None:
    """Print a document's text and tables, with a blank line between blocks. Figures are left out.

    A paragraph of one line is wrapped to the console's width. One that has line breaks of its own
    is printed as it stands.
    """
    for number, block in enumerate(unfold(document)):
        if number:
            console.print()
        if isinstance(block, Table):
            _print_table(block, console, ascii_rules)
            continue
        lines = [escape_controls(line) for line in block.text.split("\n")]
        is_bold = isinstance(block, Heading) or block.style in ("lead", "alarm")
        console.print("\n".join(lines), style="bold" if is_bold else None, soft_wrap=len(lines) > 1)


def _print_table(table: Table, console: "Console", ascii_rules: bool) -> None:
    """Print a table in full. A folded number would be misread, so a wide one runs past the edge."""
    import rich.box
    import rich.table

    rules = rich.box.HORIZONTALS
    if ascii_rules:
        rules = rich.box.Box(str(rules).replace("─", "-"), ascii=True)
    grid = rich.table.Table(
        box=rules, show_header=bool(table.header), show_edge=False, pad_edge=False
    )
    for place, title in enumerate(table.header or ["", ""]):
        justify: rich.console.JustifyMethod = "right" if place else "left"
        grid.add_column(escape_controls(title), justify=justify, overflow="fold")
    for section in (table.rows, table.totals):
        for row in section:
            grid.add_row(*map(escape_controls, row))
        grid.add_section()
    usual_width = console.width
    unbounded = console.options.update_width(_UNBOUNDED_WIDTH)
    console.width = max(usual_width, console.measure(grid, options=unbounded).maximum)
    console.print(grid)
    console.width = usual_width


def render_text(document: Document) -> str:
    """Return a document as plain text. Its rules are ASCII, so that any code page can print it."""
    from rich.console import Console

    buffer = io.StringIO()
    console = Console(
        file=buffer,
        width=_UNBOUNDED_WIDTH,
        color_system=None,
        force_jupyter=False,
        markup=False,
        emoji=False,
        highlight=False,
    )
    print_document(document, console, ascii_rules=True)
    return "\n".join(line.rstrip() for line in buffer.getvalue().splitlines())


def render_html(document: Document, render_figure: Callable[[Figure], str] | None = None) -> str:
    """Return a document as HTML elements, with all text escaped.

    Figures and tiles are for a page, which gives `render_figure`.
    """
    elements = []
    for block in document:
        if isinstance(block, Heading):
            elements.append(f"<h2>{escape(block.text)}</h2>")
        elif isinstance(block, Paragraph):
            css_class = "" if block.style == "plain" else f' class="{block.style}"'
            text = escape(block.text, quote=False).replace("\n", "<br>\n")
            elements.append(f"<p{css_class}>{text}</p>")
        elif isinstance(block, Table):
            elements.append(_render_table(block))
        elif isinstance(block, Fold):
            inner = render_html([*block.blocks], render_figure)
            summary = f"<summary>{escape(block.title)}</summary>"
            elements.append(f"<details>{summary}\n{inner}\n</details>")
        elif render_figure is None:
            continue
        elif isinstance(block, Tiles):
            elements.append(f"<p>{escape(block.caption)}</p>")
            elements.append(f'<ul class="tiles">{"".join(map(_render_tile, block.tiles))}</ul>')
        else:
            elements.append(render_figure(block))
    return "\n".join(elements)


def _render_tile(tile: Tile) -> str:
    name, figure, remark = map(escape, (tile.name, tile.figure, tile.remark))
    figure = f"<strong>{figure}</strong>"
    remark = remark.replace("\n", "<br>")
    return f'<li class="{tile.tone}"><span>{name}</span>{figure}<span>{remark}</span></li>'


def _render_table(table: Table) -> str:
    lines = ['<div class="short">' if len(table.rows) < _UNBROKEN_ROWS else "<div>", "<table>"]
    if table.header:
        titles = "".join(f"<th>{escape(title, quote=False)}</th>" for title in table.header)
        lines.append(f"<thead><tr>{titles}</tr></thead>")
    for section in (table.rows, table.totals):
        if section:
            tones = table.tones if section is table.rows and table.tones else repeat("plain")
            rows = map(_render_row, section, tones, repeat(table.shade_by_sign))
            lines += ["<tbody>", *rows, "</tbody>"]
    return "\n".join([*lines, "</table>", "</div>"])


def _render_row(row: Row, tone: Tone | str, shade_by_sign: bool) -> str:
    def render_cell(cell: Cell) -> str:
        text = str(cell)
        css_class = ""
        if shade_by_sign and isinstance(cell, Number) and text:
            css_class = ' class="loss"' if text.startswith("-") else ' class="gain"'
        return f"<td{css_class}>{escape(text, quote=False)}</td>"

    css_class = "" if tone == "plain" else f' class="{tone}"'
    return f"<tr{css_class}>{''.join(map(render_cell, row))}</tr>"


def _shorten(table: Table) -> Table:
    """Replace the middle rows of a long table by a row of dots."""
    if len(table.rows) <= _NOTEBOOK_ROWS:
        return table
    half = _NOTEBOOK_ROWS // 2
    dots: Row = ["..."] * len(table.rows[0])
    rows: Sequence[Row] = [*table.rows[:half], dots, *table.rows[-half:]]
    return replace(table, rows=rows, tones=())
