"""The join as phases of the ingestion job. No task holds more than a bucket.

[regroup requests] → route reactions to their request's user → [regroup users] → join
"""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from ..common.errors import InputError
from .feedback.delays import Delays
from .feedback.join import count_recent, join, joined_schema, split_reactions, with_owners
from .feedback.notes import no_reactions, too_early
from .logs.parts import REACTION_SCHEMA, UNTIMED
from .partitioning import Partitioning, Sizes
from .phases import Phase
from .settings import IngestSettings
from .shards import PLACE, Shard, place_range, with_places, write_shard
from .staging import StagedPart
from .tables.cells import keep_rows
from .values.dates import iso_time


@dataclass(frozen=True)
class Result:
    """What a task wrote and counted."""

    shards: list[Shard] = field(default_factory=list)
    counts: Counter[str] = field(default_factory=Counter)
    delays: Delays = field(default_factory=Delays)

    def __add__(self, other: "Result") -> "Result":
        return Result(self.shards + other.shards, self.counts + other.counts, self.delays + other.delays)


@dataclass(frozen=True)
class Joining:
    """In both sets of shards, the rows that have an `event` are reactions."""

    impressions: Partitioning
    by_request: Partitioning
    """The pages, and the reactions that name one."""
    by_user: Partitioning
    """The impressions, and the reactions whose user is settled."""
    since: int | None
    """The start of the window, if older impressions are left unread."""
    last_awaiting: int | None
    counts: Counter[str] = field(default_factory=Counter)
    delays: Delays = field(default_factory=Delays)
    carried: Any = None
    """For `JoinPhases.then`."""

    @classmethod
    def of(cls, parts: Sequence[StagedPart], settings: IngestSettings, sizes: Sizes, until: int) -> "Joining":
        of_users = [shard for part in parts for shard in part.reactions_by_user]
        of_requests = [shard for part in parts for shard in part.reactions_by_request]
        counts = Counter(reaction_rows=sum(shard.rows for shard in of_users + of_requests))
        awaiting = [shard for part in parts if part.awaits_feedback for shard in part.shards]
        impressions = Partitioning.of(parts, settings, sizes, until)
        if (
            awaiting
            and not counts["reaction_rows"]
            and (settings.feedback.path or not settings.feedback.impressions)
        ):
            rewarded = [part for part in parts if not part.awaits_feedback]
            if not any(part.shards for part in rewarded):
                raise InputError(no_reactions(settings.feedback))
            totals = impressions.usable_rows, impressions.rejected_rows
            impressions = Partitioning.over(rewarded, settings, sizes, *totals, until)
            counts["pending_rows"] = sum(shard.rows for shard in awaiting)

        # Any impression may turn out to be rewarded, so all that could make a history are read.
        is_cut = any(shard.first_time < impressions.history_time for part in parts for shard in part.shards)
        start = impressions.history_time if is_cut else -UNTIMED
        everything = replace(impressions, history_time=start, first_time=start)
        pages = [shard for part in parts for shard in part.pages]
        return cls(
            impressions,
            everything.holding(pages + of_requests if of_requests else []),
            everything.holding(impressions.shards + of_users),
            impressions.first_time if is_cut else None,
            max((shard.last_time for shard in awaiting), default=None),
            counts,
        )


@dataclass(frozen=True)
class JoinPhases:
    settings: IngestSettings
    scratch: str
    then: Callable[[Any, Partitioning], Any]
    """Makes the job's next state from the joined impressions."""

    @property
    def phases(self) -> list[Phase]:
        return [
            self._regrouping("by_request"),
            Phase("route", partial(_tasks, "by_request"), self._route, self._add_routed),
            self._regrouping("by_user"),
            Phase("join", partial(_tasks, "by_user"), self._join, self._finish),
        ]

    def _regrouping(self, name: str) -> Phase:
        work = partial(_regroup, name, f"{self.scratch}/{name}")
        return Phase(name, partial(_regroupings, name), work, partial(_replace_shards, name))

    def _route(self, state: Joining, buckets: range) -> Result:
        result = Result()
        for bucket in buckets:
            pages, reactions = split_reactions(state.by_request.load(bucket), REACTION_SCHEMA)
            reactions = with_owners(reactions, pages)
            # These end here, since together they would overfill one user's bucket.
            nobodys = reactions.filter(pc.field("user") == "")["time"].to_numpy()
            counts = Counter(unmatched_reactions=count_recent(nobodys, state.since))
            result += Result([], counts, Delays.of(nobodys[:0], nobodys[:0], nobodys))
            if owned := reactions.filter(pc.field("user") != ""):
                result.shards.append(write_shard(with_places(owned), self._path("route", bucket)))
        return result

    def _add_routed(self, state: Joining, results: Iterator[Result]) -> Joining:
        total = sum(results, Result(state.by_user.shards, state.counts))
        return replace(
            state, by_user=state.by_user.holding(total.shards), counts=total.counts, delays=total.delays
        )

    def _join(self, state: Joining, buckets: range) -> Result:
        schema = joined_schema(len(self.settings.columns.context)).append(pa.field(PLACE, pa.uint32()))
        result = Result()
        for bucket in buckets:
            tables = split_reactions(state.by_user.load(bucket, places=True), schema)
            joined = join(*tables, self.settings.logs, self.settings.feedback.window, state.since)
            result += Result([], joined.counts, joined.delays)
            if needed := keep_rows(joined.impressions, state.impressions.is_needed(joined.impressions)):
                places = place_range(bucket, state.by_user.buckets)
                result.shards.append(write_shard(needed, self._path("join", bucket), places))
        return result

    def _finish(self, state: Joining, results: Iterator[Result]) -> Any:
        total, impressions = sum(results, Result([], state.counts, state.delays)), state.impressions
        window = self.settings.feedback.window
        until = total.delays.complete_until(impressions.last_time, state.last_awaiting, window)
        if until < impressions.first_time:
            raise InputError(too_early(iso_time(until), iso_time(impressions.first_time)))
        return self.then(
            state.carried,
            replace(impressions.holding(total.shards), last_time=until, join_counts=total.counts),
        )

    def _path(self, phase: str, bucket: int) -> str:
        return f"{self.scratch}/{phase}/{bucket}.arrow"


def _tasks(name: str, state: Joining) -> list[range]:
    return getattr(state, name).tasks


def _regroupings(name: str, state: Joining) -> list[tuple[int, int]]:
    return getattr(state, name).regroupings


def _regroup(name: str, folder: str, state: Joining, task: tuple[int, int]) -> Shard | None:
    return getattr(state, name).regroup(*task, folder)


def _replace_shards(name: str, state: Joining, shards: Iterator[Shard | None]) -> Joining:
    return replace(state, **{name: getattr(state, name).regrouped(shards)})
