"""A book's report in words and tables, with the answer first."""

import math
from collections.abc import Hashable, Iterator, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import pandas as pd

from tailparity._core import labels
from tailparity._core.calendar import frequency, has_dates, name_frequency, with_frequency
from tailparity._core.document import (
    Block,
    Document,
    Figure,
    Fold,
    Heading,
    Paragraph,
    Table,
    Tile,
    Tiles,
    format_level,
)
from tailparity._core.errors import HolidayWarning, SuspectDataWarning
from tailparity.allocation import OTHER
from tailparity.book import _daily_text as daily_text
from tailparity.book._backtest import describe_incidents
from tailparity.book._daily import DailyRisk
from tailparity.book._formats import Formats
from tailparity.book._intervals import write_intervals
from tailparity.book._slips import find_unquoted
from tailparity.distributions import UnivariateLaw
from tailparity.estimators import FilteredEstimator
from tailparity.forecast import describe_origin
from tailparity.market import describe_move

_PERIODS = {"daily": "day", "weekly": "week", "monthly": "month"}
_N_LARGEST = 10  # positions that the section on contributions shows
_N_DOUBTS = 2  # warnings about the data that the first screen quotes
_N_UNFOLDED = 30  # positions; a longer list is folded, so that the page prints on a few sheets
_N_LOSERS = 5  # positions that the reverse stress test names
_N_UNCOUNTED = 5  # rows that the summary names; if there are more, a table has them all
_RECENT_ROWS = 20  # of the tracking error that is shown beside its forecast
_FAR_APART = 2
_LEAST_TRACKING = 0.01
_FULL_COVERAGE = 0.995
_FACTOR_KINDS = {
    "price": "Prices",
    "currency": "Exchange rates",
    "yield": "Yields",
    "volatility": "Implied volatilities",
}
_SIGNIFICANCE = 0.05
_NOTABLE_CATCH_UP = 0.03  # of the first ES


class Charts(NamedTuple):
    """What the plots of a report's page show, in money."""

    level: float
    period: str
    contributions: pd.Series
    intervals: pd.DataFrame | None  # of the contributions
    history: pd.DataFrame  # by date: `var`, the `pnl` that followed, `var_of_value`, any `limit`
    history_title: str
    pnl: UnivariateLaw | None
    scenarios: pd.Series
    doubted: list[Hashable]  # the scenarios that rest on betas


