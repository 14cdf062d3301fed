"""Positions as brokers and fund houses export them.

| Module | Decides |
|---|---|
| `_tables` | Where the file's tables are, and which of them list positions or cash |
| `_columns` | What each column holds, by arithmetic and by the titles in `_words` |
| `_funds` | Which of several funds a row belongs to |
| `_kinds` | Whether a row is a security, cash, a bond or a derivative, and on what terms |
| `_sizes` | What it is worth, and in which unit and currency |
| `_ledger` | Whether it counts, or is a lot, a subtotal, a heading or a note, or is left open |
| `_identity` | Which rows are one position, and what that is called |

Each fills in the `Entry` of a row. `_read` calls them in this order, and returns `Positions`.
"""
