"""`Strategy`, which joins a model, a rule and a measure, and the checks of its parts."""

import inspect
import math
from collections.abc import Callable, Collection, Iterable, Mapping
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, clone
from sklearn.utils.validation import check_is_fitted

from tailparity._core import checks, labels
from tailparity._core.calendar import count_periods_per_year
from tailparity._core.errors import (
    InputError,
)
from tailparity._core.registry import has_parameter
from tailparity._core.types import Array, ByAsset, Table
from tailparity.allocation import (
    Constraints,
    ExpectedShortfall,
    Measure,
    Volatility,
    limits_turnover,
    risk_budgeting,
)
from tailparity.backtest._account import Account, Terms, make_terms
from tailparity.backtest._decision import (
    DecisionContext,
    call_rule,
    decide,
    factor_parameters,
    needs_paths,
    record_decision,
    roll_strategy,
    rule_options,
    trades_partly,
)
from tailparity.backtest._parameters import list_parameters, select_nested, with_parameters
from tailparity.backtest._performance import sharpe_ratio
from tailparity.backtest._rolling import (
    call_with_factors,
    forecast_law,
)
from tailparity.backtest._schedule import Schedule, Step, align_factors, make_schedule
from tailparity.backtest._signals import (
    align_signals,
    check_expected_returns,
    takes_signals_as_means,
)
from tailparity.estimators import MixedTSEstimator

_DEFAULT_MEASURE = ExpectedShortfall(0.95)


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
        Above 1, the rule gets the model's `forecast` for this many periods. For a measure of
        drawdowns that is 2,000 `Paths`.
    target_risk : float, optional
        Scale each portfolio to this risk, with the rest in cash. Scaling may break bounds, and is
        refused with a limit on turnover. ``Constraints(yearly_volatility=)`` keeps both.
    trade_fraction : float, default 1
        In a backtest, trade only this part of the way from the holdings to the rule's weights, and
        further only to keep the constraints. The first purchase goes all the way.
    volatility_band : float, optional
        With a target for volatility or risk: how far the forecast may stray from it, in proportion.
        With 0.1 and a target of 10%, the exposure stays as it is from 9% to 11%, and is otherwise
        taken to the nearer of those at once. `trade_fraction` then slows only the mix of assets.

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
        trade_fraction: float = 1,
        volatility_band: float | None = None,
    ) -> None:
        self.model = model
        self.rule = rule
        self.measure = measure
        self.constraints = constraints
        self.horizon = horizon
        self.target_risk = target_risk
        self.trade_fraction = trade_fraction
        self.volatility_band = volatility_band

    def fit(
        self,
        X: Table,
        y: object = None,
        *,
        factors: Table | None = None,
        signals: Table | None = None,
    ) -> Self:
        """Fit the model to the returns, and find the rule's weights.

        Parameters
        ----------
        X : array_like or pandas.DataFrame, shape (n_periods, n_assets)
        y : ignored
        factors : array_like or pandas.DataFrame, shape (n_periods, n_factors), optional
            For a model or a rule that takes them. Only the dates of `X` are passed on.
        signals : pandas.DataFrame, optional
            As in `walk_forward`. The latest that are not dated after the last row are used.

        Returns
        -------
        self
        """
        return self._fit(_Data(X, factors, signals), holdings=None)

    def _fit(self, data: "_Data", holdings: Array | None) -> Self:
        self.model_, self.weights_ = _fit_strategy(self, data, holdings)
        self._data = data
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

    def score(
        self, X: Table, y: object = None, *, step: Step | None = None, cost_bps: ByAsset = 0
    ) -> float:
        """Compute the per-period Sharpe ratio of the portfolio's returns, after any costs.

        Parameters
        ----------
        X : array_like or pandas.DataFrame, shape (n_periods, n_assets)
        y : ignored
        step : int or {"weekly", "monthly", "quarterly", "yearly"}, optional
            Trade through these rows as `walk_forward` does, refitting at each step on as many rows
            as `fit` had. They must follow those. By default the weights stay constant.
        cost_bps : float, dict or pandas.Series, default 0
            The cost of those trades, as in `walk_forward`.

        Returns
        -------
        float
        """
        check_is_fitted(self)
        if step is None:
            if isinstance(cost_bps, Mapping) or np.any(cost_bps):
                raise InputError("Costs depend on how often one trades. Give step too, such as 21.")
            return float(sharpe_ratio(self.predict(X).to_numpy()))
        past = pd.DataFrame(*labels.table(self._data.returns, gaps=True))
        values, rows, columns = labels.table(X, gaps=True)
        order = labels.column_order(X, columns, past.columns, "returns")
        is_labelled = not isinstance(rows, pd.RangeIndex) or rows[0] != 0
        later = pd.DataFrame(values[:, order], rows, past.columns)
        schedule = make_schedule(
            pd.concat([past, later], ignore_index=not is_labelled),
            window=len(past),
            step=step,
            expanding=False,
            factors=self._data.factors,
            signals=self._data.signals,
        )
        return score_trading(self, schedule, make_terms(schedule, cost_bps=cost_bps))

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """Return the parameters, with nested ones such as ``measure__level`` if `deep`.

        Parameters
        ----------
        deep : bool, default True

        Returns
        -------
        dict
        """
        parameters: dict[str, Any] = super().get_params(deep)
        if deep:
            for name in self._immutable_parts():
                nested = list_parameters(getattr(self, name))
                parameters |= {f"{name}__{key}": value for key, value in nested.items()}
        return parameters

    def set_params(self, **parameters: Any) -> Self:
        """Set parameters, also those of the model, the rule, the measure and the constraints.

        Parameters
        ----------
        **parameters
            Such as ``model__half_life``, ``rule__risk_aversion``, ``measure__level`` or
            ``constraints__upper``.

        Returns
        -------
        self
        """
        prefixes = tuple(f"{name}__" for name in self._immutable_parts())
        others = {key: x for key, x in parameters.items() if not key.startswith(prefixes)}
        super().set_params(**others)
        for name in self._immutable_parts():
            changes = select_nested(parameters, name)
            if changes:
                setattr(self, name, with_parameters(getattr(self, name), changes, name))
        return self

    def _immutable_parts(self) -> list[str]:
        """Return the names of the parts whose own parameters scikit-learn cannot reach."""
        names = ("rule", "measure", "constraints")
        return [name for name in names if not hasattr(getattr(self, name), "get_params")]


