"""What ingestion found: the corpus's summary, vocabulary and rejects."""

import shutil
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..common import storage
from ..common.errors import InputError
from ..models.data.corpus import Corpus, CorpusSummary, Scope, SplitSummary, Traffic
from ..models.data.vocabulary import Vocabulary, rows_in
from .attributes import attribute_vocabulary, context_vocabulary
from .feedback.notes import JOIN_COUNTS, notes_on_join, notes_on_stream, too_early
from .feedback.streams import impression_events
from .heavy_users import HeavyUsers
from .logs.rejects import REJECT_SCHEMA, rejects_csv
from .partitioning import MICROSECONDS_A_DAY, Partitioning
from .settings import IngestSettings, WindowSettings
from .staging import StagedPart
from .trajectories.counts import Counts
from .trajectories.magnitudes import commonest_count, skips_of, winsorised_sum
from .trajectories.profiling import profiles_of
from .trajectories.returns import MICROSECONDS_AN_HOUR
from .trajectories.splits import SPLITS
from .values.dates import iso_time

LAST_SHOWN = "last_shown"


@dataclass(frozen=True)
class PreviousLogs:
    """What the model in service was trained on."""

    last_time: int
    vocabulary_folder: str
    traffic: Traffic
    is_continued: bool = True
    """Whether the next model starts from it."""


def list_rejects(corpus: Corpus, parts: Sequence[StagedPart]) -> bool:
    """Says whether there are any."""
    paths = [path for part in parts for path in part.reject_files]
    if paths:
        with storage.whole_file(corpus.rejects_path) as partial, open(partial, "wb") as rejects:
            rejects.write(rejects_csv(REJECT_SCHEMA.empty_table(), header=True))
            for path in paths:
                with storage.open_file(path) as part:
                    shutil.copyfileobj(part, rejects)
    return bool(paths)


