"""Figures as users write them in words, such as "0.03%" and "7% a year"."""

import re
from collections.abc import Mapping
from typing import Any

import pandas as pd

from tailparity._core.errors import InputError

NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
YEAR = re.compile(r"a year|per year|per annum|p\.a\.")
FIGURE = re.compile(
    rf"\s*(?P<number>[-+]?{NUMBER})\s*(?P<percent>%?)\s*(?P<year>{YEAR.pattern})?\s*"
)


def parse_number(digits: str, percent_sign: str) -> float:
    """Return a number, as a fraction if it had a percent sign."""
    return float(digits) / 100 if percent_sign else float(digits)


def parse_means(means: Any, periods_per_year: float | None) -> Any:
    """Return mean returns with each figure in words, such as "7% a year", as a period's number.

    `means` is one value, or a list, a dict or a Series of them. Anything else is unchanged, also a
    word such as "sample". `periods_per_year` is None if the returns have no dates.
    """
    if isinstance(means, Mapping):
        return {name: parse_means(x, periods_per_year) for name, x in means.items()}
    if isinstance(means, pd.Series):
        return means.map(lambda x: parse_means(x, periods_per_year))
    if isinstance(means, list | tuple):
        return [parse_means(x, periods_per_year) for x in means]
    figure = FIGURE.fullmatch(means) if isinstance(means, str) else None
    if not figure:
        return means
    value = parse_number(figure["number"], figure["percent"])
    if not figure["year"]:
        return value
    if periods_per_year is None:
        raise InputError(
            f"A mean of {means!r} needs returns with dates, to count the periods in a year. Give "
            "them dates, or give a period's mean."
        )
    return value / periods_per_year
