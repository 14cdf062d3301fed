"""Keep the API reference to what is public and whole, and link to it from the text."""

import inspect
import re
from typing import Any

from docutils import nodes
from sphinx import addnodes
from sphinx.application import Sphinx
from sphinx.util import logging

import tailparity as tp
from tailparity import skfolio, testing

_LOG = logging.getLogger(__name__)
_PUBLIC = {
    name: f"{module.__name__}.{name}"
    for module in (tp, skfolio, testing)
    for name in module.__all__
}
_RESULTS = (  # their constructors are private
    tp.Allocation,
    tp.Backtest,
    tp.BookReport,
    tp.Bootstrap,
    tp.FactorAllocation,
    tp.FactorModel,
    tp.Frontier,
    tp.LikelihoodRatioTest,
    tp.LookThrough,
    tp.RiskBacktest,
    tp.Trades,
)
_ALSO_PLAIN_WORDS = {"concentration", "performance"}  # these name columns too


def _skip(app: Sphinx, kind: str, name: str, *_: Any) -> bool | None:
    """Leave out the methods that scikit-learn generates for its routing of metadata."""
    return True if re.fullmatch(r"set_\w+_request", name) else None


def _signature(app: Sphinx, kind: str, name: str, value: Any, *_: Any) -> tuple[str, str] | None:
    return ("", "") if inspect.isclass(value) and value in _RESULTS else None


def _link_names(app: Sphinx, page: nodes.document) -> None:
    """Make a link of inline code that is a public name, or a call of one."""
    if app.env.docname.startswith("reference/api"):
        return
    for code in [*page.findall(nodes.literal)]:
        name = code.astext().removeprefix("tp.").partition("(")[0]
        is_free = isinstance(code.parent, nodes.paragraph)
        if is_free and name in _PUBLIC and name not in _ALSO_PLAIN_WORDS:
            link = addnodes.pending_xref(refdomain="py", reftype="obj", reftarget=_PUBLIC[name])
            code.parent.replace(code, link)
            link += code


def _check_complete(app: Sphinx, env: Any) -> None:
    for name in sorted({*_PUBLIC.values()} - {*env.domains["py"].objects}):
        _LOG.warning("%s is public, but reference/api.rst does not list it", name)


def setup(app: Sphinx) -> None:
    """Connect to autodoc and to the reading of pages."""
    app.connect("autodoc-skip-member", _skip)
    app.connect("autodoc-process-signature", _signature, priority=400)
    app.connect("doctree-read", _link_names)
    app.connect("env-check-consistency", _check_complete)
