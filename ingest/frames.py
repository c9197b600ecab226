"""Writes a DataFrame or an Arrow table as Parquet, so that it meets the same reader as a file does."""

import contextlib
from typing import TypeAlias

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from .logs.formats.records import cell_text

Frame: TypeAlias = pd.DataFrame | pa.Table
ROWS_PER_GROUP = 1 << 20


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
    return (
        "" if pd.isna(cell) is True else cell_text(cell.item() if isinstance(cell, np.generic) else cell, ".")
    )
