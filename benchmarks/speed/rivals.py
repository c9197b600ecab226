"""Indexes that are called directly, with no TensorFlow graph."""

import importlib.util
import math
from functools import partial

import numpy as np
import tensorflow as tf
from scann import scann_ops_pybind

from topk_reinforce.evaluation.benchmark.indexes import Builder, Built
from topk_reinforce.serving.indexes.tuning import GroundTruth

EFFORTS = [(2**power, factor) for power in range(3, 10) for factor in (2, 4, 8, 16, 32)]
LABEL = "{} probes, {}× rescored"


def scann_direct(truth: GroundTruth) -> Built:
    """As the product builds it."""
    vectors, count, partitions = truth.vectors, truth.count, round(math.sqrt(len(truth.vectors)))
    builder = scann_ops_pybind.builder(vectors, count, "dot_product")
    builder.tree(partitions, partitions, training_sample_size=100 * partitions, min_partition_size=10)
    builder.score_ah(2)
    searcher = builder.reorder(2 * count).build()

    def search(probes: int, factor: int, query: tf.Tensor) -> np.ndarray:
        return searcher.search(query.numpy()[0], count, factor * count, probes)[0]

    codes = len(vectors) * math.ceil(vectors.shape[1] / 4)
    return Built({LABEL.format(*each): partial(search, *each) for each in EFFORTS}, vectors.nbytes + codes)


def faiss_ivf(truth: GroundTruth) -> Built:
    """Faiss's nearest match to ScaNN: partitions, 4-bit codes, and exact rescoring.

    It partitions by Euclidean distance here, since its own inner product suits only vectors of one length.
    """
    import faiss

    padding = [(0, 0), (0, truth.vectors.shape[1] % 2)]
    vectors = np.pad(truth.vectors, padding)
    (size, width), partitions = vectors.shape, round(math.sqrt(len(vectors)))
    recipe = f"IVF{partitions},PQ{width // 2}x4fsr,RFlat"
    index = faiss.index_factory(width, recipe, faiss.METRIC_INNER_PRODUCT)
    lists, by_distance = faiss.extract_index_ivf(index), faiss.IndexFlatL2(width)
    by_product = lists.quantizer
    lists.quantizer, lists.cp.spherical = by_distance, False
    index.train(vectors[np.random.default_rng(0).permutation(size)[: 100 * partitions]])
    index.add(vectors)
    by_product.add(by_distance.reconstruct_n(0, partitions))
    lists.quantizer = by_product

    def search(probes: int, factor: int, query: tf.Tensor) -> np.ndarray:
        index.k_factor, lists.nprobe = factor, probes
        return index.search(np.pad(query.numpy(), padding), truth.count)[1]

    searches = {LABEL.format(*each): partial(search, *each) for each in EFFORTS}
    return Built(searches, len(faiss.serialize_index(index)))


RIVALS: dict[str, Builder] = {"ScaNN, direct": scann_direct}
if importlib.util.find_spec("faiss"):
    RIVALS["Faiss IVF-PQ"] = faiss_ivf
