"""Chooses the training rows of an update: those that new rows touch, and a sample of the other users'."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .shards import Shard, read_shards
from .trajectories.timeline import Timeline, hash_users

# Past this share of new rows, or under so many rows, an update would save little.
MAX_NEW_SHARE, MIN_ROWS = 0.1, 100_000
# Older rows keep the model from drifting towards the last hour's users.
OLD_ROWS_PER_NEW, MIN_SAMPLED_SHARE, MIN_SAMPLED_ROWS = 2.0, 0.03, 20_000


@dataclass(frozen=True)
class UpdateTerms:
    """On which the model in service may be updated."""

    since: int
    """When its logs ended, in microseconds."""
    new_files: frozenset[str]
    allowance: float
    """The share of the window that may be new before a full retrain is due."""


@dataclass(frozen=True)
class Selection:
    since: int
    late: Sequence[Shard]
    """Of new files. Any row in them from before `since` changes its user's past."""
    sampled_share: float = 0.0

    def touched(self, timeline: Timeline, places: tuple[int, int]) -> np.ndarray:
        late = read_shards(self.late, places, lambda rows: rows["time"].to_numpy() <= self.since)
        users = hash_users(late["user"].unique()) if late else np.zeros(0, np.uint64)
        return (timeline.page_time > self.since) | np.isin(timeline.user_hash, users)

    def chosen(self, timeline: Timeline, places: tuple[int, int]) -> np.ndarray:
        # Each run samples other users.
        scrambled = (timeline.user_hash + np.uint64(self.since % 2**63)) * np.uint64(0x9E3779B97F4A7C15)
        scrambled = (scrambled ^ scrambled >> np.uint64(29)) * np.uint64(0xBF58476D1CE4E5B9)
        return self.touched(timeline, places) | (scrambled / 2.0**64 < self.sampled_share)


def why_not_update(terms: UpdateTerms, new_share: float, rows: float) -> str | None:
    if rows < MIN_ROWS:
        return "The window is so small that an update would save little."
    if new_share > MAX_NEW_SHARE:
        return f"New rows touch {new_share:.0%} of the window, so an update would save little."
    if new_share > terms.allowance:
        return "A full retrain is due: what has changed since the last one has reached training.full_after."
    return None


def sampled_share(new_share: float, rows: float) -> float:
    return max(OLD_ROWS_PER_NEW * new_share, MIN_SAMPLED_SHARE, MIN_SAMPLED_ROWS / rows)
