"""Parsers of the options whose text holds names, numbers or rates."""

import re
from collections.abc import Iterable, Mapping
from typing import Any

import pandas as pd

from tailparity._core import checks, labels
from tailparity._core.errors import InputError
from tailparity._core.figures import FIGURE

_HIGHEST_YEARLY = 0.5  # a larger figure for a year is a percentage that lacks its sign
HIGHEST_YEARLY_RATE = 0.15  # the same, for a rate of interest
_HIGHEST_ANNUALIZED = 0.25  # a period's figure that annualizes to more was meant for a year


def format_flag(name: str) -> str:
    """Return an option's name as it is typed, such as --half-life for half_life."""
    return f"--{name.replace('_', '-')}"


def refuse_unused(options: Mapping[str, object], needed: str) -> None:
    """Refuse any of these options that was given, since it has no effect without `needed`."""
    for name, value in options.items():
        if value is not None and value is not False:
            raise InputError(f"{format_flag(name)} needs {needed}. Use that, or drop it.")


def parse_number_or_text(text: str) -> float | str:
    """Return the number that a text spells, or else the text."""
    try:
        return float(text)
    except ValueError:
        return text


def is_number(text: str) -> bool:
    """Tell whether a text spells a number."""
    return not isinstance(parse_number_or_text(text), str)


def expand_percent(text: str) -> str:
    """Rewrite a final percent sign as an exponent, so that 35% reads as the number 35e-2."""
    return re.sub(r"\s*%$", "e-2", text.strip())


def parse_named_numbers(
    entries: list[str] | None, option: str, example: str = "SPY=0.25"
) -> dict[str, float]:
    """Parse entries of the form NAME=NUMBER."""
    numbers: dict[str, float] = {}
    for entry in entries or []:
        name, _, text = (part.strip() for part in entry.rpartition("="))
        if not name or not is_number(text) or name in numbers:
            remedy = "Give each name once" if name in numbers else "Give a name and a plain number"
            raise InputError(f"Cannot use {option} {entry!r}. {remedy}, as in {option} {example}.")
        numbers[name] = float(text)
    return numbers


def parse_by_asset(
    entries: list[str] | None,
    option: str,
    assets: Iterable[str],
    default: float,
    example: str = "SPY=5",
) -> float | dict[str, float]:
    """Parse entries of the form [NAME=]NUMBER: one for all assets, and exceptions by name."""
    bare = [entry for entry in entries or [] if is_number(entry)]
    if len(set(map(float, bare))) > 1:
        raise InputError(f"{option} is given as {' and as '.join(bare)}. Run once for each.")
    common = float(bare[0]) if bare else default
    named = [entry for entry in entries or [] if entry not in bare]
    exceptions = parse_named_numbers(named, option, example)
    return dict.fromkeys(assets, common) | exceptions if exceptions else common


def parse_amounts(
    entries: list[str] | None, assets: pd.Index, option: str = "--holding"
) -> pd.Series:
    """Parse entries of the form ASSET=AMOUNT, with 0 for the other assets."""
    amounts = parse_named_numbers(entries, option)
    unknown = [name for name in amounts if name not in assets]
    if unknown:
        raise InputError(
            f"{option} names what is unknown: {labels.listing(unknown)}. Choose from "
            f"{labels.listing(assets)}."
        )
    return pd.Series(labels.vector(dict.fromkeys(assets, 0.0) | amounts, assets, option), assets)


def parse_portfolio(entry: str, option: str, assets: pd.Index) -> pd.Series:
    """Parse one asset's name, or weights such as SPY=60%,TLT=0.4."""
    is_one_asset = entry in assets or "=" not in entry
    parts = [f"{entry}=1"] if is_one_asset else entry.split(",")
    return parse_amounts([expand_percent(part) for part in parts], assets, option)


def parse_mean(entries: list[str] | None) -> Any:
    """Parse --mean into an estimator's option: a word, a number, numbers by asset, or None."""
    if not entries:
        return None
    if len(entries) > 1 or "=" in entries[0]:
        parts = (entry.rpartition("=") for entry in entries)
        figures = {name.strip(): text for name, _, text in parts if name and _has_unit(text)}
        plain = [entry for entry in entries if entry.rpartition("=")[0].strip() not in figures]
        return parse_named_numbers(plain, "--mean", "SPY=0.0003") | figures
    if is_number(entries[0]):
        return float(entries[0])
    if _has_unit(entries[0]):
        return entries[0]
    return checks.choice(entries[0], ("fitted", "sample", "zero"), "--mean")


def _has_unit(text: str) -> bool:
    """Tell whether a text is a figure that the library reads, such as "7% a year"."""
    return not is_number(text) and FIGURE.fullmatch(text.strip()) is not None


def is_rate(text: str) -> bool:
    """Tell whether a text is a rate, such as 0.04, 4% or "4% a year"."""
    return is_number(expand_percent(text.removesuffix("a year")))


def require_dates(periods_per_year: float | None, option: str) -> float:
    """Return the periods in a year, which an option that is stated for a year needs."""
    if periods_per_year is None:
        raise InputError(f"{option} is for a year, so it needs a file of prices with dates.")
    return periods_per_year


def parse_period_figure(
    text: str | None, option: str, periods_per_year: float | None, *, is_volatility: bool = False
) -> float | None:
    """Parse a period's rate or volatility. One that ends in "a year" is converted to a period's."""
    if text is None:
        return None
    if not is_rate(text):
        raise InputError(f"Cannot use {option} {text!r}. Give a period's figure, or '4% a year'.")
    value = float(expand_percent(text.removesuffix("a year")))
    power = 0.5 if is_volatility else 1
    if text.endswith("a year"):
        return float(value / require_dates(periods_per_year, option) ** power)
    if periods_per_year and abs(value) * periods_per_year**power > _HIGHEST_ANNUALIZED:
        raise InputError(
            f"{option} {text} is for one period, and makes {value * periods_per_year**power:.0%} a "
            f"year. Did you mean '{text} a year'?"
        )
    return value


def parse_yearly_figure(
    text: str | None, option: str, highest: float = _HIGHEST_YEARLY
) -> float | None:
    """Parse a year's figure, given as 0.04 or as 4%. Above `highest` it needs the percent sign."""
    if text is None:
        return None
    if is_rate(text):
        value = float(expand_percent(text.removesuffix("a year")))
        if abs(value) <= highest or "%" in text:
            return value
    raise InputError(f"Cannot use {option} {text!r}. Give a year's figure, as 4% or as 0.04.")


def parse_yearly_rate(text: str | None, option: str, periods_per_year: float | None) -> float:
    """Parse a year's rate of interest, and return that of a period; 0 if none is given."""
    rate = parse_yearly_figure(text, option, HIGHEST_YEARLY_RATE)
    return rate / require_dates(periods_per_year, option) if rate else 0.0
