"""Reads a part of a log file into shards, which later runs use for as long as the file is unchanged."""

import zlib
from collections.abc import Iterator
from typing import ClassVar

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pydantic import Field

from ..common import storage
from ..common.errors import InputError
from ..common.stored import Stored
from .feedback.join import pages_of
from .logs.parts import LogBatch, read_part
from .logs.plan import LogPart
from .logs.rejects import describe_rejects, rejects_csv
from .logs.strays import Day, days_of
from .shards import ROW, Shard, with_places, write_shard

ROWS_PER_SHARD = 1_000_000


class StagedPart(Stored):
    """It is written last, so it vouches for its files. Their paths are stored without the folder."""

    FORMAT_VERSION: ClassVar[int] = 5

    parts: int
    """Of the whole log file."""
    shards: list[Shard] = Field(default_factory=list)
    """Of its impressions."""
    pages: list[Shard] = Field(default_factory=list)
    """Whose each request was, by the request's hash. Only a join needs them."""
    reactions_by_request: list[Shard] = Field(default_factory=list)
    reactions_by_user: list[Shard] = Field(default_factory=list)
    """Those that name no request."""
    awaits_feedback: bool = False
    is_feedback: bool = False
    days: list[Day] = Field(default_factory=list)
    rejected_rows: int = 0
    reject_files: list[str] = Field(default_factory=list)
    reject_examples: list[str] = Field(default_factory=list)
    checksums: dict[str, int] = Field(default_factory=dict)
    """By the file's name."""

    @property
    def usable_rows(self) -> int:
        return sum(shard.rows for shard in self.shards + self.reactions_by_request + self.reactions_by_user)

    @property
    def all_shards(self) -> list[Shard]:
        return self.shards + self.pages + self.reactions_by_request + self.reactions_by_user

    @property
    def files(self) -> list[str]:
        return [*self.reject_files, *(shard.path for shard in self.all_shards)]


def stage_part(part: LogPart, folder: str, number: int, parts: int, will_join: bool) -> None:
    kind = part.roles.kind
    staged = StagedPart(
        parts=parts, awaits_feedback=part.roles.awaits_feedback, is_feedback=kind == "feedback"
    )

    def add(shards: list[Shard], rows: pa.Table, by: str) -> None:
        if len(rows):
            name = f"{number}-{len(staged.all_shards)}.arrow"
            shard = write_shard(with_places(rows, by), f"{folder}/{name}")
            shards.append(shard.model_copy(update={"path": name}))

    for impressions, reactions in _gather(part, folder, number, staged):
        add(staged.shards, impressions, "user")
        staged.days += days_of(impressions["time"].to_numpy(), kind == "slates")
        if will_join or part.roles.is_ours:
            pages = pages_of(impressions)
            add(staged.pages, pages.append_column("reward", pa.array(np.zeros(len(pages)))), "request")
            add(staged.reactions_by_request, reactions.filter(pc.field("request") != ""), "request")
            add(staged.reactions_by_user, reactions.filter(pc.field("request") == ""), "user")
    staged.checksums = {name: _checksum(f"{folder}/{name}") for name in staged.files}
    staged.write(f"{folder}/{number}.json")


def read_staged(folder: str) -> list[StagedPart]:
    """All the parts of one log file, with whole paths."""
    parts = [StagedPart.read(f"{folder}/0.json")]
    parts += [StagedPart.read(f"{folder}/{number}.json") for number in range(1, parts[0].parts)]
    for part in parts:
        for shard in part.all_shards:
            shard.path = f"{folder}/{shard.path}"
        part.reject_files = [f"{folder}/{name}" for name in part.reject_files]
    return parts


def is_staged(folder: str) -> bool:
    try:
        parts = read_staged(folder)
    except InputError:
        return False
    needed = {path for part in parts for path in part.files}
    return needed <= {f"{folder}/{name}" for name in storage.list_folder(folder)}


def is_intact(folder: str) -> bool:
    """Unlike `is_staged`, it reads every file."""
    return is_staged(folder) and all(
        _checksum(f"{folder}/{name}") == checksum
        for part in read_staged(folder)
        for name, checksum in part.checksums.items()
    )


def _checksum(path: str) -> int:
    return zlib.crc32(storage.read_bytes(path))


def _gather(
    part: LogPart, folder: str, number: int, staged: StagedPart
) -> Iterator[tuple[pa.Table, pa.Table]]:
    """The part's impressions and reactions, in large tables. Its rejects go to files."""
    pending: list[LogBatch] = []
    for batch in read_part(part):
        if len(batch.rejects):
            staged.rejected_rows += len(batch.rejects)
            staged.reject_examples = staged.reject_examples or describe_rejects(batch.rejects)
            staged.reject_files.append(f"{number}-{len(staged.reject_files)}.rejects")
            storage.write_bytes(
                f"{folder}/{staged.reject_files[-1]}", rejects_csv(batch.rejects, header=False)
            )
        if len(batch.impressions) or len(batch.reactions):
            pending.append(batch)
        if sum(len(each.impressions) + len(each.reactions) for each in pending) >= ROWS_PER_SHARD:
            yield _stacked(pending)
            pending = []
    if pending:
        yield _stacked(pending)


def _stacked(batches: list[LogBatch]) -> tuple[pa.Table, pa.Table]:
    impressions = pa.concat_tables(batch.impressions for batch in batches)
    impressions = impressions.append_column(ROW, pa.array(np.concatenate([batch.rows for batch in batches])))
    return impressions, pa.concat_tables(batch.reactions for batch in batches)
