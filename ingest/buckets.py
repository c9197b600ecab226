"""Reads logs outside the job, a bucket of whole users at a time, so that memory stays flat."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence

import numpy as np
import pyarrow as pa

from ..common import storage
from .feedback.settings import FeedbackSettings
from .logs.duplicates import handle_duplicates
from .logs.parts import with_versions
from .logs.plan import plan_logs
from .logs.reader import read_counting, read_logs
from .logs.rejects import RowCount, check_row_counts
from .logs.settings import ColumnSettings, LogSettings
from .trajectories.timeline import encode_text

ROWS_A_BUCKET, SAMPLES_A_BUCKET = 200_000, 50
ROWS_SORTED_AT_ONCE = 500_000


def read_by_user(
    patterns: Sequence[str], columns: ColumnSettings, options: LogSettings, feedback: FeedbackSettings
) -> Iterator[tuple[pa.Table, float]]:
    """Each bucket's impressions, in the order of the users' ids, and the share of the buckets before it."""

    def unjoined() -> Iterator[pa.Table]:
        counts = RowCount(), RowCount()
        for _, batch in read_counting(plan_logs(patterns, columns, options, feedback), *counts):
            yield with_versions(batch.impressions)
        check_row_counts(*counts, options)

    # A reaction need not name its user, so a join needs all the rows.
    tables = [read_logs(patterns, columns, options, feedback)] if feedback.is_separate else unjoined()
    for bucket, done in by_user(tables):
        has_copies = options.duplicates == "drop" and not feedback.is_separate
        yield handle_duplicates(bucket, options)[0] if has_copies else bucket, done


def by_user(tables: Iterable[pa.Table]) -> Iterator[tuple[pa.Table, float]]:
    """A first pass finds where to cut the users, and a second sorts the rows into buckets on the disk."""
    with storage.scratch_folder() as scratch:
        sample, random = list[str](), np.random.default_rng(0)
        with _Spill(f"{scratch}/read") as read, _Spill(f"{scratch}/sorted") as in_buckets:
            part = rows = 0
            for batch in (batch for table in tables for batch in table.to_batches(ROWS_SORTED_AT_ONCE)):
                is_sampled = random.random(len(batch)) < SAMPLES_A_BUCKET / ROWS_A_BUCKET
                sample += batch["user"].filter(pa.array(is_sampled)).to_pylist()
                read.add(part, pa.Table.from_batches([batch]))
                rows += len(batch)
                part = rows // ROWS_SORTED_AT_ONCE
            cuts = np.array(sorted(sample)[SAMPLES_A_BUCKET::SAMPLES_A_BUCKET], object)
            for table in read.groups():
                codes, users = encode_text(table["user"])
                bucket = np.searchsorted(cuts, users.to_numpy(zero_copy_only=False))[codes]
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
