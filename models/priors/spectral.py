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
MAX_EXTRAPOLATION = 8


class Spectrum(NamedTuple):
    vectors: np.ndarray
    """[items, dimensions] Of length 1, or less where few users saw the item."""
    factors: np.ndarray
    """Their products approximate how often two items were shown to the same user."""
    audience: np.ndarray

    def earlier(self, shares: np.ndarray, impressions: np.ndarray, per_user: float) -> "Earlier":
        """What is left of it, when only these `shares` of each item's impressions are not at hand."""
        factors = self.factors * np.sqrt(shares)[:, None]
        return Earlier(factors, self.audience * shares, impressions, per_user if shares.any() else 0.0)


class Earlier(NamedTuple):
    """Impressions that are no longer at hand. Their factors stand in for their users (Brand, 2006)."""

    factors: np.ndarray
    audience: np.ndarray
    impressions: np.ndarray
    per_user: float
    """A user's usual impressions. One of whom few are at hand must not pass for a narrow clique."""


def spectrum_of(sample: Sample, items: int, width: int, earlier: Earlier | None = None) -> Spectrum | None:
    """None if the logs are too few."""
    earlier = earlier or Earlier(np.zeros((items, 0), np.float32), np.zeros(items), np.zeros(items), 0)
    # What we showed only echoes the vectors that we had.
    picked = _cells(sample.users[~sample.is_own], sample.items[~sample.is_own], (sample.users[-1] + 1, items))
    # What a user liked still tells of them, though it was our pick or its row is no longer at hand.
    liked = _cells(*sample.likes(), picked.shape).sign() if earlier.factors.size else 0 * picked
    liked -= liked.multiply(picked.sign())
    counts = picked + liked
    # A user who was shown one item says nothing of which are alike.
    counts, picked = (each[counts.getnnz(axis=1) > 1] for each in (counts, picked))
    audience = picked.getnnz(axis=0) + earlier.audience
    users = counts.shape[0] + 2 * earlier.factors.shape[1]
    dimensions = min(MAX_DIMENSIONS, width // 2, min(users, np.count_nonzero(audience)) // 2 - 1)
    if dimensions < 1:
        return None
    at_hand = np.ravel(counts.sum(1)) + PRIOR_IMPRESSIONS
    by_user = scipy.sparse.diags(np.maximum(at_hand, earlier.per_user) ** -0.5)
    by_item = ((np.ravel(counts.sum(0)) + earlier.impressions + PRIOR_IMPRESSIONS) ** -0.5).astype(np.float32)
    matrix, of_picked = (
        (by_user @ each.sqrt() @ scipy.sparse.diags(by_item)).astype(np.float32) for each in (counts, picked)
    )
    known = earlier.factors * by_item[:, None]
    variances, directions = _leading(matrix, known, dimensions + 2)
    if liked.count_nonzero():
        # The likes place the users, and the picks alone then place the items, so no reward leaks.
        tastes = (matrix @ directions) * np.clip(earlier.per_user / at_hand, 1, MAX_EXTRAPOLATION)[:, None]
        directions = (of_picked.T @ tastes + known @ (known.T @ directions)) / (variances + 1e-12)
    factors = (directions * np.sqrt(variances) / by_item[:, None]).astype(np.float32)
    # The first direction is popularity. The last stands for noise, whose variance is taken off the others.
    signal = np.maximum(variances[1:-1] - variances[-1], 0)
    vectors = directions[:, 1:-1] * (signal / np.sqrt(variances[1:-1] + 1e-12))
    lengths = np.linalg.norm(vectors, axis=1) + 1e-12
    reliability = signal @ (signal / (variances[1:-1] + 1e-12)) / (signal.sum() + 1e-12)
    vectors *= (np.sqrt(reliability * audience / (audience + PRIOR_USERS)) / lengths)[:, None]
    return Spectrum(vectors.astype(np.float32), factors, audience.astype(np.float32))


def _cells(users: np.ndarray, items: np.ndarray, shape: tuple[int, int]) -> scipy.sparse.csr_matrix:
    return scipy.sparse.csr_matrix((np.ones(len(users), np.float32), (users, items)), shape)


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
