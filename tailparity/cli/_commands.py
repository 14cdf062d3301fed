"""The subcommands and their options. The library is imported only once one of them runs."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import typer

import tailparity as tp
from tailparity.cli import _options as o

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
_BEST, _DEMO = o.Model("best"), o.Model("comfort-nig")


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


def _subcommand(function: Callable[..., None]) -> Callable[..., None]:
    return app.command(cls=o.Sectioned, no_args_is_help=function.__name__ != "demo")(
        o.expanded(function)
    )


@_subcommand
def book(
    held: o.Positions,
    wanted: o.Report,
    factors: o.Factors,
    data: o.Data,
    output: o.Output,
    files: o.Files = None,
) -> None:
    """Report on the risk of a broker's or a fund's positions: VaR, ES, stress and a backtest."""
    if output.report and output.report.suffix.lower() == ".xlsx" and not wanted.workbook:
        output, wanted = replace(output, report=None), replace(wanted, workbook=output.report)
    given: list[str] = []
    with _reporting(output, "Risk report", wanted.workbook, given) as show:
        from tailparity.cli import _book

        show(_book.run(files, held, wanted, factors, data, output, given))


@_subcommand
def fit(
    data: o.Data, saved: o.Saved, output: o.Output, model: o.Model = _BEST, files: o.Files = None
) -> None:
    """Rank the families on a price file, or fit the model that you name, and save the law."""
    with _reporting(output, "Fitted law", saved.save) as show:
        from tailparity.cli import _data, _job

        show(_job.Job(_data.read(files, data), data, model, saved, o.Risk(), o.Factors()).fit())


@_subcommand
def risk(
    model: o.Model,
    risk: o.Risk,
    views: o.Views,
    factors: o.Factors,
    data: o.Data,
    saved: o.Saved,
    output: o.Output,
    files: o.Files = None,
    holding: o.Holdings = None,
) -> None:
    """Show the VaR and ES of your holdings, or of equal weights, and where the risk comes from."""
    with _reporting(output, "Portfolio risk", saved.save) as show:
        from tailparity.cli import _data, _job

        job = _job.Job(_data.read(files, data), data, model, saved, risk, factors, None, views)
        show(job.assess(holding))


@_subcommand
def allocate(
    model: o.Model,
    risk: o.Risk,
    rule: o.Rule,
    limits: o.Constraints,
    views: o.Views,
    trading: o.Trading,
    factors: o.Factors,
    data: o.Data,
    saved: o.Saved,
    output: o.Output,
    files: o.Files = None,
) -> None:
    """Find weights and the trades to reach them: by default, those of equal risk shares."""
    with _reporting(output, "Allocation", saved.save, trades=trading.trades) as show:
        from tailparity.cli import _data, _job

        if files and trading != o.Trading():
            returns, prices = _data.read_with_prices(files, data)
        else:
            returns, prices = _data.read(files, data), None
        job = _job.Job(returns, data, model, saved, risk, factors, rule, views)
        show(job.allocate(rule, limits, trading, prices))


@_subcommand
def backtest(
    options: o.Backtest,
    model: o.Model,
    risk: o.Risk,
    rule: o.Rule,
    limits: o.Constraints,
    factors: o.Factors,
    data: o.Data,
    output: o.Output,
    files: o.Files = None,
) -> None:
    """Roll a rule through time against benchmarks, or test a model's risk forecasts."""
    with _reporting(output, "Backtest") as show:
        from tailparity.cli import _backtest

        show(
            _backtest.run(
                files, _backtest.Request(options, data, model, risk, rule, limits, factors)
            )
        )


@_subcommand
def demo(risk: o.Risk, output: o.Output, model: o.Model = _DEMO) -> None:
    """Allocate among the S&P 500, the NASDAQ and WTI crude, on daily data that is installed."""
    with _reporting(output, "Allocation") as show:
        from tailparity.cli._job import Job
        from tailparity.io import demo_returns

        job = Job(demo_returns(), o.Data(), model, o.Saved(), risk, o.Factors())
        show(job.allocate(o.Rule(), o.Constraints()))


@contextmanager
def _reporting(
    output: o.Output,
    title: str,
    save: Path | None = None,
    given: list[str] | None = None,
    trades: Path | None = None,
) -> Iterator[Callable[[Any], None]]:
    """Give the printer. Warnings and mistakes go to standard error, and warnings to `given`."""
    from tailparity.cli import _progress
    from tailparity.cli._output import plain, printer

    def tell(kind: str, message: object) -> None:
        typer.echo(f"{kind}: {plain(message)}", err=True)

    given = [] if given is None else given

    def note(message: object, *_: object, **__: object) -> None:
        if plain(message) not in given:
            given.append(plain(message))
            tell("Warning", message)

    with warnings.catch_warnings(), _progress.shown(partial(typer.echo, err=True)):
        warnings.simplefilter("always", tp.TailparityWarning)
        warnings.showwarning = note
        try:
            yield printer(output, save, title, given, trades)
        except KeyboardInterrupt:
            typer.echo("Interrupted.", err=True)
            raise typer.Exit(130) from None
        except MemoryError:
            tell("Error", "There is too little memory for this. Use fewer assets or rows.")
            raise typer.Exit(2) from None
        except tp.TailparityError as error:
            tell("Error", error)
            raise typer.Exit(2 if isinstance(error, tp.InputError) else 1) from None
