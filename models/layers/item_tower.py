"""What training knows of each item: embeddings of its id and its features, and its spectral vector."""

from collections.abc import Sequence

import numpy as np
import tensorflow as tf

from ..blocks import row_blocks, set_column
from ..data.features import FeatureEmbedding, ItemFeatures

INITIAL_SCALE = 0.03
# An item's biases are wider spread than any one entry of its vector, so they decay less.
BIAS_DECAY_SHARE = 0.3
# The entries of `ItemTower.log_scales`. One for each bias follows.
SPECTRAL, FEATURES, OWN_VECTOR, FIRST_BIAS = range(4)
LOG_SCALE_RANGE = (-3.0, 1.5)


class SpectralEmbedding(tf.Module):
    """Fixed vectors, of which only the scale is learned, so thin logs cannot overfit them."""

    def __init__(self, vectors: np.ndarray, placed: np.ndarray, width: int) -> None:
        super().__init__()
        self.vectors = tf.Variable(vectors, trainable=False)
        self.placed = tf.Variable(placed, trainable=False)
        # A warm start turns them to face the weights that it inherits.
        self.rotation = tf.Variable(tf.eye(vectors.shape[1], width), trainable=False)

    def __call__(self, rows: tf.Tensor, scale: tf.Tensor) -> tf.Tensor:
        return tf.gather(self.vectors, rows) @ (scale * self.rotation)


class ItemTower(tf.Module):
    """A row is a vector of `width`, and then a bias for each of `bias_speeds`, which scale its steps."""

    def __init__(
        self,
        is_shown: np.ndarray,
        features: ItemFeatures | None,
        width: int,
        bias_speeds: Sequence[float],
        spectral: SpectralEmbedding | None = None,
    ) -> None:
        super().__init__()
        self._width, self._speeds = width, np.array(bias_speeds, np.float32)
        # How much each part counts. A smaller scale is a stronger prior, and held-out users tune them.
        self.log_scales = tf.Variable(tf.zeros(FIRST_BIAS + len(bias_speeds)))
        self._decays = np.append(np.ones(width), BIAS_DECAY_SHARE * self._speeds**2).astype(np.float32)
        self.ids = tf.Variable(tf.zeros([len(is_shown), width + len(bias_speeds)]))
        for rows in row_blocks(len(is_shown)):
            # Nothing would train the noise out of an item that was never shown.
            vectors = tf.random.normal([len(rows), width], 0, INITIAL_SCALE) * is_shown[rows, None].astype(
                "f4"
            )
            self.ids.scatter_update(tf.IndexedSlices(tf.pad(vectors, [[0, 0], [0, len(bias_speeds)]]), rows))
        self._centres: tf.Variable | None = None
        self.features = FeatureEmbedding(features, self.ids.shape[1]) if features else None
        self.spectral = spectral

    def __call__(self, rows: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        """[n] to the vectors [n, width] and the biases [n, biases]."""
        scales, sizes = tf.exp(self.log_scales), [self._width, len(self._speeds)]
        vectors, biases = tf.split(tf.gather(self.ids, rows), sizes, axis=1)
        # An item that the spectral vectors cannot place, such as a new one, has only its own to go by.
        placed = tf.gather(self.spectral.placed, rows)[:, None] if self.spectral else 1.0
        vectors, biases = vectors * tf.exp(placed * self.log_scales[OWN_VECTOR]), biases * scales[FIRST_BIAS:]
        if self.features:
            more_vectors, more_biases = tf.split(scales[FEATURES] * self.features(rows), sizes, axis=1)
            vectors, biases = vectors + more_vectors, biases + more_biases
        if self.spectral:
            vectors += self.spectral(rows, scales[SPECTRAL])
        return vectors, biases * self._speeds

    def start_biases(self, biases: np.ndarray, relative_spread: float) -> None:
        """Set the first bias, and widen its prior by a factor."""
        set_column(self.ids, self._width, biases / self._speeds[0])
        self._decays[self._width] /= relative_spread**2

    def decay_towards(self, centres: np.ndarray) -> None:
        """In place of zero, or weight decay would wipe out what rows that are gone have taught."""
        self._centres = tf.Variable(centres.astype(np.float16, copy=False), trainable=False)

    def vectors(self, rows: tf.Tensor) -> tf.Tensor:
        """Rows of any shape to vectors. A negative row is unknown, and gives zeros."""
        vectors, _ = self(tf.reshape(tf.maximum(rows, 0), [-1]))
        vectors = tf.reshape(vectors, [*tf.unstack(tf.shape(rows)), self._width])
        return vectors * tf.cast(rows >= 0, tf.float32)[..., None]

    def squared_norm(self, rows: tf.Tensor, multiplicity: tf.Tensor) -> tf.Tensor:
        """Of all the tables, estimated from items that each stand for many, so that it stays sparse."""
        ids = tf.gather(self.ids, rows)
        if self._centres is not None:
            ids -= tf.cast(tf.gather(self._centres, rows), tf.float32)
        squares = tf.linalg.matvec(tf.square(ids), multiplicity, transpose_a=True)
        if self.features:
            squares += self.features.squares(rows, multiplicity)
        return tf.reduce_sum(squares * self._decays)
