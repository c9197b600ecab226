"""Reads a part of a log file into shards, which later runs use for as long as the file is unchanged."""

import time
from collections.abc import Iterator
from typing import ClassVar

import pyarrow as pa
import pyarrow.compute as pc
import tensorflow as tf
from pydantic import Field

from ..common.errors import InputError
from ..common.stored import Stored, list_folder, whole_file
from .logs.plan import LogPart
from .logs.reader import read_part
from .logs.rejects import describe_rejects, rejects_csv
from .shards import Shard, with_places, write_shard

ROWS_PER_SHARD = 1_000_000
CLOCK_ALLOWANCE_SECONDS = 86_400


class StagedPart(Stored):
    """It is written last, so it vouches for its files. Their paths are stored without the folder."""

    FORMAT_VERSION: ClassVar[int] = 2

    parts: int
    """Of the whole log file."""
    shards: list[Shard] = Field(default_factory=list)
    latest_past_time: int | None = None
    """Leaves out times that lay in the future, one of which would push all else out of the window."""
    rejected_rows: int = 0
    reject_files: list[str] = Field(default_factory=list)
    reject_examples: list[str] = Field(default_factory=list)


def stage_part(part: LogPart, folder: str, number: int, parts: int) -> None:
    tf.io.gfile.makedirs(folder)
    staged, past_times = StagedPart(parts=parts), []
    now = int((time.time() + CLOCK_ALLOWANCE_SECONDS) * 1e6)
    for impressions in _gather(part, folder, number, staged):
        name = f"{number}-{len(staged.shards)}.arrow"
        shard = write_shard(with_places(impressions), f"{folder}/{name}")
        staged.shards.append(shard.model_copy(update={"path": name}))
        past_times.append(pc.max(impressions["time"].filter(pc.less_equal(impressions["time"], now))).as_py())
    staged.latest_past_time = max((past for past in past_times if past is not None), default=None)
    staged.write(f"{folder}/{number}.json")


def read_staged(folder: str) -> list[StagedPart]:
    """All the parts of one log file, with whole paths."""
    parts = [StagedPart.read(f"{folder}/0.json")]
    parts += [StagedPart.read(f"{folder}/{number}.json") for number in range(1, parts[0].parts)]
    for part in parts:
        part.shards = [shard.model_copy(update={"path": f"{folder}/{shard.path}"}) for shard in part.shards]
        part.reject_files = [f"{folder}/{name}" for name in part.reject_files]
    return parts


def is_staged(folder: str) -> bool:
    try:
        parts = read_staged(folder)
    except InputError:
        return False
    needed = {path for part in parts for path in (*part.reject_files, *(shard.path for shard in part.shards))}
    return needed <= {f"{folder}/{name}" for name in list_folder(folder)}


def _gather(part: LogPart, folder: str, number: int, staged: StagedPart) -> Iterator[pa.Table]:
    """The part's usable rows in large tables. Its rejects go to files."""
    pending: list[pa.Table] = []
    for batch in read_part(part):
        if len(batch.rejects):
            staged.rejected_rows += len(batch.rejects)
            staged.reject_examples = staged.reject_examples or describe_rejects(batch.rejects)
            staged.reject_files.append(f"{number}-{len(staged.reject_files)}.rejects")
            with (
                whole_file(f"{folder}/{staged.reject_files[-1]}") as path,
                tf.io.gfile.GFile(path, "wb") as file,
            ):
                file.write(rejects_csv(batch.rejects, header=False))
        if len(batch.impressions):
            pending.append(batch.impressions)
        if sum(map(len, pending)) >= ROWS_PER_SHARD:
            yield pa.concat_tables(pending)
            pending = []
    if pending:
        yield pa.concat_tables(pending)
