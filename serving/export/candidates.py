"""From a request to its queries and exclusions, and from those to the best allowed items."""

from collections.abc import Callable

import tensorflow as tf

from ...models.checkpoint import Checkpoint
from ...models.data.batches import History
from ...models.data.vocabulary import UNKNOWN, Lookup
from ..indexes.index import Index
from .request import Request


def user_queries(checkpoint: Checkpoint, request: Request) -> tf.Tensor:
    """The index's queries. The state is built from the latest events whose item is known."""
    lookup = checkpoint.lookup
    items = lookup.items(request.history)
    known = tf.cast(items != UNKNOWN, tf.int32)
    events = tf.clip_by_value(tf.reduce_max(tf.reduce_sum(known, axis=1)), 0, checkpoint.card.history)
    latest_first = tf.math.top_k(known * tf.range(1, tf.shape(items)[1] + 1), events).indices
    history = History(
        items, request.history_times, lookup.contexts(request.history_contexts), request.history_rewards
    )
    order = tf.reverse(latest_first, [1])
    history = History(*(tf.gather(values, order, batch_dims=1) for values in history))
    states = checkpoint.model.encoder.last_state(history)
    return checkpoint.model.policy.queries(states, lookup.contexts(request.context))


def excluded_rows(request: Request, lookup: Lookup) -> tf.Tensor:
    """[batch, any] The vocabulary rows that may not be recommended, padded with UNKNOWN."""
    seen = tf.where(request.allow_repeats[:, None], UNKNOWN, lookup.items(request.history))
    return tf.concat([seen, lookup.items(request.exclude)], axis=1)


def best_allowed(
    index: Index,
    indexed_rows: tf.Tensor,
    queries: tf.Tensor,
    excluded: tf.Tensor,
    wanted: tf.Tensor,
    spare: tf.Tensor | int = 0,
    is_open: Callable[[tf.Tensor], tf.Tensor] | None = None,
) -> tuple[tf.Tensor, tf.Tensor]:
    """The scores and vocabulary rows of each query's `wanted` best items, padded with −inf and UNKNOWN.

    It retrieves one more item for each exclusion, so no exclusion list can shorten the result, and `spare`
    more for the positions that `is_open` rejects.
    """
    excluded_counts = tf.reduce_sum(tf.cast(excluded != UNKNOWN, tf.int32), axis=1)
    count = tf.clip_by_value(tf.reduce_max(wanted + excluded_counts) + spare, 1, index.size)
    scores, positions = index.search(queries, count)
    rows = tf.gather(indexed_rows, positions)

    allowed = (scores > -float("inf")) & ~is_among(rows, excluded)
    if is_open:
        allowed &= is_open(positions)
    kept = allowed & (tf.cumsum(tf.cast(allowed, tf.int32), axis=1) <= wanted[:, None])
    # Of equal values, top_k takes the earliest first.
    order = tf.math.top_k(tf.cast(kept, tf.int32), tf.clip_by_value(tf.reduce_max(wanted), 1, count)).indices
    scores, rows = tf.where(kept, scores, -float("inf")), tf.where(kept, rows, UNKNOWN)
    return tf.gather(scores, order, batch_dims=1), tf.gather(rows, order, batch_dims=1)


def is_among(rows: tf.Tensor, others: tf.Tensor) -> tf.Tensor:
    """Whether each of [batch, n] is in its own row of [batch, m]."""
    others = tf.pad(others, [[0, 0], [0, 1]], constant_values=tf.int32.max)
    others = -tf.math.top_k(-others, tf.shape(others)[1]).values
    return tf.gather(others, tf.searchsorted(others, rows), batch_dims=1) == rows
