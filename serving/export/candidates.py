"""From a request to its best allowed items."""

import tensorflow as tf

from ...models.checkpoint import Checkpoint
from ...models.data.batches import History, encode_history
from ...models.data.vocabulary import UNKNOWN, Lookup
from ..indexes.index import Index
from .request import Request


def user_queries(checkpoint: Checkpoint, request: Request) -> tf.Tensor:
    """The index's queries. The state is built from the latest events whose item is known."""
    history = History(
        request.history, request.history_times, request.history_contexts, request.history_rewards
    )
    history = encode_history(tf.nest.map_structure(_with_spare_event, history), checkpoint.lookup)
    known = history.items != UNKNOWN
    used = known & (tf.cumsum(tf.cast(known, tf.int32), axis=1, reverse=True) <= checkpoint.card.history)
    lengths = tf.reduce_sum(tf.cast(used, tf.int32), axis=1)
    order = _true_first(used)[:, : tf.maximum(tf.reduce_max(lengths), 1)]
    history = tf.nest.map_structure(lambda values: tf.gather(values, order, batch_dims=1), history)
    states = tf.gather(checkpoint.model.encoder(history), lengths, batch_dims=1)
    return checkpoint.model.policy.queries(states, checkpoint.lookup.contexts(request.context))


def excluded_rows(request: Request, lookup: Lookup) -> tf.Tensor:
    """[batch, any] The vocabulary rows that may not be recommended, padded with UNKNOWN."""
    seen = tf.where(request.allow_repeats[:, None], UNKNOWN, lookup.items(request.history))
    return tf.concat([seen, lookup.items(_with_spare_event(request.exclude))], axis=1)


def best_allowed(
    index: Index, indexed_rows: tf.Tensor, queries: tf.Tensor, excluded: tf.Tensor, wanted: tf.Tensor
) -> tuple[tf.Tensor, tf.Tensor]:
    """The scores and vocabulary rows of each query's `wanted` best items, padded with −inf and UNKNOWN.

    It retrieves one more item for each exclusion, so no exclusion list can shorten the result.
    """
    excluded_counts = tf.reduce_sum(tf.cast(excluded != UNKNOWN, tf.int32), axis=1)
    count = tf.clip_by_value(tf.reduce_max(wanted + excluded_counts), 1, index.size)
    scores, positions = index.search(queries, count)
    rows = tf.gather(indexed_rows, positions)

    allowed = ~is_among(rows, excluded)
    kept = allowed & (tf.cumsum(tf.cast(allowed, tf.int32), axis=1) <= wanted[:, None])
    order = _true_first(kept)[:, : tf.maximum(tf.reduce_max(wanted), 1)]
    scores, rows = tf.where(kept, scores, -float("inf")), tf.where(kept, rows, UNKNOWN)
    return tf.gather(scores, order, batch_dims=1), tf.gather(rows, order, batch_dims=1)


def is_among(rows: tf.Tensor, others: tf.Tensor) -> tf.Tensor:
    """Whether each of [batch, n] is in its own row of [batch, m]."""
    others = tf.sort(others, axis=1)
    nearest = tf.minimum(tf.searchsorted(others, rows), tf.shape(others)[1] - 1)
    return tf.gather(others, nearest, batch_dims=1) == rows


def _true_first(mask: tf.Tensor) -> tf.Tensor:
    return tf.argsort(tf.cast(~mask, tf.int32), axis=1, stable=True)


def _with_spare_event(values: tf.Tensor) -> tf.Tensor:
    """Append an unknown event, since a recurrence cannot run for no steps."""
    shape = tf.concat([tf.shape(values)[:1], [1], tf.shape(values)[2:]], axis=0)
    padded = tf.concat([values, tf.zeros(shape, values.dtype)], axis=1)
    return tf.ensure_shape(padded, [None, None, *values.shape[2:]])
