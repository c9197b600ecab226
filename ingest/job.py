"""The ingestion job. Its tasks are parts of files and buckets of users, never rows.

stage new files → [regroup, or join the reactions] → [time cutoff] → reward by lag → write trajectories
"""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace

import apache_beam as beam
import numpy as np

from ..common import storage
from ..common.errors import InputError
from ..models.data.corpus import Corpus, Scope
from . import summary
from .catalogue.join import join_catalogue
from .catalogue.reader import read_catalogue
from .feedback.phases import Joining, JoinPhases
from .feedback.streams import StreamSample
from .logs.duplicates import handle_duplicates
from .logs.plan import LogPart
from .partitioning import Partitioning, Sizes
from .phases import Phase, run_phases
from .settings import BeamSettings, IngestSettings
from .shards import Shard, place_range
from .sources import Source, digest_of, find_sources
from .staging import read_staged, stage_part
from .summary import PreviousLogs
from .trajectories.counts import Counts, add_counts
from .trajectories.magnitudes import histogram
from .trajectories.profiling import count_by_age
from .trajectories.requests import with_distinct_requests
from .trajectories.returns import LAG_SHARES, MICROSECONDS_AN_HOUR, Returns
from .trajectories.selection import Selection, UpdateTerms, sampled_share, why_not_update
from .trajectories.splits import EXPIRED, SPLITS, TIME_BINS, Splitter, time_cutoff, time_histogram
from .trajectories.timeline import Timeline
from .trajectories.windows import cut_windows, write_records

ROWS_FOR_MEAN_RETURN = 500_000
MIN_WIDTH = 8
STRAY_ROWS, MAX_SILENCE = 20, 24 * MICROSECONDS_AN_HOUR


