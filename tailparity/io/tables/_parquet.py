"""Parquet files. A small one can unpack to gigabytes, so it is measured before it is read."""

import io
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from tailparity._core import limits
from tailparity._core.checks import import_extra
from tailparity._core.errors import InputError
from tailparity.io._files import require_size
from tailparity.io.tables._cells import clean_cell
from tailparity.io.tables._layout import Layout

_PARQUET_BATCH_ROWS = 4096


def read_parquet(content: bytes) -> Layout:
    """Return a Parquet file's table. Its index is the first column, unless it counts the rows."""
    arrow = import_extra("pyarrow", "parquet", "Reading Parquet")
    parquet = import_extra("pyarrow.parquet", "parquet", "Reading Parquet")
    try:
        _check_parquet_size(parquet, content)
        frame = pd.read_parquet(io.BytesIO(content))
    except InputError:
        raise
    except (arrow.ArrowException, ValueError, OSError, LookupError, TypeError) as error:
        raise InputError(f"This Parquet file is damaged ({error}). Write it again.") from None
    if isinstance(frame.index, pd.PeriodIndex):
        frame = frame.to_timestamp()
    frame = frame.reset_index(drop=_counts_rows(frame.index), allow_duplicates=True)
    if frame.empty:
        raise InputError("There are no rows of data. A file needs a row per period.")
    levels = frame.columns.to_frame().items()
    header = [[" ".join(str(title).split()) for title in level] for _, level in levels]
    columns = [_convert_column(column) for _, column in frame.items()]
    first_line = len(header) + 1
    return Layout(header[::-1], columns, range(first_line, first_line + len(frame)), notes=[])


def _counts_rows(index: pd.Index) -> bool:
    """Return whether an index only numbers the rows, perhaps those of a slice of a larger table.

    pandas stores any evenly spaced integers as a range, also Unix times and years. Those have a
    name, or are larger than any row number.
    """
    if not isinstance(index, pd.RangeIndex):
        return False
    if index.name is None:
        return max(abs(index.start), abs(index.stop)) <= limits.FILE_CELLS
    return index.min() in (0, 1) and abs(index.step) == 1


def _convert_column(column: pd.Series) -> np.ndarray:
    """Return a data frame's column as floats if it is numeric and finite, or else as cells."""
    if column.dtype.kind in "fiu" and not np.isinf(column).any():
        return column.to_numpy(float, na_value=np.nan)
    if isinstance(column.dtype, pd.PeriodDtype):
        column = column.dt.to_timestamp()
    codes, distinct = pd.factorize(column)
    return np.array([*map(clean_cell, distinct), ""], object)[codes]  # a gap has the code -1


def _check_parquet_size(parquet: Any, content: bytes) -> None:
    """Refuse nested columns, and a table that would be too large once it is decoded."""
    metadata = parquet.read_metadata(io.BytesIO(content))
    limits.require_file_cells(metadata.num_rows * metadata.num_columns)
    fields = [metadata.schema.column(k) for k in range(metadata.num_columns)]
    for field in fields:
        if field.max_repetition_level or field.path != field.name:
            raise InputError(f"{field.path} holds lists or records. Write one figure to a cell.")
    row_groups = [metadata.row_group(k) for k in range(metadata.num_row_groups)]
    require_size(sum(group.total_byte_size for group in row_groups))
    n_bytes = metadata.num_rows * sum(max(field.length, 0) for field in fields)
    require_size(n_bytes)

    text_columns = [field.path for field in fields if field.physical_type == "BYTE_ARRAY"]
    if not text_columns:
        return
    chunks = [
        group.column(k)
        for group in row_groups
        for k, field in enumerate(fields)
        if field.path in text_columns
    ]
    for n_batch_bytes in _measure_parquet_text(parquet, content, text_columns, chunks):
        n_bytes += n_batch_bytes
        require_size(n_bytes)


def _measure_parquet_text(
    parquet: Any, content: bytes, columns: list[str], chunks: list[Any]
) -> Iterator[int]:
    """Yield the decoded bytes of the text columns, batch by batch. Each repeat counts in full.

    Texts are measured in their dictionaries, without being decoded. Delta-encoded ones have none,
    and each may be as long as its whole column chunk, so they are read in small batches.
    """
    compute = import_extra("pyarrow.compute", "parquet", "Reading Parquet")
    delta_chunks = [chunk for chunk in chunks if "DELTA" in "".join(chunk.encodings)]
    longest_text = max((chunk.total_uncompressed_size for chunk in delta_chunks), default=0)
    n_safe_rows = max(limits.FILE_BYTES // (len(columns) * longest_text + 1), 1)
    with_dictionary = set(columns) - {chunk.path_in_schema for chunk in delta_chunks}
    file = parquet.ParquetFile(io.BytesIO(content), read_dictionary=list(with_dictionary))
    for batch in file.iter_batches(min(n_safe_rows, _PARQUET_BATCH_ROWS), columns=columns):
        for column in batch.columns:
            if hasattr(column, "dictionary"):
                lengths = compute.binary_length(column.dictionary).take(column.indices)
                yield compute.sum(lengths).as_py() or 0
            else:
                yield column.nbytes
