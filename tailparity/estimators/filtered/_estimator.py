"""The estimator of the filtered model."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from tailparity._core import checks
from tailparity._core.calendar import require_oldest_first
from tailparity._core.errors import ConvergenceWarning, InputError, warn
from tailparity._core.registry import register
from tailparity._core.types import Array
from tailparity.distributions import Smoothed
from tailparity.estimators._fitting.panel import Panel
from tailparity.estimators._forecast import Mean, MeanChoice
from tailparity.estimators.filtered import _cautions
from tailparity.estimators.filtered._filter import MarketFiltered
from tailparity.estimators.filtered._fit import Fit, fitted
from tailparity.estimators.filtered._model import Parameters
from tailparity.estimators.filtered._screening import Screened, robust_levels, screened, stale_cells
from tailparity.estimators.volatility._estimator import VolatilityEstimator

_ALIKE = 1e-9  # the relative spread of weights that only rounding makes


@register("model", "filtered")
class FilteredEstimator(VolatilityEstimator[Smoothed, MarketFiltered]):
    """Forecast risk by filtered historical simulation, with a market mode and a kernel.

    Each past row is rescaled to tomorrow's volatilities: every asset's own, the market mode's, and
    a common one for the rest. A kernel of recent rows then smooths these scenarios. Time and memory
    are linear in the number of assets, which may exceed that of the rows. NaN is a gap.

    Parameters
    ----------
    holidays : {"drop", "keep"}, default "drop"
        As in `MGHypEstimator`.
    warm_start : bool, default False
        Start from the last fit, if it had the same assets.
    mean : {"fitted", "sample", "zero"}, float, sequence, dict or pandas.Series, optional
        As in `MGHypEstimator`. The fitted mean is the sample's, without any bad ticks.

    Attributes
    ----------
    distribution_ : Smoothed
        The law of the next period's returns.
    conditional_volatility_, standardized_residuals_ : pandas.DataFrame
        By each asset's own GJR model.
    loglik_ : None
        The model has no one likelihood.
    n_rows_, n_iter_ : int
    converged_ : bool

    Warns
    -----
    SuspectDataWarning
        Of an asset that lacks most rows or the last five, or that mostly stands still; of a bad
        tick that was left out; and of a return that was capped.
    DoubtfulResultWarning
        If the market's volatility is more than 6 times its usual level.

    See Also
    --------
    backtest_risk : Tests the forecasts on your own books.
    ComfortEstimator : A parametric model of a few dozen assets, with standard errors.

    Notes
    -----
    `score` and `score_samples` give the density of each row given those before it. Rows labelled
    as later than the fitted ones continue them. Any others start from the long-run volatilities,
    and a fitted row scores far too well, since it is one of the scenarios.

    Examples
    --------
    >>> returns = Gaussian(0, [[1e-4, 5e-5], [5e-5, 1e-4]]).sample(1000, 0)
    >>> fit = FilteredEstimator().fit(returns)
    >>> round(fit.distribution_.portfolio([0.5, 0.5]).value_at_risk(0.99), 2)
    0.02
    """

    def __init__(
        self, *, holidays: str = "drop", warm_start: bool = False, mean: Mean = None
    ) -> None:
        self.holidays = holidays
        self.warm_start = warm_start
        self.mean = mean

    def _allows_nan(self) -> bool:
        return True

    def _min_rows_per_asset(self) -> int:
        return _cautions.FEWEST_OWN_ROWS

    def _checked(self, panel: Panel) -> Panel:
        require_oldest_first(panel.rows, "A GARCH model")
        if np.ptp(panel.probabilities) > _ALIKE * panel.probabilities.max():
            raise InputError(
                "The filtered model weights recent rows by itself. Drop sample_weight."
            )
        panel = panel.on_trading_days(self.holidays)
        _cautions.require_rows(int(np.isfinite(panel.values).any(axis=1).sum()))
        moving = np.where(stale_cells(panel.values), np.nan, panel.values)
        _cautions.require_own_rows(moving, panel.assets)
        return panel

    def estimate(self, returns: pd.DataFrame, weights: Array) -> Smoothed:
        """Fit the rows that `fit` has checked and weighted, and return the law."""
        panel = self._checked(Panel.from_frame(returns, weights))
        levels = robust_levels(panel.values)
        taken = screened(panel.values, levels)
        found = fitted(taken.returns, levels, self._start(panel.assets))
        filtered = MarketFiltered(
            panel.assets, panel.rows, found.model, panel.values.copy(), (taken, found.layers)
        )
        self._record_filter(
            filtered, replace(panel, values=taken.returns), found.converged, found.n_steps
        )
        self.loglik_, self._pooled = None, found.pooled
        self._prepare_summary(found, taken)
        if not found.converged:
            warn(
                "The filtered model's volatilities were still moving at the last step. Look "
                "for bad ticks and pegged prices.",
                ConvergenceWarning,
            )
        _cautions.warn_of_short_histories(taken, panel.assets)
        _cautions.warn_of_thin_trading(taken, panel.assets)
        filtered._warn_of_suspect_rows(panel.values)
        return self.distribution_

    def _choose_mean(self, panel: Panel) -> MeanChoice:
        """Its own is the sample's, as far as that can be trusted, so there is none to warn of."""
        return MeanChoice() if self.mean is None else super()._choose_mean(panel)

    def _start(self, assets: pd.Index) -> tuple[Parameters, Array] | None:
        if not (checks.flag(self.warm_start, "warm_start") and hasattr(self, "distribution_")):
            return None
        return (self._filtered._model, self._pooled) if assets.equals(self._assets) else None

    def _prepare_summary(self, found: Fit, taken: Screened) -> None:
        model, gaps = found.model, np.isnan(taken.returns)
        names = model.own._fields[:3]
        rows = {
            "pooled": found.pooled,
            "market": np.ravel(model.market),
            "rest": np.ravel(model.rest),
        }
        self._fitted_as: dict[str, Any] = {
            "family": "filtered",
            "converged": found.converged,
            "n_iter": found.n_steps,
            **{
                f"{x}_{name}": float(row[k])
                for x, row in rows.items()
                for k, name in enumerate(names)
            },
            "n_sector_modes": model.sector_weights.shape[1],
            "n_assets_with_gaps": int(gaps.any(axis=0).sum()),
            "n_stale": int(taken.stale.sum()),
            "n_bad_ticks": int(taken.ticks.sum()),
            "n_capped": int(taken.capped.sum()),
        }
        self._by_asset = {
            "n_rows": (~gaps).sum(axis=0),
            **dict(zip(names, model.own, strict=False)),
            "long_run_volatility": np.sqrt(model.own.level),
            "market_loading": model.loadings * np.sqrt(len(model.loadings)),
        }

    def statistics(self) -> dict[str, object]:
        """The model's own lines in the summary."""
        return self._fitted_as

    def _parameters(self) -> dict[str, Array]:
        return super()._parameters() | self._by_asset
