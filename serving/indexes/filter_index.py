"""Finds the items that match a filter: all of them, or else enough of those in a query's best partitions."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import tensorflow as tf

from ...models.data.filters import ItemFilters
from ...models.data.vocabulary import UNKNOWN
from ...models.features.lookup import rows_by_key
from ...models.segments import owned_ranges, ranges, search, those
from .index import BlockwiseIndex, take
from .partitions import Partitions
from .tuning import GroundTruth, fewest_sufficient, surely_reached

TUNED_TERMS, TUNING_QUERIES = 6, 200
# Exclusions thin out every scan a little, which is no reason for another round.
ENOUGH = 0.9
LEAST_GROWTH, MOST_GROWTH = 1.25, 8.0


EXCLUDED = -2
CAP = r"(?s)^count\((.*)\)<=([1-9]\d{0,3})$"


class Caps(NamedTuple):
    columns: tf.Tensor  # padded with UNKNOWN
    limits: tf.Tensor


class Terms(NamedTuple):
    """A filter. An item matches if it has one of the terms of each column, and none whose column is EXCLUDED.

    UNKNOWN columns are padding.
    """

    codes: tf.Tensor
    columns: tf.Tensor

    def where(self, is_kept: tf.Tensor) -> "Terms":
        return Terms(*(those(values, is_kept) for values in self))


class FilterIndex(tf.Module):
    """Each term's items, and each item's terms. Items are named by their positions in an index."""

    def __init__(
        self, filters: ItemFilters, size: int, partitions: Partitions | None = None, budget: int | None = None
    ) -> None:
        """The rows of `filters` are positions, which are in the order of any `partitions`.

        `budget` is how many matching items a scan must score to reach the target recall.
        """
        super().__init__()
        self._size, self._column_names, self.budget = size, tuple(filters.columns), budget or size
        self._codes, self._columns = rows_by_key(filters.terms), rows_by_key(filters.columns)
        # After the real terms comes one that every item has, and one that none has.
        self._all, self._none = len(filters.terms), len(filters.terms) + 1
        codes = np.append(filters.codes, np.full(size, self._all)).astype(np.int64)
        self._postings, self._sizes, self._offsets, self._held = (
            tf.Variable(values, trainable=False)
            for values in (
                np.sort(codes * size + np.append(filters.rows, np.arange(size))),
                np.bincount(codes, minlength=self._none + 1).astype(np.float32),
                np.append(0, np.bincount(filters.rows, minlength=size).cumsum()).astype(np.int32),
                filters.codes[np.argsort(filters.rows, kind="stable")].astype(np.int32),
            )
        )
        of_terms = [filters.columns.index(term.partition("=")[0]) for term in filters.terms]
        self._term_columns = tf.Variable(np.array(of_terms, np.int32), trainable=False)
        self._centres = tf.Variable(partitions.centres, trainable=False) if partitions else None
        self._bounds = (
            tf.Variable(partitions.bounds.astype(np.int64), trainable=False) if partitions else None
        )

    @property
    def has_columns(self) -> bool:
        return bool(self._column_names)

    def encode(self, require: tf.Tensor) -> tuple[Terms, Caps]:
        """From `column=value`, `column!=value` and `count(column)<=n`, padded with "".

        A value that no item has is no error.
        """
        is_cap, rewrite = tf.strings.regex_full_match(require, CAP), tf.strings.regex_replace
        plain = rewrite(rewrite(require, CAP, r"\1=\2"), "^([^=]*)!=", r"\1=")
        names = rewrite(plain, "(?s)=.*", "")
        columns, codes = self._columns.lookup(names), self._codes.lookup(plain)
        is_wrong = (require != "") & ((columns == UNKNOWN) | (names == plain))
        wrong = tf.strings.substr(tf.gather_nd(require, tf.where(is_wrong)[:1]), 0, 100)
        check = tf.debugging.Assert(tf.size(wrong) == 0, [filter_advice(self._column_names), wrong])
        with tf.control_dependencies([check]):
            of_terms = tf.where(is_cap, UNKNOWN, tf.where(plain == require, columns, EXCLUDED))
        limits = tf.strings.to_number(tf.where(is_cap, rewrite(require, CAP, r"\2"), "0"), tf.int32)
        return Terms(tf.where(codes == UNKNOWN, self._none, codes), of_terms), Caps(
            tf.where(is_cap, columns, UNKNOWN), limits
        )

    def capped_terms(self, positions: tf.Tensor, caps: Caps) -> list[tf.Tensor]:
        """The place in `positions`, the code and the limit of each of these items' terms that has a cap."""
        owners, entries = owned_ranges(take(self._offsets, positions), take(self._offsets, positions + 1))
        codes = take(self._held, entries)
        by_column = tf.math.unsorted_segment_min(caps.limits, caps.columns, len(self._column_names))
        limits = tf.gather(by_column, take(self._term_columns, codes))
        return [those(values, limits < tf.int32.max) for values in (owners, codes, limits)]

    def share(self, terms: Terms) -> tf.Tensor:
        """Of the items that match, if the columns were independent."""
        return tf.reduce_prod(tf.minimum(self._column_sizes(terms)[0] / self._size, 1.0))

    def matches(self, positions: tf.Tensor, terms: Terms) -> tf.Tensor:
        """[n] Whether each item does."""
        splits, entries = ranges(take(self._offsets, positions), take(self._offsets, positions + 1))
        columns, column = tf.unique(terms.columns)
        # `unique` numbers values as they first appear, so the filter's own terms get the lowest numbers.
        count, numbers = (
            tf.size(column),
            tf.unique(tf.concat([terms.codes, take(self._held, entries)], 0)).idx,
        )
        satisfied = tf.math.unsorted_segment_sum(
            tf.one_hot(column, tf.size(columns), dtype=tf.int32), numbers[:count], count + 1
        )
        hits = tf.pad(tf.gather(satisfied, tf.minimum(numbers[count:], count)), [[1, 0], [0, 0]])
        so_far = tf.gather(tf.cumsum(hits), splits)
        return tf.reduce_all((so_far[1:] > so_far[:-1]) != (columns == EXCLUDED), axis=1)

    def shortlist(
        self, query: tf.Tensor, terms: Terms, budget: tf.Tensor, allowed: Callable[[tf.Tensor], tf.Tensor]
    ) -> tf.Tensor:
        """About `budget` items that match and that `allowed` keeps, or all if there are no more."""
        everything = Terms(
            *(tf.concat([a, [b]], 0) for a, b in zip(terms, (self._all, UNKNOWN), strict=True))
        )
        sizes, column = self._column_sizes(everything)
        # The rarest column's items are listed, and checked against the others.
        sizes = tf.where(tf.unique(everything.columns).y == EXCLUDED, float("inf"), sizes)
        is_listed = column == tf.argmin(sizes, output_type=tf.int32)
        listed, checked = everything.where(is_listed).codes, terms.where(~is_listed[:-1])
        firsts = tf.cast(listed, tf.int64) * self._size

        def kept(starts: tf.Tensor, ends: tf.Tensor) -> tf.Tensor:
            _, entries = ranges(tf.reshape(starts, [-1]), tf.reshape(ends, [-1]))
            found = tf.cast(take(self._postings, entries) % self._size, tf.int32)
            distinct = tf.cond(tf.size(listed) > 1, lambda: tf.unique(found).y, lambda: found)
            return allowed(
                tf.cond(
                    tf.size(checked.codes) > 0,
                    lambda: those(distinct, self.matches(distinct, checked)),
                    lambda: distinct,
                )
            )

        def in_one_piece() -> tuple[tf.Tensor, tf.Tensor]:
            edges = self._edges(firsts, tf.constant([0, self._size], tf.int64))
            return edges[:1], edges[1:]

        def by_partition() -> tuple[tf.Tensor, tf.Tensor]:
            scores, edges = tf.linalg.matvec(self._centres, query), self._edges(firsts, self._bounds)
            best_first = tf.math.top_k(scores, tf.size(scores)).indices
            return tf.gather(edges, best_first), tf.gather(edges, best_first + 1)

        if self._centres is None:
            return kept(*in_one_piece())
        starts, ends = tf.cond(tf.reduce_min(sizes) <= budget, in_one_piece, by_partition)
        totals = tf.cast(tf.cumsum(tf.reduce_sum(ends - starts, axis=1)), tf.float32)

        def is_short(opened: tf.Tensor, _: tf.Tensor, found: tf.Tensor) -> tf.Tensor:
            return (opened < tf.size(totals)) & (tf.cast(tf.size(found), tf.float32) < ENOUGH * budget)

        def widen(opened: tf.Tensor, reach: tf.Tensor, found: tf.Tensor) -> tuple[tf.Tensor, ...]:
            last = tf.reduce_sum(tf.cast(totals < reach, tf.int32)) + 1
            found = tf.concat([found, kept(starts[opened:last], ends[opened:last])], 0)
            growth = tf.clip_by_value(budget / tf.cast(tf.size(found), tf.float32), LEAST_GROWTH, MOST_GROWTH)
            return last, reach * growth, found

        shapes = tf.TensorShape([]), tf.TensorShape([]), tf.TensorShape([None])
        return tf.while_loop(is_short, widen, (0, budget, tf.zeros([0], tf.int32)), shapes)[2]

    def _column_sizes(self, terms: Terms) -> tuple[tf.Tensor, tf.Tensor]:
        """About how many items each column admits, and each term's column among those."""
        columns, column = tf.unique(terms.columns)
        sizes = tf.math.unsorted_segment_sum(take(self._sizes, terms.codes), column, tf.size(columns))
        return tf.where(columns == EXCLUDED, tf.maximum(self._size - sizes, 1.0), sizes), column

    def _edges(self, firsts: tf.Tensor, bounds: tf.Tensor) -> tf.Tensor:
        """[bounds, terms] Where each term's postings reach each of the positions."""
        keys = firsts[:, None] + bounds
        return tf.transpose(tf.reshape(search(self._postings.value(), keys), tf.shape(keys)))


