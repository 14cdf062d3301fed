"""`project_wealth`: a plan taken through simulated years, and what the result says of itself."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from tailparity._core import checks, labels, limits
from tailparity._core.calendar import as_dates, count_periods_per_year
from tailparity._core.display import Displayable
from tailparity._core.document import Document, Paragraph, format_level, tabulate
from tailparity._core.errors import DoubtfulResultWarning, InputError, warn
from tailparity._core.types import Array, ByAsset, Seed
from tailparity.distributions import get_sample_mean, without_catch_up
from tailparity.estimators import LongRun, Steps
from tailparity.forecast._forecast import Forecast
from tailparity.forecast._plan import (
    Flow,
    Plan,
    Rebalance,
    check_rate,
    describe_plan,
    read_flow,
    read_weights,
    run_account,
)

_LEVELS = 0.05, 0.25, 0.5, 0.75, 0.95
_MAX_YEARS = 100
_MAX_PERIODS = 366  # in a year
_MAX_FREQUENCY_RATIO = 1.2  # between periods_per_year and what the dates say, either way
_MAX_VOLATILITY_RATIO = 1.35  # between the paths and the sample, either way
_MAX_AUTOCORRELATION = 0.2  # of months, which already hides a third of the long-run variance
_SIGNIFICANT = 2.6  # standard errors
_SHORT_SAMPLE = 10  # years
_TABLE_ROWS = 6
_WHOLE_NUMBERS = 1000  # with this much wealth in it, a table shows no decimals


class Projection(Displayable):
    """Simulated paths of an account's wealth, in today's money. Only `project_wealth` makes it.

    Attributes
    ----------
    wealth : pandas.DataFrame
        A column for each path, and a row for the start and for each month's end. The rows are
        dates if the returns had any, and otherwise years.
    ruin_probability : float
        The share of the paths on which the money runs out by the end.
    settings : list of str
        Sentences that state the assumptions.
    """

    def __init__(
        self, wealth: pd.DataFrame, years: Array, settings: list[str], cautions: list[str]
    ) -> None:
        self.wealth = wealth
        self.ruin_probability = float((wealth.iloc[-1] == 0).mean())
        self.settings = settings
        self._years = years
        self._cautions = cautions

    def quantiles(self, levels: float | Sequence[float] = _LEVELS) -> pd.DataFrame:
        """Compute quantiles of wealth at each date.

        Parameters
        ----------
        levels : float or sequence of float, default (0.05, 0.25, 0.5, 0.75, 0.95)
            The probabilities of having less.

        Returns
        -------
        pandas.DataFrame
            A row for each date, and a column for each level.
        """
        probabilities = labels.floats(levels, "levels").ravel()
        if not (len(probabilities) and ((probabilities >= 0) & (probabilities <= 1)).all()):
            raise InputError(f"levels are probabilities, such as [0.05, 0.5], not {levels!r:.60}.")
        values = np.quantile(self.wealth.to_numpy(), probabilities, axis=1)
        return pd.DataFrame(values.T, self.wealth.index, probabilities)

    def _document(self) -> Document:
        years = self._years
        spacing = next(x for x in (1, 2, 5, 10, 20) if years[-1] <= _TABLE_ROWS * x)
        is_shown = (years > 0) & (years % spacing == 0)
        is_shown[-1] = True
        table = self.quantiles()[is_shown].rename(columns=format_level)
        money = ",.0f" if table.to_numpy().max() >= _WHOLE_NUMBERS else ".2f"
        formats = dict.fromkeys(table, money) | {"Ruin": ".1%"}
        table["Ruin"] = (self.wealth[is_shown] == 0).mean(axis=1)
        table.index = pd.Index([f"{year:.4g}" for year in years[is_shown]])
        low, median, high = table.iloc[-1][["5%", "50%", "95%"]]
        lead = (
            f"After {years[-1]:.4g} years the median wealth is {median:{money}}, and nine paths in "
            f"ten end between {low:{money}} and {high:{money}}."
        )
        if self.ruin_probability:
            lead += f" The money runs out on {self.ruin_probability:.1%} of the paths."
        return [
            Paragraph(lead, "lead"),
            tabulate(table, formats, corner="Years", name="wealth"),
            *map(Paragraph, self.settings),
            *(Paragraph(caution, "warning") for caution in self._cautions),
        ]


def project_wealth(
    fit: Any,
    weights: ByAsset,
    *,
    years: float,
    initial: float = 1,
    contribution: Flow = 0,
    withdrawal: Flow = 0,
    rebalance: Rebalance = "monthly",
    fee: float = 0,
    inflation: float = 0,
    cash_yield: float = 0,
    yearly_mean: ByAsset | None = None,
    mean_uncertainty: bool = True,
    log_returns: bool | None = None,
    periods_per_year: float | None = None,
    n_paths: int = 5000,
    random_state: Seed = 0,
) -> Projection:
    """Simulate an account's wealth over the years, and the chance that it runs out.

    All rates and flows are for a year. Wealth and flows are in today's money, so a withdrawal of
    40,000 rises with inflation.

    Parameters
    ----------
    fit : fitted estimator, Forecast or joint law
        It gives the risk. A law's mean counts as your own.
    weights : float, sequence, dict, pandas.Series or Allocation
        Fractions of wealth. The rest is cash, or a loan.
    years : float
    initial : float, default 1
        The wealth at the start.
    contribution, withdrawal : float or sequence, default 0
        The money paid in and taken out in a year, in equal parts at the months' ends. One amount,
        or one for each year.
    rebalance : {"monthly", "quarterly", "yearly", "never"}, default "monthly"
        How often the holdings go back to the weights, at no cost.
    fee : float, default 0
        The share of wealth that is paid in a year, such as 0.01.
    inflation : float, default 0
    cash_yield : float, default 0
        What cash earns and a loan costs, before inflation.
    yearly_mean : float, sequence, dict or pandas.Series, optional
        Your own expected return of each asset that is held, before inflation. It is the arithmetic
        mean of a year, which exceeds the compound rate by about half the variance. By default, any
        mean that the fit was given or held `fixed`, and otherwise the sample's.
    mean_uncertainty : bool, default True
        Let each path draw its own error of an estimated mean. Your own mean is taken as certain.
    log_returns : bool, optional
        Whether the fit is of log returns. By default no, or as a `Forecast` says.
    periods_per_year : float, optional
        Needed if the returns had no dates, and for a law. It must agree with any dates.
    n_paths : int, default 5000
    random_state : int, numpy.random.Generator or None, default 0

    Returns
    -------
    Projection
        It has `quantiles(levels)`, `ruin_probability` and the paths of `wealth`.

    Warns
    -----
    DoubtfulResultWarning
        If the paths' volatility is far from the sample's; if the sample's months follow each
        other, as smoothed valuations do; if returns that were read as log returns are taken as
        simple ones; and if a loan is free.

    See Also
    --------
    plot_projection : Draws the fan chart.

    References
    ----------
    Barberis (2000), "Investing for the Long Run when Returns Are Predictable".

    Examples
    --------
    >>> fit = GaussianEstimator().fit(returns[["JNJ", "KO"]])
    >>> plan = project_wealth(fit, 0.5, years=25, withdrawal=0.05, inflation=0.02, yearly_mean=0.07)
    >>> round(plan.ruin_probability, 1)
    0.4
    """
    model = _read_model(fit)
    if log_returns is None:
        log_returns = isinstance(fit, Forecast) and fit.log_returns
    periods_per_year = _count_periods(model, periods_per_year)
    steps_per_year = max(x for x in (1, 2, 3, 4, 6, 12) if x <= periods_per_year)
    n_steps = round(checks.positive(years, "years") * steps_per_year)
    if not 0 < n_steps <= _MAX_YEARS * steps_per_year:
        raise InputError(
            f"years must be from {1 / steps_per_year:.2g} to {_MAX_YEARS}, not {years:g}."
        )
    limits.require_draws(checks.count(n_paths, "n_paths"), n_steps, "n_paths")

    all_weights = read_weights(weights, model.assets)
    held = all_weights != 0
    flows = read_flow(contribution, "contribution", initial, n_steps, steps_per_year)
    flows -= read_flow(withdrawal, "withdrawal", initial, n_steps, steps_per_year)
    plan = Plan(
        all_weights[held], initial, flows, steps_per_year, rebalance, fee, inflation, cash_yield
    )
    given_means = None if yearly_mean is None else _read_means(yearly_mean, model.assets, held)
    if given_means is not None or model.has_fixed_mean[held].all():
        model = replace(model, mean_name="given")
    elif not np.isfinite(model.mean[held]).all():
        raise InputError("This law has no mean. Fit a family with lighter tails, such as nig.")
    is_estimated = model.mean_name in ("sample", "fitted")
    if checks.flag(mean_uncertainty, "mean_uncertainty") and is_estimated and model.sample is None:
        raise InputError(
            "The saved law does not say how well its mean was estimated. Load it with its returns, "
            "or give yearly_mean or mean_uncertainty=False."
        )

    rng = checks.generator(random_state)
    periods_per_step = periods_per_year / steps_per_year
    edges = np.round(np.arange(max(n_steps, steps_per_year) + 1) * periods_per_step).astype(int)
    log_returns = checks.flag(log_returns, "log_returns")
    steps = model.simulate(held, edges, steps_per_year, n_paths, log_returns, rng)
    if given_means is not None:
        scales = (1 + given_means) ** (1 / steps_per_year) / steps.growth.mean(axis=0)
        steps = replace(steps, growth=steps.growth * scales)
    errors = np.zeros((n_paths, held.sum()))
    if mean_uncertainty:
        errors = periods_per_step * model.draw_mean_errors(held, n_paths, rng)

    wealth = run_account(plan, steps, np.exp(errors))
    elapsed = np.arange(n_steps + 1) / steps_per_year
    figures = _measure_mix(plan, steps, errors)
    doubts = _find_doubts(model, held, plan, figures, periods_per_year)
    if model.read_as_log and not log_returns:
        doubts.append(
            "The fit's returns were read as log returns, and are taken as simple ones, which "
            "understates their growth. Set log_returns=True."
        )
    if round(plan.cash, 4) < 0 and not cash_yield:
        doubts.append(
            f"The weights sum to {1 - plan.cash:.0%}, and the rest is borrowed for free. Give the "
            "loan's rate as cash_yield."
        )
    for doubt in doubts:
        warn(doubt, DoubtfulResultWarning)
    sample_years = model.count_mean_rows(held) / periods_per_year
    settings = [
        describe_plan(plan, model.assets[held]),
        _describe_returns(figures, _describe_origin(model, held, sample_years)),
    ]
    shortest = round(sample_years.min(initial=math.inf), 1)
    if is_estimated and shortest < _SHORT_SAMPLE:
        doubts.append(
            f"The median carries the returns of only {shortest:.1f} years into the future. "
            "Give a longer history, or your own yearly_mean."
        )
    frame = pd.DataFrame(wealth, _label_steps(model.rows, elapsed), copy=False)
    return Projection(frame, elapsed, settings, doubts)


# Reading the arguments


def _read_model(fit: Any) -> LongRun:
    """Return the model behind a fit, a `Forecast` or a law."""
    if not isinstance(fit, Forecast):
        model = LongRun.of(fit)
        if model.sample is None and get_sample_mean(fit) is not None:
            raise InputError(
                "A fitted law does not know how well its mean was estimated. Give the fit itself, "
                "or the law with a mean of your own, from with_mean."
            )
        return model
    model = LongRun.of(fit.model)
    if fit.returns is not None:
        model = model.with_history(fit.returns)
    mean = without_catch_up(fit.law()).mean().to_numpy()
    return replace(model, mean=mean, mean_name=fit.mean)


def _count_periods(model: LongRun, given: float | None) -> float:
    """Return the number of the model's periods in a year."""
    by_dates = None if model.rows is None else count_periods_per_year(model.rows)
    count = by_dates if given is None else given
    if count is None:
        raise InputError(
            "Without dates, a year's length is unknown. Give periods_per_year, such as 252 for "
            "daily returns or 12 for monthly ones."
        )
    if not 1 <= round(checks.positive(count, "periods_per_year"), 1) <= _MAX_PERIODS:
        raise InputError(f"A projection takes daily to yearly returns, and not {count:.3g} a year.")
    if by_dates and not 1 / _MAX_FREQUENCY_RATIO < count / by_dates < _MAX_FREQUENCY_RATIO:
        raise InputError(
            f"periods_per_year is {count:g}, but the dates of the fit have {by_dates:.4g} rows in "
            "a year. It counts those rows, and not the projection's steps: leave it out."
        )
    return max(count, 1)


