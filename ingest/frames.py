"""Writes a DataFrame or an Arrow table as Parquet, so that it meets the same reader as a file does."""

import contextlib
import datetime
import sys
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from ..common.ids import id_text, seconds_of

Frame: TypeAlias = pd.DataFrame | pa.Table
ROWS_PER_GROUP = 1 << 20


def as_frame(data: Any) -> Frame | None:
    """None if it is no kind of table."""
    polars = sys.modules.get("polars")  # Whoever has a frame of it has imported it.
    if polars and isinstance(data, polars.DataFrame | polars.LazyFrame):
        columns = data.lazy().collect().get_columns()
        return pa.table(list(map(_from_polars, columns)), [column.name for column in columns])
    if isinstance(data, pa.RecordBatch):
        return pa.Table.from_batches([data])
    return data if isinstance(data, Frame) else None


def _from_polars(column: Any) -> pa.Array:
    # Polars would hand over the addresses of Python objects, and Arrow lacks its widest integers.
    with contextlib.suppress(pa.ArrowException):
        if not column.dtype.is_object():
            return column.to_arrow()
    return to_arrow(pd.Series(column.to_list(), dtype=object))


def write_frame(frame: Frame, path: str) -> None:
    names, columns = [], []
    for name, values in named_columns(frame):
        names.append(name)
        columns.append(to_arrow(values))
    # Version 2.6 keeps nanoseconds.
    pq.write_table(pa.table(columns, names), path, ROWS_PER_GROUP, version="2.6", compression="none")


def named_columns(frame: Frame) -> list[tuple[str, pd.Series | pa.ChunkedArray]]:
    """A named level of the index counts as a column."""
    if isinstance(frame, pa.Table):
        return list(zip(frame.column_names, frame.columns, strict=True))
    columns = [(str(name), values) for name, values in frame.items()]
    return columns + [
        (str(name), frame.index.get_level_values(level).to_series())
        for level, name in enumerate(frame.index.names)
        if name is not None and name not in frame.columns
    ]


def to_arrow(values: pd.Series | pa.ChunkedArray) -> pa.Array | pa.ChunkedArray:
    """Of the values' own type if Parquet has it, and otherwise text. No column is refused: most go unread."""
    if isinstance(values, pd.Series) and isinstance(values.dtype, pd.SparseDtype):
        values = values.sparse.to_dense()
    with contextlib.suppress(pa.ArrowException, OverflowError, TypeError, ValueError):
        array = pa.array(values, from_pandas=True) if isinstance(values, pd.Series) else values
        if not isinstance(array.type, pa.BaseExtensionType):
            pq.write_table(pa.table({"trial": array[:0]}), pa.BufferOutputStream(), version="2.6")
            return array
    cells = values.astype(object).tolist() if isinstance(values, pd.Series) else values.to_pylist()
    return pa.array(map(_text, cells), pa.string())


def _text(cell: object) -> str:
    if isinstance(cell, list | tuple | set | np.ndarray):
        return repr(list(map(_text, cell)))
    if isinstance(cell, datetime.timedelta | np.timedelta64):
        cell = seconds_of(cell)
    return id_text(cell)
