"""What training knows of each item: an embedding of its id, plus those of its features."""

from collections.abc import Sequence

import numpy as np
import tensorflow as tf

from ..data.features import FeatureEmbedding, ItemFeatures

INITIAL_SCALE = 0.03
# An item's biases are wider spread than any one entry of its vector, so they decay less.
BIAS_DECAY_SHARE = 0.3


class ItemTower(tf.Module):
    """A row is a vector of `width`, and then a bias for each of `bias_speeds`, which scale its steps."""

    def __init__(
        self, is_shown: np.ndarray, features: ItemFeatures | None, width: int, bias_speeds: Sequence[float]
    ) -> None:
        super().__init__()
        self._width, self._speeds = width, np.array(bias_speeds, np.float32)
        # Nothing would train the noise out of an item that was never shown.
        vectors = tf.random.normal([len(is_shown), width], 0, INITIAL_SCALE) * is_shown[:, None].astype("f4")
        self.ids = tf.Variable(tf.pad(vectors, [[0, 0], [0, len(bias_speeds)]]))
        self.features = FeatureEmbedding(features, self.ids.shape[1]) if features else None

    def __call__(self, rows: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        """[n] to the vectors [n, width] and the biases [n, biases]."""
        values = tf.gather(self.ids, rows)
        if self.features:
            values += self.features(rows)
        vectors, biases = tf.split(values, [self._width, len(self._speeds)], axis=1)
        return vectors, biases * self._speeds

    def vectors(self, rows: tf.Tensor) -> tf.Tensor:
        """Rows of any shape to vectors. A negative row is unknown, and gives zeros."""
        vectors, _ = self(tf.reshape(tf.maximum(rows, 0), [-1]))
        vectors = tf.reshape(vectors, [*tf.unstack(tf.shape(rows)), self._width])
        return vectors * tf.cast(rows >= 0, tf.float32)[..., None]

    def squared_norm(self, rows: tf.Tensor, multiplicity: tf.Tensor) -> tf.Tensor:
        """Of all the tables, estimated from items that each stand for many, so that it stays sparse."""
        squares = tf.linalg.matvec(tf.square(tf.gather(self.ids, rows)), multiplicity, transpose_a=True)
        if self.features:
            squares += self.features.squares(rows, multiplicity)
        weights = np.append(np.ones(self._width), BIAS_DECAY_SHARE * self._speeds**2)
        return tf.reduce_sum(squares * weights.astype(np.float32))
