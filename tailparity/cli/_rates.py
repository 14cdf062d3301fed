"""Options that hold rates, as people state them."""

import re
from pathlib import Path

import numpy as np
import pandas as pd

import tailparity as tp
from tailparity import io
from tailparity._core import labels
from tailparity._core.calendar import latest_rows
from tailparity._core.errors import warn
from tailparity.cli._entries import number_or_text

_HIGHEST = 0.5  # a year; more is a percentage that lacks its sign
_HIGHEST_RATE = 0.15
_STALE = pd.Timedelta(days=92)


def _fraction(text: str) -> float | str:
    return number_or_text(re.sub(r"\s*%$", "e-2", text.strip()))


def _periods(periods: float | None, option: str) -> float:
    if periods is None:
        raise tp.InputError(f"{option} is for a year, so it needs a file of prices with dates.")
    return periods


def of_period(
    text: str | None, option: str, periods: float | None, power: float = 1
) -> float | None:
    """A period's figure, or with "a year" a year's. A volatility has the `power` one half."""
    if text is None:
        return None
    value = _fraction(text.removesuffix("a year"))
    if isinstance(value, str):
        raise tp.InputError(
            f"Cannot use {option} {text!r}. Give a period's figure, or '4% a year'."
        )
    if periods and not text.endswith("a year") and abs(value) * periods**power > _HIGHEST / 2:
        raise tp.InputError(
            f"{option} {text} is for one period, and makes {value * periods**power:.0%} a year. "
            f"Did you mean '{text} a year'?"
        )
    return float(value / _periods(periods, option) ** power) if text.endswith("a year") else value


def of_year(text: str | None, option: str, highest: float = _HIGHEST) -> float | None:
    """As 0.04 or as 4%."""
    value = None if text is None else _fraction(text.removesuffix("a year"))
    if text is not None and (
        isinstance(value, str) or (abs(value or 0) > highest and "%" not in text)
    ):
        raise tp.InputError(
            f"Cannot use {option} {text!r}. Give a year's figure, as 4% or as 0.04."
        )
    return None if value is None else float(value)


def per_period(text: str | None, option: str, periods: float | None) -> float:
    """From a year's rate; 0 if there is none."""
    value = of_year(text, option, _HIGHEST_RATE)
    return value / _periods(periods, option) if value else 0.0


def is_name(text: str) -> bool:
    """Whether --cash-rate is neither a rate nor a file."""
    return isinstance(_fraction(text.removesuffix("a year")), str) and not Path(text).is_file()


def cash_rate(
    text: str | None, whole: pd.DataFrame, periods: float | None, dayfirst: bool | None
) -> float | pd.Series | None:
    """A year's rate, a column of the prices, or a file of rates."""
    if text is None:
        return None
    if text in whole:
        return whole[text].dropna()
    if is_name(text):
        raise tp.InputError(
            f"--cash-rate {text} is no rate such as 4%, no file, and no asset: "
            f"{labels.listing(whole)}."
        )
    if not Path(text).is_file():
        return per_period(text, "--cash-rate", periods)
    rows = whole.index
    yearly, each = (
        io.read_yearly_rates(text, io.Spelling(None, None, None, dayfirst)),
        _periods(periods, "--cash-rate"),
    )
    if 0 < yearly.abs().max() < _HIGHEST_RATE / 100:
        warn(
            f"The rates in {text} are read as percent, and are at most {yearly.max():.3%} a year. "
            "If they are fractions, multiply them by 100.",
            tp.DoubtfulResultWarning,
        )
    latest = latest_rows(yearly.index, rows, "--cash-rate")[:-1]  # a row earns the rate before it
    if latest[-1] < 0:
        raise tp.InputError(f"The rates in {text} start after the prices end. Give earlier ones.")
    if rows[-1].tz_localize(None) - yearly.index[latest[-1]].tz_localize(None) > _STALE:
        warn(
            f"The rates in {text} end at {labels.show(yearly.index[-1])}, and the last is used "
            f"up to {labels.show(rows[-1])}. Give later ones.",
            tp.DoubtfulResultWarning,
        )
    return pd.Series(np.where(latest < 0, np.nan, yearly.to_numpy()[latest]) / each, rows[1:])
