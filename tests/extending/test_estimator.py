"""A user's model, law and measure in the backtests."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.linalg import block_diag

import tailparity as tp


def covariances(returns, window, refits):
    """What the model should hold before each row after the window."""
    x = returns.to_numpy()
    for row in range(window, len(x)):
        if row in refits:
            matrix = x[row - window : row].T @ x[row - window : row] / window
        else:
            matrix = 0.94 * matrix + 0.06 * np.outer(x[row - 1], x[row - 1])
        yield matrix


def test_a_fit(user, returns):
    model = user.Covariance().fit(returns, sample_weight=np.arange(300))
    x = returns.to_numpy()
    assert_allclose(model.distribution_.cov(), x.T * np.arange(300) @ x / np.arange(300).sum())
    assert_allclose(
        model.summary().parameters["volatility"] ** 2, np.diag(model.distribution_.cov())
    )
    ahead = model.forecast(4, n_paths=20_000, compound=False)
    assert_allclose(np.diag(ahead.cov()), 4 * np.diag(model.distribution_.cov()), rtol=0.05)


def test_a_model_that_keeps_its_law_itself(returns):
    law = tp.Gaussian(0, returns.cov())

    class Fixed(tp.LawEstimator):
        def estimate(self, returns, weights):
            self.distribution_ = law
            return law

    model = Fixed().fit(returns)
    assert model.forecast() is law
    assert model.fit(returns[:50]).summary().statistics["n_rows"] == 50


@pytest.mark.parametrize("law", [lambda x: None, lambda x: tp.Empirical(x.iloc[:, ::-1])])
def test_a_faulty_estimate(returns, law):
    faulty = type("Faulty", (tp.LawEstimator,), {"estimate": lambda _, x, weights: law(x)})
    with pytest.raises(tp.InputError, match="must give a joint law of the returns' columns"):
        faulty().fit(returns)


def test_walk_forward_updates_between_fits(user, returns):
    strategy = tp.Strategy(user.Covariance(), constraints=tp.Constraints(upper=0.25))
    found = tp.walk_forward(returns[:112], {"own": strategy}, window=100, refit=5)
    expected = [
        tp.risk_budgeting(tp.Gaussian(0, x), tp.Volatility(), constraints=strategy.constraints)
        for x in covariances(returns[:112], 100, [100, 105, 110])
    ]
    assert_allclose(found.holdings["own"], [x.weights for x in expected], atol=1e-8)


def test_backtest_risk_updates_between_fits(user, returns):
    found = tp.backtest_risk(
        returns[:130], user.Covariance(with_var=True), 0.2, window=100, step=20, level=0.95
    )
    scales = np.sqrt([x.mean() / 2 for x in covariances(returns[:130], 100, [100, 120])])
    assert_allclose(found.value_at_risk, stats.laplace.ppf(0.95, scale=scales))
    assert_allclose(found.expected_shortfall, found.value_at_risk + scales)
    assert_allclose(found.pit, stats.laplace.cdf(returns[100:130].mean(axis=1), scale=scales))


def test_backtest_risk_needs_a_quantile(user, returns):
    with pytest.raises(tp.InputError, match=r"every window.*quantile_function"):
        tp.backtest_risk(returns[:105], user.Covariance(), 0.2, window=100)


@pytest.mark.slow
def test_workers_and_a_checkpoint_change_nothing(user, returns, tmp_path):
    few_trades = tp.Constraints(max_turnover=0.01)  # its laws travel back from the workers
    strategies = {
        "law": tp.Strategy(user.Covariance(), constraints=few_trades),
        "measure": tp.Strategy(tp.EmpiricalEstimator(), measure=user.FourthNorm()),
    }

    def run(**options):
        found = tp.walk_forward(returns[:115], strategies, window=60, **options)
        assert found.failures.empty
        return pd.concat(found.holdings)

    alone = run()
    last = tp.risk_budgeting(tp.Empirical(returns[54:114]), user.FourthNorm())
    assert_allclose(alone.loc["measure"].iloc[-1], last.weights)
    pd.testing.assert_frame_equal(run(n_jobs=2, checkpoint=tmp_path), alone, check_exact=True)
    (tmp_path / "block-1.json").unlink()
    pd.testing.assert_frame_equal(run(checkpoint=tmp_path), alone, check_exact=True)


class Prior(tp.LawEstimator):
    def __init__(self, law):
        self.law = law

    def estimate(self, returns, weights):
        return self.law


def test_models_that_differ_only_by_a_law_share_no_fit(user, returns):
    laws = {k: user.Laplace(returns[:k].cov()) for k in (50, 300)}
    strategies = {k: tp.Strategy(Prior(law)) for k, law in laws.items()}
    found = tp.walk_forward(returns[:62], strategies, window=60)
    for k, law in laws.items():
        assert_allclose(found.holdings[k].iloc[0], tp.risk_budgeting(law, tp.Volatility()).weights)


@pytest.mark.parametrize("edited", ["measure", "model"])
def test_a_checkpoint_notices_edited_code(user, returns, tmp_path, edited):
    def run(model, measure):
        strategies = {"own": tp.Strategy(model(), measure=measure())}
        return tp.walk_forward(returns[:62], strategies, window=60, checkpoint=tmp_path)

    def both(estimate=lambda _, x, w: tp.Empirical(x), function=user.FourthNorm.function):
        model = type("Model", (tp.LawEstimator,), {"estimate": estimate})
        return model, type("Own", (tp.Measure,), {"name": "own", "function": function})

    assert run(*both()).returns.equals(run(*both()).returns)
    edits = {
        "model": both(estimate=lambda _, x, w: tp.Empirical(x[1:])),
        "measure": both(function=lambda _, law: law.shortfall_function(0.1)),
    }
    with pytest.raises(tp.InputError, match="other settings"):
        run(*edits[edited])


class Normal(tp.LawEstimator):
    """Its uncertainty is that of each mean and variance, and of a made-up shared parameter."""

    calls = 0

    def estimate(self, returns, weights):
        return tp.Gaussian(returns.mean(), returns.cov())

    def parameter_uncertainty(self):
        type(self).calls += 1
        covariance = self.distribution_.cov().to_numpy()
        blocks = covariance / self.n_rows_, 2 * covariance**2 / self.n_rows_, 0.25
        return {
            "by_asset": {"mean": self.distribution_.mean(), "variance": covariance.diagonal()},
            "shared": {"degrees": 7.0},
            "covariance": block_diag(*blocks),
            "note": "By normal theory.",
        }


def test_a_model_s_own_standard_errors(returns):
    summary = Normal().fit(returns).summary()
    assert_allclose(summary.standard_errors["mean"], returns.sem())
    assert_allclose(summary.standard_errors["variance"], returns.var() * np.sqrt(2 / 300))
    assert summary.standard_errors.index.equals(returns.columns)
    assert summary.shared.loc["degrees"].to_dict() == {"estimate": 7, "standard_error": 0.5}
    assert summary.robust_standard_errors is None
    assert f"{returns.var().iloc[0]:.6g}" in str(summary)
    assert str(summary).endswith("By normal theory.")


def test_standard_errors_are_lazy_and_keep_to_their_fit(returns, monkeypatch):
    monkeypatch.setattr(Normal, "calls", 0)
    model = Normal().fit(returns)
    summary = model.summary()
    model.fit(returns.iloc[:50, :2])
    assert Normal.calls == 0
    assert_allclose(summary.standard_errors["mean"], returns.sem())
    assert summary.note
    assert Normal.calls == 1


@pytest.mark.parametrize(
    ("result", "message"),
    [
        (lambda x: x.cov(), "must give a dict"),
        (lambda x: {"cov": x.cov()}, "keys among"),
        (lambda x: {"by_asset": {"mean": x.mean()}}, "must give a covariance"),
        (lambda x: {"shared": {"a": 1}, "covariance": x.cov()}, r"shape \(1, 1\)"),
        (lambda x: {"shared": {"a": 1}, "covariance": [[-1]]}, "negative variance"),
        (lambda x: {"by_asset": {"mean": x.mean()[::-1]}, "covariance": x.cov()}, "order"),
        (lambda x: {"by_asset": {"mean": x.mean()}, "covariance": x.cov()[::-1]}, "order"),
    ],
)
def test_a_faulty_uncertainty(returns, result, message):
    faulty = type("Faulty", (Normal,), {"parameter_uncertainty": lambda _: result(returns)})
    with pytest.raises(tp.InputError, match=message):
        str(faulty().fit(returns).summary())


def test_a_subclass_of_a_built_in_model(returns):
    class Wrapped(tp.GaussianEstimator):
        def estimate(self, returns, weights):
            return super().estimate(returns, weights)

    class Doubled(tp.GaussianEstimator):
        def estimate(self, returns, weights):
            law = super().estimate(returns, weights)
            return tp.Gaussian(1, 2 * law.cov())

    gapped = returns.copy()
    gapped.iloc[:10, 0] = np.nan
    assert Wrapped(missing="drop").fit(gapped).n_rows_ == 290
    law = Doubled(mean="zero").fit(returns).distribution_
    assert_allclose(law.cov(), 2 * returns.cov(ddof=0))
    assert_allclose(law.mean(), 0, atol=1e-15)
