"""Replays a Delta Lake table's transaction log, to find the Parquet files that make up its latest version."""

import collections
import re
from collections.abc import Iterator
from typing import Any
from urllib.parse import unquote

import orjson
import pyarrow as pa
import pyarrow.parquet as pq
import pyarrow_hotfix  # noqa: F401  (stops pyarrow 10 from unpickling types named in a file)

from ....common import storage
from ....common.errors import InputError
from ..limits import MAX_DELTA_FILES, MAX_DELTA_LOG_BYTES

LOG_FOLDER = "_delta_log"
_COMMIT = re.compile(r"(\d{20})\.json")
# In one file, in numbered parts, or in one file that is named by a UUID.
_CHECKPOINT = re.compile(r"(\d{20})\.checkpoint(?:\.\d{10}\.(\d{10})|(\.[\da-f-]{36}))?\.(?:parquet|json)")
_ACTIONS = ["add.path", "add.deletionVector", "sidecar.path", "protocol", "metaData.configuration"]
# These leave a file's rows as they are, or are checked where they are used.
_KNOWN_FEATURES = re.compile(
    r"columnMapping|deletionVectors|timestampNtz|v2Checkpoint|vacuumProtocolCheck|(typeWidening|variant\w+)(-preview)?"
)

Action = dict[str, Any]


def live_files(table: str) -> list[str]:
    """By their paths from the table's folder."""
    try:
        files, obstacle = _replay(table)
    except InputError:
        raise
    except (ValueError, KeyError, TypeError, AttributeError, OSError, pa.ArrowException) as error:
        raise _refusal(table, f"whose log is damaged ({error!r:.200})") from error
    if obstacle:
        raise _refusal(table, f"with {obstacle}, which is not supported")
    return files


def _replay(table: str) -> tuple[list[str], str | None]:
    """The files, and any reason why they cannot be read as plain Parquet."""
    has_deletions: dict[str, bool] = {}
    latest: Action = {"protocol": {}, "metaData": {}}
    for entry in _log_files(table):
        added = {}
        for action in _actions(table, entry.path):
            latest |= {kind: action[kind] for kind in latest if action.get(kind)}
            if removed := action.get("remove"):
                has_deletions.pop(unquote(removed["path"]), None)
            if file := action.get("add"):
                added[unquote(file["path"])] = bool(file.get("deletionVector"))
            if len(added) + len(has_deletions) > MAX_DELTA_FILES:
                raise _refusal(table, f"of over {MAX_DELTA_FILES:,} files, which is the limit")
        # A commit's actions have no order, and one that deletes rows both removes and adds their file.
        has_deletions |= added
    protocol, properties = latest["protocol"], dict(latest["metaData"].get("configuration") or {})
    unknown = [name for name in protocol.get("readerFeatures") or () if not _KNOWN_FEATURES.fullmatch(name)]
    obstacles = {
        "deletion vectors": any(has_deletions.values()),
        "column mapping": properties.get("delta.columnMapping.mode", "none") != "none",
        "files outside its folder": any(re.match(r"/|\w+:/|\.\./", path) for path in has_deletions),
        f"the feature {', '.join(unknown[:3])}": unknown,
        "a later protocol": protocol.get("minReaderVersion", 1) > 3,
    }
    return list(has_deletions), next((name for name, is_there in obstacles.items() if is_there), None)


def _log_files(table: str) -> list[storage.Entry]:
    """The last whole checkpoint, and the commits after it."""
    commits, checkpoints = {}, collections.defaultdict(list)
    for entry in storage.list_entries(f"{table}/{LOG_FOLDER}"):
        if found := _COMMIT.fullmatch(entry.name):
            commits[int(found[1])] = entry
        elif found := _CHECKPOINT.fullmatch(entry.name):
            checkpoints[int(found[1]), int(found[2] or 1), found[3] or ""].append(entry)
    last = max((key for key, parts in checkpoints.items() if len(parts) == key[1]), default=(-1, 0, ""))
    later = sorted(version for version in commits if version > last[0])
    files = checkpoints[last] + [commits[version] for version in later]
    if not files or later != list(range(last[0] + 1, last[0] + 1 + len(later))):
        raise _refusal(table, "whose log lacks some commits")
    if sum(file.size for file in files if file.name.endswith(".json")) > MAX_DELTA_LOG_BYTES:
        raise _refusal(table, f"with over {MAX_DELTA_LOG_BYTES:,} bytes of commits since its last checkpoint")
    return files


def _actions(table: str, path: str, is_sidecar: bool = False) -> Iterator[Action]:
    for action in _json_actions(path) if path.endswith(".json") else _parquet_actions(table, path):
        if (sidecar := action.get("sidecar")) and not is_sidecar:
            name = unquote(sidecar["path"]).rpartition("/")[2]
            yield from _actions(table, f"{table}/{LOG_FOLDER}/_sidecars/{name}", is_sidecar=True)
        yield action


def _json_actions(path: str) -> Iterator[Action]:
    return map(orjson.loads, filter(bytes.strip, storage.read_bytes(path).splitlines()))


def _parquet_actions(table: str, path: str) -> Iterator[Action]:
    with storage.open_file(path) as source:
        file = pq.ParquetFile(source)
        # Besides its files, a checkpoint remembers those that were removed lately.
        if file.metadata.num_rows > 10 * MAX_DELTA_FILES:
            raise _refusal(table, f"of over {MAX_DELTA_FILES:,} files, which is the limit")
        for batch in file.iter_batches(1 << 12, columns=_ACTIONS, use_threads=False):
            yield from batch.to_pylist()


def _refusal(table: str, which: str) -> InputError:
    return InputError(f"{table} is a Delta Lake table {which}. Export it to a new folder, as plain Parquet.")
