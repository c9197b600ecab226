"""Parquet, through DuckDB, which knows the types that an old pyarrow does not."""

import contextlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import datetime
from types import SimpleNamespace
from typing import Any

import duckdb
import fsspec
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pyarrow_hotfix  # noqa: F401  (stops pyarrow 10 from unpickling types named in a file)

from ...common.errors import InputError, StorageError
from .cells import Cells, is_list, tidy
from .duck import connect
from .files import open_file
from .limits import MAX_ARCHIVE_RATIO, MAX_LIST_VALUES, MAX_VALUE_BYTES, SMALL_ARCHIVE_BYTES
from .nesting import Field, leaves, select_list

BATCH_ROWS = 1 << 17
BATCH_PAGES = 1 << 12
PART_ROWS = 1 << 21
_ROWS = "read_parquet('topk://file', hive_partitioning = false)"


@dataclass(frozen=True)
class Parquet:
    path: str
    columns: list[Field]
    parts: list[range]  # of rows, from 0
    list_sizes: dict[str, int]  # by column, the mean of the row group where that is largest

    @classmethod
    def open(cls, path: str) -> "Parquet":
        with _reading(path) as (connection, file):
            schema = connection.execute(f"SELECT * FROM {_ROWS} LIMIT 0").to_arrow_table().schema
            chunks = connection.execute(
                "SELECT row_group_id, row_group_num_rows, split_part(path_in_schema, ', ', 1), num_values "
                "FROM parquet_metadata('topk://file') ORDER BY 1"
            ).fetchall()
            durations = {}
            with contextlib.suppress(pa.ArrowException, OSError):  # Only Arrow's own notes mark them.
                durations = {x.name: x.type for x in pq.read_schema(file) if pa.types.is_duration(x.type)}
        parts, sizes = list[range](), dict[str, int]()
        for rows in filter(None, {group: rows for group, rows, *_ in chunks}.values()):
            last = (
                parts.pop()
                if parts and len(parts[-1]) < PART_ROWS
                else range(*[parts[-1].stop if parts else 0] * 2)
            )
            parts.append(range(last.start, last.stop + rows))
        for _, rows, name, values in chunks:
            sizes[name] = max(sizes.get(name, 0), values // max(rows, 1))
        # DuckDB numbers a name that recurs, in any case.
        names = [x if x in sizes or (y := x.rpartition("_")[0]) not in sizes else y for x in schema.names]
        columns = [Field(x, place, durations.get(x, schema.types[place])) for place, x in enumerate(names)]
        return cls(path, columns, parts, sizes)

    def fields(self) -> Iterator[Field]:
        return (field for column in self.columns for field in leaves(column))

    def read(self, fields: Sequence[Field], part: range) -> Iterator[Cells]:
        """Rows are numbered from 1 through the whole file."""
        values, keys = select_list(fields, [f"#{field.column + 1}" for field in fields])
        rows = f"FROM {_ROWS} WHERE file_row_number >= {part.start} AND file_row_number < {part.stop}"
        named = ", ".join(f"{value} AS c{number}" for number, value in enumerate(values)) or "1"
        with _reading(self.path) as (connection, file):
            self._check_sizes(connection, fields, f"(SELECT {named} {rows})", keys, file.size())
            next_row, has_lists = (
                part.start + 1,
                any(field.list_of or is_list(pa.field("", field.kind)) for field in fields),
            )
            result = connection.execute(f"SELECT {named} {rows}", keys)
            for batch in result.to_arrow_reader(BATCH_PAGES if has_lists else BATCH_ROWS):
                columns = {
                    x.name: self._cells(x, values) for x, values in zip(fields, batch.columns, strict=False)
                }
                yield Cells(columns, np.arange(next_row, next_row := next_row + batch.num_rows))

    def _cells(self, field: Field, values: pa.Array) -> pa.Array:
        try:
            return values.cast(field.kind) if pa.types.is_duration(field.kind) else tidy(values)
        except pa.ArrowInvalid:
            raise InputError(
                f"{self.path}: column {field.name!r} holds bytes that are not UTF-8. Write it as text."
            ) from None

    def _check_sizes(self, connection: Any, fields: Sequence[Field], rows: str, keys: Any, size: int) -> None:
        """Repeated values take no room in the file, so their size is checked before they are unpacked."""
        for name in (self.columns[field.column].name for field in fields):
            if self.list_sizes.get(name, 0) > MAX_LIST_VALUES:
                raise InputError(
                    f"{self.path}: column {name!r} holds at least {self.list_sizes[name]:,} values in a "
                    f"list, and the limit is {MAX_LIST_VALUES:,}. Check that it is the right column, or "
                    "write shorter rows."
                )
        schema = connection.execute(f"SELECT * FROM {rows} LIMIT 0", keys).to_arrow_table().schema
        for field, column in zip(fields, schema, strict=False):
            kind, values = column.type, f"(SELECT {column.name} AS x FROM {rows})"
            while pa.types.is_list(kind):
                kind, values = kind.value_type, f"(SELECT unnest(x) AS x FROM {values})"
            if kind in (pa.string(), pa.binary()):
                length = "strlen(x)" if kind == pa.string() else "octet_length(x)"
                longest, total = connection.execute(
                    f"SELECT max({length}), sum({length}) FROM {values}", keys
                ).fetchone()
                if (longest or 0) > MAX_VALUE_BYTES and total > max(
                    SMALL_ARCHIVE_BYTES, MAX_ARCHIVE_RATIO * size
                ):
                    raise InputError(
                        f"{self.path}: column {field.name!r} holds {longest:,} bytes in a value, and the "
                        f"limit is {MAX_VALUE_BYTES:,}. Check that it is the right column, or delete such "
                        "rows."
                    )


@contextlib.contextmanager
def _reading(path: str) -> Iterator[tuple[duckdb.DuckDBPyConnection, pa.NativeFile]]:
    """Only our own statements run here."""
    with open_file(path) as file, connect(enable_external_access=True) as connection:
        connection.register_filesystem(system := _OneFile(file))
        connection.execute("SET prefetch_all_parquet_files = true")  # Few large reads, for a bucket's sake.
        try:
            yield connection, file
        except (duckdb.Error, OSError):
            if system.fault:  # DuckDB keeps only its text, which would pass for damage.
                raise system.fault from None
            raise


class _OneFile(fsspec.AbstractFileSystem):
    """A file that we have opened, wherever it lives, and whatever in its name could pass for a glob."""

    protocol, cachable = "topk", False

    def __init__(self, file: pa.NativeFile) -> None:
        super().__init__()
        self._file, self._size = file, file.size()
        self.fault: StorageError | None = None

    def info(self, path: str, **_: Any) -> dict[str, Any]:
        return {"name": path, "size": self._size, "type": "file"}

    def modified(self, path: str) -> datetime:
        return datetime(2000, 1, 1)

    def _open(self, path: str, *_: Any, **__: Any) -> Any:
        return SimpleNamespace(
            read=self._read, seek=self._file.seek, tell=self._file.tell, close=lambda: None
        )

    def _read(self, size: int) -> bytes:
        try:
            return bytes(self._file.read(size))
        except StorageError as error:
            self.fault = error
            raise
