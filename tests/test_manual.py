"""The manual's examples run, and show what the product prints."""

import re
from pathlib import Path

import pytest
from typer.testing import CliRunner

from tailparity.cli import app

ROOT = Path(__file__).parents[1]
PAGES = {
    path.name: path.read_text("utf-8") for path in [ROOT / "README.md", *ROOT.glob("docs/*.md")]
}


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", PAGES[page], flags=re.DOTALL)


@pytest.mark.parametrize("page", sorted(page for page in PAGES if blocks(page, "python")))
def test_python_examples(page, stocks, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (1 + stocks).cumprod().to_csv("prices.csv")
    exec("\n".join(blocks(page, "python")), {})
    assert re.search(r"\d\.\d", capsys.readouterr().out)


def test_the_readme_shows_the_demo():
    assert (
        CliRunner().invoke(app, ["demo"]).stdout.split() == blocks("README.md", "text")[0].split()
    )
