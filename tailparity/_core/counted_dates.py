"""RENAMED. These names have moved."""

from tailparity._core.date_parsing import (
    YEARS,
    dates_from_parts,
    parse_decimal_months,
    parse_numeric_dates,
)

counted_dates = parse_numeric_dates
decimal_months = parse_decimal_months
of_parts = dates_from_parts

__all__ = ["YEARS", "counted_dates", "decimal_months", "of_parts"]
