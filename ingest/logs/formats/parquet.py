"""Streams the cells of a Parquet file, a range of row groups at a time."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pyarrow_hotfix  # noqa: F401  (stops pyarrow 10 from unpickling types named in a file)

from ....common.errors import InputError
from ..cells import Cells, is_list, tidy
from ..files import open_file

BATCH_ROWS = 1 << 17
BATCH_PAGES = 1 << 12
PART_ROWS = 1 << 21


@dataclass(frozen=True)
class RowGroups:
    groups: range
    rows_before: int
    estimated_rows: int


def read_row_groups(path: str) -> tuple[list[str], list[RowGroups]]:
    """The file's columns, and its row groups gathered into parts of about PART_ROWS rows."""
    with open_file(path) as source:
        file = pq.ParquetFile(source)
        schema, metadata = file.schema_arrow, file.metadata
    parts, first, rows_before, rows = [], 0, 0, 0
    for group in range(metadata.num_row_groups):
        rows += metadata.row_group(group).num_rows
        if rows >= PART_ROWS or group == metadata.num_row_groups - 1:
            parts.append(RowGroups(range(first, group + 1), rows_before, rows))
            first, rows_before, rows = group + 1, rows_before + rows, 0
    return [field.name for field in _leaves(schema)], parts


def _leaves(fields: Iterable[pa.Field]) -> Iterator[pa.Field]:
    """The field id of a struct user is the column user.id."""
    for field in fields:
        yield from _leaves(field.flatten()) if pa.types.is_struct(field.type) else [field]


def _check_type(path: str, field: pa.Field) -> None:
    if pa.types.is_nested(field.type.value_type if is_list(field) else field.type):
        raise InputError(
            f"{path}: column {field.name!r} holds {field.type}, which is not supported. "
            "Write each of its fields as a column of plain values, or of lists of them."
        )


def read_parquet(path: str, part: RowGroups, names: Sequence[str]) -> Iterator[Cells]:
    """Rows are numbered from 1 through the whole file."""
    next_row = part.rows_before + 1
    with open_file(path) as source:
        # Spark's INT96 times overflow as nanoseconds outside the years 1677 to 2262.
        file = pq.ParquetFile(source, buffer_size=1 << 20, coerce_int96_timestamp_unit="us")
        fields = [field for field in _leaves(file.schema_arrow) if field.name in names]
        for field in fields:
            _check_type(path, field)
        batch_rows = BATCH_PAGES if any(map(is_list, fields)) else BATCH_ROWS
        for batch in file.iter_batches(batch_rows, list(part.groups), list(names), use_threads=False):
            table, columns = pa.Table.from_batches([batch]), {}
            while any(map(pa.types.is_struct, table.schema.types)):
                table = table.flatten()
            for name in names:
                try:
                    columns[name] = tidy(table[name].chunk(0))
                except pa.ArrowInvalid as error:
                    raise InputError(
                        f"{path}: column {name!r} holds bytes that are not UTF-8. Write it as text."
                    ) from error
            yield Cells(columns, np.arange(next_row, next_row + batch.num_rows))
            next_row += batch.num_rows
