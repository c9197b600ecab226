"""How surely impressions place each item, and a place from its features for the rest (Gantner et al., 2010).

The features' embeddings learn only what the spectral vectors leave unexplained. That is too little for a new
item, which has no spectral vector, so it borrows that of the items that are like it.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse

from ..data.features import ItemFeatures

MAX_FITTED_ITEMS = 100_000
# In items. Held-out ones choose, on the leading directions, so that useless features add next to nothing.
PENALTIES, HELD_OUT_SHARE, LEADING = (1.0, 4.0, 16.0, 64.0, 256.0), 0.2, 8
ITERATIONS = 20


def placed_shares(vectors: np.ndarray) -> np.ndarray:
    """From 0, for an item that has no spectral vector, to 1 for one whose vector is as sure as most."""
    lengths = np.sqrt(np.einsum("nd,nd->n", vectors, vectors))
    return np.minimum(lengths * lengths.sum() / (lengths @ lengths + 1e-9), 1).astype(np.float32)


def predicted_by_features(vectors: np.ndarray, placed: np.ndarray, features: ItemFeatures) -> np.ndarray:
    """By a ridge regression, in which each item counts as far as it is `placed`."""
    shape = len(vectors), len(features.names) - features.vectors.shape[1]
    tokens = scipy.sparse.csr_matrix((features.shares, features.tokens, features.offsets), shape, np.float32)
    design = _Design(tokens, features.vectors)
    rows = np.random.default_rng(0).permutation(np.flatnonzero(placed))[:MAX_FITTED_ITEMS]
    held, kept = np.split(rows, [int(HELD_OUT_SHARE * len(rows))])
    # A vector is already shortened by its share, so its prediction is too.
    of_held, of_kept = design.of(held, placed[held]), design.of(kept, placed[kept])

    def error(penalty: float) -> float:
        predicted = of_held.predict(of_kept.fit(vectors[kept, :LEADING], penalty))
        return np.square(predicted - vectors[held, :LEADING]).sum()

    weights = design.of(rows, placed[rows]).fit(vectors[rows], min(PENALTIES, key=error))
    return design.predict(weights)


def predicted_ratios(ratios: np.ndarray, shares: np.ndarray, features: ItemFeatures) -> np.ndarray:
    """Of each item's figure to the usual one, so 1 where features say nothing. Items count by `shares`."""
    return 1 + predicted_by_features((shares * (ratios - 1))[:, None], shares, features)[:, 0]


class _Design(NamedTuple):
    """A matrix with sparse columns and then dense ones, such as a text's embedding."""

    tokens: scipy.sparse.csr_matrix
    entries: np.ndarray

    def of(self, rows: np.ndarray, scales: np.ndarray) -> "_Design":
        return _Design(scipy.sparse.diags(scales) @ self.tokens[rows], scales[:, None] * self.entries[rows])

    def predict(self, weights: np.ndarray) -> np.ndarray:
        of_tokens, of_entries = np.split(weights, [self.tokens.shape[1]])
        return self.tokens @ of_tokens + self.entries @ of_entries

    def fit(self, targets: np.ndarray, penalty: float) -> np.ndarray:
        """Preconditioned conjugate gradients, for all the columns at once, which SciPy's cannot take."""
        squares = _Design(self.tokens.power(2), np.square(self.entries))
        scales = 1 / (squares.sums(np.ones_like(targets[:, :1])) + penalty)
        residual = self.sums(targets)
        weights, direction, size = np.zeros_like(residual), np.zeros_like(residual), np.inf
        for _ in range(ITERATIONS):
            last, size = size, (scales * residual**2).sum(axis=0) + 1e-20
            direction = scales * residual + size / last * direction
            curved = self.sums(self.predict(direction)) + penalty * direction
            step = (residual * direction).sum(axis=0) / ((direction * curved).sum(axis=0) + 1e-20)
            weights += step * direction
            residual -= step * curved
        return weights

    def sums(self, values: np.ndarray) -> np.ndarray:
        """The product with its transpose."""
        return np.vstack([self.tokens.T @ values, self.entries.T @ values])
