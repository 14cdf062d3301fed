"""skfolio, Polars, notebooks, plots and missing extras."""

import sys

import matplotlib
import numpy as np
import polars as pl
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose
from skfolio import RiskMeasure
from skfolio.model_selection import WalkForward, cross_val_predict
from skfolio.optimization import MeanRisk, RiskBudgeting
from skfolio.prior import SyntheticData

import tailparity as tp
from tailparity.skfolio import Optimizer, Prior

ES = tp.ExpectedShortfall(0.95)
matplotlib.use("agg")


@pytest.fixture
def returns(stocks):
    return stocks[["AAPL", "JPM", "KO"]]


def test_skfolio_s_walk_forward_equals_ours(returns):
    strategy = tp.Strategy(tp.MGHypEstimator())
    theirs = cross_val_predict(
        Optimizer(strategy), returns, cv=WalkForward(test_size=100, train_size=500)
    )
    ours = tp.walk_forward(
        returns, {"x": strategy}, window=500, step=100, drift=False, warm_start=False
    )
    assert_allclose(theirs.returns, ours.returns["x"], atol=1e-14)


def test_skfolio_hands_on_the_holdings(returns):
    limits = tp.Constraints(max_turnover=0.01)
    optimizer = Optimizer(tp.Strategy(tp.GaussianEstimator(), tp.minimum_risk, constraints=limits))
    folds = cross_val_predict(optimizer, returns, cv=WalkForward(test_size=200, train_size=200))
    assert_allclose(np.abs(np.diff([x.weights for x in folds], axis=0)).sum(axis=1), 0.01)


def test_polars_tables_are_joined_on_their_dates(returns):
    assets = returns[["AAPL"]][:-5]
    factors = returns[["KO"]][5:]
    lazy = [pl.from_pandas(x.reset_index()).lazy() for x in (assets, factors)]
    assert_allclose(
        tp.regression_loadings(*lazy).loadings, tp.regression_loadings(assets, factors).loadings
    )


@pytest.mark.parametrize("model", [tp.ComfortEstimator(), tp.EmpiricalEstimator(half_life=200)])
def test_a_model_as_a_prior(returns, model):
    theirs = MeanRisk(prior_estimator=Prior(model)).fit(returns).weights_
    assert_allclose(
        theirs,
        tp.minimum_risk(model.fit(returns).distribution_, tp.Volatility()).weights,
        atol=1e-3,
    )


@pytest.mark.parametrize(
    "model", [tp.MGHypEstimator(), tp.ComfortEstimator(), tp.ICAEstimator("nig")]
)
def test_synthetic_data_takes_our_estimators(returns, model):
    prior = SyntheticData(
        distribution_estimator=model, n_samples=4000, sample_args={"random_state": 0}
    )
    theirs = (
        RiskBudgeting(risk_measure=RiskMeasure.CVAR, prior_estimator=prior).fit(returns).weights_
    )
    assert_allclose(theirs, tp.Strategy(model).fit(returns).weights_, atol=0.03)


def test_polars_frames(returns):
    frame = pl.DataFrame(
        {"date": returns.index.to_numpy(), **{x: returns[x].to_numpy() for x in returns}}
    )
    fit = tp.ComfortEstimator().fit(frame)
    assert fit.distribution_ == tp.ComfortEstimator().fit(returns).distribution_
    assert fit.common_shock_.index[-1] == returns.index[-1]
    assert fit.score(frame.select("KO", "AAPL", "JPM")) == fit.score(returns)
    assert tp.MixedTSEstimator().fit(frame["KO"]).summary().parameters.index[0] == "KO"


def test_results_show_in_a_notebook_with_names_as_text(returns):
    named = returns.rename(columns={"KO": "<b>KO"})
    fit = tp.MGHypEstimator(mean="sample").fit(named)
    model = tp.pca_loadings(named, 2)
    law = fit.distribution_
    limits = tp.Constraints(upper=0.35)
    for result in (
        fit.summary(),
        model,
        tp.risk_budgeting(law, ES, constraints=limits),
        tp.efficient_frontier(law, ES, n_points=2),
        tp.factor_risk_contributions(law, 1, model, ES),
        tp.walk_forward(named, {"<b>KO": tp.Strategy(fit)}, window=900, step=50),
    ):
        page = result._repr_html_()
        assert ("<table" in page, "&lt;b&gt;KO" in page, "<b>" in page) == (True, True, False)


def test_plots_draw_the_result_s_own_figures(returns):
    law = tp.MGHypEstimator().fit(returns).distribution_
    before = dict(matplotlib.rcParams)
    parity = tp.risk_budgeting(law, ES)
    held = law.portfolio(1 / 3)
    bars = [bar.get_width() for bar in tp.plot_allocation(parity).patches]
    assert bars == pytest.approx([*parity.weights, *parity.shares])
    levels, losses = tp.plot_tail(held).lines[0].get_data()
    assert losses[-1] == held.expected_shortfall(levels[-1])
    run = tp.walk_forward(returns, {"x": tp.Strategy(tp.GaussianEstimator())}, window=250, step=100)
    assert -np.min(tp.plot_drawdown(run).lines[0].get_ydata()) == pytest.approx(
        run.summary()["max_drawdown"].item()
    )
    assert dict(matplotlib.rcParams) == before
    pyplot.close("all")


@pytest.mark.parametrize(
    ("module", "extra", "content"),
    [("python_calamine", "excel", b"PK\3\4"), ("pyarrow", "parquet", b"PAR1")],
)
def test_a_missing_extra_gives_its_command(monkeypatch, tmp_path, module, extra, content):
    monkeypatch.setitem(sys.modules, module, None)
    (tmp_path / "prices").write_bytes(content)
    with pytest.raises(tp.InputError, match=rf"pip install 'tailparity\[{extra}\]'"):
        tp.read_returns(tmp_path / "prices")


def test_a_limit_on_tracking_error_needs_the_observed_rows(stocks):
    returns = stocks.iloc[-200:, :4]
    index = returns.mean(axis=1)
    drawn = Prior(tp.GaussianEstimator(), n_samples=200)
    with pytest.raises(tp.InputError, match="scenarios are not the rows of X"):
        MeanRisk(prior_estimator=drawn, max_tracking_error=0.002).fit(returns, index)
    assert MeanRisk(prior_estimator=drawn).fit(returns, index).weights_.sum() == pytest.approx(1)
    observed = MeanRisk(prior_estimator=Prior(tp.EmpiricalEstimator()), max_tracking_error=0.002)
    errors = returns @ observed.fit(returns, index).weights_ - index
    assert (errors @ errors / 199) ** 0.5 == pytest.approx(0.002, rel=1e-3)
