"""The Beam graph. Its elements are parts of files and buckets of users, never rows.

stage parts → survey → [time cutoff] → reward by lag → write buckets → tally → finish
"""

import math
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

import apache_beam as beam
import numpy as np
from apache_beam.pvalue import AsList, AsSingleton
from pydantic import BaseModel

from ...models.corpus import Corpus
from ..logs.plan import LogPart, plan_logs
from ..logs.settings import ColumnSettings, LogSettings
from . import outcome
from .outcome import Survey
from .returns import LAG_SHARES, Returns
from .settings import SplitSettings, TrajectorySettings
from .splits import SPLITS, TIME_BINS, Splitter, time_cutoff, time_histogram
from .staging import StagedPart, load_bucket, stage_part
from .tally import Tally, add_tallies
from .timeline import Timeline
from .windows import cut_windows, write_records

# Beam's default local runner would download a binary.
LOCAL_BEAM_ARGS = ["--runner=FnApiRunner"]
ROWS_PER_BUCKET = 500_000
ROWS_FOR_MEAN_RETURN = 500_000


class IngestSettings(BaseModel):
    """The part of a run's settings that ingestion reads."""

    columns: ColumnSettings = ColumnSettings()
    logs: LogSettings = LogSettings()
    trajectories: TrajectorySettings = TrajectorySettings()
    split: SplitSettings = SplitSettings()


@dataclass(frozen=True)
class IngestJob:
    folder: str
    settings: IngestSettings

    def run(self, pipeline: beam.Pipeline, logs: Sequence[str], buckets: int | None = None) -> Corpus:
        """Write the corpus, or raise InputError. The result does not depend on `buckets`."""
        parts = plan_logs(logs, self.settings.columns, self.settings.logs)
        buckets = buckets or max(1, math.ceil(sum(part.estimated_rows for part in parts) / ROWS_PER_BUCKET))
        corpus = Corpus(self.folder)
        outcome.prepare(corpus)
        with pipeline:
            staged = pipeline | "Parts" >> beam.Create(enumerate(parts)) | beam.Map(self._stage, buckets)
            surveyed = _single(pipeline, "Survey", self._survey, AsList(staged), buckets)
            numbers = pipeline | "Buckets" >> beam.Create(range(buckets))
            histograms = numbers | beam.FlatMap(self._time_histogram, surveyed)
            counted = AsSingleton(histograms | "AddTimes" >> beam.CombineGlobally(_add_histograms))
            splitter = _single(pipeline, "Splitter", self._splitter, surveyed, counted)
            by_lag = AsList(numbers | beam.FlatMap(self._reward_by_lag, surveyed, splitter))
            tallies = numbers | beam.FlatMap(self._write, surveyed, splitter, by_lag)
            tallies | beam.CombineGlobally(add_tallies) | beam.Map(self._finish, surveyed)
        outcome.conclude(corpus)
        return corpus

    def _stage(self, numbered: tuple[int, LogPart], buckets: int) -> tuple[int, StagedPart]:
        number, part = numbered
        return number, stage_part(part, f"{outcome.staging_folder(Corpus(self.folder))}/{number}", buckets)

    def _survey(self, _: None, staged: list[tuple[int, StagedPart]], buckets: int) -> Survey:
        return Survey.of(
            [part for _, part in sorted(staged, key=lambda pair: pair[0])], buckets, self.settings.logs
        )

    def _time_histogram(self, bucket: int, survey: Survey) -> Iterator[np.ndarray]:
        if self.settings.split.by == "time" and not survey.error:
            times = load_bucket(survey.files, bucket)["time"].to_numpy()
            yield time_histogram(times, survey.first_time, survey.last_time)

    def _splitter(self, _: None, survey: Survey, histogram: np.ndarray) -> Splitter:
        splitter = Splitter(survey.last_time, self.settings.split.holdout)
        if self.settings.split.by == "user":
            return splitter
        cutoff = time_cutoff(histogram, survey.first_time, survey.last_time, self.settings.split.holdout)
        return replace(splitter, cutoff=cutoff)

    def _reward_by_lag(self, bucket: int, survey: Survey, splitter: Splitter) -> Iterator[np.ndarray]:
        # A mean needs only a sample of the users, and those with the lowest hashes fill the first buckets.
        share = ROWS_FOR_MEAN_RETURN / max(survey.used_rows, 1)
        if bucket / survey.buckets < share and (timeline := _timeline(survey, bucket)):
            counted = (timeline.user_hash / 2.0**64 < share) & (splitter.assign(timeline) == 0)
            yield Returns(timeline, splitter.log_end(timeline), self.settings.trajectories).reward_by_lag(
                counted
            )

    def _write(
        self, bucket: int, survey: Survey, splitter: Splitter, by_lag: list[np.ndarray]
    ) -> Iterator[Tally]:
        timeline = _timeline(survey, bucket)
        if not timeline:
            return
        reward_by_lag = sum(by_lag, np.zeros((2, len(LAG_SHARES))))
        returns = Returns(timeline, splitter.log_end(timeline), self.settings.trajectories).completed(
            reward_by_lag
        )
        assigned = splitter.assign(timeline)
        propensities = timeline.table["propensity"].to_numpy()
        totals = {"users": timeline.user[-1] + 1, "reward_sum": timeline.reward.sum()}
        for position, split in enumerate(SPLITS):
            (rows,) = np.nonzero(assigned == position)
            windows = cut_windows(timeline, returns, rows, self.settings.trajectories)
            write_records(windows, f"{Corpus(self.folder).split_folder(split)}/trajectories-{bucket:06}.gz")
            totals[f"{split}.records"] = len(windows)
            totals[f"{split}.impressions"] = len(rows)
            totals[f"{split}.rewarded"] = np.count_nonzero(timeline.reward[rows])
            totals[f"{split}.with_propensity"] = np.count_nonzero(propensities[rows])
            totals[f"{split}.absolute_return"] = np.abs(returns[rows]).sum()
        yield Tally.of(timeline, assigned == 0, Counter(totals))

    def _finish(self, tally: Tally, survey: Survey) -> None:
        outcome.record(
            Corpus(self.folder),
            survey,
            tally,
            self.settings.columns.context,
            self.settings.trajectories.history,
        )


def local_pipeline() -> beam.Pipeline:
    return beam.Pipeline(argv=LOCAL_BEAM_ARGS)


def _single(pipeline: beam.Pipeline, label: str, function: object, *arguments: object) -> AsSingleton:
    """Call `function` once, on a worker, and offer its result as a side input."""
    return AsSingleton(
        pipeline | f"{label}Once" >> beam.Create([None]) | label >> beam.Map(function, *arguments)
    )


def _timeline(survey: Survey, bucket: int) -> Timeline | None:
    if survey.error:
        return None
    impressions = load_bucket(survey.files, bucket)
    return Timeline.of(impressions) if len(impressions) else None


def _add_histograms(histograms: Iterable[np.ndarray]) -> np.ndarray:
    return sum(histograms, np.zeros(TIME_BINS, np.int64))
