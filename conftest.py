"""Gives the examples in docstrings their names and files, and each test process one thread."""

import gc
import os
from functools import cache

import pytest
import typer.testing
from skfolio.datasets import load_sp500_dataset

import tailparity


def pytest_configure(config):
    """Parallel processes inherit this. With a thread for every core, each would slow the rest."""
    if getattr(config.option, "numprocesses", None):
        os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


def pytest_collection_finish():
    """Spare the tests two fixed costs: sweeps of imported libraries, and building the parser."""
    gc.freeze()
    if hasattr(typer.testing, "_get_command"):
        typer.testing._get_command = cache(typer.testing._get_command)


@pytest.fixture(scope="session")
def five_stocks():
    """The prices that the manual's API page promises to the examples."""
    return load_sp500_dataset().loc["2018":"2022", ["AAPL", "JNJ", "JPM", "KO", "XOM"]]


@pytest.fixture(autouse=True)
def _examples(request, doctest_namespace):
    if not isinstance(request.node, pytest.DoctestItem):
        return
    prices = request.getfixturevalue("five_stocks")
    request.getfixturevalue("monkeypatch").chdir(request.getfixturevalue("tmp_path"))
    prices.to_csv("prices.csv")
    doctest_namespace.update({name: getattr(tailparity, name) for name in tailparity.__all__})
    doctest_namespace["returns"] = prices.pct_change().iloc[1:]
