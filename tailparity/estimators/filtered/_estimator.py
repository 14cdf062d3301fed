"""`FilteredEstimator`, which fits the filtered model. `_model` has its equations."""

from dataclasses import replace
from typing import Self

import numpy as np
import pandas as pd

from tailparity._core import checks
from tailparity._core.calendar import require_oldest_first
from tailparity._core.errors import ConvergenceWarning, InputError, warn
from tailparity._core.registry import register
from tailparity._core.types import Array
from tailparity.distributions import Smoothed
from tailparity.estimators._base import is_sample_mean
from tailparity.estimators._fitting.panel import Panel
from tailparity.estimators._forecast import Mean, MeanChoice
from tailparity.estimators._resampling import TAILS_OF_ROWS, Resampling, draw_rows
from tailparity.estimators.filtered._doubts import warn_of_unspanned_indexes
from tailparity.estimators.filtered._filter import FilterOutput, MarketFiltered
from tailparity.estimators.filtered._fit import Fit, WarmStart, fit_model
from tailparity.estimators.filtered._model import Parameters, to_deviations
from tailparity.estimators.filtered._saved import GJR_KEYS
from tailparity.estimators.filtered._screening import (
    MIN_ROWS_PER_ASSET,
    Screening,
    estimate_robust_variances,
    require_enough_data,
    screen,
    warn_of_short_histories,
    warn_of_thin_trading,
)
from tailparity.estimators.volatility._estimator import VolatilityEstimator

_EQUAL_WEIGHTS_TOLERANCE = 1e-9  # the relative spread that rounding alone can give
_DYNAMICS_KEYS = GJR_KEYS[:3]  # the summary's names for alpha_pos, alpha_neg and persistence


@register("model", "filtered")
class FilteredEstimator(VolatilityEstimator[Smoothed, MarketFiltered]):
    """Forecast risk by filtered historical simulation, with a market mode and a kernel.

    Each past row is rescaled to tomorrow's volatilities: every asset's own, the market mode's, and
    a common one for the idiosyncratic returns. A kernel of recent rows then smooths these
    scenarios. Time and memory are linear in the number of assets, which may exceed that of the
    rows. NaN is a gap.

    The fit finds by itself which assets are unrelated, which are spanned by others, such as an
    index or the points of a curve, and which lag, such as markets that close early. `summary` says
    what it found.

    Parameters
    ----------
    holidays : {"drop", "keep"}, default "drop"
        As in `MGHypEstimator`.
    warm_start : bool, default False
        Start from the last fit, if it had the same assets.
    mean : {"fitted", "sample", "zero"}, float, sequence, dict or pandas.Series, optional
        As in `MGHypEstimator`. The fitted mean is the sample's, without any bad ticks. Where
        prices lag, the catch-up that the last row predicts comes on top of any mean.

    Attributes
    ----------
    distribution_ : Smoothed
        The law of the next period's returns.
    conditional_volatility_, standardized_residuals_ : pandas.DataFrame
        By each asset's own GJR model.
    loglik_ : None
        The model has no joint likelihood.
    n_rows_, n_iter_ : int
    converged_ : bool

    Warns
    -----
    SuspectDataWarning
        If an asset lacks most rows or the last five, or most of its returns are zero; if a bad tick
        was left out; and if a return was capped.
    DoubtfulResultWarning
        If the market's volatility is more than 6 times its usual level; if an asset could lose more
        than 100%; if a spanned asset has just left those that span it; and if the rows are too few
        to find an index's members.

    See Also
    --------
    backtest_risk : Tests the forecasts on your own books.
    ComfortEstimator : A parametric model of a few dozen assets, with standard errors.

    Notes
    -----
    `score` and `score_samples` give the density of each row given those before it. Rows labelled
    as later than the fitted ones continue them. Any others start from the long-run volatilities,
    and a fitted row scores far too well, since it is one of the scenarios.

    References
    ----------
    Barone-Adesi, Giannopoulos and Vosper (1999), "VaR without correlations for portfolios of
    derivative securities".

    Glosten, Jagannathan and Runkle (1993), "On the relation between the expected value and the
    volatility of the nominal excess return on stocks".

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

    def estimate(self, returns: pd.DataFrame, weights: Array) -> Smoothed:
        """Fit the rows that `fit` has checked, and return the law of the next period."""
        panel = self._prepare_panel(Panel.from_frame(returns, weights))
        robust_variances = estimate_robust_variances(panel.values)
        is_change = panel.assets.isin(self._changes_to_fit)
        screening = screen(panel.values, robust_variances, is_change)
        fit = fit_model(screening, robust_variances, self._choose_start(panel.assets))

        output = FilterOutput(screening, fit.layers)
        filtered = MarketFiltered(
            panel.assets,
            panel.rows,
            fit.parameters,
            panel.values.copy(),
            output,
            _changes=self._changes_to_fit,
        )
        screened_panel = replace(panel, values=screening.returns)
        self._record_filter(filtered, screened_panel, fit.converged, fit.n_steps)
        self.loglik_ = None
        self._next_start = WarmStart(
            fit.parameters.blocks.labels, fit.pooled, fit.parameters.asset_gjr
        )
        self._summary_statistics = _summary_statistics(fit, screening)

        if not fit.converged:
            warn(
                "The filtered model's volatilities were still moving at the last step. Look "
                "for bad ticks and pegged prices.",
                ConvergenceWarning,
            )
        warn_of_short_histories(screening, panel.assets)
        warn_of_thin_trading(screening, panel.assets)
        warn_of_unspanned_indexes(fit.parameters, fit.layers, panel.assets)
        filtered._warn_of_suspect_rows(panel.values)
        return self.distribution_

    def statistics(self) -> dict[str, object]:
        """Return the summary's lines: the common parameters, and the counts of dirty cells."""
        return self._summary_statistics

    def resample(self, rng: np.random.Generator, block_size: int) -> Self:
        """Return a copy that is fitted to resampled residuals, and forecasts from today's state.

        The refits' GJR parameters vary less than they err, since the two layers of volatility are
        fitted in turn, and share out the same dynamics. Take intervals of risk, not of those.
        """
        filtered = self._current_filter()
        rows = draw_rows(len(filtered._rows), block_size, rng)
        refitted, fit = filtered._refit(rows, self.n_rows_)
        panel, _, options = self._fit_record
        if is_sample_mean(options["mean"]):
            sample_mean = np.nanmean(panel.values[rows[rows < self.n_rows_]], axis=0)
            refitted = refitted._with_mean(MeanChoice(sample_mean))
        refit = self._with_filter(refitted)
        refit._filtered_at_fit = refitted
        refit._summary_statistics = _summary_statistics(fit, refitted._output.screening)
        return refit

    def _plan_resampling(self) -> Resampling:
        return super()._plan_resampling()._replace(caveats=(TAILS_OF_ROWS,))

    def _prepare_panel(self, panel: Panel) -> Panel:
        """Return the rows to fit, without holidays, after refusing what the model cannot take."""
        require_oldest_first(panel.rows, "A GARCH model")
        if np.ptp(panel.probabilities) > _EQUAL_WEIGHTS_TOLERANCE * panel.probabilities.max():
            raise InputError(
                "The filtered model weights recent rows by itself. Drop sample_weight."
            )
        panel = panel.on_trading_days(self.holidays)
        require_enough_data(panel.values, panel.assets)
        return panel

    def _choose_start(self, assets: pd.Index) -> WarmStart | None:
        """Return the last fit's estimates, if a warm start is wanted and the assets match."""
        is_warm = checks.flag(self.warm_start, "warm_start") and hasattr(self, "distribution_")
        return self._next_start if is_warm and assets.equals(self._assets) else None

    def _allows_nan(self) -> bool:
        return True

    def _min_rows_per_asset(self) -> int:
        return MIN_ROWS_PER_ASSET

    def _choose_mean(self, panel: Panel) -> MeanChoice:
        # The fitted mean is the screened sample's, so there is no difference to warn of.
        return MeanChoice() if self.mean is None else super()._choose_mean(panel)

    def _parameters(self) -> dict[str, Array]:
        fitted = self._filtered_at_fit
        return super()._parameters() | _summary_columns(
            fitted._parameters, fitted._output.screening
        )


