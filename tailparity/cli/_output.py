"""A report as tables for people, or as JSON for programs."""

import json
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING

from rich import box
from rich.console import Console
from rich.table import Table

from tailparity import _checks, _labels

if TYPE_CHECKING:
    from tailparity.cli._job import Report


_MOST_LEVERAGE = 20  # holdings that sum to more are shown as money
_FIGURES = {
    "annual_return": ("Return a year", ".2%"),
    "annual_volatility": ("Volatility a year", ".2%"),
    "es": ("{} ES of a period", ".2%"),
    "max_drawdown": ("Greatest drawdown", ".2%"),
    "sharpe": ("Sharpe ratio", ".3f"),
    "sortino": ("Sortino ratio", ".3f"),
    "turnover": ("Turnover per trade", ".2%"),
    "effective_number": ("Effective number of assets", ".1f"),
    "breaches": ("Breaches", ".0f"),
    "breach_rate": ("Breach rate", ".2%"),
    "kupiec_p": ("p of that rate (Kupiec)", ".3f"),
    "independence_p": ("p of no clustering (Christoffersen)", ".3f"),
    "es_p": ("p of the ES (Du and Escanciano)", ".3f"),
    "traffic_light": ("Basel zone of the last 250 rows", "s"),
    "fz_score": ("Fissler-Ziegel score; lower is better", ".4f"),
    "failures": ("Failed windows", ".0f"),
}


def printer(output_format: str) -> Callable[["Report"], None]:
    """The function that prints a report in this format."""
    printers = {"table": _print_tables, "json": _print_json}
    return printers[_checks.choice(output_format, printers, "format")]


