"""TF Serving's layout: a base path that holds one numbered folder for each version."""

import os

from ...common.errors import InputError
from ...common.filesystems import enable_filesystems
from ...common.lazy import LazyModule
from ...common.stored import list_folder, remove_folder

tf = LazyModule("tensorflow")  # Listing local versions does without it.

MODEL_NAME = "topk"
GRAPH_FILE = "saved_model.pb"
STAGING, REMOVING = ".pushing", ".removing"


def list_versions(base_path: str) -> list[int]:
    """Oldest first."""
    enable_filesystems(base_path)
    names = list_folder(base_path)
    return sorted(int(name) for name in names if name.isascii() and name.isdigit() and name == str(int(name)))


def is_version(path: str) -> bool:
    enable_filesystems(path)
    return tf.io.gfile.exists(f"{path}/{GRAPH_FILE}")


def find_base_path(model: str) -> str:
    """`model` is a workdir, its serving folder or a base path."""
    for path in (f"{model}/serving/scann", f"{model}/scann", model):
        if list_versions(path):
            return path
    if not tf.io.gfile.exists(model):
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


def stage(source: str, base_path: str) -> None:
    """Copy under a name that TF Serving ignores. `reveal` renames it, so no half of a version is seen."""
    staging = f"{base_path}/{STAGING}"
    remove_folder(staging)
    copy_folder(source, staging)
    if "://" not in staging:
        # Otherwise a power cut could keep the rename and lose the contents.
        for folder, _, names in os.walk(staging):
            for name in (*names, "."):
                descriptor = os.open(os.path.join(folder, name), os.O_RDONLY)
                try:
                    os.fsync(descriptor)
                finally:
                    os.close(descriptor)


def reveal(base_path: str, version: int) -> str:
    move_version(f"{base_path}/{STAGING}", f"{base_path}/{version}")
    return f"{base_path}/{version}"


def move_version(source: str, destination: str) -> None:
    remove_folder(destination)
    if "://" in source:
        # A bucket cannot rename a folder. Without its graph, which comes last and goes first, none loads.
        copy_folder(source, destination)
        remove_version(source)
    else:
        tf.io.gfile.makedirs(os.path.dirname(destination))
        tf.io.gfile.rename(source, destination)


def remove_version(folder: str) -> None:
    if "://" not in folder:
        hidden = f"{os.path.dirname(folder)}/{REMOVING}"
        move_version(folder, hidden)
        folder = hidden
    elif is_version(folder):
        tf.io.gfile.remove(f"{folder}/{GRAPH_FILE}")
    remove_folder(folder)


def copy_folder(source: str, destination: str) -> None:
    """A SavedModel's graph is copied last."""
    copies = []
    for folder, _, names in tf.io.gfile.walk(source):
        target = os.path.join(destination, folder.removeprefix(source).lstrip("/"))
        tf.io.gfile.makedirs(target)
        copies += [(os.path.join(folder, name), os.path.join(target, name)) for name in names]
    for original, copy in sorted(copies, key=lambda pair: pair[0].endswith(GRAPH_FILE)):
        tf.io.gfile.copy(original, copy, overwrite=True)
