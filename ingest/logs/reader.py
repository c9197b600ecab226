"""Reads logs outside the job, and counts the rows that are rejected."""

from collections.abc import Iterator, Sequence

from .parts import LogBatch, read_part
from .plan import LogPart
from .rejects import MAX_EXAMPLES, RowCount, describe_rejects


def read_counting(
    parts: Sequence[LogPart], logs: RowCount, feedback: RowCount
) -> Iterator[tuple[LogPart, LogBatch]]:
    for part in parts:
        count = feedback if part.roles.kind == "feedback" else logs
        for batch in read_part(part):
            examples = describe_rejects(batch.rejects, MAX_EXAMPLES - len(count.examples))
            count.add(len(batch.impressions) + len(batch.reactions), len(batch.rejects), examples)
            yield part, batch
