"""What a catalogue says about the items of a vocabulary, ready to embed."""

import json
from dataclasses import dataclass, field

import numpy as np
import tensorflow as tf

from ...common.stored import read_arrays, write_arrays
from ..segments import owned_ranges


@dataclass(frozen=True)
class ItemFeatures:
    """Item i has `tokens[offsets[i]:offsets[i + 1]]`. A token is a category, or a band of a number."""

    names: list[str]
    """Of each token, and then of each entry of `vectors`. A warm start matches them by name."""
    offsets: np.ndarray  # [items + 1]
    tokens: np.ndarray
    shares: np.ndarray  # of each token in its cell, so that a long list counts no more than a short one
    vectors: np.ndarray  # [items, entries]


@dataclass(frozen=True)
class Catalogue:
    """By default, that of logs which came without one."""

    features: ItemFeatures | None = None
    withheld: np.ndarray = field(default_factory=lambda: np.zeros(0, np.int64))
    """The rows of the items that may not be served."""
    published: np.ndarray | None = None
    """Each item's epoch milliseconds, or UNDATED."""

    def save(self, path: str) -> None:
        arrays = (
            vars(self.features) | {"names": json.dumps(self.features.names).encode()} if self.features else {}
        )
        dates = {} if self.published is None else {"published": self.published}
        write_arrays(path, {"withheld": self.withheld, **dates, **arrays})

    @classmethod
    def load(cls, path: str) -> "Catalogue":
        if not (arrays := read_arrays(path)):
            return cls()
        withheld, published = arrays.pop("withheld"), arrays.pop("published", None)
        features = ItemFeatures(json.loads(arrays.pop("names").item()), **arrays) if arrays else None
        return cls(features, withheld, published)


class FeatureEmbedding(tf.Module):
    """The sum of an item's tokens' embeddings and a linear map of its precomputed vectors."""

    def __init__(self, features: ItemFeatures, width: int) -> None:
        super().__init__()
        self.table = tf.Variable(tf.zeros([len(features.names), width]))
        self._entries = tf.range(len(features.names) - features.vectors.shape[1], len(features.names))
        holders = np.bincount(features.tokens, minlength=len(features.names))
        # Variables stay out of traced graphs.
        self._offsets, self._tokens, self._shares, self._holders, self._vectors = (
            tf.Variable(np.asarray(values, dtype), trainable=False)
            for values, dtype in [
                (features.offsets, np.int64),
                (features.tokens, np.int32),
                (features.shares, np.float32),
                (holders, np.float32),
                (features.vectors, np.float32),
            ]
        )

    def __call__(self, rows: tf.Tensor) -> tf.Tensor:
        """[n] to [n, width]"""
        distinct, place = tf.unique(rows)
        owner, cells = self._cells(distinct)
        tokens = (
            tf.gather(self.table, tf.gather(self._tokens, cells)) * tf.gather(self._shares, cells)[:, None]
        )
        total = tf.math.unsorted_segment_sum(tokens, owner, tf.size(distinct))
        return tf.gather(
            total + tf.gather(self._vectors, distinct) @ tf.gather(self.table, self._entries), place
        )

    def squares(self, rows: tf.Tensor, multiplicity: tf.Tensor) -> tf.Tensor:
        """[width] An estimate of each column's sum of squares, from items that each stand for many."""
        owner, cells = self._cells(rows)
        tokens = tf.gather(self._tokens, cells)
        weights = tf.gather(multiplicity, owner) / tf.gather(self._holders, tokens)
        of_tokens = tf.reduce_sum(weights[:, None] * tf.square(tf.gather(self.table, tokens)), axis=0)
        return of_tokens + tf.reduce_sum(tf.square(tf.gather(self.table, self._entries)), axis=0)

    def _cells(self, rows: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        """Whose each of the rows' tokens is, and where it lies."""
        return owned_ranges(tf.gather(self._offsets, rows), tf.gather(self._offsets, rows + 1))
