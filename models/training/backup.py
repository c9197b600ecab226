"""Saves training as it goes, so that a run that was cut off loses minutes and not hours."""

import logging
import time
from collections.abc import Sequence

import tensorflow as tf

from ...common import storage

SECONDS_BETWEEN_SAVES = 600
STATE = "checkpoint"  # The file in which TensorFlow names the latest one.

logger = logging.getLogger(__name__)


class Backup:
    """Variables, and a text that says how far training got. Only one of several workers `writes`."""

    FORMAT_VERSION = 5

    def __init__(self, folder: str, variables: Sequence[tf.Variable], writes: bool) -> None:
        self._folder, self._writes, self._saved_at = folder, writes, time.monotonic()
        self._position = tf.Variable("")
        self._checkpoint = tf.train.Checkpoint(variables=list(variables), position=self._position)
        self._manager: tf.train.CheckpointManager | None = None

    def restore(self) -> str | None:
        """The saved position, or None if there is nothing whole to restore."""
        if not storage.exists(f"{self._folder}/{STATE}"):
            return None
        with storage.local_copy(self._folder) as folder:
            try:
                path = tf.train.latest_checkpoint(folder)
                if path is None:
                    return None
                # Reading checks the checksums. A restore that failed halfway would leave a mixture.
                reader = tf.train.load_checkpoint(path)
                for name in reader.get_variable_to_shape_map():
                    reader.get_tensor(name)
            except (tf.errors.OpError, ValueError, RuntimeError, IndexError):
                logger.warning(
                    "The training checkpoint in %s is damaged, so training starts over.", self._folder
                )
                if self._writes:
                    storage.remove(self._folder)
                return None
            self._checkpoint.restore(path).assert_consumed()
        return self._position.numpy().decode()

    @property
    def is_due(self) -> bool:
        return time.monotonic() - self._saved_at >= SECONDS_BETWEEN_SAVES

    def save(self, position: str) -> None:
        if self._writes:
            self._position.assign(position)
            if storage.is_remote(self._folder):
                self._upload()
            else:
                self._manager = self._manager or tf.train.CheckpointManager(self._checkpoint, self._folder, 1)
                self._manager.save()
        self._saved_at = time.monotonic()

    def _upload(self) -> None:
        """The last checkpoint stays until the state names a new one that is whole."""
        with storage.scratch_folder() as scratch:
            tf.train.CheckpointManager(self._checkpoint, scratch, 1).save()
            storage.copy_folder(scratch, self._folder, skip={STATE})
            storage.copy_file(f"{scratch}/{STATE}", f"{self._folder}/{STATE}")
            for name in set(storage.list_folder(self._folder)) - set(storage.list_folder(scratch)):
                storage.remove(f"{self._folder}/{name}")
