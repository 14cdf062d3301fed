"""Whether a table holds prices, returns or percentages, and the checks for each kind.

The rules and their thresholds are this project's own. They decide only what is beyond doubt, and
otherwise ask for `kind`.
"""

import numpy as np
import pandas as pd

from tailparity._core import labels
from tailparity._core.calendar import frequency
from tailparity._core.errors import InputError, SuspectDataWarning, warn
from tailparity.io.tables._titles import UNADJUSTED_PRICES, classify_title

KINDS = ("auto", "prices", "returns", "percent", "log-returns")

_MIN_NEGATIVE_SHARE = 0.1  # of a column's figures, for it to look like returns
_MIN_PRICE_LEVEL = 5  # a median above this is no return, even in percent
_MAX_MEDIAN_RETURN = 0.2  # as a fraction, of a column that never loses
# The mean absolute daily return that parts fractions from percentages. It grows with the period.
_DAILY_BOUNDARY = 0.05
_BOUNDARY_EXPONENT = 0.35
_NEAR_ONE = 0.05  # within which the median of gross returns lies
_MIN_ROWS_NEAR_ONE = 20  # that show whether figures around 1 have a memory
_MIN_ROWS_ELSEWHERE = 60

_MAX_FIELDS = 12  # a table with more columns is not taken for one security's
_MIN_FIELD_ROWS = 10
_MIN_VOLUME_MOVE = 0.1  # the median change in logs, which is also ten times the calmest column's
_MIN_SIZE_RATIO = 10_000  # of a fund's assets to its price
_MIN_LOSING_SHARE = 0.25  # of a column's returns, for its unit to be compared
_MIN_UNIT_RATIO = 30  # of two columns' sizes; between bonds and stocks it is about 15

# Differences between a stated return and the one that the prices give.
_EXACT = 1e-5  # less than an interest rate or rounded percentages would leave
_ROUNDING = 0.001  # which the prices' last digits can explain
_CORPORATE_ACTION = 0.003  # which only a dividend or a split explains


def infer_kind(table: pd.DataFrame, whole_file: pd.DataFrame, is_titled_as_returns: bool) -> str:
    """Return "prices", "returns" or "percent" for a table of some or all of a file's columns."""
    is_signed = _is_often_negative(table)
    if not is_signed.any():
        may_be_rates = whole_file is not table and (table.median() < 1).any()  # such as French's RF
        if may_be_rates and _is_often_negative(whole_file).any():
            raise InputError("These look like prices, but other columns like returns. Set kind.")
        if _looks_like_gross_returns(table):
            raise InputError(
                "The figures are never negative, but have no memory, as prices would. If they are "
                "1 plus the return, take 1 off; otherwise set kind to 'prices' or 'returns'."
            )
        return "prices"
    is_price = _stays_positive(table, median_above=_MIN_PRICE_LEVEL)
    if is_price.any():
        raise InputError(
            f"{labels.listing(table.columns[is_price])} looks like prices, and "
            f"{labels.listing(table.columns[is_signed])} like returns. Keep one kind in assets or, "
            "if they are one security's, set value_column."
        )
    return _infer_unit(table, is_signed, is_titled_as_returns)


def _infer_unit(returns: pd.DataFrame, is_signed: pd.Series, is_titled_as_returns: bool) -> str:
    """Return "percent" for large returns with one below -1, and "returns" for small ones without.

    Under a title such as "RET" larger fractions pass: a database of securities is more likely to
    hold a small stock's fractions than a money market's percentages.
    """
    is_dated = isinstance(returns.index, pd.DatetimeIndex)
    periods_per_year = frequency(returns.index) if is_dated else 52
    boundary = _DAILY_BOUNDARY * (252 / periods_per_year) ** _BOUNDARY_EXPONENT
    size = float(np.nanmedian(returns.loc[:, is_signed].abs().mean()))
    if (returns < -1).any(axis=None):
        if size > boundary:
            return "percent"
    elif size <= boundary * (2 if is_titled_as_returns else 0.5):
        return "returns"
    raise InputError(
        f"These are returns of about {size:.2g} in size, which may be fractions or percentages. "
        "Set kind to 'returns', 'percent' or 'log-returns'."
    )


