"""`Forecast`: a fitted model as of a date, under which any portfolio can then be valued."""

import os
from collections.abc import Hashable, Iterator, Sequence
from contextlib import contextmanager, nullcontext, suppress
from copy import copy, deepcopy
from dataclasses import asdict, dataclass, fields, replace
from pathlib import Path
from typing import Any, Literal, Self, TypeAlias

import pandas as pd
from sklearn.base import clone

from tailparity._core import checks, errors, labels
from tailparity._core.calendar import count_periods_per_year, name_frequency, require_oldest_first
from tailparity._core.errors import (
    DoubtfulResultWarning,
    InputError,
    TailparityWarning,
    collect_warnings,
    warn,
)
from tailparity._core.figures import parse_means
from tailparity._core.registry import has_parameter
from tailparity._core.types import ByAsset, Seed, Table
from tailparity.backtest import forecast_law, require_model
from tailparity.distributions import (
    Gaussian,
    JointLaw,
    Normal,
    UnivariateLaw,
    get_covariance,
    get_sample_mean,
    warn_of_short_sample,
    without_catch_up,
)
from tailparity.estimators import (
    Comfort,
    Filtered,
    FilteredEstimator,
    IIDForecaster,
    MarketFiltered,
    saved_part,
    with_mean,
)
from tailparity.forecast import _comparison, _means, _updating
from tailparity.forecast._means import MeanName
from tailparity.io import SAVED_LAW, File, load_with_origin, serialize_law, write_files

DefaultMean: TypeAlias = Literal["sample", "fitted"]
Holidays: TypeAlias = Literal["drop", "keep"]
N_PATHS = 50_000


@dataclass(frozen=True)
class Origin:
    """What a forecast, and its file, keep of the returns behind it. None is not known.

    The fields' names are keys of the file.
    """

    frequency: str | None = None  # such as "daily"; empty without dates
    log: bool = False  # whether they were log returns
    last: str | None = None  # the date of the last row that the model has seen
    fitted: str | None = None  # the date of the last row to which its parameters were fitted
    mean: MeanName | None = None  # the mean that was put in place of the default, if any
    sample_mean: list[float] | None = None  # of the fitted rows, if no mean was
    changes: list[Any] | None = None  # the columns that add up over a horizon, if any do
    # Warnings, each as its class's name and its text. Those about the fitted rows stay true.
    fit_warnings: list[list[str]] | None = None
    last_warnings: list[list[str]] | None = None  # about the last date, until the next update

    def moved_to(self, returns: pd.DataFrame) -> "Origin":
        """Return the origin of the same model, once it has seen these returns."""
        last = labels.show(returns.index[-1])
        return replace(self, frequency=name_frequency(returns.index), last=last)

    def to_dict(self) -> dict[str, Any]:
        """Return the fields that are known."""
        return {key: value for key, value in asdict(self).items() if value is not None}


@dataclass(frozen=True)
class _Settings:
    """The options of `Forecast.fit` and `Forecast.load` that an update inherits."""

    default_mean: DefaultMean
    holidays: Holidays
    is_mean_assumed: bool = False  # whether `fit`, and not the user, set the model's mean

    def __post_init__(self) -> None:
        checks.choice(self.default_mean, ("sample", "fitted"), "default_mean")