def record(
    corpus: Corpus,
    partitioning: Partitioning,
    counts: Counts,
    settings: IngestSettings,
    previous: PreviousLogs | None,
    heavy: HeavyUsers | None,
    scope: Scope,
    kinds: Mapping[str, str],
) -> None:
    """`kinds` are those of the table of users."""
    if not counts.totals["window.impressions"]:
        raise InputError(too_early(iso_time(partitioning.last_time), iso_time(partitioning.first_time)))
    counted, now = counts.ranked_values(), partitioning.last_time
    items, *values = (table.select(["value", "impressions", "reward"]) for table in counted)
    items = items.append_column("trend", counted[0]["trend"])
    known = Vocabulary.load(previous.vocabulary_folder).items if previous else None
    contexts = {
        name: context_vocabulary(name, table, settings.columns.context_kinds.get(name))
        for name, table in zip(settings.columns.context, values, strict=True)
    }
    vocabulary = Vocabulary(items, contexts)
    for sample in counts.attributes:
        vocabulary.attributes.update(attribute_vocabulary(sample["attributes"].combine_chunks(), kinds))
    _with_known_items(vocabulary, known, previous, now, settings.window).save(corpus.vocabulary_folder)
    totals = counts.totals
    splits = {
        split: SplitSummary(
            records=totals[f"{split}.records"],
            impressions=totals[f"{split}.impressions"],
            rewarded=totals[f"{split}.rewarded"],
            disliked=totals[f"{split}.disliked"],
            with_propensity=totals[f"{split}.with_propensity"],
            positive_return=winsorised_sum(totals, f"{split}.positive_return"),
            negative_return=winsorised_sum(totals, f"{split}.negative_return"),
            skips=skips_of(totals, f"{split}.reward", totals[f"{split}.impressions"]),
        )
        for split in SPLITS
    }

    def traffic(span: str, since: int, **more: int) -> Traffic:
        sums = {x: totals[f"{span}.{x}"] for x in ("impressions", "reward_sum", "reward_squares", "users")}
        squares = [totals[f"{span}.{x}"] for x in ("rr", "rn", "nn")]
        hours = (partitioning.last_time - since) / MICROSECONDS_AN_HOUR
        return Traffic.model_validate({"hours": hours, "user_squares": squares, **sums, **more})

    window, recent = traffic("window", partitioning.first_time, **_novelty(counted[0], "window", known)), None
    if previous and totals["recent.impressions"]:
        since = max(previous.last_time, partitioning.first_time)
        recent = traffic("recent", since, **_novelty(counted[0], "recent", known))
    versions = {
        str(each): traffic(
            f"version.{each}", partitioning.first_time, **_novelty(counts.served_by(each), "window", known)
        )
        for each in sorted({int(key.split(".")[1]) for key in totals if key.startswith("version.")})
    }

    joined = partitioning.join_counts + Counter(pending_rows=totals["pending_rows"])
    join_counts = {name: joined[name] for name in JOIN_COUNTS}
    usable, duplicates = partitioning.usable_rows + joined["reaction_rows"], joined["duplicate_rows"]
    duplicates += totals["duplicates"]
    dropped = duplicates * (settings.logs.duplicates == "drop")
    notes = [heavy.note] if heavy else []
    notes += notes_on_join(joined, window.impressions + joined["pending_rows"])
    notes += notes_on_stream(impression_events(settings.columns.reward_values) if totals["unjoined"] else [])
    CorpusSummary(
        rows=usable + partitioning.rejected_rows,
        rejected_rows=partitioning.rejected_rows,
        expired_rows=usable - window.impressions - dropped - totals["heavy"] - sum(join_counts.values()),
        duplicate_rows=duplicates,
        **join_counts,
        heavy_user_rows=totals["heavy"],
        uncut_rows=totals["uncut"],
        scope=scope,
        notes=notes,
        versions=versions,
        users=totals["users"],
        items=len(items),
        reward_sum=window.reward_sum,
        first_time=iso_time(partitioning.first_time),
        last_time=iso_time(partitioning.last_time),
        history=settings.trajectories.history,
        is_discounted=settings.trajectories.discount is not None,
        horizon_hours=settings.trajectories.horizon,
        splits=splits,
        traffic=window,
        recent=recent,
        commonest_reward_share=commonest_count(totals, "reward") / max(window.impressions, 1),
        half_life_hours=settings.window.half_life_hours,
        profiles=profiles_of(totals, now, partitioning.first_time),
    ).write(corpus.summary_path)


def _with_known_items(
    vocabulary: Vocabulary,
    known: pa.Table | None,
    previous: PreviousLogs | None,
    now: int,
    window: WindowSettings,
) -> Vocabulary:
    """No item retires merely because it has left the window.

    Exploration shows every live item now and then, so one that the logs lack for much longer is gone.
    """
    times = np.full(len(vocabulary.items), now)
    if known is not None and previous and previous.is_continued:
        last_shown = np.full(len(known), min(previous.last_time, now))
        if LAST_SHOWN in known.column_names:
            last_shown = known[LAST_SHOWN].to_numpy()
        oldest = now - ((window.days or 0) + window.history_days) * MICROSECONDS_A_DAY
        (kept,) = np.nonzero((rows_in(vocabulary.items["value"], known["value"]) < 0) & (last_shown > oldest))
        vocabulary, times = (
            vocabulary.with_unshown(known["value"].take(kept)),
            np.append(times, last_shown[kept]),
        )
    return replace(vocabulary, items=vocabulary.items.append_column(LAST_SHOWN, pa.array(times)))


def _novelty(items: pa.Table, span: str, known: pa.Table | None) -> dict[str, int]:
    """`known` are the items of the model in service."""

    def outside(others: pa.Table) -> pa.Table:
        return items.filter(pc.invert(pc.is_in(items["value"], others["value"].combine_chunks())))

    counts = {"items": np.count_nonzero(items[span].to_numpy())}
    if known is not None:
        counts["unknown_items"] = outside(known)[span].to_numpy().sum()
        unproven = outside(known.filter(pc.field("reward") > 0))
        counts["discovered"] = np.count_nonzero(unproven[f"{span}_rewarded"].to_numpy())
    return counts
