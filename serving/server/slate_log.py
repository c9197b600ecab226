"""The record of what was served, and with what probability."""

import csv
import io
import logging
import os
import tempfile
import threading
import uuid
from collections.abc import Mapping, Sequence
from datetime import datetime, timezone
from pathlib import Path

import numpy as np

from ...common.errors import InputError
from ...common.spreadsheets import as_text
from ...common.storage import keep_private, private_opener
from . import metrics
from .slate_format import ESCAPED, HEADERS, PLAIN

logger = logging.getLogger(__name__)


def slate_id(request_id: str, row: int) -> str:
    return f"{request_id}#{row}" if row else request_id


class SlateLog:
    """A CSV file for each process and UTC day, so restarts and replicas can share the folder."""

    def __init__(self, folder: Path) -> None:
        try:
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
        except OSError as error:
            raise InputError(
                f"Cannot write the slate log in {folder}: {error.strerror}. Name a writable folder."
            ) from None
        # The files are closed and not the folder, which may be anyone's, such as /tmp.
        for path in folder.glob("slates-????-??-??-*.csv"):
            keep_private(str(path))
        self._folder, self._writer_id = folder, uuid.uuid4().hex[:12]
        self._lock, self._is_failing = threading.Lock(), False

    def record(
        self,
        request_id: str,
        version: int,
        outputs: Mapping[str, np.ndarray],
        users: Sequence[str] | None = None,
        now: datetime | None = None,
    ) -> None:
        """Logs all of a request's slates or none of them. Trouble with the disk does not fail the request.

        `users` has one id for each slate. A time with no zone is in UTC.
        """
        now = now or datetime.now(timezone.utc)
        now = now.astimezone(timezone.utc) if now.tzinfo else now
        timestamp = f"{now:%Y-%m-%dT%H:%M:%S.%fZ}"
        rows = []
        for row, slate in enumerate(zip(outputs["items"], outputs["propensities"], strict=True)):
            owners = [slate_id(request_id, row), users[row] if users else ""]
            name, user = written = list(map(as_text, owners))
            for rank, (item, propensity) in enumerate(zip(*slate, strict=True), 1):
                if item := item.decode():
                    cell = as_text(item)
                    ending = PLAIN if cell == item and written == owners else ESCAPED
                    rows.append((name, timestamp, version, rank, cell, str(propensity), user, ending))
        if not rows:
            return
        text = io.StringIO()
        csv.writer(text).writerows(rows)
        with self._lock:
            try:
                # A forked process has its parent's id.
                name = f"slates-{now:%Y-%m-%d}-{self._writer_id}{os.getpid():x}.csv"
                self._append(name, text.getvalue().encode())
            except OSError as error:
                metrics.LOST_ROWS.inc(len(rows))
                if not self._is_failing:
                    logger.warning("Slates are being served but not logged: %s.", error.strerror)
                self._is_failing = True
            else:
                if self._is_failing:
                    logger.info("Slates are being logged again.")
                self._is_failing = False

    def _append(self, name: str, content: bytes) -> None:
        """Opens the file each time, so that it may be moved or deleted while the server runs."""
        self._folder.mkdir(parents=True, exist_ok=True)
        path = self._folder / name
        with open(path, "ab", buffering=0, opener=private_opener) as file:
            start = file.tell()
            rest = content if start else f"{','.join(HEADERS[PLAIN])}\r\n".encode() + content
            try:
                while rest:
                    rest = rest[file.write(rest) :]
            except OSError:
                # A full disk takes part of a write, which would spoil the next row too.
                if start:
                    file.truncate(start)
                else:
                    path.unlink()
                raise
