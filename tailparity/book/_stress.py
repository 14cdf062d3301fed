"""Hypothetical shocks, which the other risk factors follow by today's betas.

References
----------
Kupiec (1998), "Stress testing in a value at risk framework".
"""

import re
from collections.abc import Hashable, Mapping
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from tailparity._core import checks, labels
from tailparity._core.errors import InputError
from tailparity._core.types import Array
from tailparity.book._valuation import CURRENCY_KINDS, Valuation
from tailparity.distributions import JointLaw, regress_on_portfolios
from tailparity.market import Factor, Quotes, describe_move

_UNITS = {"%": 0.01, "bp": 1e-4, "bps": 1e-4, "pt": 0.01, "pts": 0.01}
_MAX_YIELD_SHOCK = 0.2
_TWIST_TENORS = 2.0, 10.0  # a twist raises the second yield over the first, and is flat beyond
_LOWEST_VOLATILITY = 0.1  # of today's, however many points a shock takes off
_LEAST_RISK = 0.005  # of the sum over all factors; a smaller risk gets no default shock
_N_DEFAULTS = 3  # the largest groups, currencies and curves get a default shock each
_BEYOND_HISTORY = 1.5  # times a factor's largest past move
_BEYOND_SHARE = 0.2  # of a shock's gross P&L that such factors make, for a caution


class Shocked(NamedTuple):
    """The factors' moves in one scenario."""

    direct: Array  # of the factors that the shock names; the others are 0
    whole: Array


def read_shock(shock: Any, scenario: Hashable) -> dict[Hashable, float]:
    """Return a shock's sizes as fractions. Text may have a unit, as "-10%", "25bp" or "5pt" do."""
    if not isinstance(shock, Mapping | pd.Series):
        raise InputError(f"The shock {scenario} must be a dict by name, such as {{'AAPL': -0.2}}.")
    sizes = {}
    for name, size in shock.items():
        found = re.fullmatch(r"([-+]?\d*\.?\d+) ?(%|bps?|pts?)", str(size).strip().lower())
        if found:
            size = float(found[1]) * _UNITS[found[2]]
        sizes[name] = checks.number(size, f"The shock to {name}")
    return sizes


