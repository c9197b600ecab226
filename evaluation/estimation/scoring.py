"""A policy in the held-out states: what it would show, and its score for any item."""

import numpy as np
import pandas as pd
import tensorflow as tf
from scipy import sparse

from ...models.checkpoint import Checkpoint
from ...models.tracing import side_by_side
from ...serving.export.candidates import UserQuery
from ..holdout import Holdout, query_encoder, with_contexts
from ..replay import Replay


class Scorer:
    """It keeps only the item vectors, so the rest of a model can be freed."""

    def __init__(self, checkpoint: Checkpoint, replayed: Replay, holdout: Holdout) -> None:
        self.item_ids, self.k, self.replayed = replayed.item_ids, replayed.k, replayed
        self._ids, self._vectors = pd.Index(self.item_ids), checkpoint.model.policy.vectors
        self._width = checkpoint.card.model.dimensions
        encode, contexts = query_encoder(checkpoint), list(checkpoint.vocabulary.contexts)
        requests = (with_contexts(chunk.request, holdout.contexts, contexts) for chunk in holdout.chunks)
        queries = [(x.vectors, _boosts(x, len(self.item_ids))) for x in side_by_side(encode, requests)]
        self._queries = np.concatenate([vectors for vectors, _ in queries])
        self._boosts = sparse.vstack([boosts for _, boosts in queries], "csr")
        slates, states = self.replayed.slates, np.arange(len(self._queries))
        totals = sum(np.nan_to_num(self._scores(states, rows)) for rows in slates.T)
        self._levels = totals / np.maximum((slates >= 0).sum(axis=1), 1)
        self.levels = (self._levels - self._levels.mean()) / (self._levels.std() + 1e-3)
        """[states] The mean score of the slate, standardised."""

    def rows(self, items: np.ndarray) -> np.ndarray:
        return self._ids.get_indexer(items)

    def margins(self, states: np.ndarray, items: np.ndarray) -> np.ndarray:
        """Each item's score less the mean of its state's slate, or NaN if the model does not know it."""
        return self._scores(states, self.rows(items)) - self._levels[states]

    def appeal(self, items: np.ndarray) -> np.ndarray:
        """Each item's mean score over the states, or NaN."""
        rows = self.rows(items)
        return np.where(rows >= 0, self._vectors_at(rows) @ self._queries.mean(axis=0), np.nan)

    def directions(self, rows: np.ndarray) -> np.ndarray:
        """[n, width] The items' vectors, of length 1. Unknown ones get zeros."""
        vectors = self._vectors_at(rows)[:, : self._width]
        return vectors * ((rows >= 0) / (np.linalg.norm(vectors, axis=1) + 1e-9))[:, None].astype(np.float32)

    def _scores(self, states: np.ndarray, rows: np.ndarray) -> np.ndarray:
        scores = np.einsum("nd,nd->n", self._queries[states], self._vectors_at(rows))
        scores += np.ravel(self._boosts[states, np.maximum(rows, 0)]) if len(rows) else 0
        return np.where(rows >= 0, scores.astype(np.float64), np.nan)

    def _vectors_at(self, rows: np.ndarray) -> np.ndarray:
        return tf.gather(self._vectors, np.maximum(rows, 0)).numpy()


def _boosts(query: UserQuery, items: int) -> sparse.csr_matrix:
    """[states, items]"""
    rows, values = map(np.asarray, query.boosts)
    cells = np.nonzero(rows >= 0)
    return sparse.csr_matrix((values[cells], (cells[0], rows[cells])), (len(rows), items))
