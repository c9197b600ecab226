"""Gives a share of the slots to the items that are worth finding out about.

Boltzmann sampling of a sharp policy shows only what nearly won, which is mostly well known. An item is worth
a trial as far as it is uncertain, and may yet turn out better than the slate's last.
"""

from collections.abc import Sequence

import numpy as np
import tensorflow as tf

from ...models.blocks import view_of
from ...models.checkpoint import Checkpoint
from ..indexes.index import take
from ..settings import ServingSettings
from .retriever import Candidates
from .slate import inclusion_probabilities

POOL_SIZE = 1024
POOL_QUERIES = 64
# With this slope a logistic curve is nearest the normal distribution's, and it has the safer tails.
PROBIT = 1.7
MIN_UNCERTAINTY = 0.01


def log_promise(shortfalls: tf.Tensor, uncertainty: tf.Tensor) -> tf.Tensor:
    """The variance of an item's score, times the chance that it makes up its shortfall."""
    return 2 * tf.math.log(uncertainty) - tf.nn.softplus(PROBIT * shortfalls / uncertainty)


class TrialPool(tf.Module):
    """The items that one version tries. Each version draws its own, in proportion to their promise."""

    def __init__(self, rows: np.ndarray, vectors: np.ndarray, uncertainty: np.ndarray) -> None:
        super().__init__()
        # Each vocabulary row's place in the pool, after one for UNKNOWN. Other rows lie past the end.
        places = np.full(len(uncertainty) + 1, len(rows), np.int32)
        places[rows + 1] = np.arange(len(rows))
        self.rows, self._places, self._vectors, self._uncertainty = (
            tf.Variable(values, trainable=False)
            for values in (rows.astype(np.int32), places, vectors, np.append(np.float32(1), uncertainty))
        )
        self._pool_uncertainty = tf.Variable(uncertainty[rows], trainable=False)

    @classmethod
    def draw(
        cls,
        checkpoint: Checkpoint,
        allowed: Sequence[int] | np.ndarray,
        queries: np.ndarray,
        settings: ServingSettings,
    ) -> "TrialPool | None":
        """`queries` are of real users. None if the model is not to explore, or knows no uncertainty."""
        if not settings.explore or checkpoint.uncertainty is None:
            return None
        rows = np.asarray(allowed)
        vectors = view_of(checkpoint.vectors_at(rows))
        uncertainty = np.maximum(checkpoint.uncertainty, MIN_UNCERTAINTY).astype(np.float32)
        promise, k, of_allowed = np.zeros(len(rows)), min(settings.k, len(rows)), uncertainty[rows]
        for query in queries[:POOL_QUERIES]:
            scores = vectors @ query
            last = np.partition(scores, -k)[-k]
            promise += tf.nn.softmax(log_promise(last - scores, of_allowed)).numpy() * (scores < last)
        # Each run's counts differ, so items that are alike take turns.
        random = np.random.default_rng(int(checkpoint.vocabulary.item_counts.sum()))
        chosen = np.argsort(random.exponential(size=len(rows)) / (promise + 1e-30))[:POOL_SIZE]
        return cls(rows[chosen], vectors[chosen], uncertainty)

    def extend(
        self, queries: tf.Tensor, excluded: tf.Tensor, candidates: Candidates
    ) -> tuple[tf.Tensor, tf.Tensor]:
        """The candidates, and after them the pool's other allowed items, with −inf and UNKNOWN in gaps."""
        size = self.rows.shape[0]
        taken = take(self._places, tf.concat([excluded, candidates.rows], axis=1) + 1)
        is_taken = tf.raw_ops.DenseBincount(
            input=taken, size=size, weights=tf.zeros([0], tf.int32), binary_output=True
        )
        free = (1 - is_taken) * tf.cast(candidates.pool_is_open, tf.int32)
        # Arithmetic, because a `tf.where` that broadcasts takes ten times as long.
        scores = tf.matmul(queries, self._vectors, transpose_b=True) + tf.math.log(tf.cast(free, tf.float32))
        rows = free * (self.rows + 1) - 1
        return tf.concat([candidates.scores, scores], axis=1), tf.concat([candidates.rows, rows], axis=1)

    def inclusion(self, scores: tf.Tensor, rows: tf.Tensor, k: tf.Tensor, k_greedy: tf.Tensor) -> tf.Tensor:
        """Each candidate's chance, if every slot after the first `k_greedy` is a trial."""
        last = tf.gather(scores, tf.clip_by_value(k, 1, tf.shape(scores)[1]) - 1, batch_dims=1)[:, None]
        shortfalls = tf.nn.relu(tf.maximum(last, -1e30) - scores)
        found, tried = tf.split(rows, [-1, self.rows.shape[0]], axis=1)
        # The pool's is the same in every row, and a gather is slow.
        of_pool = tf.broadcast_to(self._pool_uncertainty, tf.shape(tried))
        uncertainty = tf.concat([take(self._uncertainty, found + 1), of_pool], axis=1)
        return inclusion_probabilities(log_promise(shortfalls, uncertainty), k, k_greedy)
