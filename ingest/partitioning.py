"""All the staged logs together: the rolling window over them, and its division into buckets of users."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import pyarrow as pa
import pyarrow.compute as pc

from .logs.rejects import check_rejected_share
from .settings import IngestSettings
from .shards import PLACE, Shard, place_range, read_shards, write_shard
from .staging import StagedPart

MICROSECONDS_A_DAY = 86_400_000_000


@dataclass(frozen=True)
class Sizes:
    """They bound a task's memory and reads. The trajectories do not depend on them."""

    rows_per_bucket: int = 500_000
    fan_in: int = 128
    tasks: int = 1024


@dataclass(frozen=True)
class Partitioning:
    usable_rows: int
    rejected_rows: int
    history_time: int
    """Rewarded events from here on make histories."""
    first_time: int
    """Impressions from here on are targets."""
    last_time: int
    shards: list[Shard]
    needed_rows: int
    """An upper bound."""
    sizes: Sizes

    @classmethod
    def of(cls, parts: Sequence[StagedPart], settings: IngestSettings, sizes: Sizes) -> "Partitioning":
        shards = [shard for part in parts for shard in part.shards]
        usable, rejected = sum(shard.rows for shard in shards), sum(part.rejected_rows for part in parts)
        examples = [example for part in parts for example in part.reject_examples]
        check_rejected_share(usable + rejected, rejected, examples[:3], settings.logs)

        history = first = min(shard.first_time for shard in shards)
        last = max(shard.last_time for shard in shards)
        if settings.window.days:
            past_times = (part.latest_past_time for part in parts if part.latest_past_time is not None)
            first = max(first, max(past_times, default=last) - int(settings.window.days * MICROSECONDS_A_DAY))
            history = max(history, first - int(settings.window.history_days * MICROSECONDS_A_DAY))
        shards = [shard for shard in shards if shard.last_time >= history]
        needed = sum(shard.rows if shard.last_time >= first else shard.rewarded for shard in shards)
        return cls(usable, rejected, history, first, last, shards, needed, sizes)

    @property
    def buckets(self) -> int:
        return math.ceil(self.needed_rows / self.sizes.rows_per_bucket)

    @property
    def tasks(self) -> list[range]:
        """Runs of buckets. Their number is bounded, as one process adds up their results."""
        length = math.ceil(self.buckets / self.sizes.tasks)
        return [range(first, min(first + length, self.buckets)) for first in range(0, self.buckets, length)]

    def load(self, bucket: int) -> pa.Table | None:
        impressions = read_shards(self.shards, place_range(bucket, self.buckets), self._needed)
        return impressions and impressions.drop([PLACE])

    @property
    def regroupings(self) -> list[tuple[int, int]]:
        """Each bucket reads from each shard, so with many of both the rows first move to narrower shards."""
        fan_in = self.sizes.fan_in
        if min(self.buckets, len(self.shards)) <= fan_in:
            return []
        return [(first, number) for first in range(0, len(self.shards), fan_in) for number in range(fan_in)]

    def regroup(self, first: int, number: int, folder: str) -> Shard | None:
        places = place_range(number, self.sizes.fan_in)
        impressions = read_shards(self.shards[first : first + self.sizes.fan_in], places, self._needed)
        return impressions and write_shard(impressions, f"{folder}/{first}-{number}.arrow", places)

    @property
    def _needed(self) -> pc.Expression:
        time = pc.field("time")
        return (time >= self.first_time) | ((time >= self.history_time) & (pc.field("reward") != 0))
