"""A backtest's figures as a table, for the terminal and for the page."""

import math
from collections.abc import Mapping
from typing import Any

from tailparity.report._page import Grid

_FIGURES = {
    "annual_return": ("Return a year", ".2%"),
    "annual_volatility": ("Volatility a year", ".2%"),
    "es": ("{} ES of a period", ".2%"),
    "max_drawdown": ("Greatest drawdown", ".2%"),
    "sharpe": ("Sharpe ratio", ".3f"),
    "sortino": ("Sortino ratio", ".3f"),
    "turnover": ("Turnover per rebalance", ".2%"),
    "effective_number": ("Effective number of assets", ".1f"),
    "breaches": ("Breaches", ".0f"),
    "breach_rate": ("Breach rate", ".2%"),
    "kupiec_p": ("p of that rate (Kupiec)", ".3f"),
    "independence_p": ("p of no clustering (Christoffersen)", ".3f"),
    "es_p": ("p of the ES (Du and Escanciano)", ".3f"),
    "tail_loss_ratio": ("Tail losses over those forecast", ".2f"),
    "traffic_light": ("Basel zone, of up to the last 250", "s"),
    "fz_score": ("Fissler-Ziegel score; lower is better", ".4f"),
    "failures": ("Failed windows", ".0f"),
    "idle_rows": ("First rows in cash", ".0f"),
    "active_return": ("Active return a year", ".2%"),
    "tracking_error": ("Tracking error a year", ".2%"),
    "information_ratio": ("Information ratio", ".2f"),
    "beta": ("Beta", ".2f"),
    "difference": ("Sharpe ratio, less the benchmark's", ".2f"),
    "lower": ("Its 95% interval, from", ".2f"),
    "upper": ("Its 95% interval, to", ".2f"),
}


def figures_grid(
    columns: Mapping[Any, Mapping[Any, Any]], level: float, title: str = "", is_annual: bool = True
) -> Grid:
    """With a row for each known figure that all columns have."""
    is_annual = is_annual and all(x.get("periods_per_year") != 1 for x in columns.values())

    def cell(value: Any, form: str) -> str:
        return "" if isinstance(value, float) and math.isnan(value) else format(value, form)

    rows = [
        [
            label.format(f"{100 * level:.10g}%").replace(
                "a year", "a year" if is_annual else "a period"
            ),
            *(cell(x[key], form) for x in columns.values()),
        ]
        for key, (label, form) in _FIGURES.items()
        if all(key in figures for figures in columns.values())
        and (key != "idle_rows" or any(figures[key] for figures in columns.values()))
    ]
    return Grid([title, *map(str, columns)], [rows])
