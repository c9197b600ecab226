"""Streams the cells of a TFRecord file of tf.Example or tf.SequenceExample, without loading TensorFlow."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from google.protobuf.message import DecodeError

from ....common.errors import InputError
from ....common.messages import SequenceExample
from ..cells import Cells
from .decoding import FileStart
from .framing import FRAME_BYTES, read_records
from .records import Field, Record, to_cells


@dataclass(frozen=True)
class Examples:
    fields: dict[str, Field]
    encoding: str | None  # of the byte strings, if it is not UTF-8
    estimated_rows: int
    decimal: str = "."  # of numbers that are written as byte strings


def detect_features(path: str, start: FileStart, encoding: str | None) -> Examples:
    """The columns are the features and the feature lists that occur in the start of the file."""
    records = next(read_records(path))
    depths = {name: depth for record in records for name, depth, _ in _features(record) or ()}
    if not depths:
        raise InputError(
            f"{path} is a TFRecord file, but not of tf.Example or tf.SequenceExample. Write one for each "
            "impression, page or session."
        )
    fields = {name: Field((name,), depths[name]) for name in sorted(depths)}
    record_bytes = sum(map(len, records)) / len(records) + FRAME_BYTES
    return Examples(fields, encoding, round(len(start.data) / start.share / record_bytes))


def read_examples(path: str, source: Examples, names: Sequence[str]) -> Iterator[Cells]:
    """Records are numbered from 1."""
    next_row, encoding = 1, source.encoding or "utf-8"
    for records in read_records(path):
        examples: list[Record] = []
        rows, broken = [], {}
        for row, record in enumerate(records, next_row):
            if (features := _features(record)) is None:
                broken[row] = "is not a tf.Example"
                continue
            rows.append(row)
            examples.append(
                {
                    name: [_plain(step, encoding) for step in value.feature]
                    if depth
                    else _plain(value, encoding)
                    for name, depth, value in features
                }
            )
        yield to_cells(examples, {name: source.fields[name] for name in names}, rows, broken, source.decimal)
        next_row += len(records)


def _features(record: bytes) -> list[tuple[str, int, Any]] | None:
    """Each one's name, whether it has steps, and its message. A tf.Example is a SequenceExample with none."""
    try:
        example = SequenceExample.FromString(record)
    except DecodeError:
        return None
    lists = {entry.key: entry.value for entry in example.feature_lists.feature_list}
    return [
        *((f"context.{x.key}" if x.key in lists else x.key, 0, x.value) for x in example.context.feature),
        *((name, 1, steps) for name, steps in lists.items()),
    ]


def _plain(feature: Any, encoding: str) -> Any:
    """Every feature is a list, even of one value."""
    if texts := feature.bytes_list.value:
        values = [text.decode(encoding, "replace") for text in texts]
    else:
        # Floats stay 32-bit, so that an id or a time that they have rounded is noticed.
        values = list(feature.int64_list.value or map(np.float32, feature.float_list.value))
    return values[0] if len(values) == 1 else values or None
