"""Groups the vectors that real queries score alike."""

import math
from dataclasses import dataclass

import numpy as np
import scipy.sparse

from ...models.blocks import row_blocks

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
    metric = (directions * np.sqrt(variances + 1e-3 * variances.mean())).astype(np.float32)
    # Outlying vectors are the ones that are retrieved, so they are sampled more, and get finer partitions.
    mean = vectors.mean(axis=0, dtype=np.float64).astype(np.float32)
    offsets = [np.square((vectors[rows] - mean) @ metric).sum(axis=1) for rows in row_blocks(len(vectors))]
    draws = np.concatenate(offsets) / np.random.default_rng(seed).exponential(size=len(vectors))
    sample = vectors[np.argsort(-draws)[: SAMPLE_PER_PARTITION * partitions]]
    centres = sample[:partitions]
    for _ in range(ITERATIONS):
        centres = _centres(sample, _nearest(sample, centres, metric))
    return _nearest(vectors, centres, metric)


def _nearest(vectors: np.ndarray, centres: np.ndarray, metric: np.ndarray) -> np.ndarray:
    """Each vector's partition, numbered without gaps."""
    points = centres @ metric
    # The last row takes off half the squared length, which saves a pass over the scores.
    weights = np.vstack([metric @ points.T, -np.square(points).sum(axis=1) / 2])
    blocks = np.array_split(vectors, -(-len(vectors) // 1024))
    nearest = [
        (np.pad(block, [(0, 0), (0, 1)], constant_values=1) @ weights).argmax(axis=1) for block in blocks
    ]
    return np.unique(np.concatenate(nearest), return_inverse=True)[1]


def _centres(vectors: np.ndarray, partition: np.ndarray) -> np.ndarray:
    shares = (1 / np.bincount(partition)).astype(np.float32)[partition]
    return scipy.sparse.csr_matrix((shares, (partition, np.arange(len(vectors))))) @ vectors
