"""The filtered model as a choice and as a second opinion, and --mean."""

import json

import numpy as np
import pytest

import tailparity as tp


@pytest.fixture
def report(allocate, prices):
    def run(options="", table=prices, command="risk"):
        result = allocate(f"{options} --format json", table, command)
        assert result.exit_code == 0, result.stderr
        return json.loads(result.stdout)

    return run


def tail_of(fit):
    held = fit.distribution_.portfolio(1 / 3)
    return {"var": held.value_at_risk(0.95), "es": held.expected_shortfall(0.95)}


def test_it_stands_beside_any_model(report, prices):
    expected = pytest.approx(tail_of(tp.FilteredEstimator().fit(prices.pct_change()[1:])))
    assert report()["filtered"] == report("--model filtered")["fitted"] == expected
    assert report()["fit"]["model"] == "nig"


def test_a_warning_when_the_two_are_far_apart(allocate):
    for view in ("", "--view AMD=0.01%"):
        assert "use --model filtered" in allocate(f"--end 2020-03-16 {view}", command="risk").stderr
    assert "filtered" not in allocate(command="risk").stderr


def test_too_few_rows_leave_the_second_opinion_out(allocate, report, prices):
    assert report("--model gaussian", prices[:40])["filtered"] is None
    refused = allocate("--model filtered", prices[:40])
    assert (refused.exit_code, "--model gaussian" in refused.stderr) == (2, True)


def test_it_takes_gaps_and_says_so(allocate, prices):
    young = prices.assign(AMD=prices["AMD"][-61:])
    assert "--model filtered" in allocate("", young).stderr
    result = allocate("--model filtered", young)
    assert "1 of the assets with gaps" in result.stdout
    assert "AMD (60)" in result.stderr


def test_equal_weights_are_of_the_same_assets(report, prices):
    prices.iloc[850, 1] = np.nan
    found = report("--model filtered --window 900", command="backtest")["performance"]
    assert found["1/n"]["holdings"] == found["parity"]["holdings"] == 3


def test_a_saved_fit_gets_the_later_rows(report, prices, tmp_path):
    prices.iloc[[300, -3], 1] = np.nan
    report(f"--model filtered --save {tmp_path}/fit.json", prices[:-10], "fit")
    returns = tp.Market(prices).returns()
    expected = tail_of(tp.FilteredEstimator().fit(returns[:-10]).update(returns[-10:]))
    found = report(f"--law {tmp_path}/fit.json")
    assert found["fitted"] == pytest.approx(expected)
    assert (found["fit"]["fitted"], found["fit"]["last"]) == ("2022-12-13", "2022-12-28")


def test_both_backtests_and_the_page(report, prices, tmp_path):
    found = report("--model filtered --forecasts --holding AAPL=1 --window 900", command="backtest")
    expected = tp.backtest_risk(
        prices.pct_change()[1:], tp.FilteredEstimator(), [1, 0, 0], window=900, step=21, level=0.95
    )
    assert found["forecasts"]["fz_score"] == pytest.approx(expected.summary()["fz_score"])
    assert not report("--model filtered --window 900", command="backtest")["failures"]
    report(f"--model filtered --report {tmp_path}/page.html")
    assert "filtered" in (tmp_path / "page.html").read_text()


@pytest.mark.parametrize(
    ("options", "mean", "expected"),
    [
        ("--mean zero", "zero", 0),
        ("--mean 0.002", "given", 0.002),
        ("--mean AAPL=0.003 --mean AMD=0 --mean BAC=0", "given", 0.001),
    ],
)
def test_a_given_mean_holds_for_every_column(report, options, mean, expected):
    found, centered = report(options), report("--mean 0")
    assert (found["mean"], found["expected_return"]) == (mean, pytest.approx(expected, abs=1e-12))
    for key in ("fitted", "filtered", "gaussian"):
        assert found[key]["es"] == pytest.approx(centered[key]["es"] - expected)


@pytest.mark.parametrize(
    "rule", ["--rule max-return --max-risk 0.05", "--rule min-risk --min-return 0.001"]
)
def test_a_promise_rests_on_the_sample_s_mean(allocate, report, prices, tmp_path, rule):
    report(f"--model nig --save {tmp_path}/law.json", command="fit")
    for source in ("", f"--law {tmp_path}/law.json"):
        found = report(f"{rule} {source}", command="allocate")
        earned = prices.pct_change().mean() @ np.array([*found["weights"].values()])
        assert (found["mean"], found["expected_return"]) == ("sample", pytest.approx(earned))
    assert "Mean  the sample's" in allocate(rule).stdout
    assert report(f"{rule} --mean fitted", command="allocate")["mean"] == "fitted"


def test_a_horizon_does_too_and_one_period_does_not(report, prices):
    found = report("--horizon 5 --log")
    expected = 5 * np.log(prices).diff().mean().mean()
    assert found["expected_return"] == pytest.approx(expected, abs=7e-4)
    assert (found["mean"], report()["mean"]) == ("sample", "fitted")


def test_a_short_sample_s_mean_is_not_carried_far_in_silence(allocate, prices):
    options = "--model gaussian --horizon 11"
    assert "--mean zero" in allocate(options, prices[:21], "risk").stderr
    assert "--mean zero" not in allocate(f"{options} --mean sample", prices[:21], "risk").stderr


def test_a_checkpoint_with_fitted_means_resumes_with_them(report, tmp_path):
    run = "--rule min-risk --min-return 0.0005 --window 900 --step 50"
    before = report(f"{run} --mean fitted", command="backtest")
    options = f"{run} --checkpoint {tmp_path}/kept"
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("tailparity.cli._backtest.mean_matters", lambda *_: False)
        report(options, command="backtest")
    assert report(options, command="backtest")["performance"] == before["performance"]
    assert report(run, command="backtest")["mean"] == "sample"


@pytest.mark.parametrize("options", ["--mean median", "--mean GOLD=1", "--mean AAPL=0.001"])
def test_a_bad_mean(allocate, options):
    result = allocate(options)
    assert (result.exit_code, "mean" in result.stderr) == (2, True)
