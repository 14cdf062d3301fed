"""The parser for views as users write them, such as "SPY - TLT >= 2% a year @ 0.5"."""

import math
import re
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from tailparity._core import checks, labels
from tailparity._core.errors import DoubtfulResultWarning, InputError, warn
from tailparity._core.figures import FIGURE, NUMBER, YEAR, parse_number
from tailparity._core.types import Array
from tailparity.distributions.joint._base import JointLaw, get_covariance, get_mean

Views: TypeAlias = str | Iterable[str] | Mapping[Any, float | str] | pd.Series

_RELATION = re.compile(r">=|<=|==?|>|<")
_RIGHT_SIDE = re.compile(rf"(?P<right>.+?)(?:@\s*(?P<confidence>{NUMBER})(?P<percent>%?))?\s*")
_STATISTIC = re.compile(
    rf"\s*(?P<name>mean|volatility|var|es)\s*"
    rf"\((?P<portfolio>.+?)(?:,\s*(?P<level>{NUMBER}%?))?\s*\)\s*",
    re.IGNORECASE,
)
_TAIL_STATISTICS = ("var", "es")
_SIDES = {">": 1, "<": -1, "=": 0}

_MAX_YEARLY_MOVE = 1  # for each unit held; a view that moves a mean by more is surely a mistake
_MAX_MEAN_MOVE = 20  # volatilities; a price, or percent without its sign, is further from a mean
_MAX_VOLATILITY_RATIO = 3  # to the prior's; a year's volatility is 3.5 times a month's
_EXAMPLES = "'SPY = 0.03%', 'SPY - TLT = 2% a year @ 0.8' or 'es(SPY, 0.95) >= 3%'"


class View(NamedTuple):
    """A view that a portfolio's statistic is at least, at most or exactly some value."""

    text: str
    statistic: str  # "mean", "volatility", "var" or "es"
    weights: Array
    side: int  # 1 for at least, -1 for at most, 0 for exactly
    value: float  # for one period
    confidence: float
    p: float = math.nan  # the tail probability of a VaR or an ES

    @property
    def is_on_tail(self) -> bool:
        """Whether the statistic is VaR or ES."""
        return self.statistic in _TAIL_STATISTICS


def parse_views(
    views: Views, law: JointLaw, confidence: float, periods_per_year: float | None
) -> list[View]:
    """Return the checked views. Those that state no confidence get `confidence`."""
    if not isinstance(law, JointLaw):
        raise InputError(f"Views need a joint law, such as fit.distribution_, not {law!r:.60}.")
    if isinstance(views, Mapping | pd.Series):
        parsed = [
            _parse_item(key, x, law, confidence, periods_per_year) for key, x in views.items()
        ]
    else:
        texts = [*views] if isinstance(views, Iterable) and not isinstance(views, str) else [views]
        parsed = [_parse_text(text, law, confidence, periods_per_year) for text in texts]
    for view in parsed:
        if not 0 < checks.number(view.confidence, "confidence") <= 1:
            raise InputError(f"The confidence of {view.text!r} must be above 0 and at most 1.")
        if not view.weights.any():
            raise InputError(f"The assets in the view {view.text!r} cancel. Name others.")
        if _is_implausible(view, law):
            raise InputError(
                f"The view {view.text!r} is implausible: it expects a return of {view.value:,.0%} "
                "in one period. A view states a return, not a price. Write it as "
                f"{_EXAMPLES}."
            )
        _warn_if_doubtful(view, law, periods_per_year)
    return parsed


def _parse_item(
    key: Any, value: Any, law: JointLaw, confidence: float, periods_per_year: float | None
) -> View:
    """Parse a dict's view on a mean. The key is an asset, a sum, or a (long, short) pair."""
    assets = law.assets
    if isinstance(key, tuple) and len(key) == 2 and key not in assets:
        weights = _unit_weights(key[0], assets) - _unit_weights(key[1], assets)
    elif isinstance(key, str):
        weights = _parse_sum(key, assets)
    else:
        weights = _unit_weights(key, assets)
    figure = FIGURE.fullmatch(value) if isinstance(value, str) else None
    if figure:
        text = f"{key} = {value}"
        value = _parse_figure(figure, text, "mean", periods_per_year)
    else:
        value = checks.number(value, f"The view on {key}")
        text = f"{key} = {value:g}"
    return View(text, "mean", weights, 0, value, confidence)


def _parse_text(
    text: str, law: JointLaw, confidence: float, periods_per_year: float | None
) -> View:
    """Parse "left relation right @ confidence"."""
    relation = _find_relation(text, law.assets) if isinstance(text, str) else None
    ending = _RIGHT_SIDE.fullmatch(text, relation.end()) if relation else None
    if not relation or not ending:
        raise InputError(f"Cannot read the view {text!r}. Write it as {_EXAMPLES}.")
    statistic, portfolio, level = _split_statistic(text[: relation.start()])
    if (level is not None) != (statistic in _TAIL_STATISTICS):
        raise InputError(f"In {text!r}, var and es need a level, and only they: es(SPY, 0.95).")
    weights = _parse_sum(portfolio, law.assets)
    if ending["confidence"]:
        confidence = parse_number(ending["confidence"], ending["percent"])
    p = 1 - checks.confidence(float(level.replace("%", "e-2"))) if level else math.nan
    view = View(text, statistic, weights, _SIDES[relation[0][0]], 0.0, confidence, p)

    right = ending["right"].strip()
    names = tuple(map(str, law.assets))
    figure = FIGURE.fullmatch(right)
    if figure:
        on_figure = view._replace(value=_parse_figure(figure, text, statistic, periods_per_year))
        if not (right in names and _is_implausible(on_figure, law)):  # as "2330 >= 2317" is
            return on_figure
    if statistic == "mean" and (not right[:1].isdigit() or right.endswith(names)):  # "A >= B"
        return view._replace(weights=weights - _parse_sum(right, law.assets))
    raise InputError(f"The view {text!r} must end in a number. Write it as {_EXAMPLES}.")


