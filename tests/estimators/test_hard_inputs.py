"""Data on which fits are known to go wrong."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import tailparity as tp
from tailparity.estimators._fitting.families import FAMILIES

ES = tp.ExpectedShortfall(0.95)
every_family = pytest.mark.parametrize("family", FAMILIES)
every_density = pytest.mark.parametrize("model", [tp.GaussianEstimator, tp.MGHypEstimator])


@every_family
@pytest.mark.parametrize("factor", [100, 1e-4])
def test_units_and_column_order(stocks, family, skew, factor):
    plain = tp.MGHypEstimator(family, skew).fit(stocks).distribution_
    other = tp.MGHypEstimator(family, skew).fit(factor * stocks.iloc[:, ::-1]).distribution_
    assert_allclose([other.lam, other.chi, other.psi], [plain.lam, plain.chi, plain.psi], rtol=1e-9)
    weights = [tp.risk_budgeting(law, ES).weights[stocks.columns] for law in (plain, other)]
    assert_allclose(*weights, rtol=1e-9)


@pytest.mark.parametrize("family", ["t", "nig", "vg", "hyperbolic", "gh"])
@pytest.mark.parametrize("n_assets", [1, 3, 20])
def test_normal_data(family, skew, n_assets):
    x = tp.Gaussian(0, 0.5 + 0.5 * np.eye(n_assets)).sample(2000, random_state=n_assets)
    fit, normal = tp.MGHypEstimator(family, skew).fit(x), tp.GaussianEstimator().fit(x)
    assert fit.converged_
    assert (np.diff(fit.loglik_history_) >= 0).all()
    assert fit.loglik_ > normal.loglik_ - 0.01
    held, limit = fit.distribution_.portfolio(1), normal.distribution_.portfolio(1)
    assert held.excess_kurtosis() < 0.3
    assert held.expected_shortfall(0.95) == pytest.approx(limit.expected_shortfall(0.95), rel=0.05)


@pytest.mark.parametrize("n_assets", [1, 3, 20])
def test_normal_data_under_laplace_which_has_no_gaussian_limit(skew, n_assets):
    x = tp.Gaussian(0, 0.5 + 0.5 * np.eye(n_assets)).sample(2000, random_state=n_assets)
    fit = tp.MGHypEstimator("laplace", skew).fit(x)
    assert fit.converged_
    assert np.isfinite(fit.loglik_)
    assert_allclose(fit.distribution_.mean(), x.mean(), atol=0.1)


@every_family
@pytest.mark.parametrize("degrees", [1, 1.7])
def test_infinite_variance(family, degrees):
    x = tp.MGHyp(-degrees / 2, 1, 0, 0, np.eye(3)).sample(2000, random_state=0)
    with pytest.warns(tp.BoundWarning, match="infinite variance"):
        fit = tp.MGHypEstimator(family).fit(x)
    assert fit.converged_
    assert np.isfinite(fit.loglik_)


def test_a_skewed_t_fit_without_variance_says_so(three_assets):
    x = three_assets((-1.5, 1, 0), True).sample(3000, random_state=0)
    with pytest.warns(tp.MomentWarning, match="variance is infinite"):
        law = tp.MGHypEstimator("t", True).fit(x).distribution_
    assert law.marginal("stock").var() == np.inf
    assert np.isfinite(tp.risk_budgeting(law, ES).risk)


@pytest.mark.filterwarnings("ignore:35 rows are too few")
def test_too_few_rows_for_skew(stocks):
    with pytest.warns(tp.BoundWarning, match="bound on skew"):
        assert tp.MGHypEstimator("nig", True).fit(stocks[:35]).converged_


@pytest.mark.parametrize("family", ["nig", "gh"])
def test_500_assets(family):
    x = tp.MGHyp(-0.5, 2, 2, 0, 0.3 + 0.7 * np.eye(500)).sample(1200, random_state=0)
    fit = tp.MGHypEstimator(family).fit(x)
    assert fit.converged_
    assert fit.loglik_ == pytest.approx(fit.distribution_.logpdf(x).sum(), rel=1e-12)
    assert fit.distribution_.marginal(0).excess_kurtosis() == pytest.approx(1.5, rel=0.25)


def with_holidays(returns, every):
    result = returns.copy()
    result.iloc[::every] = 0
    return result


@every_family
def test_holidays_are_left_out(stocks, family):
    x = with_holidays(stocks, 10)
    with pytest.warns(tp.HolidayWarning, match="100 rows .*2019-01-10") as caught:
        fit = tp.MGHypEstimator(family).fit(x)
    assert caught[0].filename == __file__
    assert fit.n_rows_ == 900
    assert fit.loglik_ == pytest.approx(tp.MGHypEstimator(family).fit(x[x.any(axis=1)]).loglik_)


def test_one_price_that_stands_still_among_gaps_is_no_holiday(stocks):
    x = stocks.iloc[:, :3].copy()
    x.iloc[:5] = [0, np.nan, np.nan]
    assert tp.GaussianEstimator(missing="em").fit(x).n_rows_ == 1000
    assert tp.MGHypEstimator(missing="em").fit(x).n_rows_ == 1000


@pytest.mark.parametrize("family", ["laplace", "vg", "nig", "gh"])
@pytest.mark.parametrize("n_assets", [1, 3, 20])
def test_kept_holidays_do_not_collapse_the_fit(stocks, family, skew, n_assets):
    x = with_holidays(stocks.iloc[:, :n_assets], 20)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", tp.BoundWarning)
        warnings.simplefilter("ignore", tp.MomentWarning)
        fit = tp.MGHypEstimator(family, skew, holidays="keep").fit(x)
    clean = tp.MGHypEstimator("nig").fit(stocks.iloc[:, :n_assets]).distribution_
    assert fit.converged_
    assert np.isfinite(fit.loglik_)
    assert (np.diff(fit.loglik_history_) >= 0).all()
    risks = [law.portfolio(1).expected_shortfall(0.95) for law in (fit.distribution_, clean)]
    assert_allclose(*risks, rtol=0.3)


def test_many_kept_holidays_are_reported(stocks):
    with pytest.warns(tp.BoundWarning) as caught:
        tp.MGHypEstimator("laplace", holidays="keep").fit(with_holidays(stocks, 10))
    assert "10% of the rows lie at the centre" in str(caught[-1].message)


@pytest.mark.parametrize("n_assets", [2, 3, 5, 20])
def test_a_pole_does_not_lock_onto_one_row(n_assets):
    law = tp.MGHyp(1, 0, 2, 0, np.eye(n_assets))
    x = law.sample(500, random_state=0)
    fit = tp.MGHypEstimator("laplace").fit(x)
    assert np.linalg.norm(x - fit.distribution_.mu, axis=1).min() > 1e-3
    assert fit.loglik_ - law.logpdf(x).sum() < fit.n_parameters_ + 3


@every_family
def test_a_pegged_asset_is_named(stocks, family):
    x = stocks.iloc[:, :3].assign(peg=stocks["KO"].where(np.arange(1000) % 100 == 0, 0))
    with pytest.raises(tp.InputError, match=r"no maximum.* peg stands still in 99%"):
        tp.MGHypEstimator(family).fit(x)


def test_prices_are_not_taken_for_returns_in_silence(stocks):
    with pytest.warns(tp.SuspectDataWarning, match="look like prices"):
        tp.GaussianEstimator().fit((1 + stocks).cumprod())


def test_a_pegged_spread_is_refused(stocks):
    spread = stocks["KO"].where(np.arange(1000) % 100 == 0, 0)
    with pytest.raises(tp.InputError, match="no maximum"):
        tp.MGHypEstimator("t").fit(stocks[["GE", "HD"]].assign(twin=stocks["GE"] + spread))


@every_density
@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda x: x.assign(cash=0.0), "cash are constant.*Drop them"),
        (
            lambda x: x.assign(cash=np.diff(1.0001 ** np.arange(1001)) / 1.0001 ** np.arange(1000)),
            "cash are constant",
        ),
        (lambda x: x.assign(twin=x["KO"]), "twin repeat.* those of KO. Drop one"),
        (lambda x: x.assign(fund=x["KO"] - 2 * x["GE"]), "fund repeat.* those of GE, KO"),
        (lambda x: x[:15], "15 rows are too few for 20 assets .AAPL.*shrinkage"),
        (lambda x: x[:0], "empty"),
        (lambda x: x.rename(columns={"GE": "KO"}), "Repeated asset names: KO"),
        (lambda x: x.reset_index(), "Column Date holds datetime"),
        (lambda x: "prices.csv", "use read_returns"),
    ],
)
def test_unusable_columns(stocks, model, spoil, message):
    with pytest.raises(tp.InputError, match=message):
        model().fit(spoil(stocks))


@pytest.mark.parametrize("model", [tp.GaussianEstimator, tp.MGHypEstimator, tp.EmpiricalEstimator])
@pytest.mark.parametrize("cell", [np.nan, np.inf, "n.a.", None, pd.NA])
def test_a_bad_cell_is_named_and_the_last_fit_kept(stocks, model, cell):
    fitted = model().fit(stocks)
    law = fitted.distribution_
    x = stocks.astype(float if isinstance(cell, float) else object)
    x.loc["2020-03-16", "JPM"] = cell
    with pytest.raises(tp.InputError, match=r"JPM has .* at 2020-03-16"):
        fitted.fit(x)
    assert fitted.distribution_ is law


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"family": "NIGG"}, "Choose from t, nig, laplace, vg, hyperbolic, gh. Did you mean 'nig'"),
        ({"skew": "no"}, "skew must be True or False"),
        ({"shrinkage": 1.5}, "shrinkage must be"),
        ({"half_life": 0}, "half_life must be positive"),
        ({"half_life": 0.94}, "decay factor of 0.94 per row, use 11.2"),
        ({"half_life": 11}, "20 assets needs 1/21 or less.*half-life well above 15.*shrinkage"),
        ({"half_life": 11, "skew": True, "shrinkage": 0.5}, "without skew"),
        ({"family": "gaussian"}, "use GaussianEstimator"),
        ({"holidays": "skip"}, "drop, keep"),
        ({"max_iter": 0.5}, "max_iter"),
    ],
)
def test_bad_options(stocks, options, message):
    with pytest.raises(tp.InputError, match=message):
        tp.MGHypEstimator(**options).fit(stocks)
