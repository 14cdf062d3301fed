"""`BookReport`: a book's risk figures as tables, as JSON, and in words with the answer first."""

import math
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import pandas as pd

from tailparity._core import labels
from tailparity._core.calendar import has_dates, name_frequency, with_frequency
from tailparity._core.display import Displayable
from tailparity._core.document import (
    Block,
    Document,
    Figure,
    Heading,
    Paragraph,
    Table,
    format_level,
    tabulate,
)
from tailparity._core.errors import HolidayWarning, SuspectDataWarning
from tailparity.allocation import OTHER
from tailparity.book._backtest import describe_incidents
from tailparity.book._history import Source
from tailparity.book._holdings import Holdings
from tailparity.book._risk import BookRisk, ReportOptions
from tailparity.estimators import FilteredEstimator
from tailparity.forecast import describe_origin
from tailparity.market import describe_move

_TABLES = (
    "risk",
    "active_risk",
    "what_if",
    "positions",
    "groups",
    "currencies",
    "risk_factors",
    "factors",
    "stress",
    "shocked_returns",
    "replays",
    "worst",
)
_TITLES = {
    "amount": "Position",
    "contribution": "ES contribution",
    "share": "Share",
    "es_without": "ES without it",
    "best_hedge": "Best hedge",
    "es_hedged": "ES after the hedge",
    "return_at_var": "Return at the VaR",
    "active": "Active position",
    "active_contribution": "Active ES contribution",
    "var": "VaR",
    "es": "ES",
    "var_of_value": "VaR, % of value",
    "es_of_value": "ES, % of value",
    "var_change": "Change in VaR",
    "es_change": "Change in ES",
    "gain": "P&L",
    "gain_of_value": "% of value",
    "active_gain": "Active P&L",
    "covered": "Price coverage",
    "direct": "Direct",
    "indirect": "What follows",
    "dv01": "DV01",
    "fx_exposure": "Net exposure to it",
    "fx_contribution": "ES from its rate",
    "gain_at_var": "P&L at the VaR",
}
_FRACTION_FORMATS = {
    "share": ".1%",
    "covered": ".0%",
    "weight": ".2%",
    "return_at_var": ".2%",
    "move_at_var": ".2%",
    "var_of_value": ".2%",
    "es_of_value": ".2%",
    "gain_of_value": ".2%",
}
_PERIODS = {"daily": "day", "weekly": "week", "monthly": "month"}
_N_LARGEST = 10  # positions that the section on contributions shows
_N_LOSERS = 5  # positions that the reverse stress test names
_N_UNCOUNTED = 5  # rows that the summary names; if there are more, a table has them all
_FULL_COVERAGE = 0.995
_FACTOR_KINDS = {
    "price": "Prices",
    "currency": "Exchange rates",
    "yield": "Yields",
    "volatility": "Implied volatilities",
}
_SIGNIFICANCE = 0.05
_NOTABLE_CATCH_UP = 0.03  # of the first ES


