"""The local disk, as a store."""

import contextlib
import errno
import os
import shutil
import stat
import uuid
from collections.abc import Iterator
from typing import TYPE_CHECKING

from .entry import Entry
from .privacy import private_opener

if TYPE_CHECKING:
    import pyarrow as pa


class Disk:
    def stat(self, path: str) -> Entry | None:
        try:
            found = os.stat(path)
        except OSError as error:
            if error.errno in (errno.ENOENT, errno.ENOTDIR, errno.ELOOP):
                return None
            raise
        if stat.S_ISDIR(found.st_mode):
            return Entry(path, "folder")
        return Entry(
            path, "file" if stat.S_ISREG(found.st_mode) else "other", found.st_size, found.st_mtime_ns
        )

    def entries(self, folder: str) -> list[Entry]:
        try:
            names = os.listdir(folder)
        except (FileNotFoundError, NotADirectoryError):
            return []
        # A link may lead nowhere.
        paths = (os.path.join(folder, name) for name in names)
        return [self.stat(path) or Entry(path, "other") for path in paths]

    def read(self, path: str) -> bytes:
        with open(path, "rb") as file:
            return file.read()

    def open(self, path: str) -> "pa.NativeFile":
        import pyarrow as pa

        return pa.OSFile(os.fspath(path))

    def write(self, path: str, content: bytes, private: bool = False) -> None:
        opener = private_opener if private else None
        with self.replacing(path) as partial, open(partial, "wb", opener=opener) as file:
            file.write(content)

    def copy(self, source: str, destination: str, link: bool) -> None:
        with self.replacing(destination) as partial:
            if link:
                with contextlib.suppress(OSError):  # Not across disks, and not on every kind.
                    return os.link(source, partial)
            shutil.copyfile(source, partial)
        return None

    def remove(self, entry: Entry) -> None:
        if entry.kind == "folder" and not os.path.islink(entry.path):
            shutil.rmtree(entry.path)
        else:
            os.remove(entry.path)

    @contextlib.contextmanager
    def replacing(self, path: str) -> Iterator[str]:
        """A new file takes the name, so other hard links to the old one keep their content."""
        folder, name = os.path.split(path)
        os.makedirs(folder or ".", exist_ok=True)
        partial = os.path.join(folder, f".{name}.{uuid.uuid4().hex}")
        try:
            yield partial
            os.replace(partial, path)
        finally:
            with contextlib.suppress(OSError):
                os.remove(partial)
