"""The phases of the job that settle which rows count, before anything is joined, counted or cut.

reject strays → [regroup] → weigh the users of the window → [weigh those of all the logs]
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..common import storage
from ..common.errors import InputError
from ..models.data.corpus import Corpus
from . import summary
from .heavy_users import MIN_OTHERS, Activity, HeavyUsers
from .logs.duplicates import handle_duplicates
from .logs.rejects import describe_rejects, rejects_csv
from .logs.strays import end_before_strays, reject_strays
from .partitioning import ALL_TIME, Partitioning, Sizes
from .phases import Phase
from .settings import IngestSettings, WindowSettings
from .shards import ROW, Shard, read_whole, write_shard
from .staging import StagedPart
from .tables.cells import keep_rows

Staged = list[tuple[str, StagedPart]]
"""Each part with the path of its log file."""


@dataclass(frozen=True)
class Screened:
    parts: list[StagedPart]
    """Without their strays."""
    partitioning: Partitioning
    heavy: HeavyUsers | None = None
    unweighed: Partitioning | None = None


@dataclass(frozen=True)
class Screening:
    corpus: Corpus
    settings: IngestSettings
    sizes: Sizes
    scratch: str
    then: Callable[[Screened], Any]
    """Makes the job's next state."""

    @property
    def phases(self) -> list[Phase]:
        phases = [
            Phase("strays", self._parts_with_strays, self._without_strays, self._partition),
            Phase("regroup", self._regroupings, self._regroup, self._replace_shards),
        ]
        if self.settings.window.days:
            phases.append(Phase("weigh window", self._unweighed, self._weigh, self._widen))
        return [*phases, Phase("weigh", self._unweighed, self._weigh, self._finish)]

    def _parts_with_strays(self, staged: Staged) -> list[tuple[int, int]]:
        if (end := end_before_strays(day for _, part in staged for day in part.days)) is None:
            return []
        return [
            (n, end) for n, (_, part) in enumerate(staged) if any(day.last_time > end for day in part.days)
        ]

    def _without_strays(self, staged: Staged, task: tuple[int, int]) -> tuple[int, StagedPart]:
        """The cache keeps them, since later rows may show that they were no strays."""
        number, end = task
        path, part = staged[number]
        shards, part.shards = part.shards, [shard for shard in part.shards if shard.last_time <= end]
        for at, shard in enumerate(shard for shard in shards if shard.last_time > end):
            rows, name = read_whole(shard), f"{self.scratch}/strays/{number}-{at}"
            rejects = reject_strays(path, rows[ROW].to_numpy(), times := rows["time"].to_numpy(), end)
            storage.write_bytes(f"{name}.rejects", rejects_csv(rejects, header=False))
            part.reject_files.append(f"{name}.rejects")
            part.rejected_rows += len(rejects)
            part.reject_examples += describe_rejects(rejects)
            if kept := keep_rows(rows, times <= end):
                part.shards.append(write_shard(kept, f"{name}.arrow"))
        return number, part

    def _partition(self, staged: Staged, cleaned: Iterator[tuple[int, StagedPart]]) -> Screened:
        replaced = dict(cleaned)
        parts = [replaced.get(number, part) for number, (_, part) in enumerate(staged)]
        has_rejects = summary.list_rejects(self.corpus, parts)
        try:
            return Screened(parts, Partitioning.of(parts, self.settings, self.sizes))
        except InputError as error:
            where = f"\nThe rejected rows are listed in {self.corpus.rejects_path}" * has_rejects
            raise InputError(f"{error}{where}") from None

    def _regroupings(self, state: Screened) -> list[tuple[int, int]]:
        return state.partitioning.regroupings

    def _regroup(self, state: Screened, task: tuple[int, int]) -> Shard | None:
        return state.partitioning.regroup(*task, f"{self.scratch}/regroup")

    def _replace_shards(self, state: Screened, shards: Iterator[Shard | None]) -> Screened:
        partitioning = state.partitioning.regrouped(shards)
        return replace(state, partitioning=partitioning, unweighed=partitioning)

    def _unweighed(self, state: Screened) -> list[range]:
        return state.unweighed.tasks if state.unweighed else []

    def _weigh(self, state: Screened, buckets: range) -> Activity | None:
        def activity(bucket: int) -> Activity | None:
            assert state.unweighed
            if not (rows := state.unweighed.load(bucket)):
                return None
            if self.settings.logs.duplicates == "drop":
                rows, _ = handle_duplicates(rows, self.settings.logs)
            rows = keep_rows(rows, np.asarray(rows["time"]) >= state.unweighed.first_time)
            return Activity.of(rows) if rows else None

        return Activity.total(map(activity, buckets))

    def _widen(self, state: Screened, results: Iterator[Activity | None]) -> Screened:
        """A robot that goes on after everyone else may have the window to itself."""
        activity = Activity.total(results)
        if activity and len(activity.users) > 2 * MIN_OTHERS:
            return self._weighed(state, activity)
        unbounded = self.settings.model_copy(update={"window": WindowSettings()})
        return replace(state, unweighed=Partitioning.of(state.parts, unbounded, self.sizes))

    def _finish(self, state: Screened, results: Iterator[Activity | None]) -> Any:
        return self.then(self._weighed(state, Activity.total(results)))

    def _weighed(self, state: Screened, activity: Activity | None) -> Screened:
        if not (state.unweighed and activity and (heavy := activity.heavy_users())):
            return replace(state, unweighed=None)
        last = heavy.span_of_others[1]
        if state.unweighed.first_time > min(
            shard.first_time for part in state.parts for shard in part.shards
        ):
            heavy = replace(heavy, span_of_others=(ALL_TIME[0], last))  # Their earlier rows were not read.
        moved = Partitioning.of(state.parts, self.settings, self.sizes, last)
        if moved.first_time >= state.partitioning.first_time:
            moved = moved.holding(state.partitioning.shards)
        return Screened(state.parts, moved, heavy)
