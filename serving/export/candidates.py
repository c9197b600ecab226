"""From a request to its queries and exclusions, and from those to the best allowed items."""

from typing import NamedTuple

import numpy as np
import tensorflow as tf

from ...models.checkpoint import Checkpoint
from ...models.data.batches import History
from ...models.data.vocabulary import UNKNOWN, Lookup
from ...models.layers.windows import Past
from ...models.segments import search, search_rows, sorted_rows
from ..indexes.index import Hits, Index, best_first
from .request import Request


class Boosts(NamedTuple):
    """What a request adds to the scores of a few items, beside its query. An item may be there twice."""

    rows: tf.Tensor  # [batch, any] padded with UNKNOWN
    values: tf.Tensor

    def at(self, rows: tf.Tensor) -> tf.Tensor:
        """[batch, n] The total of each of these items."""
        own, order = sorted_rows(self.rows)
        values = tf.cast(tf.gather(self.values, order, batch_dims=1), tf.float64)
        totals = tf.pad(tf.cumsum(values, axis=1), [[0, 0], [1, 0]])
        left, right = (
            tf.gather(totals, search_rows(own, rows, side), batch_dims=1) for side in ("left", "right")
        )
        return tf.cast(right - left, tf.float32)


class UserQuery(NamedTuple):
    vectors: tf.Tensor
    """[batch, width + bias] For the index."""
    followers: Boosts
    discounts: Boosts
    sums: tf.Tensor
    """[batch, windows, width] Of the reactions' vectors, if items compete."""
    excluded: tf.Tensor
    """[batch, any] The vocabulary rows that may not be recommended, padded with UNKNOWN."""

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
        states = model.encoder.states(past) + model.ignoring.push(past.ignored, model.encoder.items)
        states = model.attributes.added_to(states, lookup.attributes(request.attributes), past)
        owners, rows, *_ = led = self._followers.after(past)
        places = tf.stack([owners, tf.range(tf.size(owners)) - search(owners, owners)], axis=1)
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
            excluded_rows(request, lookup, items),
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


def excluded_rows(request: Request, lookup: Lookup, history: tf.Tensor) -> tf.Tensor:
    """`history` has the rows of the request's."""
    is_allowed = request.allow_repeats[:, None] | (request.history_rewards == 0)
    return tf.concat([tf.where(is_allowed, UNKNOWN, history), lookup.items(request.exclude)], axis=1)


def enough_for(wanted: tf.Tensor, excluded: tf.Tensor) -> tf.Tensor:
    """How many items to retrieve, so that no row's exclusions can shorten its result."""
    return tf.reduce_max(wanted + tf.reduce_sum(tf.cast(excluded != UNKNOWN, tf.int32), axis=1))


def first_allowed(hits: Hits, excluded: tf.Tensor, wanted: tf.Tensor) -> Hits:
    """Scores and vocabulary rows, with −inf and UNKNOWN for all but each row's first `wanted` allowed."""
    scores, rows = hits
    allowed = tf.cast((scores > -np.inf) & ~is_among(rows, excluded), tf.int32)
    return only(hits, allowed * tf.cast(tf.cumsum(allowed, axis=1) <= wanted[:, None], tf.int32) > 0)


def only(hits: Hits, is_kept: tf.Tensor) -> Hits:
    # A `tf.where` that broadcasts takes ten times as long.
    return tuple(
        tf.where(is_kept, values, tf.fill(tf.shape(is_kept), blank))
        for values, blank in zip(hits, (-np.inf, UNKNOWN), strict=True)
    )


def best_allowed(
    index: Index, indexed_rows: tf.Tensor, queries: tf.Tensor, excluded: tf.Tensor, wanted: tf.Tensor
) -> Hits:
    """The scores and vocabulary rows of each query's `wanted` best items, padded with −inf and UNKNOWN."""
    scores, positions = index.search(queries, tf.clip_by_value(enough_for(wanted, excluded), 1, index.size))
    hits = first_allowed((scores, tf.gather(indexed_rows, positions)), excluded, wanted)
    return best_first(*hits, tf.reduce_max(wanted))


def is_among(rows: tf.Tensor, others: tf.Tensor) -> tf.Tensor:
    """Whether each of [batch, n] is in its own row of [batch, m]."""
    others = sorted_rows(tf.pad(others, [[0, 0], [0, 1]], constant_values=tf.int32.max))[0]
    return tf.gather(others, search_rows(others, rows), batch_dims=1) == rows


def dots(vectors: tf.Tensor, queries: tf.Tensor) -> tf.Tensor:
    """[batch, n, d] and [batch, d] to [batch, n]. oneDNN's batched product takes 0.1 ms to set up."""
    return tf.reduce_sum(vectors * queries[:, None], axis=2)
