"""From the options that limit the weights to `Constraints`."""

import math
import re
from dataclasses import replace
from typing import Any

import pandas as pd

import tailparity as tp
from tailparity import _labels
from tailparity.allocation._allocation import MOST_LEVERAGE
from tailparity.cli import _options
from tailparity.cli._entries import by_name, number_or_text

_LINEAR = "'SPY=1,TLT=-2<=0.1'"


def groups(options: _options.Constraints) -> dict[str, list[str]]:
    """The assets in each group."""
    found: dict[str, list[str]] = {}
    for entry in options.group or []:
        name, _, members = (part.strip() for part in entry.partition("="))
        if not (name and members) or name in found:
            raise tp.InputError(
                f"Cannot use --group {entry!r}. Give each once, as in --group tech=AAPL,MSFT."
            )
        found[name] = [member.strip() for member in members.split(",")]
    return found


def holdings(options: _options.Constraints, assets: pd.Index) -> tuple[pd.Series, float]:
    """The present weights, and the wealth, which is 1 unless they were given as money."""
    given = dict.fromkeys(assets, 0.0) | by_name(options.holding, "--holding")
    amounts = _labels.vector(given, assets, "--holding")
    wealth = float(amounts.sum()) if amounts.sum() > MOST_LEVERAGE else 1.0
    return pd.Series(amounts / wealth, assets), wealth


def constraints(
    options: _options.Constraints, assets: pd.Index, shorts: list[str], rolling: bool
) -> tp.Constraints | None:
    """None if nothing is limited. Shorts have no lower bound but one given by name."""
    if replace(options, group=None) == _options.Constraints():
        return None
    if not (options.holding or rolling) and (
        options.max_turnover is not None or options.turnover_penalty
    ):
        raise tp.InputError("Turnover needs the present weights, as in --holding SPY=0.6.")
    return tp.Constraints(
        _bounds(options.lower, "--lower", assets, -math.inf, 0, shorts),
        _bounds(options.upper, "--upper", assets, math.inf, math.inf, []),
        groups=groups(options),
        group_lower=by_name(options.group_lower, "--group-lower", "tech=0.1") or None,
        group_upper=by_name(options.group_upper, "--group-upper", "tech=0.3") or None,
        linear=_linear(options.linear or []),
        holdings=holdings(options, assets)[0] if options.holding else None,
        max_turnover=options.max_turnover,
        turnover_penalty=options.turnover_penalty,
    )


def _bounds(
    entries: list[str] | None,
    option: str,
    assets: pd.Index,
    none: float,
    default: float,
    exempt: list[str],
) -> dict[str, float]:
    spelt = [re.sub(r"(^|=)\s*none$", rf"\g<1>{none}", entry) for entry in entries or []]
    common = [entry for entry in spelt if not isinstance(number_or_text(entry), str)]
    named = by_name([entry for entry in spelt if entry not in common[:1]], option)
    bound = float(common[0]) if common else default
    return dict.fromkeys(assets, bound) | dict.fromkeys(exempt * (bound >= 0), none) | named


def _linear(entries: list[str]) -> dict[str, Any]:
    """Limits on the same sum are joined into one range, which is named for the sum."""
    limits: dict[str, Any] = {}
    for entry in entries:
        parts = re.fullmatch(r"(.+)(<=|>=|==)(.+)", entry)
        if not parts or isinstance(limit := number_or_text(parts[3]), str):
            raise tp.InputError(f"Cannot use --linear {entry!r}. Write it as {_LINEAR}.")
        row = by_name(parts[1].split(","), "--linear", _LINEAR)
        name = " ".join(f"{value:+.15g} {asset}" for asset, value in row.items()).lstrip("+")
        _, lower, upper = limits.get(name, (row, -math.inf, math.inf))
        lower = lower if parts[2] == "<=" else max(lower, limit)
        limits[name] = row, lower, upper if parts[2] == ">=" else min(upper, limit)
    return limits
