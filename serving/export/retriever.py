"""Retrieves each query's best items among those that its request allows and that are not blocked."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import tensorflow as tf

from ...models.data.vocabulary import UNKNOWN
from ...models.tracing import traced
from ..indexes.filter_index import FilterIndex, Terms, those
from ..indexes.index import ApproximateIndex, Hits, Index, best_of, padded, take
from .blocks import Blocks
from .candidates import UserQuery, best_allowed, dots, is_among

PADDING = -2
"""In an `include` list. A list of ids that are all UNKNOWN still restricts its row, to nothing."""
# A filter keeps a little more or less than its share of any one search.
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
    pool_is_open: tf.Tensor  # [batch or 1, pool] whether each is neither blocked nor filtered out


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
        self._index, self.filters, self._candidates = index, filters, candidates
        positions = positions_of(indexed_rows, vocabulary_size)
        # Each has a first entry for UNKNOWN.
        self._rows, self._positions = (
            tf.Variable(np.append(UNKNOWN, values).astype(np.int32), trainable=False)
            for values in (indexed_rows, positions)
        )
        self._pool = tf.Variable(positions[pool_rows], trainable=False)
        self._blocks = blocks
        numbers = tf.TensorSpec([None], tf.int32)
        query = Query(tf.TensorSpec([None]), tf.TensorSpec([], tf.int32), numbers, tf.TensorSpec([], tf.bool))
        self._scan = traced(self._scan_matches, [query, Terms(numbers, numbers)])
        self._restricted = traced(
            self._restricted_hits, [query, Restriction(numbers, Terms(numbers, numbers)), numbers]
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
        query = Query(vector, tf.constant(self._candidates), self.positions_of(excluded), tf.constant(True))
        (scores, positions), _ = self._restricted(query, restriction, tf.zeros([0], tf.int32))
        return scores, take(self._rows, positions + 1)

    def __call__(
        self,
        query: UserQuery,
        excluded: tf.Tensor,
        wanted: tf.Tensor,
        heeds_blocks: tf.Tensor,
        restriction: Restriction | None,
    ) -> Candidates:
        """What the index finds and the request's followers, in the order of their scores with all boosts.

        Given a restriction, even an empty one, no row's result depends on the other rows.
        """
        followers, pool = query.followers.rows, self._pool.value()
        positions = self.positions_of(followers)
        is_indexed, positions = positions != UNKNOWN, tf.maximum(positions, 0)
        (scores, rows), is_kept = self._search(
            query.vectors, excluded, wanted, heeds_blocks, restriction, positions
        )
        pool_is_open = self._is_open(pool, heeds_blocks)[None]
        if is_kept is not None:
            pool_is_open &= is_kept[:, : pool.shape[0]]
            is_indexed &= is_kept[:, pool.shape[0] :]
        order = tf.range(tf.shape(followers)[1])
        is_repeat = tf.reduce_any((followers[:, :, None] == followers[:, None]) & (order < order[:, None]), 2)
        is_new = is_indexed & ~is_repeat & ~is_among(followers, tf.concat([rows, excluded], axis=1))
        is_new &= self._is_open(positions, heeds_blocks)
        theirs = dots(self._index.vectors_at(positions), query.vectors)
        scores = tf.concat([scores, tf.where(is_new, theirs, -float("inf"))], axis=1)
        rows = tf.concat([rows, tf.where(is_new, followers, UNKNOWN)], axis=1)
        scores, order = tf.math.top_k(scores + query.boosts.at(rows), tf.shape(rows)[1])
        return Candidates(scores, tf.gather(rows, order, batch_dims=1), pool_is_open)

    def _search(
        self,
        queries: tf.Tensor,
        excluded: tf.Tensor,
        wanted: tf.Tensor,
        heeds_blocks: tf.Tensor,
        restriction: Restriction | None,
        followers: tf.Tensor,
    ) -> tuple[Sequence[tf.Tensor], tf.Tensor | None]:
        """The scores and rows, and which of the pool and then of the `followers` any restriction admits."""
        batch, width = tf.shape(queries)[0], tf.minimum(tf.reduce_max(wanted), self._index.size)
        others = self._pool.shape[0] + tf.shape(followers)[1]

        def one(row: tf.Tensor) -> Sequence[tf.Tensor]:
            vector, count, barred = (tf.gather(values, row) for values in (queries, wanted, excluded))
            query = Query(vector, count, self.positions_of(barred), heeds_blocks)
            if restriction is None:
                hits, admitted = self._scan(query, Terms(*[tf.zeros([0], tf.int32)] * 2)), []
            else:
                own = tf.nest.map_structure(lambda values: tf.gather(values, row), restriction)
                hits, is_kept = self._restricted(query, own, tf.concat([self._pool, followers[row]], 0))
                admitted = [is_kept]
            scores, positions = padded(hits, width, UNKNOWN)
            return scores, take(self._rows, positions + 1), *admitted

        def one_by_one(rows: tf.Tensor) -> list[tf.Tensor]:
            dtypes = [tf.float32, tf.int32, *([] if restriction is None else [tf.bool])]
            found = zip(for_each(one, rows, dtypes), [width, width, others], strict=False)
            return [tf.reshape(values, [tf.size(rows), size]) for values, size in found]

        is_approximate = isinstance(self._index, ApproximateIndex)
        if is_approximate and restriction is not None:
            # One search of a batch asks for as many items as its neediest row, which changes what is found.
            *found, is_kept = one_by_one(tf.range(batch))
            return found, is_kept

        spare, is_allowed = (
            self._spare(width, heeds_blocks),
            partial(self._is_open, heeds_blocks=heeds_blocks),
        )
        found = list(best_allowed(self._index, self._rows[1:], queries, excluded, wanted, spare, is_allowed))
        if not is_approximate and self._blocks is None and restriction is None:
            return found, None
        is_redone = tf.reduce_sum(tf.cast(found[1] != UNKNOWN, tf.int32), axis=1) < wanted
        if not is_approximate:  # With a spare item for each block, a short row has all that there is.
            is_redone &= spare < self._blocked_count(heeds_blocks)
        if restriction is not None:
            is_listed = tf.concat([restriction.include != PADDING, restriction.terms.columns != UNKNOWN], 1)
            is_redone |= tf.reduce_any(is_listed, axis=1)
            found.append(tf.ones([batch, others], tf.bool))
        redone = tf.cast(tf.where(is_redone), tf.int32)
        pairs = zip(found, one_by_one(redone[:, 0]), strict=True)
        found = [tf.tensor_scatter_nd_update(old, redone, new) for old, new in pairs]
        return found[:2], None if restriction is None else found[2]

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
        budget = self.filters.budget * tf.maximum(tf.cast(query.wanted, tf.float32) / self._candidates, 1.0)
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


def for_each(
    function: Callable[[tf.Tensor], Sequence[tf.Tensor]], rows: tf.Tensor, dtypes: Sequence[tf.DType]
) -> list[tf.Tensor]:
    """The function's vectors, laid end to end. Unlike `tf.map_fn`, it can take no rows."""
    count = tf.size(rows)

    def step(done: tf.Tensor, arrays: list[tf.TensorArray]) -> tuple[tf.Tensor, list[tf.TensorArray]]:
        results = function(tf.gather(rows, done))
        return done + 1, [array.write(done, values) for array, values in zip(arrays, results, strict=True)]

    arrays = [tf.TensorArray(dtype, count, element_shape=[None], infer_shape=False) for dtype in dtypes]
    return [array.concat() for array in tf.while_loop(lambda done, _: done < count, step, (0, arrays))[1]]
