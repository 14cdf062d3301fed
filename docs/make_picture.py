"""Draw the README's picture from the demo's data: ``python docs/make_picture.py``."""

from pathlib import Path

from matplotlib.figure import Figure

import tailparity as tp
from tailparity.io.prices._demo_data import demo_returns

if __name__ == "__main__":
    returns = demo_returns()
    fit = tp.FilteredEstimator().fit(returns)
    figure = Figure(figsize=(12, 3.2), layout="constrained")
    left, right = figure.subplots(1, 2, gridspec_kw={"wspace": 0.08})
    tp.plot_volatility(fit, ax=left)
    tp.plot_allocation(tp.risk_budgeting(fit.distribution_, tp.ExpectedShortfall(0.95)), ax=right)
    figure.savefig(Path(__file__).with_name("demo.png"), dpi=100)
