"""What an index does, and the exact one."""

import tensorflow as tf

SCORES_AT_ONCE = 1 << 24

Hits = tuple[tf.Tensor, tf.Tensor]
"""Scores and positions, each [batch, count], best first."""


class Index(tf.Module):
    size: int
    probes: int
    """How many partitions a search opens, if there are any. It is read when a search is traced."""

    def search(self, queries: tf.Tensor, count: tf.Tensor) -> Hits:
        """The `count` vectors with the largest inner products, and those products exactly.

        `count` is at most `size`, and every row is filled.
        """
        raise NotImplementedError


class ExactIndex(Index):
    def __init__(self, vectors: tf.Variable, size: int) -> None:
        super().__init__()
        self._vectors = vectors
        self.size = size

    def search(self, queries: tf.Tensor, count: tf.Tensor) -> Hits:
        return exact_search(queries, self._vectors, self.size, count)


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


def fill_short_rows(
    hits: Hits, queries: tf.Tensor, vectors: tf.Variable, size: int, count: tf.Tensor
) -> Hits:
    """Search exactly for the queries whose partitions held too few vectors, which show as NaN scores."""
    missing = [[0, 0], [0, count - tf.shape(hits[0])[1]]]
    scores, positions = tf.pad(hits[0], missing, constant_values=float("nan")), tf.pad(hits[1], missing)
    short = tf.where(tf.reduce_any(tf.math.is_nan(scores), axis=1))
    exact = exact_search(tf.gather_nd(queries, short), vectors, size, count)
    return (
        tf.tensor_scatter_nd_update(scores, short, exact[0]),
        tf.tensor_scatter_nd_update(positions, short, exact[1]),
    )