def plain(text: object) -> str:
    """Text with control characters spelt out, so that a name cannot drive the terminal."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in str(text))


def _print_json(report: "Report") -> None:
    print(json.dumps(report, indent=2))


def _print_tables(report: "Report") -> None:
    console = Console(markup=False, emoji=False, highlight=False)
    if "tested" in report:
        heading, *parts = _backtest(report)
    else:
        heading = _heading(report)
        parts = _frontier(report) if "frontier" in report else _portfolio(report)
    console.print(heading, soft_wrap=True)
    for part in parts:
        console.print()
        console.print(part, soft_wrap=isinstance(part, str))


def _data(data: "Report") -> str:
    span = f"{data['first']} to {data['last']}"
    return f"Data  {data['n_rows']} returns of {data['n_assets']} assets, {span}"


def _heading(report: "Report") -> str:
    fit, data = report["fit"], report["data"]
    facts = [_model(fit)]
    if "volatility" in fit:
        facts += [f"{fit['volatility']} volatility", f"{fit['correlation']} correlation"]
        facts += ["empirical innovations"] * (fit["innovations"] == "empirical")
        facts += ["in two steps"] * (fit["method"] == "two-step")
    facts += [f"shrinkage {fit['shrinkage']:.3g}"] if fit.get("shrinkage") else []
    facts += [f"on {fit['n_rows']} of the rows"] * (fit["n_rows"] != data["n_rows"])
    lines = [_data(data)]
    if "loglik" not in fit:
        return f"{lines[0]}\nFit   {', '.join(facts)}"
    shape = [
        f"{key} {fit[key]:.4g}" for key in ("lam", "chi", "psi", "dcc_a", "dcc_b") if key in fit
    ]
    criteria = f"log-likelihood {fit['loglik']:.2f}, AIC {fit['aic']:.2f}, BIC {fit['bic']:.2f}"
    lines += [f"Fit   {', '.join(facts)}, {'converged' if fit['converged'] else 'NOT converged'}"]
    return "\n      ".join(["\n".join(lines), *[", ".join(shape)] * bool(shape), criteria])


def _model(fit: "Report") -> str:
    return f"skewed {fit['model']}" if fit["skew"] else str(fit["model"])


def _measure(report: "Report", name: str) -> str:
    words = {"var": "VaR", "es": "ES", "mad": "MAD", "worst": "worst loss"}
    text = " ".join(words.get(word, word) for word in name.split("-"))
    return f"{100 * report['level']:.10g}% {text}" if name.endswith(("var", "es")) else text


def _risk(report: "Report") -> str:
    return "centered " * bool(report["centered"]) + _measure(report, report["measure"])


def _portfolio(report: "Report") -> list[Table | str]:
    money = report["cash"] is None and sum(map(abs, report["weights"].values())) > _MOST_LEVERAGE
    held, lost = (",.2f", ",.2f") if money else (".2%", ".4%")
    header = ["Asset", "Amount" if money else "Weight", f"Part of {_risk(report)}"]
    extra = [["Cash", f"{report['cash']:.2%}"]] if report["cash"] else []
    parts: list[Table | str] = [
        _split(header, report, {"weights": held, "contributions": lost}, extra)
    ]

    effective = [indices["effective_number"] for indices in report["concentration"].values()]
    notes = ["Effective number of assets: {:.2f} by weight, {:.2f} by risk".format(*effective)]
    notes += ["The budgets are not met."] * (report["budgets_met"] is False)
    notes += [f"Binding: {plain(_labels.listing(report['binding']))}"] * bool(report["binding"])
    parts.append("\n".join(notes))

    if factors := report.get("factors"):
        rest = factors["residual"] * (abs(factors["residual"]) > 1e-9 * abs(report["risk"])) + 0.0
        extra = [["Residual", "", format(rest, lost), f"{rest / report['risk']:.2%}"]]
        forms = {"exposures": ",.2f" if money else ".4f", "contributions": lost}
        parts.append(_split(["Factor", "Exposure", header[-1]], factors, forms, extra))
        parts += ["The factors' budgets are only approached."] * (factors["budgets_met"] is False)

    laws = {_model(report["fit"]): report["fitted"], "gaussian": report["gaussian"]}
    by_law = [
        [_measure(report, x), *(format(law[x], lost) for law in laws.values())]
        for x in ("var", "es")
    ]
    span = "one period" if report["horizon"] == 1 else f"{report['horizon']} periods"
    return [*parts, _table([f"Loss in {span}", *laws], by_law)]


def _split(
    header: list[str], part: "Report", forms: dict[str, str], extra: list[list[str]]
) -> Table:
    """Risk by asset or by factor, with the budgets if they were missed."""
    missed = part["budgets_met"] is False
    forms = forms | {"shares": ".2%"} | ({"budgets": ".2%"} if missed else {})
    rows = [
        [x, *(format(part[key][x], form) for key, form in forms.items())] for x in part["shares"]
    ]
    totals = [
        "" if key == "exposures" else format(sum(part[key].values()), form)
        for key, form in forms.items()
    ]
    return _table([*header, "Risk share", *["Budget"] * missed], rows, [["Total", *totals], *extra])


def _frontier(report: "Report") -> list[Table | str]:
    """A row per portfolio, with its weights in words so that any number of assets fits."""
    table = _table(["Point", "Mean return", _risk(report)])
    table.add_column("Largest weights", overflow="fold")
    for number, point in enumerate(report["frontier"]):
        held = sorted(point["weights"].items(), key=lambda pair: -abs(pair[1]))
        largest = _labels.listing((f"{w:.1%} {name}" for name, w in held if abs(w) > 5e-4), most=4)
        figures = f"{point['expected_return']:.4%}", f"{point['risk']:.4%}"
        table.add_row(str(number), *figures, plain(largest))
    return [table]


def _backtest(report: "Report") -> list[Table | str]:
    tested, level = report["tested"], f"{100 * report['level']:.10g}%"
    heading = (
        f"Test  {report['model']}, {tested['n_rows']} rows, {tested['first']} to {tested['last']}"
    )
    columns = report.get("performance") or {f"{level} VaR and ES": report["forecasts"]}
    rows = [
        [
            label.format(level),
            *("-" if x[key] is None else format(x[key], form) for x in columns.values()),
        ]
        for key, (label, form) in _FIGURES.items()
        if all(key in figures for figures in columns.values())
    ]
    notes = [
        f"{kind} given {count} times; the library lists each"
        for kind, count in report["warnings"].items()
    ]
    return [
        f"{_data(report['data'])}\n{heading}",
        _table(["", *columns], rows),
        *["\n".join(notes)] * bool(notes),
    ]


def _table(header: list[str], *sections: Iterable[list[str]]) -> Table:
    table = Table(box=box.HORIZONTALS, show_edge=False, pad_edge=False)
    table.add_column(header[0], overflow="fold")
    for name in header[1:]:
        table.add_column(name, justify="right", no_wrap=True)
    for rows in sections:
        for name, *figures in rows:
            table.add_row(plain(name), *figures)
        table.add_section()
    return table
