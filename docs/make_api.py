"""Print docs/api.md, from the signatures and docstrings of the public names."""

import inspect
import re
from itertools import groupby

import tailparity as tp
from tailparity import skfolio, testing

SECTIONS = {
    "distributions": "Laws",
    "estimators": "Estimators",
    "allocation": "Measures and rules",
    "book": "Books",
    "backtest": "Backtests",
    "io": "Files",
    "report": "Plots and reports",
    "skfolio": "In `tailparity.skfolio`",
    "testing": "In `tailparity.testing`",
    "_core": "Registration, errors and warnings",
}
RESULTS = """Allocation FactorAllocation FactorModel Frontier LookThrough Backtest RiskBacktest
BookReport"""


def call(name: str, function: object) -> str:
    """Without annotations."""
    parameters = inspect.signature(function).parameters.values()
    bare = [x.replace(annotation=x.empty) for x in parameters if x.name not in ("self", "cls")]
    text = str(inspect.Signature(bare))
    return name + text.replace(repr(tp.risk_budgeting), "risk_budgeting")


def members(kind: type) -> list[str]:
    """Those that this package defines."""
    own = [vars(base) for base in kind.__mro__ if base.__module__.startswith("tailparity")]
    names = {name for found in own for name in found if not name.startswith(("_", "set_"))}
    names -= {*getattr(kind, "__dataclass_fields__", ())}  # the signature shows them
    listed = re.search(r"Attributes\n-+\n(.*?)(\n\n|\Z)", inspect.getdoc(kind), flags=re.DOTALL)
    for line in re.findall(r"^(\w[\w, ]*) :", listed[1] if listed else "", flags=re.MULTILINE):
        names |= {*line.split(", ")}
    values = {name: getattr(kind, name, None) for name in sorted(names)}
    return [
        call(x, value) if inspect.isroutine(value) and callable(value) else x
        for x, value in values.items()
    ]


def entry(value: object) -> str:
    """One name."""
    name, is_class = value.__name__, inspect.isclass(value)
    made_for_you = name in RESULTS.split() or (is_class and issubclass(value, Exception))
    text = f"- **`{name if made_for_you else call(name, value)}`** {value.__doc__.splitlines()[0]}"
    if is_class and (found := members(value)):
        text += f"\n  Has `{'`, `'.join(found)}`."
    return text


def page() -> str:
    """The whole of it."""
    values = [getattr(module, name) for module in (tp, skfolio, testing) for name in module.__all__]

    def section(value: object) -> int:
        return [*SECTIONS].index(value.__module__.split(".")[1])

    parts = [
        "# API reference",
        "Each name is exported from `tailparity`. `help()` explains its parameters and members.\n"
        "`python docs/make_api.py > docs/api.md` writes this page.",
    ]
    for number, group in groupby(sorted(values, key=section), section):
        parts += [f"## {[*SECTIONS.values()][number]}", "\n".join(map(entry, group))]
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    print(page(), end="")
