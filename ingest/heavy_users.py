"""Finds the users who alone would outweigh the others, such as robots. All their rows are left out.

A count's variance is the sum of the squares of what each user adds to it, so users are weighed by squares.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa

from .trajectories.timeline import encode_text

# Only so many users are compared, so that large logs are no hiding place.
BUSIEST = 2000
# Fewer others than this say nothing of what is usual.
MIN_OTHERS = 20
# People's activity has a long tail, but no such gap in it.
GAP = 3
# For each weight: up to what size it is harmless, and how many users can be too heavy by it.
# Many users with many rows are a kind of customer. Many who each repeat one item are a farm of robots.
WEIGHTS = {"rows": (200, 20), "repeats": (50, BUSIEST // 2)}
MAX_NAMED = 10


@dataclass(frozen=True)
class Activity:
    """It adds up across buckets."""

    users: pd.DataFrame
    """By id: `rows`, the most `repeats` of one item, and the `first` and `last` time.

    Only the busiest are kept, with the earliest and the latest of the rest.
    """

    @classmethod
    def of(cls, impressions: pa.Table) -> "Activity":
        (user, ids), (item, items) = (encode_text(impressions[name]) for name in ("user", "item"))
        pairs, repeats = np.unique(user * len(items) + item, return_counts=True)
        times = pd.Series(impressions["time"].to_numpy()).groupby(user)
        users = times.agg(rows="size", first="min", last="max")
        users = _busiest(users.assign(repeats=pd.Series(repeats).groupby(pairs // len(items)).max()))
        return cls(users.set_axis(ids.take(users.index.to_numpy()).to_pylist()))

    @classmethod
    def total(cls, parts: Iterable["Activity | None"]) -> "Activity | None":
        total = None
        for part in filter(None, parts):
            total = cls(_busiest(pd.concat([total.users, part.users]))) if total else part
        return total

    def heavy_users(self) -> "HeavyUsers | None":
        is_heavy = np.zeros(len(self.users), bool)
        for name, (harmless, most) in WEIGHTS.items():
            weights = np.sort(self.users[name].to_numpy(float))[-BUSIEST:]
            # From the lightest up, so that robots cannot hide one another.
            at = np.arange(max(MIN_OTHERS, len(weights) // 2, len(weights) - most), len(weights))
            limits = np.maximum(np.sqrt(np.cumsum(weights**2)), GAP * weights).clip(min=harmless)
            over = weights[at][weights[at] > limits[at - 1]]
            is_heavy |= self.users[name].to_numpy() >= over.min(initial=np.inf)
        if not is_heavy.any():
            return None
        heavy, others = self.users[is_heavy], self.users[~is_heavy]
        rows = heavy["rows"].sort_index().sort_values(ascending=False, kind="stable").to_dict()
        return HeavyUsers(
            rows, int(heavy["first"].min()), (int(others["first"].min()), int(others["last"].max()))
        )


@dataclass(frozen=True)
class HeavyUsers:
    rows: dict[str, int]
    """By id, the heaviest first."""
    first_time: int
    span_of_others: tuple[int, int]
    """The window lies within it."""

    @property
    def note(self) -> str:
        named = [f"{user[:100]!r} ({rows:,} rows)" for user, rows in list(self.rows.items())[:MAX_NAMED]]
        more = f" and {len(self.rows) - MAX_NAMED:,} more" * (len(self.rows) > MAX_NAMED)
        return (
            f"These users are left out, as each would outweigh the others: {', '.join(named)}{more}. If such "
            "an id stands for anonymous visitors, name it in logs.anonymous_users."
        )


def _busiest(users: pd.DataFrame) -> pd.DataFrame:
    if len(users) <= BUSIEST:
        return users
    is_kept = np.zeros(len(users), bool)
    for name in WEIGHTS:
        is_kept[np.argpartition(users[name].to_numpy(), -BUSIEST)[-BUSIEST:]] = True
    if len(rest := np.flatnonzero(~is_kept)):
        is_kept[rest[[users["first"].iloc[rest].argmin(), users["last"].iloc[rest].argmax()]]] = True
    return users[is_kept]