class Forecast:
    """A fitted model as of a date: the joint law of the returns that follow, at any horizon.

    Make one with `fit` or `load`. Any number of books can then be valued under it, without another
    fit. It does not change: `update` gives a later day's.

    Attributes
    ----------
    model : estimator, filtered returns or joint law
        The fitted estimator, or what the file held.
    returns : pandas.DataFrame or None
        The history, without holidays. A saved law that was loaded without returns may have none.
    assets : pandas.Index
    as_of : str or None
        The date of the last row that the model has seen.
    mean : {"sample", "fitted", "zero", "given"}
        Which mean returns its laws have.
    log_returns : bool

    See Also
    --------
    Book.report : Values a book under a forecast.

    Examples
    --------
    >>> forecast = Forecast.fit(returns[:"2022-12-27"])
    >>> today = forecast.update(returns)
    >>> today.as_of
    '2022-12-28'
    >>> round(today.law(10).portfolio({"AAPL": 0.5, "KO": 0.5}).value_at_risk(0.99), 1)
    0.1
    """

    def __init__(
        self, model: Any, returns: pd.DataFrame | None, origin: Origin, settings: _Settings
    ) -> None:
        self._model = model
        self._returns = returns
        self._origin = origin
        self._settings = settings
        self._laws: dict[tuple[int, int], JointLaw] = {}  # by horizon and number of paths
        self._nested: Forecast | None = None  # see `nest_forecast`
        self._mean: MeanName = origin.mean or "fitted"
        self._forecaster = model  # the model, with the mean that its forecasts are to have
        if origin.mean is None and settings.default_mean == "sample":
            self._take_sample_mean()

    def _take_sample_mean(self) -> None:
        """Move a saved law or filter to the sample's mean. `fit` has done that for an estimator."""
        if isinstance(self._model, FilteredEstimator):
            self._mean = "sample"
        elif not _is_estimator(self._model):
            sample_mean = _means.find_sample_mean(
                self._model,
                is_mean_chosen=False,
                stored=self._origin.sample_mean,
                returns=self._returns,
            )
            if sample_mean is not None:
                self._mean = "sample"
                self._forecaster = with_mean(self._model, sample_mean)

    @classmethod
    def fit(
        cls,
        returns: Table,
        model: Any = None,
        *,
        default_mean: DefaultMean = "sample",
        log_returns: bool = False,
        holidays: Holidays | None = None,
        changes: Sequence[Hashable] = (),
    ) -> Self:
        """Fit a model, and give its forecast for the periods after the last row.

        Parameters
        ----------
        returns : pandas.DataFrame or array_like, shape (n_periods, n_assets)
            As fractions, oldest first.
        model : estimator, optional
            By default ``FilteredEstimator()``. It is cloned.
        default_mean : {"sample", "fitted"}, default "sample"
            The mean returns, if the model's own option `mean` is not set. A symmetric heavy-tailed
            fit often has twice the sample's mean, which hides risk over a horizon.
        log_returns : bool, default False
            Whether the returns are log returns, which add up over a horizon.
        holidays : {"drop", "keep"}, optional
            For rows in which no price moved. By default as the model's own option, or "drop".
        changes : list of column names, optional
            The columns that are changes of a level, such as a yield's, and add up over a horizon.

        Returns
        -------
        Forecast
        """
        model = FilteredEstimator() if model is None else model
        require_model(model)
        holidays = holidays or getattr(model, "holidays", "drop")
        table = pd.DataFrame(*labels.table(returns, gaps=True))
        require_oldest_first(table.index, "A forecast")
        if not log_returns:
            _warn_if_read_as_log(returns)
        estimator = _means.default_to_sample_mean(model) if default_mean == "sample" else model
        settings = _Settings(default_mean, holidays, is_mean_assumed=estimator is not model)
        with _record_warnings() as record:
            history = _updating.drop_holidays(table, holidays)
            estimator = fit_model(clone(estimator), history, changes)
        of_last_date = [x for x in record if x[0] == DoubtfulResultWarning.__name__]
        of_fit = [x for x in record if x not in of_last_date]

        origin = Origin(log=log_returns).moved_to(history)
        origin = replace(
            origin,
            fitted=origin.last,
            changes=[*changes] or None,
            fit_warnings=of_fit or None,
            last_warnings=of_last_date or None,
        )
        sample_mean = get_sample_mean(forecast_law(estimator, 1))
        mean = estimator.get_params(deep=False).get("mean")
        if mean is not None:
            origin = replace(origin, mean=_means.name_mean(mean))
        elif sample_mean is not None:
            origin = replace(origin, sample_mean=sample_mean.tolist())
        return cls(estimator, history, origin, settings)

    @classmethod
    def load(
        cls,
        path: str | os.PathLike[str],
        returns: pd.DataFrame | None = None,
        *,
        mean: str | ByAsset | None = None,
        default_mean: DefaultMean = "sample",
        log_returns: bool = False,
        holidays: Holidays = "drop",
    ) -> Self:
        """Read a saved forecast, fit or law, and `update` it with today's returns.

        Parameters
        ----------
        path : str or path
        returns : pandas.DataFrame, optional
            As for `update`.
        mean : {"fitted", "sample", "zero"}, float, sequence, dict or pandas.Series, optional
            By default the mean that was chosen for the fit, or else `default_mean`.
        default_mean : {"sample", "fitted"}, default "sample"
        log_returns : bool, default False
            Whether the law is of log returns. A file that says otherwise is refused.
        holidays : {"drop", "keep"}, default "drop"
            For rows of `returns` in which no price moved.

        Returns
        -------
        Forecast
        """
        source, stored = load_with_origin(path)
        known = {field.name: stored[field.name] for field in fields(Origin) if field.name in stored}
        origin = Origin(**{"log": log_returns, **known})
        if origin.log != log_returns:
            kind, remedy = ("simple", "Drop") if log_returns else ("log", "Add")
            raise InputError(
                f"The saved law is of {kind} returns. {remedy} --log (in the library, "
                "log_returns=True), or fit again."
            )
        history = None
        if returns is not None:
            _updating.require_returns(returns)
            with collect_warnings() if isinstance(source, Filtered) else nullcontext():
                history = _updating.drop_holidays(returns, holidays)  # a filter names its own
        is_bare_comfort = isinstance(source, Comfort) and returns is not None
        if is_bare_comfort:
            source = source.filter(history)
        if not isinstance(source, Filtered | JointLaw):
            raise InputError(
                f"A forecast needs a joint law, or a filtered or COMFORT fit, not {source!r}."
            )
        if isinstance(source, Filtered):
            origin = origin.moved_to(source.returns)
        if returns is not None and not is_bare_comfort:
            source, origin = _update_model(source, origin, returns, holidays)
        if mean is not None:
            source, origin = _choose_mean(source, origin, mean, history)
        return cls(source, history, origin, _Settings(default_mean, holidays))

    def update(self, returns: pd.DataFrame) -> Self:
        """Give the forecast as of a later date, with the same parameters.

        A filtered or COMFORT fit takes the rows after its last. A constant law stays as it is, and
        keeps its date.

        Parameters
        ----------
        returns : pandas.DataFrame
            Of the same assets and frequency. For a filter they must include its last date, so that
            no row is skipped.

        Returns
        -------
        Forecast

        Warns
        -----
        SuspectDataWarning
            If a return that the filter has seen has been revised since.
        """
        _updating.require_returns(returns)
        holidays = self._settings.holidays
        model, origin = _update_model(self._model, self._origin, returns, holidays)
        with collect_warnings():  # the update has named the holidays that matter to it
            trading_days = _updating.drop_holidays(returns, holidays, is_update=True)
        history = _extend_history(self._returns, trading_days)
        later = type(self)(model, history, origin, self._settings)
        if self._nested is not None:
            with collect_warnings():  # which the whole has given
                own = history[self._nested.assets].dropna(how="all")
                later._nested = self._nested.update(own)
        return later

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model to a file, with the date, the frequency and the choice of mean.

        Parameters
        ----------
        path : str or path
            It may be an earlier saved law, but no other file.
        """
        write_files([forecast_file(self, Path(path))])

    @property
    def model(self) -> Any:
        """The fitted estimator, or the filter or law that the file held."""
        return self._model

    @property
    def returns(self) -> pd.DataFrame | None:
        """The history, without holidays. That of a saved filter is the rows that it has seen."""
        if isinstance(self._model, Filtered):
            return self._model.returns
        return None if self._returns is None else self._returns.copy()

    @property
    def assets(self) -> pd.Index:
        """The assets' names."""
        return self.law().assets

    @property
    def as_of(self) -> str | None:
        """The date of the last row that the model has seen, if that is known."""
        return self._origin.last

    @property
    def mean(self) -> MeanName:
        """Which mean returns the laws have: "sample", "fitted", "zero" or "given"."""
        return self._mean

    @property
    def log_returns(self) -> bool:
        """Whether the laws are of log returns."""
        return self._origin.log

    def law(self, horizon: int = 1, *, n_paths: int = N_PATHS) -> JointLaw:
        """Give the joint law of each asset's whole return over the next periods.

        Parameters
        ----------
        horizon : int, default 1
            More than one period is simulated, with a fixed seed, and only once.
        n_paths : int, default 50000

        Returns
        -------
        joint law
        """
        key = checks.count(horizon, "horizon"), n_paths
        if key not in self._laws:
            self._laws[key] = self._simulate(self._forecaster, horizon, n_paths)
            if horizon > 1 and self._settings.is_mean_assumed and self._returns is not None:
                warn_of_short_sample(len(self._returns), horizon)
        return self._laws[key]

    def _simulate(
        self, source: Any, horizon: int, n_paths: int = N_PATHS, seed: Seed = 0
    ) -> JointLaw:
        """Return the law over a horizon of an estimator, a filter or one period's law."""
        if horizon == 1:
            return source if isinstance(source, JointLaw) else forecast_law(source, 1)
        changes = self._origin.changes or ()
        forecaster = IIDForecaster(source, changes) if isinstance(source, JointLaw) else source
        law: JointLaw = forecaster.forecast(
            horizon, n_paths=n_paths, compound=not self._origin.log, random_state=seed
        )
        return law

    def compare(self, weights: ByAsset, level: float = 0.99, horizon: int = 1) -> pd.DataFrame:
        """Give a portfolio's VaR and ES under this model, the filtered model and a Gaussian one.

        The other two are fitted to the same returns, and have any mean that was given for this
        one. For a saved law, the Gaussian one has that law's mean and covariance.

        Parameters
        ----------
        weights : float, sequence, dict or pandas.Series
            Fractions or amounts of money.
        level : float, default 0.99
        horizon : int, default 1

        Returns
        -------
        pandas.DataFrame
            Columns ``var`` and ``es``, and the rows ``fitted``, ``filtered`` and ``gaussian``.
            A model that the returns do not allow has no row.

        Warns
        -----
        TailparityWarning
            If this model's figures and the filtered model's differ by a factor of over 1.5.
        """
        assets = self.assets
        vector = labels.vector(labels.fill_defaults(weights, assets), assets, "weights")
        held = pd.Series(vector, assets)
        portfolios = {
            "fitted": self.law(horizon).portfolio(held),
            "filtered": self._under_filtered_model(held, horizon),
            "gaussian": self._under_gaussian_model(held, horizon),
        }
        tails = {
            name: _comparison.measure_tail(portfolio, level)
            for name, portfolio in portfolios.items()
            if portfolio is not None
        }
        if "filtered" in tails:
            _comparison.warn_if_far_apart(tails["fitted"], tails["filtered"], level)
        return pd.DataFrame.from_dict(tails, orient="index").rename_axis("model")

    def _simulate_rival(self, rival: JointLaw | Filtered, horizon: int) -> JointLaw:
        """Return another model's law over a horizon, with any mean that was given for this one."""
        if self._mean in ("zero", "given"):
            rival = with_mean(rival, without_catch_up(self.law()).mean())
        return self._simulate(rival, horizon)

    def _under_filtered_model(self, weights: pd.Series, horizon: int) -> UnivariateLaw | None:
        if isinstance(saved_part(self._model), MarketFiltered):
            return self.law(horizon).portfolio(weights)
        filtered = None if self._returns is None else _comparison.fit_filtered(self._returns)
        if filtered is None:
            return None
        with collect_warnings(), suppress(InputError):
            return self._simulate_rival(filtered, horizon).portfolio(weights)
        return None

    def _under_gaussian_model(self, weights: pd.Series, horizon: int) -> UnivariateLaw | None:
        if self._returns is None or not _is_estimator(self._model):
            law = self.law(horizon)
            return None if get_covariance(law) is None else _match_moments(law.portfolio(weights))
        moments = _comparison.fit_moments(self._returns, self._model, weights)
        if moments is None:
            return None
        if horizon == 1:
            return _match_moments(self._simulate_rival(moments, 1).portfolio(weights))
        if not isinstance(moments, Gaussian):
            moments = Gaussian(moments.mean(), moments.cov())
        return self._simulate_rival(moments, horizon).portfolio(weights)

    def __repr__(self) -> str:
        return f"Forecast({self._model!r}, as_of={self.as_of!r}, mean={self._mean!r})"