def _is_often_negative(table: pd.DataFrame) -> pd.Series:
    """Return for each column whether it is negative as often as returns are."""
    values = table.to_numpy()
    if not (values < 0).any():
        return pd.Series(False, table.columns)
    counts = len(values) - np.isnan(values).sum(axis=0)
    return pd.Series((values < 0).sum(axis=0) > _MIN_NEGATIVE_SHARE * counts, table.columns)


def _stays_positive(table: pd.DataFrame, median_above: float) -> pd.Series:
    return ~(table <= 0).any() & (table.median() > median_above)


def _is_memoryless(table: pd.DataFrame) -> pd.Series:
    """Return for each column whether its changes vary more than its levels, unlike a price's.

    That is a first-order autocorrelation below one half.
    """
    return (table.diff().std() > table.std()) | table.std().isna()


def _select_near_one(table: pd.DataFrame) -> pd.DataFrame:
    """Return the columns whose median is near 1, as that of gross returns is."""
    is_possible = np.fmin.reduce(table.to_numpy()) < 1 + _NEAR_ONE  # quicker than the medians
    possible = table.iloc[:, np.flatnonzero(is_possible)]
    if possible.empty:
        return possible
    return pd.DataFrame(possible.loc[:, (possible.median() - 1).abs() < _NEAR_ONE])


def _looks_like_gross_returns(table: pd.DataFrame) -> bool:
    """Return whether positive figures have no memory, as in 1.01, 0.98, 1.02.

    Half of the columns suffice if all lie around 1. Otherwise it takes all, and more rows.
    """
    if _select_near_one(table).shape[1] == table.shape[1]:
        return len(table) >= _MIN_ROWS_NEAR_ONE and bool(_is_memoryless(table).mean() >= 0.5)
    if len(table) < _MIN_ROWS_ELSEWHERE or not _is_memoryless(table.iloc[:, :1]).all():
        return False  # the first column usually settles it
    return bool(_is_memoryless(table).all())


def match_returns_to_prices(
    returns: pd.DataFrame, closes: pd.DataFrame, has_bars: bool
) -> str | None:
    """Return the kind of a file's returns if they should replace its unadjusted closes, or None.

    They must agree with the closes on most rows, as fractions, percentages or logs. They must also
    add a split, a dividend or an earlier row, since the closes usually have more digits.
    """
    prices = np.abs(closes.to_numpy())  # CRSP marks the mean of bid and ask with a minus
    stated = returns.to_numpy()[1:]
    with np.errstate(all="ignore"):
        implied = prices[1:] / prices[:-1] - 1
        readings = {"returns": stated, "percent": stated / 100, "log-returns": np.expm1(stated)}
        has_both = np.isfinite(implied + stated)
        errors = {kind: np.abs(simple - implied)[has_both] for kind, simple in readings.items()}
    if not has_both.any():
        return None
    kind = min(errors, key=lambda x: np.minimum(errors[x], _ROUNDING).sum())
    median_error = np.median(errors[kind])
    if median_error > max(_ROUNDING, 0.1 * np.median(np.abs(implied[has_both]))):
        return None
    if (errors[kind] > _CORPORATE_ACTION).any() or (closes < 0).any(axis=None):
        return kind
    has_first_return = np.nan_to_num(returns.to_numpy()[0]).any()
    adds_rows = has_first_return and returns.count().sum() > has_both.sum()
    return kind if adds_rows and median_error < _EXACT and not has_bars else None


def check_prices(table: pd.DataFrame) -> pd.DataFrame:
    """Return the prices with NaN for any of zero or less. Refuse a table with many negatives."""
    if len(table) < 2:
        raise InputError("There is one row of prices, and a return needs two.")
    values = table.to_numpy()
    is_faulty = values <= 0
    if not is_faulty.any():
        return table
    if _is_often_negative(table).any():
        reason = "but a price must be positive. For returns, set kind to 'returns'"
        _refuse_first(table, table < 0, reason)
    lowest_first = sorted(np.argwhere(is_faulty).tolist(), key=lambda cell: values[*cell])
    places = (
        f"{table.columns[j]} {values[i, j]:g} at {labels.show(table.index[i])}"
        for i, j in lowest_first
    )
    warn(
        "Prices of zero or less have no return, and were read as missing: "
        f"{labels.listing(places, 4)}.",
        SuspectDataWarning,
    )
    return table.mask(is_faulty)


