"""Financing, benchmarks, halts, bands and lags, against a ledger in shares and money."""

import numpy as np
import pandas as pd
import pytest
from skfolio import Portfolio

import tailparity as tp
from tailparity.backtest import simulate_benchmark

WINDOW = 60
STEP = 10
LEVERED = {"AAPL": 0.9, "AMD": -0.3, "BAC": 0.8}
PARITY = tp.Strategy(tp.GaussianEstimator(), measure=tp.Volatility())


@pytest.fixture(scope="module")
def returns(stocks):
    return stocks.iloc[:200, :3]


def run(returns, strategy, **options):
    return tp.walk_forward(returns, {"it": strategy}, **{"window": WINDOW, "step": STEP, **options})


def ledger(
    prices, target, rates, spread=0, fee=0, costs=0, band=0, lag=0, max_halt=0, delisting_return=0
):
    """Return the wealth at each close. Row k of the returns runs from price k to price k + 1."""
    shares = np.zeros(3)
    cash = 1.0
    values = [1.0]
    rows_missing = np.zeros(3)
    marks = prices.ffill().to_numpy()
    for row in range(WINDOW, len(prices) - 1):
        money = shares * marks[row]
        wealth = money.sum() + cash
        is_open = prices.iloc[row].notna().to_numpy()
        if (
            row >= WINDOW + lag
            and (row - WINDOW - lag) % STEP == 0
            and rows_missing.max() <= max_halt
        ):
            positions = np.where(is_open, target * wealth, money)
            positions[is_open] *= (target.sum() * wealth - money[~is_open].sum()) / positions[
                is_open
            ].sum()
            if not shares.any() or np.abs(positions - money).max() >= band * wealth:
                after_costs = 1 - shares.any() * (np.abs(positions - money) * costs).sum() / wealth
                money = after_costs * positions
                cash = after_costs * (wealth - positions.sum())
        rows_missing = np.where(prices.iloc[row + 1].isna(), rows_missing + 1, 0)
        cash = cash + (1 + delisting_return) * money[rows_missing > max_halt].sum()
        money = money * (rows_missing <= max_halt)
        cash += cash * rates[row] + min(cash, 0) * spread + fee * money[money < 0].sum()
        shares = money / marks[row]
        values.append(shares @ marks[row + 1] + cash)
    return np.array(values[1:])


def to_prices(returns):
    first = pd.DataFrame(1.0, [returns.index[0] - pd.Timedelta(days=1)], returns.columns)
    return pd.concat([first, (1 + returns).cumprod()])


def wealth(result):
    return (1 + result.returns["it"]).cumprod().to_numpy()


@pytest.mark.parametrize(("band", "lag"), [(0, 0), (0.04, 0), (0, 3), (0.04, 12)])
def test_the_account_is_the_ledgers(returns, band, lag):
    rates = pd.Series(np.linspace(1e-4, 3e-4, 200), returns.index)
    terms = {"borrow_spread": 4e-5, "short_fee": 8e-5, "cost_bps": {"AAPL": 5, "AMD": 30}}
    result = run(returns, LEVERED, cash_rate=rates, band=band, lag=lag, **terms)
    given = 4e-5, 8e-5, np.array([5e-4, 30e-4, 0]), band, lag
    expected = ledger(to_prices(returns), np.array([*LEVERED.values()]), rates.to_numpy(), *given)
    assert wealth(result) == pytest.approx(expected, rel=1e-12)
    assert (result.turnover["it"].iloc[1:] == 0).any() == bool(band)
    logs = run(
        np.log1p(returns), LEVERED, cash_rate=rates, band=band, lag=lag, log_returns=True, **terms
    )
    assert np.exp(logs.returns["it"].cumsum().to_numpy()) == pytest.approx(expected, rel=1e-12)


@pytest.fixture
def gapped(returns, tmp_path):
    """AMD is halted up to the close of a rebalance, and BAC ends."""
    prices = to_prices(returns)
    prices.iloc[76:81, 1] = prices.iloc[165:, 2] = np.nan
    prices.rename_axis("date").to_csv(tmp_path / "prices.csv")
    return prices, tp.read_returns(tmp_path / "prices.csv", bridge=True)