def release_history(model: object, *, is_refitted: bool) -> None:
    """Free what a `FilteredEstimator` that only forecasts does not need for its next step.

    An update needs only the latest filter, and a warm start none. Any other model is left as it is,
    and so is a subclass, which may read them.
    """
    if type(model) is FilteredEstimator:
        model.__dict__.pop("_filtered_at_fit", None)
        if is_refitted:
            model.__dict__.pop("_filtered", None)


def _summary_statistics(fit: Fit, screening: Screening) -> dict[str, object]:
    """Return the summary's figures that concern all assets, or else the largest block."""
    statistics: dict[str, object] = {
        "family": "filtered",
        "converged": fit.converged,
        "n_iter": fit.n_steps,
    }
    common_dynamics = {
        "pooled": fit.pooled[0],
        "market": fit.parameters.market_gjr.dynamics()[0],
        "rest": fit.parameters.idiosyncratic_gjr.dynamics()[0],
    }
    for series, dynamics in common_dynamics.items():
        for key, value in zip(_DYNAMICS_KEYS, dynamics, strict=True):
            statistics[f"{series}_{key}"] = float(value)
    n_spanned = len(fit.parameters.spanning.columns)
    return statistics | {
        "n_blocks": len(fit.parameters.blocks) - n_spanned,
        "n_spanned": n_spanned,
        "n_lag_modes": len(fit.parameters.lags.weights),
        "n_autocorrelated": int(np.count_nonzero(fit.parameters.lags.own)),
        "n_sector_modes": fit.parameters.cleaning.weights.shape[1],
        "n_assets_with_gaps": int(np.isnan(screening.returns).any(axis=0).sum()),
        "n_stale": int(screening.stale.sum()),
        "n_bad_ticks": int(screening.bad_ticks.sum()),
        "n_capped": int(screening.capped.sum()),
    }


def _summary_columns(parameters: Parameters, screening: Screening) -> dict[str, Array]:
    """Return the summary's figures by asset. A block's loadings have a mean square of about 1."""
    blocks = parameters.blocks
    spanned = parameters.spanning.columns
    gjr = np.array(parameters.asset_gjr)
    gjr[:, spanned] = parameters.spanned_gjr
    deviations = to_deviations(parameters, screening.returns)
    variances = np.nanvar(screening.returns, axis=0)
    spanned_shares = np.zeros(len(variances))
    spanned_shares[spanned] = 1 - np.nanvar(deviations[:, spanned], axis=0) / variances[spanned]
    catch_ups = parameters.spanning.to_returns(parameters.lags.predict(deviations))
    return {
        "n_rows": (~np.isnan(screening.returns)).sum(axis=0),
        **dict(zip(_DYNAMICS_KEYS, gjr[:3], strict=True)),
        "long_run_volatility": np.sqrt(gjr[3]),
        "market_loading": parameters.forecast_loadings * np.sqrt(blocks.sizes[blocks.labels]),
        "block": blocks.labels,
        "spanned_r2": spanned_shares,
        "lag_r2": catch_ups.var(axis=0) / variances,
    }