def to_simple_returns(table: pd.DataFrame, kind: str) -> pd.DataFrame:
    """Return simple returns as fractions. Refuse what can be no returns of this kind."""
    highest_median = _MIN_PRICE_LEVEL if kind == "percent" else _MAX_MEDIAN_RETURN
    is_price = table.notna() & _stays_positive(table, median_above=highest_median)
    _refuse_first(table, is_price, "and never loses. For prices, set kind to 'prices'")
    if kind == "percent":
        simple = table / 100
    elif kind == "log-returns":
        simple = table.apply(np.expm1)
    else:
        simple = table
    reason = "a loss of more than everything. For percentages, set kind to 'percent'"
    _refuse_first(table, simple < -1, reason)
    return simple


def _refuse_first(table: pd.DataFrame, is_faulty: pd.DataFrame, reason: str) -> None:
    """Raise an error that names the first faulty cell, if there is one."""
    cells = np.argwhere(is_faulty.to_numpy())
    if len(cells):
        i, j = cells[0]
        date = labels.show(table.index[i])
        raise InputError(f"{table.columns[j]} has {table.to_numpy()[i, j]:g} at {date}, {reason}.")


def warn_of_gross_returns(prices: pd.DataFrame) -> None:
    """Warn of prices that jump around 1, or lie near it in too few rows to tell.

    A column that starts at exactly 1 is a rebased price.
    """
    near_one = _select_near_one(prices)
    if near_one.empty:
        return
    crosses_one = (near_one.min() < 1) & (near_one.max() > 1)
    is_too_short = (near_one.count() < _MIN_ROWS_NEAR_ONE) & (near_one.shape[1] == prices.shape[1])
    is_rebased = near_one.bfill().iloc[0] == 1
    is_doubtful = ((_is_memoryless(near_one) & crosses_one) | is_too_short) & ~is_rebased
    if is_doubtful.any():
        warn(
            f"{labels.listing(near_one.columns[is_doubtful], 4)} was read as prices, but lies "
            "around 1, as 1 plus a return does. If it is that, take 1 off. If not, set kind to "
            "'prices'.",
            SuspectDataWarning,
        )


def warn_of_volumes(prices: pd.DataFrame) -> None:
    """Warn of a column among a few prices that jumps as a volume does, or is as large as a fund."""
    if not 1 < prices.shape[1] <= _MAX_FIELDS or len(prices) < _MIN_FIELD_ROWS:
        return
    moves = prices.apply(np.log).diff().abs().median()
    is_doubtful = (moves > max(_MIN_VOLUME_MOVE, 10 * moves.min())) & _is_memoryless(prices)
    if any(classify_title(str(name)) in UNADJUSTED_PRICES for name in prices):
        levels = prices.median()
        is_doubtful |= levels > _MIN_SIZE_RATIO * levels.min()
    if is_doubtful.any():
        warn(
            f"{labels.listing(prices.columns[is_doubtful], 4)} was read as an asset, but looks "
            "like a volume or a size. If the file is of one security, set value_column to its "
            "price.",
            SuspectDataWarning,
        )


def warn_of_mixed_units(returns: pd.DataFrame) -> None:
    """Warn if the columns fall into two groups as far apart as percentages and fractions are."""
    is_risky = (returns < 0).sum() > _MIN_LOSING_SHARE * returns.count()
    sizes = returns.loc[:, is_risky].abs().mean()
    if len(sizes) < 2 or sizes.max() <= _MIN_UNIT_RATIO * sizes.min():
        return
    log_steps = np.log(sizes.sort_values()).diff()
    if log_steps.max() > np.log(_MIN_UNIT_RATIO):
        is_large = sizes >= sizes[log_steps.idxmax()]
        ratio = sizes[is_large].median() / sizes[~is_large].median()
        warn(
            f"The returns of {labels.listing(sizes.index[is_large], 4)} are about {ratio:.0f} "
            f"times as large as those of {labels.listing(sizes.index[~is_large], 4)}. All columns "
            "were read in one unit. If some are percentages and some fractions, write them alike.",
            SuspectDataWarning,
        )
