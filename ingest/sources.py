"""Says which log files an earlier run has read already, and plans the reading of the others."""

import contextlib
import hashlib
import os
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

from ..common import storage
from ..common.errors import InputError
from ..common.stored import Stored
from ..serving.releases.manifest import LogFile
from .logs.inputs import find_inputs
from .logs.plan import LogPart, check_slates_have_feedback, plan_files
from .settings import IngestSettings
from .staging import StagedPart, is_staged
from .tables.files import read_errors
from .tables.folders import FoundFile

DIGESTS = "digests.json"


@dataclass(frozen=True)
class Source:
    file: LogFile
    key: str
    """Names its folder in the cache. It changes with the file, and with how the file is read."""
    unread: list[LogPart]
    """All its parts, or none if it is in the cache."""
    found: FoundFile


class _Digests(Stored):
    by_stamp: dict[str, str]


def find_sources(patterns: Sequence[str], settings: IngestSettings, cache: str) -> list[Source]:
    """The files that hold rows, feedback included. Only the new and the changed ones are opened."""
    feedback = settings.feedback
    files = find_inputs(patterns, settings.logs, feedback)
    described = _describe(files, cache)
    keys = [cache_key(log, file.is_feedback, settings) for file, log in zip(files, described, strict=True)]
    staged = [is_staged(f"{cache}/{key}") for key in keys]
    new = [file for file, is_known in zip(files, staged, strict=True) if not is_known]
    has_logs = any(is_known and not file.is_feedback for file, is_known in zip(files, staged, strict=True))
    planned = plan_files(new, settings.columns, settings.logs, feedback, may_be_empty=has_logs)
    check_slates_have_feedback(planned, feedback, files)
    parts = defaultdict(list)
    for part in planned:
        parts[part.path].append(part)
    return [
        Source(file, key, parts[file.path], found)
        for file, key, is_known, found in zip(described, keys, staged, files, strict=True)
        if is_known or parts[file.path]
    ]


def cache_key(
    file: LogFile, is_feedback: bool, settings: IngestSettings, version: int = StagedPart.FORMAT_VERSION
) -> str:
    return digest_of(str(version), _reading(settings, is_feedback), file.path, file.digest)


def begins_with(file: LogFile, earlier: LogFile) -> bool:
    """Whether a file has only grown. Only a local one can show it."""
    if file.size <= earlier.size or not all(each.digest.startswith("sha256:") for each in (file, earlier)):
        return False
    with read_errors(file.path):
        return _hash_content(file.path, earlier.size) == earlier.digest


def prune_cache(cache: str, keys: Sequence[str]) -> None:
    for name in set(storage.list_folder(cache)) - {*keys, DIGESTS}:
        storage.remove(f"{cache}/{name}")


def digest_of(*texts: str) -> str:
    return hashlib.sha256("\0".join(texts).encode(errors="backslashreplace")).hexdigest()[:32]


def _reading(settings: IngestSettings, is_feedback: bool) -> str:
    """All the settings that what is staged of a file depends on."""
    unused = {"max_rejected_share", "duplicates", *["query"] * (not settings.logs.query)}
    logs = settings.logs.model_dump_json(exclude=unused)
    columns = settings.columns.model_dump_json(exclude={"context_kinds", "arm"})
    feedback = settings.feedback.model_dump_json(exclude={"path", "window_hours"})
    return f"{columns}{logs}{feedback}{bool(settings.feedback.path)}{is_feedback}"


def _describe(files: Sequence[FoundFile], cache: str) -> list[LogFile]:
    """A local file is known by its content, which is hashed once, so that copying it again is no change."""
    known: dict[str, str] = {}
    with contextlib.suppress(InputError):
        known = _Digests.read(f"{cache}/{DIGESTS}").by_stamp
    digests, described = {}, []
    for file in files:
        if file.checksum is not None:
            digest = f"crc32:{file.checksum}:{file.size}"
        elif storage.is_remote(file.path):
            digest = f"modified:{file.modified}:{file.size}"
        else:
            with read_errors(file.path):
                # A copy can keep the time of modification, and never the time of the last change.
                stamp = digest_of(file.path, f"{file.size} {file.modified} {os.stat(file.path).st_ctime_ns}")
                digest = digests[stamp] = known.get(stamp) or _hash_content(file.path, file.size)
        described.append(LogFile(path=file.path, size=file.size, digest=digest))
    if digests != known:
        _Digests(by_stamp=digests).write(f"{cache}/{DIGESTS}")
    return described


def _hash_content(path: str, size: int) -> str:
    content = hashlib.sha256()
    with open(path, "rb") as file:
        while block := file.read(min(1 << 20, size - file.tell())):
            content.update(block)
    return f"sha256:{content.hexdigest()}"
