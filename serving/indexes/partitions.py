"""Groups the vectors that real queries score alike."""

import math
from dataclasses import dataclass

import numpy as np
import scipy.sparse

ITERATIONS = 8
SAMPLE_PER_PARTITION = 64


@dataclass(frozen=True)
class Partitions:
    of_vector: np.ndarray
    centres: np.ndarray

    @classmethod
    def learn(cls, vectors: np.ndarray, queries: np.ndarray, seed: int) -> "Partitions":
        return cls.of(vectors, _cluster(vectors, queries, round(2 * math.sqrt(len(vectors))), seed))

    @classmethod
    def of(cls, vectors: np.ndarray, of_vector: np.ndarray) -> "Partitions":
        return cls(of_vector, _centres(vectors, of_vector))

    @property
    def order(self) -> np.ndarray:
        """It puts each partition's vectors together, so that searching one reads memory in order."""
        return np.argsort(self.of_vector, kind="stable").astype(np.int32)

    @property
    def bounds(self) -> np.ndarray:
        """Where each partition starts in that order, and where the last ends."""
        return np.append(0, np.cumsum(np.bincount(self.of_vector))).astype(np.int32)

    def ranking(self, queries: np.ndarray) -> np.ndarray:
        """[queries, partitions] Best first."""
        return np.argsort(-queries @ self.centres.T, axis=1)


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
