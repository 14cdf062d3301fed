"""RENAMED. These names have moved."""

from tailparity._core.date_parsing import first_non_date, is_date, month_number, parse_text_dates

first_stray = first_non_date
spelt_dates = parse_text_dates

__all__ = ["first_stray", "is_date", "month_number", "spelt_dates"]
