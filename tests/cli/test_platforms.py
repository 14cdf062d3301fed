"""Writing where the system behaves otherwise: a full disk, Windows, macOS and network shares."""

import errno
import io
import os
import platform
import shutil
import sys
import tempfile
from pathlib import Path

import pytest

import tailparity as tp
from tailparity._core.document import Paragraph
from tailparity.cli import _options, _output
from tailparity.io import _files


def fail_with(number):
    def fail(*_, **__):
        raise OSError(number, os.strerror(number))

    return fail


def test_a_workbook_on_a_full_disk(allocate, tmp_path, monkeypatch):
    monkeypatch.setattr("openpyxl.worksheet._writer.NamedTemporaryFile", fail_with(errno.ENOSPC))
    result = allocate(f"--model gaussian --report {tmp_path / 'all.xlsx'}")
    assert result.exit_code == 2
    assert "cannot be written (No space left on device)" in result.stderr
    assert not (tmp_path / "all.xlsx").exists()


@pytest.mark.parametrize("form", ["table", "json", "csv"])
def test_a_closed_pipe_on_windows_loses_no_file(tmp_path, monkeypatch, form):
    class ClosedPipe(io.StringIO):
        write = fail_with(errno.EINVAL)

    file = tmp_path / "file", "content", _files.FileKind("file", None)
    result = _output.Result({}, [{"a": 1}], [Paragraph("text")], files=[file])
    writer = _output.Writer(_options.Output(format=form), "title", [])
    monkeypatch.setattr(sys, "stdout", ClosedPipe())
    monkeypatch.setattr(platform, "system", lambda: "Linux")
    with pytest.raises(tp.InputError, match="cannot be written"):
        writer.write(result)
    monkeypatch.setattr(platform, "system", lambda: "Windows")
    writer.write(result)
    assert (tmp_path / "file").read_text() == "content"


def test_outputs_that_differ_only_in_case(tmp_path, monkeypatch):
    def check():
        _output.Writer(_options.Output(), "", [], save=tmp_path / "Out", trades=tmp_path / "out")

    def exists_in_any_case(path):
        return path.name.lower() in map(str.lower, os.listdir(path.parent))

    with tempfile.NamedTemporaryFile(prefix="a", dir=tmp_path) as probe:
        tells_cases_apart = not (tmp_path / Path(probe.name).name.upper()).exists()
    if tells_cases_apart:
        check()
    monkeypatch.setattr(Path, "exists", exists_in_any_case)
    with pytest.raises(tp.InputError, match="Two outputs both name"):
        check()
    assert not os.listdir(tmp_path)


def test_a_share_that_has_neither_modes_nor_fsync(tmp_path, monkeypatch):
    law = tp.Gaussian(0, [[1]])
    tp.save(law, tmp_path / "law")
    monkeypatch.setattr(shutil, "copymode", fail_with(errno.EPERM))
    monkeypatch.setattr(os, "fsync", fail_with(errno.EINVAL))
    tp.save(law.with_mean(1), tmp_path / "law")
    monkeypatch.setattr(os, "fsync", fail_with(errno.ENOSPC))
    with pytest.raises(tp.InputError, match="No space"):
        tp.save(law, tmp_path / "law")
    assert tp.load(tmp_path / "law") == law.with_mean(1)
