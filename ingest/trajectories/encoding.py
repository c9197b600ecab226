"""Writes columns of lists as tf.Example.

Protobuf's own encoder takes a value at a time, and ten times as long.
"""

from collections.abc import Iterator

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

_RECORDS_AT_ONCE = 2048
_BYTES = pa.large_binary()


def examples_of(records: pa.RecordBatch) -> Iterator[bytes]:
    for first in range(0, len(records), _RECORDS_AT_ONCE):
        part = records.slice(first, _RECORDS_AT_ONCE)
        keys = (_field(1, pa.array([name], _BYTES))[0] for name in part.schema.names)
        entries = (
            _field(1, _joined(key, _field(2, _feature(x)))) for key, x in zip(keys, part.columns, strict=True)
        )
        yield from _field(1, _joined(*entries)).to_pylist()


def _feature(lists: pa.Array) -> pa.Array:
    values, ends = lists.flatten(), np.append(0, np.cumsum(lists.value_lengths().to_numpy()))
    if pa.types.is_float32(values.type):
        return _field(2, _field(1, _cut(values.to_numpy(), 4 * ends)))
    is_text = values.type == _BYTES
    encoded = _field(1, values) if is_text else _varints(values.to_numpy())
    _, offsets, data = encoded.buffers()
    together = _cut(data or b"", np.frombuffer(offsets, np.int64)[ends])
    return _field(1, together) if is_text else _field(3, _field(1, together))


def _field(number: int, contents: pa.Array) -> pa.Array:
    """Of the kind that starts with its length."""
    return _joined(
        pa.scalar(bytes([number << 3 | 2]), _BYTES), _varints(pc.binary_length(contents).to_numpy()), contents
    )


def _varints(numbers: np.ndarray) -> pa.Array:
    """Seven bits to a byte, the lowest first. The eighth says that more follow."""
    rest = numbers.astype(np.uint64)
    digits = np.empty((len(rest), max(-(-int(rest.max(initial=0)).bit_length() // 7), 1)), np.uint8)
    is_used, sizes = np.ones(digits.shape, bool), np.ones(len(rest), np.int64)
    for place in range(digits.shape[1] - 1):
        digits[:, place], rest = rest.astype(np.uint8) & 0x7F, rest >> np.uint64(7)
        is_used[:, place + 1] = has_more = rest > 0
        digits[:, place] |= has_more.view(np.uint8) * np.uint8(0x80)
        sizes += has_more
    digits[:, -1] = rest
    return _cut(digits.ravel() if is_used.all() else digits[is_used], np.append(0, np.cumsum(sizes)))


def _cut(data: object, ends: np.ndarray) -> pa.Array:
    return pa.Array.from_buffers(
        _BYTES, len(ends) - 1, [None, pa.py_buffer(ends.astype(np.int64)), pa.py_buffer(data)]
    )


def _joined(*parts: pa.Array | pa.Scalar) -> pa.Array:
    return pc.binary_join_element_wise(*parts, pa.scalar(b"", _BYTES))
