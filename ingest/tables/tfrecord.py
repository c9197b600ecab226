"""TFRecord files of tf.Example or tf.SequenceExample, as the JSON that they stand for.

TensorFlow's own reader takes seconds to import, and opens only the paths that it knows.
"""

import itertools
import struct
from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace
from typing import Any

import google_crc32c
import orjson
import pyarrow as pa
from google.protobuf.message import DecodeError

from ...common.errors import InputError
from ...common.messages import SequenceExample
from .files import decompressed
from .jsonl import JsonLines
from .limits import MAX_ROW_CHARACTERS

BLOCK_BYTES = 1 << 22
_HEAD, _TAIL = struct.Struct("<QI"), struct.Struct("<I")


@dataclass(frozen=True)
class Examples(JsonLines):
    pages: frozenset[str] = frozenset()  # the feature lists in which a step has several values
    UNREADABLE = "is not a tf.Example"

    @classmethod
    def open(cls, path: str, start: str, encoding: str) -> "JsonLines":
        block = next(_blocks(path))
        found = [_features(record, encoding, ()) or {} for record in block]
        pages = frozenset(
            name for each in found for name, x in each.items() if type(x) is list and list in map(type, x)
        )
        if not (records := [each for record in block if (each := _features(record, encoding, pages))]):
            raise InputError(
                f"{path} is a TFRecord file, but not of tf.Example or tf.SequenceExample. Write one for each "
                "impression, page or session."
            )
        return replace(cls.of(path, encoding, [dict(sorted(x.items())) for x in records]), pages=pages)  # type: ignore[call-arg]

    def lines(self) -> Iterator[tuple[pa.Array, bool]]:
        for block in _blocks(self.path):
            yield (
                pa.array([orjson.dumps(_features(x, self.encoding, self.pages)) for x in block], pa.string()),
                True,
            )


def starts_with_record(data: bytes) -> bool:
    return len(data) >= _HEAD.size and _HEAD.unpack_from(data)[1] == _checksum(data[:8])


def _blocks(path: str) -> Iterator[list[bytes]]:
    """A record is a length, its checksum, the data and its checksum."""
    block, size_of_block = list[bytes](), 0
    with decompressed(path) as stream:
        for number in itertools.count(1):
            if not (head := stream.read(_HEAD.size)):
                break
            size = _HEAD.unpack(head)[0] if starts_with_record(head) else 0
            if size > MAX_ROW_CHARACTERS:
                raise InputError(f"{path}, record {number}, is over {MAX_ROW_CHARACTERS:,} bytes long.")
            record, tail = stream.read(size), stream.read(_TAIL.size)
            if len(tail) < _TAIL.size:
                raise InputError(
                    f"{path} looks cut off: it ends in the middle of record {number}. Export it again."
                )
            if not starts_with_record(head) or _TAIL.unpack(tail)[0] != _checksum(record):
                raise InputError(
                    f"{path}, record {number}, is damaged: a checksum is wrong. Export it again."
                )
            block.append(record)
            if (size_of_block := size_of_block + _HEAD.size + size) >= BLOCK_BYTES:
                yield block
                block, size_of_block = [], 0
    if block:
        yield block


def _checksum(data: bytes) -> int:
    """CRC-32C, rotated and offset as the format prescribes."""
    return masked(google_crc32c.value(data))


def masked(crc: Any) -> Any:
    """Of a checksum or an array of them, as the format stores it."""
    return ((crc >> 15 | crc << 17) + 0xA282EAD8) & 0xFFFFFFFF


def _features(record: bytes, encoding: str, pages: Collection[str]) -> dict[str, Any] | None:
    """A tf.Example is a SequenceExample with no steps."""
    try:
        example = SequenceExample.FromString(record)
    except DecodeError:
        return None
    steps = {
        entry.key: [_values(step, encoding, entry.key in pages) for step in entry.value.feature]
        for entry in example.feature_lists.feature_list
    }
    context = example.context.feature
    return {
        f"context.{x.key}" if x.key in steps else x.key: _values(x.value, encoding) for x in context
    } | steps


def _values(feature: Any, encoding: str, as_list: bool = False) -> Any:
    """Every feature is a list, even of one value. A float that cannot be exact is spelt as rounded."""
    values = [text.decode(encoding, "replace") for text in feature.bytes_list.value]
    values += feature.int64_list.value
    values += [
        f"{x:.17E}" if abs(x) > 2**24 else int(x) if x.is_integer() else x for x in feature.float_list.value
    ]
    return values if as_list or len(values) > 1 else next(iter(values), None)
