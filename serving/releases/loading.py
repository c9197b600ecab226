"""Opens an exported version."""

import contextlib
import importlib
import io
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import tensorflow as tf

from ...common.errors import InputError
from ...models.checkpoint import Checkpoint
from .base_path import find_version
from .manifest import CHECKPOINT, MANIFEST, QUERIES, Manifest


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
            module = tf.saved_model.load(folder)
        if not hasattr(module, "slates"):
            # It was exported before histories had rewards, which are a request's last field.
            recommend, distribution = module.recommend, module.distribution
            module.slates = lambda *request: recommend(*request[:-1])
            module.distribution = lambda *request: distribution(*request[:-1])
        return cls(folder, manifest, module)

    @contextlib.contextmanager
    def files(self) -> Iterator[str]:
        """A folder that holds its `assets.extra`."""
        yield self.folder

    def load_checkpoint(self) -> Checkpoint:
        with self.files() as folder, blaming_damage(folder):
            return Checkpoint.load(f"{folder}/{CHECKPOINT}")


@dataclass(frozen=True)
class InMemoryModel(ServedModel):
    """One that was trained in this process, and has no folder."""

    contents: dict[str, bytes] = field(repr=False)

    @classmethod
    def of(cls, folder: str, manifest: Manifest, module: Any) -> "InMemoryModel":
        paths = filter(Path.is_file, Path(folder).rglob("*"))
        return cls("", manifest, module, {str(path.relative_to(folder)): path.read_bytes() for path in paths})

    @contextlib.contextmanager
    def files(self) -> Iterator[str]:
        with tempfile.TemporaryDirectory(prefix="topk-") as folder:
            for name, content in self.contents.items():
                Path(folder, name).parent.mkdir(parents=True, exist_ok=True)
                Path(folder, name).write_bytes(content)
            yield folder


def read_queries(folder: str) -> np.ndarray:
    with tf.io.gfile.GFile(f"{folder}/{QUERIES}", "rb") as file:
        return np.load(io.BytesIO(file.read()))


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
