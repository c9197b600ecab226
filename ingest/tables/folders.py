"""Lists the files that a path, a folder or a glob names."""

import fnmatch
import os
import re
from collections.abc import Iterator
from dataclasses import dataclass, replace

from ...common import storage
from ...common.errors import InputError
from .archives import archive_around, is_archive, list_members
from .lakes import LiveFiles, files_of_table, table_around

# A workdir may lie inside the folder of logs, and nothing in it is a log.
WORKDIR_MARKER = "topk-workdir.json"
_WILDCARD = re.compile(r"[*?\[]")
_PAPERWORK = ("readme", "license", "licence", "notice", "changelog", "copying")
# What editors, downloads and export jobs leave beside a file: a copy of it, or a part.
_LEFTOVER = re.compile(
    r"(?i)(~|^#.*#|\.(te?mp|bak|backup|orig|swp|(file)?part|partial|(cr)?download|inprogress|_copying_))$"
)
_TABLE_LOGS = r"(^|/)(_delta_log/|\.hoodie/|metadata/[^/]+\.metadata\.json)"


@dataclass(frozen=True)
class FoundFile:
    path: str
    size: int
    modified: int  # epoch nanoseconds
    named: bool  # by the user, rather than met in a folder or matched by a glob
    is_feedback: bool = False
    checksum: int | None = None  # which an archive has for each of its files
    partition: tuple[tuple[str, str], ...] = ()  # its values in a lake's table
    members: tuple["FoundFile", ...] = ()  # if it stands for the result of a query over these

    @property
    def identity(self) -> str:
        return self.path if storage.is_remote(self.path) else os.path.realpath(self.path)

    @property
    def is_paperwork(self) -> bool:
        return not self.named and self.path.rpartition("/")[2].lower().startswith(_PAPERWORK)


def expand(pattern: str) -> list[FoundFile]:
    root, segments = storage.absolute(pattern), ["**"]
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
    partitions = {path: tuple(values.items()) for live in tables.values() for path, values in live.items()}
    files = [
        FoundFile(x.path, x.size, x.modified, False, partition=partitions.get(x.path, ())) for x in matches
    ]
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


def _match(
    entry: storage.Entry, segments: list[str], tables: dict[str, LiveFiles]
) -> Iterator[storage.Entry]:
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
    """Spark's markers, lock files, config files and leftovers count; a partition such as _day=3 does not."""
    if name.endswith((".yaml", ".yml")) or _LEFTOVER.search(name):
        return True
    return name.startswith((".", "~$")) or (name.startswith("_") and "=" not in name)
