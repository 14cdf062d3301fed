"""Files: prices, returns, rates and positions as vendors export them, and saved laws."""

from tailparity.io._saved import load, save
from tailparity.io.prices._companions import read_factors, read_rates
from tailparity.io.prices._read import read_returns
from tailparity.io.prices._suspects import suspect_returns

# isort: split
# For the other layers. These are not public, and may change.
from tailparity.io._files import File as File
from tailparity.io._files import FileKind as FileKind
from tailparity.io._files import digest_files as digest_files
from tailparity.io._files import is_formula as is_formula
from tailparity.io._files import lock_folder as lock_folder
from tailparity.io._files import record_digests as record_digests
from tailparity.io._files import require_distinct as require_distinct
from tailparity.io._files import require_replaceable as require_replaceable
from tailparity.io._files import stage_files as stage_files
from tailparity.io._files import write_files as write_files
from tailparity.io._lines import read_lines as read_lines
from tailparity.io._lookups import read_groups as read_groups
from tailparity.io._lookups import read_proxies as read_proxies
from tailparity.io._saved import SAVED_LAW as SAVED_LAW
from tailparity.io._saved import load_with_origin as load_with_origin
from tailparity.io._saved import serialize_law as serialize_law
from tailparity.io.positions._read import read_funds as read_funds
from tailparity.io.positions._read import read_positions as read_positions
from tailparity.io.positions._result import Funds as Funds
from tailparity.io.positions._result import Positions as Positions
from tailparity.io.positions._words import read_currency as read_currency
from tailparity.io.prices._pnl import read_pnl as read_pnl
from tailparity.io.prices._rates import read_curve as read_curve
from tailparity.io.prices._rates import read_exchange_rates as read_exchange_rates
from tailparity.io.prices._rates import read_implied_vols as read_implied_vols
from tailparity.io.prices._read import Reading as Reading
from tailparity.io.prices._read import Span as Span
from tailparity.io.prices._read import demo_returns as demo_returns
from tailparity.io.prices._read import read_prices as read_prices
from tailparity.io.prices._roles import ColumnChoice as ColumnChoice
from tailparity.io.prices._suspects import warn_of_holes as warn_of_holes
from tailparity.io.prices._table import Request as Request
from tailparity.io.tables._source import Spelling as Spelling

__all__ = ["load", "read_factors", "read_rates", "read_returns", "save", "suspect_returns"]
