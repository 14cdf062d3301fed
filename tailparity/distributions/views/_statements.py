"""Views as users write them, such as "SPY - TLT >= 2% a year @ 0.5"."""

import math
import re
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from tailparity._core import checks, labels
from tailparity._core.errors import DoubtfulResultWarning, InputError, warn
from tailparity._core.types import Array
from tailparity.distributions.joint._base import JointLaw, get_covariance, get_mean

Views: TypeAlias = str | Iterable[str] | Mapping[Any, float] | pd.Series

_NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_YEAR = re.compile(r"a year|per year|per annum|p\.a\.")
_STATEMENT = re.compile(rf"(.+?)(>=|<=|==?|>|<)(.+?)(?:@\s*({_NUMBER})(%?))?\s*")
_STATISTIC = re.compile(
    rf"\s*(mean|volatility|var|es)\s*\((.+?)(?:,\s*({_NUMBER}%?))?\s*\)\s*", re.I
)
_VALUE = re.compile(rf"\s*([-+]?{_NUMBER})\s*(%?)\s*({_YEAR.pattern})?\s*")
_HUGE = 1  # a year, for each unit that is held: no view on a mean is meant so
_TIMES = 3  # the volatility; a year has 3.5 times a month's
_EXAMPLES = "'SPY = 0.03%', 'SPY - TLT = 2% a year @ 0.8' or 'es(SPY, 0.95) >= 3%'"


class View(NamedTuple):
    """That a portfolio's statistic is at least (a side of 1), at most (-1) or just (0) a value."""

    text: str
    statistic: str
    weights: Array
    side: int
    value: float
    confidence: float
    p: float = math.nan  # the probability of the tail


def views_of(
    views: Views, law: JointLaw, confidence: float, periods_per_year: float | None
) -> list[View]:
    """With `confidence` for those that state none."""
    if not isinstance(law, JointLaw):
        raise InputError(f"Views need a joint law, such as fit.distribution_, not {law!r:.60}.")
    if isinstance(views, Mapping | pd.Series):
        found = [_of_item(key, value, law.assets, confidence) for key, value in views.items()]
    else:
        texts = [*views] if isinstance(views, Iterable) and not isinstance(views, str) else [views]
        found = [_of_text(text, law.assets, confidence, periods_per_year) for text in texts]
    for view in found:
        if not 0 < checks.number(view.confidence, "confidence") <= 1:
            raise InputError(f"The confidence of {view.text!r} must be above 0 and at most 1.")
        if not view.weights.any():
            raise InputError(f"The assets in the view {view.text!r} cancel. Name others.")
        _warn_if_doubtful(view, law, periods_per_year)
    return found


def _of_item(key: Any, value: float, assets: pd.Index, confidence: float) -> View:
    """A key is an asset, a pair of which the first beats the second, or a sum."""
    if isinstance(key, tuple) and len(key) == 2 and key not in assets:
        weights = _unit(key[0], assets) - _unit(key[1], assets)
    else:
        weights = _sum(key, assets) if isinstance(key, str) else _unit(key, assets)
    value = checks.number(value, f"The view on {key}")
    return View(f"{key} = {value:g}", "mean", weights, 0, value, confidence)


def _of_text(text: str, assets: pd.Index, confidence: float, periods: float | None) -> View:
    parts = _STATEMENT.fullmatch(text) if isinstance(text, str) else None
    if not parts:
        raise InputError(f"Cannot read the view {text!r}. Write it as {_EXAMPLES}.")
    left, relation, right, sure, percent = parts.groups()
    named, figure = _STATISTIC.fullmatch(left), _VALUE.fullmatch(right)
    statistic, held, level = (
        (named[1].lower(), named[2], named[3]) if named else ("mean", left, None)
    )
    if (level is None) == (statistic in ("var", "es")):
        raise InputError(f"In {text!r}, var and es need a level, and only they: es(SPY, 0.95).")
    weights, value = _sum(held, assets), 0.0
    if figure:
        value = float(figure[1]) / (100 if figure[2] else 1)
        value /= _periods_in_year(text, statistic, periods) if figure[3] else 1
    elif statistic == "mean" and not right.strip()[:1].isdigit():
        weights = weights - _sum(right, assets)
    else:
        raise InputError(f"The view {text!r} must end in a number. Write it as {_EXAMPLES}.")
    return View(
        text,
        statistic,
        weights,
        {">": 1, "<": -1, "=": 0}[relation[0]],
        value,
        float(sure) / (100 if percent else 1) if sure else confidence,
        1 - checks.confidence(float(level.replace("%", "e-2"))) if level else math.nan,
    )


def _periods_in_year(text: str, statistic: str, periods: float | None) -> float:
    """What a year's figure is divided by."""
    if statistic in ("var", "es"):
        raise InputError(f"A tail does not scale with time. State {text!r} for one period.")
    if periods is None:
        raise InputError(f"The view {text!r} needs periods_per_year, such as 252 for daily rows.")
    return float(
        checks.positive(periods, "periods_per_year") ** (1 if statistic == "mean" else 0.5)
    )


def _unit(name: Any, assets: pd.Index) -> Array:
    if name not in assets:
        raise InputError(f"A view names {name!r}. Choose from {labels.listing(assets)}.")
    return np.asarray(assets.isin([name]), float)


def _sum(text: str, assets: pd.Index) -> Array:
    """Such as "0.5 A + 0.5*B - BRK-B". Names may hold any sign, so the longest that fits counts."""
    places = {str(name): i for i, name in enumerate(assets)}
    names = "|".join(map(re.escape, sorted(places, key=len, reverse=True)))
    term = re.compile(rf"\s*([-+]?)\s*(?:({_NUMBER})\s*[*\s]\s*)?({names})\s*(?=[-+]|$)")
    weights, end = np.zeros(len(assets)), 0
    while end < len(text) or not end:
        found = term.match(text, end)
        if not found:
            raise InputError(
                f"Cannot read {text[end:].strip()!r} in a view. Write a sum such as "
                f"'0.5 A + 0.5 B - C', of {labels.listing(assets)}."
            )
        weights[places[found[3]]] += float(found[1] + (found[2] or "1"))
        end = found.end()
    return weights


def _warn_if_doubtful(view: View, law: JointLaw, periods: float | None) -> None:
    covariance = get_covariance(law)
    if covariance is None:
        return
    volatility = math.sqrt(max(float(view.weights @ (covariance @ view.weights)), 0))
    move = abs(view.value - view.weights @ get_mean(law))
    if view.statistic == "mean":
        is_huge = bool(periods and move * periods > _HUGE * np.abs(view.weights).sum())
        is_yearly = move > volatility > 0 or is_huge
    else:
        is_yearly = view.statistic == "volatility" and view.value > _TIMES * volatility > 0
    if is_yearly and not _YEAR.search(view.text):
        warn(
            f"The view {view.text!r} is for one period, whose volatility is {volatility:.2%}. For "
            "a year's figure, write 'a year' after the number.",
            DoubtfulResultWarning,
        )
    if view.statistic in ("var", "es") and view.value < 0:
        warn(f"A loss is positive, so {view.text!r} is about a gain.", DoubtfulResultWarning)
