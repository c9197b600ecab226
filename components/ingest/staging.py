"""Brings each user's rows together through files, so that no runner holds the logs in memory."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from apache_beam.io.filesystems import FileSystems

from ...models.errors import InputError
from ..logs.plan import LogPart
from ..logs.reader import read_part
from ..logs.rejects import describe_rejects, rejects_csv
from .timeline import encode_text, hash_users

ROWS_PER_FILE = 1_000_000


@dataclass
class StagedPart:
    """What reading one part of the logs found, and where its rows now are."""

    used_rows: int = 0
    rejected_rows: int = 0
    time_bounds: list[int] = field(default_factory=list)
    files: list[str] = field(default_factory=list)
    reject_files: list[str] = field(default_factory=list)
    reject_examples: list[str] = field(default_factory=list)
    error: str | None = None
    """Carried as data, because runners bury an exception's message and retry its task."""


def bucket_of(user_hash: np.ndarray, buckets: int) -> np.ndarray:
    """Buckets are ranges of the hash, so users come out in one order however many buckets there are."""
    return ((user_hash >> np.uint64(32)) * np.uint64(buckets) >> np.uint64(32)).astype(np.int64)


def stage_part(part: LogPart, prefix: str, buckets: int) -> StagedPart:
    staged = StagedPart()
    try:
        for number, impressions in enumerate(_gather(part, prefix, staged)):
            staged.used_rows += len(impressions)
            staged.time_bounds += pc.min_max(impressions["time"]).as_py().values()
            staged.files.append(f"{prefix}-{number}.arrow")
            _write_buckets(impressions, staged.files[-1], buckets)
    except InputError as error:
        staged.error = str(error)
    return staged


def load_bucket(files: Iterable[str], bucket: int) -> pa.Table:
    batches = []
    for path in files:
        with FileSystems.open(path) as file:
            batches.append(pa.ipc.open_file(file).get_batch(bucket))
    return pa.Table.from_batches(batches).combine_chunks()


def _gather(part: LogPart, prefix: str, staged: StagedPart) -> Iterator[pa.Table]:
    """The part's usable rows in large tables. Its rejects go to files."""
    pending: list[pa.Table] = []
    for batch in read_part(part):
        if len(batch.rejects):
            staged.rejected_rows += len(batch.rejects)
            staged.reject_examples = staged.reject_examples or describe_rejects(batch.rejects)
            staged.reject_files.append(f"{prefix}-{len(staged.reject_files)}.rejects")
            with FileSystems.create(staged.reject_files[-1]) as file:
                file.write(rejects_csv(batch.rejects, header=False))
        if len(batch.impressions):
            pending.append(batch.impressions)
        if sum(map(len, pending)) >= ROWS_PER_FILE:
            yield pa.concat_tables(pending)
            pending = []
    if pending:
        yield pa.concat_tables(pending)


def _write_buckets(impressions: pa.Table, path: str, buckets: int) -> None:
    """One Arrow file whose n-th record batch is bucket n."""
    codes, users = encode_text(impressions["user"])
    bucket = bucket_of(hash_users(users), buckets)[codes]
    (rows,) = impressions.take(np.argsort(bucket, kind="stable")).combine_chunks().to_batches()
    sizes = np.bincount(bucket, minlength=buckets)
    options = pa.ipc.IpcWriteOptions(compression="lz4")
    with FileSystems.create(path) as file, pa.ipc.new_file(file, rows.schema, options=options) as writer:
        for end, size in zip(np.cumsum(sizes), sizes, strict=True):
            writer.write_batch(rows.slice(end - size, size))
