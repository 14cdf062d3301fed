"""Columns that are changes of a level: they add up, and nothing compounds or caps them."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import tailparity as tp


@pytest.fixture(scope="module")
def table():
    """A stock's returns, and a yield's changes in basis points."""
    values = np.random.default_rng(0).standard_t(8, (300, 2)) * [0.02, 5]
    return pd.DataFrame(values, pd.bdate_range("2020", periods=300), ["stock", "10Y"])


@pytest.mark.parametrize(
    "model",
    [tp.GaussianEstimator(), tp.FilteredEstimator(), tp.ComfortEstimator("gaussian")],
    ids=lambda model: type(model).__name__,
)
def test_changes_add_up_while_returns_compound(table, model):
    fit = model.fit(table, changes=["10Y"])
    paths = fit.paths(200, 10, np.random.default_rng(0))
    found = fit.forecast(10, n_paths=200).returns
    assert_allclose(found["10Y"], paths[:, :, 1].sum(axis=1))
    assert_allclose(found["stock"], (1 + paths[:, :, 0]).prod(axis=1) - 1, atol=1e-14)
    with pytest.raises(tp.InputError, match=r"10Y would lose everything.*changes="):
        model.fit(table).forecast(10, n_paths=200)


@pytest.mark.parametrize("model", [tp.FilteredEstimator(), tp.ComfortEstimator("gaussian")])
def test_a_saved_and_updated_fit_remembers_them(table, model, tmp_path):
    fit = model.fit(table[:-3], changes=["10Y"])
    tp.save(fit, tmp_path / "fit.json")
    found = tp.load(tmp_path / "fit.json").update(table[-3:]).forecast(5, n_paths=50).returns
    assert_allclose(found, fit.update(table[-3:]).forecast(5, n_paths=50).returns)
    assert found["10Y"].min() < -5


def test_a_jump_of_a_yield_is_reported_and_kept_whole(table):
    jumped = table.copy()
    jumped.iloc[150, 1] = -300
    with pytest.warns(tp.SuspectDataWarning, match="10Y returned -300 .* kept whole"):
        fit = tp.FilteredEstimator().fit(jumped, changes=["10Y"])
    assert_allclose(fit.distribution_.mean(), jumped.mean())


@pytest.mark.parametrize(
    ("changes", "message"),
    [(["2Y"], "names 2Y.*Choose from stock, 10Y"), ("10Y", "a list"), ([False, True], "names")],
)
def test_unknown_changes_are_refused(table, changes, message):
    with pytest.raises(tp.InputError, match=message):
        tp.GaussianEstimator().fit(table, changes=changes)
