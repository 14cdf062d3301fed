"""The forecast of a book's factors: a fit to their history, or a given one brought up to date."""

import re
from collections.abc import Hashable
from contextlib import suppress
from dataclasses import replace
from typing import Any, Literal

import pandas as pd

from tailparity._core import checks, labels
from tailparity._core.errors import InputError, collect_warnings, warn
from tailparity.book._history import FactorHistory, Source, require_usable
from tailparity.forecast import (
    Forecast,
    drop_holidays,
    get_nested,
    nest_forecast,
    repeat_warnings,
    restrict_mean,
)

Holidays = Literal["drop", "keep"]

_SHORTEST_WINDOW = 30
_FIGURE = re.compile(r"\b\d[\d.,]*")


def find_forecast_factors(model: Any) -> list[Hashable]:
    """Return the factors of a forecast that is given as the model, which its update needs."""
    return [*model.assets] if isinstance(model, Forecast) else []


def find_trading_rows(history: FactorHistory, model: Any, holidays: Holidays | None) -> pd.Index:
    """Return all the rows that a fit of this model can use."""
    with collect_warnings():  # the fit names the holidays
        return drop_holidays(history.fitted, holidays or getattr(model, "holidays", "drop")).index


def _fit_factors(history: FactorHistory, model: Any, holidays: Holidays | None) -> Forecast:
    model = restrict_mean(model, history.others.columns, history.fitted.columns)
    return Forecast.fit(history.fitted, model, holidays=holidays, changes=history.changes)


def _fit_window(
    history: FactorHistory, model: Any, holidays: Holidays | None, window: int | None
) -> Forecast:
    """Fit the last `window` rows that are no holidays, or all if there are no more."""
    if window is None:
        return _fit_factors(history, model, holidays)
    if checks.count(window, "window") < _SHORTEST_WINDOW:
        raise InputError(
            f"A window of {window} rows is too short to fit. Give at least {_SHORTEST_WINDOW}; "
            "250 days are usual."
        )
    rows = find_trading_rows(history, model, holidays)
    if window >= len(rows):
        return _fit_factors(history, model, holidays)
    start = history.moves.index.get_indexer(rows[-window:])[0]
    levels = None if history.levels is None else history.levels.iloc[start:]
    try:
        return _fit_factors(
            replace(history, moves=history.moves.iloc[start:], levels=levels), model, holidays
        )
    except InputError as error:
        raise InputError(f"With a window of {window} rows: {error}") from None


def _fit_twice(
    history: FactorHistory, model: Any, holidays: Holidays | None, window: int | None
) -> Forecast:
    """Fit all factors, and the book's own if they are fewer.

    Of two warnings that differ only in their figures, that of the book's own fit is given.
    """
    if history.is_held.all():
        return _fit_window(history, model, holidays, window)
    with collect_warnings() as of_whole:
        forecast = _fit_window(history, model, holidays, window)
    of_own = []
    if not forecast.assets.isin(history.own.moves.columns).all():
        # If the model needs the other factors, the book has no figures that these could move.
        with suppress(InputError):
            with collect_warnings() as caught:
                own = _fit_window(history.own, model, holidays, window)
            forecast = nest_forecast(forecast, own)
            of_own = caught
    given = {_FIGURE.sub("", message) for _, message in of_own}
    for category, message in of_own + [x for x in of_whole if _FIGURE.sub("", x[1]) not in given]:
        warn(message, category)
    return forecast


def forecast_factors(
    history: FactorHistory,
    source: Source,
    model: Any,
    holidays: Holidays | None,
    window: int | None = None,
) -> Forecast:
    """Return the forecast of the factors: the given one, brought up to date, or a new fit.

    A fit of more factors than the book holds carries a second one of only those.
    """
    if window is not None and (isinstance(source, Forecast) or isinstance(model, Forecast)):
        raise InputError("A Forecast is fitted already. Drop window, or give a model to fit.")
    if isinstance(source, Forecast):
        if model is not None:
            raise InputError("A Forecast has its model already. Drop model, or give returns.")
        repeat_warnings(source)
        return source
    if not isinstance(model, Forecast):
        return _fit_twice(history, model, holidays, window)

    require_usable(model)
    lacking = history.fitted.columns.difference(model.assets, sort=False)
    unknown = model.assets.difference(history.moves.columns, sort=False)
    if len(lacking) or len(unknown):
        fault = "lacks" if len(lacking) else "has what the market lacks:"
        raise InputError(
            f"The forecast {fault} {labels.listing(lacking if len(lacking) else unknown)}. Give a "
            "model to fit in its place."
        )
    as_of = labels.show(history.moves.index[-1])
    if model.as_of == as_of:
        repeat_warnings(model)
        return model
    if (
        history.levels is not None
        and model.as_of
        and pd.Timestamp(model.as_of) > pd.Timestamp(as_of)
    ):
        raise InputError(
            f"The forecast is as of {model.as_of}, after {as_of}. Give a later market."
        )
    forecast = model.update(history.moves[model.assets])
    repeat_warnings(forecast)
    return forecast


def find_own_forecast(forecast: Forecast, history: FactorHistory) -> Forecast:
    """Return the fit behind the book's own figures: the nested one, if that has all its factors."""
    nested = get_nested(forecast)
    if nested is None or not history.own.fitted.columns.isin(nested.assets).all():
        return forecast
    return nested
