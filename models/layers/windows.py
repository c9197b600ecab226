"""Which events of a history each state looks back on. Training, the priors and serving all ask here."""

from typing import NamedTuple

import tensorflow as tf

from ..data.batches import History
from ..data.trajectory import RECENT_IGNORED, VISIT_GAP_MS
from ..data.vocabulary import UNKNOWN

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
        starts = self.starts[:, window, None]
        places = self.ends[:, None] + tf.range(-tf.reduce_max(self.ends[:, None] - starts), 0)
        values = tf.pad(values, [[1, 0]] + [[0, 0]] * (values.shape.rank - 1), constant_values=blank)
        return tf.gather(values, (places + 1) * tf.cast(places >= starts, tf.int32))

    def likes(self) -> tf.Tensor:
        """[states, any] The liked items, each once, padded with UNKNOWN."""
        rows = tf.sort(self.padded(tf.where(self.events.rewards > 0, self.events.items, UNKNOWN), 0, UNKNOWN))
        return tf.where(
            rows == tf.pad(rows, [[0, 0], [1, 0]], constant_values=UNKNOWN)[:, :-1], UNKNOWN, rows
        )


class _UnsharedWindows(Windows):
    """No two states share an event, so running totals would cost more than they save."""

    def sums(self, values: tf.Tensor) -> tf.Tensor:
        starts, ends = tf.reshape(self.starts, [-1]), tf.repeat(self.ends, self.starts.shape[1])
        places = tf.ragged.range(starts, ends, row_splits_dtype=tf.int32)
        sums = tf.sparse.segment_sum(values, places.values, places.value_rowids(), num_segments=tf.size(ends))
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
        is_known, width = tf.reshape(history.items != UNKNOWN, [-1]), tf.shape(history.items)[1]
        places = _where(is_known)
        flat = History(*(tf.reshape(values, [tf.size(is_known), *values.shape[2:]]) for values in history))
        shown, rewards = tf.gather(flat.times, places), tf.gather(flat.rewards, places)
        start, end = (tf.searchsorted(places, records * width + length) for length in (0, lengths))

        before = tf.pad(shown, [[1, 0]])
        is_timed = (shown > 0) & (before[:-1] > 0)
        gaps = tf.where(is_timed, tf.abs(shown - before[:-1]), tf.int64.max)
        pages, visits = (tf.cumsum(tf.cast(gaps > most, tf.int32)) for most in (0, VISIT_GAP_MS))

        def bound(numbers: tf.Tensor, place: tf.Tensor, side: str) -> tf.Tensor:
            """Of the page or visit of the event before `place`."""
            number = tf.gather(tf.pad(numbers, [[1, 0]]), place)
            return tf.clip_by_value(tf.searchsorted(numbers, number, side), start, end)

        last_time = tf.gather(before, end)
        visit = tf.where(
            (last_time > 0) & (times - last_time > VISIT_GAP_MS), end, bound(visits, end, "left")
        )
        reactions, ignored = _where(rewards != 0), _where(rewards == 0)
        reacted = tf.searchsorted(reactions, end)
        latest = tf.gather(tf.pad(reactions + 1, [[1, 0]]), reacted)
        streak = tf.where(latest > start, bound(pages, latest, "right"), start)
        run_start = tf.gather(tf.pad(ignored + 1, [[1, 0]]), tf.searchsorted(ignored, end))
        runs = tf.where(run_start > visit, tf.minimum(end - run_start, LONGEST_RUN), 0)

        def windows(kind: tf.Tensor, starts: list[tf.Tensor], most: list[int]) -> Windows:
            ends = tf.searchsorted(kind, end)
            firsts = tf.transpose(tf.searchsorted(tf.stack([kind] * WINDOWS), tf.stack(starts)))
            events = History(*(tf.gather(values, tf.gather(places, kind)) for values in flat))
            return Windows(events, tf.maximum(firsts, ends[:, None] - most), ends)

        return cls(
            windows(
                reactions, [start, visit, bound(pages, latest, "left")], [2**30] * 2 + [LATEST_REACTIONS]
            ),
            windows(ignored, [start, visit, streak], [RECENT_IGNORED] * WINDOWS),
            records,
            runs,
        )

    @classmethod
    def at_end(cls, history: History, times: tf.Tensor) -> "Past":
        """One state for each record, after all of its events."""
        count, width = tf.unstack(tf.shape(history.items), 2)
        reactions, ignored, *rest = cls.of(history, tf.range(count), tf.fill([count], width), times)
        return cls(_UnsharedWindows(*reactions), _UnsharedWindows(*ignored), *rest)

    def sequences(self) -> tuple[tf.Tensor, tf.Tensor]:
        """Where each record's reactions start, and how many of them its states need."""
        starts, ends = self.reactions.starts[:, 0], self.reactions.ends
        return tf.math.segment_max(starts, self.records), tf.math.segment_max(ends - starts, self.records)


def _where(mask: tf.Tensor) -> tf.Tensor:
    return tf.cast(tf.where(mask)[:, 0], tf.int32)
