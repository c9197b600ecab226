"""A softmax over items, given the state. The policy π and the behaviour estimate β have one each."""

import numpy as np
import tensorflow as tf
import tf_keras as keras

from .embedding import Embedding
from .softmax import Negatives, Softmax


class SoftmaxHead(keras.layers.Layer):
    """logit(a | s) = queries(s) · vectors(a) = ((s + context)ᵀvₐ + bₐ) / T.

    The bias is the item vector's last entry and the temperature is in the query, so an inner-product
    index over the vectors serves exactly the trained logits.
    """

    def __init__(self, items: int, context_values: int, width: int, temperature: float, bias: bool) -> None:
        super().__init__()
        self.temperature = temperature
        self.has_bias = bias
        self.items = Embedding(items, width + bias, scale=0.01)
        self.contexts = Embedding(context_values, width, scale=0.0)

    def queries(self, states: tf.Tensor, contexts: tf.Tensor) -> tf.Tensor:
        """States [n, width] and the requests' contexts [n, columns] to queries [n, width + bias]."""
        # With no contexts, β's queries then need no gradient, which saves a large product.
        queries = (
            states if contexts.shape[1] == 0 else states + tf.reduce_sum(self.contexts(contexts), axis=1)
        )
        return tf.pad(queries, [[0, 0], [0, int(self.has_bias)]], constant_values=1.0) / self.temperature

    def softmax(self, states: tf.Tensor, contexts: tf.Tensor, negatives: Negatives | None) -> Softmax:
        return Softmax(self.queries(states, contexts), self.vectors, negatives)

    @property
    def vectors(self) -> tf.Variable:
        """[items, width + bias]"""
        return self.items.table

    def start_from(self, probabilities: np.ndarray) -> None:
        """Set the biases so that the head begins as this distribution."""
        self.vectors[:, -1].assign(tf.zeros(len(probabilities)))
        self.add_to_logits(np.log(probabilities) - np.log(probabilities).mean())

    def add_to_logits(self, amounts: np.ndarray) -> None:
        self.vectors[:, -1].assign(self.vectors[:, -1] + amounts.astype(np.float32) * self.temperature)
