"""The option --interval: one bootstrap of all of a subcommand's figures, and how it is shown."""

import math
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeAlias

import pandas as pd

import tailparity as tp
from tailparity._core import checks, labels
from tailparity._core.document import Figure, Paragraph, Row, Table, format_level, make_cell
from tailparity._core.errors import collect_warnings
from tailparity.cli import _options
from tailparity.cli._parsing import refuse_unused
from tailparity.distributions import JointLaw, UnivariateLaw
from tailparity.report import shade_tail

# By their key in JSON: single numbers, and Series such as weights by asset.
Figures: TypeAlias = Mapping[str, float | pd.Series]

_BANDS = ("var by level", "es by level")  # figures that only the plot of the tail shows
_BAND_LEVELS = pd.Series({x: x for x in (0.9, 0.93, 0.95, 0.965, 0.975, 0.985, 0.99, 0.995)})


def check_intervals(options: _options.Intervals) -> None:
    """Refuse faulty options before anything is fitted."""
    defaults = _options.Intervals()
    if options.interval is None:
        unused = {
            name: getattr(options, name) != getattr(defaults, name)
            for name in ("resamples", "jobs")
        }
        refuse_unused(unused, "--interval")
        return
    if not 0.5 <= options.interval < 1:
        raise tp.InputError(f"--interval is a confidence such as 0.9, not {options.interval:g}.")
    fewest = max(math.ceil(round(2 / (1 - options.interval), 6)) - 1, 19)
    if options.resamples < fewest:
        raise tp.InputError(f"--interval {options.interval:g} needs --resamples {fewest} or more.")
    checks.workers(options.jobs)


@dataclass(frozen=True)
class Intervals:
    """Figures with their intervals.

    Attributes
    ----------
    tables : dict of pandas.DataFrame
        By figure, with the columns "estimate", "low" and "high". A single number has one row, "".
    """

    level: float
    result: Any  # of `bootstrap`
    tables: dict[str, pd.DataFrame]

    def get_ends(self, figure: str) -> tuple[pd.Series, pd.Series] | None:
        """Return a figure's low and high ends as plots take them, or None if there are none."""
        table = self.tables.get(figure)
        return None if table is None else (table["low"], table["high"])

    def shade(self, tail_plot: Figure) -> Figure:
        """Return the plot of VaR and ES by level, with the bands from `measure_bands`."""
        return self.caption(lambda: shade_tail(tail_plot.draw(), *map(self.get_ends, _BANDS)))

    def caption(self, draw: Callable[[], Any]) -> Figure:
        """Return a plot whose title names the level of its intervals."""

        def draw_with_title() -> Any:
            axes = draw()
            title = f"{axes.get_title('left')}, with {format_level(self.level)} intervals"
            axes.set_title(title, loc="left")
            return axes

        return Figure(draw_with_title)

    def serialize(self) -> dict[str, Any]:
        """Return the key "intervals" of JSON."""
        content = {
            "level": self.level,
            "n_resamples": len(self.result.draws) + self.result.n_failed,
            "n_failed": self.result.n_failed,
            "note": self.result.note,
        }
        for figure, table in self.tables.items():
            if figure not in _BANDS:
                content[figure] = serialize_ends(table)
        return content

    def tabulate_by_name(self, columns: Mapping[str, tuple[str, str]], corner: str) -> Table:
        """Return three columns for each Series. `columns` has a title and a format by figure."""
        shown = {figure: x for figure, x in columns.items() if figure in self.tables}
        header = [corner]
        rows: list[Row] = [[labels.show(name)] for name in self.tables[next(iter(shown))].index]
        for figure, (title, spec) in shown.items():
            header += [title, "from", "to"]
            for row, values in zip(rows, self.tables[figure].to_numpy(), strict=True):
                row += [make_cell(value, spec) for value in values]
        return Table(header, rows, name=f"intervals by {corner.lower()}")

    def tabulate_numbers(self, titles: Mapping[str, str], spec: str, corner: str) -> Table:
        """Return a row for each single number. `titles` has the rows' titles by figure."""
        rows: list[Row] = [
            [title, *(make_cell(value, spec) for value in self.tables[figure].iloc[0])]
            for figure, title in titles.items()
        ]
        return Table([corner, "Estimate", "from", "to"], rows, name="intervals")

    def write_note(self, *remarks: str) -> Paragraph:
        """Return what the intervals rest on, and what they leave out."""
        text = f"The {format_level(self.level)} intervals are from {len(self.result.draws)} refits"
        if self.result.n_failed:
            text += f"; {self.result.n_failed} others failed"
        return Paragraph(" ".join([f"{text}.", self.result.note, *remarks]))


def bootstrap_figures(
    forecast: tp.Forecast,
    measure: Callable[[JointLaw], Figures],
    options: _options.Intervals,
    horizon: int = 1,
) -> Intervals:
    """Return the intervals of all the figures that `measure` takes of a law over the horizon."""
    assert options.interval is not None
    result = tp.bootstrap(
        forecast,
        partial(_flatten, measure),
        n_resamples=options.resamples,
        n_jobs=options.jobs,
        horizon=horizon,
    )
    low, high = result.confidence_interval(options.interval)
    table = pd.DataFrame({"estimate": result.estimate, "low": low, "high": high})
    return Intervals(options.interval, result, split_by_figure(table))


def split_by_figure(table: pd.DataFrame) -> dict[str, pd.DataFrame]:
    """Return the parts of a table whose rows are labelled by figure and by name."""
    return {str(figure): rows.droplevel(0) for figure, rows in table.groupby(level=0, sort=False)}


def serialize_ends(table: pd.DataFrame) -> dict[Any, Any]:
    """Return a figure's low and high end for JSON: by name, unless it is a single number."""
    ends = table[["low", "high"]].to_dict("index")
    return ends[""] if [*ends] == [""] else ends


def list_ends(tables: Mapping[str, pd.DataFrame | None]) -> dict[str, pd.Series]:
    """Return columns for a CSV, such as "weight_low", from the tables that there are."""
    return {
        f"{name}_{end}": table[end]
        for name, table in tables.items()
        if table is not None
        for end in ("low", "high")
    }


def measure_bands(portfolio: UnivariateLaw) -> dict[str, pd.Series]:
    """Return a portfolio's VaR and ES by level, for a plot. A user's law may have neither."""
    with collect_warnings(), suppress(tp.InputError):  # of levels that nobody asked for
        risks = portfolio.value_at_risk(_BAND_LEVELS), portfolio.expected_shortfall(_BAND_LEVELS)
        return dict(zip(_BANDS, risks, strict=True))
    return {}


def _flatten(measure: Callable[[JointLaw], Figures], law: JointLaw) -> pd.Series:
    """Return all figures in one Series, by figure and name."""
    parts: dict[str, pd.Series] = {
        key: x if isinstance(x, pd.Series) else pd.Series({"": x})
        for key, x in measure(law).items()
    }
    flat: pd.Series = pd.concat(parts)
    return flat
