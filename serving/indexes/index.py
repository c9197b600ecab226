"""What an index does, and the exact ones."""

from collections.abc import Iterable, Iterator

import numpy as np
import tensorflow as tf

from ...models.blocks import row_blocks

SCORES_AT_ONCE = 1 << 24
# A search for up to this many times the items that it was tuned on needs no more partitions.
SLACK = 1.5

Hits = tuple[tf.Tensor, tf.Tensor]
"""Scores and positions, best first."""


class Index(tf.Module):
    size: int

    def search(self, queries: tf.Tensor, count: tf.Tensor) -> Hits:
        """[batch, count] The vectors with the largest inner products, and those products exactly.

        `count` is at most `size`.
        """
        raise NotImplementedError

    def vectors_at(self, positions: tf.Tensor) -> tf.Tensor:
        raise NotImplementedError


class ExactIndex(Index):
    def __init__(self, vectors: tf.Variable, size: int) -> None:
        super().__init__()
        self._vectors = vectors
        self.size = size

    def search(self, queries: tf.Tensor, count: tf.Tensor) -> Hits:
        return exact_search(queries, self._vectors, self.size, count)

    def vectors_at(self, positions: tf.Tensor) -> tf.Tensor:
        return take(self._vectors, positions)


class BlockwiseIndex(Index):
    """Exact search of a table's `rows`, for many queries outside a graph. It makes one pass, and no copy."""

    def __init__(self, table: tf.Tensor | tf.Variable, rows: np.ndarray) -> None:
        super().__init__()
        self._table, self._rows, self.size = table, rows, len(rows)

    def scores(self, queries: tf.Tensor) -> Iterator[tf.Tensor]:
        """[queries, block] for each block."""
        for block in row_blocks(self.size):
            yield tf.matmul(queries, tf.gather(self._table, self._rows[block]), transpose_b=True)

    def search(self, queries: tf.Tensor, count: tf.Tensor) -> Hits:
        return best_of_blocks(self.scores(queries), count)


def best_of_blocks(blocks: Iterable[tf.Tensor], count: tf.Tensor) -> Hits:
    scores, positions, first = [], [], 0
    for products in blocks:
        best = tf.math.top_k(products, tf.minimum(count, products.shape[1]))
        scores.append(best.values)
        positions.append(first + best.indices)
        first += products.shape[1]
    best = tf.math.top_k(tf.concat(scores, 1), count)
    return best.values, tf.gather(tf.concat(positions, 1), best.indices, batch_dims=1)


class ApproximateIndex(Index):
    """What it finds depends on how much is asked for, and may be too few. The rest have no finite score."""

    narrowest_share: float
    """A filter that keeps at least this share of the items is best served by retrieving more of them."""

    def __init__(self, size: int, partitions: int, probes: int, tuned_count: int) -> None:
        super().__init__()
        self.size, self._partitions, self._tuned_count = size, partitions, tuned_count
        self.probes = probes
        """How many partitions a search opens. It is read when a search is traced."""

    def search_one(self, query: tf.Tensor, count: tf.Tensor) -> Hits:
        """Up to `count`: fewer if the partitions that it opens hold too few."""
        raise NotImplementedError

    def _probes_for(self, count: tf.Tensor) -> tf.Tensor:
        in_proportion = tf.cast(count, tf.float32) * (self.probes / (SLACK * self._tuned_count))
        return tf.cast(tf.clip_by_value(in_proportion, self.probes, self._partitions), tf.int32)


def take(variable: tf.Variable, indices: tf.Tensor) -> tf.Tensor:
    """After one `tf.gather` of a variable itself, TensorFlow copies it for every later reading in whole."""
    return tf.gather(variable.value(), indices)


def padded(hits: Hits, count: tf.Tensor, position: int) -> Hits:
    """Filled up with −inf and `position`, along the last axis."""
    missing = [[0, 0]] * (len(hits[0].shape) - 1) + [[0, count - tf.shape(hits[0])[-1]]]
    scores = tf.pad(hits[0], missing, constant_values=-float("inf"))
    return scores, tf.pad(hits[1], missing, constant_values=position)


def best_of(scores: tf.Tensor, positions: tf.Tensor, count: tf.Tensor) -> Hits:
    best = tf.math.top_k(scores, tf.minimum(count, tf.size(positions)))
    return best.values, tf.gather(positions, best.indices)


def best_first(scores: tf.Tensor, rows: tf.Tensor, count: tf.Tensor | None = None) -> Hits:
    """Each row sorted, and cut to `count`. Of equal scores the earlier stays first."""
    # A whole sort is quicker than a heap of most of the row.
    scores, order = tf.math.top_k(scores, tf.shape(scores)[1])
    rows = tf.gather(rows, order, batch_dims=1)
    return (scores, rows) if count is None else (scores[:, :count], rows[:, :count])


def exact_search(queries: tf.Tensor, vectors: tf.Variable, size: int, count: tf.Tensor) -> Hits:
    """A few rows at a time, so that a large batch over a large catalogue fits in memory."""
    rows = max(1, SCORES_AT_ONCE // size)

    def search_from(start: tf.Tensor, scores: tf.Tensor, positions: tf.Tensor) -> tuple[tf.Tensor, ...]:
        best = tf.math.top_k(tf.matmul(queries[start : start + rows], vectors, transpose_b=True), count)
        return start + rows, tf.concat([scores, best.values], 0), tf.concat([positions, best.indices], 0)

    _, scores, positions = tf.while_loop(
        lambda start, *_: start < tf.shape(queries)[0],
        search_from,
        (0, tf.zeros([0, count]), tf.zeros([0, count], tf.int32)),
        shape_invariants=(tf.TensorShape([]), tf.TensorShape([None, None]), tf.TensorShape([None, None])),
        parallel_iterations=1,
    )
    return scores, positions
