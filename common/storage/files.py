"""The operations on files and folders, each the same for a disk and a bucket."""

import contextlib
import errno
import os
from collections.abc import Collection
from concurrent.futures import ThreadPoolExecutor
from typing import TYPE_CHECKING

from .disk import Disk
from .entry import Entry, is_remote

if TYPE_CHECKING:
    import pyarrow as pa

    from .bucket import Bucket

TRANSFERS_AT_ONCE = 8
DISK = Disk()


def stat(path: str) -> Entry | None:
    """None if nothing is there."""
    return _store(path).stat(os.fspath(path))


def exists(path: str) -> bool:
    return stat(path) is not None


def list_entries(folder: str) -> list[Entry]:
    """What lies directly in a folder that may not exist, in order of name."""
    return sorted(_store(folder).entries(os.fspath(folder)), key=lambda entry: entry.name)


def list_folder(folder: str) -> list[str]:
    """The sorted names in a folder that may not exist."""
    return [entry.name for entry in list_entries(folder)]


def walk(folder: str) -> dict[str, Entry]:
    """Every file under a folder, by its path from there."""
    files: dict[str, Entry] = {}
    for entry in list_entries(folder):
        if entry.kind == "folder":
            files |= {f"{entry.name}/{name}": file for name, file in walk(entry.path).items()}
        elif entry.kind == "file":
            files[entry.name] = entry
    return files


def read_bytes(path: str) -> bytes:
    return _store(path).read(path)


def open_file(path: str) -> "pa.NativeFile":
    """For reading, with `seek` and `size`."""
    return _store(path).open(path)


def write_bytes(path: str, content: bytes, *, private: bool = False) -> None:
    """The file appears whole or not at all. Its folder is made if need be. `private` matters on a disk."""
    if is_remote(path):
        _store(path).write(path, content)
    else:
        DISK.write(path, content, private)


def make_folder(folder: str) -> None:
    """For another library that will write there. A bucket has no folders to make."""
    if not is_remote(folder):
        os.makedirs(folder, exist_ok=True)


def remove(path: str) -> None:
    """A file, or a folder with all that it holds. It need not exist."""
    if entry := stat(path):
        with contextlib.suppress(FileNotFoundError):
            _store(path).remove(entry)


def copy_file(source: str, destination: str, *, link: bool = False) -> None:
    """Within one bucket the server copies. With `link`, a disk shares the content by a hard link."""
    _copy(_required(source), destination, link)


def copy_folder(source: str, destination: str, *, link: bool = False, skip: Collection[str] = ()) -> None:
    """As `copy_file`, for all files but those in `skip`, which are paths from `source`."""
    files = walk(source)
    if not files:
        _required(source)
    make_folder(destination)
    pool = ThreadPoolExecutor(TRANSFERS_AT_ONCE)
    try:
        names = [name for name in files if name not in skip]
        list(pool.map(lambda name: _copy(files[name], f"{destination}/{name}", link), names))
    finally:
        pool.shutdown(cancel_futures=True)


def _copy(source: Entry, destination: str, link: bool) -> None:
    origin, target = _store(source.path), _store(destination)
    if isinstance(target, Disk):
        if isinstance(origin, Disk):
            target.copy(source.path, destination, link)
        else:
            with target.replacing(destination) as partial:
                origin.download(source.path, partial)
    elif isinstance(origin, Disk):
        target.upload(lambda: open(source.path, "rb"), destination)  # noqa: SIM115  # `upload` closes it.
    elif origin.root == target.root:
        target.copy(source, destination)
    else:
        target.upload(lambda: origin.open(source.path), destination)


def _required(path: str) -> Entry:
    if entry := stat(path):
        return entry
    raise FileNotFoundError(errno.ENOENT, os.strerror(errno.ENOENT), path)


def _store(path: str) -> "Disk | Bucket":
    if not is_remote(path):
        return DISK
    from .connections import bucket_of

    return bucket_of(path)
