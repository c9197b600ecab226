"""The dual-head model of the paper's figure 1: one state, a policy head π and a behaviour head β."""

from typing import NamedTuple

import tensorflow as tf
import tf_keras as keras

from .data.batches import Batch, History
from .data.vocabulary import Vocabulary
from .layers.encoder import Embed, StateEncoder
from .layers.head import SoftmaxHead
from .priors.lifetimes import Presence
from .settings import ModelSettings


class States(NamedTuple):
    """The distinct triples of state, request context and period in a batch."""

    vectors: tf.Tensor  # [states, width]
    contexts: tf.Tensor  # [states, columns]
    of_impression: tf.Tensor  # [impressions]
    periods: tf.Tensor  # [states]


class DualHeadModel(keras.layers.Layer):
    """As it is stored and served, with one plain vector for each item. A Learner trains it."""

    def __init__(self, vocabulary: Vocabulary, settings: ModelSettings) -> None:
        super().__init__()
        items, values, width = len(vocabulary.items), vocabulary.context_size, settings.dimensions
        self.encoder = StateEncoder(items, values, settings)
        self.policy = SoftmaxHead(items, values, width, settings.temperature, settings.item_bias)
        self.behaviour = SoftmaxHead(items, values, width, temperature=1.0, bias=True)
        rows = tf.zeros([1, 1], tf.int32)
        history = History(rows, tf.cast(rows, tf.int64), tf.zeros([1, 1, 0], tf.int32), tf.zeros([1, 1]))
        # This builds the cell. It leaves the items' table alone: after a gather, assigning to it would copy.
        self.encoder(history, lambda _: tf.zeros([1, 1, width]))

    def states(self, batch: Batch, presence: Presence | None = None, embed: Embed | None = None) -> States:
        """Zero-reward impressions do not move the state, so there are far fewer states than impressions."""
        periods = presence.periods(batch.times) if presence else tf.zeros_like(batch.record)
        keys = tf.concat(
            [tf.stack([batch.record, batch.history_length, periods], axis=1), batch.contexts], axis=1
        )
        distinct, of_impression = tf.raw_ops.UniqueV2(x=keys, axis=[0])
        distinct = tf.ensure_shape(distinct, [None, keys.shape[1]])
        vectors = self.encoder.states_at(batch.history, distinct[:, 0], distinct[:, 1], embed)
        return States(vectors, distinct[:, 3:], of_impression, distinct[:, 2])
