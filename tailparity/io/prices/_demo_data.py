"""Real returns that need no download."""

import pandas as pd


def demo_returns() -> pd.DataFrame:
    """Daily returns of the S&P 500, the NASDAQ Composite and WTI crude, as arch ships them.

    Prices are kept for the days on which all three traded, from 1999 to 2018.
    """
    from arch.data import nasdaq, sp500, wti

    prices = {
        "S&P 500": sp500.load()["Adj Close"],
        "NASDAQ": nasdaq.load()["Adj Close"],
        "WTI": wti.load()["DCOILWTICO"],
    }
    table = pd.DataFrame(prices).dropna()
    return (table / table.shift()).iloc[1:] - 1
