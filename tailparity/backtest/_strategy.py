"""`Strategy`, which joins a model, a rule and a measure, and how it turns a law into weights."""

import inspect
from collections.abc import Callable, Collection, Iterable, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, Self

import pandas as pd
from sklearn.base import BaseEstimator, clone
from sklearn.utils.validation import check_is_fitted

from tailparity._core import checks, labels
from tailparity._core.calendar import count_periods_per_year, is_usual_frequency
from tailparity._core.errors import (
    DoubtfulResultWarning,
    InputError,
    TailparityError,
    collect_warnings,
    warn,
)
from tailparity._core.registry import has_parameter
from tailparity._core.types import Array, Table
from tailparity.allocation import (
    Allocation,
    Constraints,
    ExpectedShortfall,
    FactorAllocation,
    Measure,
    Volatility,
    constraints_at_rebalance,
    limits_turnover,
    list_members,
    risk_budgeting,
    risk_contributions,
)
from tailparity.backtest._performance import sharpe_ratio
from tailparity.backtest._schedule import align_factors
from tailparity.distributions import JointLaw
from tailparity.estimators import MixedTSEstimator, regress_on_factors

_DEFAULT_MEASURE = ExpectedShortfall(0.95)
_TARGET_TOLERANCE = 1e-6  # the relative miss up to which a volatility target counts as met
_OPTIONS_BY_ASSET = ("budgets", "signs", "start")  # of the built-in rules


class Strategy(BaseEstimator):  # type: ignore[misc]
    """An estimator of portfolio weights: it fits a model to returns, and gives its law to a rule.

    Parameters
    ----------
    model : estimator
        An estimator whose `fit` sets a joint law as `distribution_`. It is cloned, not changed.
    rule : callable, default `risk_budgeting`
        A function of the law and the measure that returns an allocation or weights. Give it further
        arguments with `functools.partial`. If there are constraints, it must take the keyword
        ``constraints``. When factors are given, a parameter ``factors`` gets them, and a parameter
        ``loadings`` that has no value gets the assets' regression on them.
    measure : risk measure, default ``ExpectedShortfall(0.95)``
    constraints : Constraints, optional
        In a backtest, the present holdings are put into them at each rebalance.
    horizon : int, default 1
        Above 1, the rule gets the model's `forecast` for this many periods.
    target_risk : float, optional
        Scale each portfolio to this risk, with the rest in cash. Scaling may break bounds, and is
        refused with a limit on turnover. ``Constraints(yearly_volatility=)`` keeps both.

    Attributes
    ----------
    weights_ : pandas.Series
        The rule's weights, by asset.
    model_ : estimator
        The fitted clone of `model`.

    See Also
    --------
    walk_forward : Runs a strategy through time.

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
        measure: Measure = _DEFAULT_MEASURE,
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
        """Fit the model to the returns, and find the rule's weights.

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
        self.model_, self.weights_ = _fit_strategy(self, X, factors=factors)
        return self

    def predict(self, X: Table) -> pd.Series:
        """Compute the portfolio's return in each row, at constant weights.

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
        """Compute the per-period Sharpe ratio of the portfolio's returns.

        Parameters
        ----------
        X : array_like or pandas.DataFrame, shape (n_periods, n_assets)
        y : ignored

        Returns
        -------
        float
        """
        return float(sharpe_ratio(self.predict(X).to_numpy()))


class DecisionContext(NamedTuple):
    """What a strategy knows at a decision, beside the forecast law."""

    universe: pd.Index  # all assets, of which the law may cover only those with data
    periods_per_year: float | None
    holdings: Array | None = None  # weights by asset of the universe, once any are held
    sale_proceeds: float = 0.0  # of forced sales, which may be reinvested beyond a turnover limit
    factors: pd.DataFrame | None = None  # over the estimation window
    returns: pd.DataFrame | None = None  # over the same window, if there are factors


class RiskForecast(NamedTuple):
    """The risk of a strategy's weights under its own measure, and each asset's share of it."""

    risk: float
    shares: Array


class Decision(NamedTuple):
    """A strategy's weights for the assets of a law."""

    weights: Array
    forecast: RiskForecast | None
    missed_targets: list[str]


