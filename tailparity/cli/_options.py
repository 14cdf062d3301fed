"""The command's options, in groups that several subcommands share. Nothing heavy is imported."""

import inspect
import re
from collections.abc import Callable
from dataclasses import dataclass, fields, is_dataclass
from itertools import takewhile
from pathlib import Path
from typing import Annotated, Any, get_args

import typer
from typer.core import TyperCommand

# The options that are fractions, and so may be typed as 35%.
_FRACTION_FLAGS = {
    "--budget",
    "--lower",
    "--upper",
    "--group-lower",
    "--group-upper",
    "--max-turnover",
    "--net",
    "--max-gross",
    "--min-holding",
    "--band",
    "--trade-fraction",
    "--volatility-band",
    "--delisting-return",
    "--interval",
    "--warn-at",
}


def _help(text: str, metavar: str | None = None, *flags: str) -> Any:
    return typer.Option(*flags, help=text, metavar=metavar)


def _rewrite_percent(previous: str, word: str) -> str:
    """Rewrite 35% as the number 35e-2, where it is the value of one of the `_FRACTION_FLAGS`."""
    if previous in _FRACTION_FLAGS or word.partition("=")[0] in _FRACTION_FLAGS:
        return re.sub(r"(?<=\d)%$", "e-2", word)
    return word


