"""Opens an exported version."""

import contextlib
import filecmp
import importlib
import io
import os
import tempfile
import weakref
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np
import tensorflow as tf

from ...common import storage
from ...common.errors import InputError, StorageError
from ...models.checkpoint import Checkpoint
from ..export.blocks import LoadedMask
from ..export.request import Request
from .base_path import find_version
from .checksums import local_version
from .manifest import CHECKPOINT, MANIFEST, QUERIES, Manifest
from .takedowns import TAKEDOWNS, Takedowns


def read_manifest(model: str) -> Manifest:
    return Manifest.read(f"{find_version(model)}/{MANIFEST}")


@dataclass(frozen=True)
class ServedModel:
    folder: str
    manifest: Manifest
    module: Any
    """The restored SlateModule."""
    local_folder: str = field(default="", kw_only=True)
    """Its download, which lasts as long as this object, if `folder` is in a bucket."""
    notices_ignoring: bool = field(default=True, kw_only=True)
    """An earlier release's graph would take an ignored event for a like."""
    _heeded: list[object] = field(default_factory=list, init=False, repr=False, compare=False)

    @classmethod
    def load(cls, model: str) -> "ServedModel":
        """`model` is a workdir, a base path or a version."""
        folder = find_version(model)
        with contextlib.ExitStack() as stack:
            served = cls._restore(folder, stack.enter_context(local_version(folder)))
            weakref.finalize(served, stack.pop_all().close)
        return served

    @classmethod
    def _restore(cls, folder: str, local_folder: str) -> "ServedModel":
        manifest = Manifest.read(f"{folder}/{MANIFEST}")
        if manifest.flavour == "scann":
            importlib.import_module("scann")  # Registers its ops.
        with blaming_damage(folder):
            module = tf.saved_model.load(local_folder)
            if manifest.index.kind == "scann":
                _own_searcher(module)
        if (fields := len(module.distribution.input_signature)) < len(Request._fields):
            module.slates = getattr(module, "slates", module.recommend)
            for name in filter(partial(hasattr, module), ("slates", "restricted_slates", "distribution")):
                setattr(module, name, partial(_ask_earlier_graph, getattr(module, name), fields))
        return cls(
            folder,
            manifest,
            module,
            local_folder=os.path.abspath(local_folder),
            notices_ignoring=_notices_ignoring(fields),
        )

    @property
    def indexed_items(self) -> list[str]:
        """By position, blocked or not."""
        return [item.decode() for item in self.module.item_ids.numpy()[self.module.indexed_rows.numpy()]]

    @cached_property
    def mask(self) -> LoadedMask | None:
        """None for a graph that has none."""
        blocks = getattr(self.module, "blocks", None)
        return None if blocks is None else LoadedMask(blocks)

    @property
    def serving_folder(self) -> str:
        """Its workdir's, if it lies in one."""
        return os.path.dirname(
            os.path.dirname(self.folder if storage.is_remote(self.folder) else self.local_folder)
        )

    def heed_takedowns(self) -> None:
        """Blocks what its workdir has withdrawn since it was loaded. With no news, that costs one `stat`."""
        if not self.folder or not self.mask:
            return
        with contextlib.suppress(InputError, OSError):  # The mask then stays as it is.
            stamp = storage.stat(f"{self.serving_folder}/{TAKEDOWNS}")
            if stamp and stamp not in self._heeded:
                items = Takedowns.of(self.serving_folder).items
                indexed = self.indexed_items if items else []
                self.mask.add([place for place, item in enumerate(indexed) if item in items])
                self._heeded[:] = [stamp]

    def blocked_items(self) -> set[str]:
        self.heed_takedowns()
        return set(map(self.indexed_items.__getitem__, self.mask.positions if self.mask else ()))

    def twin_in(self, folder: str) -> "ServedModel | None":
        """The other flavour, if it is on this disk and has the same graph and variables, as small ones do."""
        if storage.is_remote(folder):
            return None
        names = [name for name in storage.walk(self.local_folder) if not name.startswith("assets.extra/")]
        if len(filecmp.cmpfiles(self.local_folder, folder, names, shallow=False)[0]) < len(names):
            return None
        return ServedModel(folder, Manifest.read(f"{folder}/{MANIFEST}"), self.module)

    @contextlib.contextmanager
    def files(self) -> Iterator[str]:
        """A local folder that holds its `assets.extra`."""
        yield self.local_folder or self.folder

    def load_checkpoint(self) -> Checkpoint:
        with self.files() as folder:
            return read_checkpoint(folder, self.folder)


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


def _notices_ignoring(fields: int) -> bool:
    return "time" in Request._fields[:fields]


def _ask_earlier_graph(function: Callable[..., Any], fields: int, *inputs: Any) -> Any:
    """It takes only a request's first `fields`."""
    request, lists = Request(*inputs[: len(Request._fields)]), inputs[len(Request._fields) :]
    if not _notices_ignoring(fields):
        request = request._replace(history=tf.where(request.history_rewards == 0, "", request.history))
    return function(*request[:fields], *lists)


def _own_searcher(module: Any) -> None:
    """Python's loader shares ScaNN's searcher, so its copy of the vectors would outlive the module."""

    def destroy(handle: tf.Tensor) -> None:
        with tf.init_scope():  # A collection may come in the middle of a trace.
            tf.raw_ops.DestroyResourceOp(resource=handle)

    for part in tf.train.TrackableView(module).descendants():
        if hasattr(part, "recreate_handle"):
            weakref.finalize(part, destroy, part.recreate_handle()).atexit = False


def read_checkpoint(folder: str, origin: str = "") -> Checkpoint:
    """Of a version on this disk, which may be a download of `origin`."""
    with blaming_damage(origin or folder):
        return Checkpoint.load(f"{folder}/{CHECKPOINT}")


def read_queries(folder: str) -> np.ndarray:
    return np.load(io.BytesIO(storage.read_bytes(f"{folder}/{QUERIES}")))


@contextlib.contextmanager
def blaming_damage(folder: str) -> Iterator[None]:
    try:
        yield
    except (InputError, StorageError, MemoryError):
        raise
    except Exception as error:  # TensorFlow has no one error for a damaged file.
        cause = str(error).partition("\n")[0][:200]
        raise InputError(
            f"The model in {folder} is damaged ({cause}). Delete that version, or run `topk run --force`."
        ) from error
