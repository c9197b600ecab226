"""The items that share most of their audience with each. Vectors are trained to predict, and blur that."""

import numpy as np
from scipy import sparse

from .impressions import Sample

MOST_NEIGHBOURS = 20
MAX_PAIRS, MOST_LIKES, ITEMS_AT_ONCE = 60_000_000, 3000, 2000
# So that no pair tells of one user's history.
LEAST_SHARED = 2


def count_neighbours(sample: Sample, items: int) -> sparse.csr_matrix:
    """[items, items] The cosines of their audiences, among as many of the first users as is quick."""
    users, liked = sample.users[sample.gains], sample.items[sample.gains]
    likes = sparse.csr_matrix(
        (np.ones(len(users), "f4"), (users, liked)), (sample.users[-1] + 1, items)
    ).sign()
    likes = likes[likes.getnnz(axis=1) <= MOST_LIKES]
    likes = likes[np.cumsum(np.square(likes.getnnz(axis=1), dtype=np.int64)) <= MAX_PAIRS]
    audiences, sizes, blocks = likes.T.tocsr(), likes.getnnz(axis=0).astype("f4"), []
    for first in range(0, items, ITEMS_AT_ONCE):
        shared = audiences[first : first + ITEMS_AT_ONCE] @ likes
        rows = first + np.repeat(np.arange(shared.shape[0], dtype="i4"), np.diff(shared.indptr))
        is_kept = (shared.data >= LEAST_SHARED) & (shared.indices != rows)
        shared.data *= is_kept / (np.sqrt(sizes[rows] * sizes[shared.indices]) + 1)
        shared.eliminate_zeros()
        for row in np.flatnonzero(np.diff(shared.indptr) > MOST_NEIGHBOURS):
            cosines = shared.data[shared.indptr[row] : shared.indptr[row + 1]]
            cosines[np.argpartition(cosines, -MOST_NEIGHBOURS)[:-MOST_NEIGHBOURS]] = 0
        shared.eliminate_zeros()
        blocks.append(shared.copy())  # It would otherwise keep its large buffers.
    return sparse.vstack(blocks, "csr")


def renumbered(neighbours: sparse.csr_matrix, rows: np.ndarray) -> sparse.csr_matrix:
    """In another vocabulary, whose items have these rows here, or −1."""
    (known,) = np.nonzero(rows >= 0)
    choice = sparse.csr_matrix(
        (np.ones(len(known), "f4"), (known, rows[known])), (len(rows), neighbours.shape[0])
    )
    return choice @ neighbours @ choice.T
