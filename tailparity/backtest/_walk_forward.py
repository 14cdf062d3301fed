"""`walk_forward`: strategies traded out of sample, each decision from the rows before it.

Workers fit the models and apply the rules, block by block. The main process then takes each
strategy's `Account` through the decisions in order. For a strategy that depends on its drifted
holdings, the workers give only the forecasts, and its rule is applied in that pass.
"""

import os
from collections import Counter
from collections.abc import Hashable, Iterable, Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone

from tailparity._core import checks, labels
from tailparity._core.errors import BacktestWarning, InputError, collect_warnings, warn
from tailparity._core.identity import identify
from tailparity._core.types import Array, ByAsset, Table
from tailparity.backtest._account import Account, Terms, make_terms
from tailparity.backtest._benchmarks import ReturnSeries, parse_benchmark, trade_to_targets
from tailparity.backtest._checkpoint import Checkpoint, HopelessRunError
from tailparity.backtest._decision import (
    counts_rows_per_year,
    needs_paths,
    record_decision,
    roll_strategy,
)
from tailparity.backtest._engine import Incidents, run_blocks, tabulate_incidents
from tailparity.backtest._performance import Rate
from tailparity.backtest._results import Backtest, RunDetails
from tailparity.backtest._rolling import Record, record_incidents
from tailparity.backtest._schedule import Schedule, Step, make_schedule
from tailparity.backtest._settings import (
    describe_choices,
    describe_parameters,
    describe_schedule,
    describe_signals,
    describe_strategy,
    describe_terms,
)
from tailparity.backtest._strategy import (
    Strategy,
    needs_holdings,
    require_factors_used,
    require_signals_used,
    require_valid_strategy,
)
from tailparity.backtest._tuning import Tuner, base_strategy, is_search
from tailparity.distributions import JointLaw


