"""--interval gives the library's intervals, in every form of output."""

import io
import json

import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import tailparity as tp

ES = tp.ExpectedShortfall(0.95)
FEW = "--interval 80% --resamples 19"


@pytest.fixture
def returns(prices):
    return prices.pct_change().iloc[1:]


def assert_same(shown, fit, statistic, **options):
    low, high = tp.bootstrap(fit, statistic, n_resamples=19, **options).confidence_interval(0.8)
    shown = pd.DataFrame(shown).T if isinstance(low, pd.Series) else shown
    assert_allclose([shown["low"], shown["high"]], [low, high], rtol=1e-6)


@pytest.mark.slow
def test_weights_are_chosen_again_and_their_risk_is_held(allocate, returns):
    content = json.loads(allocate(f"--model gaussian --upper 0.5 {FEW} --format json").stdout)
    intervals = content["intervals"]
    assert (intervals["level"], intervals["n_resamples"], intervals["n_failed"]) == (0.8, 19, 0)
    fit = tp.GaussianEstimator().fit(returns)
    limits = tp.Constraints(upper=0.5)
    held = content["weights"]
    assert_same(
        intervals["weights"], fit, lambda x: tp.risk_budgeting(x, ES, constraints=limits).weights
    )
    assert_same(intervals["shares"], fit, lambda x: tp.risk_contributions(x, held, ES).shares)
    assert_same(intervals["var"], fit, lambda x: x.portfolio(held).value_at_risk(0.95))


@pytest.mark.slow
def test_views_apply_to_every_refit(allocate, returns):
    options = f"--model gaussian --holding AAPL=1000 --view AAPL=0.01 {FEW} --format json"
    intervals = json.loads(allocate(options, command="risk").stdout)["intervals"]
    assert "weights" not in intervals

    def shortfall(law):
        law = tp.black_litterman(law, ["AAPL=0.01"])
        return 1000 * law.marginal("AAPL").expected_shortfall(0.95)

    assert_same(intervals["es"], tp.GaussianEstimator(mean="sample").fit(returns), shortfall)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("command", "column"),
    [("fit", "volatility"), ("risk", "contribution"), ("allocate", "weight")],
)
def test_tables_pages_and_csv(allocate, tmp_path, command, column):
    page = tmp_path / ("page.html" if command == "allocate" else "tables.xlsx")
    result = allocate(f"--model gaussian {FEW} --format csv --report {page}", command=command)
    table = pd.read_csv(io.StringIO(result.stdout))
    assert table[column].between(table[f"{column}_low"], table[f"{column}_high"], "neither").all()
    if command == "allocate":
        assert "The 80% intervals are from 19 refits" in page.read_text()
    else:
        assert "intervals by asset" in map(str.lower, pd.ExcelFile(page, "openpyxl").sheet_names)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--interval 90", "such as 0.9, not 90"),
        ("--interval 0.999", "--resamples 1999"),
        ("--resamples 50", "--interval"),
        ("--interval 0.9 --rule frontier", "one portfolio"),
    ],
)
def test_bad_options_are_refused(allocate, options, message):
    result = allocate(options)
    assert result.exit_code == 2
    assert message in result.stderr


def test_plots_draw_the_ends_by_name():
    law = tp.Gaussian({"A": 0, "B": 0}, [[1, 0], [0, 4]])
    ends = pd.Series({"B": 100, "A": 500}), pd.Series({"B": 300, "A": 900})
    allocation = tp.risk_contributions(law, [800, 200], ES)
    axes = tp.plot_allocation(allocation, weight_interval=ends, ax=Figure().subplots())
    assert_allclose([x[:, 0] for x in axes.collections[0].get_segments()], [[0.5, 0.9], [0.1, 0.3]])

    band = pd.Series({0.99: 2, 0.9: 1}), pd.Series({0.99: 4, 0.9: 3})
    axes = tp.plot_tail(law.marginal("A"), es_interval=band, ax=Figure().subplots())
    corners = {*map(tuple, axes.collections[0].get_paths()[0].vertices)}
    assert corners == {(0.9, 1), (0.9, 3), (0.99, 2), (0.99, 4)}
    with pytest.raises(tp.InputError, match="two Series"):
        tp.plot_tail(law.marginal("A"), var_interval=(1, 2))


@pytest.mark.slow
def test_a_fit_has_the_intervals_of_its_parameters(allocate, returns):
    intervals = json.loads(allocate(f"--model t {FEW} --format json", command="fit").stdout)[
        "intervals"
    ]
    ends = tp.MGHypEstimator("t").fit(returns).conf_int(0.2)
    assert_allclose([*intervals["parameters"]["lam"].values()], ends.loc[("lam", "")], rtol=1e-6)
    assert_allclose(pd.DataFrame(intervals["parameters"]["mu"]).T, ends.loc["mu"], rtol=1e-6)
    assert (
        "no intervals of its parameters"
        in allocate(f"--model empirical {FEW}", command="fit").stdout
    )


@pytest.mark.slow
def test_a_fit_with_a_chosen_mean_tells_the_moved_law_from_the_fitted_one(allocate):
    content = json.loads(allocate(f"--mean zero {FEW} --format json", command="fit").stdout)
    lines = allocate("--mean zero", command="fit").stdout.splitlines()
    first = next(i for i, line in enumerate(lines) if ", with --mean" in line)
    for line, fit in ((lines[first], content["fit"]), (lines[first + 1], content["families"][0])):
        assert line.split()[-3:] == [f"{fit[name]:.2f}" for name in ("loglik", "aic", "bic")]
    assert "scale" in content["intervals"]["parameters"]
    assert "mu" not in content["intervals"]["parameters"]
    assert "--mean has moved" in content["intervals"]["parameters_note"]
