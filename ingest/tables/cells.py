"""What a file's reader hands on: the wanted cells as stored, before they are given a meaning."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

SAMPLE_ROWS = 4096


@dataclass(frozen=True)
class Cells:
    columns: dict[str, pa.Array]
    rows: np.ndarray  # each row's number in the file
    # Rows that could not be split, and why. Those that a query read go by their file and their number.
    broken: dict[Any, str] = field(default_factory=dict)
    faults: dict[int, str] = field(default_factory=dict)  # rows that are here but of no use, and why
    places: np.ndarray | None = None  # of each impression in its page's list, from 1

    def slice(self, start: int, end: int) -> "Cells":
        """The broken rows go with the first slice."""
        columns = {name: values[start:end] for name, values in self.columns.items()}
        return Cells(columns, self.rows[start:end], {} if start else self.broken, self.faults)

    def filter(self, kept: np.ndarray) -> "Cells":
        if kept.all():
            return self
        columns = {name: values.filter(pa.array(kept)) for name, values in self.columns.items()}
        return Cells(columns, self.rows[kept], self.broken, self.faults)


def is_text(values: pa.Array) -> bool:
    return bool(pa.types.is_string(values.type))


def is_list(values: pa.Array | pa.Field) -> bool:
    return isinstance(values.type, pa.ListType | pa.LargeListType | pa.FixedSizeListType)


def list_sizes(lists: pa.Array) -> np.ndarray:
    return np.asarray(pc.list_value_length(lists).fill_null(0).to_numpy(), np.int64)


def make_lists(sizes: np.ndarray, members: pa.Array) -> pa.Array:
    return pa.ListArray.from_arrays(pa.array(np.append(0, np.cumsum(sizes)), pa.int32()), members)


def members_of(sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The list that each member is in, and its place there."""
    owner = np.repeat(np.arange(len(sizes)), sizes)
    return owner, np.arange(len(owner)) - (np.cumsum(sizes) - sizes)[owner]


def flat_lists(values: pa.Array) -> pa.Array:
    """Makes each list of lists one list."""
    while is_list(values) and is_list(inner := values.flatten()):
        ends = np.append(0, np.cumsum(list_sizes(inner)))[np.cumsum(list_sizes(values))]
        values = make_lists(np.diff(ends, prepend=0), inner.flatten())
    return values


def tidy(values: pa.Array) -> pa.Array:
    """Gives all text one form: plain strings, trimmed, with "" for null. Other types pass through."""
    if pa.types.is_dictionary(values.type):
        values = values.dictionary_decode()
    other_text = (pa.null(), pa.binary(), pa.large_binary(), pa.large_string())
    if values.type in other_text or pa.types.is_fixed_size_binary(values.type):
        values = values.cast(pa.string())
    if not is_text(values):
        return values
    values = values.fill_null("") if values.null_count else values
    # Most columns hold no space and nothing outside ASCII, which is far quicker to see than to trim.
    characters = np.frombuffer(values.buffers()[2] or b"", np.int8)
    return values if characters.min(initial=127) > ord(" ") else pc.utf8_trim_whitespace(values)


def to_mask(flags: pa.Array) -> np.ndarray:
    return np.asarray(flags.fill_null(False).to_numpy(zero_copy_only=False))


def is_empty(values: pa.Array) -> np.ndarray:
    if not (values.null_count or is_text(values)):
        return np.zeros(len(values), bool)
    return to_mask(pc.equal(values, "") if is_text(values) else values.is_null())


def matches(values: pa.Array, pattern: str) -> np.ndarray:
    return to_mask(pc.match_substring_regex(values, f"^(?:{pattern})$"))


def is_among(values: pa.Array, texts: Iterable[str]) -> np.ndarray:
    return to_mask(pc.is_in(values, value_set=pa.array(list(texts), pa.string())))


def spread_sample(values: pa.Array) -> pa.Array:
    return values.take(np.linspace(0, len(values) - 1, min(len(values), SAMPLE_ROWS)).astype(np.int64))


def try_cast(values: pa.Array, target: pa.DataType) -> pa.Array | None:
    try:
        # Arrow builds a message for every cell that fails, so a hopeless cast is tried small first.
        values[:16].cast(target)
        return values.cast(target)
    except pa.ArrowInvalid:
        return None


def keep_rows(table: pa.Table, mask: np.ndarray) -> pa.Table:
    """Copies nothing if all are kept."""
    return table if mask.all() else table.filter(mask)


def stacked(tables: Sequence[pa.Table]) -> pa.Table:
    """With nulls in the columns that a table lacks. Arrow's own option for that differs between releases."""
    schema = pa.unify_schemas([table.schema for table in tables])

    def widened(table: pa.Table) -> pa.Table:
        names = table.column_names
        columns = [table[x.name] if x.name in names else pa.nulls(len(table), x.type) for x in schema]
        return pa.table(columns, schema=schema)

    return pa.concat_tables(map(widened, tables))