def test_halts_and_a_delisting_are_the_ledgers(gapped):
    prices, returns = gapped
    with pytest.warns(tp.BacktestWarning, match="BAC has no data"):
        result = run(
            returns, {"AAPL": 0.2, "AMD": 0.5, "BAC": 0.3}, max_halt=8, delisting_return=-0.4
        )
    expected = ledger(
        prices, np.array([0.2, 0.5, 0.3]), np.zeros(200), max_halt=8, delisting_return=-0.4
    )
    assert wealth(result) == pytest.approx(expected, rel=1e-10)
    assert f"BAC at {returns.index[172]:%Y-%m-%d}" in repr(result)


@pytest.mark.parametrize(
    "model", [tp.GaussianEstimator(), tp.GaussianEstimator(missing="em")], ids=["filled", "em"]
)
def test_a_halt_does_not_keep_an_asset_out_and_nothing_looks_ahead(gapped, model):
    returns = gapped[1]
    strategy = tp.Strategy(model)
    whole = run(returns, strategy, max_halt=8, lag=1, cash_rate=1e-4)
    assert (whole.holdings["it"]["AMD"].iloc[1:] > 0).all()
    for stop in 79, 168:  # within the halt, and within the silence that will be a delisting
        early = run(returns.iloc[:stop], strategy, max_halt=8, lag=1, cash_rate=1e-4)
        assert early.returns.equals(whole.returns.iloc[: stop - WINDOW])


def test_a_model_that_allows_gaps_gets_them(gapped):
    seen = []

    class Watched(tp.GaussianEstimator):
        def fit(self, X, y=None):
            seen.append(X.isna().sum().sum())
            return super().fit(X)

    for missing, most in ("raise", 0), ("em", 5):
        run(gapped[1].iloc[:150], tp.Strategy(Watched(missing=missing)), max_halt=8)
        assert max(seen) == most


def test_returns_that_lost_the_move_across_a_gap_are_named(gapped, tmp_path):
    with pytest.warns(tp.BacktestWarning, match="AMD at .* bridge=True"):
        run(tp.read_returns(tmp_path / "prices.csv"), PARITY, max_halt=8)


def test_the_caller_may_say_whether_the_gaps_are_bridged(gapped, tmp_path):
    unbridged = tp.read_returns(tmp_path / "prices.csv")
    run(unbridged, PARITY, max_halt=8, bridged=True)  # a warning would fail the test
    unbridged.attrs.clear()
    with pytest.warns(tp.BacktestWarning, match="AMD at .* bridge=True"):
        run(unbridged, PARITY, max_halt=8, bridged=False)
    with pytest.raises(tp.InputError, match="bridged must be True or False"):
        run(unbridged, PARITY, max_halt=8, bridged="yes")


def test_a_benchmark_of_other_assets_keeps_its_costs_and_its_description(returns, stocks):
    whole = stocks.iloc[:200]
    mix = {"KO": 0.6, "PG": 0.4}
    benchmark = simulate_benchmark(whole, "it", mix, window=WINDOW, step=STEP, cost_bps=20)
    result = run(returns, benchmark)
    assert result.returns.equals(run(whole, mix, cost_bps=20).returns)
    assert result.settings[-1] == "it: rebalanced to 60.0% KO, 40.0% PG."


def test_a_lag_trades_the_same_weights_later(returns):
    prompt = run(returns, PARITY)
    late = run(returns, PARITY, lag=2)
    assert late.weights["it"].to_numpy() == pytest.approx(prompt.weights["it"].to_numpy())
    assert late.weights["it"].index.equals(returns.index[WINDOW + 2 :: STEP])


def test_free_borrowing_is_said_and_a_rate_enters_the_sharpe_ratio(returns):
    assert "borrowed for free:" in repr(run(returns, LEVERED))
    assert "for free, but for its spread" in repr(run(returns, LEVERED, borrow_spread=1e-5))
    rates = pd.Series([1e-4, 3e-4], returns.index[[0, 100]]).reindex(
        returns.index[::50], method="pad"
    )
    result = run(returns, LEVERED, cash_rate=rates)
    excess = result.returns["it"] - np.where(np.arange(WINDOW, 200) < 100, 1e-4, 3e-4)
    expected = excess.mean() / excess.std() * np.sqrt(252)
    assert "borrowed" not in repr(result)
    assert result.summary()["sharpe"].item() == pytest.approx(expected)
    assert result.net_sharpe([0]).squeeze() == pytest.approx(expected)
    assert tp.performance(result.returns, risk_free=rates)["sharpe"].item() == pytest.approx(
        expected
    )


