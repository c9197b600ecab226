"""Reads a zip archive as a folder, so that `logs.zip/ratings.csv` is a file."""

import contextlib
import struct
import zipfile
import zlib
from collections.abc import Iterator
from typing import IO

from ...common import storage
from ...common.errors import InputError
from .limits import MAX_ARCHIVE_FILES, MAX_ARCHIVE_RATIO, SMALL_ARCHIVE_BYTES

_END, _END_BYTES = b"PK\x05\x06", 22 + (1 << 16)
_MAX_INDEX_BYTES = 1 << 22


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
    with _opened(archive) as (_, members):
        return None if members.keys() & {"[Content_Types].xml", "mimetype"} else members


@contextlib.contextmanager
def open_member(archive: str, name: str) -> Iterator[IO[bytes]]:
    with _opened(archive) as (index, members):
        if name not in members:
            raise FileNotFoundError(f"{archive} holds no {name}")
        with index.open(members[name]) as stream:
            yield stream


@contextlib.contextmanager
def _opened(archive: str) -> Iterator[tuple[zipfile.ZipFile, dict[str, zipfile.ZipInfo]]]:
    def refuse(is_bad: object, what: str) -> None:
        if is_bad:
            raise InputError(f"{archive} is a zip archive {what}. Unpack it, and give the folder.")

    try:
        with storage.open_file(archive) as file:
            # The last record says how long the index is, before Python reads all of it.
            file.seek(max(file.size() - _END_BYTES, 0))
            _, found, end = file.read().rpartition(_END)
            count, size = struct.unpack_from("<6xHI", end) if found else (0, 0)
            too_many = f"of over {MAX_ARCHIVE_FILES:,} files, which is the limit"
            refuse(count > MAX_ARCHIVE_FILES or _MAX_INDEX_BYTES < size < 0xFFFFFFFF, too_many)
            members = (index := zipfile.ZipFile(file)).infolist()
            refuse(len(members) > MAX_ARCHIVE_FILES, too_many)
            size = sum(member.file_size for member in members)
            refuse(
                size > max(SMALL_ARCHIVE_BYTES, MAX_ARCHIVE_RATIO * file.size()),
                f"that unpacks to {size:,} bytes, and the limit is {MAX_ARCHIVE_RATIO} times its own size",
            )
            for member in members:
                refuse(member.flag_bits & 1, f"in which {member.filename!r} is encrypted")
                # Python unpacks the other methods without a bound on memory.
                is_deflated = member.compress_type in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED)
                refuse(not is_deflated, f"in which {member.filename!r} is not compressed with Deflate")
            yield index, {name: x for x in members if (name := _name(x)) and not name.endswith("/")}
    except (
        zipfile.BadZipFile,
        zlib.error,
        struct.error,
        EOFError,
        NotImplementedError,
        OverflowError,
    ) as error:
        raise InputError(
            f"{archive} is a zip archive or an Excel workbook that is cut off or damaged ({error}). "
            "Export it again."
        ) from None


def _name(member: zipfile.ZipInfo) -> str:
    """Some tools on Windows write backslashes."""
    steps = member.filename.replace("\\", "/").split("/")
    return "/".join([*(step for step in steps[:-1] if step not in ("", ".", "..")), steps[-1]])
