"""Options whose text holds names and numbers."""

from collections.abc import Iterable, Mapping

import tailparity as tp


def number_or_text(text: str) -> float | str:
    """A number if the text spells one."""
    try:
        return float(text)
    except ValueError:
        return text


def by_name(entries: list[str] | None, option: str, example: str = "SPY=0.25") -> dict[str, float]:
    """Numbers by name, from NAME=NUMBER."""
    values: dict[str, float] = {}
    for entry in entries or []:
        name, _, text = (part.strip() for part in entry.rpartition("="))
        value = number_or_text(text)
        if not name or isinstance(value, str) or name in values:
            remedy = "Give each name once" if name in values else "Give a name and a plain number"
            raise tp.InputError(
                f"Cannot use {option} {entry!r}. {remedy}, as in {option} {example}."
            )
        values[name] = value
    return values


def for_all_or_by_name(
    entries: list[str] | None, option: str, assets: Iterable[str], default: float
) -> float | dict[str, float]:
    """From [NAME=]NUMBER."""
    common = [x for x in entries or [] if not isinstance(number_or_text(x), str)]
    if len({*map(float, common)}) > 1:
        raise tp.InputError(f"{option} is given as {' and as '.join(common)}. Run once for each.")
    value = float(common[0]) if common else default
    named = by_name(
        [x for x in entries or [] if x not in common],
        option,
        "SPY=-0.3" if "return" in option else "SPY=5",
    )
    return dict.fromkeys(assets, value) | named if named else value


def flag_of(name: str) -> str:
    """An option as it is typed."""
    return f"--{name.replace('_', '-')}"


def refuse_stray(options: Mapping[str, object], needed: str) -> None:
    """Refuse options that were given but would have no effect."""
    for name, value in options.items():
        if value is not None and value is not False:
            raise tp.InputError(f"{flag_of(name)} needs {needed}. Use that, or drop it.")
