"""The ingestion job. Its tasks are parts of files and buckets of users, never rows.

stage new files → screen → [join the reactions] → [find removed rows] → [time cutoff] → [sample] → write
"""

import itertools
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import apache_beam as beam
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..common import storage
from ..common.errors import InputError
from ..models.data.corpus import Corpus, Scope
from . import summary
from .attributes import attributes_of, stage_users
from .catalogue.join import join_catalogue
from .catalogue.reader import read_catalogue
from .catalogue.users import read_users
from .feedback.notes import no_reactions
from .feedback.streams import StreamSample
from .heavy_users import HeavyUsers
from .joining import Joining, JoinPhases
from .logs.duplicates import handle_duplicates
from .logs.plan import LogPart, plan_files
from .partitioning import Partitioning, Sizes
from .phases import Phase, run_phases
from .removals import Comparison, Loss, ReadFile, Search
from .screening import Screened, Screening, Staged
from .selection import Selection, UpdateTerms, sampled_share, why_not_update
from .settings import BeamSettings, IngestSettings
from .shards import Shard, place_range
from .sources import Source, digest_of, find_sources
from .staging import is_intact, read_staged, stage_part
from .summary import PreviousLogs
from .trajectories.counts import Counts, add_counts
from .trajectories.magnitudes import histogram
from .trajectories.profiling import count_by_age
from .trajectories.requests import with_distinct_requests
from .trajectories.returns import LAG_SHARES, MICROSECONDS_AN_HOUR, Returns
from .trajectories.splits import EXPIRED, SPLITS, TIME_BINS, Splitter, time_cutoff, time_histogram
from .trajectories.timeline import Timeline
from .trajectories.windows import cut_windows, write_records

ROWS_FOR_MEAN_RETURN = 500_000
MIN_WIDTH = 8


@dataclass(frozen=True)
class State:
    partitioning: Partitioning
    splitter: Splitter
    reward_by_lag: np.ndarray
    heavy: HeavyUsers | None
    end: int
    """The last time of any impression that is no stray."""
    selection: Selection | None = None
    """None if all the training rows are cut."""
    scope: Scope = field(default_factory=Scope)


