"""Item vectors from a truncated SVD of who was shown what.

A recommender that knows something of tastes shows like items to the same people, and impressions far
outnumber clicks. No reward enters, so the vectors cannot leak the answers that they then help to predict.
"""

import numpy as np
import scipy.linalg
import scipy.sparse

from .impressions import Sample

MAX_DIMENSIONS = 32
OVERSAMPLING, ITERATIONS = 8, 6
# Impressions' worth of doubt in a user's or an item's total, and users' worth in an item's direction.
PRIOR_IMPRESSIONS, PRIOR_USERS = 5, 3


def spectral_vectors(sample: Sample, items: int, width: int) -> np.ndarray | None:
    """[items, dimensions] Of length 1, or less where few users saw the item. None if the logs are too few."""
    counts = scipy.sparse.csr_matrix(
        (np.ones(len(sample.items), np.float32), (sample.users, sample.items)), (sample.users[-1] + 1, items)
    )
    # A user who was shown one item says nothing of which are alike.
    counts = counts[counts.getnnz(axis=1) > 1]
    audience = counts.getnnz(axis=0)
    dimensions = min(MAX_DIMENSIONS, width // 2, min(counts.shape[0], np.count_nonzero(audience)) // 2 - 1)
    if dimensions < 1:
        return None
    by_user, by_item = (
        scipy.sparse.diags(np.ravel(counts.sum(axis) + PRIOR_IMPRESSIONS) ** -0.5) for axis in (1, 0)
    )
    variances, directions = _leading((by_user @ counts.sqrt() @ by_item).astype(np.float32), dimensions + 2)
    # The first direction is popularity. The last stands for noise, whose variance is taken off the others.
    signal = np.maximum(variances[1:-1] - variances[-1], 0)
    vectors = directions[:, 1:-1] * (signal / np.sqrt(variances[1:-1] + 1e-12))
    lengths = np.linalg.norm(vectors, axis=1) + 1e-12
    reliability = signal @ (signal / (variances[1:-1] + 1e-12)) / (signal.sum() + 1e-12)
    return (vectors * (np.sqrt(reliability * audience / (audience + PRIOR_USERS)) / lengths)[:, None]).astype(
        np.float32
    )


def _leading(matrix: scipy.sparse.csr_matrix, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The largest squared singular values, and the right vectors, by seeded subspace iteration."""
    columns = min(count + OVERSAMPLING, *matrix.shape)
    basis = np.random.default_rng(0).standard_normal((matrix.shape[1], columns), np.float32)
    for _ in range(ITERATIONS):
        basis = scipy.linalg.qr(matrix.T @ (matrix @ basis), mode="economic", check_finite=False)[0]
    projected = matrix @ basis
    variances, rotation = np.linalg.eigh((projected.T @ projected).astype(np.float64))
    return variances[::-1][:count].clip(min=0), basis @ rotation[:, ::-1][:, :count].astype(np.float32)
