"""The ScaNN index. It is built once as a standalone index, whose files also fill the SavedModel's op."""

import math
from functools import partial
from pathlib import Path

import numpy as np
import tensorflow as tf
from scann import scann_ops_pybind
from scann.proto import scann_pb2
from scann.scann_ops.py import scann_ops

from ..settings import IndexSettings
from .index import ApproximateIndex, ExactIndex, Hits, Index, padded, take
from .report import IndexReport
from .tuning import GroundTruth, fewest_sufficient

REORDER_FACTORS = (2, 4, 8, 16, 32)
# Roughly how many quantised vectors ScaNN scores in the time that it rescores one exactly.
REORDER_COST = 20


class ScannIndex(ApproximateIndex):
    narrowest_share = 0.25

    def __init__(self, folder: Path, vectors: tf.Tensor, tuned: dict[str, int], tuned_count: int) -> None:
        super().__init__(len(vectors), tuned["partitions"], tuned["probes"], tuned_count)
        self._reorder_factor = tuned["reorder_factor"]
        self._state = scann_ops.ScannState([*_state_tensors(folder), vectors])

    def search(self, queries: tf.Tensor, count: tf.Tensor) -> Hits:
        searcher = scann_ops.searcher_from_module(self._state)
        found = searcher.search_batched(queries, count, count * self._reorder_factor, self._probes_for(count))
        hits = tf.ensure_shape(found.distances, [None, None]), tf.ensure_shape(found.indices, [None, None])
        return padded(hits, count, 0)

    def search_one(self, query: tf.Tensor, count: tf.Tensor) -> Hits:
        searcher = scann_ops.searcher_from_module(self._state)
        found = searcher.search(query, count, count * self._reorder_factor, self._probes_for(count))
        return tf.reshape(found.distance, [-1]), tf.reshape(found.index, [-1])

    def vectors_at(self, positions: tf.Tensor) -> tf.Tensor:
        return take(self._state.dataset, positions)


def build_scann_index(truth: GroundTruth, settings: IndexSettings, folder: Path) -> tuple[Index, IndexReport]:
    """Also leaves the standalone index in `folder`. Exact search needs no op of ScaNN's."""
    vectors = truth.vectors
    tuned = _tuned_tree(truth, settings.recall) if len(vectors) >= settings.exact_below else None
    searcher, report = tuned or (
        scann_ops_pybind.builder(vectors, truth.count, "dot_product").score_brute_force().build(),
        truth.report("exact", {}, None),
    )
    folder.mkdir(parents=True, exist_ok=True)
    searcher.serialize(str(folder))
    del searcher, tuned  # It holds a copy of the vectors.
    # This file holds absolute paths, which a push would break. ScaNN writes it again on loading.
    (folder / "scann_assets.pbtxt").unlink()
    if report.kind == "exact":
        return ExactIndex(tf.Variable(truth.table, trainable=False), len(vectors)), report
    config = scann_pb2.ScannConfig.FromString((folder / "scann_config.pb").read_bytes())
    config.partitioning.query_spilling.max_spill_centers = report.settings["probes"]
    config.exact_reordering.approx_num_neighbors = report.settings["reorder_factor"] * truth.count
    (folder / "scann_config.pb").write_bytes(config.SerializeToString())
    return ScannIndex(folder, truth.table, report.settings, truth.count), report


def _tuned_tree(
    truth: GroundTruth, target: float
) -> tuple[scann_ops_pybind.ScannSearcher, IndexReport] | None:
    """None if quantised search cannot reach the target recall."""
    size, count = len(truth.vectors), truth.count
    partitions = round(math.sqrt(size))
    builder = scann_ops_pybind.builder(truth.vectors, count, "dot_product")
    builder.tree(
        partitions, partitions, training_sample_size=min(size, 100 * partitions), min_partition_size=10
    )
    # ScaNN's anisotropic threshold assumes unit vectors, and these have any length.
    searcher = builder.score_ah(min(2, truth.vectors.shape[1])).reorder(2 * count).build()

    def scores(probes: int, factor: int) -> np.ndarray:
        return searcher.search_batched(truth.queries, count, factor * count, probes)[1]

    def recall(factor: int, probes: int) -> float:
        return truth.sure_recall(scores(probes, factor))

    best: tuple[float, int, int] | None = None
    for factor in REORDER_FACTORS:
        if best and best[0] <= REORDER_COST * factor * count:
            break
        probes = fewest_sufficient(partial(recall, factor), partitions, target)
        if probes:
            option = (probes * size / partitions + REORDER_COST * factor * count, probes, factor)
            best = min(best or option, option)
    if not best:
        return None
    _, probes, factor = best
    chosen = {"partitions": partitions, "probes": probes, "reorder_factor": factor}
    return searcher, truth.report("scann", chosen, scores(probes, factor))


def _state_tensors(folder: Path) -> list[tf.Tensor]:
    """In the order of ScannState, up to the vectors. The op reads a scalar as an absent part."""

    def proto(name: str) -> tf.Tensor:
        path = folder / f"{name}.pb"
        return tf.constant([path.read_bytes()] if path.exists() else b"")

    def array(name: str, dtype: tf.DType) -> tf.Tensor:
        path = folder / f"{name}.npy"
        return tf.constant(np.load(path) if path.exists() else 0, dtype)

    return [
        proto("scann_config"),
        proto("serialized_partitioner"),
        array("datapoint_to_token", tf.int32),
        proto("ah_codebook"),
        array("hashed_dataset", tf.uint8),
        array("int8_dataset", tf.int8),
        array("int8_multipliers", tf.float32),
        array("dp_norms", tf.float32),
    ]
