"""What a slow command says, and how it stops."""

import os
import subprocess
import sys

import pytest
from typer.testing import CliRunner

import tailparity as tp
from tailparity.cli import app


def test_a_slow_fit_says_how_far_it_is(monkeypatch):
    monkeypatch.setattr("tailparity.cli._output._FIRST_NEWS", 0)
    result = CliRunner().invoke(app, ["demo", "--model", "comfort", "--format", "json"])
    assert " s: step 1 of a search" in result.stderr
    assert result.stdout.startswith("{")


def test_an_interrupt_ends_the_command_without_a_trace_or_a_file(monkeypatch, tmp_path):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(tp.ComfortEstimator, "fit", interrupt)
    result = CliRunner().invoke(app, ["demo", "--report", str(tmp_path / "page.html")])
    assert (result.exit_code, result.stderr) == (130, "Interrupted.\n")
    assert not [*tmp_path.iterdir()]


@pytest.mark.slow
def test_only_the_first_run_says_that_it_compiles(tmp_path):
    command = [sys.executable, "-m", "tailparity", "demo", "--model", "filtered"]
    environment = {**os.environ, "NUMBA_CACHE_DIR": str(tmp_path)}
    runs = (subprocess.run(command, env=environment, capture_output=True, text=True) for _ in "12")
    assert [run.stderr.count("Compiling numerical code") for run in runs] == [1, 0]
