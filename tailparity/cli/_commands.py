"""The subcommands and their options. The library is imported only once one of them runs."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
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
@o.expanded
def allocate(
    files: o.Files,
    model: o.Model,
    risk: o.Risk,
    rule: o.Rule,
    limits: o.Constraints,
    factors: o.Factors,
    data: o.Data,
    output_format: o.Format = "table",
) -> None:
    """Fit a law to a price file, and find weights: by default, those of equal risk shares."""
    with _reporting(output_format) as show:
        from tailparity.cli import _data, _job

        show(_job.Job(_data.read(files, data), data, model, risk, factors).allocate(rule, limits))


@app.command()
@o.expanded
def risk(
    files: o.Files,
    model: o.Model,
    risk: o.Risk,
    factors: o.Factors,
    data: o.Data,
    holding: o.Holdings = None,
    output_format: o.Format = "table",
) -> None:
    """Show the VaR and ES of your holdings, or of equal weights, and where the risk comes from."""
    with _reporting(output_format) as show:
        from tailparity.cli import _data, _job

        show(_job.Job(_data.read(files, data), data, model, risk, factors).assess(holding))


@app.command()
@o.expanded
def backtest(
    files: o.Files,
    options: o.Backtest,
    model: o.Model,
    risk: o.Risk,
    rule: o.Rule,
    limits: o.Constraints,
    data: o.Data,
    output_format: o.Format = "table",
) -> None:
    """Roll a rule through time against equal weights, or test a model's risk forecasts."""
    with _reporting(output_format) as show:
        from tailparity.cli import _backtest, _data

        returns = _data.read(files, data, gaps=True)
        show(_backtest.run(returns, options, data, model, risk, rule, limits))


_DEMO = o.Model("comfort-nig")


@app.command()
@o.expanded
def demo(risk: o.Risk, model: o.Model = _DEMO, output_format: o.Format = "table") -> None:
    """Allocate among the S&P 500, the NASDAQ and WTI crude, on daily data that is installed."""
    with _reporting(output_format) as show:
        from tailparity.cli._job import Job
        from tailparity.io._demo_data import demo_returns

        job = Job(demo_returns(), o.Data(), model, risk, o.Factors())
        show(job.allocate(o.Rule(), o.Constraints()))


@contextmanager
def _reporting(output_format: str) -> Iterator[Callable[[Any], None]]:
    """Give the printer. Warnings and mistakes go to standard error as single lines."""
    from tailparity.cli._output import plain, printer

    def tell(kind: str, message: object) -> None:
        typer.echo(f"{kind}: {plain(message)}", err=True)

    with warnings.catch_warnings():
        warnings.simplefilter("always", tp.TailparityWarning)
        warnings.showwarning = lambda message, *_, **__: tell("Warning", message)
        try:
            yield printer(output_format)
        except tp.TailparityError as error:
            tell("Error", error)
            raise typer.Exit(2 if isinstance(error, tp.InputError) else 1) from None
