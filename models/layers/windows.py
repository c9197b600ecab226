"""Which events of a history each state looks back on. Training, the priors and serving all ask here."""

from typing import NamedTuple

import tensorflow as tf

from ..data.batches import History
from ..data.trajectory import RECENT_IGNORED, VISIT_GAP_MS
from ..data.vocabulary import UNKNOWN
from ..segments import owned_ranges, places_of, search, sorted_rows, those

WINDOWS = 3
# Of one page, so that a long list with one time costs a request no more than a click does.
LATEST_REACTIONS = 4
LONGEST_RUN = 8


class Windows(NamedTuple):
    """Events of one kind, record after record. A state has those from each of its `starts` to its `end`."""

    events: History  # each field is [events, ...]
    starts: tf.Tensor  # [states, WINDOWS]
    ends: tf.Tensor  # [states]

    def sums(self, values: tf.Tensor) -> tf.Tensor:
        """[events, width] to [states, WINDOWS, width]"""
        # In float32, a long batch's total would round away a short window's sum.
        totals = tf.pad(tf.cumsum(tf.cast(values, tf.float64)), [[1, 0], [0, 0]])
        return tf.cast(tf.gather(totals, self.ends)[:, None] - tf.gather(totals, self.starts), tf.float32)

    def padded(self, values: tf.Tensor, window: int, blank: int = 0) -> tf.Tensor:
        """[events, ...] to [states, most events, ...], with each state's latest last."""
        starts, ends = self.starts[:, window : window + 1], tf.expand_dims(self.ends, 1)
        places = ends + tf.range(-tf.reduce_max(ends - starts), 0)
        values = tf.pad(values, [[1, 0]] + [[0, 0]] * (values.shape.rank - 1), constant_values=blank)
        return tf.gather(values, (places + 1) * tf.cast(places >= starts, tf.int32))

    def likes(self) -> tf.Tensor:
        """[states, any] The liked items, each once, padded with UNKNOWN."""
        liked = tf.where(self.events.rewards > 0, self.events.items, UNKNOWN)
        rows, _ = sorted_rows(self.padded(liked, 0, UNKNOWN))
        is_repeat = rows == tf.pad(rows, [[0, 0], [1, 0]], constant_values=UNKNOWN)[:, :-1]
        return tf.where(is_repeat, UNKNOWN, rows)


class UnsharedWindows(Windows):
    """Each record has one state, so running totals would cost more than they save."""

    def sums(self, values: tf.Tensor) -> tf.Tensor:
        ends = tf.maximum(self.starts, tf.expand_dims(self.ends, 1))
        owners, places = owned_ranges(tf.reshape(self.starts, [-1]), tf.reshape(ends, [-1]))
        sums = tf.sparse.segment_sum(values, places, owners, num_segments=tf.size(ends))
        return tf.reshape(sums, [-1, self.starts.shape[1], values.shape[1]])


class Past(NamedTuple):
    reactions: Windows
    """All of them, those of the present visit, and those of the latest page that had one."""
    ignored: Windows
    """The recent ones, those of the present visit, and those since that page."""
    records: tf.Tensor  # [states]
    runs: tf.Tensor
    """How many reactions have come since this visit's last ignored event. 0 if it has none."""

    @classmethod
    def of(cls, history: History, records: tf.Tensor, lengths: tf.Tensor, times: tf.Tensor) -> "Past":
        """After the first `lengths` entries of `records`, for requests at `times`. Unknown items are skipped.

        An event with no time is a visit of its own. A request with none continues the latest visit.
        """
        is_known = tf.reshape(history.items != UNKNOWN, [-1])
        places, origins = places_of(is_known), records * tf.shape(history.items)[1]
        flat = History(*(tf.reshape(values, [tf.size(is_known), *values.shape[2:]]) for values in history))
        shown, is_reaction = tf.gather(flat.times, places), tf.gather(flat.rewards, places) != 0
        start, end = search(places, origins), search(places, origins + lengths)

        before = tf.pad(shown, [[1, 0]])
        gaps = tf.where(tf.minimum(shown, before[:-1]) > 0, tf.abs(shown - before[:-1]), tf.int64.max)
        # Each counts the events before a place.
        pages, visits, reacted = (
            tf.pad(tf.cumsum(tf.cast(counts, tf.int32)), [[1, 0]])
            for counts in (gaps > 0, gaps > VISIT_GAP_MS, is_reaction)
        )

        def bound(counts: tf.Tensor, place: tf.Tensor, side: str) -> tf.Tensor:
            """Of the page or visit of the event before `place`."""
            return tf.clip_by_value(search(counts, tf.gather(counts, place), side) - 1, start, end)

        last_time = tf.gather(before, end)
        is_over = (last_time > 0) & (times - last_time > VISIT_GAP_MS)
        visit = tf.where(is_over, end, bound(visits, end, "left"))
        ignored = tf.range(tf.size(reacted)) - reacted
        latest, run_start = (search(counts, tf.gather(counts, end)) for counts in (reacted, ignored))
        streak = tf.where(latest > start, bound(pages, latest, "right"), start)
        runs = tf.minimum(end - run_start, LONGEST_RUN) * tf.cast(run_start > visit, tf.int32)

        def windows(kind: tf.Tensor, counts: tf.Tensor, last: tf.Tensor, most: list[int]) -> Windows:
            ends, own = tf.gather(counts, end), those(places, kind)
            firsts = tf.gather(counts, tf.stack([start, visit, last], 1))
            events = History(*(tf.gather(values, own) for values in flat))
            return Windows(events, tf.maximum(firsts, tf.expand_dims(ends, 1) - most), ends)

        return cls(
            windows(is_reaction, reacted, bound(pages, latest, "left"), [2**30, 2**30, LATEST_REACTIONS]),
            windows(~is_reaction, ignored, streak, [RECENT_IGNORED] * WINDOWS),
            records,
            runs,
        )

    @classmethod
    def at_end(cls, history: History, times: tf.Tensor) -> "Past":
        """One state for each record, after all of its events."""
        count, width = tf.unstack(tf.shape(history.items), 2)
        reactions, ignored, *rest = cls.of(history, tf.range(count), width, times)
        return cls(UnsharedWindows(*reactions), UnsharedWindows(*ignored), *rest)

    def sequences(self) -> tuple[tf.Tensor, tf.Tensor]:
        """Where each record's reactions start, and how many of them its states need."""
        starts, ends = self.reactions.starts[:, 0], self.reactions.ends
        return tf.math.segment_max(starts, self.records), tf.math.segment_max(ends - starts, self.records)
