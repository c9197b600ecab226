"""Synchronous data parallelism: each worker has the whole model, and applies the sum of all gradients."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import tensorflow as tf

from .cluster import Cluster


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
        return self.strategy.run(lambda: tf.distribute.get_replica_context().all_reduce("SUM", values))

    def from_chief(self, text: str) -> str:
        if self.strategy is None:
            return text
        letters = np.frombuffer(text.encode() if self.is_chief else b"", np.uint8).astype(np.int64)
        length = int(self.sum(tf.constant(len(letters), tf.int64)))
        # One more, since a collective cannot be empty.
        summed = self.sum(tf.constant(np.pad(letters, (0, length + 1 - len(letters)))))
        return summed.numpy()[:length].astype(np.uint8).tobytes().decode()
