"""Other indexes, and ScaNN's other options. They are called directly, with no TensorFlow graph."""

import importlib.util
import math
from functools import partial

import numpy as np
import tensorflow as tf
from scann import scann_ops_pybind

from topk_reinforce.evaluation.benchmark.indexes import Builder, Built, Search
from topk_reinforce.serving.indexes.tuning import GroundTruth

EFFORTS = [(2**power, factor) for power in range(3, 10) for factor in (2, 4, 8, 16, 32)]
LABEL = "{} probes, {}× rescored"


def scann_with(truth: GroundTruth, anisotropy: float = math.nan, **tree: float) -> Built:
    """As the product builds it, but for the options. `anisotropy` is a share of the median length."""
    vectors, count, partitions = truth.vectors, truth.count, round(math.sqrt(len(truth.vectors)))
    builder = scann_ops_pybind.builder(vectors, count, "dot_product")
    builder.tree(partitions, partitions, training_sample_size=100 * partitions, min_partition_size=10, **tree)
    builder.score_ah(2, anisotropy * float(np.median(np.linalg.norm(vectors, axis=1))))
    searcher = builder.reorder(2 * count).build()

    def search(probes: int, factor: int, query: tf.Tensor) -> np.ndarray:
        return searcher.search(query.numpy()[0], count, factor * count, probes)[0]

    codes = len(vectors) * math.ceil(vectors.shape[1] / 4) * (2 if tree else 1)
    return Built({LABEL.format(*each): partial(search, *each) for each in EFFORTS}, vectors.nbytes + codes)


def faiss_ivf(truth: GroundTruth, euclidean: bool) -> Built:
    """Faiss's nearest match to ScaNN: partitions, 4-bit codes, and exact rescoring.

    It partitions by inner product, which suits vectors of one length. ScaNN goes by Euclidean distance.
    """
    import faiss

    padding = [(0, 0), (0, truth.vectors.shape[1] % 2)]
    vectors = np.pad(truth.vectors, padding)
    (size, width), partitions = vectors.shape, round(math.sqrt(len(vectors)))
    recipe = f"IVF{partitions},PQ{width // 2}x4fs{'r' * euclidean},RFlat"
    index = faiss.index_factory(width, recipe, faiss.METRIC_INNER_PRODUCT)
    lists, by_distance = faiss.extract_index_ivf(index), faiss.IndexFlatL2(width)
    by_product = lists.quantizer
    if euclidean:
        lists.quantizer, lists.cp.spherical = by_distance, False
    index.train(vectors[np.random.default_rng(0).permutation(size)[: 100 * partitions]])
    index.add(vectors)
    if euclidean:
        by_product.add(by_distance.reconstruct_n(0, partitions))
        lists.quantizer = by_product

    def search(probes: int, factor: int, query: tf.Tensor) -> np.ndarray:
        index.k_factor, lists.nprobe = factor, probes
        return index.search(np.pad(query.numpy(), padding), truth.count)[1]

    searches = {LABEL.format(*each): partial(search, *each) for each in EFFORTS}
    return Built(searches, len(faiss.serialize_index(index)))


def faiss_hnsw(truth: GroundTruth, euclidean: bool) -> Built:
    """With one more entry that gives all vectors one length, the nearest have the largest inner products."""
    import faiss

    vectors, squares = truth.vectors, np.square(truth.vectors).sum(axis=1)
    if euclidean:
        vectors = np.column_stack([vectors, np.sqrt(squares.max() - squares)])
    metric = faiss.METRIC_L2 if euclidean else faiss.METRIC_INNER_PRODUCT
    index = faiss.index_factory(vectors.shape[1], "HNSW32", metric)
    index.add(vectors)

    def search(breadth: int, query: tf.Tensor) -> np.ndarray:
        index.hnsw.efSearch = breadth
        return index.search(np.pad(query.numpy(), [(0, 0), (0, int(euclidean))]), truth.count)[1]

    breadths = [truth.count * 2**power for power in range(-1, 6)]
    searches: dict[str, Search] = {f"breadth {each:,.0f}": partial(search, int(each)) for each in breadths}
    return Built(searches, len(faiss.serialize_index(index)))


RIVALS: dict[str, Builder] = {
    "ScaNN, direct": scann_with,
    "ScaNN, anisotropic": partial(scann_with, anisotropy=0.2),
    "ScaNN, spilling": partial(scann_with, soar_lambda=1.5, overretrieve_factor=2.0),
}
if importlib.util.find_spec("faiss"):
    RIVALS |= {
        "Faiss IVF-PQ": partial(faiss_ivf, euclidean=False),
        "Faiss IVF-PQ, Euclidean": partial(faiss_ivf, euclidean=True),
        "Faiss HNSW": partial(faiss_hnsw, euclidean=False),
        "Faiss HNSW, Euclidean": partial(faiss_hnsw, euclidean=True),
    }
