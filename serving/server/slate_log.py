"""The record of what was served, and with what probability."""

import csv
import io
import logging
import re
import tempfile
import threading
import uuid
from collections.abc import Mapping
from datetime import datetime, timezone
from pathlib import Path

import numpy as np

from ...common.errors import InputError
from . import metrics
from .refusals import Refusal

logger = logging.getLogger(__name__)

FORMAT_VERSION = 1
# The format's version comes last, so a row that a crash has cut short is one that lacks it.
HEADER = b"request_id,timestamp,model_version,rank,item_id,propensity,format_version\r\n"
REQUEST_ID_KEY = "x-request-id"
# What both an HTTP header and gRPC metadata can carry back unchanged.
VALID_REQUEST_ID = re.compile(r"[ -~]{1,200}")


def choose_request_id(given: str | None) -> str:
    request_id = (given or "").strip(" ") or uuid.uuid4().hex
    if not VALID_REQUEST_ID.fullmatch(request_id):
        raise Refusal("X-Request-Id must be at most 200 printable ASCII characters.")
    return request_id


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
        self._folder, self._writer_id = folder, uuid.uuid4().hex[:12]
        self._lock, self._is_failing = threading.Lock(), False

    def record(self, request_id: str, version: int, outputs: Mapping[str, np.ndarray]) -> None:
        """Logs all of a request's slates or none of them. Trouble with the disk does not fail the request."""
        now = datetime.now(timezone.utc)
        timestamp = f"{now:%Y-%m-%dT%H:%M:%S.%fZ}"
        rows = []
        for row, slate in enumerate(zip(outputs["items"], outputs["propensities"], strict=True)):
            slate_id = f"{request_id}#{row}" if row else request_id
            rows += [
                (slate_id, timestamp, version, rank, item.decode(), str(propensity), FORMAT_VERSION)
                for rank, (item, propensity) in enumerate(zip(*slate, strict=True), 1)
                if item
            ]
        if not rows:
            return
        text = io.StringIO()
        csv.writer(text).writerows(rows)
        with self._lock:
            try:
                self._append(f"slates-{now:%Y-%m-%d}-{self._writer_id}.csv", text.getvalue().encode())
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
        with path.open("ab", buffering=0) as file:
            start = file.tell()
            rest = content if start else HEADER + content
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