class _Data(NamedTuple):
    """The arguments of `Strategy.fit`, which `score` needs to go on from there."""

    returns: Table
    factors: Table | None = None
    signals: Table | None = None


def fit_from_holdings(strategy: Strategy, returns: Table, holdings: Array | None) -> Strategy:
    """Return a fitted clone of the strategy, whose turnover is measured from these holdings."""
    result: Strategy = clone(strategy)
    return result._fit(_Data(returns), holdings)


def _fit_strategy(strategy: Strategy, data: _Data, holdings: Array | None) -> tuple[Any, pd.Series]:
    """Return a fitted clone of the strategy's model, and the weights that follow from it."""
    returns, factors, signals = data
    require_valid_strategy(
        strategy, has_factors=factors is not None, has_signals=signals is not None
    )
    rows = getattr(labels.as_pandas(returns), "index", None)
    periods_per_year = count_periods_per_year(rows) if isinstance(rows, pd.Index) else None
    return_table = None
    factor_table = None
    if factors is not None:
        require_factors_used([strategy])
        return_table = pd.DataFrame(*labels.table(returns, gaps=True))
        factor_table = align_factors(factors, return_table.index).dropna()
    latest_signals = None
    if signals is not None:
        values, dates, assets = labels.table(returns, gaps=True)
        aligned = align_signals(signals, dates)
        require_signals_used([strategy], aligned, values, assets)
        latest_signals = aligned.iloc[-1]
    model = call_with_factors(clone(strategy.model).fit, returns, factor_table)
    law = forecast_law(model, strategy.horizon, paths=needs_paths(strategy))
    context = DecisionContext(
        law.assets,
        periods_per_year,
        holdings,
        factors=factor_table,
        returns=return_table,
        signals=latest_signals,
    )
    return model, pd.Series(decide(strategy, law, context).weights, law.assets, name="weight")