def walk_forward(
    returns: Table,
    strategies: Mapping[Any, Any],
    *,
    window: int,
    step: Step = 1,
    refit: int = 1,
    expanding: bool = False,
    factors: Table | None = None,
    signals: Table | None = None,
    cost_bps: ByAsset = 0,
    cash_rate: Rate | None = None,
    borrow_spread: Rate = 0,
    short_fee: Rate = 0,
    futures: Iterable[Hashable] = (),
    band: float = 0,
    lag: int = 0,
    max_halt: int = 0,
    bridged: bool | None = None,
    delisting_return: ByAsset = 0,
    drift: bool = True,
    log_returns: bool = False,
    warm_start: bool = True,
    n_jobs: int = 1,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
) -> Backtest:
    """Trade each strategy on the rows before each rebalance, and record what it would have earned.

    Parameters
    ----------
    returns : array_like or pandas.DataFrame, shape (n_periods, n_assets)
        Decimal fractions, oldest first. NaN marks a row in which an asset has no data. An asset is
        bought only with a full window of data, and is sold when its data stops.
    strategies : dict
        By name: a `Strategy`; a ``GridSearchCV`` of one, which is tuned after costs at each refit;
        a table of weights by date, whose rows first earn the return of their own date; or a
        benchmark. A benchmark is a dict of weights to rebalance to, with other assets at 0; an
        asset's name; or a Series of returns by date. Strategies with equal models share their fits.
    window : int
        The number of rows in each fit.
    step : int or {"weekly", "monthly", "quarterly", "yearly"}, default 1
        The rows between rebalances, or the calendar period at whose first row they take effect.
    refit : int, default 1
        The number of rebalances from one fit to the next. In between, a model that has `update` is
        given the new rows, and any other keeps its law.
    expanding : bool, default False
        Fit all earlier rows that the assets share, so that `window` is only the minimum.
    factors : array_like or pandas.DataFrame, shape (n_periods, n_factors), optional
        Observed factors. Their rows in each window go to a model whose `fit` has a parameter
        ``factors``, and to a rule as `Strategy` describes.
    signals : pandas.DataFrame, optional
        Each asset's expected return for one row, dated when it became known. A decision gets the
        latest that were known at the close before it, as the mean of its law; NaN counts as 0. A
        rule that has a parameter ``signals`` gets that row as a Series instead, and it may then
        hold anything. Built-in rules that do not aim at a return get no signals.
    cost_bps : float, dict or pandas.Series, default 0
        The cost of a unit bought or sold, in basis points, for all assets or by name.
    cash_rate : float or pandas.Series, optional
        What cash earns and borrowing costs in one period. A row takes the latest rate that is not
        dated after it. Sharpe ratios then use the returns above it. Without it, borrowing is free.
    borrow_spread, short_fee : float or pandas.Series, default 0
        Rates for one period: what borrowing costs above the cash rate, and what a short costs.
    futures : list of asset names, optional
        Those whose returns are a future's. Their weights are notional values that take no cash, so
        they earn their returns on top of the cash rate.
    band : float, default 0
        Rebalance only if some weight is at least this far from its target.
    lag : int, default 0
        The rows between a signal and its trade. With 0, a signal from a close is traded at that
        same close.
    max_halt : int, default 0
        Hold an asset through up to this many rows without data, at no return and without trading
        it. With 0 it is sold before its first gap. Read the prices with ``bridge=True``.
    bridged : bool, optional
        Whether the first return after a gap includes the move across the gap. If not, holding an
        asset through a halt loses that move, and draws a warning. By default any gap of two
        rows or more does, unless the returns come straight from ``read_returns(bridge=True)``.
    delisting_return : float, dict or pandas.Series, default 0
        What a position earns when it is closed for lack of data, such as -0.3.
    drift : bool, default True
        Weights move with prices between trades. False keeps them constant at no cost, and combines
        the returns linearly even if they are log returns, as many papers do.
    log_returns : bool, default False
        Whether the returns, and so those of the result, are log returns.
    warm_start : bool, default True
        Start each fit from the one before, except every 50th.
    n_jobs : int, default 1
        The number of joblib workers, or -1 for all cores. The result does not depend on it.
    checkpoint : str or path, optional
        A folder that keeps finished work. The same call resumes from it; any other is refused.
    progress : bool, optional
        Show a progress bar on standard error. By default only if that is a terminal.

    Returns
    -------
    Backtest

    Warns
    -----
    BacktestWarning
        If some windows failed, in which the strategy keeps its holdings; if an asset's data stops
        and goes on later; and if a strategy loses everything, which ends it.

    See Also
    --------
    Strategy : A model, a rule and a measure.
    Backtest : What the result holds.
    backtest_risk : Tests a forecast of risk instead.

    Examples
    --------
    >>> strategies = {"parity": Strategy(MGHypEstimator()), "apple": {"AAPL": 1}}
    >>> run = walk_forward(returns, strategies, window=500, step="monthly", cost_bps=10)
    >>> run.summary()[["annual_return", "annual_volatility"]].round(2)
            annual_return  annual_volatility
    parity           0.12               0.24
    apple            0.21               0.37
    """
    if not (isinstance(strategies, Mapping) and strategies):
        raise InputError("strategies must be a dict by name, like {'parity': Strategy(model)}.")
    fitted = {name: x for name, x in strategies.items() if isinstance(x, Strategy) or is_search(x)}
    modelled = {name: base_strategy(x) for name, x in fitted.items()}
    for given in fitted.values():
        if not is_search(given):  # whose grid may complete its strategy
            require_valid_strategy(
                given, has_factors=factors is not None, has_signals=signals is not None
            )
    if factors is not None:
        require_factors_used(modelled.values())
    if bridged is not None:
        checks.flag(bridged, "bridged")
    elif getattr(returns, "attrs", {}).get("bridged"):  # losing this note only adds a warning
        bridged = True

    with collect_warnings() as input_warnings:  # the result keeps them for its report
        schedule = make_schedule(
            returns,
            window=window,
            step=step,
            expanding=expanding,
            factors=factors,
            refit=refit,
            max_halt=max_halt,
            signals=signals,
        )
        if schedule.signals is not None:
            require_signals_used(
                modelled.values(), schedule.signals, schedule.returns, schedule.assets
            )
        terms = make_terms(
            schedule,
            drift=drift,
            log_returns=log_returns,
            cost_bps=cost_bps,
            cash_rate=cash_rate,
            borrow_spread=borrow_spread,
            short_fee=short_fee,
            futures=futures,
            delisting_return=delisting_return,
            band=band,
            lag=lag,
        )
        _warn_of_gaps(schedule, terms, bridged)
    for category, message in input_warnings:
        warn(message, category)

    definitions = {
        name: modelled[name] if name in modelled else parse_benchmark(given, schedule.assets, name)
        for name, given in strategies.items()
    }
    accounts = {name: Account(schedule, terms) for name in strategies}
    targets = {}
    for name, definition in definitions.items():
        if isinstance(definition, ReturnSeries):
            accounts[name].gross_returns[window:] = definition.align(schedule, name)
        elif not isinstance(definition, Strategy):
            targets[name] = definition.list_targets(schedule)

    warm_start = checks.flag(warm_start, "warm_start")
    task = partial(
        _decide_block,
        strategies=list(fitted.values()),
        groups=_group_by_forecast(fitted.values()),
        tuner=Tuner(terms, step, refit),
        warm_start=warm_start,
    )
    settings = _checkpoint_settings(fitted, schedule, terms, step, refit, warm_start)
    with Checkpoint(checkpoint, schedule.to_frame(), settings) as store:
        blocks = run_blocks(task, schedule.split(), store, n_jobs, progress)
        records = _trade_strategies(modelled, accounts, schedule, blocks)
        dates = dict.fromkeys(records, schedule.rows[schedule.decisions])
        for name, by_row in targets.items():
            records[name] = trade_to_targets(by_row, schedule, accounts[name])
            dates[name] = schedule.rows[list(by_row)]
        _report_ruin(accounts, schedule.rows)
        incidents = tabulate_incidents(records, dates)

    description = [
        describe_schedule(schedule, step, "Rebalanced"),
        describe_terms(schedule, terms, refit),
        *describe_signals(modelled, schedule),
    ]
    for name, definition in definitions.items():
        sentence = f"{name}: {describe_strategy(definition, schedule.assets)}."
        if is_search(strategies[name]):
            sentence += f" {describe_choices(records[name])}"
        description.append(sentence)
    messages = [message for _, message in input_warnings]
    return _build_backtest(
        schedule, terms, modelled, accounts, records, description, messages, incidents
    )


