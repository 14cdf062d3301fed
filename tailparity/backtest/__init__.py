"""Models and rules rolled through time, and scored."""

from tailparity.backtest._comparison import compare_forecasts
from tailparity.backtest._performance import performance
from tailparity.backtest._results import Backtest, RiskBacktest
from tailparity.backtest._risk import backtest_risk
from tailparity.backtest._strategy import Strategy
from tailparity.backtest._walk_forward import walk_forward

# isort: split
# For the other layers. These are not public, and may change.
from tailparity.backtest._engine.checkpoint import OtherRunError as OtherRunError
from tailparity.backtest._results import list_cautions as list_cautions
from tailparity.backtest._results import list_input_warnings as list_input_warnings
from tailparity.backtest._results import target_volatility as target_volatility
from tailparity.backtest._strategy import fitted_from as fitted_from
from tailparity.backtest._strategy import law_of as law_of
from tailparity.backtest._strategy import needs_holdings as needs_holdings
from tailparity.backtest._strategy import require_model as require_model

__all__ = [
    "Backtest",
    "RiskBacktest",
    "Strategy",
    "backtest_risk",
    "compare_forecasts",
    "performance",
    "walk_forward",
]

# RENAMED
cautions_of = list_cautions
doubts_of = list_input_warnings
