"""Strategies rolled through time."""

import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone

from tailparity._core import checks, labels
from tailparity._core.errors import BacktestWarning, InputError, warn
from tailparity._core.identity import identity_of
from tailparity._core.types import Array, Table
from tailparity.backtest._engine.account import Account
from tailparity.backtest._engine.checkpoint import Checkpoint, HopelessRunError
from tailparity.backtest._engine.forecasts import Record, laws, recorded
from tailparity.backtest._engine.runner import incidents, results
from tailparity.backtest._engine.schedule import Block, schedule
from tailparity.backtest._result import Backtest
from tailparity.backtest._strategy import Strategy
from tailparity.distributions import JointLaw


def walk_forward(
    returns: Table,
    strategies: Mapping[Any, Strategy],
    *,
    window: int,
    step: int | str = 1,
    refit: int = 1,
    expanding: bool = False,
    cost_bps: float = 0,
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
        bought only with a full window of data, and is sold at its last price when its data stops.
    strategies : dict of Strategy
        By name. Those with equal models share their fits.
    window : int
        The number of rows in each fit.
    step : int or {"weekly", "monthly", "quarterly", "yearly"}, default 1
        The rows between rebalances, or the calendar period at whose first row they take effect.
    refit : int, default 1
        Fit at every so many rebalances. In between, a model that has `update` is given the new
        rows, and any other keeps its law.
    expanding : bool, default False
        Fit all earlier rows that the assets share, so that `window` is only the least.
    cost_bps : float, default 0
        The cost of a unit bought or sold, in basis points.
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
    """
    if not (isinstance(strategies, Mapping) and strategies) or not all(
        isinstance(each, Strategy) for each in strategies.values()
    ):
        raise InputError("strategies must be a dict by name, like {'parity': Strategy(model)}.")
    for strategy in strategies.values():
        strategy._require_valid()
    flags = {"drift": drift, "log_returns": log_returns, "warm_start": warm_start}
    flags = {name: checks.flag(value, name) for name, value in flags.items()}
    if checks.number(cost_bps, "cost_bps") < 0:
        raise InputError(f"cost_bps cannot be negative, as {cost_bps:g} is.")
    run = schedule(returns, window, step, refit, expanding)
    settings = ["walk_forward", strategies, window, step, refit, expanding, flags]
    accounts = {name: Account(run, drift, log_returns) for name in strategies}
    work = _Work([*strategies.values()], _sharing([*strategies.values()]), warm_start, log_returns)
    with Checkpoint(checkpoint, run.table(), settings) as kept:
        blocks = results(run.split(), work, kept, n_jobs, progress)
        records = _trade(run, strategies, accounts, blocks, kept)
        _review_ruin(run, accounts)
        notes = incidents(records, run.rows[run.decisions])
    _warn_of_gaps(run)
    return Backtest(run, accounts, cost_bps, log_returns, *notes)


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
                account = accounts[name]
                account.advance_to(int(run.decisions[len(records[name])]))
                if (law := record.pop("law", None)) is not None:
                    held = account.held if account.invested else None
                    _decide(strategies[name], law, run.assets, record, held, account.freed)
                account.trade(np.array(record["values"]) if "values" in record else None)
                records[name].append({key: record[key] for key in record.keys() - {"values"}})
        if not loaded:
            kept.save(number, found)
    for account in accounts.values():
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


def _sharing(strategies: list[Strategy]) -> list[list[int]]:
    """The places of those that have the same forecasts. Where that cannot be known, none do."""
    groups: dict[object, list[int]] = {}
    for k, strategy in enumerate(strategies):
        model = identity_of(clone(strategy.model)).checksum or id(strategy.model)
        groups.setdefault((model, strategy.horizon), []).append(k)
    return [*groups.values()]


def _warn_of_gaps(run: Block) -> None:
    known = np.isfinite(run.values)
    later = np.logical_or.accumulate(known[::-1])[::-1]
    stops = np.argwhere(known[:-1] & ~known[1:] & later[1:])
    if len(stops):
        places = (f"{run.assets[k]} at {labels.show(run.rows[row + 1])}" for row, k in stops)
        warn(
            f"Returns are missing for {labels.listing(places, 4)}, and go on later. An asset is "
            "sold before its gap, which no trader could foresee, and most models leave it out for "
            "a window. Give the missing prices, or leave the asset out.",
            BacktestWarning,
        )


@dataclass(frozen=True)
class _Work:
    """A block's records, by strategy. One that limits its trades gets laws, to decide in order."""

    strategies: list[Strategy]
    sharing: list[list[int]]
    warm_start: bool
    log_returns: bool

    def __call__(self, block: Block) -> list[list[Record]]:
        found: list[list[Record]] = [[] for _ in self.strategies]
        for members in self.sharing:
            first = self.strategies[members[0]]
            for law, of_fit in laws(
                block, first.model, first.horizon, self.warm_start, self.log_returns
            ):
                for k in members:
                    found[k].append(record := dict(of_fit))
                    if law is not None and self.strategies[k]._needs_holdings():
                        record["law"] = law
                    elif law is not None:
                        _decide(self.strategies[k], law, block.assets, record)
        return found


def _decide(
    strategy: Strategy,
    law: JointLaw,
    assets: pd.Index,
    record: Record,
    held: Array | None = None,
    freed: float = 0,
) -> None:
    with recorded(record):
        weights = np.zeros(len(assets))
        present = slice(None) if len(law.assets) == len(assets) else assets.get_indexer(law.assets)
        weights[present] = strategy._decided(law, assets, held, freed)
        record["values"] = weights.tolist()