def simulate_benchmark(
    returns: pd.DataFrame, name: Hashable, weights: Mapping[Any, float], **options: Any
) -> ReturnSeries:
    """Backtest a fixed mix on its own, to serve as a benchmark in a run that lacks its assets.

    `options` are those of `walk_forward`, which takes the result as one of its strategies.
    """
    backtest = walk_forward(returns, {name: weights}, **options)
    mix = parse_benchmark(weights, returns.columns, name)
    return ReturnSeries(
        backtest.returns[name].reindex(returns.index), describe_strategy(mix, returns.columns)
    )


def _find_lost_moves(returns: Array) -> np.ndarray:
    """Return a mask of the assets whose returns may lack the moves across their gaps.

    A missing price costs two returns unless it is bridged. So an asset that has a gap of a single
    row is bridged, and of any other the returns cannot tell.
    """
    observed = np.isfinite(returns)
    return np.asarray(~(observed[:-2] & ~observed[1:-1] & observed[2:]).any(axis=0))


def _warn_of_gaps(schedule: Schedule, terms: Terms, bridged: bool | None) -> None:
    """Warn of gaps after which an asset's data resumes, if they force a sale or lose a move."""
    has_later_data = np.logical_or.accumulate(np.isfinite(schedule.returns)[::-1])[::-1]

    def list_gaps(returns: Array) -> str:
        observed = np.isfinite(returns)
        gaps = np.argwhere(observed[:-1] & ~observed[1:] & has_later_data[1:])
        names = (
            f"{schedule.assets[k]} at {labels.show(schedule.rows[row + 1])}" for row, k in gaps
        )
        return labels.listing(names, 4)

    forced_sales = list_gaps(schedule.holding_returns)
    if forced_sales:
        if schedule.max_halt:
            how = "as if it were delisted"
        else:
            how = "before its gap, which no trader could foresee"
        if terms.delisting_returns.any():
            how += ", with its delisting return"
        warn(
            f"Returns are missing for {forced_sales}, and go on later. An asset is sold {how}, and "
            "most models leave it out for a window. Give the missing prices, or raise max_halt.",
            BacktestWarning,
        )
    if schedule.max_halt and not bridged:
        is_doubted = True if bridged is False else _find_lost_moves(schedule.returns)
        halts = list_gaps(np.where(is_doubted, schedule.returns, 0))
        if halts:
            warn(
                f"The moves across the gaps of {halts} are lost, and nobody earns them, unless "
                "the prices were read with bridge=True. Read them so, and give bridged=True.",
                BacktestWarning,
            )


