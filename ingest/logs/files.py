"""Finds the files that paths, folders and globs name, and opens them wherever they live."""

import contextlib
import os
import re
from collections.abc import Iterator, Sequence
from dataclasses import replace

import pyarrow as pa

from ...common import storage
from ...common.errors import InputError
from .containers.archives import archive_around, open_member
from .containers.folders import WORKDIR_MARKER, FoundFile, absolute, expand

__all__ = [
    "WORKDIR_MARKER",
    "FoundFile",
    "decompressed",
    "find_files",
    "find_inputs",
    "open_file",
    "read_errors",
]

_CODECS = {rb"\x1f\x8b\x08": "gzip", rb"BZh\d1AY": "bz2", rb"\x28\xb5\x2f\xfd": "zstd"}


def find_inputs(patterns: Sequence[str], feedback: str | None) -> list[FoundFile]:
    """The logs, and then the files of reactions, which may lie among them. There may be none of those yet."""
    logs = find_files(patterns)
    if feedback is None:
        return logs
    try:
        with read_errors(feedback):
            found = sorted(expand(feedback), key=lambda file: file.path)
    except InputError as error:
        raise InputError(f"Cannot read feedback.path. {error}") from None
    reactions = {file.identity: replace(file, is_feedback=True) for file in found if not file.is_paperwork}
    logs = [file for file in logs if file.identity not in reactions]
    if all(file.is_paperwork for file in logs):
        raise InputError(
            f"feedback.path, {feedback}, takes in all the logs. Name only the files of reactions there. "
            "If the same files hold both, name the events that are impressions in feedback.impressions."
        )
    return logs + [file for file in reactions.values() if file.size]


def find_files(patterns: Sequence[str]) -> list[FoundFile]:
    """The files in sorted order, each once however many patterns or links lead to it."""
    if not patterns:
        raise InputError("No logs were given. Name a file, a folder or a glob.")
    found: dict[str, FoundFile] = {}
    for pattern in map(os.fspath, patterns):
        with read_errors(pattern):
            files = expand(pattern)
        if not files:
            raise InputError(f"No log files found at {pattern}. Name a log file, or a folder of them.")
        for file in files:
            if file.named or file.identity not in found:
                found[file.identity] = file
    return sorted(found.values(), key=lambda file: file.path)


def open_file(path: str) -> pa.NativeFile:
    path = absolute(path)
    try:
        return storage.open_file(path)
    except OSError:
        if (archive := archive_around(path)) is None:
            raise
    return open_member(archive, path.removeprefix(f"{archive}/"))


def decompressed(file: pa.NativeFile) -> pa.NativeFile:
    """Goes by the first bytes, since names lie."""
    start = file.read(8)
    file.seek(0)
    for magic, codec in _CODECS.items():
        if re.match(magic, start):
            return pa.CompressedInputStream(file, codec)
    return file


@contextlib.contextmanager
def read_errors(path: str) -> Iterator[None]:
    """Turns a failure to read into an error that names the file. A StorageError does so already."""
    try:
        yield
    except (FileNotFoundError, PermissionError) as error:
        raise InputError(f"Cannot open {path}: {error}") from error
    except (OSError, UnicodeError, pa.ArrowInvalid, pa.ArrowNotImplementedError) as error:
        raise InputError(
            f"Cannot read {path}; if it is cut off or damaged, export it again. {error}"
        ) from error
