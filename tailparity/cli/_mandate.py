"""From the options that limit the weights, or state the present holdings, to `Constraints`."""

import math
import re
import sys
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

import tailparity as tp
from tailparity._core import checks
from tailparity._core.display import escape_controls
from tailparity.allocation import MAX_LEVERAGE, list_members
from tailparity.cli import _options
from tailparity.cli._parsing import (
    is_number,
    parse_amounts,
    parse_by_asset,
    parse_named_numbers,
    parse_period_figure,
    parse_portfolio,
    parse_yearly_figure,
    refuse_unused,
)
from tailparity.io import read_groups

_MAX_NET_WEIGHT = 2  # weights that sum to more are probably percentages or money
ALMOST_ALL = 0.999  # of wealth; the limit of an option that must be below 1
_LINEAR_EXAMPLE = "'SPY=1,TLT=-2<=0.1'"


def parse_groups(options: _options.Constraints, assets: pd.Index) -> dict[str, list[str]]:
    """Parse --group, which is NAME=A,B or a file of assets and groups, into each group's assets."""
    groups: dict[str, list[str]] = {}
    for entry in options.group or []:
        if Path(entry).is_file():
            by_asset = read_groups(entry, assets)
            print(escape_controls(f"Read groups from {by_asset.name} of {entry}"), file=sys.stderr)
            found = list_members(by_asset[by_asset.index.isin(assets)], assets)
        else:
            name, _, members = (part.strip() for part in entry.partition("="))
            found = {name: [x.strip() for x in members.split(",")]} if name and members else {}
        if not found or found.keys() & groups.keys():
            raise tp.InputError(
                f"Cannot use --group {entry!r}. Give each once, as in --group tech=AAPL,MSFT, or "
                "give a file of assets and their groups."
            )
        groups |= found
    return groups


def parse_benchmark(entry: str, assets: pd.Index) -> pd.Series:
    """Parse --benchmark into weights."""
    weights = parse_portfolio(entry, "--benchmark", assets)
    if weights.sum() > _MAX_NET_WEIGHT:
        raise tp.InputError(f"--benchmark {entry} sums to {weights.sum():g}. Give 0.6, or 60%.")
    return weights


def has_holdings(options: _options.Constraints) -> bool:
    """Tell whether the options state anything to trade from."""
    return bool(options.holding) or options.cash is not None


def has_costs(options: _options.Constraints) -> bool:
    """Tell whether the options give any asset a penalty on turnover other than 0."""
    costs = [entry.rpartition("=")[2] for entry in options.turnover_penalty or []]
    return any(not is_number(cost) or float(cost) for cost in costs)


def has_turnover_terms(options: _options.Constraints) -> bool:
    """Tell whether the options limit or penalize turnover."""
    return options.max_turnover is not None or has_costs(options)


def refuse_idle_holdings(options: _options.Constraints) -> None:
    """Refuse holdings where no trades are shown, unless they matter to the turnover."""
    if not has_turnover_terms(options):
        refuse_unused({"holding": options.holding, "cash": options.cash}, "--max-turnover here")


def parse_holdings(
    options: _options.Constraints, assets: pd.Index
) -> tuple[pd.Series, float | None]:
    """Parse --holding and --cash into weights, and the wealth if they were given as money."""
    held = parse_amounts(options.holding, assets)
    net = float(held.sum())
    gross = float(held.abs().sum())
    if options.cash is None and gross <= MAX_LEVERAGE:
        if abs(net) > _MAX_NET_WEIGHT:
            raise tp.InputError(
                f"The holdings sum to {net:g}, which is too much for weights. If they are money, "
                "say so with --cash 0."
            )
        return held, None
    wealth = net + checks.number(options.cash or 0, "--cash")
    if wealth <= gross / MAX_LEVERAGE:
        raise tp.InputError(
            f"Holdings of {gross:,.2f}, long and short, rest on a wealth of {wealth:,.2f}. Give "
            "the rest of it as --cash."
        )
    return held / wealth, wealth


def require_fraction(value: float | None, option: str, highest: float) -> None:
    """Refuse a fraction of wealth that is so high that it must be a percentage, or money."""
    if value is None or not highest < value < math.inf:
        return
    could_be_percent = value <= 100 * max(highest / 5, 1)
    hint = f"Did you mean {value / 100:g}?" if could_be_percent else "Divide it by the wealth."
    raise tp.InputError(f"{option} is a fraction of wealth, and {value:g} is too much. {hint}")


