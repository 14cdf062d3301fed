"""Which mean returns the command uses."""

from typing import Any

import pandas as pd

import tailparity as tp
from tailparity._core import checks
from tailparity._core.errors import warn
from tailparity._core.registry import takes
from tailparity.cli import _options
from tailparity.cli._entries import by_name, number_or_text
from tailparity.cli._registered import named
from tailparity.distributions import JointLaw, noted_sample_mean
from tailparity.estimators import Filtered, MarketFiltered


def given(entries: list[str] | None) -> str | float | dict[str, float] | None:
    """--mean, as an estimator takes it."""
    if not entries:
        return None
    if len(entries) > 1 or "=" in entries[0]:
        return by_name(entries, "--mean", "SPY=0.0003")
    value = number_or_text(entries[0])
    return (
        checks.choice(value, ("fitted", "sample", "zero"), "--mean")
        if isinstance(value, str)
        else value
    )


def label(mean: object) -> str:
    """For the report."""
    return "fitted" if mean is None else mean if isinstance(mean, str) else "given"


def drives_the_answer(model: _options.Model, rule: _options.Rule | None) -> bool:
    """Over a horizon, and wherever a rule aims at a return."""
    return model.horizon > 1 or (rule is not None and aims_at_a_return(rule))


def aims_at_a_return(rule: _options.Rule) -> bool:
    """As a frontier does."""
    aims = any(takes(named("rule", rule.rule), x) for x in ("max_risk", "min_returns", "risk_free"))
    return aims or rule.min_return is not None


def of_sample(
    source: JointLaw | Filtered, origin: dict[str, Any], returns: pd.DataFrame | None
) -> Any:
    """The mean of the fitted rows, or else of those at hand, or else None with a warning."""
    if isinstance(source, MarketFiltered) and "mean" not in origin:
        return source.distribution.mean()  # which leaves out bad ticks
    noted = noted_sample_mean(source.distribution if isinstance(source, Filtered) else source)
    if noted is not None:
        return noted
    if isinstance(source, Filtered):
        return source.returns.mean()
    if "sample_mean" in origin:
        return origin["sample_mean"]
    if returns is not None:
        return returns.mean()
    warn(
        "The saved law does not say what its sample averaged, so its own mean is used, which a "
        "heavy-tailed fit may put twice as high. Give the prices too, or set --mean.",
        tp.MeanWarning,
    )
    return None