def _read_means(means: ByAsset, assets: pd.Index, held: np.ndarray) -> Array:
    """Return the held assets' yearly means. A dict or Series may leave out the others."""
    if isinstance(means, pd.Series):
        means = means.to_dict()
    if isinstance(means, dict):
        means = dict.fromkeys(assets[~held], 0.0) | means
    vector = labels.vector(means, assets, "yearly_mean")[held]
    return np.array([check_rate(mean, "yearly_mean") for mean in vector])


def _label_steps(rows: pd.Index | None, elapsed: Array) -> pd.Index:
    """Return the dates that lie so many years after the last row, or else those years."""
    dates = None if rows is None else as_dates(rows)
    if not isinstance(dates, pd.DatetimeIndex):
        return pd.Index(elapsed, name="year")
    last = dates.max()
    months = np.round(12 * elapsed).astype(int).tolist()
    offset = pd.offsets.MonthEnd if last.is_month_end else lambda n: pd.DateOffset(months=n)
    return pd.DatetimeIndex([last + offset(n) for n in months], name="date")


# Describing and doubting the result


class _MixFigures(NamedTuple):
    """Yearly figures of the constant mix, before flows, fees and inflation."""

    mean: float
    volatility: float
    compound_rate: float
    mean_error: float  # the standard error that the paths allow for