def build_constraints(
    options: _options.Constraints,
    assets: pd.Index,
    groups: dict[str, list[str]],
    shorts: list[str],
    periods_per_year: float | None,
    *,
    in_backtest: bool,
) -> tp.Constraints | None:
    """Build the constraints, or return None if nothing is limited.

    The `shorts` have no lower bound, unless one is given by name. A backtest supplies its own
    holdings.
    """
    if not has_costs(options):
        options = replace(options, turnover_penalty=None)
    if replace(options, group=None) == _options.Constraints():
        return None
    if has_turnover_terms(options) and not (has_holdings(options) or in_backtest):
        raise tp.InputError("Turnover needs the present weights, as in --holding SPY=0.6.")
    if not options.turnover_penalty:
        refuse_unused({"holding_period": options.holding_period}, "--turnover-penalty")
    lower = _parse_bounds(options.lower, "--lower", assets, 0, -math.inf, exempt=shorts)
    upper = _parse_bounds(options.upper, "--upper", assets, math.inf, math.inf, exempt=[])
    group_upper = parse_named_numbers(options.group_upper, "--group-upper", "tech=0.3")
    volatility = parse_yearly_figure(options.yearly_volatility, "--yearly-volatility")
    if volatility is not None and periods_per_year is None:
        raise tp.InputError("--yearly-volatility needs a file of prices with dates.")
    if options.benchmark and len(options.benchmark) > 1:
        raise tp.InputError("Tracking is of one --benchmark. Join its parts, as in A=0.6,B=0.4.")
    if volatility is not None and options.net:
        raise tp.InputError(
            "--yearly-volatility sets the net weight. Drop --net; --max-gross caps it."
        )
    net = 1 if options.net is None else options.net

    invested = max(net, 1) if volatility is None else options.max_gross or _MAX_NET_WEIGHT
    most_short = -sum(min(bound, 0) for bound in lower.values())
    most_long = min(invested + most_short, MAX_LEVERAGE)
    require_fraction(options.net, "--net", MAX_LEVERAGE)
    require_fraction(options.max_gross, "--max-gross", MAX_LEVERAGE)
    require_fraction(options.min_holding, "--min-holding", ALMOST_ALL)
    for option, caps in (("--upper", upper), ("--group-upper", group_upper)):
        for cap in caps.values():
            require_fraction(cap, option, most_long)
    require_fraction(options.max_turnover, "--max-turnover", 2 * most_long)

    return tp.Constraints(
        lower,
        upper,
        groups=groups,
        group_lower=parse_named_numbers(options.group_lower, "--group-lower", "tech=0.1") or None,
        group_upper=group_upper or None,
        linear=_parse_linear(options.linear or []),
        holdings=parse_holdings(options, assets)[0] if has_holdings(options) else None,
        max_turnover=options.max_turnover,
        turnover_penalty=parse_by_asset(
            options.turnover_penalty, "--turnover-penalty", assets, 0.0, "SPY=0.001"
        ),
        holding_period=options.holding_period,
        budget=net,
        max_gross=options.max_gross,
        benchmark=parse_benchmark(options.benchmark[0], assets) if options.benchmark else None,
        max_tracking=parse_period_figure(
            options.max_tracking, "--max-tracking", periods_per_year, is_volatility=True
        ),
        max_assets=options.max_assets,
        min_holding=options.min_holding,
        yearly_volatility=volatility,
        periods_per_year=None if volatility is None else periods_per_year,
    )


def _parse_bounds(
    entries: list[str] | None,
    option: str,
    assets: pd.Index,
    default: float,
    unbounded: float,
    exempt: list[str],
) -> dict[str, float]:
    """Parse [NAME=]WEIGHT, where "none" is `unbounded`. The `exempt` may always be short."""
    entries = [re.sub(r"(^|=)\s*none$", rf"\g<1>{unbounded}", entry) for entry in entries or []]
    bare = next(filter(is_number, entries), None)
    common = default if bare is None else float(bare)
    bounds = dict.fromkeys(assets, common)
    if common >= 0:
        bounds |= dict.fromkeys(exempt, unbounded)
    return bounds | parse_named_numbers([entry for entry in entries if entry != bare], option)


def _parse_linear(entries: list[str]) -> dict[str, Any]:
    """Parse --linear. Limits on the same sum are joined into one range, named for that sum."""
    ranges: dict[str, Any] = {}
    for entry in entries:
        match = re.fullmatch(r"(.+)(<=|>=|==)(.+)", entry)
        if match is None or not is_number(match[3]):
            raise tp.InputError(f"Cannot use --linear {entry!r}. Write it as {_LINEAR_EXAMPLE}.")
        terms, relation, limit = match.groups()
        coefficients = parse_named_numbers(terms.split(","), "--linear", _LINEAR_EXAMPLE)
        name = " ".join(f"{x:+.15g} {asset}" for asset, x in coefficients.items()).lstrip("+")
        _, lower, upper = ranges.get(name, (coefficients, -math.inf, math.inf))
        if relation != "<=":
            lower = max(lower, float(limit))
        if relation != ">=":
            upper = min(upper, float(limit))
        ranges[name] = coefficients, lower, upper
    return ranges
