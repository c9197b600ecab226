"""The tables of a data lake, whose folders keep files that the table no longer has."""

import contextlib
import re
from collections.abc import Collection
from urllib.parse import unquote

from ...common import storage
from ...common.errors import InputError, StoreRefusedError
from ...common.ids import id_text
from .limits import MAX_DELTA_FILES, MAX_DELTA_LOG_BYTES

DELTA_LOG = "_delta_log"
# These leave a file's rows as they are, or are checked where they are used.
_KNOWN_FEATURES = re.compile(
    r"columnMapping|deletionVectors|timestampNtz|v2Checkpoint|vacuumProtocolCheck|(typeWidening|variant\w+)(-preview)?"
)

LiveFiles = dict[str, dict[str, str]]
"""By each file's path, the values of its partition."""


def files_of_table(folder: str, names: Collection[str]) -> LiveFiles | None:
    """None for a plain folder. `names` are what lies in it."""
    if DELTA_LOG in names:
        return _delta_files(folder)
    is_hudi = any(name == ".hoodie" or name.startswith(".hoodie_partition_metadata") for name in names)
    metadata = storage.list_folder(f"{folder}/metadata") if "metadata" in names else []
    if is_hudi or any(name.endswith((".metadata.json", ".metadata.json.gz")) for name in metadata):
        raise InputError(
            f"{folder} is an Apache {'Hudi' if is_hudi else 'Iceberg'} table, which is not supported. Its "
            "folder keeps rows that were deleted or replaced. Export the table to a new folder, as plain "
            "Parquet or as Delta Lake."
        )
    return None


def table_around(folder: str) -> dict[str, LiveFiles]:
    """The table, if any, that the folder is a partition or the data folder of."""
    while re.search(r"/([^/]*=[^/]*|data)$", folder.rpartition("://")[2]):
        folder, names = folder.rpartition("/")[0], []
        with contextlib.suppress(StoreRefusedError, OSError):  # The right to read may end further down.
            names = [name for name in (DELTA_LOG, "metadata") if storage.exists(f"{folder}/{name}")]
        if (files := files_of_table(folder, names)) is not None:
            return {folder: files}
    return {}


def _delta_files(table: str) -> LiveFiles:
    """deltalake replays a copy of the log, so it needs no credentials of its own and follows no path."""
    import deltalake

    def refuse(is_bad: object, which: str) -> None:
        if is_bad:
            raise InputError(
                f"{table} is a Delta Lake table {which}. Export it to a new folder, as plain Parquet."
            )

    log = storage.walk(f"{table}/{DELTA_LOG}")
    # Any of the last checkpoints may still be being written.
    since = min(sorted({name[:20] for name in log if ".checkpoint." in name})[-2:], default="")
    old = [name for name in log if name[:20].isdecimal() and name[:20] < since]
    refuse(not since and f"{0:020}.json" not in log, "whose log lacks its first commits")
    size = sum(log[name].size for name in log.keys() - old if name.endswith(".json"))
    refuse(size > MAX_DELTA_LOG_BYTES, f"with over {MAX_DELTA_LOG_BYTES:,} bytes of recent commits")
    with storage.scratch_folder() as copy:
        storage.copy_folder(f"{table}/{DELTA_LOG}", f"{copy}/{DELTA_LOG}", skip=old, link=True)
        try:
            found = deltalake.DeltaTable(copy)
            for feature in found.protocol().reader_features or ():
                refuse(not _KNOWN_FEATURES.fullmatch(feature), f"with the feature {feature}")
            metadata, files = found.metadata(), found.get_add_actions(flatten=True)
            refuse(
                metadata.configuration.get("delta.columnMapping.mode", "none") != "none",
                "with column mapping",
            )
            refuse(files.num_rows > MAX_DELTA_FILES, f"of over {MAX_DELTA_FILES:,} files, which is the limit")
        except (deltalake.exceptions.DeltaError, OSError) as error:
            refuse(True, f"whose log cannot be read ({str(error).splitlines()[0][:200]})")
        if "deletionVectors" in (found.protocol().reader_features or ()):
            deleting = True
            with contextlib.suppress(Exception):  # Those that have files of their own are not in the copy.
                deleting = found.deletion_vectors().read_all().num_rows > 0
            refuse(deleting, "with deletion vectors")
    paths = list(map(unquote, files["path"].to_pylist()))
    refuse(any(re.match(r"/|\w+:/|\.\./", path) for path in paths), "with files outside its folder")
    values = {name: files[f"partition.{name}"].to_pylist() for name in metadata.partition_columns if paths}
    return {
        f"{table}/{path}": {name: id_text(x[n]) for name, x in values.items()} for n, path in enumerate(paths)
    }
