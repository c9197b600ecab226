"""Lays sequences of different lengths out with no padding: step by step, and the longest first in each."""

from typing import NamedTuple

import tensorflow as tf


class Packing(NamedTuple):
    sizes: tf.Tensor  # [steps] how many sequences reach each step
    rank: tf.Tensor  # [sequences] each one's place within a step
    sequences: tf.Tensor  # [events] whose each packed event is
    steps: tf.Tensor  # [events]

    @classmethod
    def of(cls, lengths: tf.Tensor) -> "Packing":
        """An empty sequence counts as one event, since a loop needs a step."""
        longest_first = tf.math.top_k(tf.maximum(lengths, 1), tf.size(lengths))
        reaches = tf.range(longest_first.values[0])[:, None] < longest_first.values
        steps, ranks = tf.unstack(tf.cast(tf.where(reaches), tf.int32), 2, axis=1)
        return cls(
            sizes=tf.reduce_sum(tf.cast(reaches, tf.int32), axis=1),
            rank=tf.math.invert_permutation(longest_first.indices),
            sequences=tf.gather(longest_first.indices, ranks),
            steps=steps,
        )

    def after(self, sequences: tf.Tensor, lengths: tf.Tensor) -> tf.Tensor:
        """Where each sequence's event number `lengths` lies, counting both from 1. Length 0 gives 0."""
        starts = tf.pad(tf.cumsum(self.sizes, exclusive=True), [[1, 0]])
        return tf.where(lengths > 0, tf.gather(starts, lengths) + tf.gather(self.rank, sequences) + 1, 0)
