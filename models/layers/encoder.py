"""The user state: a recurrent cell over the reactions, plus the direction of their sum in each window."""

from collections.abc import Callable

import tensorflow as tf
import tf_keras as keras

from ..data.trajectory import UNSIZED
from ..data.vocabulary import UNKNOWN
from ..settings import ModelSettings
from .cells import new_cell
from .embedding import Embedding
from .windows import WINDOWS, Past, UnsharedWindows, Windows

# The first gap is no time at all; the others grow fourfold from one second to over six months.
GAP_EDGES_MS = [1.0, *(1000.0 * 4**power for power in range(13))]
PRIOR_SQUARED_LENGTH = 4.0
MAX_STRENGTH = 2.0

Embed = Callable[[tf.Tensor], tf.Tensor]
"""From items' rows to their vectors, in place of the encoder's own table."""


def gap_buckets(reactions: Windows) -> tf.Tensor:
    """[events] The time since the reaction before, on a log scale. UNKNOWN where either time is."""
    times = reactions.events.times
    is_first = tf.scatter_nd(reactions.starts[:, :1], tf.ones_like(reactions.ends), [tf.size(times) + 1])
    previous = tf.where(is_first > 0, tf.zeros([], tf.int64), tf.pad(times, [[1, 0]]))[:-1]
    buckets = tf.raw_ops.Bucketize(input=times - previous, boundaries=GAP_EDGES_MS)
    return tf.where((times > 0) & (previous > 0), buckets, UNKNOWN)


def direction(sums: tf.Tensor) -> tf.Tensor:
    """Few events, or ones that disagree, give a short one."""
    return sums * tf.math.rsqrt(tf.reduce_sum(sums * sums, axis=-1, keepdims=True) + PRIOR_SQUARED_LENGTH)


class StateEncoder(keras.layers.Layer):
    def __init__(self, items: int, context_values: int, settings: ModelSettings) -> None:
        super().__init__()
        width, self._settings = settings.dimensions, settings
        # A tied table is written from the item tower.
        self.items = Embedding(items, width, scale=0.0 if settings.tied else 0.1)
        self.contexts = Embedding(context_values, width)
        self.gaps = Embedding(len(GAP_EDGES_MS) + 1, width)
        self.cell = new_cell(settings)
        # Scales each entry of a disliked item's vector. It starts out turning the vector round.
        self.dislike = self.add_weight("dislike", [width], initializer=keras.initializers.Constant(-1.0))
        # Of a gain from each item, in the logs' unit. 0 where all gains are alike.
        self.usual_sizes = self.add_weight("usual_sizes", [items], initializer="zeros", trainable=False)
        # How much the cell counts, and then each window.
        first = keras.initializers.Constant([1.0] + [0.0] * WINDOWS)
        self.gains = self.add_weight("gains", [1 + WINDOWS], initializer=first)

    def states(self, past: Past, embed: Embed | None = None) -> tf.Tensor:
        """[states, width] Zero before the first reaction."""
        reactions = past.reactions
        events, context = reactions.events, self.gaps(gap_buckets(reactions))
        vectors = (embed or self.items)(events.items)
        usual = tf.gather(self.usual_sizes, events.items)
        is_sized = (events.rewards > 0) & (events.rewards < UNSIZED) & (usual > 0)
        # A like counts by how it compares with the item's usual one. The state's length takes out the user's.
        strengths = tf.minimum(tf.sqrt(tf.where(is_sized, events.rewards / usual, 1.0)), MAX_STRENGTH)
        vectors *= strengths[:, None] + tf.cast(events.rewards < 0, tf.float32)[:, None] * (self.dislike - 1)
        if events.contexts.shape[-1]:
            context += tf.reduce_sum(self.contexts(events.contexts), axis=-2)
        # Latent Cross (Beutel et al. 2018): the context says how much of the item counts.
        inputs = vectors * (1 + context) if self._settings.latent_cross else vectors + context
        states = (self.cell.last if isinstance(reactions, UnsharedWindows) else self.cell.states)(
            inputs, past
        )
        if not self._settings.pooling:
            return states
        pooled = self.gains[1:, None] * direction(reactions.sums(inputs))
        return self.gains[0] * states + tf.reduce_sum(pooled, axis=1)

    def moved_by(self, sums: tf.Tensor, rows: tf.Tensor) -> tf.Tensor:
        """[states, width] What a like of each item would add to the windows that have these `sums`."""
        kept = tf.constant([1.0] * (WINDOWS - 1) + [0.0])[:, None]  # It starts a new page.
        after = direction(kept * sums + self.items(rows)[:, None])
        return tf.reduce_sum(self.gains[1:, None] * (after - direction(sums)), axis=1)
