"""The items that a served graph leaves out, by their positions in its index."""

import tensorflow as tf

from ...models.data.vocabulary import UNKNOWN
from ..indexes.index import take


class Blocks(tf.Module):
    """Every loader reads them from an asset, so a copy of an export can block others with no new graph."""

    def __init__(self, file: str, size: int) -> None:
        super().__init__()
        lines = tf.lookup.TextFileInitializer(file, tf.int32, 0, tf.int32, 0)
        self._listed = tf.lookup.StaticHashTable(lines, UNKNOWN)
        # With these `topk serve` turns a loaded model into another edition, and need not load that.
        self.flipped = tf.Variable(tf.zeros([size], tf.bool), trainable=False)
        self.added = tf.Variable(0, trainable=False)

    def is_open(self, positions: tf.Tensor) -> tf.Tensor:
        return (self._listed.lookup(positions) == UNKNOWN) != take(self.flipped, positions)

    def count(self) -> tf.Tensor:
        """At least as many as are blocked. The file's first line stands for no item."""
        return tf.cast(self._listed.size(), tf.int32) - 1 + self.added