def _measure_mix(plan: Plan, steps: Steps, errors: Array) -> _MixFigures:
    n = plan.steps_per_year
    cash = plan.cash * (1 + plan.cash_yield) ** (1 / n)
    growth = steps.growth @ plan.weights + cash
    return _MixFigures(
        float(growth.mean() ** n - 1),
        float(growth.std() * math.sqrt(n)),
        float(np.expm1(n * np.log(growth[growth > 0]).mean())),
        float(n * (errors @ plan.weights).std()),
    )


def _find_doubts(
    model: LongRun, held: np.ndarray, plan: Plan, figures: _MixFigures, periods_per_year: float
) -> list[str]:
    """Return the ways in which the paths are unlike the sample."""
    if model.sample is None:
        return []
    returns = model.sample.values[:, held] @ plan.weights
    returns = returns[~np.isnan(returns)]
    length = round(periods_per_year / plan.steps_per_year)
    n_steps = len(returns) // length
    if n_steps < 2 * plan.steps_per_year or not returns.std():
        return []
    by_step = returns[-n_steps * length :].reshape(n_steps, length).sum(axis=1)
    doubts = []

    # Days and months may disagree on the volatility, and the paths may follow either.
    volatilities = [returns.std(), by_step.std() / math.sqrt(length)]
    low, high = math.sqrt(periods_per_year) * np.sort(volatilities)
    if not low / _MAX_VOLATILITY_RATIO < figures.volatility < high * _MAX_VOLATILITY_RATIO:
        doubts.append(
            f"The paths have a volatility of {figures.volatility:.1%} a year, where the whole "
            f"sample has {low:.1%} to {high:.1%}. Over years, a constant law such as "
            "EmpiricalEstimator() is safer."
        )
    autocorrelation = float(np.corrcoef(by_step[1:], by_step[:-1])[0, 1])
    if autocorrelation > max(_MAX_AUTOCORRELATION, _SIGNIFICANT / math.sqrt(n_steps)):
        ratio = math.sqrt((1 + autocorrelation) / (1 - autocorrelation))
        doubts.append(
            f"This portfolio's months follow each other, with an autocorrelation of "
            f"{autocorrelation:.2f}, and those of the paths do not. Its risk over years may be "
            f"{ratio:.1f} times that shown. Fit quarterly or yearly returns."
        )
    return doubts


