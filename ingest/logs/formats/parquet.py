"""Streams the cells of a Parquet file, a range of row groups at a time."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
import pyarrow_hotfix  # noqa: F401  (stops pyarrow 10 from unpickling types named in a file)

from ....common.errors import InputError
from ..cells import SAMPLE_ROWS, Cells, is_list, list_sizes, make_lists, tidy, to_mask
from ..files import open_file
from ..limits import MAX_NESTED_LISTS, MAX_TEXT_COLUMNS
from ..values.ids import parse_ids
from .parquet_sizes import oversize
from .records import ROOT, Field, is_pair, is_union

BATCH_ROWS = 1 << 17
BATCH_PAGES = 1 << 12
PART_ROWS = 1 << 21


@dataclass(frozen=True)
class RowGroups:
    groups: range
    rows_before: int
    estimated_rows: int
    fields: dict[str, Field]


def read_row_groups(path: str) -> tuple[list[Field], list[RowGroups]]:
    """The file's columns, and its row groups gathered into parts of about PART_ROWS rows."""
    with open_file(path) as source:
        file = _open(source)
        fields, metadata = list(_find_fields(source, file.schema_arrow, ROOT, False)), file.metadata
    by_name = {field.name: field for field in fields}
    parts, first, rows_before, rows = [], 0, 0, 0
    for group in range(metadata.num_row_groups):
        rows += metadata.row_group(group).num_rows
        if rows >= PART_ROWS or group == metadata.num_row_groups - 1:
            parts.append(RowGroups(range(first, group + 1), rows_before, rows, by_name))
            first, rows_before, rows = group + 1, rows_before + rows, 0
    return fields, parts


def read_parquet(path: str, part: RowGroups, names: Sequence[str]) -> Iterator[Cells]:
    """Rows are numbered from 1 through the whole file."""
    next_row, fields = part.rows_before + 1, [part.fields[name] for name in names]
    with open_file(path) as source:
        file = _open(source)
        stored = _stored_columns(file, fields)
        if reason := oversize(source, file, stored, part.groups):
            raise InputError(f"{path}: {reason}")
        has_lists = any(file.schema.column(index).max_repetition_level for index in stored)
        batch_rows = BATCH_PAGES if has_lists else BATCH_ROWS
        for batch in file.iter_batches(batch_rows, list(part.groups), stored.values(), use_threads=False):
            columns = {field.name: _column(path, batch, field) for field in fields}
            yield Cells(columns, np.arange(next_row, next_row + batch.num_rows))
            next_row += batch.num_rows


def _open(source: pa.NativeFile) -> pq.ParquetFile:
    # Spark's INT96 times overflow as nanoseconds outside the years 1677 to 2262.
    return pq.ParquetFile(source, buffer_size=1 << 20, coerce_int96_timestamp_unit="us")


def _find_fields(
    source: pa.NativeFile, children: Iterable[pa.Field], parent: Field, in_list: bool
) -> Iterator[Field]:
    for child in children:
        field, members = parent.child(child.name, in_list), _member_fields(child.type)
        if pa.types.is_struct(child.type):
            yield from _find_fields(source, child.type, field, False)
        elif members and field.lists < MAX_NESTED_LISTS:
            if is_pair(names := [member.name for member in members]):
                keys = _map_keys(source, field.child("key" if "key" in names else "name", in_list=True))
                yield from (field.child(key, is_entry=True) for key in keys if key not in names)
            yield from _find_fields(source, members, field, True)
        else:
            yield field


def _member_fields(kind: pa.DataType) -> list[pa.Field]:
    """Of a list of records, or of a map."""
    if pa.types.is_map(kind):
        return [pa.field("key", kind.key_type, False), pa.field("value", kind.item_type)]
    members = getattr(kind, "value_type", pa.null())
    return list(members) if pa.types.is_struct(members) else []


def _map_keys(source: pa.NativeFile, keys: Field) -> list[str]:
    """Those of the first rows."""
    file = _open(source)
    stored = _stored_columns(file, [Field(keys.keys[:-1])])
    try:
        if not file.metadata.num_rows or oversize(source, file, stored, range(file.num_row_groups)):
            return []
        batch = next(file.iter_batches(SAMPLE_ROWS, columns=stored.values(), use_threads=False))
        found = _follow(batch.column(keys.keys[0]), keys.keys[1:])
    except (pa.ArrowInvalid, pa.ArrowNotImplementedError, StopIteration):
        return []  # The map may never be read.
    while is_list(found):
        found = found.flatten()
    return found.unique().drop_null()[:MAX_TEXT_COLUMNS].to_pylist() if found.type == pa.string() else []


def _stored_columns(file: pq.ParquetFile, fields: Sequence[Field]) -> dict[int, str]:
    """The file's own paths to the fields, by index. They have steps in between, such as `list.element`."""
    stored, ways = {}, [field.keys[: len(field.keys) - field.is_entry] for field in fields]
    for index in range(file.metadata.num_columns):
        path = file.schema.column(index).path
        for top, *inner in ways:
            steps = iter(path[len(top) :].split("."))
            # Arrow reads no half of a map.
            is_on_way = {"key", "value"} & {*path.split(".")[1:]} or all(
                step in steps for key in inner for step in key.split(".")
            )
            if f"{path}.".startswith(f"{top}.") and is_on_way:
                stored[index] = path
    return stored


def _column(path: str, batch: pa.RecordBatch, field: Field) -> pa.Array:
    try:
        values = _follow(batch.column(field.keys[0]), field.keys[1:])
    except pa.ArrowInvalid as error:
        raise InputError(
            f"{path}: column {field.name!r} holds bytes that are not UTF-8. Write it as text."
        ) from error
    kind = values.type
    for _ in range(field.lists + 1):
        kind = kind.value_type if is_list(pa.field("", kind)) else kind
    if pa.types.is_nested(kind):
        raise InputError(
            f"{path}: column {field.name!r} holds {values.type}, which is nested too deeply. "
            "Write each of its fields as a column of plain values, or of lists of them."
        )
    return values


def _follow(values: pa.Array, keys: Sequence[str]) -> pa.Array:
    if not keys:
        return tidy(values)
    if pa.types.is_struct(values.type):
        return _follow(_children(values)[keys[0]], keys[1:])
    if pa.types.is_map(values.type):
        values = values.view(pa.list_(pa.struct(_member_fields(values.type))))
    members = values.flatten()
    if keys[0] in (children := _children(members)):
        return make_lists(list_sizes(values), _follow(members, keys))
    entries = children["value"]
    if pa.types.is_struct(entries.type) and is_union(union := _children(entries)):
        texts = [parse_ids(tidy(each))[0] for each in union.values()]
        entries = pc.coalesce(*(pc.if_else(pc.equal(text, ""), None, text) for text in texts))
    (found,) = np.nonzero(to_mask(pc.equal(tidy(children.get("key", children.get("name"))), keys[0])))
    places = np.full(len(values), -1)
    places[np.repeat(np.arange(len(values)), list_sizes(values))[found]] = found
    return tidy(entries.take(pa.array(places, mask=places < 0)))


def _children(records: pa.StructArray) -> dict[str, pa.Array]:
    return dict(zip((field.name for field in records.type), records.flatten(), strict=True))
