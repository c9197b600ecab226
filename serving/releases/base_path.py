"""TF Serving's layout: a base path that holds one numbered folder for each version."""

import os
from collections.abc import Mapping

from ...common import storage
from ...common.errors import InputError
from .checksums import CHECKSUMS, Checksums

MODEL_NAME = "topk"
GRAPH_FILE = "saved_model.pb"
STAGING, REMOVING = ".pushing", ".removing"


def numbered_folders(base_path: str) -> list[int]:
    """Oldest first."""
    names = storage.list_folder(base_path)
    return sorted(int(name) for name in names if name.isascii() and name.isdigit() and name == str(int(name)))


def list_versions(base_path: str) -> list[int]:
    """Oldest first. In a bucket a version arrives file by file, and counts once its graph is there."""
    numbers = numbered_folders(base_path)
    if storage.is_remote(base_path):
        return [number for number in numbers if is_version(f"{base_path}/{number}")]
    return numbers


def is_version(path: str) -> bool:
    return storage.exists(f"{path}/{GRAPH_FILE}")


def fingerprint(folder: str) -> frozenset[tuple[str, int, int]]:
    """It changes when any file of the version does."""
    try:
        return frozenset((name, file.size, file.modified) for name, file in storage.walk(folder).items())
    except OSError:  # It is being written or removed.
        return frozenset()


def find_base_path(model: str, flavour: str = "scann") -> str:
    """`model` is a workdir, its serving folder or a base path."""
    for path in (f"{model}/serving/{flavour}", f"{model}/{flavour}", model):
        if list_versions(path):
            return path
    if not storage.exists(model):
        raise InputError(
            f"{model} does not exist. Name the workdir of a `topk run`, a base path or a version."
        )
    raise InputError(f"{model} holds no pushed model. Push one with: topk run LOGS --workdir {model}")


def find_version(model: str) -> str:
    """The folder of `model` if that is a version, and otherwise of the newest version in it."""
    model = model.rstrip("/") or "/"
    if is_version(model):
        return model
    base_path = find_base_path(model)
    return f"{base_path}/{list_versions(base_path)[-1]}"


def stage(
    source: str, base_path: str, replaced: Mapping[str, bytes] | None = None, *, link: bool = False
) -> None:
    """Copy under a name that TF Serving ignores, with checksums. `reveal` then gives it its number.

    `replaced` has the content of files that differ from the source's, by their paths in the version.
    """
    staging, replaced = f"{base_path}/{STAGING}", replaced or {}
    checksums = Checksums.of(source).replacing(replaced)
    storage.remove(staging)
    storage.copy_folder(source, staging, link=link, skip={*replaced, CHECKSUMS})
    for name, content in replaced.items():
        storage.write_bytes(f"{staging}/{name}", content)
    checksums.write(f"{staging}/{CHECKSUMS}")
    if not storage.is_remote(staging):
        flush_to_disk(staging)


def flush_to_disk(folder: str) -> None:
    """Before a rename, which a power cut could otherwise keep while it loses the contents."""
    for parent, _, names in os.walk(folder):
        for name in (*names, "."):
            descriptor = os.open(os.path.join(parent, name), os.O_RDONLY)
            try:
                os.fsync(descriptor)
            finally:
                os.close(descriptor)


def reveal(base_path: str, version: int) -> str:
    """TF Serving gives up on a version five minutes after it sees the number.

    So a bucket's slow upload goes to the staging name, and only the server's own copying falls in that time.
    """
    move_version(f"{base_path}/{STAGING}", f"{base_path}/{version}")
    return f"{base_path}/{version}"


def move_version(source: str, destination: str) -> None:
    if storage.is_remote(source):
        # A bucket cannot rename a folder. Without its graph, which comes last and goes first, none loads.
        remove_version(destination)
        storage.copy_folder(source, destination, skip={GRAPH_FILE})
        if is_version(source):
            storage.copy_file(f"{source}/{GRAPH_FILE}", f"{destination}/{GRAPH_FILE}")
        remove_version(source)
    else:
        storage.remove(destination)
        storage.make_folder(os.path.dirname(destination))
        os.rename(source, destination)


def remove_version(folder: str) -> None:
    if storage.is_remote(folder):
        storage.remove(f"{folder}/{GRAPH_FILE}")
    else:
        hidden = f"{os.path.dirname(folder)}/{REMOVING}"
        move_version(folder, hidden)
        folder = hidden
    storage.remove(folder)