def _checkpoint_settings(
    strategies: dict[Any, Any],
    schedule: Schedule,
    terms: Terms,
    step: Step,
    refit: int,
    warm_start: bool,
) -> list[Any]:
    """Return all that the decisions depend on, beside the returns.

    Stored checkpoints are matched by this list, so its order and its keys must never change. A new
    option may appear in it only when it is used.
    """
    flags = {"drift": terms.drift, "log_returns": terms.log_returns, "warm_start": warm_start}
    settings = ["walk_forward", strategies, schedule.window, step, refit, schedule.expanding, flags]
    optional: dict[str, Any] = {}
    is_tuned = any(map(is_search, strategies.values()))
    if is_tuned or any(map(needs_holdings, strategies.values())):
        moving_the_holdings: dict[str, Any] = {
            "cash_rates": terms.cash_rates,
            "spreads": terms.borrow_spreads,
            "short_fees": terms.short_fees,
            "futures": terms.is_future,
            "delisting_returns": terms.delisting_returns,
            "band": terms.band,
            "lag": terms.lag,
        }
        optional = {key: value for key, value in moving_the_holdings.items() if np.any(value)}
    if is_tuned:
        optional["costs"] = terms.costs
    if schedule.max_halt:
        optional["max_halt"] = schedule.max_halt
    if schedule.factors is not None:
        optional["factors"] = schedule.factors
    if schedule.signals is not None:
        optional["signals"] = schedule.signals
    bases = map(base_strategy, strategies.values())
    if any(counts_rows_per_year(x, schedule.periods_per_year) for x in bases):
        optional["periods_per_year"] = "of rows"
    if optional:
        settings.append(optional)
    return settings


def _group_by_forecast(strategies: Iterable[Any]) -> list[list[int]]:
    """Return the strategies' positions, in groups that need the same forecasts.

    A search is a group of its own, and a model whose state cannot be known equals only itself.
    """
    groups: dict[Hashable, list[int]] = {}
    for position, strategy in enumerate(strategies):
        key: Hashable = position
        if not is_search(strategy):
            model_key = identify(clone(strategy.model)).checksum or id(strategy.model)
            key = model_key, strategy.horizon, needs_paths(strategy)
        groups.setdefault(key, []).append(position)
    return list(groups.values())


def _decide_block(
    block: Schedule, strategies: list[Any], groups: list[list[int]], tuner: Tuner, warm_start: bool
) -> list[list[Record]]:
    """Return each strategy's records for one block. Each of the `groups` shares its fits."""
    records: list[list[Record]] = [[] for _ in strategies]
    log_returns = tuner.terms.log_returns
    for group in groups:
        first = strategies[group[0]]
        if is_search(first):
            for span in block.split_at(np.flatnonzero(block.refits).tolist()):
                records[group[0]] += _tune_and_decide(first, span, tuner)
            continue
        forecasts = roll_strategy(first, block, warm_start=warm_start, log_returns=log_returns)
        for row, (law, fit_record) in zip(block.decisions.tolist(), forecasts, strict=True):
            for position in group:
                record = fit_record.copy()
                _decide_or_defer(record, strategies[position], law, block, row)
                records[position].append(record)
    return records


def _tune_and_decide(search: Any, span: Schedule, tuner: Tuner) -> list[Record]:
    """Return the records of the decisions from one refit to the next, under the search's choice."""
    tuning: Record = {}
    with record_incidents(tuning):
        parameters = tuner.choose(search, span, int(span.decisions[0]))
    if "failure" in tuning:
        return [tuning.copy() for _ in span.decisions]
    base = base_strategy(search)
    strategy = clone(base).set_params(**clone(parameters, safe=False))
    records = []
    forecasts = roll_strategy(strategy, span, warm_start=False, log_returns=tuner.terms.log_returns)
    for row, (law, record) in zip(span.decisions.tolist(), forecasts, strict=True):
        record["parameters"] = describe_parameters(parameters)
        record["is_remeasured"] = (strategy.measure, strategy.horizon) != (
            base.measure,
            base.horizon,
        )
        _decide_or_defer(record, strategy, law, span, row)
        records.append(record)
    return records


def _decide_or_defer(
    record: Record, strategy: Strategy, law: JointLaw | None, block: Schedule, row: int
) -> None:
    """Put a decision into its record; or all that it needs, if it must wait for the holdings."""
    if law is None:
        return
    if needs_holdings(strategy):
        record["law"] = law
        record["strategy"] = strategy
    else:
        record_decision(record, strategy, law, block, row)


