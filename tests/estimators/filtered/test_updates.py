"""What makes an update quick: tables that share their memory, and a bound on the chance of ruin."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import tailparity as tp
from tailparity.distributions import bound_lower_tails
from tailparity.estimators.filtered._growing import join_rows


def test_a_table_grows_in_place_and_no_version_changes():
    rng = np.random.default_rng(0)
    versions = [rng.normal(size=(6, 2))]
    copies = [versions[0].copy()]
    for step in range(400):
        # Mostly the latest version goes on. Late in the run an older one may, or rows are revised.
        number = rng.integers(len(versions)) if step > 200 and step % 7 == 0 else -1
        old = versions[number]
        new = np.vstack([old[-2:], rng.normal(size=(1, 2))])
        if step > 200 and step % 5 == 0:
            new[0, 0] = np.nan
        copies.append(np.vstack([copies[number][:-2], new]))
        versions.append(join_rows(old, new, len(old) - 2))
    assert np.shares_memory(versions[1], versions[100])
    for version, expected in zip(versions, copies, strict=True):
        assert_array_equal(version, expected)


@pytest.mark.filterwarnings("ignore::tailparity.SuspectDataWarning")
def test_two_updates_of_one_filter_leave_it_and_each_other_alone(returns):
    table = returns.iloc[-303:, :3].copy()
    table.iloc[297:302, 0] = 0  # the fifth zero makes gaps of the four before it
    other = table.iloc[301:] + 0.01
    fitted = tp.FilteredEstimator().fit(table[:300])._filtered
    trunk = fitted.update(table[300:301])
    residuals = trunk.standardized_residuals
    pickled = pickle.loads(pickle.dumps(trunk))
    branches = [trunk.update(rows) for rows in (other, table[301:], other * 2)]
    assert trunk.standardized_residuals.equals(residuals)
    for branch in branches:
        assert branch.distribution == fitted.update(branch.returns[300:]).distribution
    assert_array_equal(branches[0].returns[301:], other)
    assert pickled.update(other).distribution == branches[0].distribution


@pytest.mark.parametrize("x", [-0.01, -0.04, -0.1])
def test_the_bound_on_a_lower_tail_is_one(law, x):
    exact = np.array([law.marginal(asset).cdf(x) for asset in law.assets])
    bounds = bound_lower_tails(law, np.arange(len(exact)), x)
    assert (exact <= bounds).all()
    assert (bounds[exact < 1e-4] < 1e-3).all()
