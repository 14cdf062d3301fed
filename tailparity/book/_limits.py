"""Risk limits, such as ``var(0.99, 20) <= 20%``: their grammar, their checks and their status.

A limit is text that one regular expression takes apart. Nothing in it is ever run as code.
"""

import math
import os
import re
from collections.abc import Collection, Hashable, Iterable
from dataclasses import dataclass, replace
from difflib import get_close_matches
from typing import Any, Literal, TypeAlias

from tailparity._core import checks, labels
from tailparity._core.errors import InputError
from tailparity.io import read_lines

Status: TypeAlias = Literal["ok", "warning", "breach", "unknown"]
LimitsLike: TypeAlias = str | os.PathLike[str] | Iterable[Any] | None

BROKEN = "breach", "unknown"  # the statuses that count as a breach

ANY_POSITION = "any position"
ANY_GROUP = "any group"
ANY_SCENARIO = "any scenario"
GROUP_PREFIX = "group "

TAIL_MEASURES = "var", "es", "relative_var", "active_var", "active_es", "stressed_var"
_BENCHMARK_MEASURES = "relative_var", "active_var", "active_es", "tracking_error"
_HOLDING_MEASURES = "weight", "exposure", "risk_share"
_BARE_MEASURES = "tracking_error", "gross", "net"
_MEASURES = *TAIL_MEASURES, *_BARE_MEASURES, *_HOLDING_MEASURES, "stress"
# The measures that are ratios, each with the bare number from which percent was probably meant.
_RATIOS = {"relative_var": 10, "tracking_error": 1, "weight": 1, "risk_share": 1}
_SMALL_MONEY = 10  # a bare amount up to this is probably a fraction or a multiple of the value,
_LARGE_BOOK = 1000  # in a book whose gross size is above this

_SCALES = {"": 1, "%": 0.01, "k": 1e3, "m": 1e6, "bn": 1e9}
_NUMBER = r"(?:\d{1,3}(?:[,_]\d{3})+|\d+)(?:\.\d*)?(?:e[+-]?\d{1,2})?|\.\d+"
_GRAMMAR = re.compile(
    r"(?:(?P<fund>[^<>]+?)\s*:\s*)??(?P<measure>[a-z_]+)\s*(?:\((?P<arguments>.*)\))?\s*"
    rf"(?P<sign><=|>=|≤|≥)\s*(?P<bound>[+-]?(?:{_NUMBER}))\s*(?P<scale>%|k|m|bn|)"
    rf"(?:,?\s+warn(?:\s+at)?\s+(?P<warning>{_NUMBER})\s*%)?",
    re.IGNORECASE,
)
_LONGEST_LIMIT = 300  # letters
_EXAMPLES = "'var(0.99, 20) <= 20%', 'es(0.975, 1) <= 1500000' or 'weight(any position) <= 10%'"


@dataclass(frozen=True)
class Limit:
    """A parsed limit.

    Attributes
    ----------
    text : str
        As it was written, without its fund.
    fund : str or None
        The one fund that it applies to.
    measure : str
    level, horizon : float and int
        For the measures of a tail.
    subject : str
        A position, a group or a scenario.
    is_upper : bool
    bound : float
    is_fraction : bool
        Whether the bound is a ratio, or a fraction of the book's value. Otherwise it is money.
    warn_at : float
        The utilization from which it warns.
    may_be_absent : bool
        Whether its subject is known to exist, although this book may not hold it.
    """

    text: str
    fund: str | None
    measure: str
    is_upper: bool
    bound: float
    is_fraction: bool
    warn_at: float
    level: float = math.nan
    horizon: int = 0
    subject: str = ""
    may_be_absent: bool = False

    @property
    def is_ratio(self) -> bool:
        """Whether the measure has no unit. The others are money, or money over the value."""
        return self.measure in _RATIOS

    @property
    def is_over_value(self) -> bool:
        """Whether its figure is money divided by the book's value."""
        return self.measure == "weight" or (self.is_fraction and not self.is_ratio)

    @property
    def is_on_holding(self) -> bool:
        """Whether its subject is a position or a group."""
        return self.measure in _HOLDING_MEASURES

    def refuse(self, fault: str) -> InputError:
        """Return the error for a fault of this limit."""
        return InputError(f"The limit {self.text!r} {fault}")

    def judge(self, figure: float) -> tuple[float, Status]:
        """Return the utilization, which is 1 at the bound and more beyond it, and the status."""
        if math.isnan(figure):
            return math.nan, "unknown"
        sign = 1 if self.is_upper else -1
        figure *= sign
        bound = sign * self.bound
        is_breach = figure > bound and not math.isclose(figure, bound, rel_tol=1e-12)
        if bound > 0:
            utilization = max(figure / bound, 0)
        elif bound < 0 and figure < 0:  # a floor, which a larger figure uses less
            utilization = bound / figure
        else:
            utilization = math.inf if is_breach else 0.0
        if is_breach:
            return utilization, "breach"
        return utilization, "warning" if utilization >= self.warn_at else "ok"


