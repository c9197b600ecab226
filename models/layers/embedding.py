"""Embedding tables, whose gradients are sparse."""

import tensorflow as tf
import tf_keras as keras


class Embedding(keras.layers.Layer):
    """Rows of any shape to vectors. A negative row is unknown, and gives zeros."""

    def __init__(self, rows: int, width: int, scale: float = 0.0) -> None:
        super().__init__()
        initializer = keras.initializers.RandomNormal(stddev=scale) if scale else "zeros"
        self.table = self.add_weight("table", [max(rows, 1), width], initializer=initializer)

    def call(self, rows: tf.Tensor) -> tf.Tensor:
        known = tf.cast(rows >= 0, tf.float32)[..., None]
        return tf.gather(self.table, tf.maximum(rows, 0)) * known
