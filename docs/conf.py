"""Sphinx's settings for the manual, which ``make docs`` builds."""

import sys
from pathlib import Path

from numpydoc.xref import DEFAULT_LINKS

import tailparity

sys.path.insert(0, str(Path(__file__).with_name("_extensions")))

project, release = "tailparity", tailparity.__version__
extensions = ["myst_parser", "sphinx.ext.autosummary", "numpydoc", "api", "examples", "mathml"]
templates_path = ["_templates"]
exclude_patterns = ["_templates"]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
myst_dmath_allow_digits = False  # so that amounts in dollars stay text
smartquotes = False  # it would turn the two hyphens of an option into a dash

autodoc_typehints = "none"  # the docstrings give the types in plainer words
default_role = "autolink"
numpydoc_show_class_members = False
numpydoc_xref_param_type, numpydoc_xref_ignore = True, "all"  # only these types become links
numpydoc_xref_aliases = {
    **{name: name for name in DEFAULT_LINKS},  # their own targets would need a network
    **{name: f"~tailparity.{name}" for name in tailparity.__all__ if name[0].isupper()},
    "joint law": ":class:`joint law <tailparity.JointLaw>`",
    "risk measure": ":class:`risk measure <tailparity.Measure>`",
    "estimator": ":class:`estimator <tailparity.LawEstimator>`",
}
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = "tailparity"
html_math_renderer = "mathml"
html_static_path = ["_static"]
html_css_files = ["manual.css"]
html_show_copyright = False
html_copy_source = False