def fit_from_holdings(strategy: Strategy, returns: Table, holdings: Array | None) -> Strategy:
    """Return a fitted clone of the strategy, whose turnover is measured from these holdings."""
    result: Strategy = clone(strategy)
    result.model_, result.weights_ = _fit_strategy(result, returns, holdings=holdings)
    return result


def _fit_strategy(
    strategy: Strategy,
    returns: Table,
    *,
    factors: Table | None = None,
    holdings: Array | None = None,
) -> tuple[Any, pd.Series]:
    """Return a fitted clone of the strategy's model, and the weights that follow from it."""
    require_valid_strategy(strategy, has_factors=factors is not None)
    rows = getattr(labels.as_pandas(returns), "index", None)
    periods_per_year = count_periods_per_year(rows) if isinstance(rows, pd.Index) else None
    return_table = None
    factor_table = None
    if factors is not None:
        require_factors_used([strategy])
        return_table = pd.DataFrame(*labels.table(returns, gaps=True))
        factor_table = align_factors(factors, return_table.index).dropna()
    model = call_with_factors(clone(strategy.model).fit, returns, factor_table)
    law = forecast_law(model, strategy.horizon)
    context = DecisionContext(
        law.assets, periods_per_year, holdings, factors=factor_table, returns=return_table
    )
    return model, pd.Series(decide(strategy, law, context).weights, law.assets, name="weight")


def call_with_factors(
    method: Callable[..., Any], returns: Table, factors: pd.DataFrame | None
) -> Any:
    """Call a model's `fit` or `update` on the returns, and on the factors if it takes them."""
    if factors is not None and has_parameter(method, "factors"):
        return method(returns, factors=factors)
    return method(returns)


def forecast_law(model: Any, horizon: int, log_returns: bool = False) -> JointLaw:
    """Return a fitted model's joint law of the returns over the next `horizon` periods."""
    law = model.distribution_ if horizon == 1 else model.forecast(horizon, compound=not log_returns)
    if not isinstance(law, JointLaw):
        raise InputError(f"{type(model).__name__} fits one series. Use a model of a joint law.")
    return law


def decide(strategy: Strategy, law: JointLaw, context: DecisionContext) -> Decision:
    """Apply the strategy's rule to a forecast law, and scale the result to any target risk."""
    options = _options_at_decision(strategy, law.assets, context)
    result = _call_rule(strategy.rule, law, strategy.measure, options)
    if strategy.target_risk is not None:
        if not hasattr(result, "scaled_to"):  # the rule gave bare weights
            result = risk_contributions(law, result, strategy.measure)
        result = result.scaled_to(strategy.target_risk)
    by_asset = result.weights if hasattr(result, "risk") else result
    weights = labels.vector(
        labels.fill_defaults(by_asset, law.assets), law.assets, "the rule's weights"
    )
    return Decision(
        weights,
        _forecast_risk(result, weights, law, strategy.measure),
        _missed_targets(result, options.get("constraints")),
    )


def _call_rule(
    rule: Callable[..., Any], law: JointLaw | None, measure: Measure, options: dict[str, Any]
) -> Any:
    """Call a rule. A factor rule takes its loadings second, and so its measure by keyword."""
    if "loadings" in options:
        return rule(law, measure=measure, **options)
    return rule(law, measure, **options)


def _options_at_decision(
    strategy: Strategy, assets: pd.Index, context: DecisionContext
) -> dict[str, Any]:
    """Return the rule's keyword arguments for the assets that have data at this decision."""
    options = rule_options(strategy)
    if context.factors is not None and context.returns is not None:
        parameters = _factor_parameters(strategy)
        if "factors" in parameters:
            options["factors"] = context.factors
        if "loadings" in parameters:
            options["loadings"] = regress_on_factors(context.returns.dropna(), context.factors)
    if len(assets) < len(context.universe):
        options = _restrict_options(options, context.universe, assets)

    constraints = options.get("constraints")
    if isinstance(constraints, Constraints):
        if constraints.yearly_volatility:
            n_horizons = _count_horizons_per_year(strategy, constraints, context.periods_per_year)
            constraints = replace(constraints, periods_per_year=n_horizons)
        holdings = None
        if context.holdings is not None:
            holdings = pd.Series(context.holdings, context.universe)
        options["constraints"] = constraints_at_rebalance(
            constraints, context.universe, assets, holdings, context.sale_proceeds
        )
    return options


