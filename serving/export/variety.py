"""Fills a slate by what each item adds to it.

Where a page gets one click, an item matters only if those above it are passed over. That says the opposite
of what a click on them would, so each pick lowers the others by as much as its click would raise them. The
better the model knows what the user wants, the less that is.
"""

import math

import tensorflow as tf

from ...models.checkpoint import Checkpoint
from .candidates import UserQuery, dots

# Lower places get too little attention to matter.
MAX_PLACES = 32
MAX_CROWDING = 0.9


def marginal_scores(
    checkpoint: Checkpoint,
    query: UserQuery,
    scores: tf.Tensor,
    rows: tf.Tensor,
    vectors: tf.Tensor,
    k: tf.Tensor,
) -> tf.Tensor:
    """[batch, n] Of the candidates `rows`, whose `vectors` have no bias."""
    encoder, places = checkpoint.model.encoder, tf.range(tf.shape(scores)[1])
    weight = -math.log1p(-min(checkpoint.card.crowding, MAX_CROWDING)) * checkpoint.model.policy.scale

    def pick(done: tf.Tensor, scores: tf.Tensor, is_free: tf.Tensor) -> tuple[tf.Tensor, ...]:
        best = tf.argmax(scores + tf.math.log(is_free), axis=1, output_type=tf.int32)
        is_free *= tf.cast(places != best[:, None], tf.float32)
        rises = dots(vectors, encoder.moved_by(query.sums, tf.gather(rows, best, batch_dims=1)))
        is_lowered = is_free * tf.cast(done + 1 < k, tf.float32)[:, None]
        return done + 1, scores - weight * is_lowered * tf.nn.relu(rises), is_free

    steps, shape = tf.minimum(tf.reduce_max(k), MAX_PLACES) - 1, tf.TensorShape([None, None])
    start = 0, scores, tf.ones_like(scores)
    return tf.while_loop(lambda done, *_: done < steps, pick, start, (tf.TensorShape([]), shape, shape))[1]
