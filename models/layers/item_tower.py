"""What training knows of each item: embeddings of its id and its features, and its spectral vector."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import tensorflow as tf

from ..blocks import row_blocks, set_column
from ..data.features import FeatureEmbedding, ItemFeatures
from ..priors.placement import placed_shares, predicted_by_features

if TYPE_CHECKING:
    from ..priors.counted import CriticPriors

INITIAL_SCALE, MIN_SCALE = 0.03, 0.05
# An item's biases are wider spread than any one entry of its vector, so they decay less.
BIAS_DECAY_SHARE = 0.3


class SpectralEmbedding(tf.Module):
    """Fixed vectors, so thin logs cannot overfit them."""

    def __init__(self, vectors: np.ndarray, own_scales: np.ndarray, width: int) -> None:
        super().__init__()
        self.vectors, self.own_scales = (tf.Variable(each, trainable=False) for each in (vectors, own_scales))
        # A warm start turns them to face the weights that it inherits.
        self.rotation = tf.Variable(tf.eye(vectors.shape[1], width), trainable=False)

    def __call__(self, rows: tf.Tensor) -> tf.Tensor:
        return tf.gather(self.vectors, rows) @ self.rotation


class ItemTower(tf.Module):
    """A row is a vector of `width`, and then a bias for each of `bias_speeds`, which scale its steps."""

    def __init__(
        self, counts: np.ndarray, features: ItemFeatures | None, width: int, bias_speeds: Sequence[float]
    ) -> None:
        super().__init__()
        self._width, self._speeds, self._counts = width, np.array(bias_speeds, np.float32), counts
        self._decays = np.append(np.ones(width), BIAS_DECAY_SHARE * self._speeds**2).astype(np.float32)
        self.ids = tf.Variable(tf.zeros([len(counts), width + len(bias_speeds)]))
        for rows in row_blocks(len(counts)):
            # Nothing would train the noise out of an item that was never shown.
            vectors = tf.random.normal([len(rows), width], 0, INITIAL_SCALE) * np.float32(
                counts[rows, None] > 0
            )
            self.ids.scatter_update(tf.IndexedSlices(tf.pad(vectors, [[0, 0], [0, len(bias_speeds)]]), rows))
        self._centres: tf.Variable | None = None
        self.features = FeatureEmbedding(features, self.ids.shape[1]) if features else None
        self.spectral: SpectralEmbedding | None = None

    def __call__(self, rows: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        """[n] to the vectors [n, width] and the biases [n, biases]."""
        sizes = [self._width, len(self._speeds)]
        vectors, biases = tf.split(tf.gather(self.ids, rows), sizes, axis=1)
        if self.spectral:
            vectors = vectors * tf.gather(self.spectral.own_scales, rows)[:, None] + self.spectral(rows)
        if self.features:
            more_vectors, more_biases = tf.split(self.features(rows), sizes, axis=1)
            vectors, biases = vectors + more_vectors, biases + more_biases
        return vectors, biases * self._speeds

    def start_from(self, counted: "CriticPriors", features: ItemFeatures | None) -> None:
        set_column(
            self.ids, self._width, (counted.appeal.biases - counted.appeal.prior_means) / self._speeds[0]
        )
        self._decays[self._width] /= counted.click_model.relative_spread**2
        if counted.vectors is not None:
            vectors, placed = counted.vectors.copy(), placed_shares(counted.vectors)
            # An item's own vector is for what the spectral one leaves unexplained: all, for a new item.
            explained = np.average(np.einsum("nd,nd->n", vectors, vectors), weights=self._counts)
            own_scales = np.float32(max(1 - explained, MIN_SCALE)) ** placed
            if features:
                vectors += (1 - placed[:, None]) * predicted_by_features(vectors, placed, features)
            vectors *= counted.click_model.scale
            self.spectral = SpectralEmbedding(vectors, own_scales, self._width)

    def decay_towards(self, centres: np.ndarray) -> None:
        """In place of zero, or weight decay would wipe out what rows that are gone have taught."""
        self._centres = tf.Variable(centres.astype(np.float16, copy=False), trainable=False)

    def vectors(self, rows: tf.Tensor) -> tf.Tensor:
        return self(rows)[0]

    def squared_norm(self, rows: tf.Tensor, multiplicity: tf.Tensor) -> tf.Tensor:
        """Of all the tables, estimated from items that each stand for many, so that it stays sparse."""
        ids = tf.gather(self.ids, rows)
        if self._centres is not None:
            ids -= tf.cast(tf.gather(self._centres, rows), tf.float32)
        squares = tf.linalg.matvec(tf.square(ids), multiplicity, transpose_a=True)
        if self.features:
            squares += self.features.squares(rows, multiplicity)
        return tf.reduce_sum(squares * self._decays)