def test_benchmarks_and_the_figures_against_them(returns, stocks):
    strategies = {
        "it": PARITY,
        "one": "AAPL",
        "series": stocks["AAPL"],
        "mix": pd.Series({"BAC": 1.0}),
    }
    result = tp.walk_forward(returns, strategies, window=WINDOW, step=STEP)
    for name, column in ("one", "AAPL"), ("series", "AAPL"), ("mix", "BAC"):
        assert result.returns[name].to_numpy() == pytest.approx(
            returns[column].iloc[WINDOW:].to_numpy()
        )
    active = Portfolio(result.returns[["it", "one"]], [1, -1])
    figures = result.against("series").loc["it"]
    assert figures["tracking_error"] == pytest.approx(active.standard_deviation * np.sqrt(252))
    assert figures["information_ratio"] == pytest.approx(active.sharpe_ratio * np.sqrt(252))
    assert figures["beta"] == pytest.approx(
        np.polyfit(result.returns["one"], result.returns["it"], 1)[0]
    )
    assert "series" in repr(result)


@pytest.mark.parametrize(
    ("strategy", "options", "words"),
    [
        ({"SPY": 1}, {}, "unknown: SPY"),
        ({"AAPL": 60, "BAC": 40}, {}, "fractions"),
        (tp.GaussianEstimator(), {}, "must be like Strategy"),
        (PARITY, {"cash_rate": 0.04}, "rate of one period"),
        (PARITY, {"short_fee": -1e-5}, "negative"),
        (PARITY, {"delisting_return": -30}, "below -1"),
        (PARITY, {"band": 5}, "band"),
        (PARITY, {"lag": 0.5}, "lag"),
        (PARITY, {"factors": np.ones((200, 1))}, "Nothing here takes"),
    ],
)
def test_faults_are_named(returns, strategy, options, words):
    with pytest.raises(tp.InputError, match=words):
        run(returns, strategy, **options)


def test_series_that_do_not_cover_the_run_are_named(returns):
    with pytest.raises(tp.InputError, match="cash_rate starts at"):
        run(returns, PARITY, cash_rate=pd.Series(1e-4, returns.index[100:]))
    with pytest.warns(tp.DoubtfulResultWarning, match="cash_rate ends at"):
        run(returns, PARITY, cash_rate=pd.Series(1e-4, returns.index[:100]))
    with pytest.warns(tp.DoubtfulResultWarning, match="has weekly dates"):
        run(returns, PARITY, cash_rate=pd.Series(1e-4, returns.index[::5]))
    with pytest.raises(tp.InputError, match="one value for each tested row"):
        run(returns, returns["AAPL"].drop(returns.index[100]))


def test_a_yearly_target_takes_the_year_from_the_dates_and_keeps_turnover(returns):
    limits = tp.Constraints(yearly_volatility=0.1, max_turnover=0.3)
    strategy = tp.Strategy(tp.GaussianEstimator(), measure=tp.Volatility(), constraints=limits)
    result = run(returns, strategy)
    assert result.forecast_risk["it"].to_numpy() == pytest.approx(0.1 / np.sqrt(252))
    assert result.turnover["it"].max() < 0.3 + 1e-9
    assert strategy.fit(returns[:WINDOW]).weights_.tolist() == pytest.approx(
        result.weights["it"].iloc[0].tolist()
    )


def test_a_target_that_the_cap_keeps_out_of_reach_is_said(returns):
    limits = tp.Constraints(yearly_volatility=0.9, max_gross=1)
    result = run(returns, tp.Strategy(tp.GaussianEstimator(), constraints=limits), step=50)
    assert "missed its target volatility at 3 of 3 rebalances" in repr(result)


def test_realized_risk_shows_when_parity_fails():
    rows = tp.Gaussian(0, 1e-4 * np.diag([1, 4])).sample(8000, 0)
    honest = run(rows, PARITY, window=4000, step=4000, drift=False)
    assert honest.risk_shares["it"].to_numpy() == pytest.approx(0.5)
    assert honest.realized_risk("it").to_numpy() == pytest.approx(0.5, abs=0.03)
    rows.iloc[4000:, 0] *= 3
    table = run(rows, PARITY, window=4000, step=4000, drift=False).realized_risk("it")
    assert table["realized_share"].tolist() == pytest.approx([0.9, 0.1], abs=0.02)
    assert table["realized"].sum() == pytest.approx(np.sqrt(5), rel=0.04)


