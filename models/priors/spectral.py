"""Item vectors from a truncated SVD of who was shown what.

A recommender that knows something of tastes shows like items to the same people, and impressions far
outnumber clicks. No reward enters, so the vectors cannot leak the answers that they then help to predict.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse

from .impressions import Sample

MAX_DIMENSIONS = 32
OVERSAMPLING, ITERATIONS = 8, 6
# Impressions' worth of doubt in a user's or an item's total, and users' worth in an item's direction.
PRIOR_IMPRESSIONS, PRIOR_USERS = 5, 3


class Spectrum(NamedTuple):
    vectors: np.ndarray
    """[items, dimensions] Of length 1, or less where few users saw the item."""
    factors: np.ndarray
    audience: np.ndarray


class Earlier(NamedTuple):
    """Impressions that are no longer at hand. Their factors stand in for their users (Brand, 2006)."""

    factors: np.ndarray
    audience: np.ndarray
    impressions: np.ndarray


def spectrum_of(sample: Sample, items: int, width: int, earlier: Earlier | None = None) -> Spectrum | None:
    """None if the logs are too few."""
    earlier = earlier or Earlier(np.zeros((items, 0), np.float32), np.zeros(items), np.zeros(items))
    # What we showed only echoes the vectors that we had. What was liked of it still tells of the user.
    picked, liked = (_by_user(sample, rows, items) for rows in (~sample.is_own, sample.is_own & sample.gains))
    counts = picked + liked
    # A user who was shown one item says nothing of which are alike.
    counts, picked = (each[counts.getnnz(axis=1) > 1] for each in (counts, picked))
    audience = picked.getnnz(axis=0) + earlier.audience
    users = counts.shape[0] + 2 * earlier.factors.shape[1]
    dimensions = min(MAX_DIMENSIONS, width // 2, min(users, np.count_nonzero(audience)) // 2 - 1)
    if dimensions < 1:
        return None
    by_user = scipy.sparse.diags(np.ravel(counts.sum(1) + PRIOR_IMPRESSIONS) ** -0.5)
    by_item = ((np.ravel(counts.sum(0)) + earlier.impressions + PRIOR_IMPRESSIONS) ** -0.5).astype(np.float32)
    matrix, of_picked = (
        (by_user @ each.sqrt() @ scipy.sparse.diags(by_item)).astype(np.float32) for each in (counts, picked)
    )
    known = earlier.factors * by_item[:, None]
    variances, directions = _leading(matrix, known, dimensions + 2)
    if liked.nnz:
        # The likes place the users, and the picks alone then place the items, so no reward leaks.
        directions = (of_picked.T @ (matrix @ directions) + known @ (known.T @ directions)) / (
            variances + 1e-12
        )
    factors = (directions * np.sqrt(variances) / by_item[:, None]).astype(np.float32)
    # The first direction is popularity. The last stands for noise, whose variance is taken off the others.
    signal = np.maximum(variances[1:-1] - variances[-1], 0)
    vectors = directions[:, 1:-1] * (signal / np.sqrt(variances[1:-1] + 1e-12))
    lengths = np.linalg.norm(vectors, axis=1) + 1e-12
    reliability = signal @ (signal / (variances[1:-1] + 1e-12)) / (signal.sum() + 1e-12)
    vectors *= (np.sqrt(reliability * audience / (audience + PRIOR_USERS)) / lengths)[:, None]
    return Spectrum(vectors.astype(np.float32), factors, audience.astype(np.float32))


def _by_user(sample: Sample, rows: np.ndarray, items: int) -> scipy.sparse.csr_matrix:
    cells = sample.users[rows], sample.items[rows]
    return scipy.sparse.csr_matrix((np.ones(len(cells[0]), np.float32), cells), (sample.users[-1] + 1, items))


def _leading(matrix: scipy.sparse.csr_matrix, factors: np.ndarray, count: int) -> tuple[np.ndarray, ...]:
    """The largest eigenvalues of MᵀM + FFᵀ, and their vectors, by seeded subspace iteration."""
    columns = min(count + OVERSAMPLING, matrix.shape[0] + factors.shape[1], matrix.shape[1])
    basis = np.random.default_rng(0).standard_normal((matrix.shape[1], columns), np.float32)
    for _ in range(ITERATIONS):
        product = matrix.T @ (matrix @ basis) + factors @ (factors.T @ basis)
        basis = scipy.linalg.qr(product, mode="economic", check_finite=False)[0]
    projected = np.vstack([matrix @ basis, factors.T @ basis])
    variances, rotation = np.linalg.eigh((projected.T @ projected).astype(np.float64))
    return variances[::-1][:count].clip(min=0), basis @ rotation[:, ::-1][:, :count].astype(np.float32)
