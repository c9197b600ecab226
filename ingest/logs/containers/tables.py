"""Recognises the tables of a data lake, whose folders keep files that the table no longer has."""

import contextlib
import re
from collections.abc import Collection

from ....common import storage
from ....common.errors import InputError, StoreRefusedError
from .delta import LOG_FOLDER, live_files


def files_of_table(folder: str, names: Collection[str]) -> set[str] | None:
    """The paths of the table's files, or None for a plain folder. `names` are what lies in it."""
    if LOG_FOLDER in names:
        return {f"{folder}/{name}" for name in live_files(folder)}
    is_hudi = any(name == ".hoodie" or name.startswith(".hoodie_partition_metadata") for name in names)
    metadata = storage.list_folder(f"{folder}/metadata") if "metadata" in names else []
    if is_hudi or any(name.endswith((".metadata.json", ".metadata.json.gz")) for name in metadata):
        raise InputError(
            f"{folder} is an Apache {'Hudi' if is_hudi else 'Iceberg'} table, which is not supported. Its "
            "folder keeps rows that were deleted or replaced. Export the table to a new folder, as plain "
            "Parquet or as Delta Lake."
        )
    return None


def table_around(folder: str) -> dict[str, set[str]]:
    """The table, if any, that the folder is a partition or the data folder of."""
    while re.search(r"/([^/]*=[^/]*|data)$", folder.rpartition("://")[2]):
        folder, names = folder.rpartition("/")[0], []
        with contextlib.suppress(
            StoreRefusedError, OSError
        ):  # The right to read may end at the folder given.
            names = [name for name in (LOG_FOLDER, "metadata") if storage.exists(f"{folder}/{name}")]
        if (files := files_of_table(folder, names)) is not None:
            return {folder: files}
    return {}
