"""Streams the cells of a TFRecord file of tf.Example, without loading TensorFlow."""

import contextlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ....common.errors import InputError
from ..cells import Cells, tidy
from ..detection.names import fold
from .decoding import FileStart
from .framing import FRAME_BYTES, read_records
from .records import Record, to_cells, values_at


@dataclass(frozen=True)
class Examples:
    features: tuple[str, ...]
    encoding: str | None  # of the byte strings, if it is not UTF-8
    estimated_rows: int
    decimal: str = "."  # of numbers that are written as byte strings


def detect_features(path: str, start: FileStart, encoding: str | None) -> Examples:
    """The columns are the features that occur in the start of the file."""
    records = next(read_records(path))
    batch = _decode_together(records)
    names = batch.schema.names if batch is not None else set().union(*_decode_each(records, 1, None)[0])
    if not names:
        raise InputError(f"{path} is a TFRecord file, but not of tf.Example. Write one for each impression.")
    record_bytes = sum(map(len, records)) / len(records) + FRAME_BYTES
    return Examples(tuple(sorted(names)), encoding, round(len(start.data) / start.share / record_bytes))


def read_examples(path: str, source: Examples, names: Sequence[str]) -> Iterator[Cells]:
    """Records are numbered from 1."""
    next_row = 1
    for records in read_records(path):
        columns = None if source.encoding else _uniform_columns(records, names)
        if columns is not None:
            yield Cells(columns, np.arange(next_row, next_row + len(records)))
        else:
            examples, rows, broken = _decode_each(records, next_row, source.encoding)
            yield to_cells(
                {name: values_at(examples, [name]) for name in names}, rows, broken, source.decimal
            )
        next_row += len(records)


def _decode_together(records: list[bytes]) -> pa.RecordBatch | None:
    """None if a record is no tf.Example, or if a feature changes its type."""
    from tfx_bsl.coders import example_coder  # Slow to load, and only this format needs it.

    try:
        return example_coder.ExamplesToRecordBatchDecoder().DecodeBatch(records)
    except (RuntimeError, UnicodeError):
        return None


def _uniform_columns(records: list[bytes], names: Sequence[str]) -> dict[str, pa.Array] | None:
    """The fast way, for records that agree on each feature's type and spelling."""
    batch = _decode_together(records)
    if batch is None or any(
        [other for other in batch.schema.names if fold(other) == fold(name)] != [name] for name in names
    ):
        return None
    with contextlib.suppress(pa.ArrowInvalid):  # from bytes that are not UTF-8
        return {name: _unwrap(batch.column(name)) for name in names}
    return None


def _unwrap(lists: pa.Array) -> pa.Array:
    """Every feature is a list, even of one value."""
    if pa.types.is_null(lists.type):
        return tidy(lists)
    sizes, values = pc.list_value_length(lists).fill_null(0).to_numpy(), tidy(lists.flatten())
    ends = np.cumsum(sizes)
    if sizes.max() > 1:
        return pa.ListArray.from_arrays(pa.array(np.append(0, ends), pa.int32()), values)
    return tidy(values.take(pa.array(ends - 1, mask=sizes == 0)))


def _decode_each(
    records: list[bytes], first_row: int, encoding: str | None
) -> tuple[list[Record], list[int], dict[int, str]]:
    from tfx_bsl.coders import example_coder

    def plain(feature: np.ndarray | None) -> Any:
        if feature is None:
            return None
        # Floats stay 32-bit, so that an id or a time that they have rounded is noticed.
        values = list(feature) if feature.dtype == np.float32 else feature.tolist()
        if values and isinstance(values[0], bytes):
            values = [value.decode(encoding or "utf-8", "replace") for value in values]
        return values[0] if len(values) == 1 else values or None

    examples, rows, broken = [], [], {}
    for row, record in enumerate(records, first_row):
        try:
            features = example_coder.ExampleToNumpyDict(record)
        except (RuntimeError, UnicodeError):
            broken[row] = "is not a tf.Example"
            continue
        examples.append({name: plain(feature) for name, feature in features.items()})
        rows.append(row)
    return examples, rows, broken
