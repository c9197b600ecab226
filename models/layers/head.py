"""A softmax over items, given the state. The policy π and the behaviour estimate β have one each."""

import numpy as np
import tensorflow as tf
import tf_keras as keras

from ..blocks import set_column
from ..softmax import Negatives, Softmax, row_dots
from .embedding import Embedding


class SoftmaxHead(keras.layers.Layer):
    """logit(a | s) = queries(s) · vectors(a) = ((s + context)ᵀvₐ + bₐ) · sharpness / T.

    The bias is the item vector's last entry and the scale is in the query, so an inner-product
    index over the vectors serves exactly the trained logits.
    """

    def __init__(self, items: int, context_values: int, width: int, temperature: float, bias: bool) -> None:
        super().__init__()
        self.temperature = temperature
        self.has_bias = bias
        self.items = Embedding(items, width + bias)
        self.contexts = Embedding(context_values, width)
        # Scores that are a critic's logits would alone keep the policy flat.
        self.sharpness = self.add_weight("sharpness", [], initializer="ones", trainable=False)

    @property
    def scale(self) -> tf.Tensor:
        return self.sharpness / self.temperature

    def tastes(self, states: tf.Tensor, contexts: tf.Tensor) -> tf.Tensor:
        """States [n, width] and the requests' contexts [n, columns] to [n, width]."""
        # With no contexts, β's queries then need no gradient, which saves a large product.
        return states if contexts.shape[1] == 0 else states + tf.reduce_sum(self.contexts(contexts), axis=1)

    def queries(self, states: tf.Tensor, contexts: tf.Tensor) -> tf.Tensor:
        """[n, width + bias]"""
        padding = [[0, 0], [0, int(self.has_bias)]]
        return tf.pad(self.tastes(states, contexts), padding, constant_values=1.0) * self.scale

    def softmax(
        self,
        states: tf.Tensor,
        contexts: tf.Tensor,
        negatives: Negatives | None,
        offsets: tf.Tensor | None = None,
    ) -> Softmax:
        terms = tf.identity(self.vectors) if negatives is None else tf.gather(self.vectors, negatives.items)
        return Softmax(self.queries(states, contexts), terms, negatives, offsets)

    def log_probability(self, softmax: Softmax, states: tf.Tensor, items: tf.Tensor) -> tf.Tensor:
        """Of each item in its state, under a softmax of this head."""
        logits = row_dots(tf.gather(softmax.queries, states), tf.gather(self.vectors, items))
        return softmax.log_probability(states, items, logits)

    @property
    def vectors(self) -> tf.Variable:
        """[items, width + bias]"""
        return self.items.table

    def set_biases(self, logits: np.ndarray) -> None:
        set_column(self.vectors, self.vectors.shape[1] - 1, logits * self.temperature)
