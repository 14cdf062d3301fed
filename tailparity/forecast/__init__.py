"""A model's forecast as of a date: its law at any horizon, its mean, its update and its file."""

from tailparity.forecast._bootstrap import Bootstrap, bootstrap
from tailparity.forecast._forecast import Forecast
from tailparity.forecast._projection import Projection, project_wealth

# isort: split
# For the other layers. These are not public, and may change.
from tailparity.backtest import aims_at_return as aims_at_return
from tailparity.forecast._comparison import measure_tail as measure_tail
from tailparity.forecast._forecast import describe_origin as describe_origin
from tailparity.forecast._forecast import fit_model as fit_model
from tailparity.forecast._forecast import forecast_file as forecast_file
from tailparity.forecast._forecast import get_nested as get_nested
from tailparity.forecast._forecast import nest_forecast as nest_forecast
from tailparity.forecast._forecast import repeat_warnings as repeat_warnings
from tailparity.forecast._forecast import simulate_anew as simulate_anew
from tailparity.forecast._means import default_to_sample_mean as default_to_sample_mean
from tailparity.forecast._means import mean_matters as mean_matters
from tailparity.forecast._means import name_mean as name_mean
from tailparity.forecast._means import restrict_mean as restrict_mean
from tailparity.forecast._updating import drop_holidays as drop_holidays

__all__ = ["Bootstrap", "Forecast", "Projection", "bootstrap", "project_wealth"]
