"""From the options that limit the weights to `Constraints`."""

import math
import re
from dataclasses import astuple, dataclass
from typing import Any

import pandas as pd

import tailparity as tp
from tailparity.cli._entries import by_name, number_or_text

_LINEAR = "'SPY=1,TLT=-2<=0.1'"


@dataclass(frozen=True)
class Mandate:
    """The options as they were typed."""

    lower: list[str] | None = None
    upper: list[str] | None = None
    group_lower: list[str] | None = None
    group_upper: list[str] | None = None
    linear: list[str] | None = None
    holding: list[str] | None = None
    max_turnover: float | None = None
    turnover_penalty: float = 0
    group: list[str] | None = None

    def groups(self) -> dict[str, list[str]]:
        """The assets in each group."""
        groups: dict[str, list[str]] = {}
        for entry in self.group or []:
            name, _, members = (part.strip() for part in entry.partition("="))
            if not (name and members) or name in groups:
                raise tp.InputError(
                    f"Cannot use --group {entry!r}. Give each once, as in --group tech=AAPL,MSFT."
                )
            groups[name] = [member.strip() for member in members.split(",")]
        return groups

    def constraints(self, assets: pd.Index, shorts: list[str]) -> tp.Constraints | None:
        """None if nothing is limited. Shorts have no lower bound but one given by name."""
        if astuple(self)[:-1] == astuple(Mandate())[:-1]:
            return None
        if not self.holding and (self.max_turnover is not None or self.turnover_penalty):
            raise tp.InputError("Turnover needs the present weights, as in --holding SPY=0.6.")
        holdings = by_name(self.holding, "--holding")
        return tp.Constraints(
            _bounds(self.lower, "--lower", assets, -math.inf, 0, shorts),
            _bounds(self.upper, "--upper", assets, math.inf, math.inf, []),
            groups=self.groups(),
            group_lower=by_name(self.group_lower, "--group-lower", "tech=0.1") or None,
            group_upper=by_name(self.group_upper, "--group-upper", "tech=0.3") or None,
            linear=_linear(self.linear or []),
            holdings=dict.fromkeys(assets, 0.0) | holdings if holdings else None,
            max_turnover=self.max_turnover,
            turnover_penalty=self.turnover_penalty,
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