def score_trading(strategy: Strategy, schedule: Schedule, terms: Terms) -> float:
    """Return the per-period Sharpe ratio, after costs, of a strategy traded through a schedule.

    As in a backtest, it keeps its holdings where a window fails. If all do, it scores -inf.
    """
    require_valid_strategy(
        strategy, has_factors=schedule.factors is not None, has_signals=schedule.signals is not None
    )
    account = Account(schedule, terms)
    forecasts = roll_strategy(strategy, schedule, warm_start=True, log_returns=terms.log_returns)
    for row, (law, record) in zip(schedule.decisions.tolist(), forecasts, strict=True):
        account.advance_to(row)
        if law is not None:
            record_decision(record, strategy, law, schedule, row, account)
        account.place_order(np.array(record["values"]) if "values" in record else None)
    account.advance_to(len(schedule.rows))
    if not account.is_invested or account.ruin_row is not None:
        return -math.inf
    return float(sharpe_ratio(account.net_excess_returns()))


def needs_holdings(strategy: object) -> bool:
    """Return whether this is a strategy whose weights depend on what it holds."""
    if not isinstance(strategy, Strategy):
        return False
    return trades_partly(strategy) or _limits_turnover(strategy)


def _limits_turnover(strategy: Strategy) -> bool:
    constraints = rule_options(strategy).get("constraints")
    return isinstance(constraints, Constraints) and limits_turnover(constraints)


def annual_volatility_target(strategy: Strategy, periods_per_year: float) -> float | None:
    """Return the annual volatility that a strategy aims at, if it has such a target."""
    if strategy.target_risk and isinstance(strategy.measure, Volatility):
        return float(strategy.target_risk * (periods_per_year / strategy.horizon) ** 0.5)
    return getattr(rule_options(strategy).get("constraints"), "yearly_volatility", None)


def uses_factors(strategies: Collection[Strategy], models: Iterable[Any] = ()) -> bool:
    """Return whether any of the strategies, or any of the further models, takes factors."""
    if any(factor_parameters(strategy) for strategy in strategies):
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


def require_signals_used(
    strategies: Collection[Strategy], signals: pd.DataFrame, returns: Array, assets: pd.Index
) -> None:
    """Refuse signals that no strategy would use, and check those that become expected returns."""
    if any(takes_signals_as_means(strategy.rule) for strategy in strategies):
        check_expected_returns(signals, returns, assets)
    elif not any(has_parameter(strategy.rule, "signals") for strategy in strategies):
        raise InputError(
            "Nothing here takes the signals. Use a rule that aims at a return, such as "
            "maximum_utility, or one that has a parameter signals."
        )


def require_valid_strategy(strategy: Strategy, *, has_factors: bool, has_signals: bool) -> None:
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
        options |= dict.fromkeys(factor_parameters(strategy))
    if has_signals and has_parameter(rule, "signals"):
        options["signals"] = None
    try:
        call_rule(inspect.signature(rule).bind, None, strategy.measure, options)  # a dry run
    except TypeError as error:
        raise InputError(
            f"The rule cannot be called with a law, a measure and any constraints ({error}). "
            "Give it its other arguments by functools.partial, or give the factors or signals."
        ) from None

    require_horizon(strategy.model, strategy.horizon)
    if needs_paths(strategy) and strategy.horizon == 1:
        raise InputError(
            f"The {strategy.measure} is of a path. Give the Strategy a horizon, such as 63 rows."
        )
    _require_valid_trading(strategy)


def _require_valid_trading(strategy: Strategy) -> None:
    """Refuse a target risk, a fraction or a band that is out of range or out of place."""
    if not 0 < checks.number(strategy.trade_fraction, "trade_fraction") <= 1:
        raise InputError("trade_fraction is above 0 and at most 1, such as 0.5 for half the way.")
    if strategy.volatility_band is not None:
        if not 0 <= checks.number(strategy.volatility_band, "volatility_band") < 1:
            raise InputError(
                "volatility_band is a part of the target, from 0 to below 1. With 0.1, a target of "
                "10% allows 9% to 11%."
            )
        target = getattr(rule_options(strategy).get("constraints"), "yearly_volatility", None)
        if target is None and strategy.target_risk is None:
            raise InputError(
                "volatility_band needs a target. Give Constraints(yearly_volatility=), in the "
                "command --yearly-volatility, or target_risk."
            )
    if strategy.target_risk is not None:
        checks.positive(strategy.target_risk, "target_risk")
        if _limits_turnover(strategy):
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
