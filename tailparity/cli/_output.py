"""A report as tables for people, or as JSON for programs."""

import json
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING

from rich import box
from rich.console import Console
from rich.table import Table

from tailparity import _checks

if TYPE_CHECKING:
    from tailparity.cli._job import Report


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
    fit, data, weights = report["fit"], report["data"], report["weights"]
    model = f"skewed {fit['family']}" if fit["skew"] else fit["family"]
    level = f"{100 * report['level']:.10g}%"
    tails = {"var": f"{level} VaR", "es": f"{level} ES"}
    measure = tails.get(report["measure"], report["measure"])
    measure = f"centered {measure}" if report["centered"] else measure
    shape = "".join(f", {key} {fit[key]:.4g}" for key in ("lam", "chi", "psi") if key in fit)
    shape += f", shrinkage {fit['shrinkage']:.3g}" if fit["shrinkage"] else ""
    shape += f", on {fit['n_rows']} of the rows" if fit["n_rows"] != data["n_rows"] else ""
    span = f"{data['first']} to {data['last']}"
    ending = "converged" if fit["converged"] else "NOT converged"

    by_asset = [
        [
            name,
            f"{weight:.2%}",
            f"{report['contributions'][name]:.4%}",
            f"{report['shares'][name]:.2%}",
        ]
        for name, weight in weights.items()
    ]
    total = ["Total", f"{sum(weights.values()):.2%}", f"{report['risk']:.4%}", "100.00%"]
    laws = {model: report["fitted"], "gaussian": report["gaussian"]}
    by_law = [[name, *(f"{law[key]:.4%}" for law in laws.values())] for key, name in tails.items()]

    console = Console(markup=False, emoji=False, highlight=False)
    lines = (
        f"Data  {data['n_rows']} returns of {len(weights)} assets, {span}",
        f"Fit   {model}{shape}, {ending}",
        f"      log-likelihood {fit['loglik']:.2f}, AIC {fit['aic']:.2f}, BIC {fit['bic']:.2f}",
    )
    console.print("\n".join(lines), soft_wrap=True)
    console.print()
    console.print(
        _table(["Asset", "Weight", f"Part of {measure}", "Risk share"], by_asset, [total])
    )
    console.print()
    console.print(_table(["Loss in one period", *laws], by_law))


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
