"""Searches and ranges on flat tensors. TensorFlow's own wrappers spend three to ten times the ops."""

import tensorflow as tf


def search(ordered: tf.Tensor, values: tf.Tensor, side: str = "left") -> tf.Tensor:
    """`tf.searchsorted` of a vector in a vector."""
    return tf.reshape(search_rows(tf.reshape(ordered, [1, -1]), tf.reshape(values, [1, -1]), side), [-1])


def search_rows(ordered: tf.Tensor, values: tf.Tensor, side: str = "left") -> tf.Tensor:
    """The same, row by row."""
    op = tf.raw_ops.LowerBound if side == "left" else tf.raw_ops.UpperBound
    return op(sorted_inputs=ordered, values=values)


def sorted_rows(rows: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
    """A vector, or each row, from its lowest value up, and its order."""
    negated, order = tf.math.top_k(-rows, tf.shape(rows)[-1])
    return -negated, order


def ranges(starts: tf.Tensor, ends: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
    """Where each range begins among them all, with the last one's end, and the ranges laid end to end."""
    return tuple(tf.raw_ops.RaggedRange(starts=starts, limits=ends, deltas=1, Tsplits=tf.int32))


def owned_ranges(starts: tf.Tensor, ends: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
    """Which range each entry is of, and the ranges laid end to end."""
    splits, entries = ranges(starts, ends)
    return search(splits, tf.range(tf.size(entries)), "right") - 1, entries


def places_of(mask: tf.Tensor) -> tf.Tensor:
    """Where a vector is true."""
    return tf.cast(tf.reshape(tf.where(mask), [-1]), tf.int32)


def those(values: tf.Tensor, is_kept: tf.Tensor) -> tf.Tensor:
    """`tf.boolean_mask` of a vector."""
    return tf.gather_nd(values, tf.where(is_kept))
