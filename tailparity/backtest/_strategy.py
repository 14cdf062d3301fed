"""A model, a rule and a measure, as one estimator of weights."""

import inspect
from collections.abc import Callable, Collection, Iterable, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, Self, cast

import pandas as pd
from sklearn.base import BaseEstimator, clone
from sklearn.utils.validation import check_is_fitted

from tailparity._core import checks, labels
from tailparity._core.calendar import frequency, has_dates
from tailparity._core.errors import InputError, TailparityError, collected_warnings
from tailparity._core.registry import takes
from tailparity._core.types import Array, ByAsset, Table
from tailparity.allocation import (
    Allocation,
    Constraints,
    ExpectedShortfall,
    FactorAllocation,
    Measure,
    Volatility,
    at_rebalance,
    limits_trades,
    risk_budgeting,
    risk_contributions,
)
from tailparity.backtest._engine.observed import Window, factors_in, with_factors
from tailparity.backtest._performance import sharpe_ratio
from tailparity.distributions import JointLaw
from tailparity.estimators import MixedTSEstimator, loadings_alone

_SHORTFALL = ExpectedShortfall(0.95)
_MET = 1e-6  # of a target
_BY_ASSET = ("budgets", "signs", "start")


class Decision(NamedTuple):
    """Weights; their risk and its shares, if they have any; and the aims that they miss."""

    weights: Array
    forecast: tuple[float, Array] | None
    missed: list[str]