def _find_relation(text: str, assets: pd.Index) -> re.Match[str] | None:
    """Find the first relation that is no part of an asset's name, as "=" is of "EURUSD=X"."""
    for name in sorted(filter(_RELATION.search, map(str, assets)), key=len, reverse=True):
        text = text.replace(name, "_" * len(name))
    return _RELATION.search(text, 1)


def _parse_figure(
    figure: re.Match[str], text: str, statistic: str, periods_per_year: float | None
) -> float:
    """Return a view's figure for one period."""
    value = parse_number(figure["number"], figure["percent"])
    if figure["year"]:
        value /= _annualization_factor(text, statistic, periods_per_year)
    return value


def _split_statistic(text: str) -> tuple[str, str, str | None]:
    """Split "es(A + B, 0.95)" into its statistic, portfolio and level. A bare sum is a mean."""
    call = _STATISTIC.fullmatch(text)
    if not call:
        return "mean", text, None
    return call["name"].lower(), call["portfolio"], call["level"]


def _annualization_factor(text: str, statistic: str, periods_per_year: float | None) -> float:
    """Return the ratio of a year's figure to a period's."""
    if statistic in _TAIL_STATISTICS:
        raise InputError(f"A tail does not scale with time. State {text!r} for one period.")
    if periods_per_year is None:
        raise InputError(f"The view {text!r} needs periods_per_year, such as 252 for daily rows.")
    periods = checks.positive(periods_per_year, "periods_per_year")
    return float(periods if statistic == "mean" else periods**0.5)


def _unit_weights(name: Any, assets: pd.Index) -> Array:
    """Return the weights of one unit of this asset."""
    if name not in assets:
        raise InputError(f"A view names {name!r}. Choose from {labels.listing(assets)}.")
    return np.asarray(assets.isin([name]), float)


def _parse_sum(text: str, assets: pd.Index) -> Array:
    """Return the weights of a sum such as "0.5 A + 0.5*B - BRK-B".

    A name may itself hold a plus or a minus, so the longest name that fits is taken.
    """
    positions = {str(name): i for i, name in enumerate(assets)}
    names = "|".join(map(re.escape, sorted(positions, key=len, reverse=True)))
    pattern = re.compile(rf"\s*([-+]?)\s*(?:({NUMBER})\s*[*\s]\s*)?({names})\s*(?=[-+]|$)")
    weights = np.zeros(len(assets))
    end = 0
    while end < len(text) or end == 0:  # an empty text is an error too
        term = pattern.match(text, end)
        if not term:
            raise InputError(
                f"Cannot read {text[end:].strip()!r} in a view. Write a sum such as "
                f"'0.5 A + 0.5 B - C', of {labels.listing(assets)}."
            )
        sign, size, name = term.groups()
        weights[positions[name]] += float(sign + (size or "1"))
        end = term.end()
    return weights


def _is_implausible(view: View, law: JointLaw) -> bool:
    """Return whether a mean that is stated without "%" lies far beyond all of the law's returns."""
    covariance = get_covariance(law)
    if view.statistic != "mean" or "%" in view.text.partition("@")[0] or covariance is None:
        return False
    undiversified = float(np.abs(view.weights) @ np.sqrt(covariance.diagonal()))
    move = abs(view.value - float(view.weights @ get_mean(law)))
    return move > _MAX_MEAN_MOVE * undiversified > 0


def _warn_if_doubtful(view: View, law: JointLaw, periods_per_year: float | None) -> None:
    """Warn of a year's figure that is given as a period's, and of a loss with the wrong sign."""
    covariance = get_covariance(law)
    if covariance is None:
        return
    volatility = math.sqrt(max(float(view.weights @ (covariance @ view.weights)), 0))
    looks_yearly = False
    if view.statistic == "mean":
        move = abs(view.value - float(view.weights @ get_mean(law)))
        yearly_move = move * (periods_per_year or 0)
        is_huge = yearly_move > _MAX_YEARLY_MOVE * float(np.abs(view.weights).sum())
        looks_yearly = move > volatility > 0 or is_huge
    elif view.statistic == "volatility":
        looks_yearly = view.value > _MAX_VOLATILITY_RATIO * volatility > 0
    if looks_yearly and not YEAR.search(view.text):
        warn(
            f"The view {view.text!r} is for one period, whose volatility is {volatility:.2%}. For "
            "a year's figure, write 'a year' after the number.",
            DoubtfulResultWarning,
        )
    if view.is_on_tail and view.value < 0:
        warn(f"A loss is positive, so {view.text!r} is about a gain.", DoubtfulResultWarning)