def _trade_strategies(
    strategies: dict[Any, Strategy],
    accounts: dict[Any, Account],
    schedule: Schedule,
    blocks: Iterable[list[list[Record]]],
) -> dict[Any, list[Record]]:
    """Take each strategy's account through the run, and return its records without the weights."""
    records: dict[Any, list[Record]] = {name: [] for name in strategies}
    for block in blocks:
        for name, block_records in zip(strategies, block, strict=True):
            account = accounts[name]
            for record in block_records:
                row = int(schedule.decisions[len(records[name])])
                account.advance_to(row)
                if "law" in record:
                    strategy = record.pop("strategy")
                    record_decision(record, strategy, record.pop("law"), schedule, row, account)
                account.place_order(np.array(record["values"]) if "values" in record else None)
                records[name].append(_compact(record))
    for name in strategies:
        accounts[name].advance_to(len(schedule.rows))
    return records


def _compact(record: Record) -> Record:
    """Return a copy of a record without lists of floats, which would fill a long run's memory."""
    compact = record.copy()
    compact.pop("values", None)
    if record.get("is_remeasured"):  # its forecast would be compared with another kind of risk
        compact.pop("risk", None)
        compact.pop("shares", None)
    elif "shares" in record:
        compact["shares"] = np.array(record["shares"])
    return compact


def _report_ruin(accounts: dict[Any, Account], rows: pd.Index) -> None:
    """Warn of strategies that lost everything. If all did, the returns are probably percentages."""
    ruins = [
        f"{name} loses everything at {labels.show(rows[account.ruin_row])}"
        for name, account in accounts.items()
        if account.ruin_row is not None
    ]
    if len(ruins) == len(accounts):
        raise HopelessRunError(
            f"{labels.listing(ruins, 4)}. Returns must be decimal fractions, so divide percentages "
            "by 100; or use less leverage."
        )
    if ruins:
        warn(f"{labels.listing(ruins, 4)}, and has no returns after that.", BacktestWarning)


def _build_backtest(
    schedule: Schedule,
    terms: Terms,
    strategies: Mapping[Any, Strategy],
    accounts: dict[Any, Account],
    records: dict[Any, list[Record]],
    settings: list[str],
    input_warnings: list[str],
    incidents: Incidents,
) -> Backtest:
    """Label the accounts' arrays and the strategies' records, and return them as a `Backtest`."""
    tested = slice(schedule.window, None)
    rows = schedule.rows[tested]
    assets = schedule.assets
    trade_rows = schedule.decisions + terms.lag
    trade_dates = schedule.rows[trade_rows[trade_rows < len(schedule.rows)]]

    def by_strategy(field: str) -> pd.DataFrame:
        columns = {name: getattr(account, field)[tested] for name, account in accounts.items()}
        return pd.DataFrame(columns, rows)

    weights = {}
    holdings = {}
    for name, account in accounts.items():
        if name in records:  # a ReturnSeries has none
            by_row = account.weights_after_orders
            table = np.reshape(list(by_row.values()), (-1, len(assets)))
            weights[name] = pd.DataFrame(table, schedule.rows[list(by_row)], assets)
            holdings[name] = pd.DataFrame(account.holdings[tested], rows, assets)

    forecast_risk = {}
    risk_shares = {}
    missed_targets: Counter[tuple[Any, str]] = Counter()
    for name in strategies:
        executed = records[name][: len(trade_dates)]  # a lag may push the last ones past the end
        forecast_risk[name] = [record.get("risk", np.nan) for record in executed]
        shares = [np.broadcast_to(record.get("shares", np.nan), len(assets)) for record in executed]
        risk_shares[name] = pd.DataFrame(np.array(shares), trade_dates, assets)
        for record in executed:
            missed_targets.update((name, target) for target in record.get("missed", []))

    traded = by_strategy("traded")
    details = RunDetails(
        strategies=strategies,
        asset_returns=pd.DataFrame(schedule.holding_returns[tested], rows, assets, copy=False),
        traded=traded,
        cash_rates=None if terms.cash_rates is None else pd.Series(terms.cash_rates[tested], rows),
        futures=assets[terms.is_future],
        lag=terms.lag,
        idle_rows={name: account.n_idle_rows for name, account in accounts.items()},
        missed_targets=missed_targets,
        input_warnings=input_warnings,
    )
    return Backtest(
        gross_returns=by_strategy("gross_returns"),
        costs=by_strategy("costs"),
        financing=by_strategy("financing"),
        turnover=traded[rows.isin(trade_dates) | traded.any(axis=1)],
        weights=weights,
        holdings=holdings,
        forecast_risk=pd.DataFrame(forecast_risk, trade_dates),
        risk_shares=risk_shares,
        log_returns=terms.log_returns,
        settings=settings,
        failures=incidents.failures,
        warnings=incidents.warnings,
        details=details,
    )
