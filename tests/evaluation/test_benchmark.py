import json

import h5py
import numpy as np
import pytest
from scipy.spatial.distance import cdist
from support import topk

from topk_reinforce.common.errors import InputError
from topk_reinforce.evaluation.benchmark.comparison import compare_indexes
from topk_reinforce.evaluation.benchmark.indexes import Built
from topk_reinforce.evaluation.benchmark.workload import load_workload

RANDOM = np.random.default_rng(0)
VECTORS = (
    3 * RANDOM.normal(size=(40, 8))[RANDOM.integers(40, size=3000)] + RANDOM.normal(size=(3000, 8))
).astype("f4")


def test_the_command_compares_four_indexes_and_plots_them(tmp_path):
    np.save(tmp_path / "vectors.npy", VECTORS)
    finished = topk("benchmark", "vectors.npy", "--top", 20, "--json", cwd=tmp_path)
    assert finished.returncode == 0, finished.stderr
    comparison = json.loads(finished.stdout)
    assert (comparison["items"], comparison["top"], comparison["queries"]) == (2700, 20, 150)
    recalls = {}
    for point in comparison["points"]:
        recalls.setdefault(point["index"], []).append(point["recall"])
        assert point["megabytes"] > 0
    assert list(recalls) == ["ScaNN", "Portable", "Brute force (TFRS)", "ScaNN layer (TFRS)"]
    assert recalls["Brute force (TFRS)"] == [1]
    for name in ("ScaNN", "Portable"):
        assert recalls[name][0] < 0.95 < recalls[name][-1]
    assert (tmp_path / "topk-benchmark/retrieval.png").read_bytes().startswith(b"\x89PNG")


def test_recall_counts_each_right_item_once(tmp_path):
    np.save(tmp_path / "vectors.npy", VECTORS)
    workload = load_workload(str(tmp_path / "vectors.npy"), count=4)

    def search(query):
        order = np.argsort(-workload.vectors @ query.numpy()[0])
        return [[order[0], order[0], -1, order[-1]]]

    (point,) = compare_indexes(workload, {"Sloppy": lambda _: Built({"": search}, 1)}).points
    assert point.recall == 0.25


@pytest.mark.parametrize(("distance", "metric"), [("angular", "cosine"), ("euclidean", "euclidean")])
def test_an_ann_benchmarks_file_keeps_its_ranking(tmp_path, distance, metric):
    with h5py.File(tmp_path / "set.hdf5", "w") as file:
        file["train"], file["test"], file.attrs["distance"] = VECTORS[20:], VECTORS[:20], distance
    workload = load_workload(str(tmp_path / "set.hdf5"))
    nearest = cdist(VECTORS[10:20], VECTORS[20:], metric).argmin(axis=1)
    np.testing.assert_array_equal((workload.queries @ workload.vectors.T).argmax(axis=1), nearest)


@pytest.mark.parametrize(
    ("vectors", "queries", "message"),
    [
        (VECTORS[:, 0], None, "must be a matrix"),
        (VECTORS[:50], None, "has 50 items"),
        (VECTORS * np.nan, None, "NaN"),
        (VECTORS.astype(object), None, "Cannot read"),
        (VECTORS, VECTORS[:5, :3], "of the vectors' 8 dimensions"),
    ],
)
def test_bad_vectors_are_refused(tmp_path, vectors, queries, message):
    np.save(tmp_path / "vectors.npy", vectors)
    np.save(tmp_path / "queries.npy", VECTORS if queries is None else queries)
    with pytest.raises(InputError, match=message):
        load_workload(str(tmp_path / "vectors.npy"), str(tmp_path / "queries.npy"))