@dataclass(frozen=True)
class IngestJob:
    corpus: Corpus
    sources: Sequence[Source]
    cache: str
    settings: IngestSettings
    previous: PreviousLogs | None = None
    sizes: Sizes = field(default_factory=Sizes)
    update: UpdateTerms | None = None
    comparison: Comparison | None = None
    """With the logs that the workdir last read."""
    users: Shard | None = None
    kinds: Mapping[str, str] = field(default_factory=dict)
    """`run` sets these two from the table of users."""

    def run(self, pipeline: beam.Pipeline | None = None) -> Corpus:
        """Write the corpus, or raise InputError. The default pipeline runs in this process."""
        pipeline = pipeline or beam.Pipeline(argv=BeamSettings().with_runner)
        catalogue = read_catalogue(self.settings.catalogue, self.settings.columns.item, self.settings.logs)
        users = read_users(self.settings.users, self.settings.columns.user, self.settings.logs)
        job = self
        if users:
            job = replace(self, users=stage_users(users, f"{self._scratch}-users"), kinds=users.kinds)
        try:
            job._run_phases(pipeline)
        finally:
            if job.users:
                storage.remove(job.users.path)
        if catalogue:
            join_catalogue(catalogue, self.corpus, self.corpus.summary.items)
        return self.corpus

    def _run_phases(self, pipeline: beam.Pipeline) -> None:
        for split in SPLITS:
            storage.make_folder(self.corpus.split_folder(split))
        phases = [
            Phase("stage", self._staging_tasks, self._stage, self._staged),
            *Screening(self.corpus, self.settings, self.sizes, self._scratch, self._gather).phases,
        ]
        if self._joins:
            phases += JoinPhases(self.settings, self._scratch, self._first_state).phases
        if self.comparison:
            plan, work = partial(self._searches, self.comparison), partial(self._search, self.comparison)
            phases.append(Phase("removals", plan, work, partial(self._record_losses, self.comparison)))
        if self.settings.split.by == "time":
            phases.append(Phase("cutoff", self._all_tasks, self._count_times, self._set_cutoff))
        if self.settings.trajectories.discount or self.update:
            phases.append(Phase("lags", self._sampled_buckets, self._measure_sample, self._add_samples))
        phases.append(Phase("write", self._all_tasks, self._write, self._finish))
        run_phases(pipeline, phases, self._scratch, max(len(self.sources), MIN_WIDTH))

    @property
    def _joins(self) -> bool:
        return self.settings.feedback.is_separate or any(each.found.is_feedback for each in self.sources)

    @property
    def _scratch(self) -> str:
        if storage.is_remote(self.corpus.folder):
            # Removing it leaves a marker object in its parent, on which Kubeflow's launcher would fail.
            return f"{self.cache}/scratch-{digest_of(self.corpus.folder)}"
        return f"{self.corpus.folder}/scratch"

    def _staging_tasks(self, _: None) -> list[tuple[LogPart, str, int, int] | list[Source]]:
        unread = [
            (part, f"{self.cache}/{source.key}", number, len(source.unread))
            for source in self.sources
            for number, part in enumerate(source.unread)
        ]
        cached, width = [source for source in self.sources if not source.unread], self.sizes.fan_in
        return [*unread, *(cached[first::width] for first in range(min(len(cached), width)))]

    def _stage(self, _: None, task: tuple[LogPart, str, int, int] | list[Source]) -> None:
        """Reads a part of a new file, or checks the cache of some old ones."""
        settings = self.settings
        if not isinstance(task, list):
            stage_part(*task, settings.feedback.is_separate)
            return
        for source in task:
            if not is_intact(folder := f"{self.cache}/{source.key}"):
                storage.remove(folder)
                reading = settings.columns, settings.logs, settings.feedback
                parts = plan_files([source.found], *reading, may_be_empty=True, warn=False)
                for number, part in enumerate(parts):
                    stage_part(part, folder, number, len(parts), settings.feedback.is_separate)

    def _staged(self, _: None, __: Iterator[None]) -> Staged:
        return [
            (source.file.path, part)
            for source in self.sources
            for part in read_staged(f"{self.cache}/{source.key}")
        ]

    def _gather(self, screened: Screened) -> State | Joining:
        end = max(shard.last_time for part in screened.parts for shard in part.shards)
        if not self._joins:
            if any(part.awaits_feedback for part in screened.parts):
                raise InputError(no_reactions(self.settings.feedback))
            return self._first_state((screened.heavy, end), screened.partitioning)
        joining = Joining.of(screened.parts, self.settings, self.sizes, screened.partitioning.last_time)
        return replace(joining, carried=(screened.heavy, end))

    def _first_state(self, screened: tuple[HeavyUsers | None, int], partitioning: Partitioning) -> State:
        heavy, end = screened
        first_time = (
            max(partitioning.first_time, heavy.span_of_others[0]) if heavy else partitioning.first_time
        )
        splitter = Splitter(first_time, partitioning.last_time, self.settings.split.holdout)
        state = State(partitioning, splitter, np.zeros((2, len(LAG_SHARES))), heavy, end)
        if not self.update:
            return state
        since, new = (
            self.update.since,
            [each for each in self.sources if each.file.path in self.update.new_files],
        )
        parts = (part for source in new for part in read_staged(f"{self.cache}/{source.key}"))
        late = [shard for part in parts for shard in part.shards if shard.first_time <= since]
        return replace(state, selection=Selection(since, late))

    def _searches(self, comparison: Comparison, state: State) -> list[Search | ReadFile]:
        return comparison.plan(state.partitioning.history_time)

    def _search(self, comparison: Comparison, _: State, search: Search | ReadFile) -> list[Loss]:
        return comparison.losses(search)

    def _record_losses(self, comparison: Comparison, state: State, losses: Iterator[list[Loss]]) -> State:
        ledger = comparison.record(itertools.chain(*losses), state.partitioning, state.end)
        in_service, heavy = max(comparison.trained_on, default=None), state.heavy
        if in_service in ledger.tainted:
            why = "Rows that the model in service learned from were removed, so training starts cold."
        elif (
            heavy
            and self.previous
            and heavy.first_time <= self.previous.last_time
            and (in_service or 0) <= ledger.begun_after
        ):
            why = "The model in service learned from users who are now left out, so training starts cold."
        else:
            return state
        return replace(state, selection=None, scope=Scope(why=why, forgets=True))

    def _count_times(self, state: State, buckets: range) -> np.ndarray:
        counts = np.zeros(TIME_BINS, np.int64)
        for impressions in filter(None, (_rows_of(state, bucket)[0] for bucket in buckets)):
            if self.settings.logs.duplicates == "drop":
                impressions, _ = handle_duplicates(impressions, self.settings.logs)
            times = impressions["time"].to_numpy()
            first, last = state.splitter.first_time, state.splitter.last_time
            counts += time_histogram(times[(times >= first) & (times <= last)], first, last)
        return counts

    def _set_cutoff(self, state: State, histograms: Iterator[np.ndarray]) -> State:
        splitter, counts = state.splitter, sum(histograms, np.zeros(TIME_BINS, np.int64))
        cutoff = time_cutoff(counts, splitter.first_time, splitter.last_time, splitter.holdout)
        return replace(state, splitter=replace(splitter, cutoff=cutoff))

    def _sampled_buckets(self, state: State) -> list[int]:
        # A mean needs only a sample of the users, and those with the lowest hashes fill the first buckets.
        buckets = state.partitioning.buckets
        return [bucket for bucket in range(buckets) if bucket / buckets < _measured_share(state.partitioning)]

    def _measure_sample(self, state: State, bucket: int) -> tuple[np.ndarray, np.ndarray]:
        """The reward by lag, and how many training rows there are and are touched."""
        if not (impressions := _rows_of(state, bucket)[0]):
            return state.reward_by_lag, np.zeros(2)
        timeline, _ = self._timeline(impressions)
        sampled = timeline.user_hash / 2.0**64 < _measured_share(state.partitioning)
        sampled &= state.splitter.assign(timeline) == 0
        touched = state.selection.touched(timeline, _places(state, bucket)) if state.selection else True
        counts = np.array([sampled.sum(), (sampled & touched).sum()])
        return self._returns(state, timeline).reward_by_lag(sampled), counts

    def _add_samples(self, state: State, samples: Iterator[tuple[np.ndarray, ...]]) -> State:
        by_lag, counts = zip(*samples, strict=True)
        state = replace(state, reward_by_lag=sum(by_lag, state.reward_by_lag))
        if not self.update or not state.selection:
            return state
        sampled, touched = np.sum(counts, axis=0)
        new_share, rows = touched / max(sampled, 1), sampled / min(_measured_share(state.partitioning), 1)
        if why := why_not_update(self.update, new_share, rows):
            return replace(state, selection=None, scope=Scope(why=why))
        share = sampled_share(new_share, rows)
        why = f"New rows touch {new_share:.1%} of the window, and {share:.0%} of the rest is sampled."
        scope = Scope(kind="update", why=why, new_share=new_share)
        return replace(state, selection=replace(state.selection, sampled_share=share), scope=scope)

    def _all_tasks(self, state: State) -> list[range]:
        return state.partitioning.tasks

    def _write(self, state: State, buckets: range) -> Counts:
        return add_counts(self._write_bucket(state, bucket) for bucket in buckets)

    def _write_bucket(self, state: State, bucket: int) -> Counts:
        impressions, heavy_rows = _rows_of(state, bucket)
        if not impressions:
            return Counts(Counter(heavy=heavy_rows), [])
        timeline, copy_times = self._timeline(impressions)
        returns = self._returns(state, timeline).completed(state.reward_by_lag)
        assigned = state.splitter.assign(timeline)
        propensities = timeline.table["propensity"].to_numpy()
        totals = {"duplicates": len(copy_times), "users": len(np.unique(timeline.user[assigned != EXPIRED]))}
        totals["heavy"] = heavy_rows
        totals["pending_rows"] = np.count_nonzero(timeline.page_time > state.splitter.last_time)
        if bucket == 0:
            sample = StreamSample(self.settings.columns.reward_values, self.settings.feedback)
            sample.add(timeline.table)
            totals["unjoined"] = len(sample.events())
        # Everything is counted, and only cutting is spared, so the checks and the vocabulary stay exact.
        is_uncut = np.zeros(len(assigned), bool)
        if state.selection:
            is_uncut = (assigned == 0) & ~state.selection.chosen(timeline, _places(state, bucket))
        totals["uncut"] = np.count_nonzero(is_uncut)
        attributes = attributes_of(timeline, self.users, _places(state, bucket))
        for position, split in enumerate(SPLITS):
            (rows,) = np.nonzero((assigned == position) & ~is_uncut)
            windows = cut_windows(timeline, returns, rows, attributes, self.settings.trajectories)
            write_records(windows, f"{self.corpus.split_folder(split)}/trajectories-{bucket:06}.gz")
            totals[f"{split}.records"] = len(windows)
            totals[f"{split}.impressions"] = len(rows)
            totals[f"{split}.rewarded"] = np.count_nonzero(timeline.reward[rows])
            totals[f"{split}.disliked"] = np.count_nonzero(timeline.reward[rows] < 0)
            totals[f"{split}.with_propensity"] = np.count_nonzero(propensities[rows])
            totals.update(histogram(f"{split}.reward", timeline.reward[rows]))
            totals.update(histogram(f"{split}.positive_return", returns[rows]))
            totals.update(histogram(f"{split}.negative_return", -returns[rows]))
        totals.update(histogram("reward", timeline.reward[assigned != EXPIRED]))
        in_window = (copy_times >= state.splitter.first_time) & (copy_times <= state.splitter.last_time)
        kept_copies = copy_times[in_window & (self.settings.logs.duplicates == "keep")]
        now, rows_read = state.partitioning.last_time, state.partitioning.usable_rows
        rows_read -= sum(state.heavy.rows.values()) if state.heavy else 0
        totals.update(count_by_age(timeline, assigned != EXPIRED, kept_copies, now, rows_read))
        since = self.previous.last_time if self.previous else None
        ages = np.minimum(state.splitter.log_end(timeline), now) - timeline.page_time
        hours = ages.clip(min=0) / MICROSECONDS_AN_HOUR
        freshness = np.exp2(-hours / (self.settings.window.half_life_hours or np.inf))
        counts = Counts.of(timeline, assigned, freshness, since, Counter(totals))
        if len(attributes.flatten()):
            trained, rows = np.unique(timeline.user[assigned == 0], return_index=True)
            sample = pa.table(
                {"hash": timeline.user_hash[assigned == 0][rows], "attributes": attributes.take(trained)}
            )
            counts.attributes.append(sample)
        return counts

    def _finish(self, state: State, counts: Iterator[Counts]) -> None:
        previous = self.previous
        if previous and state.scope.forgets:
            previous = replace(previous, is_continued=False)
        window, total = replace(state.partitioning, first_time=state.splitter.first_time), add_counts(counts)
        if self.users and not total.attributes:
            raise InputError(
                f"No user of the logs has an attribute in {self.settings.users.path}. Check that it spells "
                "their ids as the logs do, and name its column of ids in users.user."
            )
        summary.record(
            self.corpus, window, total, self.settings, previous, state.heavy, state.scope, self.kinds
        )

    def _timeline(self, impressions: pa.Table) -> tuple[Timeline, np.ndarray]:
        """With the times of its duplicates."""
        impressions, copies = handle_duplicates(impressions, self.settings.logs)
        return Timeline.of(with_distinct_requests(impressions)), copies["time"].to_numpy()

    def _returns(self, state: State, timeline: Timeline) -> Returns:
        return Returns(timeline, state.splitter.log_end(timeline), self.settings.trajectories)


def ingest_locally(logs: Sequence[str], settings: IngestSettings, folder: str) -> Corpus:
    """Outside any workdir, with a cache of its own."""
    cache = f"{folder}/cache"
    job = IngestJob(Corpus(folder), find_sources(logs, settings, cache), cache, settings)
    return job.run()


def _rows_of(state: State, bucket: int) -> tuple[pa.Table | None, int]:
    """A bucket without the heavy users, and how many of their rows that have not expired it leaves out."""
    if not (rows := state.partitioning.load(bucket)) or not state.heavy:
        return rows, 0
    is_heavy = pc.is_in(rows["user"], value_set=pa.array(list(state.heavy.rows))).to_numpy()
    is_recent = rows["time"].to_numpy() >= state.partitioning.first_time
    return rows.filter(~is_heavy), np.count_nonzero(is_heavy & is_recent)


def _places(state: State, bucket: int) -> tuple[int, int]:
    return place_range(bucket, state.partitioning.buckets)


def _measured_share(partitioning: Partitioning) -> float:
    # Of all the rows, not of the window's, whose count depends on how the rows lie in files.
    return ROWS_FOR_MEAN_RETURN / partitioning.usable_rows
