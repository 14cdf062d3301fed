"""The COMFORT model with given parameters."""

from collections.abc import Hashable, Iterable
from typing import Any, Self

import numpy as np
import pandas as pd

from tailparity._core import checks, labels, limits
from tailparity._core.calendar import require_oldest_first
from tailparity._core.errors import InputError
from tailparity._core.machine import threads_for
from tailparity._core.registry import register
from tailparity._core.types import Array, ByAsset, Seed, Table
from tailparity.distributions import GIG, Dispersion, asset_names
from tailparity.estimators.comfort._filter import INNOVATIONS, ComfortFiltered
from tailparity.estimators.comfort._history import ShockFiltered
from tailparity.estimators.comfort._recursions.dynamics import GAUSSIAN, Dynamics, unit_diagonal
from tailparity.estimators.comfort._recursions.simulation import draw_paths


@register("law", "Comfort")
class Comfort:
    """Returns ``y = mu + gamma * G + sqrt(G) * s * Z``, with a GARCH scale s for each asset.

    Z is normal with the given correlation, and the shock G is shared by all assets and drawn anew
    in each period. With ``e = y - mu - gamma * E[G | y]``, the next period has
    ``s^2 = omega + (alpha + leverage * [e < 0]) * e^2 + beta * s^2``. The model is immutable.

    Parameters
    ----------
    mu, omega, alpha, beta : float, sequence, dict or pandas.Series, shape (n_assets,)
        `omega` is positive; `alpha` and `beta` are not negative.
    correlation : array_like or pandas.DataFrame, shape (n_assets, n_assets)
        Positive definite. Under DCC, the matrix that the correlations revert to.
    mixing : GIG, optional
        The law of G, with mean 1. Without it the model is Gaussian.
    gamma, leverage : float, sequence, dict or pandas.Series, shape (n_assets,), default 0
        The skew, and what losses add to `alpha`.
    dcc_a, dcc_b : float, default 0
        Engle's ``Q = (1 - a - b) * correlation + a * u u' + b * Q``, for the last ``u = e / s``.
    presample : float, sequence, dict or pandas.Series, shape (n_assets,), optional
        ``s^2`` and ``e^2`` before the first row. By default `filter` takes the rows' mean squared
        deviation from ``mu + gamma``, and `simulate` takes ``omega / (1 - persistence)``.
    assets : sequence, optional
        The assets' names. By default those of the first labelled parameter.

    See Also
    --------
    ComfortEstimator : Fits it.

    References
    ----------
    Paolella, Polak and Walker, "Risk Parity Portfolio Optimization under Heavy-Tailed Returns and
    Time-Varying Volatility", section 2.3.

    Examples
    --------
    >>> model = Comfort(0, 2e-6, 0.08, 0.9, [[1, 0.5], [0.5, 1]], mixing=GIG(-0.5, 2, 2))
    >>> returns = model.simulate(500, random_state=0)
    >>> model.filter(returns).distribution
    MGHyp(lam=-0.5, chi=2, psi=2, symmetric, assets=[0, 1])
    """

    def __init__(
        self,
        mu: ByAsset,
        omega: ByAsset,
        alpha: ByAsset,
        beta: ByAsset,
        correlation: Table,
        *,
        mixing: GIG | None = None,
        gamma: ByAsset = 0,
        leverage: ByAsset = 0,
        dcc_a: float = 0,
        dcc_b: float = 0,
        presample: ByAsset | None = None,
        assets: Iterable[Hashable] | None = None,
    ) -> None:
        given = dict(zip(Dynamics._fields, (mu, gamma, omega, alpha, leverage, beta), strict=False))
        self._assets = names = asset_names(assets, correlation, *given.values())
        self._dynamics = Dynamics._make(
            [
                *(labels.vector(values, names, name) for name, values in given.items()),
                _correlation(correlation, names),
                checks.number(dcc_a, "dcc_a"),
                checks.number(dcc_b, "dcc_b"),
                _mixing(mixing),
            ]
        )
        self._presample = (
            presample if presample is None else labels.vector(presample, names, "presample")
        )
        self._check()

    @classmethod
    def _fitted(cls, dynamics: Dynamics, presample: Array | None, assets: pd.Index) -> Self:
        model = cls.__new__(cls)
        vars(model).update(_assets=assets, _dynamics=dynamics, _presample=presample)
        return model

    def _check(self) -> None:
        model = self._dynamics
        rules = {
            "omega must be positive": model.omega <= 0,
            "alpha cannot be negative": model.alpha < 0,
            "alpha + leverage cannot be negative": model.alpha + model.leverage < 0,
            "beta cannot be negative": model.beta < 0,
            "gamma needs a mixing law": (model.gamma != 0) & (model.mixing == GAUSSIAN),
        }
        if self._presample is not None:
            rules["presample cannot be negative"] = self._presample < 0
        for rule, broken in rules.items():
            if broken.any():
                raise InputError(f"{rule}; see {labels.listing(self._assets[broken])}.")
        if min(model.dcc_a, model.dcc_b) < 0 or model.dcc_a + model.dcc_b >= 1:
            raise InputError(
                "dcc_a and dcc_b cannot be negative, and must sum to less than 1; "
                f"got {model.dcc_a:g} and {model.dcc_b:g}."
            )

    def _series(self, values: Array) -> pd.Series:
        return pd.Series(values, self.assets, copy=True)

    @property
    def assets(self) -> pd.Index:
        """The assets' names; 0, 1, 2 and so on if none were given."""
        return self._assets.view()

    @property
    def mu(self) -> pd.Series:
        """The location, by asset. The mean return is ``mu + gamma``."""
        return self._series(self._dynamics.mu)

    @property
    def gamma(self) -> pd.Series:
        """The skew, by asset."""
        return self._series(self._dynamics.gamma)

    @property
    def omega(self) -> pd.Series:
        """The constant in each asset's variance."""
        return self._series(self._dynamics.omega)

    @property
    def alpha(self) -> pd.Series:
        """The weight of the last squared surprise, by asset."""
        return self._series(self._dynamics.alpha)

    @property
    def leverage(self) -> pd.Series:
        """What a negative surprise adds to `alpha`, by asset."""
        return self._series(self._dynamics.leverage)

    @property
    def beta(self) -> pd.Series:
        """The weight of the last variance, by asset."""
        return self._series(self._dynamics.beta)

    @property
    def persistence(self) -> pd.Series:
        """``alpha + leverage / 2 + beta``. Below 1, variances revert to an average."""
        return self._series(self._dynamics.persistence)

    @property
    def presample(self) -> pd.Series | None:
        """The variances before the first row, if they were given or fitted."""
        return None if self._presample is None else self._series(self._presample)

    @property
    def correlation(self) -> pd.DataFrame:
        """The dependency matrix, by asset."""
        return pd.DataFrame(self._dynamics.correlation, self.assets, self.assets, copy=True)

    @property
    def dcc_a(self) -> float:
        """The weight of the last residuals in the correlations."""
        return self._dynamics.dcc_a

    @property
    def dcc_b(self) -> float:
        """The weight of the last correlations."""
        return self._dynamics.dcc_b

    @property
    def mixing(self) -> GIG | None:
        """The law of the common shock, or None for the Gaussian model."""
        return None if self._dynamics.mixing == GAUSSIAN else GIG(*self._dynamics.mixing)

    def filter(self, returns: Table, *, innovations: str = "model") -> ShockFiltered:
        """Run the model through returns, without fitting anything.

        Parameters
        ----------
        returns : array_like or pandas.DataFrame, shape (n_periods, n_assets)
            Oldest first, in the units of the parameters. A DataFrame is matched by name.
        innovations : {"model", "empirical"}, default "model"
            Whether forecasts draw on the model's law or on the standardized residuals.

        Returns
        -------
        filtered returns
            With `distribution`, `forecast`, `update`, `loglik`, `log_densities`,
            `conditional_volatility`, `conditional_correlation`, `common_shock` and
            `standardized_residuals`.
        """
        empirical = checks.choice(innovations, INNOVATIONS, "innovations") == "empirical"
        values, rows, columns = labels.table(returns)
        require_oldest_first(rows, "A GARCH model")
        order = labels.column_order(returns, columns, self._assets, "returns")
        with threads_for(len(self._assets)):
            return self._filter(np.ascontiguousarray(values[:, order]), rows, empirical)

    def _filter(self, returns: Array, rows: pd.Index, empirical: bool) -> ComfortFiltered:
        model, presample = self._dynamics, self._presample
        if presample is None:
            presample = np.square(returns - model.mu - model.gamma).mean(axis=0)
        blank = ComfortFiltered.blank(model, model.first_state(presample), self._assets, empirical)
        return blank._append_rows(returns, rows)

    def simulate(self, n_periods: int, random_state: Seed = None) -> pd.DataFrame:
        """Draw one path of returns.

        Parameters
        ----------
        n_periods : int
        random_state : int, numpy.random.Generator or None

        Returns
        -------
        pandas.DataFrame, shape (n_periods, n_assets)
        """
        model, presample = self._dynamics, self._presample
        if presample is None:
            if (lasting := model.persistence >= 1).any():
                raise InputError(
                    f"The persistence of {labels.listing(self._assets[lasting])} is 1 or more, so "
                    "there is no average variance to start from. Give the model a presample."
                )
            presample = model.omega / (1 - model.persistence)
        shape = 1, checks.count(n_periods, "n_periods")
        limits.require_draws(n_periods, len(self._assets), "n_periods")
        path = draw_paths(
            model, model.first_state(presample), shape, checks.generator(random_state)
        )
        return pd.DataFrame(path[0], columns=self.assets)

    def saved_form(self) -> dict[str, Any]:
        """What a file keeps."""
        rest = {"mixing": self.mixing, "presample": self._presample, "assets": self.assets}
        return self._dynamics._asdict() | rest

    @classmethod
    def from_saved(cls, **form: Any) -> Self:
        """The model that a file kept."""
        return cls(**form)

    def __repr__(self) -> str:
        model = self._dynamics
        parts = [
            repr(self.mixing) if self.mixing else "gaussian",
            "skewed" if model.gamma.any() else "symmetric",
            "gjr" if model.leverage.any() else "garch",
            "dcc" if model.dcc_a else "ccc",
        ]
        return f"Comfort({', '.join(parts)}, assets=[{labels.listing(self._assets)}])"


def _correlation(values: Table, assets: pd.Index) -> Array:
    checked = Dispersion(values, assets, "correlation")
    if (wrong := np.abs(checked.matrix.diagonal() - 1) > 1e-9).any():
        raise InputError(
            f"correlation must have ones on its diagonal; see {labels.listing(assets[wrong])}. "
            "The variances come from omega, alpha and beta."
        )
    checked.half_log_det()  # refuses a singular matrix
    return unit_diagonal(checked.matrix)


def _mixing(law: GIG | None) -> tuple[float, float, float]:
    if law is None:
        return GAUSSIAN
    if not isinstance(law, GIG) or not np.isfinite(mean := law.mean()):
        raise InputError(f"mixing must be a GIG law that has a mean, or None, not {law!r}.")
    if abs(mean - 1) > 1e-6:
        raise InputError(
            f"mixing must have mean 1, not {mean:.7g}, so that s is the scale. The same shape with "
            f"mean 1 is GIG({law.lam:.9g}, {law.chi / mean:.9g}, {law.psi * mean:.9g})."
        )
    return law.lam, law.chi, law.psi
