"""An asset whose early history was filled in from another's, and that then goes its own way."""

import numpy as np
import pandas as pd
import pytest

import tailparity as tp


def test_the_break_leaves_the_other_assets_alone():
    rng = np.random.default_rng(0)
    west, east, noise, own = 0.01 * rng.standard_normal((4, 640))
    columns = {"west": west, "east": 0.6 * np.roll(west, 1) + east, "coin": 3 * noise}
    returns = pd.DataFrame(columns)
    returns["young"] = 1.6 * returns["coin"] + 3 * own * (returns.index >= 600)
    fit = tp.FilteredEstimator().fit(returns[:600])
    with pytest.warns(tp.DoubtfulResultWarning, match="used to follow other assets"):
        law = fit.update(returns[600:]).distribution_
    assert law.marginal("east").std() == pytest.approx(0.01, rel=0.25)
    assert abs(law.mean()["east"]) < 0.03