class RiskNarrative(DailyRisk):
    """The sections of a report, as blocks of a document."""

    def _write_sections(self, plots: Sequence[Figure] = ()) -> Document:
        """Return the whole report. A page puts its plots after the first screen."""
        return [
            *self._write_front(),
            *plots,
            *self._write_risk(),
            *self._write_intervals(),
            *self._write_what_if(),
            *self._write_exposures(),
            *self._write_contributions(),
            *self._write_active_risk(),
            *self._write_stress_tests(),
            *self._write_backtest(),
            *self._write_method(),
            *daily_text.write_audit(self.audit),
        ]

    @property
    def _as_of(self) -> str:
        return self.forecast.as_of or labels.show(self._fitted.index[-1])

    @cached_property
    def _formats(self) -> Formats:
        gross = self._terms[["value", "exposure"]].abs().sum().max()
        period = _PERIODS.get(name_frequency(self._fitted.index), "period")
        return Formats(self._holdings.currency, self.value, gross, period)

    @property
    def _level(self) -> str:
        return format_level(self._levels[0])

    def _is_about_data(self, warning: str) -> bool:
        """Tell a warning about the prices from one that bears on the figures themselves."""
        category = self._categories.get(warning, SuspectDataWarning)
        return issubclass(category, HolidayWarning | SuspectDataWarning)

    def _write_headline(self) -> Iterator[Paragraph]:
        """State the first VaR and ES, and what they leave out."""
        first = self.risk.iloc[0]
        horizon = self._formats.horizon(int(first["horizon"])).removeprefix("1 ")
        yield Paragraph(
            f"In the {horizon} after {self._as_of}, there is a {format_level(1 - first['level'])} "
            f"chance of losing more than {self._formats.money(first['var'])}. Such a loss would "
            f"average {self._formats.money(first['es'])}.",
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
            return f"{name}, {amount:{self._formats.spec}} {item.currency}, not even in the value"
        if item is not None and item.kind == "currency":
            return f"the exchange rate of {name}, on {self._formats.money(amount)}"
        return f"{name}, {self._formats.money(amount)}"

    def _describe_breaches(self) -> list[str]:
        return daily_text.describe_breaches(self._limits, self.limits, self._formats)

    def _gather_doubts(self) -> list[str]:
        """Return every warning but those of holidays, with the guesses that changed a figure."""
        self._compute_all()  # so that the warnings of every step are known
        is_routine = {x: self._categories.get(x) is HolidayWarning for x in self.warnings}
        doubts = sorted((x for x in self.warnings if not is_routine[x]), key=self._is_about_data)
        unquoted = find_unquoted(self._history)
        if unquoted:
            doubts.append(
                f"There is no level of {labels.listing(unquoted, _N_LOSERS)} for {self.date}, so "
                "the last one is used. Unless it is a holiday there, the file is stale."
            )
        if self._past is not None and self._past.replaces:
            doubts.append(
                f"The history has an entry for {self.date} already, from {self._past.replaces}. "
                "This one replaces it. If a new day was meant, the prices are stale."
            )
        return [*doubts, *self._holdings.guesses]

    def _make_tiles(self) -> Tiles:
        formats = self._formats
        first = self.risk.iloc[0]
        what = f"{formats.horizon(first['horizon'])}, {format_level(first['level'])}"
        earlier: dict[Hashable, Any] = {}
        if self.previous_risk is not None and self._earlier_run is not None:
            earlier = self.previous_risk.iloc[0].dropna().to_dict()
            earlier["value"] = self._earlier_run["value"]
        figures = {"var": f"VaR, {what}", "es": f"ES, {what}", "value": "Value"}
        tiles = []
        for key, title in figures.items():
            amount = first.get(key, self.value)
            remarks = []
            if key != "value" and self.value > 0:
                remarks.append(f"{amount / self.value:.2%} of value")
            if key != "value" and self._intervals is not None and first["horizon"] == 1:
                low, high = self._intervals.risk[[f"{key}_low", f"{key}_high"]].iloc[0]
                confidence = format_level(self._intervals.level)
                remarks.append(f"{confidence}: {low:{formats.spec}} to {high:{formats.spec}}")
            if key in earlier:
                remarks.append(daily_text.describe_change(amount, earlier[key], formats))
            tiles.append(Tile(title, format(amount, formats.spec), "\n".join(remarks)))
        caption = f"As of {self.date}" + (f", in {formats.currency}." if formats.currency else ".")
        if earlier:
            caption += f" Changes are since {self.previous_date}."
        return Tiles(caption, [*tiles, daily_text.summarize_limits(self.limits)])

    def _write_front(self) -> Iterator[Block]:
        """Yield the first screen: breaches, VaR and ES, their change, doubts, and the limits."""
        doubts = self._gather_doubts()
        yield self._make_tiles()
        yield from self._write_headline()
        yield from daily_text.raise_alarm(self._describe_breaches())
        if self.change_by_position is not None:
            since = str(self.previous_date)
            yield daily_text.explain_change(self.change_by_position, since, self._formats)
        if self.published is not None:
            yield from daily_text.describe_last_outcome(self.published, self.date, self._formats)
        n_shown = _N_DOUBTS + sum(not self._is_about_data(x) for x in self.warnings)
        for text in doubts:
            if text not in self.warnings:
                yield Paragraph(text)
            elif text in doubts[:n_shown]:
                yield Paragraph(text, "warning")
        n_more = sum(text in self.warnings for text in doubts[n_shown:])
        if n_more:
            text = f"Further warnings about the data, {n_more} in all, stand under Method and data."
            yield Paragraph(text, "warning")
        if len(self.limits):
            yield self._tabulate_limits()

    def _tabulate_limits(self) -> Table:
        return daily_text.tabulate_limits(self._limits, self.limits, self._formats)

    def _write_risk(self) -> Iterator[Block]:
        if self.change_by_position is not None:
            since = str(self.previous_date)
            yield from daily_text.write_change(self.change_by_position, since, self._formats)
            earlier_model = None if self._earlier_run is None else self._earlier_run["model"]
            if earlier_model != self._describe_model():
                yield Paragraph(
                    f"The model was {earlier_model} then, and is {self._describe_model()} now. "
                    "What that changes counts as volatility, correlation and the rest.",
                    "warning",
                )
        table = self.risk
        if self.previous_risk is not None:
            table = table.assign(var_change=table["var"] - self.previous_risk["var"])
        yield Heading("VaR and ES")
        columns = ["var", "var_of_value", "var_change", "es", "es_of_value"]
        yield self._formats.tabulate_by_horizon(table, columns)
        yield from self._write_catch_up()
        totals = {**self._exposure_totals, "cash": self._valuation.cash}
        exposures = "; ".join(
            f"{name} {totals[name]:{self._formats.spec}}"
            for name in ("long", "short", "gross", "net", "cash")
        )
        if self._has_foreign_cash:
            exposures += ", in all currencies together"
        value = self._formats.money(self.value, with_share=False)
        lead = ":" if self._is_plain else ". Its exposures, without currencies:"
        yield Paragraph(f"The book is worth {value}{lead} {exposures}.")
        uncounted = self._holdings.uncounted
        if len(uncounted):
            rows = (
                f"{row['name'] or 'no name'} ({row['role']} in line {line}, {row['amount']:,.2f})"
                for line, row in uncounted.iterrows()
            )
            yield Paragraph(
                f"Rows of the file that are not counted: {labels.listing(rows, _N_UNCOUNTED)}."
            )

    def _write_intervals(self) -> Iterator[Block]:
        if self._intervals is not None:
            contributions = self._held_positions["contribution"]
            yield from write_intervals(
                self._intervals, self._next_tails, contributions, self._formats
            )

    def _write_catch_up(self) -> Iterator[Paragraph]:
        catch_up = self._catch_up
        shortfall = self.risk["es"].iloc[0]
        if abs(catch_up) > _NOTABLE_CATCH_UP * abs(shortfall):
            amount = self._formats.money(abs(catch_up), with_share=False)
            without = self._formats.money(shortfall + catch_up, with_share=False)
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
        yield self._formats.tabulate_by_horizon(
            self.what_if, ["var", "var_change", "es", "es_change"]
        )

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
        return self._formats.tabulate(frame, corner, columns)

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
        yield self._formats.tabulate(
            pd.concat([table, totals]), "Position" if is_few else "Kind", figures
        )

    def _write_risk_factors(self) -> Iterator[Block]:
        if self.currencies is not None:
            columns = ["value", "contribution", "share", "fx_exposure", "fx_contribution"]
            yield self._formats.tabulate(self.currencies, "Currency", columns)
        if self.risk_factors is None or (self.risk_factors["kind"] == "price").all():
            return
        table = self.risk_factors
        kinds = table["kind"].map(_FACTOR_KINDS).fillna(table.index.to_series())
        by_kind = table[["contribution", "share"]].groupby(kinds, sort=False).sum()
        yield self._formats.tabulate(by_kind, "Risk factors", ["contribution", "share"])

    def _write_contributions(self) -> Iterator[Block]:
        held = self._held_positions
        text = (
            f"The largest contribution to one {self._formats.period}'s {self._level} ES is that of "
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
        yield self._tabulate_positions(largest, "Asset", [*columns, "es_without"])
        if (self.groups.index != OTHER).any():
            held_groups = self.groups[self.groups.index.isin(held["group"])]
            yield self._tabulate_positions(held_groups, "Group", columns)
        yield from self._write_risk_factors()
        if self.factors is not None:
            columns = ["exposure", "contribution", "share", "active_contribution"]
            yield self._formats.tabulate(self.factors, "Factor", columns)
        what = f"one {self._formats.period}'s {self._level} ES"
        yield from daily_text.write_hedges(self.hedges, what, self._formats)

    def _write_active_risk(self) -> Iterator[Block]:
        if self.active_risk is None:
            return
        span = "a year" if has_dates(self._fitted.index) else "a period"
        yield Heading("Active risk")
        yield Paragraph(
            f"The tracking error against the benchmark is {self.tracking_error:.2%} {span}, and "
            f"beta is {self.beta:.2f}.{self._describe_recent_tracking()}"
        )
        yield self._formats.tabulate_by_horizon(self.active_risk)
        largest = self.positions.nlargest(_N_LARGEST // 2, "active_contribution")
        yield self._formats.tabulate(largest, "Asset", ["active", "active_contribution"])

    def _describe_recent_tracking(self) -> str:
        """Return what today's positions would have done lately, as a check on the forecast."""
        valuation = self._valuation
        assert valuation.benchmark is not None
        moves = self._history.moves.iloc[-_RECENT_ROWS:].fillna(0)
        pnl = valuation.tabulate_sensitivities(moves.columns) @ moves.to_numpy().T
        own = valuation.held @ pnl
        benchmark = valuation.benchmark @ pnl
        if not benchmark.any():
            return ""
        variance = ((own - benchmark) ** 2).mean() * frequency(self._fitted.index)
        tracking_error = math.sqrt(variance) / self.value
        text = (
            f" Over the last {self._formats.horizon(len(moves))}, today's positions would have had "
            f"{tracking_error:.2%} and {own @ benchmark / (benchmark @ benchmark):.2f}."
        )
        if (self.tracking_error or 0) > _FAR_APART * tracking_error + _LEAST_TRACKING:
            text += " So the forecast may be too high, as it tends to be just after a crash."
        return text

    def _write_stress_tests(self) -> Iterator[Block]:
        yield Heading("Stress tests")
        if len(self.stress):
            text = "Under each shock, what it does not name follows by today's betas"
            if self._options.shocks is None:
                span = self._formats.horizon(self._shock_rows)
                text = f"Each shock is its own worst move over {span}. "
                text += "The rest follows by today's betas"
            yield Paragraph(f"{text}:")
            columns = ["direct", "indirect", "gain", "gain_of_value", "active_gain"]
            cautions = self.stress["caution"]
            if cautions.any():
                columns.append("caution")
            yield self._formats.tabulate(self.stress, "Shock", columns)
            yield from self._explain_cautions(cautions)
        yield from self._write_historical_scenarios()
        if self.stressed_risk is not None:
            is_worst = self._stressed_span is None
            yield from daily_text.write_stressed_risk(self.stressed_risk, is_worst, self._formats)
        yield self._write_reverse_stress()

    def _explain_cautions(self, cautions: pd.Series) -> Iterator[Paragraph]:
        span = self._formats.horizon(self._shock_rows)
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
        when = "on a day" if self._formats.period == "day" else f"in a {self._formats.period}"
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
        yield self._formats.tabulate(table, "Historical scenario", columns)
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
        if len(self.replays) and self._formats.period in ("week", "month"):
            period = self._formats.period
            yield Paragraph(f"A scenario counts whole {period}s, so it can miss the lowest point.")

    def _write_backtest(self) -> Iterator[Block]:
        if self.published is not None:
            tests = self.published_backtests
            level = self._levels[0]
            yield from daily_text.write_published(self.published, tests, level, self._formats)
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
        if self._formats.period in ("day", "period"):  # Basel's zones are for daily VaR
            verdict += f" The Basel traffic light is {summary['traffic_light']}."
        yield Paragraph(
            f"Over the last {summary['n_rows']} {self._formats.period}s, today's positions "
            f"would have lost more than their {self._level} VaR on {summary['breaches']} of them, "
            f"where {expected:.1f} were expected. {self._backtest_fault or verdict}"
        )
        if not self._backtest_fault:
            tests = {"Today's positions": self.backtest}
            yield from daily_text.tabulate_tests(tests, self._formats.period)
        if self._backtest_plan is not None and self._backtest_plan.caveat:
            yield Paragraph(self._backtest_plan.caveat)
        for text in describe_incidents(self.backtest):
            yield Paragraph(text, "warning")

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
            "it."
        )
        if self._own_forecast is not self.forecast:
            text += (
                " Active figures, and trades and shocks in what the book does not hold, rest on a "
                "second fit that has those too."
            )
        if max(self._horizons) > 1:
            text += f" Longer horizons rest on at least {self._n_paths:,} simulated paths."
        kinds = {factor.kind for factor in self._history.own.factors}
        is_filtered = type(self.model) is FilteredEstimator
        if max(self._horizons) > 1 and is_filtered and kinds >= {"price", "yield"}:
            text += (
                " Over several periods the VaR of a book of both stocks and bonds may be too low, "
                "since the paths understate long falls of the two together."
            )
        yield Heading("Method and data")
        yield Paragraph(" ".join(filter(None, [text, self._describe_rates()])))
        if not self._valuation.is_linear:
            yield Paragraph(self._describe_revaluation())
        for warning in filter(self._is_about_data, self.warnings):
            yield Paragraph(warning, "warning")
        if self._holdings.mappings:
            yield Paragraph(f"Proxies: {labels.listing(self._holdings.mappings, 30)}.")
        uncounted = self._holdings.uncounted
        if len(uncounted) > _N_UNCOUNTED:
            yield Paragraph("These rows of the file have an amount, and are not counted:")
            yield self._formats.tabulate(uncounted, "Line", ["name", "role", "amount", "evidence"])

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
        sentences += [self._describe_volatilities(), self._describe_simulation_error()]
        flat = self._valuation.snapshot.flat_currencies
        if flat:
            sentences.append(
                f"Rates are taken as 0 for {labels.listing(flat)}, for want of a curve."
            )
        return " ".join(filter(None, sentences))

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
        table = self._formats.tabulate(held, "Asset", columns)
        if len(held) > _N_UNFOLDED:
            yield Fold(f"All {len(held)} positions", [table])
        else:
            yield from (Heading("All positions"), table)

    def _list_charts(self) -> Charts:
        history, title = self._trace_var()
        return Charts(
            level=self._levels[0],
            period=self._formats.period,
            contributions=self._held_positions["contribution"],
            intervals=self.contribution_intervals,
            history=history,
            history_title=title,
            pnl=None if self._is_flat else self._pnl.portfolio(self._valuation.held),
            scenarios=self._scenario_gains.dropna(),
            doubted=self._doubted_shocks,
        )

    def _trace_var(self) -> tuple[pd.DataFrame, str]:
        """Return one period's VaR by date, as it was published or else as the backtest has it."""
        what = f"One {self._formats.period}'s {self._level} VaR"
        if self.published is None or self.published.empty:
            test = self.backtest
            columns = {} if test is None else {"var": test.value_at_risk, "pnl": test.returns}
            table = pd.DataFrame(columns, columns=["var", "pnl", "var_of_value"])
            return table, f"{what} of today's positions"
        table = self.published[["value", "var"]].assign(pnl=self.published["held_pnl"])
        table.loc[self.date] = [self.value, self._next_tails["var"].iloc[0], math.nan]
        table["var_of_value"] = table["var"] / table["value"].where(table["value"] > 0)
        for limit in self._limits:
            is_this_var = (limit.measure, limit.level, limit.horizon) == ("var", self._levels[0], 1)
            if is_this_var and limit.is_upper:
                table["limit"] = limit.bound * (table["value"] if limit.is_fraction else 1)
        return table.set_axis(pd.to_datetime(table.index, format="ISO8601")), f"{what}, as recorded"
