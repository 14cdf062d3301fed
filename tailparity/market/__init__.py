"""Market data as levels, the risk factors that it gives, and instruments that are valued on it.

A `Market` holds tables. A `Snapshot` is that market as one book sees it on one date, and turns
names into risk factors. `Quotes` are a snapshot's levels after some moves of those factors, and an
`Instrument` is a function from quotes to money.
"""

from tailparity.market._bond import Bond
from tailparity.market._instruments import Future, FXForward, Instrument
from tailparity.market._market import Market
from tailparity.market._option import Option
from tailparity.market._quotes import Quotes
from tailparity.market._reading import read_market

# isort: split
# For the other layers. These are not public, and may change.
from tailparity.market._bond import CashFlows as CashFlows
from tailparity.market._calendar import advance_date as advance_date
from tailparity.market._calendar import align_returns as align_returns
from tailparity.market._calendar import carry_levels as carry_levels
from tailparity.market._calendar import choose_rows as choose_rows
from tailparity.market._calendar import drop_thin_rows as drop_thin_rows
from tailparity.market._calendar import find_last_row as find_last_row
from tailparity.market._calendar import measure_moves as measure_moves
from tailparity.market._calendar import warn_of_early_ends as warn_of_early_ends
from tailparity.market._calendar import warn_of_stale_series as warn_of_stale_series
from tailparity.market._currencies import require_stated_rate as require_stated_rate
from tailparity.market._currencies import split_unit as split_unit
from tailparity.market._factors import Factor as Factor
from tailparity.market._factors import describe_move as describe_move
from tailparity.market._factors import measure_move as measure_move
from tailparity.market._instruments import Holding as Holding
from tailparity.market._market import MarketData as MarketData
from tailparity.market._market import cut_market as cut_market
from tailparity.market._market import get_market_data as get_market_data
from tailparity.market._option import measure_early_exercise as measure_early_exercise
from tailparity.market._option import strays_from_market as strays_from_market
from tailparity.market._quotes import get_asked_factors as get_asked_factors
from tailparity.market._quotes import make_bridge_noise as make_bridge_noise
from tailparity.market._reading import RateFiles as RateFiles
from tailparity.market._reading import build_market as build_market
from tailparity.market._snapshot import ColumnFinder as ColumnFinder
from tailparity.market._snapshot import MissingDataError as MissingDataError
from tailparity.market._snapshot import Snapshot as Snapshot

__all__ = ["Bond", "FXForward", "Future", "Instrument", "Market", "Option", "Quotes", "read_market"]
