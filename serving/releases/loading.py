"""Opens an exported version."""

import contextlib
import importlib
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import tensorflow as tf

from ...common.errors import InputError
from ...models.checkpoint import Checkpoint
from .base_path import find_version
from .manifest import CHECKPOINT, MANIFEST, Manifest


def read_manifest(model: str) -> Manifest:
    return Manifest.read(f"{find_version(model)}/{MANIFEST}")


@dataclass(frozen=True)
class ServedModel:
    folder: str
    manifest: Manifest
    module: Any
    """The restored SlateModule."""

    @classmethod
    def load(cls, model: str) -> "ServedModel":
        """`model` is a workdir, a base path or a version."""
        folder = find_version(model)
        manifest = read_manifest(folder)
        if manifest.flavour == "scann":
            importlib.import_module("scann")  # Registers its ops.
        with blaming_damage(folder):
            return cls(folder, manifest, tf.saved_model.load(folder))

    def load_checkpoint(self) -> Checkpoint:
        with blaming_damage(self.folder):
            return Checkpoint.load(f"{self.folder}/{CHECKPOINT}")


@contextlib.contextmanager
def blaming_damage(folder: str) -> Iterator[None]:
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:  # TensorFlow has no one error for a damaged file.
        cause = str(error).partition("\n")[0][:200]
        raise InputError(
            f"The model in {folder} is damaged ({cause}). Delete that version, or run `topk run --force`."
        ) from error