class BookReport(BookRisk, Displayable):
    """A book's risk, in money. Only `Book.report` makes it; `write_report` makes a page of it.

    Contributions and what-ifs are of one period's ES at the first level. The manual's
    :doc:`/reference/book` defines the columns.

    Attributes
    ----------
    book : Book
    forecast : Forecast
        Another book of the same assets can be valued under it, without a new fit.
    model : estimator
        The fitted one.
    law : joint law
        Of the risk factors' moves in the next period. `Book.pnl` gives that of the positions.
    value : float
    risk, positions, groups, stress, shocked_returns, replays, worst : pandas.DataFrame
    currencies, risk_factors, factors, what_if, active_risk : pandas.DataFrame or None
    tracking_error, beta : float or None
    backtest : RiskBacktest or None
    warnings : list of str
    """

    def __init__(
        self,
        book: Any,
        holdings: Holdings,
        source: Source,
        model: Any,
        options: ReportOptions,
    ) -> None:
        self.book = book
        super().__init__(holdings, source, model, options)

    def tables(self) -> dict[str, pd.DataFrame]:
        """Return all tables by name, with the book's totals, the backtest's rows and any ledger.

        Returns
        -------
        dict of pandas.DataFrame
        """
        tables = {"totals": pd.Series(self._totals()).to_frame("figure").rename_axis("name")}
        for name in _TABLES:
            table = getattr(self, name)
            if table is not None:
                tables[name] = table
        test = self.backtest
        if test is not None:
            gains = test.returns.rename("gain")
            columns = [gains, test.value_at_risk, test.expected_shortfall, test.breaches]
            rows = pd.concat(columns, axis=1)
            tables["backtest"] = rows.rename(index=labels.show).rename_axis("date")
        if self._holdings.ledger is not None:
            tables["ledger"] = self._holdings.ledger.copy()
        return tables

    def _totals(self) -> dict[str, Any]:
        return {
            "currency": self._holdings.currency,
            "value": self.value,
            "cash": self._valuation.cash,
            **self._exposure_totals,
            "as_of": self._as_of,
            "level": self._levels[0],
            "tracking_error": self.tracking_error,
            "beta": self.beta,
            **{name: float(self._terms[name].sum()) for name in ("delta", "vega", "dv01")},
        }

    def to_dict(self) -> dict[str, Any]:
        """Return what the command prints as JSON.

        Returns
        -------
        dict
        """
        content = self._totals()
        for name, table in self.tables().items():
            if name not in ("totals", "backtest", "shocked_returns"):
                content[name] = table.reset_index(drop=table.index.name is None).to_dict("records")
        return content | {
            "backtest": None if self.backtest is None else self.backtest.summary().to_dict(),
            "left_out": self._holdings.left_out.to_dict(),
            "mapped": [*self._holdings.mappings],
            "stand_ins": self._completed.stand_ins,
            "guesses": [*self._holdings.guesses],
            "model": repr(self.model),
            "mean": self.forecast.mean,
            "n_rows": len(self._fitted),
            "warnings": self.warnings,
        }

    def _document(self) -> Document:
        return self._build_sections(backtest_plot=None)

    def _build_sections(self, backtest_plot: Figure | None) -> Document:
        self.tables()  # so that the summary can state the warnings of every step
        return [
            *self._write_summary(),
            *self._write_what_if(),
            *self._write_exposures(),
            *self._write_contributions(),
            *self._write_active_risk(),
            *self._write_stress_tests(),
            *self._write_backtest(backtest_plot),
            *self._write_method(),
        ]

    @property
    def _as_of(self) -> str:
        return self.forecast.as_of or labels.show(self._fitted.index[-1])

    @cached_property
    def _period(self) -> str:
        """The word for one row, such as "day"."""
        return _PERIODS.get(name_frequency(self._fitted.index), "period")

    @property
    def _level(self) -> str:
        return format_level(self._levels[0])

    @cached_property
    def _money_format(self) -> str:
        """Whole units for a large book, cents for a small one, and more for weights."""
        gross = self._terms[["value", "exposure"]].abs().sum().max()
        if gross >= 10_000:
            return "z,.0f"
        return "z,.2f" if gross >= 20 else "z,.4f"

    def _format_money(self, amount: float, *, with_share: bool = True) -> str:
        """Return an amount as in "15,000 USD (1.5%)", with its share of the book's value."""
        holdings = self._holdings
        text = format(amount, self._money_format)
        if holdings.currency:
            text += f" {holdings.currency}"
        if with_share and self.value > 0:
            text += f" ({amount / self.value:.1%})"
        return text

    def _format_horizon(self, horizon: int) -> str:
        return f"1 {self._period}" if horizon == 1 else f"{horizon} {self._period}s"

    def _tabulate(self, frame: pd.DataFrame, corner: str, columns: Sequence[str]) -> Table:
        """Return these columns under their titles, but for any that is absent or all blank."""
        shown = [column for column in columns if column in frame and frame[column].notna().any()]
        formats = {column: _FRACTION_FORMATS.get(column, self._money_format) for column in shown}
        titles = [_TITLES.get(column, column.capitalize()) for column in shown]
        return replace(tabulate(frame[shown], formats), header=[corner, *titles])

    def _tabulate_by_horizon(
        self,
        tails: pd.DataFrame,
        columns: Sequence[str] = ("var", "var_of_value", "es", "es_of_value"),
    ) -> Table:
        names = [
            f"{self._format_horizon(horizon)}, {format_level(level)}"
            for horizon, level in zip(tails["horizon"], tails["level"], strict=True)
        ]
        return self._tabulate(tails.set_axis(names), "Horizon, level", columns)

    def _is_about_data(self, warning: str) -> bool:
        """Tell a warning about the prices from one that bears on the figures themselves."""
        category = self._categories.get(warning, SuspectDataWarning)
        return issubclass(category, HolidayWarning | SuspectDataWarning)

    def _write_headline(self) -> Iterator[Paragraph]:
        """State the first VaR and ES, and what they leave out."""
        first = self.risk.iloc[0]
        horizon = self._format_horizon(int(first["horizon"])).removeprefix("1 ")
        yield Paragraph(
            f"In the {horizon} after {self._as_of}, there is a {format_level(1 - first['level'])} "
            f"chance of losing more than {self._format_money(first['var'])}. Such a loss would "
            f"average {self._format_money(first['es'])}.",
            "lead",
        )
        left_out = self._holdings.left_out
        if len(left_out):
            items = (self._describe_left_out(name, amount) for name, amount in left_out.items())
            yield Paragraph(f"Left out of every figure: {'; '.join(items)}.", "lead")

    def _describe_left_out(self, name: Hashable, amount: float) -> str:
        item = self._holdings.left_out_items.get(name)
        if pd.isna(amount):
            return f"{name}, of unknown size"
        if item is not None and item.kind == "unconverted":
            return f"{name}, {amount:{self._money_format}} {item.currency}, not even in the value"
        if item is not None and item.kind == "currency":
            return f"the exchange rate of {name}, on {self._format_money(amount)}"
        return f"{name}, {self._format_money(amount)}"

    def _write_summary(self) -> Iterator[Block]:
        yield from self._write_headline()
        for warning in self.warnings:
            if not self._is_about_data(warning):
                yield Paragraph(warning, "warning")
        yield self._tabulate_by_horizon(self.risk)
        yield from self._write_catch_up()
        totals = self._totals()
        exposures = "; ".join(
            f"{name} {totals[name]:{self._money_format}}"
            for name in ("long", "short", "gross", "net", "cash")
        )
        if self._has_foreign_cash:
            exposures += ", in all currencies together"
        value = self._format_money(totals["value"], with_share=False)
        lead = ":" if self._is_plain else ". Its exposures, without currencies:"
        yield Paragraph(f"The book is worth {value}{lead} {exposures}.")
        yield from map(Paragraph, self._holdings.guesses)
        uncounted = self._holdings.uncounted
        if len(uncounted):
            rows = (
                f"{row['name'] or 'no name'} ({row['role']} in line {line}, {row['amount']:,.2f})"
                for line, row in uncounted.iterrows()
            )
            yield Paragraph(
                f"Rows of the file that are not counted: {labels.listing(rows, _N_UNCOUNTED)}."
            )
        if any(map(self._is_about_data, self.warnings)):
            text = "There are warnings about the data. They stand under Method and data."
            yield Paragraph(text, "warning")

    def _write_catch_up(self) -> Iterator[Paragraph]:
        catch_up = self._catch_up
        shortfall = self.risk["es"].iloc[0]
        if abs(catch_up) > _NOTABLE_CATCH_UP * abs(shortfall):
            amount = self._format_money(abs(catch_up), with_share=False)
            without = self._format_money(shortfall + catch_up, with_share=False)
            yield Paragraph(
                f"These figures include an expected {'gain' if catch_up > 0 else 'loss'} of "
                f"{amount}, as prices that lag catch up with the others. Without it the first ES "
                f"is about {without}. Rules that choose weights leave it out."
            )

    def _write_what_if(self) -> Iterator[Block]:
        valuation = self._valuation
        if self.what_if is None or valuation.trades is None:
            return
        amounts = pd.Series(valuation.trades * valuation.exposures, valuation.names)
        trades = (f"{name} {x:+,.0f}" for name, x in amounts[valuation.trades != 0].items())
        yield Heading("After the trades")
        yield Paragraph(f"With {labels.listing(trades)}.")
        yield self._tabulate_by_horizon(self.what_if, ["var", "var_change", "es", "es_change"])

    @property
    def _held_positions(self) -> pd.DataFrame:
        """The rows of `positions` that the book holds, without those of the benchmark alone."""
        held = self._valuation.names[self._valuation.held != 0]
        return self.positions[self.positions.index.isin(held)]

    @property
    def _is_plain(self) -> bool:
        """Whether the book is just money in assets, so that its exposures are its values."""
        return self.risk_factors is None

    @property
    def _has_foreign_cash(self) -> bool:
        return any(x.kind == "cash" and x.factors for x in self._valuation.positions)

    def _tabulate_positions(
        self, frame: pd.DataFrame, corner: str, columns: Sequence[str]
    ) -> Table:
        """Return a table in which the amount is a position, or among instruments an exposure."""
        if not self._is_plain:
            columns = ["exposure" if column == "amount" else column for column in columns]
        return self._tabulate(frame, corner, columns)

    def _write_exposures(self) -> Iterator[Block]:
        held = self._held_positions
        if (held["kind"] == "security").all():
            return
        figures = [x for x in ("value", "exposure", "delta", "vega", "dv01") if held[x].any()]
        instruments = held[held["kind"] != "security"]
        is_few = len(instruments) <= _N_LARGEST
        names = (
            held["kind"]
            .str.capitalize()
            .replace({"Security": "Stocks and funds", "Cash": "Foreign cash"})
        )
        if is_few:
            names = names.where(held["kind"] == "security", held.index.to_series())
        table = held[figures].groupby(names, sort=False).sum()
        rest = self.value - held["value"].sum()
        if "value" in figures and round(rest, 2):
            name = f"Cash in {self._holdings.currency}" if self._has_foreign_cash else "Cash"
            if len(self._holdings.left_out):
                name += " and what is left out"
            table.loc[name, "value"] = rest
        totals = table.sum().to_frame("Total").T.assign(exposure=math.nan)
        yield Heading("Exposures")
        yield Paragraph(
            "Delta is the money that is in effect in the underlying. Vega is the gain for one "
            "point of volatility, and DV01 the loss if yields rise by a basis point."
        )
        yield self._tabulate(pd.concat([table, totals]), "Position" if is_few else "Kind", figures)

    def _write_risk_factors(self) -> Iterator[Block]:
        if self.currencies is not None:
            columns = ["value", "contribution", "share", "fx_exposure", "fx_contribution"]
            yield self._tabulate(self.currencies, "Currency", columns)
        if self.risk_factors is None or (self.risk_factors["kind"] == "price").all():
            return
        table = self.risk_factors
        kinds = table["kind"].map(_FACTOR_KINDS).fillna(table.index.to_series())
        by_kind = table[["contribution", "share"]].groupby(kinds, sort=False).sum()
        yield self._tabulate(by_kind, "Risk factors", ["contribution", "share"])

    def _write_contributions(self) -> Iterator[Block]:
        held = self._held_positions
        text = (
            f"The largest contribution to one {self._period}'s {self._level} ES is that of "
            f"{labels.show(held.index[0])}, at {held['share'].iloc[0]:.1%}. "
            "A negative contribution is a hedge."
        )
        if self._is_flat:
            text = "The positions offset each other exactly."
        elif len(held) > _N_LARGEST:
            text += (
                f" These are the {_N_LARGEST} largest of {len(held)}; the page and CSV have all."
            )
        yield Heading("Risk contributions")
        yield Paragraph(text)

        columns = ["amount", "contribution", "share"]
        largest = held.loc[held["contribution"].abs().nlargest(_N_LARGEST).index]
        largest = largest.sort_values("contribution", ascending=False)
        yield self._tabulate_positions(
            largest, "Asset", [*columns, "es_without", "best_hedge", "es_hedged"]
        )
        if (self.groups.index != OTHER).any():
            held_groups = self.groups[self.groups.index.isin(held["group"])]
            yield self._tabulate_positions(held_groups, "Group", columns)
        yield from self._write_risk_factors()
        if self.factors is not None:
            columns = ["exposure", "contribution", "share", "active_contribution"]
            yield self._tabulate(self.factors, "Factor", columns)

    def _write_active_risk(self) -> Iterator[Block]:
        if self.active_risk is None:
            return
        span = "a year" if has_dates(self._fitted.index) else "a period"
        yield Heading("Active risk")
        yield Paragraph(
            f"The tracking error against the benchmark is {self.tracking_error:.2%} {span}, and "
            f"beta is {self.beta:.2f}."
        )
        yield self._tabulate_by_horizon(self.active_risk)
        largest = self.positions.nlargest(_N_LARGEST // 2, "active_contribution")
        yield self._tabulate(largest, "Asset", ["active", "active_contribution"])

    def _write_stress_tests(self) -> Iterator[Block]:
        yield Heading("Stress tests")
        if len(self.stress):
            text = "Under each shock, what it does not name follows by today's betas"
            if self._options.shocks is None:
                span = self._format_horizon(self._shock_rows)
                text = f"Each shock is its own worst move over {span}. "
                text += "The rest follows by today's betas"
            yield Paragraph(f"{text}:")
            columns = ["direct", "indirect", "gain", "gain_of_value", "active_gain"]
            cautions = self.stress["caution"]
            if cautions.any():
                columns.append("caution")
            yield self._tabulate(self.stress, "Shock", columns)
            yield from self._explain_cautions(cautions)
        yield from self._write_historical_scenarios()
        yield self._write_reverse_stress()

    def _explain_cautions(self, cautions: pd.Series) -> Iterator[Paragraph]:
        span = self._format_horizon(self._shock_rows)
        meanings = {
            "sign reversed": "what follows outweighs the direct P&L and has the other sign",
            "implies": f"a move that follows is far beyond any that it has made over {span}",
        }
        sentences = [
            f'"{word.capitalize()}" means that {meaning}.'
            for word, meaning in meanings.items()
            if cautions.str.contains(word).any()
        ]
        if sentences:
            advice = "Such a P&L rests on betas that may not hold, so read the direct one too."
            yield Paragraph(" ".join([*sentences, advice]))

    def _write_reverse_stress(self) -> Paragraph:
        if self.risk_factors is None:
            losers = self.positions.nsmallest(_N_LOSERS, "gain_at_var")
            moves = [f"{name} {move:+.1%}" for name, move in losers["return_at_var"].items()]
        else:
            factors = self.risk_factors.dropna(subset="move_at_var").head(_N_LOSERS)
            moves = [describe_move(*row) for row in factors[["kind", "move_at_var"]].itertuples()]
        when = "on a day" if self._period == "day" else f"in a {self._period}"
        text = (
            f"Reverse stress: {when} that loses the {self._level} VaR, expect {', '.join(moves)}."
        )
        if self._terms["vega"].any():
            text += " These are means, and options may lose as much by the opposite move."
        return Paragraph(text)

    def _write_historical_scenarios(self) -> Iterator[Block]:
        titles = {}
        for name in self.worst.index:
            period, rank = name.split()
            if rank in ("1", "2"):
                titles[name] = f"Worst {period}" if rank == "1" else f"Second worst {period}"
        table = pd.concat([self.replays, self.worst.loc[[*titles]].rename(index=titles)])
        spans = table["first"] + " to " + table["last"]
        table["dates"] = table["first"].where(table["first"] == table["last"], spans)

        columns = ["gain", "gain_of_value", "dates"]
        text = "If today's positions had been held then"
        if not self._valuation.is_linear:
            text = "If the market moved at once as it did then"
        is_partial = (table["covered"] < _FULL_COVERAGE).any()
        if is_partial:
            columns.append("covered")
        yield Paragraph(f"{text}:")
        yield self._tabulate(table, "Historical scenario", columns)
        replaced, lacking = self._scenarios.find_gaps(table)
        stand_ins = [
            f"{x} as {text}" for x, text in self._completed.stand_ins.items() if x in replaced
        ]
        if is_partial and stand_ins:
            yield Paragraph(
                f"Stand-ins for lacking prices: {labels.listing(stand_ins, _N_LOSERS)}."
            )
        blank = table.index[table["gain"].isna()]
        if len(blank):
            yield Paragraph(
                f"There is no figure for {labels.listing(blank)}: nothing that was given explains "
                f"{labels.listing(lacking, _N_LOSERS)} then. Add an index to the prices, or name a "
                "stand-in by --stand-in NAME=COLUMN.",
                "warning",
            )
        if len(self.replays) and self._period in ("week", "month"):
            period = self._period
            yield Paragraph(f"A scenario counts whole {period}s, so it can miss the lowest point.")

    def _write_backtest(self, plot: Figure | None) -> Iterator[Block]:
        if not self._options.backtest or self._is_flat:
            return
        yield Heading("Backtest")
        if not self._can_refit:
            yield Paragraph("There is none, since a saved law does not say how it was fitted.")
            return
        if self.backtest is None:
            text = self._backtest_fault or "There are too few rows to test the forecasts on."
            yield Paragraph(text)
            return
        summary = self.backtest.summary()
        expected = summary["n_rows"] * (1 - self.backtest.level)
        verdict = "That is within chance."
        if summary["kupiec_p"] < _SIGNIFICANCE:
            direction = "low" if summary["breaches"] > expected else "high"
            verdict = f"That is beyond chance, so this VaR has been too {direction}."
        if self._period in ("day", "period"):  # Basel's zones are for daily VaR
            verdict += f" The Basel traffic light is {summary['traffic_light']}."
        yield Paragraph(
            f"Over the last {summary['n_rows']} {self._period}s, today's positions would have lost "
            f"more than their {self._level} VaR on {summary['breaches']} of them, where "
            f"{expected:.1f} were expected. {self._backtest_fault or verdict}"
        )
        for text in describe_incidents(self.backtest):
            yield Paragraph(text, "warning")
        if plot is not None:
            yield plot

    def _write_method(self) -> Iterator[Block]:
        history = self._fitted
        first, last = map(labels.show, history.index[[0, -1]])
        rows, columns = ("returns", "assets") if self._is_plain else ("moves", "risk factors")
        rows = with_frequency(rows, history.index)
        data = f"{len(history)} {rows} of {history.shape[1]} {columns}, {first} to {last}"
        fitted_to = describe_origin(self.forecast).get("fitted")
        name = "The filtered model" if type(self.model) is FilteredEstimator else repr(self.model)
        if not self._can_refit:
            name = "A saved law"
        if self._can_refit and fitted_to == last:
            text = f"{name} was fitted to {data}."
        else:
            parameters = f", with parameters fitted to {fitted_to}" if fitted_to else ""
            text = f"{name} is used as of {self._as_of}{parameters}. The history has {data}."
        text += (
            " VaR is the loss that is exceeded with the stated chance, and ES the mean loss beyond "
            "it. The best hedge is the trade in one asset that leaves the least variance."
        )
        unheld = self._history.moves.columns[self._history.sizes == 0].intersection(history.columns)
        if len(unheld) and self._can_refit:
            text += (
                f" The fit also has {labels.listing(unheld, _N_LOSERS)}, on which the book does "
                "not rest. That can move the book's own VaR and ES by about a tenth, so compare "
                "only reports with the same benchmark, trades and shocks."
            )
        if max(self._horizons) > 1:
            text += f" Longer horizons rest on {self._n_paths:,} simulated paths."
        yield Heading("Method and data")
        yield Paragraph(text)
        if not self._valuation.is_linear:
            yield Paragraph(self._describe_revaluation())
        for warning in filter(self._is_about_data, self.warnings):
            yield Paragraph(warning, "warning")
        if self._holdings.mappings:
            yield Paragraph(f"Proxies: {labels.listing(self._holdings.mappings, 30)}.")
        uncounted = self._holdings.uncounted
        if len(uncounted) > _N_UNCOUNTED:
            yield Paragraph("These rows of the file have an amount, and are not counted:")
            yield self._tabulate(uncounted, "Line", ["name", "role", "amount", "evidence"])

    def _describe_revaluation(self) -> str:
        kinds = set(self._terms["kind"])
        sentences = ["Every position is revalued in full in each scenario."]
        if "option" in kinds:
            sentences.append(
                "Options are valued by Black-Scholes-Merton. All on one underlying move with its "
                "one implied volatility, so changes of skew and of term structure are left out."
            )
        if "bond" in kinds:
            sentences.append("Bonds keep their spread over the curve, and so have no credit risk.")
            if max(self._horizons) > 1:
                sentences.append(
                    "Over several periods the risk of a hedge along the curve, such as a "
                    "butterfly, may be overstated by half or more."
                )
        flat = self._valuation.snapshot.flat_currencies
        if flat:
            sentences.append(
                f"Rates are taken as 0 for {labels.listing(flat)}, for want of a curve."
            )
        return " ".join(sentences)

    def _write_all_positions(self) -> Iterator[Block]:
        held = self._held_positions
        columns = ["amount", "contribution", "share", "es_without", "return_at_var"]
        if not self._is_plain:
            columns = [
                "kind",
                "value",
                "exposure",
                "contribution",
                "share",
                "es_without",
                "gain_at_var",
            ]
        if (held["group"] != OTHER).any():
            columns.insert(0, "group")
        yield Heading("All positions")
        yield self._tabulate(held, "Asset", columns)


def build_page(report: BookReport, backtest_plot: Figure) -> Document:
    """Return the document of a report's page, which adds a plot and the list of all positions."""
    return [*report._build_sections(backtest_plot), *report._write_all_positions()]


def build_workbook(report: BookReport) -> Document:
    """Return the document of a report's workbook: the headline, the warnings and every table.

    The tables are whole, and their columns have the names of the library and of JSON.
    """
    tables = []
    for name, frame in report.tables().items():
        formats = {}
        for column in frame:
            key = str(column).removeprefix("active_")
            is_fraction = name == "shocked_returns" or key in (*_FRACTION_FORMATS, "level")
            formats[column] = ".2%" if is_fraction else ",.2f"
        if "horizon" in frame:
            formats["horizon"] = "d"
        table = tabulate(frame, formats, corner=frame.index.name or "asset", name=name)
        if isinstance(frame.index, pd.RangeIndex):  # which only counts the rows
            table = replace(table, header=table.header[1:], rows=[row[1:] for row in table.rows])
        tables.append(table)
    warnings = [Paragraph(warning, "warning") for warning in report.warnings]
    return [*report._write_headline(), *warnings, *tables]
