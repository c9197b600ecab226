"""Streams the cells of a Parquet file, a range of row groups at a time."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pyarrow_hotfix  # noqa: F401  (stops pyarrow 10 from unpickling types named in a file)

from ...models.errors import InputError
from .cells import Cells, tidy
from .files import open_file

BATCH_ROWS = 1 << 17
PART_ROWS = 1 << 21


@dataclass(frozen=True)
class RowGroups:
    groups: range
    rows_before: int
    estimated_rows: int


def read_layout(path: str) -> tuple[pa.Schema, list[RowGroups]]:
    """The file's schema, and its row groups gathered into parts of about PART_ROWS rows."""
    with open_file(path) as source:
        file = pq.ParquetFile(source)
        schema, metadata = file.schema_arrow, file.metadata
    parts, first, rows_before, rows = [], 0, 0, 0
    for group in range(metadata.num_row_groups):
        rows += metadata.row_group(group).num_rows
        if rows >= PART_ROWS or group == metadata.num_row_groups - 1:
            parts.append(RowGroups(range(first, group + 1), rows_before, rows))
            first, rows_before, rows = group + 1, rows_before + rows, 0
    return schema, parts


def check_types(path: str, schema: pa.Schema, names: Sequence[str]) -> None:
    for name in names:
        if pa.types.is_nested(kind := schema.field(name).type):
            raise InputError(
                f"{path}: column {name!r} holds {kind}, and lists or records in a cell are not supported. "
                "Write one row for each impression, with one value in each column."
            )


def read_parquet(path: str, part: RowGroups, names: Sequence[str]) -> Iterator[Cells]:
    """Rows are numbered from 1 through the whole file."""
    next_row = part.rows_before + 1
    with open_file(path) as source:
        # Spark's INT96 times overflow as nanoseconds outside the years 1677 to 2262.
        file = pq.ParquetFile(source, buffer_size=1 << 20, coerce_int96_timestamp_unit="us")
        for batch in file.iter_batches(BATCH_ROWS, list(part.groups), list(names), use_threads=False):
            columns = {}
            for name in names:
                try:
                    columns[name] = tidy(batch.column(name))
                except pa.ArrowInvalid as error:
                    raise InputError(
                        f"{path}: column {name!r} holds bytes that are not UTF-8. Write it as text."
                    ) from error
            yield Cells(columns, np.arange(next_row, next_row + batch.num_rows))
            next_row += batch.num_rows
