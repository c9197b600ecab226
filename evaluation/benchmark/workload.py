"""The vectors and queries to benchmark on, from a model, a .npy file or an ann-benchmarks file."""

from dataclasses import dataclass

import h5py
import numpy as np

from ...common.errors import InputError
from ...models.checkpoint import Checkpoint
from ...serving.indexes.tuning import TUNING_QUERIES
from ...serving.releases.base_path import find_version
from ...serving.releases.checksums import local_version
from ...serving.releases.loading import blaming_damage, read_manifest, read_queries
from ...serving.releases.manifest import CHECKPOINT, QUERIES

MIN_VECTORS = 1000
DEFAULT_COUNT = 200


@dataclass(frozen=True)
class Workload:
    """Top-`count` search by inner product. Indexes are tuned on some queries, and measured on the others."""

    vectors: np.ndarray
    tuning_queries: np.ndarray
    queries: np.ndarray
    count: int


def load_workload(source: str, queries_path: str | None = None, count: int | None = None) -> Workload:
    usual_count, own_queries = DEFAULT_COUNT, None
    if source.lower().endswith((".hdf5", ".h5")):
        if queries_path:
            raise InputError(f"{source} has queries of its own, in `test`. Leave out --queries.")
        vectors, own_queries = _read_hdf5(source)
    elif source.lower().endswith(".npy"):
        vectors = _read_npy(source)
    else:
        folder, usual_count = find_version(source), read_manifest(source).serving.candidates
        with local_version(folder, only=(CHECKPOINT, QUERIES)) as copy, blaming_damage(folder):
            own_queries = read_queries(copy)
            vectors = Checkpoint.load(f"{copy}/{CHECKPOINT}").model.policy.vectors.numpy()
    if len(vectors) < MIN_VECTORS:
        raise InputError(
            f"{source} has {len(vectors):,} items. Below {MIN_VECTORS:,}, exact search is always the one to "
            "use, so benchmark a larger catalogue."
        )

    queries = _read_npy(queries_path) if queries_path else own_queries
    if queries is None:
        held_out = np.random.default_rng(0).permutation(len(vectors))[
            : min(2 * TUNING_QUERIES, len(vectors) // 10)
        ]
        vectors, queries = np.delete(vectors, held_out, axis=0), vectors[held_out]
    if queries.shape[1] != vectors.shape[1] or len(queries) < 2:
        raise InputError(
            f"The queries are {len(queries):,} × {queries.shape[1]}. Give at least two, of the vectors' "
            f"{vectors.shape[1]} dimensions."
        )
    if (count := count or usual_count) > len(vectors):
        raise InputError(
            f"There are {len(vectors):,} items, so the top {count:,} is all of them. Lower --top."
        )
    half = min(len(queries) // 2, TUNING_QUERIES)
    return Workload(vectors, queries[:half], queries[half : half + TUNING_QUERIES], count)


def _read_npy(path: str) -> np.ndarray:
    try:
        return _matrix(np.load(path, allow_pickle=False), path)
    except InputError:
        raise
    except (OSError, ValueError, EOFError) as error:
        raise InputError(f"Cannot read {path}: {error}. Save an array of numbers with numpy.save.") from None


def _read_hdf5(path: str) -> tuple[np.ndarray, np.ndarray]:
    """Each distance becomes an inner product that ranks the same."""
    try:
        with h5py.File(path, "r") as file:
            vectors, queries = (_matrix(file[name][()], f"`{name}` in {path}") for name in ("train", "test"))
            distance = file.attrs.get("distance", "dot")
    except (OSError, KeyError) as error:
        raise InputError(f"Cannot read {path}: {error}. It needs the data sets `train` and `test`.") from None
    distance = distance.decode() if isinstance(distance, bytes) else distance
    if distance == "angular":
        return vectors / np.maximum(np.linalg.norm(vectors, axis=1, keepdims=True), 1e-30), queries
    if distance == "euclidean":
        halves = -(vectors**2).sum(axis=1, keepdims=True) / 2
        return np.hstack([vectors, halves]), np.pad(queries, [(0, 0), (0, 1)], constant_values=1)
    if distance not in ("dot", "ip"):
        raise InputError(f"{path} is for the {distance} distance. Use one for angular, euclidean or dot.")
    return vectors, queries


def _matrix(values: object, name: str) -> np.ndarray:
    if (
        not isinstance(values, np.ndarray)
        or values.ndim != 2
        or not values.size
        or values.dtype.kind not in "fiu"
    ):
        raise InputError(f"{name} must be a matrix of numbers, with one row for each vector.")
    matrix = np.ascontiguousarray(values, np.float32)
    if not np.isfinite(matrix).all():
        raise InputError(f"{name} holds NaN or infinite values. Remove those rows.")
    return matrix
