"""Writes the files that commands are asked for, whole or not at all."""

import io
import os
import shutil
from collections.abc import Sequence
from pathlib import Path
from typing import BinaryIO

from ..common.errors import InputError
from ..common.storage import private_opener


def check_writable(path: Path | None, keep: Sequence[str] = ()) -> None:
    """Fail before the work, not after it. `keep` are inputs, which must not be written over."""
    if path is None:
        return
    if path.is_dir():
        raise InputError(f"{path} is a folder. Name a file to write.")
    if path.exists() and any(os.path.exists(kept) and path.samefile(kept) for kept in keep):
        raise InputError(f"{path} is one of the logs, and would be written over. Name another file.")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}. Name another file.") from None


def write_whole(path: Path, content: str | BinaryIO, *, private: bool = False) -> None:
    """`private` is for a file that may name users."""

    def write(target: Path) -> None:
        with open(target, "wb", opener=private_opener if private else None) as file:
            shutil.copyfileobj(io.BytesIO(content.encode()) if isinstance(content, str) else content, file)

    try:
        # A device, a pipe or a link is written through, since renaming would replace it.
        if path.is_symlink() or (path.exists() and not path.is_file()):
            write(path)
            return
        partial = path.with_name(f".{path.name}.{os.getpid()}")
        try:
            write(partial)
            partial.replace(path)
        finally:
            partial.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}. Name another file.") from None