def read_limits(given: LimitsLike, warn_at: float) -> list[Limit]:
    """Parse a limit, a file of limits, or a list of both."""
    if not 0 < checks.number(warn_at, "warn_at") <= 1:
        raise InputError(f"warn_at is {warn_at:g}. Give a fraction of the limit, such as 0.8.")
    entries = [given] if isinstance(given, str | os.PathLike) else given or []
    limits = []
    for entry in entries:
        if isinstance(entry, Limit):
            limits.append(entry)
        elif not isinstance(entry, str | os.PathLike):
            raise InputError(f"A limit is text such as {_EXAMPLES}, or a file of such lines.")
        elif isinstance(entry, str) and re.search("[<>=≤≥(]", entry) and not os.path.isfile(entry):
            limits.append(_parse(entry, warn_at))
        else:
            limits += _read_file(entry, warn_at)
    return limits


def _read_file(path: str | os.PathLike[str], warn_at: float) -> list[Limit]:
    if not os.path.exists(path):
        raise InputError(f"{os.fspath(path)} is no file, and no limit such as {_EXAMPLES}.")
    limits = []
    for number, line in enumerate(read_lines(path), 1):
        text = re.sub(r"(^|\s)#(\s.*|$)|^#.*", "", line).strip()
        if text and text.lower() not in ("limit", "limits"):
            try:
                limits.append(_parse(text, warn_at))
            except InputError as error:
                raise InputError(f"{os.fspath(path)}, line {number}: {error}") from None
    if not limits:
        raise InputError(f"{os.fspath(path)} has no limits. Write one to a line, as {_EXAMPLES}.")
    return limits


def _parse(text: str, warn_at: float) -> Limit:
    text = " ".join(text.split())
    match = _GRAMMAR.fullmatch(text) if len(text) <= _LONGEST_LIMIT else None
    if match is None:
        raise InputError(
            f"The limit {text[:80]!r} cannot be read. Write a measure, <= or >=, and a number with "
            f"a decimal point, as in {_EXAMPLES}."
        )
    scale = match["scale"].lower()
    limit = Limit(
        text=text[match.start("measure") :],
        fund=match["fund"],
        measure=match["measure"].lower(),
        is_upper=match["sign"] in ("<=", "≤"),
        bound=_read_number(match["bound"]) * _SCALES[scale],
        is_fraction=scale == "%" or match["measure"].lower() in _RATIOS,
        warn_at=_read_number(match["warning"]) / 100 if match["warning"] else warn_at,
    )
    try:
        checks.choice(limit.measure, _MEASURES, "measure", {"cvar": "es", "te": "tracking_error"})
        limit = _add_arguments(limit, (match["arguments"] or "").strip())
    except InputError as error:
        raise limit.refuse(f"cannot be used. {error}") from None
    if "," in match["bound"] and (scale or match["bound"].lstrip("+-").startswith("0")):
        raise limit.refuse("seems to have a decimal comma. Write a decimal point.")
    if not 0 < limit.warn_at <= 1:
        raise limit.refuse("must warn at a share of itself, as in 'warn at 90%'.")
    if limit.is_ratio and scale != "%" and abs(limit.bound) > _RATIOS[limit.measure]:
        remedy = " For money, limit the exposure." if limit.measure == "weight" else ""
        raise limit.refuse(f"is on a ratio, and probably in percent. Add the percent sign.{remedy}")
    is_loss = limit.measure in (*TAIL_MEASURES, "stress", "tracking_error")
    if is_loss and limit.bound <= 0:
        raise limit.refuse("is on a risk, which is a positive loss. Give a bound above 0.")
    if limit.measure == "stress" and not limit.is_upper:
        raise limit.refuse("is on a loss. Give the most that may be lost, after <=.")
    return limit