class SectionedCommand(TyperCommand):
    """A subcommand whose plain help has a section for each group. Rich help is slow to start."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        """Refuse two values for an option that takes one, where the first would be dropped."""
        with_values = {
            flag: parameter
            for parameter in self.get_params(ctx)
            for flag in parameter.opts
            if flag.startswith("--") and not getattr(parameter, "is_flag", False)
        }
        first_values: dict[str, str | None] = {}
        words = takewhile(lambda word: word != "--", args)
        for word in words:
            flag, equals, attached = word.partition("=")
            if flag not in with_values:
                continue
            value = attached if equals else next(words, None)
            first = first_values.setdefault(flag, value)
            if value != first and not with_values[flag].multiple:
                ctx.fail(f"{flag} is given as {first} and as {value}. Run once for each.")
        return super().parse_args(ctx, [*map(_rewrite_percent, ["", *args], args)])

    def format_options(self, ctx: Any, formatter: Any) -> None:
        """Write each group of options under its title."""
        sections: dict[str, list[tuple[str, str]]] = {}
        for parameter in self.get_params(ctx):
            record = parameter.get_help_record(ctx)
            if record:
                title = getattr(parameter, "rich_help_panel", None) or "General"
                sections.setdefault(title, []).append(record)
        for title, records in sections.items():
            with formatter.section(title):
                formatter.write_dl(records)


def expand_groups(command: Callable[..., None]) -> Callable[..., None]:
    """Return a command with a flag for each field of its parameters that are dataclasses.

    Typer reads the flat signature, and the command still gets its groups. A group's default, if
    the command has one, sets the defaults of its flags.
    """
    parameters = inspect.signature(command).parameters
    groups = {name: x for name, x in parameters.items() if is_dataclass(x.annotation)}
    flat = [parameter for name, parameter in parameters.items() if name not in groups]
    for group in groups.values():
        for field in fields(group.annotation):
            _, typer_option = get_args(field.type)
            typer_option.rich_help_panel = group.annotation.__name__
            default = getattr(group.default, field.name, field.default)
            flat.append(
                inspect.Parameter(field.name, group.kind, default=default, annotation=field.type)
            )

    def run(**arguments: Any) -> None:
        values = {
            name: {field.name: arguments.pop(field.name) for field in fields(group.annotation)}
            for name, group in groups.items()
        }
        command(**arguments, **{name: x.annotation(**values[name]) for name, x in groups.items()})

    run.__name__ = command.__name__
    run.__doc__ = command.__doc__
    run.__signature__ = inspect.Signature([x.replace(kind=x.KEYWORD_ONLY) for x in flat])  # type: ignore[attr-defined]
    run.__annotations__ = {parameter.name: parameter.annotation for parameter in flat}
    return run


Files = Annotated[
    list[Path] | None,
    typer.Argument(
        metavar="FILE...", help="CSV, TSV, gzip, Excel or Parquet; - is standard input."
    ),
]
Holdings = Annotated[
    list[str] | None, _help("A weight or an amount of money; 0 if not given.", "NAME=AMOUNT")
]


@dataclass(frozen=True)
class Data:
    """How to read the files."""

    kind: Annotated[str, _help("auto, prices, returns, percent or log-returns.")] = "auto"
    assets: Annotated[str | None, _help("Keep only these.", "A,B,...")] = None
    start: Annotated[str | None, _help("The first date, month or year.", "DATE")] = None
    end: Annotated[str | None, _help("The last date, month or year.", "DATE")] = None
    resample: Annotated[str | None, _help("weekly, monthly, quarterly or yearly.")] = None
    log: Annotated[bool, _help("Work with log returns.", None, "--log")] = False
    dayfirst: Annotated[bool | None, _help("For 03/02/2025.", None, "--dayfirst/--monthfirst")] = (
        None
    )
    decimal: Annotated[str | None, _help("The decimal mark: . or ,")] = None
    encoding: Annotated[str | None, _help("The code page, such as cp1250.")] = None
    sheet: Annotated[str | None, _help("The name of a workbook's sheet.")] = None
    date_column: Annotated[str | None, _help("The column of the dates.", "TITLE|NUMBER")] = None
    id_column: Annotated[str | None, _help("The column of the tickers.", "TITLE|NUMBER")] = None
    value_column: Annotated[
        str | None, _help("The column of the prices or returns.", "TITLE|NUMBER")
    ] = None
    missing: Annotated[str, _help("For gaps: raise, drop the rows, or em to fit them.")] = "raise"
    holidays: Annotated[str, _help("For rows where no price moved: drop or keep.")] = "drop"


@dataclass(frozen=True)
class Model:
    """What to fit."""

    model: Annotated[
        str,
        _help(
            "filtered, the best forecast of risk; a family (gaussian, t, nig, laplace, vg, "
            "hyperbolic, gh); comfort or comfort-FAMILY for GARCH; ica or ica-FAMILY for "
            "independent components; or empirical."
        ),
    ] = "nig"
    skew: Annotated[bool, _help("Estimate skew too.", None, "--skew")] = False
    volatility: Annotated[str | None, _help("For comfort: garch, gjr or constant.")] = None
    correlation: Annotated[str | None, _help("For comfort: ccc or dcc.")] = None
    innovations: Annotated[str | None, _help("For comfort: model or empirical.")] = None
    two_step: Annotated[bool, _help("For comfort: fit each GARCH apart.", None, "--two-step")] = (
        False
    )
    horizon: Annotated[int, _help("The number of periods to look ahead.")] = 1
    mean: Annotated[
        list[str] | None,
        _help("fitted, sample, zero, or returns per period.", "WORD|[NAME=]RETURN"),
    ] = None
    half_life: Annotated[float | None, _help("Rows over which a row's weight halves.")] = None
    shrinkage: Annotated[str | None, _help("For correlations: ledoit-wolf, or 0 to 1.")] = None


@dataclass(frozen=True)
class Risk:
    """What to measure."""

    measure: Annotated[
        str,
        _help(
            "es, var, evar, volatility, semideviation, mad, worst, spectral, modified-var, "
            "modified-es, trimmed-es, or in a backtest drawdown."
        ),
    ] = "es"
    level: Annotated[float, _help("The confidence of VaR and ES.")] = 0.95
    outer_level: Annotated[float | None, _help("For trimmed-es: the level to stop at.")] = None
    spectrum: Annotated[
        list[str] | None, _help("For spectral: the weight of an ES.", "LEVEL=WEIGHT")
    ] = None
    bandwidth: Annotated[str | None, _help("For var on scenarios: silverman, or a width.")] = None
    centered: Annotated[bool, _help("Leave mean returns out.", None, "--centered")] = False


@dataclass(frozen=True)
class Rule:
    """How to choose the weights."""

    rule: Annotated[
        str,
        _help(
            "parity, naive, equal, subset, subset-naive, hierarchical, min-risk, max-return, "
            "max-ratio, max-utility, max-diversification, frontier, factor-parity or "
            "min-concentration."
        ),
    ] = "parity"
    budget: Annotated[
        list[str] | None, _help("A part of the risk, by asset, group or factor.", "NAME=SHARE")
    ] = None
    short: Annotated[list[str] | None, _help("For parity: a short position.", "NAME")] = None
    method: Annotated[str | None, _help("For parity: auto, or least squares by f1 or f2.")] = None
    min_return: Annotated[float | None, _help("For min-risk: the least mean return.")] = None
    max_risk: Annotated[float | None, _help("For max-return: the most risk.")] = None
    risk_free: Annotated[
        str | None, _help("For max-ratio: a period's rate, or '4% a year'.", "RATE")
    ] = None
    alpha: Annotated[
        list[str] | None, _help("For max-utility: a mean return, else 0.", "NAME=RETURN")
    ] = None
    linkage: Annotated[str | None, _help("For hierarchical: ward, single, average and so on.")] = (
        None
    )
    points: Annotated[int | None, _help("For frontier: the number of portfolios.")] = None
    index: Annotated[str | None, _help("For min-concentration: herfindahl, gini or entropy.")] = (
        None
    )
    target_risk: Annotated[float | None, _help("Then scale to this risk of one period.")] = None


@dataclass(frozen=True)
class Constraints:
    """The limits on the weights, as they were typed."""

    lower: Annotated[
        list[str] | None, _help("For all or one; 'none' lifts it.", "[NAME=]WEIGHT")
    ] = None
    upper: Annotated[list[str] | None, _help("For all weights or for one.", "[NAME=]WEIGHT")] = None
    group: Annotated[
        list[str] | None, _help("A group, or a file of assets and groups.", "NAME=A,B,...|FILE")
    ] = None
    group_lower: Annotated[list[str] | None, _help("A group's least weight.", "NAME=WEIGHT")] = None
    group_upper: Annotated[list[str] | None, _help("A group's most weight.", "NAME=WEIGHT")] = None
    linear: Annotated[
        list[str] | None, _help("Coefficients, then <=, >= or == and a limit.", "A=1,B=-2<=0.1")
    ] = None
    holding: Annotated[
        list[str] | None, _help("A present weight or amount, else 0.", "NAME=AMOUNT")
    ] = None
    cash: Annotated[float | None, _help("Money beside the holdings, which are then money too.")] = (
        None
    )
    max_turnover: Annotated[float | None, _help("The most to buy plus to sell, over wealth.")] = (
        None
    )
    turnover_penalty: Annotated[
        list[str] | None, _help("The cost of a unit traded; 0.001 is 10 bp.", "[NAME=]COST")
    ] = None
    holding_period: Annotated[float | None, _help("The periods to spread that cost over.")] = None
    net: Annotated[float | None, _help("The sum of the weights, if not 1; 0 is neutral.")] = None
    max_gross: Annotated[float | None, _help("The most that long plus short may be.")] = None
    yearly_volatility: Annotated[
        str | None, _help("Invest as much as gives this, within the limits.", "10%")
    ] = None
    benchmark: Annotated[list[str] | None, _help("An asset, or weights.", "NAME[=WEIGHT,...]")] = (
        None
    )
    max_tracking: Annotated[
        str | None, _help("A period's tracking error, or '3% a year'.", "VOLATILITY")
    ] = None
    max_assets: Annotated[int | None, _help("The most assets to hold.")] = None
    min_holding: Annotated[float | None, _help("The least weight of any that is held.")] = None


@dataclass(frozen=True)
class Views:
    """What the user believes."""

    view: Annotated[list[str] | None, _help("Such as 'SPY - TLT = 3% a year @ 0.8'.", "TEXT")] = (
        None
    )
    entropy_pooling: Annotated[
        bool,
        _help(
            "In place of Black-Litterman; it also takes views on risk.", None, "--entropy-pooling"
        ),
    ] = False
    market: Annotated[
        list[str] | None, _help("Start from the means that these imply.", "NAME=WEIGHT,...")
    ] = None
    risk_aversion: Annotated[float | None, _help("For max-utility; for --market, else 2.5.")] = None


@dataclass(frozen=True)
class Trading:
    """From what is held to orders."""

    positions: Annotated[
        Path | None, _help("A broker's export, in place of --holding.", "FILE")
    ] = None
    unit: Annotated[str | None, _help("That file's: money, shares, weights or percent.")] = None
    wealth: Annotated[float | None, _help("Its value, if it has weights.")] = None
    map: Annotated[list[str] | None, _help("A position's ticker, or cash.", "NAME=COLUMN")] = None
    leave_out: Annotated[list[str] | None, _help("A position to keep as it is.", "NAME")] = None
    row: Annotated[
        list[str] | None, _help("Read a line as position or cash, or skip it.", "LINE=WORD")
    ] = None
    multiplier: Annotated[
        list[str] | None, _help("From quantity times price to money.", "NAME=NUMBER")
    ] = None
    lot: Annotated[
        list[str] | None, _help("Shares in a lot; 0 for fractions.", "[NAME=]SHARES")
    ] = None
    cost_bps: Annotated[list[str] | None, _help("The cost of a trade.", "[NAME=]BPS")] = None
    trades: Annotated[Path | None, _help("Also write the orders here.", "FILE.csv")] = None


@dataclass(frozen=True)
class Factors:
    """The factors to split the risk by."""

    factors: Annotated[Path | None, _help("Regress on the factors in this file.", "FILE")] = None
    factor_kind: Annotated[str, _help("What that file holds, as for --kind.")] = "auto"
    pca: Annotated[int | None, _help("Use this many principal components.", "K")] = None


@dataclass(frozen=True)
class Backtest:
    """How to roll through time."""

    window: Annotated[int, _help("The rows in each fit.")] = 500
    step: Annotated[str, _help("Rows between trades, or weekly, monthly, quarterly, yearly.")] = (
        "21"
    )
    refit: Annotated[int | None, _help("Fit only at every so many trades.")] = None
    expanding: Annotated[bool, _help("Fit all earlier rows.", None, "--expanding")] = False
    cost_bps: Annotated[
        list[str] | None, _help("The cost of a trade, in basis points.", "[NAME=]BPS")
    ] = None
    cash_rate: Annotated[
        str | None,
        _help("A year's rate, a file of rates, or a fund among the prices.", "4%|FILE|NAME"),
    ] = None
    borrow_spread: Annotated[str | None, _help("What borrowing costs more, a year.", "RATE")] = None
    short_fee: Annotated[str | None, _help("What a short position costs, a year.", "RATE")] = None
    futures: Annotated[
        str | None, _help("Assets that take no cash, and earn on top of its rate.", "all|A,B,...")
    ] = None
    band: Annotated[float | None, _help("Trade only if a weight is off by this much.")] = None
    trade_fraction: Annotated[
        float | None, _help("Trade only this part of the way to the rule's weights.")
    ] = None
    volatility_band: Annotated[
        float | None, _help("Let the volatility stray from its target by this part of it.")
    ] = None
    risk_aversion: Annotated[float | None, _help("For --rule max-utility.")] = None
    lag: Annotated[int | None, _help("Rows between a signal and its trade.")] = None
    max_halt: Annotated[
        int | None, _help("Hold an asset through so many rows without a price.")
    ] = None
    delisting_return: Annotated[
        list[str] | None, _help("What it earns once it is given up.", "[NAME=]RETURN")
    ] = None
    forecasts: Annotated[
        bool, _help("Test the VaR and ES forecasts, refitting at each step.", None, "--forecasts")
    ] = False
    jobs: Annotated[int, _help("The number of workers; -1 for all cores.")] = 1
    checkpoint: Annotated[Path | None, _help("Keep finished work here, to resume.", "FOLDER")] = (
        None
    )


@dataclass(frozen=True)
class Positions:
    """What is held."""

    positions: Annotated[Path | None, _help("A broker's export, or a plain table.", "FILE")] = None
    unit: Annotated[str | None, _help("money, shares, weights or percent, if not stated.")] = None
    wealth: Annotated[float | None, _help("The book's value, for weights.")] = None
    currency: Annotated[str | None, _help("The book's, in which all figures are.", "CODE")] = None
    cash: Annotated[float | None, _help("Money beside that in the file.", "AMOUNT")] = None
    map: Annotated[
        list[str] | None,
        _help("A ticker or a proxy, or a file of such pairs.", "NAME=COLUMN[*BETA]"),
    ] = None
    leave_out: Annotated[list[str] | None, _help("A position or a currency.", "NAME")] = None
    group: Annotated[
        list[str] | None, _help("A sector, or a file of assets and sectors.", "NAME=A,B")
    ] = None
    benchmark: Annotated[str | None, _help("A column, or a file of holdings.", "NAME|FILE")] = None
    name_column: Annotated[str | None, _help("The column of the positions' names.", "TITLE")] = None
    size_column: Annotated[str | None, _help("The column of their sizes.", "TITLE")] = None
    row: Annotated[
        list[str] | None, _help("Read a line as position or cash, or skip it.", "LINE=WORD")
    ] = None
    multiplier: Annotated[
        list[str] | None, _help("From quantity times price to money.", "NAME=NUMBER")
    ] = None
    ledger: Annotated[
        bool, _help("Only show what becomes of each row of the file.", None, "--ledger")
    ] = False
    positions_decimal: Annotated[str | None, _help("The decimal mark of the positions.")] = None
    positions_encoding: Annotated[str | None, _help("The code page of the positions.")] = None
    positions_sheet: Annotated[str | None, _help("The sheet of the positions.")] = None


@dataclass(frozen=True)
class Market:
    """The market's data besides its prices."""

    fx: Annotated[
        list[str] | None, _help("Exchange rates, as of the ECB or FRED.", "[EURUSD=]FILE")
    ] = None
    curve: Annotated[
        list[str] | None, _help("Par yields, as of the US Treasury or FRED.", "[USD=]FILE")
    ] = None
    zero_curve: Annotated[list[str] | None, _help("Zero rates.", "[EUR=]FILE")] = None
    implied_vol: Annotated[
        list[str] | None, _help("Of an underlying, as Cboe's VIX is.", "[NAME=]FILE")
    ] = None
    price_currency: Annotated[
        list[str] | None,
        _help("Of prices that the positions do not state it for.", "NAME,...=CODE"),
    ] = None


