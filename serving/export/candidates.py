"""From a request to its queries and exclusions, and from those to the best allowed items."""

from collections.abc import Callable
from typing import NamedTuple

import tensorflow as tf

from ...models.checkpoint import Checkpoint
from ...models.data.batches import History
from ...models.data.vocabulary import UNKNOWN, Lookup
from ...models.layers.windows import Past
from ..indexes.index import Index
from .request import Request


class Boosts(NamedTuple):
    """What a request adds to the scores of a few items, beside its query. An item may be there twice."""

    rows: tf.Tensor  # [batch, any] padded with UNKNOWN
    values: tf.Tensor

    def at(self, rows: tf.Tensor) -> tf.Tensor:
        """[batch, n] The total of each of these items."""
        both = tf.cast(tf.concat([self.rows, rows], axis=1), tf.int64)
        keys = both + 2**32 * tf.range(tf.shape(both, tf.int64)[0])[:, None]
        distinct, places = tf.unique(tf.reshape(keys, [-1]))
        own, asked = tf.split(tf.reshape(places, tf.shape(both)), [tf.shape(self.rows)[1], -1], axis=1)
        return tf.gather(tf.math.unsorted_segment_sum(self.values, own, tf.size(distinct)), asked)


class UserQuery(NamedTuple):
    vectors: tf.Tensor
    """[batch, width + bias] For the index."""
    followers: Boosts
    discounts: Boosts
    sums: tf.Tensor
    """[batch, windows, width] Of the reactions' vectors, if items compete."""

    @property
    def boosts(self) -> Boosts:
        return Boosts(*(tf.concat(pair, axis=1) for pair in zip(self.followers, self.discounts, strict=True)))


class QueryEncoder(tf.Module):
    """It holds only the weights that serving needs: the index has the item vectors, and β is not served."""

    def __init__(self, checkpoint: Checkpoint) -> None:
        super().__init__()
        model, self._checkpoint = checkpoint.model, checkpoint
        self._followers = checkpoint.follower_table()
        head = [*model.policy.contexts.weights, model.policy.sharpness, model.repeat, model.rests]
        self._weights = [*model.encoder.weights, *model.attributes.weights, model.ignoring.effects, *head]

    def __call__(self, request: Request) -> UserQuery:
        """The state is built from the latest events whose item is known."""
        model, lookup = self._checkpoint.model, self._checkpoint.lookup
        items, batch = lookup.items(request.history), tf.shape(request.history)[0]
        is_reaction = tf.cast((items != UNKNOWN) & (request.history_rewards != 0), tf.int32)
        is_old = is_reaction * tf.cumsum(is_reaction, axis=1, reverse=True) > self._checkpoint.card.history
        history = History(
            tf.where(is_old, UNKNOWN, items),
            request.history_times,
            lookup.contexts(request.history_contexts),
            request.history_rewards,
        ).without_skips(self._checkpoint.card.skips_below)
        past = Past.at_end(history, request.time)
        states = model.encoder.states(past, one_each=True) + model.ignoring.push(
            past.ignored, model.encoder.items
        )
        states = model.attributes.added_to(states, lookup.attributes(request.attributes), past)
        owners, rows, *_ = led = self._followers.after(past)
        places = tf.stack([owners, tf.range(tf.size(owners)) - tf.searchsorted(owners, owners)], axis=1)
        shape, scale = [batch, 1 + tf.reduce_max(tf.pad(places[:, 1], [[1, 0]]))], model.policy.scale
        bonuses = tf.scatter_nd(places, scale * self._followers.bonuses(led), shape)
        ignored, discounts = model.ignoring.discounts(past.ignored)
        liked = past.reactions.likes()
        repeats = model.repeat * tf.cast(liked != UNKNOWN, tf.float32)
        # A rest turns round all that the user's likes say.
        sign = 1 - 2 * tf.gather(model.rests, past.runs)[:, None]
        return UserQuery(
            model.policy.queries(sign * states, self._context(request, history)),
            Boosts(tf.scatter_nd(places, rows + 1, shape) - 1, sign * bonuses),
            Boosts(tf.concat([ignored, liked], 1), scale * tf.concat([discounts, sign * repeats], 1)),
            self._sums(past) if self._checkpoint.card.crowding else states[:, None],
        )

    def _sums(self, past: Past) -> tf.Tensor:
        events = past.reactions.events
        return past.reactions.sums(
            self._checkpoint.model.encoder.items(events.items) * tf.sign(events.rewards)[:, None]
        )

    def _context(self, request: Request, history: History) -> tf.Tensor:
        checkpoint = self._checkpoint
        given = checkpoint.lookup.contexts(request.context)
        if not (lasting := checkpoint.card.lasting_contexts):
            return given
        past = tf.pad(
            tf.transpose(history.contexts, [0, 2, 1]), [[0, 0], [0, 0], [1, 0]], constant_values=UNKNOWN
        )
        latest = tf.reduce_max(tf.cast(past != UNKNOWN, tf.int32) * tf.range(tf.shape(past)[2]), axis=2)
        is_taken = (request.context == "") & [name in lasting for name in checkpoint.vocabulary.contexts]
        return tf.where(is_taken, tf.gather(past, latest, batch_dims=2), given)


def excluded_rows(request: Request, lookup: Lookup) -> tf.Tensor:
    """[batch, any] The vocabulary rows that may not be recommended, padded with UNKNOWN."""
    is_allowed = request.allow_repeats[:, None] | (request.history_rewards == 0)
    seen = tf.where(is_allowed, UNKNOWN, lookup.items(request.history))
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


def dots(vectors: tf.Tensor, queries: tf.Tensor) -> tf.Tensor:
    """[batch, n, d] and [batch, d] to [batch, n]. oneDNN's batched product takes 0.1 ms to set up."""
    return tf.reduce_sum(vectors * queries[:, None], axis=2)