def fit_model(model: Any, moves: pd.DataFrame, changes: Sequence[Hashable]) -> Any:
    """Fit an estimator, and tell it of any columns that are changes and not returns."""
    if not len(changes):
        return model.fit(moves)
    if not has_parameter(model.fit, "changes"):
        raise InputError(
            f"{type(model).__name__}.fit cannot be told that {labels.listing(changes, 3)} are "
            "changes, and not returns. Derive it from LawEstimator, or give it the keyword changes."
        )
    return model.fit(moves, changes=changes)


def simulate_anew(forecast: Forecast, horizon: int, n_paths: int, seed: Seed) -> JointLaw:
    """Return a law over several periods as `Forecast.law` does, but from other random numbers."""
    with collect_warnings():  # which `law` gives
        return forecast._simulate(forecast._forecaster, horizon, n_paths, seed)


def nest_forecast(whole: Forecast, part: Forecast) -> Forecast:
    """Return a forecast that carries a separate fit of some of its assets.

    That is how a book's own figures stay apart from its benchmark. An update moves both fits on,
    and a file keeps only the whole.
    """
    forecast = copy(whole)
    forecast._nested = part
    return forecast


def get_nested(forecast: Forecast) -> Forecast | None:
    """Return the separate fit that `nest_forecast` gave a forecast, if any."""
    return forecast._nested