class Strategy(BaseEstimator):  # type: ignore[misc]
    """Fit a model to returns, and give its law to a rule.

    Parameters
    ----------
    model : estimator
        One whose `fit` sets a joint law as `distribution_`. It is cloned, not changed.
    rule : callable, default `risk_budgeting`
        Of the law and the measure. It returns an allocation, or weights. Give it further arguments
        by `functools.partial`. If there are constraints, it must take them by that keyword.
        Where factors are given, a parameter ``factors`` gets them, and a parameter ``loadings``
        that has no value gets the assets' regression on them.
    measure : risk measure, default ``ExpectedShortfall(0.95)``
    constraints : Constraints, optional
        In a backtest, the present holdings are put into them at each rebalance.
    horizon : int, default 1
        Above 1, the rule gets the model's `forecast` for so many periods.
    target_risk : float, optional
        Scale each portfolio to this risk, with the rest in cash. Turnover cannot be limited then,
        and bounds may break; ``Constraints(yearly_volatility=)`` keeps both.

    Attributes
    ----------
    weights_ : pandas.Series
    model_ : estimator
        The fitted clone.

    See Also
    --------
    walk_forward : Runs it through time.

    Examples
    --------
    >>> capped = Strategy(GaussianEstimator(), minimum_risk, constraints=Constraints(upper=0.3))
    >>> run = walk_forward(returns, {"capped": capped}, window=500, step="yearly")
    >>> run.weights["capped"].round(2)
                AAPL   JNJ  JPM   KO   XOM
    Date
    2019-12-30  0.06  0.27  0.2  0.3  0.18
    2020-01-02  0.06  0.27  0.2  0.3  0.18
    2021-01-04  0.28  0.30  0.0  0.3  0.12
    2022-01-03  0.27  0.30  0.0  0.3  0.12
    """

    def __init__(
        self,
        model: Any,
        rule: Callable[..., Any] = risk_budgeting,
        measure: Measure = _SHORTFALL,
        *,
        constraints: Constraints | None = None,
        horizon: int = 1,
        target_risk: float | None = None,
    ) -> None:
        self.model = model
        self.rule = rule
        self.measure = measure
        self.constraints = constraints
        self.horizon = horizon
        self.target_risk = target_risk

    def fit(self, X: Table, y: object = None, *, factors: Table | None = None) -> Self:
        """Find the weights.

        Parameters
        ----------
        X : array_like or pandas.DataFrame, shape (n_periods, n_assets)
        y : ignored
        factors : array_like or pandas.DataFrame, shape (n_periods, n_factors), optional
            For a model or a rule that takes them. Only the dates of `X` are passed on.

        Returns
        -------
        self
        """
        return self._fit_from(X, None, factors)

    def _fit_from(self, X: Table, held: Array | None, factors: Table | None = None) -> Self:
        self._require_valid(has_factors=factors is not None)
        rows = getattr(labels.as_pandas(X), "index", None)
        is_dated = isinstance(rows, pd.Index) and has_dates(rows)
        window = Window(frequency(rows) if is_dated else None)
        if factors is not None:
            require_takers([self], [])
            returns = pd.DataFrame(*labels.table(X, gaps=True))
            window = window._replace(
                returns=returns, factors=factors_in(returns.index, factors).dropna()
            )
        model = with_factors(clone(self.model).fit, X, window.factors)
        law = law_of(model, self.horizon)
        weights = self._decided(law, law.assets, held, 0, window).weights
        self.weights_ = pd.Series(weights, law.assets, name="weight")
        self.model_ = model
        return self

    def predict(self, X: Table) -> pd.Series:
        """The portfolio's return in each row, at constant weights.

        Parameters
        ----------
        X : array_like or pandas.DataFrame, shape (n_periods, n_assets)

        Returns
        -------
        pandas.Series
        """
        check_is_fitted(self)
        values, rows, columns = labels.table(X)
        order = labels.column_order(X, columns, self.weights_.index, "returns")
        return pd.Series(values[:, order] @ self.weights_.to_numpy(), rows)

    def score(self, X: Table, y: object = None) -> float:
        """The Sharpe ratio per period of `predict`.

        Parameters
        ----------
        X : array_like or pandas.DataFrame, shape (n_periods, n_assets)
        y : ignored

        Returns
        -------
        float
        """
        return float(sharpe_ratio(self.predict(X).to_numpy()))

    def _require_valid(self, has_factors: bool = False) -> None:
        require_model(self.model)
        if not callable(self.rule) or not isinstance(self.measure, Measure):
            raise InputError(
                "A Strategy needs a rule such as risk_budgeting, not called, and then a measure "
                f"such as ExpectedShortfall(0.95); got {self.rule!r} and {self.measure!r}."
            )
        if self.constraints is not None and "constraints" in getattr(self.rule, "keywords", {}):
            raise InputError("Both the Strategy and its rule have constraints. Join them into one.")
        try:
            self._call(
                inspect.signature(self.rule).bind,
                None,
                self._rule_options() | dict.fromkeys(self._of_factors() if has_factors else []),
            )
        except TypeError as error:
            raise InputError(
                f"The rule cannot be called with a law, a measure and any constraints ({error}). "
                "Give it its other arguments by functools.partial, or give the factors."
            ) from None
        require_horizon(self.model, self.horizon)
        if self.target_risk is not None:
            checks.positive(self.target_risk, "target_risk")
            if self._needs_holdings():
                raise InputError(
                    "target_risk scales the weights after the rule, which would break a limit on "
                    "turnover or escape its penalty. Drop one of the two."
                )

    def _rule_options(self) -> dict[str, Any]:
        given = dict(self.rule.keywords) if isinstance(self.rule, partial) else {}
        return given if self.constraints is None else given | {"constraints": self.constraints}

    def _of_factors(self) -> list[str]:
        """The rule's parameters that observed factors fill."""
        return [
            x
            for x in ("factors", "loadings")
            if takes(self.rule, x) and x not in self._rule_options()
        ]

    def _needs_holdings(self) -> bool:
        constraints = self._rule_options().get("constraints")
        return isinstance(constraints, Constraints) and limits_trades(constraints)

    def _call(self, rule: Callable[..., Any], law: JointLaw | None, options: dict[str, Any]) -> Any:
        """The factor rules take their loadings second."""
        if "loadings" in options:
            return rule(law, measure=self.measure, **options)
        return rule(law, self.measure, **options)

    def _decided(
        self, law: JointLaw, everything: pd.Index, held: Array | None, freed: float, window: Window
    ) -> Decision:
        """For the law's assets, which are some of `everything`. `held` is by those too."""
        options, assets = self._rule_options(), law.assets
        if window.factors is not None and window.returns is not None:
            wanted = self._of_factors()
            options |= {"factors": window.factors} if "factors" in wanted else {}
            if "loadings" in wanted:
                options["loadings"] = loadings_alone(window.returns.dropna(), window.factors)
        if len(assets) < len(everything):
            options = _without_absent(options, everything, assets)
        if isinstance(constraints := options.get("constraints"), Constraints):
            if constraints.yearly_volatility and window.periods_per_year:
                periods = constraints.periods_per_year or window.periods_per_year / self.horizon
                constraints = replace(constraints, periods_per_year=periods)
            holdings = None if held is None else pd.Series(held, everything)
            options["constraints"] = at_rebalance(constraints, everything, assets, holdings, freed)
        found = self._call(self.rule, law, options)
        if self.target_risk is not None:
            if not hasattr(found, "scaled_to"):
                found = risk_contributions(law, found, self.measure)
            found = found.scaled_to(self.target_risk)
        given: ByAsset = found.weights if hasattr(found, "risk") else found
        weights = labels.vector(labels.completed(given, assets), assets, "the rule's weights")
        target, reached = (getattr(x, "yearly_volatility", None) for x in (constraints, found))
        missed = (
            ["target volatility"] if target and reached and abs(reached / target - 1) > _MET else []
        )
        if isinstance(found, FactorAllocation):
            missed += ["factors' budgets"] if found.budgets_met is False else []
            found = found.by_asset
        return Decision(weights, self._forecast(law, found, weights), missed)

    def _forecast(self, law: JointLaw, found: Any, weights: Array) -> tuple[float, Array] | None:
        """A rule may have given bare weights, or used another measure or law."""
        with collected_warnings(), suppress(TailparityError):
            is_own = isinstance(found, Allocation) and found.measure is self.measure
            if not (is_own and found.weights.index.equals(law.assets)):
                found = risk_contributions(law, weights, self.measure)
            return found.risk, found.shares.to_numpy()
        return None


