"""JSON files that carry the version of the format that they and their folder are in."""

import contextlib
import io
import json
import os
import uuid
from collections.abc import Iterator
from typing import Any, ClassVar, TypeVar

import numpy as np
from pydantic import BaseModel, ValidationError

from .errors import InputError
from .lazy import LazyModule

# Listing and reading a local folder do without it, so that `topk status` starts at once.
tf = LazyModule("tensorflow")
S = TypeVar("S", bound="Stored")


@contextlib.contextmanager
def whole_file(path: str) -> Iterator[str]:
    """A path to write to, which becomes `path` only once it is complete."""
    if "://" in path:
        yield path  # An object in a bucket appears whole or not at all.
        return
    folder, _, name = path.rpartition("/")
    partial = f"{folder}/.{name}.{uuid.uuid4().hex}"
    try:
        yield partial
        tf.io.gfile.rename(partial, path, overwrite=True)
    finally:
        with contextlib.suppress(tf.errors.OpError):
            tf.io.gfile.remove(partial)


def list_folder(folder: str) -> list[str]:
    """The sorted names in a folder that may not exist."""
    if "://" not in folder:
        return sorted(os.listdir(folder)) if os.path.isdir(folder) else []
    names = tf.io.gfile.listdir(folder) if tf.io.gfile.isdir(folder) else []
    return sorted(name.rstrip("/") for name in names)


def remove_folder(folder: str) -> None:
    if tf.io.gfile.exists(folder):
        tf.io.gfile.rmtree(folder)


def _read_bytes(path: str) -> bytes:
    if "://" not in os.fspath(path):
        with open(path, "rb") as file:
            return file.read()
    try:
        with tf.io.gfile.GFile(path, "rb") as file:
            return file.read()
    except tf.errors.OpError as error:
        raise OSError(error.message) from error


def write_arrays(path: str, arrays: dict[str, Any]) -> None:
    content = io.BytesIO()
    np.savez(content, **arrays)
    with tf.io.gfile.GFile(path, "wb") as file:
        file.write(content.getvalue())


def read_arrays(path: str) -> dict[str, Any]:
    """None of them, if there is no file."""
    if not tf.io.gfile.exists(path):
        return {}
    with tf.io.gfile.GFile(path, "rb") as file:
        return dict(np.load(io.BytesIO(file.read())))


class Stored(BaseModel):
    FORMAT_VERSION: ClassVar[int] = 1

    def write(self, path: str) -> None:
        content = {"format_version": self.FORMAT_VERSION, **self.model_dump(mode="json")}
        with whole_file(path) as partial, tf.io.gfile.GFile(partial, "w") as file:
            file.write(json.dumps(content, indent=2, allow_nan=False) + "\n")

    @classmethod
    def migrated(cls, content: dict[str, Any]) -> dict[str, Any]:
        """A file's content, of any earlier format, in the current one."""
        return content

    @classmethod
    def read(cls: type[S], path: str) -> S:
        try:
            content = json.loads(_read_bytes(path))
            is_newer = content["format_version"] > cls.FORMAT_VERSION
            if not is_newer:
                return cls.model_validate(cls.migrated(content))
        except (OSError, ValidationError, ValueError, KeyError, TypeError) as error:
            raise InputError(
                f"{path} is missing or damaged. Restore it, or run `topk run --force`."
            ) from error
        raise InputError(
            f"{path} has format version {content['format_version']}, and this release reads up to "
            f"{cls.FORMAT_VERSION}. Upgrade topk-reinforce."
        )
