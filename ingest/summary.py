"""What ingestion found: the corpus's summary, vocabulary and rejects."""

import shutil
from collections.abc import Sequence
from dataclasses import dataclass

import pyarrow.compute as pc
import tensorflow as tf

from ..models.data.corpus import Corpus, CorpusSummary, SplitSummary, Traffic
from ..models.data.vocabulary import Vocabulary
from .logs.rejects import REJECT_SCHEMA, rejects_csv
from .logs.summary import iso_time
from .partitioning import Partitioning
from .settings import IngestSettings
from .staging import StagedPart
from .trajectories.counts import Counts
from .trajectories.magnitudes import commonest_count, winsorised_sum
from .trajectories.profiling import profiles_of
from .trajectories.returns import MICROSECONDS_AN_HOUR
from .trajectories.splits import SPLITS


@dataclass(frozen=True)
class PreviousLogs:
    """What the model in service was trained on."""

    last_time: int
    vocabulary_folder: str
    traffic: Traffic


def list_rejects(corpus: Corpus, parts: Sequence[StagedPart]) -> bool:
    """Says whether there are any."""
    paths = [path for part in parts for path in part.reject_files]
    if paths:
        with tf.io.gfile.GFile(corpus.rejects_path, "wb") as rejects:
            rejects.write(rejects_csv(REJECT_SCHEMA.empty_table(), header=True))
            for path in paths:
                with tf.io.gfile.GFile(path, "rb") as part:
                    shutil.copyfileobj(part, rejects)
    return bool(paths)


def record(
    corpus: Corpus,
    partitioning: Partitioning,
    counts: Counts,
    settings: IngestSettings,
    previous: PreviousLogs | None,
    now: int,
) -> None:
    counted = counts.ranked_values()
    items, *values = (table.select(["value", "impressions", "reward"]) for table in counted)
    items = items.append_column("trend", counted[0]["trend"])
    Vocabulary(items, dict(zip(settings.columns.context, values, strict=True))).save(corpus.vocabulary_folder)
    totals = counts.totals
    splits = {
        split: SplitSummary(
            records=totals[f"{split}.records"],
            impressions=totals[f"{split}.impressions"],
            rewarded=totals[f"{split}.rewarded"],
            with_propensity=totals[f"{split}.with_propensity"],
            positive_return=winsorised_sum(totals, f"{split}.positive_return"),
            negative_return=winsorised_sum(totals, f"{split}.negative_return"),
        )
        for split in SPLITS
    }

    def traffic(span: str, since: int) -> Traffic:
        unknown = pc.sum(strangers[span]).as_py() or 0
        return Traffic(
            hours=(partitioning.last_time - since) / MICROSECONDS_AN_HOUR,
            unknown_items=unknown,
            **{name: totals[f"{span}.{name}"] for name in ("impressions", "reward_sum", "reward_squares")},
        )

    known = Vocabulary.load(previous.vocabulary_folder).items if previous else items
    strangers = counted[0].filter(pc.invert(pc.is_in(items["value"], known["value"].combine_chunks())))
    window, recent = traffic("window", partitioning.first_time), None
    if previous and totals["recent.impressions"]:
        recent = traffic("recent", max(previous.last_time, partitioning.first_time))
    dropped = totals["duplicates"] * (settings.logs.duplicates == "drop")
    CorpusSummary(
        rows=partitioning.usable_rows + partitioning.rejected_rows,
        rejected_rows=partitioning.rejected_rows,
        expired_rows=partitioning.usable_rows - window.impressions - dropped,
        duplicate_rows=totals["duplicates"],
        users=totals["users"],
        items=len(items),
        reward_sum=window.reward_sum,
        first_time=iso_time(partitioning.first_time),
        last_time=iso_time(partitioning.last_time),
        history=settings.trajectories.history,
        splits=splits,
        traffic=window,
        recent=recent,
        commonest_reward_share=commonest_count(totals, "reward") / max(window.impressions, 1),
        half_life_hours=settings.window.half_life_hours,
        profiles=profiles_of(totals, now, partitioning.first_time),
    ).write(corpus.summary_path)
