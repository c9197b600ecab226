"""Reads an object of a bucket as a file."""

import io
import os
from collections.abc import Callable
from typing import Any

from pyarrow import fs

from ..errors import StorageError
from .faults import Retrier


class RangeReader(io.RawIOBase):
    """A read that fails is tried again from where it began, so a fault in a long file costs one block."""

    def __init__(
        self, connect: Callable[[], fs.FileSystem], path: str, location: str, retrying: Retrier
    ) -> None:
        self._connect, self._path, self._location, self._retrying = connect, path, location, retrying
        self._retrying(path, self._open)
        self._size, self._position = self._file.size(), 0

    @property
    def is_transcoded(self) -> bool:
        """gs:// unpacks such an object as it sends it, ignores ranges, and still gives its packed size."""
        return (
            self._filesystem.type_name == "gcs" and self._file.metadata().get("Content-Encoding") == b"gzip"
        )

    def _open(self) -> None:
        filesystem = self._connect()
        self._file, self._filesystem = filesystem.open_input_file(self._location), filesystem
        self._stream_at: int | None = 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self._position = offset + (0, self._position, self._size)[whence]
        return self._position

    def readall(self) -> bytes:
        return self._next(self._size)

    def readinto(self, buffer: Any) -> int:
        block = self._next(len(buffer))
        buffer[: len(block)] = block
        return len(block)

    def close(self) -> None:
        if file := getattr(self, "_file", None):
            file.close()
        super().close()

    def _next(self, most: int) -> bytes:
        count = min(most, self._size - self._position)
        if count <= 0:
            return b""
        block: bytes = self._retrying(self._path, lambda: self._read(count))
        if len(block) != count or self._file.size() != self._size:
            raise StorageError(f"{self._path} changed or was cut off while it was read. Try again.")
        self._position += count
        return block

    def _read(self, count: int) -> bytes:
        if self._filesystem is not self._connect():
            self._open()  # The old credentials are about to lapse.
        # In gs:// a seek opens a new connection, so reads that follow one another do without.
        stream_at, self._stream_at = self._stream_at, None
        if stream_at != self._position:
            self._file.seek(self._position)
        block: bytes = self._file.read(count)
        self._stream_at = self._position + len(block)
        return block