class Shocks:
    """Turns the names in a shock into moves of all the factors of a law.

    A name is an asset or another factor, a portfolio such as a group, or a set of market factors
    such as "USD rates". `own_law` is that of the book's own figures, which may lack some factors.
    """

    def __init__(
        self,
        valuation: Valuation,
        law: JointLaw,
        own_law: JointLaw,
        factors: list[Factor],
        groups: Array,
        loadings: pd.DataFrame | None,
    ) -> None:
        self._valuation = valuation
        self._law = law
        self._own_law = own_law
        self._own_places = law.assets.get_indexer(own_law.assets)
        by_name = {factor.name: factor for factor in factors}
        self._factors = [by_name[name] for name in law.assets]
        self._sensitivities = valuation.tabulate_sensitivities(law.assets)
        self._kinds = np.array([factor.kind for factor in self._factors])
        self._groups = self._weigh_groups(groups)
        deltas = valuation.held * (self._sensitivities @ (self._kinds == "price"))
        self._short_groups = {x for x in self._groups if deltas @ (groups == x) < 0}
        self._portfolios = self._list_portfolios(loadings)
        self._patterns = self._list_patterns()

    def _weigh(self, multiples: Array) -> Array | None:
        """Return the factors' weights in the return of some positions, each taken as long.

        That is the return by prices; for positions without any, by yields.
        """
        exposures = multiples * self._valuation.exposures
        for kind in "price", "yield":
            sensitivities = self._sensitivities * (self._kinds == kind)
            has_kind = abs(sensitivities).sum(axis=1) > 0
            gross = np.abs(exposures) @ has_kind
            if gross:
                return np.asarray(multiples * np.sign(exposures) @ sensitivities / gross)
        return None

    def _weigh_groups(self, groups: Array) -> dict[Hashable, Array]:
        """Return each group's weights, largest group first."""
        held = self._valuation.held
        sizes = (
            pd.Series(np.abs(held * self._valuation.exposures)).groupby(groups, sort=False).sum()
        )
        largest_first = sizes.sort_values(ascending=False, kind="stable").index
        weights = {group: self._weigh(held * (groups == group)) for group in largest_first}
        return {group: vector for group, vector in weights.items() if vector is not None}

    def _list_portfolios(self, loadings: pd.DataFrame | None) -> dict[Hashable, Array]:
        """Return the weights of the portfolios. A factor's is the one that mimics it."""
        valuation = self._valuation
        is_asset = [position.kind not in CURRENCY_KINDS for position in valuation.positions]
        portfolios: dict[Hashable, Array] = {}
        everything = self._weigh(valuation.held * is_asset)
        if everything is not None:
            portfolios["All positions"] = everything
        if valuation.benchmark is not None:
            weights = valuation.benchmark * is_asset @ self._sensitivities / valuation.value
            portfolios["Benchmark"] = weights * (self._kinds == "price")
        portfolios |= self._groups
        if loadings is not None:
            is_price = self._kinds == "price"
            mimicking = np.linalg.pinv(loadings.to_numpy() * is_price[:, None]) * is_price
            portfolios |= dict(zip(loadings.columns, mimicking, strict=True))
        return portfolios

    def _list_patterns(self) -> dict[Hashable, Array]:
        """Return the move of each factor for a unit shock, by the name of each set of them."""
        subjects = np.array([str(factor.subject) for factor in self._factors])
        is_yield = self._kinds == "yield"
        slopes = np.interp([x.years for x in self._factors], _TWIST_TENORS, [-0.5, 0.5])
        patterns: dict[Hashable, Any] = {}
        for code in subjects[self._kinds == "currency"].tolist():
            patterns[code] = (self._kinds == "currency") & (subjects == code)
        for code in subjects[is_yield].tolist():
            patterns[f"{code} rates"] = is_yield & (subjects == code)
            patterns[f"{code} twist"] = slopes * is_yield * (subjects == code)
        patterns |= {
            "rates": is_yield,
            "twist": slopes * is_yield,
            "vol": self._kinds == "volatility",
        }
        return {name: 1.0 * pattern for name, pattern in patterns.items() if pattern.any()}

    def _find_pattern(self, name: Hashable) -> Array | None:
        """Return the factors that a name sets outright, unless it is a portfolio or unknown."""
        factor = self._valuation.snapshot.find_factor(name)
        if factor is not None and factor in self._factors:
            return np.array([float(other == factor) for other in self._factors])
        return None if name in self._portfolios else self._patterns.get(name)

    def propagate(self, scenario: Hashable, shock: Any) -> Shocked:
        """Return the moves that go with a shock.

        The betas come from the law's covariance. Conditioning a heavy-tailed law of one period on
        so large a shock would put it down to the shocked factors alone, and spare the others. A
        whole curve is one condition, since its yields nearly fix each other.
        """
        sizes = read_shock(shock, scenario)
        own = self._valuation.snapshot.currency
        if own in sizes and "currency" in self._kinds and self._find_pattern(own) is None:
            inverse = 1 / max(1 + sizes.pop(own), 0.5) - 1
            sizes = {x.name: inverse for x in self._factors if x.kind == "currency"} | sizes
        conditions = {}
        set_moves = np.zeros(len(self._factors))
        patterns = {name: self._find_pattern(name) for name in sizes}
        for name, pattern in patterns.items():
            if pattern is None and name not in self._portfolios:
                known = labels.listing([*self._portfolios, *self._patterns], 20)
                raise InputError(
                    f"The shock {scenario} names {name}, which has no prices and is no risk of "
                    f"this book. Name an asset, or one of {known}."
                )
            _require_fraction(
                scenario, sizes[name], set() if pattern is None else {*self._kinds[pattern != 0]}
            )
            conditions[name] = self._portfolios[name] if pattern is None else pattern
            if pattern is not None:
                set_moves += sizes[name] * pattern
        for k in np.flatnonzero((self._kinds == "volatility") & (set_moves != 0)):
            ratio = 1 + set_moves[k] / self._valuation.snapshot.level(self._factors[k])
            set_moves[k] = np.log(max(ratio, _LOWEST_VOLATILITY))

        table = pd.DataFrame(np.array([*conditions.values()]), [*conditions])
        is_pattern = np.array([pattern is not None for pattern in patterns.values()])
        whole = self._follow(table, is_pattern, np.array([*sizes.values()]), set_moves)
        for name, pattern in patterns.items():
            if pattern is not None:  # a twist also sets the yield at its pivot, to 0
                curve = self._patterns.get(str(name).replace("twist", "rates"), pattern)
                whole = np.where((pattern != 0) | (curve != 0), set_moves, whole)
        whole = np.where(
            [factor.is_additive for factor in self._factors], whole, np.maximum(whole, -1)
        )
        return Shocked(np.where(table.to_numpy().any(axis=0), whole, 0), whole)

    def _follow(
        self, conditions: pd.DataFrame, is_pattern: np.ndarray, sizes: Array, set_moves: Array
    ) -> Array:
        """Return the factors' mean moves, by the book's own law if that knows all that is shocked.

        The other factors then follow the shock, and the book's gain under it.
        """

        def regress(law: JointLaw, places: Any) -> Array:
            table = conditions.iloc[:, places]
            values = np.where(is_pattern, table.to_numpy() @ set_moves[places], sizes)
            return regress_on_portfolios(law, table, values)

        moves = regress(self._law, slice(None))
        if self._own_law is self._law:
            return moves
        places = self._own_places
        n_named = np.count_nonzero(conditions, axis=1)
        n_own = np.count_nonzero(conditions.iloc[:, places], axis=1)
        if (n_own < np.where(is_pattern, 1, n_named)).any():
            return moves
        own_moves = regress(self._own_law, places)
        deltas = self._valuation.held @ self._sensitivities
        with suppress(InputError):  # a book without a delta
            gap = deltas[places] @ (own_moves - moves[places])
            moves += regress_on_portfolios(self._law, pd.DataFrame(deltas[None]), np.array([gap]))
        moves[places] = own_moves
        return moves

    def revalue(self, moves: list[Array]) -> Array:
        """Return each position's P&L under each of these moves, shape (n_positions, n_moves)."""
        by_factor = np.reshape(moves, (len(moves), len(self._factors))).T
        by_name = dict(zip(self._law.assets, by_factor, strict=True))
        quotes = Quotes(self._valuation.snapshot, by_name, adds_points=True)
        return self._valuation.revalue(quotes, len(moves))

    def describe_excess(self, shocked: Shocked, past_moves: pd.DataFrame) -> str | None:
        """Return the weightiest move that follows far beyond its own history, if such matter."""
        largest = past_moves[self._law.assets].abs().max().to_numpy()
        is_beyond = np.abs(shocked.whole - shocked.direct) > _BEYOND_HISTORY * largest
        effects = np.abs(self._valuation.held @ self._sensitivities * shocked.whole)
        if not effects @ is_beyond > _BEYOND_SHARE * effects.sum():
            return None
        k = int((effects * is_beyond).argmax())
        return describe_move(self._factors[k].name, self._kinds[k], shocked.whole[k])

    def choose_defaults(self, past_moves: pd.DataFrame) -> dict[str, dict[Hashable, float]]:
        """Return shocks to the book's main risks, each as large as its own worst past move.

        `past_moves` are the factors' moves over spans of one length. A portfolio falls, and a
        currency, a curve and volatility go the way that hurts the book, with all that follows.
        """
        past = past_moves[self._law.assets].fillna(0).to_numpy()
        if not len(past):
            return {}
        shocks: dict[str, dict[Hashable, float]] = {}
        names: list[Hashable] = [
            "Benchmark" if "Benchmark" in self._portfolios else "All positions"
        ]
        if len(self._groups) > 1:
            for group, vector in self._groups.items():
                is_new = not any(np.allclose(vector, self._portfolios.get(x, 0)) for x in names)
                if is_new and len(names) <= _N_DEFAULTS:
                    names.append(group)
        for name in names:
            weights = self._portfolios.get(name)
            if weights is not None and weights[self._kinds == "price"].any():
                size = round(max(float((past @ weights).min()), -1), 3)
                if size < 0:
                    subject = f"Underlyings of {name}" if name in self._short_groups else name
                    shocks[f"{subject} {size:.1%}"] = {name: size}

        exposures = self._valuation.held @ self._sensitivities
        risks = exposures * past.std(axis=0)
        for kind, suffix in ("currency", ""), ("yield", " rates"), ("volatility", None):
            subjects = (str(x.subject) for x in self._factors if x.kind == kind)
            sets = ["vol"] if suffix is None else [*dict.fromkeys(x + suffix for x in subjects)]
            gains = {x: exposures @ self._patterns[x] for x in sets if x in self._patterns}
            for name in sorted(gains, key=lambda x: -abs(gains[x]))[:_N_DEFAULTS]:
                pattern = self._patterns[name]
                matters = abs(risks @ pattern) > _LEAST_RISK * np.abs(risks).sum()
                if matters and name not in self._portfolios:
                    moves = past @ pattern / pattern.sum()
                    fall = self._name_default(name, kind, moves.min())
                    rise = self._name_default(name, kind, moves.max())
                    shocks |= self._choose_worst(fall | rise)
        return shocks

    def _choose_worst(
        self, shocks: dict[str, dict[Hashable, float]]
    ) -> dict[str, dict[Hashable, float]]:
        """Return the one of these shocks that has the lowest whole P&L; of none, none."""
        if not shocks:
            return {}
        moves = [self.propagate(title, shock).whole for title, shock in shocks.items()]
        title = [*shocks][int((self._valuation.held @ self.revalue(moves)).argmin())]
        return {title: shocks[title]}

    def _name_default(self, name: str, kind: str, move: float) -> dict[str, dict[Hashable, float]]:
        """Return a shock under a title that states its size, which is rounded to fit."""
        if kind == "volatility":
            levels = [self._valuation.snapshot.level(x) for x in self._factors if x.kind == kind]
            size = round(float(np.mean(levels) * np.expm1(move)), 2)
            title = f"{100 * size:+.0f}pt"
        elif kind == "yield":
            size = round(float(move), 4)
            title = f"{1e4 * size:+.0f}bp"
        else:
            size = round(float(move), 3)
            title = f"{size:+.1%}"
        return {f"{name} {title}": {name: float(np.clip(size, -1, 1))}} if size else {}


def _require_fraction(scenario: Hashable, size: float, kinds: set[str]) -> None:
    if "yield" in kinds and abs(size) > _MAX_YIELD_SHOCK:
        raise InputError(f"The shock {scenario} moves yields by {size:.0%}. Write it as 100bp.")
    if abs(size) > 1:
        example = "points, such as 10pt" if "volatility" in kinds else "fractions, such as -0.2"
        raise InputError(f"The shock {scenario} is over 100%. Give {example}.")
