"""When each item existed. One that did not exist yet, or no longer does, was not passed over."""

from dataclasses import dataclass

import numpy as np
import tensorflow as tf

from ...common.stored import read_arrays, write_arrays
from ..data.trajectory import UNDATED
from ..segments import search
from .impressions import Sightings
from .memory import Memory

PERIODS = 256
QUANTILES = 4096
FALSE_DISCOVERY_RATE = 0.01
# The logs begin and end here, whatever a few stray rows say.
STRAY_SHARE = 0.001
ABSENT = -1e9


@dataclass(frozen=True)
class Lifetimes:
    """Times are epoch milliseconds."""

    edges: np.ndarray
    """The logs' start, the times that cut them into periods of equal traffic, and their end."""
    born: np.ndarray
    gone: np.ndarray

    @classmethod
    def of(
        cls, seen: Sightings, times: np.ndarray, published: np.ndarray | None, memory: Memory | None = None
    ) -> "Lifetimes":
        """`times` is a sample of the impressions'.

        A rare item's first impression comes late by chance. So an item counts as there throughout, unless
        it is dated, or was shown too often to have been missed for so long.
        """
        traffic = np.quantile(times, np.linspace(STRAY_SHARE, 1 - STRAY_SHARE, QUANTILES), method="nearest")
        start, end, is_shown = traffic[0], traffic[-1], seen.records > 0
        before = np.searchsorted(traffic, seen.first, "left") / QUANTILES
        after = 1 - np.searchsorted(traffic, seen.last, "right") / QUANTILES
        came_late, left_early = (is_shown & _is_unlikely(share, seen.records) for share in (before, after))
        born = np.where(came_late, seen.first, start)
        is_counted = np.zeros(len(born), bool)
        if memory:
            # An item that all the earlier logs lacked is new.
            is_counted, arrived = memory.tally.shown > 0, np.where(is_shown, seen.first, memory.born)
            born = np.where(is_counted, memory.born, np.where(seen.first > memory.end, arrived, born))
        if published is not None:
            # What came long before the logs is just old: its bias says how it is doing.
            dated = np.clip(np.minimum(published, seen.first), start - (end - start), end)
            # A remembered bias holds for the age that it was counted at.
            born = np.where((published == UNDATED) | is_counted & (born <= dated), born, dated)
        edges = np.append(np.unique(traffic[:: QUANTILES // PERIODS]), end)
        return cls(edges, np.minimum(born, end), np.where(left_early, seen.last, end))

    @property
    def end(self) -> int:
        return int(self.edges[-1])

    def period_of(self, times: np.ndarray) -> np.ndarray:
        return np.searchsorted(self.edges[1:-1], times, "right").astype(np.int32)

    def traffic_shares(self) -> np.ndarray:
        """How much of the logs each item was there for."""
        return (self.period_of(self.gone) - self.period_of(self.born) + 1).clip(min=1) / (len(self.edges) - 1)

    def save(self, path: str) -> None:
        write_arrays(path, vars(self))

    @classmethod
    def load(cls, path: str) -> "Lifetimes | None":
        arrays = read_arrays(path)
        return cls(**arrays) if arrays else None


class Presence(tf.Module):
    """Which items take part in the softmax of each period."""

    def __init__(self, lifetimes: Lifetimes) -> None:
        super().__init__()
        self._edges = tf.constant(lifetimes.edges[1:-1])
        self._first, self._last = (
            tf.Variable(lifetimes.period_of(times), trainable=False)
            for times in (lifetimes.born, lifetimes.gone)
        )

    @classmethod
    def of(cls, lifetimes: Lifetimes | None) -> "Presence | None":
        """None if every item is always there."""
        if lifetimes is None:
            return None
        first, last = lifetimes.period_of(np.array([lifetimes.born.max(), lifetimes.gone.min()]))
        return cls(lifetimes) if first > 0 or last < len(lifetimes.edges) - 2 else None

    def periods(self, times: tf.Tensor) -> tf.Tensor:
        return search(self._edges, times, "right")

    def offsets(self, periods: tf.Tensor, rows: tf.Tensor, log_multiplicity: tf.Tensor) -> tf.Tensor:
        """[periods, rows] `log_multiplicity` where the item exists, and ABSENT where it does not."""
        distinct, place = tf.unique(periods)
        exists = (tf.gather(self._first, rows) <= distinct[:, None]) & (
            distinct[:, None] <= tf.gather(self._last, rows)
        )
        return tf.gather(tf.where(exists, log_multiplicity, ABSENT), place)


def _is_unlikely(silent_share: np.ndarray, showings: np.ndarray) -> np.ndarray:
    """Whether so many showings would hardly all miss that share of the traffic (Benjamini–Hochberg)."""
    chances = np.minimum(1 - silent_share + STRAY_SHARE + 1 / QUANTILES, 1) ** showings
    ranked = np.sort(chances[showings > 0])
    steps = np.arange(1, len(ranked) + 1) / len(ranked)
    # The more items are surely so, the less it takes to believe it of another.
    sure = steps[ranked <= FALSE_DISCOVERY_RATE * steps].max(initial=0)
    passed = ranked[ranked <= (FALSE_DISCOVERY_RATE + sure) * steps]
    return chances <= passed.max(initial=-1)
