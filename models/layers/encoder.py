"""The user state: a recurrent cell over rewarded events."""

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
        self.items = Embedding(items, width, scale=0.1)
        self.contexts = Embedding(context_values, width, scale=0.0)
        self.gaps = Embedding(len(GAP_EDGES_MS) + 1, width, scale=0.0)
        if settings.cell == "cfn":
            self.cell = CFN(width, settings.tied)
        else:
            recurrent = {"gru": keras.layers.GRU, "lstm": keras.layers.LSTM}[settings.cell]
            self.cell = recurrent(width, return_sequences=True)

    def call(self, history: History, embed: Embed | None = None) -> tf.Tensor:
        """[batch, events + 1, width], where entry t is the state after t events, and entry 0 is zero.

        Padding comes last, so it cannot reach a state that is used.
        """
        inputs = self._inputs(history.items, history.contexts, gap_buckets(history.times), embed)
        return tf.pad(self.cell(inputs), [[0, 0], [1, 0], [0, 0]])

    def states_at(
        self, history: History, records: tf.Tensor, lengths: tf.Tensor, embed: Embed | None = None
    ) -> tf.Tensor:
        """[n, width] The states of `records` after `lengths` events. The CFN spends nothing on padding."""
        if not isinstance(self.cell, CFN):
            return tf.gather_nd(self(history, embed), tf.stack([records, lengths], axis=1))
        packing = Packing.of(tf.math.unsorted_segment_max(lengths, records, tf.shape(history.items)[0]))
        items, contexts, gaps = map(
            packing.pack, (history.items, history.contexts, gap_buckets(history.times))
        )
        states = self.cell.packed(self._inputs(items, contexts, gaps, embed), packing)
        return tf.gather(tf.pad(states, [[1, 0], [0, 0]]), packing.after(records, lengths))

    def _inputs(
        self, items: tf.Tensor, contexts: tf.Tensor, gaps: tf.Tensor, embed: Embed | None
    ) -> tf.Tensor:
        vectors, context = (embed or self.items)(items), self.gaps(gaps)
        if contexts.shape[-1]:
            context += tf.reduce_sum(self.contexts(contexts), axis=-2)
        # Latent Cross (Beutel et al. 2018): the context says how much of the item counts.
        return vectors * (1 + context) if self._latent_cross else vectors + context
