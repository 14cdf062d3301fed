"""From the options that limit the weights to `Constraints`."""

import math
import re
from dataclasses import replace
from typing import Any

import pandas as pd

import tailparity as tp
from tailparity._core import checks, labels
from tailparity.allocation import MOST_LEVERAGE
from tailparity.cli import _options, _rates
from tailparity.cli._entries import by_name, number_or_text, refuse_stray

_MOST_INVESTED = 2  # of wealth, for holdings that are weights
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


def amounts(entries: list[str] | None, assets: pd.Index, option: str = "--holding") -> pd.Series:
    """What the option gives, and 0 for the other assets."""
    given = by_name(entries, option)
    if unknown := [name for name in given if name not in assets]:
        raise tp.InputError(
            f"{option} names what is unknown: {labels.listing(unknown)}. Choose from "
            f"{labels.listing(assets)}."
        )
    return pd.Series(labels.vector(dict.fromkeys(assets, 0.0) | given, assets, option), assets)


def portfolio(entry: str, option: str, assets: pd.Index) -> pd.Series:
    """From one asset's name, or from NAME=WEIGHT,NAME=WEIGHT."""
    parts = [f"{entry}=1"] if entry in assets or "=" not in entry else entry.split(",")
    return amounts([re.sub("%$", "e-2", x.strip()) for x in parts], assets, option)


def benchmark(entry: str, assets: pd.Index) -> pd.Series:
    """Its weights."""
    weights = portfolio(entry, "--benchmark", assets)
    if weights.sum() > _MOST_INVESTED:
        raise tp.InputError(f"--benchmark {entry} sums to {weights.sum():g}. Give 0.6, or 60%.")
    return weights


def has_holdings(options: _options.Constraints) -> bool:
    """Whether there is something to trade from."""
    return bool(options.holding) or options.cash is not None


def refuse_idle_holdings(options: _options.Constraints) -> None:
    """For work that shows no trades, where holdings matter only to the turnover."""
    if options.max_turnover is None and not options.turnover_penalty:
        refuse_stray({"holding": options.holding, "cash": options.cash}, "--max-turnover here")


def holdings(options: _options.Constraints, assets: pd.Index) -> tuple[pd.Series, float]:
    """The present weights, and the wealth, which is 1 unless they were given as money."""
    held = amounts(options.holding, assets)
    net, gross = float(held.sum()), float(held.abs().sum())
    if options.cash is None and gross <= MOST_LEVERAGE:
        if abs(net) > _MOST_INVESTED:
            raise tp.InputError(
                f"The holdings sum to {net:g}, which is too much for weights. If they are money, "
                "say so with --cash 0."
            )
        return held, 1.0
    wealth = net + checks.number(options.cash or 0, "--cash")
    if wealth <= gross / MOST_LEVERAGE:
        raise tp.InputError(
            f"Holdings of {gross:,.2f}, long and short, rest on a wealth of {wealth:,.2f}. Give "
            "the rest of it as --cash."
        )
    return held / wealth, wealth


def require_fraction(value: float | None, option: str, most: float) -> None:
    """Refuse what must be a percentage or an amount of money."""
    if value is not None and most < value < math.inf:
        hint = (
            f"Did you mean {value / 100:g}?"
            if value <= 100 * max(most / 5, 1)
            else "Divide it by the wealth."
        )
        raise tp.InputError(f"{option} is a fraction of wealth, and {value:g} is too much. {hint}")


def constraints(
    options: _options.Constraints,
    assets: pd.Index,
    shorts: list[str],
    rolling: bool,
    periods: float | None,
) -> tp.Constraints | None:
    """None if nothing is limited. Shorts have no lower bound but one given by name."""
    if replace(options, group=None) == _options.Constraints():
        return None
    if not (has_holdings(options) or rolling) and (
        options.max_turnover is not None or options.turnover_penalty
    ):
        raise tp.InputError("Turnover needs the present weights, as in --holding SPY=0.6.")
    lower = _bounds(options.lower, "--lower", assets, -math.inf, 0, shorts)
    upper = _bounds(options.upper, "--upper", assets, math.inf, math.inf, [])
    group_upper = by_name(options.group_upper, "--group-upper", "tech=0.3")
    target = _rates.of_year(options.yearly_volatility, "--yearly-volatility")
    if target is not None and periods is None:
        raise tp.InputError("--yearly-volatility needs a file of prices with dates.")
    if options.benchmark and len(options.benchmark) > 1:
        raise tp.InputError("Tracking is of one --benchmark. Join its parts, as in A=0.6,B=0.4.")
    if target is not None and options.net:
        raise tp.InputError(
            "--yearly-volatility sets the net weight. Drop --net; --max-gross caps it."
        )
    net = 1 if options.net is None else options.net
    invested = max(net, 1) if target is None else options.max_gross or _MOST_INVESTED
    most = min(invested - sum(min(x, 0) for x in lower.values()), MOST_LEVERAGE)
    for name, value in (("--net", options.net), ("--max-gross", options.max_gross)):
        require_fraction(value, name, MOST_LEVERAGE)
    require_fraction(options.min_holding, "--min-holding", 0.999)
    for option, caps in (("--upper", upper), ("--group-upper", group_upper)):
        for cap in caps.values():
            require_fraction(cap, option, most)
    require_fraction(options.max_turnover, "--max-turnover", 2 * most)
    return tp.Constraints(
        lower,
        upper,
        groups=groups(options),
        group_lower=by_name(options.group_lower, "--group-lower", "tech=0.1") or None,
        group_upper=group_upper or None,
        linear=_linear(options.linear or []),
        holdings=holdings(options, assets)[0] if has_holdings(options) else None,
        max_turnover=options.max_turnover,
        turnover_penalty=options.turnover_penalty,
        budget=net,
        max_gross=options.max_gross,
        benchmark=benchmark(options.benchmark[0], assets) if options.benchmark else None,
        max_tracking=_rates.of_period(options.max_tracking, "--max-tracking", periods, 0.5),
        max_assets=options.max_assets,
        min_holding=options.min_holding,
        yearly_volatility=target,
        periods_per_year=None if target is None else periods,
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