def filter_advice(columns: Sequence[str]) -> str:
    known = f"can filter on: {', '.join(columns)}" if columns else "has no filters"
    usage = "require takes column=value or column!=value, for a column of catalogue.filters."
    return f"{usage} This model {known}. It was given:"


def scan_budget(truth: GroundTruth, partitions: Partitions, filters: ItemFilters, target: float) -> int:
    """The most that a scan must score to reach the target, with no filter or with one of the widest."""
    queries, ranking = truth.queries, partitions.ranking(truth.queries)

    def budget_of(positions: np.ndarray, best: np.ndarray) -> int:
        sizes = np.bincount(partitions.of_vector[positions], minlength=ranking.shape[1])[ranking[: len(best)]]
        before = np.take_along_axis(sizes.cumsum(axis=1) - sizes, np.argsort(ranking[: len(best)]), axis=1)
        needed = np.take_along_axis(before, partitions.of_vector[best], axis=1)
        found = fewest_sufficient(lambda n: surely_reached((needed < n).mean(axis=1)), len(positions), target)
        return found or len(positions)

    budget = max(budget_of(np.arange(len(truth.vectors)), truth.best), 4 * truth.count)
    sizes = np.bincount(filters.codes)
    (wide,) = np.nonzero(sizes > budget)
    wide = wide[np.argsort(-sizes[wide])]
    for code in wide[:: max(-(-len(wide) // TUNED_TERMS), 1)]:
        positions = filters.rows[filters.codes == code]
        exact = BlockwiseIndex(truth.table, positions)
        best = exact.search(queries[:TUNING_QUERIES], truth.count)[1].numpy()
        budget = max(budget, budget_of(positions, positions[best]))
    return budget
