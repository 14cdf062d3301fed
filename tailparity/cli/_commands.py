"""The subcommands and their options. The library is imported only once one of them runs."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import fields
from pathlib import Path
from typing import Annotated, Any

import typer

import tailparity as tp
from tailparity.cli import _options as o

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False)


def _print_version(asked: bool) -> None:
    if asked:
        typer.echo(f"tailparity {tp.__version__}")
        raise typer.Exit


@app.callback()
def _common(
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
    model: o.Model = "nig",
    skew: o.Skew = False,
    volatility: o.Volatility = None,
    correlation: o.Correlation = None,
    innovations: o.Innovations = None,
    two_step: o.TwoStep = False,
    horizon: o.Horizon = 1,
    half_life: o.HalfLife = None,
    shrinkage: o.Shrinkage = None,
    measure: o.Measure = "es",
    level: o.Level = 0.95,
    outer_level: o.OuterLevel = None,
    bandwidth: o.Bandwidth = None,
    centered: o.Centered = False,
    rule: o.Rule = "parity",
    budget: o.Budget = None,
    short: o.Short = None,
    method: o.Method = None,
    min_return: o.MinReturn = None,
    max_risk: o.MaxRisk = None,
    points: o.Points = None,
    target_risk: o.TargetRisk = None,
    lower: o.Bound = None,
    upper: o.Bound = None,
    group: o.Group = None,
    group_lower: o.GroupBound = None,
    group_upper: o.GroupBound = None,
    linear: o.Linear = None,
    holding: o.Holding = None,
    max_turnover: o.MaxTurnover = None,
    turnover_penalty: o.TurnoverPenalty = 0,
    kind: o.Kind = "prices",
    missing: o.Missing = "raise",
    holidays: o.Holidays = "drop",
    output_format: o.Format = "table",
) -> None:
    """Fit a law to a price file, and find weights: by default, those of equal risk shares."""
    options = dict(locals())

    def read() -> Any:
        from tailparity.cli._job import complete_rows

        return complete_rows(tp.read_returns(*files, kind=kind), missing)

    _run(read, options)


@app.command()
def demo(
    model: o.Model = "comfort-nig",
    skew: o.Skew = False,
    volatility: o.Volatility = None,
    correlation: o.Correlation = None,
    innovations: o.Innovations = None,
    horizon: o.Horizon = 1,
    measure: o.Measure = "es",
    level: o.Level = 0.95,
    centered: o.Centered = False,
    output_format: o.Format = "table",
) -> None:
    """Allocate among the S&P 500, the NASDAQ and WTI crude, on daily data that is installed."""
    options = dict(locals())
    from tailparity.io._demo_data import demo_returns

    _run(demo_returns, options)


def _run(read: Callable[[], Any], options: dict[str, Any]) -> None:
    """Hand each part of the job the options that bear the names of its fields."""
    with _messages():
        from tailparity.cli import _job, _mandate, _model, _output

        show = _output.printer(options["output_format"])

        def build(part: Any) -> Any:
            return part(**{x.name: options[x.name] for x in fields(part) if x.name in options})

        show(build(_job.Job).run(read(), build(_model.Model), build(_mandate.Mandate)))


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
