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

    def pack(self, padded: tf.Tensor) -> tf.Tensor:
        """[sequences, steps, ...] to [events, ...]"""
        shape = tf.shape(padded)
        flat = tf.reshape(padded, [shape[0] * shape[1], *padded.shape[2:]])
        return tf.gather(flat, self.sequences * shape[1] + self.steps)

    def running_sums(self, packed: tf.Tensor) -> tf.Tensor:
        """[events, width] Each event plus the earlier ones of its sequence."""
        # One pass over the sequences laid end to end, since padding them would cost several times as much.
        lengths = tf.math.unsorted_segment_sum(tf.ones_like(self.steps), self.sequences, tf.size(self.rank))
        starts = tf.gather(tf.cumsum(lengths, exclusive=True), self.sequences)
        places = starts + self.steps
        in_order = tf.gather(packed, tf.math.invert_permutation(places))
        # In float32, a long batch's total would round away a short sequence's sum.
        totals = tf.pad(tf.cumsum(tf.cast(in_order, tf.float64)), [[1, 0], [0, 0]])
        return tf.cast(tf.gather(totals, places + 1) - tf.gather(totals, starts), packed.dtype)

    def after(self, sequences: tf.Tensor, lengths: tf.Tensor) -> tf.Tensor:
        """Where each sequence's event number `lengths` lies, counting both from 1. Length 0 gives 0."""
        starts = tf.pad(tf.cumsum(self.sizes, exclusive=True), [[1, 0]])
        return tf.where(lengths > 0, tf.gather(starts, lengths) + tf.gather(self.rank, sequences) + 1, 0)
