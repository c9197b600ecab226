"""A bucket, or anything else that Arrow opens by a URI, as a store."""

import contextlib
import io
import os
import shutil
import tempfile
import uuid
from collections.abc import Callable
from dataclasses import dataclass
from typing import IO

import pyarrow as pa
from pyarrow import fs

from ..errors import InputError
from .entry import Entry
from .faults import PassingError, Retrier
from .ranges import RangeReader

BLOCK_BYTES = 32 << 20
READ_AHEAD_BYTES = 1 << 20
MAX_COPY_BYTES = 5 * 10**9  # S3's limit for one request.
MAX_KEYS_DELETED = 1000  # Another. Arrow 10 puts all the keys of a folder in one request.


@dataclass(frozen=True)
class Bucket:
    connect: Callable[[], fs.FileSystem]
    """It gives the same one until the credentials are renewed."""
    root: str
    """As a URI."""
    location: str
    """The same, as Arrow writes it."""
    retrying: Retrier

    @property
    def filesystem(self) -> fs.FileSystem:
        return self.connect()

    def stat(self, path: str) -> Entry | None:
        location, is_gcs = self._locate(path), self.filesystem.type_name == "gcs"
        # Asking gs:// for a bucket takes a permission that the roles for objects lack.
        if not is_gcs or location != self.location:
            info = self.retrying(path, lambda: self.filesystem.get_file_info(location))
            if info.is_file or not is_gcs:
                return None if info.type == fs.FileType.NotFound else self._entry(info)
        # There Arrow takes a listing that failed for an answer, so it is made again where a fault shows.
        return Entry(path.rstrip("/"), "folder") if self._list(path, recursive=True) else None

    def entries(self, folder: str) -> list[Entry]:
        # In gs://, Arrow 10 lists a folder only if it has a marker object, so there folders are inferred.
        children: dict[str, Entry] = {}
        folder = folder.rstrip("/")
        for entry in self._list(folder, recursive=self.filesystem.type_name == "gcs"):
            name, is_deeper, _ = entry.path.removeprefix(f"{folder}/").partition("/")
            children[name] = Entry(f"{folder}/{name}", "folder") if is_deeper else entry
        return list(children.values())

    def read(self, path: str) -> bytes:
        with self._reader(path) as file:
            return file.read()

    def open(self, path: str) -> pa.NativeFile:
        return pa.PythonFile(self._reader(path), "r")

    def write(self, path: str, content: bytes) -> None:
        self.upload(lambda: io.BytesIO(content), path)

    def upload(self, opening: Callable[[], IO[bytes]], path: str) -> None:
        """`opening` gives the content from its start, for each try."""

        def send(location: str) -> None:
            with opening() as source:
                # Without this argument, Arrow would compress a file whose name ends in .gz.
                sink = self.filesystem.open_output_stream(location, compression=None)
                try:
                    while block := source.read(BLOCK_BYTES):
                        sink.write(block)
                        if len(block) == BLOCK_BYTES:
                            sink.flush()  # Or a fast disk would fill the memory with parts to send.
                except BaseException:
                    # Arrow cannot abandon an upload, and would publish the part that it has.
                    with contextlib.suppress(OSError):
                        sink.close()
                        self.filesystem.delete_file(location)
                    raise
                sink.close()

        self._publish(path, send)

    def download(self, path: str, local_path: str) -> None:
        with self._reader(path) as source, open(local_path, "wb") as sink:
            while block := source.read(BLOCK_BYTES):
                sink.write(block)

    def copy(self, source: Entry, destination: str) -> None:
        """Within the store, so the content does not pass through this machine."""

        def send(location: str) -> None:
            self.filesystem.copy_file(self._locate(source.path), location)
            # S3 can answer 200 with an error in the body, which Arrow 10 does not read.
            if self.filesystem.get_file_info(location).size != source.size:
                raise PassingError("its copy is missing")

        # An object that is there already would pass for the copy.
        if source.size > MAX_COPY_BYTES or self.stat(destination):
            self.upload(lambda: self._reader(source.path), destination)
        else:
            self._publish(destination, send)

    def remove(self, entry: Entry) -> None:
        if entry.kind == "folder" and len(self._list(entry.path, recursive=True)) >= MAX_KEYS_DELETED:
            for child in self.entries(entry.path):
                self.remove(child)
        delete = self.filesystem.delete_dir if entry.kind == "folder" else self.filesystem.delete_file
        self.retrying(entry.path, lambda: delete(self._locate(entry.path)))

    def _list(self, folder: str, recursive: bool) -> list[Entry]:
        location = self._locate(folder)
        selector = fs.FileSelector(location, allow_not_found=True, recursive=recursive)
        try:
            infos = self.retrying(folder, lambda: self.filesystem.get_file_info(selector))
        except (FileNotFoundError, NotADirectoryError):
            return []
        return [self._entry(info) for info in infos if info.path.rstrip("/") != location]

    def _publish(self, path: str, write: Callable[[str], None]) -> None:
        location = self._locate(path)
        if self.filesystem.type_name in ("s3", "gcs"):
            self.retrying(path, lambda: write(location))  # An object appears whole or not at all.
            return
        folder, name = os.path.split(location)
        partial = f"{folder}/.{name}.{uuid.uuid4().hex}"
        self.filesystem.create_dir(folder)
        write(partial)
        self.filesystem.move(partial, location)

    def _reader(self, path: str) -> IO[bytes]:
        location = self._locate(path)
        reader = RangeReader(self.connect, path, location, self.retrying)
        if not reader.is_transcoded:
            return io.BufferedReader(reader, READ_AHEAD_BYTES)
        reader.close()

        def unpack() -> IO[bytes]:
            copy = tempfile.TemporaryFile(prefix="topk-")  # noqa: SIM115  # The caller closes it.
            with self.filesystem.open_input_stream(location, compression=None) as stream:
                shutil.copyfileobj(stream, copy, READ_AHEAD_BYTES)
            copy.seek(0)
            return copy

        return self.retrying(path, unpack)

    def _locate(self, path: str) -> str:
        key = path.removeprefix(self.root).rstrip("/")
        if self.filesystem.type_name in ("s3", "gcs") and {"", ".", ".."} & set(key.split("/")[1:]):
            raise InputError(f"{path} has // or a folder named . or .., which a bucket does not resolve.")
        return self.location + key or "/"

    def _entry(self, info: fs.FileInfo) -> Entry:
        path = self.root + info.path.removeprefix(self.location).rstrip("/")
        if info.is_file:
            return Entry(path, "file", info.size, info.mtime_ns)
        return Entry(path, "folder" if info.type == fs.FileType.Directory else "other")
