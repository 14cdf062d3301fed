import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from sklearn.decomposition import PCA

import tailparity as tp


@pytest.fixture
def split(stocks):
    return stocks.iloc[:, :4], stocks[["MSFT", "XOM"]]


def test_regression_on_the_shared_dates(split):
    returns, factors = split
    model = tp.regression_loadings(returns[:900], factors[100:][::-1], lags=3)
    y, x = returns["BAC"][100:900], sm.add_constant(factors[100:900])
    expected = sm.OLS(y, x).fit(cov_type="HAC", cov_kwds={"maxlags": 3})
    assert_allclose([model.intercepts["BAC"], *model.loadings.loc["BAC"]], expected.params)
    assert_allclose(model.standard_errors.loc["BAC"], expected.bse[1:])
    assert model.r_squared["BAC"] == pytest.approx(expected.rsquared)
    law = model.gaussian().marginal("BAC")
    assert_allclose([law.mean(), law.var()], [y.mean(), y.var(ddof=0)])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda x: x[-8:], "cover 8 of the 1000 rows.*factors run from 2022-12-16"),
        (lambda x: x.set_axis(x.index.astype(str) + " close"), "cover 0 of"),
        (lambda x: x.resample("W-FRI").sum(), "same frequency"),
        (lambda x: x.assign(both=x.sum(axis=1)), "both repeat"),
        (lambda x: x.assign(rate=0.001), "rate are constant"),
        (lambda x: x.to_numpy()[1:], "1000 rows of returns and 999"),
    ],
)
def test_bad_factors(split, change, message):
    with pytest.raises(tp.InputError, match=message):
        tp.regression_loadings(split[0], change(split[1]))


def test_little_overlap(split):
    with pytest.warns(tp.OverlapWarning, match="cover 100 of the 1000 rows"):
        assert len(tp.regression_loadings(split[0], split[1][:100]).factors) == 100


def test_principal_components(stocks):
    model, peer = tp.pca_loadings(stocks, 4), PCA(4, svd_solver="full").fit(stocks)
    assert_allclose(np.abs(model.loadings.T), np.abs(peer.components_), atol=1e-10)
    assert (model.loadings.sum() > 0).all()
    turned = tp.pca_loadings(100 * stocks.iloc[:, ::-1], 4).loadings
    assert_allclose(turned.loc[stocks.columns], model.loadings, atol=1e-10)
    one, other = (
        tp.pca_loadings(x, 2, standardize=True) for x in (stocks, stocks * np.arange(1, 21))
    )
    assert_allclose(one.factors, other.factors, atol=1e-10)
    with pytest.raises(tp.InputError, match="have 9 components"):
        tp.pca_loadings(stocks[:10], 10)


def test_independent_components(split):
    model = tp.ica_loadings(split[0])
    assert_allclose(model.loadings, tp.ICAEstimator("nig").fit(split[0]).mixing_)
    assert_allclose(model.gaussian().cov(), split[0].cov(ddof=0))
