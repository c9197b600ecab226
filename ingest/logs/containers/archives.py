"""Reads a zip archive as a folder, so that `logs.zip/ratings.csv` is a file."""

import contextlib
import io
import shutil
import struct
import tempfile
import zipfile
import zlib
from collections.abc import Iterator
from typing import IO, Any

import pyarrow as pa

from ....common import storage
from ....common.errors import InputError
from ..limits import MAX_ARCHIVE_FILES, MAX_ARCHIVE_RATIO, SMALL_ARCHIVE_BYTES

_END, _END_BYTES = b"PK\x05\x06", 22 + (1 << 16)
_MAX_INDEX_BYTES = 1 << 22
_UNPACK = "Unpack it, and give the folder."


def is_archive(path: str) -> bool:
    with storage.open_file(path) as file:
        return bool(file.read(4) in (b"PK\x03\x04", _END))


def archive_around(path: str) -> str | None:
    """For a path that is not there, the archive that it leads into."""
    while "/" in path.rpartition("://")[2].strip("/"):
        path = path.rpartition("/")[0]
        if entry := storage.stat(path):
            return path if entry.kind == "file" and is_archive(path) else None
    return None


def list_members(archive: str) -> dict[str, zipfile.ZipInfo] | None:
    """The files by name. None for a workbook, which is a zip archive too."""
    with storage.open_file(archive) as file, _damage_of(archive):
        members = _index(archive, file).infolist()
        if any(member.filename in ("[Content_Types].xml", "mimetype") for member in members):
            return None
        if (size := sum(member.file_size for member in members)) > max(
            SMALL_ARCHIVE_BYTES, MAX_ARCHIVE_RATIO * file.size()
        ):
            raise InputError(
                f"{archive} is a zip archive that unpacks to {size:,} bytes, and the limit is "
                f"{MAX_ARCHIVE_RATIO} times its own size. {_UNPACK}"
            )
    found = {_name(member): member for member in members if not _name(member).endswith("/") and _name(member)}
    for name, member in found.items():
        # Python unpacks the other methods without a bound on memory.
        if member.flag_bits & 1 or member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            how = "encrypted" if member.flag_bits & 1 else "not compressed with Deflate"
            raise InputError(f"{archive} is a zip archive in which {name!r} is {how}. {_UNPACK}")
    return found


def open_member(archive: str, name: str) -> pa.NativeFile:
    with contextlib.ExitStack() as opened, _damage_of(archive):
        index = _index(archive, opened.enter_context(storage.open_file(archive)))
        member = {_name(member): member for member in index.infolist()}.get(name)
        if member is None:
            raise FileNotFoundError(f"{archive} holds no {name}")
        stream = opened.enter_context(index.open(member))
        if stream.peek(4)[:4] != b"PAR1":  # type: ignore[attr-defined]
            return pa.PythonFile(_Member(archive, stream, member.file_size, opened.pop_all()), "r")
        # Parquet is read out of order, and each step back would unpack from the start.
        copy = tempfile.TemporaryFile()  # noqa: SIM115  (closed with the file that is returned)
        shutil.copyfileobj(stream, copy)
        copy.seek(0)
        return pa.PythonFile(copy, "r")


class _Member(io.RawIOBase):
    """Seeks only when it reads, since Arrow finds a file's size by going to its end."""

    def __init__(self, archive: str, stream: IO[bytes], size: int, opened: contextlib.ExitStack) -> None:
        self._archive, self._stream, self._size, self._opened = archive, stream, size, opened
        self._position = 0

    def readable(self) -> bool:
        return True

    def read(self, size: int = -1) -> bytes:
        with _damage_of(self._archive):
            self._stream.seek(self._position)
            data = self._stream.read(size)
        self._position += len(data)
        return data

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self._position = offset + (0, self._position, self._size)[whence]
        return self._position

    def close(self) -> None:
        self._opened.close()
        super().close()


def _index(archive: str, file: Any) -> zipfile.ZipFile:
    """The last record says how long the index is, before Python reads all of it."""
    file.seek(max(file.size() - _END_BYTES, 0))
    _, found, end = file.read().rpartition(_END)
    count, size = struct.unpack_from("<6xHI", end) if found else (0, 0)
    is_long = (size if size != 0xFFFFFFFF else 0) > _MAX_INDEX_BYTES
    if count <= MAX_ARCHIVE_FILES and not is_long:
        index = zipfile.ZipFile(file)
        if len(index.infolist()) <= MAX_ARCHIVE_FILES:
            return index
    raise InputError(
        f"{archive} is a zip archive of over {MAX_ARCHIVE_FILES:,} files, which is the limit. {_UNPACK}"
    )


def _name(member: zipfile.ZipInfo) -> str:
    """Some tools on Windows write backslashes."""
    steps = member.filename.replace("\\", "/").split("/")
    return "/".join([*(step for step in steps[:-1] if step not in ("", ".", "..")), steps[-1]])


@contextlib.contextmanager
def _damage_of(archive: str) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except (
        zipfile.BadZipFile,
        zlib.error,
        struct.error,
        EOFError,
        NotImplementedError,
        ValueError,
        OverflowError,
    ) as error:
        raise InputError(
            f"{archive} is a zip archive or an Excel workbook that is cut off or damaged ({error}). "
            "Export it again."
        ) from None