def _count_horizons_per_year(
    strategy: Strategy, constraints: Constraints, rows_per_year: float | None
) -> float | None:
    """Return how many of the strategy's horizons make a year, if that is known."""
    given = constraints.periods_per_year
    if given is None:
        return rows_per_year and rows_per_year / strategy.horizon
    if not counts_rows_per_year(strategy, rows_per_year):
        return given
    if rows_per_year is None:
        warn(
            f"The returns have no dates, so periods_per_year={given:g} was taken to count rows, "
            f"and not horizons of {strategy.horizon} rows. Give them dates to settle it.",
            DoubtfulResultWarning,
        )
    return given / strategy.horizon


def counts_rows_per_year(strategy: Strategy, rows_per_year: float | None) -> bool:
    """Return whether the constraints' `periods_per_year` counts rows, and not longer horizons.

    With a horizon of 21 days, 252 and 12 mean the same. The dates tell which is meant. Without any,
    it counts rows if only that gives a usual frequency.
    """
    constraints = rule_options(strategy).get("constraints")
    given = getattr(constraints, "periods_per_year", None)
    if given is None or strategy.horizon == 1:
        return False
    if rows_per_year is not None:  # the nearer of the two, on a logarithmic scale
        return bool(given > rows_per_year / strategy.horizon**0.5)
    return is_usual_frequency(given) and not is_usual_frequency(given * strategy.horizon)


def _restrict_options(
    options: dict[str, Any], universe: pd.Index, assets: pd.Index
) -> dict[str, Any]:
    """Return a rule's options without the assets that have no data, or the groups left empty."""
    absent = list(universe.difference(assets, sort=False))
    restricted = dict(options)
    # For each option that is a vector: the labels that it was given for, and those to keep.
    vector_labels = dict.fromkeys(_OPTIONS_BY_ASSET, (universe, assets))

    groups = options.get("groups")
    if isinstance(groups, Mapping | pd.Series):
        groups = list_members(groups, universe)
        remaining = {name: [x for x in group if x not in absent] for name, group in groups.items()}
        restricted["groups"] = {name: group for name, group in remaining.items() if group}
        vector_labels["budgets"] = (pd.Index(list(groups)), pd.Index(list(restricted["groups"])))
    if "loadings" in options:
        loadings = getattr(options["loadings"], "loadings", options["loadings"])
        if isinstance(loadings, pd.DataFrame):
            loadings = loadings.drop(absent, errors="ignore")
        restricted["loadings"] = loadings
        del vector_labels["budgets"]  # these are by factor, and all factors stay

    for name, (all_labels, kept_labels) in vector_labels.items():
        if options.get(name) is not None:
            vector = pd.Series(labels.vector(options[name], all_labels, name), all_labels)
            restricted[name] = vector[kept_labels]
    return restricted


def _forecast_risk(
    result: object, weights: Array, law: JointLaw, measure: Measure
) -> RiskForecast | None:
    """Return the weights' risk and its shares, or None if the measure cannot split it.

    The rule's result has them already, if it is an allocation under this measure and these assets.
    """
    if isinstance(result, FactorAllocation):
        result = result.by_asset
    with collect_warnings(), suppress(TailparityError):
        if not (
            isinstance(result, Allocation)
            and result.measure is measure
            and result.weights.index.equals(law.assets)
        ):
            result = risk_contributions(law, weights, measure)
        return RiskForecast(result.risk, result.shares.to_numpy())
    return None


def _missed_targets(result: object, constraints: object) -> list[str]:
    """Return the names of the targets that a rule's result falls short of."""
    missed = []
    target = getattr(constraints, "yearly_volatility", None)
    reached = getattr(result, "yearly_volatility", None)
    if target and reached and abs(reached / target - 1) > _TARGET_TOLERANCE:
        missed.append("target volatility")
    if isinstance(result, FactorAllocation) and result.budgets_met is False:
        missed.append("factors' budgets")
    return missed


