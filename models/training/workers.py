"""Synchronous data parallelism: each worker has the whole model, and applies the sum of all gradients."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import tensorflow as tf

from .cluster import Cluster
from .optimizer import summed_by_row


@dataclass(frozen=True)
class Workers:
    """By default, one on its own."""

    strategy: tf.distribute.Strategy | None = None
    index: int = 0
    count: int = 1

    @classmethod
    def join(cls, cluster: Cluster) -> "Workers":
        """Returns when all have joined. It must be the process's first use of TensorFlow."""
        tf.config.set_visible_devices(tf.config.list_physical_devices("GPU")[:1], "GPU")
        return cls(tf.distribute.MultiWorkerMirroredStrategy(), cluster.index, len(cluster.addresses))

    @property
    def is_chief(self) -> bool:
        return self.index == 0

    def sum(self, values: Any) -> Any:
        """Over the workers. Sparse gradients stay sparse, so only the rows in a batch cross the network."""
        if self.strategy is None:
            return values

        def on_replica() -> Any:
            placed = tf.nest.map_structure(_for_sending, values)
            return tf.distribute.get_replica_context().all_reduce("SUM", placed)

        return self.strategy.run(on_replica)

    def from_chief(self, text: str) -> str:
        if self.strategy is None:
            return text
        letters = np.frombuffer(text.encode() if self.is_chief else b"", np.uint8).astype(np.int64)
        length = int(self.sum(tf.constant(len(letters), tf.int64)))
        # One more, since a collective cannot be empty.
        summed = self.sum(tf.constant(np.pad(letters, (0, length + 1 - len(letters)))))
        return summed.numpy()[:length].astype(np.uint8).tobytes().decode()


def _for_sending(value: Any) -> Any:
    """A collective needs inputs that were made on its device, and crashes on empty ones."""
    if not isinstance(value, tf.IndexedSlices):
        return tf.identity(value)
    rows = tf.pad(tf.cast(value.indices, tf.int64), [[0, 1]])
    return summed_by_row(tf.IndexedSlices(tf.pad(value.values, [[0, 1], [0, 0]]), rows, value.dense_shape))