def _is_estimator(model: Any) -> bool:
    """Tell a fitted estimator from the filter or the law that a file holds."""
    return hasattr(model, "get_params")


def _match_moments(law: UnivariateLaw) -> Normal:
    return Normal(law.mean(), law.std())


@contextmanager
def _record_warnings() -> Iterator[list[list[str]]]:
    """Give the warnings of a block as usual, and list them as an `Origin` keeps them."""
    record: list[list[str]] = []
    with collect_warnings() as caught:
        yield record
    for category, message in caught:
        record.append([category.__name__, message])
        warn(message, category)


def repeat_warnings(forecast: Forecast) -> None:
    """Give again the warnings of a forecast's fit and of its last update, for a report."""
    origin = forecast._origin
    for name, message in [*(origin.fit_warnings or []), *(origin.last_warnings or [])]:
        category = getattr(errors, name, None)
        is_known = isinstance(category, type) and issubclass(category, TailparityWarning)
        warn(message, category if is_known else TailparityWarning)  # type: ignore[arg-type]


def _warn_if_read_as_log(returns: Table) -> None:
    """Warn if `read_returns` noted that these are log returns. The note decides no figure."""
    if labels.is_read_as_log(returns):
        warn(
            "These were read as log returns, and are taken as simple ones. Set log_returns=True, "
            "or for a book read them without log.",
            DoubtfulResultWarning,
        )


