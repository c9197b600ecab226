"""Finds the files that paths, folders and globs name, and opens them wherever they live."""

import contextlib
import fnmatch
import os
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from urllib.parse import urlsplit

import pyarrow as pa
from pyarrow import fs

from ...common.errors import InputError

# A workdir may lie inside the folder of logs, and nothing in it is a log.
WORKDIR_MARKER = "topk-workdir.json"
_WILDCARD = re.compile(r"[*?\[]")
_PAPERWORK = ("readme", "license", "licence", "notice", "changelog", "copying")
_CODECS = {rb"\x1f\x8b\x08": "gzip", rb"BZh\d1AY": "bz2", rb"\x28\xb5\x2f\xfd": "zstd"}


@dataclass(frozen=True)
class FoundFile:
    path: str
    size: int
    modified: int  # epoch nanoseconds
    named: bool  # by the user, rather than met in a folder or matched by a glob
    is_feedback: bool = False

    @property
    def identity(self) -> str:
        return self.path if "://" in self.path else os.path.realpath(self.path)

    @property
    def is_paperwork(self) -> bool:
        return not self.named and self.path.rpartition("/")[2].lower().startswith(_PAPERWORK)


def find_inputs(patterns: Sequence[str], feedback: str | None) -> list[FoundFile]:
    """The logs, and then the files of reactions, which may lie among them. There may be none of those yet."""
    logs = find_files(patterns)
    if feedback is None:
        return logs
    try:
        with read_errors(feedback):
            found = sorted(_expand(feedback), key=lambda file: file.path)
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
            files = _expand(pattern)
        if not files:
            raise InputError(f"No log files found at {pattern}. Name a log file, or a folder of them.")
        for file in files:
            if file.named or file.identity not in found:
                found[file.identity] = file
    return sorted(found.values(), key=lambda file: file.path)


def open_file(path: str) -> pa.NativeFile:
    filesystem, location = _locate(path)
    return filesystem.open_input_file(location)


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
    """Turns a failure to read into an error that names the file."""
    try:
        yield
    except (FileNotFoundError, PermissionError) as error:
        raise InputError(f"Cannot open {path}: {error}") from error
    except (OSError, UnicodeError, pa.ArrowInvalid, pa.ArrowNotImplementedError) as error:
        raise InputError(
            f"Cannot read {path}; if it is cut off or damaged, export it again. {error}"
        ) from error


def _locate(path: str) -> tuple[fs.FileSystem, str]:
    if "://" not in path:
        return fs.LocalFileSystem(), os.path.abspath(os.path.expanduser(path))
    # A URI's parser would trip on the spaces and wildcards of a path, so it sees the root alone.
    scheme, rest = path.split("://", 1)
    authority, _, location = rest.partition("/")
    if scheme == "s3" and (endpoint := os.environ.get("AWS_ENDPOINT_URL")):
        # Arrow does not read this variable, and would ask AWS for a bucket that lies in MinIO.
        address, region = urlsplit(endpoint), os.environ.get("AWS_REGION", "us-east-1")
        store = fs.S3FileSystem(endpoint_override=address.netloc, scheme=address.scheme, region=region)
        return store, rest.rstrip("/")
    filesystem, root = fs.FileSystem.from_uri(f"{scheme}://{authority}/")
    return filesystem, f"{root.rstrip('/')}/{location}".rstrip("/")


def _expand(pattern: str) -> list[FoundFile]:
    filesystem, location = _locate(pattern)
    # Paths come back absolute, so that a worker in another folder finds them.
    prefix = pattern.rstrip("/").removesuffix(location) if "://" in pattern else ""
    info = filesystem.get_file_info(location)
    if info.is_file:
        return [FoundFile(prefix + info.path, info.size, info.mtime_ns, named=True)]
    if info.type == fs.FileType.Unknown:
        raise InputError(f"{pattern} is a pipe or a device. Logs are read twice, so save them to a file.")
    if info.type == fs.FileType.NotFound and not _WILDCARD.search(pattern):
        raise InputError(f"{pattern} does not exist. Check the path.")
    root, segments = location, ["**"]
    while filesystem.get_file_info(root or "/").type == fs.FileType.NotFound and "/" in root:
        root, _, last = root.rpartition("/")
        segments.insert(0, last)
    matches = _match(filesystem, filesystem.get_file_info(root or "/"), segments)
    return [FoundFile(prefix + match.path, match.size, match.mtime_ns, named=False) for match in matches]


def _match(filesystem: fs.FileSystem, info: fs.FileInfo, segments: list[str]) -> Iterator[fs.FileInfo]:
    if info.is_file and set(segments) == {"**"}:
        yield info
    if info.type != fs.FileType.Directory or not segments:
        return
    segment, rest = segments[0], segments[1:]
    if segment == "**":
        yield from _match(filesystem, info, rest)
    children = filesystem.get_file_info(fs.FileSelector(info.path))
    if segment == "**" and any(child.base_name == WORKDIR_MARKER for child in children):
        return
    for child in children:
        name = child.base_name
        if _is_hidden(name) and not _is_hidden(segment):
            continue
        if segment == "**":
            yield from _match(filesystem, child, segments)
        elif name == segment or fnmatch.fnmatchcase(name, segment):
            yield from _match(filesystem, child, rest)


def _is_hidden(name: str) -> bool:
    """Spark's markers, Office's lock files and config files count; a partition such as _day=3 does not."""
    if name.endswith((".yaml", ".yml")):
        return True
    return name.startswith((".", "~$")) or (name.startswith("_") and "=" not in name)