def _describe_origin(model: LongRun, held: np.ndarray, sample_years: Array) -> str:
    """Say whose the mean is, and how many years lie behind the assets' estimates of it."""
    if model.mean_name not in ("sample", "fitted"):
        return "your own"
    origin = "the sample's" if model.mean_name == "sample" else "the fitted law's"
    if model.sample is not None:
        ends = dict.fromkeys(f"{x:.1f}" for x in (sample_years.min(), sample_years.max()))
        origin += f", from {' to '.join(ends)} years"
        if len(ends) > 1:
            origin += " by asset"
        if np.ptp(model.sample.probabilities):
            origin += " in effect, as the rows are weighted"
    own = model.assets[held & model.has_fixed_mean]
    return f"{origin}, but your own for {labels.listing(own)}" if len(own) else origin


def _describe_returns(figures: _MixFigures, origin: str) -> str:
    sentence = (
        f"Before fees and inflation, the mix has a mean of {figures.mean:.1%} a year and a "
        f"volatility of {figures.volatility:.1%}, and so compounds at {figures.compound_rate:.1%}. "
    )
    if not figures.mean_error:
        return f"{sentence}The mean is {origin}, and is taken as certain."
    return (
        f"{sentence}The mean is {origin}. The paths allow for its standard error of "
        f"{100 * figures.mean_error:.1f} points."
    )