def test_bare_weights_have_forecasts_too(returns):
    bare = tp.Strategy(tp.GaussianEstimator(), lambda law, measure: [0.5, 0.5, 0], tp.Volatility())
    expected = (returns.iloc[:WINDOW] @ [0.5, 0.5, 0]).std(ddof=0)
    assert run(returns, bare).forecast_risk["it"].iloc[0] == pytest.approx(expected)


@pytest.mark.parametrize("n_jobs", [1, pytest.param(2, marks=pytest.mark.slow)])
def test_workers_and_checkpoints_change_nothing(gapped, tmp_path, n_jobs):
    limited = tp.Strategy(tp.GaussianEstimator(), constraints=tp.Constraints(max_turnover=0.05))
    strategies = {"free": PARITY, "limited": limited, "one": "AAPL"}
    returns = gapped[1]
    options = {"window": WINDOW, "step": 2, "max_halt": 8, "lag": 1, "cash_rate": 1e-4}
    runs = [
        tp.walk_forward(returns, strategies, n_jobs=k, checkpoint=tmp_path / "kept", **options)
        for k in (n_jobs, 1)
    ]
    alone = tp.walk_forward(returns, strategies, **options)
    assert all(
        x.returns.equals(alone.returns) and x.forecast_risk.equals(alone.forecast_risk)
        for x in runs
    )
    for other in {"max_halt": 9}, {"lag": 2}:
        with pytest.raises(tp.InputError, match="other settings"):
            tp.walk_forward(returns, strategies, checkpoint=tmp_path / "kept", **options | other)


def test_factors_are_cut_by_date_for_models_and_rules(returns, stocks):
    seen = []

    class Model(tp.GaussianEstimator):
        def fit(self, X, y=None, factors=None):
            seen.append(factors.index.equals(X.index))
            return super().fit(X)

    def rule(law, measure, factors):
        return [factors["KO"].iloc[-1], len(factors), 0]

    result = run(
        returns / 1000, tp.Strategy(Model(), rule), factors=stocks[["KO", "PG"]].iloc[::-1]
    )
    assert seen == [True] * 14
    assert (
        result.weights["it"]["AAPL"].tolist() == stocks["KO"].iloc[WINDOW - 1 : 199 : STEP].tolist()
    )
    assert (result.weights["it"]["AMD"] == WINDOW).all()


def test_a_factor_rule_gets_each_windows_loadings(returns, stocks):
    factors = stocks[["MSFT", "JPM"]]
    window = returns.iloc[100:160]
    strategy = tp.Strategy(tp.GaussianEstimator(), tp.factor_risk_budgeting, tp.Volatility())
    law = tp.GaussianEstimator().fit(window).distribution_
    expected = tp.factor_risk_budgeting(
        law, tp.regression_loadings(window, factors), tp.Volatility()
    )
    assert run(returns, strategy, step=100, factors=factors).weights["it"].iloc[
        1
    ].tolist() == pytest.approx(expected.weights.tolist())
    assert strategy.fit(window, factors=factors).weights_.tolist() == pytest.approx(
        expected.weights.tolist()
    )


def test_a_horizon_is_tested_without_overlap(returns):
    model = tp.GaussianEstimator()
    weights = np.array([2, -1, 0.5])
    result = tp.backtest_risk(returns, model, weights, window=150, step=20, horizon=15, level=0.9)
    assert result.returns.index.equals(returns.index[[150, 165, 180]])
    assert result.returns.iloc[1] == pytest.approx(((1 + returns[165:180]).prod() - 1) @ weights)
    laws = [
        model.fit(returns[x - 150 : x]).forecast(15).portfolio(weights) for x in (150, 150, 180)
    ]
    assert result.value_at_risk.tolist() == pytest.approx([x.value_at_risk(0.9) for x in laws])


def test_the_warning_of_lost_moves_rests_on_the_data(gapped):
    prices, _ = gapped
    joined = prices[["AAPL"]].pct_change().join(prices["AMD"] / prices["AMD"].shift() - 1)[1:]
    with pytest.warns(tp.BacktestWarning, match="AMD at .* bridge=True"):
        run(joined, PARITY, max_halt=8)
    joined.iloc[120, 1] = np.nan  # only bridged returns have a gap of one row
    run(joined, PARITY, max_halt=8)
