"""Retrieves each query's best items among those that its request allows and that are not blocked."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import tensorflow as tf

from ...models.data.vocabulary import UNKNOWN
from ...models.segments import those
from ...models.tracing import traced
from ..indexes.filter_index import FilterIndex, Terms
from ..indexes.index import ApproximateIndex, Hits, Index, best_first, best_of, padded, take
from .blocks import Blocks
from .candidates import Boosts, UserQuery, dots, enough_for, first_allowed, is_among, only

PADDING = -2
"""In an `include` list. A list of ids that are all UNKNOWN still restricts its row, to nothing."""
# A filter, or a row's exclusions, may take a little more than their share of any one search.
OVERFETCH = 1.25


class Query(NamedTuple):
    """One row of a request."""

    vector: tf.Tensor
    wanted: tf.Tensor
    excluded: tf.Tensor  # positions
    heeds_blocks: tf.Tensor


class Restriction(NamedTuple):
    include: tf.Tensor  # [batch, any] vocabulary rows, or PADDING
    terms: Terms  # each [batch, any]


class Candidates(NamedTuple):
    scores: tf.Tensor  # [batch, M + followers] best first, padded with −inf
    rows: tf.Tensor  # the same shape, padded with UNKNOWN
    pool_is_open: tf.Tensor  # [batch, pool] whether each is neither blocked nor filtered out


class Retriever(tf.Module):
    def __init__(
        self,
        index: Index,
        indexed_rows: np.ndarray,
        vocabulary_size: int,
        filters: FilterIndex,
        candidates: int,
        pool_rows: np.ndarray,
        blocks: Blocks | None,
    ) -> None:
        super().__init__()
        self._index, self.filters, self._wanted = index, filters, candidates
        positions = positions_of(indexed_rows, vocabulary_size)
        # Each has a first entry for UNKNOWN.
        self._rows, self._positions = (
            tf.Variable(np.append(UNKNOWN, values).astype(np.int32), trainable=False)
            for values in (indexed_rows, positions)
        )
        self._pool = tf.Variable(positions[pool_rows], trainable=False)
        self._blocks = blocks
        numbers, flag = tf.TensorSpec([None], tf.int32), tf.TensorSpec([], tf.bool)
        query = Query(tf.TensorSpec([None]), tf.TensorSpec([], tf.int32), numbers, flag)
        self._scan = traced(self._scan_matches, [query, Terms(numbers, numbers)])
        self._restricted = traced(
            self._restricted_hits, [query, Restriction(numbers, Terms(numbers, numbers)), numbers]
        )
        lists, reals = tf.TensorSpec([None, None], tf.int32), tf.TensorSpec([None, None])
        users = UserQuery(reals, Boosts(lists, reals), Boosts(lists, reals), tf.TensorSpec([None] * 3), lists)
        self.candidates = traced(
            self._best_of_all, [users, numbers, flag, Restriction(lists, Terms(lists, lists))]
        )

    @property
    def pool_positions(self) -> tf.Tensor:
        return self._pool.value()

    def positions_of(self, rows: tf.Tensor) -> tf.Tensor:
        return take(self._positions, rows + 1)

    def vectors_of(self, rows: tf.Tensor) -> tf.Tensor:
        """Zeros for an item that is not in the index."""
        positions = self.positions_of(rows)
        return (
            self._index.vectors_at(tf.maximum(positions, 0)) * tf.cast(positions >= 0, tf.float32)[..., None]
        )

    def more(self, vector: tf.Tensor, excluded: tf.Tensor, restriction: Restriction) -> Hits:
        """The scores and rows of one query's best allowed items."""
        query = Query(vector, tf.constant(self._wanted), self.positions_of(excluded), tf.constant(True))
        (scores, positions), _ = self._restricted(query, restriction, tf.zeros([0], tf.int32))
        return scores, take(self._rows, positions + 1)

    def _best_of_all(
        self, query: UserQuery, wanted: tf.Tensor, heeds_blocks: tf.Tensor, restriction: Restriction
    ) -> Candidates:
        """What the index finds and the request's followers, in the order of their scores with all boosts.

        No row's result depends on the other rows.
        """
        followers, pool = query.followers.rows, self._pool.shape[0]
        positions = self.positions_of(followers)
        is_new, positions = positions != UNKNOWN, tf.maximum(positions, 0)
        found, is_kept = self._search(query, wanted, heeds_blocks, restriction, positions)
        of_pool, of_followers = tf.split(is_kept, [pool, -1], axis=1)

        order = tf.range(tf.shape(followers)[1])
        is_repeat = tf.reduce_any((followers[:, :, None] == followers[:, None]) & (order < order[:, None]), 2)
        is_new &= of_followers & self._is_open(positions, heeds_blocks)
        is_new &= ~(is_repeat | is_among(followers, query.excluded))
        theirs = only((dots(self._index.vectors_at(positions), query.vectors), followers), is_new)
        others = only(found, ~is_among(found[1], followers))
        scores, rows = (tf.concat(pair, axis=1) for pair in zip(others, theirs, strict=True))
        width = tf.reduce_max(wanted) + tf.size(order)
        return Candidates(
            *best_first(scores + query.boosts.at(rows), rows, width),
            of_pool & self._is_open(self._pool.value(), heeds_blocks),
        )

    def _search(
        self,
        query: UserQuery,
        wanted: tf.Tensor,
        heeds_blocks: tf.Tensor,
        restriction: Restriction,
        followers: tf.Tensor,
    ) -> tuple[Hits, tf.Tensor]:
        """The scores and rows, with gaps, and which of the pool and then of the `followers` are admitted.

        All are searched at once. A row that this leaves short, or that is restricted, is done again alone.
        """
        index, spare = self._index, self._spare(self._wanted, heeds_blocks)
        is_listed = tf.concat([restriction.include != PADDING, restriction.terms.columns != UNKNOWN], 1)
        is_restricted = tf.reduce_any(is_listed, axis=1)
        # What an approximate index finds depends on how much is asked for, so that is the same in any batch.
        is_exact = not isinstance(index, ApproximateIndex)
        count = enough_for(wanted, query.excluded) if is_exact else round(OVERFETCH * self._wanted)
        count = tf.where(tf.reduce_all(is_restricted), 1, tf.clip_by_value(count + spare, 1, index.size))
        scores, positions = index.search(query.vectors, count)
        hits = only((scores, take(self._rows, positions + 1)), self._is_open(positions, heeds_blocks))
        hits = first_allowed(hits, query.excluded, wanted)

        is_redone = tf.reduce_sum(tf.cast(hits[1] != UNKNOWN, tf.int32), axis=1) < wanted
        if is_exact:  # With a spare item for each block, a short row has all that there is.
            is_redone &= spare < self._blocked_count(heeds_blocks)
        is_redone |= is_restricted
        is_kept = tf.fill(tf.add(tf.shape(followers), [0, self._pool.shape[0]]), True)

        def again() -> list[tf.Tensor]:
            width = tf.maximum(tf.shape(scores)[1], tf.minimum(tf.reduce_max(wanted), index.size))

            def one(row: tf.Tensor) -> Sequence[tf.Tensor]:
                vector, count, barred, own, theirs = tf.nest.map_structure(
                    lambda values: tf.gather(values, row),
                    (query.vectors, wanted, query.excluded, restriction, followers),
                )
                asked = Query(vector, count, self.positions_of(barred), heeds_blocks)
                found, admitted = self._restricted(asked, own, tf.concat([self._pool, theirs], 0))
                best, positions = padded(found, width, UNKNOWN)
                return best, take(self._rows, positions + 1), admitted

            return with_rows_redone([*padded(hits, width, UNKNOWN), is_kept], is_redone, one)

        *found, is_kept = tf.cond(
            tf.reduce_any(is_redone), traced(again, inline=False), lambda: [*hits, is_kept]
        )
        return tuple(found), is_kept

    def _restricted_hits(
        self, query: Query, restriction: Restriction, pool: tf.Tensor
    ) -> tuple[Hits, tf.Tensor]:
        """One row's hits, and which of the positions in `pool` its restriction admits."""
        terms = restriction.terms.where(restriction.terms.columns != UNKNOWN)
        listed = those(restriction.include, restriction.include != PADDING)

        def among_listed() -> tuple[Hits, tf.Tensor]:
            positions = tf.unique(self.positions_of(listed)).y
            positions = self._allowed(those(positions, positions != UNKNOWN), query)
            positions = those(positions, self.filters.matches(positions, terms))
            numbers = tf.unique(tf.concat([positions, pool], 0)).idx[tf.size(positions) :]
            return self._best(query, positions), numbers < tf.size(positions)

        def among_all() -> tuple[Hits, tf.Tensor]:
            is_kept = tf.cond(
                tf.size(terms.codes) > 0,
                lambda: self.filters.matches(pool, terms),
                lambda: tf.ones_like(pool, tf.bool),
            )
            return self._search_or_scan(query, terms), is_kept

        return tf.cond(tf.size(listed) > 0, among_listed, among_all)

    def _scan_matches(self, query: Query, terms: Terms) -> Hits:
        budget = self.filters.budget * tf.maximum(tf.cast(query.wanted, tf.float32) / self._wanted, 1.0)
        allowed = partial(self._allowed, query=query)
        return self._best(query, self.filters.shortlist(query.vector, terms, budget, allowed))

    def _search_or_scan(self, query: Query, terms: Terms) -> Hits:
        index = self._index
        if not isinstance(index, ApproximateIndex):
            return self._scan(query, terms)
        needed = query.wanted + tf.reduce_sum(tf.cast(query.excluded != UNKNOWN, tf.int32))
        needed += self._spare(query.wanted, query.heeds_blocks)

        def search(count: tf.Tensor, is_filtered: bool) -> Hits:
            scores, positions = index.search_one(query.vector, tf.minimum(count, index.size))
            places = tf.raw_ops.ListDiff(x=positions, y=query.excluded)
            is_kept = self._is_open(places.out, query.heeds_blocks)
            if is_filtered:
                is_kept &= self.filters.matches(places.out, terms)
            kept = those(places.idx, is_kept)[: query.wanted]
            return tf.gather(scores, kept), tf.gather(positions, kept)

        def search_if_wide() -> Hits:
            share = self.filters.share(terms)
            return tf.cond(
                share >= index.narrowest_share,
                lambda: search(tf.cast(OVERFETCH * tf.cast(needed, tf.float32) / share, tf.int32), True),
                lambda: (tf.zeros([0]), tf.zeros([0], tf.int32)),
            )

        hits = tf.cond(tf.size(terms.codes) > 0, search_if_wide, lambda: search(needed, False))
        return tf.cond(tf.size(hits[0]) < query.wanted, lambda: self._scan(query, terms), lambda: hits)

    def _best(self, query: Query, positions: tf.Tensor) -> Hits:
        return best_of(
            tf.linalg.matvec(self._index.vectors_at(positions), query.vector), positions, query.wanted
        )

    def _allowed(self, positions: tf.Tensor, query: Query) -> tf.Tensor:
        positions = tf.raw_ops.ListDiff(x=positions, y=query.excluded).out
        return those(positions, self._is_open(positions, query.heeds_blocks))

    def _is_open(self, positions: tf.Tensor, heeds_blocks: tf.Tensor) -> tf.Tensor:
        if self._blocks is None:
            return tf.ones_like(positions, tf.bool)
        return self._blocks.is_open(positions) | ~heeds_blocks

    def _blocked_count(self, heeds_blocks: tf.Tensor) -> tf.Tensor:
        return (0 if self._blocks is None else self._blocks.count()) * tf.cast(heeds_blocks, tf.int32)

    def _spare(self, wanted: tf.Tensor, heeds_blocks: tf.Tensor) -> tf.Tensor:
        """One more item for each that is blocked, or if those are many, for as many as a search may meet."""
        blocked = tf.cast(self._blocked_count(heeds_blocks), tf.float32)
        odds = blocked / tf.maximum(self._index.size - blocked, 1.0)
        return tf.cast(tf.minimum(blocked, tf.cast(wanted, tf.float32) * (1 + OVERFETCH * odds)), tf.int32)


def positions_of(indexed_rows: np.ndarray, vocabulary_size: int) -> np.ndarray:
    """Each vocabulary row's position in the index, or UNKNOWN."""
    positions = np.full(vocabulary_size, UNKNOWN, np.int32)
    positions[indexed_rows] = np.arange(len(indexed_rows))
    return positions


def with_rows_redone(
    tables: Sequence[tf.Tensor], is_redone: tf.Tensor, redo: Callable[[tf.Tensor], Sequence[tf.Tensor]]
) -> list[tf.Tensor]:
    """`redo` takes a row's number, and gives that row of each table."""
    rows = tf.cast(tf.where(is_redone), tf.int32)
    redone = tf.map_fn(lambda row: list(redo(row[0])), rows, fn_output_signature=[x.dtype for x in tables])
    return [tf.tensor_scatter_nd_update(old, rows, new) for old, new in zip(tables, redone, strict=True)]
