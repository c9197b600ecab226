"""The taste that a user's attributes foretell. It gives way to their own history as that grows."""

import tensorflow as tf
import tf_keras as keras

from ..features.lookup import Terms
from .embedding import Embedding
from .windows import Past

REACTION_EDGES = [1, 2, 4, 8, 16]


class Attributes(keras.layers.Layer):
    def __init__(self, values: int, width: int) -> None:
        super().__init__()
        self.has_values, self.embedding = bool(values), Embedding(values, width)
        # What all who have attributes share, so that a rare value is drawn towards the usual taste.
        self.usual = self.add_weight("usual", [width], initializer="zeros", trainable=False)
        fading = keras.initializers.Constant([(1 + count) ** -0.5 for count in (0, *REACTION_EDGES)])
        self.shares = self.add_weight(
            "shares", [len(REACTION_EDGES) + 1], initializer=fading, trainable=False
        )

    def added_to(self, states: tf.Tensor, terms: Terms, past: Past) -> tf.Tensor:
        if not self.has_values:
            return states
        records = tf.reduce_max(past.records) + 1
        vectors = self.embedding(terms.rows) * terms.weights[:, None]
        known = tf.sign(tf.math.unsorted_segment_sum(tf.abs(terms.weights), terms.owners, records))
        tastes = tf.math.unsorted_segment_sum(vectors, terms.owners, records) + known[:, None] * self.usual
        return states + tf.gather(tastes, past.records) * tf.gather(self.shares, bands_of(past))[:, None]


def bands_of(past: Past) -> tf.Tensor:
    """[states] By how many reactions each has."""
    counts = past.reactions.ends - past.reactions.starts[:, 0]
    return tf.raw_ops.Bucketize(input=counts, boundaries=REACTION_EDGES)
