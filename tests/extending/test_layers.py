"""The layer check, on a small package of two layers."""

import runpy
from pathlib import Path

import pytest

FAULTS = runpy.run_path(Path(__file__).parents[2] / "validation/layers.py")["faults"]
FILES = {
    "_core/checks.py": "def number(): ...\ndef _hidden(): ...",
    "low/__init__.py": "from pack.low._law import Law",
    "low/_law.py": "class Law:\n    def _mean(self): ...\ndef helper(): ...",
    "low/open.py": "def other(): ...",
}


def faults(folder, source):
    for name, text in (FILES | {"high/_rule.py": source}).items():
        (folder / "pack" / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / "pack" / name).write_text(text)
    return [*FAULTS(folder / "pack")]


@pytest.mark.parametrize(
    "source",
    [
        "from pack.low import Law",
        "from pack._core.checks import number",
        "from ..low import Law",
        "from ._other import anything",
        "class Rule:\n    def _own(self, other): other._own, other._replace, other.__class__",
        "from pack.low import Law\nclass Rule:\n    def _mean(self): self._mean",
    ],
)
def test_what_is_allowed(tmp_path, source):
    assert faults(tmp_path, source) == []


@pytest.mark.parametrize(
    ("source", "fault"),
    [
        ("from pack.low._law import Law", "low does not export _law.Law"),
        ("import pack.low._law", "low does not export _law"),
        ("from pack.low import _law", "low does not export _law"),
        ("from pack.low import helper", "low does not export helper"),
        ("from pack.low.open import other", "low does not export open.other"),
        ("from ..low._law import Law", "low does not export _law.Law"),
        ("def late():\n    from pack.low._law import Law", "low does not export _law.Law"),
        ("from pack._core.checks import _hidden", "_core does not export checks._hidden"),
        ("law._mean()", "_mean is private"),
        ("getattr(law, '_mean')", "_mean is private"),
        ("law._mean = 1", "_mean is private"),
        ("class Own(Law):\n    def mean(self): self._mean()", "_mean is private"),
        ("from pack.low import Law\nclass Rule:\n    def _mean(self, law): law._mean", "_mean is"),
    ],
)
def test_what_is_refused(tmp_path, source, fault):
    (found,) = faults(tmp_path, source)
    assert fault in found
    assert "_rule.py:" in found
