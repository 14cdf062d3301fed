import pytest

import tailparity as tp


@pytest.fixture(scope="session", params=["volatility", "skewed es", "es", "mad", "worst"])
def case(request, stocks):
    """A law of eight stocks and a convex measure, for each kind of solver."""
    returns, shortfall = stocks.iloc[:400, :8], tp.ExpectedShortfall(0.95)
    if request.param == "skewed es":
        return tp.MGHypEstimator("nig", True).fit(returns).distribution_, shortfall
    measures = {"volatility": tp.Volatility(), "mad": tp.MeanAbsoluteDeviation(), "es": shortfall}
    return tp.Empirical(returns), measures.get(request.param, tp.WorstLoss())


@pytest.fixture(scope="session")
def mandate(stocks):
    """Constraints of every kind on those stocks, and a function for their worst breach."""
    names = stocks.columns[:8]
    constraints = tp.Constraints(
        0.02,
        0.2,
        groups={"tech": ["AAPL", "AMD"], "banks": ["BAC"], "rest": names[3:]},
        group_lower={"tech": 0.25},
        group_upper={"rest": 0.68},
        linear={"home less health": ({"HD": 1, "JNJ": -1}, -0.03, None)},
        holdings=1 / 8,
        max_turnover=0.3,
    )

    def breach(w):
        return max(
            abs(w.sum() - 1),
            0.02 - w.min(),
            w.max() - 0.2,
            0.25 - w["AAPL"] - w["AMD"],
            w[3:].sum() - 0.68,
            w["JNJ"] - w["HD"] - 0.03,
            (w - 1 / 8).abs().sum() - 0.3,
        )

    return constraints, breach
