"""Finds the files that paths, folders and globs name, and opens them wherever they live."""

import contextlib
import fnmatch
import os
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import pyarrow as pa

from ...common import storage
from ...common.errors import InputError
from .containers.archives import archive_around, is_archive, list_members, open_member
from .containers.tables import files_of_table, table_around

# A workdir may lie inside the folder of logs, and nothing in it is a log.
WORKDIR_MARKER = "topk-workdir.json"
_WILDCARD = re.compile(r"[*?\[]")
_PAPERWORK = ("readme", "license", "licence", "notice", "changelog", "copying")
_TABLE_LOGS = r"(^|/)(_delta_log/|\.hoodie/|metadata/[^/]+\.metadata\.json)"
_CODECS = {rb"\x1f\x8b\x08": "gzip", rb"BZh\d1AY": "bz2", rb"\x28\xb5\x2f\xfd": "zstd"}


@dataclass(frozen=True)
class FoundFile:
    path: str
    size: int
    modified: int  # epoch nanoseconds
    named: bool  # by the user, rather than met in a folder or matched by a glob
    is_feedback: bool = False
    checksum: int | None = None  # which an archive has for each of its files

    @property
    def identity(self) -> str:
        return self.path if storage.is_remote(self.path) else os.path.realpath(self.path)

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
    path = _absolute(path)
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


def _absolute(path: str) -> str:
    """So that a worker in another folder finds it."""
    return path.rstrip("/") if storage.is_remote(path) else os.path.abspath(os.path.expanduser(path))


def _expand(pattern: str) -> list[FoundFile]:
    root, segments = _absolute(pattern), ["**"]
    entry = storage.stat(root)
    if entry and entry.kind == "file":
        file = FoundFile(entry.path, entry.size, entry.modified, named=True)
        return _unpacked(file) if is_archive(file.path) else [file]
    if entry and entry.kind == "other":
        raise InputError(f"{pattern} is a pipe or a device. Logs are read twice, so save them to a file.")
    if not entry and (archive := archive_around(root)):
        members = _unpacked(FoundFile(archive, 0, 0, named=True))
        if found := [replace(file, named=True) for file in members if file.path == root]:
            return found
        inner = root.removeprefix(archive)
        found = [
            file
            for file in members
            if fnmatch.fnmatchcase(f"{file.path.removeprefix(archive)}/", f"{inner}/*")
        ]
        if not found:
            names = ", ".join(repr(file.path.removeprefix(f"{archive}/")) for file in members[:10])
            raise InputError(f"{pattern} does not exist. The archive holds: {names or 'nothing'}.")
        return found
    if not entry and not _WILDCARD.search(pattern):
        raise InputError(f"{pattern} does not exist. Check the path.")
    while not entry and "/" in root.rpartition("://")[2]:
        root, _, last = root.rpartition("/")
        segments.insert(0, last)
        entry = storage.stat(root or "/")
    tables = table_around(root)
    matches = list(_match(entry, segments, tables)) if entry else []
    for folder, live in tables.items():
        matches = [
            match for match in matches if match.path in live or not match.path.startswith(f"{folder}/")
        ]
        wanted = {path for path in live if path.startswith(f"{root}/") and segments == ["**"]}
        if lost := wanted - {match.path for match in matches}:
            raise InputError(
                f"{folder} is a Delta Lake table that lacks its file {min(lost)}. Copy all of it."
            )
    files = [FoundFile(match.path, match.size, match.modified, named=False) for match in matches]
    # Beside other files, an archive may well be what those were unpacked from.
    if all(file.path.lower().endswith(".zip") or file.is_paperwork for file in files):
        return [member for file in files for member in ([file] if file.is_paperwork else _unpacked(file))]
    return files


def _unpacked(archive: FoundFile) -> list[FoundFile]:
    if (members := list_members(archive.path)) is None:
        return [archive]
    if lake := next((name for name in members if re.search(_TABLE_LOGS, name)), None):
        raise InputError(
            f"{archive.path} holds a Delta Lake, Hudi or Iceberg table, as {lake!r} shows. Unpack it, and "
            "give the folder."
        )
    files = [
        FoundFile(f"{archive.path}/{name}", member.file_size, archive.modified, False, checksum=member.CRC)
        for name, member in members.items()
        if not any(map(_is_hidden, name.split("/")))
    ]
    return [replace(files[0], named=archive.named)] if len(files) == 1 else files


def _match(entry: storage.Entry, segments: list[str], tables: dict[str, set[str]]) -> Iterator[storage.Entry]:
    """Adds the tables that it passes to `tables`, each with its files."""
    if entry.kind == "file" and set(segments) == {"**"}:
        yield entry
    if entry.kind != "folder" or not segments:
        return
    segment, rest = segments[0], segments[1:]
    if segment == "**":
        yield from _match(entry, rest, tables)
    children = storage.list_entries(entry.path)
    if segment == "**" and any(child.name == WORKDIR_MARKER for child in children):
        return
    if (
        entry.path not in tables
        and (live := files_of_table(entry.path, [child.name for child in children])) is not None
    ):
        tables[entry.path] = live
    for child in children:
        if _is_hidden(child.name) and not _is_hidden(segment):
            continue
        if segment == "**":
            yield from _match(child, segments, tables)
        elif child.name == segment or fnmatch.fnmatchcase(child.name, segment):
            yield from _match(child, rest, tables)


def _is_hidden(name: str) -> bool:
    """Spark's markers, Office's lock files and config files count; a partition such as _day=3 does not."""
    if name.endswith((".yaml", ".yml")):
        return True
    return name.startswith((".", "~$")) or (name.startswith("_") and "=" not in name)
