"""Keeps the terminal for progress, warnings and errors, and sends the libraries' output to a log file."""

import contextlib
import os
import sys
import tempfile
import traceback
from collections.abc import Iterator
from pathlib import Path

from rich.console import Console

from ...common import storage
from ...common.errors import InputError, StorageError, TrainingDivergedError
from ...common.memory import collecting_rarely
from ..display import plain_console, showing_progress

# Python, TensorFlow and SQLite each have their own error for it.
FULL_DISK_SIGNS = ("No space left on device", "Disk quota exceeded", "database or disk is full")
FULL_DISK = "The disk is full. The model in service is whole. Free some space, and run the command again."


class UnexpectedError(Exception):
    """A fault that is not the user's. Its message says where the traceback is."""


@contextlib.contextmanager
def quietly(log: str | None = None) -> Iterator[None]:
    """With no `log`, it is kept only if something unexpected goes wrong. A bucket gets it at the end."""
    is_scratch = log is None or storage.is_remote(log)
    if log is None or is_scratch:
        descriptor, name = tempfile.mkstemp(prefix="topk-", suffix=".log")
        os.close(descriptor)
        log_path = Path(name)
    else:
        log_path = Path(log)
    try:
        with _output_to(log_path) as console, showing_progress(console), collecting_rarely():
            try:
                yield
            except (InputError, StorageError, TrainingDivergedError):
                raise
            except Exception as error:
                with contextlib.suppress(OSError):
                    traceback.print_exc()
                if any(sign in str(error) for sign in FULL_DISK_SIGNS):
                    raise UnexpectedError(FULL_DISK) from error
                is_scratch = False
                cause = (str(error).strip().splitlines() or [""])[0][:300]
                raise UnexpectedError(
                    f"{type(error).__name__}: {cause}\nThe traceback is in {log_path}"
                ) from error
    finally:
        if log and storage.is_remote(log):
            with contextlib.suppress(StorageError, OSError):
                storage.copy_file(str(log_path), log)
        if is_scratch:
            log_path.unlink()


@contextlib.contextmanager
def _output_to(log_path: Path) -> Iterator[Console]:
    """Moves the file descriptors, since TensorFlow and ScaNN write to them from C++."""
    _flush()
    saved = {descriptor: os.dup(descriptor) for descriptor in (1, 2)}
    with (
        log_path.open("a") as log,
        os.fdopen(os.dup(2), "w", encoding=sys.stderr.encoding, errors="backslashreplace") as terminal,
    ):
        for descriptor in saved:
            os.dup2(log.fileno(), descriptor)
        try:
            yield plain_console(terminal)
        finally:
            _flush()
            for descriptor, original in saved.items():
                os.dup2(original, descriptor)
                os.close(original)


def _flush() -> None:
    for stream in (sys.stdout, sys.stderr):
        with contextlib.suppress(OSError):
            stream.flush()