def rule_options(strategy: Strategy) -> dict[str, Any]:
    """Return the keyword arguments that the user gave the rule, with the strategy's constraints."""
    options = dict(strategy.rule.keywords) if isinstance(strategy.rule, partial) else {}
    if strategy.constraints is not None:
        options["constraints"] = strategy.constraints
    return options


def needs_holdings(strategy: object) -> bool:
    """Return whether this is a strategy that limits or penalizes its turnover."""
    if not isinstance(strategy, Strategy):
        return False
    constraints = rule_options(strategy).get("constraints")
    return isinstance(constraints, Constraints) and limits_turnover(constraints)


def annual_volatility_target(strategy: Strategy, periods_per_year: float) -> float | None:
    """Return the annual volatility that a strategy aims at, if it has such a target."""
    if strategy.target_risk and isinstance(strategy.measure, Volatility):
        return float(strategy.target_risk * (periods_per_year / strategy.horizon) ** 0.5)
    return getattr(rule_options(strategy).get("constraints"), "yearly_volatility", None)


def _factor_parameters(strategy: Strategy) -> list[str]:
    """Return the rule's parameters that are to be filled from observed factors."""
    given = rule_options(strategy)
    return [
        x for x in ("factors", "loadings") if has_parameter(strategy.rule, x) and x not in given
    ]


def uses_factors(strategies: Collection[Strategy], models: Iterable[Any] = ()) -> bool:
    """Return whether any of the strategies, or any of the further models, takes factors."""
    if any(_factor_parameters(strategy) for strategy in strategies):
        return True
    all_models = [*models, *(strategy.model for strategy in strategies)]
    return any(has_parameter(model.fit, "factors") for model in all_models)


def require_factors_used(strategies: Collection[Strategy], models: Iterable[Any] = ()) -> None:
    """Refuse factors that none of the strategies and models would use."""
    if not uses_factors(strategies, models):
        raise InputError(
            "Nothing here takes the factors. Use a rule with a parameter loadings or factors, such "
            "as factor_risk_budgeting, or a model whose fit has a parameter factors."
        )


def require_valid_strategy(strategy: Strategy, *, has_factors: bool) -> None:
    """Refuse a strategy whose parts do not fit together, before anything is fitted."""
    require_model(strategy.model)
    rule = strategy.rule
    if not callable(rule) or not isinstance(strategy.measure, Measure):
        raise InputError(
            "A Strategy needs a rule such as risk_budgeting, not called, and then a measure "
            f"such as ExpectedShortfall(0.95); got {rule!r} and {strategy.measure!r}."
        )
    if strategy.constraints is not None and "constraints" in getattr(rule, "keywords", {}):
        raise InputError("Both the Strategy and its rule have constraints. Join them into one.")

    options = rule_options(strategy)
    if has_factors:
        options |= dict.fromkeys(_factor_parameters(strategy))
    try:
        _call_rule(inspect.signature(rule).bind, None, strategy.measure, options)  # a dry run
    except TypeError as error:
        raise InputError(
            f"The rule cannot be called with a law, a measure and any constraints ({error}). "
            "Give it its other arguments by functools.partial, or give the factors."
        ) from None

    require_horizon(strategy.model, strategy.horizon)
    if strategy.target_risk is not None:
        checks.positive(strategy.target_risk, "target_risk")
        if needs_holdings(strategy):
            raise InputError(
                "target_risk scales the weights after the rule, which would break a limit on "
                "turnover or escape its penalty. Drop one of the two."
            )


def require_model(model: object) -> None:
    """Refuse a model that is not an estimator of a joint law."""
    if isinstance(model, type) or not (hasattr(model, "fit") and hasattr(model, "get_params")):
        raise InputError(f"model must be an estimator such as MGHypEstimator(), not {model!r}.")
    if isinstance(model, MixedTSEstimator):
        raise InputError("MixedTSEstimator fits one series. Use ICAEstimator, also for one asset.")


def require_horizon(model: object, horizon: int) -> None:
    """Refuse a horizon that the model cannot forecast."""
    if checks.horizon(horizon) > 1 and not hasattr(model, "forecast"):
        raise InputError("A horizon above 1 needs a model that has a forecast method.")
