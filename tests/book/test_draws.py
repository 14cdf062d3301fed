"""The precision of revalued books, against exact laws and against other seeds."""

import numpy as np
import pandas as pd
import pytest
from arch.data import sp500, vix

import tailparity as tp
from tailparity.book import _pnl
from tailparity.book._draws import Guide, draw_paths, draw_scenarios
from tailparity.distributions import Discrete

SPX = sp500.load()["Close"]["2017":"2018-12-27"]
VOL = vix.load()["vix"].reindex(SPX.index).ffill() / 100
MARKET = tp.Market(SPX.to_frame("SPX"), implied_vols=VOL.to_frame("SPX"))
SHORT_PUT = tp.Book({"put": tp.Option("SPX", -1, "put", 2350, "2019-01-26", european=True)})
WEIGHTS = np.array([1.0, -0.5])
GUIDE = Guide(WEIGHTS[None], lambda moves: WEIGHTS[None] @ moves)
DISPERSION = [[4, 1], [1, 2]]


def measure_tail(law):
    return law.value_at_risk(0.99), law.expected_shortfall(0.99)


@pytest.mark.parametrize(
    "law",
    [
        tp.Gaussian([0.1, 0], DISPERSION),
        tp.MGHyp(-0.5, 1, 1, [0.1, 0], DISPERSION, [-0.4, 0.1]),
        tp.MGHyp(-1.5, 3, 0, 0, DISPERSION),
        tp.MGHyp(0.7, 0, 2, 0, DISPERSION, [-0.4, 0.1]),
    ],
    ids=["normal", "nig", "t", "vg"],
)
def test_draws_have_the_tail_of_the_exact_law(law):
    scenarios = draw_scenarios(law, GUIDE, 2**16, 0)
    drawn = Discrete(WEIGHTS @ scenarios.moves, scenarios.probabilities)
    assert measure_tail(drawn) == pytest.approx(measure_tail(law.portfolio(WEIGHTS)), rel=0.004)


def test_thinned_paths_keep_the_law():
    law = tp.Gaussian(0, DISPERSION)
    rng = np.random.default_rng(0)
    scenarios = draw_paths(lambda n: law.sample(n, rng).to_numpy().T, GUIDE, 40_000, 10)
    assert len(scenarios.probabilities) < 52_000
    drawn = Discrete(WEIGHTS @ scenarios.moves, scenarios.probabilities)
    exact = law.portfolio(WEIGHTS)
    assert measure_tail(drawn) == pytest.approx(measure_tail(exact), rel=0.01)
    assert drawn.std() == pytest.approx(exact.std(), rel=0.005)


def test_options_under_a_t_law_hardly_depend_on_the_seed():
    forecast = SHORT_PUT.report(MARKET, tp.MGHypEstimator("t")).forecast
    laws = (SHORT_PUT.pnl(MARKET, forecast, random_state=k).portfolio(1) for k in range(3))
    tails = np.array([measure_tail(law) for law in laws])
    assert (np.ptp(tails, axis=0) < 0.01 * tails.mean(axis=0)).all()


def test_a_large_error_of_simulation_is_measured_and_warned_of(monkeypatch):
    monkeypatch.setattr(_pnl, "_MOST_PATHS", 4000)
    monkeypatch.setattr(_pnl, "_MOST_MULTIPLE", 1)
    report = SHORT_PUT.report(MARKET, levels=[0.99], horizons=[2], backtest=0)
    with pytest.warns(tp.DoubtfulResultWarning, match="standard error of up to .* horizon of 2"):
        assert len(report.risk) == 1
    laws = (SHORT_PUT.pnl(MARKET, report.forecast, horizon=2, random_state=k) for k in range(12))
    tails = pd.DataFrame([measure_tail(law.portfolio(1)) for law in laws])
    spread = (tails.std() / tails.mean()).max()
    assert spread / 2 < report._simulation_errors[2] < 2 * spread


def test_thinning_keeps_the_bridge_to_an_expiry(monkeypatch):
    book = tp.Book({"put": tp.Option("SPX", -1, "put", 2450, "2018-12-28", european=True)})
    forecast = book.report(MARKET, tp.GaussianEstimator()).forecast
    tails = []
    for multiple in 1, 4:
        monkeypatch.setattr(_pnl, "_MOST_MULTIPLE", multiple)
        tails.append(measure_tail(book.pnl(MARKET, forecast, horizon=4).portfolio(1)))
    assert tails[1] == pytest.approx(tails[0], rel=0.1)
