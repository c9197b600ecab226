"""An approximate index in stock TensorFlow ops: score the partitions' centres, then search the best."""

import numpy as np
import tensorflow as tf

from ...models.segments import ranges
from ...models.tracing import traced
from ..settings import IndexSettings
from .index import ApproximateIndex, ExactIndex, Hits, Index, best_of, padded, take
from .partitions import Partitions
from .report import IndexReport
from .tuning import GroundTruth, fewest_sufficient, surely_reached

# Gathering rows costs more than one product over all of them, so past this share exact search is cheaper.
MAX_SEARCHED_SHARE = 0.3


class PartitionedIndex(ApproximateIndex):
    # A scan of the matching items opens the same partitions, and scores fewer items in them.
    narrowest_share = 1.0

    def __init__(self, vectors: tf.Tensor, partitions: Partitions, probes: int, tuned_count: int) -> None:
        super().__init__(len(vectors), len(partitions.centres), probes, tuned_count)
        order = partitions.order
        self._positions, self._places, self._vectors, self._bounds, self._centres = (
            tf.Variable(values, trainable=False)
            for values in (
                order,
                np.argsort(order).astype(np.int32),
                vectors if (np.diff(order) == 1).all() else tf.gather(vectors, order),
                partitions.bounds,
                partitions.centres,
            )
        )

    def search(self, queries: tf.Tensor, count: tf.Tensor) -> Hits:
        return tf.map_fn(
            lambda query: padded(self.search_one(query, count), count, 0),
            queries,
            fn_output_signature=(tf.float32, tf.int32),
        )

    def search_one(self, query: tf.Tensor, count: tf.Tensor) -> Hits:
        best = tf.math.top_k(tf.linalg.matvec(self._centres, query), self._probes_for(count)).indices
        _, places = ranges(take(self._bounds, best), take(self._bounds, best + 1))
        scores, places = best_of(tf.linalg.matvec(take(self._vectors, places), query), places, count)
        return scores, take(self._positions, places)

    def vectors_at(self, positions: tf.Tensor) -> tf.Tensor:
        return take(self._vectors, take(self._places, positions))


def build_portable_index(
    truth: GroundTruth, settings: IndexSettings, partitions: Partitions | None = None
) -> tuple[Index, IndexReport]:
    vectors, queries = truth.vectors, truth.queries
    if len(vectors) >= settings.exact_below:
        partitions = partitions or Partitions.learn(vectors, queries, seed=0)
        ranking = partitions.ranking(queries)
        # A wanted item is found exactly when its partition is probed, so tuning needs no search.
        needed = np.take_along_axis(np.argsort(ranking, axis=1), partitions.of_vector[truth.best], axis=1) + 1
        probes = fewest_sufficient(
            lambda probes: surely_reached((needed <= probes).mean(axis=1)), ranking.shape[1], settings.recall
        )
        searched = np.diff(partitions.bounds)[ranking[:, :probes]].sum(axis=1).mean()
        if probes and searched < MAX_SEARCHED_SHARE * len(vectors):
            index = PartitionedIndex(truth.table, partitions, probes, truth.count)
            scores = traced(index.search)(queries, truth.count)[0].numpy()
            chosen = {"partitions": ranking.shape[1], "probes": probes}
            return index, truth.report("partitioned", chosen, scores)
    return ExactIndex(tf.Variable(truth.table, trainable=False), len(vectors)), truth.report(
        "exact", {}, None
    )
