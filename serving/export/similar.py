"""More like this: the items that share an item's audience, and those whose vectors point its way."""

import numpy as np
import tensorflow as tf
from scipy import sparse

from ...models.checkpoint import Checkpoint
from ...models.data.vocabulary import UNKNOWN
from ...models.segments import ranges
from ..indexes.index import best_first, take
from .candidates import Boosts, UserQuery, only
from .retriever import Restriction, Retriever

# Of a score. The rest is the cosine of the audiences.
VECTORS_SHARE = 0.2


class SimilarItems(tf.Module):
    def __init__(self, checkpoint: Checkpoint, retriever: Retriever) -> None:
        super().__init__()
        self._checkpoint, self._retriever = checkpoint, retriever
        counted, items = checkpoint.neighbours, len(checkpoint.vocabulary.items)
        counted = sparse.csr_matrix((items, items)) if counted is None else counted
        # The offsets start with an empty range, for UNKNOWN.
        self._offsets, self._rows, self._cosines = (
            tf.Variable(np.asarray(values, kind), trainable=False)
            for values, kind in [
                (np.append(0, counted.indptr), "i4"),
                (counted.indices, "i4"),
                (counted.data, "f4"),
            ]
        )

    def __call__(
        self, rows: tf.Tensor, excluded: tf.Tensor, wanted: tf.Tensor, restriction: Restriction
    ) -> tuple[tf.Tensor, tf.Tensor]:
        """[batch, any] The scores and rows, best first and padded with −inf and UNKNOWN."""
        model, width = self._checkpoint.model, self._checkpoint.card.model.dimensions
        own = self._retriever.vectors_of(rows)[:, :width]
        if self._checkpoint.card.model.tied:  # That table also has the items that are out of the index.
            own = tf.where(tf.reduce_any(own != 0, axis=1, keepdims=True), own, model.encoder.items(rows))
        splits, entries = ranges(take(self._offsets, rows + 1), take(self._offsets, rows + 2))
        counted = Boosts(
            *(
                tf.RaggedTensor.from_row_splits(take(values, entries), splits, validate=False).to_tensor(
                    blank
                )
                for values, blank in ((self._rows, UNKNOWN), (self._cosines, 0.0))
            )
        )
        units, none = tf.math.l2_normalize(own, axis=1), Boosts(counted.rows[:, :0], counted.values[:, :0])
        vectors = tf.pad(units, [[0, 0], [0, int(model.policy.has_bias)]])
        query = UserQuery(vectors, counted, none, own[:, None], tf.concat([rows[:, None], excluded], axis=1))
        found = self._retriever.candidates(query, wanted, True, restriction).rows
        cosines = tf.linalg.matvec(
            tf.math.l2_normalize(self._retriever.vectors_of(found)[..., :width], 2), units
        )
        scores = VECTORS_SHARE * cosines + (1 - VECTORS_SHARE) * counted.at(found)
        is_found = (found != UNKNOWN) & tf.reduce_any(own != 0, axis=1, keepdims=True)
        return best_first(*only((scores, found), is_found))
