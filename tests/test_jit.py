"""A release of Numba that moves or changes its internals costs the cache, and nothing else."""

import builtins
import importlib.util
import re
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from numba.core import caching, cpu, dispatcher, event

from tailparity._core import jit

HELPER = """
@jit.inner
def scale(x):
    return {factor} * x
"""
KERNEL = """
@jit.in_place
def scale_first(values):
    values[0] = scale(values[0])
"""


def run_module(path, **names):
    spec = importlib.util.spec_from_file_location(path.stem, path)
    module = importlib.util.module_from_spec(spec)
    vars(module).update(names)
    spec.loader.exec_module(module)
    return module


@pytest.fixture
def start_process(tmp_path, monkeypatch):
    """Imports `jit` and a kernel anew, as a process would, and checks what the kernel computes."""
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    (tmp_path / "kernel.py").write_text(KERNEL)

    def start(factor=2):
        fresh_jit = importlib.util.module_from_spec(jit.__spec__)
        jit.__spec__.loader.exec_module(fresh_jit)
        (tmp_path / "helper.py").write_text(HELPER.format(factor=factor))
        helper = run_module(tmp_path / "helper.py", jit=fresh_jit)
        kernel = run_module(tmp_path / "kernel.py", jit=fresh_jit, scale=helper.scale)
        monkeypatch.setitem(sys.modules, "kernel", kernel)
        values, compilations = np.ones(1), []
        with fresh_jit.on_compilation(lambda: compilations.append(None)):
            kernel.scale_first(values)
        assert values[0] == factor
        return SimpleNamespace(
            compiled=bool(compilations), options=kernel.scale_first.targetoptions
        )

    return start


def test_the_installed_numba_has_the_cache_and_the_shortcuts(start_process):
    first = start_process()
    assert first.compiled
    assert {"_nrt", "no_cfunc_wrapper"} <= first.options.keys()
    assert not start_process().compiled


def test_a_change_in_another_file_drops_the_cached_code(start_process):
    start_process(factor=2)
    assert start_process(factor=3).compiled


def test_no_other_module_imports_numba():
    sources = Path(jit.__file__).parents[1].rglob("*.py")
    importers = [x.name for x in sources if re.search(rb"(from|import) numba", x.read_bytes())]
    assert importers == ["jit.py"]


def fail(*args, **kwargs):
    raise TypeError("not in this release")


def move_modules(monkeypatch):
    """Numba still finds its own modules, and this package does not."""
    real_import = builtins.__import__

    def import_(name, globals=None, *args, **kwargs):
        if name.startswith("numba.core") and (globals or {}).get("__name__") == jit.__name__:
            raise ModuleNotFoundError(name)
        return real_import(name, globals, *args, **kwargs)

    monkeypatch.setattr(builtins, "__import__", import_)


def drop_options(monkeypatch):
    for base in cpu.CPUTargetOptions.__mro__:
        for name in vars(base).keys() & {"_nrt", "no_cfunc_wrapper", "no_cpython_wrapper"}:
            monkeypatch.delattr(base, name)


def move_cache_attribute(monkeypatch):
    moved = property(lambda self: self._store, lambda self, x: setattr(self, "_store", x))
    monkeypatch.setattr(dispatcher.Dispatcher, "_cache", moved, raising=False)


def name_files_otherwise(monkeypatch):
    monkeypatch.setattr(caching.CacheImpl, "filename_base", "one-name")


def replacing(owner, name):
    return lambda monkeypatch: monkeypatch.setattr(owner, name, fail)


def change_loading_and_flushing(monkeypatch):
    monkeypatch.setattr(caching.Cache, "load_overload", fail)
    monkeypatch.delattr(caching.Cache, "flush")
    monkeypatch.delattr(caching._Cache, "flush")


NEW_RELEASES = {
    "modules have moved": move_modules,
    "undocumented options are gone": drop_options,
    "the cache is kept elsewhere": move_cache_attribute,
    "files are not named after the function": name_files_otherwise,
    "the cache cannot be made": replacing(caching.Cache, "__init__"),
    "loading and flushing fail": change_loading_and_flushing,
    "saving fails": replacing(caching.Cache, "save_overload"),
    "listeners are made otherwise": replacing(event.Listener, "__init__"),
}


@pytest.mark.parametrize("change", NEW_RELEASES)
def test_a_new_numba_gives_the_right_results(start_process, monkeypatch, change):
    NEW_RELEASES[change](monkeypatch)
    start_process(factor=2)
    start_process(factor=3)  # a cache that missed the change would give 2
