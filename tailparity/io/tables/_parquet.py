"""A Parquet file as columns. It is measured first, since it can unpack a thousandfold."""

import io
from typing import Any

import numpy as np
import pandas as pd

from tailparity._core import limits
from tailparity._core.errors import InputError
from tailparity._core.extras import require
from tailparity.io._files import require_size
from tailparity.io.tables._grid import tidy
from tailparity.io.tables._layout import Layout

_ROWS_AT_ONCE = 4096


def parquet_layout(content: bytes) -> Layout:
    """An index that is more than a count of rows comes first."""
    arrow = require("pyarrow", "parquet", "Reading Parquet")
    parquet = require("pyarrow.parquet", "parquet", "Reading Parquet")
    try:
        _require_small(parquet, content)
        frame = pd.read_parquet(io.BytesIO(content))
    except InputError:
        raise
    except (arrow.ArrowException, ValueError, OSError, LookupError, TypeError) as error:
        raise InputError(f"This Parquet file is damaged ({error}). Write it again.") from None
    if isinstance(frame.index, pd.PeriodIndex):
        frame = frame.to_timestamp()
    frame = frame.reset_index(drop=isinstance(frame.index, pd.RangeIndex), allow_duplicates=True)
    if frame.empty:
        raise InputError("There are no rows of data. A file needs a row per period.")
    header = [
        [" ".join(str(x).split()) for x in row] for _, row in frame.columns.to_frame().items()
    ]
    columns = [_cells(column) for _, column in frame.items()]
    return Layout(header[::-1], columns, range(len(header) + 1, len(header) + 1 + len(frame)), [])


def _cells(column: pd.Series) -> np.ndarray:
    if column.dtype.kind in "fiu" and not np.isinf(column).any():
        return column.to_numpy(float, na_value=np.nan)
    if isinstance(column.dtype, pd.PeriodDtype):
        column = column.dt.to_timestamp()
    codes, distinct = pd.factorize(column)
    return np.array([*map(tidy, distinct), ""], object)[codes]


def _require_small(parquet: Any, content: bytes) -> None:
    """Text is counted as it is held once decoded: each repeat of it in full."""
    sizes = parquet.read_metadata(io.BytesIO(content))
    limits.require_file_cells(sizes.num_rows * sizes.num_columns)
    fields = [sizes.schema.column(k) for k in range(sizes.num_columns)]
    nested = [
        field.path for field in fields if field.max_repetition_level or field.path != field.name
    ]
    if nested:
        raise InputError(f"{nested[0]} holds lists or records. Write one figure to a cell.")
    groups = map(sizes.row_group, range(sizes.num_row_groups))
    require_size(sum(group.total_byte_size for group in groups))
    total = sizes.num_rows * sum(max(field.length, 0) for field in fields)
    require_size(total)
    texts = [field.path for field in fields if field.physical_type == "BYTE_ARRAY"]
    if not texts:
        return
    compute = require("pyarrow.compute", "parquet", "Reading Parquet")
    chunks = [
        sizes.row_group(i).column(k)
        for i in range(sizes.num_row_groups)
        for k, field in enumerate(fields)
        if field.path in texts
    ]
    # Texts that are stored as differences cannot stay coded, and each may be as long as its chunk.
    longest = max(
        (x.total_uncompressed_size for x in chunks if "DELTA" in "".join(x.encodings)), default=0
    )
    n_rows = min(max(limits.FILE_BYTES // (len(texts) * longest + 1), 1), _ROWS_AT_ONCE)
    coded = {*texts} - {x.path_in_schema for x in chunks if "DELTA" in "".join(x.encodings)}
    file = parquet.ParquetFile(io.BytesIO(content), read_dictionary=[*coded])
    for batch in file.iter_batches(n_rows, columns=texts):
        for column in batch.columns:
            if hasattr(column, "dictionary"):
                lengths = compute.binary_length(column.dictionary).take(column.indices)
                total += compute.sum(lengths).as_py() or 0
            else:
                total += column.nbytes
        require_size(total)
