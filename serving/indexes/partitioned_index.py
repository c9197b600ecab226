"""An approximate index in stock TensorFlow ops: score the partitions' centres, then search the best."""

import math

import numpy as np
import scipy.sparse
import tensorflow as tf

from ...models.tracing import traced
from ..settings import IndexSettings
from .index import ExactIndex, Hits, Index, fill_short_rows
from .tuning import GroundTruth, IndexReport, fewest_sufficient

ITERATIONS = 8
SAMPLE_PER_PARTITION = 64
# Gathering rows costs more than one product over all of them, so past this share exact search is cheaper.
MAX_SEARCHED_SHARE = 0.3


class PartitionedIndex(Index):
    def __init__(self, vectors: np.ndarray, partition: np.ndarray, probes: int) -> None:
        super().__init__()
        self.size, self.probes = len(vectors), probes
        # Each partition's vectors lie together, so searching one reads memory in order.
        order = np.argsort(partition, kind="stable").astype(np.int32)
        bounds = np.append(0, np.cumsum(np.bincount(partition))).astype(np.int32)
        self._positions = tf.Variable(order, trainable=False)
        self._vectors = tf.Variable(vectors[order], trainable=False)
        self._bounds = tf.Variable(bounds, trainable=False)
        self._centres = tf.Variable(_centres(vectors, partition), trainable=False)

    def search(self, queries: tf.Tensor, count: tf.Tensor) -> Hits:
        best = tf.math.top_k(tf.matmul(queries, self._centres, transpose_b=True), self.probes).indices

        def search_one(inputs: tuple[tf.Tensor, tf.Tensor]) -> Hits:
            query, partitions = inputs
            starts, ends = tf.gather(self._bounds, partitions), tf.gather(self._bounds, partitions + 1)
            rows = tf.ragged.range(starts, ends).values
            scores = tf.linalg.matvec(tf.gather(self._vectors, rows), query)
            top = tf.math.top_k(scores, tf.minimum(count, tf.size(rows)))
            missing = [[0, count - tf.size(top.values)]]
            scores = tf.pad(top.values, missing, constant_values=float("nan"))
            return scores, tf.pad(tf.gather(rows, top.indices), missing)

        hits = tf.map_fn(search_one, (queries, best), fn_output_signature=(tf.float32, tf.int32))
        scores, rows = fill_short_rows(hits, queries, self._vectors, self.size, count)
        return scores, tf.gather(self._positions, rows)


def build_portable_index(truth: GroundTruth, settings: IndexSettings, seed: int) -> tuple[Index, IndexReport]:
    vectors, queries = truth.vectors, truth.queries
    if len(vectors) >= settings.exact_below:
        partition = _cluster(vectors, queries, round(2 * math.sqrt(len(vectors))), seed)
        ranking = np.argsort(-queries @ _centres(vectors, partition).T, axis=1)
        # A wanted item is found exactly when its partition is probed, so tuning needs no search.
        probes_needed = np.take_along_axis(np.argsort(ranking, axis=1), partition[truth.best], axis=1) + 1
        probes = fewest_sufficient(
            lambda probes: (probes_needed <= probes).mean(), ranking.shape[1], settings.recall
        )
        if probes and np.bincount(partition)[ranking[:, :probes]].sum(1).mean() < MAX_SEARCHED_SHARE * len(
            vectors
        ):
            index = PartitionedIndex(vectors, partition, probes)
            scores = traced(index.search)(queries, truth.count)[0].numpy()
            chosen = {"partitions": ranking.shape[1], "probes": probes}
            return index, truth.report("partitioned", chosen, scores)
    return ExactIndex(tf.Variable(vectors, trainable=False), len(vectors)), truth.report("exact", {}, None)


def _cluster(vectors: np.ndarray, queries: np.ndarray, partitions: int, seed: int) -> np.ndarray:
    """k-means, where distance is how differently real queries score two vectors. No partition is empty."""
    variances, directions = np.linalg.eigh(queries.T.astype(np.float64) @ queries / len(queries))
    # The floor keeps directions that this sample of queries happens to miss.
    points = vectors @ (directions * np.sqrt(variances + 1e-3 * variances.mean())).astype(np.float32)
    # Outlying vectors are the ones that are retrieved, so they are sampled more, and get finer partitions.
    offsets = points - points.mean(axis=0)
    draws = np.einsum("nd,nd->n", offsets, offsets) / np.random.default_rng(seed).exponential(
        size=len(points)
    )
    sample = points[np.argsort(-draws)[: SAMPLE_PER_PARTITION * partitions]]
    centres = sample[:partitions]
    for _ in range(ITERATIONS):
        centres = _centres(sample, _nearest(sample, centres))
    return _nearest(points, centres)


def _nearest(points: np.ndarray, centres: np.ndarray) -> np.ndarray:
    """Each point's partition, numbered without gaps."""
    half_norms = (centres**2).sum(axis=1) / 2
    blocks = np.array_split(points, -(-len(points) // 4096))
    nearest = np.concatenate([(block @ centres.T - half_norms).argmax(axis=1) for block in blocks])
    return np.unique(nearest, return_inverse=True)[1]


def _centres(vectors: np.ndarray, partition: np.ndarray) -> np.ndarray:
    shares = (1 / np.bincount(partition)).astype(np.float32)[partition]
    return scipy.sparse.csr_matrix((shares, (partition, np.arange(len(vectors))))) @ vectors
