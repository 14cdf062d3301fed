"""Positions as brokers and fund houses export them.

`_tables` finds a file's tables, and gives their columns roles by the titles in `_words`. `_rows`
decides what each row is and how large. `_read` sums the rows by name.
"""
