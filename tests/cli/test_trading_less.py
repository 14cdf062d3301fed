"""The command's partial trades, bands and utility give the library's backtest."""

import json
from functools import partial

import pytest

import tailparity as tp

MODEL = tp.GaussianEstimator(mean="sample")
CASES = {
    "--yearly-volatility 10% --trade-fraction 25% --volatility-band 15%": tp.Strategy(
        MODEL,
        constraints=tp.Constraints(yearly_volatility=0.1),
        trade_fraction=0.25,
        volatility_band=0.15,
    ),
    "--rule max-utility --risk-aversion 0.5": tp.Strategy(
        MODEL, partial(tp.maximum_utility, risk_aversion=0.5)
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("options", CASES)
def test_the_command_trades_as_the_library_does(allocate, prices, options):
    common = "--model gaussian --window 300 --step 250 --cost-bps 10 --format json"
    result = allocate(f"{common} {options}", command="backtest")
    assert result.exit_code == 0, result.output
    figures = next(iter(json.loads(result.stdout)["performance"].values()))
    returns = prices.pct_change()[1:]
    run = tp.walk_forward(returns, {"it": CASES[options]}, window=300, step=250, cost_bps=10)
    for key in ("turnover", "sharpe"):
        assert figures[key] == pytest.approx(run.summary()[key].item(), rel=1e-6)
