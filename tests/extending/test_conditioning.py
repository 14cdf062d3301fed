"""A user's law that defines `conditional_law`, against the closed form of Student's t."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import tailparity as tp
from tailparity.distributions import can_condition, conditional_mean
from tailparity.testing import check_law

NAMES = [*"abc"]
DISPERSION = pd.DataFrame([[4, 2, 1], [2, 3, -0.5], [1, -0.5, 2]], NAMES, NAMES) * 1e-4
MEAN = np.array([0.001, 0, 0.002])
DEGREES = 5


class Student(tp.JointLaw):
    def __init__(self, mu, dispersion, degrees, assets):
        super().__init__(assets)
        self.mu, self.matrix, self.degrees = mu, dispersion, degrees

    def moments(self):
        return self.mu, self.matrix * self.degrees / (self.degrees - 2)

    def draw(self, n, rng):
        normal = rng.multivariate_normal(0 * self.mu, self.matrix, n)
        return self.mu + normal * np.sqrt(self.degrees / rng.chisquare(self.degrees, (n, 1)))

    def conditional_law(self, portfolios, values, kept):
        cross = portfolios @ self.matrix
        precision = np.linalg.inv(cross @ portfolios.T)
        residuals = values - portfolios @ self.mu
        mu = self.mu + residuals @ precision @ cross
        degrees = self.degrees + len(values)
        inflation = (self.degrees + residuals @ precision @ residuals) / degrees
        matrix = inflation * (self.matrix - cross.T @ precision @ cross)
        return Student(mu[kept], matrix[np.ix_(kept, kept)], degrees, self.assets[kept])


@pytest.fixture(params=["as made", "with another mean"])
def law(request):
    if request.param == "as made":
        return Student(MEAN, DISPERSION.to_numpy(), DEGREES, NAMES)
    return Student(np.zeros(3), DISPERSION.to_numpy(), DEGREES, NAMES).with_mean(MEAN)


@pytest.mark.parametrize("returns", [{"b": -0.05}, {"c": 0.03, "a": -0.06}])
def test_given_is_that_of_the_built_in_t_law(law, returns):
    expected = tp.MGHyp(-DEGREES / 2, DEGREES, 0, MEAN, DISPERSION).given(returns)
    pd.testing.assert_series_equal(law.given(returns).mean(), expected.mean(), rtol=1e-12)
    pd.testing.assert_frame_equal(law.given(returns).cov(), expected.cov(), rtol=1e-12)


@pytest.mark.parametrize(
    "rows", [[[0.5, -1, 2]], [[0, 1e6, 0]], [[1, 1, 0], [1, 1, 1]], np.triu(np.ones((3, 3)))]
)
def test_the_mean_given_portfolios_is_the_linear_regression(law, rows):
    portfolios, values = np.array(rows, float), np.array([-0.03, 0.01, 0.02])[: len(rows)]
    cross = portfolios @ DISPERSION.to_numpy()
    expected = MEAN + (values - portfolios @ MEAN) @ np.linalg.solve(cross @ portfolios.T, cross)
    assert_allclose(conditional_mean(law, pd.DataFrame(portfolios), values), expected, atol=1e-15)


def test_portfolios_that_fix_each_other(law):
    with pytest.raises(tp.InputError, match="fix each other"):
        conditional_mean(law, pd.DataFrame([[1, 1, 0], [2, 2, 0]]), np.zeros(2))


def test_which_laws_can_be_conditioned(law, user):
    assert can_condition(law)
    assert can_condition(tp.Gaussian(0, DISPERSION))
    assert not can_condition(tp.Empirical(np.eye(3)))
    without = user.Laplace(DISPERSION).with_mean(0.01)
    assert not can_condition(without)
    with pytest.raises(tp.InputError, match=r"conditional_law\(portfolios, values, kept\)"):
        without.given({"a": 0})


def test_a_hook_that_overrides_a_built_in_one_is_used():
    class Unmoved(tp.Gaussian):
        def conditional_law(self, portfolios, values, kept):
            return tp.Gaussian(self.mu[kept], self.covariance.loc[kept, kept])

    mean = conditional_mean(Unmoved(MEAN, DISPERSION), pd.DataFrame([[0, 1, 0]]), np.array([-0.1]))
    assert_allclose(mean, [MEAN[0], -0.1, MEAN[2]])


def test_a_hook_that_forgets_the_names_is_refused():
    class Nameless(tp.Gaussian):
        def conditional_law(self, portfolios, values, kept):
            return tp.Gaussian(0, np.eye(kept.sum()))

    with pytest.raises(tp.InputError, match=r"Nameless.conditional_law must .* here b, c"):
        Nameless(MEAN, DISPERSION).given({"a": 0})


@pytest.mark.parametrize(("shift", "factor", "fault"), [(0.004, 1, "mean"), (0, 0.5, "variance")])
def test_check_law_finds_a_wrong_hook(shift, factor, fault):
    class Wrong(Student):
        def conditional_law(self, portfolios, values, kept):
            law = super().conditional_law(portfolios, values, kept)
            return Student(law.mu + shift, factor * law.matrix, law.degrees, law.assets)

    check_law(Student(MEAN, DISPERSION.to_numpy(), DEGREES, NAMES))
    with pytest.raises(AssertionError, match=f"The {fault} of a, given a portfolio's return"):
        check_law(Wrong(MEAN, DISPERSION.to_numpy(), DEGREES, NAMES))
