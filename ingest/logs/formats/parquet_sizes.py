"""Repeated values take no room in a Parquet file, so their size is checked before they are unpacked."""

from collections import Counter
from collections.abc import Iterator

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from ..cells import SAMPLE_ROWS
from ..limits import MAX_ARCHIVE_RATIO, MAX_LIST_VALUES, MAX_VALUE_BYTES, SMALL_ARCHIVE_BYTES


def oversize(
    source: pa.NativeFile, file: pq.ParquetFile, stored: dict[int, str], groups: range
) -> str | None:
    """Why the `stored` columns cannot be unpacked. A few long values can: a catalogue may have them."""
    allowed, unpacked = max(SMALL_ARCHIVE_BYTES, MAX_ARCHIVE_RATIO * source.size()), Counter[str]()
    texts = [
        path for index, path in stored.items() if file.schema.column(index).physical_type == "BYTE_ARRAY"
    ]
    packed = pq.ParquetFile(source, metadata=file.metadata, read_dictionary=texts, buffer_size=1 << 20)
    for number in groups:
        group = file.metadata.row_group(number)
        chunks = [(group.column(index), path.partition(".")[0]) for index, path in stored.items()]
        for chunk, name in chunks:
            if (size := chunk.num_values // max(group.num_rows, 1)) > MAX_LIST_VALUES:
                return (
                    f"column {name!r} holds at least {size:,} values in a list, and the limit is "
                    f"{MAX_LIST_VALUES:,}. Check that it is the right column, or write shorter rows."
                )
            size = chunk.total_uncompressed_size // max(chunk.num_values, 1)
            if size > MAX_VALUE_BYTES and chunk.total_uncompressed_size > allowed:
                return _too_long(name, size)
        if texts and any(chunk.total_uncompressed_size > MAX_VALUE_BYTES for chunk, _ in chunks):
            for name, longest, total in _long_values(packed, number, list(stored.values())):
                unpacked[name] += total
                if unpacked[name] > allowed:
                    return _too_long(name, longest)
    return None


def _too_long(name: str, size: int) -> str:
    return (
        f"column {name!r} holds {size:,} bytes in a value, and the limit is {MAX_VALUE_BYTES:,}. Check that "
        "it is the right column, or delete such rows."
    )


def _long_values(packed: pq.ParquetFile, group: int, paths: list[str]) -> Iterator[tuple[str, int, int]]:
    """For each batch, a column's name, its longest value's size, and that of all its values together."""
    for batch in packed.iter_batches(SAMPLE_ROWS, [group], paths, use_threads=False):
        may_go_on = False
        for name, column in zip(batch.schema.names, batch.columns, strict=True):
            for values in _texts(column):
                sizes = pc.binary_length(values.dictionary)
                longest = pc.max(sizes).as_py()
                # The first value brings the whole dictionary with it.
                may_go_on |= longest is None or longest > MAX_VALUE_BYTES
                if longest and longest > MAX_VALUE_BYTES:
                    yield name, longest, pc.sum(sizes.take(values.indices)).as_py() or 0
        if not may_go_on:
            return


def _texts(values: pa.Array) -> Iterator[pa.DictionaryArray]:
    if pa.types.is_struct(values.type):
        for child in values.flatten():
            yield from _texts(child)
    elif pa.types.is_nested(values.type):
        yield from _texts(values.values)
    elif pa.types.is_dictionary(values.type) and values.type.value_type in (pa.string(), pa.binary()):
        yield values
