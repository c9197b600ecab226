"""Retrieval, on the embeddings and states of the model that `whole` trained."""

import importlib.util
import math
import sys

import numpy as np
from harness import COMPARISON, DOCS, ITEMS, save
from whole import workdir_of

from topk_reinforce.evaluation.benchmark.comparison import compare_indexes
from topk_reinforce.evaluation.benchmark.indexes import BRUTE_FORCE, INDEXES, Built, Search
from topk_reinforce.evaluation.benchmark.workload import load_workload
from topk_reinforce.serving.indexes.tuning import GroundTruth

# isort: split
import tensorflow as tf

TARGET_RECALL = 0.95
WORKDIR = workdir_of(ITEMS)


def faiss_ivf(truth: GroundTruth) -> Built:
    """Faiss's nearest match to ScaNN: partitions, 4-bit codes, and exact rescoring."""
    import faiss

    padding = [(0, 0), (0, truth.vectors.shape[1] % 2)]
    vectors = np.pad(truth.vectors, padding)
    recipe = f"IVF{round(math.sqrt(len(vectors)))},PQ{vectors.shape[1] // 2}x4fs,RFlat"
    index = faiss.index_factory(vectors.shape[1], recipe, faiss.METRIC_INNER_PRODUCT)
    index.train(vectors)
    index.add(vectors)

    def search_with(probes: int, factor: int) -> Search:
        def search(query: tf.Tensor) -> np.ndarray:
            index.k_factor, faiss.extract_index_ivf(index).nprobe = factor, probes
            return index.search(np.pad(query.numpy(), padding), truth.count)[1]

        return search

    efforts = [(4, 4), (16, 8), (64, 8), (96, 8), (128, 8), (128, 16), (256, 16)]
    searches = {
        f"{probes} probes, {factor}× rescored": search_with(probes, factor) for probes, factor in efforts
    }
    return Built(searches, len(faiss.serialize_index(index)))


def main() -> None:
    if not WORKDIR.exists():
        sys.exit("Run the part `whole` first: it trains the model.")
    rivals = {"Faiss IVF-PQ": faiss_ivf} if importlib.util.find_spec("faiss") else {}
    comparison = compare_indexes(load_workload(str(WORKDIR)), INDEXES | rivals)
    comparison.plot().savefig(DOCS / "images/retrieval.png", dpi=110)

    def fastest(index: str) -> float:
        good = [
            point for point in comparison.points if point.index == index and point.recall >= TARGET_RECALL
        ]
        return max((point.queries_a_second for point in good), default=math.nan)

    speeds = {f"Retrieval, {index}": fastest(index) for index in ("ScaNN", "Portable")}
    brute = fastest(BRUTE_FORCE)
    rows = [
        [work, f"{ours:,.0f}/s", f"{brute:,.0f}/s", f"{ours / brute:.1f}× as fast"]
        for work, ours in speeds.items()
    ]
    save("retrieval", [COMPARISON, *rows], f"{comparison.title}:", comparison.table())


if __name__ == "__main__":
    main()
