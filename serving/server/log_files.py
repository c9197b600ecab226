"""Appends rows to CSV files, one for each process and UTC day, so that replicas can share a folder."""

import contextlib
import csv
import fcntl
import io
import os
import tempfile
import threading
import uuid
from collections.abc import Iterable, Iterator, Sequence
from datetime import datetime, timezone
from pathlib import Path
from typing import Any

from ...common.errors import InputError
from ...common.storage import keep_private, private_opener

TIME = "%Y-%m-%dT%H:%M:%S.%fZ"


def files_of(folder: Path, kind: str) -> list[Path]:
    return sorted(folder.glob(f"{kind}-????-??-??-*.csv"))


def utc(time_ms: int) -> datetime:
    return datetime.fromtimestamp(time_ms // 1000, timezone.utc).replace(microsecond=time_ms % 1000 * 1000)


@contextlib.contextmanager
def locked(path: Path, mode: str) -> Iterator[Any]:
    """An erasure replaces the file, and what was written to the old one would be lost."""
    while True:
        with open(path, mode, buffering=0, opener=private_opener) as file:
            fcntl.flock(file, fcntl.LOCK_EX)
            if os.fstat(file.fileno()).st_nlink:
                yield file
                return


def flush_folder(folder: Path) -> None:
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


class LogFiles:
    def __init__(self, folder: Path, kind: str, header: Sequence[str]) -> None:
        try:
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
        except OSError as error:
            raise InputError(
                f"Cannot write the slate log in {folder}: {error.strerror}. Name a writable folder."
            ) from None
        # The files are closed and not the folder, which may be anyone's, such as /tmp.
        for path in files_of(folder, kind):
            keep_private(str(path))
        self._folder, self._kind, self._header = folder, kind, header
        self._writer_id, self._lock = uuid.uuid4().hex[:12], threading.Lock()

    def append(self, rows: Iterable[Sequence[object]], day: datetime, is_durable: bool = False) -> None:
        """All of them or none. It opens the file each time, so that it may be moved or deleted meanwhile."""
        text = io.StringIO()
        csv.writer(text).writerows(rows)
        # A forked process has its parent's id.
        path = self._folder / f"{self._kind}-{day:%Y-%m-%d}-{self._writer_id}{os.getpid():x}.csv"
        self._folder.mkdir(parents=True, exist_ok=True)
        with self._lock, locked(path, "ab") as file:
            start = file.seek(0, os.SEEK_END)
            rest = (f"{','.join(self._header)}\r\n" * (not start) + text.getvalue()).encode()
            try:
                while rest:
                    rest = rest[file.write(rest) :]
                if is_durable:
                    os.fdatasync(file.fileno())
                    if not start:
                        flush_folder(self._folder)
            except OSError:
                # A full disk takes part of a write, which would spoil the next row too.
                if start:
                    file.truncate(start)
                else:
                    path.unlink()
                raise
