"""The subcommands and their options. The library is imported only once one of them runs."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated

import typer

import tailparity as tp

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False)

Model = Annotated[str, typer.Option(help="gaussian, t, nig, laplace, vg, hyperbolic or gh.")]
Skew = Annotated[bool, typer.Option("--skew", help="Estimate skew too.")]
Measure = Annotated[str, typer.Option(help="The risk to share out: es, var or volatility.")]
Level = Annotated[float, typer.Option(help="The confidence of VaR and ES.")]
Centered = Annotated[
    bool, typer.Option("--centered", help="Leave mean returns out of the measure.")
]
Format = Annotated[str, typer.Option("--format", help="table or json.")]


def _print_version(asked: bool) -> None:
    if asked:
        typer.echo(f"tailparity {tp.__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Show the version.")
    ] = False,
) -> None:
    """Risk parity under heavy-tailed return models, with exact VaR and expected shortfall."""


@app.command()
def allocate(
    files: Annotated[
        list[Path],
        typer.Argument(
            metavar="FILE...", help="CSV: a header, dates as YYYY-MM-DD, then a column per asset."
        ),
    ],
    model: Model = "nig",
    skew: Skew = False,
    measure: Measure = "es",
    level: Level = 0.95,
    centered: Centered = False,
    budget: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME=SHARE", help="An asset's part of the risk; repeat it for every asset."
        ),
    ] = None,
    half_life: Annotated[
        float | None, typer.Option(help="Rows over which a row's weight in the fit halves.")
    ] = None,
    shrinkage: Annotated[
        str | None, typer.Option(help="Shrink correlations: ledoit-wolf, or a share from 0 to 1.")
    ] = None,
    kind: Annotated[
        str, typer.Option(help="What the files hold: prices, or simple returns.")
    ] = "prices",
    missing: Annotated[str, typer.Option(help="For rows with gaps: raise or drop.")] = "raise",
    holidays: Annotated[
        str, typer.Option(help="For rows where no price moved: drop or keep.")
    ] = "drop",
    output_format: Format = "table",
) -> None:
    """Fit a law to a price file, and find the weights that share its risk equally or by budget."""
    with _messages():
        from tailparity.cli import _job, _output

        show = _output.printer(output_format)
        job = _job.Job(model, skew, measure, level, centered, half_life, shrinkage, holidays)
        returns = _job.complete_rows(tp.read_returns(*files, kind=kind), missing)
        show(job.run(returns, _job.parse_budgets(budget)))


@app.command()
def demo(
    model: Model = "nig",
    skew: Skew = False,
    measure: Measure = "es",
    level: Level = 0.95,
    centered: Centered = False,
    output_format: Format = "table",
) -> None:
    """Allocate among the S&P 500, the NASDAQ and WTI crude, on daily data that is installed."""
    with _messages():
        from tailparity.cli import _job, _output
        from tailparity.io._demo_data import demo_returns

        show = _output.printer(output_format)
        show(_job.Job(model, skew, measure, level, centered).run(demo_returns()))


@contextmanager
def _messages() -> Iterator[None]:
    """Put warnings and a user's mistakes on standard error as single lines, with an exit code."""
    from tailparity.cli._output import plain

    def tell(kind: str, message: object) -> None:
        typer.echo(f"{kind}: {plain(message)}", err=True)

    with warnings.catch_warnings():
        warnings.simplefilter("always", tp.TailparityWarning)
        warnings.showwarning = lambda message, *_, **__: tell("Warning", message)
        try:
            yield
        except tp.TailparityError as error:
            tell("Error", error)
            raise typer.Exit(2 if isinstance(error, tp.InputError) else 1) from None
