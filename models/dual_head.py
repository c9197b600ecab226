"""The dual-head model of the paper's figure 1: one state, a policy head π and a behaviour head β."""

from typing import NamedTuple

import tensorflow as tf
import tf_keras as keras

from .data.batches import Batch
from .data.vocabulary import Vocabulary
from .layers.attributes import Attributes
from .layers.encoder import Embed, StateEncoder
from .layers.followers import BENDS
from .layers.head import SoftmaxHead
from .layers.ignoring import Ignoring
from .layers.windows import LONGEST_RUN, Past
from .priors.lifetimes import Presence
from .settings import ModelSettings


class States(NamedTuple):
    """The distinct pairs of page and request context in a batch."""

    vectors: tf.Tensor  # [states, width]
    contexts: tf.Tensor  # [states, columns]
    of_impression: tf.Tensor  # [impressions]
    periods: tf.Tensor  # [states]
    past: Past


class DualHeadModel(keras.layers.Layer):
    """As it is stored and served, with one plain vector for each item. A Learner trains it."""

    def __init__(self, vocabulary: Vocabulary, settings: ModelSettings) -> None:
        super().__init__()
        items, values, width = len(vocabulary.items), vocabulary.context_size, settings.dimensions
        self.encoder, self.ignoring = StateEncoder(items, values, settings), Ignoring()
        self.attributes = Attributes(vocabulary.attribute_size, width)
        self.follower_slopes = self.add_weight("slopes", [BENDS], initializer="zeros", constraint=tf.nn.relu)
        self.earlier_leaders = self.add_weight("earlier", [], initializer="zeros", trainable=False)
        # What an item gains from having been liked before, which its vector should not have to say.
        self.repeat = self.add_weight("repeat", [], initializer="zeros")
        # Whether, after so many reactions in a row, the user needs a rest from what they like.
        self.rests = self.add_weight("rests", [LONGEST_RUN + 1], initializer="zeros", trainable=False)
        self.policy = SoftmaxHead(items, values, width, settings.temperature, settings.item_bias)
        self.behaviour = SoftmaxHead(items, values, width, temperature=1.0, bias=True)

    def states(self, batch: Batch, presence: Presence | None = None, embed: Embed | None = None) -> States:
        periods = presence.periods(batch.times) if presence else tf.zeros_like(batch.record)
        keys = tf.concat(
            [tf.stack([batch.record, batch.history_length, periods], axis=1), batch.contexts], axis=1
        )
        distinct, of_impression = tf.raw_ops.UniqueV2(x=keys, axis=[0])
        distinct = tf.ensure_shape(distinct, [None, keys.shape[1]])
        times = tf.math.unsorted_segment_min(batch.request_times, of_impression, tf.shape(distinct)[0])
        past = Past.of(batch.history, distinct[:, 0], distinct[:, 1], times)
        vectors = self.attributes.added_to(self.encoder.states(past, embed), batch.attributes, past)
        return States(vectors, distinct[:, 3:], of_impression, distinct[:, 2], past)
