"""The command's options, with their help."""

from typing import Annotated, Any

import typer


def _option(panel: str, text: str, *names: str, metavar: str | None = None) -> Any:
    return typer.Option(*names, help=text, metavar=metavar, rich_help_panel=panel)


Kind = Annotated[str, _option("Data", "What the files hold: prices, or simple returns.")]
Missing = Annotated[str, _option("Data", "For rows with gaps: raise or drop.")]
Holidays = Annotated[str, _option("Data", "For rows where no price moved: drop or keep.")]
Format = Annotated[str, typer.Option("--format", help="table or json.")]

Model = Annotated[
    str,
    _option(
        "Model",
        "A family (gaussian, t, nig, laplace, vg, hyperbolic, gh); comfort or comfort-FAMILY for "
        "GARCH; ica or ica-FAMILY for independent components; or empirical.",
    ),
]
Skew = Annotated[bool, _option("Model", "Estimate skew too.", "--skew")]
Volatility = Annotated[str | None, _option("Model", "For comfort: garch, gjr or constant.")]
Correlation = Annotated[str | None, _option("Model", "For comfort: ccc or dcc.")]
Innovations = Annotated[str | None, _option("Model", "For comfort: model or empirical.")]
TwoStep = Annotated[bool, _option("Model", "For comfort: fit each GARCH apart.", "--two-step")]
Horizon = Annotated[int, _option("Model", "For comfort: the number of periods to look ahead.")]
HalfLife = Annotated[float | None, _option("Model", "Rows over which a row's weight halves.")]
Shrinkage = Annotated[
    str | None, _option("Model", "Shrink correlations: ledoit-wolf, or a share from 0 to 1.")
]

Measure = Annotated[
    str,
    _option("Risk", "es, var, volatility, mad, worst, modified-var, modified-es or trimmed-es."),
]
Level = Annotated[float, _option("Risk", "The confidence of VaR and ES.")]
OuterLevel = Annotated[float | None, _option("Risk", "For trimmed-es: the level to stop at.")]
Bandwidth = Annotated[
    str | None, _option("Risk", "For var on scenarios: silverman, or a kernel's width.")
]
Centered = Annotated[bool, _option("Risk", "Leave mean returns out of the measure.", "--centered")]

Rule = Annotated[
    str,
    _option(
        "Rule", "parity, naive, equal, subset, subset-naive, min-risk, max-return or frontier."
    ),
]
Budget = Annotated[
    list[str] | None,
    _option("Rule", "A part of the risk, for every asset or every group.", metavar="NAME=SHARE"),
]
Short = Annotated[list[str] | None, _option("Rule", "For parity: a short.", metavar="NAME")]
Method = Annotated[str | None, _option("Rule", "For parity: auto, or least squares by f1 or f2.")]
MinReturn = Annotated[float | None, _option("Rule", "For min-risk: the least mean return.")]
MaxRisk = Annotated[float | None, _option("Rule", "For max-return: the most risk.")]
Points = Annotated[int | None, _option("Rule", "For frontier: the number of portfolios.")]
TargetRisk = Annotated[float | None, _option("Rule", "Scale to this risk, with the rest in cash.")]

Bound = Annotated[
    list[str] | None,
    _option("Constraints", "For all weights or for one; 'none' lifts it.", metavar="[NAME=]WEIGHT"),
]
Group = Annotated[list[str] | None, _option("Constraints", "Name a group.", metavar="NAME=A,B,...")]
GroupBound = Annotated[
    list[str] | None, _option("Constraints", "For a group's total weight.", metavar="NAME=WEIGHT")
]
Linear = Annotated[
    list[str] | None,
    _option("Constraints", "Coefficients, then <=, >= or == and a limit.", metavar="A=1,B=-2<=0.1"),
]
Holding = Annotated[
    list[str] | None,
    _option("Constraints", "A present weight; 0 if not given.", metavar="NAME=WEIGHT"),
]
MaxTurnover = Annotated[float | None, _option("Constraints", "The most to buy plus to sell.")]
TurnoverPenalty = Annotated[float, _option("Constraints", "The risk that a unit traded is worth.")]