def needs_holdings(strategy: object) -> bool:
    """Whether it is a strategy that limits its trades."""
    return isinstance(strategy, Strategy) and strategy._needs_holdings()


def annual_volatility_target(strategy: Strategy, periods_per_year: float) -> float | None:
    """Return the annual volatility that a strategy aims at, if it has such a target."""
    if strategy.target_risk and isinstance(strategy.measure, Volatility):
        return float(strategy.target_risk * (periods_per_year / strategy.horizon) ** 0.5)
    return getattr(strategy._rule_options().get("constraints"), "yearly_volatility", None)


def fitted_from(strategy: Strategy, returns: Table, held: Array | None) -> Strategy:
    """A fitted clone, whose turnover is measured from these weights."""
    return cast(Strategy, clone(strategy))._fit_from(returns, held)


def _without_absent(
    options: dict[str, Any], everything: pd.Index, assets: pd.Index
) -> dict[str, Any]:
    """A rule's arguments for those of the assets that have data. An empty group has no budget."""
    absent, found = [*everything.difference(assets, sort=False)], dict(options)
    owners = dict.fromkeys(_BY_ASSET, (everything, assets))
    if isinstance(groups := options.get("groups"), Mapping):
        kept = {name: [x for x in members if x not in absent] for name, members in groups.items()}
        found["groups"] = {name: members for name, members in kept.items() if members}
        owners["budgets"] = pd.Index([*groups]), pd.Index([*found["groups"]])
    if "loadings" in options:
        table = getattr(options["loadings"], "loadings", options["loadings"])
        found["loadings"] = (
            table.drop(absent, errors="ignore") if isinstance(table, pd.DataFrame) else table
        )
        del owners["budgets"]  # they are by factor
    for name, (whole, present) in owners.items():
        if options.get(name) is not None:
            found[name] = pd.Series(labels.vector(options[name], whole, name), whole)[present]
    return found


def takes_factors(strategies: Collection[Strategy], models: Iterable[Any]) -> bool:
    """Whether any of their rules or models does."""
    models = [*models, *(strategy.model for strategy in strategies)]
    return any(x._of_factors() for x in strategies) or any(takes(x.fit, "factors") for x in models)


def require_takers(strategies: Collection[Strategy], models: Iterable[Any]) -> None:
    """Refuse factors that nothing would use."""
    if not takes_factors(strategies, models):
        raise InputError(
            "Nothing here takes the factors. Use a rule with a parameter loadings or factors, such "
            "as factor_risk_budgeting, or a model whose fit has a parameter factors."
        )


def require_model(model: object) -> None:
    """Refuse what cannot be cloned and fitted."""
    if isinstance(model, type) or not (hasattr(model, "fit") and hasattr(model, "get_params")):
        raise InputError(f"model must be an estimator such as MGHypEstimator(), not {model!r}.")
    if isinstance(model, MixedTSEstimator):
        raise InputError("MixedTSEstimator fits one series. Use ICAEstimator, also for one asset.")


def require_horizon(model: object, horizon: int) -> None:
    """Refuse one that the model cannot forecast."""
    if checks.count(horizon, "horizon") > 1 and not hasattr(model, "forecast"):
        raise InputError("A horizon above 1 needs a model that has a forecast method.")


def law_of(model: Any, horizon: int, log_returns: bool = False) -> JointLaw:
    """A fitted model's law."""
    law = model.distribution_ if horizon == 1 else model.forecast(horizon, compound=not log_returns)
    if not isinstance(law, JointLaw):
        raise InputError(f"{type(model).__name__} fits one series. Use a model of a joint law.")
    return law
