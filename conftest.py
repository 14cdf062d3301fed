"""Gives the examples in docstrings the public names."""

import pytest

import tailparity


@pytest.fixture(autouse=True)
def _public_names(doctest_namespace):
    doctest_namespace.update({name: getattr(tailparity, name) for name in tailparity.__all__})