@dataclass(frozen=True)
class Report:
    """What to report on a book."""

    model: Annotated[str, _help("Any model of the other subcommands.")] = "filtered"
    mean: Annotated[list[str] | None, _help("fitted, sample or zero.", "WORD|RETURN")] = None
    level: Annotated[list[float] | None, _help("By default 0.99 and 0.975.")] = None
    horizon: Annotated[list[int] | None, _help("In rows; by default 1 and 10.")] = None
    trade: Annotated[list[str] | None, _help("What if you buy, or sell.", "NAME=MONEY")] = None
    shock: Annotated[
        list[str] | None,
        _help(
            "Of assets, groups or factors; or USD=-10%, rates=100bp, vol=5pt.", "NAME=MOVE[,...]"
        ),
    ] = None
    replay: Annotated[list[str] | None, _help("A span of the past.", "FIRST:LAST")] = None
    stand_in: Annotated[
        list[str] | None, _help("For replays, where an asset has no prices.", "NAME=COLUMN")
    ] = None
    backtest: Annotated[int, _help("The last rows to test the VaR on; 0 for none.", "ROWS")] = 500
    window: Annotated[int | None, _help("Fit the last rows only; replays keep all.", "ROWS")] = None
    stressed: Annotated[
        str, _help("The stressed VaR's window: a crisis, a span or none.", "NAME|FIRST:LAST")
    ] = "worst year"
    workbook: Annotated[Path | None, _help("Also write all tables here.", "FILE.xlsx")] = None


