"""The items that a served graph leaves out, by their positions in its index."""

import threading
from collections.abc import Collection
from typing import Any

import numpy as np
import tensorflow as tf

from ...models.data.vocabulary import UNKNOWN
from ..indexes.index import take


class Blocks(tf.Module):
    """Every loader reads them from an asset, so a copy of an export can block others with no new graph."""

    def __init__(self, file: str, size: int) -> None:
        super().__init__()
        lines = tf.lookup.TextFileInitializer(file, tf.int32, 0, tf.int32, 0)
        self._listed = tf.lookup.StaticHashTable(lines, UNKNOWN)
        # With these a LoadedMask changes what a loaded model blocks.
        self.flipped = tf.Variable(tf.zeros([size], tf.bool), trainable=False)
        self.added = tf.Variable(0, trainable=False)

    def is_open(self, positions: tf.Tensor) -> tf.Tensor:
        return (self._listed.lookup(positions) == UNKNOWN) != take(self.flipped, positions)

    def count(self) -> tf.Tensor:
        """At least as many as are blocked. The file's first line stands for no item."""
        return tf.cast(self._listed.size(), tf.int32) - 1 + self.added


class LoadedMask:
    """What a loaded model blocks. It can change while requests are under way."""

    def __init__(self, blocks: Any) -> None:
        """`blocks` is the restored Blocks."""
        # From the table, as the file may have been amended since.
        table = blocks._listed.resource_handle
        listed = tf.raw_ops.LookupTableExportV2(table_handle=table, Tkeys=tf.int32, Tvalues=tf.int32).keys
        self._blocks, self._lock = blocks, threading.RLock()
        self._listed = self.positions = frozenset(listed.numpy().tolist()) - {UNKNOWN}

    def add(self, positions: Collection[int]) -> None:
        with self._lock:
            self.replace(self.positions.union(positions))

    def replace(self, positions: Collection[int]) -> None:
        flipped = np.zeros(self._blocks.flipped.shape, bool)
        flipped[list(self._listed.symmetric_difference(positions))] = True
        with self._lock:
            # A request must never reckon with fewer blocks than there are.
            self._blocks.added.assign(max(len(self.positions), len(positions)) - len(self._listed))
            self._blocks.flipped.assign(flipped)
            self._blocks.added.assign(len(positions) - len(self._listed))
            self.positions = frozenset(positions)
