"""Laws in files."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal, assert_index_equal

import tailparity as tp

ROWS = np.random.default_rng(0).normal(0, 0.01, (7, 2))
SOURCES = [tp.MixedTS(0.1, -0.1, 0.7, 2, 1.2, 2, 1), tp.GHyp(-2, 2, 0, 0, 1 / 3)]
LAWS = {
    "gig": tp.GIG(-0.5, 1 / 3, 2),
    "ghyp": SOURCES[1],
    "mixedts": SOURCES[0],
    "gaussian": tp.Gaussian(0.1, np.cov(ROWS.T), assets=["1", 1]),
    "mghyp": tp.MGHyp(1, 0, 2, ROWS[0], np.cov(ROWS.T), ROWS[1], assets=[("a", 1), ("a", 2)]),
    "components": tp.IndependentComponents(
        pd.DataFrame(ROWS[:3], list("xyé"), ["s", "t"]), SOURCES
    ),
    "empirical": tp.Empirical(ROWS, np.arange(1, 8) / 28),
    "smoothed": tp.Smoothed(
        np.arange(8).reshape(4, 2) ** 2 / 64, kernel=tp.LowRank(0.25, [[1, 2]])
    ),
}


@pytest.fixture
def round_trip(tmp_path):
    def save_and_load(law):
        tp.save(law, tmp_path / "law.json")
        return tp.load(tmp_path / "law.json")

    return save_and_load


@pytest.mark.parametrize("name", LAWS)
def test_every_law_returns_exactly(round_trip, name):
    law = LAWS[name]
    assert round_trip(law) == law
    if hasattr(law, "portfolio"):
        assert round_trip(law.portfolio(0.3)).expected_shortfall(0.9) == law.portfolio(
            0.3
        ).expected_shortfall(0.9)


@pytest.mark.parametrize(
    "rows",
    [
        pd.date_range("2024-03-28", periods=8, tz="Europe/Zurich", name="day").delete(1),
        pd.period_range("2024-01", periods=7, freq="M"),
        pd.Index(list("abcdefg")),
    ],
)
def test_labels_keep_their_types(round_trip, rows):
    assert_index_equal(round_trip(tp.Empirical(pd.DataFrame(ROWS, rows))).returns.index, rows)


@pytest.mark.parametrize("options", [(), ("gaussian",), ("t", True, "gjr", "dcc", "empirical")])
def test_a_saved_filter_goes_on_as_the_fit_would(round_trip, stocks, options):
    returns = stocks[["AAPL", "JPM", "KO"]]
    fit = tp.ComfortEstimator(*options).fit(returns[:-10])
    loaded = round_trip(fit).update(returns[-10:])
    assert round_trip(fit.model_).filter(returns).loglik == fit.model_.filter(returns).loglik
    assert loaded.distribution == fit.update(returns[-10:]).distribution_
    assert loaded.forecast(3, n_paths=20) == fit.forecast(3, n_paths=20)
    assert_frame_equal(
        loaded.conditional_correlation, fit.conditional_correlation_, check_exact=True
    )


def test_files_of_format_1_open():
    folder = Path(__file__).with_name("format-1")
    for name, law in LAWS.items():
        assert tp.load(folder / f"{name}.json") == law or name in ("gaussian", "mghyp")
    assert tp.load(folder / "gaussian.json").cov().to_numpy() == pytest.approx(np.cov(ROWS.T))
    assert tp.load(folder / "mghyp.json").gamma[("a", 2)] == ROWS[1, 1]
    model = tp.Comfort(
        0, 1e-5, 0.1, 0.8, np.eye(2), mixing=tp.GIG(-0.5, 2, 2), dcc_a=0.1, presample=1e-4
    )
    found = tp.load(folder / "filtered.json").update(ROWS[5:])
    assert found.loglik == pytest.approx(model.filter(ROWS).loglik, rel=1e-12)
    assert tp.load(folder / "comfort.json").filter(ROWS).loglik == pytest.approx(
        found.loglik, rel=1e-12
    )


def test_a_filtered_model_of_format_1_forecasts_as_it_did():
    saved = tp.load(Path(__file__).with_name("format-1") / "market-filtered.json")
    held = saved.update(ROWS).distribution.portfolio([1, 2])
    assert held.expected_shortfall(0.99) == pytest.approx(0.0758876666395, rel=1e-9)


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda text: text[:-20], "is damaged"),
        (lambda text: text.replace("0.1", "0.2"), "checksum is wrong"),
        (lambda text: json.dumps({**json.loads(text), "tailparity": 2}), "format 2.*Upgrade"),
        (lambda text: "[1, 2]", "is no saved law"),
    ],
)
def test_a_bad_file(tmp_path, damage, message):
    tp.save(LAWS["gaussian"], path := tmp_path / "law.json")
    path.write_text(damage(path.read_text()))
    with pytest.raises(tp.InputError, match=message):
        tp.load(path)


def test_a_failed_save_leaves_the_old_file(tmp_path, stocks):
    tp.save(LAWS["gig"], path := tmp_path / "law.json")
    with pytest.raises(tp.InputError, match="two-step fit cannot be saved"):
        tp.save(tp.ComfortEstimator(method="two-step").fit(stocks[["KO", "PG"]]), path)
    with pytest.raises(tp.InputError, match="cannot be written"):
        tp.save(LAWS["gig"], tmp_path / "absent" / "law.json")
    assert tp.load(path) == LAWS["gig"]
    assert list(tmp_path.iterdir()) == [path]
