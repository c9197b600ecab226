"""All the staged logs together: the rolling window over them, and its division into buckets of users."""

import math
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pyarrow as pa

from ..common.errors import InputError
from .feedback.notes import no_impressions
from .logs.rejects import RowCount, check_row_counts
from .settings import IngestSettings
from .shards import PLACE, Shard, place_range, read_shards, write_shard
from .staging import StagedPart

MICROSECONDS_A_DAY = 86_400_000_000
ALL_TIME = (-(2**62), 2**62)


@dataclass(frozen=True)
class Sizes:
    """They bound a task's memory and reads. The trajectories do not depend on them."""

    rows_per_bucket: int = 500_000
    fan_in: int = 128
    tasks: int = 1024


@dataclass(frozen=True)
class Partitioning:
    usable_rows: int
    """Of impressions."""
    rejected_rows: int
    history_time: int
    """Rewarded events from here on make histories."""
    first_time: int
    """Impressions from here on are targets."""
    last_time: int
    """Later impressions are no targets yet: their reactions may be still to come."""
    shards: list[Shard]
    needed_rows: int
    """An upper bound."""
    sizes: Sizes
    join_counts: Counter[str] = field(default_factory=Counter)
    """Of the rows that a join has taken in, and that are not in `shards`."""

    @classmethod
    def of(
        cls,
        parts: Sequence[StagedPart],
        settings: IngestSettings,
        sizes: Sizes,
        until: int = ALL_TIME[1],
    ) -> "Partitioning":
        logs, feedback = RowCount(), RowCount()
        for part in parts:
            count = feedback if part.is_feedback else logs
            count.add(part.usable_rows, part.rejected_rows, part.reject_examples)
        check_row_counts(logs, feedback, settings.logs)
        if not (usable := sum(shard.rows for part in parts for shard in part.shards)):
            raise InputError(no_impressions(settings.feedback))
        return cls.over(parts, settings, sizes, usable, logs.rejected + feedback.rejected, until)

    @classmethod
    def over(
        cls,
        parts: Sequence[StagedPart],
        settings: IngestSettings,
        sizes: Sizes,
        usable: int,
        rejected: int,
        until: int,
    ) -> "Partitioning":
        """The window is that of `parts` up to `until`, and the counts may be of more."""
        shards = [shard for part in parts for shard in part.shards]
        history = first = min(shard.first_time for shard in shards)
        last = min(until, max(shard.last_time for shard in shards))
        if settings.window.days:
            first = max(first, last - int(settings.window.days * MICROSECONDS_A_DAY))
            history = max(history, first - int(settings.window.history_days * MICROSECONDS_A_DAY))
        return cls(usable, rejected, history, first, last, [], 0, sizes).holding(shards)

    def holding(self, shards: Iterable[Shard]) -> "Partitioning":
        """The same window over other shards."""
        kept = [shard for shard in shards if shard.last_time >= self.history_time]
        needed = sum(shard.rows if shard.last_time >= self.first_time else shard.rewarded for shard in kept)
        return replace(self, shards=kept, needed_rows=needed)

    @property
    def buckets(self) -> int:
        return math.ceil(self.needed_rows / self.sizes.rows_per_bucket)

    @property
    def tasks(self) -> list[range]:
        """Runs of buckets. Their number is bounded, as one process adds up their results."""
        length = math.ceil(self.buckets / self.sizes.tasks) or 1
        return [range(first, min(first + length, self.buckets)) for first in range(0, self.buckets, length)]

    def load(self, bucket: int, places: bool = False) -> pa.Table | None:
        impressions = read_shards(self.shards, place_range(bucket, self.buckets), self.is_needed)
        return impressions if places else impressions and impressions.drop([PLACE])

    @property
    def regroupings(self) -> list[tuple[int, int]]:
        """Each bucket reads from each shard, so with many of both the rows first move to narrower shards."""
        fan_in = self.sizes.fan_in
        if min(self.buckets, len(self.shards)) <= fan_in:
            return []
        return [(first, number) for first in range(0, len(self.shards), fan_in) for number in range(fan_in)]

    def regroup(self, first: int, number: int, folder: str) -> Shard | None:
        places = place_range(number, self.sizes.fan_in)
        impressions = read_shards(self.shards[first : first + self.sizes.fan_in], places, self.is_needed)
        return impressions and write_shard(impressions, f"{folder}/{first}-{number}.arrow", places)

    def regrouped(self, shards: Iterable[Shard | None]) -> "Partitioning":
        """`shards` are the results of `regroupings`, if there were any."""
        return replace(self, shards=[shard for shard in shards if shard] or self.shards)

    def is_needed(self, rows: pa.Table) -> np.ndarray:
        time = rows["time"].to_numpy()
        return (time >= self.first_time) | ((time >= self.history_time) & (rows["reward"].to_numpy() != 0))
