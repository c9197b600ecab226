"""The user state: a recurrent cell over rewarded events."""

import tensorflow as tf
import tf_keras as keras

from .cfn import CFN
from .dataset import History
from .embedding import Embedding
from .packing import Packing
from .settings import ModelSettings
from .vocabulary import UNKNOWN

# The first gap is no time at all; the others grow fourfold from one second to over six months.
GAP_EDGES_MS = [1.0, *(1000.0 * 4**power for power in range(13))]


def gap_buckets(times: tf.Tensor) -> tf.Tensor:
    """The time since the event before, on a log scale: [batch, events], UNKNOWN where a time is."""
    previous = tf.pad(times[:, :-1], [[0, 0], [1, 0]])
    buckets = tf.raw_ops.Bucketize(input=times - previous, boundaries=GAP_EDGES_MS)
    return tf.where((times > 0) & (previous > 0), buckets, UNKNOWN)


class StateEncoder(keras.layers.Layer):
    def __init__(self, items: int, context_values: int, settings: ModelSettings) -> None:
        super().__init__()
        width = settings.dimensions
        self.items = Embedding(items, width, scale=0.1)
        self.contexts = Embedding(context_values, width, scale=0.0)
        self.gaps = Embedding(len(GAP_EDGES_MS) + 1, width, scale=0.0)
        if settings.cell == "cfn":
            self.cell = CFN(width)
        else:
            recurrent = {"gru": keras.layers.GRU, "lstm": keras.layers.LSTM}[settings.cell]
            self.cell = recurrent(width, return_sequences=True)

    def call(self, history: History) -> tf.Tensor:
        """[batch, events + 1, width], where entry t is the state after t events, and entry 0 is zero.

        Padding comes last, so it cannot reach a state that is used.
        """
        inputs = self._inputs(history.items, history.contexts, gap_buckets(history.times))
        return tf.pad(self.cell(inputs), [[0, 0], [1, 0], [0, 0]])

    def states_at(self, history: History, records: tf.Tensor, lengths: tf.Tensor) -> tf.Tensor:
        """[n, width] The states of `records` after `lengths` events. The CFN spends nothing on padding."""
        if not isinstance(self.cell, CFN):
            return tf.gather_nd(self(history), tf.stack([records, lengths], axis=1))
        packing = Packing.of(tf.math.unsorted_segment_max(lengths, records, tf.shape(history.items)[0]))
        events = history.items, history.contexts, gap_buckets(history.times)
        states = self.cell.packed(self._inputs(*map(packing.pack, events)), packing)
        return tf.gather(tf.pad(states, [[1, 0], [0, 0]]), packing.after(records, lengths))

    def _inputs(self, items: tf.Tensor, contexts: tf.Tensor, gaps: tf.Tensor) -> tf.Tensor:
        inputs = self.items(items) + self.gaps(gaps)
        return inputs if contexts.shape[-1] == 0 else inputs + tf.reduce_sum(self.contexts(contexts), axis=-2)