def _read_number(text: str) -> float:
    return float(text.replace(",", "").replace("_", ""))


def _add_arguments(limit: Limit, arguments: str) -> Limit:
    measure = limit.measure
    if measure in _BARE_MEASURES:
        if arguments:
            raise InputError(f"Write {measure} without brackets.")
        return limit
    if measure in TAIL_MEASURES:
        match = re.fullmatch(r"(\d*\.?\d+) ?(%?)(?: ?, ?(\d{1,9}))?", arguments)
        if match is None:
            raise InputError(f"Give a level and a horizon in rows, as in {measure}(0.99, 10).")
        level = checks.confidence(round(float(match[1]) * _SCALES[match[2]], 12))
        return replace(limit, level=level, horizon=checks.horizon(int(match[3] or 1)))
    wildcard = ANY_SCENARIO if measure == "stress" else ANY_POSITION
    subject = arguments.strip("'\"")
    if not subject:
        raise InputError(f"Say what it is of, as in {measure}(NAME) or {measure}({wildcard}).")
    if subject.lower() in ("*", wildcard, ANY_GROUP):
        subject = wildcard if subject == "*" else subject.lower()
    return replace(limit, subject=subject)


def select_limits(limits: list[Limit], fund: str, funds: Collection[str]) -> list[Limit]:
    """Return the limits of one fund. One that names none of `funds` would never be checked."""
    for limit in limits:
        if limit.fund is not None and find_name(limit.fund, funds) is None:
            raise limit.refuse(
                f"is for the fund {limit.fund}, and this run has {labels.listing(funds)}. Mend the "
                "name, or give the fund's by --name or --by."
            )
    return [
        replace(limit, fund=None)
        for limit in limits
        if limit.fund is None or find_name(limit.fund, funds) == fund
    ]


def find_name(subject: str, names: Iterable[Hashable]) -> Hashable | None:
    """Return the name that a limit's subject spells, whatever its case."""
    by_text = {labels.show(name): name for name in names}
    if subject in by_text:
        return by_text[subject]
    ticker = labels.normalize_ticker(subject)
    return next((x for x in by_text.values() if labels.normalize_ticker(x) == ticker), None)


def require_known(limit: Limit, names: Collection[Hashable], what: str) -> None:
    """Refuse a limit whose subject is not among these names, which would always be met."""
    subject = limit.subject
    if limit.may_be_absent or find_name(subject, names) is not None:
        return
    shown = [*dict.fromkeys(map(labels.show, names))]
    nearest = get_close_matches(subject, shown, n=1)
    hint = f"Did you mean {nearest[0]}?" if nearest else f"Choose from {labels.listing(shown)}."
    raise limit.refuse(f"names no {what}. {hint}")


def require_measurable(limit: Limit, value: float, gross: float, has_benchmark: bool) -> None:
    """Refuse a limit that this book cannot be measured against, or whose unit is doubtful."""
    if limit.measure in _BENCHMARK_MEASURES and not has_benchmark:
        raise limit.refuse("needs a reference portfolio. Give --benchmark, or Book(benchmark=).")
    if limit.is_over_value and not value > 0:
        raise limit.refuse("is a share of the book's value, which is none. Add the cash.")
    if not limit.is_fraction and 0 < abs(limit.bound) <= _SMALL_MONEY and gross > _LARGE_BOOK:
        raise limit.refuse(
            f"is {limit.bound:g} in money, which is probably not meant. For a share of the book's "
            "value, write it with a percent sign, as in 20%."
        )
