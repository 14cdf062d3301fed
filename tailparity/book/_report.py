"""The report on a book. Each table is worked out when it is first read."""

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from rich.console import Console
from sklearn.base import clone

from tailparity._core import checks, labels
from tailparity._core.calendar import frequency, require_oldest_first, spacing
from tailparity._core.display import Tabular
from tailparity._core.errors import (
    HolidayWarning,
    InputError,
    SuspectDataWarning,
    collected_warnings,
    warn,
)
from tailparity._core.types import Array
from tailparity.allocation import OTHER, ExpectedShortfall, factor_risk_contributions
from tailparity.backtest import RiskBacktest, backtest_risk, law_of, require_model
from tailparity.book import _figures, _matching, _stress
from tailparity.book._book import Book, amounts
from tailparity.book._history import History, with_stand_ins
from tailparity.distributions import JointLaw, expected_given
from tailparity.estimators import FilteredEstimator, pca_loadings, regression_loadings

_DRAWN_CELLS, _FEWEST_PATHS, _MOST_PATHS = 5_000_000, 10_000, 50_000  # paths times assets
_WINDOW, _LEAST_WINDOW, _LEAST_TESTED, _REFIT = 1000, 100, 50, 125  # rows of the backtest
_OF_DATA = HolidayWarning, SuspectDataWarning


class Request(NamedTuple):
    """The options of `Book.report`."""

    levels: Sequence[float]
    horizons: Sequence[int]
    trades: Any
    shocks: Mapping[Any, Any] | None
    replays: Mapping[Any, tuple[Any, Any]] | None
    factors: Any
    backtest: int
    progress: bool | None


