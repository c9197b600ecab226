"""Keeps a slate to at most so many items of any one value. An item counts towards each of its values.

The first K − 1 places go to the best items that fit. Any one item that fits beside those can then fill the
last, so that place is sampled as usual, and its propensities are exact.
"""

from typing import NamedTuple

import tensorflow as tf

from ...models.data.vocabulary import UNKNOWN
from ...models.segments import search, sorted_rows, those
from ..indexes.filter_index import EXCLUDED, Caps, FilterIndex, Terms
from ..indexes.index import padded
from .candidates import UserQuery
from .retriever import Candidates, Restriction, Retriever, with_rows_redone


class _Holdings(NamedTuple):
    """Each capped value of some items, by the value and then in the items' order."""

    items: tf.Tensor
    codes: tf.Tensor
    limits: tf.Tensor
    firsts: tf.Tensor  # where each entry's value begins
    count: tf.Tensor  # of the items

    @classmethod
    def of(cls, filters: FilterIndex, positions: tf.Tensor, caps: Caps) -> "_Holdings":
        items, codes, limits = filters.capped_terms(positions, caps)
        codes, order = sorted_rows(codes)
        firsts = search(codes, codes)
        return cls(tf.gather(items, order), codes, tf.gather(limits, order), firsts, tf.size(positions))

    def greedy(self, k: tf.Tensor) -> tf.Tensor:
        """[items] 1 for each that fits beside those before it that fit, up to the K-th.

        All are judged at once, by the last round's verdicts, until the first K no longer change.
        """

        def judge(kept: tf.Tensor, _: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
            before = tf.cumsum(tf.gather(kept, self.items), exclusive=True)
            fits = self.without(before - tf.gather(before, self.firsts) >= self.limits)
            return fits, tf.reduce_any((fits != kept) & (tf.cumsum(fits, exclusive=True) < k))

        start, shapes = tf.ones([self.count], tf.int32), (tf.TensorShape([None]), tf.TensorShape([]))
        kept = tf.while_loop(lambda _, changed: changed, judge, (start, True), shapes)[0]
        return kept * tf.cast(tf.cumsum(kept) <= k, tf.int32)

    def are_full(self, kept: tf.Tensor) -> tf.Tensor:
        """[entries]"""
        totals = tf.math.unsorted_segment_sum(tf.gather(kept, self.items), self.firsts, tf.size(self.items))
        return tf.gather(totals, self.firsts) >= self.limits

    def without(self, is_barred: tf.Tensor) -> tf.Tensor:
        """[items] 1 for each that has no such entry."""
        return 1 - tf.sign(tf.math.unsorted_segment_sum(tf.cast(is_barred, tf.int32), self.items, self.count))


def within_caps(
    retriever: Retriever,
    candidates: Candidates,
    query: UserQuery,
    k: tf.Tensor,
    restriction: Restriction,
    caps: Caps,
) -> Candidates:
    """A row with caps gets its first K − 1 picks, and then all that could be its last."""
    width, pool = tf.shape(candidates.rows)[1], retriever.pool_positions

    def one(row: tf.Tensor) -> list[tf.Tensor]:
        own, asked, limits = tf.nest.map_structure(lambda x: tf.gather(x, row), (query, restriction, caps))
        own, size = tf.nest.map_structure(lambda x: x[None], own), k[row]

        def picks(rows: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
            holdings = _Holdings.of(retriever.filters, retriever.positions_of(rows), limits)
            kept = holdings.greedy(size)
            return kept, tf.unique(those(holdings.codes, holdings.are_full(kept))).y

        def fetch(
            scores: tf.Tensor, rows: tf.Tensor, kept: tf.Tensor, full: tf.Tensor, _: tf.Tensor
        ) -> tuple[tf.Tensor, ...]:
            """What was passed over has a value that is full, so it does not come again."""
            scores, rows = those(scores, kept > 0), those(rows, kept > 0)
            barred = Terms(full, tf.fill(tf.shape(full), EXCLUDED))
            terms = Terms(*(tf.concat(pair, 0) for pair in zip(asked.terms, barred, strict=True)))
            more, found = retriever.more(
                own.vectors[0], tf.concat([own.excluded[0], rows], 0), asked._replace(terms=terms)
            )
            more, order = tf.math.top_k(more + own.boosts.at(found[None])[0], tf.size(found))
            scores, rows = tf.concat([scores, more], 0), tf.concat([rows, tf.gather(found, order)], 0)
            return scores, rows, *picks(rows), tf.size(found) > 0

        scores, rows = (those(x[row], candidates.rows[row] != UNKNOWN) for x in candidates[:2])
        scores, rows, kept, *_ = tf.while_loop(
            lambda _, __, kept, ___, has_more: has_more & (tf.reduce_sum(kept) < size),
            fetch,
            (scores, rows, *picks(rows), True),
            (*[tf.TensorShape([None])] * 4, tf.TensorShape([])),
        )
        is_full = tf.reduce_sum(kept) == size
        certain = tf.pad(kept * tf.cast(tf.cumsum(kept) < size, tf.int32), [[0, tf.size(pool)]])
        holdings = _Holdings.of(retriever.filters, tf.concat([retriever.positions_of(rows), pool], 0), limits)
        fits, of_pool = tf.split(
            holdings.without(holdings.are_full(certain)) * (1 - certain), [tf.size(rows), -1]
        )
        order = tf.concat([tf.where(certain > 0)[:, 0], tf.where(fits > 0)[:, 0]], 0)[:width]
        found = padded((tf.gather(scores, order), tf.gather(rows, order)), width, UNKNOWN)
        return [*found, candidates.pool_is_open[row] & (of_pool > 0) & is_full]

    return Candidates(*with_rows_redone(candidates, tf.reduce_any(caps.columns != UNKNOWN, axis=1), one))
