"""The indexes to compare. Each is called as it is served: one query at a time, through a TensorFlow graph."""

import tempfile
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import tensorflow as tf
import tensorflow_recommenders as tfrs

from ...models.tracing import traced
from ...serving.indexes.index import ApproximateIndex, Index
from ...serving.indexes.partitioned_index import build_portable_index
from ...serving.indexes.report import IndexReport
from ...serving.indexes.scann_index import build_scann_index
from ...serving.indexes.tuning import GroundTruth
from ...serving.settings import IndexSettings

# Multiples of the tuned number of probes.
EFFORTS = (0.125, 0.25, 0.5, 1, 1.25, 2, 4)
ALWAYS_APPROXIMATE = IndexSettings().model_copy(update={"exact_below": 0})
BRUTE_FORCE = "Brute force (TFRS)"

Search = Callable[[tf.Tensor], object]
"""From a query [1, dimensions] to the positions [1, count] of its best vectors."""


@dataclass(frozen=True)
class Built:
    searches: dict[str, Search]
    """By a label for the effort."""
    size: int
    """The bytes of the arrays that it keeps."""


Builder = Callable[[GroundTruth], Built]


def scann(truth: GroundTruth) -> Built:
    with tempfile.TemporaryDirectory() as folder:
        return _ours(*build_scann_index(truth, ALWAYS_APPROXIMATE, Path(folder)), truth)


def portable(truth: GroundTruth) -> Built:
    return _ours(*build_portable_index(truth, ALWAYS_APPROXIMATE), truth)


def brute_force(truth: GroundTruth) -> Built:
    layer = tfrs.layers.factorized_top_k.BruteForce(k=truth.count).index(tf.constant(truth.vectors))
    return Built({"exact": _graph(lambda query: layer(query)[1], truth)}, _bytes_of(layer.variables))


def default_scann(truth: GroundTruth) -> Built:
    layer = tfrs.layers.factorized_top_k.ScaNN(k=truth.count).index(tf.constant(truth.vectors))
    return Built({"defaults": _graph(lambda query: layer(query)[1], truth)}, _bytes_of(layer.variables))


INDEXES: dict[str, Builder] = {
    "ScaNN": scann,
    "Portable": portable,
    BRUTE_FORCE: brute_force,
    "ScaNN layer (TFRS)": default_scann,
}


def _ours(index: Index, report: IndexReport, truth: GroundTruth) -> Built:
    def search() -> Search:
        return _graph(lambda query: index.search(query, tf.constant(truth.count))[1], truth)

    if not isinstance(index, ApproximateIndex):
        return Built({"exact": search()}, _bytes_of(index.variables))
    tuned, searches = report.settings["probes"], {}
    for probes in sorted(
        {min(int(np.ceil(effort * tuned)), report.settings["partitions"]) for effort in EFFORTS}
    ):
        index.probes = probes
        searches[f"{probes} probes" + ", tuned" * (probes == tuned)] = search()
    return Built(searches, _bytes_of(index.variables))


def _graph(search: Search, truth: GroundTruth) -> Search:
    return traced(search, [tf.TensorSpec([1, truth.vectors.shape[1]])]).get_concrete_function()


def _bytes_of(variables: Sequence[tf.Variable]) -> int:
    return sum(
        int(tf.reduce_sum(tf.strings.length(each))) if each.dtype == tf.string else each.numpy().nbytes
        for each in variables
    )
