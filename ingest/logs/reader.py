"""Reads logs outside the job, and counts the rows that are rejected."""

from collections.abc import Iterator, Sequence

import pyarrow as pa

from .parts import LogBatch, read_part
from .plan import LogPart
from .rejects import MAX_EXAMPLES, RowCount, describe_rejects
from .strays import reject_strays


def read_counting(
    parts: Sequence[LogPart], logs: RowCount, feedback: RowCount, end: int | None = None
) -> Iterator[tuple[LogPart, LogBatch]]:
    """Impressions after `end` are rejected as strays."""
    for part in parts:
        count = feedback if part.roles.kind == "feedback" else logs
        for read in read_part(part):
            batch = read if end is None else _until(end, read, part.path)
            examples = describe_rejects(batch.rejects, MAX_EXAMPLES - len(count.examples))
            count.add(len(batch.impressions) + len(batch.reactions), len(batch.rejects), examples)
            yield part, batch


def _until(end: int, batch: LogBatch, path: str) -> LogBatch:
    times = batch.impressions["time"].to_numpy()
    rejects = pa.concat_tables([batch.rejects, reject_strays(path, batch.rows, times, end)])
    return LogBatch(
        batch.impressions.filter(times <= end), rejects, batch.reactions, batch.rows[times <= end]
    )