class BookReport(Tabular):
    """A book's risk, in money. Only `Book.report` makes it; `write_report` makes a page of it.

    Contributions and what-ifs are of one period's ES at the first level. The manual's
    :doc:`/reference/book` defines the columns.

    Attributes
    ----------
    book : Book
    model : estimator
        The fitted one.
    law : joint law
        Of the next period.
    risk, positions, groups, stress, shocked_returns, replays, worst : pandas.DataFrame
    factors, what_if, active_risk : pandas.DataFrame or None
    tracking_error, beta : float or None
    backtest : RiskBacktest or None
    warnings : list of str
    """

    def __init__(self, book: Book, returns: pd.DataFrame, model: Any, request: Request) -> None:
        self.book, self._request, self.warnings = book, request, list[str]()
        self._doubts = list[str]()  # the warnings that bear on the answer itself
        self._levels = [*dict.fromkeys(map(checks.confidence, np.ravel(request.levels).tolist()))]
        self._horizons = [checks.count(x, "horizon") for x in np.ravel(request.horizons).tolist()]
        if not (self._levels and self._horizons and isinstance(returns, pd.DataFrame)):
            raise InputError("A report needs a DataFrame of returns, a level and a horizon.")
        columns = labels.unique(returns.columns, "asset names")
        columns = columns[np.flatnonzero(returns.notna().to_numpy().any(axis=0))]
        _matching.require_resolved(book, columns)
        held = _matching.by_column(book._at_risk(), columns, "the book")
        others = {"the benchmark": book.benchmark}
        others["the trades"] = None if request.trades is None else amounts(request.trades, "trades")
        benchmark, trades = (
            None if x is None else _matching.by_column(x, columns, what)
            for what, x in others.items()
        )
        if benchmark is not None and not book.value > 0:
            raise InputError(
                "A benchmark is held at the book's value, which is none. Add the cash."
            )
        shocked = [x for y in (request.shocks or {}).values() for x in amounts(y, "A shock").index]
        needed = [x for y in (held, benchmark, trades) if y is not None for x in y.index]
        needed += _matching.columns_for(shocked, columns).values()
        self._past = returns[[*dict.fromkeys(needed)]].dropna(how="all")
        require_oldest_first(self._past.index, "A report")
        own = held.drop(_matching.columns_for(book._overlay.index, columns).values()).abs()
        priced = self._past[own.index].notna().to_numpy() @ own.to_numpy() >= own.sum() / 2
        # A rate or a benchmark with later dates must not move the report past the book's own.
        self._past = self._past.iloc[: len(priced) - int(priced[::-1].argmax())]
        self._held, self._benchmark, self._trades = held, benchmark, trades
        groups = book.groups.rename(_matching.columns_for(book.groups.index, columns))
        self._groups = groups[~groups.index.duplicated()].reindex(self._past.columns)
        model = FilteredEstimator() if model is None else model
        require_model(model)
        with self._step("Fitting the model"):
            self.model = clone(model).fit(self._past)
        self.law = law_of(self.model, 1)

    @contextmanager
    def _step(self, text: str) -> Iterator[None]:
        """With its progress. Its warnings are given, and also kept for the page."""
        console, wanted = Console(stderr=True), self._request.progress
        if console.is_terminal if wanted is None else wanted:
            console.print(f"{text}...", markup=False, highlight=False)
        with collected_warnings() as caught:
            yield
        for category, message in dict.fromkeys(caught):
            if message not in self.warnings:
                self.warnings.append(message)
                self._doubts += [] if issubclass(category, _OF_DATA) else [message]
                warn(message, category)

    def _vector(self, sizes: pd.Series) -> Array:
        return sizes.reindex(self.law.assets, fill_value=0.0).to_numpy(float)

    def _in_percent(self, money: Any) -> Any:
        """As a fraction of the book's value, which a hedged book without its cash may lack."""
        return money / (self.book.value if self.book.value > 0 else math.nan)

    @cached_property
    def _n_paths(self) -> int:
        return int(np.clip(_DRAWN_CELLS // len(self.law.assets), _FEWEST_PATHS, _MOST_PATHS))

    @cached_property
    def _laws(self) -> dict[int, JointLaw]:
        laws = dict.fromkeys(self._horizons, self.law)
        for horizon in (x for x in laws if x > 1):
            with self._step(f"Simulating {self._n_paths:,} paths of {horizon} periods"):
                laws[horizon] = self.model.forecast(horizon, n_paths=self._n_paths)
        return laws

    def _tails(self, vector: Array) -> pd.DataFrame:
        table = _figures.tails(self._laws, vector, self._levels)
        return table.join(self._in_percent(table[["var", "es"]]).add_suffix("_of_value"))

    @cached_property
    def risk(self) -> pd.DataFrame:
        """VaR and ES by level and horizon."""
        return self._tails(self._vector(self._held))

    @cached_property
    def _active(self) -> Array | None:
        if self._benchmark is None:
            return None
        active = self._vector(self._held) - self.book.value * self._vector(self._benchmark)
        return np.where(np.abs(active) < 1e-12 * self.book.gross, 0, active)

    @cached_property
    def active_risk(self) -> pd.DataFrame | None:
        """The same for the book less the benchmark, held at the book's value."""
        return None if self._active is None else self._tails(self._active)

    @property
    def tracking_error(self) -> float | None:
        """That difference's volatility as a fraction: of a year, or without dates of a period."""
        if self._active is None:
            return None
        variance = float(self._active @ _figures.covariances(self.law, self._active)[0])
        return math.sqrt(max(variance, 0) * frequency(self._past.index)) / self.book.value

    @property
    def beta(self) -> float | None:
        """Of the book's return on the benchmark's."""
        if self._benchmark is None:
            return None
        weights = self._vector(self._benchmark)
        together = _figures.covariances(self.law, weights)[0]
        return float(self._vector(self._held) @ together / (weights @ together)) / self.book.value

    @cached_property
    def positions(self) -> pd.DataFrame:
        """Each position's part in the risk, the largest first, and what if it were traded."""
        law, level, vector = self.law, self._levels[0], self._vector(self._held)
        parts = _figures.contributions(law, vector, level)
        loss = np.array([-law.portfolio_law(vector).value_at_risk(level)])
        columns = {
            "group": self._groups.fillna(OTHER).to_numpy(),
            "amount": vector,
            "weight": self._in_percent(vector),
            "contribution": parts,
            "share": parts / parts.sum(),
            **_figures.what_ifs(law, vector, level),
            "return_at_var": expected_given(
                _stress.conditionable(law), pd.DataFrame([vector]), loss
            ),
        }
        shown = vector != 0
        if self._active is not None:
            active_parts = _figures.contributions(law, self._active, level)
            columns |= {"active": self._active, "active_contribution": active_parts}
            shown |= self._active != 0
        table: pd.DataFrame = pd.DataFrame(columns, law.assets.rename("asset"))[shown]
        return table.sort_values("contribution", ascending=False, kind="stable")

    @cached_property
    def groups(self) -> pd.DataFrame:
        """The same sums by group."""
        added = ["amount", "weight", "contribution", "share", "active", "active_contribution"]
        table = (
            self.positions.filter(added)
            .groupby(self.positions["group"], sort=False)
            .sum(min_count=1)
        )
        return table.sort_values("contribution", ascending=False, kind="stable")

    @cached_property
    def _loadings(self) -> pd.DataFrame | None:
        factors = self._request.factors
        if factors is None:
            return None
        rows = with_stand_ins(self._past[-_WINDOW:])
        with self._step("Finding the loadings"):
            if isinstance(factors, pd.DataFrame | pd.Series):
                return regression_loadings(rows, factors.dropna()).loadings
            return pca_loadings(rows, factors).loadings

    @cached_property
    def factors(self) -> pd.DataFrame | None:
        """The exposure and the risk by factor, and the residual's."""
        if self._loadings is None:
            return None
        measure, tables = ExpectedShortfall(self._levels[0]), {}
        for prefix, vector in {"": self._vector(self._held), "active_": self._active}.items():
            if vector is not None and vector.any():
                found = factor_risk_contributions(self.law, vector, self._loadings, measure)
                tables[prefix] = found.to_frame()[["exposure", "contribution", "share"]]
                tables[prefix].iloc[-1, 0] = math.nan  # the residual has none that means anything
        return pd.concat([x.add_prefix(k) for k, x in tables.items()], axis=1).rename_axis("factor")

    @cached_property
    def what_if(self) -> pd.DataFrame | None:
        """VaR and ES after the trades, and their changes."""
        if self._trades is None:
            return None
        table = self._tails(self._vector(self._held) + self._vector(self._trades))
        return table.join((table - self.risk)[["var", "es"]].add_suffix("_change"))

    @cached_property
    def shocked_returns(self) -> pd.DataFrame:
        """Each asset's mean return in each scenario of `stress`."""
        groups = self._groups.reindex(self._held.index).dropna()
        portfolios = _stress.portfolios_of(self._held, groups, self._benchmark, self._loadings)
        shocks = self._request.shocks
        shocks = _stress.usual_shocks(portfolios, groups) if shocks is None else shocks
        return _stress.shocked_returns(self.law, shocks, portfolios)

    @cached_property
    def stress(self) -> pd.DataFrame:
        """The mean gain in each scenario."""
        table = pd.DataFrame({"gain": self._vector(self._held) @ self.shocked_returns})
        table["gain_of_value"] = self._in_percent(table["gain"])
        if self._active is not None:
            table["active_gain"] = self._active @ self.shocked_returns
        return table.rename_axis("scenario")

    def _of_history(self, table: pd.DataFrame) -> pd.DataFrame:
        return table.assign(gain_of_value=self._in_percent(table["gain"])).rename_axis("scenario")

    @cached_property
    def _history(self) -> History:
        return History(self._past, self._held)

    @cached_property
    def replays(self) -> pd.DataFrame:
        """What today's positions would have gained over spans of the past."""
        return self._of_history(self._history.replays(self._request.replays))

    @cached_property
    def worst(self) -> pd.DataFrame:
        """The same for their five worst days, and their five worst weeks."""
        return self._of_history(self._history.worst(spacing(self._past.index) == "daily "))

    @cached_property
    def backtest(self) -> RiskBacktest | None:
        """Of today's amounts on the last rows, or None if there are too few."""
        n_rows = len(self._past)
        tested = min(checks.count(self._request.backtest + 1, "backtest") - 1, n_rows // 2)
        if tested < _LEAST_TESTED or n_rows - tested < _LEAST_WINDOW:
            return None
        window = min(n_rows - tested, _WINDOW)
        rows = with_stand_ins(self._past[self._held.index])[-window - tested :]
        options: dict[str, Any] = {"window": window, "step": _REFIT, "level": self._levels[0]}
        options["progress"] = self._request.progress
        with self._step(f"Testing the last {tested} rows"):
            found: RiskBacktest = backtest_risk(rows, clone(self.model), self._held, **options)
        return found

    def tables(self) -> dict[str, pd.DataFrame]:
        """All of its tables by name, with one of the book's totals and one of the backtest's rows.

        Returns
        -------
        dict of pandas.DataFrame
        """
        names = (
            "risk active_risk what_if positions groups factors stress shocked_returns replays worst"
        )
        found = {"totals": pd.Series(self._totals()).to_frame("figure").rename_axis("name")}
        found |= {x: table for x in names.split() if (table := getattr(self, x)) is not None}
        if self.backtest is not None:
            test = self.backtest
            series = test.returns.rename("gain"), test.value_at_risk, test.expected_shortfall
            rows = pd.concat([*series, test.breaches], axis=1)
            found["backtest"] = rows.rename(index=labels.show).rename_axis("date")
        return found

    def _totals(self) -> dict[str, Any]:
        names = "value", "cash", "long", "short", "gross", "net"
        totals = {name: getattr(self.book, name) for name in ("currency", *names)}
        totals |= {"as_of": labels.show(self._past.index[-1]), "level": self._levels[0]}
        return totals | {"tracking_error": self.tracking_error, "beta": self.beta}

    def to_dict(self) -> dict[str, Any]:
        """What the command prints as JSON.

        Returns
        -------
        dict
        """
        found = self._totals()
        for name, table in self.tables().items():
            if name not in ("totals", "backtest", "shocked_returns"):
                plain = table.reset_index(drop=table.index.name is None)
                found[name] = plain.to_dict("records")
        found["backtest"] = None if self.backtest is None else self.backtest.summary().to_dict()
        found["left_out"], found["mapped"] = self.book.left_out.to_dict(), self.book._notes
        found["model"], found["n_rows"] = repr(self.model), len(self._past)
        return found | {"warnings": self.warnings}

    def _parts(self) -> list[pd.DataFrame | pd.Series | str]:
        from tailparity.book._wording import sections_of

        return [x for x in sections_of(self) if not isinstance(x, RiskBacktest)]