@dataclass(frozen=True)
class Intervals:
    """How sure the figures are."""

    interval: Annotated[
        float | None, _help("Add confidence intervals at this level, such as 0.9.", "LEVEL")
    ] = None
    resamples: Annotated[int, _help("The number of refits behind them.")] = 200
    jobs: Annotated[int, _help("The number of workers; -1 for all cores.")] = 1


@dataclass(frozen=True)
class Daily:
    """Limits, and the record of each day's report."""

    name: Annotated[str | None, _help("The fund's, on its page and in the history.")] = None
    by: Annotated[
        str | None, _help("Report on each fund that this column names, and on all.", "COLUMN")
    ] = None
    limit: Annotated[
        list[str] | None,
        _help("As in 'var(0.99, 20) <= 20%'. A breach exits with 3.", "LIMIT|FILE"),
    ] = None
    warn_at: Annotated[float | None, _help("The share of a limit that warns: 80%.")] = None
    history: Annotated[
        Path | None, _help("Compare with the last date in this file, and add this one.", "FILE.db")
    ] = None
    actual_pnl: Annotated[
        Path | None, _help("Dates and P&L, to test the published VaR by.", "FILE")
    ] = None
    since: Annotated[
        str | None,
        _help("First fill the history from this date; --positions may have {date}.", "DATE"),
    ] = None


@dataclass(frozen=True)
class Saved:
    """Laws in files."""

    law: Annotated[
        Path | None, _help("Use this law; a filtered or COMFORT fit gets the later rows.", "FILE")
    ] = None
    save: Annotated[Path | None, _help("Write the fitted or updated law here.", "FILE")] = None


@dataclass(frozen=True)
class Output:
    """Where the result goes."""

    format: Annotated[str, _help("table, json or csv.")] = "table"
    report: Annotated[
        Path | None, _help("Also write a page with plots, or a workbook.", "FILE.html|.xlsx")
    ] = None
