"""Strategies rolled through time."""

import os
from collections import Counter
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from tailparity._core import checks, labels
from tailparity._core.errors import BacktestWarning, InputError, collected_warnings, warn
from tailparity._core.types import Array, ByAsset, Table
from tailparity.backtest._engine.account import Account
from tailparity.backtest._engine.benchmarks import fixed_record, fixed_weights, given_returns
from tailparity.backtest._engine.checkpoint import Checkpoint, HopelessRunError
from tailparity.backtest._engine.decisions import Work, decide, sharing
from tailparity.backtest._engine.forecasts import Record
from tailparity.backtest._engine.runner import incidents, results
from tailparity.backtest._engine.schedule import Block, schedule
from tailparity.backtest._engine.terms import Terms
from tailparity.backtest._performance import Rate
from tailparity.backtest._results import Backtest, RunDetails
from tailparity.backtest._settings import schedule_in_words, strategy_in_words, terms_in_words
from tailparity.backtest._strategy import Strategy, require_takers


def walk_forward(
    returns: Table,
    strategies: Mapping[Any, Any],
    *,
    window: int,
    step: int | str = 1,
    refit: int = 1,
    expanding: bool = False,
    factors: Table | None = None,
    cost_bps: ByAsset = 0,
    cash_rate: Rate | None = None,
    borrow_spread: Rate = 0,
    short_fee: Rate = 0,
    band: float = 0,
    lag: int = 0,
    max_halt: int = 0,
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
        By name. Each is a `Strategy`; or a dict of weights to rebalance to, with other assets at 0;
        or an asset's name; or a Series of returns by date. Equal models share their fits.
    window : int
        The number of rows in each fit.
    step : int or {"weekly", "monthly", "quarterly", "yearly"}, default 1
        The rows between rebalances, or the calendar period at whose first row they take effect.
    refit : int, default 1
        Fit at every so many rebalances. In between, a model that has `update` is given the new
        rows, and any other keeps its law.
    expanding : bool, default False
        Fit all earlier rows that the assets share, so that `window` is only the least.
    factors : array_like or pandas.DataFrame, shape (n_periods, n_factors), optional
        Each window's dates of them go to a model whose `fit` has a parameter ``factors``, and to a
        rule as `Strategy` says.
    cost_bps : float, dict or pandas.Series, default 0
        The cost of a unit bought or sold, in basis points, for all assets or by name.
    cash_rate : float or pandas.Series, optional
        What cash earns and borrowing costs in one period. A row takes the latest rate that is not
        dated after it. Sharpe ratios are then above this rate. Without it, borrowing is free.
    borrow_spread, short_fee : float or pandas.Series, default 0
        For one period: what borrowing costs on top, and what a short position costs.
    band : float, default 0
        Rebalance only if some weight is this far from its target.
    lag : int, default 0
        The rows between a signal and its trade. With 0, a close is traded at that same close.
    max_halt : int, default 0
        Hold an asset through so many rows without data, at no return and with no trade in it.
        With 0 it is sold before its first gap. Read the prices with ``bridge=True``.
    delisting_return : float, dict or pandas.Series, default 0
        What a position earns as it is closed for lack of data, such as -0.3.
    drift : bool, default True
        Weights move with prices between trades. False keeps them constant at no cost, and combines
        the returns linearly even if they are logs, as many papers do.
    log_returns : bool, default False
        The returns, and so those of the result, are logs.
    warm_start : bool, default True
        Start each fit from the one before, except every 50th.
    n_jobs : int, default 1
        Workers, through joblib; -1 for all. The result does not depend on it.
    checkpoint : str or path, optional
        A folder that keeps finished work. The same call resumes from it; any other is refused.
    progress : bool, optional
        Show a bar on standard error. By default only if that is a terminal.

    Returns
    -------
    Backtest

    Warns
    -----
    BacktestWarning
        If some windows failed. The strategy then keeps the holdings that it had. Also if an asset's
        data stops and goes on later, and if a strategy loses everything and so ends.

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
    fitted = {name: x for name, x in strategies.items() if isinstance(x, Strategy)}
    for strategy in fitted.values():
        strategy._require_valid(has_factors=factors is not None)
    if factors is not None:
        require_takers(fitted.values(), [])
    given: dict[str, Any] = {"drift": drift, "log_returns": log_returns, "cost_bps": cost_bps}
    given |= {"cash_rate": cash_rate, "borrow_spread": borrow_spread, "short_fee": short_fee}
    given |= {"delisting_return": delisting_return, "band": band, "lag": lag}
    with collected_warnings() as doubts:  # which the result keeps for its page
        run = schedule(returns, window, step, refit, expanding, factors, max_halt)
        terms = Terms.of(run, given)
        _warn_of_gaps(run, terms, getattr(returns, "attrs", {}))
    for category, message in doubts:
        warn(message, category)
    plans = {name: _plan(name, x, run) for name, x in strategies.items()}
    accounts = {name: _account(name, plan, run, terms) for name, plan in plans.items()}

    flags = {"drift": drift, "log_returns": log_returns, "warm_start": warm_start}
    flags = {name: checks.flag(value, name) for name, value in flags.items()}
    settings = ["walk_forward", fitted, window, step, refit, expanding, flags]
    work = Work([*fitted.values()], sharing([*fitted.values()]), warm_start, log_returns)
    with Checkpoint(checkpoint, run.table(), settings + _more_settings(run, terms, fitted)) as kept:
        blocks = results(run.split(), work, kept, n_jobs, progress)
        records = _trade(run, fitted, accounts, blocks, kept)
        for name, plan in plans.items():
            if isinstance(plan, np.ndarray):
                records[name] = _rebalance(run, plan, accounts[name])
        _review_ruin(run, accounts)
        notes = incidents(records, run.rows[run.decisions])
    words = [schedule_in_words(run, step, "Rebalanced"), *terms_in_words(run, terms, refit)]
    words += [f"{name}: {strategy_in_words(plan, run.assets)}." for name, plan in plans.items()]
    return _build_backtest(
        run, terms, fitted, accounts, records, words, [x for _, x in doubts], *notes
    )


def _build_backtest(
    schedule: Block,
    terms: Terms,
    strategies: Mapping[Any, Strategy],
    accounts: dict[Any, Account],
    records: dict[Any, list[Record]],
    settings: list[str],
    input_warnings: list[str],
    failures: pd.DataFrame,
    warnings: pd.DataFrame,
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
        if name in records:  # a Series of returns makes no decisions
            weights[name] = pd.DataFrame(np.array(account.targets), trade_dates, assets)
            holdings[name] = pd.DataFrame(account.held_by_row[tested], rows, assets)

    forecast_risk = {}
    risk_shares = {}
    missed_targets: Counter[tuple[Any, str]] = Counter()
    for name in strategies:
        executed = records[name][: len(trade_dates)]  # a lag may push the last ones past the end
        forecast_risk[name] = [record.get("risk", np.nan) for record in executed]
        shares = [np.broadcast_to(record["shares"], len(assets)) for record in executed]
        risk_shares[name] = pd.DataFrame(np.array(shares), trade_dates, assets)
        for record in executed:
            missed_targets.update((name, target) for target in record.get("missed", []))

    traded = by_strategy("traded")
    details = RunDetails(
        strategies=strategies,
        asset_returns=pd.DataFrame(schedule.carried[tested], rows, assets, copy=False),
        traded=traded,
        cash_rates=None if terms.cash_rates is None else pd.Series(terms.cash_rates[tested], rows),
        lag=terms.lag,
        idle_rows={name: account.n_idle for name, account in accounts.items()},
        missed_targets=missed_targets,
        input_warnings=input_warnings,
    )
    return Backtest(
        gross_returns=by_strategy("returns"),
        costs=by_strategy("costs"),
        financing=by_strategy("financing"),
        turnover=traded[rows.isin(trade_dates) | traded.any(axis=1)],
        weights=weights,
        holdings=holdings,
        forecast_risk=pd.DataFrame(forecast_risk, trade_dates),
        risk_shares=risk_shares,
        log_returns=terms.log_returns,
        settings=settings,
        failures=failures,
        warnings=warnings,
        details=details,
    )


def _plan(name: object, given: Any, run: Block) -> Strategy | Array | pd.Series:
    """A strategy, fixed weights or a Series of returns."""
    weights = None if isinstance(given, Strategy) else fixed_weights(given, run.assets, name)
    return given if weights is None else weights


def _account(name: object, plan: object, run: Block, terms: Terms) -> Account:
    account = Account(run, terms)
    if isinstance(plan, pd.Series):
        account.returns[run.window :] = given_returns(plan, run, name)
    return account


def _more_settings(run: Block, terms: Terms, fitted: Mapping[Any, Strategy]) -> list[Any]:
    """What else the decisions depend on. Without any, a checkpoint's checksums have no trace."""
    more = terms.of_holdings() if any(x._needs_holdings() for x in fitted.values()) else {}
    more |= {"max_halt": run.max_halt} if run.max_halt else {}
    more |= {} if run.factors is None else {"factors": run.factors}
    return [more] if more else []


def _trade(
    run: Block,
    strategies: Mapping[Any, Strategy],
    accounts: dict[Any, Account],
    blocks: Iterable[tuple[int, Any, bool]],
    kept: Checkpoint,
) -> dict[Any, list[Record]]:
    """Take each account through the run, and give its records without their weights."""
    records: dict[Any, list[Record]] = {name: [] for name in strategies}
    for number, found, loaded in blocks:
        for name, series in zip(strategies, found, strict=True):
            for record in series:
                account, row = accounts[name], int(run.decisions[len(records[name])])
                account.advance_to(row)
                if (law := record.pop("law", None)) is not None:
                    held = account.held if account.invested else None
                    decide(strategies[name], law, run, row, record, held, account.freed)
                account.order(np.array(record["values"]) if "values" in record else None)
                rest = {key: record[key] for key in record.keys() - {"values"}}
                records[name].append(rest | {"shares": np.array(record.get("shares", np.nan))})
        if not loaded:
            kept.save(number, found)
    for name in strategies:
        accounts[name].advance_to(len(run.rows))
    return records


def _rebalance(run: Block, weights: Array, account: Account) -> list[Record]:
    """The same for fixed weights."""
    records = [fixed_record(weights, run, row) for row in run.decisions.tolist()]
    for row, record in zip(run.decisions.tolist(), records, strict=True):
        account.advance_to(row)
        account.order(record.get("values"))
    account.advance_to(len(run.rows))
    return records


def _review_ruin(run: Block, accounts: dict[Any, Account]) -> None:
    """A strategy that loses everything ends. If all do, the returns are probably no fractions."""
    ends = [
        f"{name} loses everything at {labels.show(run.rows[account.ruined_at])}"
        for name, account in accounts.items()
        if account.ruined_at is not None
    ]
    if len(ends) == len(accounts):
        raise HopelessRunError(
            f"{labels.listing(ends, 4)}. Returns must be decimal fractions, so divide percentages "
            "by 100; or use less leverage."
        )
    if ends:
        warn(f"{labels.listing(ends, 4)}, and has no returns after that.", BacktestWarning)


def _warn_of_gaps(run: Block, terms: Terms, about: Mapping[Any, Any]) -> None:
    """`about` is what `read_returns` noted."""
    later = np.logical_or.accumulate(np.isfinite(run.values)[::-1])[::-1]

    def resumed(known: np.ndarray) -> str:
        stops = np.argwhere(known[:-1] & ~known[1:] & later[1:])
        places = (f"{run.assets[k]} at {labels.show(run.rows[row + 1])}" for row, k in stops)
        return labels.listing(places, 4)

    if sold := resumed(np.isfinite(run.carried)):
        sale = (
            "as if it were delisted"
            if run.max_halt
            else "before its gap, which no trader could foresee"
        )
        sale += ", with its delisting return" if terms.delisting_returns.any() else ""
        warn(
            f"Returns are missing for {sold}, and go on later. An asset is sold {sale}, and most "
            "models leave it out for a window. Give the missing prices, or raise max_halt.",
            BacktestWarning,
        )
    is_cut = "read_as" in about and not about.get("bridged")
    if run.max_halt and is_cut and (halted := resumed(np.isfinite(run.values))):
        warn(
            f"The moves across the gaps of {halted} are not in these returns, so nobody earns "
            "them. Read the prices with bridge=True.",
            BacktestWarning,
        )
