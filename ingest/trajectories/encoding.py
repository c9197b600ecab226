"""Writes columns of lists as a TFRecord file of tf.Example.

Protobuf's encoder takes a value at a time, and ten times as long. TensorFlow's writer takes a record.
"""

from collections.abc import Iterator
from typing import NamedTuple

import google_crc32c
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..tables.tfrecord import masked

_RECORDS_AT_ONCE = 4096
_BYTES = pa.large_binary()


class _Bytes(NamedTuple):
    """For each record. They stay in parts, so that a message is copied once however deep it lies."""

    parts: list[pa.Array]
    lengths: np.ndarray

    @classmethod
    def of(cls, values: pa.Array) -> "_Bytes":
        return cls([values], pc.binary_length(values).to_numpy())

    def as_field(self, number: int, before: bytes = b"") -> "_Bytes":
        """Of the kind that starts with its length."""
        header = _Bytes.of(_varints(self.lengths, before + bytes([number << 3 | 2])))
        return _Bytes(header.parts + self.parts, header.lengths + self.lengths)

    def joined(self) -> pa.Array:
        return pc.binary_join_element_wise(*self.parts, pa.scalar(b"", _BYTES))


def tfrecord_of(records: pa.RecordBatch) -> Iterator[pa.Buffer]:
    """The pieces of a file."""
    for first in range(0, len(records), _RECORDS_AT_ONCE):
        part, entries = records.slice(first, _RECORDS_AT_ONCE), []
        for name, lists in zip(part.schema.names, part.columns, strict=True):
            key = _Bytes.of(pa.array([name], _BYTES)).as_field(1).joined()[0].as_py()
            entries.append(_feature(lists).as_field(2, before=key).as_field(1))
        features = _Bytes(
            [x for entry in entries for x in entry.parts], np.sum([x.lengths for x in entries], 0)
        )
        examples = features.as_field(1)
        lengths, joined = (
            _cut(examples.lengths.astype("<u8"), 8 * np.arange(len(part) + 1)),
            examples.joined(),
        )
        framed = _Bytes([lengths, _checksums(lengths), joined, _checksums(joined)], examples.lengths + 16)
        yield framed.joined().buffers()[2][: framed.lengths.sum()]


def _checksums(values: pa.Array) -> pa.Array:
    sums = np.fromiter(map(google_crc32c.value, values.to_numpy(zero_copy_only=False)), np.int64)
    return _cut(masked(sums).astype("<u4"), 4 * np.arange(len(sums) + 1))


def _feature(lists: pa.Array) -> _Bytes:
    values, ends = lists.flatten(), np.append(0, np.cumsum(lists.value_lengths().to_numpy()))
    if pa.types.is_float32(values.type):
        return _Bytes.of(_cut(values.to_numpy(), 4 * ends)).as_field(1).as_field(2)
    is_text = values.type == _BYTES
    encoded = _Bytes.of(values).as_field(1).joined() if is_text else _varints(values.to_numpy())
    _, offsets, data = encoded.buffers()
    together = _Bytes.of(_cut(data or b"", np.frombuffer(offsets, np.int64)[ends])).as_field(1)
    return together if is_text else together.as_field(3)


def _varints(numbers: np.ndarray, before: bytes = b"") -> pa.Array:
    """Seven bits to a byte, the lowest first. The eighth says that more follow."""
    rest = numbers.astype(np.int64, copy=False).view(np.uint64)
    fewest, most = (
        max(-(-int(x).bit_length() // 7), 1) for x in (rest.min(initial=2**64 - 1), rest.max(initial=0))
    )
    digits = np.empty((len(rest), len(before) + most), np.uint8)
    digits[:, : len(before)] = np.frombuffer(before, np.uint8)
    for place in range(most):
        digits[:, len(before) + place] = (rest >> np.uint64(7 * place)).astype(np.uint8) | 0x80
    if fewest == most:
        digits[:, -1] &= 0x7F
        return _cut(digits.ravel(), np.arange(len(rest) + 1) * digits.shape[1])
    sizes = np.full(len(rest), len(before) + fewest)
    for place in range(fewest, most):
        sizes += rest >= np.uint64(1 << 7 * place)
    data, ends = digits[np.arange(digits.shape[1]) < sizes[:, None]], np.cumsum(sizes)
    data[ends - 1] &= 0x7F
    return _cut(data, np.append(0, ends))


def _cut(data: object, ends: np.ndarray) -> pa.Array:
    return pa.Array.from_buffers(
        _BYTES, len(ends) - 1, [None, pa.py_buffer(ends.astype(np.int64, copy=False)), pa.py_buffer(data)]
    )
