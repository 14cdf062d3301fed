"""The subcommands. The library is imported only once one of them runs, so that help is quick."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import tailparity as tp
from tailparity.cli import _options as options

if TYPE_CHECKING:
    from tailparity.cli._output import Writer

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
_BEST_FAMILY = options.Model("best")
_DEMO_MODEL = options.Model("comfort-nig")

# Exit codes.
_NO_SOLUTION = 1
_BAD_INPUT = 2
_BREACH = 3
_INTERRUPTED = 130


def _print_version(is_wanted: bool) -> None:
    if is_wanted:
        typer.echo(f"tailparity {tp.__version__}")
        raise typer.Exit


@app.callback()
def _take_common_options(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Show the version.")
    ] = False,
) -> None:
    """Risk parity under heavy-tailed return models, with exact VaR and expected shortfall."""


def _subcommand(function: Callable[..., None]) -> Callable[..., None]:
    """Register a function whose parameters are groups of options as a subcommand."""
    needs_arguments = function.__name__ != "demo"
    register = app.command(cls=options.SectionedCommand, no_args_is_help=needs_arguments)
    return register(options.expand_groups(function))


@_subcommand
def book(
    positions: options.Positions,
    market: options.Market,
    report: options.Report,
    daily: options.Daily,
    intervals: options.Intervals,
    factors: options.Factors,
    data: options.Data,
    output: options.Output,
    files: options.Files = None,
) -> None:
    """Report on the risk of a broker's or a fund's positions: VaR, ES, stress and a backtest."""
    paths = {"workbook": report.workbook, "history": daily.history}
    with _open_output(output, "Risk report", **paths) as writer:
        from tailparity.cli._book import BookOptions, report_on_book

        groups = BookOptions(positions, market, report, daily, intervals, factors, data)
        result = report_on_book(files, groups, writer.warnings)
        writer.write(result)
    if result.is_breach:
        typer.echo("A limit is breached.", err=True)
        raise typer.Exit(_BREACH)


@_subcommand
def fit(
    intervals: options.Intervals,
    data: options.Data,
    saved: options.Saved,
    output: options.Output,
    model: options.Model = _BEST_FAMILY,
    files: options.Files = None,
) -> None:
    """Rank the families on a price file, or fit the model that you name, and save the law."""
    with _open_output(output, "Fitted law", save=saved.save) as writer:
        from tailparity.cli._data import read_returns
        from tailparity.cli._fit import fit_model

        writer.write(fit_model(read_returns(files, data), data, model, saved, intervals))


@_subcommand
def risk(
    model: options.Model,
    risk: options.Risk,
    intervals: options.Intervals,
    views: options.Views,
    factors: options.Factors,
    data: options.Data,
    saved: options.Saved,
    output: options.Output,
    files: options.Files = None,
    holding: options.Holdings = None,
) -> None:
    """Show the VaR and ES of your holdings, or of equal weights, and where the risk comes from."""
    with _open_output(output, "Portfolio risk", save=saved.save) as writer:
        from tailparity.cli._data import read_returns
        from tailparity.cli._parsing import parse_named_numbers
        from tailparity.cli._portfolio import PortfolioRun

        returns = read_returns(files, data, parse_named_numbers(holding, "--holding"))
        run = PortfolioRun(returns, data, model, saved, risk, views, factors, intervals=intervals)
        writer.write(run.split_risk(holding))


@_subcommand
def allocate(
    model: options.Model,
    risk: options.Risk,
    rule: options.Rule,
    limits: options.Constraints,
    intervals: options.Intervals,
    views: options.Views,
    trading: options.Trading,
    factors: options.Factors,
    data: options.Data,
    saved: options.Saved,
    output: options.Output,
    files: options.Files = None,
) -> None:
    """Find weights and the trades to reach them: by default, those of equal risk shares."""
    with _open_output(output, "Allocation", save=saved.save, trades=trading.trades) as writer:
        from tailparity.cli._data import read_returns, read_returns_and_prices
        from tailparity.cli._portfolio import PortfolioRun

        returns: Any
        if files and trading != options.Trading():
            returns, prices = read_returns_and_prices(files, data)
        else:
            returns = read_returns(files, data)
            prices = None
        run = PortfolioRun(returns, data, model, saved, risk, views, factors, rule, intervals)
        writer.write(run.allocate(limits, trading, prices))


@_subcommand
def backtest(
    backtest: options.Backtest,
    model: options.Model,
    risk: options.Risk,
    rule: options.Rule,
    limits: options.Constraints,
    factors: options.Factors,
    data: options.Data,
    output: options.Output,
    files: options.Files = None,
) -> None:
    """Roll a rule through time against benchmarks, or test a model's risk forecasts."""
    with _open_output(output, "Backtest") as writer:
        from tailparity.cli._backtest import BacktestOptions, run_backtest

        groups = BacktestOptions(backtest, data, model, risk, rule, limits, factors)
        writer.write(run_backtest(files, groups))


@_subcommand
def demo(risk: options.Risk, output: options.Output, model: options.Model = _DEMO_MODEL) -> None:
    """Allocate among the S&P 500, the NASDAQ and WTI crude, on daily data that is installed."""
    with _open_output(output, "Allocation") as writer:
        from tailparity.cli._portfolio import PortfolioRun
        from tailparity.io import demo_returns

        run = PortfolioRun(
            demo_returns(),
            options.Data(),
            model,
            options.Saved(),
            risk,
            options.Views(),
            options.Factors(),
        )
        writer.write(run.allocate(options.Constraints(), options.Trading(), None))


@contextmanager
def _open_output(output: options.Output, title: str, **paths: Path | None) -> Iterator["Writer"]:
    """Give the writer of the result, and send progress, warnings and errors to standard error."""
    from tailparity._core.display import escape_controls
    from tailparity.cli._output import Writer, show_progress

    say = partial(typer.echo, err=True)
    given_warnings: list[str] = []

    def show_warning(message: object, *_: object, **__: object) -> None:
        text = escape_controls(message)
        if text not in given_warnings:
            given_warnings.append(text)
            say(f"Warning: {text}")

    with warnings.catch_warnings(), show_progress(say):
        warnings.simplefilter("always", tp.TailparityWarning)
        warnings.showwarning = show_warning
        try:
            yield Writer(output, title, given_warnings, **paths)
        except KeyboardInterrupt:
            say("Interrupted.")
            raise typer.Exit(_INTERRUPTED) from None
        except MemoryError:
            say("Error: There is too little memory for this. Use fewer assets or rows.")
            raise typer.Exit(_BAD_INPUT) from None
        except tp.TailparityError as error:
            lines = str(error).split("\n  ")  # an error may end in an indented table
            say("Error: " + "\n  ".join(map(escape_controls, lines)))
            is_bad_input = isinstance(error, tp.InputError)
            raise typer.Exit(_BAD_INPUT if is_bad_input else _NO_SOLUTION) from None