@dataclass(frozen=True)
class State:
    partitioning: Partitioning
    splitter: Splitter
    reward_by_lag: np.ndarray
    now: int
    """When the logs end, but for a few rows dated far ahead, which would make all the rest look old."""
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

    def run(self, pipeline: beam.Pipeline | None = None) -> Corpus:
        """Write the corpus, or raise InputError. The default pipeline runs in this process."""
        pipeline = pipeline or beam.Pipeline(argv=BeamSettings().with_runner)
        catalogue = read_catalogue(self.settings.catalogue, self.settings.columns.item, self.settings.logs)
        for split in SPLITS:
            storage.make_folder(self.corpus.split_folder(split))
        gathering = [Phase("regroup", self._regroupings, self._regroup, self._replace_shards)]
        if self.settings.feedback.is_separate:
            gathering = JoinPhases(self.settings, self._scratch, self._first_state).phases
        phases = [
            Phase("stage", self._unread_parts, self._stage, self._partition),
            *gathering,
            Phase("cutoff", self._tasks_for_cutoff, self._count_times, self._set_cutoff),
            Phase("lags", self._sampled_buckets, self._measure_sample, self._add_samples),
            Phase("write", self._all_tasks, self._write, self._finish),
        ]
        run_phases(pipeline, phases, self._scratch, max(len(self.sources), MIN_WIDTH))
        if catalogue:
            join_catalogue(catalogue, self.corpus, self.corpus.summary.items)
        return self.corpus

    @property
    def _scratch(self) -> str:
        if storage.is_remote(self.corpus.folder):
            # Removing it leaves a marker object in its parent, on which Kubeflow's launcher would fail.
            return f"{self.cache}/scratch-{digest_of(self.corpus.folder)}"
        return f"{self.corpus.folder}/scratch"

    def _unread_parts(self, _: None) -> list[tuple[LogPart, str, int, int]]:
        return [
            (part, f"{self.cache}/{source.key}", number, len(source.unread))
            for source in self.sources
            for number, part in enumerate(source.unread)
        ]

    def _stage(self, _: None, task: tuple[LogPart, str, int, int]) -> None:
        stage_part(*task, self.settings.feedback.is_separate)

    def _partition(self, _: None, __: Iterator[None]) -> State | Joining:
        parts = [part for source in self.sources for part in read_staged(f"{self.cache}/{source.key}")]
        has_rejects = summary.list_rejects(self.corpus, parts)
        try:
            if self.settings.feedback.is_separate:
                return Joining.of(parts, self.settings, self.sizes)
            return self._first_state(Partitioning.of(parts, self.settings, self.sizes))
        except InputError as error:
            where = f"\nThe rejected rows are listed in {self.corpus.rejects_path}" * has_rejects
            raise InputError(f"{error}{where}") from None

    def _first_state(self, partitioning: Partitioning) -> State:
        splitter = Splitter(partitioning.first_time, partitioning.last_time, self.settings.split.holdout)
        state = State(partitioning, splitter, np.zeros((2, len(LAG_SHARES))), partitioning.last_time)
        if not self.update:
            return state
        since, new = (
            self.update.since,
            [each for each in self.sources if each.file.path in self.update.new_files],
        )
        parts = (part for source in new for part in read_staged(f"{self.cache}/{source.key}"))
        late = [shard for part in parts for shard in part.shards if shard.first_time <= since]
        return replace(state, selection=Selection(since, late))

    def _regroupings(self, state: State) -> list[tuple[int, int]]:
        return state.partitioning.regroupings

    def _regroup(self, state: State, task: tuple[int, int]) -> Shard | None:
        return state.partitioning.regroup(*task, f"{self._scratch}/regroup")

    def _replace_shards(self, state: State, shards: Iterator[Shard | None]) -> State:
        return replace(state, partitioning=state.partitioning.regrouped(shards))

    def _tasks_for_cutoff(self, state: State) -> list[range]:
        return state.partitioning.tasks if self.settings.split.by == "time" else []

    def _count_times(self, state: State, buckets: range) -> np.ndarray:
        partitioning, counts = state.partitioning, np.zeros(TIME_BINS, np.int64)
        for impressions in filter(None, map(partitioning.load, buckets)):
            if self.settings.logs.duplicates == "drop":
                impressions, _ = handle_duplicates(impressions, self.settings.logs)
            times = impressions["time"].to_numpy()
            first, last = partitioning.first_time, partitioning.last_time
            counts += time_histogram(times[(times >= first) & (times <= last)], first, last)
        return counts

    def _set_cutoff(self, state: State, histograms: Iterator[np.ndarray]) -> State:
        if self.settings.split.by == "user":
            return state
        splitter, counts = state.splitter, sum(histograms, np.zeros(TIME_BINS, np.int64))
        cutoff = time_cutoff(counts, splitter.first_time, splitter.last_time, splitter.holdout)
        return replace(state, splitter=replace(splitter, cutoff=cutoff))

    def _sampled_buckets(self, state: State) -> list[int]:
        # A mean needs only a sample of the users, and those with the lowest hashes fill the first buckets.
        buckets = state.partitioning.buckets
        return [bucket for bucket in range(buckets) if bucket / buckets < _measured_share(state.partitioning)]

    def _measure_sample(self, state: State, bucket: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The reward by lag, the latest times, and how many training rows there are and are touched."""
        if not (loaded := self._load(state, bucket)):
            return state.reward_by_lag, np.zeros(0, np.int64), np.zeros(2)
        timeline = loaded[0]
        sampled = timeline.user_hash / 2.0**64 < _measured_share(state.partitioning)
        sampled &= state.splitter.assign(timeline) == 0
        latest = np.sort(timeline.page_time[sampled])[-STRAY_ROWS - 1 :]
        touched = state.selection.touched(timeline, _places(state, bucket)) if state.selection else True
        counts = np.array([sampled.sum(), (sampled & touched).sum()])
        return self._returns(state, timeline).reward_by_lag(sampled), latest, counts

    def _add_samples(self, state: State, samples: Iterator[tuple[np.ndarray, ...]]) -> State:
        by_lag, times, counts = zip(*samples, strict=True)
        latest = np.sort(np.concatenate(times))[-STRAY_ROWS - 1 :]
        now = int(latest[0]) + MAX_SILENCE if len(latest) > STRAY_ROWS else state.now
        state = replace(state, reward_by_lag=sum(by_lag, state.reward_by_lag), now=min(now, state.now))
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
        if not (loaded := self._load(state, bucket)):
            return Counts(Counter(), [])
        timeline, copy_times = loaded
        returns = self._returns(state, timeline).completed(state.reward_by_lag)
        assigned = state.splitter.assign(timeline)
        propensities = timeline.table["propensity"].to_numpy()
        totals = {"duplicates": len(copy_times), "users": len(np.unique(timeline.user[assigned != EXPIRED]))}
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
        for position, split in enumerate(SPLITS):
            (rows,) = np.nonzero((assigned == position) & ~is_uncut)
            windows = cut_windows(timeline, returns, rows, self.settings.trajectories)
            write_records(windows, f"{self.corpus.split_folder(split)}/trajectories-{bucket:06}.gz")
            totals[f"{split}.records"] = len(windows)
            totals[f"{split}.impressions"] = len(rows)
            totals[f"{split}.rewarded"] = np.count_nonzero(timeline.reward[rows])
            totals[f"{split}.with_propensity"] = np.count_nonzero(propensities[rows])
            totals.update(histogram(f"{split}.positive_return", returns[rows]))
            totals.update(histogram(f"{split}.negative_return", -returns[rows]))
        totals.update(histogram("reward", timeline.reward[assigned != EXPIRED]))
        in_window = (copy_times >= state.splitter.first_time) & (copy_times <= state.splitter.last_time)
        kept_copies = copy_times[in_window & (self.settings.logs.duplicates == "keep")]
        totals.update(
            count_by_age(
                timeline, assigned != EXPIRED, kept_copies, state.now, state.partitioning.usable_rows
            )
        )
        since = self.previous.last_time if self.previous else None
        ages = np.minimum(state.splitter.log_end(timeline), state.now) - timeline.page_time
        hours = ages.clip(min=0) / MICROSECONDS_AN_HOUR
        freshness = np.exp2(-hours / (self.settings.window.half_life_hours or np.inf))
        return Counts.of(timeline, assigned, freshness, since, Counter(totals))

    def _finish(self, state: State, counts: Iterator[Counts]) -> None:
        summary.record(
            self.corpus,
            state.partitioning,
            add_counts(counts),
            self.settings,
            self.previous,
            state.now,
            state.scope,
        )

    def _load(self, state: State, bucket: int) -> tuple[Timeline, np.ndarray] | None:
        """With the times of its duplicates. None if the bucket is empty."""
        if not (impressions := state.partitioning.load(bucket)):
            return None
        impressions, copies = handle_duplicates(impressions, self.settings.logs)
        return Timeline.of(with_distinct_requests(impressions)), copies["time"].to_numpy()

    def _returns(self, state: State, timeline: Timeline) -> Returns:
        return Returns(timeline, state.splitter.log_end(timeline), self.settings.trajectories)


def ingest_locally(logs: Sequence[str], settings: IngestSettings, folder: str) -> Corpus:
    """Outside any workdir, with a cache of its own."""
    cache = f"{folder}/cache"
    job = IngestJob(Corpus(folder), find_sources(logs, settings, cache), cache, settings)
    return job.run()


def _places(state: State, bucket: int) -> tuple[int, int]:
    return place_range(bucket, state.partitioning.buckets)


def _measured_share(partitioning: Partitioning) -> float:
    # Of all the rows, not of the window's, whose count depends on how the rows lie in files.
    return ROWS_FOR_MEAN_RETURN / partitioning.usable_rows