def _extend_history(history: pd.DataFrame | None, returns: pd.DataFrame) -> pd.DataFrame:
    """Return a history with the rows of `returns` that are later than its last."""
    if history is None or not isinstance(history.index, pd.DatetimeIndex):
        return returns
    if not isinstance(returns.index, pd.DatetimeIndex):
        return returns
    return pd.concat([history, returns[returns.index > history.index[-1]]])


def _update_model(
    model: Any, origin: Origin, returns: pd.DataFrame, holidays: Holidays
) -> tuple[Any, Origin]:
    """Return an estimator or a filter that has seen the new rows, or a constant law as it is."""
    source = saved_part(model)
    _updating.require_same_series(source.assets, origin.frequency, returns)
    if not isinstance(source, Filtered):
        if hasattr(model, "update"):  # a user's model, which keeps no returns to check these by
            return _update_users_model(model, origin, returns, holidays)
        _updating.warn_if_later(origin.last, returns)
        return model, origin
    with _record_warnings() as record:
        new_rows = _updating.select_new_rows(source, returns, holidays)
        if not new_rows.empty:
            # An estimator's update changes it, and a filter's gives a new one.
            model = (copy(model) if _is_estimator(model) else model).update(new_rows)
    if new_rows.empty:
        earlier = origin.last_warnings or []
        record = earlier + [warning for warning in record if warning not in earlier]
        return model, replace(origin, last_warnings=record or None)
    last = labels.show(new_rows.index[-1])
    return model, replace(origin, last=last, last_warnings=record or None)


def _update_users_model(
    model: Any, origin: Origin, returns: pd.DataFrame, holidays: Holidays
) -> tuple[Any, Origin]:
    dates = [labels.show(date) for date in returns.index]
    if origin.last not in dates:
        raise InputError(f"The returns must reach back to {origin.last}, and include that date.")
    later = returns.iloc[dates.index(origin.last) + 1 :]
    new_rows = _updating.drop_holidays(later, holidays, is_update=True)
    if new_rows.empty:
        return model, origin
    return deepcopy(model).update(new_rows), replace(origin, last=labels.show(new_rows.index[-1]))


def _choose_mean(
    source: JointLaw | Filtered, origin: Origin, mean: str | ByAsset, returns: pd.DataFrame | None
) -> tuple[JointLaw | Filtered, Origin]:
    """Return a saved law or filter with the mean that the user now asks for."""
    mean = parse_means(mean, None if returns is None else count_periods_per_year(returns.index))
    values: ByAsset | None
    if not isinstance(mean, str):
        values = mean
    elif checks.choice(mean, ("fitted", "sample", "zero"), "mean") == "fitted":
        if origin.mean not in (None, "fitted"):
            raise InputError("The saved law has lost its fitted mean to a chosen one. Fit again.")
        return source, replace(origin, mean="fitted")
    elif mean == "zero":
        values = 0
    else:
        values = _means.find_sample_mean(
            source,
            is_mean_chosen=origin.mean is not None,
            stored=origin.sample_mean,
            returns=returns,
        )
    if values is None:
        return source, origin
    return with_mean(source, values), replace(origin, mean=_means.name_mean(mean))


def describe_origin(forecast: Forecast) -> dict[str, Any]:
    """Return what is known of the frequency, the kind and the dates of a forecast's returns."""
    known = forecast._origin.to_dict()
    return {key: known[key] for key in ("frequency", "log", "last", "fitted") if key in known}


def forecast_file(forecast: Forecast, path: Path) -> File:
    """Return the file that `Forecast.save` writes, to be written together with others."""
    return path, serialize_law(forecast.model, forecast._origin.to_dict()), SAVED_LAW
