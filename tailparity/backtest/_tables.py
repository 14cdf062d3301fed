"""The table of a backtest's figures, which the terminal and the page both show."""

from collections.abc import Mapping
from typing import Any

from tailparity._core.document import Row, Table, format_level, make_cell

# By key: the row's title, and its format. {span} says whether the figure is annualized.
_FIGURES = {
    "annual_return": ("Return, {span}", ".2%"),
    "annual_volatility": ("Volatility, {span}", ".2%"),
    "es": ("{level} ES of one period", ".2%"),
    "max_drawdown": ("Maximum drawdown", ".2%"),
    "sharpe": ("Sharpe ratio", ".3f"),
    "sortino": ("Sortino ratio", ".3f"),
    "turnover": ("Turnover per rebalance", ".2%"),
    "effective_number": ("Effective number of assets", ".1f"),
    "n_rows": ("Periods", ",.0f"),
    "breaches": ("Breaches", ".0f"),
    "breach_rate": ("Breach rate", ".2%"),
    "kupiec_p": ("Coverage test, p-value (Kupiec)", ".3f"),
    "independence_p": ("Independence test, p-value (Christoffersen)", ".3f"),
    "es_p": ("ES test, p-value (Du and Escanciano)", ".3f"),
    "mcneil_frey_p": ("Depth of breaches, p-value (McNeil and Frey)", ".3f"),
    "acerbi_szekely_p": ("Tail losses, p-value (Acerbi and Szekely)", ".3f"),
    "e_test_p": ("Sequential ES test, p-value (Wang, Wang and Ziegel)", ".3f"),
    "tail_loss_ratio": ("Tail losses, realized over forecast", ".2f"),
    "traffic_light": ("Basel traffic light, last 250 at most", "s"),
    "fz_score": ("Fissler-Ziegel score; lower is better", ".4f"),
    "failures": ("Failed windows", ".0f"),
    "idle_rows": ("First rows in cash", ".0f"),
    "active_return": ("Active return, {span}", ".2%"),
    "tracking_error": ("Tracking error, {span}", ".2%"),
    "information_ratio": ("Information ratio", ".2f"),
    "beta": ("Beta", ".2f"),
    "difference": ("Sharpe ratio, less the benchmark's", ".2f"),
    "lower": ("Its 95% interval, from", ".2f"),
    "upper": ("Its 95% interval, to", ".2f"),
}


def tabulate_figures(
    columns: Mapping[Any, Mapping[Any, Any]], level: float, *, is_dated: bool, corner: str = ""
) -> Table:
    """Return a column for each strategy, and a row for each known figure that all of them have.

    `level` is that of the ES. Returns and volatilities are annualized only if the rows are dated.
    """
    span = "annualized" if is_dated else "not annualized"
    rows: list[Row] = []
    for key, (title, spec) in _FIGURES.items():
        if not all(key in figures for figures in columns.values()):
            continue
        values = [figures[key] for figures in columns.values()]
        if key != "idle_rows" or any(values):
            title = title.format(level=format_level(level), span=span)
            rows.append([title, *(make_cell(value, spec) for value in values)])
    return Table([corner, *map(str, columns)], rows, name=corner or "figures")
