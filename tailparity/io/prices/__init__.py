"""Files of prices or returns, read as one table of returns.

`_table` reads one file. For that, `_roles` tells its dates (`_dates`) and identifiers from its
figures, and `_fields` chooses each asset's column of figures. `_read` then asks `_kind` whether
these are prices or returns, joins the files, and takes the returns, with `_resampling` for longer
periods and `_suspects` for warnings.
"""
