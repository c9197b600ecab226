"""Splits a TFRecord file into its records. Each is a length, its checksum, the data and its checksum."""

import struct
from collections.abc import Iterator

import google_crc32c

from ....common.errors import InputError
from ..files import decompressed, open_file
from ..limits import MAX_ROW_CHARACTERS

BLOCK_BYTES = 1 << 22
_HEAD, _TAIL = struct.Struct("<QI"), struct.Struct("<I")
FRAME_BYTES = _HEAD.size + _TAIL.size


def starts_with_record(data: bytes) -> bool:
    return len(data) >= _HEAD.size and _HEAD.unpack_from(data)[1] == _checksum(data[:8])


def read_records(path: str) -> Iterator[list[bytes]]:
    count, pending = 0, b""
    with open_file(path) as file:
        stream = decompressed(file)
        while block := stream.read(BLOCK_BYTES):
            records, pending = _split(path, pending + block, count)
            count += len(records)
            if records:
                yield records
    if pending:
        raise InputError(
            f"{path} looks cut off: it ends in the middle of record {count + 1}. Export it again."
        )


def _split(path: str, data: bytes, records_before: int) -> tuple[list[bytes], bytes]:
    """The whole records, and the bytes after them."""
    records: list[bytes] = []
    position = 0

    def fault(what: str) -> InputError:
        return InputError(f"{path}, record {records_before + len(records) + 1}, {what}")

    while (start := position + _HEAD.size) <= len(data):
        size, checksum = _HEAD.unpack_from(data, position)
        if checksum != _checksum(data[position : position + 8]):
            raise fault("is damaged: the checksum of its length is wrong. Export it again.")
        if size > MAX_ROW_CHARACTERS:
            raise fault(f"is over {MAX_ROW_CHARACTERS:,} bytes long. Write one impression or page to each.")
        if position + FRAME_BYTES + size > len(data):
            break
        record = data[start : start + size]
        if _TAIL.unpack_from(data, start + size)[0] != _checksum(record):
            raise fault("is damaged: its checksum is wrong. Export it again.")
        records.append(record)
        position += FRAME_BYTES + size
    return records, data[position:]


def _checksum(data: bytes) -> int:
    """CRC-32C, rotated and offset as the format prescribes."""
    crc: int = google_crc32c.value(data)
    return ((crc >> 15 | crc << 17) + 0xA282EAD8) & 0xFFFFFFFF
