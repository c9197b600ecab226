"""The user state: a recurrent cell over rewarded events, plus the direction of their sum."""

import math
from collections.abc import Callable

import tensorflow as tf
import tf_keras as keras

from ..data.batches import History
from ..data.vocabulary import UNKNOWN
from ..settings import ModelSettings
from .cfn import CFN
from .embedding import Embedding
from .packing import Packing

# The first gap is no time at all; the others grow fourfold from one second to over six months.
GAP_EDGES_MS = [1.0, *(1000.0 * 4**power for power in range(13))]

FIRST_MIX, MIX_SPEED = 1.0, 4.0
FIRST_POOLED_SHARE = 2 / (1 + math.exp(-FIRST_MIX))
PRIOR_SQUARED_LENGTH = 4.0

Embed = Callable[[tf.Tensor], tf.Tensor]
"""From items' rows to their vectors, in place of the encoder's own table."""


def gap_buckets(times: tf.Tensor) -> tf.Tensor:
    """The time since the event before, on a log scale: [batch, events], UNKNOWN where a time is."""
    previous = tf.pad(times[:, :-1], [[0, 0], [1, 0]])
    buckets = tf.raw_ops.Bucketize(input=times - previous, boundaries=GAP_EDGES_MS)
    return tf.where((times > 0) & (previous > 0), buckets, UNKNOWN)


class StateEncoder(keras.layers.Layer):
    def __init__(self, items: int, context_values: int, settings: ModelSettings) -> None:
        super().__init__()
        width, self._latent_cross = settings.dimensions, settings.latent_cross
        # A tied table is written from the item tower.
        self.items = Embedding(items, width, scale=0.0 if settings.tied else 0.1)
        self.contexts = Embedding(context_values, width)
        self.gaps = Embedding(len(GAP_EDGES_MS) + 1, width)
        if settings.cell == "cfn":
            self.cell = CFN(width, settings.tied)
        else:
            recurrent = {"gru": keras.layers.GRU, "lstm": keras.layers.LSTM}[settings.cell]
            self.cell = recurrent(width, return_sequences=True)
        # Scales each entry of a disliked item's vector. It starts out turning the vector round.
        self.dislike = self.add_weight("dislike", [width], initializer=keras.initializers.Constant(-1.0))
        # The logit of the pooled state's share, against the cell's. Item vectors alone set the scale of both.
        self.mix = (
            self.add_weight("mix", [], initializer=keras.initializers.Constant(FIRST_MIX / MIX_SPEED))
            if settings.pooling
            else None
        )

    def call(self, history: History, embed: Embed | None = None) -> tf.Tensor:
        """[batch, events + 1, width], where entry t is the state after t events, and entry 0 is zero.

        Padding comes last, so it cannot reach a state that is used.
        """
        inputs = self._inputs(history._replace(times=gap_buckets(history.times)), embed)
        states = self.cell(inputs)
        if self.mix is not None:
            states = self._mixed(states, tf.cumsum(inputs, axis=1))
        return tf.pad(states, [[0, 0], [1, 0], [0, 0]])

    def last_state(self, history: History) -> tf.Tensor:
        """[batch, width] The state after every event. Here the padding, of UNKNOWN items, comes first."""
        known = history.items != UNKNOWN
        gaps = gap_buckets(history.times * tf.cast(known, tf.int64))
        inputs = self._inputs(history._replace(times=gaps), None)
        if not self._latent_cross:
            inputs *= tf.cast(known, tf.float32)[..., None]
        if isinstance(self.cell, CFN):
            state = self.cell.last(inputs)
        else:
            lengths = tf.reduce_sum(tf.cast(known, tf.int32), axis=1)
            # Keras's cells move on a step of zeros, and cannot run for no steps.
            in_front = tf.reverse_sequence(tf.pad(inputs[:, ::-1], [[0, 0], [0, 1], [0, 0]]), lengths, 1)
            state = tf.gather(tf.pad(self.cell(in_front), [[0, 0], [1, 0], [0, 0]]), lengths, batch_dims=1)
        return state if self.mix is None else self._mixed(state, tf.reduce_sum(inputs, axis=1))

    def states_at(
        self, history: History, records: tf.Tensor, lengths: tf.Tensor, embed: Embed | None = None
    ) -> tf.Tensor:
        """[n, width] The states of `records` after `lengths` events. The CFN spends nothing on padding."""
        if not isinstance(self.cell, CFN):
            return tf.gather_nd(self(history, embed), tf.stack([records, lengths], axis=1))
        packing = Packing.of(tf.math.unsorted_segment_max(lengths, records, tf.shape(history.items)[0]))
        inputs = self._inputs(
            History(*map(packing.pack, history._replace(times=gap_buckets(history.times)))), embed
        )
        states = self.cell.packed(inputs, packing)
        if self.mix is not None:
            states = self._mixed(states, packing.running_sums(inputs))
        return tf.gather(tf.pad(states, [[1, 0], [0, 0]]), packing.after(records, lengths))

    def _inputs(self, events: History, embed: Embed | None) -> tf.Tensor:
        """`events` have gaps in place of times."""
        vectors, context = (embed or self.items)(events.items), self.gaps(events.times)
        vectors *= 1 + tf.cast(events.rewards < 0, tf.float32)[..., None] * (self.dislike - 1)
        if events.contexts.shape[-1]:
            context += tf.reduce_sum(self.contexts(events.contexts), axis=-2)
        # Latent Cross (Beutel et al. 2018): the context says how much of the item counts.
        return vectors * (1 + context) if self._latent_cross else vectors + context

    def _mixed(self, states: tf.Tensor, sums: tf.Tensor) -> tf.Tensor:
        """The cell forgets, and a sum does not. Few events, or ones that disagree, give a short vector."""
        assert self.mix is not None
        of_sum = 2 * tf.sigmoid(MIX_SPEED * self.mix)
        squares = tf.reduce_sum(sums * sums, axis=-1, keepdims=True)
        return (2 - of_sum) * states + sums * (of_sum * tf.math.rsqrt(squares + PRIOR_SQUARED_LENGTH))
