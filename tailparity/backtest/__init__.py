"""Out-of-sample backtests of strategies and of risk forecasts, and their statistics."""

from tailparity.backtest._comparison import compare_forecasts
from tailparity.backtest._performance import performance
from tailparity.backtest._results import Backtest
from tailparity.backtest._risk import backtest_risk
from tailparity.backtest._risk_results import RiskBacktest
from tailparity.backtest._strategy import Strategy
from tailparity.backtest._walk_forward import walk_forward

# isort: split
# For the other layers. These are not public, and may change.
from tailparity.backtest._checkpoint import OtherRunError as OtherRunError
from tailparity.backtest._results import list_cautions as list_cautions
from tailparity.backtest._results import list_input_warnings as list_input_warnings
from tailparity.backtest._results import tabulate_performance as tabulate_performance
from tailparity.backtest._results import tabulate_relative as tabulate_relative
from tailparity.backtest._results import target_volatility as target_volatility
from tailparity.backtest._rolling import forecast_law as forecast_law
from tailparity.backtest._signals import aims_at_return as aims_at_return
from tailparity.backtest._strategy import fit_from_holdings as fit_from_holdings
from tailparity.backtest._strategy import needs_holdings as needs_holdings
from tailparity.backtest._strategy import require_model as require_model
from tailparity.backtest._walk_forward import simulate_benchmark as simulate_benchmark

__all__ = [
    "Backtest",
    "RiskBacktest",
    "Strategy",
    "backtest_risk",
    "compare_forecasts",
    "performance",
    "walk_forward",
]
