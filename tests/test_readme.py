"""The README's examples run, and its links lead somewhere. `make docs` does so for the manual."""

import re
import shlex
from pathlib import Path

import pytest
from typer.testing import CliRunner

from tailparity.cli import app

ROOT = Path(__file__).parents[1]


def blocks(page, language):
    text = (ROOT / page).read_text("utf-8")
    return "".join(re.findall(rf"```{language}\n(.*?)```", text, flags=re.DOTALL))


@pytest.fixture
def _files(stocks, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (1 + stocks).cumprod().to_csv("prices.csv")
    Path("held.csv").write_text(blocks("docs/guides/book.md", "csv"))


@pytest.mark.usefixtures("_files")
def test_the_example_gives_each_of_twenty_stocks_the_same_share(capsys):
    exec(blocks("README.md", "python"), {})
    assert capsys.readouterr().out.count(" 5.00%\n") == 20


@pytest.mark.slow
@pytest.mark.usefixtures("_files")
def test_the_command_writes_its_report():
    (command,) = re.findall(r"^\.venv/bin/tailparity (.*)", blocks("README.md", "sh"), re.MULTILINE)
    result = CliRunner().invoke(app, shlex.split(command))
    assert result.exit_code == 0, result.stderr
    assert "AAPL" in Path("today.html").read_text("utf-8")


def test_links_lead_somewhere():
    links = re.findall(r"\]\(([^)]*)\)", (ROOT / "README.md").read_text("utf-8"))
    assert links
    assert [link for link in links if not (ROOT / link).exists()] == []
