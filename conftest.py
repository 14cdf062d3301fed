"""Gives the examples in docstrings the public names, and each test process one thread."""

import os

import pytest

import tailparity


def pytest_configure(config):
    """Parallel processes inherit this. With a thread for every core, each would slow the rest."""
    if getattr(config.option, "numprocesses", None):
        os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


@pytest.fixture(autouse=True)
def _public_names(doctest_namespace):
    doctest_namespace.update({name: getattr(tailparity, name) for name in tailparity.__all__})
