"""Reads logs outside the job, a bucket of whole users at a time, so that memory stays flat."""

import logging
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..common import storage
from ..common.errors import InputError
from .feedback.join import join, pages_of, with_owners
from .feedback.notes import no_impressions, no_reactions, notes_on_join
from .feedback.settings import FeedbackSettings
from .logs.duplicates import handle_duplicates
from .logs.parts import REACTION_SCHEMA, LogBatch, with_versions
from .logs.plan import plan_logs
from .logs.reader import read_counting
from .logs.rejects import RowCount, check_row_counts
from .logs.settings import ColumnSettings, LogSettings
from .trajectories.timeline import encode_text

ROWS_A_BUCKET, SAMPLES_A_BUCKET = 200_000, 50
ROWS_SORTED_AT_ONCE = 500_000


def read_by_user(
    patterns: Sequence[str], columns: ColumnSettings, options: LogSettings, feedback: FeedbackSettings
) -> Iterator[tuple[pa.Table, float]]:
    """Each bucket's impressions, in the order of the users' ids, and the share of the buckets before it."""
    batches = _read(patterns, columns, options, feedback)
    if feedback.is_separate:
        yield from _joined(batches, options, feedback)
        return
    for bucket, done in by_key((with_versions(batch.impressions) for batch in batches), "user"):
        yield handle_duplicates(bucket, options)[0] if options.duplicates == "drop" else bucket, done


def _read(
    patterns: Sequence[str], columns: ColumnSettings, options: LogSettings, feedback: FeedbackSettings
) -> Iterator[LogBatch]:
    counts, has_rewards, has_impressions = (RowCount(), RowCount()), False, False
    for part, batch in read_counting(plan_logs(patterns, columns, options, feedback), *counts):
        has_rewards |= bool(part.roles.reward) or part.roles.kind == "feedback"
        has_impressions |= len(batch.impressions) > 0
        yield batch
    check_row_counts(*counts, options)
    if feedback.path and not has_rewards:
        raise InputError(no_reactions(feedback))
    if feedback.is_separate and not has_impressions:
        raise InputError(no_impressions(feedback))


def _joined(
    batches: Iterable[LogBatch], options: LogSettings, feedback: FeedbackSettings
) -> Iterator[tuple[pa.Table, float]]:
    """A reaction need not name its user, so the rows first meet by request, and then by user."""

    def keyed() -> Iterator[pa.Table]:
        for batch in batches:
            rows = _mixed(with_versions(batch.impressions), batch.reactions)
            yield rows.append_column(
                "key", pc.if_else(pc.equal(rows["request"], ""), rows["user"], rows["request"])
            )

    def owned() -> Iterator[pa.Table]:
        for rows, _ in by_key(keyed(), "key"):
            impressions, reactions = _apart(rows.drop(["key"]))
            yield _mixed(impressions, with_owners(reactions, pages_of(impressions)))

    counts, impressions = Counter[str](), 0
    for rows, done in by_key(owned(), "user"):
        joined = join(*_apart(rows), options, feedback.window)
        counts, impressions = counts + joined.counts, impressions + len(joined.impressions)
        if len(joined.impressions):
            yield joined.impressions, done
    for note in notes_on_join(counts, impressions):
        logging.getLogger(__name__).warning("%s", note)


def _mixed(impressions: pa.Table, reactions: pa.Table) -> pa.Table:
    """Each kind has nulls in the other's columns."""
    return pa.concat_tables([impressions, reactions], promote=True)


def _apart(rows: pa.Table) -> tuple[pa.Table, pa.Table]:
    is_impression = pc.is_valid(rows["version"])
    return rows.filter(is_impression).drop(["event"]), rows.filter(pc.invert(is_impression)).select(
        REACTION_SCHEMA.names
    )


def by_key(tables: Iterable[pa.Table], key: str) -> Iterator[tuple[pa.Table, float]]:
    """A first pass finds where to cut the keys, and a second sorts the rows into buckets on the disk."""
    with storage.scratch_folder() as scratch:
        sample, random = list[str](), np.random.default_rng(0)
        with _Spill(f"{scratch}/read") as read, _Spill(f"{scratch}/sorted") as in_buckets:
            part = rows = 0
            for batch in (batch for table in tables for batch in table.to_batches(ROWS_SORTED_AT_ONCE)):
                is_sampled = random.random(len(batch)) < SAMPLES_A_BUCKET / ROWS_A_BUCKET
                sample += batch[key].filter(pa.array(is_sampled)).to_pylist()
                read.add(part, pa.Table.from_batches([batch]))
                rows += len(batch)
                part = rows // ROWS_SORTED_AT_ONCE
            cuts = np.array(sorted(sample)[SAMPLES_A_BUCKET::SAMPLES_A_BUCKET], object)
            for table in read.groups():
                codes, keys = encode_text(table[key])
                bucket = np.searchsorted(cuts, keys.to_numpy(zero_copy_only=False))[codes]
                order, sizes = np.argsort(bucket, kind="stable"), np.bincount(bucket)
                for number, chosen in enumerate(np.split(order, sizes.cumsum()[:-1])):
                    in_buckets.add(number, table.take(chosen))
            for number, table in enumerate(in_buckets.groups()):
                yield table, number / len(in_buckets.places)


class _Spill:
    """Tables in one file, by a key. It is read and not mapped, as mapped pages would count as memory."""

    def __init__(self, path: str) -> None:
        self._file = open(path, "w+b")  # noqa: SIM115  Closed on exit.
        self.places: dict[int, list[tuple[int, int]]] = defaultdict(list)

    def __enter__(self) -> "_Spill":
        return self

    def __exit__(self, *_: object) -> None:
        self._file.close()

    def add(self, key: int, table: pa.Table) -> None:
        if len(table):
            start = self._file.tell()
            with pa.ipc.new_stream(self._file, table.schema) as writer:
                writer.write_table(table)
            self.places[key].append((start, self._file.tell() - start))

    def groups(self) -> Iterator[pa.Table]:
        for _, places in sorted(self.places.items()):
            yield pa.concat_tables(self._read(*place) for place in places).combine_chunks()

    def _read(self, start: int, size: int) -> pa.Table:
        self._file.seek(start)
        return pa.ipc.open_stream(self._file.read(size)).read_all()
