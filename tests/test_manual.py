"""The manual's examples run, and show what the product prints."""

import re
import runpy
import shlex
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


@pytest.fixture
def _prices(stocks, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (1 + stocks).cumprod().to_csv("prices.csv")
    Path("held.csv").write_text(blocks("book.md", "csv")[0])


def commands(page):
    lines = "".join(blocks(page, "sh"))
    return re.findall(r"^(?:\.venv/bin/)?tailparity (.*)", lines, flags=re.MULTILINE)


@pytest.mark.usefixtures("_prices", "_own_registry")
@pytest.mark.parametrize("page", sorted(page for page in PAGES if blocks(page, "python")))
def test_python_examples(page, capsys):
    exec("\n".join(blocks(page, "python")), {"__name__": "__main__"})
    assert re.search(r"\d\.\d", capsys.readouterr().out)


@pytest.mark.usefixtures("_prices")
@pytest.mark.parametrize("page", sorted(filter(commands, PAGES)))
def test_commands(page):
    for command in commands(page):
        result = CliRunner().invoke(app, shlex.split(command))
        assert result.exit_code == 0, result.stderr
        assert re.search(r"\d\.\d", result.stdout)


def test_links_lead_somewhere():
    for page, text in PAGES.items():
        for path, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", text):
            target = ROOT / ("" if page == "README.md" else "docs") / (path or page)
            assert target.exists(), (page, path)
            if anchor:
                titles = re.findall(r"^#+ (.*)", PAGES[target.name].lower(), flags=re.MULTILINE)
                assert anchor in [re.sub(r"[^\w -]", "", x).replace(" ", "-") for x in titles], page


def test_the_api_reference_is_current():
    assert runpy.run_path(ROOT / "docs/make_api.py")["page"]() == PAGES["api.md"]


def test_the_readme_shows_the_demo():
    shown = CliRunner().invoke(app, ["demo", "--model", "filtered"]).stdout
    assert shown.split() == blocks("README.md", "text")[0].split()
