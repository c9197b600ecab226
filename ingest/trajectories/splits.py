"""Divides impressions into `train`, `eval` (for early stopping) and `test` (for the gate and report)."""

from dataclasses import dataclass

import numpy as np

from .timeline import Timeline

SPLITS = ("train", "eval", "test")
TIME_BINS = 1 << 16
EXPIRED = -1


@dataclass(frozen=True)
class Splitter:
    first_time: int
    """Earlier pages are outside the window: they make histories, and are no targets."""
    last_time: int
    """Later pages are outside it too, until their reactions have had time to arrive."""
    holdout: float
    cutoff: int | None = None
    """The last time in the training split, when splitting by time."""

    def assign(self, timeline: Timeline) -> np.ndarray:
        """Each impression's position in SPLITS, or EXPIRED if it is outside the window."""
        # The hash's high bits order the users, so the split takes its low ones.
        low_bits = (timeline.user_hash & np.uint64(0xFFFFFFFF)).astype(np.int64)
        held_out = (
            low_bits < self.holdout * 2**32 if self.cutoff is None else timeline.page_time > self.cutoff
        )
        is_outside = (timeline.page_time < self.first_time) | (timeline.page_time > self.last_time)
        return np.where(is_outside, EXPIRED, held_out * (1 + low_bits % 2))

    def log_end(self, timeline: Timeline) -> np.ndarray:
        """The last time that each return may look at: training must not see held-out rewards."""
        cutoff = self.last_time if self.cutoff is None else self.cutoff
        return np.where(timeline.page_time <= cutoff, cutoff, np.maximum(self.last_time, timeline.page_time))


def time_histogram(times: np.ndarray, first_time: int, last_time: int) -> np.ndarray:
    return np.bincount((times - first_time) // _bin_width(first_time, last_time), minlength=TIME_BINS)


def time_cutoff(histogram: np.ndarray, first_time: int, last_time: int, holdout: float) -> int:
    """The earliest time after which at most the `holdout` share of the impressions come."""
    last_bin = int(np.searchsorted(np.cumsum(histogram), (1 - holdout) * histogram.sum()))
    return min(first_time + (last_bin + 1) * _bin_width(first_time, last_time) - 1, last_time)


def _bin_width(first_time: int, last_time: int) -> int:
    return (last_time - first_time) // TIME_BINS + 1
