"""TF Serving's layout: a base path that holds one numbered folder for each version."""

import os

import tensorflow as tf

from ..models.errors import InputError

MODEL_NAME = "topk"
GRAPH_FILE = "saved_model.pb"


def list_versions(base_path: str) -> list[int]:
    """Oldest first."""
    names = tf.io.gfile.listdir(base_path) if tf.io.gfile.isdir(base_path) else []
    numbers = (name.rstrip("/") for name in names)
    return sorted(
        int(name) for name in numbers if name.isascii() and name.isdigit() and name == str(int(name))
    )


def is_version(path: str) -> bool:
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


def publish(source: str, base_path: str, version: int) -> str:
    """Copy under a name that TF Serving ignores and then rename, so it never sees half a version."""
    staging, destination = f"{base_path}/.pushing", f"{base_path}/{version}"
    if tf.io.gfile.exists(staging):
        tf.io.gfile.rmtree(staging)
    copy_folder(source, staging)
    tf.io.gfile.rename(staging, destination)
    return destination


def copy_folder(source: str, destination: str) -> None:
    for folder, _, names in tf.io.gfile.walk(source):
        target = os.path.join(destination, folder.removeprefix(source).lstrip("/"))
        tf.io.gfile.makedirs(target)
        for name in names:
            tf.io.gfile.copy(os.path.join(folder, name), os.path.join(target, name), overwrite=True)
