"""Sorts rows into buckets on the disk, for work outside the job whose memory must stay flat."""

from collections import defaultdict
from collections.abc import Iterable, Iterator

import numpy as np
import pyarrow as pa

from ..common import storage
from .trajectories.timeline import encode_text

ROWS_A_BUCKET, SAMPLES_A_BUCKET = 200_000, 50
ROWS_SORTED_AT_ONCE = 500_000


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
