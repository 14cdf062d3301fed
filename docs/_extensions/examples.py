"""Run each page's examples, and put what they print, draw and write under them."""

import contextlib
import html
import io
import shlex
import shutil
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path

import matplotlib
import pandas as pd
from docutils import nodes
from matplotlib import pyplot
from pygments.lexers.special import TextLexer
from skfolio.datasets import load_factors_dataset, load_sp500_dataset
from sphinx.application import Sphinx
from sphinx.util import logging
from sphinx.util.osutil import relative_uri

_LOG = logging.getLogger(__name__)
_PROGRESS = ("Compiling ", "After ")  # lines that depend on the machine
_SHARPNESS = 2  # pixels of a picture to one of the page


class _Page:
    """The examples of one page share their names and a working folder."""

    def __init__(self, app: Sphinx) -> None:
        self._names = {"__name__": "__main__"}
        name = app.env.docname
        self._kept = Path(app.outdir, "_examples", name)
        self._link = relative_uri(app.builder.get_target_uri(name), f"_examples/{name}/")
        self._n_plots = 0
        shutil.rmtree(self._kept, ignore_errors=True)
        self._kept.mkdir(parents=True)

    def run(self, block: nodes.literal_block) -> list[nodes.Node]:
        """What goes under a block."""
        code = block.astext()
        printed = self._python(code) if block["language"] == "python" else _commands(code)
        text = printed.strip("\n")
        output = [nodes.literal_block(text, text, language="text", classes=["output"])]
        return [*(output if text else []), *self._plots(), *self._reports()]

    def _python(self, code: str) -> str:
        with contextlib.redirect_stdout(io.StringIO()) as printed, warnings.catch_warnings():
            for category in (UserWarning, RuntimeWarning):
                warnings.simplefilter("error", category)
            exec(code, self._names)
        return printed.getvalue()

    def _plots(self) -> Iterator[nodes.Node]:
        for number in pyplot.get_fignums():
            self._n_plots += 1
            figure, file = pyplot.figure(number), f"plot-{self._n_plots}.png"
            figure.savefig(self._kept / file, dpi=_SHARPNESS * figure.dpi)
            pyplot.close(figure)
            titles = [axes.get_title(side) for axes in figure.axes for side in ("left", "center")]
            about = html.escape("; ".join(filter(None, titles)) or "The example's plot")
            width = round(figure.bbox.width)
            yield _raw(f'<img class="plot" src="{self._link}{file}" width="{width}" alt="{about}">')

    def _reports(self) -> Iterator[nodes.Node]:
        for path in sorted(Path().glob("*.html")):
            shutil.move(path, self._kept)
            link = f'<a href="{self._link}{path.name}">{path.name}</a>'
            yield _raw(f'<p class="written">Open the page that this wrote: {link}</p>')


def _raw(text: str) -> nodes.raw:
    return nodes.raw("", text, format="html")


def _commands(code: str) -> str:
    """Run the lines that call tailparity, and give what a terminal would show."""
    shown = []
    for line in code.replace("\\\n", " ").splitlines():
        if line.startswith("tailparity "):
            call = [sys.executable, "-u", "-X", "utf8", "-m", *shlex.split(line)]
            done = subprocess.run(
                call, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, encoding="utf-8"
            )
            if done.returncode or "Warning: " in done.stdout:
                raise RuntimeError(done.stdout)
            shown += [x for x in done.stdout.splitlines() if not x.startswith(_PROGRESS)]
    return "\n".join(shown)


def _write_inputs(source: Path) -> None:
    """The files of the tutorial, and the positions that the morning report shows."""
    load_sp500_dataset().loc["2018":"2022"].to_csv("prices.csv")
    load_factors_dataset().loc["2018":"2022"].to_csv("factors.csv")
    guide = (source / "guides/book.md").read_text("utf-8")
    Path("held.csv").write_text(guide.partition("```csv\n")[2].partition("```")[0], "utf-8")


def _run_examples(app: Sphinx, page: nodes.document) -> None:
    blocks = [x for x in page.findall(nodes.literal_block) if x.get("language") in ("python", "sh")]
    if not blocks:
        return
    runner = _Page(app)
    wide = pd.option_context("display.width", 100, "display.max_columns", None)
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder), wide:
        _write_inputs(Path(app.srcdir))
        for block in blocks:
            try:
                results = runner.run(block)
            except Exception as error:
                _LOG.warning("The example failed: %r", error, location=block)
                pyplot.close("all")
                return
            block.parent.insert(block.parent.index(block) + 1, results)


def setup(app: Sphinx) -> None:
    """Run the examples of each page once it is read."""
    matplotlib.use("agg")
    app.add_lexer("csv", TextLexer)
    app.connect("doctree-read", _run_examples)
