"""Says which impressions are too recent to have had their reactions."""

import time
from dataclasses import dataclass, field

import numpy as np

from ..logs.parts import UNTIMED
from ..tables.limits import CLOCK_ALLOWANCE_SECONDS

BINS_AN_OCTAVE = 16
BINS = 63 * BINS_AN_OCTAVE
AWAITED_SHARE = 0.95
# Fewer reactions than this say nothing of how long they take, or of when the next one is due.
MIN_REACTIONS = 20
# Clicks are often timed by the user's own clock, so the very latest prove nothing.
MAX_STRAYS, STRAY_SHARE = 20, 0.001


@dataclass(frozen=True)
class Delays:
    """How long reactions took, and when the last ones came. These add up across buckets."""

    histogram: np.ndarray = field(default_factory=lambda: np.zeros(BINS, np.int64))
    latest: np.ndarray = field(default_factory=lambda: np.zeros(0, np.int64))
    reactions: int = 0

    @classmethod
    def of(cls, shown: np.ndarray, reacted: np.ndarray, all_times: np.ndarray) -> "Delays":
        """The first two are the times of the pairs that were joined."""
        is_timed = reacted != UNTIMED
        bins = BINS_AN_OCTAVE * np.log2(1 + (reacted - shown)[is_timed].clip(min=0))
        is_past = all_times <= (time.time() + CLOCK_ALLOWANCE_SECONDS) * 1e6
        # Whatever its own time, a reaction shows that the feedback reaches its impression.
        times = np.append(all_times[is_past], shown[~is_timed])
        return cls(np.bincount(bins.astype(int), minlength=BINS), _last(times), len(times))

    def __add__(self, other: "Delays") -> "Delays":
        latest = _last(np.append(self.latest, other.latest))
        return Delays(self.histogram + other.histogram, latest, self.reactions + other.reactions)

    @property
    def wait(self) -> int:
        """The microseconds within which most reactions came."""
        if self.histogram.sum() < MIN_REACTIONS:
            return 0
        last_bin = np.searchsorted(self.histogram.cumsum(), AWAITED_SHARE * self.histogram.sum())
        return int(2 ** (last_bin / BINS_AN_OCTAVE)) - 1

    def complete_until(self, last_time: int, last_awaiting: int | None, window: int) -> int:
        """The time up to which impressions have had their reactions.

        `last_time` is that of the last impression, and `last_awaiting` of the last with no reward of its own.
        """
        if not self.reactions:
            return last_time
        end = int(self.latest[-1 - min(int(self.reactions * STRAY_SHARE), MAX_STRAYS)])
        # Logs that carry their own rewards may go on long after those that needed the feedback.
        has_retired = last_awaiting is not None and last_awaiting < min(last_time - window, end + window)
        if has_retired or (self.reactions < MIN_REACTIONS and last_time <= end + window):
            return last_time
        return min(end - self.wait, last_time)


def _last(times: np.ndarray) -> np.ndarray:
    return np.sort(times)[-MAX_STRAYS - 1 :]
